"""Finding heartbeats in a stretch of EMG, from all of its channels together."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, ndimage

LOWEST_RATE = 150.0
_RATE = 200.0  # Beats are sought at about this rate, which holds all of their band.
_BAND = (5.0, 25.0)  # Most of a QRS complex, and little of the muscle.
_INDEPENDENT = 2 * (_BAND[1] - _BAND[0]) / _RATE  # The share of samples that are news.
_HALF = 20  # Samples on each side of a beat that its shape is taken from.
_PERIODS = (0.3, 2.0)  # 200 to 30 beats a minute.
_FEWEST, _MANY = 5, 20
_BLOCK = 0.05


class Bands:
    """Rows × time, from which bands are cut without phase shift. Gaps are bridged."""

    def __init__(self, x: np.ndarray, rate: float) -> None:
        self.rate, self.size = rate, x.shape[1]
        self.empty = not np.isfinite(x).any()
        self.present = np.isfinite(x) & ~_flat(x, round(_PERIODS[1] * rate))
        x = np.array(x)
        for row, known in zip(x, self.present, strict=True):
            if not known.all():
                at = np.flatnonzero(known)
                row[:] = np.interp(np.arange(row.size), at, row[at]) if at.size else 0
        # A straight line joins the ends, since the transform takes the stretch for a loop.
        self.padded = fft.next_fast_len(self.size + round(rate), real=True)
        x -= x[:, :1].copy()
        bridge = x[:, -1:] * np.linspace(1, 0, self.padded - self.size)
        self.spectra = fft.rfft(np.concatenate([x, bridge], axis=1))

    def between(
        self, low: float, high: float = np.inf, size: int | None = None, rows: Any = slice(None)
    ) -> np.ndarray:
        """The band, on `size` samples in place of `padded` if that is given."""
        size = size or self.padded
        spectra = self.spectra[rows, : size // 2 + 1]
        freqs = np.arange(spectra.shape[1]) * (self.rate / self.padded)
        x = fft.irfft(spectra * (passed(freqs, low, high) * size / self.padded), size)
        return x[:, : self.size * size // self.padded]


def _flat(x: np.ndarray, shortest: int) -> np.ndarray:
    """Long runs of one value, as from a lost sensor. They would pass for the quietest of rests."""
    flat, marks = np.zeros(x.shape, bool), x[:, :: shortest // 2]
    for k in np.flatnonzero((marks[:, 1:] == marks[:, :-1]).any(1)):
        sizes = np.diff(np.flatnonzero(np.r_[True, x[k, 1:] != x[k, :-1], True]))
        flat[k] = np.repeat(sizes > shortest, sizes)
    return flat


def passed(freqs: np.ndarray, low: float, high: float) -> np.ndarray:
    """The gain of a smooth band, a half at its edges. Neighbouring bands add up to 1."""
    fourth = np.square(np.square(freqs))

    def below(edge: float) -> np.ndarray:
        return 1 / (1 + np.square(fourth / edge**4)) if edge else np.zeros_like(freqs)

    return below(high) - below(low)


def muscle_power(bands: Bands) -> tuple[np.ndarray, np.ndarray]:
    """The power above 50 Hz in blocks, and their centres in seconds."""
    step = max(round(_BLOCK * bands.rate), 1)
    count = bands.size // step
    blocks = bands.between(50)[:, : count * step].reshape(-1, count, step)
    return np.einsum("ijk,ijk->ij", blocks, blocks) / step, (
        np.arange(count) + 0.5
    ) * step / bands.rate


def around(x: np.ndarray, centres: np.ndarray, before: int, after: int) -> np.ndarray:
    """... × beat × time, with 0 beyond the ends."""
    places = centres[:, None] + np.arange(-before, after + 1)
    inside = (places >= 0) & (places < x.shape[-1])
    return np.take(x, places, axis=-1, mode="clip") * inside


@dataclass(frozen=True)
class _Slow:
    """The band of the QRS complex, and each sample's weight: the inverse of the noise there."""

    x: np.ndarray
    weights: np.ndarray
    muscle: np.ndarray
    rate: float

    @classmethod
    def of(cls, bands: Bands) -> "_Slow":
        size = fft.next_fast_len(round(bands.padded * min(_RATE / bands.rate, 1)), real=True)
        x, rate = bands.between(*_BAND, size), bands.rate * size / bands.padded
        times = np.arange(x.shape[1]) / rate
        power, centres = muscle_power(bands)
        # The median steps over the beats' own fast content, and keeps the edges of bursts.
        steady = ndimage.median_filter(power, (1, 7), mode="mirror")
        present = bands.present[:, (times * bands.rate).astype(int)]
        weights, muscle = np.zeros_like(x), np.zeros_like(x)
        for k, known in enumerate(present):
            level = np.interp(times, centres, steady[k])
            muscle[k] = np.interp(times, centres, power[k])
            if known.sum() > 2 * rate and (noise := _noise(x[k], level, known)) is not None:
                weights[k] = known / noise
        return cls(x, weights, muscle, rate)


