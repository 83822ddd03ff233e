"""Replaying a record of steps."""

import inspect
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

import emgxr
from emgxr import schema
from emgxr.errors import EmgError, listing, suggestion, warn
from emgxr.selection import as_labels
from emgxr.storage.recipe_files import Step, read_recipe, without_none
from emgxr.timeaxis import Labelled

Recipe = str | Path | xr.Dataset | xr.DataArray | Sequence[Mapping[str, Any]]

# A recipe can call these and nothing else.
REDUCTIONS = ("psd", "extract_features", "fatigue", "spectral_outliers", "check_quality")
STEPS = (
    *("notch", "bandpass", "highpass", "lowpass", "rectify", "screen", "fill_gaps", "smooth"),
    *("clean", "resample", "center", "extend", "whiten"),
    *("epoch", "baseline", "normalize", "time_normalize"),
    *REDUCTIONS,
)


def apply_recipe(ds: xr.Dataset, recipe: Recipe) -> Any:
    """Apply the steps of a TOML recipe, or those that made an earlier output, lazily.

    The output can be a path or the object itself. Steps that `ds` has already been through, in
    the same order and with the same parameters, are not repeated. The result is what the last
    step gives: a study, or a cube.

    >>> import emgxr
    >>> earlier = emgxr.extract_features(emgxr.clean(emgxr.simulate(), mains=50), "rms")
    >>> emgxr.apply_recipe(emgxr.simulate(), earlier).equals(earlier)
    True
    """
    schema.check_study(ds)
    name = str(recipe) if isinstance(recipe, str | Path) else "The recipe"
    return replay(ds, remaining(ds, steps_in(recipe)), name)


def steps_in(recipe: Recipe) -> list[Step]:
    """A recipe's steps, once all their names and options are known to exist."""
    if isinstance(recipe, str | Path):
        name, steps = str(recipe), read_recipe(recipe)
    elif isinstance(recipe, Labelled) and "steps" in recipe.attrs:
        name, steps = "The recipe", schema.steps_of(recipe)
    elif isinstance(recipe, list | tuple) and all(isinstance(step, Mapping) for step in recipe):
        name, steps = "The recipe", [dict(step) for step in recipe]
    else:
        raise EmgError(
            f"This {type(recipe).__name__} holds no record of steps. Give the path of a .toml "
            "recipe, or an earlier output."
        )
    for number, step in enumerate(steps, 1):
        _check(step, f"{name}, step {number}", last=number == len(steps))
    return steps


def remaining(ds: xr.Dataset, steps: list[Step]) -> list[Step]:
    """The steps after those that `ds` has already been through."""
    done = [without_none(step) for step in schema.steps_of(ds)]
    if done == list(map(without_none, steps[: len(done)])):
        return steps[len(done) :]
    names = {step["name"] for step in steps}
    names |= {"notch", "bandpass"} if "clean" in names else set()
    if again := dict.fromkeys(step["name"] for step in done if step["name"] in names):
        warn(
            f"This study has been through {listing(again)} already, and its record is not the "
            "start of the recipe, so all of the recipe is applied on top. If that is not meant, "
            "give the raw study."
        )
    return steps


def replay(ds: xr.Dataset, steps: Sequence[Step], name: str | None) -> Any:
    """Apply steps. Errors say which recipe and step they come from, if the recipe has a name."""
    for step in steps:
        place = f"{name}, {step['name']}"
        try:
            ds = getattr(emgxr, step["name"])(ds, **_arguments(ds, step, place))
        except (EmgError, TypeError) as error:
            if name is None:
                raise
            raise EmgError(f"{place}: {error}") from error
    return ds


def _check(step: Step, place: str, last: bool) -> None:
    name = step.get("name")
    if name is None:
        raise EmgError(f'{place} has no name. Add a line such as name = "notch".')
    if name not in STEPS:
        raise EmgError(f'{place}: "{name}" is not a step. {suggestion(name, STEPS)}')
    if name in REDUCTIONS and not last:
        raise EmgError(f"{place}: {name} leaves no waveform for later steps. Put it last.")
    _, *parameters = inspect.signature(getattr(emgxr, name)).parameters.values()
    known = [parameter.name for parameter in parameters]
    for option in step.keys() - {"name", *known}:
        raise EmgError(f'{place}: {name} has no option "{option}". {suggestion(option, known)}')
    if lacking := [p.name for p in parameters if p.default is p.empty and p.name not in step]:
        raise EmgError(f"{place}: {name} needs {listing(lacking)}. Add a line for each.")


def _arguments(ds: xr.Dataset, step: Step, place: str) -> dict[str, Any]:
    arguments = {name: value for name, value in step.items() if name != "name"}
    if step["name"] == "clean":  # TOML has no None, so false leaves a step out.
        arguments = {name: None if value is False else value for name, value in arguments.items()}
    where = arguments.get("where")
    if isinstance(where, dict) and "participant" in where and "participant" in ds.dims:
        arguments["where"] = {**where, "participant": _present(ds, where["participant"], place)}
    return arguments


def _present(ds: xr.Dataset, named: Any, place: str) -> Any:
    """A recipe also serves a part of its study, which may lack someone whom it names."""
    here = set(ds["participant"].values)
    absent = [label for label in as_labels(named) if isinstance(label, str) and label not in here]
    if not absent:
        return named
    warn(f"{place}: where= names participants who are not in this study: {listing(absent)}.")
    return [label for label in as_labels(named) if label not in absent]
