"""EDF, EDF+ and BDF. edfio parses the header, and records are read by range."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from emgxr.errors import listing, require
from emgxr.formats.binary import faults
from emgxr.formats.binary.edf_gaps import WithGaps, is_mark, signed
from emgxr.formats.binary.frames import Frames, Lane
from emgxr.formats.binary.header_text import decoded, unique_names
from emgxr.formats.binary.segments import Runs, gaps_warning, lay_out
from emgxr.formats.binary.stretches import Checked, Load, Plan, later
from emgxr.formats.binary.triggers import is_trigger, trigger_events
from emgxr.formats.files import File
from emgxr.formats.recording import Channel, Event, Recording

_BLOCK = 256
_ABOUT = slice(88, 168)
_RESERVED, _RECORDS, _DURATION, _SIGNALS = (
    slice(192, 236),
    slice(236, 244),
    slice(244, 252),
    slice(252, 256),
)
_ANNOTATIONS = ("EDF ANNOTATIONS", "BDF ANNOTATIONS")
# Onset, duration and texts: one "time-stamped annotation list" of EDF+.
_LIST = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d*\.?\d*))?\x14([^\0]*)")


class _Signal(NamedTuple):
    """What the header says of one. edfio decodes a field anew each time that it is asked."""

    label: str
    sensor: str  # In lower case.
    unit: str
    each: int  # Samples in a record.
    zero: float
    gain: float  # 0 where the header's ranges are empty, and so calibrate nothing.

    @classmethod
    def of(cls, signal: Any) -> "_Signal":
        label, zero, gain = _text(signal.label), 0.0, 0.0
        if label.upper() not in _ANNOTATIONS:
            top, most = signal.digital_max, signal.physical_max
            if steps := top - signal.digital_min:
                gain = (most - signal.physical_min) / steps
                zero = top - most / gain if gain else 0.0
        texts = signal.transducer_type.lower(), _text(signal.physical_dimension)
        return cls(label, *texts, signal.samples_per_data_record, zero, gain)

    @property
    def is_text(self) -> bool:
        return self.label.upper() in _ANNOTATIONS


@dataclass(frozen=True, slots=True)
class _Layout:
    frames: Frames
    lanes: tuple[Lane, ...]
    duration: float  # Of a record.
    runs: dict[int, Runs]  # By the samples in a record.

    def __call__(self, picks: Sequence[int], start: int, stop: int) -> Load:
        return self.runs[self.lanes[picks[0]].each].plan(self._stored, picks, start, stop)

    def _stored(self, picks: Sequence[int], start: int, stop: int) -> Load:
        return partial(self.frames.read, [self.lanes[k] for k in picks], start, stop)


def read(file: File, rate: float | None) -> Recording:
    """Open an EDF or BDF file, whichever its first byte says that it is."""
    kind = "BDF" if file.read(0, 1) == b"\xff" else "EDF"
    with faults.understood(file, kind):
        head, signals = _header(file, kind)
        lanes = _lanes(signals)
        texts = [lane for lane, s in zip(lanes, signals, strict=True) if s.is_text]
        kept = [(lane, s) for lane, s in zip(lanes, signals, strict=True) if not s.is_text]
        kept = [(lane, signal) for lane, signal in kept if lane.each]
        if not kept:
            raise faults.empty(file, kind, "signals")
        word = "int24" if kind == "BDF" else "<i2"
        words = sum(lane.each for lane in lanes)
        frames, warnings = _counted(Frames(file, len(head), words, word), head, kind)
        return _recording(kind, head, frames, kept, texts, warnings)


def _header(file: File, kind: str) -> tuple[bytes, Sequence[_Signal]]:
    edfio = require("edfio", "formats", f"{file.name}: reading {kind}")
    fixed = file.read(0, _BLOCK)
    if fixed[:8].strip(b" \0") not in (b"0", b"\xffBIOSEMI"):
        raise faults.wrong_beginning(file, kind)
    faults.check_size(file, _BLOCK)
    count = int(fixed[_SIGNALS].strip(b"\0"))
    faults.check_channel_count(file, kind, count)
    faults.check_size(file, _BLOCK * (count + 1))
    head = file.read(0, _BLOCK * (count + 1))
    if not count:
        raise faults.empty(file, kind, "signals")
    # edfio is given the header alone. It hides annotation signals, whose places are needed, unless
    # their label differs, and takes no NUL as padding, no decimal comma and no "-32768.0".
    shown = bytearray(head.replace(b"\0", b" ").replace(b"DF Annotations", b"DF ANNOTATIONS"))
    shown[_RECORDS], shown[_DURATION] = b"0".ljust(8), b"1".ljust(8)
    ranges = slice(_BLOCK + 104 * count, _BLOCK + 136 * count)
    shown[ranges] = shown[ranges].replace(b",", b".")
    counts = slice(_BLOCK + 120 * count, _BLOCK + 136 * count)
    fields = (shown[at : at + 8] for at in range(counts.start, counts.stop, 8))
    shown[counts] = b"".join(re.sub(rb"\.0* *$", b"", field).ljust(8) for field in fields)
    if int(shown[184:192]) != len(head):
        raise faults.damaged(file, kind, f"its header's size does not suit {count} signals")
    signals = edfio.read_edf(bytes(shown), header_encoding="latin-1").signals
    return head, [_Signal.of(signal) for signal in signals]


def _text(field: str) -> str:
    return decoded(field.encode("latin-1")).strip()


def _lanes(signals: Sequence[_Signal]) -> list[Lane]:
    lanes, first = [], 0
    for signal in signals:
        if signal.each < 0:
            raise ValueError(f'"{signal.label}" has {signal.each} samples in a record')
        lanes.append(Lane(first, signal.each, 1, signal.zero, signal.gain or 1.0))
        first += signal.each
    return lanes


def _counted(frames: Frames, head: bytes, kind: str) -> tuple[Frames, tuple[str, ...]]:
    stated = int(head[_RECORDS].strip(b"\0"))
    faults.check_size(frames.file, frames.offset + stated * frames.size)
    # A recorder writes -1 or 0 until it closes the file.
    count = stated if stated > 0 else frames.present
    if not count:
        raise faults.empty(frames.file, kind)
    spare = frames.present - count
    more = f"the header counts {count} data records, so the {spare} after them were not read."
    return replace(frames, count=count), (more,) if spare else ()


def _recording(
    kind: str,
    head: bytes,
    frames: Frames,
    kept: list[tuple[Lane, _Signal]],
    texts: list[Lane],
    warnings: tuple[str, ...],
) -> Recording:
    file, lanes = frames.file, tuple(lane for lane, _ in kept)
    written = head[_DURATION].strip(b" \0").replace(b",", b".").decode()
    if not 1e-9 < float(written) < 1e9:
        raise faults.damaged(file, kind, f"its data records last {written} s")
    duration = Fraction(written)
    broken = head[_RESERVED][3:5] == b"+D"
    onsets = _onsets(frames, texts, kind, every=broken)
    runs = _runs(frames, kind, onsets, float(duration), {lane.each for lane in lanes})
    length, has_gaps = signed(head[_ABOUT]) if len(runs) == 1 else (0, False)
    filling = frames.count * lanes[0].each - length  # Of the last record.
    if length and 0 < filling < lanes[0].each:
        runs = {each: own.first(length) for each, own in runs.items()}
    layout = _Layout(frames, lanes, float(duration), runs)
    names = unique_names(signal.label for _, signal in kept)
    channels = tuple(
        _channel(name, signal, runs[lane.each].length, float(lane.each / duration))
        for name, (lane, signal) in zip(names, kept, strict=True)
    )
    warnings += gaps_warning(runs[max(runs)], float(max(runs) / duration))
    warnings += _uncalibrated(channels, [signal for _, signal in kept])
    triggers = [found for lane, signal in kept if (found := _trigger(lane, signal))]
    find = partial(_own_events if length else _events, layout, texts, triggers, onsets[0])
    plan: Plan = layout
    if has_gaps:
        marks = _events(layout, texts, [], onsets[0])
        plan = WithGaps.of(layout, marks, names, float(lanes[0].each / duration))
    return Recording(
        kind + ("+D" if broken else "+" if texts else ""),
        channels,
        Checked(file, kind, plan),
        start=float(onsets[0]),
        rate_error=_rounding(written),
        warnings=warnings,
        events=later(file, kind, find),
    )


def _rounding(duration: str) -> float:
    """A duration that fills its 8 characters was rounded to fit them."""
    decimals = len(duration.partition(".")[2].rstrip("0"))
    return 10.0**-decimals / float(duration) if decimals >= 5 else 0.0


def _channel(name: str, signal: _Signal, length: int, rate: float) -> Channel:
    sensor, emg = signal.sensor, None
    if is_trigger(signal.label) or re.search(r"trigger|\b(acc|gyro|magnet)", sensor):
        emg = False
    elif re.search(r"emg|myograph", sensor):
        emg = True
    unit = signal.unit if signal.gain else ""
    codes = _trigger(Lane(0), signal) is not None or None
    return Channel(name, length, rate, unit or None, emg, codes=codes)


def _uncalibrated(channels: Sequence[Channel], signals: Sequence[_Signal]) -> tuple[str, ...]:
    pairs = zip(channels, signals, strict=True)
    names = [c.name for c, signal in pairs if c.emg is not False and not signal.gain]
    said = f"the header gives an empty range for {listing(names)}, so the values are raw counts."
    return (said,) if names else ()


def _lists(frames: Frames, lane: Lane, count: int) -> Iterator[list[tuple[bytes, bytes, bytes]]]:
    """The annotation lists in each of the first `count` records."""
    where = slice(lane.first * frames.width, (lane.first + lane.each) * frames.width)
    for batch in frames.batches(0, count):
        yield from (_LIST.findall(record.tobytes()) for record in batch[:, where])


def _onsets(frames: Frames, texts: list[Lane], kind: str, *, every: bool) -> np.ndarray:
    """When the first record begins or, in a file that may have gaps, when each does."""
    lists = list(_lists(frames, texts[0], frames.count if every else 1)) if texts else [[]]
    if every and not all(lists):
        raise faults.damaged(frames.file, kind, "it has gaps, but a record gives no time")
    if not every and not (lists[0] and lists[0][0][2].startswith(b"\x14")):
        return np.zeros(1)
    return np.array([float(found[0][0]) for found in lists])


def _runs(
    frames: Frames, kind: str, onsets: np.ndarray, duration: float, counts: set[int]
) -> dict[int, Runs]:
    late = np.diff(onsets) - duration
    # Some writers round onsets, which makes records seem a little early or late by turns.
    slack = max(duration / max(counts) / 2, -2 * late.min(initial=0))
    if slack > max(duration / 2, 0.002):
        at = onsets[1:][late.argmin()]
        raise faults.damaged(frames.file, kind, f"the record at {at:g} s overlaps the one before")
    firsts = np.flatnonzero(np.r_[True, late > slack])
    places = (onsets[firsts] - onsets[0]) / duration
    return {n: lay_out(frames.file, firsts * n, places * n, frames.count * n) for n in counts}


def _trigger(lane: Lane, signal: _Signal) -> tuple[Lane, int] | None:
    """How to read a channel's codes, and the bits that hold them."""
    unit, sensor = signal.unit.lower(), signal.sensor
    if unit == "boolean" or "triggers and status" in sensor:
        # BioSemi's codes are the stored words, whose upper bits tell the amplifier's state.
        return Lane(lane.first, lane.each), 0xFFFF
    if signal.label.lower() == "status":
        return lane, 0xFFFF
    return (lane, -1) if is_trigger(signal.label) and not unit.endswith("v") else None


def _own_events(*source: Any) -> Iterator[Event]:
    """In a file that emgxr wrote, the marks of gaps and padding are no events."""
    return (event for event in _events(*source) if not is_mark(event))


def _events(
    layout: _Layout, texts: list[Lane], triggers: list[tuple[Lane, int]], start: float
) -> Iterator[Event]:
    for lane in texts:
        for lists in _lists(layout.frames, lane, layout.frames.count):
            for onset, duration, labels in lists:
                for label in filter(None, labels.split(b"\x14")):
                    at = round(float(onset) - start, 12)
                    yield Event(at, float(duration or 0), decoded(label))
    for lane, bits in triggers:
        length, rate = layout.runs[lane.each].length, lane.each / layout.duration
        yield from trigger_events(replace(layout, lanes=(lane,)), [0], length, rate, bits)
