"""The `calc_*` functions: emgxr's feature records, under ``convention="emgflow"``.

Missing samples and bins are dropped first. A feature that is undefined is NaN.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from emgxr.compat.emgflow.spectra import spectrum
from emgxr.compat.emgflow.steps import check_rate
from emgxr.compat.emgflow.tables import Table, table_of
from emgxr.errors import EmgError, check_number, check_positive, check_share
from emgxr.features.definitions import FEATURES, Feature, Options
from emgxr.kernels.spectral_shape import Spectrum
from emgxr.kernels.sums import Stretches, Sums, time_sums

_NO_RATE = Options(np.nan)


def record(name: str) -> Feature:
    return FEATURES[name].under("emgflow")


def sums_for(records: Sequence[Feature], x: np.ndarray, threshold: float = np.inf) -> Sums:
    """What the time-domain records need, with the samples on both sides of a gap made adjacent."""
    present = x[np.isfinite(x)]
    zero, size = np.zeros(1, np.int64), np.full(1, present.size, np.int64)
    parts = {feature.needs for feature in records}
    return time_sums(present, Stretches(zero, size, zero, size), parts, threshold)


def value(feature: Feature, given: Any, options: Options = _NO_RATE) -> np.float64:
    if given is None or (isinstance(given, Spectrum) and given.f.size == 0):
        return np.float64(np.nan)
    return feature.evaluate(given, options).ravel()[0]


def halves(
    table: Table, name: Any, x: np.ndarray, share: float, estimate: Callable[..., Spectrum]
) -> tuple[np.ndarray, np.ndarray]:
    """The spectra of the first `share` of the rows, and of the rest."""
    split = int(table.rows * share)
    times = table.times() if not np.isfinite(x).all() else None
    spectra = []
    for rows in (slice(split), slice(split, None)):
        columns = {} if times is None else {"Time": times[rows]}
        part = replace(table, columns=columns, rows=x[0, rows].size)
        spectra.append(estimate(part, name, x[:, rows].copy()))
    return _bin_by_bin(*spectra)


def _bin_by_bin(first: Spectrum, second: Spectrum) -> tuple[np.ndarray, np.ndarray]:
    size = min(first.f.size, second.f.size)
    return first.p[:size], second.p[:size]


def _temporal(
    name: str, signal: Any, column: Any, rate: float | None = None, threshold: float = np.inf
) -> np.float64:
    with table_of(signal) as table:
        sums = sums_for([record(name)], table.numbers(column), threshold)
        if rate is not None:
            table.check_rate(rate)
    return value(record(name), sums, _NO_RATE if rate is None else Options(rate))


def _spectral(name: str, psd: Any, **options: float) -> np.float64:
    with table_of(psd, "psd") as table:
        f, p = table.numbers("Frequency")[0], table.numbers("Power")[0]
    bins = np.flatnonzero(np.isfinite(f) & np.isfinite(p))
    bins = bins[np.argsort(f[bins], kind="stable")]
    return value(record(name), Spectrum(f[bins], p[bins]), replace(_NO_RATE, **options))


def calc_iemg(Signal: pd.DataFrame, column_name: str, sampling_rate: float = 1000.0) -> float:
    """Integrated EMG: Σ abs(x) · fs."""
    return _temporal("iemg", Signal, column_name, check_rate(sampling_rate))


def calc_ssi(Signal: pd.DataFrame, column_name: str, sampling_rate: float = 1000.0) -> float:
    """Simple square integral: Σ x² · fs²."""
    return _temporal("ssi", Signal, column_name, check_rate(sampling_rate))


def calc_mav(Signal: pd.DataFrame, column_name: str) -> float:
    """Mean absolute value.

    >>> float(calc_mav(pd.DataFrame({"EMG": [1, None, -3]}), "EMG"))
    2.0
    """
    return _temporal("mav", Signal, column_name)


def calc_mmav1(Signal: pd.DataFrame, column_name: str) -> float:
    """Mean absolute value, with half weight on the first and last quarters."""
    return _temporal("mmav1", Signal, column_name)


def calc_mmav2(Signal: pd.DataFrame, column_name: str) -> float:
    """Mean absolute value, with sloping weights: negative ones, in the last quarter."""
    return _temporal("mmav2", Signal, column_name)


def calc_var(Signal: pd.DataFrame, column_name: str) -> float:
    """Variance about the mean, divided by N − 1."""
    return _temporal("var", Signal, column_name)


def calc_vorder(Signal: pd.DataFrame, column_name: str) -> float:
    """V-order: the root of `calc_var`."""
    return _temporal("vorder", Signal, column_name)


def calc_rms(Signal: pd.DataFrame, column_name: str) -> float:
    """Root mean square."""
    return _temporal("rms", Signal, column_name)


def calc_wl(Signal: pd.DataFrame, column_name: str) -> float:
    """Waveform length: the sum of the absolute differences of successive samples."""
    return _temporal("wl", Signal, column_name)


def calc_wamp(Signal: pd.DataFrame, column_name: str, threshold: float) -> np.int64:
    """Willison amplitude: how many differences exceed `threshold`, in the signal's unit."""
    jumps = _temporal("wamp", Signal, column_name, None, check_number("threshold", threshold))
    return np.int64(np.nan_to_num(jumps))


