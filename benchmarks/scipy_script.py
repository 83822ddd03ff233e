"""The peer to beat: cleaning and every feature as a vectorised script, for data without gaps.

With `NOTCH` it gives the numbers of ``clean(convention="emgflow")``. `HARMONICS` is the nearest
that SciPy comes to the default `remove_hum`: a narrow notch at each harmonic within the band.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage, signal

FS = 2000
NOTCH = signal.tf2sos(*signal.iirnotch(50, 5, FS))
HARMONICS = np.concatenate([signal.tf2sos(*signal.iirnotch(f, 30, FS)) for f in range(50, 451, 50)])
BAND = signal.butter(5, (20, 450), "bandpass", fs=FS, output="sos")


def from_file(path: Path, hum: np.ndarray = NOTCH) -> np.ndarray:
    return from_array(np.ascontiguousarray(pd.read_csv(path).to_numpy()[:, 1:].T), hum)


def from_array(raw: np.ndarray, hum: np.ndarray = NOTCH) -> np.ndarray:
    """Channel × feature, in the order of emgxr's cube."""
    waveform = signal.sosfiltfilt(BAND, signal.sosfiltfilt(hum, raw))
    inside = ndimage.uniform_filter1d(np.ones(raw.shape[1]), 101, mode="constant")
    envelope = np.sqrt(ndimage.uniform_filter1d(waveform**2, 101, mode="constant") / inside)
    missing = np.isnan(waveform).mean(1)
    return np.stack([*_time(envelope), missing, *_spectral(waveform), missing], axis=1)


def _time(x: np.ndarray) -> list[np.ndarray]:
    n, size, steps = x.shape[1], abs(x), np.diff(x)
    i, mean = np.arange(n), x.mean(1)
    d = x - mean[:, None]
    d2 = d * d
    m2, total, squares = d2.mean(1), size.sum(1), np.einsum("ij,ij->i", x, x)
    flat_top = np.where((i >= n / 4) & (i <= 3 * n / 4), 1, 0.5)
    ramps = np.minimum(1, 4 * np.minimum(i, n - i) / n)
    return [
        *(x.min(1), x.max(1), mean, np.sqrt(m2)),
        *((d2 * d).mean(1) / m2**1.5, (d2 * d2).mean(1) / m2**2 - 3),
        *(total / FS, total / n, (size * flat_top).mean(1), (size * ramps).mean(1)),
        *(squares / FS, squares / (n - 1), np.sqrt(squares / (n - 1)), np.sqrt(squares / n)),
        *(abs(steps).sum(1), np.exp(np.log(size).mean(1))),
        *(np.log(np.einsum("ij,ij->i", steps, steps)) / 2, squares / n),
    ]


def _spectral(x: np.ndarray) -> list[np.ndarray]:
    f, centres, frames = signal.spectrogram(x, FS, "hann", FS, FS // 2)
    split, f = x.shape[1] // 2 / FS, f[1:]
    parts = (frames, frames[..., centres + 0.5 <= split], frames[..., centres - 0.5 >= split])
    means = [part.mean(-1)[:, 1:] for part in parts]
    p, before, after = (mean / mean.max(1, keepdims=True) for mean in means)
    q, slow = p / p.sum(1, keepdims=True), f < 60
    mnf = (f * q).sum(1)
    spread = ((f - mnf[:, None]) ** 2 * q).sum(1)
    mdf, rolloff = (f[(q.cumsum(1) >= share).argmax(1)] for share in (0.5, 0.85))
    return [
        *(f[p.argmax(1)], mdf, mnf),
        *(p[:, slow].sum(1) / p[:, ~slow].sum(1), p[:, slow].max(1) / p[:, ~slow].max(1)),
        *(np.polyfit(f[bins], p[:, bins].T, 1)[0] for bins in (~slow, slow)),
        *(mnf, np.exp(np.log(p).mean(1)) / p.mean(1), ((before - after) ** 2).sum(1), spread),
        ((p[:, 1:] - p[:, :1]) / np.arange(1, f.size)).sum(1) / p[:, 1:].sum(1),
        *(-(q * np.log2(q)).sum(1), rolloff, np.sqrt(spread)),
    ]
