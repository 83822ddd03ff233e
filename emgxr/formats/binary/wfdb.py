"""WFDB, PhysioNet's format, through the wfdb library: a header (.hea) beside signal files."""

import math
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from pathlib import Path, PureWindowsPath
from types import ModuleType
from typing import Any

import numpy as np

from emgxr.errors import EmgError, NotFoundError, require
from emgxr.formats.binary import faults
from emgxr.formats.binary.header_text import decoded, trimmed, unique_names
from emgxr.formats.binary.stretches import Checked, Load, later
from emgxr.formats.files import File
from emgxr.formats.recording import Channel, Event, Recording

_KIND = "WFDB"
_ANNOTATORS = ("atr", "ann", "evt", "event", "trigger")
_BITS = {"8": 8, "80": 8, "310": 32 / 3, "311": 32 / 3, "212": 12, "24": 24, "32": 32}
_BITS |= dict.fromkeys(("16", "61", "160"), 16)


@dataclass(frozen=True, slots=True)
class _Segment:
    """A header with signal files of its own. Most records are one."""

    header: File
    parts: tuple[File, ...]
    first: int  # The record's frames before it.
    frames: int
    stated: int | None  # The frames that its header counts.
    by_range: bool
    numbers: tuple[int | None, ...]  # Its own for each of the record's signals.

    def read(self, picks: list[int], first: int, last: int) -> dict[int, np.ndarray]:
        """The picks that it has, between two of its own frames."""
        own = {k: number for k in picks if (number := self.numbers[k]) is not None}
        if not (wanted := sorted(set(own.values()))):
            return {}
        low, high = (first, last) if self.by_range else (0, self.frames)
        span = {"sampfrom": low, "sampto": high} if self.by_range else {}
        with self._on_disk() as path:
            record = _library(self.header).rdrecord(
                str(path.with_suffix("")), channels=wanted, smooth_frames=False, **span
            )
        frames = [signal.reshape(high - low, -1) for signal in record.e_p_signal]
        return {k: frames[wanted.index(n)][first - low : last - low] for k, n in own.items()}

    @contextmanager
    def _on_disk(self) -> Iterator[Path]:
        """A length of 0 means that none is stated, which the library takes literally."""
        with self.header.on_disk(*self.parts) as path:
            if self.stated != 0:
                yield path
                return
            with tempfile.TemporaryDirectory() as folder:
                for part in self.parts:
                    shutil.copy(path.with_name(PureWindowsPath(part.path).name), folder)
                first, *others = _lines(self.header)
                lines = [" ".join([*first.split()[:3], str(self.frames)]), *others, ""]
                Path(folder, path.name).write_text("\n".join(lines), "utf-8")
                yield Path(folder, path.name)


def read(file: File, rate: float | None) -> Recording:
    """Open a record by its header. It may have several segments, and several rates."""
    with faults.understood(file, _KIND):
        header = _header(file)
        if not header.n_sig:
            raise faults.empty(file, _KIND, "signals")
        faults.check_channel_count(file, _KIND, header.n_sig)
        headers = _segment_headers(file, header)
        segments = [_segment(*own, headers[0][1]) for own in headers]
        frames = sum(getattr(header, "seg_len", None) or [segments[0].frames])
        if not frames:
            raise faults.empty(file, _KIND)
        # The library takes 250 Hz where the header says nothing.
        stated = len(_lines(file)[0].split()) > 2
        found = faults.checked_rate(file, _KIND, header.fs) if stated else None
        channels = _channels([own[:2] for own in headers], frames, found)
    notes = _annotation_files(file)
    parts = [part for s in segments for part in (*s.parts, s.header) if part is not file]
    return Recording(
        _KIND,
        channels,
        Checked(file, _KIND, partial(_plan, segments, headers[0][1].samps_per_frame)),
        events=later(file, _KIND, partial(_events, file, notes, found or rate)),
        companions=tuple(PureWindowsPath(part.name).name for part in (*parts, *notes)),
    )


def _plan(
    segments: list[_Segment], counts: list[int], picks: Sequence[int], start: int, stop: int
) -> Load:
    each = counts[picks[0]]
    near = [
        s for s in segments if max(s.first * each, start) < min((s.first + s.frames) * each, stop)
    ]
    return partial(_read, near, list(picks), each, start, stop)


def _read(
    segments: list[_Segment], picks: list[int], each: int, start: int, stop: int
) -> np.ndarray:
    first, last = start // each, -(-stop // each)
    values = np.full((len(picks), last - first, each), np.nan)
    for segment in segments:
        low, high = max(first, segment.first), min(last, segment.first + segment.frames)
        signals = segment.read(picks, low - segment.first, high - segment.first)
        for row, k in zip(values, picks, strict=True):
            row[low - first : high - first] = signals.get(k, np.nan)
    return values.reshape(len(picks), -1)[:, start - first * each : stop - first * each]


def _library(file: File) -> ModuleType:
    return require("wfdb", "formats", f"{file.name}: reading WFDB")


def _header(file: File) -> Any:
    with file.on_disk() as path:
        if path.suffix != ".hea" and not path.with_suffix(".hea").exists():
            raise EmgError(f'{file.name}: a WFDB header must end in ".hea". Rename it.')
        return _library(file).rdheader(str(path.with_suffix("")))


