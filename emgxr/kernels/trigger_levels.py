"""What kind of channel a trigger is, and the thresholds of one that is noisy or holds a force."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from emgxr.kernels.triggers import changes

_MOST_BLOCKS, _MOST_LEVELS = 2**16, 64
# Codes hold still. A channel is restless where it changes this often within so many seconds.
_RESTLESS, _WITHIN = 8, 0.16
# A pulse stands this many standard deviations clear of rest.
_CLEAR = 7
# As shares of the peak load: where a foot touches (20 N for an adult), and what a step reaches.
CONTACT, _STEP = 0.025, 0.25
_LIGHTEST_STEP, _SHORTEST_STEP = 30.0, 0.08  # In newtons and seconds.


def look_back(rate: float) -> int:
    """The samples before a piece that its outline needs."""
    return max(int(_WITHIN * rate), 2 * _RESTLESS) + 1


@dataclass(frozen=True)
class Outline:
    """One channel in brief. Those of neighbouring pieces add up to that of the whole."""

    hop: int
    samples: np.ndarray  # One from each block of `hop`.
    blocks: np.ndarray  # Each block's number, lowest value and highest value.
    levels: np.ndarray  # The distinct values, or more than `_MOST_LEVELS` of them.
    changes: int
    restless: int

    @classmethod
    def of(cls, x: np.ndarray, offset: int, start: int, length: int, rate: float) -> "Outline":
        """Of the samples from `start` on. `x` begins at `offset`, and the whole has `length`."""
        hop, own = max(-(-length // _MOST_BLOCKS), 1), x[start - offset : max(length - offset, 0)]
        if not own.size:
            return cls(hop, np.empty(0), np.empty((3, 0)), np.empty(0), 0, 0)
        at = np.flatnonzero(changes(x[: length - offset])) + 1 + offset
        restless = at[_RESTLESS:][at[_RESTLESS:] - at[:-_RESTLESS] < look_back(rate) - 1]
        at = at[at >= start]
        cuts = np.unique(np.r_[0, np.arange(-start % hop, own.size, hop)])
        blocks = (cuts + start) // hop, np.fmin.reduceat(own, cuts), np.fmax.reduceat(own, cuts)
        levels = _few(np.r_[own[0], own[at - start]])
        counts = at.size, int((restless >= start).sum())
        return cls(hop, own[-start % hop :: hop].copy(), np.stack(blocks), levels, *counts)

    def plus(self, later: "Outline") -> "Outline":
        return Outline(
            self.hop,
            np.r_[self.samples, later.samples],
            np.c_[self.blocks, later.blocks],
            _few(np.r_[self.levels, later.levels]),
            self.changes + later.changes,
            self.restless + later.restless,
        )

    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest value of each block that has any."""
        cuts = np.flatnonzero(np.diff(self.blocks[0], prepend=-1))
        low, high = np.fmin.reduceat(self.blocks[1], cuts), np.fmax.reduceat(self.blocks[2], cuts)
        return low[np.isfinite(low)], high[np.isfinite(low)]

    def is_exact(self) -> bool:
        """Whether the channel holds exact levels, without noise."""
        if self.levels.size <= 2:
            return True
        if self.restless > self.changes / 2:
            return False
        apart = np.diff(self.levels).min() > 0.02 * np.ptp(self.levels)
        return bool((self.levels % 1 == 0).all() or (apart and self.levels.size <= _MOST_LEVELS))


def _few(values: np.ndarray) -> np.ndarray:
    return np.unique(values[np.isfinite(values)])[: _MOST_LEVELS + 1]


class Thresholds(NamedTuple):
    """A line is on where ``sign * x`` passes `on`. Without a sign, it holds codes."""

    sign: float = np.nan
    release: float = np.nan
    on: float = np.nan
    certain: float = np.nan
    either_way: float = 0.0  # It has two levels, and might rest at either.
    rounded: float = 0.0  # It holds whole codes under noise.
    uneven: float = 0.0  # Its pulses have several distinct heights.

    def states(self, x: np.ndarray) -> np.ndarray:
        if np.isnan(self.sign):
            return np.rint(x) if self.rounded else x
        y = self.sign * x
        states = (y > self.release).astype(float) + (y > self.on) + (y > self.certain)
        return np.where(np.isnan(x), np.nan, states)


NO_PULSES = Thresholds(1.0, np.inf, np.inf, np.inf)


def two_levels(a: float, b: float) -> Thresholds:
    """The level that is nearer to 0 is taken for rest."""
    low, high = sorted((a, b))
    sign, rest = (-1.0, -high) if -low > 1.5 * abs(high) else (1.0, low)
    release, on, certain = rest + (high - low) * np.array([0.3, 0.5, 0.7])
    return Thresholds(sign, release, on, certain, 1.0)


