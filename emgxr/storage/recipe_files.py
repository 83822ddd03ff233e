"""Recipes on disk: the record of steps as TOML."""

import json
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

import emgxr
from emgxr.errors import EmgError, suggestion
from emgxr.schema import steps_of
from emgxr.storage.contents import FORMAT, check_format
from emgxr.storage.outputs import Place
from emgxr.storage.save_load import is_store, stored_attrs
from emgxr.timeaxis import Labelled

Step = dict[str, Any]
_KEYS = ("steps", "emgxr_format")


def without_none(step: Step) -> Step:
    """TOML has no None. A step records it only where that is the default."""
    return {name: value for name, value in step.items() if value is not None}


def write_recipe(obj: Labelled, path: str) -> None:
    head = f"# A recipe, written by emgxr {emgxr.__version__}.\nemgxr_format = {FORMAT}\n"
    tables = [f"\n[[steps]]\n{_as_toml(without_none(step))}" for step in steps_of(obj)]
    Path(path).write_text(head + ("".join(tables) or "steps = []\n"), encoding="utf-8")


def _as_toml(step: Step) -> str:
    text = tomli_w.dumps({"steps": step})
    return text.removeprefix("[steps]\n")


def read_recipe(path: str | Path) -> list[Step]:
    """The steps in a TOML file, or those that made an earlier output."""
    place = Place.of(path)
    if place.suffix != ".toml":
        other = place.exists() and not is_store(path) and place.suffix != ".parquet"
        record = None if other else stored_attrs(path).get("steps")
        if record is None:
            raise EmgError(
                f"{place.shown} holds no record of steps. Give a .toml recipe, or an output that "
                "was saved as .zarr, .nc or .parquet."
            )
        return json.loads(record)
    document = _parse(place)
    check_format(document, place.shown)
    for key in document.keys() - _KEYS:
        raise EmgError(f'{place.shown}: "{key}" is not part of a recipe. {suggestion(key, _KEYS)}')
    steps = document.get("steps")
    if not isinstance(steps, list) or not all(isinstance(step, dict) for step in steps):
        raise EmgError(
            f'{place.shown} lists no steps. Begin each with the lines [[steps]] and name = "name".'
        )
    return [_with_full_paths(step, place) for step in steps]


def _parse(place: Place) -> dict[str, Any]:
    content = place.file().read()
    try:
        wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
        text = content.decode("utf-16" if wide else "utf-8-sig")
        return tomllib.loads("\n".join(text.replace("\r\n", "\n").split("\r")))
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise EmgError(f"{place.shown}, line {line}: this is not UTF-8. Save it as that.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise EmgError(
            f"{place.shown} is not valid TOML: {error}. Use straight quotes, ordinary spaces and "
            "decimal points."
        ) from None


def _with_full_paths(step: Step, recipe: Place) -> Step:
    """A table of events is looked for from the recipe's own folder."""
    events = step.get("events")
    if not isinstance(events, str) or "://" in events or Path(events).expanduser().is_absolute():
        return step
    return {**step, "events": recipe.beside(events).url}
