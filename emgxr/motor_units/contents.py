"""What a Dataset of motor units holds, and how it is put together and taken apart."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError

POTENTIAL_REACH = 0.025  # Seconds to either side of a discharge.
Place = dict[Hashable, int]

# Each variable's dims beyond those of the recordings, its unit and its long name.
_VARIABLES = {
    "discharges": (("motor_unit", "discharge"), "s", "discharge time"),
    "height": (("motor_unit", "discharge"), "1", "height in the pulse train"),
    "silhouette": (("motor_unit",), "1", "silhouette"),
    "pnr": (("motor_unit",), "dB", "pulse-to-noise ratio"),
    "potential": (("motor_unit", "channel", "lag"), None, "motor unit action potential"),
    "gap_start": (("gap",), "s", "start of a stretch that was left out"),
    "gap_stop": (("gap",), "s", "end of a stretch that was left out"),
}
OWN_DIMS = ("motor_unit", "discharge", "channel", "lag", "gap", "time")


@dataclass
class MotorUnit:
    discharges: np.ndarray  # Seconds, rising.
    height: np.ndarray | float = np.nan
    silhouette: float = np.nan
    pnr: float = np.nan
    potential: np.ndarray | float = np.nan  # Channels × lags.


@dataclass
class Decomposed:
    """One recording's units, under their numbers."""

    units: dict[int, MotorUnit] = field(default_factory=dict)
    used: np.ndarray | bool = False  # For each channel.
    gaps: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    reason: str = ""

    @classmethod
    def of(cls, one: xr.Dataset) -> "Decomposed":
        """From one recording's part of a result, whatever the user has dropped from it."""
        values = {
            name: one[name].transpose(*dims).values
            for name, (dims, *_) in _VARIABLES.items()
            if name in one and set(one[name].dims) == set(dims)
        }
        units = {}
        for k, number in enumerate(one["motor_unit"].values.tolist()):
            own = {name: v[k] for name, v in values.items() if not name.startswith("gap")}
            order = np.argsort(own["discharges"])[: np.isfinite(own["discharges"]).sum()]
            own |= {name: own[name][order] for name in ("discharges", "height") if name in own}
            if order.size:
                units[number] = MotorUnit(**own)
        gaps = np.column_stack([values.get("gap_start", []), values.get("gap_stop", [])])
        used = schema.as_mask(one["used"].values) if "used" in one else False
        reason = one["reason"].item() if "reason" in one else ""
        return cls(
            units, used, gaps[np.isfinite(gaps).all(1)], reason if isinstance(reason, str) else ""
        )


def potential_lags(rate: float) -> np.ndarray:
    """In samples."""
    half = round(POTENTIAL_REACH * rate)
    return np.arange(-half, half)


def places(obj: xr.Dataset) -> list[Place]:
    """Where each recording lies, in a study or a result."""
    sizes = recording_sizes(obj)
    return [dict(zip(sizes, index, strict=True)) for index in np.ndindex(*sizes.values())]


def recording_sizes(obj: xr.Dataset) -> dict[Hashable, int]:
    sizes = obj["discharges" if "discharges" in obj else "signal"].sizes
    return {dim: size for dim, size in sizes.items() if dim not in OWN_DIMS}


def each_recording(units: xr.Dataset) -> Iterator[tuple[Place, xr.Dataset, Decomposed]]:
    for place in places(units):
        one = units.isel(place)
        yield place, one, Decomposed.of(one)


def assembled(
    found: Sequence[Decomposed], like: xr.Dataset, lags: np.ndarray, unit: str
) -> xr.Dataset:
    """The result for the recordings of `like`, in the order of `places`. `lags` are seconds."""
    outer = recording_sizes(like)
    numbers = sorted({number for one in found for number in one.units})
    counts = [unit.discharges.size for one in found for unit in one.units.values()]
    sizes = {
        "motor_unit": len(numbers),
        "discharge": max(counts, default=0),
        "channel": like.sizes.get("channel", 0),
        "lag": lags.size,
        "gap": max(len(one.gaps) for one in found),
    }
    arrays = {
        name: np.full((len(found), *(sizes[dim] for dim in dims)), np.nan)
        for name, (dims, *_) in _VARIABLES.items()
    }
    used = np.zeros((len(found), sizes["channel"]), bool)
    for k, one in enumerate(found):
        used[k] = one.used
        arrays["gap_start"][k, : len(one.gaps)], arrays["gap_stop"][k, : len(one.gaps)] = one.gaps.T
        for number, own in one.units.items():
            for name, value in vars(own).items():
                filled = [slice(own.discharges.size)] * ("discharge" in _VARIABLES[name][0])
                cell: Any = (k, numbers.index(number), *filled)
                arrays[name][cell] = value

    def variable(values: np.ndarray, dims: Sequence[str], **attrs: str) -> xr.Variable:
        shape = (*outer.values(), *values.shape[1:])
        return xr.Variable((*outer, *dims), values.reshape(shape), attrs)

    variables = {
        name: variable(arrays[name], dims, units=units or unit, long_name=long_name)
        for name, (dims, units, long_name) in _VARIABLES.items()
    }
    reasons = np.array([one.reason for one in found], object)
    variables["used"] = variable(used, ["channel"], long_name="whether the channel was used")
    variables["reason"] = variable(reasons, [], long_name="why there are no units")
    coords: dict[Hashable, Any] = {
        name: coord.variable if name == "error" else schema.known(like, name)
        for name, coord in like.coords.items()
        if set(coord.dims) <= {*outer, "channel"} and name not in ("motor_unit", "lag", "time")
    }
    coords["motor_unit"] = np.array(numbers, int)
    coords |= {dim: np.arange(sizes[dim]) for dim in ("discharge", "gap")}
    coords["lag"] = xr.Variable("lag", lags, {"units": "s", "long_name": "time from the discharge"})
    return xr.Dataset(variables, coords, dict(like.attrs))


