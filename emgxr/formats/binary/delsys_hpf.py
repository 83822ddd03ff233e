"""Delsys EMGworks' .hpf: XML that describes groups of channels, then chunks of their samples."""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from emgxr.formats.binary import faults
from emgxr.formats.binary.header_text import number, parse_xml, unique_names
from emgxr.formats.binary.segments import Runs, gaps_warning, lay_out, unbroken
from emgxr.formats.binary.stretches import Checked, Load, joined
from emgxr.formats.files import File
from emgxr.formats.recording import Channel, Recording

_KIND = "HPF"
_HEADER, _CHANNELS, _SAMPLES = 0x1000, 0x2000, 0x3000
_CHUNK = struct.Struct("<qqi")  # Its kind, its size, and for most kinds its group.
_TABLE = struct.Struct("<qi")  # The number of its first sample, and how many channels it has.
_WORDS = {"float": "<f4", "double": "<f8"}
_PROBE = 2**14


@dataclass(frozen=True, slots=True)
class _Track:
    """One channel, which has a piece in each chunk of its group."""

    file: File
    name: str
    unit: str
    rate: float
    word: str
    offsets: np.ndarray
    edges: np.ndarray  # The samples before each piece, and in all.
    runs: Runs

    def stored(self, _: Sequence[int], start: int, stop: int) -> Load:
        first = int(np.searchsorted(self.edges, start, "right")) - 1
        last = int(np.searchsorted(self.edges, stop))
        width, before = np.dtype(self.word).itemsize, self.edges[first:last]
        ends = (np.maximum(before, start), np.minimum(self.edges[first + 1 : last + 1], stop))
        spans = [(self.offsets[first:last] + (end - before) * width).tolist() for end in ends]
        return partial(_read, self.file, self.word, list(zip(*spans, strict=True)))

    @property
    def count(self) -> int:
        return int(self.edges[-1])

    def last_signal(self, stop: int, least: int = 0) -> int:
        """Where the zeros before `stop` begin, or `least` if they reach that far back."""
        for high in range(min(stop, self.count), least, -_PROBE):
            low = max(high - _PROBE, least)
            if (found := np.flatnonzero(self.stored([0], low, high)()[0])).size:
                return low + int(found[-1]) + 1
        return least


def _read(file: File, word: str, spans: list[tuple[int, int]]) -> np.ndarray:
    with file.open() as stream:
        pieces = [_bytes_at(stream, start, stop - start) for start, stop in spans]
    return np.frombuffer(b"".join(pieces), word)[None].astype(np.float64)


def _bytes_at(stream: Any, start: int, size: int) -> bytes:
    stream.seek(start)
    return stream.read(size)


def read(file: File, rate: float | None) -> Recording:
    """Open a recording. Its values are already in the channels' units."""
    if file.read(0, 8) != _HEADER.to_bytes(8, "little") or file.read(16, 20) != b"datx":
        raise faults.wrong_beginning(file, _KIND)
    with faults.understood(file, _KIND), file.open() as stream:
        tracks = [track for group in _groups(file, stream) for track in _without_padding(group)]
    tracks = [track for track in tracks if track.runs.length]
    if not tracks:
        raise faults.empty(file, _KIND)
    faults.check_channel_count(file, _KIND, len(tracks))
    names = unique_names(track.name for track in tracks)
    return Recording(
        "Delsys HPF",
        tuple(
            Channel(name, track.runs.length, track.rate, track.unit or None)
            for name, track in zip(names, tracks, strict=True)
        ),
        Checked(file, _KIND, partial(_plan, tracks)),
        warnings=gaps_warning(tracks[0].runs, tracks[0].rate),
    )


def _plan(tracks: list[_Track], picks: Sequence[int], start: int, stop: int) -> Load:
    loads = [tracks[k].runs.plan(tracks[k].stored, [0], start, stop) for k in picks]
    return partial(joined, loads, stop - start)


def _chunks(file: File, stream: Any) -> Iterator[tuple[int, int, int, int]]:
    """The kind, group, place and size of each. The stream is left after the group."""
    at = 0
    while (head := _bytes_at(stream, at, _CHUNK.size)).strip(b"\0"):
        faults.check_size(file, at + _CHUNK.size)
        kind, size, group = _CHUNK.unpack(head)
        if size < _CHUNK.size or kind % _HEADER:
            raise ValueError(f"no chunk begins at byte {at:,}")
        faults.check_size(file, at + size)
        yield kind, group, at, size
        at += size


