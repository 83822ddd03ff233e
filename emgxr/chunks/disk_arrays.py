"""Moving chunks to and from an array on disk."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import TaskRef

from emgxr.chunks.blocks import is_padding
from emgxr.chunks.grid import Graph, Region, add_task, as_array, is_lazy, regions
from emgxr.chunks.layers import ReadLayer
from emgxr.chunks.sharing import offering
from emgxr.chunks.source import CHUNK_VALUES, cut, time_chunk

Read = Callable[[], np.ndarray]
Write = Callable[[Region, np.ndarray], None]


def usual_chunks(variable: xr.Variable) -> tuple[int, ...]:
    """One recording with all its channels, cut along time."""
    along = (
        "time" if "time" in variable.dims else max(variable.dims, key=variable.sizes.__getitem__)
    )
    whole = [d for d in variable.dims if d in ("channel", "lag", "feature", "frequency", "epoch")]
    rows = math.prod(variable.sizes[dim] for dim in whole if dim != along)
    sizes: dict[Any, int] = {dim: variable.sizes[dim] for dim in whole}
    sizes[along] = min(time_chunk(np.array([variable.sizes[along]]), rows), CHUNK_VALUES)
    return tuple(max(sizes.get(dim, 1), 1) for dim in variable.dims)


def regular(variable: xr.Variable) -> da.Array:
    """The values in chunks of one size, as a store needs them."""
    if not is_lazy(variable):
        return da.from_array(variable.values, usual_chunks(variable), name=False)
    sizes = variable.data.chunksize
    return variable.data.rechunk(usual_chunks(variable) if math.prod(sizes) > 2**25 else sizes)


def generated(values: Callable[[np.ndarray], np.ndarray], size: int) -> da.Array:
    """A long axis, from a function of the positions along it."""
    return da.arange(size, chunks=CHUNK_VALUES, dtype=np.int64).map_blocks(values, dtype=float)


def writing(arrays: Sequence[da.Array], writes: Sequence[Write]) -> list[da.Array]:
    """Tiny arrays whose computation writes each chunk, where that chunk was made.

    Arrays with the same chunks share tasks, so that none waits in memory for another's turn.
    """
    groups: dict[Any, list[tuple[da.Array, Write]]] = {}
    for array, write in zip(arrays, writes, strict=True):
        groups.setdefault(array.chunks, []).append((array, write))
    results = []
    for chunks, group in groups.items():
        members, targets = zip(*group, strict=True)
        name = f"write-{tokenize(members, targets)}"
        graph: Graph = {}
        for index, region in regions(chunks):
            blocks = [TaskRef((array.name, *index)) for array in members]
            add_task(graph, (name, *index), _write_blocks, targets, region, *blocks)
        results.append(as_array(name, graph, [(1,) * len(c) for c in chunks], bool, members))
    return results


def _write_blocks(writes: Sequence[Write], region: Region, *blocks: np.ndarray) -> np.ndarray:
    for write, block in zip(writes, blocks, strict=True):
        if not is_padding(block):
            write(region, block)
    return np.ones((1,) * len(region), bool)


def reading(
    identity: Any, plan: Callable[[Region], Read], variable: xr.Variable, sizes: Sequence[int]
) -> da.Array:
    """A lazy array shaped like `variable`. ``plan(region)`` gives the call that reads a chunk."""
    chunks = tuple(map(cut, variable.shape, sizes))
    name = f"load-{tokenize(identity, chunks)}"
    graph: Graph = {}
    for index, region in regions(chunks):
        add_task(graph, (name, *index), plan(region))
    return offering(name, ReadLayer(graph), chunks, variable.dtype)
