"""Fitting an even grid, with gaps, to a column of time stamps in any unit."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from emgxr.errors import EmgError
from emgxr.formats.text.time_jumps import (
    find_jumps,
    first_of_many,
    float_noise,
    quantum,
    usual_longest,
)

_PIECE = 2**20
_OVERLAP = 2**15
_KEPT = 2**19
_ORIGIN = np.zeros(1, np.int64)


class UnevenError(EmgError):
    """Stamps that no even grid fits."""


class FlatError(UnevenError):
    """Stamps that say nothing, so that a stated rate cannot contradict them."""


@dataclass(frozen=True, slots=True)
class Stamps:
    """A column of time stamps, of which only `probes` have been read."""

    file: str
    name: str
    count: int
    read: Callable[[int, int], np.ndarray]
    place: Callable[[int], str]
    probes: tuple[np.ndarray, np.ndarray] | None = None  # Rows in order, and their stamps.

    def fault(self, row: int | None, problem: str) -> str:
        place = "" if row is None else f", {self.place(row)}"
        return f'{self.file}{place}, column "{self.name}": {problem}'


@dataclass(slots=True)
class Grid:
    """Run `k` of unbroken rows begins at `rows[k]` and `samples[k]`."""

    first: float
    step: float
    error: float  # Of the step, as a share of it.
    stray: float  # The range of the stamps about the grid.
    rows: np.ndarray = field(default_factory=lambda: _ORIGIN)
    samples: np.ndarray = field(default_factory=lambda: _ORIGIN)
    rounded: bool = False  # Printing with few decimals explains the straying.
    wandering: bool = False  # Jitter does not.
    lacking: int = 0  # Rows without a stamp.
    surveyed: bool = False  # Every stamp was seen.


def fit_grid(stamps: Stamps) -> Grid:
    """From the probes if they lie on a line, and else from every stamp."""
    with np.errstate(all="ignore"):
        grid = (stamps.probes and _from_probes(*stamps.probes, stamps.count)) or _from_all(stamps)
    if not (0 < grid.step < math.inf and math.isfinite(grid.stray + grid.error)):
        raise FlatError(stamps.fault(None, "the time stamps do not rise."))
    return grid


def _from_probes(rows: np.ndarray, stamps: np.ndarray, count: int) -> Grid | None:
    if len(rows) < 2 or rows[0] != 0 or rows[-1] != count - 1:
        return None
    first, span = float(stamps[0]), float(stamps[-1] - stamps[0])
    step, noise = span / (count - 1), float_noise(stamps)
    off = stamps - first - step * rows
    stray = float(off.max() - off.min())
    if not (step > 0 and stray < 0.3 * step):
        return None
    rounded = stray > max(4 * noise, 1e-6 * step)
    # A lost row would hide between probes that are far apart.
    if rounded and np.diff(rows).max() > max(count / 6, 1):
        return None
    error = max(1.5 * stray, noise) / span
    if rounded:
        if (rounding := quantum(stamps) + noise) > 0.4 * step:
            return None
        low, high = _steps_allowed(rows, stamps, rounding)
        if low <= high < low + 2 * error * step:
            step, error = (low + high) / 2, (high - low) / (high + low)
        elif low > high and stray > 0.05 * step:
            return None
    return Grid(first, step, error, stray, rounded=rounded)


def _steps_allowed(rows: np.ndarray, stamps: np.ndarray, rounding: float) -> tuple[float, float]:
    """The least and greatest step with which rounding could have given each pair of stamps."""
    apart = rows[:, None] - rows
    spans, apart = (stamps[:, None] - stamps)[apart > 0], apart[apart > 0]
    return float(((spans - rounding) / apart).max()), float(((spans + rounding) / apart).min())


@dataclass(slots=True)
class _Survey:
    rows: list[np.ndarray] = field(default_factory=list)
    stamps: list[np.ndarray] = field(default_factory=list)
    jumps: list[np.ndarray] = field(default_factory=list)
    longest: float = 0.0  # Of the steps that are not jumps.
    scatter: float = 0.0  # Their standard deviation.
    lacking: int = 0


def _from_all(stamps: Stamps) -> Grid:
    survey, stride = _Survey(), stamps.count // _KEPT | 1
    for start, own, piece in _pieces(stamps):
        survey.lacking += _fill_in(stamps, start, own, piece)
        steps = np.diff(piece)
        _check_rising(stamps, start, piece, steps)
        jumps = find_jumps(piece)
        if (row := first_of_many(jumps)) is not None:
            problem = "the time stamps are uneven: their step changes here."
            raise UnevenError(stamps.fault(start + row, problem))
        steps = np.delete(steps, jumps - 1)
        survey.longest = max(survey.longest, float(steps.max(initial=0)))
        survey.scatter = max(survey.scatter, float(steps.std()) if len(steps) else 0.0)
        jumps = jumps[(jumps >= own.start) & (jumps < own.stop)]
        kept = np.zeros(len(piece), bool)
        kept[own.start : own.stop : stride] = kept[jumps] = kept[own.stop - 1] = True
        survey.rows.append(start + np.flatnonzero(kept))
        survey.stamps.append(piece[kept])
        survey.jumps.append(start + jumps)
    return _fit_runs(survey, stamps)


def _pieces(stamps: Stamps) -> Iterator[tuple[int, slice, np.ndarray]]:
    for first in range(0, stamps.count, _PIECE):
        last = min(first + _PIECE, stamps.count)
        start, stop = max(first - _OVERLAP, 0), min(last + _OVERLAP, stamps.count)
        yield start, slice(first - start, last - start), np.array(stamps.read(start, stop), float)


def _fill_in(stamps: Stamps, start: int, own: slice, piece: np.ndarray) -> int:
    """Give rows without a stamp one between their neighbours', and count them."""
    known = np.flatnonzero(abs(piece) < 1e100)
    if len(known) < 2:
        raise FlatError(stamps.fault(start, "there are fewer than two time stamps."))
    if len(known) == len(piece):
        return 0
    rows = np.flatnonzero(~(abs(piece) < 1e100))
    step = (piece[known[-1]] - piece[known[0]]) / (known[-1] - known[0])
    piece[rows] = np.interp(rows, known, piece[known] - step * known) + step * rows
    return int(np.count_nonzero((rows >= own.start) & (rows < own.stop)))


