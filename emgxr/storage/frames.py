"""A DataFrame, such as bursts or events, as a Dataset and back."""

import json
from contextlib import suppress
from typing import Any

import pandas as pd
import xarray as xr

from emgxr.errors import EmgError, listing

ROW = "emgxr_row"
_OF_THE_FILE = ("versions", "emgxr_format", "emgxr_run")


def as_dataset(frame: pd.DataFrame) -> tuple[xr.Dataset, str]:
    """The columns along one dim, and a note of what a store or a table would lose of them."""
    attrs, index = frame.attrs, [name for name in frame.index.names if name is not None]
    if index := [name for name in index if name not in frame.columns]:
        frame = frame.reset_index(index)
    if not index and frame.index.name is None and not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index()  # Labels without a name, as `describe` gives.
    names = pd.Index([_title(name) for name in frame.columns])
    if names.has_duplicates or names.empty:
        held = f"{listing(names[names.duplicated()])} twice" if len(names) else "no columns"
        raise EmgError(f"This table has {held}. Give it columns with a name each.")
    units = attrs.get("units") if isinstance(attrs.get("units"), dict) else {}
    variables, columns = {}, {}
    for name, (_, column) in zip(names, frame.items(), strict=True):
        variables[name] = (ROW, column.to_numpy(), {"units": units[name]} if name in units else {})
        columns[name] = {"dtype": str(column.dtype), "gaps": bool(column.isna().any())}
    own = {name: value for name, value in attrs.items() if name not in _OF_THE_FILE}
    note = {"columns": columns, "index": list(map(str, index)), "attrs": own}
    return xr.Dataset(variables), json.dumps(note, ensure_ascii=False, default=_plain)


def _title(name: Any) -> str:
    return "_".join(filter(None, map(str, name))) if isinstance(name, tuple) else str(name)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def as_frame(ds: xr.Dataset, note: str) -> pd.DataFrame:
    frame = pd.DataFrame({name: v.values for name, v in ds.variables.items()})
    frame.attrs = dict(ds.attrs)
    return as_noted(frame, note)


def as_noted(frame: pd.DataFrame, note: str) -> pd.DataFrame:
    """A table that was read back, with the order, types, index and attrs that it was saved with."""
    noted, columns = json.loads(note), {}
    for name, was in noted["columns"].items():
        if name in frame:
            column = frame[name]
            if not pd.api.types.is_numeric_dtype(column):
                column = column.mask(column == "") if was["gaps"] else column.fillna("")
            with suppress(TypeError, ValueError):
                column = column.astype(was["dtype"])
            columns[name] = column
    whole = pd.DataFrame(columns | {n: c for n, c in frame.items() if n not in columns})
    index = [name for name in noted["index"] if name in whole]
    whole = whole.set_index(index) if index else whole
    whole.attrs = noted["attrs"] | frame.attrs
    return whole
