"""The chunks of a study, and the tasks that reach them.

Graphs are written out here instead of through ``map_overlap``, because each recording's length is
known beforehand: padding costs no work, and margins take only what the gaps in the data call for.
"""

import itertools
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.core import get, get_dependencies
from dask.highlevelgraph import HighLevelGraph
from dask.local import get_sync
from dask.task_spec import Alias, DataNode, List, Task, TaskRef

from emgxr import schema
from emgxr.chunks.blocks import Rows, is_padding, warn_of_late_values

Index = tuple[int, ...]
Region = tuple[slice, ...]
Graph = dict[Any, Any]
_JOINS_LOOKED_AT = 4


def is_lazy(array: Any) -> bool:
    return isinstance(getattr(array, "data", None), da.Array) or isinstance(array, da.Array)


def add_task(graph: Graph, key: Any, function: Callable[..., Any], *arguments: Any) -> TaskRef:
    graph[key] = Task(key, function, *arguments)
    return TaskRef(key)


def as_array(
    name: str, graph: Mapping[Any, Any], chunks: Any, dtype: Any, inputs: Sequence[da.Array] = ()
) -> da.Array:
    """The Dask array whose blocks are the keys ``(name, i, j, ...)`` of a graph."""
    layers = HighLevelGraph.from_collections(name, graph, dependencies=inputs)
    return da.Array(layers, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def as_task(graph: Mapping[Any, Any], key: Any) -> Any:
    """What a graph has under a key, with one of Dask's older tuples turned into a Task."""
    found = graph[key]
    if not (isinstance(found, tuple) and found):
        return found
    if not callable(found[0]):
        return Alias(key, found) if _is_key(graph, found) else found
    needs = list(get_dependencies(graph, key))
    return Task(key, partial(_run_tuple, key, found, needs), *map(TaskRef, needs))


def _is_key(graph: Mapping[Any, Any], value: tuple[Any, ...]) -> bool:
    return all(isinstance(part, str | Integral) for part in value) and value in graph


def _run_tuple(key: Any, task: tuple[Any, ...], needs: list[Any], *values: Any) -> Any:
    given = {need: DataNode(need, value) for need, value in zip(needs, values, strict=True)}
    return get({**given, key: task}, [key])[0]


def edges_of(sizes: Sequence[int]) -> list[int]:
    return [0, *itertools.accumulate(sizes)]


def regions(chunks: Sequence[Sequence[int]]) -> Iterator[tuple[Index, Region]]:
    """Each block's index, and the part of the array that it holds."""
    cuts = [[slice(*pair) for pair in itertools.pairwise(edges_of(sizes))] for sizes in chunks]
    indexes = itertools.product(*(range(len(cut)) for cut in cuts))
    return zip(indexes, itertools.product(*cuts), strict=True)


@dataclass
class Grid:
    """Dask arrays with the same chunks and time last, and what is known of each of their rows."""

    arrays: list[da.Array]
    lengths: np.ndarray
    sources: np.ndarray
    values: list[np.ndarray]
    labels: list[tuple[str, list[Any]]]

    def __post_init__(self) -> None:
        self.chunks = self.arrays[0].chunks
        *self._row_edges, self.edges = map(edges_of, self.chunks)
        self._rows: dict[Index, Rows] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_rows": {}}

    def name(self, prefix: str, *parameters: Any) -> str:
        inputs = [array.name for array in self.arrays]
        return f"{prefix}-{tokenize(inputs, self.lengths, self.values, *parameters)}"

    def row_blocks(self) -> Iterator[tuple[Index, Rows]]:
        """Each block of the dims other than time."""
        return ((index, self.rows(index)) for index in np.ndindex(*map(len, self.chunks[:-1])))

    def rows(self, index: Index) -> Rows:
        if index not in self._rows:
            self._rows[index] = self._rows_at(index)
        return self._rows[index]

    def _rows_at(self, index: Index) -> Rows:
        place = [slice(*edges[i : i + 2]) for edges, i in zip(self._row_edges, index, strict=True)]
        part: Any = (*place, ...)
        lengths = self.lengths[part]
        flat = lengths.flatten()
        labels = [(dim, all_[p]) for (dim, all_), p in zip(self.labels, place, strict=False)]
        values = tuple(value[part].ravel() for value in self.values)
        sources, longest = self.sources[part].ravel(), int(flat.max(initial=0))
        scalars = self.labels[len(place) :]
        return Rows(lengths.shape, flat, longest, values, sources, (*labels, *scalars))

    def covering(self, start: int, stop: int) -> range:
        """The time chunks that hold the samples from `start` to `stop`."""
        if start >= stop:
            return range(0)
        return range(bisect_right(self.edges, start) - 1, bisect_left(self.edges, stop))

    def filled(self, rows: Rows) -> list[int]:
        """The time chunks that hold more than padding."""
        return [j for j in self.covering(0, rows.longest) if self.chunks[-1][j]]

    def chunk(self, index: Index, j: int) -> List:
        """A task's argument: one chunk of every array."""
        return List(*(TaskRef((array.name, *index, j)) for array in self.arrays))


def over_time(
    plan: Callable[[Grid], Sequence[da.Array]],
    ds: xr.Dataset,
    names: Sequence[str],
    output_dims: Sequence[Sequence[Hashable]],
    per_row: Sequence[xr.Variable] = (),
) -> list[xr.Variable]:
    """Replace the time dim of some variables by what `plan` builds from their chunks.

    The results are lazy unless every input is in memory.
    """
    variables = [ds.variables[name] for name in names]
    sizes = {dim: size for v in variables for dim, size in v.sizes.items() if dim != "time"}
    variables = [v.set_dims({**sizes, "time": ds.sizes["time"]}) for v in variables]

    def spread(variable: xr.Variable) -> np.ndarray:
        return variable.set_dims(sizes).values

    def build(*arrays: Any) -> Any:
        lengths, values = spread(_lengths_over(ds, sizes)), [spread(v) for v in per_row]
        sources = spread(_sources_over(ds, sizes))
        grid = Grid(_aligned(arrays), lengths, sources, values, _labels(ds, sizes))
        grid.arrays[0] = _watched_past_the_end(grid)
        results = plan(grid)
        if not any(map(is_lazy, arrays)):
            results = da.compute(*results, scheduler=get_sync)
        return tuple(results) if len(results) > 1 else results[0]

    # Variables carry no indexes, so nothing is aligned and a lazy time axis stays lazy.
    results = xr.apply_ufunc(
        build,
        *variables,
        input_core_dims=[["time"]] * len(variables),
        output_core_dims=output_dims,
        exclude_dims={"time"},
        dask="allowed",
        keep_attrs=False,
    )
    return list(results) if isinstance(results, tuple) else [results]


def _watched_past_the_end(grid: Grid) -> da.Array:
    """The first array, which warns on computing if samples follow the end of every recording.

    Joining recordings along time leaves `duration` at the first one's end. Chunks past that are
    otherwise never read, so a few are looked at: those where a joined recording would lie.
    """
    array, edges, size = grid.arrays[0], grid.edges, grid.edges[-1]
    if not 0 < grid.lengths.max(initial=0) < size or array.dtype.kind != "f":
        return array
    known = getattr(array.dask.layers.get(array.name), "lengths", None)
    if known is not None and ((grid.lengths == 0) | (grid.lengths >= known)).all():
        return array
    widths = grid.chunks[-1]
    joins = [j for j in range(1, len(widths)) if widths[j - 1] < max(widths)][:_JOINS_LOOKED_AT]
    likely = {*joins, *grid.covering(size // 2, size // 2 + 1), len(widths) - 1}
    name = f"within-duration-{tokenize(array.name, grid.lengths)}"
    graph: Graph = {}
    for index, rows in grid.row_blocks():
        keys = [((name, *index, j), (array.name, *index, j)) for j in range(len(widths))]
        graph |= {key: Alias(key, own) for key, own in keys}
        for last in grid.filled(rows)[-1:]:
            later = [
                add_task(graph, (f"late-{name}", *index, j), _holds_values, TaskRef(keys[j][1]))
                for j in sorted(likely | {last + 1})
                if last < j < len(widths)
            ]
            key, own = keys[last]
            add_task(graph, key, _checked, rows, edges[last], TaskRef(own), *later)
    return as_array(name, graph, grid.chunks, array.dtype, [array])


def _holds_values(chunk: np.ndarray) -> np.ndarray:
    """For each row, whether it holds anything but NaN and zeros."""
    if is_padding(chunk):
        return np.zeros(chunk.shape[:-1], bool).ravel()
    return np.ravel((abs(chunk) > 0).any(-1))


def _checked(rows: Rows, start: int, chunk: np.ndarray, *later: np.ndarray) -> np.ndarray:
    late = np.any([_holds_values(chunk[..., rows.longest - start :]), *later], axis=0)
    if (found := np.flatnonzero(late & (rows.lengths > 0))).size:
        warn_of_late_values(rows, found)
    return chunk


def _aligned(arrays: Sequence[Any]) -> list[da.Array]:
    chunks = next((array.chunks for array in arrays if is_lazy(array)), -1)
    return [
        array.rechunk(chunks) if is_lazy(array) else da.from_array(array, chunks, name=False)
        for array in arrays
    ]


def _lengths_over(ds: xr.Dataset, sizes: dict[Hashable, int]) -> xr.Variable:
    lengths = schema.lengths(ds)
    foreign = [dim for dim in lengths.dims if dim not in sizes]
    return lengths.max(foreign) if foreign else lengths


def _sources_over(ds: xr.Dataset, sizes: dict[Hashable, int]) -> xr.Variable:
    fits = "source" in ds.coords and set(ds.variables["source"].dims) <= set(sizes)
    return schema.known(ds, "source") if fits else xr.Variable((), "")


def _labels(ds: xr.Dataset, sizes: dict[Hashable, int]) -> list[tuple[str, list[Any]]]:
    """The labels along each dim, then those of the participant or channel already selected."""
    selected = [d for d in ("participant", "channel") if d in ds.coords and ds[d].ndim == 0]
    return [(str(dim), np.atleast_1d(ds[dim].values).tolist()) for dim in (*sizes, *selected)]
