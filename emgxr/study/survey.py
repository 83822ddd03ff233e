"""What a study holds, found without reading its samples."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from emgxr.errors import EmgError, listing, warn
from emgxr.formats import readers
from emgxr.formats.files import File, locate
from emgxr.formats.readers import PassedOver
from emgxr.formats.units import Units, factor, settle_units, tidy_unit
from emgxr.formats.unread import way_out
from emgxr.study.auxiliary import settle_aux
from emgxr.study.bids import Bids
from emgxr.study.channels import check_found
from emgxr.study.discovery import Found, StudyPath, find_files
from emgxr.study.entries import Entry, open_entries
from emgxr.study.judging import about_columns, judge_columns
from emgxr.study.layout import Layout, axes_of, default_labels, with_parts
from emgxr.study.non_recordings import companion_names, sift
from emgxr.study.options import Options, Wanted, check_options, opening_record
from emgxr.study.participants import participant_coords
from emgxr.study.rates import Rate, as_text, check_ratio, merge_rates, mixed_rates

_GO_ON = ' To go on without such files, give on_error="skip", or leave them out with match=.'


@dataclass
class Survey:
    """The files of a study, how each is read, and what they come to together."""

    place: str
    options: Options
    entries: list[Entry] = field(default_factory=list)  # In natural order of their names.
    passed_over: list[PassedOver] = field(default_factory=list)
    axes: dict[str, list[str]] = field(default_factory=dict)  # The labels along each dim.
    channels: list[str] = field(default_factory=list)
    rate: float = 0.0
    units: Units = field(default_factory=Units)
    mains: float | None = None  # If the files that state it agree.
    participants: dict[str, np.ndarray] = field(default_factory=dict)  # Coords along that dim.
    aux: dict[str, dict[str, Any]] = field(default_factory=dict)  # The attrs of each variable.
    opening: str = "{}"
    warnings: list[str] = field(default_factory=list)
    problem: EmgError | None = None  # Why the study cannot be opened. Later fields are then unset.

    @property
    def resample(self) -> float | None:
        return self.options.resample

    @property
    def skip(self) -> bool:
        return self.options.skip

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.axes)

    @property
    def readable(self) -> list[Entry]:
        return [entry for entry in self.entries if not entry.error]


def survey(path: StudyPath, **options: Any) -> Survey:
    """Find what `open_study` would open with the same options, with its errors and warnings."""
    found = examine(path, **options)
    if found.problem:
        raise found.problem
    for message in found.warnings:
        warn(message)
    return found


def examine(path: StudyPath, *, participants: Any = None, grid: Any = None, **given: Any) -> Survey:
    """Like `survey`, but what is wrong with the files is kept in `problem` and `warnings`."""
    options = check_options(**given)
    found, bids = find_files(path, options.encoding), Bids()
    study = Survey(found.place, options, passed_over=found.passed_over)
    study.opening = opening_record({**given, "grid": grid, "participants": participants})
    try:
        filters = [_not_table(participants), *_filters(found, bids, options.match, options.layout)]
        _open_files(study, found, filters, bids)
        _label(study, options.layout, bids)
        looks = judge_columns(study.readable, options)
        _check_files(study)
        _settle_channels(study, options.channels)
        study.warnings += about_columns(study.readable, looks, options)
        _settle_rates(study, options.sampling_rate)
        _settle_units(study)
        study.aux, notices = settle_aux(study.readable, options.aux, study.rate)
        study.warnings += notices
        _settle_mains(study)
        _add_participants(study, participants, bids)
    except EmgError as problem:
        study.problem = problem
    study.warnings += _about_files(study)
    return study


Filter = Callable[[File], PassedOver | None]


def _not_table(participants: Any) -> Filter:
    path = locate(participants)[1] if isinstance(participants, str | os.PathLike) else None
    reason = "the table of participants"
    return lambda file: PassedOver(file.name, reason) if file.path == path else None


def _filters(
    found: Found, bids: Bids, pattern: re.Pattern[str] | None, layout: Layout | None
) -> list[Filter]:
    """The tests that a file must pass before it is opened."""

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

    return [matched, bids.filter_for(found), known, fitting]


def _open_files(study: Survey, found: Found, filters: Sequence[Filter], bids: Bids) -> None:
    files = []
    for file in found.files:
        verdict = next(filter(None, (test(file) for test in filters)), None)
        if verdict:
            study.passed_over.append(verdict)
        else:
            files.append(file)
    opened = open_entries(files, study.options, bids.describe)
    study.entries, others = sift(opened, found.named)
    parts = companion_names(opened)
    study.passed_over = others + [
        PassedOver(item.name, f"read with {parts[item.name]}") if item.name in parts else item
        for item in study.passed_over
    ]
    if not study.entries:
        raise _no_recordings(study, opened)


def _no_recordings(study: Survey, opened: Sequence[Entry]) -> EmgError:
    if len(opened) == 1 and opened[0].error and not readers.named_as_note(opened[0].file.name):
        return opened[0].error
    if not study.passed_over:
        return EmgError(f"{study.place}: the folder is empty. Give the folder of the recordings.")
    first = sorted(study.passed_over, key=lambda item: not item.doubtful)
    unread = (way_out(readers.suffix_of(item.name)) for item in first if not first[0].doubtful)
    remedy = next(filter(None, unread), "")
    return EmgError(
        f"{study.place}: no recordings were found. Passed over: {_by_reason(first)}. Check the "
        "path and the options. A text file with another extension opens if you name it outright."
        + (f" {remedy}." if remedy else "")
    )


def _label(study: Survey, layout: Layout | None, bids: Bids) -> None:
    files = list({entry.file.name: entry.file for entry in study.entries}.values())
    names = [file.name for file in files]
    if layout:
        dims, rows = layout.dims, [layout.labels(name) or () for name in names]
    else:
        dims, rows = bids.labels(files) or default_labels(names)
    study.axes = axes_of(dims, rows, names)
    of_file = dict(zip(names, rows, strict=True))
    labels = [of_file[entry.file.name] for entry in study.entries]
    if len(files) < len(study.entries):
        names = [entry.file.name for entry in study.entries]
        kind = "sheet" if any(map(readers.is_workbook, names)) else "sweep"
        dims, labels = with_parts(dims, labels, [entry.part for entry in study.entries], kind)
        study.axes = axes_of(dims, labels, names)
    for entry, row in zip(study.entries, labels, strict=True):
        entry.labels = row


def _check_files(study: Survey) -> None:
    errors = [entry.error for entry in study.entries if entry.error]
    if not errors or (study.skip and study.readable):
        return
    if len(study.entries) == 1:
        raise errors[0]
    others = [entry.file.name for entry in study.entries if entry.error][1:]
    also = f" Nor can these be read: {listing(others, 3)}." if others else ""
    remedy = _GO_ON if study.readable else ""
    raise type(errors[0])(f"{errors[0]}{also}{remedy}") from errors[0].__cause__


def _settle_channels(study: Survey, wanted: Wanted) -> None:
    entries = study.readable
    if isinstance(wanted, dict):
        check_found("channels", wanted, (c.name for e in entries for c in e.every_channel))
        study.channels = list(dict.fromkeys(wanted.values()))
        if lacking := [entry.file.name for entry in entries if not entry.picks]:
            study.warnings.append(
                f"{listing(lacking)}: none of channels= is there, so this counts as absent."
            )
        return
    study.channels = list(dict.fromkeys(c.name for entry in entries for c in entry.channels))
    spellings: dict[str, str] = {}
    for name in study.channels:
        if (other := spellings.setdefault(name.casefold(), name)) != name:
            if not any({name, other} <= {c.name for c in e.channels} for e in entries):
                study.warnings.append(
                    f'Channels "{other}" and "{name}" differ only in case, and are kept apart. If '
                    "they are one channel, join them with a mapping such as "
                    f'channels={{"{other}": "{other}", "{name}": "{other}"}}.'
                )
            break


def _settle_rates(study: Survey, stated: float | None) -> None:
    entries = study.readable
    merged = merge_rates((rate for entry in entries for rate in entry.rates), study.resample)
    exact = {rate: Rate(hertz) for rate, hertz in merged.items()}
    for entry in entries:
        entry.rates = tuple(exact[rate] for rate in entry.rates)
    distinct = set(merged.values())
    if len(distinct) > 1 and study.resample is None:
        raise mixed_rates(
            (e.file.name, {c.name: r.hertz for c, r in zip(e.channels, e.rates, strict=True)})
            for e in entries
        )
    for rate in distinct if study.resample else ():
        check_ratio("resample", rate, study.resample or rate)
    study.rate = study.resample or min(distinct)
    if stated and (own := sorted(distinct - {stated, study.resample})):
        study.warnings.append(
            f"sampling_rate={as_text(stated)} is taken for a rounding of the files' own "
            f"{listing(map(as_text, own))} Hz, which is used."
        )


def _settle_units(study: Survey) -> None:
    entries = study.readable
    study.units = settle_units(
        (entry.file.name, c.name, tidy_unit(c.unit)) for entry in entries for c in entry.channels
    )
    goals = study.units.goals
    for entry in entries:
        entry.scales = tuple(factor(tidy_unit(c.unit), goals[c.name]) for c in entry.channels)
    study.warnings += study.units.warnings


def _settle_mains(study: Survey) -> None:
    stated = {e.recording.mains: e.file.name for e in study.readable if e.recording}
    kinds = {mains: name for mains, name in stated.items() if mains}
    if len(kinds) == 1:
        study.mains = float(next(iter(kinds)))
    elif kinds:
        places = listing(f"{mains:g} Hz for {name}" for mains, name in kinds.items())
        study.warnings.append(
            f"The files state different mains frequencies ({places}). Notch each part of the "
            "study by itself with where=."
        )


def _add_participants(study: Survey, table: Any, bids: Bids) -> None:
    given = table is not None
    table = table if given else bids.participants_table(study.entries[0].file)
    if table is None or (not given and "participant" not in study.axes):
        return
    try:
        study.participants, notices = participant_coords(table, study.axes, study.options.encoding)
    except EmgError as error:
        if given:
            raise
        notices = [f"{error} The study is opened without it."]
    study.warnings += notices


def _about_files(study: Survey) -> list[str]:
    """One warning for each thing that the user must hear, however many files it concerns."""
    alike: dict[str, list[tuple[str, str]]] = defaultdict(list)
    for entry in study.readable:
        for message in entry.recording.warnings if entry.recording else ():
            alike[re.sub(r"\d[\d.,e+-]*", "0", message)].append((entry.file.name, message))
    messages = []
    for (name, message), *rest in alike.values():
        also = f" Likewise in {listing(dict.fromkeys(n for n, _ in rest), 4)}." if rest else ""
        messages.append(f"{name}: {message}{also}")
    if doubtful := [item for item in study.passed_over if item.doubtful]:
        messages.append(
            f"Passed over, though they might be recordings: {_by_reason(doubtful)}. "
            "To open only the files that you mean, give match=."
        )
    if study.skip and (errors := [e for e in study.entries if e.error]):
        also = f" Also skipped: {listing(e.file.name for e in errors[1:])}." if errors[1:] else ""
        messages.append(f'Skipped, with the reason in the coord "error": {errors[0].error}{also}')
    return messages


def _by_reason(items: Sequence[PassedOver]) -> str:
    names: dict[str, list[str]] = defaultdict(list)
    for item in items:
        names[item.reason].append(item.name)
    kinds = [f"{listing(some, 3)} ({reason})" for reason, some in names.items()]
    return "; ".join(kinds[:6]) + ("; and more, which emgxr info lists" if kinds[6:] else "")
