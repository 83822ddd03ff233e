"""Calls of the functions in features/."""

import numpy as np
import xarray as xr

import emgxr

EVENTS = [0.9, 1.6, 2.2, 3.0]


def with_gesture(ds):
    return ds.assign(gesture=xr.Variable("time", np.arange(ds.sizes["time"]) // 700 % 3))


CALLS = {
    "check_quality": lambda ds: emgxr.check_quality(emgxr.notch(ds, 50), raw=ds),
    "coherence": lambda ds: emgxr.coherence(ds, [("EMG1", "EMG2")], segment=0.2),
    "extract_features": lambda ds: emgxr.extract_features(ds, segment=0.25),
    "extract_features windows": lambda ds: emgxr.extract_features(
        with_gesture(ds), ["hudgins", "hjorth", "ar", "mnf", "tdpsd"], window=0.2, step=0.15
    ),
    "extract_features cycles": lambda ds: emgxr.extract_features(
        emgxr.time_normalize(emgxr.rectify(ds), EVENTS), phases={"a": (0, 60), "b": (60, 100)}
    ),
    "fatigue": lambda ds: emgxr.fatigue(ds, window=0.25),
    "psd": lambda ds: emgxr.psd(ds, segment=0.25),
    "spectral_outliers": lambda ds: emgxr.spectral_outliers(ds, segment=0.5),
    "to_arrays": None,
    "windows": lambda ds: emgxr.windows(with_gesture(ds), 0.2, 0.15),
}
