"""Recipes: a record of steps as TOML, checked, and replayed."""

import inspect
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import tomli_w
import xarray as xr

import emgxr
from emgxr import schema
from emgxr.errors import EmgError, check_positive, listing, suggestion, warn
from emgxr.record import operations
from emgxr.record.operations import Operation, Step
from emgxr.selection import as_labels

WRITTEN_BY = "# A recipe, written by emgxr "


@dataclass(frozen=True)
class Recipe:
    name: str  # As messages call it.
    steps: list[Step]
    opening: dict[str, Any]  # The options of `open_study`.

    @classmethod
    def checked(cls, name: str, steps: list[Step], opening: dict[str, Any]) -> "Recipe":
        known = list(inspect.signature(emgxr.open_study).parameters)[1:] if opening else []
        for option in opening.keys() - set(known):
            raise EmgError(f'{name}: [open] has no option "{option}". {suggestion(option, known)}')
        return cls(name, checked(steps, name), opening)

    def for_study(self, path: str, is_store: bool) -> "Recipe":
        """With the path wherever a step asks for the study's own events. A store is open as is."""

        def located(step: Step) -> Step:
            events = step.get("events")
            own = isinstance(events, dict) and events.get("own") is True
            return {**step, "events": {"path": path, **step["events"]}} if own else step

        steps = list(map(located, self.steps))
        opening = dict(self.opening)
        if steps and steps[0]["name"] == "resample":  # Files may differ in rate until then.
            opening["resample"] = check_positive(f"{self.name}, resample: rate", steps[0]["rate"])
        return replace(self, steps=steps, opening={} if is_store else opening)


def recorded(obj: Any) -> list[Step]:
    """The steps that made `obj`, with the options that give their numbers in this release."""
    return list(map(operations.as_recorded, schema.steps_of(obj)))


def without_none(step: Step) -> Step:
    """TOML has no None. A step records it only where that is the default."""
    return {name: value for name, value in step.items() if value is not None}


def as_toml(obj: Any, format: int) -> str:
    """The recipe that made a study or a result."""
    return toml_of(recorded(obj), json.loads(obj.attrs.get("opening", "{}")), format)


def toml_of(steps: list[Step], opening: dict[str, Any], format: int) -> str:
    head = f"{WRITTEN_BY}{emgxr.__version__}.\nemgxr_format = {format}\n"
    tables = (tomli_w.dumps({"steps": without_none(step)}) for step in steps)
    text = "".join("\n[[steps]]\n" + table.removeprefix("[steps]\n") for table in tables)
    table = "\n" + tomli_w.dumps({"open": without_none(opening)}) if opening else ""
    return head + "steps = []\n" * (not text) + table + text


def checked(steps: list[Step], name: str) -> list[Step]:
    """A recipe's steps, once all their names and options are known to exist."""
    ended = None
    for number, step in enumerate(steps, 1):
        found = _operation(step, f"{name}, step {number}")
        if ended and "result" not in found.takes:
            raise EmgError(
                f"{name}, step {ended[0]}: {ended[1]} leaves no waveform for later steps. Put it "
                "last."
            )
        ended = ended or (found.ends_recipe and (number, found.name))
    for number, step in enumerate(steps, 1):
        _check(step, f"{name}, step {number}")
    return steps


def remaining(ds: xr.Dataset, steps: list[Step]) -> list[Step]:
    """The steps after those that `ds` has already been through."""
    done = [without_none(step) for step in recorded(ds)]
    if done == list(map(without_none, steps[: len(done)])):
        return steps[len(done) :]
    names = {step["name"] for step in steps}
    names |= {"remove_hum", "notch", "bandpass"} if "clean" in names else set()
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
            ds = _operation(step, place).function(ds, **_arguments(ds, step, place))
        except (EmgError, TypeError) as error:
            if name is None:
                raise
            raise EmgError(f"{place}: {error}") from error
    return ds


def _operation(step: Step, place: str) -> Operation:
    name = step.get("name")
    if name is None:
        raise EmgError(f'{place} has no name. Add a line such as name = "bandpass".')
    found = operations.find(name)
    if not found or not found.in_recipe:
        known = [one.name for one in operations.declared("motor_units") if one.in_recipe]
        raise EmgError(f'{place}: "{name}" is not a step. {suggestion(name, known)}')
    return found


def _check(step: Step, place: str) -> None:
    found = _operation(step, place)
    name = found.name
    _, *parameters = inspect.signature(found.function).parameters.values()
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
