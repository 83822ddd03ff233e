"""Finding the files of a study, and telling from their names what they may be."""

import os
import posixpath
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from emgxr.errors import EmgError, NotFoundError, suggestion
from emgxr.formats.files import File, locate, status_mark
from emgxr.formats.readers import PassedOver
from emgxr.schema import natural_key

StudyPath = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_HIDDEN = re.compile(
    r"^(\.|~\$|#.*#$|(thumbs\.db|desktop\.ini|__macosx|__pycache__|\$recycle\.bin|icon\r"
    r"|system volume information|lost\+found|@eadir)$)|(~|\.(lock|lck|swp))$",
    re.IGNORECASE,
)
_UNDECODED = re.compile("[\ud800-\udfff]")
_STORE_MARKS = {"zarr.json", ".zgroup", ".zarray"}
_BIDS_EXTRAS = {"code", "derivatives", "docs", "logs", "phenotype", "sourcedata", "stimuli"}
BIDS_MARK = "dataset_description.json"


@dataclass
class Found:
    """The files at a path, in natural order."""

    place: str  # How messages name the study.
    files: list[File] = field(default_factory=list)
    passed_over: list[PassedOver] = field(default_factory=list)
    named: set[str] = field(default_factory=set)  # Those that the user gave one by one.


class _Item(NamedTuple):
    name: str
    path: str
    is_folder: bool
    detail: Any  # A DirEntry, or what fsspec lists.


def find_files(path: StudyPath, encoding: str | None = None) -> Found:
    """Every visible file in a folder, one file, or a list of files and folders."""
    given = _as_list(path)
    places = list({place: (system, place) for system, place in map(locate, given)}.values())
    system = places[0][0]
    if any(other != system for other, _ in places):
        raise EmgError("The files of one study must lie on one file system. Open them apart.")
    folders = [_is_folder(system, place) for _, place in places]
    root = _common_folder(system, [place for _, place in places], folders)
    found = Found(os.fspath(given[0]) if len(given) == 1 else root)
    for (_, place), folder in zip(places, folders, strict=True):
        name = _relative(system, place, root)
        if folder:
            _walk(found, system, place, f"{name}/" if name else "", ())
        else:
            found.files.append(File.at(place, name, system))
            found.named.add(name)
    _mend_names(found, encoding)
    unique = {file.name: file for file in found.files}
    found.files = [unique[name] for name in sorted(unique, key=natural_key)]
    return found


def _mend_names(found: Found, encoding: str | None) -> None:
    """Names from an old Windows archive may not be UTF-8, and could then be no label or message."""

    def legible(name: str) -> str:
        if name.isascii() or not _UNDECODED.search(name):
            return name
        if "/" in name:
            return "/".join(map(legible, name.split("/")))
        raw = name.encode("utf-8", "surrogateescape" if os.name != "nt" else "backslashreplace")
        return raw.decode(page, "backslashreplace")

    page = encoding if encoding and not encoding.startswith("utf") else "cp1252"
    taken = {file.name for file in found.files}
    for k, file in enumerate(found.files):
        if (name := legible(file.name)) != file.name:
            name = ascii(file.name)[1:-1] if name in taken else name
            found.named |= {name} if file.name in found.named else set()
            found.named.discard(file.name)
            found.files[k] = replace(file, name=name)
    found.place = legible(found.place)
    found.passed_over = [item._replace(name=legible(item.name)) for item in found.passed_over]


def compile_match(match: str | re.Pattern[str]) -> re.Pattern[str]:
    try:
        return re.compile(match)
    except (re.error, TypeError) as error:
        raise EmgError(
            f"match={match!r} is not a regular expression ({error}). It is searched in each "
            r'relative path, so that match="\.csv$" takes what *.csv would.'
        ) from None


def _as_list(path: Any) -> list[Any]:
    several = isinstance(path, Iterable) and not isinstance(path, str | bytes)
    given = list(path) if several else [path]
    if not given or not all(isinstance(one, str | os.PathLike) and os.fspath(one) for one in given):
        kind = "an empty list" if not given else repr(path)[:60]
        raise EmgError(f"A study is a folder, a file or a list of files, not {kind}. Give a path.")
    return given


