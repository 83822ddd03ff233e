"""Where an output goes: what may be replaced there, and how a new one takes its place."""

import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import fsspec

from emgxr.errors import EmgError, OutputExistsError
from emgxr.formats.files import File, locate
from emgxr.storage import atomic

ZARR_ROOTS = ("zarr.json", ".zgroup")
# Where nothing can be renamed, this file is in a store for as long as the store is incomplete.
UNFINISHED = "emgxr-unfinished"


@dataclass(frozen=True)
class Place:
    """A path on this machine, or one within an fsspec file system."""

    shown: str
    path: str
    system: Any = None

    @classmethod
    def of(cls, given: str | Path) -> "Place":
        system, path = locate(given)
        if system is None:
            return cls(str(given), str(Path(path).resolve()))
        system.invalidate_cache()
        return cls(str(given), str(path).rstrip("/"), system)

    @property
    def files(self) -> Any:
        return self.system or fsspec.filesystem("file")

    @property
    def url(self) -> str:
        return self.system.unstrip_protocol(self.path) if self.system else self.path

    @property
    def name(self) -> str:
        return (PurePosixPath if self.system else Path)(self.path).name

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix.lower()

    def beside(self, name: str) -> "Place":
        return Place(name, self.path.removesuffix(self.name) + name, self.system)

    def exists(self) -> bool:
        return bool(self.files.exists(self.path))

    def lies_in(self, path: str, system: Any = None) -> bool:
        """Whether this is `path` or inside it, however either is spelled or linked."""
        if self.system or system:
            return self.system == system and f"{self.path}/".startswith(f"{path}/")
        for folder in (Path(self.path), *Path(self.path).parents):
            with suppress(OSError):
                if folder.samefile(path):
                    return True
        return False

    def holds(self, name: str) -> bool:
        return bool(self.files.isfile(f"{self.path}/{name}"))

    def file(self, name: str | None = None) -> File:
        return File.at(f"{self.path}/{name}" if name else self.path, self.shown, self.system)

    def remove(self) -> None:
        with suppress(FileNotFoundError):
            self.files.rm(self.path, recursive=True)


def check_replaceable(place: Place, overwrite: bool) -> None:
    """Refuse to replace anything unasked, and ever to replace a folder that is not a store."""
    place.files.invalidate_cache()
    if not place.exists() or (place.holds(UNFINISHED) and _only_zarr(place)):
        return
    folder, wanted = place.files.isdir(place.path), place.suffix == ".zarr"
    if folder and wanted and not place.files.ls(place.path):
        return
    if folder != wanted or (folder and not _only_zarr(place)):
        what = "a folder that is not a store, or holds more than one" if folder else "not a store"
        raise OutputExistsError(
            f"{place.shown} is {what}, so it will not be replaced. Choose another name, or move it "
            "away yourself."
        )
    if not overwrite:
        raise OutputExistsError(
            f"{place.shown} already exists. Choose another name, or give overwrite=True."
        )


def _only_zarr(place: Place) -> bool:
    """Whether a folder holds a store, and nothing that a user has put beside its arrays."""
    if not any(map(place.holds, ZARR_ROOTS)):
        return place.holds(UNFINISHED)
    names = [PurePosixPath(entry).name for entry in place.files.ls(place.path, detail=False)]
    own = (
        *ZARR_ROOTS,
        UNFINISHED,
        "Thumbs.db",
        "desktop.ini",
        ".DS_Store",
        ".zattrs",
        ".zmetadata",
    )
    return all(
        name in own or place.holds(f"{name}/zarr.json") or place.holds(f"{name}/.zarray")
        for name in names
        if not name.startswith("._")  # macOS adds these on shared and removable disks.
    )


@contextmanager
def drafting(place: Place, overwrite: bool) -> Iterator[str]:
    """Somewhere to write, which becomes the output if the block succeeds.

    For a file that is always a local path, in a folder that serves as scratch space.
    """
    check = partial(check_replaceable, place, overwrite)
    if place.system is None:
        with atomic.replacing(Path(place.path), check) as draft:
            yield str(draft)
        return
    check()
    upload = place.beside(f".{place.name}.{uuid.uuid4().hex[:12]}.partial")
    try:
        if place.suffix == ".zarr":
            yield upload.url
            _publish(upload, place, check)
        else:
            with tempfile.TemporaryDirectory() as folder:
                yield str(Path(folder, "new"))
                place.system.put_file(str(Path(folder, "new")), upload.path)
            check()
            place.system.mv(upload.path, place.path)
    finally:
        upload.remove()


def _publish(upload: Place, place: Place, check: Callable[[], None]) -> None:
    """Copy a finished store into place, marked as unfinished until its root is there too."""
    system, mark, ours = place.system, f"{place.path}/{UNFINISHED}", upload.name.encode()
    check()
    system.pipe_file(mark, ours)
    system.invalidate_cache()
    # The root goes first and comes last, so that plain xarray refuses a half-made store as well.
    for name in filter(place.holds, ZARR_ROOTS):
        system.rm_file(f"{place.path}/{name}")
    if old := [path for path in system.find(place.path) if not path.endswith(f"/{UNFINISHED}")]:
        system.rm(old)
    names = [path.partition(f"{upload.name}/")[2] for path in system.find(upload.path)]
    for batch in ([name for name in names if name != "zarr.json"], ["zarr.json"]):
        if batch:
            system.copy(*([f"{root.path}/{name}" for name in batch] for root in (upload, place)))
        system.invalidate_cache()
        if not (place.holds(UNFINISHED) and system.cat_file(mark) == ours):
            system.pipe_file(mark, ours)
            raise EmgError(
                f"{place.shown}: another run wrote this store at the same moment, so it is marked "
                "as unfinished. Save again, or give each run an output of its own."
            )
    system.rm_file(mark)
