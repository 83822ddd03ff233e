"""The decompositions that other programs write, each parsed into arrays."""

import gzip
import io
import json
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, require
from emgxr.formats.files import File
from emgxr.formats.units import is_voltage
from emgxr.study.arrays import from_array
from emgxr.study.opening import open_study
from emgxr.timeaxis import sampling_rate, simplest_within

SPIKE = "motor-unit-spike"
_OTB_DELAY = 8  # Samples by which OTBioLab's marks follow the peaks, at its default extension.


@dataclass
class Parsed:
    program: str
    rate: float
    discharges: dict[int, np.ndarray]  # Seconds from the first sample.
    study: xr.Dataset | None = None  # One recording, with any force as aux.
    pulses: dict[int, np.ndarray] = field(default_factory=dict)
    used: np.ndarray | bool = True


def parse(file: File, url: str) -> Parsed:
    suffix = file.name.lower().rpartition(".")[2]
    if suffix not in ("json", "mat", "tsv"):
        raise EmgError(
            f"{file.name}: motor units are read from openhdemg's .json, the .mat of MUedit or OT "
            "Bioelettronica, and BIDS events in .tsv. Open emgxr's own stores with load."
        )
    try:
        return (
            _mat(file, url) if suffix == "mat" else _json(file) if suffix == "json" else _tsv(file)
        )
    except (EmgError, MemoryError):
        raise
    except Exception as error:  # Each parser has errors of its own for a file that is cut short.
        raise EmgError(
            f"{file.name} is damaged, or holds no decomposition ({type(error).__name__}: {error}). "
            "Export it again."
        ) from error


def _study(emg: np.ndarray, rate: float, force: Any, unit: str | None) -> xr.Dataset:
    study = from_array(np.asarray(emg, float), rate, unit=unit)
    if np.size(force) != study.sizes["time"]:
        return study
    attrs = {"units": schema.UNKNOWN_UNIT, "kind": "signal"}
    return study.assign(
        force=(("participant", "time"), np.reshape(force, (1, -1)).astype(float), attrs)
    )


def _json(file: File) -> Parsed:
    content = file.read()
    texts = json.loads(gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content)

    def columns(key: str) -> np.ndarray:
        frame = json.loads(texts.get(key, "{}"))
        return np.array(frame.get("data", []), float).T

    rate, force = float(json.loads(texts["FSAMP"])), columns("REF_SIGNAL")
    trains = json.loads(texts["MUPULSES"])
    study = _study(columns("RAW_SIGNAL"), rate, force[:1], "uV")
    spacing = np.full(study.sizes["channel"], json.loads(texts.get("IED", "null")), float)
    study = study.assign_coords(spacing=("channel", spacing, {"units": "mm"}))
    discharges = {k: np.array(train, float) / rate for k, train in enumerate(trains)}
    return Parsed("openhdemg", rate, discharges, study, dict(enumerate(columns("IPTS"))))


def _mat(file: File, url: str) -> Parsed:
    from scipy.io import loadmat

    names = ["signal", "edition"]
    if b"MATLAB 7.3" in file.read(0, 128):
        matio = require("matio", "formats", f"{file.name}: reading MATLAB 7.3")
        with file.on_disk() as path:
            found = matio.load_from_mat(str(path), variable_names=names)
    else:
        with file.open() as stream:
            found = loadmat(stream, variable_names=names)
    structs = {
        name: {key: found[name][key].item() for key in found[name].dtype.names or ()}
        for name in names
        if name in found
    }
    if "fsamp" in structs.get("signal", {}):
        return _muedit(file, structs["signal"], structs.get("edition"))
    return _otb(file, url)


