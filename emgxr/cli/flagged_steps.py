"""The steps that a command's flags ask for."""

import json
from typing import Any

import xarray as xr

import emgxr
from emgxr import schema
from emgxr.cli import options
from emgxr.cli.messages import say
from emgxr.cli.options import Given
from emgxr.errors import EmgError, listing
from emgxr.record.operations import Step, ends_recipe
from emgxr.record.recipes import without_none

_CLEANING = ("mains", "band", "ecg", "screen", "smooth", "smooth_window", "chain")
_FEATURES = ("features", "on", "segment", "wamp_threshold", "window", "step")
# What these leave is a result in itself, so features are taken only if flags ask for them.
_FINISHED = ("time_normalize", "average", "windows")


def _flags(given: Given, names: tuple[str, ...]) -> str:
    return listing(f"--{name.replace('_', '-')}" for name in names if given.get(name) is not None)


def check_beside_recipe(given: Given) -> None:
    if given.get("recipe") and (flags := _flags(given, _CLEANING)):
        raise EmgError(f"--recipe already says how to clean. Leave out {flags}, or edit it.")


def cleaning(study: xr.Dataset, given: Given) -> list[Step]:
    if "envelope" in study:
        state = "This store is already cleaned" if "signal" in study else "These are envelopes"
        if flags := _flags(given, _CLEANING):
            raise EmgError(f"{state}. Leave out {flags}, or give the raw study.")
        say(f"{state}, so nothing is filtered.")
        return []
    chosen = {name: given.get(name) for name in ("band", "ecg", "screen", "smooth")}
    chosen["window"] = given.get("smooth_window")
    chosen["convention"] = given.get("chain") or given.get("convention")
    words: dict[str, Any] = {"none": None, "auto": True}
    chosen = {k: words.get(str(v).lower(), v) for k, v in without_none(chosen).items()}
    return [{"name": "clean", "mains": options.mains(given.get("mains")), **chosen}]


def _check_open(earlier: list[Step], flag: str) -> None:
    if any(step["name"] in ("epoch", *_FINISHED) or ends_recipe(step) for step in earlier):
        raise EmgError(f"{flag} cannot follow this recipe's last steps. Put it in the recipe.")


def reference(given: Given, earlier: list[Step]) -> list[Step]:
    if not (which := given.get("reference")):
        return []
    _check_open(earlier, "--reference")
    name, by_label, labels = which.partition("=")
    chosen = {name.strip(): options.names([labels])} if by_label else {"source": which}
    return [{"name": "normalize", "reference": {} if which == "all" else chosen}]


def epochs(study: xr.Dataset, given: Given, earlier: list[Step]) -> list[Step]:
    if not given.get("epoch"):
        if flags := _flags(given, ("events", "baseline")):
            raise EmgError(f"{flags} needs --epoch START STOP, in seconds from each event.")
        return []
    _check_open(earlier, "--epoch")
    (start, stop), rest = given["epoch"], given.get("baseline")
    cut = {"name": "epoch", "events": events(study, given), "start": start, "stop": stop}
    if not rest:
        return [cut]
    # The baseline usually lies before the stretch that is measured.
    wider = cut | {"start": min(start, rest[0]), "stop": max(stop, rest[1])}
    steps = [wider, {"name": "baseline", "start": rest[0], "stop": rest[1]}]
    narrowed = (wider["start"], wider["stop"]) != (start, stop)
    return steps + [{"name": "crop", "start": start, "stop": stop}] * narrowed


def events(study: xr.Dataset, given: Given) -> Any:
    """What --events names: a table, or triggers in `aux`. Without it, the files' own."""
    if named := given.get("events"):
        triggers = options.names([named]) or []
        return {"names": triggers} if set(triggers) <= set(schema.aux_names(study)) else named
    if len(table := own_events(study, given)) == 0:
        raise EmgError(
            f"{given['study']} holds no events for --epoch. Give --events FILE, or load a "
            "trigger column with --aux and give its name to --events."
        )
    return table


def own_events(study: xr.Dataset, given: Given) -> Any:
    opening = json.loads(study.attrs.get("opening", "{}"))
    shared = {k: opening[k] for k in ("layout", "match", "sampling_rate") if k in opening}
    return emgxr.read_events(given["study"], **shared)


def features(given: Given, earlier: list[Step]) -> list[Step]:
    flags = _flags(given, (*_FEATURES, "convention"))
    if any(map(ends_recipe, earlier)):
        if flags:
            raise EmgError(f"--recipe already says which features. Leave out {flags}, or edit it.")
        return []
    chosen = {name: given.get(name) for name in (*_FEATURES, "convention")}
    chosen["features"] = options.names(chosen["features"])
    finished = any(step["name"] in _FINISHED for step in earlier)
    if chosen["features"] == ["none"] or (finished and not flags):
        return []
    return [{"name": "extract_features", **without_none(chosen)}]
