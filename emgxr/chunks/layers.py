"""The layers of a Dask graph that let steps and reductions share tasks.

A step's layer remembers its `Lineage`, back to arrays that no step made. The next step, or a
reduction, builds on that lineage instead of on the step's chunks.

Dask culls a graph layer by layer before it runs it, and only then is it known what is wanted
together. Each layer here is complete by itself, but on being culled also leaves an `_Offer` among
the keys that it needs. The layer below them all, `_Sharing`, replaces offered tasks that go over
the same samples by one. Should Dask skip any of this, results stay the same and work is done twice.
"""

import itertools
import math
import pickle
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import cloudpickle
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import Alias, Task, TaskRef

from emgxr.chunks.blocks import NO_MARGIN, Margin, Rows, padding
from emgxr.chunks.chains import Input, Kernel, Step
from emgxr.chunks.grid import Graph, Grid, Index, add_task, as_task, regions
from emgxr.chunks.stretches import (
    Job,
    KeepChunks,
    Piece,
    Reading,
    Stretch,
    chunks_in_a_piece,
    run_together,
)

Culled = tuple[Layer, dict[Any, set[Any]]]
_SHARING = "emgxr-sharing"
_MOST_TASKS_A_CHUNK = 64  # A chunk that takes more to make is no mere reading.
_EDGE = 2**15  # The samples of a neighbouring chunk that are read first, and mostly suffice.