def with_aux(units: xr.Dataset, ds: xr.Dataset, names: list[str] | None = None) -> xr.Dataset:
    """The units beside the force and other aux variables of `ds`, which stay lazy."""
    names = schema.aux_names(ds) if names is None else names
    if not names:
        return units
    time = xr.Coordinates({"time": ds.variables["time"]}, {"time": ds.xindexes["time"]})
    return units.assign_coords(time).assign({name: ds.variables[name] for name in names})


def checked(units: object) -> xr.Dataset:
    """A result with the dim `motor_unit`, even if one unit was selected."""
    if not isinstance(units, xr.Dataset) or "discharges" not in units:
        kind = "Dataset has no discharges" if isinstance(units, xr.Dataset) else "is no Dataset"
        raise EmgError(
            f"Motor units are needed, and this {kind}. Give what decompose or motor_units.read "
            "returned."
        )
    if "discharge" not in units.dims or "motor_unit" not in units.coords:
        raise EmgError(
            'These units have lost the dim "discharge" or the coord "motor_unit". Select with '
            "lists, as in sel(motor_unit=[3])."
        )
    if "motor_unit" in units.dims:
        return units
    own = [name for name, (dims, *_) in _VARIABLES.items() if "motor_unit" in dims]
    own = [name for name in (*own, "track", "similarity") if name in units]
    wider = {name: units[name].expand_dims("motor_unit").variable for name in own}
    number = [units["motor_unit"].item()]
    return units.drop_vars([*own, "motor_unit"]).assign(wider).assign_coords(motor_unit=number)


def labels_of(one: xr.Dataset) -> dict[str, Any]:
    """What tells one recording from the others, and what is known of its participant."""
    left_out = ("duration", "start", "error", "time", "lag")
    names = [n for n, coord in one.coords.items() if not coord.dims and n not in left_out]
    names.sort(key=lambda name: (name != "participant", name == "source"))
    return {str(name): schema.known(one, name).values.item() for name in names}


def name_of(obj: xr.Dataset, place: Place) -> str:
    """A recording as a message names it."""
    labels = labels_of(obj.isel(place))
    dims = [dim for dim in labels if dim in place or dim == "participant"]
    return labels.get("source") or ", ".join(f"{d} {labels[d]}" for d in dims) or "The recording"


def grids_of(obj: xr.Dataset) -> dict[str, np.ndarray]:
    """Each grid's channels. Without the coord `grid`, all that are electrodes form one."""
    count = obj.sizes.get("channel", 0)
    names = _along_channel(obj, "grid", np.full(count, "", object))
    inside = _along_channel(obj, "row", np.zeros(count)) >= 0
    named = np.array([not pd.isna(name) and name != "" for name in names], bool)
    if named.any():
        return {str(name): np.flatnonzero(names == name) for name in dict.fromkeys(names[named])}
    return {"": np.flatnonzero(inside if inside.any() else ~inside)}


def _along_channel(obj: xr.Dataset, name: str, otherwise: np.ndarray) -> np.ndarray:
    there = name in obj.coords and obj[name].dims == ("channel",)
    return schema.known(obj, name).values if there else otherwise


def grid_of(unit: MotorUnit, grids: Mapping[str, np.ndarray]) -> str:
    """The grid on which a unit's potential is largest."""
    if np.ndim(unit.potential) == 0:
        return next(iter(grids))
    power = np.nansum(np.diff(unit.potential) ** 2, axis=1)
    return max(grids, key=lambda name: power[grids[name]].sum())


def electrodes(obj: xr.Dataset, purpose: str) -> np.ndarray:
    """Each channel's row and column, or −1."""
    if any(n not in obj.coords or obj[n].dims != ("channel",) for n in ("row", "column")):
        raise EmgError(
            f'{purpose} needs the coords "row" and "column" along "channel". Open the study with '
            'grid=, or add them with .assign_coords(row=("channel", rows), column=("channel", '
            "columns))."
        )
    both = [schema.known(obj, name).values.astype(float) for name in ("row", "column")]
    return np.nan_to_num(both, nan=-1).astype(int).T


def on_grid(potential: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Channels × lags as rows × columns × lags, with NaN where there is no electrode."""
    inside = (places >= 0).all(1)
    if np.unique(places[inside], axis=0).shape[0] < inside.sum():
        raise EmgError(
            'Several channels have the same row and column. Name their grids in the coord "grid".'
        )
    laid = np.full((*(places.max(0) + 1), potential.shape[1]), np.nan)
    laid[tuple(places[inside].T)] = potential[inside]
    return laid


def lag_rate(units: xr.Dataset, purpose: str) -> float:
    """The rate of the potentials."""
    if "potential" not in units or units.sizes.get("lag", 0) < 2 or not units.sizes.get("channel"):
        raise EmgError(
            f"{purpose} needs the units' potentials, and these have none. Compute them with "
            "motor_units.edit(units, study)."
        )
    return float(1 / np.diff(units["lag"].values).mean())
