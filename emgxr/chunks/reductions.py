"""The tasks that reduce time: one a stretch or a group of recordings, and those that merge them."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, Protocol, Self

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import TaskRef

from emgxr.chunks.blocks import Block, Margin, Rows
from emgxr.chunks.chains import Chain, Kernel
from emgxr.chunks.grid import Graph, Grid, Index, Region, add_task, edges_of
from emgxr.chunks.layers import ReductionLayer
from emgxr.chunks.lineage import Lineage, Planner
from emgxr.chunks.second_pass import is_reread
from emgxr.chunks.sharing import Work, offering
from emgxr.chunks.stretches import Piece, groups_of, stretches_of

_MERGED_AT_ONCE = 8


class Reduction(Protocol):
    """Summaries of chunks that merge into a few values for each row, whatever the other rows."""

    def summarise(self, block: Block, /, *arrays: np.ndarray) -> Any:
        """The summary of the block's own columns."""

    def merge(self, earlier: Any, later: Any, /) -> Any:
        """The summary of two neighbouring stretches. It changes neither."""

    def finish(self, rows: Rows, summary: Any, /) -> np.ndarray:
        """Rows × values, from the summary of the whole axis."""


@dataclass(frozen=True)
class Summarise:
    """The job that summarises each batch of rows. On a `whole` recording it also finishes."""

    name: str
    reduction: Reduction
    whole: bool

    def begin(self) -> None:
        return None

    def add(self, made: Any, chain: Chain, start: int, stop: int) -> Any:
        block, arrays = chain.arguments(self.name, start, stop)
        summary = self.reduction.summarise(block, *arrays)
        return summary if made is None else self.reduction.merge(made, summary)

    def result(self, rows: Rows, parts: list[slice], made: list[Any]) -> Any:
        return _finish(self.reduction, rows, parts, made) if self.whole else made

    def unfinished(self) -> Self:
        return replace(self, whole=False)

    def joined(self, rows: Rows, parts: list[slice], *pieces: list[Any]) -> Any:
        """The result, from that of each piece done `unfinished`."""
        return self.result(rows, parts, _merge(partial(_merge_batches, self.reduction), *pieces))


def reduced_array(
    label: str,
    reduction: Any,
    grid: Grid,
    margin: Margin,
    tail: tuple[int, ...],
    absent: Any,
    *,
    kind: type[Summarise] = Summarise,
    rides: bool = False,
) -> da.Array:
    """The grid's rows × `tail`. Rows without samples hold `absent`: NaN, or else an object.

    One that `rides` reads for itself only in the tasks of another.
    """
    last = grid.name(label, reduction, margin, tail)
    planner, job = Planner(Lineage.of(last, grid, margin), read=True), kind(last, reduction, True)
    groups = groups_of(grid, planner.reading)
    name = f"{label}-{tokenize(last, [[len(run) for run in own] for own in groups])}"
    edges = [edges_of(sizes) for sizes in grid.chunks[:-1]]
    chunks = [
        tuple(at[run.stop] - at[run.start] for run in own)
        for at, own in zip(edges, groups, strict=True)
    ]
    graph: Graph = {}
    works: dict[Any, Work] = {}
    for place in np.ndindex(*map(len, groups)):
        key = (name, *place, *(0 for _ in tail))
        runs = [own[i] for own, i in zip(groups, place, strict=True)]
        shape = (*(sizes[i] for sizes, i in zip(chunks, place, strict=True)), *tail)
        members = list(itertools.product(*runs))
        cuts = {i: stretches_of(grid, grid.rows(i), planner.reading) for i in members}
        if len(members) == 1 and len(cuts[members[0]]) > 1:
            works |= _in_stretches(graph, key, planner, job, members[0], cuts[members[0]])
        elif held := [index for index in members if cuts[index]]:
            stretches = [planner.stretch(job, i, [*itertools.chain(*cuts[i])]) for i in held]
            regions = [_region(edges, runs, index) for index in held]
            works[key] = Work.of(stretches, partial(_gather, shape, absent, regions))
        else:
            add_task(graph, key, _gather, shape, absent, [], [])
    layer = ReductionLayer(graph, {key: work._replace(rides=rides) for key, work in works.items()})
    return offering(name, layer, (*chunks, *((n,) for n in tail)), _dtype(absent), planner.inputs())


def _in_stretches(
    graph: Graph, key: Any, planner: Planner, job: Summarise, index: Index, cuts: list[list[Piece]]
) -> dict[Any, Work]:
    """The works of a long recording. The tasks that merge them go into `graph`."""
    stretches = [planner.stretch(job.unfinished(), index, pieces) for pieces in cuts]
    works = {
        (f"stretch-{key[0]}", *index, k): Work.of([one], itemgetter(0))
        for k, one in enumerate(stretches)
    }
    waits = not planner.reading and any(planner.furthest)
    in_order = waits and not any(map(is_reread, planner.grid.arrays))
    parts = (_merge_in_order if in_order else merge_tree)(
        graph,
        (f"merge-{key[0]}", *index),
        partial(_merge_batches, job.reduction),
        [*map(TaskRef, works)],
    )
    add_task(graph, key, job.joined, planner.grid.rows(index), stretches[0].batches(), *parts)
    return works


def _region(edges: Sequence[list[int]], runs: Sequence[range], index: Index) -> Region:
    """Where a block lies in its group."""
    return tuple(
        slice(at[i] - at[run.start], at[i + 1] - at[run.start])
        for at, run, i in zip(edges, runs, index, strict=True)
    )


def _dtype(absent: Any) -> type:
    return float if isinstance(absent, float) else object


def _gather(shape: Index, absent: Any, regions: list[Region], results: list[Any]) -> np.ndarray:
    values: Any = np.empty(shape, _dtype(absent))
    values.fill(absent)
    for region, result in zip(regions, results, strict=True):
        values[(*region, ...)] = result
    return values


def _merge_batches(reduction: Reduction, earlier: list[Any], later: list[Any]) -> list[Any]:
    return list(map(reduction.merge, earlier, later))


def _finish(reduction: Reduction, rows: Rows, parts: list[slice], merged: list[Any]) -> np.ndarray:
    values = np.concatenate([*map(reduction.finish, map(rows.within, parts), merged)])
    return values.reshape((*rows.shape, *values.shape[1:]))


def merge_tree(graph: Graph, stem: tuple[Any, ...], merge: Kernel, parts: list[Any]) -> list[Any]:
    """Merge neighbouring results until few are left, so that they are never all in memory."""
    while len(parts) > _MERGED_AT_ONCE:
        parts = [
            add_task(graph, (*stem, len(parts), k), _merge, merge, *parts[k : k + _MERGED_AT_ONCE])
            for k in range(0, len(parts), _MERGED_AT_ONCE)
        ]
    return parts


def _merge_in_order(
    graph: Graph, stem: tuple[Any, ...], merge: Kernel, parts: list[Any]
) -> list[Any]:
    """Merge from the first result on, which makes Dask read a recording from start to end.

    Under a tree it starts in several places, and at each holds chunks for their neighbours'
    margins. Data that are read twice need the tree: this order in either pass scatters the reads.
    """
    if len(parts) <= _MERGED_AT_ONCE:
        return parts
    merged = parts[0]
    for k, part in enumerate(parts[1:]):
        # The final 0 keeps these keys apart from those that Dask gives to the tasks it fuses.
        merged = add_task(graph, (*stem, k, 0), _merge, merge, merged, part)
    return [merged]


def _merge(merge: Kernel, *summaries: Any) -> Any:
    return functools.reduce(merge, summaries)
