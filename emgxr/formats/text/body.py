"""The rows of a text file as opening sees them: counted, probed, and trimmed at the end."""

import re
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from emgxr.formats.text.cells import COMMENT, Dialect, Kind, column_kinds, filled, kind_of
from emgxr.formats.text.column_titles import role_of
from emgxr.formats.text.columns import Probes
from emgxr.formats.text.decoding import Source
from emgxr.formats.text.dialect import Sniff
from emgxr.formats.text.header import Header
from emgxr.formats.text.line_index import FIRST_PROBES, Index, build_index
from emgxr.formats.text.parse import seconds
from emgxr.formats.text.row_ranges import unwrap

_PLAIN = b"0123456789+-.,eE\r\n"


@dataclass(slots=True)
class Body:
    dialect: Dialect
    index: Index
    others: str  # A pattern for the lines that are not rows.
    count: int
    rows: np.ndarray  # Those that were probed, in order.
    cells: list[list[str]]
    kinds: list[Kind]
    _probes: dict[int, Probes] = field(default_factory=dict)

    @property
    def first_rows(self) -> list[list[str]]:
        return self.cells[:FIRST_PROBES]

    def column(self, at: int) -> list[str]:
        return [row[at] if at < len(row) else "" for row in self.cells]

    def probe(self, at: int) -> Probes:
        if at not in self._probes:
            if self.kinds[at] is Kind.STAMP:
                values = np.array(seconds(pl.Series(self.column(at))).to_numpy())
                if period := self.period(at):
                    unwrap(values, values[0], period)
            else:
                values = np.array(list(map(self.dialect.number, self.column(at))))
            self._probes[at] = self.rows, values
        return self._probes[at]

    def period(self, at: int) -> float | None:
        """When a column's clock begins again, if it has no date."""
        first = self.column(at)[0]
        if self.kinds[at] is not Kind.STAMP or re.match(r"\d{4}[-/.]|\d+ day", first):
            return None
        return 3600.0 if first.count(":") == 1 else 86400.0


def read_body(source: Source, sniff: Sniff, header: Header, lines_before: int) -> Body:
    others = _others(sniff, header)
    index = build_index(
        source,
        sniff.offset,
        lines_before + len(sniff.above) + 1,
        others,
        interludes=header.interludes,
        ending=header.ending,
    )
    tail = index.last_rows()
    count = index.count - _spare_rows(source, sniff, header, tail, index.closed)
    probes = {row: line for row, line in sorted(index.probes.items()) if row < count}
    if 0 <= index.count - count < len(tail):
        probes[count - 1] = tail[count - 1 - index.count]
    text, width = b"\n".join(probes.values()), len(header.columns)
    lines = source.decode(text).split("\n") if probes else []
    plain = sniff.dialect.separator == "," and not text.translate(None, _PLAIN)
    if plain and lines and sum(map(bool, lines[0].strip().split(",")[:width])) == width:
        cells = [line.rstrip("\r").split(",") for line in lines]
        kinds = [Kind.NUMBER] * width
        if re.search(r"\d-|\.\d\d?\.", lines[0]):  # A date, which is made of the same characters.
            kinds = column_kinds(cells)
    else:
        cells = [sniff.dialect.split(line) for line in lines]
        kinds = column_kinds(cells)
    if index.blanks:
        header.warnings.append(f"{index.blanks} blank lines are read as missing samples.")
    kinds = (kinds + [Kind.EMPTY] * width)[:width]
    return Body(sniff.dialect, index, others, count, np.array(list(probes)), cells, kinds)


def _others(sniff: Sniff, header: Header) -> str:
    """A row of empty cells is a missing sample, unless time stamps tell where each sample goes."""
    timed = any(role_of(column.name, column.unit) == "time" for column in header.columns)
    if len(header.columns) == 1 and not sniff.spaced and not header.interludes:
        patterns = [r"[\0\x1a]+"]
    elif timed or header.ending or header.interludes:
        patterns = [r'[ \t\0\x1a,;|"]*+']
    else:
        patterns = [r"[ \0\x1a]*+" if sniff.dialect.separator == "\t" else r"[ \t\0\x1a]*+"]
    if not sniff.labelled:
        patterns.append(rf' *"?{COMMENT}[^\n]*')
    return "|".join([*patterns, header.interludes] if header.interludes else patterns)


