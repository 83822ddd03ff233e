"""Any result as a tidy table: a row for each place along its dims, and a column a variable."""

import math
import operator
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import polars as pl
import xarray as xr

from emgxr import progress
from emgxr.errors import EmgError, listing
from emgxr.storage.frames import ROW

# Along these, recordings that have fewer than others end in NaN.
PADDED = ("synergy", "motor_unit", "discharge", "gap")
BLOCK = "table"  # The column that tells blocks apart, where there are several.
_ROWS_AT_ONCE = 2**18

Cut = dict[Hashable, slice]


@dataclass
class Column:
    variable: xr.Variable
    # "units", "long_name", and whatever else the result says of it, such as "measured_on".
    facts: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, variable: xr.Variable) -> "Column":
        kept = ("units", "long_name", "kind", "labels")
        return cls(variable, {k: str(variable.attrs[k]) for k in kept if k in variable.attrs})


@dataclass
class Block:
    """The variables that share a set of dims, with those along fewer repeated beside them."""

    name: str
    sizes: dict[Hashable, int]
    labels: dict[str, Column]
    values: dict[str, Column]
    lengths: xr.Variable | None  # Each recording's samples, if this runs along time.

    @property
    def columns(self) -> dict[str, Column]:
        return self.labels | self.values

    def empty(self) -> pl.DataFrame:
        """The columns' names and types."""
        return pl.DataFrame(
            {n: _series(np.empty(0, c.variable.dtype)) for n, c in self.columns.items()}
        )

    def count(self) -> int:
        """The rows, at most."""
        return math.prod(self.sizes.values())

    def pieces(self) -> Iterator[pl.DataFrame]:
        """The rows, a few at a time."""
        for cut in _cuts(self.sizes):
            sizes = {dim: part.stop - part.start for dim, part in cut.items()}
            kept = self._present(cut).set_dims(sizes).values.ravel()
            if not kept.any():
                continue
            own = {n: _within(c.variable, cut) for n, c in self.columns.items()}
            kept = kept & ~self._padding(cut).set_dims(sizes).values.ravel()
            yield pl.DataFrame({n: _spread(v, sizes, kept) for n, v in own.items()}).fill_nan(None)

    def _present(self, cut: Cut) -> xr.Variable:
        """Leaves out absent recordings and epochs, and the padding after each one's end."""
        present = xr.Variable((), True)
        if "duration" in self.labels and self.labels["duration"].variable.dtype.kind in "fiu":
            duration = _within(self.labels["duration"].variable, cut)
            # An epoch that ends at its event has a duration of 0, and is there all the same.
            present = duration.notnull() & ((duration != 0) | ("epoch" in self.labels))
            for name in self.labels.keys() & {"error", "rejected"}:  # These rows give the reason.
                reason = _within(self.labels[name].variable, cut)
                present = present | reason.astype(bool)
        if self.lengths is not None:
            places = xr.Variable("time", np.arange(cut["time"].start, cut["time"].stop))
            present = present & (places < _within(self.lengths, cut))
        return present

    def _padding(self, cut: Cut) -> xr.Variable:
        """A recording with nothing along a padded dim keeps one row, for its other values."""
        padding = xr.Variable((), False)
        numbers = [c.variable for c in self.values.values() if c.variable.dtype.kind == "f"]
        for dim in (dim for dim in PADDED if dim in cut):
            if not (along := [variable for variable in numbers if dim in variable.dims]):
                continue
            seen = cut | {dim: slice(None)} if cut[dim].start == 0 else cut
            blank = reduce(operator.and_, (_within(variable, seen).isnull() for variable in along))
            if cut[dim].start == 0:
                first = xr.Variable(dim, np.arange(self.sizes[dim]) == 0)
                blank = (blank & ~(first & blank.all(dim)))[{dim: cut[dim]}]
            padding = padding | blank
        return padding


