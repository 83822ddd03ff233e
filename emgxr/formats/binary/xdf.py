"""XDF, as LabRecorder writes it, through pyxdf. A stretch parses only the chunks that hold it."""

import gzip
import io
import struct
import threading
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from emgxr.errors import EmgError, require
from emgxr.formats.binary import faults
from emgxr.formats.binary.header_text import unique_names
from emgxr.formats.binary.segments import Runs, gaps_warning, lay_out
from emgxr.formats.binary.stretches import Checked, Load, joined, later
from emgxr.formats.binary.unpacking import GZIP, check_unpacked
from emgxr.formats.binary.xdf_clock import StreamClock, fit_clock
from emgxr.formats.channel_names import says_emg, says_other
from emgxr.formats.files import File
from emgxr.formats.recording import Channel, Event, Recording

_KIND = "XDF"
_MAGIC = b"XDF:"
_HEADER, _SAMPLES = 2, 3
# EEG is absent: such an amplifier calls all its inputs so, whatever they are wired to.
_NOT_EMG = {"audio", "gaze", "marker", "markers", "mocap", "nirs", "stim", "trigger", "videoraw"}
# pyxdf reads every length through one buffer that all threads share.
_LOCK = threading.Lock()

Span = tuple[int, int]


@dataclass
class _Chunks:
    """Where a stream lies in the file."""

    header: Span
    spans: list[Span] = field(default_factory=list)
    ends: list[int] = field(default_factory=lambda: [0])  # The samples before each, and in all.


@dataclass(frozen=True, slots=True)
class _Stream:
    number: int
    chunks: _Chunks
    runs: Runs

    def stored(self, file: File, columns: Sequence[int], start: int, stop: int) -> Load:
        ends, spans = self.chunks.ends, self.chunks.spans
        first, last = bisect_right(ends, start) - 1, bisect_left(ends, stop)
        parts = (self.chunks.header, (spans[first][0], spans[last - 1][1]))
        rows = slice(start - ends[first], stop - ends[first])
        return partial(_read, file, self.number, parts, rows, list(columns))


def read(file: File, rate: float | None) -> Recording:
    """Open an XDF file. Its regular streams give the channels, and the others the events."""
    with faults.understood(file, _KIND), np.errstate(all="ignore"):
        index = _index(file)
        parsed = Counter[int]()
        with _opened(file) as stream:
            streams = _load(file, stream, on_chunk=partial(_markers_only, parsed))
        if any(parsed[number] != chunks.ends[-1] for number, chunks in index.items()):
            raise faults.damaged(file, _KIND, "some of its samples cannot be parsed")
        signals = [found for found in streams if _is_signal(found)]
        # Another device's broken clock must not stand in the way of the EMG.
        if any(_is_emg_stream(found["info"]) for found in signals):
            signals = [s for s in signals if _is_emg_stream(s["info"]) or _rises(s["time_stamps"])]
        if not signals:
            raise faults.empty(file, _KIND, "sampled streams")
        return _recording(file, index, signals, [s for s in streams if _is_markers(s["info"])])


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    with file.open() as stream:
        yield gzip.GzipFile(fileobj=stream) if file.read(0, 2) == GZIP else stream


def _load(file: File, stream: Any, **options: Any) -> list[dict[str, Any]]:
    pyxdf = require("pyxdf", "formats", f"{file.name}: reading XDF")
    with _LOCK:
        return pyxdf.load_xdf(stream, dejitter_timestamps=False, **options)[0]


def _length(stream: Any) -> int | None:
    if not (width := stream.read(1)):
        return None
    if width[0] not in (1, 4, 8):
        raise ValueError(f"no chunk begins at byte {stream.tell() - 1:,}")
    return int.from_bytes(stream.read(width[0]), "little")


