"""`reference=`: from a study, a selection or values, to one value a participant and muscle."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.grid import is_lazy
from emgxr.chunks.row_statistics import with_names
from emgxr.errors import EmgError, check_number, listing, suggestion, warn
from emgxr.experiment.trials import PER, cell_names, waveform_of
from emgxr.formats.units import factor, is_voltage, tidy_unit
from emgxr.record import operations, recipes
from emgxr.selection import as_labels, dims_like
from emgxr.timeaxis import first_time

# What the record of steps holds in place of a reference that it cannot hold.
NOT_RECORDED = "(given as data, which the record does not hold)"
# Steps that leave the size of the muscle's own signal as it is, and options that do.
_HARMLESS = ("blank", "shift", "fill_gaps", "remove_hum", "remove_ecg", "resample")
_OF_RECORDINGS = ("name", "where", "min_segment", "edges", "use_masked", "skip_flat")


def resolve(ds: xr.Dataset, reference: Any) -> tuple[xr.DataArray, Any]:
    """The reference's amplitudes, and what to record so as to get them again."""
    if isinstance(reference, Real):
        value = check_number("reference", reference)
        return xr.DataArray(value), value
    if isinstance(reference, xr.Dataset | xr.DataArray):
        selection = _as_selection(ds, reference)
        if selection is None:
            _check_steps(ds, reference)
            return _amplitudes(ds, reference), NOT_RECORDED
    elif isinstance(reference, Mapping):
        selection = {str(name): _plain(name, wanted) for name, wanted in reference.items()}
    else:
        cause = f"reference={str(reference)[:60]!r} is neither a study nor a selection."
        if isinstance(reference, str) and reference == NOT_RECORDED:
            cause = "normalize cannot be replayed: its reference was not a part of the same study."
        raise EmgError(
            f'{cause} Give a selection such as reference={{"trial": "mvc"}}, or call normalize '
            "with the reference's Dataset."
        )
    return _amplitudes(ds, _select(ds, selection)), selection


def _check_steps(ds: xr.Dataset, reference: xr.Dataset | xr.DataArray) -> None:
    """Another band or window gives another amplitude, and so a percentage of nothing."""
    if "steps" not in reference.attrs or ("envelope" in ds and _lacks_envelope(reference)):
        return
    ours, theirs = (
        [s for s in recipes.recorded(one) if operations.cleans(s) and s["name"] not in _HARMLESS]
        for one in (ds, reference)
    )
    names = [listing((step["name"] for step in steps), 12) or "no step" for steps in (ours, theirs)]
    differences = [f"{names[1]}, and the study {names[0]}"] * (names[0] != names[1]) or [
        f"{a['name']} with {option}={b.get(option)!r}, and the study with {option}={a[option]!r}"
        for a, b in zip(ours, theirs, strict=False)
        for option in a
        if option not in _OF_RECORDINGS and a[option] != b.get(option)
    ]
    if differences:
        warn(
            f"The reference has been through {differences[0]}, so their amplitudes are not alike. "
            "Give both the same steps."
        )


def _lacks_envelope(reference: xr.Dataset | xr.DataArray) -> bool:
    return (
        isinstance(reference, xr.Dataset) and "envelope" not in reference and "signal" in reference
    )


def with_our_dims(array: xr.DataArray, reference: xr.DataArray) -> xr.DataArray:
    """The reference with its people and muscles under the names that the study has for them."""
    for name in ("participant", "channel"):
        ours = [dim for dim in dims_like(name, array.coords) if dim not in reference.coords]
        theirs = [dim for dim in dims_like(name, reference.dims) if dim not in array.coords]
        ours = [dim for dim in ours if dim in array.dims or dim == name]
        if len(ours) == len(theirs) == 1:
            reference = reference.rename({theirs[0]: ours[0]})
    for dim in (dim for dim in array.dims if dim in array.xindexes and dim not in reference.coords):
        for other in (
            d for d in reference.dims if d in reference.xindexes and d not in array.coords
        ):
            if dim in PER and set(array[dim].values) <= set(reference[other].values):
                warn(
                    f'The reference has no "{dim}", so one value is taken across all of its '
                    f'"{other}". If they are the same, give it rename({other}="{dim}").'
                )
    return reference


