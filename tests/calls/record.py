"""Calls of the functions in record/."""

import emgxr

CALLS = {
    "apply_recipe": lambda ds: emgxr.apply_recipe(ds, [{"name": "notch", "freq": 50}]),
    "describe": lambda ds: emgxr.describe(emgxr.clean(ds, mains=50)),
    "save": None,
    "view": None,
}
