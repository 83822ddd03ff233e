"""The analog channels of C3D. The c3d library parses parameters, and frames are read by range."""

import io
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import count, takewhile
from typing import Any

import numpy as np

from emgxr.errors import EmgError, require
from emgxr.formats.binary import faults
from emgxr.formats.binary.frames import Frames, Lane
from emgxr.formats.binary.header_text import decoded, trimmed, unique_names
from emgxr.formats.binary.stretches import Checked, Load, later
from emgxr.formats.files import File
from emgxr.formats.recording import Channel, Event, Recording

_KIND = "C3D"
_BLOCK = 512
_WRAP = 2**16  # The header's counts have 16 bits.
_MIPS = 86
_FLOATS = {"INTEL": "<f4", "DEC": "dec", "MIPS": ">f4"}
_MOTION = re.compile(r"acc|gyr|mag|orient|angle|force|moment|imu?[ ._]*[xyz]\b", re.IGNORECASE)


def read(file: File, rate: float | None) -> Recording:
    """Open a C3D file. Its markers' trajectories are not channels."""
    with faults.understood(file, _KIND), np.errstate(all="ignore"):
        c3d = _parameters(file)
        used = _whole(c3d, "ANALOG:USED")
        if not c3d.header.analog_count or (not used and c3d.get("ANALOG:USED")):
            raise faults.empty(file, _KIND, "analog channels")
        if not used or not c3d.get("ANALOG:SCALE"):
            raise faults.damaged(file, _KIND, "ANALOG:USED or ANALOG:SCALE cannot be found")
        faults.check_channel_count(file, _KIND, used)
        each = _samples_in_frame(c3d, used)
        frames, warnings = _frames(file, c3d, used * each)
        lanes = _lanes(c3d, used, each, unsigned=_is_unsigned(c3d))
        frame_rate = _short(c3d.point_rate)
        analog_rate = _analog_rate(file, _short(c3d.analog_rate), frame_rate * each, rate)
        start = max(_first_frame(c3d) - 1, 0) / (frame_rate or analog_rate / each)
        events = [Event(round(at - start, 9), 0.0, label) for at, label in _events(c3d)]
        return Recording(
            _KIND,
            _channels(c3d, used, frames.count * each, analog_rate),
            Checked(file, _KIND, partial(_plan, frames, lanes)),
            start=start,
            rate_error=2.0**-23 if analog_rate % 1 else 0.0,
            warnings=warnings,
            events=later(file, _KIND, events.copy),
        )


def _plan(frames: Frames, lanes: list[Lane], picks: Sequence[int], start: int, stop: int) -> Load:
    return partial(frames.read, [lanes[k] for k in picks], start, stop)


def _parameters(file: File) -> Any:
    library = require("c3d", "formats", f"{file.name}: reading C3D")

    class Reader(library.Reader):  # type: ignore[name-defined]
        def _check_metadata(self) -> None:
            """The library's checks refuse sound files, such as those at 59.94 frames a second."""

    if file.read(1, 2) != b"P":
        raise faults.wrong_beginning(file, _KIND)
    faults.check_size(file, 2 * _BLOCK)
    head = bytearray(file.read(0, 256 * _BLOCK))
    at = (head[0] - 1) * _BLOCK
    data_block = int.from_bytes(head[16:18], "big" if head[at + 3] == _MIPS else "little")
    # Some writers count too few blocks of parameters, and the library would drop the rest.
    head[at + 2] = min(max(head[at + 2], data_block - head[0]), 255)
    return Reader(io.BytesIO(head))


def _parts(c3d: Any, name: str) -> list[Any]:
    """A parameter holds at most 255 entries. The rest follow in NAME2, NAME3 and so on."""
    found = (c3d.get(f"{name}{k if k > 1 else ''}") for k in count(1))
    return [part for part in takewhile(lambda part: part is not None, found) if part.total_bytes]


