"""BIOPAC AcqKnowledge. bioread parses the headers, and samples are read by range."""

import io
import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from emgxr.errors import require
from emgxr.formats.binary import faults
from emgxr.formats.binary.frames import BATCH_BYTES
from emgxr.formats.binary.header_text import trimmed, unique_names
from emgxr.formats.binary.segments import joins_warning
from emgxr.formats.binary.stretches import Checked, Load, Plan, later, stacked
from emgxr.formats.binary.unpacking import MOST_PACKING, inflated_pieces
from emgxr.formats.files import File
from emgxr.formats.recording import Channel, Event, Recording
from emgxr.timeaxis import simplest_within

_KIND = "AcqKnowledge"
_LONGEST_CYCLE = 2**22
_MOST_READS = 30_000


class _Column(NamedTuple):
    length: int
    divider: int  # A sample is stored at every so many ticks of the fastest clock.
    dtype: str
    gain: float
    offset: float


class _Rationed(io.RawIOBase):
    """A stream that cuts short bioread's search through a damaged header, which can take hours."""

    def __init__(self, stream: Any) -> None:
        self.stream, self.reads = stream, 0
        self.reader: Any = None

    def read(self, size: int = -1) -> bytes:
        self.reads += 1
        if self.reads > _MOST_READS and self.reader.datafile is None:
            raise ValueError("the header has no end")
        return self.stream.read(size)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self.stream.seek(offset, whence)


def _headers(file: File, stream: Any) -> Any:
    """bioread's reader, as far as it got. The samples do not need the markers or the journal."""
    library = require("bioread.reader", "formats", f"{file.name}: reading AcqKnowledge")
    rationed = _Rationed(stream)

    class Reader(library.Reader):  # type: ignore[name-defined]
        def __init__(self, source: Any) -> None:
            super().__init__(source)
            rationed.reader = self

    try:
        with _quiet():
            Reader.read_headers(rationed)
    except Exception as error:
        if faults.is_library_change(error):
            raise
    if rationed.reader is None or rationed.reader.datafile is None:
        raise faults.damaged(file, _KIND, "its header cannot be understood")
    return rationed.reader


def read(file: File, rate: float | None) -> Recording:
    """Open an .acq file, compressed or not."""
    with faults.understood(file, _KIND), file.open() as stream:
        reader = _headers(file, stream)
        found = reader.datafile.channels
        columns = tuple(_column(channel) for channel in found)
        if not any(column.length for column in columns):
            raise faults.empty(file, _KIND)
        plan = (_packed if reader.is_compressed else _interleaved)(file, reader, columns)
        base = simplest_within(faults.checked_rate(file, _KIND, reader.samples_per_second), 1e-12)
        names = unique_names(channel.name for channel in found)
        channels = tuple(
            Channel(name, column.length, base / column.divider, trimmed(c.units) or None)
            for name, column, c in zip(names, columns, found, strict=True)
        )
        markers = reader.event_markers or []
        events = [Event(_tick(m) / base, 0.0, _label(m)) for m in markers]
        joins = sorted(_tick(m) / base for m in markers if _tick(m) > 0 and _is_join(m))
    return Recording(
        "BIOPAC AcqKnowledge" + " (compressed)" * bool(reader.is_compressed),
        channels,
        Checked(file, _KIND, plan),
        warnings=joins_warning(joins) + _about_markers(reader.event_markers),
        events=later(file, _KIND, events.copy),
    )


@contextmanager
def _quiet() -> Iterator[None]:
    """bioread prints each fault that it raises, and our own message is to be the only one."""
    logger, nothing = logging.getLogger("bioread"), logging.Filter("nothing")
    logger.addFilter(nothing)
    try:
        yield
    finally:
        logger.removeFilter(nothing)


def _column(channel: Any) -> _Column:
    if channel.point_count < 0 or channel.frequency_divider < 1 or channel.dtype.kind not in "if":
        raise ValueError(f'the header of "{channel.name}" is wrong')
    return _Column(
        channel.point_count,
        channel.frequency_divider,
        channel.dtype.str,
        channel.raw_scale_factor,
        channel.raw_offset,
    )


def _about_markers(markers: Sequence[Any] | None) -> tuple[str, ...]:
    if markers is None:
        return ("its markers cannot be read, so it has no events.",)
    early = "some markers lie before the first sample. Check their times in AcqKnowledge."
    return (early,) if any(_tick(marker) < 0 for marker in markers) else ()


def _tick(marker: Any) -> int:
    """A marker may lie before the first sample, and bioread reads its position as unsigned."""
    return (marker.sample_index + 2**31) % 2**32 - 2**31


