"""Subtracting motor units from a grid's channels, and detecting each in what the others leave."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from emgxr.kernels import separation, spike_trains
from emgxr.kernels.separation import Extension

REACH = 0.032  # Seconds to either side of a discharge that its potential may last.
_WINDOWS = 3  # The stretches of a potential, each as long as the extension, that a filter uses.


@dataclass(frozen=True)
class Unit:
    times: np.ndarray  # Samples of the `Remainder`.
    shifts: np.ndarray  # What each discharge lies past its sample: −0.5 to 0.5.
    gains: np.ndarray  # Each discharge's size against the potential.
    potential: np.ndarray  # Time × channels, around the discharge.
    stage: int = 0  # The round that found it. It may be hidden until earlier ones are subtracted.
    threshold: float = 0.65  # In its source.

    def at(self, times: np.ndarray, shifts: np.ndarray | None = None) -> "Unit":
        shifts = np.zeros(times.size) if shifts is None else shifts
        return replace(self, times=times, shifts=shifts, gains=np.ones(times.size))


class Filter(NamedTuple):
    white: np.ndarray  # The whole whitened potential.
    offsets: np.ndarray  # Where each window starts, from the discharge.
    rows: np.ndarray  # The whitened potential in each.
    peak: float  # Their squared length.


def _add(x: np.ndarray, wave: np.ndarray, unit: Unit, gains: np.ndarray) -> None:
    """Add a wave, centred on each discharge. Parabolas interpolate it between its samples."""
    f = unit.shifts
    weights = (gains * np.array([f * (f - 1) / 2, 1 - f**2, f * (f + 1) / 2])).T
    padded = np.pad(wave, [(1, 1)] + [(0, 0)] * (wave.ndim - 1))
    moved = np.stack([padded[2:], wave, padded[:-2]]).reshape(3, -1)
    firsts = (unit.times - len(wave) // 2).tolist()
    for k in range(0, len(firsts), 32):
        waves = (weights[k : k + 32].astype(np.float32) @ moved).reshape(-1, *wave.shape)
        for first, one in zip(firsts[k : k + 32], waves, strict=True):
            x[first : first + len(wave)] += one


class Remainder:
    """A stretch of the channels, less the units in `units`.

    It has `margin` zeros at each end, so that every discharge has a whole potential around it.
    """

    def __init__(self, x: np.ndarray, good: np.ndarray, rate: float) -> None:
        """`x` is channels × time, and `good` says which instants hold EMG."""
        from scipy.ndimage import minimum_filter1d

        self.rate, self.extension = rate, Extension.of(len(x), rate)
        self.half = round(REACH * rate)
        self.margin = 3 * self.half + 2 * self.extension.span
        self.good = np.pad(good, self.margin)
        self.clear = minimum_filter1d(self.good, 2 * self.extension.span + 1)
        # Discharges in a gap are not subtracted, and their potentials reach beyond it.
        self.calm = minimum_filter1d(self.clear, 2 * self.half + 1)
        self.samples = np.zeros((self.good.size, len(x)), np.float32)
        self.samples[self.margin : -self.margin] = x.T
        self.samples[~self.good] = 0
        self.x = self.samples.copy()
        self.units: list[Unit] = []

    def blank_unit(self) -> Unit:
        none = np.empty(0, int)
        return Unit(none, none, none, np.zeros((2 * self.half + 1, self.x.shape[1]), np.float32))

    def mean_around(self, times: np.ndarray) -> np.ndarray:
        total = np.zeros((2 * self.half + 1, self.x.shape[1]), np.float32)
        for time in times.tolist():
            total += self.x[time - self.half : time + self.half + 1]
        return total / max(times.size, 1)

    def subtract(self, units: list[Unit], sweeps: int = 0) -> None:
        """Take these units out, in place of any earlier ones, and `refit` a number of times."""
        self.units = list(units)
        self.x[:] = self.samples
        for unit in units:
            if unit.potential.any():
                _add(self.x, unit.potential, unit, -unit.gains)
        self.x[~self.good] = 0
        for _ in range(sweeps):
            self.refit()

    def refit(self, memory: int = 0) -> None:
        """Add to each potential the mean of what is left around its discharges.

        Repeated, that gives the potentials that fit best together. A potential moves less if it
        counts for `memory` discharges itself.
        """
        from scipy.signal.windows import tukey

        # A step at the end of a potential would stand out after whitening.
        taper = tukey(2 * self.half + 1, 0.2).astype(np.float32)[:, None]
        bad = np.flatnonzero(~self.good)
        for k, unit in reversed(list(enumerate(self.units))):
            change = taper * (unit.potential + self.mean_around(unit.times)) - unit.potential
            change *= unit.times.size / max(unit.times.size + memory, 1)
            _add(self.x, change, unit, -unit.gains)
            self.x[bad] = 0
            self.units[k] = replace(unit, potential=unit.potential + change)

    def whitener(self) -> np.ndarray:
        return separation.whitener(self.x, self.extension, self.calm)

    def whitened(self, weights: np.ndarray) -> np.ndarray:
        z = self.extension.project(self.x, weights)
        z[~self.calm] = 0
        return z

    def sources(self, weights: np.ndarray, counts: list[int] | None = None) -> list[np.ndarray]:
        """Each unit's source, with its own potentials restored. A whole potential gives 1.

        `counts` says of how many discharges each potential is the mean, these among them. By
        default it is the mean of these alone, and 0 means that it was learned elsewhere.
        """
        filters = [self.filter_of(unit, weights) for unit in self.units]
        return list(self._sources(filters, weights, counts) * self.clear)

    def in_turn(
        self,
        weights: np.ndarray,
        decide: Callable[[int, np.ndarray], Unit],
        counts: list[int] | None = None,
    ) -> list[Unit]:
        """The units as `decide` makes them, from each one's place and source, largest first.

        Each source shows what was decided before it. Otherwise similar units would all claim the
        same discharge, and next time all give it up.
        """
        filters, units = [self.filter_of(unit, weights) for unit in self.units], list(self.units)
        sources = np.ascontiguousarray(self._sources(filters, weights, counts).T)
        for k in np.argsort([-one.peak for one in filters], kind="stable"):
            before, units[k] = units[k], decide(int(k), sources[:, k] * self.clear)
            seen = np.stack([self._response(one, filters[k].white) for one in filters], axis=1)
            _add(sources, seen, before, before.gains)
            _add(sources, seen, units[k], -units[k].gains)
        return units

    def _sources(
        self, filters: list[Filter], weights: np.ndarray, counts: list[int] | None
    ) -> np.ndarray:
        sources = np.zeros((len(filters), len(self.x)), np.float32)
        if not filters:
            return sources
        rows = np.concatenate([one.rows / one.peak for one in filters])
        outputs = self.extension.project(self.x, weights @ rows.T)
        outputs[~self.clear] = 0
        outputs = outputs.T.reshape(len(filters), -1, len(self.x))
        for k, (unit, own) in enumerate(zip(self.units, filters, strict=True)):
            for part, offset in zip(outputs[k], own.offsets, strict=True):
                sources[k] += np.roll(part, -offset)
            gains, count = unit.gains, counts[k] if counts else unit.times.size
            if count > 1 and unit.times.size:
                # A discharge is part of the filter, and so raises its own peak. Take that off.
                left = self.left_at(unit.times, own, weights)
                share = np.einsum("ij,ij->i", left, left + own.rows.ravel())
                gains = gains - share / (count - 1) / own.peak
            _add(sources[k], self._response(own, own.white), unit, gains)
        return sources

    def filter_of(self, unit: Unit, weights: np.ndarray) -> Filter:
        """The whitened potential, in the neighbouring windows where it is longest."""
        span = self.extension.span
        white = self.extension.project(np.pad(unit.potential, [(span, span), (0, 0)]), weights)
        power = np.einsum("ij,ij->i", white, white)
        count = max(min(_WINDOWS, len(unit.potential) // span - 1), 1)
        together = sliding_window_view(power, (count - 1) * span + 1)[:, ::span].sum(1)
        places = int(together.argmax()) + span * np.arange(count)
        peak = max(float(together.max()), 1e-30)
        return Filter(white, places - span - self.half, white[places], peak)

    def _response(self, own: Filter, white: np.ndarray) -> np.ndarray:
        """What a filter makes of one whitened potential, around its discharge."""
        lead = 2 * self.half + self.extension.span
        each = np.zeros((len(own.rows), len(white) + 2 * lead), np.float32)
        each[:, lead:-lead] = own.rows @ white.T / own.peak
        places = own.offsets + self.extension.span + self.half
        return np.sum([each[j, p : p + 2 * lead + 1] for j, p in enumerate(places)], axis=0)

    def left_at(self, times: np.ndarray, own: Filter, weights: np.ndarray) -> np.ndarray:
        """The whitened remainder that a filter meets at each discharge."""
        rows = self.extension.at(self.x, (times[:, None] + own.offsets).ravel())
        return (rows @ weights).reshape(times.size, -1)

    def detected(self, unit: Unit, source: np.ndarray, times: np.ndarray) -> Unit:
        """The unit with these discharges, each placed and scaled by its peak in the source."""
        unit = unit.at(times, spike_trains.between_samples(source, times))
        if times.size < 2:
            return unit
        heights = source[times].astype(float)
        # Only what the heights vary beyond the source's noise is a change in size.
        noise = np.median(abs(source[times[0] : times[-1] : 7])) / 0.6745
        real = max(1 - noise**2 / max(heights.var(), 1e-12), 0)
        gains = np.clip(1 + real * (heights / max(heights.mean(), 1e-6) - 1), 0.5, 1.5)
        return replace(unit, gains=gains / gains.mean())
