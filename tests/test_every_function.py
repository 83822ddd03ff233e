"""What holds for every public function: laziness, and results that ignore the study's form."""

import warnings

import dask
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback

import emgxr
from emgxr import timeaxis
from emgxr.chunks import blocks, disk_arrays
from tests.calls import CALLS, EVENTS, LAZY, assert_same, study

SHORT = 2000  # Stands in for the ten million samples past which the time axis is lazy.
# The study has no heartbeats, and one of its gaps lies in an epoch.
pytestmark = pytest.mark.filterwarnings(
    "ignore:No heartbeat was found", "ignore:.*window or its baseline has missing"
)


@pytest.fixture(scope="module")
def expected():
    ds = study()
    # Through dask.compute, which optimises a Dataset's graph in another way than its own method.
    return dask.compute({name: call(ds) for name, call in LAZY.items()})[0] | {
        name: call(ds) for name, call in CALLS.items() if name not in LAZY
    }


@pytest.fixture
def long_study(monkeypatch):
    monkeypatch.setattr(timeaxis, "LONGEST_ORDINARY", SHORT)
    ds = study()
    assert timeaxis.lazy_ticks(ds)
    return ds


@pytest.fixture
def times_built(monkeypatch):
    """How many times of a lazy axis were worked out at once, on each occasion."""
    sizes, at = [0], timeaxis.Ticks.at
    monkeypatch.setattr(disk_arrays, "CHUNK_VALUES", SHORT)
    monkeypatch.setattr(timeaxis.Ticks, "at", lambda *a: sizes.append(np.size(a[1])) or at(*a))
    return sizes


def test_building_computes_nothing(no_compute):
    ds = study().chunk(channel=1)
    for call in LAZY.values():
        assert dask.is_dask_collection(call(ds))


def test_a_lazy_time_axis_gives_the_same_results_and_is_never_built(
    expected, long_study, times_built
):
    results = {name: call(long_study) for name, call in CALLS.items()}
    for name in LAZY:
        results[name].drop_vars("time", errors="ignore").compute()
    assert max(times_built) <= SHORT
    for name, result in results.items():
        assert_same(result, expected[name])


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_a_lazy_time_axis_is_saved_in_pieces(long_study, times_built, tmp_path, suffix):
    emgxr.save(long_study, tmp_path / f"long.{suffix}")
    loaded = emgxr.load(tmp_path / f"long.{suffix}")
    assert max(times_built) <= SHORT
    np.testing.assert_array_equal(loaded.signal, long_study.signal)
    np.testing.assert_array_equal(loaded.time, np.arange(4000) / 1000)


def test_a_lazy_time_axis_is_drawn_without_being_built(long_study, times_built, tmp_path):
    cleaned = emgxr.clean(long_study, mains=50)
    cube = emgxr.extract_features(cleaned)
    emgxr.viz.plot_traces(cleaned.isel(participant=0), raw=long_study.isel(participant=0))
    emgxr.viz.plot_spectra(long_study, cleaned)
    emgxr.viz.plot_epochs(emgxr.epoch(cleaned, EVENTS, -0.2, 0.5))
    emgxr.viz.write_report(long_study, cube, tmp_path / "report.html")
    plt.close("all")
    assert max(times_built) <= SHORT


XARRAY_CALLS = {
    "indexes": lambda ds: ds.indexes["time"].to_frame(),
    "to_dataframe": lambda ds: ds.to_dataframe(),
    "interp": lambda ds: ds.interp(time=[0.5, 0.7005]),
    "interpolate_na": lambda ds: ds.compute().interpolate_na("time"),
    "a mask": lambda ds: ds.sel(time=ds.time > 1),
    "backwards": lambda ds: ds.sel(time=slice(3, 1, -1)),
    "ffill": lambda ds: ds.sel(time=1.0009, method="ffill"),
    "reindex": lambda ds: ds.assign_coords(time=ds.time.values).reindex(time=[0.0, 9.0]),
    "rename": lambda ds: ds.rename(time="t").sel(t=slice(1, 2)),
    "overlap": lambda ds: ds.signal + ds.signal.sel(time=slice(0.5, None)),
    "two lengths": lambda ds: xr.concat(
        [ds.isel(participant=[1], time=slice(3500)), ds.isel(participant=[0])],
        "participant",
        join="outer",
    ),
    "end to end": lambda ds: xr.concat([ds.signal, ds.signal], "time"),
}


@pytest.mark.parametrize("call", XARRAY_CALLS.values(), ids=XARRAY_CALLS)
def test_xarray_treats_a_lazy_time_axis_like_an_ordinary_one(long_study, call):
    ordinary = long_study.drop_vars("time").assign_coords(time=np.arange(4000) / 1000)
    ordinary.time.attrs = long_study.time.attrs
    assert_same(call(long_study), call(ordinary))


def test_lazy_time_axes_at_two_rates_are_not_aligned(long_study):
    with pytest.raises(emgxr.EmgError, match="at one sampling rate"):
        xr.align(long_study, emgxr.resample(long_study, 700))


def through_plain_zarr(ds, folder):
    emgxr.save(ds, folder / "study.zarr")
    return xr.open_zarr(folder / "study.zarr")


