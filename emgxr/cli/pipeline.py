"""From a command's flags to a lazy study, its cleaned form and its cube."""

import warnings
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

import emgxr
from emgxr import schema
from emgxr.cli import options
from emgxr.cli.messages import WordedError, about_step, counted, say
from emgxr.errors import EmgError, EmgWarning, check_positive, listing, warn
from emgxr.formats.files import File
from emgxr.formats.readers import is_our_table
from emgxr.record import recipes
from emgxr.record.operations import Step, cleans, ends_recipe
from emgxr.record.recipes import without_none
from emgxr.storage.outputs import Place
from emgxr.storage.recipe_files import steps_in
from emgxr.storage.resume import present, without
from emgxr.storage.save_load import TABLES, is_store, store_version
from emgxr.study.assembly import build_study
from emgxr.study.survey import survey
from emgxr.timeaxis import first_time, sampling_rate

Given = Mapping[str, Any]
_CLEANING = ("mains", "band", "screen", "smooth")
_FEATURES = ("features", "convention", "segment", "wamp_threshold", "window", "step")


@dataclass
class Opened:
    study: xr.Dataset
    versions: Mapping[str, str]  # For each source, a text that changes when its content may.


def open_given(given: Given, output: Place, resample: float | None = None) -> Opened:
    """Open the study. Files, which may differ in rate, are brought to `resample` as they open."""
    path, arguments = given["study"], options.opening(given)
    if is_store(path):
        version = store_version(path)
        opened = Opened(emgxr.open_study(path, **arguments), defaultdict(lambda: version))
        inputs: list[Place | File] = [Place.of(path)]
    else:
        found = survey(path, **arguments | {"resample": arguments["resample"] or resample})
        opened = Opened(build_study(found), {e.file.name: e.fingerprint for e in found.entries})
        files = (file for e in found.entries for file in (e.file, *e.companions, *e.sidecars))
        size = output.file().size if output.exists() else None
        inputs = [file for file in files if file.size == size]
        # A recording that --match leaves out is input all the same.
        if size and output.suffix in TABLES and not is_our_table(output.file()):
            inputs.append(Place.of(path))
    tables = map(Place.of, filter(None, [given.get("events"), given.get("participants")]))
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
    cleaned: xr.Dataset
    result: Any  # The cube, where one was asked for.

    @classmethod
    def of(cls, given: Given, output: Place, *, features: bool) -> "Pipeline":
        steps = _recipe(given)
        leading = None
        if steps and steps[0]["name"] == "resample":
            leading = check_positive(f"{given['recipe']}, resample: rate", steps[0]["rate"])
        if leading and given["resample"]:
            raise EmgError("--recipe already says how to resample. Leave out --resample.")
        opened = open_given(given, output, leading)
        study, name = opened.study, given.get("recipe")
        steps = recipes.remaining(study, steps) if name else _cleaning(study, given)
        calls = [(step, name) for step in steps]
        steps += _epochs(given, steps) + (_features(given, steps) if features else [])
        calls += [(step, None) for step in steps[len(calls) :]]
        first = next((k for k, s in enumerate(steps) if not cleans(s)), len(steps))
        cleaned = _applied(study, calls[:first])
        return cls(opened, cleaned, _applied(cleaned, calls[first:]))

    def quality(self, left_out: xr.Variable | None) -> xr.Dataset:
        cleaned, raw = (
            ds if left_out is None else without(ds, left_out)
            for ds in (self.cleaned, self.opened.study)
        )
        notched = [s["freq"] for s in schema.steps_of(self.cleaned) if s["name"] == "notch"]
        mains = notched[0] if notched and notched[0] in (50, 60) else None
        return emgxr.check_quality(cleaned, raw=raw, mains=mains)


def _applied(ds: xr.Dataset, calls: list[tuple[Step, str | None]]) -> Any:
    """Apply steps. An error speaks of the recipe named beside its step, or else of the flags."""
    for step, name in calls:
        try:
            ds = recipes.replay(ds, [step], name)
        except EmgError as error:
            raise WordedError(str(error) if name else about_step(str(error), step)) from error
    return ds


def _flags(given: Given, names: tuple[str, ...]) -> str:
    return listing(f"--{name.replace('_', '-')}" for name in names if given.get(name) is not None)


def _recipe(given: Given) -> list[Step]:
    if not given.get("recipe"):
        return []
    if flags := _flags(given, _CLEANING):
        raise EmgError(f"--recipe already says how to clean. Leave out {flags}, or edit it.")
    return steps_in(given["recipe"])


def _cleaning(study: xr.Dataset, given: Given) -> list[Step]:
    if "envelope" in study:
        if flags := _flags(given, _CLEANING):
            raise EmgError(
                f"This store is already cleaned. Leave out {flags}, or give the raw study."
            )
        say("This store is already cleaned, so it is used as it is.")
        return []
    chosen = without_none({name: given.get(name) for name in ("band", "screen", "smooth")})
    chosen = {
        name: None if str(value).lower() == "none" else value for name, value in chosen.items()
    }
    return [{"name": "clean", "mains": _mains(study, given.get("mains") or "auto"), **chosen}]


def _mains(study: xr.Dataset, choice: str) -> float | None:
    if choice.lower() == "none":
        return None
    if choice.lower() != "auto":
        try:
            return float(choice)
        except ValueError:
            raise EmgError(
                f"--mains {choice} is not a frequency. Give 50, 60, none or auto."
            ) from None
    stated = study.attrs.get("mains")
    if stated is None or stated >= sampling_rate(study) / 2:
        found = emgxr.detect_mains(study)
        say(
            f"Found mains hum at {found} Hz."
            if found
            else "Found no mains hum, so the notch is skipped. To notch anyway, give --mains."
        )
        return found
    with warnings.catch_warnings(action="ignore", category=EmgWarning):
        found = emgxr.detect_mains(study)
    say(f"The files state mains at {stated:g} Hz.")
    if found not in (None, stated):
        warn(f"The hum in the recordings is at {found} Hz. To notch that, give --mains {found}.")
    return stated


def _epochs(given: Given, earlier: list[Step]) -> list[Step]:
    if not given.get("epoch"):
        if given.get("events"):
            raise EmgError("--events needs --epoch START STOP, in seconds from each event.")
        return []
    if any(step["name"] == "epoch" or ends_recipe(step) for step in earlier):
        raise EmgError(
            "--epoch cannot follow this recipe's last steps. Put the epochs in the recipe."
        )
    own = without_none({name: given[name] for name in ("layout", "match")})
    events = given["events"] or emgxr.read_events(given["study"], **own)
    if len(events) == 0:
        raise EmgError(f"{given['study']} holds no events for --epoch. Give --events FILE.")
    start, stop = given["epoch"]
    return [{"name": "epoch", "events": events, "start": start, "stop": stop}]


def _features(given: Given, earlier: list[Step]) -> list[Step]:
    last = earlier[-1]["name"] if earlier else None
    if last != "time_normalize" and not any(map(ends_recipe, earlier)):
        chosen = {name: given.get(name) for name in _FEATURES}
        chosen["features"] = options.names(chosen["features"])
        return [{"name": "extract_features", **without_none(chosen)}]
    if last not in ("extract_features", "psd"):
        raise EmgError(f"This recipe ends in {last}, which gives no cube. Use apply_recipe for it.")
    if flags := _flags(given, _FEATURES):
        raise EmgError(f"--recipe already says which features. Leave out {flags}, or edit it.")
    return []
