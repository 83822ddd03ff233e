"""Windows along time that lie at other places in each row, such as epochs.

A chunk hands over its samples in small tasks of its own, one for each block of windows that needs
it. So however far apart the windows of a block lie, it never waits with whole chunks in memory.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from emgxr.chunks.blocks import Arrays, Rows, blank_of, padding
from emgxr.chunks.grid import Graph, Grid, add_task, as_array, edges_of, over_time
from emgxr.chunks.source import CHUNK_VALUES, cut, time_chunk
from emgxr.kernels.epoch_samples import Windows


class _Order(NamedTuple):
    """What some rows that share their windows want from one chunk."""

    rows: np.ndarray
    slots: np.ndarray  # The windows' places in their block.
    windows: Windows
    stop: int  # Where the chunk or the recording ends.


class _Piece(NamedTuple):
    rows: np.ndarray
    places: np.ndarray  # In each row's windows × width, flattened.
    values: list[np.ndarray]


def gather_time(
    label: str,
    ds: xr.Dataset,
    name: str,
    lines: xr.Variable,
    windows: Windows,
    dims: tuple[str, str],
) -> xr.Variable:
    """Replace time by `dims`: the windows, and their points. Outside a recording they are blank.

    `windows` holds a table of lines × windows, and `lines` says which line each row takes.
    """
    variable = ds.variables[name]
    ds = ds.assign({name: variable.set_dims({**lines.sizes, **variable.sizes})})
    dtype = bool if variable.dtype == bool else float

    def plan(grid: Grid) -> list[da.Array]:
        key = grid.name(label, windows.origins, windows.steps, repr(windows.points))
        chunks = _chunks(grid, windows)
        spans = [list(enumerate(itertools.pairwise(edges_of(sizes)))) for sizes in chunks]
        graph: Graph = {}
        for index, rows in grid.row_blocks():
            for (k, slots), (m, points) in itertools.product(*spans):
                place = (*index, k, m)
                some = windows.part(np.s_[:, slice(*slots)], windows.points[slice(*points)])
                pieces = [
                    add_task(
                        graph,
                        (f"take-{key}", *place, j),
                        _take,
                        *(orders, grid.edges[j], grid.chunk(index, j)),
                    )
                    for j, orders in _orders(grid, rows, some).items()
                ]
                shape = (*rows.shape, slots[1] - slots[0], len(some.points))
                if pieces:
                    own = some.part(rows.values[0])
                    add_task(graph, (key, *place), _assemble, own, shape, dtype, *pieces)
                else:
                    add_task(graph, (key, *place), padding, shape, dtype)
        return [as_array(key, graph, (*grid.chunks[:-1], *chunks), dtype, grid.arrays)]

    return over_time(plan, ds, [name], [dims], [lines])[0]


def _chunks(grid: Grid, windows: Windows) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """As many whole windows as fit in a chunk, or else parts of one."""
    rows, points = math.prod(map(max, grid.chunks[:-1])), len(windows.points)
    together = max(CHUNK_VALUES // max(rows * windows.width, 1), 1)
    return cut(windows.origins.shape[1], together), cut(points, time_chunk(np.array(points), rows))


def _alike(rows: Rows) -> Iterator[tuple[np.ndarray, int, int]]:
    """The rows that share a line and a length, with both."""
    groups = defaultdict(list)
    for row, pair in enumerate(zip(rows.values[0].tolist(), rows.lengths.tolist(), strict=True)):
        groups[pair].append(row)
    return ((np.array(members), *pair) for pair, members in groups.items())


def _orders(grid: Grid, rows: Rows, table: Windows) -> dict[int, list[_Order]]:
    """What a block of windows wants from each time chunk."""
    orders = defaultdict(list)
    for members, line, length in _alike(rows):
        windows = table.part(line)
        starts, stops = (np.clip(bound, 0, length) for bound in windows.bounds())
        spans = zip(starts.tolist(), stops.tolist(), strict=True)
        for j in sorted({j for span in spans for j in grid.covering(*span)}):
            slots = np.flatnonzero((starts < grid.edges[j + 1]) & (stops > grid.edges[j]))
            stop = min(grid.edges[j + 1], length)
            orders[j].append(_Order(members, slots, windows.part(slots), stop))
    return orders


def _take(orders: list[_Order], offset: int, chunk: Arrays) -> list[_Piece]:
    (x,), pieces = chunk, []
    for rows, slots, windows, stop in orders:
        samples = windows.samples()
        inside = (samples >= offset) & (samples < stop)
        places = (slots[:, None] * windows.width + np.arange(windows.width))[inside]
        columns = samples[inside] - offset
        values = [x[np.unravel_index(row, x.shape[:-1])][columns] for row in rows]
        pieces.append(_Piece(rows, places, values))
    return pieces


def _assemble(
    windows: Windows, shape: tuple[int, ...], dtype: type, *taken: list[_Piece]
) -> np.ndarray:
    picked = np.full((*windows.origins.shape, windows.width), blank_of(dtype))
    for rows, places, values in itertools.chain(*taken):
        for row, found in zip(rows, values, strict=True):
            picked[row].reshape(-1)[places] = found
    return windows.values(picked).reshape(shape)
