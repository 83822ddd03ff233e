"""Four ways to run a kernel along time: keep the axis, reduce it, replace it, or collect a table.

A kernel is called as ``kernel(block, *arrays)``, with one contiguous rows × time array for each
variable. It must not change them. Padding is NaN, or is cut off. Kernels must pickle, so use a
module's function, a ``functools.partial`` of one, or a dataclass.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import dask.array as da
import numpy as np
import xarray as xr

from emgxr.chunks.blocks import (
    NO_MARGIN,
    Arrays,
    Block,
    Margin,
    Rows,
    assemble,
    batches,
    in_batches,
    join,
    padded,
    padding,
)
from emgxr.chunks.grid import Graph, Grid, add_task, as_array, over_time
from emgxr.chunks.second_pass import is_reread

Kernel = Callable[..., Any]
_MERGED_AT_ONCE = 8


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
        outputs = [name] if len(dtypes) == 1 else [f"{name}-{k}" for k in range(len(dtypes))]
        graph: Graph = {}
        for index, rows in grid.row_blocks():
            filled = set(grid.filled(rows))
            for j, width in enumerate(grid.chunks[-1]):
                if j not in filled:
                    for output, dtype in zip(outputs, dtypes, strict=True):
                        add_task(graph, (output, *index, j), padding, (*rows.shape, width), dtype)
                    continue
                chunk = grid.with_margins(graph, name, index, rows, j, margin)
                done = add_task(graph, (name, *index, j), _map_block, kernel, *chunk)
                for k, output in enumerate(outputs if len(outputs) > 1 else ()):
                    add_task(graph, (output, *index, j), operator.getitem, done, k)
        return split_outputs(name, outputs, graph, grid.chunks, dtypes, grid.arrays)

    results = over_time(plan, ds, names, [["time"]] * len(dtypes), per_row)
    return [result.transpose(*ds.variables[names[0]].dims, ...) for result in results]


def split_outputs(
    name: str,
    outputs: Sequence[str],
    graph: Graph,
    chunks: Any,
    dtypes: Sequence[Any],
    inputs: Sequence[da.Array] = (),
) -> list[da.Array]:
    """One array for each output of a graph, all standing on its shared tasks."""
    if list(outputs) == [name]:
        return [as_array(name, graph, chunks, dtypes[0], inputs)]
    layers: dict[str, Graph] = {output: {} for output in outputs}
    shared: Graph = {}
    for key, task in graph.items():
        layers.get(key[0], shared)[key] = task
    base = as_array(name, shared, chunks, object, inputs)
    return [
        as_array(output, layers[output], chunks, dtype, [base])
        for output, dtype in zip(outputs, dtypes, strict=True)
    ]


def _map_block(
    kernel: Kernel, rows: Rows, start: int, before: Arrays | None, own: Arrays, after: Arrays | None
) -> Any:
    count, shape = rows.lengths.size, own[0].shape
    parts, wholes = batches(count, shape[-1]), list[np.ndarray]()
    for part, block, arrays in in_batches(parts, rows, start, before, own, after):
        found = kernel(block, *arrays)
        results = [
            padded(result[:, block.own], shape[-1])
            for result in (found if isinstance(found, tuple) else [found])
        ]
        if len(parts) == 1:
            wholes = results
            break
        wholes = wholes or [np.empty((count, shape[-1]), result.dtype) for result in results]
        for whole, result in zip(wholes, results, strict=True):
            whole[part] = result
    return tuple(w.reshape(shape) for w in wholes) if wholes[1:] else wholes[0].reshape(shape)


class Reduction(Protocol):
    """Summaries of chunks that merge into a few values for each row, whatever the other rows."""

    def summarise(self, block: Block, /, *arrays: np.ndarray) -> Any:
        """The summary of the block's own columns."""

    def merge(self, earlier: Any, later: Any, /) -> Any:
        """The summary of two neighbouring stretches. It changes neither."""

    def finish(self, rows: Rows, summary: Any, /) -> np.ndarray:
        """Rows × values, from the summary of the whole axis."""


