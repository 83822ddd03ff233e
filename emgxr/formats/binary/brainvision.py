"""BrainVision: a header (.vhdr) that names a file of samples and a file of markers."""

import io
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import PureWindowsPath

import numpy as np

from emgxr.errors import EmgError, NotFoundError
from emgxr.formats.binary import faults
from emgxr.formats.binary.cache import remembered
from emgxr.formats.binary.frames import Frames, Lane
from emgxr.formats.binary.header_text import decoded, unique_names
from emgxr.formats.binary.segments import joins_warning
from emgxr.formats.binary.stretches import Checked, Load, Plan, later
from emgxr.formats.binary.triggers import is_trigger
from emgxr.formats.files import File
from emgxr.formats.recording import Channel, Event, Recording
from emgxr.timeaxis import simplest_within

_KIND = "BrainVision"
_WORDS = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}

Sections = dict[str, dict[str, str]]


def read(file: File, rate: float | None) -> Recording:
    """Open a recording by its header."""
    with faults.understood(file, _KIND):
        header = _sections(file)
        info = header.get("common infos", {})
        for key in ("DataFile", "NumberOfChannels", "SamplingInterval"):
            if not info.get(key.lower()):
                raise faults.damaged(file, _KIND, f"its header has no {key}")
        if info.get("datatype", "TIMEDOMAIN").upper() != "TIMEDOMAIN":
            raise faults.empty(file, _KIND, "time series")
        data = _companion(file, info["datafile"])
        names, gains, units = zip(*_channels(file, header), strict=True)
        is_text = info.get("dataformat", "ASCII").upper() == "ASCII" and "ascii infos" in header
        plan, length = (_text if is_text else _binary)(data, header, gains)
        if not length:
            raise faults.empty(file, _KIND)
        found, error = _rate(file, info["samplinginterval"])
        markers, events, said = _markers(file, info.get("markerfile"), found)
    joins = [e.onset for e in events if e.onset > 0 and e.label.startswith("New Segment")]
    channels = tuple(
        Channel(name, length, found, unit, False if is_trigger(name) else None)
        for name, unit in zip(unique_names(names), units, strict=True)
    )
    return Recording(
        _KIND,
        channels,
        Checked(file, _KIND, plan),
        rate_error=error,
        warnings=said + joins_warning(joins),
        events=later(markers or file, _KIND, events.copy),
        companions=tuple(PureWindowsPath(part.name).name for part in (data, markers) if part),
    )


def _sections(file: File) -> Sections:
    """Keys in lower case. configparser would stumble on the free text under [Comment]."""
    if not re.match(rb"\W*Brain ?Vision", file.read(0, 32), re.IGNORECASE):
        raise faults.wrong_beginning(file, _KIND)
    sections: Sections = {}
    entries: dict[str, str] = {}
    for line in map(str.strip, re.split(r"[\r\n]+", decoded(file.read()))):
        if line.startswith("[") and line.endswith("]"):
            entries = sections.setdefault(line[1:-1].lower(), {})
        elif "=" in line and not line.startswith(";"):
            key, _, value = line.partition("=")
            entries.setdefault(key.strip().lower(), value.strip())
    return sections


def _fields(entry: str, count: int) -> list[str]:
    fields = [field.replace("\\1", ",").strip() for field in entry.split(",")]
    return (fields + [""] * count)[:count]


def _companion(file: File, written: str) -> File:
    """Renaming the three files leaves the old names inside, so the header's stem is tried too."""
    stem = PureWindowsPath(file.path).stem
    named = PureWindowsPath(written.replace("$b", stem))
    found = []
    for name in dict.fromkeys((named.name, stem + named.suffix, stem + named.suffix.lower())):
        with suppress(NotFoundError):
            found.append(file.beside(name))
    if not found:
        raise NotFoundError(
            f'{file.name}: its header names "{named.name}", which is not beside it. Keep the '
            "header, the data file and the marker file in one folder."
        )
    if len({part.path.lower() for part in found}) > 1:
        raise EmgError(
            f'{file.name}: its header names "{named.name}", but "{found[1].name}" is there too. '
            "Correct the name in the header with a text editor, or move one of the two away."
        )
    return found[0]


def _channels(file: File, header: Sections) -> list[tuple[str, float, str | None]]:
    count = int(header["common infos"]["numberofchannels"])
    faults.check_channel_count(file, _KIND, count)
    if not count:
        raise faults.empty(file, _KIND, "channels")
    entries, channels = header.get("channel infos", {}), []
    for number in range(1, count + 1):
        if f"ch{number}" not in entries:
            raise faults.damaged(file, _KIND, f"its header does not describe channel {number}")
        name, _, resolution, unit = _fields(entries[f"ch{number}"], 4)
        # The format defines a blank unit as microvolts.
        channels.append(
            (name, float(resolution or 1), unit or (None if is_trigger(name) else "µV"))
        )
    return channels


