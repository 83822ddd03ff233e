"""The usual chain of steps."""

from collections.abc import Sequence

import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, check_band, check_choice
from emgxr.kernels.filling import KNOTS
from emgxr.record.operations import operation
from emgxr.selection import Where
from emgxr.steps import envelope, filters, repair
from emgxr.steps.stages import planned, run_stages


@operation("Steps", in_recipe=True, cleans=True)
def clean(
    ds: xr.Dataset,
    *,
    mains: float | None,
    band: Sequence[float] | None = (20, 450),
    screen: str | None = None,
    fill: str | None = "pchip",
    smooth: str | None = "rms",
    where: Where = None,
) -> xr.Dataset:
    """Notch at `mains` Hz, band-pass, rectify, screen, fill gaps and smooth, with their defaults.

    None leaves a step out. In the result `signal` is the band-passed waveform, `envelope` the
    smoothed one, and `valid` is False where a sample was missing or replaced.

    >>> import emgxr
    >>> study = emgxr.simulate()
    >>> list(emgxr.clean(study, mains=emgxr.detect_mains(study)).data_vars)
    ['signal', 'envelope', 'valid']
    """
    if schema.target(ds) == "envelope":
        raise EmgError(
            "This study already has an envelope, which clean would filter in place of the signal. "
            'Clean the raw study, or remove it first with drop_vars("envelope").'
        )
    if isinstance(mains, str):
        raise EmgError(f"mains={mains!r} is not a frequency. Give 50, 60, or detect_mains(ds).")
    for name, method, known in (
        ("screen", screen, repair.SCREENS),
        ("fill", fill, KNOTS),
        ("smooth", smooth, envelope.SMOOTHERS),
    ):
        if method is not None:
            check_choice(name, method, known)

    stages = []
    if mains is not None:
        stages.append(planned(filters.notch)(ds, mains, where=where))
    if band is not None:
        stages.append(planned(filters.bandpass)(ds, *check_band("band", band), where=where))
    stages.append(planned(envelope.rectify)(ds, where=where))
    rectified = ds.assign(envelope=ds.variables["signal"])  # Planning looks only at its shape.
    if screen is not None:
        stages.append(planned(repair.screen)(rectified, screen, where=where))
    if fill is not None:
        stages.append(planned(repair.fill_gaps)(rectified, fill, where=where))
    if smooth is not None:
        stages.append(planned(envelope.smooth)(rectified, smooth, where=where))
    return run_stages(ds, stages)
