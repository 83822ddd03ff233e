"""What a study holds, found without reading its samples."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from emgxr.errors import EmgError, listing, warn
from emgxr.formats import readers
from emgxr.formats.readers import PassedOver
from emgxr.formats.units import Units, factor, settle_units, tidy_unit
from emgxr.study.auxiliary import settle_aux
from emgxr.study.bids import Bids, settle_delays
from emgxr.study.channels import check_found
from emgxr.study.discovery import Found, StudyPath, find_files
from emgxr.study.entries import Entry, open_entries
from emgxr.study.folder_advice import about_kinds, about_labels, mixed_rates
from emgxr.study.grids import Place, Places, agreed, given_places, names_file, own_places
from emgxr.study.judging import about_envelopes, about_left_out, hint_at_rate, judge_columns
from emgxr.study.layout import Layout, axes_of, default_labels, with_parts
from emgxr.study.non_recordings import by_cause, companion_names, files_to_open, no_recordings, sift
from emgxr.study.options import Options, Wanted, check_options, opening_record
from emgxr.study.participants import participant_coords
from emgxr.study.rates import Rate, as_text, check_ratio, merge_rates
from emgxr.study.suggestions import working_match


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
    places: Places = field(default_factory=dict)  # Of the channels that are on a grid.
    opening: str = "{}"
    warnings: list[str] = field(default_factory=list)
    # Those warnings that only sum up the entries' `left_out` or `error`, or `passed_over`.
    summaries: list[str] = field(default_factory=list)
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
    def unmatched(self) -> list[str]:
        """The files that the user's match leaves out, and so must any that is suggested."""
        pattern = self.options.match
        names = (item.name for item in self.passed_over if readers.reader_of(item.name))
        return [name for name in names if not pattern.search(name)] if pattern else []

    @property
    def readable(self) -> list[Entry]:
        return [entry for entry in self.entries if not entry.error]

    @property
    def going_on(self) -> str:
        """How to open the study without the files that cannot be read, if any can."""
        sound = [entry.file.name for entry in self.readable]
        match = working_match(
            sound, [e.file.name for e in self.entries if e.error] + self.unmatched
        )
        remedy = (
            f' To go on without such files, give on_error="skip", or leave them out with {match}.'
        )
        return remedy if sound else ""

    def sum_up(self, messages: list[str]) -> None:
        self.warnings += messages
        self.summaries += messages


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
        tables = {"participants": participants, "electrodes": grid if names_file(grid) else None}
        _open_files(study, found, bids, tables)
        by_default = _label(study, options.layout, bids)
        looks = judge_columns(study.readable, options)
        hint_at_rate(study.entries)
        _check_files(study)
        _settle_channels(study, options.channels)
        study.sum_up(about_left_out(study.readable))
        study.warnings += about_envelopes(study.readable, looks, options)
        _settle_rates(study, options.sampling_rate)
        _advise(study, found, by_default)
        study.warnings += settle_delays(study.readable)
        _settle_grids(study, grid)
        _settle_units(study)
        study.aux, notices = settle_aux(study.readable, options.aux, study.rate)
        study.warnings += notices
        _settle_mains(study)
        _add_participants(study, participants, bids)
    except EmgError as problem:
        study.problem = problem
    study.warnings += _about_files(study)
    study.sum_up(_about_unread(study))
    return study


def _open_files(study: Survey, found: Found, bids: Bids, tables: dict[str, Any]) -> None:
    files, passed_over = files_to_open(found, bids, study.options, tables)
    study.passed_over += passed_over
    opened = open_entries(files, study.options, bids.describe)
    study.entries, others = sift(opened, found.named)
    parts = companion_names(opened)
    study.passed_over = others + [
        PassedOver(item.name, f"read with {parts[item.name]}") if item.name in parts else item
        for item in study.passed_over
    ]
    if not study.entries:
        raise no_recordings(study.place, study.passed_over, opened)


def _label(study: Survey, layout: Layout | None, bids: Bids) -> bool:
    """Give each recording its labels, and say whether neither a layout nor BIDS gave them."""
    files = list({entry.file.name: entry.file for entry in study.entries}.values())
    names = [file.name for file in files]
    by_bids = None if layout else bids.labels(files)
    if layout:
        dims, rows = layout.dims, [layout.labels(name) or () for name in names]
    else:
        dims, rows = by_bids or default_labels(names)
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
    return not (layout or by_bids)


