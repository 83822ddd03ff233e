"""C3D: analog channels and, on request, forces and points. Frames are read by range."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from emgxr.errors import listing
from emgxr.formats.binary import faults
from emgxr.formats.binary.c3d import motion
from emgxr.formats.binary.c3d.parameters import BLOCK, KIND, WRAP, Parameters, shortest
from emgxr.formats.binary.frames import Frames, Lane
from emgxr.formats.binary.header_text import unique_names
from emgxr.formats.binary.stretches import Checked, Load, joined, later
from emgxr.formats.files import File
from emgxr.formats.recording import Channel, Event, Recording
from emgxr.formats.units import is_voltage

_MOTION = re.compile(r"acc|gyr|mag|orient|angle|force|moment|imu?[ ._]*[xyz]\b", re.IGNORECASE)
_NO_UNITS = (
    "it names no unit for its channels, so volts are taken, as is usual for C3D. If the values are "
    "in another unit, so are the results."
)
_DECISIVE = re.compile(r"ANALOG:(USED|RATE|SCALE|GEN_SCALE|OFFSET|LABELS|UNITS)\d*|POINT:RATE")


@dataclass(frozen=True, slots=True)
class _Layout:
    """Channels are numbered through the analog ones, the forces, and the points' coordinates."""

    frames: Frames
    lanes: list[Lane]
    forces: list[motion.Force]
    point_gain: float

    def __call__(self, picks: Sequence[int], start: int, stop: int) -> Load:
        if max(picks) < len(self.lanes):
            return partial(self.frames.read, [self.lanes[k] for k in picks], start, stop)
        return partial(joined, [self._one(k, start, stop) for k in picks], stop - start)

    def _one(self, pick: int, start: int, stop: int) -> Load:
        if (k := pick - len(self.lanes)) < 0:
            return self([pick], start, stop)
        if k < len(self.forces):
            force = self.forces[k]
            return partial(_weighted, force.weights, self(force.channels, start, stop))
        signed = replace(self.frames, word=self.frames.word.replace("u2", "i2"))
        coordinate = k - len(self.forces)
        return partial(motion.read_points, signed, self.point_gain, [coordinate], start, stop)


def _weighted(weights: Sequence[float], load: Load) -> np.ndarray:
    """A matrix product would round differently for stretches of different lengths."""
    rows = load()
    return sum((w * row for w, row in zip(weights, rows, strict=True)), np.zeros_like(rows[:1]))


def read(file: File, rate: float | None) -> Recording:
    """Open a C3D file."""
    with faults.understood(file, KIND), np.errstate(all="ignore"):
        c3d = Parameters(file)
        used = _analog_count(file, c3d)
        each = _samples_in_frame(c3d, used)
        frames, warnings = _frames(file, c3d, used * each)
        implied = c3d.frame_rate * each
        found = _analog_rate(file, shortest(c3d.number("ANALOG:RATE")), implied, rate)
        start = max(_first_frame(c3d) - 1, 0) / (c3d.frame_rate or found / each)
        units = c3d.texts("ANALOG:UNITS", used)
        if not any(units):
            units, warnings = ["V"] * used, (*warnings, _NO_UNITS)
        analog = _analog_channels(c3d, units, frames.count * each, found)
        forces = list(motion.forces(c3d, units))
        others = [(f.name, f.unit, frames.count * each, found) for f in forces]
        others += [(*point, frames.count, found / each) for point in motion.point_names(c3d)]
        gain = c3d.point_scale if c3d.point_scale > 0 else 1.0
        events = [Event(round(at - start, 9), 0.0, label) for at, label in _events(c3d)]
        return Recording(
            KIND,
            analog + _on_request(analog, others),
            Checked(file, KIND, _Layout(frames, _lanes(c3d, used, each), forces, gain)),
            start=start,
            rate_error=2.0**-23 if found % 1 else 0.0,
            warnings=warnings + _about_repeats(c3d),
            events=later(file, KIND, events.copy),
        )


def _analog_count(file: File, c3d: Parameters) -> int:
    used = c3d.whole("ANALOG:USED")
    if not c3d.analog_words or (not used and "ANALOG:USED" in c3d):
        raise faults.empty(file, KIND, "analog channels")
    if not used or "ANALOG:SCALE" not in c3d:
        raise faults.damaged(file, KIND, "ANALOG:USED or ANALOG:SCALE cannot be found")
    faults.check_channel_count(file, KIND, used)
    return used


def _about_repeats(c3d: Parameters) -> tuple[str, ...]:
    names = dict.fromkeys(filter(_DECISIVE.fullmatch, c3d.contradicted))
    said = f"it gives {listing(names)} twice, with different values. The first are used."
    return (said,) if names else ()


def _field(c3d: Parameters, name: str) -> int:
    """A frame number, which TRIAL stores as two 16-bit halves."""
    halves = c3d.numbers(name) % WRAP
    return int(halves[0] + halves[1] * WRAP) if halves.size == 2 else 0


def _first_frame(c3d: Parameters) -> int:
    first, long = c3d.first_frame, _field(c3d, "TRIAL:ACTUAL_START_FIELD")
    return long if long >= WRAP and first in (long % WRAP, WRAP - 1) else first


def _samples_in_frame(c3d: Parameters, used: int) -> int:
    each, words = c3d.samples_in_frame, c3d.analog_words
    if each * used % WRAP == words:
        return each
    if words % used:
        raise ValueError(f"{words} values in a frame cannot belong to {used} channels")
    return words // used


