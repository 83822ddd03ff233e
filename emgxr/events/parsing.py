"""A table of events, from its cells to columns of seconds, labels and whatever else it holds."""

import math
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from emgxr.errors import EmgError, listing, warn
from emgxr.events import column_names as names
from emgxr.events.header import Sheet, names_onsets
from emgxr.formats.text.cells import MISSING, Dialect, Kind, column_kinds, comma_meaning, kind_of
from emgxr.formats.text.column_titles import seconds_in

NO_LABEL = "event"
_ELAPSED = re.compile(r"(?:(\d+) days? )?(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)")
_LEADING_ZERO = re.compile(r"0\d")
_GROUPED = re.compile(r"-?\d{1,3}(?:[. \xa0\u202f]\d{3})+,\d+")
_SUMMARIES = ("total", "totals", "sum", "mean", "average")
_TIMES = ("onset", "offset", "duration")
_LABELS = ("label", *names.PLACE_NAMES)
# Rows are samples if some come closer than this, in seconds, or if many come evenly.
_CLOSEST, _SOME, _MANY = 0.05, 20, 300


def holds_events(sheet: Sheet) -> bool:
    """Whether a table's rows are events. A recording too may have columns of time and markers."""
    if names_onsets(sheet):
        return True
    roles = _roles(sheet)
    at = roles["onset"]
    cells = [row[at] for row in sheet.first_rows() if len(row) > at]
    if cells and column_kinds([[cell] for cell in cells])[0] not in (Kind.NUMBER, Kind.STAMP):
        return False
    times = np.array([Dialect(";", "decimals").number(cell) for cell in cells])
    steps = np.diff(times[np.isfinite(times)])
    if steps.size >= _SOME:
        step = np.median(steps)
        unit = seconds_in(sheet.title(at)[1]) or 1
        if 0 <= step * unit < _CLOSEST or (steps.size >= _MANY and np.ptp(steps) <= step):
            return False
    return len(roles) > 1 or len(sheet.header) == 1


def read_table(sheet: Sheet, dims: Collection[str], unit: str | None) -> pd.DataFrame:
    """The events in the table's order. Columns named as `dims` stay text. Samples stay samples."""
    roles = _roles(sheet, unit)
    rows = _timed_rows(sheet, roles)
    cells = [[row[k] for row in rows.values()] for k in range(len(sheet.header))]
    timed: dict[str, int] = {role: roles[role] for role in _TIMES if role in roles}
    dialect = _dialect(sheet, [cells[k] for k in timed.values()])
    times = {role: _seconds(sheet, k, rows, dialect, unit) for role, k in timed.items()}
    lasted = times["offset"] - times["onset"] if "offset" in times else np.zeros(len(rows))
    columns: dict[str, Any] = {"onset": times["onset"], "duration": lasted, "label": NO_LABEL}
    columns |= times
    columns |= {role: _text(cells[roles[role]]) for role in roles if role not in timed}
    for k, title in _other_titles(sheet, roles).items():
        as_text = title in (*_LABELS, *dims) or k == roles.get("label")
        if any(cells[k]) or not rows:
            columns[title] = _text(cells[k]) if as_text else _values(cells[k], sheet, dialect)
    return pd.DataFrame(columns)


def _timed_rows(sheet: Sheet, roles: dict[str, int]) -> dict[int, list[str]]:
    """The rows, less those without an onset and those that sum up the others."""

    def is_event(row: list[str]) -> bool:
        unlabelled = "label" not in roles or not row[roles["label"]]
        sums_up = row[0].lower().rstrip(":") in _SUMMARIES and unlabelled
        return row[roles["onset"]].lower() not in MISSING and not sums_up

    rows = sheet.rows()
    if others := [line for line, row in rows.items() if not is_event(row)]:
        warn(
            f"{sheet.file.name}, line {listing(others)}: left out, as it has no onset or is a "
            "total. Give it an onset, or remove it."
        )
    return {line: row for line, row in rows.items() if is_event(row)}


def _roles(sheet: Sheet, unit: str | None = None) -> dict[str, int]:
    """Which column holds each thing."""
    titles = [names.time_title(title)[0] for title in sheet.header]
    known = {
        "participant": names.PARTICIPANT_NAMES,
        "onset": names.ONSET_NAMES,
        "duration": names.DURATION_NAMES,
        # Beside "onset", a column named "stop" is more likely a stop signal than a time.
        "offset": names.OFFSET_NAMES if "onset" not in titles else names.OFFSET_NAMES[:-2],
        "label": names.LABEL_NAMES,
    }
    roles = {}
    for role, choices in known.items():
        if name := next((name for name in choices if name in titles), None):
            same = [k for k, title in enumerate(titles) if title == name]
            roles[role] = _one_of(sheet, same, unit)
    return roles


