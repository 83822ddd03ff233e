"""The power of muscle activity, sample by sample and as a moving mean."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from emgxr.kernels.gaps import after_break, present_runs
from emgxr.kernels.jit import kernel
from emgxr.kernels.moving_average import mean_of_segments


class Scales(NamedTuple):
    """The detector's distances, in samples."""

    lag: int  # Of the difference that power is taken from. An envelope has 0: none is taken.
    half: int  # Each side of the window that power is averaged over.
    gap: int  # So many missing samples end a segment.

    @property
    def flat(self) -> int:
        """So many equal samples of a waveform are a gap."""
        return max(2 * self.half + 1, self.gap)


@dataclass(frozen=True)
class Power:
    """Instant and mean power of the segments of some rows, with short gaps closed up."""

    instant: np.ndarray
    mean: np.ndarray
    starts: np.ndarray  # Of the segments, in those two.
    counts: np.ndarray
    runs: np.ndarray  # Where each unbroken run starts, in those two and in the rows end to end.

    @classmethod
    def of(cls, scales: Scales, x: np.ndarray, valid: np.ndarray | None = None) -> "Power":
        if valid is not None and not (valid == 1).all():
            # Only long runs: to drop a screened spike would leave its ringing, shaped like a burst.
            short = _without_flats(np.where(valid == 1, np.nan, 0.0), scales.gap) == 0
            x = np.where((valid == 1) | short, x, np.nan)
        if scales.lag:
            x = _without_flats(x, scales.flat)
        starts, stops = present_runs(x)
        sizes, first = stops - starts, after_break(starts, stops, x.shape[1], scales.gap)
        closed = np.cumsum(sizes) - sizes
        values = x.ravel() if sizes.sum() == x.size else x[np.isfinite(x)]
        heads = closed[first]
        counts = np.diff(heads, append=values.size)
        kept = counts > max(2 * scales.half, 2 * scales.lag)
        heads, counts = heads[kept], counts[kept]
        instant, mean = np.empty(values.size), np.full(values.size, np.nan)
        _square(values, instant, heads, counts, scales.lag)
        mean_of_segments(instant, mean, heads, counts, scales.half, scales.half, False, False)
        return cls(instant, mean, heads, counts, np.stack([closed, starts]))

    def spread(self, indexes: np.ndarray) -> np.ndarray:
        """Positions in the rows end to end, from indexes into the power."""
        run = np.searchsorted(self.runs[0], indexes, "right") - 1
        return indexes + (self.runs[1] - self.runs[0])[run]

    def packed(self, positions: np.ndarray) -> np.ndarray:
        """The index of the first sample from each position on."""
        closed, starts = self.runs
        run = np.maximum(np.searchsorted(starts, positions, "right") - 1, 0)
        ends = np.append(closed[1:], self.mean.size)
        return np.clip(closed[run] + positions - starts[run], closed[run], ends[run])

    def mean_at(self, positions: np.ndarray) -> np.ndarray:
        """The mean power at some positions, which is NaN outside the segments."""
        means = np.full(positions.size, np.nan)
        if self.starts.size:
            indexes = self.packed(positions)
            present = self.packed(positions + 1) > indexes
            means[present] = self.mean[indexes[present]]
        return means


def _without_flats(x: np.ndarray, shortest: int) -> np.ndarray:
    """`x` with its runs of at least `shortest` equal samples missing, as from a dead sensor."""
    if not _blank_flats(x, shortest, False):
        return x
    x = x.copy()
    _blank_flats(x, shortest, True)
    return x


@kernel
def _blank_flats(x: np.ndarray, shortest: int, write: bool) -> bool:
    # Every run that long holds one of the samples probed, which spares a look at the others.
    for row in x:
        at = 0
        while at < row.size:
            start, stop, level = at, at + 1, row[at]
            while start > 0 and row[start - 1] == level:
                start -= 1
            while stop < row.size and row[stop] == level:
                stop += 1
            if stop - start >= shortest:
                if not write:
                    return True
                for i in range(start, stop):
                    row[i] = np.nan
            at = stop + shortest - 1
    return False


@kernel
def _square(
    values: np.ndarray, power: np.ndarray, starts: np.ndarray, counts: np.ndarray, lag: int
) -> None:
    for k in range(starts.size):
        x, y = values[starts[k] : starts[k] + counts[k]], power[starts[k] : starts[k] + counts[k]]
        later, onto = x[lag:], y[lag:]
        for i in range(later.size):
            onto[i] = (later[i] - x[i]) ** 2 / 2 if lag else x[i] ** 2
        for i in range(lag):
            y[i] = onto[i]