def _check_rising(stamps: Stamps, start: int, piece: np.ndarray, steps: np.ndarray) -> None:
    """A step back passes only where jitter of its size is the rule."""
    back = steps < -float_noise(piece)
    if not back.any():
        return
    if back.mean() < 0.2 and len(steps) >= 64:
        usual, window = usual_longest(steps)
        excess = usual - np.median(np.diff(piece[::window])) / window
        back &= steps < -excess * (2 if back.sum() >= max(8, len(steps) / window) else 1)
    if back.any():
        row = int(back.argmax()) + 1
        problem = f"time runs backwards, from {piece[row - 1]:.15g} to {piece[row]:.15g}."
        raise UnevenError(stamps.fault(start + row, problem))


def _slope(x: np.ndarray, y: np.ndarray, run: np.ndarray) -> tuple[float, np.ndarray, float]:
    """One slope and an intercept for each run by least squares, and the range of what is left."""
    counts = np.bincount(run)
    mean_x, mean_y = np.bincount(run, x) / counts, np.bincount(run, y) / counts
    x, y = x - mean_x[run], y - mean_y[run]
    slope = float(np.sum(x * y) / np.sum(x * x))
    return slope, mean_y - slope * mean_x, float(np.ptp(y - slope * x))


def _fit_runs(survey: _Survey, stamps: Stamps) -> Grid:
    rows, values = np.concatenate(survey.rows), np.concatenate(survey.stamps)
    starts = np.concatenate([_ORIGIN, *survey.jumps])
    run = np.searchsorted(starts, rows, "right") - 1
    first, noise = float(values[0]), float_noise(values)
    step, levels, stray = _slope(rows, values - first, run)
    if not step > 0:
        raise FlatError(stamps.fault(None, "the time stamps do not rise."))
    lost = np.maximum.accumulate(np.rint((levels - levels[0]) / step))
    _check_gaps(stamps, starts, lost)
    span = step * np.diff(starts, append=stamps.count).max()
    if len(starts) > 1:  # Lost rows leave the others on one grid, which fixes the step better.
        whole = np.concatenate([[0], np.cumsum(np.rint(np.diff(levels) / step).clip(0))])
        joint, _, joint_stray = _slope(rows + whole[run], values - first, np.zeros_like(run))
        if joint_stray <= 1.2 * stray + noise:
            step, lost, stray, span = joint, whole, joint_stray, float(values[-1] - first)
    grid = Grid(first, step, max(stray, 16 * noise) / span, stray, starts)
    grid.samples, grid.lacking, grid.surveyed = starts + lost.astype(np.int64), survey.lacking, True
    grid.rounded = max(4 * noise, 1e-6 * step) < stray <= 1.3 * quantum(values)
    grid.wandering = _wanders(grid, survey, stamps.count)
    return grid


def _wanders(grid: Grid, survey: _Survey, count: int) -> bool:
    """Jitter keeps stamps within about one step of the grid, and small errors add up slowly."""
    if count < 16 and grid.stray > 0.3 * grid.step and not grid.rounded:
        return True  # Too few rows to show that it is jitter.
    if grid.stray <= max(2 * survey.longest, 0.003 * count * grid.step):
        return False
    return survey.scatter > 0.25 * grid.step or grid.stray > 3 * survey.scatter * math.sqrt(count)


def _check_gaps(stamps: Stamps, starts: np.ndarray, lost: np.ndarray) -> None:
    most = max(10 * stamps.count, 20_000_000)
    if not lost[-1] <= most:
        raise UnevenError(
            stamps.fault(
                int(starts[np.diff(lost, prepend=0).argmax()]),
                f"the jump in time would leave a gap of {lost[-1]:.3g} samples, and the limit for "
                f"this file is {most:,}.",
            )
        )
