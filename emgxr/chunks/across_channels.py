"""Work on all of a recording's channels together: one pass to learn, and one to apply."""

import math
from collections.abc import Hashable, Sequence
from functools import reduce
from typing import Any, Protocol

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from emgxr.chunks.blocks import Rows, padded, padding
from emgxr.chunks.grid import Graph, Grid, add_task, as_array, is_lazy, over_time
from emgxr.chunks.plans import Span
from emgxr.chunks.reductions import merge_tree
from emgxr.chunks.second_pass import read_after
from emgxr.chunks.source import CHUNK_VALUES, cut
from emgxr.kernels.blas import one_thread

# Each chunk pays for a matrix of rows × rows, which the usual size would not repay.
_VALUES = 2 * CHUNK_VALUES


class Learner(Protocol):
    """Blocks come as they are, ``rows.shape`` × time, cut at the end of the longest recording."""

    def summarise(self, rows: Rows, start: int, x: np.ndarray, /) -> Any:
        """The summary of one block."""

    def merge(self, earlier: Any, later: Any, /) -> Any:
        """The summary of two neighbouring stretches. It changes neither."""

    def finish(self, rows: Rows, summary: Any, /) -> Any:
        """What was learnt from the whole axis."""

    def apply(self, rows: Rows, start: int, x: np.ndarray, learnt: Any, /) -> np.ndarray:
        """A new block of the same shape."""


def _time_chunk(sizes: Sequence[int]) -> int:
    """The most samples in a chunk that has these sizes along the other dims."""
    rows = math.prod(sizes)
    return max(_VALUES // rows, min(rows, 1024))


def lag_spans(variable: xr.Variable, lags: int) -> list[Span]:
    """Even chunks for a variable that is about to hold `lags` times as much."""
    total = variable.sizes["time"]
    size = total
    if is_lazy(variable):
        largest = {dim: max(sizes) for dim, sizes in variable.chunksizes.items()}
        size = min(largest.pop("time"), _time_chunk([*largest.values(), lags]))
    firsts = range(0, total, size)
    return [Span(k, min(k + size, total), k - lags + 1, min(k + size, total)) for k in firsts]


def learn_and_apply(
    label: str,
    learner: Learner,
    ds: xr.Dataset,
    name: str,
    together: Sequence[Hashable],
    per_row: Sequence[xr.Variable] = (),
) -> xr.Variable:
    """Transform a variable in blocks that hold all of the dims `together`, just before time."""
    variable = _whole_along(ds.variables[name].transpose(..., *together, "time"), together)

    def plan(grid: Grid) -> list[da.Array]:
        (array,) = grid.arrays
        output = grid.name(label, learner)
        learnt = _first_pass(f"learn-{output}", learner, grid)
        if array.numblocks[-1] > 1:
            array, learnt = read_after(array, learnt)
        graph: Graph = {}
        for index, rows in grid.row_blocks():
            filled = set(grid.filled(rows))
            for j, width in enumerate(grid.chunks[-1]):
                if j in filled:
                    given = TaskRef((array.name, *index, j)), TaskRef((learnt.name, *index))
                    add_task(
                        graph, (output, *index, j), _apply, learner, rows, grid.edges[j], *given
                    )
                else:
                    add_task(graph, (output, *index, j), padding, (*rows.shape, width), float)
        return [as_array(output, graph, grid.chunks, float, [array, learnt])]

    (result,) = over_time(plan, ds.assign({name: variable}), [name], [["time"]], per_row)
    return result.transpose(*ds.variables[name].dims)


def _whole_along(variable: xr.Variable, dims: Sequence[Hashable]) -> xr.Variable:
    if not is_lazy(variable):
        return variable
    chunks = variable.chunksizes
    sizes = [variable.sizes[d] if d in dims else max(chunks[d]) for d in variable.dims[:-1]]
    limit = _time_chunk(sizes)
    along = cut(variable.sizes["time"], limit) if max(chunks["time"]) > limit else chunks["time"]
    return variable.chunk({**dict.fromkeys(dims, -1), "time": along})


def _first_pass(name: str, learner: Learner, grid: Grid) -> da.Array:
    """What was learnt from each block of rows, as the blocks of an array that is never computed."""
    (array,) = grid.arrays
    graph: Graph = {}
    for index, rows in grid.row_blocks():
        parts = [
            add_task(
                graph,
                (f"summary-{name}", *index, j),
                _summarise,
                *(learner, rows, grid.edges[j], TaskRef((array.name, *index, j))),
            )
            for j in grid.filled(rows)
        ]
        parts = merge_tree(graph, (f"merge-{name}", *index), learner.merge, parts)
        add_task(graph, (name, *index), _finish, learner, rows, *parts)
    return as_array(name, graph, tuple((1,) * n for n in array.numblocks[:-1]), object, [array])


def _samples(rows: Rows, start: int, block: np.ndarray) -> np.ndarray:
    return np.asarray(block[..., : rows.longest - start], float)


@one_thread()
def _summarise(learner: Learner, rows: Rows, start: int, block: np.ndarray) -> Any:
    return learner.summarise(rows, start, _samples(rows, start, block))


@one_thread()
def _finish(learner: Learner, rows: Rows, *summaries: Any) -> Any:
    return learner.finish(rows, reduce(learner.merge, summaries)) if summaries else None


@one_thread()
def _apply(learner: Learner, rows: Rows, start: int, block: np.ndarray, learnt: Any) -> np.ndarray:
    return padded(learner.apply(rows, start, _samples(rows, start, block), learnt), block.shape[-1])
