"""WFDB, PhysioNet's format, through the wfdb library: a header (.hea) beside signal files."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import PureWindowsPath
from types import ModuleType
from typing import Any

import numpy as np

from emgxr.errors import EmgError, NotFoundError, require
from emgxr.formats.binary import faults
from emgxr.formats.binary.header_text import decoded, trimmed, unique_names
from emgxr.formats.binary.stretches import Checked, Load, later, stacked
from emgxr.formats.files import File
from emgxr.formats.recording import Channel, Event, Recording

_KIND = "WFDB"
_ANNOTATORS = ("atr", "ann", "evt", "event", "trigger")
_BITS = {"8": 8, "80": 8, "310": 32 / 3, "311": 32 / 3, "212": 12, "24": 24, "32": 32}
_BITS |= dict.fromkeys(("16", "61", "160"), 16)


@dataclass(frozen=True, slots=True)
class _Record:
    header: File
    parts: tuple[File, ...]
    frames: int
    by_range: bool

    def read(self, picks: list[int], each: int, start: int, stop: int) -> np.ndarray:
        first, last = start // each, min(-(-stop // each), self.frames)
        if first >= last:
            return np.empty((len(picks), 0))
        span = {"sampfrom": first, "sampto": last} if self.by_range else {}
        skip = first * each if self.by_range else 0
        with self.header.on_disk(*self.parts) as path:
            record = _library(self.header).rdrecord(
                str(path.with_suffix("")), channels=sorted(set(picks)), smooth_frames=False, **span
            )
        signals = dict(zip(sorted(set(picks)), record.e_p_signal, strict=True))
        return stacked([signals[k][start - skip : stop - skip] for k in picks], stop - start)


def read(file: File, rate: float | None) -> Recording:
    """Open a record by its header. It may have several segments, and several rates."""
    with faults.understood(file, _KIND):
        header = _header(file)
        if not header.n_sig:
            raise faults.empty(file, _KIND, "signals")
        faults.check_channel_count(file, _KIND, header.n_sig)
        segments = _segments(file, header)
        parts = [part for pair in segments for part in _signal_files(*pair)]
        frames = header.sig_len or _frames_present(header, parts)
        if not frames:
            raise faults.empty(file, _KIND)
        # The library takes 250 Hz where the header says nothing.
        stated = len(_lines(file)[0].split()) > 2
        found = faults.checked_rate(file, _KIND, header.fs) if stated else None
        channels = _channels(segments, frames, found)
        # Format 8 stores differences, which can only be summed from the start.
        by_range = bool(header.sig_len) and all("8" not in part.fmt for _, part in segments)
        parts += [segment for segment, _ in segments if segment is not file]
    record = _Record(file, tuple(parts), frames, by_range)
    notes = _annotation_files(file)
    find = partial(_events, file, notes, found or rate)
    return Recording(
        _KIND,
        channels,
        Checked(file, _KIND, partial(_plan, record, segments[0][1].samps_per_frame)),
        events=later(file, _KIND, find),
        companions=tuple(PureWindowsPath(part.name).name for part in (*parts, *notes)),
    )


def _plan(record: _Record, each: list[int], picks: Sequence[int], start: int, stop: int) -> Load:
    return partial(record.read, list(picks), each[picks[0]], start, stop)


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


def _segments(file: File, header: Any) -> list[tuple[File, Any]]:
    if not hasattr(header, "seg_name"):
        return [(file, header)]
    files = [_beside(file, f"{name}.hea") for name in header.seg_name if name != "~"]
    return [(segment, _header(segment)) for segment in files]


def _frame_bytes(header: Any, name: str) -> float:
    """0 for the compressed formats."""
    signals = zip(header.file_name, header.fmt, header.samps_per_frame, strict=True)
    return sum(_BITS.get(fmt, 0) * each for own, fmt, each in signals if own == name) / 8


def _offset(header: Any, name: str) -> int:
    return header.byte_offset[header.file_name.index(name)] or 0


def _signal_files(file: File, header: Any) -> list[File]:
    if len(header.file_name or ()) != header.n_sig:
        raise faults.damaged(file, _KIND, f"it does not describe its {header.n_sig} signals")
    parts = {name: _beside(file, name) for name in dict.fromkeys(header.file_name) if name != "~"}
    for name, part in parts.items():
        needed = math.floor((header.sig_len or 0) * _frame_bytes(header, name))
        faults.check_size(part, _offset(header, name) + needed)
    return list(parts.values())


def _frames_present(header: Any, parts: list[File]) -> int:
    name = header.file_name[0]
    return int((parts[0].size - _offset(header, name)) / _frame_bytes(header, name))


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
