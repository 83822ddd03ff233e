"""Spike2's .smr, through neo. Each stretch of sampling between pauses is a recording."""

import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from emgxr.errors import require
from emgxr.formats.binary import faults
from emgxr.formats.binary.cache import remembered
from emgxr.formats.binary.header_text import trimmed, unique_names
from emgxr.formats.binary.stretches import Checked, Load, later, stacked
from emgxr.formats.files import File
from emgxr.formats.recording import Channel, Event, Recording, several
from emgxr.timeaxis import simplest_within

_KIND = "Spike2"
_BLOCK = 512
# Of a channel's description: where its last block lies, how many it has, and its kind.
_DESCRIPTION = struct.Struct("<10xih106xB17x")
_HEADING = struct.Struct("<12xi2xH")  # Of a block: its last tick, and its samples.
_WIDTHS = {1: 2, 9: 4}  # The bytes of a sample, for the two kinds of waveform.
_MARKER = 5
_EXPORT = "Export it from Spike2 as a MAT-file, with the times of its waveforms."
_OUT_OF_STEP = ".smr files whose channels pause at different times"


class _Wave(NamedTuple):
    stream: int
    late: int  # The samples by which it begins after the segment does.
    length: int


def read(file: File, rate: float | None) -> Recording:
    """Open a 32-bit file of Spike2."""
    if file.read(0, 3) == b"S64":
        raise faults.unsupported(file, "Spike2's 64-bit files", _EXPORT)
    if file.read(2, 12) != b"(C) CED 87":
        raise faults.wrong_beginning(file, _KIND)
    with faults.understood(file, _KIND):
        ends = list(_last_ticks(file))
        with _parsed(file, keep=False) as smr:
            if not smr.header["signal_channels"].size:
                raise faults.empty(file, _KIND, "waveforms")
            _check_pauses(file, smr, ends)
            segments = range(smr.segment_count(0))
            return several({str(k + 1): _segment(file, smr, k) for k in segments})


def _descriptions(file: File) -> list[tuple[int, int, int]]:
    faults.check_size(file, _BLOCK)
    count = int.from_bytes(file.read(30, 32), "little")
    faults.check_size(file, _BLOCK + count * _DESCRIPTION.size)
    return list(_DESCRIPTION.iter_unpack(file.read(_BLOCK, _BLOCK + count * _DESCRIPTION.size)))


def _last_ticks(file: File) -> Iterator[int]:
    """When each waveform ends, or 0. neo would give zeros for samples that are cut off."""
    scale = _BLOCK if file.read(0, 2) == b"\x09\0" else 1  # Version 9 counts places in blocks.
    for last, blocks, kind in _descriptions(file):
        if kind and (blocks < 0 or last * scale >= 2**31):
            raise faults.unsupported(file, ".smr files this long", _EXPORT)
        tick, at = 0, max(last, 0) * scale
        if kind in _WIDTHS and blocks:
            faults.check_size(file, at + _HEADING.size)
            tick, items = _HEADING.unpack(file.read(at, at + _HEADING.size))
            faults.check_size(file, at + _HEADING.size + items * _WIDTHS[kind])
        yield tick


def _check_pauses(file: File, smr: Any, ends: list[int]) -> None:
    """neo cuts every channel as often as it cuts the first, and joins what is left."""
    last = smr.segment_count(0) - 1
    seconds = smr.rescale_event_timestamp(np.array(ends), "float64", 0)
    for k, about in enumerate(smr.header["signal_channels"]):
        span = (seconds[int(about["id"])] - smr.get_signal_t_start(0, last, k)) * about[
            "sampling_rate"
        ]
        if abs(span + 1 - smr.get_signal_size(0, last, k)) > 1.5:
            raise faults.unsupported(file, _OUT_OF_STEP, _EXPORT)


@contextmanager
def _parsed(file: File, *, keep: bool) -> Iterator[Any]:
    """Finding every block takes a while, so `keep` saves that for the file's other stretches."""
    rawio = require("neo.rawio", "formats", f"{file.name}: reading Spike2")

    def load(path: Any) -> tuple[Any, int]:
        smr = rawio.Spike2RawIO(str(path), ced_units=False, try_signal_grouping=False)
        try:
            with np.errstate(all="raise"):
                smr.parse_header()
        except IndexError as error:
            raise faults.unsupported(file, f"{_OUT_OF_STEP}, or damaged ones", _EXPORT) from error
        return smr, file.size

    with file.on_disk() as path:
        yield (
            remembered(file, None, partial(load, path))
            if keep and not file.system
            else load(path)[0]
        )


def _segment(file: File, smr: Any, segment: int) -> Recording:
    described, start = smr.header["signal_channels"], float(smr.segment_t_start(0, segment))
    names = unique_names(str(name) for name in described["name"])
    waves, channels = [], []
    for k, (name, about) in enumerate(zip(names, described, strict=True)):
        rate = simplest_within(faults.checked_rate(file, _KIND, about["sampling_rate"]), 1e-12)
        # Channels are sampled in turn, which sets them apart by less than a sample.
        late = int((smr.get_signal_t_start(0, segment, k) - start) * rate + 1e-6)
        waves.append(_Wave(k, late, int(smr.get_signal_size(0, segment, k))))
        unit = trimmed(str(about["units"])) or None
        channels.append(Channel(name, late + waves[-1].length, rate, unit))
    return Recording(
        "Spike2",
        tuple(channels),
        Checked(file, _KIND, partial(_plan, file, segment, waves)),
        start=start,
        events=later(file, _KIND, partial(_events, file, segment, start)),
    )


def _plan(
    file: File, segment: int, waves: list[_Wave], picks: Sequence[int], start: int, stop: int
) -> Load:
    return partial(_read, file, segment, [waves[k] for k in picks], start, stop)


def _read(file: File, segment: int, waves: list[_Wave], start: int, stop: int) -> np.ndarray:
    rows = []
    with _parsed(file, keep=file.size > 2**24 or segment > 0) as smr:
        for wave in waves:
            low, high = max(start - wave.late, 0), min(stop - wave.late, wave.length)
            if low >= high:
                rows.append(np.empty(0))
                continue
            counts = smr.get_analogsignal_chunk(0, segment, low, high, wave.stream)
            values = smr.rescale_signal_raw_to_float(counts, "float64", wave.stream)
            rows.append(np.r_[np.full(low + wave.late - start, np.nan), values[:, 0]])
    return stacked(rows, stop - start)


def _events(file: File, segment: int, start: float) -> Iterator[Event]:
    kinds = [kind for _, _, kind in _descriptions(file)]
    with _parsed(file, keep=segment > 0) as smr:
        for k, about in enumerate(smr.header["event_channels"]):
            ticks, _, labels = smr.get_event_timestamps(0, segment, k)
            title = trimmed(str(about["name"])) or f"Channel {int(about['id']) + 1}"
            marker = kinds[int(about["id"])] == _MARKER
            for at, label in zip(
                smr.rescale_event_timestamp(ticks, "float64", k), labels, strict=True
            ):
                text = marker_label(title, int(label) & 0xFF) if marker else trimmed(str(label))
                yield Event(round(at - start, 9), 0.0, text or title)


def marker_label(title: str, code: int) -> str:
    """A key that was pressed is its letter, and any other marker its code."""
    return chr(code) if title.lower() == "keyboard" and 32 < code < 127 else str(code)
