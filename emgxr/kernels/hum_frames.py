"""From samples to the complex amplitudes of a hum's harmonics in short frames, and back.

Frame m is centred on sample ``m * hop`` of the whole time axis and reaches one hop to each side.
Its phases count from its own centre, so they are as precise after a day as at the start.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

# The frames on each side that decide how a frame is measured and weighted.
REACH = 4
_TRENDS = 3  # An offset, a slope and a bend, which are fitted beside the hum and left in.
_BATCH_VALUES = 2**20


@dataclass(frozen=True)
class Comb:
    """The first `count` multiples of a frequency in cycles a sample, and the matrices for them."""

    frequency: float
    count: int
    hop: int

    @cached_property
    def taper(self) -> np.ndarray:
        return np.sin(np.pi * np.arange(2 * self.hop) / (2 * self.hop)) ** 2

    def _waves(self, frequencies: np.ndarray) -> np.ndarray:
        """Columns that, times the real and imaginary parts of amplitudes, add up to a frame."""
        return np.exp(-2j * np.pi * np.outer(np.arange(-self.hop, self.hop), frequencies)).view(
            float
        )

    @cached_property
    def lines(self) -> np.ndarray:
        return self.frequency * np.arange(1, self.count + 1)

    @cached_property
    def between(self) -> np.ndarray:
        """Where the muscle is heard without hum. Low lines, where it is strongest, get two each."""
        aside = 3 / (2 * self.hop)
        low = np.concatenate([self.lines[:2] - aside, self.lines[:2] + aside])
        high = np.concatenate([self.lines[2:3] - aside, self.lines[2:] + self.frequency / 2])
        found = np.concatenate([low, high])
        return found[found < 0.5 - 1 / (2 * self.hop)]

    @cached_property
    def model(self) -> np.ndarray:
        trends = np.vander(np.arange(-self.hop, self.hop) / self.hop, _TRENDS, increasing=True)
        return np.hstack([self._waves(self.lines), trends])

    @cached_property
    def probes(self) -> np.ndarray:
        return self._waves(self.between) * (self.taper * 2 / self.hop)[:, None]

    @cached_property
    def analysis(self) -> np.ndarray:
        """Gives a whole frame's amplitudes, its level, and what they leave between the lines."""
        weighted = self.model * self.taper[:, None]
        fit = np.linalg.solve(self.model.T @ weighted, weighted.T).T
        left = self.probes - fit @ (self.model.T @ self.probes)
        return np.hstack([fit[:, : 2 * self.count + 2], left])

    @cached_property
    def pooling(self) -> np.ndarray:
        """Lines × probes: how much each probe tells of the muscle's power at each line."""
        near = np.exp(-0.5 * ((self.lines[:, None] - self.between) / self.frequency) ** 2)
        return near / near.sum(1, keepdims=True)

    @cached_property
    def synthesis(self) -> np.ndarray:
        """Side × line × part × sample: a straight crossfade from one frame's centre to the next."""
        faded = self._waves(self.lines).T * (1 - abs(np.arange(-self.hop, self.hop)) / self.hop)
        return np.stack([faded[:, self.hop :], faded[:, : self.hop]]).reshape(2, -1, 2, self.hop)

    def response(self, detuning: np.ndarray) -> np.ndarray:
        """The share of a line that survives the way there and back, if it is off by `detuning`."""
        bins = 2 * self.hop * detuning
        return np.sinc(bins) / (1 - np.minimum(bins**2, 0.9)) * np.sinc(bins / 2) ** 2


@lru_cache(maxsize=32)
def comb_of(frequency: float, count: int, hop: int) -> Comb:
    return Comb(frequency, count, hop)


class Frames(NamedTuple):
    """Each as rows × lines × frames."""

    amplitude: np.ndarray
    weight: np.ndarray  # The inverse of the power beside the line. It is 0 without a measure.


