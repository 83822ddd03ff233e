"""Small tables, in text or in a workbook: of participants, of events, and of electrodes.

They are decoded and split as recordings are, and read whole, with every cell as text.
"""

import csv
import io
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pandas as pd

from emgxr.errors import EmgError, warn
from emgxr.formats import readers
from emgxr.formats.files import File
from emgxr.formats.text.cells import PADDING, Dialect, Kind, comma_meaning, filled, kind_of
from emgxr.formats.text.column_titles import is_unit, keys
from emgxr.formats.text.decoding import open_source
from emgxr.formats.text.workbook import sheet_texts

HEAD = 2**15
SEPARATORS = "\t;,|"
LARGEST, MOST_LINES = 2**25, 1_000_000  # Bytes when unpacked, and lines.
_LINES_ABOVE = 50
_DECLARED = re.compile(r'"?sep=([,;\t|])', re.IGNORECASE)
# What other scripts, and UTF-8 with one stray byte, come to in the Western code page.
_GARBLED = re.compile(r"[^\0-\x7f]{3,}|\w*Ã[^\0-\x7f]\w*")
_UNDECODED = re.compile(r"\w{0,10}\ufffd\w*")
_KEPT_AS_TEXT = re.compile(r'="(.*)"')  # How a spreadsheet is made to keep "01".


@dataclass(frozen=True)
class Table:
    """Text in which one line is taken for the header."""

    file: File
    text: str  # All of a workbook's sheet, or else the start of the file.
    header: list[str]
    line: int  # The header's, from 1.
    separator: str
    in_workbook: bool
    encoding: str | None = None  # The user's, for a file that is not UTF-8.

    def first_rows(self) -> list[list[str]]:
        lines = self.text[:HEAD].split("\n")[self.line : -1]
        return [Dialect(self.separator).split(line) for line in lines if line.strip()]

    def rows(self) -> dict[int, list[str]]:
        """The cells by line number, each row as wide as the header."""
        text = self.text if self.in_workbook else read_text(self.file, self.encoding)
        if len(text) > LARGEST or text.count("\n") > MOST_LINES:
            raise _too_large(self.file)
        rows: dict[int, list[str]] = {}
        width = len(self.header)
        body = unicodedata.normalize("NFC", text).split("\n", self.line)[self.line :]
        for line, cells in self._split("".join(body).replace("\0", "")):
            if filled(cells) and cells != self.header and not _is_comment(cells):
                if filled(cells) > width:
                    raise EmgError(
                        f"{self.file.name}, line {line}: there are {filled(cells)} cells, and the "
                        f"header has {width}. Put quotes round any cell that holds the separator."
                    )
                if width * len(rows) > LARGEST:  # Short rows are filled up.
                    raise _too_large(self.file)
                rows[line] = (cells + [""] * width)[:width]
        return rows

    def _split(self, text: str) -> Iterator[tuple[int, list[str]]]:
        if self.in_workbook or self.separator == " ":
            split = Dialect(" ").split if self.separator == " " else lambda line: line.split("\t")
            for line, raw in enumerate(text.split("\n"), self.line + 1):
                yield line, [cell.strip(PADDING) for cell in split(raw)]
            return
        reader = csv.reader(io.StringIO(text), delimiter=self.separator, skipinitialspace=True)
        line = self.line + 1
        try:
            for cells in reader:
                # A quote that is never closed would swallow the rows below it.
                if any("\n" in cell and self._holds_row(cell) for cell in cells):
                    raise csv.Error("a quote is not closed")
                yield line, [_text_of(cell.strip(PADDING)) for cell in cells]
                line = self.line + reader.line_num + 1
        except csv.Error as error:
            raise EmgError(f"{self.file.name}, line {line}: {error}. Mend that line.") from None

    def _holds_row(self, cell: str) -> bool:
        below = cell.split("\n")[1:]
        needed = max(filled(self.header) - 1, 1)
        return any(
            part.count(self.separator) >= needed and re.search(r"\d", part) for part in below
        )


def _text_of(cell: str) -> str:
    formula = _KEPT_AS_TEXT.fullmatch(cell)
    return formula[1] if formula else cell


def _is_comment(cells: list[str]) -> bool:
    """A label may begin with "#" too, but its row then has a number."""
    return cells[0].startswith("#") and not any(re.match(r"-?\.?\d", cell) for cell in cells[1:])


def _too_large(file: File) -> EmgError:
    return EmgError(
        f"{file.name}: this is past the limit for a table or sidecar, which is {LARGEST:,} bytes "
        f"when unpacked, and {MOST_LINES:,} lines. Check that it is the right file, and not a "
        "recording."
    )


def _decoded(file: File, size: int, encoding: str | None) -> tuple[str, str]:
    """The start of a text, with LF for every line end, and the encoding that it was taken for."""
    try:
        source, raw = open_source(file, size)
    except OSError as error:
        raise readers.unreadable(file, error) from error
    if len(raw) > LARGEST:
        raise _too_large(file)
    used = encoding if encoding and not source.encoding.startswith("utf") else source.encoding
    return re.sub(r"\r{0,2}\n|\r", "\n", raw.decode(used, "replace")), used


