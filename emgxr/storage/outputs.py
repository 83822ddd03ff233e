"""Where an output goes: what may be replaced there, and how a new one takes its place."""

import os
import shutil
import tempfile
import threading
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

import fsspec

from emgxr.errors import EmgError, OutputExistsError
from emgxr.formats.file_systems import ReadOnly
from emgxr.formats.files import File, locate, status_mark
from emgxr.storage import atomic

ZARR_ROOTS = ("zarr.json", ".zgroup")
# Where nothing can be renamed, this file is in a store for as long as the store is incomplete.
UNFINISHED = "emgxr-unfinished"
_REQUESTS = 16  # At once, to a remote file system.

T = TypeVar("T")


@dataclass(frozen=True)
class Place:
    """A path on this machine, or one within an fsspec file system.

    fsspec's `rm`, `copy`, `mv`, `cat` and `put` take ``[``, ``*`` and ``?`` for a pattern, and
    would reach other files. Only its calls on single files are used.
    """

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

    def at(self, path: str) -> "Place":
        """Another path on the same file system."""
        return Place(self.shown, path, self.system)

    def inside(self, name: str) -> "Place":
        return Place(self.shown, f"{self.path}/{name}".rstrip("/"), self.system)

    def names(self) -> list[str]:
        """What this folder holds."""
        self.files.invalidate_cache(self.path)
        with suppress(FileNotFoundError):
            paths = self.files.ls(self.path, detail=False)
            return [PurePosixPath(p).name for p in paths if p.strip("/") != self.path.strip("/")]
        return []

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

    def contents(self) -> dict[str, File]:
        """Every file below this folder, by its path from here."""
        if not self.system:
            walk = os.walk(self.path, followlinks=True)
            paths = [f"{folder}{os.sep}{name}" for folder, _, names in walk for name in names]
            return self.existing(path[len(self.path) + 1 :].replace(os.sep, "/") for path in paths)
        self.system.invalidate_cache()
        root = f"{self.path}/".lstrip("/")
        listed = {
            path.lstrip("/").removeprefix(root): info
            for path, info in self.system.find(self.path, detail=True).items()
            if path.lstrip("/").startswith(root) and not path.endswith("/")
        }
        # A listing may give times in another form than a look at one file does.
        tagged = {
            name: File(self.shown, self.inside(name).path, *status_mark(info), self.system)
            for name, info in listed.items()
            if info.get("ETag") or info.get("etag")
        }
        return tagged | self.existing(listed.keys() - tagged.keys())

    def existing(self, names: Iterable[str]) -> dict[str, File]:
        """Those of the files in this folder that are there."""

        def look(name: str) -> tuple[str, File | None]:
            with suppress(FileNotFoundError):
                return name, self.file(name)
            return name, None

        return {name: file for name, file in self.each(look, names) if file}

    def each(self, request: Callable[[str], T], names: Iterable[str]) -> list[T]:
        """Requests to a remote file system mostly wait, so they go out side by side."""
        names = list(names)
        if len(names) < 2 or not self.system or "memory" in self.system.protocol:
            return list(map(request, names))
        pool = ThreadPoolExecutor(_REQUESTS)
        try:
            return list(pool.map(request, names))
        finally:
            pool.shutdown(cancel_futures=True)

    def remove(self, but: str | None = None) -> None:
        """Remove a file or a folder. On a remote file system, the file `but` can be spared."""
        if not self.system:
            with suppress(FileNotFoundError):
                (shutil.rmtree if Path(self.path).is_dir() else os.remove)(self.path)
            return

        def remove_file(path: str) -> None:
            with suppress(FileNotFoundError):
                self.system.rm_file(path)

        self.system.invalidate_cache()
        found = self.system.find(self.path, withdirs=True, detail=True)
        folders = {path for path, info in found.items() if info.get("type") == "directory"}
        files = [path for path in found.keys() - folders if path.rpartition("/")[2] != but]
        # The root goes first, which tells workers that still write to a draft to clear up.
        for root in (True, False):
            self.each(remove_file, [p for p in files if (p == f"{self.path}/zarr.json") == root])
        # S3 has no folders but its buckets, which must stay.
        for path in sorted(folders, reverse=True) if "s3" not in self.system.protocol else ():
            with suppress(OSError):
                self.system.rmdir(path)
        self.system.invalidate_cache()


def check_writable(place: Place) -> None:
    if isinstance(place.system, ReadOnly):
        raise EmgError(
            f"{place.shown}: archives and web servers can only be read. Save to a folder or an "
            "object store."
        )


def check_replaceable(place: Place, overwrite: bool) -> None:
    """Refuse to replace anything unasked, and ever to replace a folder that is not a store."""
    check_writable(place)
    place.files.invalidate_cache()
    if not place.exists() or (place.holds(UNFINISHED) and _only_zarr(place)):
        return
    folder, wanted = place.files.isdir(place.path), place.suffix == ".zarr"
    if folder and wanted and not place.names():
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
        for name in place.names()
        if not name.startswith("._")  # macOS adds these on shared and removable disks.
    )


@contextmanager
def drafting(place: Place, overwrite: bool) -> Iterator[str]:
    """Somewhere to write, which becomes the output if the block succeeds.

    For a file that is always a local path, in a folder that serves as scratch space. For a store
    it is a path on the store's own file system.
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
            yield upload.path
            _publish(upload, place, check)
        else:
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                yield str(Path(folder, "new"))
                place.system.put_file(str(Path(folder, "new")), upload.path)
            check()
            place.system.cp_file(upload.path, place.path)
    finally:
        WRITES.end(upload.path)
        upload.remove()


class _Writes:
    """This process's writes to remote drafts. After Ctrl-C or an error, some are still running."""

    def __init__(self) -> None:
        self.running: Counter[str] = Counter()
        self.ended: set[str] = set()
        self.change = threading.Condition()

    @contextmanager
    def to(self, draft: str) -> Iterator[None]:
        with self.change:
            if draft in self.ended:
                raise FileNotFoundError(draft)
            self.running[draft] += 1
        try:
            yield
        finally:
            with self.change:
                self.running[draft] -= 1
                self.change.notify_all()

    def end(self, draft: str) -> None:
        """Allow no more, and wait for those that have begun."""
        with self.change:
            self.ended.add(draft)
            self.change.wait_for(lambda: not self.running[draft])


WRITES = _Writes()


def _publish(upload: Place, place: Place, check: Callable[[], None]) -> None:
    """Copy a finished store into place, marked as unfinished until its root is there too."""
    system, mark, ours = place.system, f"{place.path}/{UNFINISHED}", upload.name.encode()

    def copy(name: str) -> None:
        system.cp_file(f"{upload.path}/{name}", f"{place.path}/{name}")

    check()
    system.pipe_file(mark, ours)
    system.invalidate_cache()
    # The root goes first and comes last, so that plain xarray refuses a half-made store as well.
    for name in filter(place.holds, ZARR_ROOTS):
        system.rm_file(f"{place.path}/{name}")
    place.remove(but=UNFINISHED)
    for batch in (upload.contents().keys() - {"zarr.json"}, {"zarr.json"}):
        place.each(copy, batch)
        system.invalidate_cache()
        if not (place.holds(UNFINISHED) and system.cat_file(mark) == ours):
            system.pipe_file(mark, ours)
            raise EmgError(
                f"{place.shown}: another run wrote this store at the same moment, so it is marked "
                "as unfinished. Save again, or give each run an output of its own."
            )
    system.rm_file(mark)
