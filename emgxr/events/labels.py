"""The columns that label a table's rows: which recording, and which kind of event."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, listing, suggestion, warn
from emgxr.selection import as_labels
from emgxr.study.labels import as_label

Labels = str | Sequence[Any] | Mapping[Any, str] | None

_NOT_PLACES = ("onset", "offset", "duration", "error", "label", "muscle", "rejected", "phase")


def in_table_order(names: Iterable[Hashable]) -> list[Hashable]:
    places = {"participant": -1, "epoch": 1, "cycle": 1, "channel": 2}
    return sorted(names, key=lambda name: places.get(str(name), 0))


def place_columns(
    ds: xr.Dataset, sizes: Mapping[Hashable, int], rows: np.ndarray, more: Sequence[str] = ()
) -> dict[Hashable, np.ndarray]:
    """For some cells of a grid: the dims, those that were selected away, and the coords `more`."""
    selected = [
        name
        for name, coord in ds.coords.items()
        if coord.ndim == 0
        and (coord.dtype.kind in "OUT" or name in ("participant", "epoch", "cycle", "channel"))
        and name not in _NOT_PLACES
        and not str(name).startswith(("source", "channel_"))
    ]
    columns = {}
    for name in [*in_table_order([*selected, *sizes]), *(n for n in more if n in ds.coords)]:
        labels = schema.known(ds, name) if name in ds.coords else ds[name].variable
        if set(labels.dims) <= set(sizes):
            values = labels.set_dims(sizes).values.ravel()[rows]
            columns[name] = values.astype(object) if values.dtype.kind == "T" else values
    return columns


def recorded_labels(labels: Labels) -> dict[str, str] | None:
    """`labels` as text, each old label with its new one."""
    if labels is None:
        return None
    pairs = labels.items() if isinstance(labels, Mapping) else ((n, n) for n in as_labels(labels))
    return {as_label(old): as_label(new) for old, new in pairs}


def relabelled(table: pd.DataFrame, labels: Labels) -> pd.DataFrame:
    """The events that `labels` names, under their new names."""
    names = recorded_labels(labels)
    if names is None:
        return table
    old = table["label"].map(as_label)
    present = list(dict.fromkeys(old))
    if lacking := [name for name in names if name not in present]:
        hint = suggestion(lacking[0], present) if present else "There are no events at all."
        problem = f"labels= names {listing(map(repr, lacking))}, which no event has. {hint}"
        if len(lacking) == len(names):
            raise EmgError(problem)
        warn(problem)
    return table.assign(label=old.map(names))[old.isin(names)].reset_index(drop=True)
