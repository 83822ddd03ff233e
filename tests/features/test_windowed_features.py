import math
import tracemalloc
import warnings
from fractions import Fraction

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import welch

import emgxr
from emgxr import EmgError, EmgWarning
from emgxr.features.definitions import FEATURES

EVERYTHING = [*FEATURES, "zc", "ssc", "dasdv", "hjorth", "ar"]


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_windows_equal_numpy_and_scipy_on_strided_views():
    x = noise(2, 3, 2130)
    study = emgxr.from_array(x, 1000, unit="mV").chunk(time=700)
    cube = emgxr.extract_features(study, ["rms", "wl", "mnf"], window=0.2, step=0.05)
    views = sliding_window_view(x, 200, axis=-1)[..., ::50, :]
    f, p = welch(views, 1000, nperseg=200)
    mnf = (f * p)[..., 1:].sum(-1) / p[..., 1:].sum(-1)
    expected = [np.sqrt((views**2).mean(-1)), abs(np.diff(views)).sum(-1), mnf]
    assert cube.dims == ("participant", "channel", "window", "feature")
    assert_allclose(cube, np.stack(expected, -1), 1e-10)
    assert_array_equal(cube.window, np.arange(100, 2001, 50) / 1000)
    assert cube.window.attrs["units"] == "s"
    assert list(cube.unit.values) == ["mV", "mV", "Hz"]


@settings(max_examples=8)
@given(
    seed=st.integers(0, 1000),
    chunk=st.sampled_from([-1, 37, 211]),
    step=st.sampled_from([70, 100, 130]),
    segment=st.sampled_from([0.04, 1]),
    convention=st.sampled_from(["standard", "emgflow"]),
)
def test_a_window_equals_the_whole_of_its_slice(seed, chunk, step, segment, convention):
    random = np.random.default_rng(seed)
    x = random.normal(size=(2, 480))
    x[random.random(x.shape) < 0.02] = np.nan
    x[0, step - 1 : step + 1] = x[0, 98] = x[1, 190:330] = np.nan
    study = emgxr.from_array(x, 1000).compute()
    valid = study.signal.notnull() & (random.random(x.shape) > 0.01)
    study = study.assign(envelope=abs(study.signal) + 1, valid=valid)
    options = {"features": EVERYTHING, "wamp_threshold": 0.5, "convention": convention}
    cube = emgxr.extract_features(
        study.chunk(time=chunk), window=0.1, step=step / 1000, segment=segment, **options
    ).compute()
    assert cube.sizes["window"] == len(range(0, 381, step))
    for k, start in enumerate(range(0, 381, step)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EmgWarning)  # A slice may have no frame left.
            part = study.isel(time=slice(start, start + 100))
            whole = emgxr.extract_features(part, segment=min(segment, 0.1), **options)
        assert_allclose(cube.isel(window=k), whole, 1e-9, 1e-12)


def test_each_recording_has_only_its_own_whole_windows():
    x = noise(3, 1, 1000)
    x[1, :, 649:] = x[2] = np.nan
    study = emgxr.from_array(x, 1000).assign_coords(duration=("participant", [1, 0.649, 0]))
    cube = emgxr.extract_features(study.chunk(time=300), ["rms", "missing"], window=0.2, step=0.05)
    assert_array_equal(cube.count("window")[:, 0], [[17, 17], [9, 9], [0, 0]])
    assert cube.sel(feature="missing").max() == 0
    short = study.assign_coords(duration=("participant", [1, 0.649, 0.1]))
    with pytest.warns(EmgWarning, match="shorter than window=0.2"):
        emgxr.extract_features(short, window=0.2)


