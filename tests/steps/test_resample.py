import json

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import resample_poly

import emgxr
from emgxr import EmgError
from emgxr.timeaxis import sampling_rate
from tests.studies import labels, noise, write_csv

RATES = [1000, 1259.259, 1925.926, 2000, 2048, 4000]


def study(x, rate):
    return emgxr.from_array(np.atleast_2d(x), rate)


def values(ds, name="signal"):
    return ds[name].values.squeeze()


def tone(freq, rate, seconds):
    return np.sin(2 * np.pi * freq * np.arange(round(seconds * rate)) / rate)


@pytest.mark.parametrize(
    ("old", "new"), [(1259.259, 2000), (1925.926, 2000), (2000, 1000), (2048, 2000), (10000, 1000)]
)
@pytest.mark.parametrize("share", [0.1, 0.9])
def test_a_tone_keeps_its_size_and_phase(old, new, share):
    freq = share * min(old, new) / 2
    result = emgxr.resample(study(tone(freq, old, 2), old), new)
    expected = np.sin(2 * np.pi * freq * result.time.values)
    assert sampling_rate(result) == new
    np.testing.assert_allclose(values(result)[200:-200], expected[200:-200], atol=1e-4)


@pytest.mark.parametrize("freq", [501, 520, 700, 990])
def test_what_would_alias_is_80_db_down(freq):
    result = emgxr.resample(study(tone(freq, 2000, 2), 2000), 1000)
    assert abs(values(result)[100:-100]).max() < 1e-4


def test_nothing_drifts_in_twelve_hours():
    old = 1925.926
    ticks = da.arange(round(12 * 3600 * old), chunks=2**18)
    result = emgxr.resample(emgxr.from_array(da.sin(2 * np.pi * 97 * ticks / old), old), 2000)
    end = result.sel(time=slice(43198, 43199))
    np.testing.assert_allclose(values(end), np.sin(2 * np.pi * 97 * end.time.values), atol=1e-4)


def test_band_limited_noise_agrees_with_scipy():
    spectrum = np.fft.rfft(noise(4000))
    x = np.fft.irfft(spectrum * (np.fft.rfftfreq(4000, 1 / 2000) < 400))
    expected = resample_poly(x, 3, 4, window=("kaiser", 10))
    result = values(emgxr.resample(study(x, 2000), 1500))
    np.testing.assert_allclose(result[100:-100], expected[100:-100], atol=2e-4)


@pytest.mark.parametrize("new", [100, 1000, 3000])
def test_a_constant_stays_exact_at_ends_and_gaps(new):
    x = np.full(2000, 43141.7)
    x[700:750] = np.nan
    result = values(emgxr.resample(study(x, 2000), new))
    assert set(result[~np.isnan(result)]) == {43141.7}
    assert not np.isnan(result[[0, -1]]).any()


def test_a_slow_wave_is_right_up_to_both_ends():
    result = emgxr.resample(study(tone(20, 1259.259, 1.01), 1259.259), 2000)
    expected = np.sin(2 * np.pi * 20 * result.time.values)
    np.testing.assert_allclose(values(result), expected, atol=0.01)


@pytest.mark.parametrize("new", [500, 1259.259, 4000])
def test_a_gap_stays_where_it_was_and_nothing_crosses_it(new):
    x = np.r_[np.zeros(1000), np.full(200, np.nan), np.full(800, 1e6)]
    result = emgxr.resample(study(x, 2000), new)
    time, y, slack = result.time.values, values(result), 1 / min(new, 2000)
    assert np.isnan(y[(time >= 0.5) & (time <= 0.5995)]).all()
    assert (y[time < 0.5 - slack] == 0).all()
    assert (y[time > 0.6 + slack] == 1e6).all()


@given(st.integers(0, 399), st.sampled_from([50, 333.3, 1000, 3000]))
def test_even_one_missing_sample_is_kept(at, new):
    x = noise(400)
    x[at] = np.nan
    result = emgxr.resample(study(x, 2000), new)
    missing = result.time.values[np.isnan(values(result))]
    assert missing.size
    assert abs(missing - at / 2000).max() <= 1 / min(new, 2000)


