"""Which recordings, or channels, each event belongs to."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, listing, warn
from emgxr.events.column_names import PARTICIPANT_NAMES, RECORDING_NAMES, simple_name
from emgxr.selection import dims_like
from emgxr.study.labels import as_label, loose_label

SECONDS = ("onset", "offset", "duration")
_NEVER_KEYS = (*SECONDS, "label", "start", "error", "reference")


@dataclass(frozen=True)
class Matches:
    """Pairs of an event and a line: one cell of the grid of dims that the events tell apart."""

    keys: list[str]  # The columns that say where an event belongs.
    sizes: dict[Hashable, int]
    events: np.ndarray  # Rows of the table.
    lines: np.ndarray

    @property
    def line_count(self) -> int:
        return math.prod(self.sizes.values())


def match_events(
    ds: xr.Dataset, table: pd.DataFrame, *, apart: Sequence[Hashable] = (), optional: bool = False
) -> Matches:
    """Match the columns that name a coord. Along the other dims, an event holds everywhere.

    The dims in `apart` are told apart in any case. Events that are `optional` may all be strays.
    """
    table = with_study_names(ds, table)
    keys = key_columns(ds, table)
    used = {dim for key in keys for dim in ds.variables[key].dims}
    order = dict.fromkeys(dim for array in ds.data_vars.values() for dim in array.dims)
    sizes = {dim: ds.sizes[dim] for dim in (*order, *ds.dims) if dim in (*used, *apart)}
    _check_shared(ds, table, keys, [str(d) for d in order if d not in (*used, "time", "channel")])
    if not keys:
        return Matches(
            keys, sizes, *np.indices((len(table), math.prod(sizes.values()))).reshape(2, -1)
        )
    ours = pd.DataFrame({key: _texts(schema.known(ds, key).set_dims(sizes).values) for key in keys})
    theirs = pd.DataFrame({key: _as_ours(_texts(table[key]), set(ours[key])) for key in keys})
    pairs = theirs.reset_index(names=[0]).merge(ours.reset_index(names=[1]), on=keys)
    _report_strays(ours, theirs.drop(pairs[0]), len(table), optional)
    return Matches(keys, sizes, pairs[0].to_numpy(), pairs[1].to_numpy())


def with_study_names(ds: xr.Dataset, table: pd.DataFrame) -> pd.DataFrame:
    """The columns "participant" and "channel" under the names that the study gives those dims."""
    names = {name: dims_like(name, ds.dims) for name in ("participant", "channel")}
    return table.rename(
        columns={
            name: dims[0]
            for name, dims in names.items()
            if name not in ds.coords and len(dims) == 1 and dims[0] not in table
        }
    )


def key_columns(ds: xr.Dataset, table: pd.DataFrame) -> list[str]:
    return [name for name in table if _is_key(ds, name)]


def _is_key(ds: xr.Dataset, name: str) -> bool:
    if name not in ds.coords or (name in _NEVER_KEYS and name not in ds.dims):
        return False
    return "time" not in ds.variables[name].dims


def _texts(values: Any) -> list[str]:
    return [as_label(value) for value in np.ravel(values).tolist()]


def _as_ours(given: list[str], ours: set[str]) -> list[str]:
    """Labels as the study spells them: 1 and "sub-01" are "01", where that leaves no doubt."""
    theirs = set(given)
    counts = Counter(map(loose_label, ours)) + Counter(map(loose_label, theirs))
    free = {loose_label(label): label for label in ours - theirs}
    sure = {
        label: free[loose]
        for label in theirs - ours
        if (loose := loose_label(label)) in free and counts[loose] == 2
    }
    return [sure.get(label, label) for label in given]


def _described(labels: pd.DataFrame) -> str:
    rows = labels.drop_duplicates().to_dict("records")
    return listing((" ".join(f'{key} "{text}"' for key, text in row.items()) for row in rows), 4)


def _report_strays(ours: pd.DataFrame, strays: pd.DataFrame, total: int, optional: bool) -> None:
    if len(strays) == total and not optional:
        raise EmgError(
            f"No event belongs to this study. The events name {_described(strays)}, and the study "
            f"has {_described(ours)}. Give the events the study's labels (read_events takes the "
            "same layout= as open_study), or rename a column that means something else."
        )
    if len(strays):
        warn(
            f"{len(strays):,} of {total:,} events match nothing in this study, and are left out: "
            f"{_described(strays)}. Correct their labels, or drop those rows."
        )


def _check_shared(ds: xr.Dataset, table: pd.DataFrame, keys: list[str], dims: list[str]) -> None:
    """Catch a column that was meant to tell recordings apart, but is not named as their dim."""
    for dim in (dim for dim in dims if ds.sizes[dim] > 1):
        labels = set(map(loose_label, _texts(ds[dim].values)))
        names = PARTICIPANT_NAMES if dim == "participant" else (simple_name(dim),)
        for name in (name for name in table if name not in (*keys, *SECONDS, "label")):
            problem = (
                f'events= has a column "{name}" but none named "{dim}", so every {dim} would be '
                f'cut at all of the events. If it names the {dim}, rename it to "{dim}".'
            )
            if simple_name(name) in names:
                raise EmgError(f"{problem} If not, drop it.")
            texts = table[name].dtype == object
            if _names_them(table[name], labels) or (keys and texts and name in RECORDING_NAMES):
                warn(problem.replace("would be", "is"))
                break


def _names_them(column: pd.Series, labels: set[str]) -> bool:
    """Small numbers may be labels by chance, so they count only if they are all of them."""
    cells = set(_texts(column.unique()))
    if column.dtype == object:
        return all(labels & set(map(loose_label, cell.split("/"))) for cell in cells)
    return cells == labels
