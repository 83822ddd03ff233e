"""What format 1 keeps in a store, whether that is Zarr or netCDF.

A store is the Dataset as xarray writes it, with labels as variable-length text and these attrs:

============== ======================================================================
emgxr_format   1
versions       JSON: the versions of emgxr, Python and the libraries that made it
emgxr_array    For a DataArray: the name of the one variable
emgxr_time     For a very long time axis, JSON [start, stop, step, rate]: the times are
               ``range(start, stop, step) / rate``, which spares reading them
emgxr_run      From ``emgxr run``, JSON: each recording's fingerprint, for ``--resume``
============== ======================================================================
"""

import json
import platform
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import emgxr
from emgxr.chunks.disk_arrays import generated, reading, usual_chunks
from emgxr.chunks.grid import Region, is_lazy
from emgxr.errors import EmgError
from emgxr.formats.files import File
from emgxr.timeaxis import Labelled, lazy_ticks, time_coords

Read = Callable[[Region], np.ndarray]

FORMAT = 1
# A number whose unit is "seconds" stays a number.
TIME_SPANS = xr.coders.CFTimedeltaCoder(decode_via_units=False)
_LIBRARIES = ("xarray", "dask", "numpy", "scipy", "numba", "polars", "zarr", "netCDF4")
# Results up to this size are gathered in memory. Larger ones and waveforms go chunk by chunk.
_GATHERED_BYTES = 2**27
# These describe one store. A Dataset that plain xarray opened still has them, however it changed.
_BOOKKEEPING = ("emgxr_array", "emgxr_time", "emgxr_run")


@cache
def versions() -> str:
    found = {name: metadata.version(name) for name in _LIBRARIES}
    return json.dumps({"emgxr": emgxr.__version__, "python": platform.python_version(), **found})


def provenance(obj: Labelled) -> dict[str, Any]:
    """The attrs that every output carries."""
    own = {name: obj.attrs[name] for name in ("steps", "emgxr_run") if name in obj.attrs}
    return {**own, "emgxr_format": FORMAT, "versions": versions()}


def check_format(attrs: dict[Any, Any], name: str) -> None:
    found = attrs.get("emgxr_format", FORMAT)
    if not isinstance(found, int | np.integer) or found > FORMAT:
        raise EmgError(
            f"{name} has format version {found}, and emgxr {emgxr.__version__} reads up to "
            f"{FORMAT}. It was written by a newer emgxr: upgrade to open it."
        )


def is_streamed(variable: xr.Variable) -> bool:
    large = "time" in variable.dims or variable.nbytes > _GATHERED_BYTES
    return large and variable.dtype.kind in "fiub" and variable.size > 0


@dataclass
class Parts:
    """An object as it is stored: the variables that are streamed, and everything else."""

    streamed: dict[str, xr.Variable]
    rest: xr.Dataset

    @classmethod
    def of(cls, obj: Labelled) -> "Parts":
        attrs = provenance(obj)
        if isinstance(obj, xr.DataArray):
            named = obj.name and obj.name not in obj.coords
            attrs["emgxr_array"] = name = str(obj.name) if named else "values"
            ds = obj.assign_attrs(emgxr_format=FORMAT, versions=versions()).to_dataset(name=name)
            ds.variables[name].attrs.pop("emgxr_run", None)
        else:
            ds = obj
            attrs = {k: v for k, v in {**obj.attrs, **attrs}.items() if k not in _BOOKKEEPING}
        stacked = [dim for dim in ds.dims if dim in ds.xindexes and ds.xindexes.is_multi(dim)]
        ds = ds.reset_index(stacked) if stacked else ds
        streamed = {str(n): ds.variables[n] for n in ds.data_vars if is_streamed(ds.variables[n])}
        if axis := lazy_ticks(ds):
            ticks = axis.ticks
            attrs["emgxr_time"] = json.dumps([ticks.start, ticks.stop, ticks.step, axis.rate])
            streamed["time"] = xr.Variable("time", generated(axis.at, len(ticks)), ds["time"].attrs)
        rest = ds.drop_vars(streamed).drop_encoding()
        rest.attrs = _plain(attrs)
        return cls(
            {n: xr.Variable(v.dims, v.data, _plain(v.attrs)) for n, v in streamed.items()}, rest
        )

    def names(self) -> list[str]:
        return [*self.streamed, *map(str, self.rest.variables)]

    def lazy(self) -> dict[Hashable, Any]:
        """The small arrays that are still to be computed."""
        return {name: v.data for name, v in self.rest.variables.items() if is_lazy(v)}

    def gathered(self, values: dict[Hashable, np.ndarray]) -> xr.Dataset:
        """`rest`, once those are there."""
        variables = {
            name: xr.Variable(v.dims, _as_stored(values.get(name, v.data)), _plain(v.attrs))
            for name, v in self.rest.variables.items()
        }
        coords = {name: variables.pop(name) for name in self.rest.coords}
        return xr.Dataset(variables, xr.Coordinates(coords, indexes={}), self.rest.attrs)