def _noise(x: np.ndarray, level: np.ndarray, known: np.ndarray) -> np.ndarray | None:
    """The power of the band between beats: that at rest, and a share of the muscle's."""
    squares, levels = np.square(x[known][::3]), level[known][::3]
    quiet, loud = np.quantile(levels, [0.35, 0.85])
    rest = np.median(squares[levels <= quiet])
    if not (rest > 0 and loud > 0):
        return None
    share = np.median(squares[levels >= loud] / levels[levels >= loud])
    return np.maximum(rest, share * level) / 0.455  # The median of a normal sample's square.


def find(bands: Bands, *, is_ecg: bool = False) -> np.ndarray:
    """The beats, in samples that need not be whole. There are none without a heart's rhythm.

    With `is_ecg` the rows are known to be an ECG, so nothing else need be ruled out.
    """
    if bands.size < 3 * bands.rate:
        return np.empty(0)
    slow = _Slow.of(bands)
    best, found = 0.0, np.empty(0)
    for energy, period in _leads(slow, 0 if is_ecg else 0.12):
        beats, evidence = _followed(slow, energy, period)
        if beats.size and evidence > 1.5 * best and (is_ecg or _is_heart(slow, bands, beats)):
            best, found = evidence, beats
    return found * bands.rate / slow.rate


def _leads(slow: _Slow, least: float) -> list[tuple[np.ndarray, float]]:
    """The few channels whose energy is most rhythmic, and their sum, each with its period."""
    energy = ndimage.uniform_filter1d(np.square(slow.x) * slow.weights, 15)
    energy = energy[slow.weights.any(1)]
    if len(energy) > 1:
        energy = np.vstack([energy.mean(0), energy])
    # Only what stands above chance counts, and a large knock counts little more than a beat.
    marks = np.log(np.maximum(energy, 2) / 2)
    marks -= marks.mean(1, keepdims=True)
    size = fft.next_fast_len(marks.shape[1] + round(_PERIODS[1] * slow.rate), real=True)
    alike = fft.irfft(np.square(abs(fft.rfft(marks, size))), size)
    first, last = (round(period * slow.rate) for period in _PERIODS)
    alike = alike[:, first:last] / np.maximum(alike[:, :1], 1e-300)
    strength = alike.max(1, initial=0)
    leads = []
    for k in np.argsort(-strength, kind="stable")[:3]:
        if strength[k] > least:
            peaks = _peaks(alike[k])
            lag = next(iter(peaks[alike[k, peaks] > 0.6 * strength[k]]), alike[k].argmax())
            leads.append((energy[k], float(first + lag)))
    return leads


def _peaks(x: np.ndarray) -> np.ndarray:
    return 1 + np.flatnonzero((x[1:-1] > x[:-2]) & (x[1:-1] >= x[2:]))