def _label(marker: Any) -> str:
    return trimmed(marker.text) or (marker.type if marker.type_code else "marker")


def _is_join(marker: Any) -> bool:
    return marker.type_code == "apnd" if marker.type_code else marker.text.startswith("Segment ")


def _scaled(data: Any, column: _Column) -> np.ndarray:
    return np.frombuffer(data, column.dtype).astype(np.float64) * column.gain + column.offset


def _packed(file: File, reader: Any, columns: tuple[_Column, ...]) -> Plan:
    """A compressed file holds one zlib stream for each channel."""
    spans = [
        (head.compressed_data_offset, head.compressed_data_offset + head.compressed_data_len)
        for head in reader.channel_compression_headers
    ]
    if len(spans) != len(columns):
        raise faults.damaged(file, _KIND, "it is cut short, or its compressed part is damaged")
    faults.check_size(file, max(end for _, end in spans))
    for column, (start, end) in zip(columns, spans, strict=True):
        if column.length > MOST_PACKING * (end - start):
            raise faults.damaged(file, _KIND, "a channel's length is not what its header says")
    return partial(_plan_packed, file, list(zip(columns, spans, strict=True)))


def _plan_packed(file: File, parts: list[Any], picks: Sequence[int], start: int, stop: int) -> Load:
    return partial(_unpack, file, [parts[k] for k in picks], start, stop)


def _unpack(file: File, parts: list[Any], start: int, stop: int) -> np.ndarray:
    """A stream can only be unpacked from its beginning, but what comes before need not be kept."""
    rows = []
    for column, span in parts:
        width = np.dtype(column.dtype).itemsize
        total, kept, seen = column.length * width, [], 0
        for piece in inflated_pieces(file, *span):
            kept.append(piece[max(start * width - seen, 0) : max(stop * width - seen, 0)])
            seen += len(piece)
            if seen > total or total > seen >= stop * width:
                break
        if not min(stop * width, total) <= seen <= total:
            raise ValueError("a channel's length is not what its header says")
        rows.append(_scaled(b"".join(kept), column))
    return stacked(rows, stop - start)


def _interleaved(file: File, reader: Any, columns: tuple[_Column, ...]) -> Plan:
    faults.check_size(file, reader.data_start_offset + reader.data_length)
    ticks = math.lcm(*(column.divider for column in columns))
    if ticks * len(columns) > _LONGEST_CYCLE:
        raise faults.damaged(file, _KIND, "its channels' rates have no common measure")
    return _Cycles(file, reader.data_start_offset, columns, ticks)


@dataclass(frozen=True, slots=True)
class _Cycles:
    """Samples in order of time, in a cycle that repeats. A channel that has ended drops out."""

    file: File
    offset: int
    columns: tuple[_Column, ...]
    ticks: int

    def __call__(self, picks: Sequence[int], start: int, stop: int) -> Load:
        return partial(self._read, list(picks), start, stop)

    def _read(self, picks: list[int], start: int, stop: int) -> np.ndarray:
        each = self.ticks // self.columns[picks[0]].divider
        batches = list(self._batches(picks, start // each, -(-stop // each)))
        wanted = slice(start % each, start % each + stop - start)
        rows = [
            _scaled(b"".join(batch[j] for batch in batches), self.columns[k])[wanted]
            for j, k in enumerate(picks)
        ]
        return stacked(rows, stop - start)

    def _batches(self, picks: list[int], first: int, last: int) -> Iterator[list[bytes]]:
        dividers = np.array([column.divider for column in self.columns])
        widths = np.array([np.dtype(column.dtype).itemsize for column in self.columns])
        totals = widths * [column.length for column in self.columns]
        order = np.nonzero(np.arange(self.ticks)[:, None] % dividers == 0)[1]
        owners = order.repeat(widths[order])  # The channel of each byte in a cycle.
        shares = np.bincount(owners)
        # Between these edges the same channels are present, so each cycle looks like the next.
        ends = {*(totals // shares).tolist(), *(-(-totals // shares)).tolist()}
        steps = range(first, last, max(BATCH_BYTES // owners.size, 1))
        edges = sorted({*steps, last, *(end for end in ends if first < end < last)})
        for low, high in pairwise(edges):
            before, after = (np.minimum(shares * edge, totals) for edge in (low, high))
            data = self.file.read(self.offset + int(before.sum()), self.offset + int(after.sum()))
            present = np.ones(owners.size, bool)
            for k in np.flatnonzero(totals - before < shares):
                present[np.flatnonzero(owners == k)[totals[k] - before[k] :]] = False
            cycles = np.frombuffer(data, np.uint8).reshape(high - low, present.sum())
            yield [cycles.compress(owners[present] == k, axis=1).tobytes() for k in picks]
