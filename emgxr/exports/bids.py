"""A study as a BIDS-EMG dataset: the names of its files, and the sidecars that describe them."""

import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

import emgxr
from emgxr import schema
from emgxr.errors import EmgError
from emgxr.exports.edf import Written
from emgxr.exports.recordings import Recording, fitted_labels, in_ascii
from emgxr.storage.csv_tables import inert
from emgxr.study.labels import as_label

VERSION = "1.11.1"
ABSENT = "n/a"
# The dims that are entities, in the order of a file's name.
_ENTITIES = {"participant": "sub", "session": "ses", "task": "task", "acquisition": "acq"}
_ENTITIES |= {"run": "run", "recording": "recording"}
_OF_CHANNELS = {"muscle": "target_muscle", "channel_group": "group", "channel_status": "status"}
_NOT_OF_PEOPLE = ("participant", "participant_id", "source", "duration", "start", "error")
_OF_THE_DATASET = {"Name", "Authors", "License", "Acknowledgements", "HowToAcknowledge", "Funding"}
_OF_THE_DATASET |= {"EthicsApprovals", "ReferencesAndLinks", "DatasetDOI", "Keywords"}


def stems(recordings: list[Recording], metadata: Mapping[str, Any]) -> list[str]:
    """Each recording's path, up to "_emg"."""
    if "epoch" in recordings[0].labels:
        raise EmgError(
            "BIDS holds whole recordings, and this study is cut into epochs. Export the uncut "
            "study, and give its events as events=."
        )
    roles, found = _roles(recordings), []
    for recording, labels in zip(recordings, fitted_labels(recordings, _label, "n"), strict=True):
        entities = {"sub": "01", "task": _label(str(metadata.get("TaskName", ""))) or "emg"}
        for entity in set(roles.values()):
            dims = [d for d in labels if roles[d] == entity and recording.labels[d] != ABSENT]
            entities |= {entity: "+".join(labels[dim] for dim in dims)} if dims else {}
        parts = {key: f"{key}-{entities[key]}" for key in _ENTITIES.values() if key in entities}
        folders = [parts[key] for key in ("sub", "ses") if key in parts]
        found.append("/".join([*folders, "emg", "_".join(parts.values())]))
    return found


def _label(text: str) -> str:
    return re.sub(r"^(sub|ses|task|run)-|[^A-Za-z0-9]", "", in_ascii(text))


def _roles(recordings: list[Recording]) -> dict[str, str]:
    """The entity for each dim. Trials are runs if they are numbered, and else tasks."""
    dims = list(recordings[0].labels)
    roles = {dim: _ENTITIES[dim] for dim in dims if dim in _ENTITIES}
    for dim in dims:
        labels = {recording.labels[dim] for recording in recordings} - {ABSENT}
        numbered = all(re.fullmatch("[0-9]+", label) for label in labels)
        if dim not in roles:
            role = "run" if numbered else "task"
            roles[dim] = role if role not in roles.values() else "acq"
        elif roles[dim] == "run" and not numbered:
            roles[dim] = "acq"
    return roles


def write_sidecars(
    ds: xr.Dataset, recording: Recording, written: Written, stem: Path, metadata: Mapping[str, Any]
) -> None:
    signals = [recording.signals[k] for k in written.labels]
    settings = {
        "TaskName": re.findall("_task-([^_]+)", stem.name)[0],
        "SamplingFrequency": recording.rate,
        "PowerLineFrequency": _mains(ds),
        "RecordingType": "continuous",
        "RecordingDuration": written.samples / recording.rate,
        "EMGChannelCount": sum(signal.is_emg for signal in signals),
        "TriggerChannelCount": sum(signal.kind == "codes" for signal in signals),
        "EMGPlacementScheme": "Other",
        "EMGPlacementSchemeDescription": ABSENT,
        "EMGReference": ABSENT,
        "SoftwareFilters": _filters(ds, signals[0].kind) or ABSENT,
    }
    own = {key: value for key, value in metadata.items() if key not in _OF_THE_DATASET}
    _write_json(stem.with_name(f"{stem.name}_emg.json"), settings | own)
    _write_tsv(stem.with_name(f"{stem.name}_channels.tsv"), _channels(ds, recording, written))
    if recording.events is not None and len(recording.events):
        table = recording.events.drop(columns="trial_type", errors="ignore")
        table = table.assign(onset=table["onset"] - recording.start)
        table = table.rename(columns={"label": "trial_type"})
        _write_tsv(stem.with_name(f"{stem.name}_events.tsv"), table.to_dict("records"))
        _write_json(stem.with_name(f"{stem.name}_events.json"), _described(table.columns[2:]))


