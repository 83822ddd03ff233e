"""How a study is cut into tasks, and what one task does.

A *piece* is what kernels see at one time: a chunk, or several where many channels make chunks
short. A *stretch* is the consecutive pieces that one task goes through. Short recordings are one
stretch each, and a *group* of them shares a task. None of this depends on the steps, so that
different reductions of a study fall into the same tasks and can share their reading.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from emgxr.chunks.blocks import Rows, batches, padded
from emgxr.chunks.chains import Chain, Excerpt, Sources, Step
from emgxr.chunks.grid import Graph, Grid, Index, edges_of

# Against a piece of this many samples, seven seconds of margin at 2 kHz add a fifth.
_PIECE_SAMPLES = 2**17
_WIDE_CHUNK = 2**20  # Values. A chunk with fewer was made short on purpose, and is left so.
_PIECE_VALUES = 2**24
_FEW_CHUNKS = 2**23  # Values that a task may be handed, and that repay reading their neighbours.
_STRETCH_VALUES, _GROUP_VALUES = 2**26, 2**25  # A second or two of work.
_RECORDING_COST = 150_000  # The values that take as long as the bookkeeping of one recording.
_TASKS = 32  # A study is cut into at least so many, if that leaves each a few chunks.

Piece = tuple[int, int]
_APART = ContextVar("recordings_apart", default=False)


@contextmanager
def recordings_apart(apart: bool = True) -> Iterator[None]:
    """Give each recording tasks of its own in what is built here, so that any can be left out."""
    token = _APART.set(apart)
    try:
        yield
    finally:
        _APART.reset(token)


def chunks_in_a_piece(grid: Grid) -> int:
    values = math.prod(map(max, grid.chunks))
    if values < _WIDE_CHUNK:
        return 1
    return max(min(_PIECE_VALUES // values, _PIECE_SAMPLES // max(grid.chunks[-1])), 1)


def stretches_of(grid: Grid, rows: Rows, reading: bool) -> list[list[Piece]]:
    """A recording's stretches. One that is handed its chunks is a single piece."""
    filled = grid.filled(rows)
    if len(filled) < 2:
        return [[(0, rows.longest)]] if filled else []
    edges = {edge for edge in grid.edges[:: chunks_in_a_piece(grid)] if edge < rows.longest}
    pieces = list(itertools.pairwise([*sorted(edges), rows.longest]))
    total = math.prod(map(sum, grid.chunks))
    budget = min(max(total / _TASKS, min(total / 8, _FEW_CHUNKS)), _STRETCH_VALUES)
    each = rows.lengths.size * rows.longest / len(pieces)
    return _evenly(pieces, max(round(budget / each), 1) if reading else 1)


