"""BIDS-EMG: entities as dims, and what sidecars say of each recording."""

import csv
import json
import math
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import cache
from numbers import Real
from pathlib import Path
from typing import Any

from emgxr.errors import EmgError, listing
from emgxr.formats import readers
from emgxr.formats.files import File
from emgxr.formats.readers import PassedOver
from emgxr.formats.recording import Channel, Recording
from emgxr.formats.saved_tables import FORMULA
from emgxr.formats.tables import read_text
from emgxr.formats.units import tidy_unit
from emgxr.study.discovery import BIDS_MARK, Found
from emgxr.study.entries import Entry
from emgxr.study.grids import MILLIMETRES, Places, on_lattices
from emgxr.study.layout import RESERVED, Labels
from emgxr.study.rates import Rate, as_text

ABSENT = "n/a"
_NONE = ("", ABSENT)
_NAME = re.compile(r"((?:[a-zA-Z]+-[^_/.]+_)*)([a-zA-Z0-9]+)(\..+)")
_DIMS = {"sub": "participant", "ses": "session", "task": "task", "acq": "acquisition"}
_DIMS |= {"run": "run", "recording": "recording"}
_COORDS = {"type": "channel_type", "target_muscle": "muscle", "group": "channel_group"}
_COORDS |= {"status": "channel_status", "signal_electrode": "electrode"}
# Other kinds of recording may hold EMG channels. They are opened where there is no other EMG.
_HOSTS = ("eeg", "ieeg")
_BESIDE_EMG = ("photo", "physio", "stim")
_SIDECARS = (".json", ".tsv", ".tsv.gz")
_DEEPEST = 4  # The root, sub-01, ses-1 and emg.

Rows = list[dict[str, str]]


def parse_name(name: str) -> tuple[dict[str, str], str, str]:
    """The entities, suffix and extension of a file's name. All are empty if it has none."""
    parts = _NAME.fullmatch(name.rpartition("/")[2])
    if not parts:
        return {}, "", ""
    return dict(re.findall(r"([^-_]+)-([^_]+)_", parts[1])), parts[2], parts[3].lower()


