"""`export`: motor units as files for openhdemg, MUedit and BIDS."""

import gzip
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import emgxr
from emgxr import progress, schema
from emgxr.errors import EmgError, check_choice, check_flag, warn
from emgxr.formats.units import factor, tidy_unit
from emgxr.motor_units import contents, grid_units
from emgxr.motor_units.contents import Decomposed, MotorUnit
from emgxr.motor_units.editing import recording_of
from emgxr.motor_units.force import Force, force_name
from emgxr.motor_units.foreign_files import SPIKE
from emgxr.motor_units.grid_signal import Cleaning, GridSignal
from emgxr.record.operations import operation
from emgxr.storage.outputs import Place, check_replaceable, drafting
from emgxr.timeaxis import first_time, sampling_rate

_ENDINGS = {"openhdemg": ".json", "muedit": "_decomp.mat", "bids": "_events.tsv"}
_ENTITIES = {"participant": "sub", "session": "ses", "task": "task", "acq": "acq", "run": "run"}


@operation("Motor units", takes=("result",), lazy=False, within="motor_units")
def export(
    units: xr.Dataset,
    folder: str | Path,
    format: str,
    *,
    study: xr.Dataset | None = None,
    force: str | None = None,
    overwrite: bool = False,
) -> list[str]:
    """Write motor units for another program, and give the paths of the files.

    `format` is "openhdemg" (its JSON), "muedit" (a MAT-file) or "bids" (an events.tsv). The first
    two get a file for each recording and grid, which also holds the EMG, the force and each unit's
    pulse train, so they need the raw `study`. `force` is as in `measure`. Recordings without units
    get no file.
    """
    units, overwrite = contents.checked(units), check_flag("overwrite", overwrite)
    format = check_choice("format", format, _ENDINGS)
    study = units if study is None and "signal" in units else study
    if format != "bids" and study is None:
        raise EmgError(f'A file for "{format}" holds the EMG too. Give the raw study as study=.')
    files = list(_planned(units, format))
    places = [Place.of(f"{str(folder).rstrip('/')}/{name}") for name, *_ in files]
    if len({place.path.casefold() for place in places}) < len(places):
        raise EmgError("Two recordings would get the same file name. Relabel one of them.")
    for place in places:
        check_replaceable(place, overwrite)
    if not files:
        warn("There are no motor units, so no file is written.")
    work = progress.track(zip(places, files, strict=True), len(files), "Exporting")
    for place, (_, one, grid, own) in work:
        with drafting(place, overwrite) as draft:
            if format == "bids" or study is None:
                _write_events(Path(draft), one, own, study)
            else:
                content = _Content.of(one, grid, own, recording_of(study, one), force)
                (_write_openhdemg if format == "openhdemg" else _write_muedit)(draft, content)
    return [place.shown for place in places]


def _planned(
    units: xr.Dataset, format: str
) -> Iterator[tuple[str, xr.Dataset, str, dict[int, MotorUnit]]]:
    """Each file's name, recording, grid and units."""
    grids = contents.grids_of(units)
    for place, one, found in contents.each_recording(units):
        labels = contents.labels_of(one)
        labels = {k: str(v) for k, v in labels.items() if k in place or k in _ENTITIES}
        if format == "bids":
            if found.units:
                yield _bids_name(labels), one, "", found.units
            continue
        for grid in grids:
            own = {n: u for n, u in found.units.items() if contents.grid_of(u, grids) == grid}
            name = "_".join([*labels.values(), *[grid] * (len(grids) > 1)]) or "units"
            # MUedit looks for its own edits in any file with that word in its name.
            name = name.replace("edited", "edit") if format == "muedit" else name
            if own:
                yield re.sub(r"[^\w-]+", "-", name) + _ENDINGS[format], one, grid, own


def _bids_name(labels: dict[str, str]) -> str:
    others = "".join(label for dim, label in labels.items() if dim not in _ENTITIES)
    labels = {"participant": "1", **labels, "task": labels.get("task", "") + others or "emg"}
    parts = [
        f"{key}-{''.join(filter(str.isalnum, labels[dim].removeprefix(f'{key}-')))}"
        for dim, key in _ENTITIES.items()
        if labels.get(dim)
    ]
    folders = [part for part in parts if part.startswith(("sub-", "ses-"))]
    return "/".join([*folders, "emg", "_".join(parts) + _ENDINGS["bids"]])


def _write_events(
    path: Path, one: xr.Dataset, own: dict[int, MotorUnit], study: xr.Dataset | None
) -> None:
    """Onsets are on the study's time axis, which starts with the raw file."""
    rate = one.attrs.get("sampling_rate", np.nan) if study is None else sampling_rate(study)
    onsets = np.concatenate([unit.discharges for unit in own.values()])
    table = pd.DataFrame(
        {
            "onset": onsets,
            "duration": 0,
            "sample": pd.array(np.rint(onsets * rate), "Int64"),
            "unit_id": np.repeat(list(own), [unit.discharges.size for unit in own.values()]),
            "event_type": SPIKE,
        }
    )
    table = table.sort_values("onset", kind="stable")
    table.to_csv(path, sep="\t", index=False, na_rep="n/a", lineterminator="\n")


