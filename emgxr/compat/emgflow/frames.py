"""The `apply_*` functions: one step on one column of a DataFrame.

Each returns a copy whose rows are numbered from 0. Lengths are in milliseconds. Gaps shorter than
`min_segment` are skipped, longer ones end a segment, and a shorter segment becomes NaN.
"""

from collections.abc import Sequence

import pandas as pd

from emgxr.compat.emgflow import steps
from emgxr.compat.emgflow.stage_folders import Step
from emgxr.compat.emgflow.tables import changed_copy


def _apply(signal: pd.DataFrame, name: str, step: Step) -> pd.DataFrame:
    return changed_copy(signal, name, step).reset_index(drop=True)


def apply_notch_filters(
    Signal: pd.DataFrame,
    column_name: str,
    sampling_rate: float = 1000.0,
    notch_vals: Sequence[tuple[float, float]] = [(60, 5)],
    min_segment: float = 30.0,
) -> pd.DataFrame:
    """Apply a zero-phase notch for each (Hz, Q) of `notch_vals`, in turn."""
    return _apply(Signal, column_name, steps.notch(sampling_rate, notch_vals, min_segment))


def apply_bandpass_filter(
    Signal: pd.DataFrame,
    column_name: str,
    sampling_rate: float = 1000.0,
    passband_edges: tuple[float, float] = (20.0, 450.0),
    min_segment: float = 30.0,
) -> pd.DataFrame:
    """Keep the band between two edges in hertz, with a zero-phase Butterworth filter of order 5."""
    return _apply(Signal, column_name, steps.bandpass(sampling_rate, passband_edges, min_segment))


def apply_rectify(Signal: pd.DataFrame, column_name: str) -> pd.DataFrame:
    """Take the absolute values.

    >>> apply_rectify(pd.DataFrame({"EMG": [1.0, -2.0]}), "EMG").EMG.tolist()
    [1.0, 2.0]
    """
    return _apply(Signal, column_name, steps.rectify)


def apply_screen_artefacts(
    Signal: pd.DataFrame,
    column_name: str,
    sampling_rate: float = 1000.0,
    method: str = "hampel",
    window_ms: float = 100.0,
    n_sigma: float = 10.0,
    min_segment: float = 30.0,
) -> pd.DataFrame:
    """Apply a "hampel" or "wiener" filter. Hampel makes `mask_<column>` False where it replaces."""
    step = steps.screen(sampling_rate, method, window_ms, n_sigma, min_segment)
    return _apply(Signal, column_name, step)


def apply_fill_missing(
    Signal: pd.DataFrame,
    column_name: str,
    sampling_rate: float = 1000.0,
    method: str = "pchip",
    max_segment: float = 500.0,
) -> pd.DataFrame:
    """Fill gaps of up to `max_segment` ms over "Time", by "pchip" or "spline".

    `mask_<column>` becomes False where a sample was missing.

    >>> gapped = pd.DataFrame({"Time": [0, 0.001, 0.002], "EMG": [1, None, 3]})
    >>> apply_fill_missing(gapped, "EMG")
        Time  EMG  mask_EMG
    0  0.000  1.0      True
    1  0.001  2.0     False
    2  0.002  3.0      True
    """
    return _apply(Signal, column_name, steps.fill(sampling_rate, method, max_segment))


def apply_rms_smooth(
    Signal: pd.DataFrame,
    column_name: str,
    sampling_rate: float = 1000.0,
    window_ms: float = 50.0,
    min_segment: float = 30.0,
) -> pd.DataFrame:
    """Take the moving root mean square, with zeros beyond each segment's ends."""
    step = steps.smooth(sampling_rate, "rms", window_ms, None, min_segment)
    return _apply(Signal, column_name, step)


def apply_boxcar_smooth(
    Signal: pd.DataFrame,
    column_name: str,
    sampling_rate: float = 1000.0,
    window_ms: float = 50.0,
    min_segment: float = 30.0,
) -> pd.DataFrame:
    """Take the moving mean of the absolute values, with zeros beyond each segment's ends."""
    step = steps.smooth(sampling_rate, "boxcar", window_ms, None, min_segment)
    return _apply(Signal, column_name, step)


def apply_gaussian_smooth(
    Signal: pd.DataFrame,
    column_name: str,
    sampling_rate: float = 1000.0,
    window_ms: float = 50.0,
    sigma: float = 1.0,
    min_segment: float = 30.0,
) -> pd.DataFrame:
    """Weight the absolute values by the normal density, whose `sigma` is in samples."""
    step = steps.smooth(sampling_rate, "gauss", window_ms, sigma, min_segment)
    return _apply(Signal, column_name, step)


def apply_loess_smooth(
    Signal: pd.DataFrame,
    column_name: str,
    sampling_rate: float = 1000.0,
    window_ms: float = 50.0,
    min_segment: float = 30.0,
) -> pd.DataFrame:
    """Take the tricube-weighted mean of the absolute values."""
    step = steps.smooth(sampling_rate, "loess", window_ms, None, min_segment)
    return _apply(Signal, column_name, step)
