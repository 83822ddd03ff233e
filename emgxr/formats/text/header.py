"""What the lines above the samples say: names, units and the sampling rate."""

import re
from dataclasses import dataclass, field

from emgxr.formats.recording import Event
from emgxr.formats.text.cells import COMMENT, Dialect, Kind, filled, kind_of
from emgxr.formats.text.column_titles import is_unit, name_and_unit, role_of, seconds_in
from emgxr.formats.text.dialect import Sniff, is_comment
from emgxr.timeaxis import simplest_within

FIGURE = r"(\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)"
_BETWEEN = r"\s*+(?:[(\[]\s*(?:in )?([\wµμ/]+)\s*[)\]])?(?:[\s:=,;\"]|of|is)*+"
_RATE = re.compile(
    r"(?:(?P<vague>^\W*+(?:emg |analog )?(?:frequency|freq|rate|sr|hz)|[\t,;] ?rate(?= ?[:=]))"
    r"|sampl(?:e|ing)[ _-]?(?:rate|freq(?:uency)?)|samples per second|(?:sampled|recorded) at"
    r"|\b(?:fs|srate|sfreq|fsamp|abtast(?:rate|frequenz))|chantillonnage|muestreo|amostragem)"
    rf"(?:_hz)?{_BETWEEN}(?P<figure>[1-9]\d?[' \xa0\u202f]\d00(?!\d)|{FIGURE})"
    r"\s*(?P<unit>k?hz|ks)?(?P<range>\s*(?:[-–~]|to)\s*\d)?",
    flags=re.IGNORECASE,
)
_BARE_RATE = re.compile(rf"\W*+{FIGURE}[\s,;]*Hz\W*", flags=re.IGNORECASE)
# What else has a rate or a frequency, as the words before one name it.
_NOT_EMG = re.compile(
    r"(?i)(?<![a-z])(?:video|camera|markers?|mocap|kinematics?|force|plate|imu|acc|accel[a-z]*"
    r"|gyro[a-z]*|display|mains|notch|filter|stimul[a-z]*)(?![a-z])[^\d,;]{0,12}$"
)
_HIGHEST_MAINS = 60
_INTERVAL = re.compile(
    rf"(?:^\W*+(?:interval|dt)|sampl(?:e|ing)[ _]?(?:interval|period)){_BETWEEN}{FIGURE}\s*(\w*)",
    flags=re.IGNORECASE,
)
_LISTED = re.compile(
    r"\W*(labels|(?:measure |emg )?units?) *+[:=\t]++\s*+(.+)", flags=re.IGNORECASE
)
_RULE = re.compile(r"[-=_*+|\s]*+|\W*(?:end ?(?:of ?)?header|\[data\])\W*", flags=re.IGNORECASE)
_PREFIX = re.compile(rf"^\s*{COMMENT}+\s*(?=[^\s,;])")


@dataclass(slots=True)
class Column:
    name: str = ""
    unit: str | None = None
    rate: float | None = None  # As the header states it.
    emg: bool | None = None
    role: str = ""  # "time", "counter", "mask", "channel" or "text", once that is known.
    scale: float = 1.0  # From what is written to `unit`.
    labels: tuple[str, ...] = ()  # Of a column of text that is wanted, by code.
    codes: bool | None = None  # As for a `Channel`.
    on_request: bool = False  # It is read only because it was asked for by name.

    @classmethod
    def titled(cls, title: str) -> "Column":
        return cls(*name_and_unit(title))


@dataclass(slots=True)
class Header:
    """Everything known before the rows are read. A vendor's description amends it."""

    columns: list[Column]
    vendor: str = "text"
    rate: float | None = None
    rate_error: float = 0.0
    extra_cells: bool = False  # Rows may carry remarks past their last column.
    ends_early: bool = False  # Columns differ in length.
    host_clock: bool = False  # The stamps tell when rows reached a computer, not when they arose.
    skipped_rows: int = 0  # Lines of the header that look like samples.
    interludes: str = ""  # A pattern for the lines that may stand between rows.
    ending: str = ""  # A pattern for the line that ends the rows.
    duration: float | None = None
    companions: tuple[str, ...] = ()
    start: float = 0.0  # Of rows without stamps.
    events: list[Event] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def named(self) -> bool:
        return any(column.name for column in self.columns)


