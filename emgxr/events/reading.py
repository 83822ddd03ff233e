"""Reading events, from tables or from the recordings themselves."""

import itertools
import posixpath
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from emgxr.errors import EmgError, NotFoundError, check_positive, listing, warn
from emgxr.events.column_names import PLACE_NAMES
from emgxr.events.header import Sheet, find_sheet
from emgxr.events.labels import Labels, relabelled
from emgxr.events.parsing import holds_events, read_table
from emgxr.events.table_options import TableOptions
from emgxr.events.trigger_columns import trigger_events
from emgxr.events.trigger_rules import Rule
from emgxr.formats import readers
from emgxr.formats.files import File
from emgxr.formats.recording import Event
from emgxr.record.operations import operation
from emgxr.study.bids import Bids, parse_name
from emgxr.study.discovery import StudyPath, compile_match, find_files
from emgxr.study.entries import Entry
from emgxr.study.layout import Layout, default_labels, stem_of
from emgxr.study.survey import Survey, examine

_CORE = ["onset", "duration", "label"]
_WORDS = ("events", "event", "markers", "triggers", "annotations", "onsets")
_WORD = re.compile(rf"(?i)(?:^|[-_. ])(?:{'|'.join(_WORDS)})$")
_ENTITIES = {"sub": "participant", "ses": "session", "acq": "acquisition"}
_NEEDED = (
    'A table of events needs a header with a column "onset", in seconds. If it has another title, '
    'give columns={"onset": "that title"}, and for sample numbers give unit="samples".'
)


@operation("Experiments", takes=())
def read_events(
    source: StudyPath,
    *,
    layout: str | None = None,
    match: str | re.Pattern[str] | None = None,
    sampling_rate: float | None = None,
    channels: Sequence[str] | Mapping[Any, str] | str | None = None,
    on_error: str = "raise",
    encoding: str | None = None,
    sheet: Sequence[str] | str | int | None = None,
    labels: Labels = None,
    columns: Mapping[str, str] | None = None,
    unit: str | None = None,
    first_sample: int = 0,
    clock: str = "recording",
    names: Sequence[str] | Mapping[Any, str] | str | None = None,
    edge: str = "start",
    threshold: float | None = None,
    min_duration: float | None = None,
    mask: int | None = None,
) -> pd.DataFrame:
    """Read when things happened, from a table or from the recordings, for `epoch` to cut by.

    `source` is a table (CSV, TSV, a workbook, BIDS ``events.tsv``), several tables, or whatever
    `open_study` opens, with the same options. A recording's events come from its sidecar table,
    such as ``walk_events.csv``, or else from the file's own markers, or else from a column with a
    name such as "Trigger". The result has the study's labels, `onset`, `duration`, `label`, and a
    table's other columns. Times are seconds from each recording's first sample.

    - `labels` lists the labels to keep, or maps them to new names.
    - `columns` gives a table's own titles, as in ``{"onset": "HS", "offset": "TO"}``.
    - `unit` is "ms" or "samples" for a table that counts in those. `first_sample` is 1 if it counts
      as MATLAB does. With ``clock="file"``, its times are the recording's own time stamps.
    - `names` are the columns of the recordings to find events in. They, and `edge`, `threshold`,
      `min_duration` and `mask`, are as in `find_events`.

    >>> import emgxr, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "events.csv")
    ...     _ = path.write_text("Subject;Onset (ms);Label\\n01;1500;smile\\n", encoding="utf-8")
    ...     emgxr.read_events(path)
      participant  onset  duration  label
    0          01    1.5       0.0  smile
    """
    told = TableOptions.of(columns, unit, first_sample, clock, encoding)
    rule = Rule.of(edge, threshold, min_duration, mask, None)
    by_signal = names is not None or rule != Rule()
    found = find_files(source, encoding)
    pattern = None if match is None else compile_match(match)
    files = [file for file in found.files if not pattern or pattern.search(file.name)]
    alone = len(found.files) == len(files) == len(found.named) == 1
    if not by_signal and (sheets := _only_tables(files, found.named, told)):
        table = _from_tables(sheets, None if layout is None else Layout(layout), alone, told)
        rate = None if sampling_rate is None else check_positive("sampling_rate", sampling_rate)
        return relabelled(told.in_seconds(table, rate, None), labels)
    if len(files) == 1 and readers.suffix_of(files[0].name) == ".vmrk":
        raise EmgError(f"{files[0].name}: its times count samples. Give the .vhdr file beside it.")
    options: dict[str, Any]
    options = {"layout": layout, "match": match, "sampling_rate": sampling_rate, "sheet": sheet}
    options |= {"channels": channels, "aux": names, "encoding": encoding}
    study = examine(source, **options, on_error=on_error)
    sidecars = [file for file in found.files if _named_as_events(file)]
    sidecars += [table for file in files if file.name in found.named for table in _beside(file)]
    may_be_table = alone and _may_be_table(files[0], found.named) and not (sidecars or by_signal)
    if study.axes and not (names is not None and study.problem):
        tables = None if by_signal else list({file.path: file for file in sidecars}.values())
        lone = may_be_table and not _has_events(study)
        table = _from_recordings(study, tables, told, rule, quietly=lone)
        if len(table) or not lone:
            return relabelled(table, labels)
    if may_be_table and not _has_events(study):
        raise EmgError(f"{files[0].name}: no events were found. {_NEEDED}") from study.problem
    raise study.problem or EmgError(f"{study.place}: no recordings were found.")


