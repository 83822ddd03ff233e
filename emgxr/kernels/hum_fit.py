"""Detecting a hum in a stretch of frames, and following its harmonics through that stretch.

Stretch s is made of the frames from ``s * HALF`` to ``(s + 2) * HALF``. Evidence is scaled such
that noise exceeds e with a chance of about exp(−e).
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from emgxr.kernels.hum_frames import Comb, Frames

HALF = 40
# In hertz: how far the mains usually strays, and how far it may seem to with a wrong clock.
USUAL, FURTHEST = 0.15, 1.25
# The evidence that is asked of the fundamental at its usual frequency, of any other first sign of
# hum, of one more harmonic, of one more term in a curve, and of a sudden change.
FIRST, ANY, FURTHER, _TERM, _SUDDEN = 8.0, 11.0, 5.0, 4.0, 12.0
_OVERLAP = 4 / 3  # Overlapping frames share their noise, and so tell this much less.
_PEAKED = 2.0  # A muscle's power at a line is seldom more than this many times that beside it.
_FEW_TERMS, _MANY_TERMS = 7, 24
# A tone at any frequency needs this much, added up over the two halves of a stretch.
_TONE, _ANY_TONE = 14.5, np.exp(-2j * np.pi * np.outer(np.arange(32) / 32, np.arange(HALF // 2)))


class Heard(NamedTuple):
    """The clearest frequency of each harmonic, each as lines × rows × stretches."""

    evidence: np.ndarray  # Beyond what is asked of a first sign.
    detuning: np.ndarray  # Of the fundamental, in cycles a sample.
    clearest: np.ndarray  # The evidence itself.
    total: np.ndarray  # The squared sum of the weighted frames.


def _squared(z: np.ndarray) -> np.ndarray:
    return z.real**2 + z.imag**2


def _sums(weighted: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two estimates of what noise gives a squared sum of frames."""
    parts = weighted.view(float)
    own, expected = np.vecdot(parts, parts), np.einsum("...i->...", weight)
    return _OVERLAP * own + 1e-300, _OVERLAP * _PEAKED * expected + 1e-300


@lru_cache(maxsize=256)
def _candidates(frequency: float, hop: int, rate: float, multiple: int) -> tuple[np.ndarray, ...]:
    """Detunings to try, the evidence asked of each, and their waves and turn in half a stretch."""
    spacing = 1 / (4 * HALF * hop * multiple)
    # Mains hum is mostly odd harmonics, and the high ones would leave their frames' band.
    reach = {1: FURTHEST, 3: FURTHEST / 2}.get(multiple, USUAL) / rate
    count = math.ceil(min(reach, 0.4 / (hop * multiple)) / spacing) + 1
    detunings = spacing * np.arange(-count, count + 1)
    asked = (FIRST if multiple == 1 else ANY) + (ANY - FIRST) * (abs(detunings) * rate > USUAL)
    turns = np.outer(np.arange(HALF + 1), hop * multiple * (frequency + detunings))
    waves = np.exp(-2j * np.pi * turns)
    return detunings, asked, waves[:-1], waves[-1]