def _evenly(items: list[Any], most: int) -> list[list[Any]]:
    count = -(-len(items) // most)
    return [items[len(items) * k // count : len(items) * (k + 1) // count] for k in range(count)]


def groups_of(grid: Grid, reading: bool) -> list[list[range]]:
    """Along each dim but time, the runs of blocks that share a task and a chunk of the result."""
    cost = grid.lengths
    for axis, sizes in enumerate(grid.chunks[:-1]):
        if 0 in sizes:
            return [[range(i, i + 1) for i in range(len(sizes))] for sizes in grid.chunks[:-1]]
        cost = np.add.reduceat(cost, edges_of(sizes)[:-1], axis)
    cost = cost + _RECORDING_COST * (cost > 0)
    most = _GROUP_VALUES if reading else _FEW_CHUNKS // 2
    budget = 0 if _APART.get() else min(cost.sum() / _TASKS, most)
    groups = []
    for axis in reversed(range(cost.ndim)):
        firsts, load = [], np.inf
        for i, block in enumerate(np.moveaxis(cost, axis, 0)):
            load = load + block
            if np.max(load) >= budget:
                firsts.append(i)
                load = block
        groups.append([range(*pair) for pair in itertools.pairwise([*firsts, cost.shape[axis]])])
        cost = np.add.reduceat(cost, firsts, axis)
    return groups[::-1]


class Job(Protocol):
    """What is made of the end of a chain. `name` is that of the chain's last link."""

    @property
    def name(self) -> str: ...

    def begin(self) -> Any:
        """What every batch of rows starts from."""

    def add(self, made: Any, chain: Chain, start: int, stop: int, /) -> Any:
        """What has been made of a batch of rows after one more piece."""

    def result(self, rows: Rows, parts: list[slice], made: list[Any]) -> Any:
        """The stretch's result, from what was made of each batch."""


class Reading(NamedTuple):
    """The tasks that give one excerpt of the sources, and the key of each source among them."""

    keys: dict[str, Any]
    tasks: Graph  # Empty, if other tasks make it.
    # For some sources, the same in two parts that can be read by themselves.
    halves: dict[str, list[tuple[Piece, Any, Graph]]]

    def values(self, given: Mapping[Any, Any]) -> dict[str, Any]:
        done: dict[Any, Any] = {}
        return {name: self._value(key, given, done) for name, key in self.keys.items()}

    def _value(self, key: Any, given: Mapping[Any, Any], done: dict[Any, Any]) -> Any:
        if key in given:
            return given[key]
        if key not in done:
            task = self.tasks[key]
            done[key] = task({need: self._value(need, given, done) for need in task.dependencies})
        return done[key]


@dataclass(frozen=True, slots=True)
class Stretch:
    """All that it takes to do one job on one stretch of one block of rows."""

    job: Any  # A `Job`. One that reads for itself also has `unfinished` and `joined`.
    index: Index
    pieces: tuple[Piece, ...]
    width: int  # Of the widest piece in the study, which decides the batches of rows.
    reach: tuple[int, int]  # How far before and after a piece the sources may be needed.
    computed: frozenset[str]  # The sources that other stretches help to make.
    steps: Mapping[str, Step]
    rows: Mapping[str, Rows]  # As each step knows them.
    readings: Mapping[Piece, Reading]

    def batches(self) -> list[slice]:
        return batches(self.rows[self.job.name].lengths.size, self.width)

    def handed(self, piece: Piece) -> "Stretch":
        """One of its pieces, on chunks that other tasks make."""
        start, stop = piece[0] - self.reach[0], piece[1] + self.reach[1]
        near = {
            (first, last): Reading(reading.keys, {}, {})
            for (first, last), reading in self.readings.items()
            if first < stop and last > start
        }
        return replace(self, job=self.job.unfinished(), pieces=(piece,), readings=near)


def run_together(stretches: Sequence[Stretch], given: Mapping[Any, Any]) -> list[Any]:
    """Do jobs on the same pieces, with each excerpt read and each step run once for all of them.

    `given` holds the chunks that other tasks made.
    """
    steps = {name: step for one in stretches for name, step in one.steps.items()}
    rows = {name: own for one in stretches for name, own in one.rows.items()}
    sources, jobs = Sources(_excerpts(stretches, given)), [one.job for one in stretches]
    parts = stretches[0].batches()
    made: list[list[Any]] = [[job.begin()] * len(parts) for job in jobs]
    for start, stop in stretches[0].pieces:
        for k, part in enumerate(parts):
            chain = Chain(steps, rows, sources, part)
            sources.release(chain.expect((job.name for job in jobs), start, stop))
            for job, own in zip(jobs, made, strict=True):
                own[k] = job.add(own[k], chain, start, stop)
    return [job.result(rows[job.name], parts, own) for job, own in zip(jobs, made, strict=True)]


def _excerpts(stretches: Sequence[Stretch], given: Mapping[Any, Any]) -> Iterator[Excerpt]:
    merged: dict[Piece, Reading] = defaultdict(lambda: Reading({}, {}, {}))
    readings = [pair for one in stretches for pair in one.readings.items()]
    # A reduction that was built after its sources travelled knows no halves of their chunks.
    whole = {(span, name) for span, one in readings for name in one.keys if name not in one.halves}
    for span, (keys, tasks, halves) in readings:
        for name, key in keys.items():
            parts = [(span, key, tasks)] if (span, name) in whole else halves[name]
            for part, own, behind in parts:
                merged[part].keys[name] = own
                merged[part].tasks.update(behind)
    for span, reading in merged.items():
        yield Excerpt(*span, frozenset(reading.keys), partial(reading.values, given))


@dataclass(frozen=True, slots=True)
class KeepChunks:
    """The job that gives one output of a step as it is, in chunks with these edges."""

    name: str
    edges: Sequence[int]

    def begin(self) -> list[np.ndarray]:
        return []

    def add(self, chunks: Any, chain: Chain, start: int, stop: int) -> list[np.ndarray]:
        """Every batch fills its rows of the same chunks, so that the piece is held only once."""
        (output,) = chain.steps[self.name].inputs
        x, count = chain.take(output, start, stop), math.prod(chain.rows[self.name].shape)
        spans = list(itertools.pairwise(edge - start for edge in self.edges))
        if len(x) == count and len(spans) == 1:
            return [padded(x, spans[0][1])]
        if not chunks:
            chunks += [np.empty((count, last - first), x.dtype) for first, last in spans]
        for chunk, (first, last) in zip(chunks, spans, strict=True):
            chunk[chain.batch] = padded(x[:, first:last], last - first)
        return chunks

    def result(self, rows: Rows, parts: list[slice], made: list[Any]) -> list[np.ndarray]:
        return [chunk.reshape(*rows.shape, chunk.shape[1]) for chunk in made[0]]
