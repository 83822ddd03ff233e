"""A whole analysis from its recipe."""

import os
from typing import Any

import xarray as xr

from emgxr import schema
from emgxr.record import recipes
from emgxr.record.operations import operation
from emgxr.storage.recipe_files import RecipeLike, read_recipe
from emgxr.storage.save_load import is_store
from emgxr.study.opening import open_study


@operation("Loading and saving")
def apply_recipe(ds: xr.Dataset | str | os.PathLike[str], recipe: RecipeLike) -> Any:
    """Repeat an analysis: the steps of a TOML recipe, or those that made an earlier output.

    >>> import emgxr
    >>> earlier = emgxr.extract_features(emgxr.clean(emgxr.simulate()), "rms")
    >>> emgxr.apply_recipe(emgxr.simulate(), earlier).equals(earlier)
    True

    `ds` is a study, or the path of one, which is then opened as the recipe's ``[open]`` table
    says. `recipe` is a path, an earlier result, or a list of steps. The result is what the last
    step gives. Steps that `ds` has already been through, in the same order and with the same
    options, are not repeated.
    """
    found = read_recipe(recipe)
    if isinstance(ds, str | os.PathLike):
        found = found.for_study(os.fspath(ds), is_store(ds))
        ds = open_study(ds, **found.opening)
    schema.check_study(ds)
    return recipes.replay(ds, recipes.remaining(ds, found.steps), found.name)