def _index(file: File) -> dict[int, _Chunks]:
    """Find each stream's chunks. pyxdf itself would skip damaged ones, and shift what follows."""
    index: dict[int, _Chunks] = {}
    with _opened(file) as stream:
        if stream.read(4) != _MAGIC:
            raise faults.wrong_beginning(file, _KIND)
        start = len(_MAGIC)
        while (size := _length(stream)) is not None:
            end = stream.tell() + size
            tag, number = struct.unpack("<HI", stream.read(min(size, 6)).ljust(6, b"\0"))
            count = (_length(stream) or 0) if tag == _SAMPLES else 0
            if isinstance(stream, gzip.GzipFile):
                check_unpacked(file, end)
            stream.seek(end - 1)
            if size < 2 + count or not stream.read(1):
                raise faults.damaged(file, _KIND, f"it is cut short or corrupt at byte {start:,}")
            if tag == _HEADER:
                index[number] = _Chunks((start, end))
            elif count:
                index[number].spans.append((start, end))
                index[number].ends.append(index[number].ends[-1] + count)
            start = end
    return index


def _child(node: Any, *names: str) -> Any:
    for name in names:
        node = (node.get(name) or [None])[0] if isinstance(node, dict) else None
    return node


def _text(node: Any, name: str) -> str:
    found = _child(node, name)
    return found.strip() if isinstance(found, str) else ""


def _is_markers(info: Any) -> bool:
    irregular = not float(_text(info, "nominal_srate"))
    if _text(info, "channel_format") == "string":
        return True
    single = _text(info, "channel_count") == "1" and not _is_emg_stream(info)
    return irregular and (single or "marker" in _text(info, "type").lower())


def _is_emg_stream(info: Any) -> bool:
    return says_emg(_text(info, "type")) or says_emg(_text(info, "name"))


def _is_signal(found: dict[str, Any]) -> bool:
    info = found["info"]
    sampled = float(_text(info, "nominal_srate")) > 0 or _is_emg_stream(info)
    return sampled and not _is_markers(info) and len(found["time_stamps"]) > 2


def _markers_only(
    parsed: Counter[int], values: Any, stamps: Any, header: Any, number: int
) -> tuple[Any, Any, Any]:
    """Count a chunk's samples, and drop their values unless they are markers."""
    parsed[number] += len(stamps)
    kept = values if _is_markers(header["info"]) else np.empty((len(values), 0))
    return kept, stamps, header


def _rises(stamps: np.ndarray) -> bool:
    """Jitter may set a stamp back, but not by a second."""
    return bool(np.isfinite(stamps).all() and np.diff(stamps).min() > -1 and stamps[-1] > stamps[0])


def _clock(file: File, found: dict[str, Any]) -> StreamClock:
    stamps, name = found["time_stamps"], _text(found["info"], "name")
    if not _rises(stamps):
        raise EmgError(
            f'{file.name}: the time stamps of "{name}" do not rise, so its clock was reset or the '
            "file is damaged. Load it with pyxdf, and give each part to from_array."
        )
    return fit_clock(stamps, float(_text(found["info"], "nominal_srate")))


def _described(file: File, info: Any) -> list[Channel]:
    """A stream's channels, as yet without length or rate."""
    count = int(_text(info, "channel_count"))
    faults.check_channel_count(file, _KIND, count)
    listed = (_child(info, "desc", "channels") or {}).get("channel") or []
    channels = []
    for k, entry in enumerate((listed + [None] * count)[:count], 1):
        label = _text(entry, "label") or _text(entry, "name") or str(k)
        own = _text(entry, "type").lower()
        inherited = "emg" in f"{_text(info, 'type')} {_text(info, 'name')}".lower()
        emg: bool | None = "emg" in own or (inherited and not own and not says_other(label)) or None
        if not emg and (own or _text(info, "type").lower()) in _NOT_EMG:
            emg = False
        channels.append(Channel(label, 0, None, _text(entry, "unit") or None, emg))
    return channels


