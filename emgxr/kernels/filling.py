"""Interpolation across gaps. Only the samples near a gap are looked at."""

import numpy as np

from emgxr.kernels.gaps import after_break, present_runs
from emgxr.kernels.moving_average import moving_mean

# The samples on each side of a gap that decide its values. A spline depends on all of them, but
# each one further away by a factor of 2 to 3.7 less.
KNOTS = {"pchip": 2, "spline": 56, "linear": 1}


def fill(x: np.ndarray, method: str, longest: int, times: np.ndarray | None = None) -> np.ndarray:
    """Fill runs of at most `longest` missing samples that have a sample on both sides.

    Columns are evenly spaced unless `times` places them. With nothing to fill, `x` is returned.
    """
    width = x.shape[1]
    starts, stops = present_runs(x)
    first = after_break(starts, stops, width, longest + 1)
    closing = np.flatnonzero(~first)  # The run that follows each gap.
    if closing.size == 0:
        return x
    left, right = stops[closing - 1] - 1, starts[closing]
    sizes = right - left - 1
    gap = np.repeat(np.arange(sizes.size), sizes)
    holes = (right - np.cumsum(sizes))[gap] + np.arange(gap.size)

    def time(positions: np.ndarray) -> np.ndarray:
        return positions % width if times is None else times[positions % width]

    filled = x.copy()
    flat = filled.ravel()
    if method == "spline":
        for knots, inside in _neighbourhoods(starts, stops, first, holes):
            flat[inside] = _spline(time(knots), flat[knots], time(inside))
        return filled

    span, rise = time(right) - time(left), flat[right] - flat[left]
    along = (time(holes) - time(left)[gap]) / span[gap]
    flat[holes] = flat[left][gap] + along * rise[gap]
    if method == "pchip":
        outer_left, outer_right = _outer_knots(starts, stops, first, closing)
        with np.errstate(invalid="ignore", divide="ignore"):
            sides = [
                (time(b) - time(a), (flat[b] - flat[a]) / (time(b) - time(a)))
                for a, b in ((outer_left, left), (left, right), (right, outer_right))
            ]
            leaving, arriving = (
                _pchip_slope(*order) * span - rise for order in (sides, sides[::-1])
            )
        flat[holes] += along * (1 - along) * ((1 - along) * leaving[gap] - along * arriving[gap])
    return filled


def fill_at_level(x: np.ndarray, method: str, longest: int, around: int) -> np.ndarray:
    """`fill` for amplitudes, between their means over `around` samples beside each gap."""
    present = np.isfinite(x)
    if present.all():
        return x
    level = moving_mean(x, around, around, 1)
    filled = fill(level, method, longest)
    if method == "spline":  # It alone can run past the levels at a gap's ends, even below zero.
        places = np.arange(x.size).reshape(x.shape)
        before = np.maximum.accumulate(np.where(present, places, 0), 1)
        after = np.minimum.accumulate(np.where(present, places, x.size - 1)[:, ::-1], 1)[:, ::-1]
        ends = level.ravel()[before], level.ravel()[after]
        filled = filled.clip(np.minimum(*ends), np.maximum(*ends))
    return np.where(present, x, filled)


def _outer_knots(
    starts: np.ndarray, stops: np.ndarray, first: np.ndarray, closing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The second sample on each side of each gap, or the first again where there is none."""
    single, last = stops - starts == 1, np.append(first[1:], True)
    second = np.where(single, np.where(last, starts, np.roll(starts, -1)), starts + 1)
    second_last = np.where(single, np.where(first, starts, np.roll(stops, 1) - 1), stops - 2)
    return second_last[closing - 1], second[closing]


_Interval = tuple[np.ndarray, np.ndarray]  # Its width, which is 0 where there is none, and slope.


def _pchip_slope(near: _Interval, own: _Interval, far: _Interval) -> np.ndarray:
    """The derivative between the intervals `near` and `own`, as ``PchipInterpolator`` sets it."""
    (h0, m0), (h1, m1), (h2, m2) = near, own, far
    w0, w1 = 2 * h1 + h0, h1 + 2 * h0
    inner = np.where(np.sign(m0) * np.sign(m1) > 0, (w0 + w1) / (w0 / m0 + w1 / m1), 0)
    end = ((2 * h1 + h2) * m1 - h1 * m2) / (h1 + h2)
    overshoots = (np.sign(m1) != np.sign(m2)) & (abs(end) > 3 * abs(m1))
    end = np.where(np.sign(end) != np.sign(m1), 0, np.where(overshoots, 3 * m1, end))
    return np.where(h0 > 0, inner, np.where(h2 > 0, end, m1))


def _neighbourhoods(
    starts: np.ndarray, stops: np.ndarray, first: np.ndarray, holes: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each stretch between longer gaps, the samples near its holes, and those holes."""
    near = KNOTS["spline"]
    found = []
    for a, b in zip(
        *(np.split(ends, np.flatnonzero(first)[1:]) for ends in (starts, stops)), strict=True
    ):
        if a.size > 1:
            heads = np.minimum(a[:, None] + np.arange(near), b[:, None] - 1)
            tails = np.maximum(b[:, None] - 1 - np.arange(near), a[:, None])
            inside = holes[slice(*np.searchsorted(holes, [a[0], b[-1]]))]
            found.append((np.union1d(heads[1:], tails[:-1]), inside))
    return found


def _spline(knots: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    from scipy.interpolate import CubicSpline

    return CubicSpline(knots, values)(at)
