"""`apply_recipe`, and the files that it takes: TOML recipes, and earlier outputs."""

import json
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, suggestion
from emgxr.record import recipes
from emgxr.record.operations import Step, as_recorded, operation
from emgxr.storage.contents import check_format
from emgxr.storage.outputs import Place
from emgxr.storage.save_load import is_store, stored_attrs
from emgxr.timeaxis import Labelled

Recipe = str | Path | xr.Dataset | xr.DataArray | Sequence[Mapping[str, Any]]
_KEYS = ("steps", "emgxr_format")


@operation("Loading and saving")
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
    return recipes.replay(ds, recipes.remaining(ds, steps_in(recipe)), name)


def steps_in(recipe: Recipe) -> list[Step]:
    """A recipe's steps, once all their names and options are known to exist."""
    if isinstance(recipe, str | Path):
        name, steps = str(recipe), read_recipe(recipe)
    elif isinstance(recipe, Labelled) and "steps" in recipe.attrs:
        name, steps = "The recipe", recipes.recorded(recipe)
    elif isinstance(recipe, list | tuple) and all(isinstance(step, Mapping) for step in recipe):
        name, steps = "The recipe", [dict(step) for step in recipe]
    else:
        raise EmgError(
            f"This {type(recipe).__name__} holds no record of steps. Give the path of a .toml "
            "recipe, or an earlier output."
        )
    return recipes.checked(steps, name)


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
        return list(map(as_recorded, json.loads(record)))
    document, release = _parse(place)
    check_format(document, place.shown)
    for key in document.keys() - _KEYS:
        raise EmgError(f'{place.shown}: "{key}" is not part of a recipe. {suggestion(key, _KEYS)}')
    steps = document.get("steps")
    if not isinstance(steps, list) or not all(isinstance(step, dict) for step in steps):
        raise EmgError(
            f'{place.shown} lists no steps. Begin each with the lines [[steps]] and name = "name".'
        )
    if release:
        steps = [as_recorded(step, release) for step in steps]
    return [_with_full_paths(step, place) for step in steps]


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


def _with_full_paths(step: Step, recipe: Place) -> Step:
    """A table of events is looked for from the recipe's own folder."""
    events = step.get("events")
    if not isinstance(events, str) or "://" in events or Path(events).expanduser().is_absolute():
        return step
    return {**step, "events": recipe.beside(events).url}
