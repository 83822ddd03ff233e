"""Calls of the functions in experiment/."""

import emgxr
from tests.calls import EVENTS

CALLS = {
    "baseline": lambda ds: emgxr.baseline(ds, None, None, "zscore"),
    "epoch": lambda ds: emgxr.epoch(ds, EVENTS, -0.2, 0.5),
    "normalize": lambda ds: emgxr.normalize(ds, ds),
    "normalize to a stretch": lambda ds: emgxr.normalize(ds, ds.sel(time=slice(0.6, 2.9))),
    "time_normalize": lambda ds: emgxr.time_normalize(ds, EVENTS),
}
