"""The ECG within a stretch of EMG, from the mean of its beats."""

from itertools import pairwise

import numpy as np
from scipy import fft, ndimage

from emgxr.kernels.heartbeats import LOWEST_RATE, Bands, around, find, muscle_power, passed

BEFORE, AFTER = 0.25, 0.4  # From the start of the P wave to the end of the T wave.
_SLOWEST = 2.0  # What lies below this is drift, and is left alone.
_QRS = 0.06
_FADE = 0.04
_OCTAVES = (0, 20, 45, 100, 220, np.inf)
_FIT_BAND = (10, 90)
# How much beats are expected to differ: in size, in seconds within one channel, and in width.
_GAIN_SD, _LAG_SD, _WIDTH_SD = 0.1, 0.001, 0.05
_SHIFT_SD = 0.004  # How far from the truth a detected beat lies.
_CLEAR = 5.0  # A mean beat is taken for real at this many times the power that chance gives.
_MOST_ALIGNED_ON = 4


def estimate(bands: Bands, beats: np.ndarray) -> np.ndarray:
    """Rows × time. It is exactly 0 in a row in which the beats have no common shape."""
    ecg = np.zeros(bands.present.shape)
    if beats.size < 3:
        return ecg
    rate, x = bands.rate, bands.between(_SLOWEST)
    power, centres = muscle_power(bands)
    power = ndimage.median_filter(power, (1, 5), mode="mirror")
    times = np.arange(bands.size) / rate
    floors = 1e-3 * power.mean(1) + 1e-300
    weights = np.array([np.interp(times, centres, row) for row in power + floors[:, None]])
    weights = bands.present * weights.min(1, keepdims=True) / weights
    cut = _Beats(beats, rate)
    clarity = np.array([cut.clarity(*row) for row in zip(x, weights, strict=True)])
    rows = [k for k in np.argsort(-clarity, kind="stable") if clarity[k] > _CLEAR]
    for _ in range(2 * bool(rows)):
        sums = np.sum([cut.delays(x[k], weights[k]) for k in rows[:_MOST_ALIGNED_ON]], axis=0)
        late = sums[0] / (sums[1] + 1 / (_SHIFT_SD * rate) ** 2)
        cut = _Beats(cut.beats + np.clip(late, -0.01 * rate, 0.01 * rate), rate)
    for k in rows:
        fitted = cut.fitted(x[k], weights[k])
        ecg[k] = fitted + cut.misfit((x[k] - fitted) * bands.present[k])
    return ecg * bands.present


def ecg_share(x: np.ndarray, rate: float) -> np.ndarray:
    """The share of each row's power above 20 Hz that is ECG, for the channels of one recording."""
    if rate < LOWEST_RATE or x.shape[1] < 3 * rate:
        return np.zeros(len(x))
    bands = Bands(x, rate)
    if not (beats := find(bands)).size:
        return np.zeros(len(x))
    # Each stretch weighs alike, or one contraction would hide a heart that dominates the rests.
    edges = np.linspace(0, x.shape[1], max(round(x.shape[1] / rate / 2), 1), False).astype(int)
    ecg, whole = (
        np.add.reduceat(np.square(part.between(20)) * bands.present, edges, axis=1)
        for part in (Bands(estimate(bands, beats), rate), bands)
    )
    shares = np.minimum(ecg / np.maximum(whole, 1e-300), 1)
    return shares.sum(1) / np.maximum((whole > 0).sum(1), 1)