def test_windows_do_not_drift_at_a_rate_that_is_not_whole():
    rate, length = Fraction("1925.926"), 400_000
    counter = emgxr.from_array(np.arange(length), float(rate)).chunk(time=70_000)
    cube = emgxr.extract_features(counter, ["min", "max"], window=0.2, step=0.05)[0, 0]
    starts = [math.ceil(k * rate / 20) for k in range(4200)]
    expected = [[start, start + 384] for start in starts if start + 385 <= length]
    assert_array_equal(cube, expected)
    assert abs(cube.mean("feature") - cube.window * float(rate)).max() < 1


def test_windows_are_labelled_on_the_studys_own_time_axis():
    x = noise(1000)
    epoch = emgxr.from_array(x, 1000).assign_coords(time=np.arange(-300, 700) / 1000, duration=0.7)
    cube = emgxr.extract_features(epoch, "mean", window=0.2).squeeze()
    assert list(cube.window.values) == [-0.2, 0, 0.2, 0.4, 0.6]
    assert_allclose(cube, x.reshape(5, 200).mean(1))


def test_epochs_have_round_labels_and_only_whole_windows_at_any_rate():
    rate = 1925.926
    study = emgxr.from_array(np.arange(5778) / rate, rate)
    epochs = emgxr.epoch(study, [0.3, 2.5], -0.5, 1)
    cube = emgxr.extract_features(epochs, ["mean", "missing"], window=0.2, step=0.1).squeeze()
    assert_array_equal(cube.window, np.arange(-4, 10) / 10)
    early, late = cube.transpose("epoch", "feature", "window").values
    assert_allclose(early[0, 2:], 0.3 + cube.window[2:], rtol=0, atol=1.5 / rate)
    assert_allclose(early[1, :3], [1, 0.5, 0], atol=0.01)
    assert list(np.isfinite(late[0])) == [True] * 9 + [False] * 5


def test_windows_work_after_selecting_transposing_and_computing():
    study = emgxr.simulate(trials=2, duration=1)
    options = {"features": ["hudgins", "mdf"], "window": 0.2, "step": 0.1}
    cube = emgxr.extract_features(study, **options).compute()
    place = {"participant": "02", "trial": "1", "channel": "EMG2"}
    xr.testing.assert_allclose(emgxr.extract_features(study.sel(place), **options), cube.sel(place))
    turned = emgxr.extract_features(study.compute().transpose("time", ...), **options)
    assert isinstance(turned.data, np.ndarray)
    xr.testing.assert_allclose(turned, cube)


def test_a_day_of_windows_is_planned_without_computing(no_compute):
    study = emgxr.simulate(participants=1, duration=86_400)
    cube = emgxr.extract_features(study, window=0.2, step=0.01)
    assert cube.sizes["window"] == 8_639_981
    assert math.prod(cube.data.chunksize) <= 2**21


def test_memory_does_not_grow_with_the_overlap():
    study = emgxr.from_array(da.random.default_rng(0).normal(size=24_000, chunks=12_000), 1000)
    cube = emgxr.extract_features(study, ["rms", "mdf"], window=0.5, step=0.001)
    with dask.config.set(scheduler="synchronous"):
        cube.isel(window=-1).compute()  # Kernels load here, outside the measurement.
        tracemalloc.start()
        cube.compute()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 12_000 * 500 * 8 / 4  # A quarter of one chunk's windows, written out.


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 200}, "longer than the longest recording"),
        ({"window": 0.0005}, "window=0.0005 s holds 1 samples"),
        ({"window": 0.2, "step": 0.0001}, "step=0.0001 s holds 0 samples"),
        ({"window": 0.2, "step": 0}, "step=0"),
        ({"window": (0.1, 0.5)}, "not a finite number"),
        ({"step": 0.05}, "Give window="),
    ],
)
def test_bad_windows_are_named(options, message):
    with pytest.raises(EmgError, match=message):
        emgxr.extract_features(emgxr.simulate(), **options)


def test_a_step_in_milliseconds_is_questioned():
    with pytest.warns(EmgWarning, match="only one window"):
        emgxr.extract_features(emgxr.simulate(), window=0.2, step=50)
