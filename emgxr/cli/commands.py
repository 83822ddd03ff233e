"""The commands that take a study."""

import warnings
from contextlib import suppress
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import emgxr
from emgxr import schema
from emgxr.chunks.computing import cluster
from emgxr.chunks.stretches import recordings_apart
from emgxr.cli import flagged_steps, options
from emgxr.cli.messages import counted, say
from emgxr.cli.options import Given
from emgxr.cli.pipeline import Pipeline, open_given, recipe_of
from emgxr.errors import EmgError, EmgWarning, require
from emgxr.features.quality import summary
from emgxr.record import recipes
from emgxr.storage import resume
from emgxr.storage.outputs import Place, check_replaceable
from emgxr.storage.save_load import NETCDF, TABLES, check_output, save_beside

_MOST_LISTED = 20


def run(given: Given) -> None:
    resuming, output = bool(given.get("resume")), Place.of(given["output"])
    overwrite = given["overwrite"] or (resuming and resume.made_by_run(output))
    _check_kind(output, (".zarr", *NETCDF, *TABLES), overwrite)
    page = output.beside(f"{PurePosixPath(output.name).stem}.html") if given.get("report") else None
    if page:
        _check_page(page, overwrite)
    with cluster(given.get("scheduler"), given.get("workers")), recordings_apart(resuming):
        pipeline = Pipeline.of(given, output, features=True)
        study = pipeline.opened.study
        marks = resume.fingerprints(study, pipeline.result, pipeline.opened.versions)
        cube, reused = resume.resumable(pipeline.result, marks, output, resuming)
        done = int(reused.values.sum())
        if resuming:
            left = np.count_nonzero(marks.values != "") - done
            say(f"Resuming: {counted(done, 'recording')} already done, and {left:,} to do.")
        # A report covers every recording. The closing line covers only those that are read anyway.
        quality = pipeline.quality(reused if done and not page else None)
        quality = save_beside(cube, output, overwrite, quality)
        # A table holds no fingerprints, so its journal stays for whoever resumes.
        if not (resuming and output.suffix in TABLES):
            resume.Journal.beside(output).remove()
        say(f"Wrote {output.shown}: {_extent(cube)}.")
        _say_measured_on(cube)
        if page:
            _write_page(study, pipeline.result, page, quality, overwrite)
    _say_skipped(quality.coords.get("error"))
    if page or not done:
        say(summary(quality))
    elif left:
        say(f"{summary(quality)} That covers only the recordings done now.")


def _extent(result: Any) -> str:
    if isinstance(result, pd.DataFrame):
        return counted(len(result), "row")
    return " × ".join(f"{size:,} {dim}" for dim, size in result.sizes.items()) or "1 row"


def _say_measured_on(result: Any) -> None:
    if "measured_on" not in getattr(result, "coords", ()):
        return
    names, variables = (np.ravel(schema.known(result, k)) for k in ("feature", "measured_on"))
    for variable in dict.fromkeys(variables):
        say(f"Measured on the {variable}: {', '.join(names[variables == variable])}.")


def _opening(given: Given) -> dict[str, Any]:
    recipe = recipe_of(given)
    return options.opening(given, recipe.opening if recipe else None)


def info(given: Given) -> None:
    from emgxr.cli.info import show

    show(given["study"], **{k: v for k, v in _opening(given).items() if k != "chunks"})


def view(given: Given) -> None:
    study = emgxr.open_study(given["study"], **_opening(given))
    if given["events"]:
        events = flagged_steps.events(study, given)
    else:  # Most studies have none, which is nothing to remark on here.
        events = None
        with warnings.catch_warnings(action="ignore", category=EmgWarning), suppress(EmgError):
            events = flagged_steps.events(study, given)
    port, show = given["port"] or 0, given["browser"]
    emgxr.viz.serve(study, port=port, show=show, events=events, recipe=given["recipe"])


def export(given: Given) -> None:
    folder, recipe = Place.of(given["output"]), recipe_of(given)
    with cluster(given["scheduler"], given["workers"]):
        study = open_given(given, folder, recipe).study
        if recipe:
            study = recipes.replay(study, recipes.remaining(study, recipe.steps), recipe.name)
        emgxr.export(
            study,
            given["output"],
            given["format"] or "csv",
            events=given["events"],
            overwrite=given["overwrite"],
        )
    say(f"Wrote {folder.shown}.")


def convert(given: Given) -> None:
    output = Place.of(given["output"])
    _check_kind(output, (".zarr", *NETCDF), given["overwrite"])
    with cluster(given["scheduler"], given["workers"]):
        study = open_given(given, output).study
        errors = save_beside(study, output, given["overwrite"], study.coords.get("error"))
    say(f"Wrote {output.shown}. Give it to any command in place of the folder.")
    _say_skipped(errors)


def report(given: Given) -> None:
    page = Place.of(given["output"])
    _check_page(page, given["overwrite"])
    with cluster(given["scheduler"], given["workers"]):
        pipeline = Pipeline.of(given, page, features=False)
        _write_page(pipeline.opened.study, pipeline.result, page, None, given["overwrite"])


def _check_kind(output: Place, suffixes: tuple[str, ...], overwrite: bool) -> None:
    if output.suffix not in suffixes:
        usual = [suffix for suffix in suffixes if suffix not in NETCDF[1:]]
        raise EmgError(
            f"{output.shown}: the extension picks the format. End the name with "
            f"{' or '.join(usual)}."
        )
    check_output(output.shown, overwrite)


def _check_page(page: Place, overwrite: bool) -> None:
    require("matplotlib", "viz", "A report")
    if page.suffix not in (".html", ".htm"):
        raise EmgError(f"{page.shown}: a report is a web page. End the name with .html.")
    check_replaceable(page, overwrite)


def _write_page(study: xr.Dataset, result: Any, page: Place, quality: Any, overwrite: bool) -> None:
    from emgxr.viz.report import write_report

    write_report(study, result, page.url, quality=quality, overwrite=overwrite)
    say(f"Wrote {page.shown}.")


def _say_skipped(errors: xr.DataArray | None) -> None:
    reasons = [] if errors is None else [reason for reason in errors.values.flat if reason]
    if reasons:
        say(f'Skipped {counted(len(reasons), "file")}. The coord "error" gives each reason:')
        for reason in reasons[:_MOST_LISTED]:
            say(f"  {reason}")
        if reasons[_MOST_LISTED:]:
            say(f"  and {len(reasons) - _MOST_LISTED:,} more")
