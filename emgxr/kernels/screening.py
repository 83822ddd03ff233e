"""The Hampel and Wiener filters."""

from typing import Any

import numpy as np

from emgxr.kernels.gaps import by_segment
from emgxr.kernels.jit import kernel
from emgxr.kernels.moving_average import mean_of_segments

# Turns a median absolute deviation into a standard deviation, for normal data.
MAD_TO_SD = 1.4826


def hampel(x: np.ndarray, half: int, n_sigma: float, shortest: int) -> np.ndarray:
    """Replace outliers by their window's median. Every other sample keeps its exact value."""

    def process(source: np.ndarray, result: np.ndarray, starts: Any, counts: Any) -> None:
        _hampel(source, result, starts, counts, half, n_sigma * MAD_TO_SD)

    return by_segment(x, shortest, process)


@kernel
def _hampel(
    source: np.ndarray,
    result: np.ndarray,
    starts: np.ndarray,
    counts: np.ndarray,
    half: int,
    limit: float,
) -> None:
    for k in range(starts.size):
        n = counts[k]
        x, y = source[starts[k] : starts[k] + n], result[starts[k] : starts[k] + n]
        reach = min(half, n - 1)
        # The window in order. Places beyond the segment's ends hold infinity, which sorts last.
        window = np.full(2 * reach + 1, np.inf)
        for i in range(-reach, n):
            leaving = x[i - reach - 1] if i > reach else np.inf
            _exchange(window, leaving, x[i + reach] if i + reach < n else np.inf)
            if i < 0:
                continue
            size = min(i, reach) + min(n - 1 - i, reach) + 1
            low, high = (size - 1) // 2, size // 2
            median = 0.5 * (window[low] + window[high])
            distance = abs(x[i] - median)
            # The nearer quartile bounds the MAD from below, which clears nearly every sample.
            bound = min(median - window[low - low // 2], window[high + low // 2] - median)
            outlier = distance > limit * bound and distance > limit * _mad(window, size, median)
            y[i] = median if outlier else x[i]


@kernel
def _exchange(window: np.ndarray, leaving: float, entering: float) -> None:
    old = new = 0
    for i in range(window.size):
        old += window[i] < leaving
        new += window[i] < entering
    if new > old:
        new -= 1
        moved = window[old : new + 1]
        for i in range(moved.size - 1):
            moved[i] = moved[i + 1]
    else:
        moved = window[new : old + 1]
        for i in range(moved.size - 1):
            last = np.uint64(moved.size - 1 - i)
            moved[last] = moved[last - np.uint64(1)]
    window[new] = entering


@kernel
def _mad(window: np.ndarray, size: int, median: float) -> float:
    """Walk outwards from the median of the first `size` sorted values, nearest first."""
    below, above = (size - 1) // 2, (size - 1) // 2 + 1
    previous = current = 0.0
    for _ in range(size // 2 + 1):
        down = median - window[below] if below >= 0 else np.inf
        up = window[above] - median if above < size else np.inf
        previous, current = current, min(down, up)
        below -= down <= up
        above += down > up
    return current if size % 2 else 0.5 * (previous + current)


def wiener(x: np.ndarray, half: int, noise_half: int, shortest: int) -> np.ndarray:
    """Shrink each sample towards its local mean, by the share of its variance that is noise."""

    def process(source: np.ndarray, result: np.ndarray, starts: Any, counts: Any) -> None:
        variance, noise = np.zeros(source.size), np.zeros(source.size)
        result.fill(0)
        _local_moments(source, result, variance, starts, counts, half)
        mean_of_segments(variance, noise, starts, counts, noise_half, noise_half, False, False)
        with np.errstate(all="ignore"):
            result += np.where(variance > noise, (1 - noise / variance) * (source - result), 0)

    return by_segment(x, shortest, process)


@kernel
def _local_moments(
    source: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    starts: np.ndarray,
    counts: np.ndarray,
    half: int,
) -> None:
    """Sums run outwards from a pivot that a stretch's windows all hold, and are taken about it.

    So neither an offset nor a spike outside a window costs it precision.
    """
    for k in range(starts.size):
        n, start = counts[k], starts[k]
        x = source[start : start + n]
        reach = min(half, n - 1)
        sums, squares = np.empty(4 * reach + 3), np.empty(4 * reach + 3)
        for first in range(0, n, 2 * reach + 1):
            pivot = min(first + reach, n - 1)
            low, high = max(first - reach, 0), min(pivot + 2 * reach, n - 1)
            for step, end in ((-1, low), (1, high)):
                total = squared = 0.0
                for i in range(pivot, end + step, step):
                    total += x[i] - x[pivot]
                    squared += (x[i] - x[pivot]) ** 2
                    sums[i - low], squares[i - low] = total, squared
            for i in range(first, min(first + 2 * reach + 1, n)):
                a, b = max(i - reach, 0) - low, min(i + reach, n - 1) - low
                shift = (sums[a] + sums[b]) / (b - a + 1)
                mean[start + i] = x[pivot] + shift
                variance[start + i] = max((squares[a] + squares[b]) / (b - a + 1) - shift**2, 0.0)
