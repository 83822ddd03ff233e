"""Zarr stores."""

import json
import re
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numcodecs import CRC32C, Blosc
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import LocalStore

from emgxr.chunks.blocks import blank_of, padding
from emgxr.chunks.computing import Run
from emgxr.chunks.disk_arrays import regular, writing
from emgxr.chunks.grid import Region
from emgxr.errors import EmgError
from emgxr.formats.files import File
from emgxr.storage.contents import TIME_SPANS, Parts, check_format, is_streamed, restore
from emgxr.storage.outputs import UNFINISHED, ZARR_ROOTS, Place
from emgxr.timeaxis import Labelled

# Chosen by benchmarks/store_tuning.py. The checksum turns a damaged chunk into an error.
SAMPLE_CODECS = (BloscCodec(cname="lz4", clevel=1, shuffle="noshuffle"), Crc32cCodec())
_TIME_CODECS = (BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"), Crc32cCodec())


def store_at(url: str) -> Any:
    """Zarr would take a path that holds "::" for a chain of URLs."""
    return LocalStore(url) if "::" in url and "://" not in url else url


def write_zarr(parts: Parts, url: str, run: Run) -> None:
    if "://" not in url:
        _check_folder_names(parts.names())
    rest = stream(parts, url, run)
    with _quiet():
        rest.to_zarr(store_at(url), mode="a", zarr_format=3, consolidated=True)


def stream(parts: Parts, url: str, run: Run) -> xr.Dataset:
    """Write the large variables, and return the rest, computed in the same pass."""
    for name in parts.names():
        if re.search(r"[/\\]|^\.*$|^zarr\.json$", name):
            raise EmgError(f'A store cannot hold a variable or coord named "{name}". Rename it.')
    group = zarr.create_group(store_at(url), zarr_format=3)
    arrays = {name: regular(variable) for name, variable in parts.streamed.items()}
    for name, array in arrays.items():
        group.create_array(
            name,
            shape=array.shape,
            chunks=array.chunksize,
            dtype=array.dtype,
            fill_value=blank_of(array.dtype),
            compressors=_TIME_CODECS if name == "time" else SAMPLE_CODECS,
            dimension_names=[str(dim) for dim in parts.streamed[name].dims],
            attributes=parts.streamed[name].attrs,
        )
    lazy = parts.lazy()
    writes = writing(list(arrays.values()), [_Writer(url, name) for name in arrays])
    values = run(*lazy.values(), *writes)
    return parts.gathered(dict(zip(lazy, values, strict=False)))


def _check_folder_names(names: list[str]) -> None:
    """Each name becomes a folder, and these systems would refuse, alter or merge some."""
    folded = Counter(name.casefold() for name in names)
    for name in names:
        if sys.platform == "win32" and re.search(r'[<>:"|?*]|[. ]$', name):
            raise EmgError(f'"{name}" cannot name a folder on Windows. Rename it, or save as .nc.')
        if sys.platform in ("win32", "darwin") and folded[name.casefold()] > 1:
            raise EmgError(
                f'"{name}" and another variable or coord differ only in case, which folders here '
                "cannot. Rename one, or save as .nc."
            )


@dataclass(frozen=True)
class _Writer:
    url: str
    name: str

    def __call__(self, region: Region, block: np.ndarray) -> None:
        # Opened anew, so that a worker which cannot see the folder fails instead of making its own.
        try:
            array = zarr.open_array(store_at(self.url), path=self.name, mode="r+", zarr_format=3)
        except FileNotFoundError:
            raise EmgError(
                f"A worker cannot see {self.url}. Save to a disk that all workers share, or a URL."
            ) from None
        array[region] = block


def read_zarr(place: Place) -> Labelled:
    file = zarr_root(place)
    check_format(zarr_attrs(place), place.shown)
    with _quiet():
        ds = xr.open_dataset(
            store_at(place.url),
            engine="zarr",
            cache=False,
            create_default_indexes=False,
            decode_timedelta=TIME_SPANS,
        )
    readers = {name: _reader(place, str(name), ds.variables[name]) for name in ds.data_vars}
    return restore(ds, file, readers.__getitem__)


def zarr_root(place: Place) -> File:
    """The file that changes whenever a store is replaced."""
    if place.holds(UNFINISHED):
        raise EmgError(
            f"{place.shown} is unfinished: a save to it is running or was interrupted. Wait for "
            "it, or save again."
        )
    for name in filter(place.holds, ZARR_ROOTS):
        return place.file(name)
    raise EmgError(
        f"{place.shown} is not a Zarr store. For a folder of recordings, use open_study."
    )


def zarr_attrs(place: Place) -> dict[str, Any]:
    return zarr.open_group(store_at(place.url), mode="r", use_consolidated=False).attrs.asdict()


def _reader(place: Place, name: str, variable: xr.Variable) -> Callable[[Region], np.ndarray]:
    """Our own waveforms are read directly, which is twice as fast as Zarr's one event loop."""
    if place.system is None and is_streamed(variable) and place.holds(f"{name}/zarr.json"):
        array = zarr.open_array(store_at(place.url), path=name, mode="r")
        layout = json.loads(place.file(f"{name}/zarr.json").read())
        codecs = [codec["name"] for codec in layout["codecs"]]
        plain = variable.dtype == array.dtype and array.attrs.keys() <= variable.attrs.keys()
        if plain and codecs == ["bytes", "blosc", "crc32c"] and _is_ours(layout, array):
            return partial(_read_chunk, f"{place.path}/{name}/c", array.chunks, array.dtype)
    return partial(_read_region, variable)


def _is_ours(layout: dict[str, Any], array: Any) -> bool:
    return (
        layout["chunk_key_encoding"] == {"name": "default", "configuration": {"separator": "/"}}
        and layout["codecs"][0].get("configuration", {}).get("endian", "little") == sys.byteorder
        and np.array_equal(array.fill_value, blank_of(array.dtype), equal_nan=True)
    )


def _read_region(variable: xr.Variable, region: Region) -> np.ndarray:
    return variable[region].values


def _read_chunk(folder: str, chunk: tuple[int, ...], dtype: Any, region: Region) -> np.ndarray:
    index = (str(part.start // size) for part, size in zip(region, chunk, strict=True))
    shape = tuple(part.stop - part.start for part in region)
    try:
        packed = Path(folder, *index).read_bytes()
    except FileNotFoundError:  # Padding is not stored.
        return padding(shape, dtype)
    values = np.empty(chunk, dtype)
    content = CRC32C(location="end").decode(packed)
    if int.from_bytes(packed[4:8], "little") != values.nbytes:  # The size in Blosc's header.
        raise ValueError("a chunk has the wrong size")
    Blosc().decode(content, values)
    return values[tuple(map(slice, shape))]


@contextmanager
def _quiet() -> Iterator[None]:
    """Zarr warns that consolidated metadata is an extension, and xarray warns without it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*[Cc]onsolidated metadata")
        yield
