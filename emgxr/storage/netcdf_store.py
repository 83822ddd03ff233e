"""netCDF files."""

import ctypes
import sys
import threading
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
import zarr

from emgxr import progress
from emgxr.chunks.computing import Run
from emgxr.chunks.grid import Region, regions
from emgxr.chunks.source import cut
from emgxr.errors import EmgError
from emgxr.formats.files import File
from emgxr.storage.contents import TIME_SPANS, Parts, reading_of, restore
from emgxr.storage.outputs import Place
from emgxr.storage.zarr_folder import FolderStore
from emgxr.storage.zarr_store import stream
from emgxr.timeaxis import Labelled

_LIBRARY = threading.RLock()  # The netCDF library is not thread-safe.
_UTF_8 = 65001  # As a code page.
_CHUNK = 2**13  # Along time. Padding costs at most one such chunk a recording.


def write_netcdf(parts: Parts, path: str, run: Run) -> None:
    """The file has one writer, so large variables go to a Zarr store beside it first."""
    staging = Place.of(Path(path).with_name("staging"))
    path = str(Path(_reachable(Path(path).parent), Path(path).name))
    rest = stream(parts, staging, run)
    try:
        with _LIBRARY:
            rest.to_netcdf(path, engine="netcdf4")
            with netCDF4.Dataset(path, "a") as file:
                for name, variable in parts.streamed.items():
                    source = zarr.open_array(FolderStore(staging), path=name, mode="r")
                    _copy(source, _declare(file, name, variable))
    except RuntimeError as error:
        if "HDF error" in str(error):  # All that the library says of a full disk.
            raise OSError(str(error)) from error
        raise EmgError(f"netCDF cannot hold this ({error}). Save it as .zarr.") from error


def _reachable(path: str | Path) -> str:
    """On Windows the library misreads letters beyond ASCII, which a path's short form lacks."""
    text = str(path)
    if sys.platform == "win32" and not text.isascii():
        system, short = ctypes.windll.kernel32, ctypes.create_unicode_buffer(2**15)
        if system.GetACP() == _UTF_8:
            return text
        if system.GetShortPathNameW(text, short, len(short)) and short.value.isascii():
            return short.value
        raise EmgError(
            f"{text}: on Windows the netCDF library cannot reach a path with letters beyond "
            "ASCII. Use another folder or name, or a .zarr store."
        )
    return text


def _declare(file: Any, name: str, variable: xr.Variable) -> Any:
    for dim, size in variable.sizes.items():
        if dim not in file.dimensions:
            file.createDimension(dim, size)
    floats = variable.dtype.kind == "f"
    chunks = [
        min(size, _CHUNK)
        if dim in ("time", "window")
        else size
        if dim in ("channel", "feature")
        else 1
        for dim, size in variable.sizes.items()
    ]
    goal = file.createVariable(
        name,
        "i1" if variable.dtype == bool else variable.dtype,
        variable.dims,
        chunksizes=chunks if {"time", "window"} & set(variable.dims) else None,
        fill_value=np.nan if floats else None,
        compression=None if floats and name != "time" else "zlib",
        complevel=1,
        fletcher32=True,
    )
    goal.setncatts(variable.attrs | ({"dtype": "bool"} if variable.dtype == bool else {}))
    return goal


def _copy(source: Any, goal: Any) -> None:
    blocks = list(regions([cut(*sizes) for sizes in zip(source.shape, source.chunks, strict=True)]))
    for _, region in progress.track(blocks, len(blocks), f"Writing {goal.name}"):
        block = source[region]
        if block.dtype.kind == "f":
            # What is never written takes no room, and reads as NaN.
            used = np.flatnonzero(~np.isnan(block).all(tuple(range(block.ndim - 1))))
            if used.size == 0:
                continue
            block, first = block[..., : used[-1] + 1], region[-1].start
            region = (*region[:-1], slice(first, first + block.shape[-1]))
        goal[region] = block


def read_netcdf(file: File) -> Any:
    with file.on_disk() as path:

        def plan(name: str) -> Any:
            return partial(_Reader, file, str(path), name)

        with _LIBRARY, _open(path) as ds:
            restored = restore(ds, file.name, (file.url, file.version), plan)
        file.check_unchanged()
        # The copy of a remote file lasts no longer than this block.
        remote = file.system and isinstance(restored, Labelled) and restored.chunks
        return restored.load(scheduler=restored.__dask_scheduler__) if remote else restored


def netcdf_attrs(file: File) -> dict[str, Any]:
    with _LIBRARY, file.on_disk() as path, _open(path) as ds:
        return dict(ds.attrs)


def _open(path: str | Path) -> xr.Dataset:
    return xr.open_dataset(
        _reachable(path),
        engine="netcdf4",
        cache=False,
        create_default_indexes=False,
        decode_timedelta=TIME_SPANS,
    )


@dataclass(frozen=True)
class _Reader:
    file: File
    path: str
    name: str
    region: Region

    def __call__(self) -> np.ndarray:
        try:
            # Not kept open, since Windows cannot replace an open file.
            with reading_of(self.file.name, self.name), _LIBRARY, _open(self.path) as ds:
                return ds.variables[self.name][self.region].values
        finally:
            self.file.check_unchanged()
