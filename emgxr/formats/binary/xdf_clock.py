"""The time axis of a stream whose samples were stamped as they arrived, late by varying amounts."""

from typing import NamedTuple

import numpy as np

from emgxr.formats.text.time_jumps import find_jumps
from emgxr.timeaxis import simplest_within

# An amplifier's clock and a computer's differ by far less than this.
_DRIFT = 2e-3


class StreamClock(NamedTuple):
    rows: np.ndarray  # The first sample of each unbroken run.
    begins: np.ndarray  # Its time, from a line fitted to the run.
    period: float  # Seconds between samples, on the computer's clock.
    rate: float  # The stated rate, unless the stamps contradict it.
    error: float

    def position(self, times: np.ndarray) -> np.ndarray:
        """Times as samples from the first."""
        return (times - self.begins[0]) / self.period


def fit_clock(stamps: np.ndarray, stated: float) -> StreamClock:
    """Fit lines of one slope to the runs between losses. `stated` is 0 for an irregular stream."""
    rows = np.r_[0, _losses(stamps)]
    counts = np.diff(rows, append=stamps.size)
    middles = np.add.reduceat(stamps - stamps[0], rows) / counts
    x = np.arange(stamps.size) - np.repeat(rows + (counts - 1) / 2, counts)
    y = stamps - stamps[0] - np.repeat(middles, counts)
    period = float(x @ y / (x @ x))
    error = float(4 * np.std(y - period * x) / (period * counts.max()))
    begins = stamps[0] + middles - period * (counts - 1) / 2
    if abs(stated * period - 1) <= _DRIFT + error:
        return StreamClock(rows, begins, period, stated, 0.0)
    error = max(error, 1e-4)
    return StreamClock(rows, begins, period, simplest_within(1 / period, error / 10), error)


def _losses(stamps: np.ndarray) -> np.ndarray:
    """Jitter makes steps short as well as long, so a loss must exceed what any step lacks."""
    rows, steps = find_jumps(stamps), np.diff(stamps)
    usual = np.median(steps)
    return rows[steps[rows - 1] - usual > 2 * (usual - steps.min())]
