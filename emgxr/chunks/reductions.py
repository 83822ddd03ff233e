"""The tasks that reduce time: one a stretch or a group of recordings, and those that merge them."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef

from emgxr.chunks.blocks import Block, Margin, Rows, batches
from emgxr.chunks.chains import Chain, Kernel
from emgxr.chunks.grid import Graph, Grid, Index, Region, add_task, edges_of
from emgxr.chunks.layers import Lineage, Planner, Work, WorkLayer, with_sharing
from emgxr.chunks.second_pass import is_reread
from emgxr.chunks.stretches import groups_of, stretches_of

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

    def add(self, made: Any, chain: Chain, start: int, stop: int) -> Any:
        block, arrays = chain.arguments(self.name, start, stop)
        summary = self.reduction.summarise(block, *arrays)
        return summary if made is None else self.reduction.merge(made, summary)

    def result(self, rows: Rows, parts: list[slice], made: list[Any]) -> Any:
        return _finish(self.reduction, rows, parts, made) if self.whole else made


def reduced_array(
    label: str,
    reduction: Reduction,
    grid: Grid,
    margin: Margin,
    tail: tuple[int, ...],
    absent: Any,
    *,
    job: type[Summarise] = Summarise,
    rides: bool = False,
) -> da.Array:
    """The grid's rows × `tail`. Rows without samples hold `absent`: NaN, or else an object.

    One that `rides` reads for itself only in the tasks of another.
    """
    planner = Planner(
        Lineage.of(grid.name(label, reduction, margin, tail), grid, margin), read=True
    )
    groups, last = groups_of(grid, planner.reading), planner.lineage.last
    name, zeros = grid.name(label, last, groups, planner.reading), (0,) * len(tail)
    margins = any(map(any, planner.lineage.reach().values()))
    in_order = not planner.reading and margins and not any(map(is_reread, grid.arrays))
    edges = [edges_of(sizes) for sizes in grid.chunks[:-1]]
    chunks = [
        [at[r.stop] - at[r.start] for r in runs] for at, runs in zip(edges, groups, strict=True)
    ]
    graph: Graph = {}
    works: dict[Any, Work] = {}
    for place in np.ndindex(*map(len, groups)):
        key, runs = (name, *place, *zeros), [own[i] for own, i in zip(groups, place, strict=True)]
        shape = (*(sizes[i] for sizes, i in zip(chunks, place, strict=True)), *tail)
        members = list(itertools.product(*runs))
        cuts = {
            i: cut for i in members if (cut := stretches_of(grid, grid.rows(i), planner.reading))
        }
        if not cuts:
            add_task(graph, key, _gather, shape, absent, [], [])
        elif len(members) > 1 or len(cuts[members[0]]) == 1:
            whole = job(last, reduction, True)
            stretches = {i: planner.stretch(whole, i, [*itertools.chain(*cuts[i])]) for i in cuts}
            regions = [_region(edges, runs, index) for index in cuts]
            works[key] = planner.work(stretches, partial(_gather, shape, absent, regions))
        else:
            (index,), some, parts = members, job(last, reduction, False), []
            for k, pieces in enumerate(cuts[index]):
                stretch, part = planner.stretch(some, index, pieces), (f"stretch-{name}", *index, k)
                works[part] = planner.work({index: stretch}, _first)
                parts.append(TaskRef(part))
            merged = _merge_in_order if in_order else merge_tree
            parts = merged(
                graph, (f"merge-{name}", *index), partial(_merge_batches, reduction), parts
            )
            rows = grid.rows(index)
            add_task(
                graph,
                key,
                _finish,
                reduction,
                rows,
                batches(rows.lengths.size, stretch.width),
                *parts,
            )
    layer = WorkLayer(graph, {key: work._replace(rides=rides) for key, work in works.items()})
    all_chunks = (*map(tuple, chunks), *((size,) for size in tail))
    return with_sharing(name, layer, all_chunks, _dtype(absent), planner.inputs())


def _region(edges: Sequence[list[int]], runs: Sequence[range], index: Index) -> Region:
    """Where a block lies in its group."""
    return tuple(
        slice(at[i] - at[run.start], at[i + 1] - at[run.start])
        for at, run, i in zip(edges, runs, index, strict=True)
    )


def _dtype(absent: Any) -> type:
    return float if isinstance(absent, float) else object


def _gather(shape: Index, absent: Any, regions: list[Region], results: list[Any]) -> np.ndarray:
    values = np.empty(shape, _dtype(absent))
    values.fill(absent)
    for region, result in zip(regions, results, strict=True):
        values[(*region, ...)] = result
    return values


def _first(results: list[Any]) -> Any:
    return results[0]


def _merge_batches(reduction: Reduction, earlier: list[Any], later: list[Any]) -> list[Any]:
    return list(map(reduction.merge, earlier, later))


def _finish(reduction: Reduction, rows: Rows, parts: list[slice], *summaries: Any) -> np.ndarray:
    merged = _merge(partial(_merge_batches, reduction), *summaries)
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
