"""Narrow lines in a spectrum: against a running median, or against a curve through its peaks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from emgxr.kernels import welch
from emgxr.kernels.sums import Sums

# In decibels: the height of a line, the height that not even one frame reaches by chance, and how
# far the running median may fall below its own peak before a filter's stop band is assumed.
LEAST_HEIGHT, _BEYOND_CHANCE, _DEPTH = 6.0, 18.0, 40.0
_BATCH = 2**17
_TINY = np.finfo(float).tiny


def frame_sums(x: np.ndarray, starts: list[np.ndarray], sizes: np.ndarray, nfft: int) -> Sums:
    """Each row's periodograms added up, as they are and as logarithms, and how many there were.

    Frames with a gap are dropped. Flat ones count in `frames`, but not in `logs` and `varying`.
    """
    power, logs = np.zeros((2, len(x), nfft // 2 + 1))
    frames, varying = np.zeros((2, len(x)))
    batch = max(_BATCH // nfft, 1)
    for r, firsts in enumerate(starts):
        for k in range(0, firsts.size, batch):
            some = firsts[k : k + batch]
            each, whole = welch.frame_power(
                x[r], some, np.arange(some.size), some.size, int(sizes[r]), nfft
            )
            power[r] += each.sum(0)
            frames[r] += whole.sum()
            varies = each.max(1) > 0
            each = each if varies.all() else each[varies]
            each += _TINY
            logs[r] += np.log(each, out=each).sum(0)
            varying[r] += len(each)
    return {"power": power, "logs": logs, "frames": frames, "varying": varying}


class Lines(NamedTuple):
    """Spectra set against their running medians, each as rows × bins."""

    power: np.ndarray  # NaN where no frame varies.
    median: np.ndarray
    height: np.ndarray  # In decibels above the median. It is -inf outside the bins searched.
    real: np.ndarray  # Whether the height is more than chance gives.

    def excess(self, row: int, bins: np.ndarray) -> np.ndarray:
        """The power above the median in the Hann window's main lobe around each bin."""
        above = self.power[row] - self.median[row]
        above[-1] /= 2
        return np.maximum(np.convolve(above, np.ones(5))[bins + 2], 0)


def find_lines(sums: Sums, half: int, searched: slice) -> Lines:
    """Compare each bin with the median of those within `half` bins of it.

    A few strong bursts make up most of a mean spectrum, which is then as ragged as that of a few
    frames. The mean of logarithms weighs all frames alike, so its scatter depends only on their
    number, and it is what tells a line from chance.
    """
    count = np.where(sums["varying"] > 0, sums["varying"], np.nan)[:, None]
    power = np.where(count > 0, sums["power"], np.nan)
    median = _running_median(sums["power"], half)
    floor = median[:, searched].max(1, keepdims=True, initial=0) * 10 ** (-_DEPTH / 10)
    ratio = (power + _TINY) / (np.maximum(median, floor) + 1e-30 * power.max(1, keepdims=True))
    height = np.full(power.shape, -np.inf)
    height[:, searched] = 10 * np.log10(ratio[:, searched])
    steady = np.exp((sums["logs"] - _running_median(sums["logs"], half)) / count)
    # Noise passes this in about one spectrum of 1,000 bins in 500, whatever the number of frames.
    chance = 1 + 7 / np.sqrt(count) + 25 / count
    real = ((steady > chance) & (height > 0)) | (height > _BEYOND_CHANCE)
    return Lines(power, median, height, real)


def _running_median(x: np.ndarray, half: int) -> np.ndarray:
    from scipy.ndimage import median_filter

    # SciPy has a fast median for one dimension only, so the rows are laid end to end.
    mirrored = np.pad(x, [(0, 0), (half, half)], "reflect")
    return median_filter(mirrored.ravel(), 2 * half + 1).reshape(mirrored.shape)[:, half:-half]


def worst_line(f: np.ndarray, lines: Lines, threshold: float) -> np.ndarray:
    """Rows × (flag, height, frequency) of the highest flagged bin, or else of the highest."""
    flagged = lines.real & (lines.height > threshold)
    flag = flagged.any(1)
    worst = np.where(flagged | ~flag[:, None], lines.height, -np.inf).argmax(1)
    height = lines.height[np.arange(worst.size), worst]
    return np.stack([flag, height, np.where(np.isnan(height), np.nan, f[worst])], axis=-1)


class Outlier(NamedTuple):
    flag: bool
    score: float
    frequency: float


def fit_outlier(
    f: np.ndarray,
    power: np.ndarray,
    window: int,
    threshold: float,
    metric: Callable[[np.ndarray], Any] = np.median,
) -> Outlier:
    """Fit ``a / (b·f + c)`` to the bins that are at least as high as all within `window` bins.

    The score is the largest excess over the curve, in units of `metric` of the absolute residuals.
    With fewer than 3 peaks, or a fit that does not settle, this raises ArithmeticError.
    """
    from scipy.ndimage import maximum_filter1d
    from scipy.optimize import leastsq

    if power.size < 3 or not np.isfinite(power).all():
        raise ArithmeticError("there is no spectrum to fit")
    peaks = power >= maximum_filter1d(power, 2 * min(window, power.size) + 1, mode="nearest")
    f, power = f[peaks], power[peaks]
    if f.size < 3:
        raise ArithmeticError(f"the fit needs 3 peaks, and the spectrum has {f.size}")
    with np.errstate(all="ignore"):
        fitted, status = leastsq(lambda p: _curve(f, p) - power, np.ones(3), full_output=True)[::4]
        excess = power - _curve(f, fitted)
        if status not in (1, 2, 3, 4) or not np.isfinite(excess).all():
            raise ArithmeticError("the fit to the spectrum's peaks does not settle")
        worst, typical = int(excess.argmax()), np.float64(metric(abs(excess)))
        score = float(excess[worst] / typical)
    return Outlier(bool(excess[worst] > threshold * typical), score, float(f[worst]))


def _curve(f: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    a, b, c = parameters
    return a / (b * f + c)
