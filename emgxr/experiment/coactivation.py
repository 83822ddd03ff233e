"""Co-contraction of two muscles."""

from typing import Any

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.row_statistics import values_from
from emgxr.errors import check_choice, warn
from emgxr.experiment.envelopes import (
    RAW_SHARE,
    envelope_of,
    is_normalised,
    not_an_envelope,
    warn_of_two_sides,
    with_channels,
)
from emgxr.experiment.rejection import tallied
from emgxr.features.pairs import Pairs
from emgxr.formats.units import is_voltage
from emgxr.record.operations import Step, operation
from emgxr.record.wording import joined
from emgxr.timeaxis import sampling_rate

_INDICES = {
    "falconer-winter": "the index of Falconer and Winter (twice the area under the lower envelope, "
    "over the sum of the areas under both)",
    "rudolph": "the index of Rudolph (the mean of the lower envelope over the higher, times their "
    "sum)",
}


def _cocontraction_words(step: Step) -> str:
    pairs = joined([f"{first} with {second}" for first, second in step["pairs"].values()])
    return f"Co-contraction of {pairs} was measured as {_INDICES[step['method']]}."


@operation("Experiments", sentence=_cocontraction_words, ends_recipe=True)
def cocontraction(ds: xr.Dataset, pairs: Any, *, method: str = "falconer-winter") -> xr.DataArray:
    """How much two muscles are active together, in each recording, epoch or cycle: ... × pair.

    `pairs` is a list such as ``[("TA", "SO")]``, or a mapping that names each pair. Normalise the
    envelopes first, or the muscle with the larger signal decides the result.

    "falconer-winter" runs from 0, for muscles that take turns, to 1, for equal envelopes.
    "rudolph" also grows with the level of activity, and is in the envelopes' unit. Instants at
    which either muscle is missing are left out.

    >>> import emgxr
    >>> study = emgxr.from_array([[10.0] * 9, [30.0] * 9], 100, channel=["TA", "SO"], unit="%")
    >>> emgxr.cocontraction(study, [("TA", "SO")]).values
    array([[0.5]])
    """
    ds, _ = with_channels(ds)
    envelope, along = envelope_of(ds)
    check_choice("method", method, _INDICES)
    both = Pairs.of(ds, pairs)
    made_here = any(step["name"] in ("rectify", "smooth") for step in schema.steps_of(ds))
    if not is_normalised(ds, envelope) and (made_here or is_voltage(schema.unit_of(envelope))):
        warn(
            "These envelopes are not normalised, so the index depends on each electrode's "
            "placement and gain. Use normalize before cocontraction."
        )
    warn_of_two_sides(ds, both.places)
    a, b = (both.side(envelope.variable, k) for k in (0, 1))
    weights = _weights(ds, along, both) * (a + b).notnull()
    below, whole = -a.clip(max=0) - b.clip(max=0), abs(a) + abs(b)
    low, high = a.where(a < b, b).clip(min=0), a.where(a > b, b).clip(min=0)
    shared = low / high.where(high > 0, 1) * (low + high) if method == "rudolph" else 2 * low
    terms = (shared, 1 if method == "rudolph" else low + high, below, whole)
    sums = xr.Variable.concat([(weights * term).sum(along) for term in terms], "term")
    index = values_from(_ratio, sums, "term", 1).isel(measure=0).transpose(..., "pair")
    if "error" in ds.coords:
        index = index.where(ds.coords["error"].variable == "")
    attrs = {**tallied(ds).attrs, "long_name": "co-contraction index"}
    attrs["units"] = schema.unit_of(envelope) if method == "rudolph" else "1"
    attrs |= {"sampling_rate": sampling_rate(ds)} if along == "time" else {}
    coords = ds.drop_dims([along, "channel"]).coords
    result = xr.DataArray(index, coords, name="cocontraction", attrs=attrs)
    record = {"pairs": both.recorded, "method": method}
    result = result.assign_coords(_of_pairs(ds, both, along) | both.coords)
    return schema.with_step(result, "cocontraction", record)


def _of_pairs(ds: xr.Dataset, both: Pairs, along: str) -> dict[Any, xr.Variable]:
    """What the muscles' coords say of their pairs, such as a side's strides."""
    coords: dict[Any, xr.Variable] = {}
    for name, coord in ds.coords.items():
        if "channel" not in coord.dims or along in coord.dims or name in ("channel", "count"):
            continue
        a, b = (both.side(schema.known(ds, name), k) for k in (0, 1))
        if name == "rejected":
            coords[name] = a.where(a != "", b)
        elif name == "duration":
            coords[name] = a.copy(data=np.minimum(a.values, b.values))
        elif a.equals(b):
            coords[name] = a
    return coords


def _weights(ds: xr.Dataset, along: str, both: Pairs) -> xr.Variable | float:
    """Each point's share of the time: the trapezoid rule, within phases that differ in length."""
    if along == "time":
        return 1.0
    steps = np.ones(ds.sizes[along] - 1)
    widths = xr.Variable(along, steps)
    if "phase" in ds.coords and ds["phase"].dims == (along,):
        phases = ds["phase"].values[:-1]
        for phase in dict.fromkeys(phases):
            seconds = schema.known(ds, f"{phase}_duration")
            seconds = both.side(seconds, 0) if "channel" in seconds.dims else seconds
            own = xr.Variable(along, phases == phase)
            widths = widths.where(~own, seconds / int(own.sum()))
    return sum(widths.pad({along: ends}, constant_values=0) for ends in ((0, 1), (1, 0))) / 2


def _ratio(sums: np.ndarray) -> np.ndarray:
    shared, total, below, whole = np.moveaxis(sums, -1, 0)
    if (below > RAW_SHARE * whole).any():
        raise not_an_envelope("cocontraction")
    return (shared / np.where(total > 0, total, np.nan))[..., None]
