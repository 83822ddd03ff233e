"""The command that decomposes a study's grids into motor units."""

from functools import partial

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.computing import cluster
from emgxr.chunks.inside_jobs import fetch, threads
from emgxr.cli.commands import _check_kind, _say_skipped
from emgxr.cli.messages import counted, say
from emgxr.cli.options import Given, mains
from emgxr.cli.pipeline import open_given
from emgxr.motor_units import contents, decomposition, measure
from emgxr.motor_units.force import force_name
from emgxr.storage import resume
from emgxr.storage.outputs import Place
from emgxr.storage.save_load import NETCDF, TABLES, save, save_beside

_MOST_LISTED = 20


def decompose(given: Given) -> None:
    resuming, output = bool(given.get("resume")), Place.of(given["output"])
    overwrite = given["overwrite"] or (resuming and resume.made_by_run(output))
    _check_kind(output, (".zarr", *NETCDF), overwrite)
    if table := given.get("table"):
        _check_kind(Place.of(table), TABLES, overwrite)
    with cluster(given.get("scheduler"), given.get("workers")):
        opened = open_given(given, output)
        study = opened.study
        options = decomposition.resolved(
            study,
            seed=given.get("seed") or 0,
            band=given.get("band"),
            mains=mains(given.get("mains")),
            regular=not given.get("irregular"),
            stretch=given.get("stretch"),
        )
        if table:
            force_name(study, None)  # Raises now if it would after the work.
        grids = {name: own.tolist() for name, own in contents.grids_of(study).items()}
        steps = [{"name": "decompose", **options, "grids": grids}]
        marks = resume.fingerprints(study, steps, opened.versions)
        work = partial(decomposition.decomposed, options=options)
        units, reused = resume.each_recording(
            study, work, marks, output, resuming, threads=threads()
        )
        if resuming:
            say(f"Resumed: {counted(int(reused.values.sum()), 'recording')} already done.")
        units = contents.with_aux(_relabelled(units, study), study)
        save_beside(units, output, overwrite, None)
        resume.Journal.beside(output).remove()
        say(f"Wrote {output.shown}: {_summary(units)}.")
        if table:
            save(measure(units), table, overwrite=overwrite)
            say(f"Wrote {table}.")
    _say_skipped(units.coords.get("error"))
    _say_reasons(units)


def _relabelled(units: xr.Dataset, study: xr.Dataset) -> xr.Dataset:
    """Without the padding that reused recordings bring, and with the study's present labels."""
    found = [own for *_, own in contents.each_recording(units)]
    like = study.drop_vars("error", errors="ignore")
    tidy = contents.assembled(found, like, units["lag"].values, units["potential"].attrs["units"])
    if "error" in study.coords:
        # A file that could not be opened had no job, and its error is known without reading.
        errors = units["error"].variable.copy()
        for place in contents.places(study):
            if not schema.lengths(study.isel(place)).values.any():
                errors[place] = fetch(study["error"].variable[place]).item()
        tidy = tidy.assign_coords(error=errors)
    return tidy.assign_attrs(units.attrs)


def _summary(units: xr.Dataset) -> str:
    counts = units["discharges"].notnull().any("discharge").sum("motor_unit").values
    counts = counts[counts > 0]
    if not counts.size:
        return "no motor units"
    text = f"{counted(int(counts.sum()), 'motor unit')} in {counted(counts.size, 'recording')}"
    return text + f", from {counts.min()} to {counts.max()} in each" * int(np.ptp(counts) > 0)


def _say_reasons(units: xr.Dataset) -> None:
    lines = [
        f"  {name}: {reason.replace('regular=False', '--irregular')}."
        for name, reason in decomposition.reasons(units)
    ]
    if lines:
        say('These have no units. The variable "reason" keeps each cause:')
        for line in lines[:_MOST_LISTED]:
            say(line)
        if lines[_MOST_LISTED:]:
            say(f"  and {len(lines) - _MOST_LISTED:,} more")
