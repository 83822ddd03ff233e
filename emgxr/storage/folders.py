"""An output that is many files in a folder, which may hold other files too.

A hidden list in the folder names the files that were exported. No other is ever replaced, since
it may well be a raw recording of the same name.
"""

import json
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from emgxr.errors import OutputExistsError, listing, warn
from emgxr.storage import atomic
from emgxr.storage.outputs import Place, check_writable

LIST = ".emgxr-export.json"


def _exported(place: Place) -> set[str]:
    """The files that earlier exports wrote."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        return set(map(str, json.loads(place.file(LIST).read())["files"]))
    return set()


def check_names(place: Place, names: Iterable[str], overwrite: bool) -> list[str]:
    """The files that these would replace, if they may."""
    check_writable(place)
    if place.files.isfile(place.path):
        raise OutputExistsError(f"{place.shown} is a file. Give a folder to export to.")
    present, ours = list(place.existing(names)) if place.exists() else [], _exported(place)
    if foreign := [name for name in present if name not in ours]:
        raise OutputExistsError(
            f"{place.shown} holds {listing(foreign, 3)}, which export did not write and will not "
            "replace. Choose another folder."
        )
    if present and not overwrite:
        raise OutputExistsError(
            f"{place.shown} already holds {listing(present, 3)}. Choose another folder, or give "
            "overwrite=True."
        )
    return present


@contextmanager
def drafting_folder(place: Place, overwrite: bool, suffix: str) -> Iterator[Path]:
    """A local folder whose files join `place` if the block succeeds. Its parent is scratch space.

    `suffix` is that of the recordings, of which the user hears if older ones stay.
    """
    with _scratch(place) as work:
        (root := work / "new").mkdir()
        yield root
        files = (path for path in sorted(root.rglob("*")) if path.is_file())
        names = [path.relative_to(root).as_posix() for path in files]
        replaced, earlier = check_names(place, names, overwrite), _exported(place)
        # An earlier sidecar, such as a table of events, must not pass for the new recording's.
        stems = {_stem(name) for name in names if name.endswith(f".{suffix}")}
        events = {f"{stem}_events.{kind}" for stem in stems for kind in ("csv", "tsv", "json")}
        outdated = sorted(earlier & events - set(names)) if replaced else []
        listed = sorted({*earlier, *names} - set(outdated))
        (root / LIST).write_text(json.dumps({"files": listed}, indent=1), encoding="utf-8")
        _publish(root, place, [LIST, *names], outdated)
    older = [name for name in sorted(earlier - set(names)) if name.endswith(f".{suffix}")]
    if replaced and (older := list(place.existing(older))):
        warn(
            f"{place.shown} still holds {listing(older, 3)} from an earlier export. "
            "Remove them if they are out of date."
        )


def _stem(name: str) -> str:
    return name.rpartition(".")[0].removesuffix("_emg")


@contextmanager
def _scratch(place: Place) -> Iterator[Path]:
    if place.system:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            yield Path(folder)
        return
    # A folder that exists may be the root of a disk, or lie in one that is not ours to write to.
    with atomic.scratch(Path(place.path, "export") if place.exists() else Path(place.path)) as work:
        yield work


def _publish(root: Path, place: Place, names: list[str], outdated: list[str]) -> None:
    if place.system:
        for batch in (names[:1], names[1:]):
            place.each(lambda n: place.system.put_file(str(root / n), place.inside(n).path), batch)
        place.each(lambda name: place.inside(name).remove(), outdated)
    elif place.exists():
        atomic.move_files(root, Path(place.path), names, outdated)
    else:
        atomic.move_folder(root, Path(place.path))
