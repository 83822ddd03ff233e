"""Four ways to run a kernel along time: keep the axis, reduce it, replace it, or collect a table.

A kernel is called as ``kernel(block, *arrays)``, with one contiguous rows × time array for each
variable. It must not change them. Padding is NaN, or is cut off. Kernels must pickle, so use a
module's function, a ``functools.partial`` of one, or a dataclass.

Calls of `map_time` that follow one another run in the same tasks, as does a reduction after them.
So a block may span several chunks, and a map's may be wider than its margin. Only a result's own
columns must be right, but the others must be numbers of the same size, or NaN.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from emgxr.chunks.blocks import NO_MARGIN, Arrays, Block, Margin, Rows, join, padding
from emgxr.chunks.chains import Kernel
from emgxr.chunks.grid import Graph, Grid, add_task, as_array, over_time
from emgxr.chunks.layers import StepLayer
from emgxr.chunks.lineage import Lineage
from emgxr.chunks.reductions import Reduction, reduced_array
from emgxr.chunks.sharing import offering


def map_time(
    label: str,
    kernel: Kernel,
    ds: xr.Dataset,
    names: Sequence[str],
    *,
    margin: Margin = NO_MARGIN,
    dtypes: Sequence[Any] = (float,),
    per_row: Sequence[xr.Variable] = (),
) -> list[xr.Variable]:
    """Run a kernel on independent rows. It returns an array like its input for each dtype."""

    def plan(grid: Grid) -> list[da.Array]:
        name = grid.name(label, kernel, margin, dtypes)
        lineage = Lineage.of(name, grid, margin, kernel, dtypes)
        layers = [StepLayer(f"{name}-{k}", lineage, k) for k in range(len(dtypes))]
        return [
            offering(layer.name, layer, grid.chunks, dtype, [*lineage.sources.values()])
            for layer, dtype in zip(layers, dtypes, strict=True)
        ]

    results = over_time(plan, ds, names, [["time"]] * len(dtypes), per_row)
    return [result.transpose(*ds.variables[names[0]].dims, ...) for result in results]


def reduce_time(
    label: str,
    reduction: Reduction,
    ds: xr.Dataset,
    names: Sequence[str],
    *,
    dim: str,
    size: int,
    margin: Margin = NO_MARGIN,
    per_row: Sequence[xr.Variable] = (),
) -> xr.Variable:
    """Replace time by `size` values along `dim`, in one pass. An absent recording gives NaN."""

    def plan(grid: Grid) -> list[da.Array]:
        return [reduced_array(label, reduction, grid, margin, (size,), np.nan)]

    return over_time(plan, ds, names, [[dim]], per_row)[0]


class Span(NamedTuple):
    """A chunk of a new axis, from `first` to `last`, and the samples that it is made from."""

    first: int
    last: int
    start: int
    stop: int


def remap_time(
    label: str,
    kernel: Kernel,
    ds: xr.Dataset,
    names: Sequence[str],
    spans: Sequence[Span],
    *,
    dim: str,
    inner: dict[str, int] | None = None,
    dtype: Any = float,
    per_row: Sequence[xr.Variable] = (),
) -> xr.Variable:
    """Replace time by the axis `dim`, one chunk for each span, and then by any `inner` dims.

    The kernel is called as ``kernel(span, block, *arrays)``, on the part of the span that lies in
    the recording, and returns rows × (last − first) × inner. A span wholly outside is padding.
    """
    inner = inner or {}

    def plan(grid: Grid) -> list[da.Array]:
        name = grid.name(label, kernel, spans, inner, dtype)
        graph: Graph = {}
        for index, rows in grid.row_blocks():
            for k, span in enumerate(spans):
                key = (name, *index, k) + (0,) * len(inner)
                near = grid.covering(max(span.start, 0), min(span.stop, rows.longest))
                if near:
                    pieces = [grid.chunk(index, j) for j in near]
                    add_task(
                        graph, key, _remap_block, kernel, rows, span, grid.edges[near[0]], *pieces
                    )
                else:
                    shape = (*rows.shape, span.last - span.first, *inner.values())
                    add_task(graph, key, padding, shape, dtype)
        along = tuple(span.last - span.first for span in spans)
        chunks = (*grid.chunks[:-1], along, *((size,) for size in inner.values()))
        return [as_array(name, graph, chunks, dtype, grid.arrays)]

    return over_time(plan, ds, names, [[dim, *inner]], per_row)[0]


def _remap_block(kernel: Kernel, rows: Rows, span: Span, at: int, *pieces: Arrays) -> Any:
    start, stop = max(span.start, 0), min(span.stop, rows.longest)
    parts = []
    for piece in pieces:
        parts.append([array[..., max(start - at, 0) : stop - at] for array in piece])
        at += piece[0].shape[-1]
    result = kernel(span, Block(rows, start, start, stop), *join(parts, rows, start))
    return result.reshape(*rows.shape, *result.shape[1:])


def collect_time(
    label: str,
    kernel: Kernel,
    ds: xr.Dataset,
    names: Sequence[str],
    *,
    dtype: np.dtype,
    margin: Margin,
    per_row: Sequence[xr.Variable] = (),
) -> xr.Variable:
    """Replace time by one object a row: its records from all chunks, in the order of time.

    The kernel returns the records of the block's own columns. Their `dtype` has a field "row".
    """

    def plan(grid: Grid) -> list[da.Array]:
        return [reduced_array(label, _Records(kernel), grid, margin, (), np.empty(0, dtype))]

    return over_time(plan, ds, names, [[]], per_row)[0]


@dataclass(frozen=True)
class _Records:
    kernel: Kernel

    def summarise(self, block: Block, *arrays: np.ndarray) -> list[np.ndarray]:
        return [self.kernel(block, *arrays)]

    def merge(self, earlier: list[np.ndarray], later: list[np.ndarray]) -> list[np.ndarray]:
        return earlier + later

    def finish(self, rows: Rows, parts: list[np.ndarray]) -> np.ndarray:
        records = np.concatenate(parts)
        records = records[np.argsort(records["row"], kind="stable")]
        cuts = np.searchsorted(records["row"], np.arange(1, rows.lengths.size))
        return np.fromiter(np.split(records, cuts), object)
