"""What steps across trials share: studies and results alike, and who must not be pooled."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, suggestion, warn
from emgxr.formats.units import factor, is_voltage, tidy_unit
from emgxr.schema import L
from emgxr.selection import as_labels, dims_like
from emgxr.timeaxis import Labelled

PER = ("participant", "channel")
Per = str | Sequence[str]
Result = TypeVar("Result", xr.Dataset, xr.DataArray, pd.DataFrame)

# Dims within one trial's waveform, and dims along which a result holds unlike things.
ALONG = ("time", "percent")
MEASURES = ("feature", "frequency", "phase", "pair", "synergy")
_TRIALS = {"trial", "epoch", "cycle", "window", "label", "task", "condition", "run", "block"}
_TRIALS |= {"session", "acquisition", "recording", "repetition", "rep", "attempt", "movement"}
_TRIALS |= {"sweep", "sheet"}
_MUSCLE_PLACES = ("side", "leg", "arm", "limb")


def check_labelled(obj: object, step: str) -> None:
    if not isinstance(obj, Labelled):
        raise EmgError(
            f"{step} takes a study, or a result such as the cube, and not a {type(obj).__name__}. "
            "Put it before the step that gives a table."
        )
    if empty := [dim for dim, size in obj.sizes.items() if size == 0]:
        raise EmgError(f'This study has no "{empty[0]}" left. Check how it was selected.')


def waveform_of(ds: xr.Dataset, on: str | None = None) -> str:
    """Like `schema.target`, but cycles and values that are reduced already need no time."""
    if isinstance(ds, xr.Dataset) and "time" not in ds.dims:
        ds = ds.drop_vars("time", errors="ignore").assign_coords(time=[0])
    return schema.target(ds, on)


def has_waveform(obj: Labelled) -> bool:
    return isinstance(obj, xr.Dataset) and any(name in obj.data_vars for name in schema.WAVEFORMS)


def trial_dim(obj: Labelled) -> str | None:
    return next((dim for dim in ("epoch", "cycle") if dim in obj.dims), None)


def variables_of(obj: Labelled) -> dict[Hashable, xr.Variable]:
    if isinstance(obj, xr.DataArray):
        return {obj.name: obj.variable}
    return {name: obj.variables[name] for name in obj.data_vars}


def with_variables(obj: L, variables: Mapping[Hashable, xr.Variable]) -> L:
    """`obj` with new values of the same shape."""
    if isinstance(obj, xr.Dataset):
        return obj.assign(variables)
    if not variables:
        return obj
    new = variables[obj.name].transpose(*obj.dims)
    return obj.copy(data=new.data).assign_attrs(new.attrs)


def present(obj: Labelled) -> xr.Variable:
    """Which recordings, epochs or cycles there are, as against those that pad the grid."""
    if "duration" not in obj.coords:
        return xr.Variable((), True)
    duration = schema.known(obj, "duration")
    return duration.notnull() if {"epoch", "cycle"} & set(obj.coords) else abs(duration) > 0


def conversion(values: xr.Variable, unit: str | None) -> tuple[float, str | None]:
    """What brings limits in `unit` to that of the values, and the unit to record."""
    own = values.attrs.get("units")
    if unit is None or unit == own:
        return 1.0, own
    theirs, ours = tidy_unit(unit), tidy_unit(own)
    if theirs != ours and not (is_voltage(theirs) and is_voltage(ours)):
        raise EmgError(f'The data are in {own}, not in unit="{unit}". Give the limits in that.')
    return factor(theirs, ours), theirs


def mean_over(x: xr.Variable, dims: Sequence[Hashable]) -> xr.Variable:
    """The mean of the values that are present. Where none is, it is NaN without a warning."""
    there = abs(x) < np.inf
    count = there.sum(dims)
    return x.where(there, 0).sum(dims, skipna=False) / count.where(count > 0)


def cell_names(
    obj: Labelled, dims: Sequence[Hashable], sizes: Mapping[Hashable, int]
) -> np.ndarray:
    """Each cell of a grid as a message would name it, by its labels along `dims`."""
    dims = [dim for dim in dims if dim in obj.coords and set(obj[dim].dims) <= set(sizes)]
    labels = [obj[dim].variable.set_dims(sizes).values for dim in dims]
    names = np.empty(tuple(sizes.values()), object)
    for cell in np.ndindex(names.shape):
        parts = (f'{dim} "{some[cell]}"' for dim, some in zip(dims, labels, strict=True))
        names[cell] = " ".join(parts) or "The study"
    return names


def kept_apart(obj: Labelled, per: Per, pooled: Collection[Hashable] = ()) -> list[str]:
    """The dims of `per` under the study's own names. Those in `pooled` are meant to be pooled."""
    usable = [str(dim) for dim in obj.dims if dim not in ALONG]
    names: list[Any] = []
    for name in dict.fromkeys(as_labels(per)):
        selected = name in obj.coords and (name in PER or not obj[name].ndim)
        if selected or name in (*usable, *pooled):
            names.append(name)
        elif name in PER:
            names += dims_like(name, usable)
        else:
            hint = suggestion(name, usable)
            raise EmgError(
                f"per= names {name!r}, which is no dim of recordings or channels. {hint}"
            )
    names = list(dict.fromkeys(names))
    others = [
        dim
        for dim in usable
        if obj.sizes[dim] > 1 and dim not in (*names, *pooled, *MEASURES, *_TRIALS)
    ]
    unnamed = [
        name
        for name in as_labels(per)
        if name in PER and name not in obj.coords and not dims_like(name, usable)
    ]
    if not unnamed:
        alike = [dim for name in PER for dim in dims_like(name, others)]
        others = [dim for dim in others if dim in (*alike, *_MUSCLE_PLACES) and per == PER]
    if others:
        warn(
            f'One value is taken across all of "{others[0]}". If that tells people or muscles '
            f"apart, give per={[*names, others[0]]!r}. If not, give per={names!r}."
        )
    return names