class ReadLayer(MaterializedLayer):
    """Chunks read from files. ``reread(index, start, stop)`` plans a part of one."""

    lengths: np.ndarray | None = None
    reread: Callable[[Index, int, int], tuple[Any, Graph]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        # Planning needs all that is known of a study's files, and is over before a graph travels.
        return {**self.__dict__, "reread": None}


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
        steps, grids, sources, inputs = {}, {}, {}, []
        for array in grid.arrays:
            layer = array.dask.layers.get(array.name)
            if isinstance(layer, StepLayer):
                steps |= layer.made_by.steps
                grids |= layer.made_by.grids
                sources |= layer.made_by.sources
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
        found = defaultdict(lambda: (0, 0))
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
        """The sources that offered tasks help to make. Sharing with those would form a circle."""
        return frozenset(name for name, x in self.sources.items() if _SHARING in x.dask.layers)


class Planner:
    """Plans the stretches of a lineage. If `reading`, they read their sources themselves."""

    def __init__(self, lineage: Lineage, *, read: bool) -> None:
        self.lineage, self.grid, self._reach = lineage, lineage.grids[lineage.last], lineage.reach()
        self._tasks = _reads_of(lineage) if read else None
        self.reading = self._tasks is not None
        self._width = chunks_in_a_piece(self.grid, self.reading) * max(self.grid.chunks[-1])
        self._computed = lineage.computed_sources()

    def inputs(self) -> list[da.Array]:
        """The arrays whose chunks the tasks are handed."""
        return [] if self.reading else list(self.lineage.sources.values())

    def stretch(self, job: Job, index: Index, pieces: Sequence[Piece]) -> Stretch:
        rows = {name: grid.rows(index) for name, grid in self.lineage.grids.items()}
        start, stop, longest = pieces[0][0], pieces[-1][1], max(r.longest for r in rows.values())
        readings: dict[Piece, Reading] = defaultdict(lambda: Reading({}, {}))
        for name, (before, after) in self._reach.items():
            for j in self.grid.covering(max(start - before, 0), min(stop + after, longest)):
                for span, key, tasks in self._excerpts(name, index, j, start, stop):
                    readings[span].keys[name] = key
                    readings[span].tasks.update(tasks)
        return Stretch(job, tuple(pieces), self._width, self.lineage.steps, rows, dict(readings))

    def _excerpts(
        self, name: str, index: Index, j: int, start: int, stop: int
    ) -> Iterator[tuple[Piece, Any, Graph]]:
        """A chunk, or its near and far parts if it only gives a margin and can be read in part."""
        key, (first, last) = (name, *index, j), self.grid.edges[j : j + 2]
        reread = getattr(self.lineage.sources[name].dask.layers.get(name), "reread", None)
        if first == last:
            return
        if self._tasks is None:
            yield (first, last), key, {}
        elif reread and last - first >= 2 * _EDGE and (last <= start or first >= stop):
            cut = last - _EDGE if last <= start else first + _EDGE
            for span in [(first, cut), (cut, last)]:
                yield span, *reread(index, *span)
        else:
            yield (first, last), key, self._tasks[key]

    def work(self, stretches: Mapping[Index, Stretch], gather: Kernel) -> "Work":
        """One task, whose value is ``gather(results)`` of these stretches."""
        first = next(iter(stretches.values()))
        own = next(
            r for span, r in first.readings.items() if span[0] <= first.pieces[0][0] < span[1]
        )
        roots = {key for key, task in own.tasks.items() if not task.dependencies}
        place = [(index, one.pieces, one.width) for index, one in stretches.items()]
        handed = () if self.reading else (s.readings.values() for s in stretches.values())
        return Work(
            _Packed((list(stretches.values()), gather)),
            tuple(dict.fromkeys(key for all_ in handed for r in all_ for key in r.keys.values())),
            (tuple(place), self._computed),
            frozenset(roots or own.keys.values()),
        )


def _reads_of(lineage: Lineage) -> dict[Any, Graph] | None:
    """The tasks behind each chunk of the sources, if a stretch can run them itself.

    It cannot where chunks are in memory or are made by steps, and should not where two come from
    one task, which might load a whole file.
    """
    if lineage.computed_sources():
        return None
    grid, found, owners = lineage.grids[lineage.last], {}, dict[Any, Index]()
    graph = dict(HighLevelGraph.merge(*(x.dask for x in lineage.sources.values())).to_dict())
    longest = np.max([own.lengths for own in lineage.grids.values()], axis=0)
    for index, region in regions(grid.chunks[:-1]):
        filled = grid.covering(0, int(longest[(*region, ...)].max(initial=0)))
        for name, j in itertools.product(lineage.sources, filled):
            place, tasks, waiting = (*index, j), {}, [(name, *index, j)]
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


class _Packed:
    """Travels as bytes, so that a cluster's scheduler need not unpickle it and pickle it again."""

    def __init__(self, content: Any) -> None:
        self._content = content

    def __reduce__(self) -> tuple[Any, ...]:
        packed = isinstance(self._content, bytes)
        return _Packed, (self._content if packed else cloudpickle.dumps(self._content),)

    def open(self) -> Any:
        return pickle.loads(self._content) if isinstance(self._content, bytes) else self._content


class Work(NamedTuple):
    """A task. It can share with those of the same `place` that have one of its `roots`."""

    packed: _Packed
    needs: tuple[Any, ...]
    place: Hashable
    roots: frozenset[Any]
    # It is not worth reading for. Unless it shares, it takes the chunks that others are handed.
    rides: bool = False


def _task(key: Any, works: Sequence[Work], only: bool) -> Task:
    needs = tuple(dict.fromkeys(need for work in works for need in work.needs))
    run = partial(_run, [work.packed for work in works], needs, only)
    return Task(key, run, *map(TaskRef, needs))


def _run(packed: Sequence[_Packed], needs: Sequence[Any], only: bool, *chunks: Any) -> Any:
    given = dict(zip(needs, chunks, strict=True))
    stretches, gathers = zip(*(one.open() for one in packed), strict=True)
    results = [run_together(alike, given) for alike in zip(*stretches, strict=True)]
    values = [gather(own) for gather, *own in zip(gathers, *results, strict=True)]
    return values[0] if only else values


class _Offer(NamedTuple):
    """Among the keys that a culled layer needs: the layer itself. No task has this key."""

    label: str
    share: Callable[[], Iterable[tuple[Work, Mapping[Any, int | None]]]]


def _culled(layer: Layer, graph: Graph, offer: _Offer | None = None) -> Culled:
    needs = {key: set(task.dependencies) for key, task in graph.items()}
    if offer and needs:
        next(iter(needs.values())).add(offer)
    return MaterializedLayer(graph, layer.annotations), needs


class _Sharing(MaterializedLayer):
    """Empty, until culling brings it offers. Its tasks then take the place of the offered ones."""

    def cull(self, keys: set[Any], all_hlg_keys: Collection[Any]) -> Culled:
        places = defaultdict(list)
        for offer in [key for key in keys if isinstance(key, _Offer)]:
            for work, outputs in offer.share():
                places[work.place].append((work, outputs))
        graph: Graph = {}
        for offered in itertools.chain.from_iterable(map(_with_common_roots, places.values())):
            works, outputs = zip(*sorted(offered, key=lambda one: str(min(one[1]))), strict=True)
            if all(work.rides for work in works):
                for work, (key,) in zip(works, outputs, strict=True):
                    graph |= _handed(key, work)
            elif len(works) > 1 or len(outputs[0]) > 1:
                firsts = [min(own) for own in outputs]
                names = tokenize(
                    [(first[0], len(own)) for first, own in zip(firsts, outputs, strict=True)]
                )
                shared = (f"shared-{names}", *firsts[0][1:])
                graph[shared] = _task(shared, works, False)
                for k, own in enumerate(outputs):
                    for key, chunk in own.items():
                        add_task(graph, key, _pick, TaskRef(shared), k, chunk)
        return _culled(self, graph)


def _handed(key: Any, work: Work) -> Graph:
    """A work's reading as ordinary tasks under their own keys, and the work on top of them."""
    stretches, _ = work.packed.open()
    readings = [reading for one in stretches for reading in one.readings.values()]
    needs = tuple(need for reading in readings for need in reading.keys.values())
    graph = {own: task for reading in readings for own, task in reading.tasks.items()}
    return graph | {key: _task(key, [work._replace(needs=needs)], True)}


def _with_common_roots(offered: list[tuple[Work, Any]]) -> list[list[tuple[Work, Any]]]:
    sets: list[list[tuple[Work, Any]]] = []
    for one in offered:
        near = [own for own in sets if any(work.roots & one[0].roots for work, _ in own)]
        sets = [own for own in sets if not any(own is other for other in near)]
        sets.append([*itertools.chain(*near), one])
    return sets


def _pick(values: Sequence[Any], k: int, chunk: int | None) -> Any:
    return values[k] if chunk is None else values[k][chunk]


class WorkLayer(MaterializedLayer):
    """Ordinary tasks, and those for some `works`, which are offered."""

    def __init__(self, graph: Graph, works: Mapping[Any, Work]) -> None:
        super().__init__(graph | {key: _task(key, [work], True) for key, work in works.items()})
        self.works = works

    def cull(self, keys: set[Any], all_hlg_keys: Collection[Any]) -> Culled:
        graph, waiting = {}, [key for key in keys if key in self.mapping]
        while waiting:
            if (key := waiting.pop()) in self.mapping and key not in graph:
                graph[key] = self.mapping[key]
                waiting += graph[key].dependencies
        offered = [(work, {key: None}) for key, work in self.works.items() if key in graph]
        return _culled(self, graph, _Offer("offer", lambda: offered))


class StepLayer(Layer):
    """The chunks of one output of a step. Their tasks are only built if they are asked for."""

    has_legacy_tasks = False

    def __init__(self, name: str, made_by: Lineage, output: int) -> None:
        super().__init__()
        self.name, self.made_by, self.output = name, made_by, Input(made_by.last, output)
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
            return _task(key, [self._work(index, rows, [j])], True)
        dtype = self.made_by.steps[self.output.name].dtypes[self.output.output]
        return Task(key, padding, (*rows.shape, self._grid.chunks[-1][j]), dtype)

    def _is_filled(self, rows: Rows, j: int) -> bool:
        return self._grid.edges[j] < min(rows.longest, self._grid.edges[j + 1])

    def _work(self, index: Index, rows: Rows, run: Sequence[int]) -> Work:
        edges = self._grid.edges[run[0] : run[-1] + 2]
        job, piece = (
            KeepChunks(self._planner.lineage.last, edges),
            (edges[0], min(edges[-1], rows.longest)),
        )
        stretch = self._planner.stretch(job, index, [piece])
        return self._planner.work({index: stretch}, _only if len(run) == 1 else _all)

    def cull(self, keys: set[Any], all_hlg_keys: Collection[Any]) -> Culled:
        """Neighbouring chunks are offered as one piece, so that they share its margins."""
        most = chunks_in_a_piece(self._grid, reading=False)
        graph, offered = {}, []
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
                    graph[run[0]] = _task(run[0], [work], True)
                    offered.append((work, {run[0]: None}))
                else:
                    graph |= {key: self[key] for key in run}
                    offered.append((work, {key: k for k, key in enumerate(run)}))
        return _culled(self, graph, _Offer("offer", lambda: offered))


def _only(results: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
    return results[0][0]


def _all(results: Sequence[Sequence[np.ndarray]]) -> Sequence[np.ndarray]:
    return results[0]


def with_sharing(
    name: str, layer: Layer, chunks: Any, dtype: Any, inputs: Sequence[da.Array]
) -> da.Array:
    """The array whose chunks are in a layer that makes offers."""
    below = HighLevelGraph.from_collections(name, layer, dependencies=inputs)
    layers = {_SHARING: _Sharing({}), **below.layers}
    needs = {**below.dependencies, _SHARING: set(), name: {*below.dependencies[name], _SHARING}}
    meta = np.empty((0,) * len(chunks), dtype)
    return da.Array(HighLevelGraph(layers, needs), name, chunks, meta=meta)
