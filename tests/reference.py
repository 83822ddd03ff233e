"""The definitions of steps and features, read plainly with SciPy, one whole channel at a time."""

import itertools
import math

import numpy as np
from scipy import interpolate, signal, stats


def samples(seconds, fs):
    return math.floor(seconds * fs + 1e-6)


def stretches(x, gap):
    """The positions of the present samples, split wherever `gap` or more are missing."""
    present = np.flatnonzero(np.isfinite(x))
    parts = np.split(present, np.flatnonzero(np.diff(present) > gap) + 1)
    return [part for part in parts if part.size]


def by_segment(x, fs, function, min_segment=0.03):
    shortest = max(samples(min_segment, fs), 1)
    y = np.full(x.size, np.nan)
    for part in stretches(x, shortest):
        if part.size >= shortest:
            y[part] = function(x[part])
    return y


def sos_filter(x, fs, sos, causal=False, min_segment=0.03, edges="steady"):
    def run(segment):
        if causal and edges == "steady":
            return signal.sosfilt(sos, segment, zi=signal.sosfilt_zi(sos) * segment[0])[0]
        if causal:
            return signal.sosfilt(sos, segment)
        try:
            return signal.sosfiltfilt(sos, segment)
        except ValueError:  # Shorter than SciPy's own padding.
            return signal.sosfiltfilt(sos, segment, padlen=segment.size - 1)

    return by_segment(x, fs, run, min_segment)


def notch(x, fs, freq, q=5, harmonics=1, **options):
    for one, k in itertools.product(np.ravel(freq), range(1, harmonics + 1)):
        if k * one < fs / 2:
            x = sos_filter(x, fs, signal.tf2sos(*signal.iirnotch(k * one, k * q, fs)), **options)
    return x


def butter(x, fs, kind, cutoffs, order, **options):
    return sos_filter(x, fs, signal.butter(order, cutoffs, kind, fs=fs, output="sos"), **options)


def bandpass(x, fs, low=20, high=450, order=5, **options):
    return butter(x, fs, "bandpass", (low, high), order, **options)


def highpass(x, fs, freq, order=4, **options):
    return butter(x, fs, "highpass", freq, order, **options)


def lowpass(x, fs, freq, order=4, **options):
    return butter(x, fs, "lowpass", freq, order, **options)


def windows(x, half):
    """Each sample's window, with NaN beyond the ends."""
    padded = np.pad(x, half, constant_values=np.nan)
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * half + 1)


def screen(x, fs, method="hampel", window=0.1, n_sigma=10, noise_window=10, min_segment=0.03):
    half = samples(window, fs) // 2

    def hampel(segment):
        near = windows(segment, half)
        median = np.nanmedian(near, axis=1)
        mad = np.nanmedian(abs(near - median[:, None]), axis=1)
        return np.where(abs(segment - median) > n_sigma * 1.4826 * mad, median, segment)

    def wiener(segment):
        near = windows(segment, half)
        mean, variance = np.nanmean(near, axis=1), np.nanvar(near, axis=1)
        reach = samples(noise_window, fs) // 2
        noise = np.array(
            [variance[max(i - reach, 0) : i + reach + 1].mean() for i in range(segment.size)]
        )
        gain = np.where(variance > noise, 1 - noise / np.where(variance > 0, variance, 1), 0)
        return mean + gain * (segment - mean)

    return by_segment(x, fs, hampel if method == "hampel" else wiener, min_segment)


def smooth(x, fs, method="rms", window=0.05, sigma=None, min_segment=0.03):
    half = samples(window, fs) // 2
    j = np.arange(-half, half + 1)
    weights = {
        "gauss": np.exp(-(j**2) / (2 * ((sigma or window / 6) * fs) ** 2)),
        "loess": (1 - (abs(j) / (half + 1)) ** 3) ** 3,
    }.get(method, np.ones(j.size))
    power = 2 if method == "rms" else 1

    def run(segment):
        near = windows(abs(segment) ** power, half)
        return (np.nansum(near * weights, 1) / (np.isfinite(near) @ weights)) ** (1 / power)

    return by_segment(x, fs, run, min_segment)


def fill_gaps(x, fs, method="pchip", max_gap=0.5):
    y = x.copy()
    for knots in stretches(x, samples(max_gap, fs) + 1):
        holes = np.setdiff1d(np.arange(knots[0], knots[-1]), knots)
        if holes.size and method == "linear":
            y[holes] = np.interp(holes, knots, x[knots])
        elif holes.size:
            kind = interpolate.PchipInterpolator if method == "pchip" else interpolate.CubicSpline
            y[holes] = kind(knots, x[knots])(holes)
    return y