def _check_files(study: Survey) -> None:
    errors = [entry.error for entry in study.entries if entry.error]
    if not errors or (study.skip and study.readable):
        return
    if len(study.entries) == 1:
        raise errors[0]
    others = [entry.file.name for entry in study.entries if entry.error][1:]
    also = f" Nor can these be read: {listing(others, 3)}." if others else ""
    raise type(errors[0])(f"{errors[0]}{also}{study.going_on}") from errors[0].__cause__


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


def _advise(study: Survey, found: Found, by_default: bool) -> None:
    """Warn of what may be misunderstood. Two remedies can be followed together."""
    names = list(dict.fromkeys(entry.file.name for entry in study.entries))
    chosen = bool(found.named or study.options.match)
    if not isinstance(study.options.channels, dict):
        message, advised = about_kinds(study.readable, study.unmatched, laid_out=not by_default)
        study.warnings += filter(None, [message])
        names, chosen = advised or names, chosen or bool(advised)
    if by_default and (message := about_labels(names, study.place, study.unmatched, chosen=chosen)):
        study.warnings.append(message)


def _settle_grids(study: Survey, grid: Any) -> None:
    """The places that the user gives, or else those of the files, if they agree."""
    kinds = {
        (e.picks, e.every_channel): e for e in study.readable if grid is not None or _has_grid(e)
    }
    aliases: dict[str, list[Any]] = defaultdict(list)
    known: dict[str, set[Place]] = defaultdict(set)
    for entry in kinds.values():
        own, facts = own_places(entry.every_channel), entry.described
        for channel, pick in zip(entry.channels, entry.picks, strict=True):
            name = entry.every_channel[pick].name
            electrode, group = (
                facts.get(k, {}).get(name, "") for k in ("electrode", "channel_group")
            )
            aliases[channel.name] += [name, (electrode, group), electrode] if electrode else [name]
            known[channel.name] |= {own[pick]} if pick in own else set()
    if grid is not None:
        study.places = given_places(grid, study.channels, aliases, study.options.encoding)
        if lacking := [name for name in study.channels if name not in study.places]:
            study.warnings.append(
                f"grid= has no place for {listing(lacking)}, so row and column are -1."
            )
    elif moved := [name for name, places in known.items() if len({p[:2] for p in places}) > 1]:
        study.warnings.append(
            f"The files place {listing(moved, 3)} differently in their grids, so the study has no "
            'coords "row" and "column". Give grid=, or open each kind of file with match=.'
        )
    else:
        study.places = {name: agreed(places) for name, places in known.items() if places}


def _has_grid(entry: Entry) -> bool:
    return any(c.place or "MM" in c.name for c in entry.every_channel)


def _settle_rates(study: Survey, stated: float | None) -> None:
    entries = study.readable
    merged = merge_rates((rate for entry in entries for rate in entry.rates), study.resample)
    exact = {rate: Rate(hertz) for rate, hertz in merged.items()}
    for entry in entries:
        entry.rates = tuple(exact[rate] for rate in entry.rates)
    distinct = set(merged.values())
    if len(distinct) > 1 and study.resample is None:
        raise mixed_rates(entries, study.unmatched)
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
        others = dict.fromkeys(other for other, _ in rest if other != name)
        also = f" Likewise in {listing(others, 4)}." if others else ""
        messages.append(f"{name}: {message}{also}")
    return messages


def _about_unread(study: Survey) -> list[str]:
    messages = []
    if doubtful := [item for item in study.passed_over if item.doubtful]:
        messages.append(
            f"Passed over, though they might be recordings: {by_cause(doubtful)}. "
            "To open only the files that you mean, give match=."
        )
    if study.skip and (errors := [e for e in study.entries if e.error]):
        also = f" Also skipped: {listing(e.file.name for e in errors[1:])}." if errors[1:] else ""
        messages.append(f'Skipped, with the reason in the coord "error": {errors[0].error}{also}')
    return messages