@dataclass(frozen=True)
class _Batched:
    """A reduction that keeps one summary for each batch of rows."""

    reduction: Reduction
    parts: list[slice]

    def summarise(self, *chunk: Any) -> list[Any]:
        taken = in_batches(self.parts, *chunk)
        return [self.reduction.summarise(block, *arrays) for _, block, arrays in taken]

    def merge(self, earlier: list[Any], later: list[Any]) -> list[Any]:
        return list(map(self.reduction.merge, earlier, later))

    def finish(self, rows: Rows, *summaries: list[Any]) -> np.ndarray:
        merged = _merge(self.merge, *summaries)
        values = np.concatenate([*map(self.reduction.finish, map(rows.within, self.parts), merged)])
        return values.reshape(*rows.shape, values.shape[-1])

    def whole(self, rows: Rows, *chunk: Any) -> np.ndarray:
        return self.finish(rows, self.summarise(rows, *chunk))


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
        name = grid.name(label, reduction, margin, size)
        one_pass = margin != NO_MARGIN and not any(map(is_reread, grid.arrays))
        merged = _merge_chain if one_pass else merge_tree
        graph: Graph = {}
        widest = max(grid.chunks[-1])
        for index, rows in grid.row_blocks():
            key = (name, *index, 0)
            batched = _Batched(reduction, batches(rows.lengths.size, widest))
            chunks = [
                grid.with_margins(graph, name, index, rows, j, margin) for j in grid.filled(rows)
            ]
            if not chunks:
                add_task(graph, key, padding, (*rows.shape, size), float)
            elif len(chunks) == 1:
                add_task(graph, key, batched.whole, *chunks[0])
            else:
                parts = [
                    add_task(graph, (f"summary-{name}", *index, j), batched.summarise, *chunk)
                    for j, chunk in enumerate(chunks)
                ]
                parts = merged(graph, (f"merge-{name}", *index), batched.merge, parts)
                add_task(graph, key, batched.finish, rows, *parts)
        return [as_array(name, graph, (*grid.chunks[:-1], (size,)), float, grid.arrays)]

    return over_time(plan, ds, names, [[dim]], per_row)[0]


def merge_tree(graph: Graph, stem: tuple[Any, ...], merge: Kernel, parts: list[Any]) -> list[Any]:
    """Merge neighbouring results until few are left, so that they are never all in memory."""
    while len(parts) > _MERGED_AT_ONCE:
        parts = [
            add_task(graph, (*stem, len(parts), k), _merge, merge, *parts[k : k + _MERGED_AT_ONCE])
            for k in range(0, len(parts), _MERGED_AT_ONCE)
        ]
    return parts


def _merge_chain(graph: Graph, stem: tuple[Any, ...], merge: Kernel, parts: list[Any]) -> list[Any]:
    """Merge from the first result on, which makes Dask read a recording from start to end.

    Under a tree it starts in several places, and at each holds chunks for their neighbours'
    margins. Data that are read twice need the tree: a chain in either pass scatters the reads.
    """
    if len(parts) <= _MERGED_AT_ONCE:
        return parts
    merged = parts[0]
    for k, part in enumerate(parts[1:]):
        # The final 0 keeps these keys apart from those that Dask gives to the tasks it fuses.
        merged = add_task(graph, (*stem, k, 0), _merge, merge, merged, part)
    return [merged]


def _on_chunk(kernel: Kernel, *chunk: Any) -> Any:
    block, arrays = assemble(*chunk)
    return kernel(block, *arrays)


def _merge(merge: Kernel, *summaries: Any) -> Any:
    return functools.reduce(merge, summaries)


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
        name = grid.name(label, kernel, margin)
        graph: Graph = {}
        for index, rows in grid.row_blocks():
            parts = [
                add_task(
                    graph,
                    (f"part-{name}", *index, j),
                    _on_chunk,
                    kernel,
                    *grid.with_margins(graph, name, index, rows, j, margin),
                )
                for j in grid.filled(rows)
            ]
            add_task(graph, (name, *index), _by_row, rows, np.empty(0, dtype), *parts)
        return [as_array(name, graph, grid.chunks[:-1], object, grid.arrays)]

    return over_time(plan, ds, names, [[]], per_row)[0]


def _by_row(rows: Rows, *parts: np.ndarray) -> np.ndarray:
    records = np.concatenate(parts)
    records = records[np.argsort(records["row"], kind="stable")]
    cuts = np.searchsorted(records["row"], np.arange(1, rows.lengths.size))
    return np.fromiter(np.split(records, cuts), object).reshape(rows.shape)