def _muedit(file: File, signal: dict[str, Any], edition: dict[str, Any] | None) -> Parsed:
    """An edited file still holds the first decomposition, and its edits in `edition`."""
    rate = float(signal["fsamp"].item())
    if edition is not None and "Distimeclean" in edition:
        grids = [list(cells.ravel()) for cells in edition["Distimeclean"].ravel()]
        outputs = edition.get("Pulsetrainclean", np.empty(0))
    elif "Dischargetimes" in (own := signal if edition is None else edition):
        grids = [list(row) for row in own["Dischargetimes"]]
        outputs = own.get("Pulsetrain", np.empty(0))
    else:
        raise EmgError(f"{file.name} holds no discharge times. Decompose it, or save its edits.")
    discharges: dict[int, np.ndarray] = {}
    pulses = {}
    for g, trains in enumerate(grids):
        for k, train in enumerate(trains):
            if g < outputs.size and k < len(outputs.flat[g]) and np.size(train):
                pulses[len(discharges)] = outputs.flat[g][k]
            if np.size(train):
                discharges[len(discharges)] = (np.ravel(train).astype(float) - 1) / rate
    masks = [np.ravel(mask) for mask in signal.get("EMGmask", np.empty(0)).ravel()]
    sizes, emg = [mask.size for mask in masks], signal["data"]
    if not 0 < sum(sizes) <= len(emg):
        masks, sizes = [np.zeros(len(emg))], [len(emg)]
    study = _study(emg[: sum(sizes)], rate, signal.get("path", ()), None)
    if len(sizes) > 1:
        names = np.repeat([str(k + 1) for k in range(len(sizes))], sizes).astype(object)
        study = study.assign_coords(grid=("channel", names))
    return Parsed("MUedit", rate, discharges, study, pulses, np.concatenate(masks) == 0)


def _otb(file: File, url: str) -> Parsed:
    every = open_study(url, channels="all")
    names = [str(name) for name in every["channel"].values]
    sources = [name for name in names if "Source for decomposition" in name]
    marks = [name for name in names if "Decomposition of" in name]
    if not marks:
        raise EmgError(
            f"{file.name} holds no decomposition by MUedit or OT Bioelettronica. If it is raw EMG, "
            "open it with open_study and decompose it."
        )
    forces = [name for name in names if re.search("acquired data|performed path", name, re.I)]
    units = every["channel_unit"].values if "channel_unit" in every.coords else [None] * len(names)
    emg = [name for name, unit in zip(names, units, strict=True) if is_voltage(unit)]
    emg = emg or [name for name in names if name not in (*marks, *sources, *forces)]
    study = open_study(url, channels=emg, aux={forces[0]: "force"} if forces else None)
    rate = sampling_rate(study)
    values = every["signal"].isel(participant=0).sel(channel=[*marks, *sources]).values
    trains = [np.flatnonzero(row > 0) for row in values[: len(marks)]]
    pulses = dict(enumerate(values[len(marks) :])) if len(sources) == len(marks) else {}
    discharges = {
        k: (train - (_delay(train, pulses[k]) if pulses else _OTB_DELAY)) / rate
        for k, train in enumerate(trains)
    }
    discharges = {k: times[times >= 0] for k, times in discharges.items()}
    return Parsed("OTBioLab", rate, discharges, study, pulses)


def _delay(marks: np.ndarray, source: np.ndarray) -> int:
    """How far the marks follow the peaks of their source. That depends on the extension."""
    before = np.maximum(marks[:, None] - np.arange(8 * _OTB_DELAY + 1), 0)
    return int(source[before].sum(0).argmax())


def _tsv(file: File) -> Parsed:
    table = pd.read_csv(io.BytesIO(file.read()), sep="\t")
    if lacking := {"onset", "unit_id"} - set(table.columns):
        raise EmgError(
            f'{file.name} has no column "{min(lacking)}". Give an events file with one row for '
            'each discharge, its "onset" in seconds and its "unit_id".'
        )
    for column in ("event_type", "description"):
        if column in table and (table[column] == SPIKE).any():
            table = table[table[column] == SPIKE]
    table = table[table["unit_id"].notna()]
    onsets = pd.to_numeric(table["onset"], errors="coerce").astype(float)
    if not np.isfinite(onsets).all():
        raise EmgError(
            f'{file.name}, line {onsets.index[~np.isfinite(onsets)][0] + 2}: the "onset" is not a '
            "number. Correct or remove that row."
        )
    labels = pd.to_numeric(table["unit_id"], errors="coerce")
    if not ((labels >= 0) & (labels % 1 == 0)).all():
        names = sorted(set(table["unit_id"].astype(str)), key=schema.natural_key)
        labels = table["unit_id"].astype(str).map(names.index)
    rate = np.nan
    if "sample" in table and len(table) and onsets.max() > 0:
        samples = pd.to_numeric(table["sample"], errors="coerce").to_numpy(float)
        rate = simplest_within(samples[onsets.argmax()] / onsets.max(), 1e-3 / onsets.max())
        # Onsets are often rounded to less than a sample's length.
        if np.all(abs(samples / rate - onsets) <= 6e-4):
            onsets = pd.Series(samples / rate, onsets.index)
        else:
            rate = np.nan
    discharges = {int(label): own.to_numpy() for label, own in onsets.groupby(labels)}
    return Parsed("a BIDS events file", rate, discharges)
