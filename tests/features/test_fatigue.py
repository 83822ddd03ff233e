import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from scipy import signal, stats

import emgxr
from emgxr import EmgError
from tests import reference
from tests.signals import faulty, noise, ragged


def tiring(seconds, loss, seed=0):
    """Noise at 1 kHz, played ever more slowly: each frequency falls by `loss` a second."""
    fast = signal.sosfilt(
        signal.butter(4, (40, 200), "bandpass", fs=16_000, output="sos"),
        noise(16_000 * seconds, seed=seed),
    )
    time = np.arange(1000 * seconds) / 1000
    return np.interp(time - loss * time**2 / 2, np.arange(fast.size) / 16_000, fast)


def test_a_simulated_drift_is_recovered():
    x = [[tiring(60, loss, seed) for loss in (0.005, 0)] for seed in range(4)]
    fit = emgxr.fatigue(emgxr.from_array(x, 1000, channel=["tired", "fresh"])).compute()
    tired, fresh = (fit.sel(channel=name).mean() for name in ("tired", "fresh"))
    assert tired.relative_slope == pytest.approx(-0.5, abs=0.06)
    assert tired.slope == pytest.approx(-0.6, abs=0.08) and tired.initial == pytest.approx(
        120, abs=3
    )
    assert abs(fresh.slope) < fresh.slope_error and fresh.r_squared < 0.1 < 0.5 < tired.r_squared
    assert (fit.slope.units, fit.relative_slope.units) == ("Hz/s", "%/s")


@pytest.mark.filterwarnings("ignore:.*free of gaps")
def test_the_fit_is_least_squares_over_the_windows_that_gaps_leave():
    x = tiring(12, 0.02)
    x[100:400] = x[5500:5600] = np.nan
    kept = np.setdiff1d(np.arange(12), [0, 5])
    mdf = [reference.spectral_features(x[1000 * k :][:1000], 1000)["mdf"] for k in kept]
    line = stats.linregress(kept + 0.5, mdf)
    fit = emgxr.fatigue(emgxr.from_array(x, 1000)).compute()
    initial = line.intercept + line.slope
    assert {name: value.item() for name, value in fit.items()} == pytest.approx(
        {
            "slope": line.slope,
            "relative_slope": 100 * line.slope / initial,
            "initial": initial,
            "r_squared": line.rvalue**2,
            "slope_error": line.stderr,
            "windows": 10,
        }
    )


@settings(max_examples=5)
@given(faulty())
def test_chunks_do_not_change_the_fit(case):
    x, rate, chunks = case
    study = emgxr.from_array(x, rate)
    with warnings.catch_warnings(action="ignore", category=emgxr.EmgWarning):
        xr.testing.assert_allclose(
            *(emgxr.fatigue(ds, window=0.25) for ds in (study, study.chunk(time=chunks)))
        )


def test_short_and_absent_recordings_give_nan():
    fit = emgxr.fatigue(ragged([5000, 2500, 0], channels=1)).compute().squeeze()
    assert fit.windows.values.tolist() == [5, 2, 0]
    assert fit.drop_vars("windows").to_dataarray().notnull().sum("variable").values.tolist() == [
        5,
        0,
        0,
    ]
    with pytest.raises(EmgError, match="a trend takes 3"):
        emgxr.fatigue(ragged([2500]))


def test_each_epoch_has_a_fit_of_its_own_which_replays(no_compute):
    study = emgxr.from_array(tiring(12, 0.02), 1000)
    fit = emgxr.fatigue(emgxr.epoch(study, pd.DataFrame({"onset": [2.0, 7.0]}), -1, 3))
    alone = emgxr.fatigue(study.isel(time=slice(6000, 10_000)))
    fit, again, alone = (
        ds.compute(scheduler="threads") for ds in (fit, emgxr.apply_recipe(study, fit), alone)
    )
    xr.testing.assert_identical(fit, again)
    assert fit.initial.isel(epoch=1).item() == pytest.approx(alone.initial.item())
