"""Keeping finished blocks, and putting kept ones in the place of their computation.

Arrays here have the recordings' dims first. Dask drops whatever no block needs any more, so a
recording that is replaced is never read.
"""

import uuid
from typing import Any, Protocol

import dask.array as da
import numpy as np
from dask.task_spec import Alias, TaskRef

from emgxr.chunks.grid import Graph, add_task, as_array, regions


class Journal(Protocol):
    def read(self, entry: str) -> np.ndarray: ...

    def write(self, entry: str, block: np.ndarray, fault: Any = "") -> np.ndarray:
        """Keep a block unless there is a fault, and return it."""


def journaled(
    values: da.Array, marks: np.ndarray, journal: Journal, kept: set[str], faults: da.Array | None
) -> tuple[da.Array, np.ndarray]:
    """`values`, read from the journal where it has them and written to it where not.

    `marks` names each recording, and is "" for one that is not worth keeping. Also returns which
    recordings the journal holds whole.
    """
    values = _by_recording(values, marks.ndim)
    inputs = [values] if faults is None else [values, _by_recording(faults, marks.ndim)]
    name, whole = f"journal-{uuid.uuid4().hex}", np.asarray(marks != "")
    graph: Graph = {}
    for index, region in regions(values.chunks):
        key, recording = (name, *index), index[: marks.ndim]
        parts = (f"{part.start}-{part.stop}" for part in region[marks.ndim :])
        entry = "_".join([marks[recording], *parts])
        if not marks[recording]:
            graph[key] = Alias(key, (values.name, *index))
        elif entry in kept:
            add_task(graph, key, journal.read, entry)
        else:
            whole[recording] = False
            needed = [TaskRef((array.name, *index[: array.ndim])) for array in inputs]
            add_task(graph, key, journal.write, entry, *needed)
    return as_array(name, graph, values.chunks, values.dtype, inputs), whole


def replaced(values: da.Array, recordings: np.ndarray, by: Any) -> da.Array:
    """`values`, with some recordings taken from an array of the same shape, or set to a scalar."""
    if not recordings.any():
        return values
    values = _by_recording(values, recordings.ndim)
    if np.ndim(by) == 0:
        by = np.broadcast_to(np.array(by, values.dtype), values.shape)
    lazy = isinstance(by, da.Array)
    other = by.rechunk(values.chunks) if lazy else da.from_array(by, values.chunks, name=False)
    name = f"reuse-{uuid.uuid4().hex}"
    graph: Graph = {}
    for index in np.ndindex(values.numblocks):
        source = other if recordings[index[: recordings.ndim]] else values
        graph[(name, *index)] = Alias((name, *index), (source.name, *index))
    return as_array(name, graph, values.chunks, values.dtype, [values, other])


def _by_recording(array: da.Array, dims: int) -> da.Array:
    return array.rechunk(dict.fromkeys(range(dims), 1))
