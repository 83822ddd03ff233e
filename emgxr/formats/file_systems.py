"""Archives and web servers as file systems that threads can share, and whose changes show.

fsspec's own share one stream among the members of a tar archive, never look at an archive again
once it is open, and take whatever a server answers for the range that was asked.
"""

import io
import posixpath
import tarfile
import tempfile
import threading
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import IO, Any
from urllib.parse import unquote, urlsplit

import fsspec
from fsspec.implementations.local import LocalFileSystem

from emgxr.errors import EmgError, require
from emgxr.formats.files import File, Ranges, locate, status_mark

_OPEN_MEMBERS = 16
_LIBRARIES = {"http": "aiohttp", "https": "aiohttp", "s3": "s3fs"}
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, zlib.error, EOFError)


def system_of(url: str) -> tuple[Any, str]:
    """The file system of a URL, or None for this machine's own, and the path within it."""
    kind, _, rest = url.partition("://")
    if kind in ("zip", "tar") and "::" in rest:
        member, _, outer = rest.partition("::")
        system, path = locate(outer)
        return Archive(kind, File.at(path, outer, system)), _tidy(member)
    if kind in _LIBRARIES:
        require(_LIBRARIES[kind], "cluster", f"{url}: this kind of URL")
    system, path = fsspec.url_to_fs(url)
    if kind in ("http", "https"):
        return Web(system), path
    return None if isinstance(system, LocalFileSystem) else system, path


class ReadOnly(fsspec.AbstractFileSystem):
    """A file system that holds no state, and is the same as any other of the same `identity`."""

    cachable = False
    identity: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    def __dask_tokenize__(self) -> str:
        return repr(self.identity)

    def exists(self, path: str, **options: Any) -> bool:
        return self._kind_of(path) is not None

    def isfile(self, path: str) -> bool:
        return self._kind_of(path) == "file"

    def isdir(self, path: str) -> bool:
        return self._kind_of(path) == "directory"

    def _kind_of(self, path: str) -> str | None:
        """fsspec would also take a damaged archive or a failing server for an absent file."""
        try:
            return self.info(path)["type"]
        except FileNotFoundError:
            return None

    def open(self, path: str, mode: str = "rb", *_: Any, **options: Any) -> Any:
        return File(path, path, *status_mark(self.info(path)), self).open()


class Archive(ReadOnly):
    """A zip or tar archive, as it was when it was opened."""

    protocol = ("zip", "tar")

    def __init__(self, kind: str, file: File) -> None:
        super().__init__()
        self.kind, self.file, self.identity = kind, file, (kind, file.url, file.size)

    def unstrip_protocol(self, name: str) -> str:
        return f"{self.kind}://{name}::{self.file.url}"

    def info(self, path: str, **options: Any) -> dict[str, Any]:
        entries = _members(self.kind, self.file).entries if self.file.is_unchanged() else {}
        if _tidy(path) not in entries:
            raise FileNotFoundError(path)
        return entries[_tidy(path)]

    def ls(self, path: str, detail: bool = True, **options: Any) -> list[Any]:
        own, members = self.info(path), _members(self.kind, self.file)
        names = sorted(members.children[own["name"]]) if own["type"] != "file" else [own["name"]]
        return [members.entries[name] for name in names] if detail else names

    def cat_file(self, path: str, start: Any = None, end: Any = None, **options: Any) -> bytes:
        return _members(self.kind, self.file).read(_tidy(path), start or 0, end)


def _tidy(member: str) -> str:
    return "/".join(part for part in member.split("/") if part not in ("", "."))


class _Members:
    """An archive's index. Members are read one at a time, since they share its stream."""

    def __init__(self, kind: str, file: File) -> None:
        self.file, self.lock = file, threading.Lock()
        self.entries: dict[str, dict[str, Any]] = {"": _folder("")}
        self.children: dict[str, set[str]] = defaultdict(set)
        self.members: dict[str, Any] = {}
        self.streams: dict[str, IO[bytes]] = {}
        stream = io.BufferedReader(Ranges(file), 2**18 if file.system else 2**14)
        with self._reading():
            (self._index_zip if kind == "zip" else self._index_tar)(stream)

    def _index_zip(self, stream: IO[bytes]) -> None:
        archive = zipfile.ZipFile(stream)
        self.opener: Any = archive.open
        for member in archive.infolist():
            if not member.is_dir():
                self._add(member.filename, member, member.file_size, CRC=f"{member.CRC:08x}")

    def _index_tar(self, stream: IO[bytes]) -> None:
        archive = tarfile.open(fileobj=stream)  # noqa: SIM115 (its stream keeps nothing open)
        self.opener = archive.extractfile
        for member in archive.getmembers():
            size = member.size if member.isfile() else _linked_size(archive, member)
            if size is not None:
                # A member has no checksum of its content, so it changes with its archive.
                self._add(member.name, member, size, mtime=f"{self.file.size}-{self.file.version}")

    def _add(self, name: str, member: Any, size: int, **marks: str) -> None:
        name = _tidy(name)
        self.entries[name] = {"name": name, "type": "file", "size": size, **marks}
        self.members[name] = member
        while name:
            name, child = posixpath.dirname(name), name
            self.children[name].add(child)
            self.entries.setdefault(name, _folder(name))

    def read(self, name: str, start: int, stop: int | None) -> bytes:
        if name not in self.members:
            raise FileNotFoundError(name)
        with self.lock, self._reading():
            # A compressed member can only be read onwards, so the latest ones keep their place.
            stream = self.streams.pop(name, None) or self.opener(self.members[name])
            stream.seek(start)
            data = stream.read() if stop is None else stream.read(stop - start)
            self.streams[name] = stream
            if len(self.streams) > _OPEN_MEMBERS:
                del self.streams[next(iter(self.streams))]
            return data

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            self.file.check_unchanged()
            cause = str(error).partition("\n")[0].rstrip(":")
            raise EmgError(
                f"{self.file.name} is damaged, or is not an archive ({cause}). Copy it again."
            ) from error
        except (RuntimeError, NotImplementedError) as error:  # A password, or Deflate64.
            raise EmgError(
                f"{self.file.name} cannot be read as it is ({error}). Unpack it first."
            ) from error


