"""Muscle fatigue, as the drift of the median frequency."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.row_statistics import values_from
from emgxr.errors import EmgError
from emgxr.features.cube import extract_features
from emgxr.kernels.trend import FEWEST, fit_lines
from emgxr.record.operations import Step, operation
from emgxr.record.wording import band_limits, span, welch_method

_DESCRIPTIONS = {
    "slope": ("slope of the median frequency", "Hz/s"),
    "relative_slope": ("slope as a share of the initial median frequency", "%/s"),
    "initial": ("initial median frequency", "Hz"),
    "r_squared": ("share of the variance that the line explains", "1"),
    "slope_error": ("standard error of the slope", "Hz/s"),
    "windows": ("windows in the fit", "1"),
}


def _fatigue_words(step: Step) -> str:
    return (
        "Fatigue was measured as the least-squares slope over time of the signal's median "
        f"frequency{band_limits(step)}, taken in consecutive windows of {span(step['window'])} by "
        f"{welch_method(step)}."
    )


@operation("Experiments", sentence=_fatigue_words, ends_recipe=True)
def fatigue(
    ds: xr.Dataset,
    *,
    window: float = 1.0,
    segment: float = 1.0,
    band: Sequence[float] | None = None,
) -> xr.Dataset:
    """Measure how fast a muscle tires: the slope of its median frequency over time.

    Rest counts like contraction, so select the contraction first, with ``sel`` or `epoch`. The
    median frequency of `signal` is taken in consecutive windows of `window` seconds, with `segment`
    and `band` as in `extract_features`, and a line is fitted to it. Windows that have no spectrum
    because of a gap are left out, and with fewer than three the result is NaN.

    The variables are `slope` (Hz/s), `initial` (Hz: the line where the first usable window
    starts), `relative_slope` (percent of that, per second), and for the quality of the fit
    `r_squared`, `slope_error` (Hz/s) and the number of `windows`.

    >>> import emgxr, numpy as np, scipy.signal
    >>> falling = scipy.signal.chirp(np.arange(20_000) / 1000, 120, 20, 80)
    >>> fit = emgxr.fatigue(emgxr.from_array(falling, 1000)).compute()
    >>> round(fit.slope.item(), 1), round(fit.initial.item())
    (-2.0, 120)
    """
    cube = extract_features(ds, "mdf", window=window, segment=segment, band=band)
    if cube.sizes["window"] < FEWEST:
        raise EmgError(
            f"window={window:g} s fits only {cube.sizes['window']} times into the longest "
            f"recording, and a trend takes {FEWEST}. Give a shorter one, or longer recordings."
        )
    series = cube.isel(feature=0, drop=True)
    # Windows are labelled by their centres, so the first starts half a window earlier.
    line = partial(fit_lines, x=series["window"].values, lead=window / 2)
    values = values_from(line, series.variable, "window", len(_DESCRIPTIONS))
    fit = {name: values.isel(measure=k) for k, name in enumerate(_DESCRIPTIONS)}
    fit["windows"] = fit["windows"].astype(np.int64)
    for name, (long_name, unit) in _DESCRIPTIONS.items():
        fit[name].attrs = {"long_name": long_name, "units": unit}
    coords = series.coords.to_dataset().drop_dims("window").coords
    result = xr.Dataset(fit, coords, cube.attrs | ds.attrs)
    recorded = schema.steps_of(cube)[-1]
    options = {name: recorded[name] for name in ("window", "segment", "band")}
    return schema.with_step(result, "fatigue", options)
