"""The level of rest, from a histogram of power that chunks add up to."""

from typing import NamedTuple

import numpy as np

_PER_DB = 8
_BINS = 2**16  # Enough for any float, so the unit does not matter.
# Rest is the lowest level with enough of the recording within this band on either side: the time
# that the caller asks for, kept between these shares.
_BAND_DB, _SHARES, _SHIFTS = 3, (0.02, 0.1), 10
# What a filter leaves of a flat stretch lies further than this below the 90th percentile.
_ROUNDING_DB = 200
# The cube root of power at rest is close to normal. The threshold lies so many of its standard
# deviations up, within these limits on the ratio to rest.
_DEVIATIONS, _RATIOS = 6, (4, 9)


class Histogram(NamedTuple):
    """Only the bins in use, since a chunk may hold thousands of short rows."""

    keys: np.ndarray  # Rising, by row and then by level.
    counts: np.ndarray

    @classmethod
    def of(cls, power: np.ndarray, rows: np.ndarray) -> "Histogram":
        """Power that is missing or 0 is left out."""
        counted = (power > 0) & (power < np.inf)
        bins = np.floor(10 * _PER_DB * np.log10(power[counted])).astype(np.int64) + _BINS // 2
        return cls(*np.unique(rows[counted] * _BINS + bins, return_counts=True))

    def plus(self, other: "Histogram") -> "Histogram":
        keys, places = np.unique(np.append(self.keys, other.keys), return_inverse=True)
        return Histogram(keys, np.bincount(places, np.append(self.counts, other.counts)))

    def row(self, row: int) -> "Histogram":
        part = slice(*np.searchsorted(self.keys, [row * _BINS, (row + 1) * _BINS]))
        return Histogram(self.keys[part] % _BINS, self.counts[part])


def rest_and_ratio(row: Histogram, enough: float, all_rest: bool) -> tuple[float, float]:
    """The power at rest, and the multiple of it that chance does not reach. NaN if unknown.

    Rest is the lowest cluster of `enough` values, or with `all_rest` the median.
    """
    if row.keys.size == 0:
        return np.nan, np.nan
    high = row.keys[np.searchsorted(row.counts.cumsum(), 0.9 * row.counts.sum())]
    real = row.keys > high - _ROUNDING_DB * _PER_DB
    bins = row.keys[real]
    below = np.append(0, np.bincount(bins - bins[0], row.counts[real]).cumsum())
    edges = (bins[0] - _BINS // 2 + np.arange(below.size)) / _PER_DB

    def median(low: float, high: float) -> float:
        return float(np.interp(np.interp([low, high], edges, below).mean(), below, edges))

    if all_rest:
        level = median(-np.inf, np.inf)
    else:
        near = np.interp(edges + _BAND_DB, edges, below) - np.interp(edges - _BAND_DB, edges, below)
        needed = np.clip(enough, *np.multiply(_SHARES, below[-1]))
        level = edges[np.argmax(near >= min(needed, near.max()))]
        for _ in range(_SHIFTS):
            level = median(level - _BAND_DB, level + _BAND_DB)
    # Bursts only add to the upper half, so the lower one gives the spread: its median lies 0.6745
    # standard deviations below the middle.
    quartile = median(level - 3 * _BAND_DB, level)
    deviation = (1 - 10 ** ((quartile - level) / 30)) / 0.6745
    return 10 ** (level / 10), float(np.clip((1 + _DEVIATIONS * deviation) ** 3, *_RATIOS))