class Bids:
    """The BIDS datasets that a study's files lie in. It lists each folder only once."""

    def __init__(self) -> None:
        self._names = cache(_names_in)
        self._json = cache(_read_json)
        self._table = cache(_table)
        self._offered = cache(self._sidecars_in)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A worker lists the folders for itself."""
        return Bids, ()

    def filter_for(self, found: Found) -> Callable[[File], PassedOver | None]:
        """A test that passes over whatever in a BIDS dataset is not an EMG recording."""
        kinds = {f.name: self._kind(f) for f in found.files if "sub-" in f.name}
        present = {kind[0] for kind in kinds.values() if kind and kind[1] not in _SIDECARS}
        wanted = ("emg",) if "emg" in present else _HOSTS
        at_root = any(file.name == BIDS_MARK for file in found.files)

        def test(file: File) -> PassedOver | None:
            kind = kinds.get(file.name)
            if file.name in found.named or not present:
                return None
            if kind and kind[1] in _SIDECARS and kind[0] not in ("emg", "physio"):
                return PassedOver(file.name, "a BIDS sidecar")
            if kind and kind[1] != ".json" and kind[0] not in wanted:
                misnamed = "emg/" in file.name and kind[0] not in _BESIDE_EMG
                return PassedOver(file.name, f"BIDS data of another kind ({kind[0]})", misnamed)
            if kind or not at_root or not readers.reader_of(file.name):
                return None
            sidecar = readers.named_as_note(file.name)
            reason = "a BIDS sidecar" if sidecar else "not named as BIDS names a recording"
            return PassedOver(file.name, reason, doubtful=not sidecar)

        return test

    def _kind(self, file: File) -> tuple[str, str] | None:
        entities, suffix, extension = parse_name(file.name)
        return (suffix, extension) if "sub" in entities and self._folders(file) else None

    def _folders(self, file: File) -> list[str]:
        """The folders from the dataset's root down to a file's own, if it lies in a dataset."""
        folders, path = [], file.path
        for _ in range(_DEEPEST):
            path = posixpath.dirname(path) if file.system else str(Path(path).parent)
            folders.append(path)
            if BIDS_MARK in self._names(file.system, path):
                return folders[::-1]
        return []

    def labels(self, files: Sequence[File]) -> tuple[Labels, list[Labels]] | None:
        """The dims and each file's labels, if every file is named as BIDS says."""
        if not all("sub-" in file.name and self._kind(file) for file in files):
            return None
        entities = [parse_name(file.name)[0] for file in files]
        used = dict.fromkeys(key for some in entities for key in some)
        keys = [key for key in _DIMS if key in used] + [key for key in used if key not in _DIMS]
        labels = [tuple(some.get(key, ABSENT) for key in keys) for some in entities]
        dims = (_DIMS.get(key, f"{key}_label" if key in RESERVED else key) for key in keys)
        return tuple(dims), labels

    def participants_table(self, file: File) -> File | None:
        """The participants.tsv of the dataset that a file lies in."""
        roots = self._folders(file)[:1] if self._kind(file) else []
        if roots and "participants.tsv" in self._names(file.system, roots[0]):
            return File.at(f"{roots[0]}/participants.tsv", system=file.system)
        return None

    def sidecars(self, file: File, suffix: str, extension: str) -> list[File]:
        """The sidecars of one kind that a file inherits, the most general first."""
        own = parse_name(file.name)[0].items()
        spaced = suffix in ("electrodes", "coordsystem")  # These may name a space of their own.
        return [
            File.at(f"{folder}/{name}", name, file.system)
            for folder in self._folders(file)
            for name, entities in self._offered(file.system, folder, suffix, extension)
            if {pair for pair in entities.items() if not (spaced and pair[0] == "space")} <= own
        ]

    def _sidecars_in(self, system: Any, folder: str, *kind: str) -> list[tuple[str, dict]]:
        parsed = {name: parse_name(name) for name in sorted(self._names(system, folder))}
        found = [(name, parts[0]) for name, parts in parsed.items() if parts[1:] == kind]
        return sorted(found, key=lambda sidecar: len(sidecar[1]))

    def describe(self, entry: Entry) -> None:
        """Add to an entry what its sidecars say."""
        file = entry.file
        if "sub-" not in file.name or not entry.recording or not (kind := self._kind(file)):
            return
        settings = self.sidecars(file, kind[0], ".json")
        tables = self.sidecars(file, "channels", ".tsv")[-1:]
        facts = {key: value for one in settings for key, value in self._json(one).items()}
        entry.recording = _with_settings(entry.recording, facts, bool(entry.part))
        entry.sidecars = (*settings, *tables)
        for table in tables:
            rows = _rows_for(entry.recording.channels, table)
            entry.recording = _with_types(entry.recording, rows, table.name)
            pairs = list(zip(entry.recording.channels, rows, strict=True))
            entry.described = {
                coord: {channel.name: row[column] for channel, row in pairs if column in row}
                for column, coord in _COORDS.items()
            }
        try:
            entry.acquired = self._acquired(file)
            self._place_electrodes(entry)
        except EmgError as error:
            warnings = (*entry.recording.warnings, f"A sidecar is passed over. {error}")
            entry.recording = replace(entry.recording, warnings=warnings)

    def _acquired(self, file: File) -> str:
        for scans in self.sidecars(file, "scans", ".tsv")[::-1]:
            for row in self._table(scans):
                if posixpath.basename(row.get("filename", "")) == posixpath.basename(file.name):
                    return row.get("acq_time", "")
        return ""

    def _place_electrodes(self, entry: Entry) -> None:
        """Put the channels on grids, where electrodes.tsv has them evenly set in a plane."""
        assert entry.recording
        rows = [
            r for t in self.sidecars(entry.file, "electrodes", ".tsv")[-1:] for r in self._table(t)
        ]
        by_name = {row.get("name"): row for row in rows}
        by_group = {(row.get("name"), row.get("group", "")): row for row in rows}
        electrodes, groups = (entry.described.get(k, {}) for k in ("electrode", "channel_group"))
        spaces: dict[str, dict[str, dict[str, str]]] = defaultdict(dict)
        for name in (c.name for c in entry.every_channel if c.emg is not False and rows):
            electrode = electrodes.get(name, name)
            if row := by_group.get((electrode, groups.get(name, "")), by_name.get(electrode)):
                spaces[row.get("coordinate_system", "")][name] = row
        places: Places = {}
        for space, own in spaces.items():
            if len({_number(row.get("z")) or 0 for row in own.values() if "z" in row}) <= 1:
                points = {
                    name: (row.get("group", space), _number(row.get("x")), _number(row.get("y")))
                    for name, row in own.items()
                }
                places |= on_lattices(points, self._millimetres(entry.file, space))
        channels = tuple(
            replace(c, place=p[:2], grid=p.grid, spacing=p.spacing)
            if (p := places.get(c.name))
            else c
            for c in entry.every_channel
        )
        entry.recording = replace(entry.recording, channels=channels)

    def _millimetres(self, file: File, space: str) -> float | None:
        """The unit of a system of coordinates."""
        systems = self.sidecars(file, "coordsystem", ".json")
        named = [one for one in systems if parse_name(one.name)[0].get("space", "") == space]
        facts = self._json((named or systems)[-1]) if named or len(systems) == 1 else {}
        units = (value for key, value in facts.items() if key.endswith("CoordinateUnits"))
        return MILLIMETRES.get(str(facts.get("EMGCoordinateUnits") or next(units, "")))


