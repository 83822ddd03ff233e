"""From a study to its feature cube, in one pass."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.plans import reduce_time
from emgxr.errors import EmgError, check_band, check_choice, check_positive, check_share
from emgxr.features import phases as cycles
from emgxr.features.definitions import CONVENTIONS, FEATURES, Options
from emgxr.features.labelling import labelled
from emgxr.features.measuring import InWindows, Measures, WholeRecordings
from emgxr.features.requests import asked_for, requests, resolved_on
from emgxr.features.settings import check_bands, checked_settings
from emgxr.features.sliding import Windows
from emgxr.features.spectrum import Frames, fitted_segment
from emgxr.features.window_labels import window_coords
from emgxr.features.wording import feature_words
from emgxr.kernels.waveform import Settings
from emgxr.record.operations import operation
from emgxr.timeaxis import first_time


@operation("Features and checks", sentence=feature_words, ends_recipe=True)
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
    phases: cycles.Phases = None,
    bands: Sequence[Sequence[float]] | None = None,
    entropy_order: int = 2,
    entropy_tolerance: float = 0.2,
    mavslp_parts: int = 2,
    wavelet: str = "sym8",
    wavelet_levels: int | None = None,
) -> xr.DataArray:
    """Measure each recording, epoch or cycle, giving a cube of ... × feature.

    `features` is a name or a list, such as ``["rms", "mdf"]``. Without it you get the standard
    ones. The manual's page on features has every name, formula and option. A feature that is
    undefined is NaN.

    Amplitudes such as "rms" and "max" are measured on `envelope` if there is one. The others need
    the unsmoothed waveform, and read `signal`. The coord `measured_on` says which it was, and `on`
    overrules it for all but the spectral features, "zc", "ssc", "dasdv", "ar", "cc" and the sets
    "hudgins" and "hjorth". ``convention="emgflow"`` gives EMGFlow's formulas.

    With `window`, each whole window of that many seconds is measured: ... × window × feature.
    Windows start every `step` seconds, by default end to end, and take the labels at their centres.

    On cycles from `time_normalize`, ``phases=True`` measures each of their phases, and
    ``phases={"stance": (0, 60)}`` any parts in percent: ... × phase × feature.

    Spectral features read the `psd`, with frames of `segment` seconds, above 0 Hz and within
    ``band=(low, high)``. Thresholds are in the signal's unit, and "wamp" needs one.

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
    of_cycles = cycles.are_cycles(ds)
    study = cycles.as_study(ds) if of_cycles else ds
    schema.target(study, on)
    check_choice("convention", convention, CONVENTIONS)
    if wamp_threshold is not None:
        wamp_threshold = check_positive("wamp_threshold", wamp_threshold, or_zero=True)
    amplitude_only = of_cycles or "signal" not in study
    names = asked_for(features, wamp_threshold is not None, amplitude_only=amplitude_only)
    on = resolved_on(names, on, convention, study.data_vars)
    if of_cycles:
        cycles.check_for_cycles(names, on, convention, window)
    elif phases:
        raise EmgError(f"phases={phases!r} needs cycles. Cut the study with time_normalize first.")
    windows = Windows.if_asked(study, window, step)
    segment, split = fitted_segment(segment, windows), check_share("flux_split", flux_split)
    frames = Frames(segment, 1, split) if of_cycles else Frames.of(study, segment, split)
    options = {
        "twitch_freq": check_positive("twitch_freq", twitch_freq),
        "rolloff_share": check_share("rolloff_share", rolloff_share),
        "bandwidth_order": check_positive("bandwidth_order", bandwidth_order),
    }
    given = Settings(
        *(zc_threshold, ssc_threshold, ar_order, mavslp_parts, entropy_order, entropy_tolerance),
        *(bands, wavelet, wavelet_levels),
    )
    settings = checked_settings(given, names, windows, frames.rate)
    measures = Measures(
        requests(names, on, settings),
        convention,
        Options(frames.rate, **options),
        frames,
        (0, 0) if of_cycles else _bins(frames, band),
        np.inf if wamp_threshold is None else wamp_threshold,
        settings,
        "valid" in study.data_vars,
        round(first_time(study) * frames.rate, 6),
    )
    check_bands(measures.requests, frames)
    coords = _feature_coords(study, measures, on, "%" if of_cycles else "s")
    if of_cycles:
        phases, cube = _of_cycles(ds, study, measures, phases, coords)
    else:
        cube = _of_recordings(ds, measures, windows, coords)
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
        "phases": phases or None,
    }
    return schema.with_step(cube, "extract_features", record)


def _of_recordings(
    ds: xr.Dataset, measures: Measures, windows: Windows | None, coords: dict[str, Any]
) -> xr.DataArray:
    names = measures.variables()
    if windows:
        values = InWindows(measures, windows).kernel().over(ds, names, "features", "feature")
        return labelled(ds, values, "features", **coords, **window_coords(ds, windows))
    reduction, size = WholeRecordings(measures, "duration" in ds.coords), len(measures.requests)
    margin = reduction.margin()
    values = reduce_time("features", reduction, ds, names, dim="feature", size=size, margin=margin)
    return labelled(ds, values, "features", **coords)


def _of_cycles(
    ds: xr.Dataset,
    study: xr.Dataset,
    measures: Measures,
    phases: cycles.Phases,
    coords: dict[str, Any],
) -> tuple[Any, xr.DataArray]:
    """`phases` as it is recorded, and the cube."""
    recorded, points = cycles.phase_points(ds, phases)
    values = cycles.over_phases(study, ds["percent"].values, list(points.values()), measures)
    if recorded is None:
        return None, labelled(ds, values.isel(phase=0), "features", **coords)
    names = ("phase", np.array(list(points), object))
    return recorded, labelled(ds, values, "features", **coords, phase=names)


def _feature_coords(
    ds: xr.Dataset, measures: Measures, on: str | None, time_unit: str
) -> dict[str, Any]:
    rows = []
    for request in measures.requests:
        record = request.record(measures.convention)
        unit = _unit(record.unit, schema.unit_of(ds[request.variable]))
        # These could have been measured on the envelope, so their names say that they were not.
        moved = record.name in FEATURES and record.domain == "time"
        long_name = record.long_name
        long_name += " of the signal" * (moved and request.variable == "signal" != on)
        unit = time_unit if record.name == "peak_time" else unit
        rows.append((record.name, long_name, unit, record.domain, request.variable))
    names = "feature", "long_name", "unit", "domain", "measured_on"
    columns = zip(names, zip(*rows, strict=True), strict=True)
    return {name: ("feature", np.array(values, object)) for name, values in columns}


def _unit(pattern: str, unit: str) -> str:
    if pattern in ("√({u})", "({u})³") and unit.replace(".", "").isalnum():
        return "1" if unit == "1" else pattern.replace("({u})", unit)
    return schema.derived_unit(pattern, unit)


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
