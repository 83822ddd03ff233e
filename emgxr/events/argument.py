"""`events=`: a table in whatever form it was given, and as the record of steps keeps it."""

import os
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from emgxr.errors import EmgError, suggestion

SECONDS = ("onset", "offset", "duration")
_EXAMPLE = '{"onset": [1.5, 4.0], "label": ["a", "b"]}'


def as_table(events: Any) -> pd.DataFrame:
    """Events whose columns hold bools, integers, floats or text, and whose onsets are finite."""
    frame = _as_frame(events)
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
    if (lacking := np.flatnonzero(np.isnan(columns["onset"]))).size:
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
