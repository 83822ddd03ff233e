"""The axis of epochs or cycles, on which every recording's events find a place.

A place is the k-th event of one kind, in whichever recording has one. So `label` has one dim even
where the order differs between participants, and grouping by it leaves the participants apart.
"""

from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from emgxr import schema
from emgxr.chunks.gather import gather_time
from emgxr.errors import EmgError, listing, suggestion, warn
from emgxr.events.column_names import LABEL_NAMES
from emgxr.events.matching import Matches
from emgxr.kernels.epoch_samples import Windows
from emgxr.study.layout import RESERVED

By = str | Sequence[str] | None

# Names that later steps give to dims and coords of their own.
_TAKEN = RESERVED | {"cycle", "domain", "epoch", "long_name", "percent", "reference", "unit"}
_TAKEN |= {"measured_on", "rejected", "window"}
_SPARSEST, _SMALL_GRID = 50, 1_000_000


def kind_columns(by: By, table: pd.DataFrame, matches: Matches) -> list[str]:
    """The columns that say which events are of one kind."""
    usable = [name for name in table if name not in (*matches.keys, "onset")]
    if by is None:
        return [name for name in LABEL_NAMES if name in usable][:1]
    names = list(dict.fromkeys(np.ravel(np.asarray(by, object)).tolist()))
    for name in names:
        if name not in usable:
            hint = suggestion(name, usable) if usable else "Leave by= out."
            raise EmgError(f"by= names {name!r}, which is no column of conditions. {hint}")
    return names


def in_order(table: pd.DataFrame, matches: Matches, by: list[str]) -> pd.DataFrame:
    """The matches by time, in the columns event, line, kind and onset."""
    kinds = table.groupby(by, sort=False, dropna=False).ngroup() if by else np.zeros(len(table))
    pairs = {"event": matches.events, "line": matches.lines}
    pairs |= {"kind": np.asarray(kinds)[matches.events]}
    pairs |= {"onset": table["onset"].to_numpy()[matches.events]}
    return pd.DataFrame(pairs).sort_values(["line", "onset", "event"], ignore_index=True)