def _numbers(c3d: Any, name: str) -> np.ndarray:
    arrays = [np.empty(0)]
    for part in _parts(c3d, name):
        part.dimensions = part.dimensions or [1]
        arrays.append((part.float_array if part.bytes_per_element > 2 else part.int_array).ravel())
    return np.concatenate(arrays)


def _whole(c3d: Any, name: str) -> int:
    """A count, which is unsigned whatever its type says, or 0 if it is absent."""
    value = int(np.append(_numbers(c3d, name), 0)[0])
    return value % _WRAP if value < 0 else value


def _texts(c3d: Any, name: str, size: int) -> list[str]:
    texts = []
    for part in _parts(c3d, name):
        width = part.dimensions[0] if part.dimensions else 1
        cells = (part.bytes[at : at + width] for at in range(0, len(part.bytes), width))
        texts += [trimmed(decoded(cell)) for cell in cells]
    return (texts + [""] * size)[:size]


def _short(value: float) -> float:
    """The decimal number that a 32-bit float stands for."""
    return float(str(np.float32(value)))


def _field(c3d: Any, name: str) -> int:
    """A frame number, which TRIAL stores as two 16-bit halves."""
    halves = _numbers(c3d, name) % _WRAP
    return int(halves[0] + halves[1] * _WRAP) if halves.size == 2 else 0


def _first_frame(c3d: Any) -> int:
    first, long = int(c3d.header.first_frame), _field(c3d, "TRIAL:ACTUAL_START_FIELD")
    return long if long >= _WRAP and first in (long % _WRAP, _WRAP - 1) else first


def _samples_in_frame(c3d: Any, used: int) -> int:
    each, words = int(c3d.header.analog_per_frame), int(c3d.header.analog_count)
    if each * used % _WRAP == words:
        return each
    if words % used:
        raise ValueError(f"{words} values in a frame cannot belong to {used} channels")
    return words // used


