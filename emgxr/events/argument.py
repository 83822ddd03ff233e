"""`events=`: a table in whatever form it was given, and as the record of steps keeps it."""

import inspect
import json
import os
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, suggestion
from emgxr.events.detection import find_events, find_events_words
from emgxr.events.matching import SECONDS, match_events, with_study_names
from emgxr.record import operations
from emgxr.record.operations import Step
from emgxr.record.wording import MOST_NAMED, joined
from emgxr.timeaxis import sampling_rate

_FOUND_BY = "found_by"  # In the record, beside a table's columns: the step that made the table.
_EXAMPLE = '{"onset": [1.5, 4.0], "label": ["a", "b"]}'


class Events(NamedTuple):
    table: pd.DataFrame  # Its times lie on the study's time axis.
    record: dict[str, Any]


def resolve(ds: xr.Dataset, events: Any, *, spans: bool = False) -> Events:
    """`events` for a study. A table of `spans` may be empty, and needs no onsets."""
    given = dict(events) if isinstance(events, Mapping) and "onset" not in events else {}
    if "path" in given or "own" in given:
        events = _read(ds, given)
    elif "names" in given:
        found = find_events(ds, **_options(find_events, given))
        options = schema.steps_of(found)[-1]
        record = {key: value for key, value in options.items() if value is not None}
        return Events(as_table(found, spans=spans), {k: record[k] for k in record if k != "name"})
    origin = _origin(events)
    if isinstance(events, Mapping) and origin:
        events = {name: column for name, column in events.items() if name != _FOUND_BY}
    table = as_table(events, spans=spans)
    record = recorded(table) | ({_FOUND_BY: origin} if origin else {})
    return Events(_on_time_axis(ds, with_study_names(ds, table)), record)


def source_words(events: Mapping[str, Any]) -> str:
    """The sentence on how some recorded events were found, and a space. Often there is none."""
    if "names" in events and "onset" not in events:
        return f"{find_events_words(dict(events))} "
    origin = _origin(events)
    found = operations.find(origin.get("name"))
    return f"{found.sentence(origin)} " if found and found.sentence else ""


def are_contacts(events: Mapping[str, Any]) -> bool:
    """Whether some recorded events are the stances that a force plate gave."""
    found = _origin(events) if "onset" in events else events
    return found.get("kind") == "force" and found.get("edge") == "start"


def label_words(events: Mapping[str, Any]) -> str:
    """Such as 'events ("a" and "b")'."""
    given = events.get("label", ()) if "onset" in events else events.get("labels", {}).values()
    labels = [label for label in dict.fromkeys(given) if label != ""]
    found = _origin(events) if "onset" in events else events
    if "names" in found and set(labels) <= set(found["names"]):
        return "these events" if set(labels) in (set(), set(found["names"])) else _quoted(labels)
    return _quoted(labels)


def _quoted(labels: list[Any]) -> str:
    quoted = joined([f'"{label}"' for label in labels])
    return f"events ({quoted})" if 0 < len(labels) <= MOST_NAMED else "events"


def _origin(events: Any) -> Step:
    if isinstance(events, Mapping):
        return dict(found) if isinstance(found := events.get(_FOUND_BY), Mapping) else {}
    steps = schema.steps_of(events) if isinstance(events, pd.DataFrame) else []
    if not steps or not operations.ends_recipe(steps[-1]):
        return {}
    return {name: value for name, value in steps[-1].items() if value is not None}


def _options(function: Callable[..., Any], given: dict[str, Any]) -> dict[str, Any]:
    known = list(inspect.signature(function).parameters)[1:]
    for name in given.keys() - set(known):
        raise EmgError(
            f'events= has "{name}", which is no option of {function.__name__}. '
            f"{suggestion(name, known)}"
        )
    return given


def _read(ds: xr.Dataset, given: dict[str, Any]) -> pd.DataFrame:
    """The events in a file, or with "own" those of the files that the study was opened from."""
    from emgxr.events.reading import read_events

    path = given.pop("path", None)
    if given.pop("own", False):
        opening = json.loads(ds.attrs.get("opening", "{}"))
        path = path or opening.get("path")
        shared = ("layout", "match", "sampling_rate", "channels", "on_error", "encoding", "sheet")
        given = {name: opening[name] for name in shared if name in opening} | given
    if path is None:
        raise EmgError(
            "events= asks for the recordings' own events, but this study does not say where they "
            'are. Give their path, as in events={"path": "study"}.'
        )
    resampled = any(step["name"] == "resample" for step in schema.steps_of(ds))
    if given.get("unit") == "samples" and not resampled:
        given.setdefault("sampling_rate", sampling_rate(ds))
    return read_events(path, **_options(read_events, given))