def _amplitudes(ds: xr.Dataset, reference: xr.Dataset | xr.DataArray) -> xr.DataArray:
    if isinstance(reference, xr.Dataset):
        if "envelope" in ds and _lacks_envelope(reference):
            raise EmgError(
                "The study has an envelope and the reference has none, so they are not alike. "
                "Give the reference the same steps first."
            )
        reference = reference[waveform_of(reference)]
    if foreign := [dim for dim in ("feature", "frequency") if dim in reference.dims]:
        raise EmgError(f'The reference has the dim "{foreign[0]}". Select one value along it.')
    if reference.dtype.kind not in "fiu" or reference.size == 0:
        raise EmgError("The reference holds no numbers. Check how it was selected.")
    values = reference.variable.astype(float)
    values = abs(values) if reference.name == "signal" else values
    if "error" in reference.coords:
        values = values.where(reference.coords["error"].variable == "")
    unit = reference.attrs.get("units")
    if "unit" in reference.coords and reference.coords["unit"].ndim == 0:
        unit = schema.known(reference, "unit").values.item()
    return reference.copy(data=values.data).assign_attrs(units=unit)


def _plain(name: str, wanted: Any) -> Any:
    if name != "time":
        labels = as_labels(wanted)
        return labels[0] if np.ndim(wanted) == 0 and len(labels) == 1 else labels
    edges = [wanted.start, wanted.stop] if isinstance(wanted, slice) else wanted
    if np.shape(edges) != (2,):
        raise EmgError(f"reference= has the time {wanted!r}. Give two edges, such as [2, 5].")
    return [check_number("time", edge) for edge in edges]


def _select(ds: xr.Dataset, selection: dict[str, Any]) -> xr.Dataset:
    usable = [name for name, coord in ds.coords.items() if coord.ndim == 1]
    for name, wanted in selection.items():
        if name not in usable:
            raise EmgError(
                f'reference= names "{name}", which does not lie along one dim of this study. '
                f"{suggestion(name, usable)}"
            )
        if name == "time":
            ds = ds.sel(time=slice(*wanted))
            continue
        present, labels = schema.known(ds, name).values.tolist(), as_labels(wanted)
        if lacking := [label for label in labels if label not in present]:
            raise EmgError(
                f"reference= names the {name} {lacking[0]!r}, which this study does not have. "
                f"{suggestion(lacking[0], dict.fromkeys(present))}"
            )
        ds = ds.isel({ds[name].dims[0]: [k for k, one in enumerate(present) if one in labels]})
    return ds


def _as_selection(ds: xr.Dataset, part: xr.Dataset | xr.DataArray) -> dict[str, Any] | None:
    """The selection from `ds` that provably gives the same values as `part`, if there is one."""
    name = waveform_of(ds)
    if name not in (part if isinstance(part, xr.Dataset) else [part.name]):
        return None
    array = part[name] if isinstance(part, xr.Dataset) else part
    if isinstance(part, xr.Dataset) and waveform_of(part) != name:
        return None
    dims = ds[name].dims
    if not all(dim in array.coords and dim in ds.xindexes for dim in dims if dim != "time"):
        return None
    selection = {
        str(dim): array[dim].values.tolist()
        for dim in dims
        if dim != "time" and not array[dim].variable.equals(ds[dim].variable)
    }
    if "time" in dims and "time" in array.dims and 0 < array.sizes["time"] < ds.sizes["time"]:
        selection["time"] = [first_time(array), float(array["time"].variable[-1:].values[0])]
    try:
        again = ds[name].sel({k: slice(*v) if k == "time" else v for k, v in selection.items()})
    except (KeyError, ValueError, TypeError):
        return None
    return selection if _same(again, array) else None


def _same(a: xr.DataArray, b: xr.DataArray) -> bool:
    if (a.dims, a.shape, is_lazy(a)) != (b.dims, b.shape, is_lazy(b)):
        return False
    if schema.unit_of(a) != schema.unit_of(b):
        return False
    return a.data.name == b.data.name if is_lazy(a) else a.variable.equals(b.variable)


