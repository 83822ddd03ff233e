"""Moving averages of absolute values.

A window covers `before` samples, the sample itself, and `after` samples. It is cut at a segment's
ends. With `zero_ends` the divisor is not cut with it, as if zeros lay beyond.
"""

from typing import Any

import numpy as np

from emgxr.kernels.gaps import by_segment
from emgxr.kernels.jit import kernel


def moving_mean(
    x: np.ndarray,
    before: int,
    after: int,
    shortest: int,
    *,
    rms: bool = False,
    zero_ends: bool = False,
) -> np.ndarray:
    """The equal-weight mean, or the root of the mean of squares."""

    def process(source: np.ndarray, result: np.ndarray, starts: Any, counts: Any) -> None:
        mean_of_segments(source, result, starts, counts, before, after, rms, zero_ends)

    return by_segment(x, shortest, process)


@kernel
def mean_of_segments(
    source: np.ndarray,
    result: np.ndarray,
    starts: np.ndarray,
    counts: np.ndarray,
    before: int,
    after: int,
    rms: bool,
    zero_ends: bool,
) -> None:
    """Each window is the end of one stretch plus the start of the next.

    Nothing is ever subtracted, so a spike leaves no error behind and zeros give exactly 0.
    """
    for k in range(starts.size):
        n = counts[k]
        x, y = source[starts[k] : starts[k] + n], result[starts[k] : starts[k] + n]
        back, ahead = min(before, n - 1), min(after, n - 1)
        width = back + ahead + 1
        this, following = np.empty(width), np.empty(width)
        tails, heads = np.empty(width), np.empty(width)
        for first in range(-width, n, width):
            this, following = following, this
            at = first + width - back
            inside = x[max(at, 0) : at + width]
            if inside.size < width:
                for i in range(width):
                    following[i] = 0.0
            terms = following[max(-at, 0) :]
            for i in range(inside.size):
                terms[i] = inside[i] * inside[i] if rms else abs(inside[i])
            if first < 0:
                continue
            tail = head = 0.0
            for i in range(width):
                opposite = np.uint64(width - 1 - i)
                tail += this[opposite]
                tails[opposite] = tail
                heads[i] = head
                head += following[i]
            means = y[first : first + width]
            if zero_ends or (first >= before and first + width + after <= n):
                share = 1.0 / (before + after + 1)
                for i in range(means.size):
                    means[i] = (tails[i] + heads[i]) * share
            else:
                for i in range(means.size):
                    covered = min(first + i, back) + min(n - 1 - first - i, ahead) + 1
                    means[i] = (tails[i] + heads[i]) / covered
            for i in range(means.size if rms else 0):
                means[i] = np.sqrt(means[i])


def weighted_mean(
    x: np.ndarray, weights: np.ndarray, before: int, shortest: int, *, zero_ends: bool = False
) -> np.ndarray:
    """The mean with `weights`, earliest first. With `zero_ends` it is their plain weighted sum."""
    weights = np.array(weights, float)
    running = np.concatenate([[0], np.cumsum(weights)])

    def process(source: np.ndarray, result: np.ndarray, starts: Any, counts: Any) -> None:
        _convolve(source, result, starts, counts, weights, running, before, zero_ends)

    return by_segment(x, shortest, process)


@kernel
def _convolve(
    source: np.ndarray,
    result: np.ndarray,
    starts: np.ndarray,
    counts: np.ndarray,
    weights: np.ndarray,
    running: np.ndarray,
    before: int,
    zero_ends: bool,
) -> None:
    # Direct sums, since the FFT would spread a spike's rounding error over its quiet neighbours.
    for k in range(starts.size):
        n = counts[k]
        x, y = source[starts[k] : starts[k] + n], result[starts[k] : starts[k] + n]
        for first in range(0, n, 1024):
            sums = y[first : first + 1024]
            for i in range(sums.size):
                sums[i] = 0.0
            for j in range(weights.size):
                at, weight = first + j - before, weights[j]
                inside, onto = x[max(at, 0) : max(at + sums.size, 0)], sums[max(-at, 0) :]
                for i in range(inside.size):
                    onto[i] += weight * abs(inside[i])
            for i in range(0 if zero_ends else sums.size):
                low, high = before - first - i, before + n - first - i
                sums[i] /= running[min(high, weights.size)] - running[max(low, 0)]


def gaussian(half: int, sigma: float) -> np.ndarray:
    """Weights at the offsets −half…half, with `sigma` in samples and 1 at the centre."""
    return np.exp(-0.5 * (np.arange(-half, half + 1) / sigma) ** 2)


def tricube(size: int) -> np.ndarray:
    """`size` weights, evenly spaced between the zeros at −1 and 1."""
    return (1 - abs(-1 + 2 * np.arange(1, size + 1) / (size + 1)) ** 3) ** 3
