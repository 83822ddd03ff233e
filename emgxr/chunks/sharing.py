"""Letting results that are computed together share their reading and their steps.

Dask culls a graph layer by layer before it runs it, and only then is it known what is wanted. Each
of our layers is complete by itself, but on being culled it also leaves an `Offer` among the keys
that it needs. The layer below them all replaces offered tasks that go over the same samples by one.
Should Dask skip any of this, the results stay the same and some work is done twice.
"""

import itertools
import pickle
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import cloudpickle
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import List, Task, TaskRef

from emgxr.chunks.chains import Kernel
from emgxr.chunks.grid import Graph, add_task
from emgxr.chunks.stretches import Stretch, run_together

Culled = tuple[Layer, dict[Any, set[Any]]]
_SHARING = "emgxr-sharing"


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
    """What a task does. It can share with those of the same `place` that have a root of its."""

    packed: _Packed
    needs: tuple[Any, ...]  # The chunks that it is handed. Without any, it reads for itself.
    place: Hashable
    roots: frozenset[Any]
    rides: bool  # It reads for itself only in the tasks of another.

    @classmethod
    def of(cls, stretches: Sequence[Stretch], gather: Kernel, rides: bool = False) -> "Work":
        """The work whose value is ``gather(results)`` of these stretches."""
        needs, roots = dict[Any, None](), set[Any]()
        for one in stretches:
            for (first, last), (keys, tasks, _) in one.readings.items():
                needs |= dict.fromkeys(() if tasks else keys.values())
                if first < one.pieces[-1][1] and last > one.pieces[0][0]:
                    roots.update(keys.values(), tasks)
        # Sharing with a task that helps to make one's sources would form a circle.
        place = stretches[0].computed, tuple((s.index, s.pieces, s.width) for s in stretches)
        return cls(_Packed((stretches, gather)), tuple(needs), place, frozenset(roots), rides)


# A work, and the keys that it gives: each is its value, or the item with that number.
Offered = tuple[Work, Mapping[Any, int | None]]


def task_of(key: Any, *works: Work) -> Task:
    """Its value is that of the one work, or else a list with each one's."""
    needs = tuple(dict.fromkeys(need for work in works for need in work.needs))
    return Task(key, partial(_run, [work.packed for work in works], needs), *map(TaskRef, needs))


def _run(packed: Sequence[_Packed], needs: Sequence[Any], *chunks: Any) -> Any:
    given = dict(zip(needs, chunks, strict=True))
    stretches, gathers = zip(*(one.open() for one in packed), strict=True)
    results = [run_together(alike, given) for alike in zip(*stretches, strict=True)]
    values = [gather(own) for gather, *own in zip(gathers, *results, strict=True)]
    return values if len(values) > 1 else values[0]


@dataclass(frozen=True, eq=False)
class Offer:
    """What a layer has kept: tasks that may be shared, and reads that take place anyway."""

    works: Sequence[Offered] = ()
    reads: Collection[Any] = ()


def culled(layer: Layer, graph: Graph, offer: Offer | None = None) -> Culled:
    """What `Layer.cull` returns, for a layer that has kept `graph`."""
    needs = {key: set(task.dependencies) for key, task in graph.items()}
    if offer and needs:
        next(iter(needs.values())).add((_SHARING, offer))  # No task has this key.
    return MaterializedLayer(graph, layer.annotations), needs


def offering(
    name: str, layer: Layer, chunks: Any, dtype: Any, inputs: Sequence[da.Array] = ()
) -> da.Array:
    """The array whose chunks are in a layer that makes offers."""
    below = HighLevelGraph.from_collections(name, layer, dependencies=inputs)
    layers = {_SHARING: _Sharing({}), **below.layers}
    needs = {**below.dependencies, _SHARING: set(), name: {*below.dependencies[name], _SHARING}}
    meta = np.empty((0,) * len(chunks), dtype)
    return da.Array(HighLevelGraph(layers, needs), name, chunks, meta=meta)


class _Sharing(MaterializedLayer):
    """Empty, until culling brings it offers. Its tasks then take the place of the offered ones."""

    def cull(self, keys: set[Any], all_hlg_keys: Collection[Any]) -> Culled:
        offers = [key[1] for key in keys if isinstance(key, tuple) and key[0] == _SHARING]
        offered = [one for offer in offers for one in offer.works]
        handed = [one for one in offered if one[0].needs]
        anyway = {key for offer in offers for key in offer.reads}
        anyway.update(key for work, _ in handed for key in work.needs)
        graph: Graph = {}
        for alike in _alike(one for one in offered if not one[0].needs):
            works = [work for work, _ in alike]
            if all(w.rides for w in works) or any(w.roots & anyway for w in works):
                for work, (key,) in alike:
                    handed += _in_pieces(graph, key, work)
            else:
                _share(graph, alike)
        for alike in _alike(handed):
            _share(graph, alike)
        return culled(self, graph)


def _alike(offered: Iterable[Offered]) -> Iterable[list[Offered]]:
    """The sets of works that can be done as one."""
    places: dict[Hashable, list[list[Offered]]] = defaultdict(list)
    for one in offered:
        joined, apart = [one], []
        for others in places[one[0].place]:
            if any(not work.roots.isdisjoint(one[0].roots) for work, _ in others):
                joined += others
            else:
                apart.append(others)
        places[one[0].place] = [*apart, joined]
    return itertools.chain.from_iterable(places.values())


def _share(graph: Graph, alike: list[Offered]) -> None:
    if len(alike) == 1 and len(alike[0][1]) == 1:
        return
    works, outputs = zip(*sorted(alike, key=lambda one: min(one[1])[0]), strict=True)
    shared = (_shared_name(*((min(own)[0], len(own)) for own in outputs)), *min(outputs[0])[1:])
    graph[shared] = task_of(shared, *works)
    for k, own in enumerate(outputs):
        for key, item in own.items():
            add_task(graph, key, _pick, TaskRef(shared), k if works[1:] else None, item)


@lru_cache
def _shared_name(*parts: tuple[str, int]) -> str:
    return f"shared-{tokenize(parts)}"


def _pick(value: Any, *items: int | None) -> Any:
    for item in items:
        value = value if item is None else value[item]
    return value


def _in_pieces(graph: Graph, key: Any, work: Work) -> list[Offered]:
    """Replace a task that reads for itself by one a piece, on chunks that others can have too."""
    stretches, gather = work.packed.open()
    offered: list[Offered] = []
    ends = []
    for k, one in enumerate(stretches):
        for reading in one.readings.values():
            graph |= reading.tasks
        parts = {
            (f"piece-{key[0]}", *key[1:], k, n): Work.of([one.handed(piece)], itemgetter(0))
            for n, piece in enumerate(one.pieces)
        }
        graph |= {own: task_of(own, part) for own, part in parts.items()}
        offered += [(part, {own: None}) for own, part in parts.items()]
        joined = partial(one.job.joined, one.rows[one.job.name], one.batches())
        ends.append(Task(None, joined, *map(TaskRef, parts)))
    add_task(graph, key, gather, List(*ends))
    return offered