_members = lru_cache(8)(_Members)


def _folder(name: str) -> dict[str, Any]:
    return {"name": name, "type": "directory", "size": 0}


def _linked_size(archive: tarfile.TarFile, member: tarfile.TarInfo) -> int | None:
    try:
        stream = archive.extractfile(member)
    except (KeyError, RecursionError):  # A link that leads nowhere.
        return None
    return stream.seek(0, io.SEEK_END) if stream else None


class Web(ReadOnly):
    """Files on a web server, whose folders are the pages that list them."""

    protocol = ("http", "https")

    def __init__(self, http: Any) -> None:
        super().__init__()
        self.http = self.identity = http

    def unstrip_protocol(self, name: str) -> str:
        return name

    def info(self, path: str, **options: Any) -> dict[str, Any]:
        try:
            found = self.http.info(path)
        except FileNotFoundError as error:
            # fsspec says this of any failure, and a missing chunk would pass for padding.
            if error.__cause__ and getattr(error.__cause__, "status", 0) not in (403, 404, 410):
                raise _unreachable(path, error.__cause__) from error
            raise
        leaf = posixpath.basename(urlsplit(found.get("url", path)).path)
        if found.get("mimetype") == "text/html" and "." not in leaf:
            return _folder(path)
        if found["size"] is None:
            found["size"] = len(self.cat_file(path))
        return found

    def ls(self, path: str, detail: bool = True, **options: Any) -> list[Any]:
        folder = path.rstrip("/") + "/"
        with _asking(path):
            links = self.http.ls(folder, detail=False)
        entries = {}
        for link in links:
            leaf = link.removeprefix(folder).removeprefix("./")
            name = leaf.rstrip("/")
            if name not in ("", ".", "..") and not set(name) & set("/?#"):
                plain = folder + _as_named(name)
                kind = "directory" if leaf.endswith("/") else "file"
                entries[plain] = {"name": plain, "type": kind, "size": None}
        return [entries[name] for name in sorted(entries)] if detail else sorted(entries)

    def cat_file(self, path: str, start: Any = None, end: Any = None, **options: Any) -> bytes:
        with _asking(path):
            return self.http.cat_file(path, start=start, end=end)


def _as_named(link: str) -> str:
    """A link's name, which becomes a label. What would change the URL's meaning stays escaped."""
    return unquote(link).replace("%", "%25").replace("#", "%23").replace("?", "%3F")


@contextmanager
def _asking(url: str) -> Iterator[None]:
    import aiohttp

    try:
        yield
    except aiohttp.ClientError as error:
        raise _unreachable(url, error) from error


class _UnreachableError(EmgError, ConnectionError):
    """A server that does not answer, or answers with a failure of its own."""


def _unreachable(url: str, cause: BaseException) -> EmgError:
    return _UnreachableError(
        f"{url}: the server did not give it ({cause}). Check the address, or try again."
    )


_downloads: dict[File, IO[bytes]] = {}
_downloads_lock = threading.Lock()


def read_range(file: File, start: int, stop: int) -> bytes:
    """A server may ignore the range and send the whole file, which is then kept for a while."""
    with _downloads_lock:
        if kept := _downloads.get(file):
            kept.seek(start)
            return kept.read(stop - start)
    data = file.system.cat_file(file.path, start=start, end=stop)
    if len(data) != file.size or stop - start == file.size:
        return data
    copy = tempfile.TemporaryFile()  # noqa: SIM115
    copy.write(data)
    with _downloads_lock:
        if _downloads.setdefault(file, copy) is not copy:
            copy.close()
        if len(_downloads) > _OPEN_MEMBERS:
            _downloads.pop(next(iter(_downloads))).close()
    return data[start:stop]