def level(
    array: xr.DataArray, amplitudes: xr.DataArray, method: str, per: list[str]
) -> xr.Variable:
    """One positive value or NaN for each cell of `per`, in the order and unit of `array`."""
    for dim in per:
        if dim in amplitudes.coords and dim not in amplitudes.dims:
            if amplitudes[dim].ndim:
                raise EmgError(
                    f'per= names "{dim}", which is no dim of the reference but lies along '
                    f'"{amplitudes[dim].dims[0]}". Unstack the study first, or name that dim.'
                )
            amplitudes = amplitudes.expand_dims(dim)
    kept = [dim for dim in per if dim in amplitudes.dims]
    values = _pooled(amplitudes.variable, method, kept) * _conversion(amplitudes, array)
    _check_channel_units(array, amplitudes)
    known = xr.Variable((), True)
    for dim in kept:
        places = _places(array, amplitudes, dim)
        values = values.isel({dim: np.maximum(places, 0)})
        known = known & (places >= 0)
    values = values.transpose(*(dim for dim in array.dims if dim in values.dims))
    known = known.set_dims(values.sizes).transpose(*values.dims)
    names = cell_names(array, per, values.sizes)
    if not known.values.all():
        warn(
            f"{listing(names[~known.values], 4)}: not in the reference, so the result is NaN. "
            "Check that the reference has the study's labels."
        )
    return with_names(_positive, values.where(known), np.where(known.values, names, ""))


def _pooled(x: xr.Variable, method: str, kept: Sequence[Hashable]) -> xr.Variable:
    """The statistic of all present samples. Where there are none, it is 0."""
    dims = [dim for dim in x.dims if dim not in kept]
    present = abs(x) < np.inf
    x = x.where(present, 0)
    if method == "max":
        return x.max(dims, skipna=False)
    power = 2 if method == "rms" else 1
    return ((x**power).sum(dims, skipna=False) / present.sum(dims).clip(1)) ** (1 / power)


def _conversion(reference: xr.DataArray, array: xr.DataArray) -> float:
    if reference.attrs.get("units") is None:
        return 1.0
    theirs, ours = (tidy_unit(schema.unit_of(one)) for one in (reference, array))
    if theirs != ours and not (is_voltage(theirs) and is_voltage(ours)):
        raise EmgError(
            f"The study is in {schema.unit_of(array)} and the reference in "
            f"{schema.unit_of(reference)}. Give both the same steps, or if they do share a unit, "
            'say so in their attrs["units"].'
        )
    return factor(theirs, ours)


def _check_channel_units(array: xr.DataArray, reference: xr.DataArray) -> None:
    """Where channels differ in kind, `units` says nothing, and each has a unit of its own."""
    if not all({"channel", "channel_unit"} <= set(one.coords) for one in (array, reference)):
        return
    ours, theirs = (
        dict(
            zip(
                *(schema.known(one, n).values.flat for n in ("channel", "channel_unit")),
                strict=False,
            )
        )
        for one in (array, reference)
    )
    for channel, unit in ours.items():
        if theirs.get(channel, unit) != unit:
            raise EmgError(
                f'Channel "{channel}" is in {unit} in the study and in {theirs[channel]} in the '
                "reference. Open both with channels= of one kind, which lets voltages be converted."
            )


def _places(array: xr.DataArray, reference: xr.DataArray, dim: str) -> xr.Variable:
    """Where each of the study's labels lies in the reference, or -1."""
    index = reference.xindexes[dim].to_pandas_index() if dim in reference.xindexes else None
    if index is None or not index.is_unique:
        raise EmgError(f'The reference needs a label of its own for each "{dim}". Assign them.')
    if dim not in array.coords:
        raise EmgError(
            f'The reference has a value for each "{dim}", and the study has no such labels. Give '
            "it them, or leave that dim out of per=."
        )
    labels = array[dim].variable
    places = index.get_indexer(labels.values.ravel())
    return xr.Variable(labels.dims, places.reshape(labels.shape))


def _positive(values: np.ndarray, names: np.ndarray) -> np.ndarray:
    usable = np.asarray(values > 0)
    if (lacking := np.asarray(names)[~usable & (names != "")]).size:
        warn(
            f"{listing(lacking, 4)}: the reference is missing, zero or negative, so the result is "
            "NaN. Check that recording."
        )
    return np.where(usable, values, np.nan)
