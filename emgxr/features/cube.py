"""From a study to its feature cube, in one pass."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.plans import reduce_time
from emgxr.errors import (
    EmgError,
    check_band,
    check_choice,
    check_count,
    check_positive,
    check_share,
)
from emgxr.features.definitions import CONVENTIONS, FEATURES, Options
from emgxr.features.gestures import HIGHEST_AR_ORDER
from emgxr.features.labelling import labelled
from emgxr.features.measuring import Measures, WholeRecordings
from emgxr.features.requests import asked_for, requests
from emgxr.features.sliding import Windows, over_windows
from emgxr.features.spectrum import Frames
from emgxr.kernels.waveform import Settings
from emgxr.record.operations import Step, operation
from emgxr.record.wording import MOST_NAMED, band_limits, joined, number, span, welch_method

# The options that shape a feature, with the features that read them.
_FEATURE_OPTIONS = {
    "twitch_freq": ("twitch", "slow and fast bins divided at {} Hz"),
    "rolloff_share": ("rolloff", "roll-off at a share of {}"),
    "flux_split": ("flux", "flux between the parts before and after {} of the length"),
    "bandwidth_order": ("bandwidth", "bandwidth of order {}"),
    "wamp_threshold": ("wamp", "a Willison threshold of {}"),
    "zc_threshold": ("zc", "a zero-crossing threshold of {}"),
    "ssc_threshold": ("ssc", "a slope-sign-change threshold of {}"),
    "ar_order": ("ar", "an autoregressive model of order {}"),
}


def _extract_features_words(step: Step) -> str:
    asked = requests(step["features"], step["on"], step.get("ar_order", 4))
    groups: dict[str, list[str]] = {}
    for request in asked:
        record, source = request.record(step["convention"]), f"the {request.variable}"
        if record.domain == "spectral":
            unrectified = "unrectified " * (step["on"] == "envelope")
            source = f"the spectrum of the {unrectified}signal{band_limits(step)}"
            source += f", by {welch_method(step)}"
        groups.setdefault(source, []).append(record.long_name)
    texts = [
        f"From {source}, {f'{len(names)} features' if len(names) > MOST_NAMED else joined(names)}"
        f" {'was' if len(names) == 1 else 'were'} computed."
        for source, names in groups.items()
    ]
    if step.get("window"):
        size, hop = span(step["window"]), span(step["step"])
        texts.insert(0, f"Features were taken in windows of {size}, one every {hop}.")
    options = [
        text.format(number(step[option]))
        for option, (prefix, text) in _FEATURE_OPTIONS.items()
        if option in step and any(request.name.startswith(prefix) for request in asked)
    ]
    formulas = " (the formulas of EMGFlow 1.1.2)" * (step["convention"] == "emgflow")
    return (
        f'{" ".join(texts)} Features follow emgxr\'s "{step["convention"]}" convention{formulas}'
        f"{', with ' * bool(options)}{joined(options)}."
    )


@operation("Features and checks", sentence=_extract_features_words, ends_recipe=True)
def extract_features(
    ds: xr.Dataset,
    features: str | Sequence[str] | None = None,
    *,
    window: float | None = None,
    step: float | None = None,
    convention: str = "standard",
    segment: float = 1.0,
    band: Sequence[float] | None = None,
    twitch_freq: float = 60,
    rolloff_share: float = 0.85,
    flux_split: float = 0.5,
    bandwidth_order: float = 2,
    wamp_threshold: float | None = None,
    zc_threshold: float = 0,
    ssc_threshold: float = 0,
    ar_order: int = 4,
    on: str | None = None,
) -> xr.DataArray:
    """Reduce time to `features`, by default the standard ones, giving ... × feature.

    Time-domain features read `envelope` if there is one, else `signal`, unless `on` says which.
    Spectral ones read the `psd` of `signal`, with frames of `segment` seconds, above 0 Hz and
    within ``band=(low, high)``. ``convention="emgflow"`` gives EMGFlow's formulas. "wamp" needs
    `wamp_threshold`, in the signal's unit. A feature that is undefined is NaN.

    "zc", "ssc", "dasdv", "ar" (`ar_order` coefficients) and the sets "hjorth" and "hudgins" (mav,
    wl, zc, ssc) come on request, and always read `signal`. Their thresholds are in its unit.

    With `window`, the result is ... × window × feature, for each whole window of that many seconds,
    labelled by its centre. Windows start every `step` seconds, by default end to end.

    >>> import emgxr
    >>> study = emgxr.from_array([3.0, -3.0] * 500, 1000)
    >>> cube = emgxr.extract_features(study, ["rms", "mean"])
    >>> cube.dims, cube.values
    (('participant', 'channel', 'feature'), array([[[3., 0.]]]))
    >>> cube = emgxr.extract_features(study, "hudgins", window=0.5, step=0.25)
    >>> cube.squeeze().to_pandas()
    feature  mav      wl     zc    ssc
    window
    0.25     3.0  2994.0  499.0  498.0
    0.50     3.0  2994.0  499.0  498.0
    0.75     3.0  2994.0  499.0  498.0
    """
    on = schema.target(ds, on)
    check_choice("convention", convention, CONVENTIONS)
    if wamp_threshold is not None:
        wamp_threshold = check_positive("wamp_threshold", wamp_threshold, or_zero=True)
    names = asked_for(features, wamp_threshold is not None)
    options = {
        "twitch_freq": check_positive("twitch_freq", twitch_freq),
        "rolloff_share": check_share("rolloff_share", rolloff_share),
        "bandwidth_order": check_positive("bandwidth_order", bandwidth_order),
    }
    settings = Settings(
        check_positive("zc_threshold", zc_threshold, or_zero=True),
        check_positive("ssc_threshold", ssc_threshold, or_zero=True),
        check_count("ar_order", ar_order, most=HIGHEST_AR_ORDER),
    )
    if window is None and step is not None:
        raise EmgError(f"step={step!r} has no effect by itself. Give window= with it.")
    windows = None if window is None else Windows.of(ds, window, step)
    if windows:
        segment = min(check_positive("segment", segment), windows.size / windows.rate)
    frames = Frames.of(ds, segment, check_share("flux_split", flux_split))
    measures = Measures(
        requests(names, on, settings.ar_order),
        convention,
        Options(frames.rate, **options),
        frames,
        _bins(frames, band),
        np.inf if wamp_threshold is None else wamp_threshold,
        settings,
        "valid" in ds.data_vars,
    )
    record = {
        "features": names,
        "window": windows and windows.window,
        "step": windows and windows.step,
        "convention": convention,
        "segment": segment,
        "band": None if band is None else [float(edge) for edge in band],
        **options,
        "flux_split": flux_split,
        "wamp_threshold": wamp_threshold,
        **settings._asdict(),
        "on": on,
    }
    return schema.with_step(_cube(ds, measures, windows, on), "extract_features", record)


def _cube(ds: xr.Dataset, measures: Measures, windows: Windows | None, on: str) -> xr.DataArray:
    coords = _feature_coords(ds, measures, on)
    if windows:
        values = over_windows(ds, windows, measures)
        coords["window"] = windows.centres()
    else:
        reduction, size = WholeRecordings(measures, "duration" in ds.coords), len(measures.requests)
        names, margin = measures.variables(), reduction.margin()
        values = reduce_time(
            "features", reduction, ds, names, dim="feature", size=size, margin=margin
        )
    return labelled(ds, values, "features", **coords)


def _feature_coords(ds: xr.Dataset, measures: Measures, on: str) -> dict[str, Any]:
    rows = []
    for request in measures.requests:
        record = request.record(measures.convention)
        unit = schema.derived_unit(
            record.unit, schema.unit_of(ds[schema.target(ds, request.variable)])
        )
        # As part of a set, a feature may read another variable than its name alone would.
        moved = record.name in FEATURES and record.domain == "time" and request.variable != on
        long_name = f"{record.long_name} of the signal" if moved else record.long_name
        rows.append((record.name, long_name, unit, record.domain))
    columns = zip(("feature", "long_name", "unit", "domain"), zip(*rows, strict=True), strict=True)
    return {name: ("feature", np.array(values, object)) for name, values in columns}


def _bins(frames: Frames, band: Sequence[float] | None) -> tuple[int, int]:
    """Where the spectrum's bins above 0 Hz and within the band start and stop."""
    f = frames.frequencies()
    if band is None:
        return 1, f.size
    low, high = check_band("band", band)
    inside = np.flatnonzero((f > 0) & (f >= low) & (f <= high))
    if inside.size == 0 or low >= high or high > frames.rate / 2:
        raise EmgError(
            f"band=({low:g}, {high:g}) does not fit the spectrum, which runs from {f[1]:g} to "
            f"{frames.rate / 2:g} Hz in steps of {f[1]:g}. Give edges within it, the lower first."
        )
    return int(inside[0]), int(inside[-1]) + 1
