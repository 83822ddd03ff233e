"""Reading a recipe: from a TOML file, an earlier output, or a list of steps."""

import json
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from emgxr.errors import EmgError, suggestion
from emgxr.record import recipes
from emgxr.record.operations import as_recorded
from emgxr.record.recipes import Recipe
from emgxr.storage.contents import check_format
from emgxr.storage.outputs import Place
from emgxr.storage.save_load import TABLES, is_store, stored_attrs

RecipeLike: TypeAlias = (
    str | Path | xr.Dataset | xr.DataArray | pd.DataFrame | Sequence[Mapping[str, Any]]
)
_KEYS = ("open", "steps", "emgxr_format")


def read_recipe(given: RecipeLike) -> Recipe:
    """A recipe, once all the names of its steps and options are known to exist."""
    if isinstance(given, str | Path):
        place = Place.of(given)
        return _from_toml(place) if place.suffix == ".toml" else _from_output(given, place)
    if "steps" in getattr(given, "attrs", ()):
        return _from_attrs(given.attrs, "The recipe")  # type: ignore[union-attr]
    if isinstance(given, list | tuple) and all(isinstance(step, Mapping) for step in given):
        return Recipe.checked("The recipe", [dict(step) for step in given], {})
    raise EmgError(
        f"This {type(given).__name__} holds no record of steps. Give the path of a .toml recipe, "
        "or an earlier output."
    )


def _from_attrs(attrs: Mapping[Any, Any], name: str) -> Recipe:
    steps = list(map(as_recorded, json.loads(attrs["steps"])))
    return Recipe.checked(name, steps, json.loads(attrs.get("opening", "{}")))


def _from_output(path: str | Path, place: Place) -> Recipe:
    other = place.exists() and not is_store(path) and place.suffix not in TABLES
    attrs = {} if other else stored_attrs(path)
    if "steps" not in attrs:
        raise EmgError(
            f"{place.shown} holds no record of steps. Give a .toml recipe, or an output of emgxr. "
            "A CSV table needs the metadata file that was written beside it."
        )
    return _from_attrs(attrs, str(path))


def _from_toml(place: Place) -> Recipe:
    document, release = _parse(place)
    check_format(document, place.shown)
    for key in document.keys() - _KEYS:
        raise EmgError(f'{place.shown}: "{key}" is not part of a recipe. {suggestion(key, _KEYS)}')
    steps, opening = (
        document.get("steps", [] if "open" in document else None),
        document.get("open", {}),
    )
    if not isinstance(steps, list) or not all(isinstance(step, dict) for step in steps):
        raise EmgError(
            f'{place.shown} lists no steps. Begin each with the lines [[steps]] and name = "name".'
        )
    if not isinstance(opening, dict):
        raise EmgError(f"{place.shown}: there is one table for opening. Begin it with [open].")
    if release:
        steps = [as_recorded(step, release) for step in steps]
    steps = [_with_full_paths(step, place) for step in steps]
    return Recipe.checked(place.shown, steps, _with_full_paths(opening, place))


def _parse(place: Place) -> tuple[dict[str, Any], str | None]:
    """The recipe, and the release that wrote it, if one did."""
    content = place.file().read()
    try:
        wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
        text = content.decode("utf-16" if wide else "utf-8-sig")
        written = re.search(re.escape(recipes.WRITTEN_BY) + r"([0-9]{1,9}(\.[0-9]{1,9})+)", text)
        document = tomllib.loads("\n".join(text.replace("\r\n", "\n").split("\r")))
        return document, written[1] if written else None
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise EmgError(f"{place.shown}, line {line}: this is not UTF-8. Save it as that.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise EmgError(
            f"{place.shown} is not valid TOML: {error}. Use straight quotes, ordinary spaces and "
            "decimal points."
        ) from None


def _with_full_paths(options: dict[str, Any], recipe: Place) -> dict[str, Any]:
    """Tables that a recipe names are looked for from its own folder."""
    full = dict(options)
    for name, value in options.items():
        if name == "events" and isinstance(value, dict):
            full[name] = _with_full_paths(value, recipe)
        elif _names_file(name, value) and not Path(value).expanduser().is_absolute():
            beside = recipe.beside(value)
            # A recipe that emgxr wrote holds the participants' path as it was first given.
            if name not in ("participants", "grid", "beats") or beside.exists():
                full[name] = beside.url
    return full


def _names_file(option: str, value: Any) -> bool:
    if not isinstance(value, str) or "://" in value:
        return False
    either = option in ("beats", "grid") and bool(Path(value).suffix)
    return either or option in ("events", "path", "participants")