def _by_halves(frames: Frames, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Weighted amplitudes in half stretches of `size` frames, and each stretch's chance level."""
    amplitude, weight = (part.reshape(*part.shape[:2], -1, size) for part in frames)
    weighted = amplitude * weight
    return weighted, np.minimum(*(a[..., 1:] + a[..., :-1] for a in _sums(weighted, weight)))


def holds_a_tone(frames: Frames) -> np.ndarray:
    """Rows × stretches: whether any line has a tone, from frames that do not overlap."""
    weighted, chance = _by_halves(frames, HALF // 2)
    tones = _ANY_TONE @ weighted.reshape(-1, HALF // 2).T
    halves = _squared(tones).reshape(len(tones), *weighted.shape[:3])
    loudest = (halves[..., 1:] + halves[..., :-1]).max(0)
    return (loudest > _TONE / (2 * _OVERLAP) * chance).any(1)


def listen(frames: Frames, comb: Comb, rate: float, lines: int) -> Heard:
    """Look for a steady tone near each of the first harmonics."""
    weighted, chance = _by_halves(Frames(*(part[:, :lines] for part in frames)), HALF)
    found = np.empty((4, lines, chance[:, 0].size))
    every = np.arange(found.shape[-1])
    for k in range(lines):
        detunings, asked, waves, turn = _candidates(comb.frequency, comb.hop, rate, k + 1)
        halves = weighted[:, k] @ waves
        clear = _squared(halves[:, :-1] + halves[:, 1:] * turn) / chance[:, k, :, None]
        clear = clear.reshape(every.size, -1)
        best = (clear - asked)[:, 1:-1].argmax(1) + 1
        below, peak, above = np.sqrt(clear[every, best + np.arange(-1, 2)[:, None]])
        aside = ((above - below) / np.maximum(2 * (2 * peak - above - below), 1e-9)).clip(-1, 1)
        detuning = detunings[best] + aside * (detunings[1] - detunings[0])
        found[:, k] = peak**2 - asked[best], detuning, peak**2, peak**2 * chance[:, k].ravel()
    return Heard(*found.reshape(4, lines, len(chance), chance.shape[2]))


def tone_power(frames: Frames, heard: Heard) -> np.ndarray:
    """Rows × stretches: the squared amplitude of the fundamental where it is heard, or else 0."""
    halves = frames.weight[:, 0].reshape(len(frames.weight), -1, HALF).sum(-1)
    sums = np.maximum(halves[:, 1:] + halves[:, :-1], 1e-140)
    return np.where(heard.evidence[0] > 0, heard.total[0], 0) / sums**2


def stands_out(frames: Frames, power: np.ndarray) -> np.ndarray:
    """For each row, whether a tone of this `power` shows in a spectrum, and not only at rest.

    That takes a line about three times as high as what lies beside it, or seven times for a while.
    """
    found = power.max(1) > 0
    for row in np.flatnonzero(found):
        weight = frames.weight[row, 0]
        beside = 1 / weight[weight > 0]
        usual = np.minimum(beside, np.quantile(beside, 0.9)).mean()  # Without spikes and steps.
        stretches = np.count_nonzero(weight) / HALF + 1
        found[row] = max(power[row].max(), 3 * power[row].sum() / stretches) > usual
    return found


def fit(
    frames: Frames, comb: Comb, leader: np.ndarray, frequency: np.ndarray, further: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stretch, the line and the amplitudes of each harmonic in stretches × lines × frames.

    Each stretch has hum in the line `leader`, at a multiple of `frequency`. Where `further` is
    true, other harmonics are looked for, and follow that one's phase.
    """
    every, multiple = np.arange(leader.size), leader[:, None] + 1
    spin = 2 * np.pi * comb.hop * frequency[:, None]
    carrier = np.exp(1j * multiple * spin).repeat(2 * HALF, 1).cumprod(1)
    amplitude, weight = (part[every, leader] for part in frames)
    smooth, fitted = _track(amplitude * carrier.conj(), weight, 0)
    which, line, fitted = every, leader, fitted * carrier

    if (some := np.flatnonzero(further)).size:
        turns = np.angle(smooth[some] * np.roll(smooth[some], 1, 1).conj())
        phase = (spin[some] + turns / multiple[some]).cumsum(1)
        turning = np.exp(-1j * phase)[:, None].repeat(comb.count, 1).cumprod(1)
        z, weight = frames.amplitude[some] * turning, frames.weight[some]
        weighted = z * weight
        sums = _squared(weighted.reshape(-1, 2 * HALF) @ _basis(_FEW_TERMS)[0][:, :3])
        likely = sums.max(1).reshape(some.size, -1) > FURTHER * np.minimum(*_sums(weighted, weight))
        likely[np.arange(some.size), leader[some]] = False
        if (at := np.nonzero(likely))[0].size:
            followed = _track(z[at], weight[at], FURTHER)[1] * turning[at].conj()
            which, line = np.append(which, some[at[0]]), np.append(line, at[1])
            fitted = np.concatenate([fitted, followed])
    survives = comb.response((line + 1) * (frequency[which] - comb.frequency))
    return which, line, fitted * (1 / survives[:, None])


@lru_cache(maxsize=2)
def _basis(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Frames × Legendre polynomials of mean square 1, and frames × their products."""
    terms = np.polynomial.legendre.legvander(np.arange(-HALF, HALF) / HALF, count - 1)
    terms = terms * np.sqrt(2 * np.arange(count) + 1)
    return terms.astype(complex), (terms[:, :, None] * terms[:, None, :]).reshape(2 * HALF, -1)


def _track(z: np.ndarray, weight: np.ndarray, asked: float) -> tuple[np.ndarray, np.ndarray]:
    """Slow curves through rows of noisy amplitudes, and the same with their sudden changes."""
    smooth, terms = _curves(z, weight, asked, _FEW_TERMS)
    if (restless := np.flatnonzero(terms > _FEW_TERMS - 1.5)).size:
        smooth[restless] = _curves(z[restless], weight[restless], asked, _MANY_TERMS)[0]

    _bridge(smooth, weight > 0)

    # A frame that departs from the curve by far more than the muscle explains speaks for itself,
    # unless it is so much larger than the hum that it must be something else.
    missed = z - smooth
    size = _squared(missed)
    sudden = size * weight > _SUDDEN
    if not sudden.any():
        return smooth, smooth
    rows, frames = at = np.nonzero(sudden)
    usual = 16 * np.vecdot(_squared(smooth), weight) / weight.sum(1)
    gain = (1 - _SUDDEN / (size[at] * weight[at])) / (1 + (size[at] / (usual[rows] + 1e-100)) ** 2)
    followed = smooth.copy()
    followed[rows, frames] += gain * missed[at]
    return smooth, followed


def _bridge(curves: np.ndarray, measured: np.ndarray) -> None:
    """Polynomials run wild where nothing holds them, so there straight lines replace them."""
    rows, at = np.divmod(np.flatnonzero(~measured), 2 * HALF)
    places, last = np.arange(2 * HALF), 2 * HALF - 1
    some, among = np.unique(rows, return_inverse=True)
    before = np.maximum.accumulate(np.where(measured[some], places, -1), 1)[among, at]
    backwards = np.maximum.accumulate(np.where(measured[some, ::-1], places, -1), 1)
    after = last - backwards[among, last - at]
    outwards = (after > last).astype(int) - (before < 0)
    before, after = np.where(before < 0, after, before), np.where(after > last, before, after)
    along = (at - before) / np.maximum(after - before, 1)
    curves[rows, at] = curves[rows, before] + along * (curves[rows, after] - curves[rows, before])
    # The samples past the outermost frame lie within a hop of it, where its slope still holds.
    slope = curves[rows, before] - curves[rows, (before - outwards).clip(0, last)]
    curves[rows, at] += slope


def _curves(
    z: np.ndarray, weight: np.ndarray, asked: float, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted polynomial fits, and how many terms each has on average.

    Each number of terms counts by its likelihood, less a price for each. The first costs `asked`.
    """
    terms, products = _basis(most)
    total = weight.sum(1)
    w = weight / total[:, None]
    gram = (w @ products).reshape(-1, most, most) + 1e-6 * np.eye(most)
    lower = np.linalg.cholesky(gram).transpose(1, 2, 0).copy()
    weighted = w * z
    scores = (weighted @ terms).T.copy()
    for j in range(most):  # To the coefficients of terms that are orthonormal under the weights.
        scores[j] /= lower[j, j]
        scores[j + 1 :] -= lower[j + 1 :, j] * scores[j]

    power, used = np.vecdot(z, weighted).real, np.arange(most + 1)[:, None]
    gained = np.vstack([0 * power, _squared(scores).cumsum(0)])
    left = np.maximum(power - gained, 0) + 1e-7 * power + 1e-300
    frames = np.count_nonzero(weight, axis=1)
    noise = np.where(used <= frames / 3, left / np.maximum(frames / _OVERLAP - used, 0.5), np.inf)
    noise = np.minimum(noise.min(0), _OVERLAP * _PEAKED / total)
    worth = -left / noise - np.where(used > 0, asked + _TERM * (used - 1), 0)
    worth[used > np.maximum(frames / 2, 1)] = -np.inf
    odds = np.exp(worth - worth.max(0))
    kept = odds[:0:-1].cumsum(0)[::-1] / odds.sum(0)

    scores *= kept
    for j in reversed(range(most)):
        scores[j] /= lower[j, j]
        scores[:j] -= lower[j, :j] * scores[j]
    return scores.T @ terms.T, kept.sum(0)