def _rate(file: File, interval: str) -> tuple[float, float]:
    """The rate, and how far an interval such as 833.3333 µs leaves it open."""
    rate = faults.checked_rate(file, _KIND, 1e6 / float(interval) if float(interval) else 0)
    decimals = len(interval.partition(".")[2].rstrip("0"))
    error = 0.5 * 10.0**-decimals / float(interval) if decimals > 1 else 0.0
    return simplest_within(rate, error), error


def _is_by_channel(header: Sections) -> bool:
    return header["common infos"].get("dataorientation", "").upper() == "VECTORIZED"


def _binary(data: File, header: Sections, gains: Sequence[float]) -> tuple[Plan, int]:
    info = header.get("binary infos", {})
    written = info.get("binaryformat", "INT_16").upper()
    if written not in _WORDS:
        raise ValueError(f"BinaryFormat={written} is not known")
    # The byte order applies to integers only.
    big = info.get("usebigendianorder", "").upper() == "YES" and "INT" in written
    offset, trailer = int(info.get("dataoffset", 0)), int(info.get("trailersize", 0))
    if int(info.get("segmentheadersize", 0)) or int(info.get("channeloffset", 0)):
        raise ValueError("headers between the samples are not supported")
    frames = Frames(data, offset, len(gains), (">" if big else "<") + _WORDS[written])
    present, rest = divmod(max(data.size - offset - trailer, 0), frames.size)
    length = int(header["common infos"].get("datapoints") or 0) or present + bool(rest)
    faults.check_size(data, offset + length * frames.size + trailer)
    if length != present:
        raise faults.damaged(data, _KIND, f"it holds {present:,} samples, not {length:,}")
    plan = _plan_by_channel if _is_by_channel(header) else _plan_by_time
    return partial(plan, replace(frames, count=length), gains), length


def _plan_by_time(
    frames: Frames, gains: Sequence[float], picks: Sequence[int], start: int, stop: int
) -> Load:
    return partial(frames.read, [Lane(k, gain=gains[k]) for k in picks], start, stop)


def _plan_by_channel(
    frames: Frames, gains: Sequence[float], picks: Sequence[int], start: int, stop: int
) -> Load:
    return partial(_read_by_channel, frames, [(k, gains[k]) for k in picks], start, stop)


def _read_by_channel(
    frames: Frames, picks: list[tuple[int, float]], start: int, stop: int
) -> np.ndarray:
    rows = []
    for k, gain in picks:
        own = replace(frames, offset=frames.offset + k * frames.count * frames.width, words=1)
        rows.append(own.read([Lane(0, gain=gain)], start, stop))
    return np.concatenate(rows)


def _text(data: File, header: Sections, gains: Sequence[float]) -> tuple[Plan, int]:
    info = header["ascii infos"]
    lines, columns = int(info.get("skiplines", 0)), int(info.get("skipcolumns", 0))
    parse = partial(_parse, data, lines, columns, _is_by_channel(header), gains)
    length = parse()[0].shape[1]
    stated = int(header["common infos"].get("datapoints") or 0) or length
    if length != stated:
        raise faults.damaged(data, _KIND, f"it holds {length:,} samples, not {stated:,}")
    return partial(_plan_text, data, parse), length


def _parse(
    data: File, lines: int, columns: int, by_channel: bool, gains: Sequence[float]
) -> tuple[np.ndarray, int]:
    with faults.understood(data, _KIND):
        rows = data.read().replace(b",", b".").splitlines()[lines:]
        kept = b"\n".join(row.split(None, columns)[-1] for row in rows if row.strip())
        if not kept:
            raise faults.empty(data, _KIND)
        table = np.loadtxt(io.BytesIO(kept), ndmin=2)
        table = table if by_channel else table.T
        if len(table) != len(gains):
            raise ValueError(f"it has {len(table)} channels, and the header {len(gains)}")
        return table * np.array(gains)[:, None], table.nbytes


def _plan_text(data: File, parse: partial, picks: Sequence[int], start: int, stop: int) -> Load:
    return partial(_read_text, data, parse, list(picks), start, stop)


def _read_text(data: File, parse: partial, picks: list[int], start: int, stop: int) -> np.ndarray:
    return remembered(data, parse.args[1:], parse)[picks, start:stop]


def _markers(
    file: File, written: str | None, rate: float
) -> tuple[File | None, list[Event], tuple[str, ...]]:
    if not written:
        return None, [], ()
    try:
        markers = _companion(file, written)
    except NotFoundError:
        return None, [], (f'its marker file "{written}" is not beside it, so it has no events.',)
    events = []
    with faults.understood(markers, _KIND):
        for entry in _sections(markers).get("marker infos", {}).values():
            kind, text, position, size = _fields(entry, 4)
            label = f"{kind}/{text}" if kind == "New Segment" and text else text or kind
            # Positions count from 1, and a size of one sample marks an instant.
            span = int(size or 1) / rate if int(size or 1) > 1 else 0.0
            events.append(Event(max(int(position) - 1, 0) / rate, span, label))
    return markers, events, ()
