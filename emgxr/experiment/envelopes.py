"""What analyses of several muscles' envelopes share, on recordings, epochs and cycles alike."""

from collections.abc import Iterable
from typing import Any

import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, warn
from emgxr.experiment.blanking import without_masked
from emgxr.selection import dims_like

RAW_SHARE = 0.2  # An envelope dips below zero at most slightly. Raw EMG has half its area there.


def with_channels(ds: xr.Dataset) -> tuple[xr.Dataset, dict[str, str]]:
    """`ds` with its muscles along "channel", and how to give that dim its own name back."""
    own = dims_like("channel", getattr(ds, "dims", ()))
    if len(own) != 1 or "channel" in (*own, *ds.variables):
        return ds, {}
    return ds.rename({own[0]: "channel"}), {"channel": own[0]}


def envelope_of(ds: xr.Dataset) -> tuple[xr.DataArray, str]:
    """The envelope, or a `signal` that may be one, and the dim that it runs along."""
    ds = without_masked(ds) if isinstance(ds, xr.Dataset) else ds
    if not (isinstance(ds, xr.Dataset) and "percent" in ds.dims):
        return ds[schema.target(ds)], "time"
    for name in reversed(schema.WAVEFORMS):
        if name in ds:
            return ds[name], "percent"
    raise EmgError('These cycles have no "envelope". Give what time_normalize returns.')


def is_normalised(ds: xr.Dataset, envelope: xr.DataArray) -> bool:
    steps = {step["name"] for step in schema.steps_of(ds)}
    return "normalize" in steps or schema.unit_of(envelope).startswith(("%", "1"))


def warn_of_two_sides(ds: xr.Dataset, groups: Iterable[Any]) -> None:
    """Muscles that were cut by different strides are not simultaneous along `percent`."""
    if "percent" in ds.dims and "side" in ds.coords and ds["side"].dims == ("channel",):
        sides = schema.known(ds, "side").values
        if any(len(set(sides[group])) > 1 for group in groups):
            warn(
                "Muscles of both sides are combined here, but each was cut by its own side's "
                "strides, so they are not simultaneous. Take one side with "
                f'select(cycles, {{"side": "{sides[0]}"}}), or cut all muscles by the same events.'
            )


def not_an_envelope(function: str) -> EmgError:
    return EmgError(
        f"{function} needs envelopes, and these values are negative as often as raw EMG or "
        "z-scores are. Give it a study that has been through clean, or rectify and lowpass."
    )
