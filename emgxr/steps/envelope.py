"""The steps that make `envelope`."""

from functools import partial

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, check_choice, check_positive
from emgxr.kernels import moving_average
from emgxr.record.operations import Step, operation
from emgxr.record.wording import span
from emgxr.selection import Where
from emgxr.steps.stages import Stage, half_window, segment_margin, shortest_segment, step
from emgxr.timeaxis import sampling_rate

SMOOTHERS = ("rms", "boxcar", "gauss", "loess")


def _rectify_words(step: Step) -> str:
    return "full-wave rectified" + " to give the envelope" * (step["on"] == "signal")


@operation("Steps", predicate=_rectify_words, cleans=True, former={"0.1.0": {"use_masked": True}})
@step
def rectify(
    ds: xr.Dataset, *, use_masked: bool = False, where: Where = None, on: str | None = None
) -> Stage:
    """Put the absolute values in `envelope`. `signal` keeps the waveform, for spectra.

    >>> import emgxr
    >>> emgxr.rectify(emgxr.from_array([1.0, -2.0, 3.0], 1000)).envelope.values
    array([[[1., 2., 3.]]])

    The options are as in `bandpass`.
    """
    on = schema.target(ds, on)
    return Stage("rectify", {}, np.abs, on=on, where=where, into="envelope", use_masked=use_masked)


def _smooth_words(step: Step) -> str:
    kind = {
        "rms": "a moving root mean square",
        "boxcar": "a moving average of absolute values",
        "gauss": f"a Gaussian-weighted average (σ = {span(step.get('sigma') or 0)}) of absolute "
        "values",
        "loess": "a tricube-weighted (LOESS) average of absolute values",
    }[step["method"]]
    made = " to give the envelope" * (step["on"] == "signal")
    return f"smoothed with {kind} over a centred window of {span(step['window'])}{made}"


@operation("Steps", predicate=_smooth_words, cleans=True, former={"0.1.0": {"use_masked": True}})
@step
def smooth(
    ds: xr.Dataset,
    method: str = "rms",
    *,
    window: float = 0.05,
    sigma: float | None = None,
    min_segment: float = 0.03,
    use_masked: bool = False,
    where: Where = None,
    on: str | None = None,
) -> Stage:
    """Put a moving average of the absolute values in `envelope`.

    `method` is "rms", "boxcar", "gauss" or "loess". The `window`, in seconds, is centred and is
    cut at a segment's ends. `sigma` is the Gaussian's, in seconds, by default ``window / 6``.
    The other options are as in `bandpass`.

    >>> import emgxr
    >>> steady = emgxr.from_array([3.0, -3.0] * 500, 1000)
    >>> float(emgxr.smooth(steady, "boxcar").envelope.min().compute())
    3.0
    """
    on = schema.target(ds, on)
    rate = sampling_rate(ds)
    check_choice("method", method, SMOOTHERS)
    if sigma is not None and method != "gauss":
        raise EmgError(f'sigma={sigma!r} has no effect on "{method}". Give method="gauss" with it.')
    shortest, half = shortest_segment(ds, min_segment, rate), half_window(ds, window, rate)
    if method == "gauss":
        sigma = window / 6 if sigma is None else check_positive("sigma", sigma)
    if method in ("rms", "boxcar"):
        transform = partial(moving_average.moving_mean, after=half, rms=method == "rms")
    else:
        weights = (
            moving_average.gaussian(half, sigma * rate)
            if sigma
            else moving_average.tricube(2 * half + 1)
        )
        transform = partial(moving_average.weighted_mean, weights=weights)
    return Stage(
        "smooth",
        {"method": method, "window": window, "sigma": sigma, "min_segment": min_segment},
        partial(transform, before=half, shortest=shortest),
        on=on,
        where=where,
        margin=segment_margin(half, shortest),
        into="envelope",
        use_masked=use_masked,
    )
