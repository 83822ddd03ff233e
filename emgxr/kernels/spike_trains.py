"""A motor unit's discharges: picking them from its source, and judging them.

A source is the output of a unit's filter, with a peak at each discharge. Its pulse train is
``s·|s|``. Times are samples.
"""

from typing import NamedTuple

import numpy as np

REFRACTORY = 0.02  # Seconds. Peaks that are closer count as one.
_CAP = 10  # The peaks above the tenth highest are cut down to it, so that they form no class.
_STRAYS, _PAUSE = 2, 0.5  # Discharges, and seconds.
_NEAR = 3  # Samples to either side of a discharge that are not noise.


def peaks(source: np.ndarray, rate: float, least: float) -> np.ndarray:
    from scipy.signal import find_peaks

    return find_peaks(source, height=least, distance=max(round(REFRACTORY * rate), 1))[0]


def two_means(values: np.ndarray) -> float:
    """The boundary between the two classes with the least variance within them."""
    rising = np.sort(values).astype(float)
    below = np.arange(1, rising.size)
    sums = np.cumsum(rising - rising.mean())[:-1]
    split = np.argmax(sums**2 / (below * below[::-1]))
    return float(rising[split] + rising[split + 1]) / 2


class Detection(NamedTuple):
    times: np.ndarray
    threshold: float  # In the source.
    silhouette: float


def detect(source: np.ndarray, rate: float) -> Detection:
    """The peaks in the higher of two classes."""
    found = peaks(source, rate, 0.5 * float(source.std()))
    if found.size <= 2 * _CAP:
        return Detection(found[:0], np.inf, 0.0)
    squares = source[found] ** 2
    # Peaks too low to look at count as 0. A clean or fast unit would otherwise have no lower class.
    lower = max(round(source.size / (1.5 * REFRACTORY * rate)) - found.size, found.size // 4)
    squares = np.append(squares, np.zeros(lower))
    boundary = two_means(np.minimum(squares, np.partition(squares, -_CAP)[-_CAP]))
    high = squares > boundary
    quality = silhouette(squares[high], squares[~high].mean())
    return Detection(found[high[: found.size]], boundary**0.5, quality)


def between_samples(source: np.ndarray, times: np.ndarray) -> np.ndarray:
    """How far each peak lies from its sample, by a parabola through three."""
    before, at, after = (source[times + k].astype(float) for k in (-1, 0, 1))
    bend = np.minimum(before - 2 * at + after, -1e-12)
    return np.clip((before - after) / (2 * bend), -0.5, 0.5)


def silhouette(heights: np.ndarray, others: float) -> float:
    """Of the discharges' heights in a pulse train, against the mean height of its other peaks."""
    within = float(np.sum((heights - heights.mean()) ** 2))
    between = float(np.sum((heights - others) ** 2))
    return (between - within) / max(within, between) if between > 0 else np.nan


class Tally(NamedTuple):
    """What a unit's quality needs of a stretch of its pulse train. Stretches can be joined."""

    heights: np.ndarray
    others: np.ndarray  # The sum and the count of the other peaks.
    noise: np.ndarray  # The sum of squares and the count up to each discharge, and up to the end.

    @classmethod
    def of(cls, pulses: np.ndarray, times: np.ndarray) -> "Tally":
        from scipy.signal import find_peaks

        pulses = pulses.astype(float)
        quiet = pulses >= 0
        quiet[np.clip(times[:, None] + np.arange(-_NEAR, _NEAR + 1), 0, pulses.size - 1)] = False
        noise = np.cumsum([np.where(quiet, pulses, 0) ** 2, quiet], axis=1)[:, [*times, -1]]
        others = pulses[np.setdiff1d(find_peaks(pulses)[0], times)]
        return cls(pulses[times], np.array([others.sum(), others.size]), noise)

    def then(self, later: "Tally") -> "Tally":
        noise = np.hstack([self.noise[:, :-1], self.noise[:, -1:] + later.noise])
        return Tally(np.append(self.heights, later.heights), self.others + later.others, noise)

    def silhouette(self) -> float:
        if self.heights.size < 2 or not self.others[1]:
            return np.nan
        return silhouette(self.heights, self.others[0] / self.others[1])

    def pulse_to_noise(self) -> float:
        """In decibels."""
        if self.heights.size < 2:
            return np.nan
        power, count = self.noise[:, -2] - self.noise[:, 0]
        signal = np.mean(self.heights**2)
        return float(10 * np.log10(signal * count / power)) if power > 0 < signal else np.nan


def odd_intervals(times: np.ndarray) -> tuple[float, float]:
    """The shares of intervals below 0.5 and above 1.6 times the median of those around them.

    Short ones come from another unit's discharges, and long ones from misses or pauses.
    """
    from scipy.ndimage import median_filter

    intervals = np.diff(times).astype(float)
    if not intervals.size:
        return 0.0, 1.0
    usual = median_filter(intervals, min(31, intervals.size), mode="reflect")
    return float(np.mean(intervals < 0.5 * usual)), float(np.mean(intervals > 1.6 * usual))


def without_strays(seconds: np.ndarray) -> slice:
    """A train less the one or two discharges at either end that a long pause parts from the rest.

    Those are mostly false, and a threshold would be read from them.
    """
    intervals = np.diff(seconds)
    pauses = np.flatnonzero(intervals > max(_PAUSE, 4 * np.median(intervals)))
    start = pauses[pauses < _STRAYS].max(initial=-1) + 1
    stop = pauses[pauses >= intervals.size - _STRAYS].min(initial=intervals.size) + 1
    return slice(int(start), int(stop))


def near_threshold(source: np.ndarray, threshold: float, rate: float) -> int:
    """How many peaks might as well have fallen on the other side."""
    return int(np.sum(source[peaks(source, rate, 0.87 * threshold)] < 1.13 * threshold))


def in_common(a: np.ndarray, b: np.ndarray, reach: int, tolerance: int) -> int:
    """The most discharges that two trains share, at one lag of up to `reach`."""
    first, last = np.searchsorted(b, a - reach), np.searchsorted(b, a + reach, "right")
    counts = last - first
    near = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - last, counts)
    gaps = np.bincount(np.repeat(a, counts) - b[near] + reach, minlength=2 * reach + 1)
    return int(np.convolve(gaps, np.ones(2 * tolerance + 1, int), "valid").max())


def nearest(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The place in the rising `times` of the one that is nearest to each of `wanted`."""
    return np.searchsorted((times[1:] + times[:-1]) / 2, wanted)
