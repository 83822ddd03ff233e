"""EMGdecomPy's preprocessing on NumPy arrays, under its own names.

Write ``from emgxr.compat import emgdecompy`` in place of its ``preprocessing`` module.
"""

import sys
from typing import Any

import numpy as np

from emgxr.errors import EmgError, check_count, check_positive, warn
from emgxr.kernels import filter_design, iir, lags, whitening
from emgxr.steps.filters import check_frequency
from emgxr.study.matlab_grids import as_grid, flatten_cells

__all__ = [
    "butter_bandpass_filter",
    "center_matrix",
    "extend_all_channels",
    "extend_input_by_R",
    "flatten_signal",
    "whiten",
]

# Scripts also write emgdecompy.preprocessing.whiten.
preprocessing = sys.modules[__name__]


def flatten_signal(raw: Any) -> np.ndarray:
    """A grid of cells as channels × time, row by row and without the empty cells.

    >>> flatten_signal([[[], [1, 2, 3]], [[4, 5, 6], [7, 8, 9]]])
    array([[1, 2, 3],
           [4, 5, 6],
           [7, 8, 9]])
    """
    grid = as_grid(raw)
    if grid is not None:
        return flatten_cells(grid, "raw").samples
    x = _numbers("raw", raw)
    return x.reshape(-1, x.shape[-1]).copy()


def butter_bandpass_filter(
    data: Any, lowcut: float = 10, highcut: float = 900, fs: float = 2048, order: int = 6
) -> np.ndarray:
    """A causal Butterworth band-pass along the last axis. Frequencies are in hertz.

    After a missing sample the filter starts again from rest.

    >>> butter_bandpass_filter(np.zeros(4))
    array([0., 0., 0., 0.])
    """
    x, fs = _numbers("data", data), check_positive("fs", fs)
    low, high = check_frequency("lowcut", lowcut, fs), check_frequency("highcut", highcut, fs)
    if low >= high:
        raise EmgError(f"lowcut={low:g} Hz is not below highcut={high:g} Hz. Swap the two.")
    try:
        design = filter_design.butterworth(
            "bandpass", (low, high), check_count("order", order, most=32), fs
        )
    except (ArithmeticError, np.linalg.LinAlgError):
        raise EmgError(
            f"lowcut={low:g} and highcut={high:g} give a filter that never settles at fs={fs:g}. "
            "Give them in hertz."
        ) from None
    return iir.apply_filter(_rows(x), design, 1, True).reshape(x.shape)


def extend_input_by_R(x: Any, R: int) -> np.ndarray:
    """One channel and its `R` delayed copies, as (R + 1) × time.

    >>> extend_input_by_R(np.array([1, 2, 3]), 1)
    array([[1., 2., 3.],
           [0., 1., 2.]])
    """
    return extend_all_channels(_numbers("x", x, 1)[None], R)


def extend_all_channels(x_mat: Any, R: int) -> np.ndarray:
    """M channels × time as M·(R + 1) × time: each channel, and then its `R` delayed copies.

    >>> extend_all_channels(np.array([[1, 2, 3], [4, 5, 6]]), 1)
    array([[1., 2., 3.],
           [0., 1., 2.],
           [4., 5., 6.],
           [0., 4., 5.]])
    """
    x, R = _rows(_numbers("x_mat", x_mat, 2)), check_count("R", R, least=0)
    return _rows(lags.delayed(lags.with_lead(x, R), R + 1).copy())


def center_matrix(x: Any) -> np.ndarray:
    """Each row less the mean of its samples.

    >>> center_matrix(np.array([[1, 2, 3], [4, 6, 8]]))
    array([[-1.,  0.,  1.],
           [-2.,  0.,  2.]])
    """
    given = _numbers("x", x)
    rows = _rows(given)
    return (rows - whitening.row_sums(rows)["mean"][:, None]).reshape(given.shape)


def whiten(x: Any) -> np.ndarray:
    """Centred rows × time, decorrelated as `emgxr.whiten` describes.

    >>> whiten(np.array([[2, -2, 2, -2], [3, 3, -3, -3]])).round(6)
    array([[ 1., -1.,  1., -1.],
           [ 1.,  1., -1., -1.]])
    """
    rows = _rows(_numbers("x", x, 2))
    stack = rows.reshape(-1, lags.count_lags(rows), rows.shape[1])
    base = lags.base_of(stack) if stack.shape[1] > 1 else None
    stack = rows[:, None] if base is None else lags.delayed(base, stack.shape[1])
    moments = whitening.moments(stack)
    if moments.instants < 2:
        raise EmgError(
            f"x has {moments.instants} columns without a missing value, and a covariance needs 2. "
            "Give channels × time, and fill or remove the rows with gaps."
        )
    weights = whitening.whitener(moments)
    if weights.singular or moments.instants <= len(rows):
        warn(
            f"x has a singular covariance ({len(rows):,} rows, {moments.instants:,} columns), so "
            "the result is not white. Give channels × time, without rows that repeat others."
        )
    return whitening.whitened_on_threads(stack, weights).reshape(rows.shape)


def _numbers(name: str, value: Any, ndim: int | None = None) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise EmgError(f"{name} has rows of different lengths. Pad the short ones.") from None
    if array.dtype.kind not in "fiub":
        remedy = "Pass a grid of cells through flatten_signal first, or convert it to float"
        raise EmgError(f"{name} holds {array.dtype} values, not real numbers. {remedy}.")
    if array.size == 0 or array.ndim == 0 or array.ndim != (ndim or array.ndim):
        wanted = {1: "one channel's samples", 2: "channels × time"}.get(ndim or 0, "time last")
        raise EmgError(f"{name} has the shape {array.shape}. Give an array with {wanted}.")
    return array


def _rows(x: np.ndarray) -> np.ndarray:
    """Rows × time, as the kernels take it."""
    return np.require(x.reshape(-1, x.shape[-1]), float, ["C", "W"])