def settle_delays(entries: Sequence[Entry]) -> list[str]:
    """Devices that record together write a file each, and acq_time says when each began."""
    runs: dict[Any, list[tuple[Entry, datetime]]] = defaultdict(list)
    for entry in entries:
        entities = parse_name(entry.file.name)[0] if entry.acquired else {}
        if entities.pop("recording", None):
            with suppress(ValueError):
                began = datetime.fromisoformat(entry.acquired)
                runs[frozenset(entities.items()), began.tzinfo is None].append((entry, began))
    for run in runs.values():
        first = min(began for _, began in run)
        for entry, began in run:
            entry.delay = (began - first).total_seconds()
    late = [f"{entry.file.name} ({entry.delay:g} s)" for entry in entries if entry.delay]
    warning = (
        f"{listing(late, 3)}: by acq_time, this began later than another device of the same run. "
        'Each file\'s time counts from its own first sample, and the coord "start" has the delay. '
        "Events that the devices share are taken to count from the earliest."
    )
    return [warning] if late else []


def _names_in(system: Any, folder: str) -> frozenset[str]:
    try:
        if system:
            return frozenset(map(posixpath.basename, system.ls(folder, detail=False)))
        return frozenset(path.name for path in Path(folder).iterdir())
    except (OSError, ValueError):  # A folder above the study need not be ours to list.
        return frozenset()


def _read_json(file: File) -> dict[str, Any]:
    text = read_text(file)
    try:
        facts = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise EmgError(f"{file.name}: this sidecar is not valid JSON ({error}). Mend it.") from None
    if not isinstance(facts, dict):
        raise EmgError(f"{file.name}: this sidecar holds no keys and values. Mend it.")
    return facts


def _number(text: str | None) -> float:
    try:
        return float(text or "nan")
    except ValueError:
        return math.nan


def _hertz(value: Any) -> float | None:
    """A frequency in a sidecar, where "n/a" is allowed."""
    try:
        number = float(value) if isinstance(value, Real | str) and value is not True else 0.0
    except (ValueError, OverflowError):
        return None
    return number if 0 < number < float("inf") else None


