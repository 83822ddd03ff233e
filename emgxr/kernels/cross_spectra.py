"""The spectra of two signals frame by frame, and the coherence and its limit from their sums."""

import numpy as np

from emgxr.kernels.welch import hann

# What is added up for each frequency: both powers, the cross-spectrum, the product of the smoothed
# powers, and in the first three bins the counts of frames, of their overlaps and of shared samples.
XX, YY, REAL, IMAGINARY, TOGETHER, COUNTS = range(FIELDS := 6)
_SMOOTHED_HERTZ = 40
_BATCH = 2**17


def add_frames(
    x: np.ndarray, y: np.ndarray, starts: np.ndarray, own: int, length: int, hop: int, rate: float
) -> np.ndarray:
    """`FIELDS` × bins, over those of the first `own` frames that are whole in both signals.

    The other `starts`, which are `hop` apart, only tell how much these frames overlap later ones.
    """
    from scipy.fft import rfft

    sums, window = np.zeros((FIELDS, length // 2 + 1)), hann(length)
    gaps = np.flatnonzero(~(np.isfinite(x) & np.isfinite(y)))
    whole = np.searchsorted(gaps, starts) == np.searchsorted(gaps, starts + length)
    kept, batch = starts[:own][whole[:own]], max(_BATCH // length, 1)
    sums[COUNTS, 0], sums[COUNTS, 2] = kept.size, x.size - gaps.size
    for j in range(1, min(-(-length // hop), starts.size)):
        shared = window[j * hop :] @ window[: length - j * hop]
        sums[COUNTS, 1] += shared**2 * (whole[:-j] & whole[j:])[:own].sum()
    for k in range(0, kept.size, batch):
        places = kept[k : k + batch, None] + np.arange(length)
        # About the first sample, so that a flat frame is exactly 0.
        frames = (v[places] - v[places[:, :1]] for v in (x, y))
        a, b = (rfft((v - v.mean(1, keepdims=True)) * window) for v in frames)
        cross, aa, bb = (a.conj() * b).sum(0), a.real**2 + a.imag**2, b.real**2 + b.imag**2
        together = (_smoothed(aa, length, rate) * _smoothed(bb, length, rate)).sum(0)
        sums[:COUNTS] += aa.sum(0), bb.sum(0), cross.real, cross.imag, together
    return sums


def _smoothed(power: np.ndarray, length: int, rate: float) -> np.ndarray:
    from scipy.ndimage import convolve1d

    # Summed afresh for each bin: a running sum would leave its rounding in a filter's stop band.
    width = 2 * max(round(_SMOOTHED_HERTZ / 2 * length / rate), 1) + 1
    return convolve1d(power, np.ones(width), mode="mirror")


def coherence_of(sums: np.ndarray, length: int, rate: float, confidence: float) -> np.ndarray:
    """From ... × `FIELDS` × bins: ... × (coherence, phase, limit, frames) × bins.

    Frames count for less in the limit as far as they overlap, and as far as a few bursts hold
    most of the power of both signals.
    """
    xx, yy, real, imaginary, together, counts = np.moveaxis(sums, -2, 0)
    frames, overlaps = counts[..., :1], counts[..., 1:2]
    with np.errstate(all="ignore"):
        coherence = np.where(
            frames > 1, np.minimum((real**2 + imaginary**2) / (xx * yy), 1), np.nan
        )
        effective = _smoothed(xx, length, rate) * _smoothed(yy, length, rate) / together
        effective /= 1 + 2 * overlaps / frames
        limit = np.where(effective > 1, 1 - (1 - confidence) ** (1 / (effective - 1)), 1)
    found = (np.where(np.isnan(coherence), np.nan, v) for v in (np.arctan2(imaginary, real), limit))
    return np.stack([coherence, *found, np.broadcast_to(frames, xx.shape)], axis=-2)
