"""Putting an output in place in one move, so that a failure leaves the old one whole."""

import ctypes
import hashlib
import os
import platform
import re
import shutil
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

# Locks may not reach across the machines that share a disk, so each tidies only after itself.
_MACHINE = hashlib.sha256(platform.node().encode()).hexdigest()[:6]
_PAUSES = (0.05, 0.2, 0.5, 1.0)  # Seconds.


@contextmanager
def replacing_file(path: str | Path) -> Iterator[Path]:
    """A path to write to, which replaces the file `path` if the block succeeds."""
    path = Path(path).resolve()
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield draft
        _patiently(draft.replace, path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def replacing(path: Path, check: Callable[[], None]) -> Iterator[Path]:
    """A path for a file or folder, which takes the place of `path` if the block succeeds.

    Its parent is scratch space. `check` raises if what is at `path` must stay, and is asked again
    just before the move, since another run may have finished meanwhile.
    """
    with scratch(path) as work:
        check()
        yield work / "new"
        check()
        _move(work, path, check)


@contextmanager
def scratch(path: Path) -> Iterator[Path]:
    """A hidden folder beside `path`. If the process is killed, the next one clears it up."""
    path.parent.mkdir(parents=True, exist_ok=True)
    recover(path)
    work = path.with_name(f".{path.name}.{_MACHINE}{uuid.uuid4().hex[:8]}.partial")
    lock = FileLock(work / "lock")
    try:
        work.mkdir()
        try:
            lock.acquire()
            (work / "locked").touch()
        except (NotImplementedError, OSError):  # Some cluster file systems have no locks.
            (work / "unlocked").touch()
        yield work
    finally:
        lock.release()
        _discard(work, path)


def move_folder(new: Path, path: Path) -> None:
    _patiently(new.rename, path)


def move_files(new: Path, folder: Path, names: list[str], outdated: list[str]) -> None:
    """Move files from `new` into `folder`. If one cannot be, as Excel holds it open, none is."""
    moves = []

    def move(source: Path, goal: Path) -> None:
        moves.append((source, goal))
        _patiently(source.replace, goal)

    try:
        for number, name in enumerate([*names, *outdated]):
            if (folder / name).is_file():
                move(folder / name, new.with_name(f"replaced-{number}"))
            if number < len(names):
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                move(new / name, folder / name)
    except BaseException:
        for source, goal in reversed(moves):
            if not source.exists():
                goal.replace(source)
        raise


def recover(path: Path) -> None:
    """Clear up after saves that were killed, and put back an output that one had moved aside."""
    ours = re.compile(rf"\.{re.escape(path.name)}\.{_MACHINE}[0-9a-f]{{8}}\.(partial|discarded)")
    with suppress(OSError):
        for work in [entry for entry in path.parent.iterdir() if ours.fullmatch(entry.name)]:
            with suppress(NotImplementedError, OSError):
                if _abandoned(work):
                    _discard(work, path)


def _abandoned(work: Path) -> bool:
    if work.suffix == ".discarded":
        return True
    if (work / "locked").exists():
        with FileLock(work / "lock", timeout=0):
            return True
    # A running save begins at once, so this was killed in its first moment or half removed.
    begun = (work / "lock").exists() or (work / "unlocked").exists()
    return not begun and time.time() - work.stat().st_mtime > 60


def _discard(work: Path, path: Path) -> None:
    if (work / "old").exists() and not path.exists():
        (work / "old").rename(path)
    # Under another name it is out of reach of tasks that are still running.
    with suppress(OSError):
        work = work.rename(work.with_suffix(".discarded"))
    for pause in _PAUSES:
        shutil.rmtree(work, ignore_errors=True)
        if not work.exists():
            return
        time.sleep(pause)


def _move(work: Path, path: Path, check: Callable[[], None]) -> None:
    new = work / "new"
    if not path.exists():
        # Unlike a replacement, these fail if another run's output has just appeared.
        with suppress(OSError):
            (os.rename if new.is_dir() else os.link)(new, path)
            return
        check()
    if not (new.is_dir() and path.exists()):
        _patiently(new.replace, path)
    elif not _exchange(new, path):
        _patiently(path.replace, work / "old")
        _patiently(new.replace, path)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one system call, where there is one."""
    if sys.platform == "win32":
        return False
    system, a, b = ctypes.CDLL(None), os.fsencode(first), os.fsencode(second)
    here, swap = -100, 2  # AT_FDCWD, and RENAME_EXCHANGE or RENAME_SWAP.
    if hasattr(system, "renameat2"):
        return system.renameat2(here, a, here, b, swap) == 0
    return hasattr(system, "renamex_np") and system.renamex_np(a, b, swap) == 0


def _patiently(move: Callable[[Path], object], goal: Path) -> None:
    """On Windows a virus scanner or an indexer can hold a new file for a moment."""
    for pause in _PAUSES if sys.platform == "win32" else ():
        with suppress(PermissionError):
            move(goal)
            return
        time.sleep(pause)
    move(goal)
