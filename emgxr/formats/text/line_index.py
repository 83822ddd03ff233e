"""One pass over a file's line ends, which finds where its rows lie without parsing them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from emgxr.formats.recording import LONGEST_LINE
from emgxr.formats.text.decoding import Source
from emgxr.kernels.line_ends import count_feeds, has_untidy_line

FIRST_PROBES = 24
_SPREAD_PROBES = 12
_MOST_PROBES = 600
_TAIL = 24
_MOST_INTERLUDES = 200_000
_FILLER = b' \t\r\n\0\x1a,;|"'
_BLANK = re.compile(rb"\n *+(?=\n)")
_NUMBER_STARTS = b"0123456789-."


@dataclass(slots=True)
class Index:
    """Block `k` begins at byte `offsets[k]`, row `rows[k]` and line `lines[k]`."""

    offsets: list[int]
    lines: list[int]
    rows: list[int] = field(default_factory=lambda: [0])
    untidy: list[bool] = field(default_factory=list)  # It has lines that are not rows.
    count: int = 0  # Rows, less the empty ones at the end.
    probes: dict[int, bytes] = field(default_factory=dict)  # The first rows, and some throughout.
    tail: tuple[bytes, bytes, int] = (b"", b"", 0)  # Two blocks, and where the last row ends.
    closed: bool = True  # The last row has a line end.
    blanks: int = 0  # Blank lines that stand for a row.
    interludes: list[tuple[int, bytes]] = field(default_factory=list)  # With the row that follows.

    def last_rows(self) -> list[bytes]:
        previous, data, size = self.tail
        start = size - 1
        for _ in range(_TAIL):
            if (start := data.rfind(b"\n", 0, max(start, 0))) < 0:
                return (previous + data[:size]).split(b"\n")[-_TAIL - 1 : -1]
        return data[start + 1 : size - 1].split(b"\n")

    def add_block(self, size: int, rows: int, lines: int, untidy: bool) -> None:
        self.offsets.append(self.offsets[-1] + size)
        self.rows.append(self.rows[-1] + rows)
        self.lines.append(self.lines[-1] + lines)
        self.untidy.append(untidy)


def line_ends(data: bytes) -> np.ndarray:
    return np.flatnonzero(np.frombuffer(data, np.uint8) == 10)


def with_line_feeds(data: bytes) -> bytes:
    data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data if data.endswith(b"\n") else data + b"\n"


@lru_cache(maxsize=64)
def lines_like(pattern: str) -> re.Pattern[bytes]:
    """Matches whole lines, each with the line end before it, which is much the fastest way."""
    return re.compile(rb"\n(?:%s)(?=\n)" % pattern.encode())


def only_rows(data: bytes, others: str) -> bytes:
    """Drop the lines that match the pattern `others`."""
    return lines_like(others).sub(b"", b"\n" + with_line_feeds(data))[1:]


def build_index(
    source: Source, offset: int, line: int, others: str, *, interludes: str = "", ending: str = ""
) -> Index:
    """The patterns match lines that are not rows, those of them to keep, and the first past all."""
    index, previous = Index([offset], [line]), b""
    for raw in source.blocks(offset):
        data = source.narrow(raw)
        closed = data.endswith((b"\n", b"\r"))
        data = data if closed else data + b"\n"
        untidy, ended = not _is_tidy(data), None
        if untidy:
            data = b"\n" + with_line_feeds(data)
            lines = _count_feeds(data) - 1
            ended = lines_like(ending).search(data) if ending else None
            data = data[: ended.start() + 1] if ended else data
            if interludes:
                _keep_interludes(index, data, others, interludes)
            data = lines_like(others).sub(b"", data)[1:]
        if len(data) > LONGEST_LINE and np.diff(line_ends(data), prepend=0).max() > LONGEST_LINE:
            raise source.line_too_long()
        size = _filled_size(data)
        count = _probe(index, data, size) if size else 0
        if count:
            index.count, index.closed = index.rows[-1] + count, closed or size < len(data)
            index.closed |= bool(ended)
            index.blanks += len(_BLANK.findall(data, 0, size)) if untidy else 0
            index.tail = (previous, data, size)
        rows, previous = count + data.count(b"\n", size), data
        # What follows the ending counts as one more row, so that every stretch is cut before it.
        index.add_block(len(raw), rows + bool(ended), lines if untidy else rows, untidy)
        if ended:
            break
    return index


def _count_feeds(data: bytes, start: int = 0, stop: int | None = None) -> int:
    return count_feeds(np.frombuffer(data, np.uint8)[start:stop])


def _is_tidy(data: bytes) -> bool:
    """Whether every line begins with a digit, a minus or a point, and ends in LF or CR LF."""
    bounded = data.endswith(b"\n") and data[0] in _NUMBER_STARTS
    return bounded and not has_untidy_line(np.frombuffer(data, np.uint8))


def _filled_size(data: bytes) -> int:
    """The bytes up to the end of the last row that holds anything."""
    if data[data.rfind(b"\n", 0, -1) + 1 :].strip(_FILLER):
        return len(data)
    size = len(data.rstrip(_FILLER))
    return data.index(b"\n", size) + 1 if size else 0


def _probe(index: Index, data: bytes, size: int) -> int:
    """Keep the file's first rows and some throughout this block, and count the block's rows."""
    first, at = index.rows[-1], 0
    for row in range(first, FIRST_PROBES):
        if at < size:
            start, at = at, data.index(b"\n", at) + 1
            index.probes[row] = data[start : at - 1]
    part, row, at = size // (_SPREAD_PROBES if len(index.untidy) < 4 else 1), first, 0
    while at < size:
        index.probes[row] = data[at : data.index(b"\n", at)]
        start, at = at, data.index(b"\n", min(at + part, size - 1)) + 1
        row += _count_feeds(data, start, at)
    if len(index.probes) > _MOST_PROBES:
        apart = row / (_MOST_PROBES / 2)
        kept = {own if own < FIRST_PROBES else -1 - own // apart: own for own in index.probes}
        index.probes = {own: index.probes[own] for own in kept.values()}
    return row - first


def _keep_interludes(index: Index, data: bytes, others: str, interludes: str) -> None:
    row, done, wanted = index.rows[-1], 0, lines_like(interludes)
    for match in lines_like(others).finditer(data):
        row, done = row + data.count(b"\n", done, match.start()), match.end()
        if wanted.match(data, match.start()) and len(index.interludes) < _MOST_INTERLUDES:
            index.interludes.append((row, match[0][1:]))


def find_lines(source: Source, pattern: str) -> Iterator[tuple[int, int]]:
    """The offset of each line that matches, and how many lines come before it."""
    offset, before = source.origin, 0
    for raw in source.blocks(offset):
        data = b"\n" + with_line_feeds(source.narrow(raw))
        for match in lines_like(pattern).finditer(data):
            lines = data.count(b"\n", 0, match.start())
            yield offset + source.size(source.lines(raw)[:lines]), before + lines
        offset, before = offset + len(raw), before + data.count(b"\n") - 1
