"""BIDS-EMG: entities as dims, and what sidecars say of each recording."""

import csv
import json
import posixpath
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from numbers import Real
from pathlib import Path
from typing import Any

from emgxr.errors import EmgError, listing
from emgxr.formats import readers
from emgxr.formats.files import File
from emgxr.formats.readers import PassedOver
from emgxr.formats.recording import Channel, Recording
from emgxr.formats.tables import read_text
from emgxr.formats.units import tidy_unit
from emgxr.study.discovery import BIDS_MARK, Found
from emgxr.study.entries import Entry
from emgxr.study.layout import RESERVED, Labels
from emgxr.study.rates import Rate, as_text

ABSENT = "n/a"
_NONE = ("", ABSENT)
_NAME = re.compile(r"((?:[a-zA-Z]+-[^_/.]+_)*)([a-zA-Z0-9]+)(\..+)")
_DIMS = {"sub": "participant", "ses": "session", "task": "task", "acq": "acquisition"}
_DIMS |= {"run": "run", "recording": "recording"}
_COORDS = {"type": "channel_type", "target_muscle": "muscle", "group": "channel_group"}
_COORDS |= {"status": "channel_status"}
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
        return [
            File.at(f"{folder}/{name}", name, file.system)
            for folder in self._folders(file)
            for name, entities in self._offered(file.system, folder, suffix, extension)
            if entities.items() <= own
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
        entry.recording = _with_settings(entry.recording, facts)
        entry.sidecars = (*settings, *tables)
        for table in tables:
            rows = _rows_for(entry.recording.channels, table)
            entry.recording = _with_types(entry.recording, rows, table.name)
            pairs = list(zip(entry.recording.channels, rows, strict=True))
            entry.described = {
                coord: {channel.name: row[column] for channel, row in pairs if column in row}
                for column, coord in _COORDS.items()
            }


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


def _hertz(value: Any) -> float | None:
    """A frequency in a sidecar, where "n/a" is allowed."""
    try:
        number = float(value) if isinstance(value, Real | str) and value is not True else 0.0
    except (ValueError, OverflowError):
        return None
    return number if 0 < number < float("inf") else None


def _with_settings(recording: Recording, facts: dict[str, Any]) -> Recording:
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
        warnings=warnings,
    )


def _rows_for(channels: Sequence[Channel], table: File) -> Rows:
    """The row of channels.tsv for each channel, less its empty cells."""
    try:
        cells = list(csv.DictReader(read_text(table).splitlines(), delimiter="\t", restval=""))
    except csv.Error as error:
        raise EmgError(f"{table.name}: this is not a table ({error}). Mend it.") from None
    rows = [
        {
            key.strip(): text.strip()
            for key, text in row.items()
            if key and text.strip() not in _NONE
        }
        for row in cells
    ]
    if not all("name" in row for row in rows):
        raise EmgError(f'{table.name}: a row lacks its "name", or tabs do not part it. Mend it.')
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