def measure(x: np.ndarray, comb: Comb, centre: int, count: int) -> Frames:
    """`count` frames, of which the first is centred on the column `centre`, in or outside `x`."""
    centres = centre + comb.hop * np.arange(-REACH, count + REACH)
    found = _whole_frames(x, comb, centres)
    whole = np.isfinite(found[..., 2 * comb.count])
    share = whole.astype(float)
    # A frame with a gap is slow to fit, and is missed only if its neighbours have gaps too.
    wanted = ~whole & (_moving_sum(share, REACH - 1) < REACH - 1)
    rows, frames = np.nonzero(wanted & (centres >= 0) & (centres < x.shape[1]))
    found[~whole] = 0
    batch = max(_BATCH_VALUES // comb.model.size, 1)
    for k in range(0, rows.size, batch):
        at = rows[k : k + batch], frames[k : k + batch]
        found[at], share[at] = _broken_frames(x, comb, at[0], centres[at[1]])

    columns = np.ascontiguousarray(found.view(complex).swapaxes(1, 2))
    power = columns.real**2 + columns.imag**2
    beside = comb.pooling @ power[:, comb.count + 1 :]
    # Rounding leaves traces of an offset, or of a pure tone, that must not pass for a measure.
    beside += 1e-18 * power[:, : comb.count + 1].sum(1, keepdims=True)
    inner = slice(REACH, -REACH)
    noise = _with_neighbours(beside)[..., inner]
    trust = (share * _with_neighbours(share))[:, None, inner]
    return Frames(columns[:, : comb.count, inner], trust / np.where(noise > 1e-140, noise, np.inf))


def _moving_sum(x: np.ndarray, half: int) -> np.ndarray:
    total = x.copy()
    for k in range(1, half + 1):
        total[..., k:] += x[..., :-k]
        total[..., :-k] += x[..., k:]
    return total


def _with_neighbours(x: np.ndarray) -> np.ndarray:
    return _moving_sum(x, 1) + x


def _whole_frames(x: np.ndarray, comb: Comb, centres: np.ndarray) -> np.ndarray:
    """Rows × frames × the columns of `comb.analysis`, which are NaN where a sample is missing."""
    size = 2 * comb.hop
    found = np.empty((len(x), centres.size, comb.analysis.shape[1]))
    first, last = np.searchsorted(centres, [comb.hop, x.shape[1] - comb.hop + 1])
    found[:, :first] = found[:, last:] = np.nan
    for k in range(first, min(first + 2, last)):  # Every other frame, so that they do not overlap.
        goal, start = found[:, k:last:2], centres[k] - comb.hop
        frames = x[:, start : start + size * goal.shape[1]].reshape(len(x), -1, size)
        with np.errstate(invalid="ignore"):
            np.matmul(frames, comb.analysis, out=goal)
    return found


def _broken_frames(
    x: np.ndarray, comb: Comb, rows: np.ndarray, centres: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same fit on the samples that a frame has, and their share. It is 0 if they are few."""
    columns = centres[:, None] + np.arange(-comb.hop, comb.hop)
    samples = x[rows[:, None], columns.clip(0, x.shape[1] - 1)]
    present = np.isfinite(samples) & (columns >= 0) & (columns < x.shape[1])
    share = present @ comb.taper / comb.hop
    enough = (share > 0.4321) & (present.sum(1) >= 1.5 * comb.model.shape[1])
    found = np.zeros((rows.size, comb.analysis.shape[1]))
    present, samples = present[enough], np.where(present, samples, 0)[enough]
    level = samples.sum(1, keepdims=True) / present.sum(1, keepdims=True)
    samples = (samples - level) * present
    weighted = (present * comb.taper)[:, None] * comb.model.T
    gram = weighted @ comb.model + 1e-6 * comb.hop * np.eye(comb.model.shape[1])
    fitted = np.linalg.solve(gram, weighted @ samples[..., None])[..., 0]
    left = ((samples - fitted @ comb.model.T) * present) @ comb.probes
    fitted[:, 2 * comb.count] += level[:, 0]
    found[enough] = np.hstack([fitted[:, : 2 * comb.count + 2], left])
    return found, share * enough


def waveform(amplitude: np.ndarray, comb: Comb) -> np.ndarray:
    """The samples from the first frame's centre to the last one's, for rows × lines × frames."""
    heard = np.flatnonzero(amplitude.any((0, 2)))
    frames = amplitude[:, heard].swapaxes(1, 2)
    pairs = np.empty((len(frames), frames.shape[1] - 1, 2, heard.size), complex)
    pairs[:, :, 0], pairs[:, :, 1] = frames[:, :-1], frames[:, 1:]
    parts = pairs.view(float).reshape(len(frames) * pairs.shape[1], -1)
    return (parts @ comb.synthesis[:, heard].reshape(-1, comb.hop)).reshape(len(frames), -1)
