"""Finding the dialect of a text file, and the line at which its samples begin."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

from emgxr.errors import EmgError
from emgxr.formats.recording import LONGEST_LINE, MOST_COLUMNS, NotARecordingError
from emgxr.formats.text.cells import (
    ARROW,
    COMMENT,
    PADDING,
    Dialect,
    Kind,
    column_kinds,
    comma_meaning,
    filled,
    kind_of,
    points_may_group,
)
from emgxr.formats.text.decoding import Source

HEAD = 2**15
_LONGEST_HEAD = 2**23
_MOST_LINES = 100_000
_ENOUGH_ROWS = 12
_SEPARATORS = ("\t", ";", ",", "|", " ")
_VALUES = (Kind.NUMBER, Kind.STAMP)
_COMMENT = re.compile(rf"\s*{COMMENT}")
_DECLARED = re.compile(r'"?(?:sep=|Application:"?)([,;\t|])')
_SERIAL = re.compile(rf"\d\d:\d\d:\d\d\.\d+{ARROW}")  # As Arduino's serial monitor stamps a line.
_NAME = rb"[A-Za-z][^,;\t\r\n\"=]*+"
_PLAIN = re.compile(rb"(%s(?:,%s)++)\r?\n([-+.,0-9eE]+[0-9])\r?\n[-.0-9]" % (_NAME, _NAME))
_DOUBT = (
    "Every {} in its numbers has three digits after it, and was taken to mark {}. If that is "
    "wrong, export the file with decimal points and no thousands separators."
)


@dataclass(frozen=True, slots=True)
class Sniff:
    dialect: Dialect
    above: list[str]  # The lines above the samples, without their ends.
    offset: int  # Where the samples begin.
    width: int  # The usual number of cells in a row, less trailing separators.
    spaced: bool = False  # Blank lines part the rows as a rule.
    labelled: bool = False  # Rows begin with text.
    doubts: tuple[str, ...] = ()


def sniff_plain(source: Source, head: bytes) -> Sniff | None:
    """The commonest case at a glance: one line of names, then numbers and commas."""
    match = None if source.wide else _PLAIN.match(head)
    if not match or (commas := match[1].count(b",")) != match[2].count(b","):
        return None
    check_width(source, commas + 1)
    return Sniff(
        Dialect(","), [source.decode(match[1])], source.origin + match.start(2), commas + 1
    )


def sniff(source: Source, start: int, ending: str = "") -> Sniff | list[str]:
    """How the text from `start` on is laid out, or its first lines if it has no rows of numbers."""
    size = HEAD
    while True:
        raw = source.read(start, start + size)
        whole, last = len(raw) < size, len(raw) < size or size >= _LONGEST_HEAD
        lines = source.lines(raw)
        if max(map(len, lines), default=0) > LONGEST_LINE:
            raise source.line_too_long()
        cut_off = len(lines) > _MOST_LINES or (last and not whole)
        lines, last = (lines if whole else lines[:-1])[:_MOST_LINES], last or cut_off
        for at in range(1, len(lines)) if ending else ():
            if re.fullmatch(ending, lines[at].strip()):
                lines, last, cut_off = lines[:at], True, False
                break
        found = _layout(source, lines, start)
        if found and (last or len(lines) - len(found.above) >= _ENOUGH_ROWS):
            return found
        if last and cut_off:
            raise NotARecordingError(
                f"{source.file.name}: no rows of numbers begin within the limit of "
                f"{_MOST_LINES:,} lines or {_LONGEST_HEAD:,} bytes. If samples follow, delete the "
                "text above them."
            )
        if last:
            return [line for line in lines if line.strip(PADDING + ",;")]
        size *= 4


def check_width(source: Source, width: int) -> None:
    if width > MOST_COLUMNS:
        raise EmgError(
            f"{source.file.name}: a row has {width:,} columns, and the limit is {MOST_COLUMNS:,}. "
            "Write one row to a sample and one column to a channel."
        )


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def _layout(source: Source, lines: list[str], start: int) -> Sniff | None:
    sample = _sample(lines)
    if not sample:
        return None
    declared = _DECLARED.match(lines[0])
    arrow = 2 * sum(bool(_SERIAL.match(line)) for line in sample) > len(sample)
    cells = [line.partition(ARROW)[2] for line in sample] if arrow else sample
    dialect = Dialect(declared[1] if declared else _separator(cells, arrow), arrow=arrow)
    rows = [dialect.split(line) for line in sample]
    check_width(source, max(map(filled, rows)))
    rows = [row for row in rows if any(kind_of(cell) in _VALUES for cell in row)]
    kinds = column_kinds(rows)
    width = _usual_width(rows)
    first = _first_row(lines, dialect, kinds[:width])
    if first is None:
        return None
    above = _whole_rows([_printable(line.rstrip("\r\n")) for line in lines[:first]])
    rows = [dialect.split(line) for line in lines[first : first + 8] + _sample(lines[first:], 0)]
    rows = [row for row in rows if any(kind_of(cell) in _VALUES for cell in row)]
    if _is_one_column(rows, above, dialect):
        dialect, width, rows = Dialect(""), 1, [[",".join(row)] for row in rows]
    comma, sure = comma_meaning(rows, dialect.separator)
    blank = sum(not line.strip() for line in lines[first : first + 20])
    return Sniff(
        replace(dialect, comma=comma),
        above,
        start + source.size(lines[:first]),
        width,
        spaced=blank >= 9 and all(line.strip() for line in lines[first : first + 20 : 2]),
        labelled=kinds[0] not in _VALUES,
        doubts=tuple(_doubts(rows, dialect.separator, comma, sure, bool(above))),
    )


def _doubts(
    rows: list[list[str]], separator: str, comma: str, sure: bool, headed: bool
) -> Iterator[str]:
    if not sure:
        yield _DOUBT.format("comma", comma)
    elif not comma and points_may_group(rows, separator):
        yield _DOUBT.format("point", "decimals")
    if not headed and rows[:1] == [["0"]] and all("." in row[0] for row in rows[1:8] or rows):
        yield (
            'The first line, "0", was taken as a sample. If it is the name that pandas gives a '
            "column, delete the line."
        )


def _whole_rows(lines: list[str]) -> list[str]:
    """Join the halves of a row with a line break in a quoted name, keeping the number of lines."""
    for at in range(len(lines) - 1):
        line, below = lines[at : at + 2]
        unclosed = len(line) < HEAD and line.count('"') % 2 and '"' in below
        if unclosed and re.search(r'(?:^|[,;\t])"[^"]*$', line):
            lines[at : at + 2] = "", f"{line} {below}"
    return lines


def _printable(line: str) -> str:
    return line if line.isascii() else line.encode(errors="replace").decode()


def _sample(lines: list[str], skipped: float = 0.5) -> list[str]:
    """Lines with digits, from the later part, where a header is unlikely to reach."""
    full = [line for line in lines if re.search(r"\d", line) and not is_comment(line)]
    later = full[int(len(full) * skipped) :]
    most = max(3, min(24, HEAD // max(map(len, later), default=1)))
    return later[:: len(later) // most | 1]


def _separator(sample: list[str], stamped: bool) -> str:
    """The one that turns most cells into values. Of equals, the least likely to be chance."""
    shares = {}
    for separator in _SEPARATORS:
        rows = [Dialect(separator).split(line)[:200] for line in sample]
        if 2 * sum(len(row) > 1 for row in rows) >= len(rows):
            kinds = [kind_of(cell) for row in rows for cell in row]
            shares[separator] = _share_of_values(kinds)
    shares[""] = _share_of_values([kind_of(line.strip(PADDING + '"')) for line in sample])
    return max(shares, key=lambda separator: shares[separator]) or " " * stamped


def _share_of_values(kinds: list[Kind]) -> float:
    values = sum(kind in _VALUES for kind in kinds)
    return values / max(values + kinds.count(Kind.TEXT), 1)


def _usual_width(rows: list[list[str]]) -> int:
    if not rows:
        return 0
    usual = Counter(map(len, rows)).most_common(1)[0][0]
    return max(filled(row) for row in rows if len(row) == usual)


def _first_row(lines: list[str], dialect: Dialect, kinds: list[Kind]) -> int | None:
    wanted = [at for at, kind in enumerate(kinds) if kind in _VALUES]
    if not wanted:
        return None
    header, pending, suspect = False, None, None
    for at, line in enumerate(lines):
        if is_comment(line) or not line.strip(PADDING):
            continue
        cells = dialect.split(line)
        found = [kind_of(cells[column]) for column in wanted if column < len(cells)]
        values = sum(kind in _VALUES for kind in found)
        if _is_text(cells, found, len(wanted), header):
            suspect = at if at and _is_mistyped(cells, found, wanted, header) else None
            header, pending = filled(cells) >= len(kinds), None
        elif values and not header and _counts_columns(cells, lines[at + 1 : at + 9], dialect):
            header, pending = True, None
        elif 2 * values > len(wanted) or (values and (header or pending is not None)):
            return next(row for row in (suspect, pending, at) if row is not None)
        elif pending is None and (header or any(cells)) and len(cells) >= len(kinds):
            pending = at  # Mostly missing: a sample if rows follow, and else part of the header.
    return pending


def _is_text(cells: list[str], found: list[Kind], wanted: int, header: bool) -> bool:
    """Whether a line belongs to the header, of which the last row may have come already."""
    if len(found) < wanted:
        return not (header and found and found[0] in _VALUES and len(cells) > 1)
    if set("".join(cells)) == {"-"}:  # A rule, or a row that gives no units.
        return True
    if Kind.TEXT not in found:
        return found.count(Kind.EMPTY) == wanted and Kind.TEXT in map(kind_of, cells)
    if found[0] not in _VALUES:
        return True
    numbers = [cell for cell in cells if kind_of(cell) in _VALUES]
    return not header and all(map(str.isdigit, numbers)) and 2 * len(numbers) <= wanted


def _is_mistyped(cells: list[str], found: list[Kind], wanted: list[int], header: bool) -> bool:
    """Whether the last line of text is rather the first row, with a bad first cell."""
    if len(found) < len(wanted) or found.count(Kind.TEXT) != 1 or found[0] is not Kind.TEXT:
        return False
    first = cells[wanted[0]]
    others = [cells[at] for at, kind in zip(wanted, found, strict=True) if kind in _VALUES]
    if re.search(r"(?i)[:=]|rate|freq|hz|gain|range|interval", first):
        return False
    if not others:
        return header and bool(re.fullmatch(r"\D*\d+[.,]\d\w*", first))
    if others in (list(map(str, range(n, n + len(others)))) for n in (0, 1)) and first.isalpha():
        return False
    fractions = any(not cell.isdigit() for cell in others)
    return (header and (fractions or not first.isalpha())) or bool(
        re.search(r"\d$", first) and len(others) > 2
    )


def _counts_columns(cells: list[str], below: list[str], dialect: Dialect) -> bool:
    """Whether a row is 0, 1, 2… or 1, 2, 3…, as a table without names is given for a header."""
    names = cells[: filled(cells)]
    labels = names if names[0] else names[1:]
    if labels not in ([str(n + first) for n in range(len(labels))] for first in (0, 1)):
        return False
    rows = [dialect.split(line) for line in below if line.strip()]
    if not rows:
        return False
    if not names[0]:  # Over an index, which need not begin at 0.
        return all(row[0].isdigit() for row in rows)
    firsts = [Dialect("", "decimals").number(row[0]) for row in [cells, *rows]]
    far = all(abs(first) > 20 for first in firsts[1:])
    unlike = len(labels) > 3 or far or "." in below[0]
    return len(labels) > 1 and firsts != sorted(firsts) and unlike


def _is_one_column(rows: list[list[str]], above: list[str], dialect: Dialect) -> bool:
    """Whether what looks like two columns of whole numbers is one with decimal commas."""
    pairs = [row for row in rows if len(row) > 1]
    if dialect.separator != "," or not all(
        len(row) == 2 and row[0].lstrip("-").isdigit() and re.fullmatch(r"\d+([eE].\d+)?", row[1])
        for row in pairs
    ):
        return False
    named = bool(above) and bool(re.fullmatch(r"[^,:=#%]*[A-Za-z][^,:=]*", above[-1]))
    signs = any(row[0] == "-0" or re.match(r"0\d", row[1]) for row in pairs)
    return signs or (named and len(above) == 1 and len(above[0].split()) <= 2)
