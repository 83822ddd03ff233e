"""LabChart's text export: blocks that each repeat the header, and comments at the ends of rows."""

import math
import re
from dataclasses import replace
from itertools import pairwise

import numpy as np

from emgxr.errors import EmgError
from emgxr.formats.recording import Event
from emgxr.formats.text.cells import Dialect, filled
from emgxr.formats.text.columns import Sheet
from emgxr.formats.text.dialect import Sniff
from emgxr.formats.text.header import Column, Header, stated_rate
from emgxr.formats.text.line_index import line_ends
from emgxr.formats.text.row_ranges import Table
from emgxr.formats.text.samples import Clock, Origin
from emgxr.formats.text.timing import Timing
from emgxr.formats.units import factor, is_voltage, tidy_unit

# Twice the longest gap that fill_gaps bridges by default.
BETWEEN_BLOCKS = 1.0
_COMMENT = rb"#(?:\*|-?\d+) "  # A channel's number, or a star for all. The text follows.


def _read_block(lines: list[str], dialect: Dialect) -> tuple[float | None, list[Column]]:
    dialect = dialect if dialect.separator.strip(" ") else Dialect("\t")
    rows = {cells[0].rstrip("=").lower(): cells[1:] for cells in map(dialect.split, lines)}
    titles, ranges, names = (rows.get(key, []) for key in ("channeltitle", "range", "unitname"))
    columns = []
    for at in range(max(filled(titles), filled(ranges))):
        title, span, name = ((*cells[at : at + 1], "")[0] for cells in (titles, ranges, names))
        # A star, or no such line, means that the channel was not converted to another unit.
        unit = span.partition(" ")[2].strip() if name == "*" or not names else name
        columns.append(Column(title, unit or None, role="channel"))
    return stated_rate("Interval " + " ".join(rows.get("interval", [])[:1])), columns


def describe_labchart(header: Header, sniff: Sniff) -> None:
    header.rate, channels = _read_block(sniff.above, sniff.dialect)
    channels = channels or [Column(role="channel") for _ in range(max(sniff.width - 1, 1))]
    leading = [Column("Date", role="text"), Column("Time", "s", role="time")]
    header.columns = leading[max(len(channels) + 2 - sniff.width, 0) :] + channels
    header.extra_cells, header.interludes = True, r'"?[A-Za-z]+=[^\n]*'


def block_origins(sheet: Sheet, table: Table, interludes: list[tuple[int, bytes]]) -> list[Origin]:
    """Lay the blocks end to end with a gap between, in the first block's units."""
    headers: dict[int, list[str]] = {}
    for row, line in interludes:
        if 0 < row < sheet.count:
            headers.setdefault(row, []).append(table.source.decode(line))
    edges, times = [0, *headers, sheet.count], sheet.having("time")
    scales = [[1.0] * len(sheet.having("channel"))]
    scales += [_scales(sheet, table, row, lines) for row, lines in headers.items()]
    blocks = [
        sheet.timing(times[0], start, stop, sheet.header.rate)
        if times
        else Timing.even(stop - start, sheet.header.rate)
        for start, stop in pairwise(edges)
    ]
    timing = _joined(blocks, edges)
    clock = Clock(timing, None if timing.origins is None else times[0], "Time")
    by_run = np.repeat(scales, [len(block.rows) for block in blocks], axis=0).T
    return [
        Origin(at, None, clock, sheet.count, tuple(own.tolist()) if any(own != 1) else ())
        for at, own in zip(sheet.having("channel"), by_run, strict=True)
    ]


def _scales(sheet: Sheet, table: Table, row: int, lines: list[str]) -> list[float]:
    rate, columns = _read_block(lines, table.shape.dialect)
    first = [sheet.header.columns[at] for at in sheet.having("channel")]
    columns, difference = columns or first, ""
    if rate != sheet.header.rate:
        difference = f"is sampled at {rate} Hz, and the first at {sheet.header.rate} Hz"
    elif [column.name for column in columns] != [column.name for column in first]:
        difference = "has other channels than the first"
    for old, new in zip(first, columns, strict=False):
        if old.unit != new.unit and not (is_voltage(old.unit) and is_voltage(new.unit)):
            difference = difference or f'has "{new.name}" in {new.unit} instead of {old.unit}'
    if difference:
        raise EmgError(
            f"{sheet.file}, {table.place(row)}: the block that begins here {difference}. "
            "Export the blocks to separate files."
        )
    return [
        factor(tidy_unit(new.unit), tidy_unit(old.unit))
        for old, new in zip(first, columns, strict=True)
    ]


def _joined(blocks: list[Timing], edges: list[int]) -> Timing:
    if len(blocks) == 1:
        return blocks[0]
    longest = max(blocks, key=lambda block: block.count)
    gap = math.ceil(BETWEEN_BLOCKS * (longest.rate or 10_000))
    starts = np.cumsum([0, *(block.length + gap for block in blocks[:-1])])
    origins = [
        np.full(len(block.rows), np.nan) if block.origins is None else block.origins
        for block in blocks
    ]
    warning = (
        f"It holds {len(blocks)} blocks. They follow one another with {gap} missing samples "
        "between, so that no filter crosses, and times after the first block are not clock times."
    )
    return replace(
        longest,
        count=edges[-1],
        start=blocks[0].start,
        rows=np.concatenate([block.rows + row for block, row in zip(blocks, edges, strict=False)]),
        samples=np.concatenate([b.samples + at for b, at in zip(blocks, starts, strict=True)]),
        origins=np.concatenate(origins) if longest.step else None,
        warnings=(warning, *(text for block in blocks for text in block.warnings)),
    )


def read_comments(table: Table, timing: Timing) -> list[Event]:
    """An event for each row that has comments."""
    table.source.file.check_unchanged()
    events = []
    for start, stop in pairwise(min(row, timing.count) for row in table.rows):
        data = table.text(start, stop) if start < stop else b""
        ends = line_ends(data)
        for match in re.finditer(rb"%s([^\r\n]*)" % _COMMENT, data):
            sample = timing.sample_of(start + int(np.searchsorted(ends, match.start())))
            texts = map(table.source.decode, re.split(_COMMENT, match[1]))
            label = "; ".join(text.strip(' \t,;"') for text in texts)
            events.append(Event(sample / (timing.rate or math.nan), 0.0, label))
    return events
