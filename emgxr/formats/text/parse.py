"""Turning rows of text into numbers, and refusing whatever is not one."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from emgxr.formats.text.cells import (
    ARROW,
    GROUPED,
    MISSING,
    PADDING,
    RESPELLED,
    STAMP,
    TRUTHS,
    Dialect,
)
from emgxr.formats.text.line_index import line_ends
from emgxr.kernels.decimals import parse_decimals

_NO_SEPARATOR = "\x1f"
_HIDDEN = 1  # Stands for a separator inside quotes.
_COMMONLY_MISSING = ["NULL", "NA"]
_REMARK = re.compile(rb"#(?:\*|-?\d+)? ")  # LabChart writes these even without its header.
_REFUSALS = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError)


class RowError(Exception):
    """A fault in one of the rows given, for the caller to place in the file."""

    def __init__(self, row: int, column: int | None, problem: str) -> None:
        self.row, self.column, self.problem = row, column, problem


@dataclass(frozen=True, slots=True)
class Shape:
    """How to read a row."""

    dialect: Dialect
    width: int
    fewest: int  # The cells that a row must have.
    extra_cells: bool = False
    stamps: frozenset[int] = frozenset()  # Columns of times with colons, which become seconds.
    truths: frozenset[int] = frozenset()  # Columns in which True is 1 and False is 0.
    points: frozenset[int] = frozenset()  # Columns with decimal points among decimal commas.
    encoding: str = "utf-8"
    labels: Mapping[int, tuple[str, ...]] = field(default_factory=dict)  # Text that becomes codes.

    @property
    def separator(self) -> str:
        return self.dialect.separator or _NO_SEPARATOR


def parse(data: bytes, shape: Shape, columns: Sequence[int], rows: int) -> np.ndarray:
    """Columns × rows. Each way of reading is tried only if a faster one is refused."""
    data, order = _bare(data, shape), list(dict.fromkeys(columns))
    quick = None if shape.labels.keys() & order else _with_points(data, shape)
    values = None if quick is None else _by_kernel(quick, shape, order, rows)
    if values is None:
        values = _by_polars(data, quick, shape, order, rows)
    return values if len(order) == len(columns) else values[[order.index(c) for c in columns]]


def _by_kernel(data: bytes, shape: Shape, columns: list[int], rows: int) -> np.ndarray | None:
    """Short decimals, which most files hold nothing but, at a quarter of Polars' cost."""
    if shape.stamps.intersection(columns):
        return None
    slots, values = np.full(shape.width, -1, np.int64), np.empty((len(columns), rows))
    slots[columns] = np.arange(len(columns))
    text = np.frombuffer(data if data.endswith(b"\n") else data + b"\n", np.uint8)
    return values if parse_decimals(text, ord(shape.separator), slots, values) else None


def _by_polars(
    data: bytes, quick: bytes | None, shape: Shape, columns: list[int], rows: int
) -> np.ndarray:
    frame = None
    if quick is not None and len(columns) == shape.width:
        frame = _typed(quick, shape, columns, ragged=False)
    # Polars refuses a long row, but fills up a short one, which leaves the last column empty.
    if frame is None or frame[str(shape.width - 1)].null_count():
        _check_widths(data, shape)
    if quick is not None and (frame is None or frame.height != rows):
        frame = _typed(quick, shape, columns, ragged=True)
    if frame is None:
        frame = _scan(_as_utf8(data, shape), shape, {}, columns, ragged=True)
    if frame is None or frame.height != rows:
        raise RowError(
            0, None, "the rows from here on cannot be told apart. Export the file again."
        )
    if any(dtype != pl.Float64 for dtype in frame.dtypes):
        frame = pl.DataFrame([_numbers(cells, shape) for cells in frame.iter_columns()])
    return frame.to_numpy(order="fortran", writable=True).T


def text_cells(data: bytes, shape: Shape) -> pl.DataFrame:
    """Every cell as it is written."""
    frame = _scan(_as_utf8(_bare(data, shape), shape), shape, {}, range(shape.width), ragged=True)
    empty = dict.fromkeys(map(str, range(shape.width)), pl.String)
    return pl.DataFrame(schema=empty) if frame is None else frame


def _bare(data: bytes, shape: Shape) -> bytes:
    if shape.dialect.arrow:
        data = data.replace(ARROW.encode(), shape.separator.encode())
    data = _unquoted(data, shape) if b'"' in data else data
    return _single_spaced(data) if shape.separator == " " else data


