"""Which columns are time, counters, masks and channels, and which tables are no recording."""

import re
from collections.abc import Callable

import numpy as np

from emgxr.errors import EmgError, listing
from emgxr.formats.recording import NotARecordingError
from emgxr.formats.text.column_titles import keys, role_of
from emgxr.formats.text.header import Column
from emgxr.formats.units import is_voltage

_REMARKS = re.compile(
    r"(?:event|marker|comment|note|label|annotation|activity|remark|condition|trial|trigger|code"
    r"|stim|stimulus|type|description|phase|block|response|rt|onset|offset|start|end|stop"
    r"|duration)s?(?:name|type|code|id|label|time|number|value)?"
)
_PEOPLE = {"participant", "participantid", "subject", "subjectid", "id", "pid", "name", "file"}
_TRAITS = {"age", "sex", "gender", "group", "height", "weight", "mass", "handedness", "bmi"}
_LONGEST_LIST = 2000  # Of people or events. With more rows, a name alone is too little to go by.
_LONG = {"channel", "muscle", "sensor", "electrode", "variable", "channelname", "sensorid"}


def is_remark(name: str) -> bool:
    """Whether a column of this name holds words, when it holds anything."""
    return bool(_REMARKS.fullmatch(keys([name])[0]))


def assign_roles(columns: list[Column], probe: Callable[[int], np.ndarray]) -> None:
    """Settle each open role from the name, and from some of the values where that is in doubt."""
    guesses = [column.role or role_of(column.name, column.unit) for column in columns]
    timed, leading = "time" in guesses, True
    for at, (column, role) in enumerate(zip(columns, guesses, strict=True)):
        if at == 0 and role == "channel" and not (timed or column.role or column.unit):
            role = "time" if len(columns) > 1 and _is_seconds(probe(at)) else role
        elif role.endswith("?"):
            role = _by_values(probe(at), role, column, timed, leading) if columns[1:] else "channel"
        column.role, timed = role, timed or role == "time"
        leading = leading and role != "channel"


def _is_seconds(values: np.ndarray) -> bool:
    """Whether a column is time under a name not known here: it rises by a small, even step."""
    steps = np.diff(values[:20].clip(-1e100, 1e100))
    even = len(steps) == 19 and 0 < steps[0] <= 0.01 and np.ptp(steps) < 0.01 * steps[0]
    return bool(even and values[0] >= 0 and np.all(values[1:] > values[:-1]))


def _by_values(values: np.ndarray, guess: str, column: Column, timed: bool, leading: bool) -> str:
    values = values[np.isfinite(values)]
    if len(values) < 2 or (is_voltage(column.unit) and column.name):
        return "channel"
    steps = np.diff(values.clip(-1e100, 1e100))
    first = steps[:20]
    rising = steps.min() >= 0 and np.count_nonzero(steps) >= min(len(steps), 4)
    if guess == "time?":
        return "time" if rising or (leading and np.mean(first > 0) > 0.8) else "channel"
    if rising and values[0] > 6e8 and not column.name:  # Counted since 1970.
        return "counter" if timed else "time"
    if not (column.name or leading):
        return "channel"
    whole = bool(np.all(values == np.rint(values)))
    if whole and np.mean(first == 1) >= 0.8:
        return "counter"
    if not rising or (len(steps) < 16 and np.ptp(steps) > 0.1 * steps.max()):
        return "channel"
    if whole and column.name and column.name.lower() != "x":
        return "counter"
    return "time" if leading and not timed else "channel"


def check_is_recording(file: str, columns: list[Column], count: int, rows: list[list[str]]) -> None:
    """Refuse tables of people, events or features. `rows` are the first few."""
    names = keys([column.name for column in columns])
    channels = [name for name, c in zip(names, columns, strict=True) if c.role == "channel"]
    timed = any(column.role == "time" for column in columns)
    kind = _other_table(set(names), channels, timed, count)
    if not kind and not timed and columns[0].role == "text" and len(rows) > 1:
        labels = [row[0] for row in rows if row and re.search(r"[^\W\d]", row[0])]
        kind = "a table with a label for each row" if len(set(labels)) == len(rows) else ""
    if kind:
        shown = listing(column.name for column in columns if column.name)
        raise NotARecordingError(
            f"{file}: this is {kind}{f' ({shown})' if shown else ''}, not a recording. A recording "
            "has one row to a sample and one column of numbers to a channel."
        )
    for at, name in enumerate(names):
        if name in _LONG and len(channels) <= 2 and _takes_turns(rows, at):
            raise EmgError(
                f'{file}: column "{columns[at].name}" shows that the channels take turns in the '
                "rows. Pivot the table to one column for each channel, or use from_array."
            )


def _other_table(names: set[str], channels: list[str], timed: bool, count: int) -> str:
    if "filepath" in names or ("channel" in names and names & {"source", "participant", "feature"}):
        return "a table of results"
    if not channels:
        return "a table with no column of samples"
    if any("emg" in name for name in channels):
        return ""
    short = count <= _LONGEST_LIST
    if {"onset", "duration"} <= names or (
        short and ("onset" in names or all(map(_REMARKS.fullmatch, channels)))
    ):
        return "a table of events"
    if short and not timed and names & _PEOPLE and names & _TRAITS:
        return "a table of participants"
    return ""


def _takes_turns(rows: list[list[str]], column: int) -> bool:
    labels = [row[column] for row in rows if column < len(row)]
    if len(labels) < 4 or not 1 < len(set(labels)) <= len(labels) / 2:
        return False
    period = len(set(labels))
    return labels[period:] == labels[:-period]
