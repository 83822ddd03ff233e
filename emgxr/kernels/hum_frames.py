"""From samples to the complex amplitudes of a hum's harmonics in short frames, and back.

Frame m is centred on sample ``m * hop`` of the whole time axis and reaches one hop to each side.
Its phases count from its own centre, so they are as precise after a day as at the start.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

# The frames on each side that decide how a frame is measured and weighted.
REACH = 3
_TRENDS = 3  # An offset, a slope and a bend, which are fitted beside the hum and left in.
_BATCH_VALUES = 2**20
_SMALL_PRODUCT = 900_000  # Up to so many multiplications, OpenBLAS does not repack its matrices.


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
        """Where the muscle is heard without hum. It is strongest at low lines, so they get more."""
        aside, halfway = 3 / (2 * self.hop), self.lines + self.frequency / 2
        low = np.append(self.lines[:2] - aside, self.lines[0] + aside)
        found = np.concatenate([low, halfway[1 : max(min(self.count - 1, 5), 2)], halfway[5::2]])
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
        ridge = np.diag([1e-9 * self.hop] * 2 * self.count + [0] * _TRENDS)  # For half the rate.
        fit = np.linalg.solve(self.model.T @ weighted + ridge, weighted.T).T
        left = self.probes - fit @ (self.model.T @ self.probes)
        return np.ascontiguousarray(np.hstack([fit[:, : 2 * self.count + 2], left]))

    @cached_property
    def pooling(self) -> np.ndarray:
        """Lines × measures: how much the power of each tells of the muscle's at each line."""
        near = np.exp(-0.5 * ((self.lines[:, None] - self.between) / self.frequency) ** 2)
        # Rounding leaves traces of an offset, or of a pure tone, that must not pass for a muscle.
        traces = np.full((self.count, self.count + 1), 1e-18)
        return np.hstack([traces, near / near.sum(1, keepdims=True)])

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
    found = np.empty((len(x), centres.size, comb.analysis.shape[1]))
    for k in (0, 1):
        _whole_frames(x, comb.analysis, centres[k], found[:, k::2])
    whole = np.isfinite(found[..., 2 * comb.count])
    share = whole.astype(float)
    # A frame with a gap is slow to fit, and is not missed between two whole ones that are near.
    wanted, near = ~whole, whole[:, 1:] | whole[:, :-1]
    wanted[:, 2:-2] &= ~(near[:, :-3] & near[:, 3:])
    rows, frames = np.nonzero(wanted & (centres >= 0) & (centres < x.shape[1]))
    found[~whole] = 0
    batch = max(_BATCH_VALUES // comb.model.size, 1)
    for k in range(0, rows.size, batch):
        at = rows[k : k + batch], frames[k : k + batch]
        found[at], share[at] = _broken_frames(x, comb, at[0], centres[at[1]])

    columns = np.ascontiguousarray(found.view(complex).swapaxes(1, 2))
    noise = _with_neighbours(comb.pooling @ (columns.real**2 + columns.imag**2))
    noise[noise < 1e-140] = np.inf
    weight = (share * _with_neighbours(share))[:, None] / noise
    return Frames(columns[:, : comb.count, REACH:-REACH], weight[..., REACH:-REACH])


def _with_neighbours(x: np.ndarray) -> np.ndarray:
    total = 2 * x
    total[..., 1:] += x[..., :-1]
    total[..., :-1] += x[..., 1:]
    return total


def glance(x: np.ndarray, comb: Comb, lines: list[int], centre: int, count: int) -> np.ndarray:
    """The amplitudes of some lines in every other one of those frames, or 0 if it has a gap."""
    analysis = comb.analysis.view(complex).take(lines, axis=1).view(float)
    found = np.empty((len(x), count // 2, analysis.shape[1]))
    _whole_frames(x, analysis, centre, found)
    found[~np.isfinite(found[..., 0])] = 0
    return np.ascontiguousarray(found.view(complex).swapaxes(1, 2))


def _whole_frames(x: np.ndarray, analysis: np.ndarray, centre: int, found: np.ndarray) -> None:
    """Fill rows × frames × columns from frames that lie end to end. A missing sample gives NaN."""
    size, count = len(analysis), found.shape[1]
    start = centre - size // 2
    first, last = (min(max(k, 0), count) for k in (-(start // size), (x.shape[1] - start) // size))
    found[:, :first] = found[:, last:] = np.nan
    batch = max(_SMALL_PRODUCT // analysis.size, 32)
    for k in range(first, last, batch):
        goal = found[:, k : min(k + batch, last)]
        frames = x[:, start + k * size :][:, : size * goal.shape[1]]
        with np.errstate(invalid="ignore"):
            np.matmul(frames.reshape(*goal.shape[:2], size), analysis, out=goal)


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
    gram = weighted @ comb.model + 1e-8 * comb.hop * np.eye(comb.model.shape[1])
    probe = present * comb.probes[:, 0]
    sides = np.stack([(weighted @ samples[..., None])[..., 0], probe @ comb.model], axis=-1)
    fitted, absorbed = np.moveaxis(np.linalg.solve(gram, sides), -1, 0)
    left = ((samples - fitted @ comb.model.T) * present) @ comb.probes
    # With fewer samples the fit also takes up what lies between the lines, which would make the
    # frame seem quiet. That is made up for by how much of a probe it takes.
    heard = ((probe - (absorbed[:, None] @ weighted)[:, 0]) ** 2).sum(1)
    whole = (comb.analysis[:, 2 * comb.count + 2] ** 2).sum()
    left *= np.sqrt(share[enough] * whole / (heard + 1e-6 * whole))[:, None]
    fitted[:, 2 * comb.count] += level[:, 0]
    found[enough] = np.hstack([fitted[:, : 2 * comb.count + 2], left])
    return found, share * enough


def waveform(amplitude: np.ndarray, comb: Comb) -> np.ndarray:
    """The samples from the first frame's centre to the last one's, for lines × frames."""
    heard = np.flatnonzero(amplitude.any(1))
    frames = amplitude[heard].T
    pairs = np.empty((len(frames) - 1, 2, heard.size), complex)
    pairs[:, 0], pairs[:, 1] = frames[:-1], frames[1:]
    parts = pairs.view(float).reshape(len(pairs), 4 * heard.size)
    return (parts @ comb.synthesis[:, heard].reshape(4 * heard.size, comb.hop)).ravel()
