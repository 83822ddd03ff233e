"""A file on disk or behind an fsspec URL, as it was when the study was opened."""

import io
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from emgxr.errors import EmgError, MissingLibraryError, NotFoundError


@dataclass(frozen=True, slots=True)
class File:
    name: str  # Relative to the study, with "/" on every system. Messages begin with it.
    path: str  # Absolute, or the path within `system`.
    size: int
    version: str  # Differs whenever the content may.
    system: Any = None  # An fsspec file system, or None for this machine's own.

    @classmethod
    def at(cls, path: str | Path, name: str | None = None, system: Any = None) -> "File":
        path = str(path) if system or os.path.isabs(path) else str(Path(path).absolute())  # noqa: PTH117
        name = name or Path(path).name
        try:
            return cls(name, path, *_size_and_version(path, system), system)
        except FileNotFoundError:
            raise NotFoundError(f"{name}: there is no such file. Check the path.") from None

    def beside(self, name: str) -> "File":
        """Another file in the same folder."""
        folder = self.path.rpartition("/")[0] if self.system else Path(self.path).parent
        shown = "".join(self.name.rpartition("/")[:2]) + name
        return File.at(f"{folder}/{name}", shown, self.system)

    def open(self) -> BinaryIO:
        if self.system and "memory" in self.system.protocol:  # Its threads would share one stream.
            return io.BytesIO(self.system.cat_file(self.path))
        # A Path would cost more than the opening does.
        return (self.system.open if self.system else open)(self.path, "rb")

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        stop = self.size if stop is None else min(stop, self.size)
        if start >= stop:
            return b""
        if self.system:
            return self.system.cat_file(self.path, start=start, end=stop)
        with self.open() as stream:
            stream.seek(start)
            return stream.read(stop - start)

    @contextmanager
    def on_disk(self, *companions: "File") -> Iterator[Path]:
        """A path for libraries that take nothing else. Remote files are fetched for the while."""
        if not self.system:
            yield Path(self.path)
            return
        with tempfile.TemporaryDirectory() as folder:
            for file in (self, *companions):
                with file.open() as source, Path(folder, Path(file.path).name).open("wb") as copy:
                    shutil.copyfileobj(source, copy)
            yield Path(folder, Path(self.path).name)

    def check_unchanged(self) -> None:
        try:
            same = _size_and_version(self.path, self.system) == (self.size, self.version)
        except (FileNotFoundError, NotADirectoryError):
            same = False
        if not same:
            raise EmgError(
                f"{self.name}: the file has changed or gone since the study was opened. "
                "Open the study again."
            )


def locate(path: str | os.PathLike[str]) -> tuple[Any, str]:
    """The fsspec file system of a URL, or None for this machine's own, and the path within it."""
    text = os.fspath(path) if "://" not in str(path) else str(path)
    if "://" in text:
        import fsspec
        from fsspec.implementations.local import LocalFileSystem

        try:
            system, text = fsspec.core.url_to_fs(text)
        except ImportError as error:
            raise MissingLibraryError(
                f"{path}: this kind of URL needs a library. {error}"
            ) from None
        except (ValueError, OSError) as error:
            raise EmgError(f"{path}: this URL cannot be opened ({error}). Check it.") from None
        if not isinstance(system, LocalFileSystem):
            return system, text.rstrip("/")
    # Links are kept as they are named, since folder names become labels.
    return None, os.path.abspath(os.path.expanduser(text))  # noqa: PTH100, PTH111


def status_mark(info: dict[str, Any]) -> tuple[int, str]:
    """The size and version in what fsspec says of a file."""
    marks = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created")
    return info["size"], str(next((info[mark] for mark in marks if info.get(mark)), ""))


def _size_and_version(path: str, system: Any) -> tuple[int, str]:
    if not system:
        status = os.stat(path)  # noqa: PTH116 (a Path would double the cost)
        return status.st_size, f"{status.st_mtime_ns}-{status.st_ctime_ns}"
    system.invalidate_cache(path)
    return status_mark(system.info(path))
