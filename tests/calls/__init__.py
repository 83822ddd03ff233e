"""One call of every public function that takes a study, for tests that hold for them all."""

import numpy as np
import pandas as pd
import xarray as xr

import emgxr

EVENTS = {"onset": [0.9, 1.6, 2.2, 3.0], "label": ["a", "b", "a", "b"]}

LAZY = {
    "apply_recipe": lambda ds: emgxr.apply_recipe(ds, [{"name": "notch", "freq": 50}]),
    "bandpass": emgxr.bandpass,
    "baseline": lambda ds: emgxr.baseline(ds, None, None, "zscore"),
    "center": emgxr.center,
    "check_quality": lambda ds: emgxr.check_quality(emgxr.notch(ds, 50), raw=ds),
    "clean": lambda ds: emgxr.clean(ds, mains=50, screen="hampel"),
    "epoch": lambda ds: emgxr.epoch(ds, EVENTS, -0.2, 0.5),
    "extend": lambda ds: emgxr.extend(ds, 2),
    "extract_features": lambda ds: emgxr.extract_features(ds, segment=0.25),
    "extract_features windows": lambda ds: emgxr.extract_features(
        ds, ["hudgins", "hjorth", "ar", "mnf"], window=0.2, step=0.15
    ),
    "fatigue": lambda ds: emgxr.fatigue(ds, window=0.25),
    "fill_gaps": emgxr.fill_gaps,
    "highpass": lambda ds: emgxr.highpass(ds, 20),
    "lowpass": lambda ds: emgxr.lowpass(ds, 100, causal=True),
    "normalize": lambda ds: emgxr.normalize(ds, ds),
    "normalize to a stretch": lambda ds: emgxr.normalize(ds, ds.sel(time=slice(0.6, 2.9))),
    "notch": lambda ds: emgxr.notch(ds, 50, harmonics=2),
    "psd": lambda ds: emgxr.psd(ds, segment=0.25),
    "rectify": emgxr.rectify,
    "resample": lambda ds: emgxr.resample(ds, 700),
    "screen": lambda ds: emgxr.screen(ds, "wiener", noise_window=1),
    "smooth": lambda ds: emgxr.smooth(ds, "gauss"),
    "spectral_outliers": lambda ds: emgxr.spectral_outliers(ds, segment=0.5),
    "time_normalize": lambda ds: emgxr.time_normalize(ds, EVENTS),
    "whiten": emgxr.whiten,
}
AT_ONCE = {
    "describe": lambda ds: emgxr.describe(emgxr.clean(ds, mains=50)),
    "detect_mains": emgxr.detect_mains,
    "find_bursts": emgxr.find_bursts,
}
CALLS = LAZY | AT_ONCE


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