@given(
    st.sampled_from(RATES),
    st.sampled_from([100, *RATES]),
    st.lists(st.integers(1, 400), min_size=1, max_size=6),
    st.lists(st.tuples(st.integers(0, 900), st.integers(1, 150)), max_size=4),
)
def test_chunks_change_nothing(old, new, widths, gaps):
    size = sum(widths) + 100
    x = 1e4 + noise(2 * size).reshape(2, size)
    for at, length in gaps:
        x[at % 2, at : at + length] = np.nan
    ds = study(x, old)
    ds["valid"] = ds.signal < 1e4 + 2
    whole = emgxr.resample(ds.chunk(time=-1), new)
    cut = emgxr.resample(ds.chunk(time=(*widths, 100), channel=1), new)
    xr.testing.assert_allclose(cut, whole, rtol=0, atol=1e-9)


def test_envelope_valid_and_other_variables_come_along():
    ds = study(tone(10, 1000, 1), 1000)
    ds["envelope"] = (ds.signal + 2).assign_attrs(units="mV")
    ds["valid"] = xr.ones_like(ds.signal, bool) & ((ds.time < 0.5) | (ds.time > 0.6))
    ds = ds.assign_coords(phase=("time", np.where(ds.time < 0.3, "rest", "work")))
    result = emgxr.resample(ds.transpose("time", ...), 500)
    np.testing.assert_allclose(values(result, "envelope"), values(result) + 2, atol=1e-12)
    assert result.envelope.attrs["units"] == "mV"
    assert result.signal.dims[0] == "time"
    assert np.flatnonzero(~values(result, "valid")).tolist() == list(range(250, 301))
    assert labels(result, "phase") == ["rest"] * 150 + ["work"] * 350
    assert "phase" in result.coords


def test_a_slice_keeps_its_times():
    ds = study(tone(30, 1925.926, 3), 1925.926).squeeze().sel(time=slice(1.0001, 2))
    result = emgxr.resample(ds, 1000)
    assert result.time.values[0] == 1.001
    expected = np.sin(2 * np.pi * 30 * result.time.values)
    np.testing.assert_allclose(values(result)[60:-60], expected[60:-60], atol=1e-4)


def test_it_is_lazy_and_recorded(no_compute):
    result = emgxr.resample(emgxr.from_array(da.zeros((2, 5000), chunks=1000), 2000), 1000)
    assert json.loads(result.attrs["steps"]) == [{"name": "resample", "rate": 1000.0}]


def test_the_same_rate_changes_no_value():
    x = noise(100)
    np.testing.assert_array_equal(values(emgxr.resample(study(x, 2000), 2000)), x)


@pytest.mark.parametrize("rate", [0, -1, np.nan, "2000", None, 1e12, 0.5])
def test_an_impossible_rate_is_refused(rate):
    with pytest.raises(EmgError, match="rate="):
        emgxr.resample(study(noise(100), 2000), rate)


@pytest.fixture
def uneven_lengths(tmp_path):
    for name, size in (("a", 1001), ("b", 333)):
        x = noise(size)
        x[100:110] = np.nan
        mask = (np.arange(size) % 50 > 0).astype(int)
        write_csv(tmp_path / f"{name}.csv", {"EMG": x, "mask_EMG": mask}, rate=1259.259)
    return tmp_path


@pytest.mark.parametrize("chunks", [None, 97])
@pytest.mark.parametrize("new", [400, 2000])
def test_opening_and_the_step_give_the_same(uneven_lengths, chunks, new):
    opened = emgxr.open_study(uneven_lengths, resample=new, chunks=chunks)
    stepped = emgxr.resample(emgxr.open_study(uneven_lengths), new)
    xr.testing.assert_allclose(opened, stepped, rtol=0, atol=1e-9)
    assert opened.steps == stepped.steps


def test_a_recording_is_whole_up_to_its_duration_and_no_further(uneven_lengths):
    ds = emgxr.open_study(uneven_lengths)
    for rate in (300, 4000, 1000):
        ds = emgxr.resample(ds, rate)
        short = ds.sel(participant="b", time=slice(0.15, None))
        np.testing.assert_array_equal(~np.isnan(values(short)), short.time < 333 / 1259.259)


def test_mixed_rates_come_to_one(tmp_path):
    for rate in (1000, 1259.259, 2000, 4000):
        write_csv(tmp_path / f"{rate}.csv", {"EMG": tone(40, rate, 1)}, rate=rate)
    ds = emgxr.open_study(tmp_path, resample=2000).sel(time=slice(0.1, 0.9))
    expected = np.sin(2 * np.pi * 40 * ds.time.values)
    np.testing.assert_allclose(values(ds), np.tile(expected, (4, 1)), atol=1e-4)
    np.testing.assert_allclose(values(ds.sel(participant="2000")), expected, atol=1e-12)