def _spare_rows(
    source: Source, sniff: Sniff, header: Header, tail: list[bytes], closed: bool
) -> int:
    """How many of the last lines are a footer, or a row that was cut short."""
    last = tail[-1] if tail else b""
    if closed and not last.translate(None, _PLAIN) and last.count(b",") + 1 >= sniff.width:
        return 0
    rows = [sniff.dialect.split(source.decode(line)) for line in tail]
    kept = len(rows)
    while kept > 1 and (_is_footer(rows[kept - 1], sniff) or not any(rows[kept - 1])):
        kept -= 1
    if kept == 1 and len(rows) > 8:  # So much text is not a footer, and reading will say where.
        return 0
    if kept < len(rows):
        text = next((" ".join(row).strip() for row in rows[kept:] if any(row)), "")
        header.warnings.append(f'The text below the samples is passed over: "{text[:60]}".')
    elif kept > 1 and _is_cut(rows, sniff, header, closed):
        header.warnings.append("The last line is cut short, and is left out.")
        kept -= 1
    elif not closed and _may_be_cut(rows):
        header.warnings.append(
            f'The last line has no line end, and its last number, "{rows[-1][-1]}", is shorter '
            "than those above. It is kept. If it was cut short, delete the line."
        )
    return len(rows) - kept


def _is_footer(cells: list[str], sniff: Sniff) -> bool:
    if sniff.labelled:
        return sniff.width > 1 and filled(cells) == 1 and len(cells) < sniff.width
    if not cells or kind_of(cells[0]) is not Kind.TEXT or not re.match(r"\W*[^\W\d]{2}", cells[0]):
        return False
    summary = r"(?i)\W*(?:total|sum|mean|average|min|max|sd|std|median|count|rms|end|generated)"
    numbers = sum(kind_of(cell) is Kind.NUMBER for cell in cells)
    if sniff.width == 1:  # A lone word may as well be a bad cell.
        return " " in cells[0] or bool(re.match(summary, cells[0]))
    return numbers < sniff.width - 1 or cells[0].endswith(":") or bool(re.match(summary, cells[0]))


def _is_cut(rows: list[list[str]], sniff: Sniff, header: Header, closed: bool) -> bool:
    *before, last = rows
    usual = min(len(row) for row in before[-3:])
    if len(last) < min(usual, max(map(filled, before[-3:]))):
        return not (closed and header.ends_early)
    if closed or len(last) > usual:
        return False
    cell, above = last[-1], [row[len(last) - 1] for row in before if len(row) >= len(last)]
    if any(kind_of(other) is not Kind.NUMBER for other in above[-3:]):
        return cell not in above and any(other.startswith(cell) for other in above)
    if re.fullmatch(r"[-+]?(?:[\d.,]*[eE][-+]?|\.)?", cell):
        return True
    # Where every number is written alike, a shorter one has lost its end, perhaps its exponent.
    forms = {_form(other) for other in above}
    return len(above) >= 8 and len(forms) == 1 and len(_form(cell)) < len(forms.pop())


def _may_be_cut(rows: list[list[str]]) -> bool:
    """Whether the last number has fewer digits than chance explains, where their count varies."""
    *above, cell = (row[len(rows[-1]) - 1] for row in rows if 0 < len(rows[-1]) <= len(row))
    if len(above) < 8 or any(kind_of(other) is not Kind.NUMBER for other in (*above, cell)):
        return False
    if all(other.lstrip("-").isdigit() for other in above):
        return len(cell.lstrip("-")) < min(len(other.lstrip("-")) for other in above)
    shortest = min(len(_form(other)) for other in above)
    return len(_form(cell)) < shortest - 1


def _form(cell: str) -> str:
    return re.sub(r"\d", "0", re.sub(r"^[-+]?\d*", "", cell)).replace("+", "-")
