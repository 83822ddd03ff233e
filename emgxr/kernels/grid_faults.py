"""The bad channels and the knocks in a stretch of a band-passed grid, as channels × time."""

from typing import NamedTuple

import numpy as np

_FRAME, _RINGING = 0.25, 0.06  # Seconds.
_KNOCK = 2  # Times the peak that a channel often reaches.
_MOST_MISSING, _MOST_POPPING = 0.05, 0.03  # Shares of the time, for one channel by itself.
_DELAYS = (0, 2, 4, 6)  # Samples.
_LOUD, _FAINT = 5, 1e-3  # Times the median channel's amplitude.


class Faults(NamedTuple):
    sound: np.ndarray  # For each channel.
    good: np.ndarray  # For each instant: whether every sound channel holds EMG.
    peaks: np.ndarray  # What each channel often reaches.


def find(x: np.ndarray, rate: float, least: np.ndarray | float = 0) -> Faults:
    """`least` are peaks that are known to be EMG, from a stretch with more activity."""
    from scipy.ndimage import maximum_filter1d

    present = np.isfinite(x)
    size = abs(np.where(present, x, 0))
    recorded = 2 * present.sum(0) >= present.any(1).sum()
    sound = (recorded & ~present).sum(1) <= _MOST_MISSING * recorded.sum()

    frames = np.maximum.reduceat(size, np.arange(0, x.shape[1], round(_FRAME * rate)), axis=1)
    count = frames.shape[1]
    peaks = np.sort(frames, axis=1)[:, -1 - max(count // 10, min(12, count // 3))]
    peaks = np.maximum(peaks, least)
    sound &= peaks > _FAINT * np.median(peaks)
    high = frames > _KNOCK * peaks[:, None]
    alone = high & (high.sum(0) <= 2)
    sound &= alone.sum(1) <= max(_MOST_POPPING * count, 2)

    def good_in(channels: np.ndarray) -> np.ndarray:
        bad = ((size > _KNOCK * peaks[:, None]) | ~present)[channels].any(0)
        return ~maximum_filter1d(bad, 2 * round(_RINGING * rate) + 1)

    good = good_in(sound)
    if sound.sum() > 2 and good.sum() > len(x):
        sound[sound] = ~_unrelated(x[sound][:, good])
    return Faults(sound, good_in(sound), peaks)


def _unrelated(x: np.ndarray) -> np.ndarray:
    """Channels that share far less with their closest neighbour than the others do."""
    power = np.einsum("ij,ij->i", x, x)
    x = (x / np.sqrt(np.maximum(power, np.finfo(float).tiny))[:, None]).astype(np.float32)
    # Along the fibres, a neighbour sees the same potentials a little later.
    squares = np.max([(x[:, k:] @ x[:, : x.shape[1] - k].T) ** 2 for k in _DELAYS], axis=0)
    np.fill_diagonal(squares, 0)
    shared = np.maximum(squares, squares.T).max(1)
    usual, loud = np.median(shared), power > _LOUD**2 * np.median(power)
    return (loud & (shared < 0.7 * usual)) | ((shared < 0.2 * usual) & (usual > 0.2))
