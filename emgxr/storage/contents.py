"""What format 1 keeps in a store, whether that is Zarr or netCDF.

A store is the Dataset as xarray writes it, with labels as variable-length text and these attrs:

============== ======================================================================
emgxr_format   1
versions       JSON: the versions of emgxr, Python and the libraries that made it
emgxr_array    For a DataArray: the name of the one variable
emgxr_time     For a very long time axis, JSON [start, stop, step, rate]: the times are
               ``range(start, stop, step) / rate``, which spares reading them
emgxr_run      From ``emgxr run``, JSON: each recording's fingerprint, for ``--resume``
emgxr_table    For a DataFrame, JSON: its columns' types and its attrs
============== ======================================================================

A variable whose name a store cannot hold has it in its own attr `emgxr_name`. A coord that
xarray cannot mark as one has `emgxr_coord`, and text of which there is none has `emgxr_text`.
"""

import json
import platform
import re
import sys
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import emgxr
from emgxr.chunks.disk_arrays import Read, generated, reading, usual_chunks
from emgxr.chunks.grid import Region, is_lazy
from emgxr.errors import EmgError
from emgxr.storage import frames
from emgxr.timeaxis import lazy_ticks, time_coords

# From a variable's name and then a region of it, the call that reads that region.
Plan = Callable[[str], Callable[[Region], Read]]

FORMAT = 1
# A number whose unit is "seconds" stays a number.
TIME_SPANS = xr.coders.CFTimedeltaCoder(decode_via_units=False)
_LIBRARIES = ("xarray", "dask", "numpy", "scipy", "numba", "polars", "zarr", "netCDF4")
# Results up to this size are gathered in memory. Larger ones and waveforms go chunk by chunk.
GATHERED_BYTES = 2**27
# These describe one store. A Dataset that plain xarray opened still has them, however it changed.
_BOOKKEEPING = ("emgxr_array", "emgxr_time", "emgxr_run", "emgxr_table")
_RECORD = ("steps", "opening", "rejections")
_OF_VARIABLES = ("emgxr_name", "emgxr_coord", "emgxr_text")
# Appending with xarray made variables of these in a store of 0.1.0.
_OF_RECORDINGS = ("source", "duration", "start", "error")


class RunMarks(str):
    """`emgxr_run` as this run made it. Plain text there came from a store that xarray opened."""


@cache
def versions() -> str:
    found = {name: metadata.version(name) for name in _LIBRARIES}
    return json.dumps({"emgxr": emgxr.__version__, "python": platform.python_version(), **found})


def provenance(obj: Any) -> dict[str, Any]:
    """The attrs that every output carries."""
    own = {name: obj.attrs[name] for name in _RECORD if name in obj.attrs}
    return {**own, "emgxr_format": FORMAT, "versions": versions()}


def check_format(attrs: dict[Any, Any], name: str) -> None:
    found = attrs.get("emgxr_format", FORMAT)
    if not isinstance(found, int | np.integer) or found > FORMAT:
        raise EmgError(
            f"{name} has format version {found}, and emgxr {emgxr.__version__} reads up to "
            f"{FORMAT}. It was written by a newer emgxr: upgrade to open it."
        )


def is_streamed(variable: xr.Variable) -> bool:
    large = "time" in variable.dims or variable.nbytes > GATHERED_BYTES
    return large and variable.dtype.kind in "fiub" and variable.size > 0


@dataclass
class Parts:
    """An object as it is stored: the variables that are streamed, and everything else."""

    streamed: dict[str, xr.Variable]
    rest: xr.Dataset

    @classmethod
    def of(cls, obj: Any) -> "Parts":
        attrs = provenance(obj)
        if isinstance(obj, pd.DataFrame):
            ds, attrs["emgxr_table"] = frames.as_dataset(obj)
        elif isinstance(obj, xr.DataArray):
            named = obj.name and obj.name not in obj.coords
            attrs["emgxr_array"] = name = str(obj.name) if named else "values"
            ds = obj.assign_attrs(emgxr_format=FORMAT, versions=versions()).to_dataset(name=name)
            ds.variables[name].attrs.pop("emgxr_run", None)
        else:
            ds = obj
            attrs = {k: v for k, v in {**obj.attrs, **attrs}.items() if k not in _BOOKKEEPING}
        if isinstance(marks := obj.attrs.get("emgxr_run"), RunMarks):
            attrs["emgxr_run"] = str(marks)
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

    def for_store(self) -> "Parts":
        """With names that a store can hold, and with its coords marked as xarray would."""
        every: dict[Any, xr.Variable] = dict(self.streamed)
        every.update(self.rest.variables)
        names, variables = _storable(list(map(str, every))), {}
        coords = [c for c in self.rest.coords if not re.search(r"\s", names[str(c)])]
        for name, v in every.items():
            attrs = {key: value for key, value in v.attrs.items() if key not in _OF_VARIABLES}
            if names[str(name)] != name:
                attrs["emgxr_name"] = str(name)
            if name in self.rest.coords and name not in (*coords, *v.dims):
                attrs["emgxr_coord"] = 1
            if v.size == 0 and v.dtype.kind in "OTU":
                attrs["emgxr_text"] = 1
            own = [c for c in coords if c not in v.dims and set(every[c].dims) <= set(v.dims)]
            if name in self.streamed and name != "time" and own:
                attrs["coordinates"] = " ".join(sorted(names[str(c)] for c in own))
            dims = tuple(names.get(str(dim), dim) for dim in v.dims)
            variables[name] = xr.Variable(dims, v.data, attrs)
        streamed = {names[name]: variables.pop(name) for name in self.streamed}
        labels = xr.Coordinates({names[str(c)]: variables.pop(c) for c in coords}, indexes={})
        others = {names[str(name)]: v for name, v in variables.items()}
        return Parts(streamed, xr.Dataset(others, labels, self.rest.attrs))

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

    def joined(self, rest: xr.Dataset, large: dict[str, xr.Variable]) -> xr.Dataset:
        """The whole object without indexes, from what `gathered` gave and the other variables."""
        variables = large | {str(name): rest.variables[name] for name in rest.data_vars}
        coords = dict(rest.coords.variables)
        if "time" in large:
            coords["time"] = variables.pop("time")
        return xr.Dataset(variables, xr.Coordinates(coords, indexes={}), rest.attrs)


