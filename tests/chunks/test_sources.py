"""Studies from arrays and from simulation, and their time axis."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import emgxr
from emgxr import EmgError, EmgWarning, timeaxis
from tests.signals import noise


@pytest.mark.parametrize("wrap", [np.array, da.from_array])
def test_an_array_becomes_a_lazy_float_study_with_infinities_missing(wrap):
    study = emgxr.from_array(wrap(np.float32([[1, np.inf, 3]])), 4, participant="07", unit="µV")
    assert study.signal.chunks and study.signal.dtype == np.float64
    np.testing.assert_array_equal(study.signal, [[[1, np.nan, 3]]])
    assert study.time.values.tolist() == [0, 0.25, 0.5]
    assert (study.participant.item(), study.duration.item()) == ("07", 0.75)
    assert study.signal.attrs["units"] == "µV"


def test_masked_samples_are_missing():
    study = emgxr.from_array(np.ma.masked_equal([1, -999, 3], -999), 10)
    np.testing.assert_array_equal(study.signal, [[[1, np.nan, 3]]])


def test_later_changes_to_the_array_do_not_reach_the_study():
    x = np.ones(10)
    study = emgxr.from_array(x, 10)
    x[:] = 0
    assert (study.signal == 1).all()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.ones(9), {"sampling_rate": 0}, "sampling_rate=0"),
        (np.ones((1, 1, 1, 9)), {}, "shape"),
        (np.array(["a", "b"]), {}, "not real numbers"),
        (np.ones((2, 9)), {"channel": ["a"]}, "channel="),
        (np.ones((2, 9)), {"channel": ["a", "a"]}, "label of its own"),
        (np.ones((30_000, 2)), {}, r"data\.T"),
    ],
)
def test_bad_arrays_are_refused(data, options, message):
    with pytest.raises(EmgError, match=message):
        emgxr.from_array(data, **{"sampling_rate": 10} | options)


def test_an_array_that_looks_transposed_warns():
    with pytest.warns(EmgWarning, match="Time comes last"):
        emgxr.from_array(np.ones((100, 4)), 10)


def test_a_simulation_depends_on_its_seed_alone(monkeypatch):
    options = {"participants": 1, "duration": 20, "missing": 0.01, "spikes": 1}
    whole = emgxr.simulate(**options).signal.values
    monkeypatch.setattr("emgxr.chunks.source.time_chunk", lambda *_: 9001)
    pieces = emgxr.simulate(**options).signal
    assert len(pieces.chunks[-1]) == 5
    np.testing.assert_allclose(pieces, whole, atol=1e-14)
    assert not np.allclose(emgxr.simulate(**options, seed=1).signal, whole, equal_nan=True)


def test_a_simulation_holds_what_its_truth_says():
    options = {"participants": 1, "channels": 1, "duration": 60, "mains": None, "truth": True}
    study, truth = emgxr.simulate(**options, snr=10, contrast=0)
    x, time = study.signal.values.ravel(), study.time.values

    def inside(table):
        return ((time >= table.onset.values[:, None]) & (time < table.offset.values[:, None])).any(
            0
        )

    assert x[~inside(truth.bursts)].std() == pytest.approx(0.01, rel=0.03)
    assert x[inside(truth.bursts)].var() == pytest.approx(11 * 0.01**2, rel=0.06)
    assert (truth.bursts.onset - truth.events.onset).between(0.03, 0.13).all()

    study, truth = emgxr.simulate(**options, missing=0.02)
    np.testing.assert_array_equal(study.signal.isnull().values.ravel(), inside(truth.gaps))
    assert inside(truth.gaps).mean() == pytest.approx(0.02)
    study, truth = emgxr.simulate(**options, spikes=0.5)
    np.testing.assert_array_equal(time[study.signal.values.ravel() > 3], truth.spikes.time)


@pytest.mark.parametrize("rate", [2000, 1925.926, 2048, 1000 / 0.81])
def test_the_rate_is_read_back_from_any_slice(rate):
    study = emgxr.from_array(noise(50_000), rate)
    for part in (slice(None), slice(49_000, 49_100)):
        assert timeaxis.sampling_rate(study.isel(time=part)) == pytest.approx(rate, rel=1e-12)


@pytest.mark.parametrize(
    "select",
    [
        lambda ds: ds.sel(time=slice(2, 2.05)),
        lambda ds: ds.sel(time=slice(1.23456, None)),
        lambda ds: ds.sel(time=slice(-5, 99)).isel(time=slice(7, None, 3)),
        lambda ds: ds.sel(time=slice(50, 60)),
        lambda ds: ds.sel(time=2.5),
        lambda ds: ds.sel(time=[1.0001, 3.2], method="nearest"),
        lambda ds: ds.isel(time=[5, -1]),
        lambda ds: emgxr.clean(ds.sel(time=slice(1, 9)), mains=50),
        lambda ds: (ds + ds).mean("channel"),
    ],
)
def test_a_lazy_time_axis_selects_as_an_ordinary_one_does(select, monkeypatch):
    ordinary = emgxr.from_array(noise(10_000), 1000)
    monkeypatch.setattr(timeaxis, "LONGEST_ORDINARY", 1000)
    lazy = emgxr.from_array(noise(10_000), 1000)
    assert timeaxis.lazy_ticks(lazy)
    found, expected = select(lazy), select(ordinary)
    np.testing.assert_array_equal(found.time, expected.time)
    xr.testing.assert_equal(found.signal.variable, expected.signal.variable)


def test_a_year_of_samples_is_cleaned_and_sliced_without_its_time_axis():
    study = emgxr.from_array(da.zeros(100 * 86400 * 365, chunks=4_000_000), 100)
    part = emgxr.smooth(study).sel(time=slice(3e7, 3e7 + 2))
    assert part.envelope.values.tolist() == [[[0] * 201]]
