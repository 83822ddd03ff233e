"""One call of every public function that takes a study, for tests that hold for them all."""

import pkgutil
from importlib import import_module

import numpy as np
import pandas as pd
import xarray as xr

import emgxr
from emgxr.record import operations

EVENTS = {"onset": [0.9, 1.6, 2.2, 3.0], "label": ["a", "b", "a", "b"]}


def _calls():
    """Each declared function with its defaults, unless a module here has calls under its name.

    A call of None leaves the function to tests of its own.
    """
    found = {one.name: one.function for one in operations.declared() if "study" in one.takes}
    for module in pkgutil.iter_modules(__path__):
        found |= import_module(f"{__name__}.{module.name}").CALLS
    return {name: call for name, call in found.items() if call}


CALLS = _calls()
LAZY = {name: call for name, call in CALLS.items() if operations.find(name.split()[0]).lazy}


def study(rate=1000):
    """Two participants of different lengths, with bursts, hum and gaps, in several chunks."""
    ds = emgxr.simulate(participants=2, duration=4, sampling_rate=rate, missing=0.004)
    ds = ds.assign_coords(duration=("participant", np.array([ds.sizes["time"] / rate, 3.5])))
    inside = xr.Variable("time", np.arange(ds.sizes["time"]) / rate) < ds.duration.variable
    return ds.assign(signal=ds.signal.variable.where(inside).chunk(time=1500))


def assert_same(found, expected, rtol=1e-6):
    """The same labels and values, whatever the chunks, the order of dims and the kind of index."""
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, rtol=rtol)
    elif isinstance(expected, xr.DataArray):
        assert_same(found.to_dataset(), expected.to_dataset(), rtol)
    elif isinstance(expected, xr.Dataset):
        found, expected = found.compute(), expected.compute()
        assert set(found.variables) == set(expected.variables)
        for name, theirs in expected.variables.items():
            ours = found.variables[name].transpose(*theirs.dims)
            assert ours.attrs.get("units") == theirs.attrs.get("units"), name
            if theirs.dtype.kind == "f":
                np.testing.assert_allclose(ours, theirs, rtol, rtol / 1000, err_msg=name)
            else:
                assert ours.values.tolist() == theirs.values.tolist(), name
    else:
        assert found == expected