def read_text(file: File, encoding: str | None = None) -> str:
    """The whole of a small file, unpacked and decoded. `encoding` is for one that is not UTF-8."""
    text, used = _decoded(file, LARGEST + 8, encoding)
    pattern = _GARBLED if used == "cp1252" and not encoding else _UNDECODED
    if garbled := pattern.search(text):
        warn(
            f'{file.name}: the text is not UTF-8, and "{garbled[0][:20]}" may be misread. '
            'Save the table as "CSV UTF-8".'
        )
    return text


def possible_tables(file: File, encoding: str | None = None) -> dict[str, list[Table]]:
    """For each sheet, every way in which one of its first lines could be the header."""
    if not readers.is_workbook(file.name):
        return {"": list(_readings(file, _decoded(file, HEAD, encoding)[0], False, encoding))}
    try:
        texts = sheet_texts(file)
    except OSError as error:
        raise readers.unreadable(file, error) from error
    return {name: list(_readings(file, text.decode(), True, None)) for name, text in texts.items()}


def _readings(file: File, text: str, in_workbook: bool, encoding: str | None) -> Iterator[Table]:
    declared = None if in_workbook else _DECLARED.match(text)
    for number, line in enumerate(islice(io.StringIO(text[: 8 * HEAD]), _LINES_ABOVE), 1):
        if declared and number == 1:
            continue
        known = "\t" if in_workbook else declared[1] if declared else ""
        # In a single column, a comma can only be part of a number.
        for separator in known or [sign for sign in SEPARATORS if sign in line] or "; ":
            cells = Dialect(separator).split(unicodedata.normalize("NFC", line).removeprefix("#"))
            if any(cells):
                yield Table(file, text, cells, number, separator, in_workbook, encoding)


def has_numbers(cells: Sequence[str]) -> bool:
    return any(kind_of(cell) in (Kind.NUMBER, Kind.STAMP) for cell in cells)


def read_frame(file: File, titles: Collection[str], encoding: str | None = None) -> pd.DataFrame:
    """A table's cells as text, with decimal points. Its header is likely to have one of `titles`.

    Of a workbook, this is the first sheet that has such a header, or else the first with any.
    A row of units below the header goes into ``attrs["units"]``.
    """
    wanted = set(keys(list(titles)))

    def rank(table: Table) -> tuple[Any, ...]:
        header, below = table.header, table.text[:HEAD].split("\n")[table.line :]
        after = next((line for line in below if line.strip(PADDING + SEPARATORS)), "")
        if filled(header) > 1:
            fits = table.separator in after
        else:
            fits = not set(after.rstrip(PADDING + SEPARATORS)) & set(SEPARATORS)
        known = bool(wanted & set(keys(header)))
        plain = fits and table.separator != " "
        return (fits and known, plain, fits, not has_numbers(header), filled(header), -table.line)

    best = [max(tables, key=rank) for tables in possible_tables(file, encoding).values() if tables]
    if not best:
        return pd.DataFrame()
    table = max(best, key=lambda table: rank(table)[0])
    rows = list(table.rows().values())
    units = [cell.strip("()[]") for cell in rows.pop(0)] if _has_units(rows) else []
    columns = zip(table.header, zip(*rows, strict=True), strict=False)
    named = [
        (title or f"Unnamed: {k}", _with_points(cells, table.separator))
        for k, (title, cells) in enumerate(columns)
        if title or any(cells)
    ]
    frame = pd.DataFrame({k: cells for k, (_, cells) in enumerate(named)}, dtype=object)
    frame = frame.set_axis([title for title, _ in named], axis="columns")
    frame.attrs["units"] = dict(zip(table.header, units, strict=False))
    return frame


def _has_units(rows: Sequence[list[str]]) -> bool:
    """Whether the first row gives units: no number stands in it, and it names no one."""
    if len(rows) < 2 or has_numbers(rows[0]) or not has_numbers(rows[1]):
        return False
    over = [cell for cell, below in zip(*rows[:2], strict=True) if has_numbers([below])]
    known = any(is_unit(cell) or cell[:1] in ("(", "[") for cell in over)
    return known or kind_of(rows[0][0]) is Kind.EMPTY


def _with_points(cells: Sequence[str], separator: str) -> list[str]:
    """A column of numbers as Python writes them, unless what its commas mark is in doubt."""
    kinds = [kind_of(cell) for cell in cells]
    numbers = [cell for cell, kind in zip(cells, kinds, strict=True) if kind is Kind.NUMBER]
    comma, sure = comma_meaning([[cell] for cell in numbers], separator)
    if (
        Kind.TEXT in kinds
        or not sure
        or (comma == "decimals" and any(c.count(",") > 1 for c in numbers))
    ):
        return list(cells)
    signs = {"−": "-", "\xa0": "", "\u202f": "", ",": "." if comma == "decimals" else ""}

    def plain(cell: str) -> str:
        grouped = comma == "decimals" and "," in cell
        return (cell.replace(".", "") if grouped else cell).translate(str.maketrans(signs))

    return [plain(c) if kind is Kind.NUMBER else c for c, kind in zip(cells, kinds, strict=True)]