def _with_settings(recording: Recording, facts: dict[str, Any], is_part: bool) -> Recording:
    stated, warnings = _hertz(facts.get("SamplingFrequency")), recording.warnings
    rates = {channel.rate for channel in recording.channels if channel.rate}
    if stated and rates and not any(Rate(rate, 1e-3).allows(stated) for rate in rates):
        warnings += (
            f"its sidecar says {as_text(stated)} Hz, but the file itself says "
            f"{listing(map(as_text, sorted(rates)))} Hz, which is used. Check which is right.",
        )
    return replace(
        recording,
        channels=tuple(c if c.rate else replace(c, rate=stated) for c in recording.channels),
        mains=_hertz(facts.get("PowerLineFrequency")) or recording.mains,
        warnings=warnings + (() if is_part else _joins(facts)),
    )


def _joins(facts: dict[str, Any]) -> tuple[str, ...]:
    """A warning for a file in which stretches that were recorded apart lie end to end."""
    kind, length = str(facts.get("RecordingType")).lower(), _hertz(facts.get("EpochLength"))
    if kind not in ("epoched", "discontinuous"):
        return ()
    remedy = "Cut them apart with epoch before you filter."
    if kind == "epoched" and length:
        remedy = f"Each lasts {length:g} s: cut them apart with windows before you filter."
    return (
        f'its RecordingType is "{kind}", so it holds segments that were recorded apart. They are '
        f"joined end to end, and filters would run across the joins. {remedy}",
    )


def _table(file: File) -> Rows:
    """The rows of a sidecar, less their empty cells."""
    try:
        cells = list(csv.DictReader(read_text(file).splitlines(), delimiter="\t", restval=""))
    except csv.Error as error:
        raise EmgError(f"{file.name}: this is not a table ({error}). Mend it.") from None
    return [
        {k.strip(): text.strip() for k, text in row.items() if k and text.strip() not in _NONE}
        for row in cells
    ]


def _rows_for(channels: Sequence[Channel], table: File) -> Rows:
    """The row of channels.tsv for each channel."""
    rows = _table(table)
    if not all("name" in row for row in rows):
        raise EmgError(f'{table.name}: a row lacks its "name", or tabs do not part it. Mend it.')
    # An apostrophe keeps a spreadsheet from running a name such as "-a".
    rows = [row | {"name": re.sub(f"^'{FORMULA}", r"\1", row["name"])} for row in rows]
    by_name = {row["name"]: row for row in rows}
    # EDF cuts names at 16 characters. BIDS keeps the file's order, so the place then tells.
    same_order = len(rows) == len(channels) and all(
        by_name.get(channel.name, row) is row for channel, row in zip(channels, rows, strict=True)
    )
    return rows if same_order else [by_name.get(channel.name, {}) for channel in channels]


def _with_types(recording: Recording, rows: Rows, table: str) -> Recording:
    channels = tuple(
        replace(
            channel,
            name=row.get("name", channel.name),
            emg=row["type"].upper() == "EMG" if "type" in row else channel.emg,
            unit=tidy_unit(channel.unit) or row.get("units"),
        )
        for channel, row in zip(recording.channels, rows, strict=True)
    )
    if len({channel.name for channel in channels}) < len(channels):
        raise EmgError(f"{table}: two channels have the same name. Give each its own.")
    emg = [(channel, row) for channel, row in zip(channels, rows, strict=True) if channel.emg]
    warnings = recording.warnings
    for channel, row in emg:
        if (unit := tidy_unit(row.get("units"))) and unit != tidy_unit(channel.unit):
            warnings += (
                f"channels.tsv gives the unit {unit}, but the file itself says {channel.unit}, "
                "which is used. Check which is right.",
            )
            break
    if bad := [channel.name for channel, row in emg if row.get("status", "").lower() == "bad"]:
        warnings += (
            f"channels.tsv marks {listing(bad)} as bad. They are loaded all the same, and the "
            'coord "channel_status" tells them from the rest.',
        )
    return replace(recording, channels=channels, warnings=warnings)
