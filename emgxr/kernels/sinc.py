"""Resampling by any ratio, with a Kaiser-windowed sinc.

Each new sample is computed from its own position among the old ones. Nothing is carried from one
to the next, so nothing drifts and any stretch can be computed by itself.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from emgxr.kernels.gaps import next_missing, next_present
from emgxr.kernels.jit import kernel, summing_kernel

# Flat to 0.01% up to 0.9 of the lower Nyquist frequency, and 80 dB down from that frequency on.
_HALF_WIDTH, _CUTOFF, _BETA = 56, 0.95, 8.6
_PHASES = 1024
# A position this near to an old sample is on it.
_NEAR = 1e-6
# Turning a run about its end sample keeps the slope there, but lets that sample through
# unfiltered. Past this step, where filtering matters more, the run is mirrored instead.
_TURNED_UP_TO = 2.5


@dataclass(frozen=True, slots=True)
class Resampler:
    """New sample `k` lies at position ``shift + k * step`` among the old samples."""

    step: float
    shift: float = 0.0

    @property
    def half(self) -> int:
        return math.ceil(_HALF_WIDTH * max(self.step, 1.0))

    def count(self, old: float) -> int:
        """The new samples in the time that some old ones take."""
        return max(math.ceil((old - self.shift) / self.step - 1e-4), 0)

    def needs(self, first: int, last: int) -> tuple[int, int]:
        """The old samples that new ones from `first` to `last` are made from."""
        low, high = (math.floor(self.shift + k * self.step) for k in (first, last - 1))
        return low - self.half - 2, high + self.half + 4

    def values(
        self, x: np.ndarray, offset: int, ends: np.ndarray, first: int, last: int
    ) -> np.ndarray:
        """New samples of rows × time, which begins at old sample `offset`.

        `ends` is each row's duration in old samples. Each unbroken run is resampled alone.
        """
        x = np.require(x, float, ["C", "W"])
        where = self._positions(offset, first, last)
        whole = self._whole(np.isfinite(x), where, offset, ends, first)
        result = np.full(whole.shape, np.nan)
        taps = _taps(self.half, max(self.step, 1.0))
        _interpolate(x, where, whole, taps, self.step <= _TURNED_UP_TO, result)
        return result

    def flags(
        self, good: np.ndarray, offset: int, ends: np.ndarray, first: int, last: int
    ) -> np.ndarray:
        """Which new samples stand for good old ones only."""
        return self._whole(good, self._positions(offset, first, last), offset, ends, first)

    def nearest(
        self, x: np.ndarray, offset: int, ends: np.ndarray, first: int, last: int
    ) -> np.ndarray:
        """For codes, which have no values in between."""
        limits = np.minimum(np.ceil(ends - 1e-4).astype(np.int64) - offset, x.shape[1])[:, None]
        places = np.rint(self.shift + np.arange(first, last) * self.step).astype(np.int64) - offset
        inside = np.arange(first, last) < np.array([self.count(end) for end in ends])[:, None]
        taken = np.take_along_axis(x, np.minimum(places, limits - 1).clip(0), axis=1)
        return np.where(inside, taken, np.nan)

    def _positions(self, offset: int, first: int, last: int) -> np.ndarray:
        exact = self.shift + np.arange(first, last) * self.step
        nearest = np.rint(exact)
        return np.where(abs(exact - nearest) < _NEAR, nearest, exact) - offset

    def _whole(
        self, good: np.ndarray, where: np.ndarray, offset: int, ends: np.ndarray, first: int
    ) -> np.ndarray:
        """Every old sample bears on the nearest new one, so that no gap is lost."""
        whole = np.zeros((good.shape[0], where.size), bool)
        counts = np.array([self.count(end) - first for end in ends], np.int64)
        reach = self.step / 2
        low = np.minimum(np.floor(where), np.ceil(where - reach - _NEAR)).astype(np.int64)
        high = np.maximum(np.ceil(where), np.ceil(where + reach - _NEAR) - 1).astype(np.int64)
        limits = np.minimum(np.ceil(ends - 1e-4).astype(np.int64) - offset, good.shape[1])
        _all_good(np.require(good, bool, ["C", "W"]), low, high, limits, counts, whole)
        return whole


@lru_cache(maxsize=16)
def _taps(half: int, stretch: float) -> np.ndarray:
    """The weights of the samples from ``1 - half`` to `half`, for positions from 0 to 1."""
    phases = np.linspace(0, 1, math.ceil(_PHASES / stretch) + 1)
    distance = np.arange(1 - half, half + 1) - phases[:, None]
    window = np.i0(_BETA * np.sqrt(np.maximum(1 - (distance / half) ** 2, 0)))
    taps = np.sinc(distance * _CUTOFF / stretch) * window
    return taps / taps.sum(axis=1, keepdims=True)


@kernel
def _all_good(
    good: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    limits: np.ndarray,
    counts: np.ndarray,
    whole: np.ndarray,
) -> None:
    for r in range(good.shape[0]):
        for k in range(min(low.size, counts[r])):
            start = max(low[k], 0)
            stop = limits[r] if k == counts[r] - 1 else min(high[k] + 1, limits[r])
            sound = start < stop
            for i in range(start, stop):
                sound &= good[r, i]
            whole[r, k] = sound


@kernel
def _extend(row: np.ndarray, start: int, stop: int, at: int, turn: bool, into: np.ndarray) -> None:
    """The samples from `at` of the run from `start` to `stop`, continued past its ends."""
    for j in range(into.size):
        i, sign, base = at + j, 1.0, 0.0
        while stop - start > 1 and not start <= i < stop:
            end = start if i < start else stop - 1
            i = 2 * end - i
            if turn:
                base, sign = base + 2 * sign * row[end], -sign
        into[j] = base + sign * row[min(max(i, start), stop - 1)]


@summing_kernel
def _interpolate(
    x: np.ndarray,
    where: np.ndarray,
    whole: np.ndarray,
    taps: np.ndarray,
    turn: bool,
    result: np.ndarray,
) -> None:
    width, phases = taps.shape[1], taps.shape[0] - 1
    weights, spare = np.empty(width), np.empty(width)
    starts, stops = np.zeros(x.shape[0], np.int64), np.zeros(x.shape[0], np.int64)
    for k in range(where.size):
        below = math.floor(where[k])
        own, at = min(max(below, 0), x.shape[1] - 1), below + 1 - width // 2
        phase = (where[k] - below) * phases
        p = min(int(phase), phases - 1)
        for i in range(width):
            weights[i] = taps[p, i] + (phase - p) * (taps[p + 1, i] - taps[p, i])
        for r in range(x.shape[0]):
            if not whole[r, k]:
                continue
            while stops[r] <= own:
                starts[r] = next_present(x[r], stops[r])
                stops[r] = next_missing(x[r], starts[r])
            # Taking a level off first keeps a constant exact, and a large offset harmless.
            level, total = x[r, own], 0.0
            if starts[r] <= at and at + width <= stops[r]:
                for i in range(width):
                    total += (x[r, np.uint64(at + i)] - level) * weights[i]
            else:
                _extend(x[r], starts[r], stops[r], at, turn, spare)
                for i in range(width):
                    total += (spare[i] - level) * weights[i]
            result[r, k] = level + total
