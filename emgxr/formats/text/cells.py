"""Splitting a line into cells, and telling what a cell holds."""

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from itertools import zip_longest

# In lower case. An infinite sample is a missing one too.
MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", ".", "?", "\\n", "missing", "nil", "none", "null"}
    | {"na", "n/a", "n.a.", "<na>", "nat", "out of range", "undefined"}
    | {"#n/a", "#na", "#nv", "#div/0!", "#null!", "#num!", "#value!"}
    | {
        sign + word
        for sign in ("", "+", "-")
        for word in ("nan", "nan(ind)", "inf", "infinity", "∞", "1.#ind", "1.#inf", "1.#qnan")
    }
)
TRUTHS = {"true": 1.0, "t": 1.0, "yes": 1.0, "false": 0.0, "f": 0.0, "no": 0.0}
RESPELLED = {"−": "-", "\xa0": "", "\u202f": ""}  # Fixed spaces mark thousands.
GROUPED = r"^[-+]?[1-9][0-9]{0,2}(?:,[0-9]{3})+(?:\.[0-9]*)?$"
# Polars reads this pattern too. A date in any order but year-month-day is passed over.
STAMP = (
    r"^(?:(?P<date>[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2})[T _]+|(?P<days>[0-9]+) days?,? "
    r"|[0-9]{1,2}[-/. ](?:[0-9]{1,2}|[A-Za-z]{3})[-/. ][0-9]{2,4},? +)?"
    r"(?:(?P<hours>[0-9]{1,3}):)?(?P<minutes>[0-9]{1,3}):(?P<seconds>[0-9]{1,2})"
    r"(?:[.,](?P<fraction>[0-9]+)|:(?P<milli>[0-9]{1,3})|:(?P<micro>[0-9]{6}))?"
    r" ?(?P<half>[AaPp][Mm])? ?(?:Z|UTC|(?P<zone>[-+][0-9]{2}):?(?P<zone_minutes>[0-9]{2})?)?$"
)
COMMENT = r"(?:#(?!(?i:N/A|NA\b|NV\b|DIV/0!|NULL!|NUM!|VALUE!))|%|//)"
ARROW = " -> "
PADDING = " \t\r\n\0\x1a\xa0\ufeff"

_NUMBER = re.compile(
    r"[-+−]?(?:\d+(?:[.,\xa0\u202f]\d+){0,6}\.?|[.,]\d+)(?:[eEdD][-+−]?\d+)?", flags=re.ASCII
)
DOTTED_DATE = re.compile(r"\d{1,4}\.\d\d?\.(?:\d\d?|\d{4})")
_STAMP = re.compile(STAMP)
_GROUPED = re.compile(GROUPED)
_WORD = re.compile(r'"([^"]*)"|(\S+)', flags=re.ASCII)
_SEPARATOR_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}


class Kind(Enum):
    EMPTY = "empty"
    NUMBER = "number"
    STAMP = "stamp"  # A time written with colons.
    TEXT = "text"


@dataclass(frozen=True, slots=True)
class Dialect:
    separator: str  # " " stands for any run of spaces and tabs, and "" for a single column.
    comma: str = ""  # What a comma in a number marks: "decimals", "thousands", or not known.
    arrow: bool = False  # The first cell is a stamp, which `ARROW` parts from the rest.

    def __str__(self) -> str:
        decimals = ", decimal commas" if self.comma == "decimals" else ""
        return _SEPARATOR_NAMES.get(self.separator, "one column") + decimals

    def split(self, line: str) -> list[str]:
        if self.arrow:
            line = line.replace(ARROW, self.separator)
        if self.separator == " ":
            return [quoted or bare for quoted, bare in _WORD.findall(line.strip(PADDING))]
        if not self.separator:
            return [line.strip(PADDING + '"')]
        cells = self._split_quoted(line) if '"' in line else line.split(self.separator)
        return [cell.strip(PADDING) for cell in cells]

    def _split_quoted(self, line: str) -> list[str]:
        if line.count('"') % 2 == 0:
            try:
                return next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
            except csv.Error:
                pass
        return line.split(self.separator)

    def number(self, cell: str) -> float:
        """NaN for whatever is not a finite number."""
        if not cell.isascii():
            cell = cell.translate(str.maketrans(RESPELLED))
        if "," in cell:
            cell = cell.replace(",", "." if self.comma == "decimals" else "")
        try:
            value = float(cell)
        except ValueError:
            return math.nan
        return value if math.isfinite(value) else math.nan


def kind_of(cell: str) -> Kind:
    if _NUMBER.fullmatch(cell):
        return Kind.TEXT if cell.count(".") == 2 and DOTTED_DATE.fullmatch(cell) else Kind.NUMBER
    if cell.lower() in MISSING:
        return Kind.EMPTY
    return Kind.STAMP if ":" in cell and _STAMP.match(cell) else Kind.TEXT


def column_kinds(rows: Sequence[Sequence[str]]) -> list[Kind]:
    """What most cells of each column hold. A tie goes to numbers, so that a bad cell is caught."""
    found = []
    for cells in zip_longest(*rows, fillvalue=""):
        kinds = [kind_of(cell) for cell in cells]
        most = max((Kind.NUMBER, Kind.STAMP, Kind.TEXT), key=kinds.count)
        found.append(most if most in kinds else Kind.EMPTY)
    return found


def filled(cells: Sequence[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return count


def comma_meaning(rows: Sequence[Sequence[str]], separator: str) -> tuple[str, bool]:
    """What a comma in a number marks, and whether the cells leave no doubt of it."""
    numbers = _numbers(rows)
    commas = [cell for column in numbers for cell in column if "," in cell]
    if not commas:
        return "", True
    if not all(_GROUPED.match(cell) for cell in commas):
        return "decimals", True
    beside = [c for column in numbers if any("," in c for c in column) for c in column]
    if any("." in cell or len(cell.lstrip("+-")) == 3 for cell in beside):
        return "thousands", True
    if separator != ";" and any("." in cell for column in numbers for cell in column):
        return "thousands", False
    return "decimals", separator == ";"


def points_may_group(rows: Sequence[Sequence[str]], separator: str) -> bool:
    """Whether 32.900 could be 32900, as where semicolons part the cells or 927 stands beside it."""
    pointed = [column for column in _numbers(rows) if any("." in cell for cell in column)]
    cells = [cell for column in pointed for cell in column]
    if not cells or not all(re.fullmatch(r"0|-?[1-9]\d{0,2}(?:\.\d{3})*", cell) for cell in cells):
        return False
    return separator == ";" or any("." not in cell for cell in cells)


def _numbers(rows: Sequence[Sequence[str]]) -> list[list[str]]:
    """The cells of each column that are numbers."""
    return [list(filter(_NUMBER.fullmatch, cells)) for cells in zip_longest(*rows, fillvalue="")]