def _groups(file: File, stream: Any) -> list[list[_Track]]:
    described: dict[int, list[Element]] = {}
    tables: dict[int, list[tuple[int, np.ndarray]]] = {}
    for kind, group, at, size in _chunks(file, stream):
        if kind == _CHANNELS:
            root = parse_xml(stream.read(size - _CHUNK.size)[4:])
            described[group] = root.findall("ChannelInformation")
        elif kind == _SAMPLES:
            first, count = _TABLE.unpack(stream.read(_TABLE.size))
            faults.check_channel_count(file, _KIND, count)
            table = np.frombuffer(stream.read(8 * count), "<i4").reshape(count, 2).astype(np.int64)
            if table.min(initial=0) < 0 or table.sum(axis=1).max(initial=0) > size:
                raise ValueError(f"the samples of the chunk at byte {at:,} lie outside it")
            table[:, 0] += at
            tables.setdefault(group, []).append((first, table))
    if tables.keys() - described.keys():
        raise ValueError("some of its channels are not described")
    return [list(_tracks(file, described[group], tables[group])) for group in sorted(tables)]


def _tracks(
    file: File, described: list[Element], tables: list[tuple[int, np.ndarray]]
) -> Iterator[_Track]:
    firsts = np.array([first for first, _ in tables])
    most = np.array([table[:, 1].max(initial=0) for _, table in tables])
    for position, node in enumerate(described):
        kind = node.findtext("DataType", "Float").strip()
        if not (word := _WORDS.get(kind.lower())):
            way_out = "Convert it with the maker's file utility."
            raise faults.unsupported(file, f"HPF files with samples of the type {kind}", way_out)
        k = int(node.findtext("DataIndex") or position)
        offsets, sizes = np.array([t[k] if 0 <= k < len(t) else (0, 0) for _, t in tables]).T
        counts = sizes // np.dtype(word).itemsize
        edges = np.r_[0, np.cumsum(counts)]
        runs = unbroken(int(edges[-1]))
        # A chunk's first sample is counted on the clock of its fastest channel.
        breaks = np.flatnonzero(np.r_[True, np.diff(firsts) > counts[:-1]])
        if breaks.size > 1 and np.array_equal(sizes, most):
            runs = lay_out(file, edges[breaks], firsts[breaks] - firsts[0], int(edges[-1]))
        rate = number(node.findtext("PerChannelSampleRate"))
        rate = rate or number(node.findtext("RequestedPerChannelSampleRate"))
        texts = (node.findtext("Name", ""), node.findtext("Unit", "").strip())
        yield _Track(
            file, *texts, faults.checked_rate(file, _KIND, rate), word, offsets, edges, runs
        )


def _without_padding(group: list[_Track]) -> Iterator[_Track]:
    """All of a group's channels may fill the same number of places, whatever their rates.

    A slower one then either ends early, in zeros, or was brought up to the fastest one's rate.
    """
    fastest = max((track.rate for track in group), default=0.0)
    full = _end_of([track for track in group if track.rate == fastest], 2**62)
    settled = {fastest: (fastest, full)}
    for rate in {track.rate for track in group} - {fastest}:
        alike = [track for track in group if track.rate == rate]
        expected = round(full * rate / fastest)
        latest = expected + expected // 50 + 2 + round(rate / 20)
        probes = np.linspace(latest, max(full, latest), 9).astype(int)[1:].tolist()
        raised = any(
            track.last_signal(at, low) > low
            for at, low in ((at, max(at - _PROBE // 8, latest)) for at in probes)
            for track in alike
        )
        settled[rate] = (fastest, full) if raised else (rate, _end_of(alike, latest) or expected)
    for track in group:
        rate, count = settled[track.rate]
        yield replace(track, rate=rate, runs=track.runs.first(count))


def _end_of(tracks: list[_Track], stop: int) -> int:
    """Where the last of these falls silent. A dead sensor among them is all zeros."""
    for high in range(min(stop, max((track.count for track in tracks), default=0)), 0, -_PROBE):
        low = max(high - _PROBE, 0)
        if (end := max(track.last_signal(high, low) for track in tracks)) > low:
            return end
    return 0