def figure(text: str) -> float:
    """A number in a header, where no rate is so low that "1,000" could mean 1."""
    return float(text.replace(",", "" if re.fullmatch(r"[1-9]\d?,\d00", text) else "."))


def read_header(sniff: Sniff) -> Header:
    lines = [line for line in sniff.above if not _RULE.fullmatch(line.replace(",", " "))]
    lines = [line for line in lines if line.strip(' \t,;"')]
    titles, units, used = _titles_and_units(lines, sniff)
    columns = [Column.titled(title) for title in titles]
    columns = columns or [Column() for _ in range(sniff.width)]
    for column, unit in zip(columns, units, strict=False):
        column.unit = unit.strip("()[] ") if unit.strip("()[]-1 ") else column.unit
    header = Header(columns)
    if remarks := [line for at, line in enumerate(lines) if at not in used]:
        _read_remarks(header, [_spaced(line, sniff.dialect) for line in remarks[:2000]])
    return header


def _spaced(line: str, dialect: Dialect) -> str:
    """A line with tabs between its cells, so that no separator passes for a decimal comma."""
    if dialect.separator in (" ", "") or re.search(r"[:=]\s*\d{1,2},\d00\b", line):
        return line[:2000]
    return "\t".join(dialect.split(line)).strip()[:2000]


def _titles_and_units(lines: list[str], sniff: Sniff) -> tuple[list[str], list[str], set[int]]:
    """Among the last lines, the row of names and the row of units, and where they stand."""
    rows = {at: _cells(lines[at], sniff) for at in range(len(lines))[:-6:-1]}
    units_at = next((at for at in list(rows)[:2] if _are_units(rows[at])), None)
    if len(rows) == 1 and units_at is None:
        return (rows[0], [], {0}) if _are_names(rows[0], lines[0], sniff) else ([], [], set())
    named = [at for at in rows if at != units_at and _are_names(rows[at], lines[at], sniff)]
    plain = [at for at in named if not is_comment(lines[at])]
    timed = [at for at in named if len(rows[at]) > 1 and _has_time(rows[at])]
    near = [at for at in plain or named if at >= len(lines) - 2 or sniff.width > 1]
    names_at = next(iter(timed or near), None)
    if units_at is not None and names_at is not None and names_at > units_at:
        units_at = None
    units = [] if units_at is None else rows[units_at]
    titles = [] if names_at is None else rows[names_at]
    return titles, units, {at for at in (names_at, units_at) if at is not None}


def _cells(line: str, sniff: Sniff) -> list[str]:
    line = _PREFIX.sub("", line)
    cells = sniff.dialect.split(line)
    if sniff.dialect.separator == " " and len(cells) != sniff.width:
        # Names with spaces in them stand apart by more than one, or end in a unit or a number.
        for pattern in (r"\t|\s{2,}", r"\s+(?![(\[\s])", r"[,;]\s*", r"\s+(?![(\[\s\d])"):
            if len(other := re.split(pattern, line.strip())) == sniff.width:
                return other
    cells = cells[: max(filled(cells), sniff.width)]
    # R leaves the column of row names out of its header.
    shifted = len(cells) == sniff.width - 1 and line.startswith('"') and line.endswith('"')
    return ["", *cells] if shifted else cells


def _has_time(cells: list[str]) -> bool:
    return any(role_of(*name_and_unit(cell)) == "time" for cell in cells)


def _are_units(cells: list[str]) -> bool:
    texts = [cell.strip("()[] ") for cell in cells if cell.strip("()[]- ")]
    if texts and all(re.search(r"(?i)\bunits\b|^a\.u\.?$", text) for text in texts):
        return True
    telling = any(text[-1:] == "V" or "volt" in text.lower() or seconds_in(text) for text in texts)
    known = sum(map(is_unit, texts))
    return telling and (known == len(texts) or (known > 1 and 2 * known >= len(texts)))


