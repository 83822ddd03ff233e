"""Calls of the functions in experiment/."""

import numpy as np
import xarray as xr

import emgxr
from tests.calls import EVENTS


def with_trigger(ds):
    pulses = np.arange(ds.sizes["time"]) % 740 > 700
    return ds.assign(trigger=xr.Variable("time", 5.0 * pulses).chunk(time=1480))


CALLS = {
    "average": lambda ds: emgxr.average(emgxr.epoch(ds, EVENTS, -0.2, 0.5)),
    "reject": lambda ds: emgxr.reject(emgxr.epoch(ds, EVENTS, -0.2, 0.5), max_missing=0.005),
    "time_normalize in phases": lambda ds: emgxr.time_normalize(
        ds, EVENTS, phases={"push": 30, "pull": 70}, splits="b", sides={"a": "EMG*"}
    ),
    "baseline": lambda ds: emgxr.baseline(ds, None, None, "zscore"),
    "bipolar": lambda ds: emgxr.bipolar(ds, {"both": ("EMG1", "EMG2")}, keep="EMG2"),
    "blank": lambda ds: emgxr.blank(ds, EVENTS, -0.15, 0.05),
    "blank with a bridge": lambda ds: emgxr.blank(ds, EVENTS, -0.15, 0.05, fill="linear"),
    "crop": lambda ds: emgxr.crop(ds, 0.5, 2.4),
    "find_events": lambda ds: emgxr.find_events(with_trigger(ds), "trigger"),
    "select": lambda ds: emgxr.select(ds, {"channel": "EMG2"}),
    "shift": lambda ds: emgxr.shift(ds, -0.048, where={"channel": "EMG2"}),
    "epoch": lambda ds: emgxr.epoch(ds, EVENTS, -0.2, 0.5),
    "normalize": lambda ds: emgxr.normalize(ds, ds),
    "normalize to a stretch": lambda ds: emgxr.normalize(ds, ds.sel(time=slice(0.6, 2.9))),
    "time_normalize": lambda ds: emgxr.time_normalize(ds, EVENTS),
}
