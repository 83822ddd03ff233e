"""Finding and subtracting mains hum, in overlapping stretches of a few seconds.

In each stretch, the harmonic that stands clearest of chance gives the frequency. Each harmonic's
amplitude is then a polynomial in time, of as many terms as the data bear out. Frames count by the
inverse of the muscle's power, so the hum is mostly learnt at rest. Stretches lie on a grid that is
fixed to the time axis, so a chunk with its margins gives what the whole recording does.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from emgxr.kernels import hum_frames
from emgxr.kernels.blas import one_thread
from emgxr.kernels.gaps import flat_runs
from emgxr.kernels.hum_frames import Comb, Frames

MAINS, UP_TO = (50.0, 60.0), 1000
# Harmonics above this many hertz are fitted only where one from the _RICH-th on is heard.
_SOUGHT, _RICH = 450, 5
_HOP = 0.08  # In seconds.
_HALF = 40  # The frames in half a stretch.
_TERMS = 12
_MOST_LINES = 100
# In hertz: how far the mains usually strays, how far it may seem to with a wrong clock, and the
# steps in which frames are tuned to it.
_USUAL, _FURTHEST, _TUNING = 0.15, 1.25, 0.2
_WIDELY_SOUGHT = 3  # The harmonics that are sought that far.
# Evidence is such that noise exceeds e with a chance of about exp(−e). This much is asked of the
# first harmonic at its usual frequency, of any other, of one more harmonic, and of one more term.
_FIRST, _ANY, _FURTHER, _TERM = 8.0, 11.0, 4.0, 3.0
_OVERLAP = 4 / 3  # Overlapping frames share their noise, and so tell this much less.
_PEAKED = 2.0  # A muscle's power at a line is seldom more than this many times that beside it.
_SUDDEN = 12.0


@dataclass(frozen=True)
class Search:
    """Rival frequencies of a hum. In each stretch, at most one of them is subtracted."""

    rate: float
    hop: int
    combs: tuple[Comb, ...]  # The harmonics in which hum is sought.
    counts: tuple[int, ...]  # Of the harmonics that may be subtracted.

    @classmethod
    def of(cls, frequencies: tuple[float, ...], rate: float, up_to: float = UP_TO) -> "Search":
        """A frequency that lies too near half the rate is left out."""
        hop = max(round(rate * max(_HOP, 4 / min(frequencies))), 1)
        combs, counts = [], []
        for f in frequencies:
            held = int((0.5 - 0.5 / hop) * rate / (f + _FURTHEST / 2))
            if count := min(max(int(up_to / f), 1), held, _MOST_LINES):
                sought = min(max(int(_SOUGHT / f), _RICH), count)
                combs.append(hum_frames.comb_of(f / rate, sought, hop))
                counts.append(count)
        return cls(rate, hop, tuple(combs), tuple(counts))

    @property
    def flat(self) -> int:
        """So many equal samples hold no hum: they were lost, or clipped."""
        return max(self.hop // 8, 4)

    @property
    def margin(self) -> int:
        return (2 * _HALF + hum_frames.REACH + 1) * self.hop + self.flat


class _Heard(NamedTuple):
    """The clearest harmonic in each stretch, each as rows × stretches."""

    evidence: np.ndarray  # Beyond what is asked for.
    line: np.ndarray
    detuning: np.ndarray  # Of the fundamental, in cycles a sample.
    rich: np.ndarray  # Whether a high harmonic is heard too.


def subtract(
    x: np.ndarray, search: Search, offset: int = 0, own: slice | None = None
) -> np.ndarray:
    """Rows × time without their hum. Where there is none, `x` itself is returned.

    `offset` is the first column's place on the time axis. Only the columns `own` are treated.
    """
    start, stop, _ = (own or slice(None)).indices(x.shape[1])
    if start >= stop or not search.combs:
        return x
    flat = flat_runs(x, search.flat)
    measured = x if flat is None else np.where(flat, np.nan, x)
    step = _HALF * search.hop
    first = (offset + start) // step * step - offset  # The column of the first stretch's centre.
    y = x
    with one_thread():
        for rows, comb, amplitude in _amplitudes(measured, search, first, stop):
            hum = hum_frames.waveform(amplitude, comb)[:, start - first : stop - first]
            if y is x and rows.size == len(x) and hum.shape == x.shape:
                y = x - hum
                continue
            y = x.copy() if y is x else y
            for row, own_hum in zip(rows, hum, strict=True):
                y[row, start:stop] -= own_hum
    return y if flat is None or y is x else np.where(flat, x, y)


def evidence(x: np.ndarray, search: Search, lines: tuple[int, ...]) -> np.ndarray:
    """Rows × rivals × stretches: by how much one of the harmonics `lines` exceeds what is asked."""
    flat = flat_runs(x, search.flat)
    x = x if flat is None else np.where(flat, np.nan, x)
    span = _span(search, 0, x.shape[1])
    with one_thread():
        found = [
            _listen(_in_stretches(hum_frames.measure(x, comb, *span)), comb, search.rate, lines)
            for comb in search.combs
        ]
    return np.stack([one.evidence for one in found], axis=1)


def _span(search: Search, first: int, stop: int) -> tuple[int, int]:
    """The first centre, and the number, of the frames in all stretches from `first` to `stop`."""
    step = _HALF * search.hop
    return first - step, (math.ceil((stop - first) / step) + 2) * _HALF


def _amplitudes(
    x: np.ndarray, search: Search, first: int, stop: int
) -> Iterator[tuple[np.ndarray, Comb, np.ndarray]]:
    """For each frequency that is heard: its rows, its comb, and their frames from `first` on."""
    span = _span(search, first, stop)
    measures = [_in_stretches(hum_frames.measure(x, comb, *span)) for comb in search.combs]
    heard = [_listen(*pair, search.rate) for pair in zip(measures, search.combs, strict=True)]
    winner = np.argmax([one.evidence for one in heard], axis=0)
    for k, (comb, frames, one) in enumerate(zip(search.combs, measures, heard, strict=True)):
        chosen = (winner == k) & (one.evidence > 0)
        hertz = one.detuning * search.rate
        tunings = np.where(abs(hertz) > _USUAL, np.rint(hertz / _TUNING), 0)
        counts = np.where(one.rich | (tunings != 0), search.counts[k], comb.count)
        for tuning, lines in sorted({*zip(tunings[chosen], counts[chosen], strict=True)}):
            rows, at = np.nonzero(chosen & (tunings == tuning) & (counts == lines))
            humming, place = np.unique(rows, return_inverse=True)
            frequency = comb.frequency + one.detuning[rows, at]
            shifted = comb.frequency + float(tuning) * _TUNING / search.rate
            tuned, source, row = hum_frames.comb_of(shifted, int(lines), comb.hop), frames, rows
            if tuned != comb:
                source, row = _in_stretches(hum_frames.measure(x[humming], tuned, *span)), place
            stretches = Frames(*(part[row, :, at] for part in source))
            which, line, fitted = _fit(stretches, tuned, one.line[rows, at], frequency)
            fitted *= (_shares(frames.weight[humming, 0]))[place[which], at[which]]
            whole = np.zeros((humming.size, tuned.count, span[1] // _HALF, _HALF), complex)
            whole[place[which], line, at[which]] = fitted[:, :_HALF]
            whole[place[which], line, at[which] + 1] += fitted[:, _HALF:]
            count = math.ceil((stop - first) / search.hop) + 1
            yield humming, tuned, whole.reshape(*whole.shape[:2], -1)[..., _HALF : _HALF + count]


def _in_stretches(frames: Frames) -> Frames:
    """Views as rows × lines × stretches × frames."""
    return Frames(*(sliding_window_view(a, 2 * _HALF, axis=-1)[:, :, ::_HALF] for a in frames))


def _shares(weight: np.ndarray) -> np.ndarray:
    """The crossfade between stretches. One that is mostly gap, or past an end, gives way."""
    fade = np.sin(np.pi * np.arange(2 * _HALF) / (2 * _HALF)) ** 2
    own = fade * (np.count_nonzero(weight, axis=-1)[..., None] + 1.0) ** 4
    total = own + 1e-300
    total[:, 1:, :_HALF] += own[:, :-1, _HALF:]
    total[:, :-1, _HALF:] += own[:, 1:, :_HALF]
    return own / total


def _chance(frames: Frames) -> tuple[np.ndarray, np.ndarray]:
    """The weighted amplitudes, and the square that their sum over a stretch has by chance."""
    weighted = frames.amplitude * frames.weight
    parts = weighted.view(float)
    own = np.einsum("...i,...i->...", parts, parts)
    return weighted, _OVERLAP * np.minimum(own, _PEAKED * frames.weight.sum(-1)) + 1e-300


@lru_cache(maxsize=8)
def _candidates(comb: Comb, rate: float) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each line: the detunings to try, the evidence asked of each, and frames × their waves."""
    found = []
    for k in range(1, comb.count + 1):
        spacing = 1 / (4 * _HALF * comb.hop * k)
        reach = min((_FURTHEST if k <= _WIDELY_SOUGHT else _USUAL) / rate, 0.4 / (comb.hop * k))
        count = math.ceil(reach / spacing) + 1
        detunings = spacing * np.arange(-count, count + 1)
        unusual = abs(detunings) * rate > _USUAL
        asked = (_FIRST if k == 1 else _ANY) + np.where(unusual, _ANY - _FIRST, 0)
        turns = np.outer(np.arange(2 * _HALF), comb.hop * k * (comb.frequency + detunings))
        found.append((detunings, asked, np.exp(-2j * np.pi * turns)))
    return found