def _are_names(cells: list[str], line: str, sniff: Sniff) -> bool:
    if not any(cells) or _LISTED.fullmatch(line) or _BARE_RATE.fullmatch(line[:200]):
        return False
    if _RATE.search(line[:200]):
        return False
    if sniff.width == 1 and len(cells) == 1:
        return not re.search(r"[:=]\s|=", line) and len(line) < 80
    if cells[0].endswith((":", "=")):
        return False
    if len(cells) == 2 and cells[0] and kind_of(cells[1]) in (Kind.NUMBER, Kind.STAMP):
        return sniff.width == 2 and cells[1] in "01" and (_has_time(cells) or cells[0].isdigit())
    if len(cells) == sniff.width:
        named = sum(map(bool, cells))
        return (2 * named >= len(cells) and any(cells[1:])) or _has_time(cells)
    if filled(cells) < 2 or is_comment(line):
        return False
    if sniff.dialect.separator == " ":
        return _has_time(cells[:1]) and ":" not in line
    # Too many or too few names: columns that are empty so far, or a fault that the rows will show.
    return len(cells) > sniff.width or _has_time(cells) or " " not in line.replace(", ", ",")


def _read_remarks(header: Header, remarks: list[str]) -> None:
    rates = {rate for line in remarks if (rate := stated_rate(line))}
    if len(rates) == 1:
        header.rate = rates.pop()
    elif rates:
        header.notes.append("The header states several sampling rates, so none of them is used.")
    for match in filter(None, map(_LISTED.fullmatch, remarks)):
        items = re.split(r"\s*[\t,;]\s*", match[2].strip())
        if match[1].lower() != "labels":
            _share_units(header, items)
        elif not header.named and len(items) == len(header.columns):
            header.columns = [Column.titled(item) for item in items]


def _share_units(header: Header, units: list[str]) -> None:
    columns = header.columns
    if len(units) != len(columns):
        columns = [c for c in columns if role_of(c.name, c.unit) == "channel" or not c.name]
    if len(units) == 1 and is_unit(units[0]) and not seconds_in(units[0]):
        units = units * len(columns)
    if len(units) == len(columns):
        for column, unit in zip(columns, units, strict=True):
            column.unit = column.unit or (unit if is_unit(unit) else None)


def stated_rate(line: str) -> float | None:
    rate = 0.0
    if matches := list(_RATE.finditer(line)):
        rate = next(filter(None, map(_sampling_rate, matches)), 0.0)
    elif (match := _BARE_RATE.fullmatch(line)) and figure(match[1]) > _HIGHEST_MAINS:
        rate = figure(match[1])
    elif (match := _INTERVAL.search(line)) and (unit := seconds_in(match[1] or match[3])):
        rate = rate_of_interval(float(match[2].replace(",", ".")) * unit)
    # A lower figure is more likely "2.000" for two thousand, or the rate of something else.
    return rate if 5 <= rate < 1e9 else None


def _sampling_rate(match: re.Match[str]) -> float:
    """0 for a band, the mains, another device's rate, or "10.000", which may be ten thousand."""
    before = match.string[: match.start()][-40:]
    other = _NOT_EMG.search(before) and "emg" not in before.lower()
    if other or (match["vague"] and match["range"]):
        return 0.0
    written = re.sub(r"[' \xa0\u202f]", "", match["figure"])
    if (match[2] or match["unit"] or "").lower().startswith("k"):
        return 1000 * float(written.replace(",", "."))
    doubtful = match["vague"] or re.fullmatch(r"\d\d\.\d00", written)
    return 0.0 if doubtful and figure(written) <= _HIGHEST_MAINS else figure(written)


def rate_of_interval(seconds: float) -> float:
    return simplest_within(1 / seconds, 2e-6) if 1e-9 < seconds < 1e9 else 0.0
