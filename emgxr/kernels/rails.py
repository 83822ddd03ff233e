"""Samples that pile up near an amplifier's limit, where noise or a filter blurs that limit.

Each row's histogram has bins whose width is a power of two, and whose edges are multiples of it.
So those of two chunks merge into exactly the one that the whole would have had.
"""

import numpy as np

from emgxr.kernels.jit import kernel
from emgxr.kernels.sums import Sums

_BINS = 512
# A pile is a zone with this many times the samples of the average of those just inside it.
_PILE_UP, _INSIDE, _CHANCE = 6, 4, 12
_ZONES = (0.005, 0.02)  # Their widths, as shares of the range.
_FEWEST_BINS = 50


def histogram(x: np.ndarray, own: slice, low: np.ndarray, high: np.ndarray) -> Sums:
    """Of the own columns, given each row's extremes, which are not finite for a row of gaps."""
    sums = _layout(low, high)
    scales = np.ldexp(1.0, -sums["exponent"])
    _count(x, own.start, own.stop, scales, sums["first_bin"], sums["histogram"])
    return sums


def _layout(low: np.ndarray, high: np.ndarray) -> Sums:
    """An empty histogram with the narrowest bins that hold the range, and count exactly."""
    a, b = (np.where(np.isfinite(low), v, 0) for v in (low, high))
    least = np.maximum((b / 2 - a / 2) / (_BINS / 2 - 1), np.maximum(abs(a), abs(b)) * 2.0**-50)
    exponent = np.frexp(np.maximum(least, 1e-300))[1].astype(np.int64)
    return {
        "extremes": np.stack([low, high], -1),
        "exponent": exponent,
        "first_bin": np.floor(np.ldexp(a, -exponent)),
        "histogram": np.zeros((len(a), _BINS)),
    }


@kernel
def _count(
    x: np.ndarray, start: int, stop: int, scales: np.ndarray, firsts: np.ndarray, counts: np.ndarray
) -> None:
    for r in range(x.shape[0]):
        row, own, scale, first = x[r, start:stop], counts[r], scales[r], firsts[r]
        for i in range(row.size):
            place = np.floor(row[i] * scale) - first
            if 0 <= place < own.size:
                own[int(place)] += 1


def merge_histograms(a: Sums, b: Sums) -> Sums:
    both = np.concatenate([a["extremes"], b["extremes"]], -1)
    merged = _layout(both[:, ::2].min(1), both[:, 1::2].max(1))
    for part in (a, b):
        rows, bins = np.nonzero(part["histogram"])
        coarser = (part["exponent"] - merged["exponent"])[rows]
        places = np.floor(np.ldexp(part["first_bin"][rows] + bins, coarser))
        places = (places - merged["first_bin"][rows]).astype(np.int64)
        np.add.at(merged["histogram"], (rows, places), part["histogram"][rows, bins])
    return merged


def on_rails(sums: Sums) -> np.ndarray:
    """Rows × (upper, lower): the samples in a pile, and beyond it."""
    found = np.zeros((len(sums["histogram"]), 2))
    for r, counts in enumerate(sums["histogram"]):
        # A coarse converter leaves bins empty, so only those in use count.
        if (used := np.flatnonzero(counts)).size >= _FEWEST_BINS:
            places = sums["first_bin"][r] + used
            widths = {max(round(share * used.size), 2) for share in _ZONES}
            sides = (counts[used], places), (counts[used[::-1]], -1 - places[::-1])
            found[r] = [max(_piled(*side, width) for width in widths) for side in sides]
    return found


def _piled(counts: np.ndarray, places: np.ndarray, width: int) -> float:
    """At the upper end, for zones of so many bins. `places` count the bins from the value 0."""
    below = np.concatenate([[0], np.cumsum(counts)])
    # A zone starts beyond the median, so the baseline of a one-sided signal is no pile.
    median = int(np.searchsorted(below, below[-1] / 2))
    starts = np.arange(median + _INSIDE * width, counts.size)
    stops = np.minimum(starts + width, counts.size)
    zone, inside = below[stops] - below[starts], below[starts] - below[starts - _INSIDE * width]
    piled = (zone > _PILE_UP * inside / _INSIDE + _CHANCE) & (zone > below[-1] - below[stops])
    piled &= (places[starts] > 1) | (places[stops - 1] < -2)  # Zeros are lost samples.
    if not piled.any():
        return 0.0
    start, steps = starts[piled][zone[piled].argmax()], np.diff(places)
    # The signal passes through the values on its way to a rail. To another baseline it jumps.
    passes = steps[median - 1 : start].max() <= 0.08 * counts.size * np.median(steps)
    return float(below[-1] - below[start]) if passes else 0.0