def _one_of(sheet: Sheet, same: list[int], unit: str | None) -> int:
    """Of "onset" and "onset_sample", the one in seconds, unless samples are asked for."""
    counted = [k for k in same if sheet.title(k)[1] in names.COUNTS]
    if unit == "samples" and len(counted) == 1:
        return counted[0]
    in_seconds = [k for k in same if seconds_in(sheet.title(k)[1] or "s") == 1]
    if len(same) > 1 and len(in_seconds) != 1:
        raise _twice(sheet, sheet.header[same[0]])
    return (in_seconds or same)[0]


def _twice(sheet: Sheet, title: str) -> EmgError:
    return EmgError(
        f'{sheet.file.name}, line {sheet.line}: two columns are named "{title}". Rename one.'
    )


def _other_titles(sheet: Sheet, roles: dict[str, int]) -> dict[int, str]:
    """The columns that are kept as they are. One that gives the label keeps its own name too."""
    titles: dict[int, str] = {}
    for k, title in enumerate(sheet.header):
        simple = names.simple_name(title)
        if not title or (k in roles.values() and (k != roles.get("label") or simple == "label")):
            continue
        title = simple if simple in _LABELS else title
        if title in titles.values() or title in roles:
            raise _twice(sheet, title)
        titles[k] = title
    return titles


def _dialect(sheet: Sheet, columns: Sequence[list[str]]) -> Dialect:
    """What a comma means in the columns of seconds."""
    comma, sure = comma_meaning(list(zip(*columns, strict=True)), sheet.separator)
    if not sure or (sheet.separator == ";" and comma == "thousands"):
        cell = next(cell for column in columns for cell in column if "," in cell)
        raise EmgError(
            f'{sheet.file.name}: the comma in "{cell}" may mark decimals or thousands. Save the '
            "table with decimal points, and with no sign between thousands."
        )
    commas = any("," in cell for column in columns for cell in column)
    return Dialect(sheet.separator, comma if commas else "")


def _number(cell: str, dialect: Dialect) -> float:
    """NaN for what is no number. Beside decimal commas, "1.234" may be either of two."""
    if _GROUPED.fullmatch(cell):
        return float(re.sub(r"[^-\d,]", "", cell).replace(",", "."))
    if kind_of(cell) is not Kind.NUMBER or (dialect.comma == "decimals" and "." in cell):
        return math.nan
    return dialect.number(cell.replace("−", "-"))


def _seconds(
    sheet: Sheet, k: int, rows: dict[int, list[str]], dialect: Dialect, stated: str | None
) -> np.ndarray:
    title, own = sheet.header[k], sheet.title(k)[1]
    if own and stated and seconds_in(own) != seconds_in(stated):
        raise EmgError(
            f'{sheet.file.name}, column "{title}": this contradicts unit="{stated}". '
            "Leave that out."
        )
    unit = "s" if stated == "samples" else own or stated or "s"
    scale, seconds = seconds_in(unit), []
    if scale is None and ":" not in unit:
        raise EmgError(
            f'{sheet.file.name}, column "{title}": "{unit}" is not a unit of time. Give seconds '
            'from each recording\'s first sample, or give unit="samples".'
        )
    for line, row in rows.items():
        value = _number(row[k], dialect) / (1 / scale) if scale else math.nan
        if clock := _ELAPSED.fullmatch(row[k]):
            parts = (float(part.replace(",", ".")) for part in clock.groups("0"))
            value = sum(n * part for n, part in zip((86400, 3600, 60, 1), parts, strict=True))
        if value != value and row[k].lower() not in MISSING:
            raise EmgError(
                f'{sheet.file.name}, line {line}, column "{title}": "{row[k][:40]}" is not a '
                "number, or not written as the others are. Give seconds from the first sample."
            )
        seconds.append(value)
    return np.array(seconds, float)


def _text(cells: list[str]) -> pd.Series:
    return pd.Series(cells, dtype=str)


def _values(cells: list[str], sheet: Sheet, dialect: Dialect) -> Any:
    """Numbers or truth values where every cell is one, else text."""
    if cells and {cell.lower() for cell in cells} <= {"true", "false"}:
        return np.array([cell.lower() == "true" for cell in cells])
    present = [cell for cell in cells if cell.lower() not in MISSING or cell.lower() == "none"]
    if any("," in cell for cell in present):
        comma, sure = comma_meaning([[cell] for cell in present], sheet.separator)
        if dialect.comma != "decimals" and not (sure and comma == "decimals"):
            return _text(cells)
        dialect = Dialect(sheet.separator, "decimals")
    else:
        dialect = Dialect(sheet.separator)
    if not present or any(
        math.isnan(_number(c, dialect)) or _LEADING_ZERO.match(c) for c in present
    ):
        return _text(cells)
    if all(re.fullmatch(r"-?[0-9]{1,18}", cell) for cell in cells):
        return np.array([int(cell) for cell in cells], np.int64)
    return np.array([_number(cell, dialect) for cell in cells])
