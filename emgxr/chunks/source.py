"""Lazy arrays from files and from arrays that users bring, and the size of their chunks."""

import itertools
import operator
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import Task, TaskRef

from emgxr.chunks.blocks import NO_MARGIN, Rows, padded, padding
from emgxr.chunks.chains import Chain
from emgxr.chunks.grid import Graph, Grid, Index, add_task, as_array, regions
from emgxr.chunks.layers import ReadLayer
from emgxr.chunks.reductions import Summarise, reduced_array
from emgxr.chunks.sharing import offering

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
    plan: Callable[[Index, int, int], Read],
    lengths: np.ndarray,
    channels: int | Sequence[int | None],
    *,
    chunk: int | None = None,
    dtypes: Sequence[Any] = (float,),
    faults: np.ndarray | None = None,
    in_part: bool = True,
) -> list[da.Array]:
    """Recordings × channels × time for each dtype, for recordings on a grid of `lengths`.

    ``plan(index, start, stop)`` is asked now for each chunk that is not padding, and what it
    returns is called when that chunk is computed. With `in_part` it is later asked for margins too.
    `identity` must differ whenever the values do. `channels` may be a count for each dtype, where
    None means no such dim.

    `faults` is what is known to be wrong with each recording, or "". With it, each read gives one
    more item, its own fault, and one more array is returned: each recording's first fault.
    """
    counts = list(channels) if isinstance(channels, Sequence) else [channels for _ in dtypes]
    widths = cut(int(lengths.max()), chunk or time_chunk(lengths, counts[0] or 1))
    name = f"{label}-{tokenize(identity, lengths, counts, widths, dtypes)}"
    inner: list[Index] = [() if count is None else (count,) for count in counts]
    reads = _Reads(name, plan, lengths, inner, len(dtypes) == 1 and faults is None)
    filled = {}
    for index in np.ndindex(lengths.shape):
        for j in range(-(-int(lengths[index]) // max(widths[0], 1))):
            filled[index, j] = reads.task((name, *index, 0, j), index, j * widths[0], widths[j])
    tasks = ReadLayer({task.key: task for task in filled.values()})
    shared = [] if reads.alone else [offering(name, tasks, ((1,),), object)]

    def output(k: int, dtype: Any, within: Index) -> da.Array:
        own, graph = name if reads.alone else f"{name}-{k}", Graph()
        for index, j in itertools.product(np.ndindex(lengths.shape), range(len(widths))):
            key = (own, *index, *(0 for _ in within), j)
            if (index, j) not in filled:
                add_task(graph, key, padding, (*(1 for _ in index), *within, widths[j]), dtype)
            elif reads.alone:
                graph[key] = filled[index, j]
            else:
                add_task(graph, key, operator.getitem, TaskRef(filled[index, j].key), k)
        layer = ReadLayer(graph)
        layer.lengths = lengths.reshape((*lengths.shape, *(1 for _ in within)))
        layer.reread = partial(reads.part, k, dtype) if in_part else None
        chunks = (*((1,) * size for size in lengths.shape), *((n,) for n in within), widths)
        return offering(own, layer, chunks, dtype, shared)

    arrays = [output(k, dtype, inner[k]) for k, dtype in enumerate(dtypes)]
    if faults is not None:
        arrays.append(_first_faults(output(len(dtypes), float, inner[0]), lengths, faults))
    return arrays


@dataclass(frozen=True)
class _Reads:
    name: str
    plan: Callable[[Index, int, int], Read]
    lengths: np.ndarray
    inner: Sequence[Index]  # For each array of a read, its dims between recordings and time.
    alone: bool  # A read gives one array, and no tuple.

    def task(self, key: Any, index: Index, start: int, width: int) -> Task:
        read = self.plan(index, start, min(start + width, int(self.lengths[index])))
        shapes = [(*(1 for _ in index), *within, width) for within in self.inner]
        return Task(key, _read_block, read, shapes)

    def part(self, k: int, dtype: Any, index: Index, start: int, stop: int) -> tuple[Any, Graph]:
        """The key of some samples of the k-th array, and the tasks behind it."""
        index = index[: self.lengths.ndim]
        key = (f"part-{self.name}", *index, start, stop)
        if start >= self.lengths[index]:
            shape = (*(1 for _ in index), *self.inner[k], stop - start)
            return (*key, k), {(*key, k): Task((*key, k), padding, shape, dtype)}
        graph = {key: self.task(key, index, start, stop - start)}
        if self.alone:
            return key, graph
        return add_task(graph, (*key, k), operator.getitem, TaskRef(key), k).key, graph


def _read_block(read: Read, shapes: Sequence[Index]) -> Any:
    found = read()
    items = found if isinstance(found, tuple) else (found,)
    blocks = [padded(x, shape[-1]).reshape(shape) for x, shape in zip(items, shapes, strict=False)]
    return (*blocks, *items[len(shapes) :]) if isinstance(found, tuple) else blocks[0]


def _first_faults(by_chunk: da.Array, lengths: np.ndarray, known: Any) -> da.Array:
    """Each recording's first fault, from an array that has a text in the place of each chunk."""
    rows = np.broadcast_to(lengths[..., None], by_chunk.shape[:-1])
    grid = Grid([by_chunk], rows, np.broadcast_to("", rows.shape), [], [])
    found = reduced_array(
        "faults", _FirstFault(), grid, NO_MARGIN, (), "", kind=_Faults, rides=True
    )
    name, chunks = f"fault-{tokenize(found.name, known.tolist())}", found.chunks[: known.ndim]
    graph: Graph = {}
    for index, region in regions(chunks):
        add_task(
            graph,
            (name, *index),
            _known_first,
            known[(*region, ...)],
            TaskRef((found.name, *index, 0)),
        )
    return as_array(name, graph, chunks, object, [found])


class _Faults(Summarise):
    def add(self, made: Any, chain: Chain, start: int, stop: int) -> str:
        (source,) = chain.steps[self.name].inputs
        faults = [fault for _, fault in chain.sources.overlapping(source.name, start, stop)]
        return next(filter(None, [made, *faults]), "")


@dataclass(frozen=True)
class _FirstFault:
    def merge(self, earlier: str, later: str) -> str:
        return earlier or later

    def finish(self, rows: Rows, fault: str) -> np.ndarray:
        return np.full(rows.lengths.size, fault, object)


def _known_first(known: np.ndarray, found: np.ndarray) -> np.ndarray:
    return np.where(known == "", found[..., 0], known)


def from_user_array(data: Any) -> da.Array:
    """Participant × channel × time as lazy float64, with ±inf and masked samples as NaN."""
    if isinstance(data, da.Array):
        return _subdivided(data).map_blocks(_as_samples, meta=np.empty((0, 0, 0)))
    # The copy keeps later changes to the user's array out. A mapped file may not fit in memory.
    convert = not isinstance(data, np.memmap)

    def plan(index: tuple[int, ...], start: int, stop: int) -> Any:
        part = data[(*index, slice(None), slice(start, stop))]
        return partial(np.asarray, _as_samples(part)) if convert else partial(_as_samples, part)

    lengths = np.full(data.shape[0], data.shape[2])
    return from_reads("array", uuid.uuid4().hex, plan, lengths, data.shape[1], in_part=not convert)[
        0
    ]


def _as_samples(block: np.ndarray) -> np.ndarray:
    samples = np.array(np.ma.getdata(block), float, order="C")
    for missing in (np.isinf(samples), np.ma.getmask(block)):
        if missing.any():
            samples[missing] = np.nan
    return samples


def _subdivided(data: da.Array) -> da.Array:
    """Split chunks that are too large to hold several of. Others stay as the user made them."""
    if np.prod(data.chunksize) <= 2 * CHUNK_VALUES:
        return data
    size = time_chunk(np.array([data.chunksize[2]]), data.chunksize[1])
    along = tuple(part for width in data.chunks[2] for part in cut(width, size))
    return data.rechunk({0: 1, 2: along})