def _named_as_events(file: File) -> bool:
    return readers.is_table(file.name) and bool(
        _WORD.search(posixpath.basename(stem_of(file.name)))
    )


def _without_word(name: str) -> str:
    """The path of a sidecar as that of its recording, or folder, without an extension."""
    folder, base = posixpath.split(stem_of(name))
    return posixpath.join(folder, _WORD.sub("", base)).rstrip("/")


def _may_be_table(file: File, named: set[str]) -> bool:
    return readers.is_table(file.name) or (file.name in named and not readers.reader_of(file.name))


def _has_events(study: Survey) -> bool:
    return any(
        Bids().sidecars(entry.file, "events", ".tsv") or entry.recording.events()
        for entry in study.entries
        if entry.recording
    )


def _beside(file: File) -> list[File]:
    """The sidecars of a recording that was named by itself, without listing its folder."""
    stem, found = posixpath.basename(stem_of(file.name)), []
    for word, suffix in itertools.product(_WORDS, (".csv", ".tsv", ".txt", ".xlsx")):
        with suppress(NotFoundError, OSError):
            found.append(file.beside(f"{stem}_{word}{suffix}"))
    return found


def _only_tables(files: Sequence[File], named: set[str], told: TableOptions) -> list[Sheet]:
    """The tables of events, unless there is a recording among the files."""
    sheets = []
    for file in files:
        if not _may_be_table(file, named):
            if readers.reader_of(file.name):
                return []
            continue
        sheet = find_sheet(file, told)
        if sheet and (_named_as_events(file) or holds_events(sheet)):
            sheets.append(sheet)
        elif _named_as_events(file):
            raise _no_header(file)
        elif file.name in named or not readers.named_as_note(file.name, at_end=True):
            return []
    return sheets


def _no_header(file: File) -> EmgError:
    return EmgError(f"{file.name}: no column of onsets was found. {_NEEDED}")


def _from_tables(
    sheets: list[Sheet], layout: Layout | None, alone: bool, told: TableOptions
) -> pd.DataFrame:
    """Tables whose paths give the labels that their columns do not."""
    names = [sheet.file.name for sheet in sheets]
    entities = [parse_name(name)[0] if parse_name(name)[1] == "events" else {} for name in names]
    places: list[dict[str, str]]
    if layout and not (alone and not layout.labels(names[0])):
        places = [_by_layout(layout, name) for name in names]
    elif all(entities):
        places = [{_ENTITIES.get(key, key): text for key, text in e.items()} for e in entities]
    elif alone or not all(map(_without_word, names)):
        places = [{} for _ in names]
    else:
        dims, labels = default_labels([f"{_without_word(name)}.csv" for name in names])
        places = [dict(zip(dims, row, strict=True)) for row in labels]
    dims = tuple(dict.fromkeys([*(layout.dims if layout else ()), *(d for p in places for d in p)]))
    pairs = zip(sheets, places, strict=True)
    return _joined(
        [_placed(read_table(sheet, dims, told.unit), place) for sheet, place in pairs], dims
    )


def _placed(table: pd.DataFrame, place: dict[str, str]) -> pd.DataFrame:
    """Where a path names the trial, a column "trial" that varies counts the events within it."""
    counters = [d for d in place if d in table and d != "participant" and table[d].nunique() > 1]
    table = table.rename(columns={dim: f"event_{dim}" for dim in counters})
    return table.assign(**{dim: label for dim, label in place.items() if dim not in table})


def _by_layout(layout: Layout, name: str) -> dict[str, str]:
    """A sidecar is labelled as the recording that it is named after."""
    extension = posixpath.splitext(layout.template)[1]
    labels = layout.labels(_without_word(name) + (extension or ".csv")) or layout.labels(name)
    if labels is None:
        raise EmgError(
            f'{name} does not fit layout="{layout.template}". Leave it out with match=, or change '
            "the layout."
        )
    return dict(zip(layout.dims, labels, strict=True))


