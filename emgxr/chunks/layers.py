"""Our three kinds of layer in a Dask graph: reads, steps and reductions."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from dask.highlevelgraph import Layer, MaterializedLayer
from dask.task_spec import Task

from emgxr.chunks.blocks import NO_MARGIN, Rows, padding
from emgxr.chunks.chains import Input, Step
from emgxr.chunks.grid import Graph, Index
from emgxr.chunks.lineage import Lineage, Planner
from emgxr.chunks.sharing import Culled, Offer, Offered, Work, culled, task_of
from emgxr.chunks.stretches import KeepChunks, chunks_in_a_piece


class ReadLayer(MaterializedLayer):
    """Chunks read from files. ``reread(index, start, stop)`` plans a part of one."""

    lengths: np.ndarray | None = None
    reread: Callable[[Index, int, int], tuple[Any, Graph]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        # Planning needs all that is known of a study's files, and is over before a graph travels.
        return {**self.__dict__, "reread": None}

    def cull(self, keys: set[Any], all_hlg_keys: Collection[Any]) -> Culled:
        graph = _needed(self.mapping, keys)
        return culled(self, graph, Offer(reads=graph))


class ReductionLayer(MaterializedLayer):
    """The tasks of some `works`, and ordinary ones that merge their results."""

    computes = True

    def __init__(self, graph: Graph, works: Mapping[Any, Work]) -> None:
        super().__init__(graph | {key: task_of(key, work) for key, work in works.items()})
        self.works = works

    def cull(self, keys: set[Any], all_hlg_keys: Collection[Any]) -> Culled:
        graph = _needed(self.mapping, keys)
        offered = [(work, {key: None}) for key, work in self.works.items() if key in graph]
        return culled(self, graph, Offer(offered))


def _needed(tasks: Mapping[Any, Any], keys: set[Any]) -> Graph:
    graph, waiting = {}, [key for key in tasks if key in keys]
    while waiting:
        if (key := waiting.pop()) in tasks and key not in graph:
            graph[key] = tasks[key]
            waiting += tasks[key].dependencies
    return graph


class StepLayer(Layer):
    """The chunks of one output of a step. Their tasks are only built if they are asked for."""

    has_legacy_tasks, computes = False, True

    def __init__(self, name: str, made_by: Lineage, output: int) -> None:
        super().__init__()
        self.name, self.made_by, self.output = name, made_by, Input(made_by.last, output)
        self._dtype = made_by.steps[made_by.last].dtypes[output]
        self._grid = made_by.grids[made_by.last]
        self.lengths, self._counts = self._grid.lengths, tuple(map(len, self._grid.chunks))
        end = Step(f"keep-{name}", (self.output,), NO_MARGIN)
        steps, grids = made_by.steps | {end.name: end}, made_by.grids | {end.name: self._grid}
        self._planner = Planner(Lineage(steps, grids, made_by.sources), read=False)

    def is_materialized(self) -> bool:
        return False

    def get_output_keys(self) -> set[Any]:
        return set(self)

    def __len__(self) -> int:
        return math.prod(self._counts)

    def __iter__(self) -> Iterator[Any]:
        return itertools.product([self.name], *map(range, self._counts))

    def __contains__(self, key: Any) -> bool:
        ours = type(key) is tuple and len(key) == len(self._counts) + 1 and key[0] == self.name
        return ours and all(i in range(n) for i, n in zip(key[1:], self._counts, strict=True))

    def __getitem__(self, key: Any) -> Task:
        if key not in self:
            raise KeyError(key)
        index, j = key[1:-1], key[-1]
        rows = self._grid.rows(index)
        if self._is_filled(rows, j):
            return task_of(key, self._work(index, rows, [j]))
        return Task(key, padding, (*rows.shape, self._grid.chunks[-1][j]), self._dtype)

    def _is_filled(self, rows: Rows, j: int) -> bool:
        return self._grid.edges[j] < min(rows.longest, self._grid.edges[j + 1])

    def _work(self, index: Index, rows: Rows, run: Sequence[int]) -> Work:
        edges = self._grid.edges[run[0] : run[-1] + 2]
        job, piece = (
            KeepChunks(self._planner.lineage.last, edges),
            (edges[0], min(edges[-1], rows.longest)),
        )
        stretch = self._planner.stretch(job, index, [piece])
        return Work.of([stretch], _only if len(run) == 1 else _all)

    def cull(self, keys: set[Any], all_hlg_keys: Collection[Any]) -> Culled:
        """Neighbouring chunks are offered as one piece, so that they share its margins."""
        most = chunks_in_a_piece(self._grid)
        graph, offered = Graph(), list[Offered]()
        wanted = sorted(key for key in keys if key in self)
        for index, row in itertools.groupby(wanted, lambda key: key[1:-1]):
            rows, runs = self._grid.rows(index), defaultdict(list)
            for k, key in enumerate(row):
                if self._is_filled(rows, j := key[-1]):
                    runs[j // most, j - k].append(key)
                else:
                    graph[key] = self[key]
            for run in runs.values():
                work = self._work(index, rows, [key[-1] for key in run])
                if len(run) == 1:
                    graph[run[0]] = task_of(run[0], work)
                    offered.append((work, {run[0]: None}))
                else:
                    graph |= {key: self[key] for key in run}
                    offered.append((work, {key: k for k, key in enumerate(run)}))
        return culled(self, graph, Offer(offered))


def _only(results: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
    return results[0][0]


def _all(results: Sequence[Sequence[np.ndarray]]) -> Sequence[np.ndarray]:
    return results[0]