FORMS = {
    "transposed, in memory": lambda ds, _: ds.compute().transpose("time", "channel", ...),
    "other chunks": lambda ds, _: ds.chunk(participant=2, channel=1, time=2777),
    "plain zarr": through_plain_zarr,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_the_form_of_a_study_changes_nothing(expected, form, tmp_path):
    ds = form(study(), tmp_path)
    for name, call in CALLS.items():
        assert_same(call(ds), expected[name])


def test_taking_rows_in_batches_changes_nothing(expected, monkeypatch):
    monkeypatch.setattr(blocks, "_BATCH_VALUES", 1)
    ds = study().chunk(participant=2)
    for name, call in CALLS.items():
        assert_same(call(ds), expected[name])


def test_a_warning_names_its_row_in_any_batch(monkeypatch):
    monkeypatch.setattr(blocks, "_BATCH_VALUES", 3000)
    x = np.random.default_rng(0).normal(size=(5, 1500))
    x[4] = np.nan
    with pytest.warns(emgxr.EmgWarning, match='channel "e": no frame'):
        spectra = emgxr.psd(emgxr.from_array(x, 1000, channel=list("abcde"))).values[0]
    assert np.isnan(spectra).all(1).tolist() == [False] * 4 + [True]


def test_worker_processes_give_the_same_results(expected, long_study):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.Client(n_workers=1, threads_per_worker=2, **options):
        for name, call in CALLS.items():
            assert_same(call(long_study), expected[name])


@pytest.mark.parametrize("chosen", [0, [1, 0]])
def test_selecting_before_is_selecting_after(expected, chosen):
    ds = study().isel(participant=chosen)
    for name, call in LAZY.items():
        assert_same(call(ds), expected[name].isel(participant=chosen))


@pytest.mark.parametrize("dtype", [float, object])
@pytest.mark.parametrize("name", ["resample", "extend", "epoch", "time_normalize", "psd"])
def test_valid_stays_a_mask_after_where_or_reindex_made_numbers_of_it(name, dtype):
    cleaned = emgxr.clean(study(), mains=50).compute()
    numbers = cleaned.assign(valid=cleaned.valid.where(cleaned.valid).astype(dtype))
    found = LAZY[name](numbers)
    assert_same(found, LAZY[name](cleaned))
    assert name == "psd" or found.valid.dtype == bool


def test_a_long_recording_is_read_from_start_to_end():
    read = []

    def note(block, block_id=None):
        read.append(block_id[-1])
        return block

    ds = emgxr.from_array(dask.array.ones(90 * 12_000, chunks=12_000), 1000)
    ds["signal"] = ds.signal.copy(data=ds.signal.data.map_blocks(note, meta=np.empty((0, 0, 0))))
    ds = ds.chunk(time=6000)  # Chunks that share their reading are handed from task to task.
    emgxr.extract_features(emgxr.clean(ds, mains=50), ["wl"]).compute(scheduler="sync")
    assert np.abs(np.array(read) - np.arange(90)).max() < 8


def test_features_of_whitened_data_hold_few_chunks():
    ds = emgxr.from_array(dask.array.random.default_rng(0).random((2, 60_000), chunks=1000), 1000)
    held = []

    def count(key, value, graph, state, worker):
        held.append(sum(getattr(block, "size", 0) >= 2000 for block in state["cache"].values()))

    with Callback(posttask=count):
        emgxr.extract_features(emgxr.whiten(emgxr.center(ds)), "rms").compute(scheduler="sync")
    assert max(held) < 10


@pytest.mark.parametrize(
    ("unit", "units"),
    [
        ("mV", ["mV", "mV·s", "mV²·s", "ln(mV)", "mV²/Hz"]),
        ("m/s", ["m/s", "m/s·s", "(m/s)²·s", "ln(m/s)", "(m/s)²/Hz"]),
        ("1", ["1", "s", "s", "1", "1/Hz"]),
    ],
)
def test_derived_units_are_well_formed(unit, units):
    ds = emgxr.from_array(np.arange(100.0), 100, unit=unit)
    cube = emgxr.extract_features(ds, ["rms", "iemg", "ssi", "mfl"])
    assert [*cube.unit.values, emgxr.psd(ds).units] == units


def test_from_array_reads_a_data_array_by_its_names():
    signal = study().signal.compute()
    again = emgxr.from_array(signal.transpose("channel", "time", "participant"), 1000)
    xr.testing.assert_equal(again.signal.reset_coords(drop=True), signal.reset_coords(drop=True))
    assert again.signal.units == "mV"
    one = emgxr.from_array(signal.sel(channel="EMG2"), 1000)
    assert (list(one.participant.values), list(one.channel.values)) == (["01", "02"], ["EMG2"])


def test_a_reference_whose_channel_has_another_unit_is_refused():
    ds = study().assign_coords(channel_unit=("channel", ["mV", "N"]))
    with pytest.raises(emgxr.EmgError, match='"EMG1" is in mV in the study and in µV'):
        emgxr.normalize(ds, (ds * 1000).assign_coords(channel_unit=("channel", ["µV", "N"])))


def test_normalize_says_what_to_do_with_a_stacked_study():
    stacked = study().stack(row=["participant", "channel"])
    with pytest.raises(emgxr.EmgError, match="Unstack the study first"):
        emgxr.normalize(stacked, stacked)
    peaks = abs(emgxr.normalize(stacked, stacked, per="row").signal).max("time")
    np.testing.assert_allclose(peaks, 100)


def test_an_empty_selection_is_explained():
    ds = study().isel(channel=[])
    for call in CALLS.values():
        with pytest.raises(emgxr.EmgError, match='no "channel" left'):
            call(ds)


def test_errors_that_are_in_memory_blank_their_recording(expected):
    ds = study().assign_coords(error=("participant", np.array(["", "bad cell"], object)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*the reference is missing")
        results = {name: call(ds).compute() for name, call in LAZY.items()}
    assert results["check_quality"].verdict.values[1].tolist() == ["unreadable"] * 2
    assert results["fatigue"].slope[1].isnull().all()
    np.testing.assert_allclose(results["psd"][0], expected["psd"][0])
