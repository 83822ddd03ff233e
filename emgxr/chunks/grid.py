"""The chunks of a study, and the tasks that reach them.

Graphs are written out here instead of through ``map_overlap``, because each recording's length is
known beforehand: padding costs no work, and margins take only what the gaps in the data call for.
"""

import itertools
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.local import get_sync
from dask.task_spec import List, Task, TaskRef

from emgxr import schema
from emgxr.chunks.blocks import Margin, Rows, margin_from

Index = tuple[int, ...]
Region = tuple[slice, ...]
Graph = dict[Any, Any]


def is_lazy(array: Any) -> bool:
    return isinstance(getattr(array, "data", None), da.Array) or isinstance(array, da.Array)


def add_task(graph: Graph, key: Any, function: Callable[..., Any], *arguments: Any) -> TaskRef:
    graph[key] = Task(key, function, *arguments)
    return TaskRef(key)


def as_array(
    name: str, graph: Graph, chunks: Any, dtype: Any, inputs: Sequence[da.Array] = ()
) -> da.Array:
    """The Dask array whose blocks are the keys ``(name, i, j, ...)`` of a graph."""
    layers = HighLevelGraph.from_collections(name, graph, dependencies=inputs)
    return da.Array(layers, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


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
        self.edges = edges_of(self.chunks[-1])

    def name(self, prefix: str, *parameters: Any) -> str:
        inputs = [array.name for array in self.arrays]
        return f"{prefix}-{tokenize(inputs, self.lengths, self.values, *parameters)}"

    def row_blocks(self) -> Iterator[tuple[Index, Rows]]:
        """Each block of the dims other than time."""
        scalars = tuple(self.labels[len(self.chunks) - 1 :])
        for index, place in regions(self.chunks[:-1]):
            part: Any = (*place, ...)
            lengths = self.lengths[part]
            flat = lengths.flatten()
            labels = tuple((d, all_[p]) for (d, all_), p in zip(self.labels, place, strict=False))
            values = tuple(value[part].ravel() for value in self.values)
            sources = self.sources[part].ravel()
            longest = int(flat.max(initial=0))
            yield index, Rows(lengths.shape, flat, longest, values, sources, labels + scalars)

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

    def with_margins(
        self, graph: Graph, name: str, index: Index, rows: Rows, j: int, margin: Margin
    ) -> tuple[Any, ...]:
        """The arguments of `blocks.assemble` for one chunk.

        Margins are cut in tasks of their own, so that only they travel between workers.
        """
        start, stop = self.edges[j], self.edges[j + 1]
        spans = {
            "before": self.covering(max(start - margin.allowance(margin.before), 0), start),
            "after": self.covering(stop, min(stop + margin.allowance(margin.after), rows.longest)),
        }
        sides = [
            add_task(
                graph,
                (f"{side}-{name}", *index, j),
                margin_from,
                *(rows, margin, self.edges[near[0]], side == "before"),
                *(self.chunk(index, k) for k in near),
            )
            if near
            else None
            for side, near in spans.items()
        ]
        return rows, start, sides[0], self.chunk(index, j), sides[1]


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
        results = plan(Grid(_aligned(arrays), lengths, sources, values, _labels(ds, sizes)))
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