@dataclass(frozen=True)
class Slots:
    """The new axis `dim`, and the place on it of each pair of an event and a line."""

    dim: str
    matches: Matches
    pairs: pd.DataFrame
    places: np.ndarray

    @classmethod
    def of(cls, dim: str, matches: Matches, pairs: pd.DataFrame) -> "Slots":
        """Places in the order in which they first come up in any recording."""
        turns = pairs.assign(
            rank=pairs.groupby("line").cumcount(), turn=pairs.groupby(["line", "kind"]).cumcount()
        ).sort_values(["rank", "line"])
        places = turns.groupby(["kind", "turn"], sort=False).ngroup().sort_index().to_numpy()
        size = int(places.max()) + 1
        if matches.line_count * size > max(_SMALL_GRID, _SPARSEST * len(pairs)):
            raise EmgError(
                f"{len(pairs):,} events would lie on {size:,} {dim}s in each of "
                f"{matches.line_count:,} recordings, nearly all of them absent. If the recordings "
                "share few labels, give by= a column of conditions, or by=[]."
            )
        return cls(dim, matches, pairs, places)

    def spread(self, values: Any) -> xr.Variable:
        """A value for each pair as lines' dims × `dim`, with NaN, False or "" where absent."""
        values, shape = np.asarray(values), (self.matches.line_count, int(self.places.max()) + 1)
        if values.size < shape[0] * shape[1] and values.dtype.kind == "i":
            values = values.astype(float)
        blank = {"O": "", "f": np.nan}.get(values.dtype.kind, 0)
        grid = np.full(shape, blank, values.dtype)
        grid[self.pairs["line"].to_numpy(), self.places] = values
        sizes = self.matches.sizes
        return schema.as_it_is((*sizes, self.dim), grid.reshape(*sizes.values(), -1))

    def table(self, values: Any) -> np.ndarray:
        """The same as lines × `dim`."""
        return self.spread(values).values.reshape(self.matches.line_count, -1)

    def coords(self, ds: xr.Dataset, table: pd.DataFrame) -> dict[str, xr.Variable]:
        """The events' columns. One in which all recordings agree has only the new dim."""
        coords = {self.dim: xr.Variable(self.dim, np.arange(self.places.max() + 1))}
        first = np.unique(self.places, return_index=True)[1]
        for column in table.columns.drop(self.matches.keys):
            values = table[column].to_numpy()[self.pairs["event"]]
            agreed = column != "onset" and pd.Index(values).equals(
                pd.Index(values[first][self.places])
            )
            name = _coord_name(column, {*ds.variables, *ds.dims, *coords}, set(table))
            shared = schema.as_it_is((self.dim,), values[first])
            coords[name] = shared if agreed else self.spread(values)
            if column in ("onset", "offset", "duration"):
                coords[name].attrs["units"] = "s"
        return coords

    def places_in_order(self, taken: Container[Any]) -> dict[str, xr.Variable]:
        """Each one's place among its recording's events, and among those of its kind, from 1."""
        counted = {
            "order": ("place in the order of presentation", ["line"]),
            "repetition": ("place among the events of its kind", ["line", "kind"]),
        }
        coords = {}
        for name, (meaning, by) in counted.items():
            if name not in taken:
                coords[name] = self.spread(self.pairs.groupby(by).cumcount() + 1.0)
                coords[name].attrs["long_name"] = meaning
        return coords

    def cut(self, ds: xr.Dataset, windows: Windows, inner: str) -> xr.Dataset:
        """`ds` with time replaced by the new dim, before `channel`, and by `inner`."""
        ds, sizes = schema.with_mask(ds), self.matches.sizes
        lines = np.arange(self.matches.line_count).reshape(tuple(sizes.values()))
        rest = ds.drop_dims("time")
        for name, array in ds.data_vars.items():
            if "time" not in array.dims:
                continue
            if array.dtype.kind not in "fiub":
                raise EmgError(f'"{name}" does not hold numbers. Drop it with drop_vars("{name}").')
            parts = gather_time(
                self.dim,
                ds,
                str(name),
                xr.Variable(tuple(sizes), lines),
                replace(
                    windows, nearest=name not in schema.WAVEFORMS and schema.holds_codes(array)
                ),
                (self.dim, inner),
            )
            parts.attrs = dict(array.attrs)
            outer = [dim for dim in array.dims if dim not in ("channel", "time")]
            order = (*outer, ..., self.dim, "channel", inner)
            rest[name] = parts.transpose(*order, missing_dims="ignore")
        return rest

    def reached(self, ds: xr.Dataset, windows: Windows) -> xr.Variable:
        """Whether each window holds any of its recording. It warns of events that hold none."""
        starts, stops = (self._on_grid(bound) for bound in windows.bounds())
        lengths = schema.lengths(ds)
        reached = (lengths > 0) & (starts < lengths) & (stops > 0)
        anywhere = reached.any([dim for dim in reached.dims if dim not in starts.dims])
        hits = anywhere.transpose(*starts.dims).values.reshape(windows.origins.shape)
        used = self.pairs["event"][hits[self.pairs["line"], self.places]]
        lost = self.pairs[~self.pairs["event"].isin(used)].drop_duplicates("event")
        if len(lost):
            warn(
                f"{len(lost):,} of {self.pairs['event'].nunique():,} {self.dim}s lie wholly "
                f"outside their recording, and are NaN: {self._described(ds, lost)}. Check that "
                "onsets are in seconds from the recording's first sample."
            )
        return reached.transpose(..., self.dim)

    def _on_grid(self, table: np.ndarray) -> xr.Variable:
        sizes = self.matches.sizes
        return xr.Variable((*sizes, self.dim), table.reshape(*sizes.values(), -1))

    def _described(self, ds: xr.Dataset, pairs: pd.DataFrame) -> str:
        sizes = self.matches.sizes

        def described(line: int, onset: float) -> str:
            place = zip(sizes, np.unravel_index(line, tuple(sizes.values())), strict=True)
            return " ".join([*(f'{d} "{ds[d].values[i]}"' for d, i in place), f"at {onset:g} s"])

        return listing(map(described, pairs["line"][:3], pairs["onset"][:3]))


def _coord_name(column: str, taken: set[Any], columns: set[str]) -> str:
    """A name that Zarr and netCDF take, and that nothing in a study or its cube has."""
    name = column.strip()
    name = "".join(sign if sign.isprintable() and sign not in "/\\" else "_" for sign in name)
    while name in _TAKEN | taken | (columns - {column}) or not name[:1].isalnum():
        name = f"event_{name}"
    if column == "label" and name != column:
        warn(f'The study has a "label" already, so that of the events becomes "{name}".')
    return name
