"""The one walk through a folder of recordings, and the threads that work on its files."""

import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import polars as pl

from emgxr.compat.emgflow.csvfiles import read_table, write_table
from emgxr.compat.emgflow.tables import Table, column_list, give_warnings
from emgxr.errors import EmgError, check_flag, listing, warn
from emgxr.progress import track
from emgxr.storage.atomic import replacing_file
from emgxr.study.discovery import find_files

T = TypeVar("T")
Folder = str | os.PathLike[str]
Step = Callable[[Table, Any], None]  # Replaces one column of a table, and perhaps its mask.

_MOST_THREADS = 8  # Each holds a whole recording in memory.


def as_folder(path: Any, name: str) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "://" in str(path):
        raise EmgError(f"{name}={path!r} is not the path of a folder on disk. Give one.")
    folder = Path(os.path.abspath(Path(path).expanduser()))  # noqa: PTH100 (links keep their names)
    if folder.is_file():
        raise EmgError(f"{path}: this is a file. Give a folder for {name}.")
    return folder


def check_format(file_ext: Any) -> None:
    if not isinstance(file_ext, str) or file_ext.lower().lstrip(".") != "csv":
        raise EmgError(
            f'file_ext={file_ext!r} is an unsupported file format. Give file_ext="csv", '
            "or read other formats with emgxr.open_study."
        )


@dataclass(frozen=True)
class Selection:
    """Which files to take. EMGFlow 1.0 matches the bare file name, and 1.1 the relative path."""

    file_ext: str = "csv"
    expression: Any = None
    bare: bool = False

    def __post_init__(self) -> None:
        try:
            re.compile("" if self.expression is None else self.expression)
        except (re.error, TypeError) as error:
            raise EmgError(
                f"expression={self.expression!r} is not a regular expression ({error}). It is "
                'matched from the start of each path, so expression=".*smile" is like *smile*.'
            ) from None

    def matches(self, name: str) -> bool:
        if self.expression is None:
            return True
        forms = [Path(name).name] if self.bare else [name, name.replace(os.sep, "/")]
        return any(re.match(self.expression, form) for form in forms)

    def walk(self, folder: Folder, without: Iterable[Path] = ()) -> dict[str, str]:
        """Relative path → full path of each visible file with the extension, matched or not."""
        root, suffix = as_folder(folder, "in_path"), "." + self.file_ext.lstrip(".")
        found = find_files(root)
        for entry in found.passed_over:
            if entry.doubtful:
                warn(f"{entry.name}: {entry.reason}, so it is left out.")
        inner = tuple(f"{other}{os.sep}" for other in without if root in other.parents)
        files = {
            file.name.replace("/", os.sep): file.path
            for file in found.files
            if file.name.lower().endswith(suffix.lower()) and not file.path.startswith(inner)
        }
        if others := [name for name in files if not name.endswith(suffix)]:
            warn(
                f'{listing(others)}: left out, as the extension\'s case is not that of "{suffix}".'
            )
        return {name: files[name] for name in sorted(files) if name.endswith(suffix)}

    def matching(self, folder: Folder) -> dict[str, str]:
        return {name: path for name, path in self.walk(folder).items() if self.matches(name)}

    def warn_of_none(self, folder: Folder) -> None:
        if self.expression is None:
            warn(f"{folder}: there are no {self.file_ext} files here. Check the path.")
        else:
            warn(
                f"{folder}: expression={self.expression!r} did not match with any files. It is "
                f"matched from the start of each {'name' if self.bare else 'relative path'}."
            )


def each_table(
    files: dict[str, str], work: Callable[[Table], T], description: str, *, verbatim: bool = False
) -> dict[str, T]:
    """Read the files and work on them, several at a time. The first error ends the run."""

    def run(name: str) -> tuple[T, list[str]]:
        table = read_table(files[name], name, verbatim=verbatim)
        return work(table), table.notes

    pool = ThreadPoolExecutor(min(pl.thread_pool_size(), _MOST_THREADS))
    try:
        done = dict(zip(files, track(pool.map(run, files), len(files), description), strict=True))
    finally:
        pool.shutdown(cancel_futures=True)
    give_warnings((name, notes) for name, (_, notes) in done.items())
    return {name: result for name, (result, _) in done.items()}


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """A path to write to, which replaces `path` in one move if the block succeeds."""
    with _blaming(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing_file(path) as draft:
            yield draft


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except EmgError:
        raise
    except OSError as error:
        raise EmgError(
            f"{path}: it could not be written ({error.strerror or error}). Close any program "
            "that has it open, and check the folder's permissions and free space."
        ) from error


def rewrite(
    in_path: Folder,
    stages: Sequence[tuple[Folder, Step]],
    column_names: Any,
    selection: Selection,
    copy_unmatched: bool = False,
    *,
    without: Iterable[Path] = (),
) -> None:
    """Take each file through the steps in turn, and write it to a step's folder after that step."""
    check_format(selection.file_ext)
    columns, root = column_list(column_names), as_folder(in_path, "in_path")
    outs = [as_folder(folder, "out_path") for folder, _ in stages]
    found = selection.walk(root, [*outs, *without])
    files = {name: path for name, path in found.items() if selection.matches(name)}
    copied = found.keys() - files.keys() if check_flag("copy_unmatched", copy_unmatched) else ()
    if not files:
        selection.warn_of_none(in_path)
    in_place = {out for out in outs if out.exists() and out.samefile(root)}

    # Inputs are replaced only once all are done, so that a second try filters none of them twice.
    with ExitStack() as at_end:
        drafts = {
            name: at_end.enter_context(writing(root / name)) for name in (files if in_place else ())
        }

        def work(table: Table) -> None:
            signals = table.signals(columns)
            for out, (_, step) in zip(outs, stages, strict=True):
                for name in signals:
                    step(table, name)
                if out in in_place:
                    with _blaming(out / table.place):
                        write_table(table, drafts[table.place])
                else:
                    with writing(out / table.place) as draft:
                        write_table(table, draft)

        each_table(files, work, f"Writing {listing((out.name for out in outs), 2)}", verbatim=True)
    for out in set(outs) - in_place:
        for name in copied:
            with writing(out / name) as draft:
                shutil.copyfile(found[name], draft)
