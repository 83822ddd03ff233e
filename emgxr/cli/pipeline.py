"""From a command's flags to a lazy study, its cleaned form and its cube."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

import emgxr
from emgxr import schema
from emgxr.cli import flagged_steps, options
from emgxr.cli.messages import WordedError, about_step, counted, say
from emgxr.cli.options import Given
from emgxr.errors import EmgError, held_warnings
from emgxr.formats.files import File
from emgxr.formats.readers import is_our_table
from emgxr.record import methods, recipes
from emgxr.record.operations import Step, arranges, prepares
from emgxr.record.recipes import Recipe
from emgxr.storage.outputs import Place
from emgxr.storage.recipe_files import read_recipe
from emgxr.storage.resume import present, without
from emgxr.storage.save_load import TABLES, is_store, store_version
from emgxr.study.assembly import build_study
from emgxr.study.survey import survey
from emgxr.timeaxis import first_time, sampling_rate


@dataclass
class Opened:
    study: xr.Dataset
    versions: Mapping[str, str]  # For each source, a text that changes when its content may.


def recipe_of(given: Given) -> Recipe | None:
    if not given.get("recipe"):
        return None
    recipe = read_recipe(given["recipe"]).for_study(given["study"], is_store(given["study"]))
    if recipe.steps and recipe.steps[0]["name"] == "resample" and given.get("resample"):
        raise EmgError("--recipe already says how to resample. Leave out --resample.")
    return recipe


def open_given(given: Given, output: Place, recipe: Recipe | None = None) -> Opened:
    """Open the study, and make sure that the output is no part of it."""
    path, arguments = given["study"], options.opening(given, recipe.opening if recipe else None)
    if is_store(path):
        version = store_version(path)
        opened = Opened(emgxr.open_study(path, **arguments), defaultdict(lambda: version))
        inputs: list[Place | File] = [Place.of(path)]
    else:
        chunks = arguments.pop("chunks", None)
        found = survey(path, **arguments)
        opened = Opened(
            build_study(found, chunks=chunks), {e.file.name: e.fingerprint for e in found.entries}
        )
        files = (file for e in found.entries for file in (e.file, *e.companions, *e.sidecars))
        size = output.file().size if output.exists() else None
        inputs = [file for file in files if file.size == size]
        # A recording that --match leaves out is input all the same.
        if size and output.suffix in TABLES and not is_our_table(output.file()):
            inputs.append(Place.of(path))
    tables = map(Place.of, filter(None, [given.get("events"), arguments.get("participants")]))
    inputs += [table for table in tables if table.files.isfile(table.path)]
    if any(output.lies_in(one.path, one.system) for one in inputs):
        raise EmgError(f"{output.shown} is part of the input. Choose another output.")
    opened.study = _with_sources(opened.study)
    say(_summary(opened.study))
    return opened


def _with_sources(study: xr.Dataset) -> xr.Dataset:
    """A store may lack the coords by which a run tells its recordings apart."""
    sizes = study[schema.target(study)].sizes
    sizes = {dim: size for dim, size in sizes.items() if dim not in ("channel", "time")}
    end = first_time(study) + study.sizes["time"] / sampling_rate(study)
    usual = {"source": np.array("", object), "duration": np.array(end)}
    lacking = {name: value for name, value in usual.items() if name not in study.coords}
    return study.assign_coords(
        {name: xr.Variable((), value).set_dims(sizes).copy() for name, value in lacking.items()}
    )


def _summary(study: xr.Dataset) -> str:
    recordings = int(present(study).sum())
    return (
        f"Opened {counted(recordings, 'recording')} of "
        f"{counted(study.sizes.get('participant', 1), 'participant')}, with "
        f"{counted(study.sizes.get('channel', 1), 'channel')} at {sampling_rate(study):.10g} Hz."
    )


@dataclass
class Pipeline:
    opened: Opened
    raw: xr.Dataset  # The channels and times that were cleaned, as they were before.
    cleaned: xr.Dataset
    result: Any  # The cube, where one was asked for.

    @classmethod
    def of(cls, given: Given, output: Place, *, features: bool) -> "Pipeline":
        flagged_steps.check_beside_recipe(given)
        recipe = recipe_of(given)
        opened = open_given(given, output, recipe)
        study = opened.study
        steps = recipes.remaining(study, recipe.steps) if recipe else []
        calls: list[tuple[Step, str | None]] = [(step, given.get("recipe")) for step in steps]
        if not recipe:
            steps += flagged_steps.cleaning(study, given)
        elif not recipe.steps:
            say("The recipe has no steps, so nothing is filtered.")
        steps += flagged_steps.reference(given, steps)
        steps += flagged_steps.epochs(study, given, steps)
        if features:
            steps += flagged_steps.features(given, steps)
        calls += [(step, None) for step in steps[len(calls) :]]
        first = next((k for k, s in enumerate(steps) if not prepares(s)), len(steps))
        cleaned = _applied(study, calls[:first])
        with held_warnings():  # They have just been given.
            raw = _applied(study, [call for call in calls[:first] if arranges(call[0])])
        return cls(opened, raw, cleaned, _applied(cleaned, calls[first:]))

    def quality(self, left_out: xr.Variable | None) -> xr.Dataset:
        cleaned, raw, study = self.cleaned, self.raw, self.opened.study
        if left_out is not None:
            kept = {d: study.get_index(d).get_indexer(raw.get_index(d)) for d in left_out.dims}
            cleaned, raw = (without(ds, left_out.isel(kept)) for ds in (cleaned, raw))
        return emgxr.check_quality(cleaned, raw=raw, mains=methods.mains_of(self.cleaned))


def _applied(ds: xr.Dataset, calls: list[tuple[Step, str | None]]) -> Any:
    """Apply steps. An error speaks of the recipe named beside its step, or else of the flags."""
    for step, name in calls:
        try:
            ds = recipes.replay(ds, [step], name)
        except EmgError as error:
            raise WordedError(str(error) if name else about_step(str(error), step)) from error
    return ds
