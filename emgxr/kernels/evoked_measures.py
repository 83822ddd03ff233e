"""The size and timing of the response in each row."""

from dataclasses import dataclass

import numpy as np

MEASURES = ("amplitude", "latency", "peak_time", "area", "mean", "background", "present")
_SURE, _QUIET, _CLEAR = 5, 3, 4  # In SDs of the baseline.
_SHARE = 0.1
_SMOOTHING, _SHORTEST_SILENCE, _SILENCE_EDGE = 0.005, 0.01, 50


@dataclass(frozen=True)
class Measuring:
    """Where to look, in columns, of which the first lies at the time `first`."""

    rate: float
    first: float
    window: range
    baseline: range
    threshold: float
    rectified: bool

    def measures(self, x: np.ndarray) -> np.ndarray:
        """Rows × `MEASURES`. A row that lacks a sample of the window, or its baseline, is NaN."""
        level, noise = self._rest(x)
        y = x[:, self.window.start : self.window.stop] - level[:, None]
        size = np.maximum(y, 0) if self.rectified else abs(y)
        peak = size.max(1)
        amplitude = peak if self.rectified else np.ptp(y, axis=1)
        # Without a baseline, a response begins where it leaves the noise that its own size hides.
        spread = noise if self.baseline else _SHARE * amplitude / _SURE
        present = (amplitude >= self.threshold) & (peak > _CLEAR * spread)
        sure = np.minimum(np.maximum(_SHARE * amplitude, _SURE * spread), peak)
        columns = np.arange(len(self.window))
        reached = (size >= sure[:, None]).argmax(1)
        quiet = (size <= _QUIET * spread[:, None]) & (columns < reached[:, None])
        onset = np.where(quiet, columns + 0.5, 0).max(1)
        values = [
            amplitude,
            np.where(present, self._time(self.window.start + onset), np.nan),
            np.where(present, self._time(self.window.start + size.argmax(1)), np.nan),
            size.sum(1) / self.rate,
            size.mean(1),
            level if self.rectified and self.baseline else noise,
            present,
        ]
        return np.where(np.isfinite(amplitude), values, np.nan).T

    def _time(self, columns: np.ndarray) -> np.ndarray:
        return self.first + columns / self.rate

    def _rest(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self.baseline:
            return np.zeros(len(x)), np.full(len(x), np.nan)
        rest = x[:, self.baseline.start : self.baseline.stop]
        enough = np.isfinite(rest).sum(1) >= max(len(self.baseline) / 2, 2)
        rest = np.where(enough[:, None], rest, 0)
        mean, deviation = np.nanmean(rest, axis=1), np.nanstd(rest, axis=1)
        return np.where(enough, mean, np.nan), np.where(enough, deviation, np.nan)

    def silence_ends(self, x: np.ndarray, peak_times: np.ndarray) -> np.ndarray:
        """When activity regains half its mean before the stimulus, after a pause past the peak."""
        from scipy import ndimage, signal

        # The response's slow tail would otherwise pass for returning activity.
        sos = signal.butter(2, _SILENCE_EDGE, "high", fs=self.rate, output="sos")
        width = max(round(_SMOOTHING * self.rate), 1)
        ends = np.full(len(x), np.nan)
        for k in np.flatnonzero(np.isfinite(peak_times)):
            peak = round((peak_times[k] - self.first) * self.rate)
            rest, after = x[k, self.baseline.start : self.baseline.stop], x[k, peak:]
            rest, after = rest[np.isfinite(rest)], after[np.isfinite(after).cumprod() > 0]
            if min(rest.size, after.size) < 10:
                continue
            # Each is filtered by itself, so that the response cannot ring into the baseline.
            rest, after = (abs(signal.sosfiltfilt(sos, part)) for part in (rest, after))
            low = ndimage.uniform_filter1d(after, width) < rest.mean() / 2
            begins, stops = (
                np.flatnonzero(np.diff(low, prepend=False, append=False)).reshape(-1, 2).T
            )
            stops = stops[stops - begins >= _SHORTEST_SILENCE * self.rate]
            if stops.size and stops[0] < low.size:
                ends[k] = self._time(peak + stops[0])
        return ends
