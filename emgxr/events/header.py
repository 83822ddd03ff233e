"""Finding the header and the rows of a table of events, in text or in a workbook."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

from emgxr.errors import EmgError, warn
from emgxr.events.column_names import KNOWN_NAMES, ONSET_NAMES, time_title
from emgxr.formats import readers
from emgxr.formats.files import File
from emgxr.formats.text import WORKBOOK_SUFFIXES
from emgxr.formats.text.cells import PADDING, Dialect, Kind, filled, kind_of
from emgxr.formats.text.column_titles import seconds_in
from emgxr.formats.text.decoding import open_source, read_text
from emgxr.formats.text.workbook import sheet_texts

_HEAD, _LINES_ABOVE, _LARGEST = 2**15, 50, 2**27
_SEPARATORS = "\t;,|"
_DATA = (Kind.NUMBER, Kind.STAMP)
# What other scripts, and UTF-8 with one stray byte, come to in the Western code page.
_GARBLED = re.compile(r"[^\0-\x7f]{3,}|\w*Ã[^\0-\x7f]\w*")
_KEPT_AS_TEXT = re.compile(r'="(.*)"')  # How a spreadsheet is made to keep "01".


@dataclass(frozen=True)
class Sheet:
    """Text in which a line names the onsets."""

    file: File
    text: str  # All of a workbook's sheet, or else the start of the file.
    header: list[str]
    line: int  # The header's, from 1.
    separator: str
    in_workbook: bool
    guessed: bool = False  # Its encoding is.
    units: tuple[str, ...] = ()  # From a row of them below the header.

    def title(self, k: int) -> tuple[str, str | None]:
        """A column's simple name, and its unit if it has one."""
        name, unit = time_title(self.header[k])
        return name, unit or (self.units[k] if k < len(self.units) else None) or None

    def first_rows(self) -> list[list[str]]:
        lines = self.text[:_HEAD].split("\n")[self.line : -1]
        return [Dialect(self.separator).split(line) for line in lines if line.strip()]

    def rows(self) -> dict[int, list[str]]:
        """The cells by line number, each row as wide as the header."""
        if self.file.size > _LARGEST:
            raise EmgError(
                f"{self.file.name}: a table of events may hold {_LARGEST:,} bytes at most. Give "
                "one with a row for each event."
            )
        text = self.text if self.in_workbook else read_text(self.file)
        text = unicodedata.normalize("NFC", text)
        if self.guessed and (garbled := _GARBLED.search(text)):
            warn(
                f'{self.file.name}: the text is not UTF-8, and "{garbled[0][:20]}" may be misread. '
                'Save the table as "CSV UTF-8".'
            )
        rows, width = {}, len(self.header)
        for line, cells in self._split(text.split("\n", self.line)[self.line :]):
            if filled(cells) and cells != self.header and not _is_comment(cells):
                if filled(cells) > width:
                    raise EmgError(
                        f"{self.file.name}, line {line}: there are {filled(cells)} cells, and the "
                        f"header has {width}. Put quotes round any cell that holds the separator."
                    )
                rows[line] = (cells + [""] * width)[:width]
        return rows

    def _split(self, body: list[str]) -> Iterator[tuple[int, list[str]]]:
        text = "".join(body).replace("\0", "")
        if self.in_workbook or self.separator == " ":
            split = Dialect(" ").split if self.separator == " " else lambda line: line.split("\t")
            for line, raw in enumerate(text.split("\n"), self.line + 1):
                yield line, [cell.strip(PADDING) for cell in split(raw)]
            return
        reader = csv.reader(io.StringIO(text), delimiter=self.separator, skipinitialspace=True)
        line = self.line + 1
        try:
            for cells in reader:
                # A quote that is never closed would swallow the events below it.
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


def find_sheet(file: File) -> Sheet | None:
    """The part of a file that has a column of onsets, if there is one."""
    try:
        if readers.suffix_of(file.name) not in WORKBOOK_SUFFIXES:
            source, head = open_source(file, _HEAD)
            text = re.sub(r"\r{0,2}\n|\r", "\n", head.decode(source.encoding, "replace"))
            sheet = _with_header(file, text, in_workbook=False)
            return sheet and replace(sheet, guessed=source.encoding == "cp1252")
        texts = {name: text.decode() for name, text in sheet_texts(file).items()}
    except OSError as error:
        raise readers.unreadable(file, error) from error
    found = {name: _with_header(file, text, in_workbook=True) for name, text in texts.items()}
    sheets = {name: sheet for name, sheet in found.items() if sheet}
    sheets = {name: sheet for name, sheet in sheets.items() if names_onsets(sheet)} or sheets
    if len(sheets) > 1:
        raise EmgError(
            f"{file.name}: the sheets {' and '.join(map(repr, sheets))} may each hold events. "
            "Put all events on one sheet, and save it by itself."
        )
    return next(iter(sheets.values()), None)


def names_onsets(sheet: Sheet) -> bool:
    """Whether a title says "onset", as none in a recording would."""
    return any("onset" in time_title(title)[0] for title in sheet.header)


def _with_header(file: File, text: str, *, in_workbook: bool) -> Sheet | None:
    """The line that best names the onsets. A title above it may mention them too."""
    found = []
    for number, line in enumerate(islice(io.StringIO(text), _LINES_ABOVE), 1):
        if in_workbook:
            separators = ["\t"]
        elif time_title(line)[0] in ONSET_NAMES and not set(line) & set(_SEPARATORS):
            separators = [";"]  # One column, in which a comma can only be part of a number.
        else:
            separators = [sign for sign in _SEPARATORS if sign in line] or [" "]
        for separator in separators:
            cells = Dialect(separator).split(line.removeprefix("#"))
            names = {time_title(cell)[0] for cell in cells}
            if names & set(ONSET_NAMES) and not any(kind_of(c) in _DATA for c in cells):
                rank = ("onset" in names, len(names & KNOWN_NAMES), separator != " ", number)
                found.append((rank, Sheet(file, text, cells, number, separator, in_workbook)))
    if not found:
        return None
    best = max(found, key=lambda pair: pair[0])[1]
    return _with_units(next(sheet for _, sheet in found if sheet.header == best.header))


def _with_units(sheet: Sheet) -> Sheet:
    below = sheet.text[:_HEAD].split("\n")[sheet.line : sheet.line + 1]
    cells = [cell.strip("()[]") for cell in Dialect(sheet.separator).split("".join(below))]
    if not any(map(seconds_in, cells)) or any(kind_of(cell) in _DATA for cell in cells):
        return sheet
    return replace(sheet, line=sheet.line + 1, units=tuple(cells))