class _Beats:
    """Cuts a row into beat × time, aligned to a fraction of a sample, and puts such pieces back."""

    def __init__(self, beats: np.ndarray, rate: float) -> None:
        self.beats, self.rate = beats, rate
        self.centres = np.rint(beats).astype(int)
        self.before = round((BEFORE + _FADE) * rate)
        self.size = fft.next_fast_len(self.before + round((AFTER + _FADE) * rate), real=True)
        self.after = self.size - self.before - 1
        self.times = np.arange(-self.before, self.after + 1) / rate
        self.freqs = fft.rfftfreq(self.size, 1 / rate)
        self.turns = np.exp(2j * np.pi * np.outer(beats - self.centres, self.freqs) / rate)
        self.qrs = abs(self.times) <= _QRS
        # Beats that follow closely share out the time between them.
        gaps = np.diff(beats, prepend=-np.inf, append=np.inf)[:, None] / rate / (BEFORE + AFTER)
        self.own = self._share(-BEFORE * np.minimum(gaps[:-1], 1), AFTER * np.minimum(gaps[1:], 1))
        self.rim = self._share(-BEFORE - _FADE / 2, AFTER + _FADE / 2, _FADE / 2)

    def _share(
        self, start: np.ndarray | float, stop: np.ndarray | float, fade: float = _FADE
    ) -> np.ndarray:
        inside = np.minimum(self.times - start, stop - self.times)
        return 0.5 + 0.5 * np.sin(np.pi / 2 * np.clip(inside / fade, -1, 1))

    def _pieces(self, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pieces, shares = (around(v, self.centres, self.before, self.after) for v in (x, weights))
        pieces = fft.irfft(fft.rfft(pieces * self.rim) * self.turns, self.size)
        return pieces, shares * (self.own + 1e-9)

    def _band(self, pieces: np.ndarray, low: float, high: float) -> np.ndarray:
        return fft.irfft(fft.rfft(pieces) * passed(self.freqs, low, high), self.size)

    def _mean(self, pieces: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted mean without the beats that are unlike it, and each beat's part in it."""
        for _ in range(2):
            parts = weights / np.maximum(weights.sum(0), 1e-300)
            mean = (parts * pieces).sum(0)
            misfits = (weights * np.square(pieces - mean))[:, self.qrs].mean(1, keepdims=True)
            limit = 3 * np.quantile(misfits, 0.75) + 1e-300
            weights = weights * np.square(limit / np.maximum(misfits, limit))
        parts = weights / np.maximum(weights.sum(0), 1e-300)
        return (parts * pieces).sum(0), parts

    def clarity(self, x: np.ndarray, weights: np.ndarray) -> float:
        """The power of the mean QRS complex, over that which chance would give."""
        pieces, weights = self._pieces(x, weights)
        pieces = self._band(pieces, 5, 45)
        mean, parts = self._mean(pieces, weights)
        chance = _variance(pieces - mean, parts)[self.qrs].sum()
        return float(np.square(mean[self.qrs]).sum() / chance) if chance > 0 else 0.0

    def _template(self, pieces: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The mean beat, less what each band holds there by chance: the muscle's remains."""
        mean, parts = self._mean(pieces, weights)
        template = np.zeros(self.size)
        for low, high in pairwise(_OCTAVES):
            own = self._band(mean, low, high)
            chance = _variance(self._band(pieces - mean, low, high), parts)
            width = max(round(min(1.5 / max(low, 1), 0.15) * self.rate), 3)
            seen, chance = (ndimage.uniform_filter1d(v, width) for v in (np.square(own), chance))
            template += own * np.clip(1 - 1.5 * chance / np.maximum(seen, 1e-300), 0, 1)
        return template

    def _regress(self, rest: np.ndarray, shape: np.ndarray, known: np.ndarray) -> np.ndarray:
        """For each beat, the sums whose ratio is how much of `shape` is in the rest."""
        rest, shape = self._band(rest, *_FIT_BAND) * known, self._band(shape, *_FIT_BAND)
        near = abs(self.times) <= 2.5 * _QRS
        noise = np.square(rest[:, near]).sum(1) / np.maximum(known[:, near].sum(1), 1)
        news = 2 * 40 / self.rate / np.maximum(noise, 1e-6 * np.square(shape).max() + 1e-300)
        return (
            np.array([rest[:, near] @ shape[near], known[:, near] @ np.square(shape[near])]) * news
        )

    def delays(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        pieces, weights = self._pieces(x, weights)
        mean, _ = self._mean(pieces, weights)
        return self._regress(pieces - mean, -np.gradient(mean), weights > 0)

    def fitted(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The template at each beat. Its gain is pulled towards 1 where the muscle is active."""
        pieces, weights = self._pieces(x, weights)
        template = self._template(pieces, weights)
        # Breathing turns the heart, which changes a beat's size, place and width in each channel.
        slope = np.gradient(template) * self.rate * self._share(-2 * _QRS, 2 * _QRS)
        fits = np.tile(template, (len(pieces), 1))
        for change in (_GAIN_SD * template, _LAG_SD * slope, _WIDTH_SD * self.times * slope):
            sums = self._regress(pieces - fits, change, weights > 0)
            fits += (sums[0] / (sums[1] + 1))[:, None] * change
        placed = fft.irfft(fft.rfft(fits) * self.turns.conj(), self.size)
        return self._joined(placed * self.own, x.size)

    def misfit(self, rest: np.ndarray) -> np.ndarray:
        """What a beat of another shape leaves below 50 Hz, beyond the muscle's share there."""
        pieces = around(rest, self.centres, self.before, self.after) * self.rim
        slow, fast = self._band(pieces, 0, 50), self._band(pieces, 60, np.inf)
        near = self._share(-0.08, 0.08, 0.03)
        beside = self._share(-0.24, -0.08, 0.03) + self._share(0.08, 0.24, 0.03)
        low, high = np.square(self._band(pieces, 10, 50)), np.square(fast)
        expected = (high @ near) * np.median((low @ beside) / (high @ beside + 1e-300))
        share = np.clip(1 - 3 * expected / np.maximum(low @ near, 1e-300), 0, 1)
        return self._joined(slow * near * share[:, None], rest.size)

    def _joined(self, pieces: np.ndarray, size: int) -> np.ndarray:
        places = self.centres[:, None] + np.arange(-self.before, self.after + 1)
        inside = (places >= 0) & (places < size)
        return np.bincount(places[inside], pieces[inside], size)


def _variance(rest: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """That of a weighted mean, from what each beat differs from it."""
    return (np.square(parts * rest) / np.maximum(1 - parts, 1e-3)).sum(0)