def _typed(data: bytes, shape: Shape, columns: Sequence[int], ragged: bool) -> pl.DataFrame | None:
    types = {at: pl.Float64 for at in columns if at not in shape.stamps | shape.truths}
    return _scan(data, shape, types, columns, ragged)


def _scan(
    data: bytes, shape: Shape, types: dict, columns: Sequence[int], ragged: bool
) -> pl.DataFrame | None:
    schema = {str(at): types.get(at, pl.String) for at in range(shape.width)}
    if ragged:  # Polars takes the number of columns from the first line.
        data = shape.separator.join(schema).encode() + b"\n" + data
    try:
        frame = pl.scan_csv(
            data,
            has_header=ragged,
            schema=schema,
            separator=shape.separator,
            quote_char=None,
            # Looking for these in every cell costs a quarter more.
            null_values=_COMMONLY_MISSING if types and b"N" in data else None,
            truncate_ragged_lines=ragged,
        )
        return frame.select(map(str, columns)).collect()
    except _REFUSALS:
        return None


def _with_points(data: bytes, shape: Shape) -> bytes | None:
    """The rows with decimal points, or None if each column has to be looked at for itself."""
    if shape.dialect.comma != "decimals":
        return data
    comma = bytes([_HIDDEN]) if shape.separator == "," else b","
    return None if b"." in data else data.replace(comma, b".")


def _as_utf8(data: bytes, shape: Shape) -> bytes:
    return data if data.isascii() else data.decode(shape.encoding, "replace").encode()


def _unquoted(data: bytes, shape: Shape) -> bytes:
    codes = np.frombuffer(data, np.uint8).copy()
    quotes = codes == ord('"')
    ends = line_ends(data)
    inside = np.logical_xor.accumulate(quotes)
    if inside[ends].any():  # A quote without a partner in its line is only a character.
        unpaired = np.append(np.diff(inside[ends], prepend=False), False)
        quotes &= ~np.repeat(unpaired, np.diff(ends, prepend=-1, append=len(data) - 1))
        inside = np.logical_xor.accumulate(quotes)
    codes[inside & (codes == ord(shape.separator))] = _HIDDEN
    return codes[~quotes].tobytes()


def _single_spaced(data: bytes) -> bytes:
    codes = np.frombuffer(b"\n" + data.replace(b"\t", b" ").replace(b"\r", b" ") + b"\n", np.uint8)
    blank, end = codes == ord(" "), codes == ord("\n")
    codes = codes[:-1][~(blank[:-1] & (blank[1:] | end[1:]))]
    return codes[1:][(codes[1:] != ord(" ")) | (codes[:-1] != ord("\n"))].tobytes()


def _check_widths(data: bytes, shape: Shape) -> None:
    codes, ends = np.frombuffer(data, np.uint8), line_ends(data)
    ends = ends if data.endswith(b"\n") else np.append(ends, len(data))
    separators = np.flatnonzero(codes == ord(shape.separator))
    before = np.searchsorted(separators, ends)
    cells = np.diff(before, prepend=0) + 1
    faults = np.flatnonzero(cells < shape.fewest)[:1].tolist()
    if not shape.extra_cells and len(long := np.flatnonzero(cells > shape.width)):
        spare = cells[long] - shape.width
        starts, stops = separators[before[long] - spare], ends[long]
        filler = (PADDING + shape.separator).encode("ascii", "ignore")
        for at in np.flatnonzero(stops - starts - (codes[stops - 1] == ord("\r")) > spare):
            rest = data[starts[at] : stops[at]].strip(filler)
            if rest and not _REMARK.match(rest):
                faults.append(int(long[at]))
                break
    if faults:
        row = min(faults)
        raise RowError(row, None, ragged_row(int(cells[row]), shape.width, shape.separator))


def ragged_row(cells: int, width: int, separator: str) -> str:
    remedy = "Mend the line, or export the file again."
    if cells > width and separator == ",":
        remedy += " Decimal commas need semicolons or tabs between the cells."
    return f"the row has {cells} cell{'s' * (cells != 1)} instead of {width}. {remedy}"


def tidy_cells(cells: pl.Series, shape: Shape) -> pl.Series:
    stripped = cells.str.strip_chars(PADDING)
    return stripped.str.replace_all(chr(_HIDDEN), shape.separator, literal=True)