def thresholds(
    outline: Outline, rate: float, given: float | None, newtons: bool, force: bool | None
) -> Thresholds:
    """Those of a line, a switch or a force plate. `given` is the user's own.

    Where `force` is None, the shape of the pulses tells a force from a line.
    """
    samples = outline.samples[np.isfinite(outline.samples)]
    if not samples.size:
        return NO_PULSES
    if outline.levels.size == 2 and not force:
        found, rest, noise = two_levels(*outline.levels), 0.0, 0.0
    else:
        found, rest, noise = _from_noise(outline, samples, rate, newtons, force)
    if given is None:
        if force or not np.isfinite(found.on):
            return found
        away = samples[abs(samples - rest) > max(5 * noise, 0.02 * np.ptp(samples))]
        if force is None and _are_whole(away, rest, noise):
            return Thresholds(rounded=1.0)
        return found._replace(uneven=float(_has_heights(abs(away - rest), noise)))
    # Plates often give a load as a negative force, and people give its size.
    if found.sign < 0 and not found.either_way and -given < rest < given:
        given = -given
    on = found.sign * given
    slack = min(3 * noise, abs(given - rest) / 2) if np.isfinite(found.on) else 0.0
    return Thresholds(found.sign, on - slack, on, on + slack, found.either_way)


def _from_noise(
    outline: Outline, samples: np.ndarray, rate: float, newtons: bool, force: bool | None
) -> tuple[Thresholds, float, float]:
    """The thresholds, the commonest level, and the noise about it."""
    unloaded = samples[abs(samples) <= _STEP * abs(samples).max()]
    rest, noise = _commonest(unloaded if force and unloaded.size > 20 else samples)
    low, high = outline.extremes()
    up, down = _reach(high - rest, noise), _reach(rest - low, noise)
    sign, peak, far = (1.0, up, high - rest) if up >= down else (-1.0, down, rest - low)
    if peak <= max(_CLEAR * noise, _LIGHTEST_STEP * newtons):
        return NO_PULSES, rest, noise
    away = sign * (samples - rest)
    away = away[away > max(_STEP * peak, 4 * noise)]
    level = float(np.median(away if away.size > 10 else far[far > peak / 2]))
    flat = (abs(away - level) <= max(0.05 * level, 2.5 * noise)).sum() > 0.7 * away.size
    count = max(np.count_nonzero(np.diff((far > _STEP * peak).astype(int)) > 0), 1)
    brief = away.size * outline.hop / count < _SHORTEST_STEP * rate
    if (flat or brief) if force is None else not force:
        return two_levels(rest, rest + sign * level), rest, noise
    on = max(CONTACT * peak, min(5 * noise, _STEP * peak))
    edges = sign * rest + np.array([max(on - 3 * noise, 0.6 * on), on, max(_STEP * peak, 1.4 * on)])
    return Thresholds(sign, *edges), rest, noise


def _are_whole(away: np.ndarray, rest: float, noise: float) -> bool:
    """Whether the samples away from rest are several whole codes, but for a little noise."""
    near = abs(away - np.rint(away)) < max(4 * noise, 0.02)
    counts = np.unique(np.rint(away[near]), return_counts=True)[1]
    quiet = 0 < noise < 0.08 and abs(rest - round(rest)) < 0.1
    return bool(quiet and near.sum() > 0.9 * away.size and (counts > 2).sum() > 1)


def _has_heights(away: np.ndarray, noise: float) -> bool:
    """Whether nearly all samples away from rest lie on a few levels that are well apart."""
    x, heights, covered = np.sort(away), 0, 0
    width = max(6 * noise, 0.02 * x.max(initial=0))
    while x.size and width < 0.08 * away.max():
        counts = np.searchsorted(x, x + width, "right") - np.arange(x.size)
        if counts.max() < max(0.05 * away.size, 3):
            break
        heights, covered = heights + 1, covered + counts.max()
        x = x[abs(x - x[counts.argmax()] - width / 2) > 3 * width]
    return heights > 1 and covered > 0.85 * away.size


def _commonest(samples: np.ndarray) -> tuple[float, float]:
    """The level about which samples crowd most, and their standard deviation there."""
    x = np.sort(samples)
    k = min(max(x.size // 7, 1), x.size - 1)
    first = int(np.argmin(x[k:] - x[: x.size - k]))
    level, noise = x[first + k // 2], x[first + k] - x[first]
    # A converter's steps may be coarser than its noise.
    steps = np.diff(x)
    step = steps[steps > 0].min(initial=np.inf)
    noise = max(noise, step / 3 if step < 0.05 * (x[-1] - x[0]) else 0)
    for _ in range(12):
        near = x[abs(x - level) <= 3.5 * noise]
        level, noise = np.median(near), max(near.std(), noise / 2)
    return float(level), float(noise)


def _reach(distances: np.ndarray, noise: float) -> float:
    """How far the pulses go from rest. Neither a few spikes nor much ringing weighs enough."""
    beyond = np.sort(distances[distances > 5 * noise])
    weights = np.cumsum(beyond)
    return float(beyond[np.searchsorted(weights, 0.9 * weights[-1])]) if beyond.size else 0.0
