"""The rows of a text file, read by range."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

import numpy as np
import polars as pl

from emgxr.errors import EmgError
from emgxr.formats.text.decoding import BLOCK, Source
from emgxr.formats.text.line_index import line_ends, lines_like, only_rows, with_line_feeds
from emgxr.formats.text.parse import RowError, Shape, parse, text_cells, tidy_cells

# The bytes parsed at once. Each piece of a gzip file is unpacked from a mark some way before it.
_PIECE, _PACKED_PIECE = 2**24, 2**26


@dataclass(frozen=True, slots=True)
class Table:
    """The lists are those of an `Index`, or the part of them that one stretch needs."""

    source: Source
    shape: Shape
    names: tuple[str, ...]
    others: str  # A pattern for the lines that are not rows.
    offsets: list[int]
    rows: list[int]
    lines: list[int]
    untidy: list[bool]
    midnight: tuple[int, float, float] | None = None  # Column, first stamp, when the clock wraps.

    def part(self, start: int, stop: int) -> "Table":
        first, last = self._blocks(start, stop)
        if last - first == len(self.untidy):
            return self
        edges = slice(first, last + 1)
        return replace(
            self,
            offsets=self.offsets[edges],
            rows=self.rows[edges],
            lines=self.lines[edges],
            untidy=self.untidy[first:last],
        )

    def read(self, columns: Sequence[int], start: int, stop: int) -> np.ndarray:
        pieces = self._pieces(start, stop)
        if len(pieces) == 1:
            return self._parse(columns, start, stop)
        values = np.empty((len(columns), stop - start))
        for first, last in pieces:
            values[:, first - start : last - start] = self._parse(columns, first, last)
        return values

    def text(self, start: int, stop: int) -> bytes:
        """The rows themselves, and nothing between them."""
        first, last = self._blocks(start, stop)
        span = self.offsets[first], self.offsets[last]
        whole = (start, stop) == (self.rows[first], self.rows[last])
        if not (any(self.untidy[first:last]) or self.source.wide):
            data = self.source.read(*span)
            return data if whole else self._cut_tidy(data, first, last, start, stop)
        tidied = _recently_tidied if last - first == 1 else _tidied
        data, edges = tidied(self.source, *span, self.others)
        begin, end = edges.take([start - self.rows[first], stop - self.rows[first]], mode="clip")
        return data[begin:end]

    def place(self, row: int) -> str:
        block, last = self._blocks(row, row + 1)
        data = self.source.narrow(self.source.read(self.offsets[block], self.offsets[last]))
        other = lines_like(self.others)
        lines = enumerate(with_line_feeds(data).split(b"\n"), self.lines[block])
        numbers = [number for number, line in lines if not other.match(b"\n" + line + b"\n")]
        return (
            f"line {numbers[row - self.rows[block]]}" if numbers[row - self.rows[block] :] else ""
        )

    def distinct(self, column: int, count: int, most: int) -> set[str]:
        """What the cells of a column of text say, which takes a pass over the whole file."""
        found: set[str] = set()
        for start, stop in self._pieces(0, count):
            cells = text_cells(self.text(start, stop), self.shape)[str(column)].unique()
            found.update(filter(None, tidy_cells(cells, self.shape)))
            if len(found) > most:
                raise EmgError(
                    f'{self.source.file.name}, column "{self.names[column]}": it holds more than '
                    f"{most:,} different texts, so these are no labels. Leave it out of aux=."
                )
        return found

    def last_filled(
        self, column: int, count: int, zeros: bool, cache: dict[int, np.ndarray]
    ) -> int:
        """The length of a column that ends in empty cells, or in `zeros`, by bisection."""

        def filled(block: int) -> int:
            if block not in cache:
                cache[block] = self._lengths(self.rows[block], min(self.rows[block + 1], count))
            return int(cache[block][int(zeros), column])

        blocks = [k for k in range(len(self.untidy)) if self.rows[k] < min(self.rows[k + 1], count)]
        after = bisect_left(blocks, True, key=lambda block: not filled(block))
        return self.rows[blocks[after - 1]] + filled(blocks[after - 1]) if after else 0

    def _lengths(self, start: int, stop: int) -> np.ndarray:
        """For each column, the rows up to its last digit, and up to its last digit other than 0."""
        cells = text_cells(self.text(start, stop), self.shape)
        last = [
            cells.select(pl.all().str.contains(digit).arg_true().max().add(1).fill_null(0)).row(0)
            for digit in ("[0-9]", "[1-9]")
        ]
        return np.array(last)

    def _blocks(self, start: int, stop: int) -> tuple[int, int]:
        first = min(bisect_right(self.rows, start), len(self.untidy)) - 1
        return first, max(bisect_left(self.rows, stop), first + 1)

    def _pieces(self, start: int, stop: int) -> list[tuple[int, int]]:
        """Much text at once comes from fresh pages, which are slow.

        A few columns of a wide file also come with far more text than they hold values.
        """
        first, last = self._blocks(start, stop)
        most = (_PACKED_PIECE if self.source.packed else _PIECE) // BLOCK
        edges = [start, *sorted(set(self.rows[first + most : last : most])), stop]
        return [(a, b) for a, b in pairwise(edges) if a < b]

    def _cut_tidy(self, data: bytes, first: int, last: int, start: int, stop: int) -> bytes:
        """Only the blocks at the two ends need their line ends found."""

        def offset(block: int, row: int) -> int:
            begin, end = (self.offsets[k] - self.offsets[first] for k in (block, block + 1))
            edges = np.concatenate([[0], line_ends(data[begin:end]) + 1, [end - begin]])
            return begin + int(edges.take(row - self.rows[block], mode="clip"))

        return data[offset(first, start) : offset(last - 1, stop)]

    def _parse(self, columns: Sequence[int], start: int, stop: int) -> np.ndarray:
        try:
            values = parse(self.text(start, stop), self.shape, columns, stop - start)
        except RowError as fault:
            place = self.place(start + fault.row)
            if fault.column is not None:
                place += f', column "{self.names[fault.column]}"'
            raise EmgError(f"{self.source.file.name}, {place}: {fault.problem}") from None
        if self.midnight and self.midnight[0] in columns:
            unwrap(values[columns.index(self.midnight[0])], *self.midnight[1:])
        return values


def _tidied(source: Source, start: int, stop: int, others: str) -> tuple[bytes, np.ndarray]:
    """The rows alone, and where each begins."""
    data = only_rows(source.narrow(source.read(start, stop)), others)
    return data, np.append(0, line_ends(data) + 1)


# Opening a file of many short recordings, one after another, comes back to each block often.
_recently_tidied = lru_cache(maxsize=2)(_tidied)


def unwrap(stamps: np.ndarray, first: float, period: float) -> None:
    """Carry a time of day on past midnight. A small step back stays one."""
    stamps[stamps < first - period / 24] += period