def _listen(frames: Frames, comb: Comb, rate: float, lines: tuple[int, ...] = ()) -> _Heard:
    weighted, chance = _chance(frames)
    shape = weighted.shape[0], weighted.shape[2]
    every = np.arange(math.prod(shape))
    evidence, detuning = np.full((2, comb.count, every.size), -np.inf)
    for k, (detunings, asked, waves) in enumerate(_candidates(comb, rate)):
        if lines and k + 1 not in lines:
            continue
        sums = weighted[:, k].reshape(every.size, -1) @ waves
        clear = (sums.real**2 + sums.imag**2) / chance[:, k].reshape(-1, 1)
        best = (clear - asked)[:, 1:-1].argmax(1) + 1
        below, peak, above = (np.sqrt(clear[every, best + side]) for side in (-1, 0, 1))
        aside = (above - below) / np.maximum(2 * (2 * peak - above - below), 1e-9)
        evidence[k] = peak**2 - asked[best]
        detuning[k] = detunings[best] + aside.clip(-1, 1) * (detunings[1] - detunings[0])
    line = evidence.argmax(0)
    found = evidence[line, every], line, detuning[line, every], (evidence[_RICH - 1 :] > 0).any(0)
    return _Heard(*(part.reshape(shape) for part in found))


def _fit(
    frames: Frames, comb: Comb, leader: np.ndarray, frequency: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For stretches × lines × frames: the stretch and line of each harmonic found, and its fit."""
    every, multiple = np.arange(leader.size), leader[:, None] + 1
    phase = 2 * np.pi * comb.hop * frequency[:, None] * np.arange(-_HALF, _HALF)
    carrier = np.exp(1j * multiple * phase)
    amplitude, weight = (part[every, leader] for part in frames)
    smooth, led = _track(amplitude * carrier.conj(), weight, 0)
    phase[:, 1:] += np.angle(smooth[:, 1:] * smooth[:, :-1].conj()).cumsum(1) / multiple

    turning = np.exp(-1j * phase)[:, None].repeat(comb.count, 1).cumprod(1)
    weighted, chance = _chance(frames)
    sums = (weighted * turning).reshape(-1, 2 * _HALF) @ _basis()[0][:, :3]
    likely = (abs(sums) ** 2).max(1).reshape(chance.shape) > _FURTHER * chance
    likely[every, leader] = False
    which, line = np.nonzero(likely)
    turning = turning[which, line]
    _, further = _track(
        frames.amplitude[which, line] * turning, frames.weight[which, line], _FURTHER
    )

    which, line = np.append(every, which), np.append(leader, line)
    fitted = np.concatenate([led * carrier, further * turning.conj()])
    fitted /= comb.response((line + 1) * (frequency[which] - comb.frequency))[:, None]
    return which, line, fitted


@lru_cache(maxsize=1)
def _basis() -> tuple[np.ndarray, np.ndarray]:
    """Frames × Legendre polynomials of mean square 1, and frames × their products."""
    terms = np.polynomial.legendre.legvander(np.arange(-_HALF, _HALF) / _HALF, _TERMS - 1)
    terms = terms * np.sqrt(2 * np.arange(_TERMS) + 1)
    return terms, (terms[:, :, None] * terms[:, None, :]).reshape(2 * _HALF, -1)


def _track(z: np.ndarray, weight: np.ndarray, asked: float) -> tuple[np.ndarray, np.ndarray]:
    """Slow curves through rows of noisy amplitudes, and the same with their sudden changes.

    Each number of terms counts by its likelihood, less a price for each. The first costs `asked`.
    """
    terms, products = _basis()
    total = weight.sum(1, keepdims=True)
    w = weight / total
    gram = (w @ products).reshape(-1, _TERMS, _TERMS) + 1e-7 * np.eye(_TERMS)
    lower = np.linalg.cholesky(gram)
    scores = (w * z) @ terms  # These become the coefficients of terms that are orthonormal under w.
    for j in range(_TERMS):
        scores[:, j] /= lower[:, j, j]
        scores[:, j + 1 :] -= lower[:, j + 1 :, j] * scores[:, j, None]

    power = (w * (z.real**2 + z.imag**2)).sum(1, keepdims=True)
    gained = np.pad((scores.real**2 + scores.imag**2).cumsum(1), [(0, 0), (1, 0)])
    frames, used = np.count_nonzero(weight, axis=1)[:, None], np.arange(_TERMS + 1)
    left = np.maximum(power - gained, 0) + 1e-7 * power + 1e-300
    spare = np.maximum(frames / _OVERLAP - used, 0.5)
    noise = np.where(used <= frames / 3, left / spare, np.inf)
    noise = np.minimum(noise.min(1, keepdims=True), _OVERLAP * _PEAKED / total)
    worth = -left / noise - np.where(used > 0, asked + _TERM * (used - 1), 0)
    worth[used > np.maximum(frames / 2, 1)] = -np.inf
    odds = np.exp(worth - worth.max(1, keepdims=True))
    scores *= odds[:, :0:-1].cumsum(1)[:, ::-1] / odds.sum(1, keepdims=True)
    for j in range(_TERMS - 1, -1, -1):
        scores[:, j] /= lower[:, j, j]
        scores[:, :j] -= lower[:, j, :j] * scores[:, j, None]
    smooth = scores @ terms.T

    # A frame that departs from the curve by far more than the muscle explains speaks for itself.
    missed = z - smooth
    size = missed.real**2 + missed.imag**2
    gain = 1 - _SUDDEN / np.maximum(size * weight, _SUDDEN)
    limit = 4 * (w * (smooth.real**2 + smooth.imag**2)).sum(1, keepdims=True)
    return smooth, smooth + missed * (gain * limit**2 / (limit**2 + (size / 4) ** 2 + 1e-300))