def _mains(ds: xr.Dataset) -> float | str:
    steps = [s for s in schema.steps_of(ds) if s["name"] in ("remove_hum", "notch")]
    stated = [ds.attrs.get("mains"), *(step.get("mains", step.get("freq")) for step in steps)]
    return next((float(hertz) for hertz in stated if hertz in (50, 60)), ABSENT)


def _filters(ds: xr.Dataset, waveform: str) -> dict[str, Any]:
    """The steps that the exported waveform went through, without their tables of events."""
    steps = schema.steps_of(ds)
    if waveform == "signal":
        of_envelope = ("rectify", "smooth")
        steps = [s for s in steps if s.get("on") != "envelope" and s["name"] not in of_envelope]
    return {
        f"{number}. {step['name']}": {
            option: value
            for option, value in step.items()
            if option not in ("name", "events") and value is not None
        }
        for number, step in enumerate(steps, 1)
    }


def _channels(ds: xr.Dataset, recording: Recording, written: Written) -> list[dict[str, Any]]:
    described = {
        column: schema.known(ds, name).isel(recording.index, missing_dims="ignore").values
        for name, column in _OF_CHANNELS.items()
        if name in ds.coords and "channel" in ds[name].dims
    }
    rows = []
    for k, label in written.labels.items():
        signal = recording.signals[k]
        notes = [signal.name] * (label != signal.name) + ["envelope"] * (signal.kind == "envelope")
        notes += [f"{code}: {name}" for code, name in enumerate(json.loads(signal.labels or "[]"))]
        row = {
            "name": label,
            "type": {"codes": "TRIG", "aux": "MISC"}.get(signal.kind, "EMG"),
            "units": signal.unit.replace("µ", "u").replace(schema.UNKNOWN_UNIT, "arbitrary"),
            "description": "; ".join(notes),
        }
        rows.append(
            row
            | {column: values[k] if signal.is_emg else "" for column, values in described.items()}
        )
    return rows


def write_dataset(
    ds: xr.Dataset, named: dict[str, Recording], root: Path, name: str, metadata: Mapping[str, Any]
) -> None:
    """The files at the root, for the recordings that were written, by their paths."""
    description = {
        "Name": name,
        "BIDSVersion": VERSION,
        "DatasetType": "derivative" if schema.steps_of(ds) else "raw",
        "GeneratedBy": [{"Name": "emgxr", "Version": emgxr.__version__}],
    }
    description |= {key: value for key, value in metadata.items() if key in _OF_THE_DATASET}
    _write_json(root / "dataset_description.json", description)
    columns = {
        str(name): schema.known(ds, name)
        for name, coord in ds.coords.items()
        if coord.dims == ("participant",) and name not in _NOT_OF_PEOPLE
    }
    people = {path.partition("/")[0]: recording for path, recording in named.items()}
    labels = {who: one.labels.get("participant", who[4:]) for who, one in people.items()}
    relabelled = any(label not in (who, who[4:]) for who, label in labels.items())
    rows = [
        {"participant_id": who}
        | {column: v.values[one.index["participant"]] for column, v in columns.items()}
        | ({"original_id": labels[who]} if relabelled else {})
        for who, one in people.items()
    ]
    _write_tsv(root / "participants.tsv", rows)
    if others := [
        name for name in rows[0] if name not in ("participant_id", "age", "sex", "handedness")
    ]:
        _write_json(root / "participants.json", _described(others))
    (root / "README").write_text(
        f"{description['Name']}\n\nEMG recordings, exported with emgxr {emgxr.__version__}.\n"
        "In each _emg.json, SoftwareFilters lists the steps that the samples went through.\n"
        "Missing samples are written as 0, and the files' annotations mark them.\n",
        encoding="utf-8",
        errors="backslashreplace",
    )


def _described(columns: Iterable[str]) -> dict[str, Any]:
    return {_cell(name): {"Description": name.replace("_", " ")} for name in columns}


def _write_json(path: Path, content: Mapping[str, Any]) -> None:
    text = json.dumps(content, ensure_ascii=False, indent=2) + "\n"
    path.write_bytes(text.encode(errors="backslashreplace"))


def _write_tsv(path: Path, rows: list[dict[Any, Any]]) -> None:
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    text = "".join("\t".join(map(_cell, line)) + "\n" for line in lines)
    path.write_bytes(text.encode(errors="backslashreplace"))


def _cell(value: Any) -> str:
    if not isinstance(value, str):
        value = value.item() if hasattr(value, "item") and value.dtype.kind in "fiub" else value
        return (
            ABSENT
            if pd.isna(value)
            else as_label(round(value, 9) if isinstance(value, float) else value)
        )
    text = re.sub(r"[\t\r\n]", " ", value).replace('"', "'")
    return text if re.fullmatch(r"[-+][0-9.]+", text) else inert(text) or ABSENT
