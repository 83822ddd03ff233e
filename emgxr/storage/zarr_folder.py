"""A Zarr store's folder on any file system, and the inventory that shows whether it is whole.

Zarr reads an absent chunk as blank, and padding is never written, so the files alone cannot tell
a whole store from part of one. Each save therefore lists its chunks in an empty group. xarray
passes over that group, keeps it on appending, and does not carry it into a copy.
"""

import asyncio
import base64
import itertools
import os
import uuid
import zlib
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store

from emgxr.chunks.grid import Region
from emgxr.errors import EmgError, listing
from emgxr.formats.file_systems import Web
from emgxr.formats.files import File, combined_version
from emgxr.storage.outputs import UNFINISHED, WRITES, ZARR_ROOTS, Place

INVENTORY = "emgxr_inventory"


class FolderStore(Store):
    """Zarr's way to a `Place`.

    Zarr's own stores delete by pattern, cannot share an archive, and make a draft's folder again
    if a write comes after it was removed.
    """

    supports_writes = supports_deletes = supports_listing = True

    def __init__(self, place: Place, *, read_only: bool = False) -> None:
        super().__init__(read_only=read_only)
        self.place = place

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FolderStore) and self.place == other.place

    def with_read_only(self, read_only: bool = False) -> "FolderStore":
        return FolderStore(self.place, read_only=read_only)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        try:
            return prototype.buffer.from_bytes(await asyncio.to_thread(self._read, key, byte_range))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def _read(self, key: str, part: Any) -> bytes:
        if part is None and self.place.system:
            return self.place.system.cat_file(self.place.inside(key).path)
        file = self.place.file(key)
        if isinstance(part, RangeByteRequest):
            return file.read(part.start, part.end)
        if isinstance(part, OffsetByteRequest):
            return file.read(part.offset)
        return file.read(max(file.size - part.suffix, 0) if part else 0)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> Any:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self.place.holds, key)

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(self._write, key, value.as_numpy_array())

    def _write(self, key: str, content: np.ndarray) -> None:
        if self.place.system:
            with WRITES.to(self.place.path):
                self.place.system.pipe_file(self.place.inside(key).path, content.tobytes())
            return
        path = Path(self.place.path, key)
        if not path.parent.exists():
            for folder in reversed(PurePosixPath(key).parents[:-1]):
                Path(self.place.path, folder).mkdir(exist_ok=True)
        # A cluster may run one task twice at once.
        draft = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}")
        draft.write_bytes(content.data)
        draft.replace(path)

    async def delete(self, key: str) -> None:
        remove = self.place.system.rm_file if self.place.system else os.remove
        with suppress(FileNotFoundError):
            await asyncio.to_thread(remove, self.place.inside(key).path)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(self.place.inside(prefix.strip("/")).names):
            yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in await asyncio.to_thread(self.place.contents):
            if key.startswith(prefix):
                yield key

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")


@dataclass(frozen=True)
class ChunkFiles:
    """How an array is cut into files, and how those are named."""

    prefix: str
    separator: str
    sizes: tuple[int, ...]
    grid: tuple[int, ...]

    @classmethod
    def of(cls, array: Any) -> "ChunkFiles":
        layout, sizes = array.metadata.to_dict(), array.shards or array.chunks
        older = {"name": "v2", "configuration": {"separator": layout.get("dimension_separator")}}
        naming = layout.get("chunk_key_encoding", older)
        separator, first = naming["configuration"]["separator"], naming["name"] == "default"
        start = ("c" + separator * bool(sizes)) if first else "0" * (not sizes)
        grid = tuple(-(-n // max(size, 1)) for n, size in zip(array.shape, sizes, strict=True))
        return cls(f"{array.basename}/{start}", separator, sizes, grid)

    def name(self, index: Iterable[int]) -> str:
        return self.prefix + self.separator.join(map(str, index))

    def names(self, grid: Sequence[int] | None = None) -> Iterator[str]:
        return map(self.name, itertools.product(*map(range, self.grid if grid is None else grid)))

    def under(self, region: Region) -> Iterator[str]:
        pairs = zip(region, self.sizes, strict=True)
        spans = (range(part.start // size, -(-part.stop // size)) for part, size in pairs)
        return map(self.name, itertools.product(*spans))


def write_inventory(place: Place) -> None:
    """Give a finished store an id, and a bit for each chunk that says whether it was written."""
    group, held = zarr.open_group(FolderStore(place), mode="r+", zarr_format=3), place.contents()
    arrays = {}
    for name, array in group.arrays():
        chunks = ChunkFiles.of(array)
        bits = np.packbits(np.array([key in held for key in chunks.names()], bool))
        written = base64.b64encode(zlib.compress(bits.tobytes())).decode()
        arrays[name] = {"grid": chunks.grid, "written": written}
    group.create_group(INVENTORY, attributes={"id": uuid.uuid4().hex, "arrays": arrays})


def zarr_root(place: Place) -> File:
    if place.holds(UNFINISHED):
        raise EmgError(
            f"{place.shown} is unfinished: a save to it is running or was interrupted. Wait for "
            "it, or save again."
        )
    for name in filter(place.holds, ZARR_ROOTS):
        return place.file(name)
    remedy = "If it is a copy of one, copy it again. " * (place.suffix == ".zarr")
    raise EmgError(
        f"{place.shown} is not a Zarr store. {remedy}For a folder of recordings, use open_study."
    )


@dataclass(frozen=True)
class Snapshot:
    """A store's arrays and files, as they were when it was opened."""

    place: Place
    root: File
    attrs: dict[str, Any]
    arrays: dict[str, Any]
    files: dict[str, File]
    inventory: dict[str, Any] | None  # Stores of 0.1.0 and of other programs have none.

    @classmethod
    def of(cls, place: Place) -> "Snapshot":
        root = zarr_root(place)
        group = zarr.open_group(FolderStore(place), mode="r")
        members = dict(group.members())
        inventory = members[INVENTORY].attrs.asdict() if INVENTORY in members else None
        arrays = {name: one for name, one in members.items() if isinstance(one, zarr.Array)}
        names = [name for array in arrays.values() for name in ChunkFiles.of(array).names()]
        # A web server need not list its folders.
        held = place.existing(names) if isinstance(place.system, Web) else place.contents()
        files = {name: held[name] for name in sorted(held.keys() & names)}
        return cls(place, root, group.attrs.asdict(), arrays, files, inventory)

    @property
    def version(self) -> str:
        """A text that changes whenever any part of the store does."""
        parts = [f"{n} {f.size} {f.version}" for n, f in [("", self.root), *self.files.items()]]
        return combined_version([self.inventory["id"] if self.inventory else "", *parts])

    def check_whole(self) -> None:
        lost = []
        for name, listed in self.inventory["arrays"].items() if self.inventory else ():
            if name in self.arrays:
                packed = zlib.decompress(base64.b64decode(listed["written"]))
                bits = np.unpackbits(np.frombuffer(packed, np.uint8))
                written = ChunkFiles.of(self.arrays[name]).names(listed["grid"])
                lost += [key for key in itertools.compress(written, bits) if key not in self.files]
        if lost:
            self.root.check_unchanged()
            raise EmgError(
                f"{self.place.shown} is incomplete: it lacks {listing(lost, 3)}. Copy it again, "
                "or wait for the copy to finish. If you blanked that part yourself, open the "
                "store with xarray.open_zarr and save it anew."
            )
