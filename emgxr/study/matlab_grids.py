"""Electrode grids as MATLAB keeps them: one cell an electrode, empty where there is none."""

from typing import Any, NamedTuple

import numpy as np

from emgxr.errors import EmgError


class Electrodes(NamedTuple):
    samples: np.ndarray  # Channels × time, row by row of the grid.
    rows: np.ndarray  # Counted from 0, so that ``grid[row, column]`` is the channel's cell.
    columns: np.ndarray


def as_grid(data: Any) -> np.ndarray | None:
    """`data` as rows × columns of cells, or None if it is no such grid.

    Nested lists are one only if a cell is empty. Otherwise they are an array with three dims.
    """
    if isinstance(data, np.ndarray):
        cells = data.dtype == object and data.ndim in (1, 2) and data.size > 0
        return data.reshape(len(data), -1) if cells and _are_cells(data.ravel()) else None
    if not isinstance(data, list | tuple) or not all(isinstance(r, list | tuple) for r in data):
        return None
    if len({len(row) for row in data}) != 1 or not all(map(_are_cells, data)):
        return None
    grid = np.empty((len(data), len(data[0])), object)
    for i, j in np.ndindex(grid.shape):
        grid[i, j] = data[i][j]
    return grid if any(cell is None or len(cell) == 0 for cell in grid.flat) else None


def _are_cells(items: Any) -> bool:
    return all(item is None or isinstance(item, list | tuple) or np.ndim(item) for item in items)


def flatten_cells(grid: np.ndarray, name: str = "data") -> Electrodes:
    """The cells that hold samples. `name` is what messages call the grid."""
    cells = {
        place: _samples(cell, f"{name}[{place[0]}, {place[1]}]")
        for place, cell in np.ndenumerate(grid)
        if cell is not None
    }
    cells = {place: cell for place, cell in cells.items() if cell.size}
    if not cells:
        raise EmgError(f"Every cell of {name} is empty. Give a grid with samples in it.")
    first = next(iter(cells))
    for place, cell in cells.items():
        if cell.size != cells[first].size:
            raise EmgError(
                f"{name}{list(place)} has {cell.size} samples, and {name}{list(first)} has "
                f"{cells[first].size}. Pad the short cells with NaN, or empty them."
            )
    rows, columns = np.array(list(cells)).T
    return Electrodes(np.stack(list(cells.values())), rows, columns)


def _samples(cell: Any, name: str) -> np.ndarray:
    try:
        array = np.asanyarray(cell)
    except ValueError:
        array = np.array(None)
    if array.size and (array.dtype.kind not in "fiub" or array.size != max(array.shape, default=0)):
        raise EmgError(
            f"{name} holds {array.dtype} values in the shape {array.shape}. "
            "Give each cell one electrode's samples, as a vector of numbers."
        )
    if np.ma.isMaskedArray(array):
        array = np.ma.filled(array.astype(float), np.nan)
    return np.asarray(array).ravel()