def _numbers(cells: pl.Series, shape: Shape) -> pl.Series:
    if cells.dtype == pl.Float64:
        return cells
    column = int(cells.name)
    cells = tidy_cells(cells, shape)
    if labels := shape.labels.get(column):
        codes = cells.fill_null("").replace_strict(labels, range(len(labels)), default=None)
        return codes.cast(pl.Float64)
    numbers = seconds(cells) if column in shape.stamps else _spelled(cells, shape, column)
    unread = (numbers.is_null() & cells.is_not_null()).arg_true()
    if len(faults := unread.filter(~cells.gather(unread).str.to_lowercase().is_in(list(MISSING)))):
        cell = cells[faults[0]]
        wanted = "a time" if column in shape.stamps else "a number"
        wanted = "True or False" if column in shape.truths else wanted
        problem = f'"{_shown(cell)}" is not {wanted}'
        if shape.dialect.comma == "decimals" and re.fullmatch(r"[-+]?\d*\.\d+", cell):
            problem += " in a file with decimal commas"
        raise RowError(
            faults[0], column, f"{problem}. Mend the cell, or empty it if it is missing."
        )
    return numbers.alias(cells.name)


def _shown(cell: str) -> str:
    return "".join(c if c.isprintable() else "?" for c in cell[:40]) + "…" * (len(cell) > 40)


def _spelled(cells: pl.Series, shape: Shape, column: int) -> pl.Series:
    """Numbers in any spelling that the dialect allows, and null for all else."""
    if column in shape.truths:
        truths = cells.str.to_lowercase().replace_strict(TRUTHS, default=None)
        return truths.cast(pl.Float64).fill_null(cells.cast(pl.Float64, strict=False))
    text = pl.col(cells.name).str.replace_many(RESPELLED | {"D": "e", "d": "e"})
    commas = cells.filter(cells.str.contains(",", literal=True))
    if _marks_decimals(commas, len(cells), shape.dialect) and column not in shape.points:
        # Beside decimal commas a point marks thousands, and without a comma it is in doubt.
        grouped = text.str.contains(r"^[-+]?[1-9][0-9]{0,2}(?:\.[0-9]{3})+,")
        text = pl.when(grouped).then(text.str.replace_all(".", "", literal=True)).otherwise(text)
        text = text.str.replace_many([",", "."], [".", ","])
    elif len(commas):
        grouped = text.str.contains(GROUPED)
        if shape.dialect.comma != "thousands":
            grouped &= text.str.contains(".", literal=True)
        text = pl.when(grouped).then(text.str.replace_all(",", "", literal=True)).otherwise(text)
    return cells.to_frame().select(text.cast(pl.Float64, strict=False)).to_series()


def _marks_decimals(commas: pl.Series, count: int, dialect: Dialect) -> bool:
    """A file that begins with whole numbers shows its decimal mark only later."""
    if dialect.comma or dialect.separator in (",", "") or not len(commas):
        return dialect.comma == "decimals"
    if dialect.separator == ";":
        return True
    return 2 * len(commas) > count and not commas.str.contains(GROUPED).all()


def seconds(cells: pl.Series) -> pl.Series:
    """Seconds since 1970 for stamps with a date that begins with its year, else since 0:00."""

    def part(name: str, prefix: str = "") -> pl.Expr:
        return (prefix + pl.col(name)).cast(pl.Float64, strict=False).fill_null(0)

    date = pl.col("date").str.replace_all(r"[/.]", "-").str.to_date("%Y-%m-%d", strict=False)
    days = pl.when(pl.col("date").is_null()).then(part("days")).otherwise(date.cast(pl.Int32))
    afternoon = pl.col("half").str.to_lowercase() == "pm"
    hours = (part("hours") % 12 + 12 * afternoon.cast(pl.Int8)).fill_null(part("hours"))
    west = pl.col("zone").str.starts_with("-").fill_null(False).cast(pl.Int8)
    minutes = part("minutes") - (1 - 2 * west) * part("zone_minutes")
    whole = ((days * 24 + hours - part("zone")) * 60 + minutes) * 60
    fraction = part("fraction", "0.") + part("milli") / 1e3 + part("micro") / 1e6
    total = whole + pl.col("seconds").cast(pl.Float64) + fraction
    return cells.str.extract_groups(STAMP).struct.unnest().select(total).to_series()
