"""A file on disk or behind an fsspec URL, as it was when the study was opened."""

import hashlib
import io
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from emgxr.errors import EmgError, MissingLibraryError, NotFoundError

# Where a file system tells nothing but a size, each look gives a new version that begins so.
_UNKNOWN = "unknown-"
_MARKS = ("ETag", "etag", "generation", "CRC", "Content-MD5", "Digest", "mtime", "LastModified")
_MARKS_OF_TIME = ("Last-Modified", "last_modified", "modify", "created")
_STATUS = re.compile(r"\(=([0-9a-f]+),([0-9a-f]+),([0-9a-f]+)=\)")


class Status(NamedTuple):
    """The part of a local file's version that can move while its content stays.

    The time of the last change of status gives away an edit that kept the modification time. A
    hard link, such as a backup makes, moves it too, but moves the count of links with it.
    """

    changed: str
    inode: str
    links: str

    def __str__(self) -> str:
        return f"(={','.join(self)}=)"


def split_version(version: str) -> tuple[str, list[Status]]:
    """A text that holds versions, as what must stay the same and each file's status."""
    return _STATUS.sub("", version), [Status(*found) for found in _STATUS.findall(version)]


def same_version(then: str, now: str) -> bool:
    (old, old_statuses), (new, new_statuses) = split_version(then), split_version(now)
    return old == new and all(
        a.changed == b.changed or (a.inode == b.inode and a.links != b.links)
        for a, b in zip(old_statuses, new_statuses, strict=False)
    )


def combined_version(versions: Iterable[str]) -> str:
    """One short version for many, which `same_version` compares as it would each."""
    rest, statuses = split_version("\n".join(versions))
    fields = [_digest(" ".join(column), 8) for column in zip(*statuses, strict=True)]
    return _digest(rest, 24) + (str(Status(*fields)) if fields else "")


def _digest(text: str, length: int) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:length]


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

    @property
    def url(self) -> str:
        """What tells this file from those of any other file system."""
        return self.system.unstrip_protocol(self.path) if self.system else self.path

    def beside(self, name: str) -> "File":
        """Another file in the same folder."""
        folder = self.path.rpartition("/")[0] if self.system else Path(self.path).parent
        shown = "".join(self.name.rpartition("/")[:2]) + name
        return File.at(f"{folder}/{name}", shown, self.system)

    def open(self) -> BinaryIO:
        """A buffered stream with a position of its own, which fails if the file ends early."""
        if self.size < 0:  # It could not be looked at. Trying again gives the reason.
            return (self.system.open if self.system else open)(self.path, "rb")
        if self.system:
            return io.BufferedReader(Ranges(self), 2**18)
        return io.BufferedReader(_OnDisk(self))

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        stop = self.size if stop is None else min(stop, self.size)
        if start >= stop:
            return b""
        if self.system:
            data = self._fetch(start, stop)
        else:
            with open(self.path, "rb") as stream:  # noqa: PTH123 (a Path would double the cost)
                stream.seek(start)
                data = stream.read(stop - start)
        if len(data) != stop - start:
            raise self.cut_short(start, stop - start, len(data))
        return data

    def _fetch(self, start: int, stop: int) -> bytes:
        from emgxr.formats.file_systems import read_range

        try:
            return read_range(self, start, stop)
        except (EmgError, OSError):
            self.check_unchanged()
            raise

    def cut_short(self, start: int, asked: int, given: int) -> EmgError:
        """The error for a read of the wrong length, unless a change of the file explains it."""
        self.check_unchanged()
        return EmgError(
            f"{self.name}: asked for {asked:,} bytes from byte {start:,}, the storage gave "
            f"{given:,}. Try again, or copy the file to a local disk."
        )

    @contextmanager
    def on_disk(self, *companions: "File") -> Iterator[Path]:
        """A path for libraries that take nothing else. Remote files are fetched for the while."""
        if not self.system:
            yield Path(self.path)
            return
        with tempfile.TemporaryDirectory() as folder:
            for file in (self, *companions):
                with file.open() as source, Path(folder, Path(file.path).name).open("wb") as copy:
                    shutil.copyfileobj(source, copy, 2**24)
            yield Path(folder, Path(self.path).name)

    def is_unchanged(self) -> bool:
        try:
            size, version = _size_and_version(self.path, self.system)
        except (FileNotFoundError, NotADirectoryError):
            return False
        unknown = version.startswith(_UNKNOWN) and self.version.startswith(_UNKNOWN)
        return size == self.size and (
            version == self.version or unknown or same_version(self.version, version)
        )

    def check_unchanged(self) -> None:
        if not self.is_unchanged():
            raise changed(self.name)


def changed(name: str) -> EmgError:
    return EmgError(
        f"{name}: the file has changed or gone since the study was opened. Open the study again."
    )


class Ranges(io.RawIOBase):
    """A stream that reads each stretch by itself, and so keeps nothing open."""

    def __init__(self, file: File) -> None:
        self.file, self.place = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        place = offset + (0, self.place, self.file.size)[whence]
        if place < 0:
            raise OSError(f"{self.file.name} has no byte {place}")
        self.place = place
        return place

    def readinto(self, buffer: Any) -> int:
        data = self.file.read(self.place, self.place + len(buffer))
        buffer[: len(data)] = data
        self.place += len(data)
        return len(data)

    def readall(self) -> bytes:
        data = self.file.read(self.place)
        self.place += len(data)
        return data


class _OnDisk(io.FileIO):
    def __init__(self, file: File) -> None:
        super().__init__(file.path)
        self.file = file

    def readinto(self, buffer: Any) -> int:
        count = super().readinto(buffer) or 0
        if not count and len(buffer):
            self._check_at_end()
        return count

    def readall(self) -> bytes:
        data = super().readall()
        self._check_at_end()
        return data

    def _check_at_end(self) -> None:
        if (place := self.tell()) < self.file.size:
            raise self.file.cut_short(place, self.file.size - place, 0)


def locate(path: str | os.PathLike[str]) -> tuple[Any, str]:
    """The fsspec file system of a URL, or None for this machine's own, and the path within it."""
    text = os.fspath(path) if "://" not in str(path) else str(path)
    if "://" in text:
        from emgxr.formats.file_systems import system_of

        try:
            system, text = system_of(text)
        except EmgError:
            raise
        except ImportError as error:
            raise MissingLibraryError(
                f"{path}: this kind of URL needs a library. {error}"
            ) from None
        except (ValueError, OSError) as error:
            raise EmgError(f"{path}: this URL cannot be opened ({error}). Check it.") from None
        if system:
            return system, text.rstrip("/")
    # Links are kept as they are named, since folder names become labels.
    return None, os.path.abspath(os.path.expanduser(text))  # noqa: PTH100, PTH111


def status_mark(info: dict[str, Any]) -> tuple[int, str]:
    """The size and version in what fsspec says of a file."""
    mark = next((info[name] for name in (*_MARKS, *_MARKS_OF_TIME) if info.get(name)), None)
    return info["size"], str(mark or _UNKNOWN + uuid.uuid4().hex)


def _size_and_version(path: str, system: Any) -> tuple[int, str]:
    if not system:
        found = os.stat(path)  # noqa: PTH116 (a Path would double the cost)
        status = f"(={abs(found.st_ctime_ns)},{found.st_ino},{found.st_nlink}=)"
        return found.st_size, f"{found.st_mtime_ns}{status}"
    system.invalidate_cache(path)
    return status_mark(system.info(path))
