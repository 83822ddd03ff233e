"""Zarr stores."""

import sys
import warnings
from collections.abc import Iterator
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

from emgxr import schema
from emgxr.chunks.blocks import blank_of, padding
from emgxr.chunks.computing import Run
from emgxr.chunks.disk_arrays import Read, regular, writing
from emgxr.chunks.grid import Region
from emgxr.errors import EmgError, listing, warn
from emgxr.formats.file_systems import Web
from emgxr.formats.files import File, changed
from emgxr.storage.contents import TIME_SPANS, Parts, check_format, reading_of, restore
from emgxr.storage.outputs import Place
from emgxr.storage.zarr_folder import (
    INVENTORY,
    ChunkFiles,
    FolderStore,
    Snapshot,
    write_inventory,
    zarr_root,
)

# Chosen by benchmarks/store_tuning.py. The checksum turns a damaged chunk into an error.
SAMPLE_CODECS = (BloscCodec(cname="lz4", clevel=1, shuffle="noshuffle"), Crc32cCodec())
_TIME_CODECS = (BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"), Crc32cCodec())
_UNWRITTEN = 0xA5  # A byte that shows where decoding has not reached.


def write_zarr(parts: Parts, draft: Place, run: Run) -> None:
    rest = stream(parts, draft, run)
    with _quiet():
        rest.to_zarr(FolderStore(draft), mode="a", zarr_format=3, consolidated=False)
        write_inventory(draft)
        zarr.consolidate_metadata(FolderStore(draft), zarr_format=3)


def stream(parts: Parts, draft: Place, run: Run) -> xr.Dataset:
    """Write the large variables, and return the rest, computed in the same pass."""
    if not draft.system:
        Path(draft.path).mkdir()
    group = zarr.create_group(FolderStore(draft), zarr_format=3)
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
    writes = writing(list(arrays.values()), [_Writer(draft, name) for name in arrays])
    values = run(*lazy.values(), *writes)
    return parts.gathered(dict(zip(lazy, values, strict=False)))


def staged(parts: Parts, folder: Place, run: Run) -> xr.Dataset:
    """Everything computed in one pass, for a writer that goes through it in order.

    The large variables wait in `folder`, and only what is selected of them is read.
    """
    numbered = {str(k): xr.Variable(v.dims, v.data) for k, v in enumerate(parts.streamed.values())}
    rest = stream(Parts(numbered, parts.rest), folder, run)
    stored = _opened(folder, consolidated=False, decode_cf=False).variables
    large = {name: stored[str(k)] for k, name in enumerate(parts.streamed)}
    for name, variable in large.items():
        variable.attrs = parts.streamed[name].attrs
    return parts.joined(rest, large)


@dataclass(frozen=True)
class _Writer:
    draft: Place
    name: str

    def __call__(self, region: Region, block: np.ndarray) -> None:
        # Opened anew, so that a worker which cannot see the folder fails instead of making its own.
        try:
            array = zarr.open_array(
                FolderStore(self.draft), path=self.name, zarr_format=3, mode="r+"
            )
        except FileNotFoundError:
            raise EmgError(
                f"A worker cannot see {self.draft.url}. Save to a disk that all workers share, or "
                "a URL."
            ) from None
        array[region] = block
        if self.draft.system and not self.draft.existing(["zarr.json"]):
            self.draft.remove()
            raise EmgError(f"{self.draft.shown}: the save was given up while a worker wrote to it.")


def read_zarr(place: Place) -> Any:
    with _quiet():
        snapshot = Snapshot.of(place)
        check_format(snapshot.attrs, place.shown)
        snapshot.check_whole()
        ds = _opened(place, decode_timedelta=TIME_SPANS)
    restored = restore(ds, place.shown, (place.url, snapshot.version), partial(_plan, snapshot, ds))
    snapshot.root.check_unchanged()
    if snapshot.inventory is None and "emgxr_format" in snapshot.attrs:
        _warn_of_holes(snapshot, restored)
    return restored


def _opened(place: Place, **options: Any) -> xr.Dataset:
    store: Any = FolderStore(place, read_only=True)
    return xr.open_dataset(
        store, engine="zarr", cache=False, create_default_indexes=False, **options
    )


def zarr_version(place: Place) -> str:
    with _quiet():
        return Snapshot.of(place).version


def zarr_attrs(place: Place) -> dict[str, Any]:
    zarr_root(place)
    return zarr.open_group(FolderStore(place), mode="r", use_consolidated=False).attrs.asdict()


def _warn_of_holes(snapshot: Snapshot, restored: Any) -> None:
    """Without an inventory, an absent chunk where values are due may be lost or may be blank."""
    ds = restored.to_dataset() if isinstance(restored, xr.DataArray) else restored
    due: list[str] = []
    for name, array in snapshot.arrays.items() if isinstance(ds, xr.Dataset) else ():
        if name not in ds.variables:
            continue
        variable, chunks = ds.variables[name], ChunkFiles.of(array)
        # If xarray wrote a waveform, it may have done so after `where`.
        if name in schema.WAVEFORMS and "time" in variable.dims:
            due += [] if "_FillValue" in array.attrs else _with_samples(ds, variable, chunks)
        elif name in ("features", "psd", "duration", "participant", "channel", "feature", "time"):
            held = any(key in snapshot.files for key in chunks.names())
            due += [] if held or variable.dtype.kind in "iu" else chunks.names()
    if holes := [key for key in due if key not in snapshot.files]:
        warn(
            f"{snapshot.place.shown} lacks {listing(holes, 3)}, which is read as missing. If there "
            "were values there, the store was copied in part: copy it again. If not, save it anew "
            "to end this warning."
        )


def _with_samples(ds: xr.Dataset, waveform: xr.Variable, chunks: ChunkFiles) -> Iterator[str]:
    """The chunks that lie within a recording's duration."""
    if waveform.dims[-1] != "time" or {"epoch", "lag"} & set(waveform.dims):
        return
    try:
        lengths = schema.lengths(ds).set_dims(waveform.isel(time=0).sizes).values
    except ValueError:  # Its time axis or its durations are no longer a study's.
        return
    for index in np.ndindex(chunks.grid[:-1]):
        rows = tuple(slice(k * n, (k + 1) * n) for k, n in zip(index, chunks.sizes, strict=False))
        count = -(-lengths[rows].max() // chunks.sizes[-1])
        yield from (chunks.name((*index, j)) for j in range(count))


def _plan(snapshot: Snapshot, ds: xr.Dataset, name: str) -> Any:
    """What gives, for a region of a variable, the call that reads it."""
    array, variable, place = snapshot.arrays[name], ds.variables[name], snapshot.place
    chunks, direct = ChunkFiles.of(array), _is_plain(array, variable)
    # A web server tells the time of a change only to the second.
    save = snapshot.inventory["id"] if snapshot.inventory and isinstance(place.system, Web) else ""

    def plan(region: Region) -> Read:
        files = {key: snapshot.files.get(key) for key in chunks.under(region)}
        if direct:
            (file,) = files.values()
            read = partial(_read_chunk, file, chunks.sizes, array.dtype, region)
        else:
            read = partial(_read_region, variable, region)
        return _Unchanged(read, name, place, snapshot.root, save, files)

    return plan


@dataclass(frozen=True, slots=True)
class _Unchanged:
    """Reads a chunk, unless the store was replaced or that part rewritten since it was opened."""

    read: Read
    variable: str
    place: Place
    root: File
    save: str
    files: dict[str, File | None]

    def __call__(self) -> np.ndarray:
        try:
            with reading_of(self.place.shown, self.variable):
                return self.read()
        finally:
            if not self._is_unchanged():
                raise changed(self.place.shown)

    def _is_unchanged(self) -> bool:
        return (
            self.root.is_unchanged()
            and all(file.is_unchanged() for file in self.files.values() if file)
            and not self.place.existing(key for key, file in self.files.items() if not file)
            and (not self.save or self.save.encode() in self._inventory())
        )

    def _inventory(self) -> bytes:
        found = self.place.existing([f"{INVENTORY}/zarr.json"]).values()
        return next(iter(found), self.root).read()


def _is_plain(array: Any, variable: xr.Variable) -> bool:
    """Our own waveforms are read directly, which is twice as fast as Zarr's one event loop."""
    codecs = array.metadata.to_dict().get("codecs", ())
    return (
        [codec["name"] for codec in codecs] == ["bytes", "blosc", "crc32c"]
        and codecs[0].get("configuration", {}).get("endian", "little") == sys.byteorder
        and variable.dtype == array.dtype
        and array.attrs.keys() - {"coordinates"} <= variable.attrs.keys()
        and np.array_equal(array.fill_value, blank_of(array.dtype), equal_nan=True)
    )


def _read_region(variable: xr.Variable, region: Region) -> np.ndarray:
    return variable[region].values


def _read_chunk(
    file: File | None, chunk: tuple[int, ...], dtype: Any, region: Region
) -> np.ndarray:
    shape = tuple(part.stop - part.start for part in region)
    if file is None:  # Padding is not stored.
        return padding(shape, dtype)
    content, values = CRC32C(location="end").decode(file.read()), np.empty(chunk, dtype)
    # Blosc refuses too little room, but would leave the end of too much as it found it.
    end = values.reshape(-1).view(np.uint8)[-1:]
    end[:] = _UNWRITTEN
    Blosc().decode(content, values)
    if end[0] == _UNWRITTEN and len(Blosc().decode(content)) != values.nbytes:
        raise ValueError("a chunk has the wrong size")
    return values[tuple(map(slice, shape))]


@contextmanager
def _quiet() -> Iterator[None]:
    """Zarr warns that consolidated metadata is an extension, and xarray warns without it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*[Cc]onsolidated metadata")
        yield
