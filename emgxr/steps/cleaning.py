"""The usual chain of steps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import Block
from emgxr.errors import EmgError, check_band, check_choice, warn
from emgxr.kernels.clipping import is_rectified
from emgxr.kernels.filling import KNOTS
from emgxr.kernels.sums import Stretches, time_sums
from emgxr.record.operations import operation
from emgxr.selection import Where
from emgxr.steps import envelope, filters, hum, repair
from emgxr.steps.mains import detect_mains
from emgxr.steps.stages import Stage, planned, run_stages
from emgxr.timeaxis import sampling_rate

CONVENTIONS = ("standard", "emgflow")
_BAND = (20, 450)


@operation("Steps", in_recipe=True, cleans=True, former={"0.1.0": {"convention": "emgflow"}})
def clean(
    ds: xr.Dataset,
    *,
    mains: hum.Mains | None = "auto",
    band: Sequence[float] | None = _BAND,
    screen: str | None = None,
    fill: str | None = "pchip",
    smooth: str | None = "rms",
    window: float = 0.05,
    ecg: bool | str | None = False,
    convention: str = "standard",
    where: Where = None,
) -> xr.Dataset:
    """Turn raw EMG into a clean waveform, `signal`, and its amplitude over time, `envelope`.

    >>> import emgxr
    >>> list(emgxr.clean(emgxr.simulate()).data_vars)
    ['signal', 'envelope', 'valid']

    It removes the hum at `mains` Hz, keeps the `band` in hertz, rectifies, screens out spikes if
    asked, smooths over `window` seconds, and fills gaps of up to 0.5 s in the envelope. None
    leaves a step out. `valid` is False where a sample was missing or replaced.

    "auto" takes the mains frequency that the files state, or else whichever of 50 and 60 Hz each
    channel has. ``ecg=True`` also removes heartbeats, and so does the name of an ECG channel.
    The default band is narrowed, with a warning, if the sampling rate is too low for it.

    ``convention="emgflow"`` is EMGFlow's chain: it notches the mains, and fills before it smooths.
    """
    _check_raw(ds)
    for name, method, known in (
        ("screen", screen, repair.SCREENS),
        ("fill", fill, KNOTS),
        ("smooth", smooth, envelope.SMOOTHERS),
    ):
        if method is not None:
            check_choice(name, method, known)
    emgflow = check_choice("convention", convention, CONVENTIONS) == "emgflow"
    edges = None if band is None else check_band("band", _narrowed(ds) if band is _BAND else band)
    mains = None if mains is None else hum.resolved(ds, mains)

    if emgflow and ecg:
        raise EmgError('convention="emgflow" has no step for heartbeats. Leave out ecg= or that.')
    if emgflow:
        stages = _checked(_emgflow_filters(ds, mains, edges, where))
    else:
        ds, stages = _standard_filters(ds, mains, edges, ecg, where)
    common: dict[str, Any] = {"use_masked": emgflow, "where": where}
    stages.append(planned(envelope.rectify)(ds, **common))

    rectified = ds.assign(envelope=ds.variables["signal"])  # Planning looks only at its shape.
    if screen is not None:
        stages.append(planned(repair.screen)(rectified, screen, **common))
    if smooth is not None:
        if not emgflow and screen is None:  # Smoothing rectifies by itself.
            stages[-1] = replace(stages[-1], transform=np.asarray)
        stages.append(planned(envelope.smooth)(rectified, smooth, window=window, **common))
    if fill is not None:
        level = window if not emgflow and (smooth is None or fill == "spline") else None
        place = len(stages) - (emgflow and smooth is not None)
        stages.insert(place, planned(repair.fill_gaps)(rectified, fill, level=level, **common))
    return run_stages(ds, stages)


def _check_raw(ds: xr.Dataset) -> None:
    if schema.target(ds) == "signal":
        return
    if "signal" not in ds.data_vars:
        raise EmgError(
            "This study holds only an envelope, and clean is for raw EMG. Leave clean out: smooth, "
            "fill_gaps, epoch and extract_features all take an envelope."
        )
    raise EmgError(
        "This study already has an envelope, which clean would filter in place of the signal. "
        'Clean the raw study, or remove it first with drop_vars("envelope").'
    )


def _narrowed(ds: xr.Dataset) -> tuple[float, float]:
    """The default band, as far as the sampling rate holds it."""
    (low, high), rate = _BAND, sampling_rate(ds)
    if high < rate / 2:
        return _BAND
    highest = filters.highest_edge(rate)
    if highest < 2 * low:
        raise EmgError(
            f"A sampling rate of {rate:g} Hz is too low for raw EMG, which lies between {low} and "
            f"{high} Hz. If the files hold envelopes, open them with envelope=True and leave "
            "clean out. Otherwise check the rate, or give a band= below half of it."
        )
    warn(
        f"The usual band of {low} to {high} Hz does not fit a sampling rate of {rate:g} Hz, so "
        f"{low} to {highest:g} Hz is kept. To say so yourself, give band=({low}, {highest:g})."
    )
    return low, highest


def _checked(stages: list[Stage]) -> list[Stage]:
    return [replace(first, check=_warn_if_rectified) for first in stages[:1]] + stages[1:]


def _warn_if_rectified(block: Block, x: np.ndarray, chosen: Any) -> None:
    """Each recording is judged once, by the chunk that holds its middle."""
    middle, own = block.rows.lengths // 2, x[:, block.own]
    rows = np.flatnonzero(chosen & (block.start <= middle) & (middle < block.stop))
    few = own[rows, :: max(own.shape[1] // 200, 1)]
    with np.errstate(invalid="ignore"):
        positive = np.nansum(few, 1) > 0.9 * np.nansum(abs(few), 1)
    if not positive.any():
        return
    # Counts about an offset lie close together, but for artefacts.
    low, high = np.nanquantile(few[positive], [0.1, 0.9], axis=1)
    rows = rows[positive][low < 0.8 * high]
    sizes = np.full(rows.size, own.shape[1])
    stretches = Stretches(rows * x.shape[1] + block.own.start, sizes, 0 * sizes, sizes)
    if (found := rows[is_rectified(time_sums(x.ravel(), stretches, ("moments", "steps")))]).size:
        warn(
            f"{block.rows.names(found)}: this looks rectified or like an envelope already, and "
            "filtering it as raw EMG gives wrong amplitudes and frequencies. Open the study with "
            "envelope=True, which needs no cleaning, or export the raw signal."
        )


def _standard_filters(
    ds: xr.Dataset, mains: Any, edges: tuple[float, float] | None, ecg: Any, where: Where
) -> tuple[xr.Dataset, list[Stage]]:
    """The study without hum and heartbeats, and the band-pass that is still to run."""
    if mains is not None:
        ds = run_stages(ds, _checked([planned(hum.remove_hum)(ds, mains, where=where)]))
    if ecg:
        from emgxr.steps.heartbeats import remove_ecg

        ds = remove_ecg(ds, beats=None if ecg is True else ecg, where=where)
    stages = [planned(filters.bandpass)(ds, *edges, skip_flat=True, where=where)] if edges else []
    return ds, _checked(stages) if mains is None else stages


def _emgflow_filters(
    ds: xr.Dataset, mains: Any, edges: tuple[float, float] | None, where: Where
) -> list[Stage]:
    """A notch costs signal, so "auto" reads data at once to see if one is needed."""
    mains = detect_mains(ds) if mains == "auto" else mains
    former: dict[str, Any] = {**filters.FORMER, "where": where}
    notch = [] if mains is None else [planned(filters.notch)(ds, mains, **former)]
    return notch + ([planned(filters.bandpass)(ds, *edges, **former)] if edges else [])