def _lines(file: File) -> list[str]:
    lines = map(str.strip, decoded(file.read()).splitlines())
    return [line for line in lines if line and not line.startswith("#")]


def _beside(file: File, name: str) -> File:
    try:
        return file.beside(name)
    except NotFoundError:
        raise NotFoundError(
            f'{file.name}: its header names "{name}", which is not beside it. Keep all the files '
            "of a record in one folder, under their own names."
        ) from None


def _segment_headers(file: File, header: Any) -> list[tuple[File, Any, int, int | None]]:
    """Each segment that is present, with the frames before it and those that it is to have."""
    if not hasattr(header, "seg_name"):
        return [(file, header, 0, None)]
    firsts = accumulate(header.seg_len, initial=0)
    listed = zip(header.seg_name, firsts, header.seg_len, strict=False)
    files = [(_beside(file, f"{name}.hea"), at, n) for name, at, n in listed if name != "~"]
    return [(own, _header(own), first, frames) for own, first, frames in files]


def _segment(file: File, header: Any, first: int, frames: int | None, layout: Any) -> _Segment:
    if len(header.file_name or ()) != header.n_sig:
        raise faults.damaged(file, _KIND, f"it does not describe its {header.n_sig} signals")
    parts = {name: _beside(file, name) for name in dict.fromkeys(header.file_name) if name != "~"}
    present = {name: _frames_present(part, header, name) for name, part in parts.items()}
    frames = (header.sig_len or min(present.values())) if frames is None else frames
    for name, part in parts.items():
        faults.check_size(part, math.floor(frames * _frame_bytes(header, name)))
        if present[name] < frames:
            cause = f"it is cut short at {present[name]:,} of its {frames:,} samples"
            raise faults.damaged(part, _KIND, cause)
    # A first segment without samples lists the signals, and the others have any of them.
    numbers: list[int | None] = list(range(layout.n_sig))
    if header.sig_name != layout.sig_name and "~" in layout.file_name:
        own = header.sig_name
        numbers = [own.index(name) if name in own else None for name in layout.sig_name]
    # Format 8 stores differences, which can only be summed from the start.
    by_range = header.sig_len is not None and "8" not in header.fmt
    return _Segment(
        file, tuple(parts.values()), first, frames, header.sig_len, by_range, tuple(numbers)
    )


def _frame_bytes(header: Any, name: str) -> float:
    """0 for the compressed formats."""
    signals = zip(header.file_name, header.fmt, header.samps_per_frame, strict=True)
    return sum(_BITS.get(fmt, 0) * each for own, fmt, each in signals if own == name) / 8


def _frames_present(part: File, header: Any, name: str) -> int:
    k = header.file_name.index(name)
    skipped = header.byte_offset[k] or 0
    if size := _frame_bytes(header, name):
        return int(max(part.size - skipped, 0) / size + 1e-6)
    soundfile = require("soundfile", "formats", f"{part.name}: reading FLAC")
    with faults.understood(part, "FLAC"), part.open() as stream:
        return (soundfile.info(stream).frames - skipped) // header.samps_per_frame[k]


def _channels(
    segments: list[tuple[File, Any]], frames: int, rate: float | None
) -> tuple[Channel, ...]:
    described = [_described(*segment) for segment in segments]
    units = dict(described[0])
    for (file, _), signals in zip(segments[1:], described[1:], strict=True):
        for name, unit in signals:
            if units.get(name, unit) != unit:
                raise EmgError(
                    f'{file.name}: "{name}" changes its unit from {units[name]} to {unit} between '
                    "segments. Open the segments' own headers instead."
                )
    names = unique_names(name for name, _ in described[0])
    return tuple(
        Channel(name, frames * each, rate and rate * each, unit)
        for name, (_, unit), each in zip(
            names, described[0], segments[0][1].samps_per_frame, strict=True
        )
    )


def _described(file: File, header: Any) -> list[tuple[str, str | None]]:
    """Names and units as written. The library drops what is not ASCII, so µV would become V."""
    signals = []
    for line, parsed in zip(_lines(file)[1:], header.adc_gain, strict=True):
        fields = line.split(None, 8) + [""] * 9
        scale, _, unit = fields[2].partition("/")
        gain = float(scale.partition("(")[0] or 0)
        if gain and gain != parsed:
            raise ValueError(f"the gain {scale} is not written as the library needs it")
        # The format defines a blank unit as millivolts, and no gain as no calibration.
        signals.append((fields[8], (unit or "mV") if gain else None))
    return signals


def _annotation_files(file: File) -> list[File]:
    found = []
    for annotator in _ANNOTATORS:
        with suppress(NotFoundError):
            found.append(file.beside(f"{PureWindowsPath(file.path).stem}.{annotator}"))
    return found


def _events(file: File, notes: list[File], rate: float | None) -> Iterator[Event]:
    for note in notes:
        with faults.understood(note, "WFDB annotation"), note.on_disk(file) as path:
            marks = _library(file).rdann(str(path.with_suffix("")), path.suffix[1:])
        own = rate if len(_lines(file)[0].split()) < 3 else marks.fs
        if not own:
            raise EmgError(f"{file.name}: the header gives no rate. State it with sampling_rate=.")
        for sample, symbol, text in zip(marks.sample, marks.symbol, marks.aux_note, strict=True):
            yield Event(sample / own, 0.0, trimmed(text or "") or str(symbol))