def _from_recordings(
    study: Survey, tables: list[File] | None, told: TableOptions, rule: Rule, *, quietly: bool
) -> pd.DataFrame:
    """Without `tables`, only triggers are read."""
    bids, own, found = Bids(), _sidecars(study.entries, tables or []), []
    used: set[str] = set()
    unmarked = []
    for k, entry in enumerate(study.entries):
        sidecars = bids.sidecars(entry.file, "events", ".tsv") or own.get(entry.file.name, [])
        if sidecars and tables is not None:
            used.update(file.path for file in sidecars)
            found.append(_of_sidecar(sidecars[-1], entry, study, told))
            continue
        if quietly and entry.error:
            raise EmgError(f"{entry.file.name}: no events were found. {_NEEDED}") from entry.error
        found.append(_of_file(entry, study, marked=tables is not None))
        unmarked += [k] if found[k].empty and entry.rates and not entry.error else []
    triggered = trigger_events([study.entries[k] for k in unmarked], study.options, rule)
    for k, lines in zip(unmarked, triggered, strict=True):
        found[k] = pd.concat(lines or [found[k]])
    parts = []
    for entry, events in zip(study.entries, found, strict=True):
        place = dict(zip(study.dims, entry.labels, strict=True))
        parts.append(_placed(events.sort_values("onset", kind="stable"), place).assign(**place))
    table = _joined(parts, study.dims)
    if not used and (told.unit or told.columns or told.on_file_clock) and len(table):
        warn("columns=, unit= and clock= are for tables. These events are the recordings' own.")
    if not quietly:
        _report_unread(study, [file for file in tables or [] if file.path not in used], table.empty)
    return table


def _report_unread(study: Survey, tables: list[File], empty: bool) -> None:
    """The tables of recordings that the options leave out are not missed."""
    names = {file.name for file in tables}
    left_out = {stem_of(item.name) for item in study.passed_over if item.name not in names}
    stray = [n for n in names if _without_word(n) not in left_out and not parse_name(n)[0]]
    if stray:
        problem = (
            f"{listing(sorted(stray), 3)}: named after no one recording, and so not read. Give "
            "such a table to read_events by itself."
        )
        if empty:
            raise EmgError(f"{study.place}: the recordings hold no events. {problem}")
        warn(problem)
    elif empty:
        warn(
            f"{study.place}: no events were found. If they are in a table, give its path, and if "
            "in a column of the recordings, give names=."
        )


def _sidecars(entries: Sequence[Entry], tables: Sequence[File]) -> dict[str, list[File]]:
    """The table named after each recording, or after the folder that holds it alone."""
    owners = defaultdict(list)
    for entry in entries:
        stem = stem_of(entry.file.name)
        for key in {stem, posixpath.dirname(stem), re.sub(r"(?i)[-_. ]emg$", "", stem)}:
            owners[key].append(entry.file.name)
    found: dict[str, list[File]] = {}
    for table in tables:
        recordings = owners.get(_without_word(table.name), [])
        if len(recordings) == 1 and recordings[0] != table.name:
            if earlier := found.get(recordings[0]):
                raise EmgError(
                    f"{earlier[0].name} and {table.name} both hold events of {recordings[0]}. "
                    "Keep one, or give each to read_events by itself."
                )
            found[recordings[0]] = [table]
    return found


def _of_sidecar(file: File, entry: Entry, study: Survey, told: TableOptions) -> pd.DataFrame:
    sheet = find_sheet(file, told)
    if sheet is None:
        raise _no_header(file)
    table = read_table(sheet, study.dims, told.unit)
    if "participant" in table and table["participant"].nunique() > 1:
        raise EmgError(
            f"{file.name} lies beside {entry.file.name}, but holds the events of several "
            "participants. Give the table to read_events by itself."
        )
    rate = entry.rates[0].hertz if entry.rates else study.options.sampling_rate
    table = told.in_seconds(table, rate, entry.recording.start if entry.recording else np.nan)
    # A BIDS table that several devices share counts from the one that began first.
    if entry.delay and "recording" not in parse_name(file.name)[0] and not told.on_file_clock:
        table[[name for name in ("onset", "offset") if name in table]] -= entry.delay
    return table


def _of_file(entry: Entry, study: Survey, *, marked: bool) -> pd.DataFrame:
    events: list[Event] = []
    try:
        if entry.recording is None:
            raise entry.error or EmgError(f"{entry.file.name}: the file cannot be read.")
        events = entry.recording.events() if marked else []
    except EmgError as error:
        if not study.skip:
            raise
        warn(f"Its events are skipped: {error}")
    kinds: dict[str, Any] = {"onset": float, "duration": float, "label": str}
    return pd.DataFrame(events, columns=_CORE).astype(kinds)


def _joined(tables: list[pd.DataFrame], dims: Sequence[str]) -> pd.DataFrame:
    table = pd.concat([t for t in tables if len(t)] or tables[:1], ignore_index=True)
    first = [name for name in (*dims, *PLACE_NAMES, *_CORE) if name in table]
    return table[list(dict.fromkeys([*first, *table]))]
