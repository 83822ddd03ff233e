"""Welch's average of periodograms, over whichever frames are whole."""

from functools import lru_cache

import numpy as np

from emgxr.kernels.fourier import add_power


def hop_of(length: int) -> int:
    return length - length // 2


def frequencies(nfft: int, rate: float) -> np.ndarray:
    return np.arange(nfft // 2 + 1) * rate / nfft


@lru_cache(maxsize=8)
def hann(length: int) -> np.ndarray:
    """With a sum of squares of 1."""
    window = np.sin(np.pi * np.arange(length) / length) ** 2 if length > 1 else np.ones(1)
    return window / np.sqrt(np.sum(window**2))


def frame_power(
    flat: np.ndarray,
    starts: np.ndarray,
    groups: np.ndarray,
    n_groups: int,
    length: int,
    nfft: int,
    *,
    demean: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """Add up the Hann periodograms of the frames at `starts`, each in its group.

    Returns groups × bins, and each group's number of frames. One with a missing sample is dropped.
    """
    power, counts = np.zeros((n_groups, nfft // 2 + 1)), np.zeros(n_groups)
    add_power(flat, starts, groups, hann(length), demean, nfft, power, counts)
    return power, counts


def density(power: np.ndarray, counts: np.ndarray, nfft: int, rate: float) -> np.ndarray:
    """The one-sided density from `frame_power`'s sums. It is NaN where there was no frame."""
    sides = np.full(power.shape[-1], 2.0)
    sides[0], sides[-1] = 1, 2 if nfft % 2 and nfft > 1 else 1
    return power * sides / (np.where(counts > 0, counts, np.nan)[..., None] * rate)


def over_peak(power: np.ndarray) -> np.ndarray:
    """Each spectrum divided by its peak. It is NaN where there is no power."""
    peak = power.max(axis=-1, keepdims=True, initial=0)
    return power / np.where(peak > 0, peak, np.nan)
