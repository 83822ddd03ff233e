"""`emgxr demo`."""

from pathlib import Path

import polars as pl
import xarray as xr
from rich import box
from rich.console import Console
from rich.table import Table

import emgxr
from emgxr.cli.commands import run
from emgxr.cli.messages import say
from emgxr.cli.options import Given
from emgxr.errors import OutputExistsError

_NOTE = "Written by emgxr demo, which replaces these files. The recordings are simulated.\n"
_SHOWN = ["rms", "mdf", "mnf", "missing"]


def demo(given: Given) -> None:
    folder = Path(given["folder"]).expanduser()
    note, recordings, output = (folder / part for part in ("README.txt", "raw", "features.zarr"))
    ours = note.is_file() and note.read_bytes() == _NOTE.encode()
    if folder.exists() and not ours and any(folder.iterdir()):
        raise OutputExistsError(f"{folder} holds other files. Name a new folder: emgxr demo FOLDER")
    folder.mkdir(parents=True, exist_ok=True)
    note.write_bytes(_NOTE.encode())
    study = emgxr.simulate(participants=3, trials=2, missing=0.002)
    labels = {"trial": ["frown", "smile"], "channel": ["EMG_zyg", "EMG_cor"]}
    write_as_csv(study.assign_coords(labels), recordings)
    say(f"Wrote a simulated study to {recordings}.")
    run({"study": str(recordings), "output": str(output), "overwrite": True})
    Console().print(_table(emgxr.load(output)))
    say(f"The recordings are in {recordings.resolve()}")
    say(f"The features are in {output.resolve()}")
    say("For your own study: emgxr run FOLDER -o features.zarr")


def write_as_csv(study: xr.Dataset, folder: Path) -> None:
    """One file for each participant and trial, with a Time column and six decimals."""
    for participant in study["participant"].values:
        (folder / participant).mkdir(parents=True, exist_ok=True)
        for trial in study["trial"].values:
            signal = study["signal"].sel(participant=participant, trial=trial)
            columns = dict(zip(study["channel"].values, signal.values, strict=True))
            table = pl.DataFrame({"Time": study["time"].values, **columns}).fill_nan(None)
            table.write_csv(folder / participant / f"{trial}.csv", float_precision=6)


def _table(cube: xr.DataArray) -> Table:
    rows = cube.sel(feature=_SHOWN).to_series().unstack("feature", sort=False)
    table = Table(*rows.index.names, box=box.SIMPLE_HEAD)
    for name, unit in zip(_SHOWN, cube["unit"].sel(feature=_SHOWN).values, strict=True):
        table.add_column(name if unit == "1" else f"{name} ({unit})", justify="right")
    for labels, (rms, mdf, mnf, missing) in rows[_SHOWN].iterrows():
        table.add_row(*labels, f"{rms:.4f}", f"{mdf:.0f}", f"{mnf:.1f}", f"{missing:.1%}")
    return table