def clean(x, fs, mains):
    """signal, envelope and valid under convention="emgflow"."""
    waveform = bandpass(notch(x, fs, mains), fs)
    return waveform, smooth(fill_gaps(abs(waveform), fs), fs), np.isfinite(waveform)


def psd(x, fs, segment=1.0, keep=lambda start, stop: True):
    x = fill_gaps(x, fs, max_gap=0.0025)
    length = round(segment * fs)
    size = min(length, x.size)
    spectra = [
        signal.welch(x[start : start + size], fs, nperseg=size, nfft=length)[1]
        for start in range(0, x.size - size + 1, length - length // 2)
        if np.isfinite(x[start : start + size]).all() and keep(start, start + size)
    ]
    f = np.arange(length // 2 + 1) * fs / length
    return f, np.mean(spectra, axis=0) if spectra else np.full(f.size, np.nan)


def time_features(values, fs, emgflow=False, wamp_threshold=None):
    n, i = values.size, np.flatnonzero(np.isfinite(values))
    x, d = values[i], np.diff(values)
    d, count = d[np.isfinite(d)], x.size
    ramp = np.minimum(1, np.minimum(4 * i / n, 4 * (n - i) / n))
    if emgflow:
        ramp = np.where(i > 3 * n / 4, 4 * (i - n) / n, ramp)
    var = np.var(x, ddof=1) if emgflow else np.sum(x**2) / (count - 1)
    found = {
        "min": x.min(),
        "max": x.max(),
        "mean": x.mean(),
        "sd": x.std(),
        "skew": stats.skew(x),
        "kurtosis": stats.kurtosis(x),
        "iemg": abs(x).sum() * (fs if emgflow else 1 / fs),
        "mav": abs(x).mean(),
        "mmav1": np.mean(np.where((n / 4 <= i) & (i <= 3 * n / 4), 1, 0.5) * abs(x)),
        "mmav2": np.mean(ramp * abs(x)),
        "ssi": np.sum(x**2) * (fs**2 if emgflow else 1 / fs),
        "var": var,
        "vorder": np.sqrt(var),
        "rms": np.sqrt(np.mean(x**2)),
        "wl": abs(d).sum(),
        "log": stats.gmean(abs(x)),
        "mfl": np.log(np.sqrt(np.sum(d**2))),
        "ap": np.mean(x**2),
    }
    return found if wamp_threshold is None else found | {"wamp": np.sum(abs(d) > wamp_threshold)}


def spectral_features(
    x,
    fs,
    emgflow=False,
    segment=1.0,
    band=(0, np.inf),
    twitch_freq=60,
    rolloff_share=0.85,
    flux_split=0.5,
    bandwidth_order=2,
):
    def spectrum(keep=lambda start, stop: True):
        f, power = psd(x, fs, segment, keep)
        used = (f > 0) & (f >= band[0]) & (f <= band[1])
        return f[used], power[used] / power[used].max()

    f, p = spectrum()
    q, slow, split = p / p.sum(), f < twitch_freq, math.floor(x.size * flux_split)
    mnf, turn = np.sum(f * q), -1 if emgflow else 1
    before, after = spectrum(lambda _, b: b <= split)[1], spectrum(lambda a, _: a >= split)[1]
    spread = (p if emgflow else q) * abs(f - mnf) ** bandwidth_order
    return {
        "peak_freq": f[p.argmax()],
        "mdf": f[np.argmax(q.cumsum() >= 0.5)],
        "mnf": mnf,
        "twitch_ratio": (p[slow].sum() / p[~slow].sum()) ** turn,
        "twitch_index": (p[slow].max() / p[~slow].max()) ** turn,
        "twitch_slope_fast": stats.linregress(f[~slow], p[~slow]).slope,
        "twitch_slope_slow": stats.linregress(f[slow], p[slow]).slope,
        "centroid": mnf,
        "flatness": stats.gmean(p) / p.mean(),
        "flux": np.sum((before - after) ** 2),
        "spread": np.sum((f - mnf) ** 2 * q),
        "decrease": np.sum((p[1:] - p[0]) / (p.size if emgflow else np.arange(1, p.size)))
        / p[1:].sum(),
        "entropy": stats.entropy(q, base=None if emgflow else 2),
        "rolloff": f[np.argmax(q.cumsum() >= rolloff_share)],
        "bandwidth": spread.sum() ** (1 / bandwidth_order),
    }