def _is_folder(system: Any, place: str) -> bool:
    try:
        if system:
            system.invalidate_cache()
        if system.isdir(place) if system else Path(place).is_dir():
            return True
        if system.exists(place) if system else Path(place).exists():
            return False
    except Exception as error:  # Each remote file system has errors of its own.
        raise EmgError(
            f"{place}: it cannot be reached ({error}). Check the path, and that you may read it."
        ) from error
    raise NotFoundError(f"{place}: there is no such file or folder. {_hint(system, place)}")


def _hint(system: Any, place: str) -> str:
    if re.search(r"[*?]", place):
        return 'Give the folder, and choose among its files with match="...".'
    parent = Path(place).parent
    near = [] if system or not parent.is_dir() else [item.name for item in parent.iterdir()]
    guess = suggestion(Path(place).name, near).partition("Choose from")[0]
    return f"{guess}Check the path."


def _common_folder(system: Any, places: Sequence[str], folders: Sequence[bool]) -> str:
    paths = posixpath if system else os.path
    holders = [p if folder else paths.dirname(p) for p, folder in zip(places, folders, strict=True)]
    try:
        return holders[0] if len(set(holders)) == 1 else paths.commonpath(holders)
    except ValueError:
        raise EmgError("The files of one study must lie on one drive. Open them apart.") from None


def _relative(system: Any, place: str, root: str) -> str:
    rest = place[len(root) :]
    return (rest if system else rest.replace(os.sep, "/")).strip("/")


def _walk(found: Found, system: Any, folder: str, prefix: str, above: tuple[str, ...]) -> None:
    real = folder if system else os.path.realpath(folder)
    if real in above:
        found.passed_over.append(PassedOver(prefix, "a link to a folder that holds it"))
        return
    try:
        items = list(_items(system, folder))
    except OSError as error:
        why = f"the folder cannot be listed: {error.strerror or error}"
        found.passed_over.append(PassedOver(prefix or found.place, why, doubtful=True))
        return
    names = {item.name for item in items}
    if names & _STORE_MARKS:
        found.passed_over.append(PassedOver(prefix or found.place, "a Zarr store"))
        return
    for item in items:
        name = prefix + item.name
        if reason := _unwanted(item, in_bids=BIDS_MARK in names):
            found.passed_over.append(PassedOver(name + "/" * item.is_folder, reason))
        elif item.is_folder:
            _walk(found, system, item.path, f"{name}/", (*above, real))
        else:
            found.files.append(_as_file(item, name, system))


def _items(system: Any, folder: str) -> Iterator[_Item]:
    if system:
        for info in system.ls(folder, detail=True):
            path = info["name"].rstrip("/")
            if path.strip("/") != folder.strip("/"):
                yield _Item(posixpath.basename(path), path, info["type"] == "directory", info)
        return
    with os.scandir(folder) as entries:
        for entry in entries:
            yield _Item(entry.name, entry.path, entry.is_dir(), entry)


def _unwanted(item: _Item, *, in_bids: bool) -> str | None:
    if _HIDDEN.search(item.name):
        return "hidden, or a lock or backup"
    if item.is_folder and item.name.lower().endswith(".zarr"):
        return "a Zarr store"
    if item.is_folder and in_bids and item.name in _BIDS_EXTRAS:
        return "not the raw data of this BIDS dataset"
    entry = item.detail
    if isinstance(entry, os.DirEntry) and not (item.is_folder or entry.is_file()):
        return None if entry.is_symlink() else "not an ordinary file"
    return None


def _as_file(item: _Item, name: str, system: Any) -> File:
    if system and item.detail.get("ETag"):  # Which spares one request for each file.
        return File(name, item.path, *status_mark(item.detail), system)
    try:
        return File.at(item.path, name, system)
    except (EmgError, OSError):  # A broken link, say. Its reader will report it.
        return File(name, item.path, -1, "", system)
