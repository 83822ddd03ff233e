"""`read`: motor units that another program found."""

from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, check_flag
from emgxr.formats.files import File, locate
from emgxr.kernels.spike_trains import Tally
from emgxr.motor_units import contents, foreign_files
from emgxr.motor_units.contents import Decomposed, MotorUnit
from emgxr.motor_units.foreign_files import Parsed
from emgxr.record.operations import Step, operation
from emgxr.study.grids import given_places, grid_coords


def _words(step: Step) -> str:
    return f"Motor unit discharges were imported from {step['program']}."


@operation("Motor units", takes=(), sentence=_words, in_recipe=False, within="motor_units")
def read(path: str | Path, *, grid: Any = None, signal: bool = False) -> xr.Dataset:
    """Read one recording's motor units from another program, in the form that `decompose` gives.

    The file may be openhdemg's JSON, MUedit's MAT-file, a MAT-file of OT Bioelettronica with its
    decomposition, or a BIDS events.tsv. Any force in it becomes the aux variable `force`.

    Potentials are the mean of the file's EMG, unfiltered, around the discharges. The silhouette and
    the pulse-to-noise ratio come from the file's own pulse trains. An events file has neither.
    `grid` gives the electrodes' places, as in `open_study`, for files that lack them.
    With ``signal=True`` the result also holds the EMG, so `edit` and `export` need no study.
    """
    system, inner = locate(path)
    file = File.at(inner, system=system)
    parsed = foreign_files.parse(file, str(path))
    label = np.array([PurePosixPath(file.name).stem], object)
    source = ("participant", np.array([file.name], object))
    if parsed.study is None:
        if check_flag("signal", signal) or grid is not None:
            raise EmgError(f"{file.name} holds no EMG. Leave out signal=True and grid=.")
        like = xr.Dataset({"discharges": ("participant", [0])}, attrs={"steps": "[]"})
        emg, lags, unit = None, np.empty(0), schema.UNKNOWN_UNIT
    else:
        like = parsed.study
        if grid is not None:
            names = like["channel"].values.tolist()
            like = like.assign_coords(grid_coords(given_places(grid, names, {}), names))
        emg, unit = like["signal"].values[0], schema.unit_of(like["signal"])
        lags = contents.potential_lags(parsed.rate) / parsed.rate
    like = like.assign_coords(participant=label, source=source)
    found = {
        number: _unit(file, parsed, number, emg)
        for number, times in parsed.discharges.items()
        if times.size
    }
    reason = "" if found else "the file holds none"
    units = contents.assembled([Decomposed(found, parsed.used, reason=reason)], like, lags, unit)
    if np.isfinite(parsed.rate):
        units.attrs["sampling_rate"] = parsed.rate
    carried = [*schema.aux_names(like), *["signal"] * check_flag("signal", signal)]
    units = contents.with_aux(units, like, carried)
    return schema.with_step(units, "motor_units.read", {"program": parsed.program})


def _unit(file: File, parsed: Parsed, number: int, emg: np.ndarray | None) -> MotorUnit:
    unit = MotorUnit(np.unique(parsed.discharges[number]))
    if emg is None:
        return unit
    samples, length = np.rint(unit.discharges * parsed.rate).astype(int), emg.shape[1]
    if samples[0] < 0 or samples[-1] >= length:
        raise EmgError(
            f"{file.name}: the unit {number} discharges outside the file's {length:,} samples, so "
            "the times are of another recording. Export it again."
        )
    lags = contents.potential_lags(parsed.rate)
    whole = samples[(samples + lags[0] >= 0) & (samples + lags[-1] < length)]
    total, count = np.zeros((2, len(emg), lags.size))
    for sample in whole:
        around = emg[:, sample + lags]
        total, count = total + np.nan_to_num(around), count + ~np.isnan(around)
    unit.potential = total / np.where(count, count, np.nan)
    pulses = parsed.pulses.get(number, np.empty(0))
    if pulses.size == length and np.nan_to_num(pulses).any():
        tally = Tally.of(np.nan_to_num(pulses), samples)
        unit.height, unit.silhouette = tally.heights, tally.silhouette()
        unit.pnr = tally.pulse_to_noise()
    return unit
