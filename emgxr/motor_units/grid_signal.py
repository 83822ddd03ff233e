"""One grid of one recording, read and cleaned a stretch at a time."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.inside_jobs import fetch, portable
from emgxr.errors import EmgError, check_band, check_positive
from emgxr.kernels import filter_design, grid_faults, hum
from emgxr.kernels.peeling import Remainder
from emgxr.timeaxis import first_time, sampling_rate

BAND, ORDER = (20.0, 500.0), 2
WHOLE, STRETCH = 40, 30  # Seconds. A recording longer than the first is taken in stretches.
LEAST_CHANNELS, LEAST_SECONDS = 8, 2
_USUAL_RATE, _LEAST_RATE = 2048, 800
_OVERLAP, _SETTLING = 0.25, 0.5  # Seconds.
_HUM_PATTERNS = 4
_PIECE = 2**22  # The values that are read at once.


@dataclass(frozen=True)
class Cleaning:
    band: tuple[float, float]
    mains: tuple[float, ...]  # The frequencies at which hum is looked for.

    @classmethod
    def of(cls, band: Any, mains: Any, rate: float) -> "Cleaning":
        if rate < _LEAST_RATE:
            raise EmgError(
                f"Motor units cannot be told apart at {rate:g} Hz. Give raw EMG that was sampled "
                "at 1000 Hz or more, and preferably at 2000 Hz."
            )
        highest = 0.45 * min(rate, working_rate(rate))
        low, high = (BAND[0], min(BAND[1], highest)) if band is None else check_band("band", band)
        if not 1 <= low < high <= highest:
            raise EmgError(
                f"band=({low:g}, {high:g}) does not fit. Give a lower and then a higher edge, "
                f"from 1 to {highest:g} Hz."
            )
        if mains is None or mains is False:
            return cls((low, high), ())
        if isinstance(mains, str) and mains != "auto":
            raise EmgError(f'mains={mains!r} is not known. Give 50, 60, "auto" or None.')
        return cls((low, high), hum.MAINS if mains == "auto" else (check_positive("mains", mains),))

    @classmethod
    def recorded(cls, units: xr.Dataset, rate: float) -> "Cleaning":
        """As when these units were found, or the default for units from elsewhere."""
        steps = [step for step in schema.steps_of(units) if step["name"] == "decompose"]
        step = steps[-1] if steps else {}
        return cls.of(step.get("band"), step.get("mains", "auto"), rate)


def working_rate(rate: float) -> float:
    """A whole multiple or fraction of the rate, near that for which the method was made."""
    return rate * 2 if rate < 0.7 * _USUAL_RATE else rate / max(int(rate / 2000), 1)


class Stretch(NamedTuple):
    rest: Remainder | None  # None if too little of it is sound.
    faults: grid_faults.Faults
    origin: int  # The working sample at the remainder's first row.
    own: slice  # The remainder's rows that belong to no other stretch.

    def gaps(self) -> np.ndarray:
        """The first and past-the-last working samples of what was left out."""
        start, stop = self.own.start, self.own.stop
        if self.rest is None:
            return np.array([[start, stop]]) + self.origin
        edges = np.flatnonzero(np.diff(~self.rest.good[self.own], prepend=False, append=False))
        blind = self.rest.extension.span  # No discharge is detected this near a gap.
        return np.clip(edges.reshape(-1, 2) + start + [-blind, blind], start, stop) + self.origin


@dataclass(frozen=True)
class GridSignal:
    """Its methods count in samples at the working rate, from the recording's first."""

    signal: xr.Variable  # Channel × time, without padding.
    own_rate: float
    start: float
    cleaning: Cleaning

    @classmethod
    def of(cls, one: xr.Dataset, channels: np.ndarray, cleaning: Cleaning) -> "GridSignal":
        length = int(schema.lengths(one).values.max())
        signal = one.variables["signal"].transpose("channel", "time")[channels, :length]
        return cls(portable(signal), sampling_rate(one), first_time(one), cleaning)

    @property
    def rate(self) -> float:
        return working_rate(self.own_rate)

    @property
    def length(self) -> int:
        return math.ceil(self.signal.shape[1] * self.rate / self.own_rate - 1e-6)

    def only(self, channels: np.ndarray) -> "GridSignal":
        return replace(self, signal=self.signal[np.flatnonzero(channels)])

    def seconds(self, samples: np.ndarray) -> np.ndarray:
        """Fractional samples as times, on the recording's own samples or on finer ones."""
        finest = max(self.rate, self.own_rate)
        return self.start + np.rint(samples * finest / self.rate) / finest

    def samples(self, seconds: np.ndarray) -> np.ndarray:
        return np.rint((seconds - self.start) * self.rate).astype(int)

    def spans(self, start: int = 0, stop: int | None = None) -> list[tuple[int, int]]:
        """Stretches of about equal length that cover a range."""
        stop = self.length if stop is None else stop
        seconds = (stop - start) / self.rate
        count = math.ceil(seconds / (WHOLE if seconds <= WHOLE else STRETCH))
        return list(itertools.pairwise(np.linspace(start, stop, count + 1).astype(int).tolist()))

    def stretch(self, start: int, stop: int, peaks: np.ndarray | None = None) -> Stretch:
        """A range, cleaned. Its bad channels are dropped, unless the `peaks` of the channels are
        known from another stretch. Then all keep their places, and bad ones are 0."""
        overlap = round(_OVERLAP * self.rate)
        first, last = max(start - overlap, 0), min(stop + overlap, self.length)
        x = np.hstack([self._filtered(*piece) for piece in self._pieces(first, last)])
        if self.cleaning.mains:
            search = hum.Search.of(self.cleaning.mains, self.rate, self.cleaning.band[1])
            x = _without_hum(x, search, first)
        faults = grid_faults.find(x, self.rate, 0 if peaks is None else peaks)
        if faults.sound.sum() < LEAST_CHANNELS or faults.good.sum() < LEAST_SECONDS * self.rate:
            return Stretch(None, faults, first, slice(start - first, stop - first))
        x = x[faults.sound] if peaks is None else np.where(faults.sound[:, None], x, 0)
        rest = Remainder(x, faults.good, self.rate)
        origin = first - rest.margin
        return Stretch(rest, faults, origin, slice(start - origin, stop - origin))

    def most_active(self) -> tuple[int, int]:
        """The whole of a short recording, and else the stretch with the most EMG."""
        from scipy.ndimage import median_filter

        if self.length <= WHOLE * self.rate:
            return 0, self.length
        second, levels = round(self.own_rate), []
        step = max(_PIECE // (second * self.signal.shape[0]), 1) * second
        for first in range(0, self.signal.shape[1] - second + 1, step):
            x = fetch(self.signal[:, first : first + step])
            x = x[:, : x.shape[1] // second * second].reshape(len(x), -1, second)
            with np.errstate(invalid="ignore"):
                change = np.nan_to_num(abs(np.diff(x)), nan=0, posinf=0).mean(-1)
            levels.append(np.median(change, axis=0))
        # The median passes over knocks, and the root favours a long contraction to a strong one.
        level = np.sqrt(median_filter(np.concatenate(levels), 3))
        best = int(np.convolve(level, np.ones(STRETCH), "valid").argmax())
        start = round(best * second * self.rate / self.own_rate)
        return start, min(start + round(STRETCH * self.rate), self.length)

    def _pieces(self, start: int, stop: int) -> list[tuple[int, int]]:
        step = max(int(_PIECE * self.rate / self.own_rate / self.signal.shape[0]), round(self.rate))
        return [(first, min(first + step, stop)) for first in range(start, stop, step)]

    def _filtered(self, start: int, stop: int) -> np.ndarray:
        from scipy.signal import resample_poly, sosfiltfilt

        up, down = (
            max(round(self.rate / self.own_rate), 1),
            max(round(self.own_rate / self.rate), 1),
        )
        margin = round(_SETTLING * self.rate * max(BAND[0] / self.cleaning.band[0], 1))
        first = max(start - margin, 0) // up * up
        x = fetch(self.signal[:, first * down // up : (stop + margin) * down // up])
        x, missing = _bridged(x)
        design = filter_design.butterworth("bandpass", self.cleaning.band, ORDER, self.own_rate)
        # SciPy's filter is a hundredth of the work, and spares compiling ours.
        x = sosfiltfilt(design.sos, x, padlen=min(margin // 8, x.shape[1] - 1))
        x = resample_poly(x, up, 1, axis=1) if up > 1 else x[:, ::down]
        if missing.any():
            lost = np.logical_or.reduceat(missing, np.arange(0, missing.shape[1], down), axis=1)
            x[np.repeat(lost, up, axis=1)] = np.nan
        return x[:, start - first : stop - first]


def _without_hum(x: np.ndarray, search: hum.Search, offset: int) -> np.ndarray:
    """Hum has few patterns across a grid, and is fitted in those alone.

    Fitted in each channel, its errors would be noise that no two channels share, which hides units.
    """
    fitted = np.nan_to_num(x - hum.subtract(x, search, offset))
    if not fitted.any():
        return x
    patterns = np.linalg.eigh(fitted @ fitted.T)[1][:, -_HUM_PATTERNS:]
    return x - patterns @ (patterns.T @ fitted)


def _bridged(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows from their first values on, with straight lines across gaps, and where those are."""
    x, missing = np.array(x, float, order="C"), ~np.isfinite(x)
    for k in np.flatnonzero(missing.any(1)):
        known, lost = np.flatnonzero(~missing[k]), np.flatnonzero(missing[k])
        x[k, lost] = np.interp(lost, known, x[k, known]) if known.size else 0
    return x - x[:, :1], missing


def merged(gaps: np.ndarray) -> np.ndarray:
    """Spans in order, with those that touch or overlap joined."""
    if not len(gaps):
        return gaps
    starts, stops = np.sort(gaps, axis=0).T
    apart = starts[1:] > stops[:-1]
    return np.column_stack([starts[np.append(True, apart)], stops[np.append(apart, True)]])