def _on_time_axis(ds: xr.Dataset, table: pd.DataFrame) -> pd.DataFrame:
    """Times on a file's own clock, less each recording's first time stamp."""
    if "clock" not in table or not (table["clock"] == "file").all():
        return table
    table = table.drop(columns="clock")
    if "start" not in ds.coords:
        raise EmgError(
            'The events are on the files\' own clock, and this study has no coord "start" to say '
            "where that begins. Keep that coord, or give times from the first sample."
        )
    start = schema.known(ds, "start")
    matches = match_events(ds, table, apart=start.dims)
    starts = start.set_dims(matches.sizes).values.ravel()[matches.lines]
    table = table.iloc[matches.events].reset_index(drop=True)
    places = np.unravel_index(matches.lines, tuple(matches.sizes.values())) if start.ndim else ()
    for dim, place in zip(matches.sizes, places, strict=False):
        table[dim] = ds[dim].values[place]
    for name in {"onset", "offset"} & set(table):
        table[name] = (table[name] - starts).round(9)
    return as_table(table[np.isfinite(starts)], spans=True)


def as_table(events: Any, *, spans: bool = False) -> pd.DataFrame:
    """Events whose columns hold bools, integers, floats or text, and whose onsets are finite."""
    frame = _as_frame(events)
    if "unit" in frame and len(frame) and (frame["unit"].astype(str) == "%").all():
        raise EmgError("events= counts in percent of a cycle. Give events in seconds.")
    if spans and not len(frame):
        return pd.DataFrame({"onset": np.empty(0)})
    if spans and "onset" not in frame and not {"start", "time", *SECONDS} & set(frame):
        frame = frame.assign(onset=np.nan)
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise EmgError(f'events= has two columns named "{repeated}". Rename or drop one.')
    if not len(frame):
        raise EmgError("events= has no rows, so there is nothing to cut. Check how it was made.")
    if "onset" not in frame:
        raise EmgError(
            'events= has no column "onset", in seconds from the first sample. Rename the one that '
            f"holds them. {suggestion('onset', frame.columns)}"
        )
    columns = {
        name: _seconds(name, column) if name in SECONDS else _plain(column)
        for name, column in frame.items()
    }
    if (lacking := np.flatnonzero(np.isnan(columns["onset"]))).size and not spans:
        raise EmgError(
            f"events= has no onset in {lacking.size} of its rows, first in row {lacking[0]} "
            '(from 0). Leave them out with events.dropna(subset="onset").'
        )
    return pd.DataFrame({name: pd.Series(v, dtype=v.dtype) for name, v in columns.items()})


def recorded(table: pd.DataFrame) -> dict[str, list[Any]]:
    """Columns that JSON and TOML both hold, and that `as_table` turns back into the same table."""
    return {name: [v if v == v else "" for v in column.tolist()] for name, column in table.items()}


def _as_frame(events: Any) -> pd.DataFrame:
    if isinstance(events, str | os.PathLike):
        from emgxr.events.reading import read_events

        events = read_events(events)
    if hasattr(events, "to_dicts"):  # Polars
        events = events.to_dict(as_series=False)
    try:
        if not isinstance(events, pd.DataFrame | Mapping):
            rows = list(np.asarray(events, object))
            events = rows if all(isinstance(row, Mapping) for row in rows) else {"onset": rows}
        frame = pd.DataFrame(events)
    except (TypeError, ValueError) as error:
        raise EmgError(
            f"events= is not a table ({error}). Give a DataFrame, a path, a list of onsets, or "
            f"columns of one length such as {_EXAMPLE}."
        ) from None
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return (frame.reset_index(named) if named else frame).rename(columns=str)


def _is_missing(value: Any) -> bool:
    return value == "" if isinstance(value, str) else pd.isna(value) is True


def _plain(column: pd.Series) -> np.ndarray:
    """A column by what its cells hold. A missing one is NaN among numbers, and "" in text."""
    cells = [None if _is_missing(value) else value for value in column.tolist()]
    kinds = set(map(type, cells))
    if kinds <= {bool, np.bool_}:
        return np.array(cells, bool)
    if all(issubclass(kind, Integral) for kind in kinds) and max(map(abs, cells)) < 2**63:  # type: ignore[arg-type]
        return np.array(cells, np.int64)
    if all(issubclass(kind, Real | np.bool_) for kind in kinds - {type(None)}):
        numbers = np.array(cells, float)
        if np.isfinite(numbers).any():
            return np.where(np.isfinite(numbers), numbers, np.nan)
    return np.array(["" if cell is None else str(cell) for cell in cells], object)


def _seconds(name: str, column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "m":
        column = column.dt.total_seconds()
    values = _plain(column)
    try:
        if values.dtype == bool:
            raise ValueError("it holds True and False")
        seconds = np.where(values == "", "nan", values) if values.dtype == object else values
        seconds = seconds.astype(float)
    except ValueError as error:
        raise EmgError(
            f'events=: the column "{name}" does not hold numbers ({error}). Give it in seconds.'
        ) from None
    return np.where(np.isfinite(seconds), seconds, np.nan)