def _storable(names: list[str]) -> dict[str, str]:
    """Each name, or a stand-in where netCDF or a folder would refuse, alter or merge it."""
    unfit = r"[/\\\x00-\x1f]|^[^\w\x80-\U0010ffff]|\s$|^zarr\.json$|^emgxr_inventory$|^$"
    if sys.platform == "win32":
        unfit += r'|[<>:"|?*]|\.$|(?i:^(aux|con|nul|prn|com\d|lpt\d)(\.|$))'
    fold: Callable[[str], str] = str.casefold if sys.platform in ("win32", "darwin") else str
    taken, found = set(map(fold, names)), dict[str, str]()
    for name in names:
        found[name] = name
        if re.search(unfit, name) or fold(name) in (fold(n) for n in list(found.values())[:-1]):
            found[name] = re.sub(r"\W", "_", name) + "_"
            while fold(found[name]) in taken:
                found[name] += "_"
            taken.add(fold(found[name]))
    return found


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


def restore(ds: xr.Dataset, shown: str, identity: Any, plan: Plan) -> Any:
    """The object that was saved, from a Dataset that has read nothing and has no indexes yet."""
    attrs = {name: v.item() if isinstance(v, np.generic) else v for name, v in ds.attrs.items()}
    check_format(attrs, shown)
    array, long_time, _, table = (attrs.pop(name, None) for name in _BOOKKEEPING)
    axis = _long_axis(ds, long_time)
    names = {name: v.attrs.get("emgxr_name", name) for name, v in ds.variables.items()}
    demoted = _OF_RECORDINGS if "signal" in ds.data_vars and "steps" in attrs else ()
    variables: dict[Hashable, xr.Variable] = {}
    coords: dict[Hashable, xr.Variable] = {}
    for name, v in ds.variables.items():
        if name == "time" and axis:
            continue
        if name in ds.data_vars and is_streamed(v) and not table:
            sizes = v.encoding.get("chunks") or usual_chunks(v)
            data = reading((identity, name), plan(str(name)), v, sizes)
        else:
            data = _as_stored(v.values.astype(object) if "emgxr_text" in v.attrs else v.values)
        own = {key: value for key, value in v.attrs.items() if key not in _OF_VARIABLES}
        labels = name in ds.coords or "emgxr_coord" in v.attrs
        labels |= name in demoted and "time" not in v.dims
        dims = tuple(names.get(dim, dim) for dim in v.dims)
        (coords if labels else variables)[names[name]] = xr.Variable(dims, data, own)
    restored = xr.Dataset(variables, coords, attrs)
    if table:
        return frames.as_frame(restored, table)
    if axis:
        restored = restored.assign_coords(time_coords(*axis))
    return restored[array] if array and list(restored.data_vars) == [array] else restored


def _long_axis(ds: xr.Dataset, note: str | None) -> tuple[range, float] | None:
    """The ticks and rate in `note`, unless another program has since cut or moved the axis."""
    if not note or "time" not in ds.dims or "time" not in ds.variables:
        return None
    *edges, rate = json.loads(note)
    ticks, stored = range(*edges), ds.variables["time"]
    fits = len(ticks) == stored.size and stored[-1].values == ticks[-1] / rate
    return (ticks, rate) if fits else None


@contextmanager
def reading_of(shown: str, variable: str | None = None) -> Iterator[None]:
    """Word what goes wrong in reading an output."""
    try:
        yield
    # The last four mean that a library has changed, and say nothing of the file.
    except (EmgError, Warning, MemoryError, AttributeError, ImportError, NameError, TypeError):
        raise
    except (PermissionError, ConnectionError, TimeoutError) as error:
        raise EmgError(
            f"{shown} cannot be read ({error}). Check that you may read it, and try again."
        ) from error
    except Exception as error:
        cause = f'"{variable}" cannot be read: {error}' if variable else error
        raise EmgError(
            f"{shown} is damaged, or is not a store ({cause}). Save or copy it again."
        ) from error