def calc_log(Signal: pd.DataFrame, column_name: str) -> float:
    """Log detector: the geometric mean of the absolute values."""
    return _temporal("log", Signal, column_name)


def calc_mfl(Signal: pd.DataFrame, column_name: str) -> float:
    """Maximum fractal length: ln of the root of the sum of squared differences."""
    return _temporal("mfl", Signal, column_name)


def calc_ap(Signal: pd.DataFrame, column_name: str) -> float:
    """Average power: the mean of the squares."""
    return _temporal("ap", Signal, column_name)


def calc_mdf(psd: pd.DataFrame) -> float:
    """Median frequency, in hertz.

    >>> float(calc_mdf(pd.DataFrame({"Frequency": [10, 20, 30], "Power": [0.2, 1, 0.5]})))
    20.0
    """
    return _spectral("mdf", psd)


def calc_mnf(psd: pd.DataFrame) -> float:
    """Mean frequency, in hertz."""
    return _spectral("mnf", psd)


def calc_sc(psd: pd.DataFrame) -> float:
    """Spectral centroid, in hertz. It equals `calc_mnf`."""
    return _spectral("centroid", psd)


def calc_twitch_ratio(psd: pd.DataFrame, freq: float = 60.0) -> float:
    """The power from `freq` Hz upwards, over the power below it."""
    return _spectral("twitch_ratio", psd, twitch_freq=check_positive("freq", freq))


def calc_twitch_index(psd: pd.DataFrame, freq: float = 60.0) -> float:
    """The peak from `freq` Hz upwards, over the peak below it."""
    return _spectral("twitch_index", psd, twitch_freq=check_positive("freq", freq))


def calc_twitch_slope(psd: pd.DataFrame, freq: float = 60.0) -> tuple[float, float]:
    """The least-squares slopes of the power from `freq` Hz upwards, and below it."""
    freq = check_positive("freq", freq)
    return (
        _spectral("twitch_slope_fast", psd, twitch_freq=freq),
        _spectral("twitch_slope_slow", psd, twitch_freq=freq),
    )


def calc_sflt(psd: pd.DataFrame) -> float:
    """Spectral flatness: the geometric mean of the power over its mean."""
    return _spectral("flatness", psd)


def calc_ss(psd: pd.DataFrame) -> float:
    """Spectral spread: the variance about the centroid, in Hz²."""
    return _spectral("spread", psd)


def calc_sdec(psd: pd.DataFrame) -> float:
    """Spectral decrease, with every term divided by the number of bins."""
    return _spectral("decrease", psd)


def calc_se(psd: pd.DataFrame) -> float:
    """Spectral entropy, in nats."""
    return _spectral("entropy", psd)


def calc_sr(psd: pd.DataFrame, percent: float = 0.85) -> float:
    """Spectral roll-off: the frequency at which the share `percent` of the power is reached."""
    return _spectral("rolloff", psd, rolloff_share=check_share("percent", percent))


def calc_sbw(psd: pd.DataFrame, p: int = 2) -> float:
    """Spectral bandwidth of order `p` about the centroid, weighted by the power as it is given."""
    return _spectral("bandwidth", psd, bandwidth_order=check_positive("p", p))


def calc_sflx(
    Signal1: pd.DataFrame,
    diff: float | pd.DataFrame,
    column_name: str,
    sampling_rate: float = 1000.0,
    diff_sr: float | None = None,
) -> float:
    """Spectral flux: the sum of squared differences between two spectra, bin by bin.

    `diff` is the share of the rows at which to split `Signal1`, or a second DataFrame, whose rate
    is `diff_sr` if that differs. Bins mean the same frequencies only if both parts last as long.
    """
    rate = check_rate(sampling_rate)
    other_rate = rate if diff_sr is None else check_positive("diff_sr", diff_sr)
    with table_of(Signal1, "Signal1") as table:
        x = table.numbers(column_name)
        table.check_rate(rate)
        if isinstance(diff, pd.DataFrame):
            with table_of(diff, "diff") as other:
                second = spectrum(other, column_name, other.numbers(column_name), other_rate)
            pair = _bin_by_bin(spectrum(table, column_name, x, rate), second)
        elif isinstance(diff, Real) and not isinstance(diff, Integral):
            estimate = partial(spectrum, rate=rate)
            pair = halves(table, column_name, x, check_share("diff", diff), estimate)
        else:
            raise EmgError(
                f"diff is of the type {type(diff).__name__}. "
                "Give a share between 0 and 1, or a second DataFrame."
            )
    return value(record("flux"), pair)