def _recording(
    file: File, index: dict[int, _Chunks], signals: list[Any], markers: list[Any]
) -> Recording:
    """Time counts from the first sample of EMG. What other streams hold before it is cut off."""
    described = [_described(file, found["info"]) for found in signals]
    marked = [k for k, some in enumerate(described) if any(c.emg or says_emg(c.name) for c in some)]
    marked = marked or list(range(len(signals)))
    clocks = [_clock(file, found) for found in signals]
    first = min((clocks[k] for k in marked), key=lambda clock: clock.begins[0])
    titles = [_text(found["info"], "name") for found in signals]
    streams = [
        _stream(file, found, index, clock, first)
        for found, clock in zip(signals, clocks, strict=True)
    ]
    places = [(k, column) for k, some in enumerate(described) for column in range(len(some))]
    channels = (
        replace(described[k][column], name=name, length=streams[k].runs.length, rate=clocks[k].rate)
        for (k, column), name in zip(places, _names(titles, described), strict=True)
    )
    events = [event for found in markers for event in _events(found, first)]
    return Recording(
        _KIND,
        tuple(channels),
        Checked(file, _KIND, partial(_plan, file, [(streams[k], c) for k, c in places])),
        start=float(first.begins[0]),
        rate_error=max(clocks[k].error for k in marked),
        notes=tuple(
            f'By its time stamps, "{title}" runs at {1 / clock.period:.7g} Hz from '
            f"{clock.begins[0] - first.begins[0]:.3f} s."
            for title, clock in zip(titles, clocks, strict=True)
        ),
        warnings=tuple(w for k in marked for w in _about(titles[k], clocks[k], streams[k].runs)),
        events=later(file, _KIND, events.copy),
    )


def _stream(
    file: File, found: Any, index: dict[int, _Chunks], clock: StreamClock, first: StreamClock
) -> _Stream:
    offset = first.position(clock.begins[0]) / first.rate * clock.rate
    places = offset + clock.position(clock.begins)
    number, count = found["info"]["stream_id"], len(found["time_stamps"])
    return _Stream(number, index[number], lay_out(file, clock.rows, places, count))


def _names(titles: list[str], described: list[list[Channel]]) -> list[str]:
    """A stream's title goes before labels that would not tell it from another stream."""
    labels = [[channel.name for channel in channels] for channels in described]
    streams_with = Counter(label for own in labels for label in set(own))
    names = []
    for title, own in zip(titles, labels, strict=True):
        vague = len(titles) > 1 and any(streams_with[label] > 1 or label == "1" for label in own)
        names += [f"{title}: {label}" if vague else label for label in own]
    return unique_names(names)


def _about(name: str, clock: StreamClock, runs: Runs) -> tuple[str, ...]:
    measured = f'"{name}" does not keep to a stated rate, so its mean, {clock.rate:g} Hz, is used.'
    return gaps_warning(runs, clock.rate, f'"{name}"') + (measured,) * bool(clock.error)


def _events(found: dict[str, Any], clock: StreamClock) -> Iterator[Event]:
    """Onsets follow the amplifier's clock, so that they meet the right samples to the end."""
    onsets = clock.position(found["time_stamps"]) / clock.rate
    for onset, values in zip(onsets, found["time_series"], strict=True):
        texts = (value if isinstance(value, str) else f"{value:.15g}" for value in values)
        if label := " ".join(texts).strip():
            yield Event(onset, 0.0, label)


def _plan(
    file: File, places: list[tuple[_Stream, int]], picks: Sequence[int], start: int, stop: int
) -> Load:
    loads = []
    for _, group in groupby((places[k] for k in picks), key=lambda place: place[0].number):
        streams, columns = zip(*group, strict=True)
        loads.append(streams[0].runs.plan(partial(streams[0].stored, file), columns, start, stop))
    return partial(joined, loads, stop - start)


def _read(
    file: File, number: int, parts: Sequence[Span], rows: slice, columns: list[int]
) -> np.ndarray:
    data = [_MAGIC]
    with _opened(file) as stream:
        for start, end in parts:
            stream.seek(start)
            data.append(stream.read(end - start))
    (found,) = _load(
        file, io.BytesIO(b"".join(data)), select_streams=number, synchronize_clocks=False
    )
    return found["time_series"][rows, columns].T
