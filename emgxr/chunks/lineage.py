"""From the steps behind an array to the stretches that compute it.

A step's layer of the graph remembers its `Lineage`, back to arrays that no step made. The next
step, or a reduction, builds on that lineage instead of on the step's chunks.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import dask.array as da
import numpy as np
from dask.task_spec import Alias, Task

from emgxr.chunks.blocks import Margin
from emgxr.chunks.chains import Input, Kernel, Step
from emgxr.chunks.grid import Graph, Grid, Index, as_task, regions
from emgxr.chunks.stretches import Job, Piece, Reading, Stretch, chunks_in_a_piece

_LONGEST_CHAIN = 32  # Steps call each other, and Python allows only so many calls within calls.
_MOST_TASKS_A_CHUNK = 64  # A chunk that takes more to make is no mere reading.
_EDGE = 2**15  # The samples of a neighbouring chunk that are read first, and mostly suffice.


@dataclass(frozen=True)
class Lineage:
    """The steps that lead from some sources to the one named last, in the order of their making."""

    steps: dict[str, Step]
    grids: dict[str, Grid]
    sources: dict[str, da.Array]

    @classmethod
    def of(
        cls,
        name: str,
        grid: Grid,
        margin: Margin,
        kernel: Kernel | None = None,
        dtypes: Sequence[Any] = (),
    ) -> Self:
        """The lineage of the grid's arrays, and one more step that takes them."""
        steps, grids, sources = dict[str, Step](), dict[str, Grid](), dict[str, da.Array]()
        inputs = []
        for array in grid.arrays:
            layer: Any = array.dask.layers.get(array.name)
            made_by = getattr(layer, "made_by", None)
            if made_by and len(made_by.steps) < _LONGEST_CHAIN:
                steps |= made_by.steps
                grids |= made_by.grids
                sources |= made_by.sources
                inputs.append(layer.output)
            else:
                sources[array.name] = array
                inputs.append(Input(array.name))
        step = Step(name, tuple(inputs), margin, kernel, tuple(dtypes))
        return cls(steps | {name: step}, grids | {name: grid}, sources)

    @property
    def last(self) -> str:
        return next(reversed(self.steps))

    def reach(self) -> dict[str, tuple[int, int]]:
        """How far before and after a stretch each source may be needed."""
        found: dict[str, tuple[int, int]] = defaultdict(lambda: (0, 0))
        for name, step in reversed(self.steps.items()):
            margin, (before, after) = step.margin, found[name]
            before, after = (
                before + margin.allowance(margin.before),
                after + margin.allowance(margin.after),
            )
            for given in step.inputs:
                found[given.name] = (
                    max(found[given.name][0], before),
                    max(found[given.name][1], after),
                )
        return {name: found[name] for name in self.sources}

    def computed_sources(self) -> frozenset[str]:
        """The sources that steps or reductions helped to make, by way of other operations."""
        return frozenset(
            name
            for name, array in self.sources.items()
            if any(getattr(layer, "computes", False) for layer in array.dask.layers.values())
        )


class Planner:
    """Plans the stretches of a lineage. If `reading`, they read their sources themselves."""

    def __init__(self, lineage: Lineage, *, read: bool) -> None:
        self.lineage, self.grid, self._reach = lineage, lineage.grids[lineage.last], lineage.reach()
        self._computed = lineage.computed_sources()
        self._tasks = _reads_of(lineage) if read and not self._computed else None
        self.reading = self._tasks is not None
        self._width = chunks_in_a_piece(self.grid) * max(self.grid.chunks[-1])
        befores, afters = zip(*self._reach.values(), strict=True)
        self.furthest = max(befores), max(afters)

    def inputs(self) -> list[da.Array]:
        """The arrays whose chunks the tasks are handed."""
        return [] if self.reading else list(self.lineage.sources.values())

    def stretch(self, job: Job, index: Index, pieces: Sequence[Piece]) -> Stretch:
        rows = {name: grid.rows(index) for name, grid in self.lineage.grids.items()}
        start, stop, longest = pieces[0][0], pieces[-1][1], max(r.longest for r in rows.values())
        readings: dict[Piece, Reading] = {}
        for name, (before, after) in self._reach.items():
            for j in self.grid.covering(max(start - before, 0), min(stop + after, longest)):
                key, (first, last) = (name, *index, j), self.grid.edges[j : j + 2]
                if first < last:
                    reading = readings.setdefault((first, last), Reading({}, {}, {}))
                    reading.keys[name] = key
                    if self._tasks is not None:
                        reading.tasks.update(self._tasks[key])
                        reading.halves.update(self._halves(name, index, first, last, start, stop))
        return Stretch(
            *(job, index, tuple(pieces), self._width, self.furthest, self._computed),
            *(self.lineage.steps, rows, readings),
        )

    def _halves(
        self, name: str, index: Index, first: int, last: int, start: int, stop: int
    ) -> dict[str, list[tuple[Piece, Any, Graph]]]:
        """The near and the far part of a chunk that only gives a margin, if it can be read so."""
        reread = getattr(self.lineage.sources[name].dask.layers.get(name), "reread", None)
        if not reread or last - first < 2 * _EDGE or (last > start and first < stop):
            return {}
        cut = last - _EDGE if last <= start else first + _EDGE
        return {name: [(span, *reread(index, *span)) for span in [(first, cut), (cut, last)]]}


def _reads_of(lineage: Lineage) -> dict[Any, Graph] | None:
    """The tasks behind each chunk of the sources, if a stretch can run them itself.

    It cannot where chunks are in memory, and should not where two come from one task, which might
    load a whole file.
    """
    grid, found, owners = lineage.grids[lineage.last], {}, dict[Any, Index]()
    graph: Graph = {}
    for array in lineage.sources.values():
        graph |= array.dask.to_dict()
    longest = np.max([own.lengths for own in lineage.grids.values()], axis=0)
    for index, region in regions(grid.chunks[:-1]):
        filled = grid.covering(0, int(longest[(*region, ...)].max(initial=0)))
        for name, j in itertools.product(lineage.sources, filled):
            place, tasks, waiting = (*index, j), Graph(), [(name, *index, j)]
            while waiting:
                if (key := waiting.pop()) in tasks:
                    continue
                task = as_task(graph, key) if key in graph else None
                if not isinstance(task, Task | Alias) or owners.setdefault(key, place) != place:
                    return None
                if len(tasks) == _MOST_TASKS_A_CHUNK or key in task.dependencies:
                    return None
                tasks[key] = task
                waiting += task.dependencies
            found[name, *place] = tasks
    return found