def _followed(slow: _Slow, energy: np.ndarray, period: float) -> tuple[np.ndarray, float]:
    """From peaks of energy to the matches of their common shape, and the evidence for one."""
    tall = ndimage.maximum_filter1d(energy, round(1.2 * period))
    beats = np.flatnonzero((energy == tall) & (energy > 0))
    if beats.size < _FEWEST:
        return np.empty(0), 0.0
    # Peaks of energy lie anywhere in a complex, so the most typical one is the first shape.
    pieces = around(slow.x * np.sqrt(slow.weights), beats, _HALF, _HALF)
    flat = pieces.swapaxes(0, 1).reshape(beats.size, -1)
    flat = flat / np.maximum(np.linalg.norm(flat, axis=1, keepdims=True), 1e-300)
    alike = flat @ flat.T
    beats = beats[
        np.argsort(-alike[np.quantile(alike, 0.7, axis=1).argmax()])[: beats.size // 3 + 1]
    ]
    for _ in range(3):
        gains, precision = _matches(slow, _shapes(slow, beats))
        beats = _track(gains, precision, period, slow.rate)
        if beats.size < _FEWEST:
            return np.empty(0), 0.0
        period = float(np.median(np.diff(beats)))
    before, at, after = (gains[beats + k] for k in (-1, 0, 1))
    between = np.clip((before - after) / (2 * np.minimum(before - 2 * at + after, -1e-12)), -1, 1)
    return beats + between, float(np.median(precision[beats]) * beats.size)


def _shapes(slow: _Slow, beats: np.ndarray) -> np.ndarray:
    """Each channel's mean beat, faded out where it is no more than chance would give."""
    pieces, weights = (around(x, beats, _HALF, _HALF) for x in (slow.x, slow.weights))
    sizes = (weights * np.square(pieces)).mean(2, keepdims=True)
    usual = 2 * np.median(sizes, axis=1, keepdims=True) + 1e-12
    weights = weights * usual / np.maximum(sizes, usual)
    totals = weights.sum(1)
    shapes = (weights * pieces).sum(1) / np.maximum(totals, 1e-300)
    clarity = (np.square(shapes) * totals).mean(1, keepdims=True)
    return shapes * np.maximum(1 - 3 / np.maximum(clarity, 1e-12), 0)


def _matches(slow: _Slow, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each sample, the size of a beat there relative to the mean one, and its precision."""
    sums, precision = np.zeros(slow.x.shape[1]), np.zeros(slow.x.shape[1])
    for x, weights, shape in zip(slow.x, slow.weights, shapes, strict=True):
        if shape.any():
            sums += np.correlate(x * weights, shape, "same")
            precision += np.correlate(weights, np.square(shape), "same")
    return sums / np.maximum(precision, 1e-12), precision * _INDEPENDENT


def _track(gains: np.ndarray, precision: np.ndarray, period: float, rate: float) -> np.ndarray:
    """The likeliest series of peaks. Where they are faint, the rhythm decides."""
    peaks = _peaks(gains)
    peaks = peaks[gains[peaks] > 0.25]
    if not peaks.size:
        return peaks
    # Real beats differ in size, so no amount of quiet makes one certain.
    sure = 1 / (1 / np.maximum(precision[peaks], 1e-9) + 1 / 30)
    totals = sure * (np.minimum(gains[peaks], 1.2) - 0.5) + 2
    steps = (peaks[:, None] - peaks).astype(float)
    costs = np.minimum(np.square(np.log(np.maximum(steps, 1) / period) / 0.15) / 2, 6)
    costs[steps < 0.25 * rate] = np.inf
    earlier = np.full(peaks.size, -1)
    for k in range(1, peaks.size):
        reached = totals[:k] - costs[k, :k]
        if reached[best := reached.argmax()] > 0:
            totals[k], earlier[k] = totals[k] + reached[best], best
    series = [int(totals.argmax())]
    while earlier[series[-1]] >= 0:
        series.append(earlier[series[-1]])
    return peaks[series[::-1]]


def _is_heart(slow: _Slow, bands: Bands, beats: np.ndarray) -> bool:
    """Noise has peaks of a kind too, and steps and stimuli repeat as regularly as a heart."""
    centres = np.rint(beats).astype(int)
    period = float(np.median(np.diff(beats)))
    shapes = _shapes(slow, centres)
    weights = around(slow.weights, centres, _HALF, _HALF)
    expected = (weights * np.square(shapes[:, None])).sum(2)
    lead = int(np.median(expected, axis=1).argmax())
    pieces = around(slow.x[lead], centres, _HALF, _HALF)
    sizes = np.sqrt((weights[lead] * np.square(pieces)).sum(1) * expected[lead])
    likeness = (weights[lead] * pieces) @ shapes[lead] / np.maximum(sizes, 1e-300)
    unevenness = np.median(abs(np.diff(beats) / period - 1))
    # Chance keeps no steady rhythm for long, so there each beat may be fainter.
    steady = bool(beats.size >= _MANY and unevenness < 0.07)
    return bool(
        beats.size * period > 0.6 * slow.weights.any(0).sum()
        and unevenness < 0.35
        and np.median(likeness) > (0.85 if steady else 0.9)
        and _stand_out(*_matches(slow, shapes), centres, steady)
        and _fast_share(bands, lead, beats * bands.rate / slow.rate) < 0.06
        and not _drive_the_muscle(slow, lead, centres, period)
    )


def _stand_out(gains: np.ndarray, precision: np.ndarray, centres: np.ndarray, steady: bool) -> bool:
    """Whether the beats are clear, of about one size, and without rivals between them."""
    between = np.ones(gains.size, bool)
    between[np.clip(centres[:, None] + np.arange(-25, 26), 0, gains.size - 1)] = False
    return bool(
        np.median(precision[centres]) > (14 if steady else 25)
        and np.median(abs(gains[centres] - np.median(gains[centres]))) < 0.2
        and between.any()
        and np.quantile(abs(gains[between]), 0.9) < (0.45 if steady else 0.35)
    )


def _fast_share(bands: Bands, row: int, beats: np.ndarray) -> float:
    """The usual beat's power above 60 Hz over that below. An M-wave has far more than a QRS."""
    centres, half = np.rint(beats).astype(int), round(0.08 * bands.rate)
    fast, slow = (
        np.median(around(bands.between(low, high, rows=[row])[0], centres, half, half), axis=0)
        for low, high in ((60.0, np.inf), (10.0, 60.0))
    )
    return float(fast @ fast / max(slow @ slow, 1e-300))


def _drive_the_muscle(slow: _Slow, lead: int, centres: np.ndarray, period: float) -> bool:
    """Whether muscles wax and wane in step with the beats, as they do with strides."""
    skipped = round(0.1 * slow.rate)
    places = centres[:-1, None] + np.arange(skipped, max(round(period) - skipped, skipped + 1), 4)
    places = np.minimum(places, slow.x.shape[1] - 1)
    logs = np.log(np.maximum(slow.muscle[:, places], 1e-300))
    whole = (slow.weights[:, places] > 0).all(2, keepdims=True)
    swings = np.ptp((logs * whole).sum(1) / np.maximum(whole.sum(1), 1), axis=1)
    return bool(swings[lead] > np.log(5) or swings.max() > np.log(15))