def _as_stored(values: Any) -> np.ndarray:
    """Text of any kind as objects, since fixed-width labels can be cut short by a later write."""
    values = np.asarray(values)
    if values.dtype.kind not in "UTO":
        return values
    if values.size and not any(isinstance(item, str) for item in values.flat):
        numbers = np.array([np.nan if pd.isna(v) is True else v for v in values.flat])
        if numbers.dtype != object and numbers.size == values.size:
            return numbers.reshape(values.shape)
    texts = ["" if pd.isna(text) is True else str(text) for text in values.flat]
    return np.array(texts, object).reshape(values.shape)


def _plain(attrs: dict[Any, Any]) -> dict[str, Any]:
    """Attrs that both formats can hold. Others become JSON text."""

    def plain(value: Any) -> Any:
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        items = value if isinstance(value, list | tuple) and value else [value]
        kinds = {type(item) for item in items}
        if kinds <= {int, float} or kinds == {str}:
            return value
        return json.dumps(value, ensure_ascii=False, default=str)

    return {str(name): plain(value) for name, value in attrs.items()}


def restore(ds: xr.Dataset, file: File, reader: Callable[[str], Read]) -> Labelled:
    """The object that was saved, from a Dataset that has read nothing and has no indexes yet."""
    attrs = {name: v.item() if isinstance(v, np.generic) else v for name, v in ds.attrs.items()}
    check_format(attrs, file.name)
    array, long_time = attrs.pop("emgxr_array", None), attrs.pop("emgxr_time", None)
    attrs.pop("emgxr_run", None)
    axis = _long_axis(ds, long_time)
    variables = {}
    for name, v in ds.variables.items():
        if name in ds.data_vars and is_streamed(v):
            sizes = v.encoding.get("chunks") or usual_chunks(v)
            data = reading(
                (file.path, file.version, name),
                _Unchanged(file, reader(str(name)), str(name)),
                v,
                sizes,
            )
            variables[name] = xr.Variable(v.dims, data, v.attrs)
        elif name != "time" or not axis:
            variables[name] = xr.Variable(v.dims, _as_stored(v.values), v.attrs)
    coords = {name: variables.pop(name) for name in ds.coords if name in variables}
    restored = xr.Dataset(variables, coords, attrs)
    if axis:
        restored = restored.assign_coords(time_coords(*axis))
    file.check_unchanged()
    return restored[array] if array and list(restored.data_vars) == [array] else restored


def _long_axis(ds: xr.Dataset, note: str | None) -> tuple[range, float] | None:
    """The ticks and rate in `note`, unless another program has since cut or moved the axis."""
    if not note or "time" not in ds.dims or "time" not in ds.variables:
        return None
    *edges, rate = json.loads(note)
    ticks, stored = range(*edges), ds.variables["time"]
    fits = len(ticks) == stored.size and stored[-1].values == ticks[-1] / rate
    return (ticks, rate) if fits else None


@dataclass(frozen=True)
class _Unchanged:
    """Reads a chunk, unless the store has been replaced since it was opened."""

    file: File
    read: Read
    name: str

    def __call__(self, region: Region) -> np.ndarray:
        try:
            return self.read(region)
        except Exception as error:
            raise damaged(self.file.name, f'"{self.name}" cannot be read: {error}') from error
        finally:
            self.file.check_unchanged()


def damaged(name: str, cause: object) -> EmgError:
    return EmgError(f"{name} is damaged, or is not a store ({cause}). Save or copy it again.")
