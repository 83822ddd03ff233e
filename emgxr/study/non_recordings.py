"""Setting aside the files in a folder that are no recordings, by name or once opened.

A file is judged beside its neighbours: an unreadable .txt is a note among CSV files, and a broken
recording among its own kind.
"""

import os
import posixpath
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from emgxr.errors import EmgError, listing
from emgxr.formats import readers
from emgxr.formats.files import File, locate
from emgxr.formats.readers import PassedOver
from emgxr.formats.recording import NotARecordingError
from emgxr.formats.unread import way_out
from emgxr.study.bids import Bids
from emgxr.study.discovery import Found
from emgxr.study.entries import Entry, OurOutputError
from emgxr.study.options import Options

# A table with a row for each participant or event is shorter than any recording of use.
_SHORT_TABLE = 500
_LARGEST_NOTE = 2**20


class _Usual(NamedTuple):
    """What this study's recordings look like."""

    suffixes: set[str]
    channels: set[str]
    named_as_notes: bool


def files_to_open(
    found: Found, bids: Bids, options: Options, tables: Mapping[str, Any]
) -> tuple[list[File], list[PassedOver]]:
    """Part the files that are worth opening from the rest, such as the `tables` of options."""
    pattern, layout = options.match, options.layout
    paths = {locate(t)[1]: what for what, t in tables.items() if isinstance(t, str | os.PathLike)}

    def table(file: File) -> PassedOver | None:
        what = paths.get(file.path)
        return PassedOver(file.name, f"the table of {what}") if what else None

    def matched(file: File) -> PassedOver | None:
        if pattern and not pattern.search(file.name):
            return PassedOver(file.name, f'not chosen by match="{pattern.pattern}"')
        return None

    def known(file: File) -> PassedOver | None:
        if file.name in found.named or readers.reader_of(file.name):
            return None
        return readers.without_reader(file)

    def fitting(file: File) -> PassedOver | None:
        if not layout or layout.labels(file.name):
            return None
        if readers.is_our_table(file):
            return PassedOver(file.name, "a table of results")
        reason = f'does not fit layout="{layout.template}"'
        return PassedOver(file.name, reason, doubtful=not readers.named_as_note(file.name))

    tests = [table, matched, bids.filter_for(found), known, fitting]
    verdicts = [next(filter(None, (test(file) for test in tests)), None) for file in found.files]
    files = [file for file, verdict in zip(found.files, verdicts, strict=True) if not verdict]
    return files, list(filter(None, verdicts))


def sift(entries: Sequence[Entry], named: set[str]) -> tuple[list[Entry], list[PassedOver]]:
    """Part the recordings from the rest. Files that the user `named` are never set aside."""
    parts = companion_names(entries)
    odd = {entry.file.name for entry in entries if entry.error or _may_be_table(entry)} - named
    usual = _usual(entries if odd else ())
    kept, passed = [], []
    for entry in entries:
        name = entry.file.name
        if name in parts:
            passed.append(PassedOver(name, f"read with {parts[name]}"))
        elif name in odd and (verdict := _verdict(entry, usual)):
            passed.append(verdict)
        else:
            kept.append(entry)
    return kept, passed


def companion_names(entries: Sequence[Entry]) -> dict[str, str]:
    """For each file that holds part of a recording, the name of that recording."""
    return {
        posixpath.normpath(part.name): entry.file.name
        for entry in entries
        for part in entry.companions
        if part.name != entry.file.name
    }


def _usual(entries: Sequence[Entry]) -> _Usual:
    opened = [e for e in entries if e.recording and not isinstance(e.error, NotARecordingError)]
    models = (
        [entry for entry in opened if not _may_be_table(entry)]
        or [entry for entry in opened if not readers.named_as_note(entry.file.name)]
        or opened
    )
    return _Usual(
        {readers.suffix_of(entry.file.name) for entry in models},
        {channel.name for entry in models for channel in entry.every_channel},
        any(readers.named_as_note(entry.file.name) for entry in models),
    )


def _is_short(entry: Entry) -> bool:
    return all(channel.length < _SHORT_TABLE for channel in entry.every_channel)


def _may_be_table(entry: Entry) -> bool:
    """Whether a file's rows may be people or events: it has no rate, and is short or so named."""
    if not entry.recording or entry.is_sampled:
        return False
    return _is_short(entry) or readers.named_as_note(entry.file.name)


def _is_foreign(entry: Entry, usual: _Usual) -> bool:
    """Whether a file is a small table or text that has none of the study's channels."""
    file = entry.file
    if entry.recording:
        names = {channel.name for channel in entry.every_channel}
        return _may_be_table(entry) and not names & usual.channels
    if not readers.is_table(file.name) or not 0 <= file.size < _LARGEST_NOTE:
        return False
    names = {cell for cell in readers.first_cells(file) if not cell.isdigit()}
    return isinstance(entry.error, NotARecordingError) or not names & usual.channels


def _verdict(entry: Entry, usual: _Usual) -> PassedOver | None:
    """Why a file that failed, or that may be a table, is passed over. None keeps it."""
    name, error = entry.file.name, entry.error
    if isinstance(error, OurOutputError):
        return PassedOver(name, "a table of results")
    suffix, foreign = readers.suffix_of(name), _is_foreign(entry, usual)
    usual_kind = suffix in usual.suffixes
    if foreign and readers.named_as_note(name):
        plainly = readers.named_as_note(name, at_end=True) and not usual.named_as_notes
        return PassedOver(
            name, "a note or sidecar", (usual_kind and not plainly) or not _is_short(entry)
        )
    reason = str(error).removeprefix(name).lstrip(":, ").partition(". ")[0].rstrip(".")
    if isinstance(error, NotARecordingError):
        return PassedOver(name, reason, doubtful=suffix != ".txt" or usual_kind)
    if not foreign or not usual.suffixes:
        return None
    if entry.recording:
        columns = listing((channel.name for channel in entry.every_channel), 3)
        reason = f"a short table of {columns}, with none of the recordings' channels"
        return PassedOver(name, reason, doubtful=True)
    if not usual_kind and (suffix == ".txt" or not readers.is_text(name)):
        return PassedOver(name, reason, doubtful=entry.file.size > 0)
    return None


def no_recordings(
    place: str, passed_over: Sequence[PassedOver], opened: Sequence[Entry]
) -> EmgError:
    if len(opened) == 1 and opened[0].error and not readers.named_as_note(opened[0].file.name):
        return opened[0].error
    if not passed_over:
        return EmgError(f"{place}: the folder is empty. Give the folder of the recordings.")
    first = sorted(passed_over, key=lambda item: not item.doubtful)
    unread = (way_out(readers.suffix_of(item.name)) for item in first if not first[0].doubtful)
    remedy = next(filter(None, unread), "")
    return EmgError(
        f"{place}: no recordings were found. Passed over: {by_cause(first)}. Check the "
        "path and the options. A text file with another extension opens if you name it outright."
        + (f" {remedy}." if remedy else "")
    )


def by_cause(items: Sequence[PassedOver]) -> str:
    names: dict[str, list[str]] = defaultdict(list)
    for item in items:
        names[item.reason].append(item.name)
    kinds = [f"{listing(some, 3)} ({reason})" for reason, some in names.items()]
    return "; ".join(kinds[:6]) + ("; and more, which emgxr info lists" if kinds[6:] else "")