@dataclass
class _Content:
    """One grid of one recording, with samples counted from its first."""

    name: str
    rate: float
    emg: np.ndarray  # Channels × time, in microvolts if they are in volts of any size.
    used: np.ndarray
    force: np.ndarray | None
    samples: list[np.ndarray]
    pulses: np.ndarray
    silhouettes: list[float]
    spacing: float
    shape: tuple[int, int] | None

    @classmethod
    def of(
        cls,
        one: xr.Dataset,
        grid: str,
        own: dict[int, MotorUnit],
        recording: xr.Dataset,
        force: str | None,
    ) -> "_Content":
        rate, name = sampling_rate(recording), contents.name_of(recording, {})
        grids = contents.grids_of(recording)
        channels = grids.get(grid, next(iter(grids.values())))
        signal = GridSignal.of(recording, channels, Cleaning.recorded(one, rate))
        length = signal.signal.shape[1]
        samples = [np.rint((u.discharges - first_time(recording)) * rate) for u in own.values()]
        if min(s[0] for s in samples) < 0 or max(s[-1] for s in samples) >= length:
            raise EmgError(f"{name}: some discharges lie outside it. Give all of the recording.")
        found, pulses = grid_units.assess(
            signal, {number: unit.discharges for number, unit in own.items()}, pulses=True
        )
        if pulses is None:
            raise EmgError(f"{name}: its pulse trains cannot be computed, since {found.reason}.")
        if signal.rate != rate:
            times, known = np.arange(length) / rate, np.arange(signal.length) / signal.rate
            pulses = np.array([np.interp(times, known, train) for train in pulses])
        holder = next((ds for ds in (recording, one) if schema.aux_names(ds)), recording)
        aux = force_name(holder, force)
        electrodes = recording.isel(channel=channels)
        return cls(
            name,
            rate,
            signal.signal.values * factor(tidy_unit(schema.unit_of(recording["signal"])), "uV"),
            np.asarray(found.used),
            Force.of(holder, aux).at(first_time(recording) + np.arange(length) / rate)
            if aux
            else None,
            [one.astype(int) for one in samples],
            pulses,
            [_stored_or(unit, found, number) for number, unit in own.items()],
            float(electrodes["spacing"].max()) if "spacing" in electrodes.coords else np.nan,
            _shape(electrodes),
        )


def _stored_or(unit: MotorUnit, found: Decomposed, number: int) -> float:
    return float(
        unit.silhouette if np.isfinite(unit.silhouette) else found.units[number].silhouette
    )


def _shape(electrodes: xr.Dataset) -> tuple[int, int] | None:
    if not {"row", "column"} <= set(electrodes.coords):
        return None
    rows, columns = contents.electrodes(electrodes, "export").max(0) + 1
    return int(rows), int(columns)


def _write_openhdemg(path: str, content: _Content) -> None:
    def frame(columns: Any) -> str:
        return pd.DataFrame(np.transpose(columns)).to_json(orient="split", double_precision=15)

    firing = np.zeros(content.pulses.shape, np.uint8)
    for row, samples in zip(firing, content.samples, strict=True):
        row[samples] = 1
    empty = json.dumps({"columns": [0], "index": [], "data": []})
    plain = {
        "SOURCE": "CUSTOMCSV",
        "FILENAME": content.name,
        "FSAMP": content.rate,
        "IED": content.spacing,
        "EMG_LENGTH": content.emg.shape[1],
        "NUMBER_OF_MUS": len(content.samples),
        "MUPULSES": [samples.tolist() for samples in content.samples],
    }
    frames = {
        "RAW_SIGNAL": frame(content.emg),
        "REF_SIGNAL": empty if content.force is None else frame([content.force]),
        "ACCURACY": frame([content.silhouettes]),
        "IPTS": frame(content.pulses),
        "BINARY_MUS_FIRING": frame(firing),
        "EXTRAS": empty,
    }
    with gzip.open(path, "wt", compresslevel=1, encoding="utf-8") as stream:
        json.dump({key: json.dumps(value) for key, value in plain.items()} | frames, stream)


def _write_muedit(path: str, content: _Content) -> None:
    from scipy.io import savemat

    def cells(*items: Any) -> np.ndarray:
        row = np.empty((1, len(items)), object)
        for k, item in enumerate(items):
            row[0, k] = item
        return row

    # MUedit knows grids by OT Bioelettronica's codes, which spell out the spacing and the shape.
    code = "unknown"
    if content.shape and np.isfinite(content.spacing):
        code = "GR{:02.0f}MM{:02}{:02}".format(content.spacing, *sorted(content.shape)[::-1])
    signal = {
        "data": np.nan_to_num(content.emg),
        "fsamp": float(content.rate),
        "nChan": float(len(content.emg)),
        "ngrid": 1.0,
        "emgtype": 1.0,
        "gridname": cells(code),
        "muscle": cells("unknown"),
        "EMGmask": cells((~content.used).astype(float)[:, None]),
        "Pulsetrain": cells(content.pulses.astype(float)),
        "Dischargetimes": cells(*(samples + 1.0 for samples in content.samples)),
    }
    if content.force is not None:
        signal["target"] = signal["path"] = content.force
    parameters = {"filename": content.name, "software": f"emgxr {emgxr.__version__}"}
    with Path(path).open("wb") as stream:
        savemat(stream, {"signal": signal, "parameters": parameters}, do_compression=True)
