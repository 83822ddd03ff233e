"""What makes a Dataset a study: its variables, its padding and its record of steps."""

import json
import re
from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from emgxr.errors import EmgError, check_choice, check_positive
from emgxr.timeaxis import Labelled, first_time, samples, sampling_rate

UNKNOWN_UNIT = "a.u."
WAVEFORMS = ("signal", "envelope")
# A window or frame of more samples than this (35 minutes at 2 kHz) is taken for a mistake.
LONGEST_WINDOW = 2**22

L = TypeVar("L", xr.Dataset, xr.DataArray)


def check_study(ds: object) -> None:
    """Refuse anything but a Dataset with a waveform along time."""
    if not isinstance(ds, xr.Dataset):
        remedy = "Get one from open_study or from_array."
        if isinstance(ds, xr.DataArray) and "time" in ds.dims:
            remedy = 'Pass the whole study, or array.to_dataset(name="signal").'
        raise EmgError(f"A study is an xarray.Dataset, not a {type(ds).__name__}. {remedy}")
    lacking = []
    if not any(name in ds.data_vars for name in WAVEFORMS):
        lacking.append('the variable "signal"')
    if "time" not in ds.dims:
        lacking.append('the dim "time"')
    if lacking:
        raise EmgError(
            f"This Dataset lacks {' and '.join(lacking)}. Get a study from open_study or "
            "from_array, and select time with a slice."
        )
    if empty := [dim for dim, size in ds.sizes.items() if size == 0 and dim != "time"]:
        raise EmgError(f'This study has no "{empty[0]}" left. Check how it was selected.')


def known(ds: Labelled, name: Hashable) -> xr.Variable:
    """A coord that labels recordings, in memory.

    ``chunk`` and ``open_zarr`` make even these lazy. Fetching them reads no samples, so it is done
    here and now, and kept from the user's scheduler and progress bars.
    """
    variable = ds.coords.variables[name].to_base_variable()
    if variable.chunks is None:
        return variable
    try:
        values = variable.data.compute(scheduler=variable.__dask_scheduler__, callbacks=())
    except ValueError:  # It was persisted on a cluster, and only that can supply it.
        values = variable.values
    return variable.copy(data=np.asarray(values, variable.dtype))


def text_variable(dims: Any, values: Any) -> xr.Variable:
    """Strings of any length, which no later write cuts short."""
    return as_it_is(dims, np.array(values, object))


def as_it_is(dims: Any, values: np.ndarray) -> xr.Variable:
    """A variable that keeps its dtype. xarray would let pandas guess another for objects."""
    if values.dtype != object:
        return xr.Variable(dims, values)
    variable = xr.Variable(dims, np.full(values.shape, None))
    variable.values[...] = values
    return variable


def target(ds: xr.Dataset, on: str | None = None) -> str:
    """The variable that a step acts on: `on`, else the envelope if there is one, else signal."""
    check_study(ds)
    if on is None:
        return "envelope" if "envelope" in ds.data_vars else "signal"
    if check_choice("on", on, WAVEFORMS) not in ds.data_vars:
        if on == "envelope":
            raise EmgError('This study has no "envelope". Make one with rectify or smooth first.')
        raise EmgError(
            'This study has no "signal", only an envelope, and this needs raw EMG. Open the raw '
            'recordings, or keep "signal" when you select variables.'
        )
    return on


def aux_names(ds: xr.Dataset) -> list[str]:
    """The variables that ride along beside the EMG: triggers, labels, force or angles."""
    timed = (str(name) for name, variable in ds.data_vars.items() if "time" in variable.dims)
    return [name for name in timed if name not in (*WAVEFORMS, "valid")]


def holds_codes(array: xr.DataArray | xr.Variable) -> bool:
    """Whether a variable along time holds codes or labels, which have no values in between."""
    return array.dtype.kind != "f" or array.attrs.get("kind") == "codes"


def and_valid(ds: xr.Dataset, name: str) -> list[str]:
    """`name`, and then "valid" if the study has it."""
    return [name, "valid"] if "valid" in ds.data_vars else [name]


def as_mask(valid: Any) -> Any:
    """`valid` as booleans. ``where`` and ``reindex`` turn it into numbers, with NaN for False."""
    return valid if valid.dtype == bool else valid == 1


def with_mask(ds: xr.Dataset) -> xr.Dataset:
    """`ds` with `valid` as booleans, for steps that would otherwise move it as a waveform."""
    return ds.assign(valid=as_mask(ds.variables["valid"])) if "valid" in ds.data_vars else ds


def unit_of(array: xr.DataArray) -> str:
    return str(array.attrs.get("units") or UNKNOWN_UNIT)


def derived_unit(pattern: str, unit: str) -> str:
    """A unit such as "{u}²·s", for a waveform in `unit`."""
    if unit == "1":
        return re.sub(r"ln\(\{u\}\)|\{u\}²?", "1", pattern).removeprefix("1·")
    compound = re.search(r"[/·*^ ²]", unit) and "{u}²" in pattern
    return pattern.format(u=f"({unit})" if compound else unit)


def lengths(ds: Labelled) -> xr.Variable:
    """Each recording's samples on the current time axis, padding excluded.

    A `duration` of NaN means that there are none, wherever the axis starts.
    """
    size = ds.sizes["time"]
    if "duration" not in ds.coords:
        return xr.Variable((), size)
    duration = known(ds, "duration")
    if "time" in duration.dims:
        raise EmgError(
            'The coord "duration" varies along time, as it does after joining recordings end to '
            'end. Remove it with drop_vars("duration").'
        )
    counts = np.ceil((duration.values - first_time(ds)) * sampling_rate(ds) - 1e-4)
    return xr.Variable(duration.dims, np.clip(np.nan_to_num(counts), 0, size).astype(np.int64))


def window_samples(name: str, seconds: object, rate: float, least: int = 1) -> int:
    """The samples in a window that the user gave in seconds."""
    length = check_positive(name, seconds, or_zero=least == 0)
    count = samples(min(length, 2 * LONGEST_WINDOW / rate), rate)
    if count < least:
        raise EmgError(
            f"{name}={length:g} s holds {count} samples at {rate:g} Hz, and needs {least}. "
            f"Give at least {least / rate:g} s."
        )
    if count > LONGEST_WINDOW:
        raise EmgError(
            f"{name}={length:g} s is past the limit of {LONGEST_WINDOW:,} samples. "
            "Give it in seconds, not in milliseconds or samples."
        )
    return count


def natural_key(label: str) -> tuple[list[Any], str]:
    """A sort key that puts P2 before P10."""
    parts = re.split(r"([0-9]+)", label.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], label


def steps_of(obj: Labelled) -> list[dict[str, Any]]:
    """The record of steps: one dict a step, its name under "name" beside its parameters."""
    return json.loads(obj.attrs.get("steps", "[]"))


def with_step(obj: L, name: str, parameters: Mapping[str, Any]) -> L:
    """`obj` with one more step in its record, such that ``name(ds, **parameters)`` repeats it."""
    record = [*steps_of(obj), {"name": name, **parameters}]
    return obj.assign_attrs(steps=json.dumps(record, ensure_ascii=False, default=_plain))


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
