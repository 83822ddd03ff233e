"""Reading data a second time, once a figure for the whole recording is known.

Were both passes to share their chunks, Dask would hold every one until the figure was ready.
``dask.graph_manipulation.bind`` makes all of a study wait for all of its figures, and works out
earlier figures again. Here each chunk waits for its own recording's, and those are shared.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import Alias, Task, TaskRef

from emgxr.chunks.grid import Graph, add_task, as_array, as_task

_FIGURE, _AFRESH = "figure-", "afresh-"


def is_reread(array: da.Array) -> bool:
    """Whether an array is made from one that `read_after` gave."""
    return any(str(layer).startswith(_AFRESH) for layer in array.dask.layers)


def read_after(array: da.Array, figures: da.Array) -> tuple[da.Array, da.Array]:
    """A copy of `array` that is read anew once `figures` are known, and the figures to use with it.

    The blocks of `figures` broadcast against those of all dims but time, which comes last. Tasks
    must take the returned blocks directly: one in between could be left waiting behind the reads.
    """
    token = tokenize(array.name, figures.name)
    places = list(np.ndindex(figures.numblocks))
    marked = f"{_FIGURE}{token}"
    aliases = {(marked, *at): Alias((marked, *at), (figures.name, *at)) for at in places}
    kept = as_array(marked, aliases, figures.chunks, figures.dtype, [figures])

    graph: Graph = {}
    # A name for each gate, and for the reads behind it, lets a cluster queue those as root tasks.
    gates = {
        at: add_task(graph, (f"gate-{tokenize(token, at)}", 0), _last, TaskRef((marked, *at)), None)
        for at in places
    }
    wanted = defaultdict(list)
    for index in np.ndindex(array.numblocks):
        at = tuple(i if n > 1 else 0 for i, n in zip(index, figures.numblocks, strict=False))
        wanted[gates[at].key].append((array.name, *index))
    # Culling lets the steps behind the array share their tasks.
    culled = array.dask.cull([key for keys in wanted.values() for key in keys]).to_dict()
    copies = _copy({key: as_task(culled, key) for key in culled}, wanted, token, graph)
    name = f"{_AFRESH}{token}"
    for key in (key for keys in wanted.values() for key in keys):
        graph[name, *key[1:]] = Alias((name, *key[1:]), copies.get(key, key))
    return as_array(name, graph, array.chunks, array.dtype, [array, kept]), kept


def _copy(
    source: Graph, wanted: Mapping[Any, list[Any]], token: str, graph: Graph
) -> dict[Any, Any]:
    """Copy the tasks behind each gate's keys into `graph`. Returns the new key of each."""
    gates = defaultdict(list)
    for gate, keys in wanted.items():
        for key in _behind(source, keys):
            gates[key].append(gate)
    first = {key for key in gates if not any(need in gates for need in source[key].dependencies)}
    groups = {key: tokenize(gates[key]) if key in first else token for key in gates}
    copies = {key: _renamed(key, group) for key, group in groups.items()}
    for key, new in copies.items():
        needs = {need: copies[need] for need in source[key].dependencies if need in copies}
        task = source[key].substitute(needs, key=new)
        if key in first:
            task = Task(new, _last, *map(TaskRef, gates[key]), source[key])
        elif task.key != new:
            task = Task(new, _last, task)
        graph[new] = task
    return copies


def _behind(source: Graph, keys: Iterable[Any]) -> set[Any]:
    """The tasks that some keys are made by, short of earlier figures and of data in memory."""
    found, waiting = set(), list(keys)
    while waiting:
        key = waiting.pop()
        if key in found or not isinstance(source.get(key), Task | Alias):
            continue
        if not str(key[0] if isinstance(key, tuple) else key).startswith((_FIGURE, "gate-")):
            found.add(key)
            waiting.extend(source[key].dependencies)
    return found


def _renamed(key: Any, token: str) -> Any:
    return (f"{key[0]}-{token}", *key[1:]) if isinstance(key, tuple) else f"{key}-{token}"


def _last(*values: Any) -> Any:
    return values[-1]
