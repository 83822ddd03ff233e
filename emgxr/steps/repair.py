"""The steps that replace samples, and note in `valid` that they did."""

from functools import partial

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import Margin
from emgxr.errors import EmgError, check_choice, check_positive
from emgxr.kernels import filling, screening
from emgxr.record.operations import Step, operation
from emgxr.record.wording import number, span
from emgxr.selection import Where
from emgxr.steps.stages import Stage, half_window, segment_margin, shortest_segment, step
from emgxr.timeaxis import sampling_rate

SCREENS = ("hampel", "wiener")


def _screen_words(step: Step) -> str:
    window = f"a centred window of {span(step['window'])}"
    if step["method"] == "wiener":
        noise = span(step["noise_window"])
        return f"screened with a Wiener filter over {window}, with noise estimated over {noise}"
    return (
        f"screened with a Hampel filter, which replaced each sample more than "
        f"{number(step['n_sigma'])} robust standard deviations (1.4826 × MAD) from the median of "
        f"{window} by that median"
    )


@operation(
    "Steps",
    predicate=_screen_words,
    cleans=True,
    repair=lambda step: "replaced" * (step["method"] != "wiener"),
    former={"0.1.0": {"use_masked": True}},
)
@step
def screen(
    ds: xr.Dataset,
    method: str = "hampel",
    *,
    window: float = 0.1,
    n_sigma: float = 10,
    noise_window: float = 10,
    min_segment: float = 0.03,
    use_masked: bool = False,
    where: Where = None,
    on: str | None = None,
) -> Stage:
    """Suppress artefacts, over a centred `window` in seconds.

    "hampel" replaces each sample that lies more than `n_sigma` robust standard deviations from
    its window's median by that median, and marks it as not `valid`. "wiener" shrinks each sample
    towards its window's mean, with the noise taken from the `noise_window` seconds around it.
    The other options are as in `bandpass`.

    >>> import emgxr
    >>> spiked = emgxr.from_array([1.0, 2.0] * 200 + [99.0] + [1.0, 2.0] * 200, 1000)
    >>> float(emgxr.screen(spiked).signal.max().compute())
    2.0
    """
    on = schema.target(ds, on)
    rate = sampling_rate(ds)
    check_choice("method", method, SCREENS)
    n_sigma = check_positive("n_sigma", n_sigma)
    noise_window = check_positive("noise_window", noise_window)
    shortest, half = shortest_segment(ds, min_segment, rate), half_window(ds, window, rate, least=2)
    if method == "hampel":
        own, reach = {"n_sigma": n_sigma}, half
        transform = partial(screening.hampel, n_sigma=n_sigma)
    else:
        noise_half = schema.window_samples("noise_window", noise_window, rate, least=2) // 2
        own, reach = {"noise_window": noise_window}, half + noise_half
        transform = partial(screening.wiener, noise_half=noise_half)
    return Stage(
        "screen",
        {"method": method, "window": window, **own, "min_segment": min_segment},
        partial(transform, half=half, shortest=shortest),
        on=on,
        where=where,
        use_masked=use_masked,
        margin=segment_margin(reach, shortest),
        kept=np.equal if method == "hampel" else _present_after,
    )


def _fill_gaps_words(step: Step) -> str:
    kind = {"pchip": "PCHIP", "spline": "cubic splines", "linear": "straight lines"}
    gaps = f"interpolated with {kind[step['method']]} across gaps of up to {span(step['max_gap'])}"
    if not step.get("level"):
        return gaps
    return f"{gaps}, between its means over the {span(step['level'])} on either side"


@operation(
    "Steps",
    predicate=_fill_gaps_words,
    cleans=True,
    repair=lambda step: "filled",
    former={"0.1.0": {"use_masked": True}},
)
@step
def fill_gaps(
    ds: xr.Dataset,
    method: str = "pchip",
    *,
    max_gap: float = 0.5,
    level: float | None = None,
    use_masked: bool = False,
    where: Where = None,
    on: str | None = None,
) -> Stage:
    """Interpolate across gaps of at most `max_gap` seconds, and mark them as not `valid`.

    `method` is "pchip", "spline" or "linear". A gap at either end of a recording stays.
    Smooth an envelope before filling it. If it must stay rough, give `level`: the curve then joins
    the means over so many seconds on either side, and stays between them.
    The other options are as in `bandpass`.

    >>> import emgxr
    >>> filled = emgxr.fill_gaps(emgxr.from_array([1.0, float("nan"), 3.0], 1000), "linear")
    >>> filled.signal.values, filled.valid.values
    (array([[[1., 2., 3.]]]), array([[[ True, False,  True]]]))
    """
    on = schema.target(ds, on)
    knots = filling.KNOTS[check_choice("method", method, filling.KNOTS)]
    longest = schema.window_samples("max_gap", max_gap, sampling_rate(ds))
    transform, around = partial(filling.fill, method=method, longest=longest), 0
    if level is not None:
        if on != "envelope":
            raise EmgError(f"level={level!r} is for an envelope. Rectify first, or leave it out.")
        around = schema.window_samples("level", level, sampling_rate(ds))
        transform = partial(filling.fill_at_level, method=method, longest=longest, around=around)
    return Stage(
        "fill_gaps",
        {"method": method, "max_gap": max_gap, "level": level},
        transform,
        on=on,
        where=where,
        use_masked=use_masked,
        margin=Margin(knots + around, knots + around, longest + 1),
        kept=_present_before,
    )


def _present_before(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return np.isfinite(before)


def _present_after(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return np.isfinite(after)