def _cuts(sizes: dict[Hashable, int]) -> Iterator[Cut]:
    """Consecutive parts of a grid, none of more than `_ROWS_AT_ONCE` cells."""
    steps, room = {}, _ROWS_AT_ONCE
    for dim in reversed(sizes):
        steps[dim] = max(min(sizes[dim], room), 1)
        room //= steps[dim]
    for index in np.ndindex(*(-(-size // steps[dim]) for dim, size in sizes.items())):
        yield {
            dim: slice(k * steps[dim], min((k + 1) * steps[dim], sizes[dim]))
            for dim, k in zip(sizes, index, strict=True)
        }


def _within(variable: xr.Variable, cut: Cut) -> xr.Variable:
    part = variable.isel({dim: cut[dim] for dim in variable.dims})
    return xr.Variable(part.dims, part.values)


def _spread(variable: xr.Variable, sizes: dict[Hashable, int], kept: np.ndarray) -> pl.Series:
    if variable.dtype.kind not in "OTU":
        return _series(variable.set_dims(sizes).values.ravel()[kept])
    places = xr.Variable(variable.dims, np.arange(variable.size).reshape(variable.shape))
    return _series(variable.values.ravel()).gather(places.set_dims(sizes).values.ravel()[kept])


def _series(values: np.ndarray) -> pl.Series:
    if values.dtype.kind in "OTU":
        # File names can hold bytes that are no text at all.
        texts = [str(text).encode(errors="backslashreplace").decode() for text in values]
        return pl.Series(texts, dtype=pl.String)
    if values.dtype.kind in "mM" and np.datetime_data(values.dtype)[0] not in ("ms", "us", "ns"):
        values = values.astype(f"{values.dtype.kind}8[us]")
    return pl.Series(values)


def check_tabular(obj: Any, name: str) -> None:
    if getattr(obj, "sizes", {}).get("feature") == 0:
        raise EmgError(f"{name}: no feature is selected, so the table has no values. Select some.")
    if isinstance(obj, xr.Dataset) and not obj.data_vars:
        raise EmgError(f"{name}: this Dataset has no variables, so a table of it has no values.")
    arrays = obj.data_vars.values() if isinstance(obj, xr.Dataset) else [obj]
    if any(isinstance(array, xr.DataArray) and array.dtype.kind == "c" for array in arrays):
        raise EmgError(f"{name}: a table cannot hold complex numbers. Save abs() of them.")


def blocks_of(ds: xr.Dataset, lengths: xr.Variable | None) -> list[Block]:
    """A block for each set of dims that lies within no other. Most results have one."""
    values = _value_columns(ds)
    shapes = [column.variable.dims for column in values.values()]
    widest = {
        frozenset(dims): dims
        for dims in reversed(shapes)
        if not any(set(dims) < set(other) for other in shapes if _has_rows(ds, other))
    }
    blocks = []
    for key in dict.fromkeys(key for key in map(frozenset, shapes) if key in widest):
        fits = operator.le if _has_rows(ds, key) else operator.eq
        own = {n: values.pop(n) for n in list(values) if fits(set(values[n].variable.dims), key)}
        sizes = {dim: ds.sizes[dim] for dim in widest[key]}
        name = next(n for n, column in own.items() if set(column.variable.dims) == key)
        timed = lengths is not None and {"time", *lengths.dims} <= key
        blocks.append(Block(name, sizes, _labels(ds, sizes), own, lengths if timed else None))
    labels = {name for block in blocks for name in block.labels}
    if clash := labels & {name for block in blocks for name in block.values}:
        raise EmgError(f"{listing(clash)} is both a coord and a feature. Rename the coord.")
    return blocks


def _has_rows(ds: xr.Dataset, dims: Iterable[Hashable]) -> bool:
    return all(ds.sizes[dim] for dim in dims)


def _labels(ds: xr.Dataset, sizes: dict[Hashable, int]) -> dict[str, Column]:
    coords = [name for name in ds.coords if set(ds.variables[name].dims) <= set(sizes)]
    # The labels lead, those already selected among them.
    leading = [name for name in ("participant", *sizes, "channel") if name in (*coords, *sizes)]
    return {
        str(name): Column.of(ds.variables[name] if name in ds.variables else ds[name].variable)
        for name in (*leading, *coords)
        if name != ROW
    }


def _value_columns(ds: xr.Dataset) -> dict[str, Column]:
    """A column for each variable, or for each of its features."""
    spread = [name for name in ds.data_vars if "feature" in ds.variables[name].dims]
    columns: dict[str, Column] = {}
    for number, name in enumerate(ds.data_vars):
        variable = ds.variables[name]
        if name not in spread:
            columns[str(name)] = Column.of(variable)
            if number == 0 and "feature" in ds.coords and "feature" not in ds.dims:
                _describe(columns, str(name), ds.coords.variables, only=("unit", "long_name"))
            continue
        # Beside the values may stand counts or errors, which have the features but not their units.
        main = name == spread[0]
        about = {n: v for n, v in ds.coords.variables.items() if "feature" in v.dims and main}
        for k, feature in enumerate(ds["feature"].values):
            title = str(feature) if len(spread) == 1 or name == "features" else f"{name}_{feature}"
            if title in columns or (title in ds.data_vars and title != name):
                raise EmgError(f'Two columns would be named "{title}". Rename or drop one.')
            columns[title] = Column.of(variable.isel(feature=k))
            _describe(columns, title, {n: v.isel(feature=k) for n, v in about.items()})
    return columns


def _describe(columns: dict[str, Column], title: str, coords: Any, only: Any = None) -> None:
    """What coords say of one feature. One that differs among the rows gets a column of its own."""
    for name, coord in coords.items():
        if name == "feature" or (only and name not in only):
            continue
        if len(facts := set(map(str, coord.values.flat))) == 1:
            columns[title].facts["units" if name == "unit" else str(name)] = facts.pop()
        elif not only:
            columns[f"{title}_{name}"] = Column.of(coord)


@dataclass
class Table:
    """Blocks, one below the other. A block's rows are empty in the columns of the others."""

    blocks: list[Block]

    def __post_init__(self) -> None:
        labels = {name: column for block in self.blocks for name, column in block.labels.items()}
        values = {name: column for block in self.blocks for name, column in block.values.items()}
        self.columns, self.key = labels | values, BLOCK
        while self.key in self.columns:
            self.key += "_"
        if self.blocks[1:]:
            about = {"long_name": "the part of the result that this row belongs to"}
            self.columns = {self.key: Column(xr.Variable((), ""), about), **self.columns}

    def empty(self) -> pl.DataFrame:
        return self._widened([self._named(block, block.empty()) for block in self.blocks])

    def pieces(self) -> Iterator[pl.DataFrame]:
        empty = self.empty()
        for block in self.blocks:
            for piece in block.pieces():
                yield self._widened([empty, self._named(block, piece)])

    def _named(self, block: Block, piece: pl.DataFrame) -> pl.DataFrame:
        return piece.with_columns(pl.Series(self.key, [block.name]).new_from_index(0, len(piece)))

    def _widened(self, pieces: list[pl.DataFrame]) -> pl.DataFrame:
        whole = pl.concat(pieces, how="diagonal_relaxed")
        # Polars would take a name such as "^a$" or "*" for a pattern.
        return pl.DataFrame([whole.get_column(name) for name in self.columns])


def shown_pieces(table: Table | Block, name: str) -> Iterator[pl.DataFrame]:
    """The rows, under a progress bar."""
    total = sum(block.count() for block in getattr(table, "blocks", [table]))
    with progress.bar(f"Writing {name}") as update:
        done = 0
        for piece in table.pieces():
            yield piece
            done += len(piece)
            if update:
                update(done, total)
