"""What `emgxr info` prints: the study at a glance, and how each file was understood."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from rich.console import Console
from rich.table import Table
from rich.text import Text

from emgxr import schema
from emgxr.cli.messages import in_flags
from emgxr.errors import EmgError, listing
from emgxr.study.discovery import StudyPath
from emgxr.study.entries import Entry
from emgxr.study.from_store import names_store, open_stored
from emgxr.study.judging import TO_KEEP, by_reason
from emgxr.study.rates import as_text
from emgxr.study.survey import Survey, examine
from emgxr.timeaxis import sampling_rate

Rows = list[tuple[str, str]]
_MOST_GROUPS, _MOST_FILES, _MOST_LABELS, _MOST_CHANNELS = 12, 8, 16, 40
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def show(path: StudyPath, **open_options: Any) -> None:
    """Describe a study. If it cannot be opened, print what is known and then raise the reason."""
    console = Console(highlight=False)
    if names_store(path):
        _print(console, f"{path} (a saved study)", _about_store(open_stored(path, **open_options)))
        return
    open_options.pop("chunks", None)
    study = examine(path, **open_options)
    _print(console, study.place, _about_study(study))
    groups = _groups(study.readable)
    for entries in groups[:_MOST_GROUPS]:
        _print(
            console,
            f"{_files(len({e.file.name for e in entries}))} read as {_format(entries[0])}",
            _about(entries),
        )
    if any(entry.left_out for entry in study.readable):
        _print(console, "Columns that are left out", _bullets([TO_KEEP]))
    if rest := [entry for entries in groups[_MOST_GROUPS:] for entry in entries]:
        title = f"{_files(len(rest))} of {len(groups) - _MOST_GROUPS} more kinds"
        _print(console, title, _about(rest))
    faults = _faults(study)
    # An error that is about to be raised is not told twice.
    stopped = bool(faults) and not (study.skip and study.readable)
    listed = len(faults) > 1 or not stopped
    _print(console, "Cannot be read", _bullets(faults if listed else []))
    _print(console, "Passed over", _passed_over(study) if study.entries else [])
    _print(console, "Warnings", _bullets([w for w in study.warnings if w not in study.summaries]))
    if stopped and listed and study.axes:
        count = len({entry.file.name for entry in study.entries if entry.error})
        raise EmgError(f"{_files(count)} cannot be read, as listed above.{study.going_on}")
    if study.problem:
        raise study.problem


def _faults(study: Survey) -> list[str]:
    """Each error once, with the other files that have the same."""
    files: dict[str, dict[str, str]] = defaultdict(dict)
    for entry in (entry for entry in study.entries if entry.error):
        files[str(entry.error).replace(entry.file.name, "")][entry.file.name] = str(entry.error)
    return [
        some[first] + (f" Likewise in {listing(others, _MOST_FILES)}." if others else "")
        for some in files.values()
        for first, *others in [some]
    ]


def _print(console: Console, title: str, rows: Rows) -> None:
    if not rows:
        return
    console.print(_literal(console, title), style="bold", overflow="fold")
    if all(label == "-" for label, _ in rows):
        # The terminal wraps these, so that an option in one can be copied whole.
        for _, message in rows:
            console.print(_literal(console, f"  -  {message}"), soft_wrap=True)
        console.print()
        return
    table = Table.grid(padding=(0, 0, 0, 2), pad_edge=True)
    table.add_column(style="cyan", overflow="fold")
    table.add_column(overflow="fold")
    for row in rows:
        table.add_row(*(_literal(console, cell) for cell in row))
    console.print(table)
    console.print()


def _literal(console: Console, text: str) -> Text:
    """Text that is neither markup nor a command to the terminal, in letters that it can show."""
    visible = _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)
    return Text(visible.encode(console.encoding, "backslashreplace").decode(console.encoding))


def _files(count: int) -> str:
    return f"{count:,} file{'s' * (count != 1)}"


def _bullets(messages: Sequence[str]) -> Rows:
    most = 2 * _MOST_GROUPS
    more = [f"and {len(messages) - most:,} more"] if len(messages) > most else []
    return [("-", in_flags(message)) for message in (*messages[:most], *more)]


def _labels(dim: str, labels: Iterable[Any]) -> tuple[str, str]:
    texts, most = list(labels), _MOST_CHANNELS if dim == "channel" else _MOST_LABELS
    return f"{dim.capitalize()}{'s' * (dim[-1] != 's')}", f"{len(texts):,}: {listing(texts, most)}"


def _seconds(seconds: float) -> str:
    if seconds >= 7200:
        return f"{seconds / 3600:.4g} h"
    return f"{seconds / 60:.4g} min" if seconds >= 600 else f"{seconds:.6g} s"


def _lengths(durations: Any) -> Rows:
    present = np.asarray(durations, float)
    present = present[present > 0]
    if not present.size:
        return []
    low, high = _seconds(present.min()), _seconds(present.max())
    total = f", {_seconds(present.sum())} in all" if present.size > 1 else ""
    return [("Lengths", (low if low == high else f"{low} to {high}") + total)]


def _unit(unit: str) -> str:
    return f"{unit} (not stated)" if unit == schema.UNKNOWN_UNIT else unit


def _rates(entries: Iterable[Entry]) -> str:
    rates = sorted({rate.hertz for entry in entries for rate in entry.rates})
    return f"{listing(map(as_text, rates))} Hz" if rates else ""


def _about_study(study: Survey) -> Rows:
    entries = study.readable
    rows = [_labels(dim, labels) for dim, labels in study.axes.items()]
    if not entries:
        return rows
    absent = int(np.prod([len(axis) for axis in study.axes.values()])) - len(study.entries)
    counts = {"absent": absent, "unreadable": len(study.entries) - len(entries)}
    lacking = "".join(f", {count:,} {kind}" for kind, count in counts.items() if count > 0)
    names = study.channels or dict.fromkeys(c.name for entry in entries for c in entry.channels)
    rate = _rates(entries)
    if study.resample:
        rate = f"{as_text(study.resample)} Hz, resampled from {rate}"
    rows += [("Recordings", f"{len(entries):,}{lacking}"), _labels("channel", names)]
    rows += [("Not in all", _patchy(entries)), ("Rate", rate)]
    if study.units.goals:
        unit = "differs by channel" if study.units.differ else _unit(study.units.unit)
        rows += [("Unit", unit), ("Converted", "; ".join(study.units.conversions))]
    rows += _lengths([entry.duration for entry in entries])
    rows.append(("Mains", f"{study.mains:g} Hz, as the files state" if study.mains else ""))
    kept = (f"{name} ({a['kind']}, {a['units']})" for name, a in study.aux.items())
    rows += [("Aux", listing(kept, _MOST_LABELS)), ("Grids", _grids(study))]
    rows.append(("Coords", listing(study.participants, _MOST_LABELS)))
    return [row for row in rows if row[1]]


def _grids(study: Survey) -> str:
    grids = defaultdict(list)
    for place in study.places.values():
        grids[place.grid].append(place)
    return "; ".join(
        f"{len(some)} electrodes on {max(p.row for p in some) + 1} × "
        f"{max(p.column for p in some) + 1}"
        + (f", {mm:g} mm apart" if (mm := some[0].spacing) else "")
        for some in grids.values()
    )


def _patchy(entries: Sequence[Entry]) -> str:
    counts = Counter(channel.name for entry in entries for channel in entry.channels)
    some = (f"{name} ({_files(n)})" for name, n in counts.items() if n < len(entries))
    return listing(some, _MOST_FILES)


def _format(entry: Entry) -> str:
    return entry.recording.format if entry.recording else ""


def _groups(entries: Sequence[Entry]) -> list[list[Entry]]:
    """Files that were understood alike, the commonest kind first."""
    groups: dict[Any, list[Entry]] = defaultdict(list)
    for entry in entries:
        channels = frozenset((channel.name, channel.unit) for channel in entry.channels)
        rates = frozenset(rate.hertz for rate in entry.rates)
        groups[_format(entry), channels, rates, frozenset(entry.left_out)].append(entry)
    return sorted(groups.values(), key=len, reverse=True)


def _about(entries: Sequence[Entry]) -> Rows:
    channels = [channel for entry in entries for channel in entry.channels]
    left = {name: why for entry in entries for name, why in entry.left_out.items()}
    spare = (c.name for entry in entries for c in entry.every_channel if c.on_request)
    rows = [
        ("Files", listing(dict.fromkeys(entry.file.name for entry in entries), _MOST_FILES)),
        ("Channels", listing(dict.fromkeys(c.name for c in channels), _MOST_CHANNELS)),
        ("Left out", by_reason(left, 2 * _MOST_CHANNELS)),
        ("On request", listing(dict.fromkeys(spare), _MOST_LABELS)),
        ("Masks", listing(dict.fromkeys(c.name for c in channels if c.masked))),
        ("Rate", _rates(entries)),
        ("Unit", listing(dict.fromkeys(c.unit or "not stated" for c in channels))),
        *_notes(entries),
    ]
    return [row for row in rows if row[1]]


def _notes(entries: Sequence[Entry]) -> Rows:
    files: dict[str, list[str]] = defaultdict(list)
    for entry in entries:
        for note in entry.recording.notes if entry.recording else ():
            files[note].append(entry.file.name)
    notes = [
        note if len(names) == len(entries) else f"{listing(names, 2)}: {note}"
        for note, names in sorted(files.items(), key=lambda item: -len(item[1]))
    ]
    more = [f"and {len(notes) - _MOST_FILES:,} more"] if len(notes) > _MOST_FILES else []
    return [("Note", in_flags(note)) for note in (*notes[:_MOST_FILES], *more)]


def _passed_over(study: Survey) -> Rows:
    names: dict[str, list[str]] = defaultdict(list)
    for item in sorted(study.passed_over, key=lambda item: not item.doubtful):
        part = item.reason.startswith("read with")
        names["part of another file's recording" if part else item.reason].append(item.name)
    return _bullets([f"{listing(some, 2 * _MOST_FILES)}: {why}" for why, some in names.items()])


def _about_store(ds: xr.Dataset) -> Rows:
    waveform = ds[schema.target(ds)]
    rows = [_labels(str(dim), ds[dim].values) for dim in waveform.dims if dim != "time"]
    rate = sampling_rate(ds)
    rows += [("Rate", f"{as_text(rate)} Hz"), ("Unit", _unit(schema.unit_of(waveform)))]
    rows += _lengths(schema.lengths(ds).values / rate)
    rows.append(("Variables", listing(ds.data_vars)))
    rows.append(("Steps", listing((step["name"] for step in schema.steps_of(ds)), 20) or "none"))
    return rows
