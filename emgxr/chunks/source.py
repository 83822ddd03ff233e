"""Lazy arrays from things that can be read by range, and the size of their chunks."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import TaskRef

from emgxr.chunks.blocks import padded, padding
from emgxr.chunks.grid import Graph, add_task, as_array
from emgxr.chunks.plans import merge_tree, split_outputs

CHUNK_VALUES = 2**21
# Filters take some 2,000 samples from each neighbour, which a shorter chunk would not repay.
_SHORTEST_CHUNK = 2**15
# The fixed cost of a chunk and of a chunk of padding, as the values that take as long.
_CHUNK_COST, _PADDING_COST = 150_000, 3_000

# read() gives channels × samples for one stretch: one array, or a tuple with one for each dtype.
Read = Callable[[], Any]


def time_chunk(lengths: np.ndarray, channels: int) -> int:
    """The samples in a chunk: a whole recording, unless that is large or mostly padding."""
    lengths = np.ravel(lengths)
    longest = max(int(lengths.max(initial=0)), 1)
    limit = max(CHUNK_VALUES // max(channels, 1), _SHORTEST_CHUNK)
    if longest <= _SHORTEST_CHUNK:
        return longest
    typical = np.quantile(lengths[lengths > 0], [1, 0.99, 0.9, 0.75, 0.5], method="higher")
    sizes = [max(-(-n // -(-n // limit)), _SHORTEST_CHUNK // 4) for n in map(int, typical)]

    def cost(size: int) -> float:
        filled = np.ceil(lengths / size).sum()
        every = lengths.size * np.ceil(longest / size)
        return float(filled * (size * channels + _CHUNK_COST) + every * _PADDING_COST)

    return min(sizes, key=cost)


def cut(total: int, size: int) -> tuple[int, ...]:
    """Chunks of `size`, and a shorter last one."""
    whole, rest = divmod(total, size)
    return (size,) * whole + ((rest,) if rest or not whole else ())


def from_reads(
    label: str,
    identity: Any,
    plan: Callable[[tuple[int, ...], int, int], Read],
    lengths: np.ndarray,
    channels: int,
    *,
    chunk: int | None = None,
    dtypes: Sequence[Any] = (float,),
    faults: np.ndarray | None = None,
) -> list[da.Array]:
    """Recordings × channels × time, for recordings on a grid of `lengths`.

    ``plan(index, start, stop)`` is asked now for each stretch that is not padding, and what it
    returns is called when that chunk is computed. `identity` must differ whenever the values do.

    `faults` is what is known to be wrong with each recording, or "". With it, each read gives one
    more item, its own fault, and one more array is returned: each recording's first fault.
    """
    widths = cut(int(lengths.max()), chunk or time_chunk(lengths, channels))
    name = f"{label}-{tokenize(identity, lengths, channels, widths, dtypes)}"
    alone = len(dtypes) == 1 and faults is None
    outputs = [name] if alone else [f"{name}-{k}" for k in range(len(dtypes))]
    graph: Graph = {}
    for index in np.ndindex(lengths.shape):
        length = int(lengths[index])
        for j, width in enumerate(widths):
            start, place = j * widths[0], (*index, 0, j)
            shape = (*(1,) * len(index), channels, width)
            if start >= length:
                for output, dtype in zip(outputs, dtypes, strict=True):
                    add_task(graph, (output, *place), padding, shape, dtype)
                continue
            read = plan(index, start, min(start + width, length))
            done = add_task(graph, (name, *place), _read_block, read, shape)
            for k, output in enumerate(() if alone else outputs):
                add_task(graph, (output, *place), operator.getitem, done, k)
    chunks = (*((1,) * size for size in lengths.shape), (channels,), widths)
    arrays = split_outputs(name, outputs, graph, chunks, dtypes)
    if faults is not None:
        arrays.append(_first_faults(name, arrays[0], -(-lengths // max(widths[0], 1)), faults))
    return arrays


def _read_block(read: Read, shape: tuple[int, ...]) -> Any:
    def shaped(item: Any) -> Any:
        return item if isinstance(item, str) else padded(item, shape[-1]).reshape(shape)

    found = read()
    return tuple(map(shaped, found)) if isinstance(found, tuple) else shaped(found)


def _first_faults(reads: str, values: da.Array, counts: np.ndarray, known: np.ndarray) -> da.Array:
    """Each fault leaves its read in a task of its own, so that no chunk waits for the others."""
    name = f"fault-{tokenize(reads, known.tolist())}"
    graph: Graph = {}
    for index in np.ndindex(known.shape):
        parts = [
            add_task(
                graph,
                (f"take-{name}", *index, j),
                operator.getitem,
                TaskRef((reads, *index, 0, j)),
                -1,
            )
            for j in range(counts[index])
        ]
        parts = merge_tree(graph, (f"merge-{name}", *index), _first, parts)
        add_task(graph, (name, *index), _fault_block, known.ndim, known[index], *parts)
    return as_array(name, graph, values.chunks[: known.ndim], object, [values])


def _first(*faults: str) -> str:
    return next(filter(None, faults), "")


def _fault_block(ndim: int, *faults: str) -> np.ndarray:
    return np.full((1,) * ndim, _first(*faults), object)