def _is_unsigned(c3d: Any) -> bool:
    stated = _texts(c3d, "ANALOG:FORMAT", 1)[0].upper()
    # Older files do not say. An offset near 32768 is the middle of an unsigned range.
    offsets = _numbers(c3d, "ANALOG:OFFSET")
    return stated.startswith("U") if stated else bool((abs(offsets) > _WRAP // 4).any())


def _frames(file: File, c3d: Any, analog_words: int) -> tuple[Frames, tuple[str, ...]]:
    header = c3d.header
    whole = (">" if c3d.proc_type == "MIPS" else "<") + ("u2" if _is_unsigned(c3d) else "i2")
    word = _FLOATS[c3d.proc_type] if c3d.point_scale < 0 else whole
    if header.data_block <= header.parameter_block:
        raise faults.damaged(file, _KIND, "its header does not say where the samples are")
    offset = (header.data_block - 1) * _BLOCK
    frames = Frames(file, offset, 4 * header.point_count + analog_words, word)
    total = _frame_count(c3d, frames)
    if total <= 0:
        raise faults.empty(file, _KIND)
    faults.check_size(file, offset + total * frames.size)
    spare = (frames.present - total) * frames.size
    more = f"the header counts {total} frames, so the {spare:,} bytes after them were not read."
    explained = spare <= 2 * _BLOCK or c3d.get("ROTATION") is not None
    return replace(frames, count=total), () if explained else (more,)


def _frame_count(c3d: Any, frames: Frames) -> int:
    """Past 65,535 frames, each maker keeps the count in a place of its own, or nowhere."""
    first, last = _first_frame(c3d), int(c3d.header.last_frame)
    short = last - first + 1
    if last != _WRAP - 1 and short >= 0 and frames.present < short + _WRAP:
        return short
    stated = max(
        _field(c3d, "TRIAL:ACTUAL_END_FIELD") - first + 1,
        _whole(c3d, "POINT:LONG_FRAMES"),
        _whole(c3d, "POINT:FRAMES"),
    )
    if stated >= _WRAP or (stated > short and last != _WRAP - 1):
        return stated
    if last != _WRAP - 1:
        return short if c3d.get("ROTATION") else frames.present - (frames.present - short) % _WRAP
    # Zeros fill the last block.
    known = max(frames.present - _BLOCK // frames.size - 1, 0)
    tail = np.concatenate([*frames.batches(known, frames.present), np.zeros((1, frames.size))])
    return max(known + 1 + int(np.flatnonzero(tail.any(axis=1)).max(initial=-1)), short, stated)


def _lanes(c3d: Any, used: int, each: int, *, unsigned: bool) -> list[Lane]:
    def filled(name: str, default: float) -> np.ndarray:
        values = _numbers(c3d, name)
        if 0 < values.size < used and np.any(values != default):
            raise ValueError(f"{name} has {values.size} entries for {used} channels")
        return np.append(values, np.full(used, default))[:used]

    zeros = filled("ANALOG:OFFSET", 0)
    zeros = zeros % _WRAP if unsigned else zeros
    gains = filled("ANALOG:SCALE", 1) * np.append(_numbers(c3d, "ANALOG:GEN_SCALE"), 1)[0]
    first = 4 * c3d.header.point_count
    return [Lane(first + k, each, used, float(zeros[k]), float(gains[k])) for k in range(used)]


def _analog_rate(file: File, stated: float, implied: float, asked: float | None) -> float:
    if not stated or not implied or abs(stated - implied) <= 1e-3 * stated:
        return faults.checked_rate(file, _KIND, stated or implied)
    if asked is None:
        raise EmgError(
            f"{file.name}: ANALOG:RATE says {stated:g} Hz, but the frames hold {implied:g} samples "
            f"a second. Say which is right, such as sampling_rate={stated:g}."
        )
    return asked


def _channels(c3d: Any, used: int, length: int, rate: float) -> tuple[Channel, ...]:
    labels, units, notes = (
        _texts(c3d, f"ANALOG:{name}", used) for name in ("LABELS", "UNITS", "DESCRIPTIONS")
    )
    plates = _plate_channels(c3d)
    names = unique_names(labels)
    return tuple(
        Channel(names[k], length, rate, units[k] or None, _is_emg(labels[k], notes[k], k in plates))
        for k in range(used)
    )


def _plate_channels(c3d: Any) -> set[int]:
    parts = _parts(c3d, "FORCE_PLATFORM:CHANNEL")
    if not parts or not parts[0].dimensions:
        return set()
    count = parts[0].dimensions[0] * _whole(c3d, "FORCE_PLATFORM:USED")
    return {int(number) - 1 for number in _numbers(c3d, "FORCE_PLATFORM:CHANNEL")[:count]}


def _is_emg(label: str, description: str, on_plate: bool) -> bool | None:
    """Vicon describes a channel by its device and quantity, as in "Analog EMG::Voltage"."""
    if on_plate:
        return None if "EMG" in label.upper() else False
    if "EMG" not in description.upper() or description == label:
        return None
    quantity = description.rpartition("::")[2]
    return None if _MOTION.search(f"{label} {quantity}") else True


def _events(c3d: Any) -> list[tuple[float, str]]:
    """Seconds on the capture's clock, and labels."""
    times = _numbers(c3d, "EVENT:TIMES")
    size = times.size // 2
    size = min(_whole(c3d, "EVENT:USED"), size) if c3d.get("EVENT:USED") else size
    sides, labels = (_texts(c3d, f"EVENT:{name}", size) for name in ("CONTEXTS", "LABELS"))
    events = [
        (60 * float(times[2 * k]) + _short(times[2 * k + 1]), _label(sides[k], labels[k]))
        for k in range(size)
    ]
    in_header = zip(c3d.header.event_timings, c3d.header.event_labels, strict=True)
    return events or [(_short(at), trimmed(label)) for at, label in in_header]


def _label(side: str, label: str) -> str:
    return label if side.lower() in ("", "general") else f"{side} {label}".strip()