def _is_unsigned(c3d: Parameters) -> bool:
    stated = c3d.texts("ANALOG:FORMAT", 1)[0].upper()
    # Older files do not say. An offset near 32768 is the middle of an unsigned range.
    offsets = c3d.numbers("ANALOG:OFFSET")
    return stated.startswith("U") if stated else bool((abs(offsets) > WRAP // 4).any())


def _frames(file: File, c3d: Parameters, analog_words: int) -> tuple[Frames, tuple[str, ...]]:
    whole = c3d.order + ("u2" if _is_unsigned(c3d) else "i2")
    word = c3d.float_word if c3d.point_scale < 0 else whole
    frames = Frames(file, c3d.data_offset, 4 * c3d.points + analog_words, word)
    total = _frame_count(c3d, frames)
    if total <= 0:
        raise faults.empty(file, KIND)
    faults.check_size(file, frames.offset + total * frames.size)
    spare = (frames.present - total) * frames.size
    more = f"the header counts {total} frames, so the {spare:,} bytes after them were not read."
    explained = spare <= 2 * BLOCK or c3d.has_group("ROTATION")
    return replace(frames, count=total), () if explained else (more,)


def _frame_count(c3d: Parameters, frames: Frames) -> int:
    """Past 65,535 frames, each maker keeps the count in a place of its own, or nowhere."""
    first, last = _first_frame(c3d), c3d.last_frame
    short = last - first + 1
    if last != WRAP - 1 and short >= 0 and frames.present < short + WRAP:
        return short
    stated = max(
        _field(c3d, "TRIAL:ACTUAL_END_FIELD") - first + 1,
        c3d.whole("POINT:LONG_FRAMES"),
        c3d.whole("POINT:FRAMES"),
    )
    if stated >= WRAP or (stated > short and last != WRAP - 1):
        return stated
    if last != WRAP - 1:
        wrapped = frames.present - (frames.present - short) % WRAP
        return short if c3d.has_group("ROTATION") else wrapped
    # Zeros fill the last block.
    known = max(frames.present - BLOCK // frames.size - 1, 0)
    tail = np.concatenate([*frames.batches(known, frames.present), np.zeros((1, frames.size))])
    return max(known + 1 + int(np.flatnonzero(tail.any(axis=1)).max(initial=-1)), short, stated)


def _lanes(c3d: Parameters, used: int, each: int) -> list[Lane]:
    def filled(name: str, default: float) -> np.ndarray:
        values = c3d.numbers(name)
        if 0 < values.size < used and np.any(values != default):
            raise ValueError(f"{name} has {values.size} entries for {used} channels")
        return np.append(values, np.full(used, default))[:used]

    zeros = filled("ANALOG:OFFSET", 0)
    zeros = zeros % WRAP if _is_unsigned(c3d) else zeros
    gains = filled("ANALOG:SCALE", 1) * c3d.number("ANALOG:GEN_SCALE", 1)
    first = 4 * c3d.points
    return [Lane(first + k, each, used, float(zeros[k]), float(gains[k])) for k in range(used)]


def _analog_rate(file: File, stated: float, implied: float, asked: float | None) -> float:
    if not stated or not implied or abs(stated - implied) <= 1e-3 * stated:
        return faults.checked_rate(file, KIND, stated or implied)
    if asked is None:
        said = f"ANALOG:RATE says {stated:g} Hz, but the frames hold {implied:g}"
        raise faults.two_rates(file, said, stated)
    return asked


def _analog_channels(
    c3d: Parameters, units: list[str], length: int, rate: float
) -> tuple[Channel, ...]:
    used = len(units)
    labels, notes = (c3d.texts(f"ANALOG:{name}", used) for name in ("LABELS", "DESCRIPTIONS"))
    plates = {k for channels in motion.plate_channels(c3d) for k in channels}
    names, raw = unique_names(labels), motion.uncalibrated(c3d)
    units = ["" if k in raw and not is_voltage(unit) else unit for k, unit in enumerate(units)]
    return tuple(
        Channel(names[k], length, rate, units[k] or None, _is_emg(labels[k], notes[k], k in plates))
        for k in range(used)
    )


def _on_request(
    analog: Sequence[Channel], others: Sequence[tuple[str, str, int, float]]
) -> tuple[Channel, ...]:
    names = unique_names([c.name for c in analog] + [other[0] for other in others])[len(analog) :]
    return tuple(
        Channel(name, length, rate, unit or None, emg=False, codes=False, on_request=True)
        for name, (_, unit, length, rate) in zip(names, others, strict=True)
    )


def _is_emg(label: str, description: str, on_plate: bool) -> bool | None:
    """Vicon describes a channel by its device and quantity, as in "Analog EMG::Voltage"."""
    if on_plate:
        return None if "EMG" in label.upper() else False
    if "EMG" not in description.upper() or description == label:
        return None
    quantity = description.rpartition("::")[2]
    return None if _MOTION.search(f"{label} {quantity}") else True


def _events(c3d: Parameters) -> list[tuple[float, str]]:
    """Seconds on the capture's clock, and labels."""
    times = c3d.numbers("EVENT:TIMES")
    size = times.size // 2
    size = min(c3d.whole("EVENT:USED"), size) if "EVENT:USED" in c3d else size
    sides, labels = (c3d.texts(f"EVENT:{name}", size) for name in ("CONTEXTS", "LABELS"))
    events = [
        (60 * float(times[2 * k]) + shortest(times[2 * k + 1]), _label(sides[k], labels[k]))
        for k in range(size)
    ]
    return events or c3d.header_events()


def _label(side: str, label: str) -> str:
    return label if side.lower() in ("", "general") else f"{side} {label}".strip()
