"""The gap rule: short runs of missing samples are skipped, and long ones end a segment."""

from collections.abc import Callable

import numpy as np

from emgxr.kernels.jit import kernel

# process(source, result, starts, counts) fills the same stretches of `result` as it reads from
# `source`. Both are flat, and the stretches hold no missing sample.
Process = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], None]


@kernel
def next_missing(row: np.ndarray, at: int) -> int:
    """The first position from `at` that holds NaN or ±inf, or else the row's length."""
    while at + 64 <= row.size:
        stretch = row[at : at + 64]
        present = 0
        for i in range(stretch.size):
            present += abs(stretch[i]) < np.inf
        if present < 64:
            break
        at += 64
    while at < row.size and abs(row[at]) < np.inf:
        at += 1
    return at


@kernel
def next_present(row: np.ndarray, at: int) -> int:
    while at < row.size and not abs(row[at]) < np.inf:
        at += 1
    return at


@kernel
def _list_runs(x: np.ndarray, runs: np.ndarray) -> int:
    found = 0
    for r in range(x.shape[0]):
        row = x[r]
        start = next_present(row, 0 * r)  # A literal 0 would compile it a second time.
        while start < row.size:
            stop = next_missing(row, start)
            if found < runs.shape[1]:
                runs[0, found] = r * row.size + start
                runs[1, found] = r * row.size + stop
            found += 1
            start = next_present(row, stop)
    return found


def present_runs(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each unbroken run of samples starts and stops, as positions in ``x.ravel()``."""
    runs = np.empty((2, x.shape[0] + x.size // 256), np.int64)
    found = _list_runs(x, runs)
    if found > runs.shape[1]:
        runs = np.empty((2, found), np.int64)
        _list_runs(x, runs)
    return runs[0, :found], runs[1, :found]


def after_break(starts: np.ndarray, stops: np.ndarray, width: int, gap: int) -> np.ndarray:
    """Which runs come first in their row, or after at least `gap` missing samples."""
    first = np.ones(starts.size, bool)
    first[1:] = (starts[1:] - stops[:-1] >= gap) | (starts[1:] // width != starts[:-1] // width)
    return first


@kernel
def _move_runs(
    source: np.ndarray, result: np.ndarray, old: np.ndarray, new: np.ndarray, sizes: np.ndarray
) -> None:
    """Copy runs, the last one first, so that they may move rightwards within one array."""
    piece = np.empty(512)
    for k in range(sizes.size - 1, -1, -1):
        left = sizes[k]
        while left > 0:
            size = min(left, piece.size)
            left -= size
            origin, goal = source[old[k] + left :], result[new[k] + left :]
            for i in range(size):
                piece[i] = origin[i]
            for i in range(size):
                goal[i] = piece[i]


@kernel
def _blank_between(flat: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> None:
    for k in range(starts.size + 1):
        gap = flat[stops[k - 1] if k else 0 : starts[k] if k < starts.size else flat.size]
        for i in range(gap.size):
            gap[i] = np.nan


def by_segment(x: np.ndarray, shortest: int, process: Process) -> np.ndarray:
    """Run `process` on each segment of each row, with its short gaps closed up.

    Gaps of at least `shortest` samples end a segment, and a segment with fewer becomes NaN.
    """
    starts, stops = present_runs(x)
    first = after_break(starts, stops, x.shape[1], shortest)
    segment = np.cumsum(first) - 1
    counts = np.bincount(segment, stops - starts).astype(np.int64)
    kept = (counts >= shortest)[segment]
    starts, stops, first, counts = (
        starts[kept],
        stops[kept],
        first[kept],
        counts[counts >= shortest],
    )

    source, result = x.ravel(), np.empty(x.size)
    if first.all():
        process(source, result, starts, counts)
    else:
        sizes = stops - starts
        closed = np.cumsum(sizes) - sizes
        packed = np.empty(x.size)
        _move_runs(source, packed, starts, closed, sizes)
        process(packed, result, closed[first], counts)
        _move_runs(result, result, closed, starts, sizes)
    _blank_between(result, starts, stops)
    return result.reshape(x.shape)


@kernel
def reach(x: np.ndarray, backwards: bool, needed: int, gap: int) -> int:
    """The columns from one end that give every row `needed` samples or a gap of `gap`.

    It is one more than there are when some row has neither.
    """
    width, furthest = x.shape[1], 0
    for r in range(x.shape[0]):
        present = missing = taken = 0
        while present < needed and missing < gap:
            if taken == width:
                return width + 1
            if abs(x[r, width - 1 - taken if backwards else taken]) < np.inf:
                present += 1
                missing = 0
            else:
                missing += 1
            taken += 1
        furthest = max(furthest, taken)
    return furthest


def flat_runs(x: np.ndarray, least: int) -> np.ndarray | None:
    """True where a sample is one of at least `least` equal ones in a row, or None if none is."""
    stride = max(least // 3, 1)
    coarse = x[:, ::stride]
    same = coarse[:, 1:] == coarse[:, :-1]
    same = same[:, 1:] & same[:, :-1] if least >= 3 else same
    if not same.any():
        return None
    rows, at = np.nonzero(same)
    for step in range(1, min(stride, 6)):  # Coarse converters repeat values by chance.
        still = x[rows, at * stride + step] == x[rows, at * stride]
        rows, at = rows[still], at[still]
    found = None
    for row in np.unique(rows):
        edges = np.flatnonzero(np.diff(x[row, 1:] == x[row, :-1], prepend=False, append=False))
        runs = edges.reshape(-1, 2)
        for first, last in runs[runs[:, 1] - runs[:, 0] >= least - 1]:
            found = np.zeros(x.shape, bool) if found is None else found
            found[row, first : last + 1] = True
    return found
