import json

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import emgxr
from emgxr import EmgError, EmgWarning
from emgxr.chunks import row_statistics
from tests.experiment.test_epochs import NAN, UNEVEN, first_channel, ramps, replayed

# Participant × trial × channel × time.
LEVELS = np.random.default_rng(0).uniform(1, 2, (2, 3, 2, 50)) * np.array([4, 1, 2])[:, None, None]
PEAKS = LEVELS[:, 0].max(-1)


def study(levels=LEVELS):
    ds = emgxr.simulate(participants=2, trials=3, duration=5, sampling_rate=10)
    ds = ds.assign_coords(trial=["mvc", "walk", "run"])
    return emgxr.rectify(
        ds.assign(signal=ds.signal.copy(data=-levels).chunk(participant=1, trial=1))
    )


@pytest.mark.parametrize(
    ("method", "expected", "unit"),
    [
        ("subtract", [-1, NAN, 1, 2, 8], "mV"),
        ("percent", [50, NAN, 150, 200, 500], "%"),
        ("zscore", [-1, NAN, 1, 2, 8], "z"),
    ],
)
def test_baseline_on_a_worked_example(method, expected, unit):
    ds = emgxr.rectify(emgxr.from_array([1, NAN, -3, 4, 10], 10, unit="mV"))
    scaled = emgxr.baseline(ds, 0, 0.3, method=method)
    assert_allclose(scaled.envelope.squeeze(), expected)
    assert emgxr.extract_features(scaled, "mean").unit.item() == scaled.envelope.units == unit
    xr.testing.assert_identical(scaled.signal, ds.signal)


def test_each_epoch_has_its_own_baseline_and_absent_ones_raise_no_warning():
    epochs = emgxr.epoch(ramps(), UNEVEN, -0.3, 0.2)
    scaled = emgxr.baseline(epochs, None, 0)
    assert_array_equal(first_channel(scaled)[epochs.onset.notnull()], [[-1, 0, 1, 2, 3]] * 7)
    xr.testing.assert_identical(replayed(epochs, scaled), scaled)


@pytest.mark.parametrize(
    ("before", "method", "message"),
    [
        ([NAN] * 3, "subtract", "has no samples"),
        ([0, 0, 0], "percent", "near or below zero"),
        ([-1, 1, 0.01], "percent", "rectify or smooth first"),
        ([0.1] * 3, "zscore", "is flat"),
    ],
)
def test_an_unusable_baseline_gives_nan_and_a_warning(before, method, message):
    ds = emgxr.from_array([[*before, 5, 6], [1, 2, 3, 5, 6]], 10, channel=["bad", "good"])
    with pytest.warns(EmgWarning, match=f'channel "bad": .*{message}'):
        counts = emgxr.baseline(ds, 0, 0.3, method).signal.count("time").values
    assert counts.tolist() == [[0, 5]]


def test_a_baseline_in_the_padding_is_reported():
    with pytest.warns(EmgWarning, match="1 of the recordings or epochs end before"):
        assert emgxr.baseline(ramps((100, 30)), 5, 6).signal[1].count() == 0


@pytest.mark.parametrize(
    ("edges", "message"), [((-1, 1), "within the time axis"), ((0, 200), "within"), ((2, 1), "0 s")]
)
def test_a_baseline_must_lie_on_the_time_axis(edges, message):
    with pytest.raises(EmgError, match=message):
        emgxr.baseline(ramps(), *edges)


@settings(max_examples=6)
@given(
    seams=st.sets(st.integers(1, 49), max_size=6),
    first=st.integers(0, 40),
    size=st.integers(4, 10),
)
def test_any_chunks_give_numpy_s_z_scores_and_percentages(seams, first, size):
    x = np.where(np.arange(50) % 5 == 3, NAN, LEVELS + 1e6)
    ds = study(x).chunk(time=tuple(np.diff([0, *sorted(seams), 50]).tolist()))
    part = x[..., first : first + size]
    z = (x - np.nanmean(part, -1, keepdims=True)) / np.nanstd(part, -1, keepdims=True)
    scaled = emgxr.baseline(ds, first / 10, (first + size) / 10, "zscore")
    assert_allclose(scaled.envelope, z, atol=1e-7)
    peaks = np.nanmax(x[:, :1], -1, keepdims=True)
    assert_allclose(emgxr.normalize(ds, {"trial": "mvc"}).envelope, 100 * x / peaks, rtol=1e-12)


REFERENCES = {
    "dataset": lambda ds: ds.sel(trial="mvc"),
    "selection": lambda ds: {"trial": "mvc"},
    "array": lambda ds: ds.envelope.sel(trial="mvc"),
    "reduced": lambda ds: ds.envelope.sel(trial="mvc").max("time"),
    "cube": lambda ds: emgxr.extract_features(ds, "max").sel(trial="mvc", feature="max"),
    "reordered": lambda ds: ds.sel(trial=["mvc"], participant=["02", "01"]).isel(channel=[1, 0]),
    "computed": lambda ds: ds.sel(trial="mvc").compute().transpose(),
    "all trials": lambda ds: ds,
    "maxima of all trials": lambda ds: ds.envelope.max("time"),
}


@pytest.mark.parametrize("kind", REFERENCES)
def test_normalize_uses_one_value_a_participant_and_muscle(kind):
    ds = study()
    scaled = emgxr.normalize(ds, REFERENCES[kind](ds))
    assert_allclose(scaled.envelope, 100 * LEVELS / PEAKS[:, None, :, None])
    assert_array_equal(scaled.reference, PEAKS)
    assert (scaled.envelope.units, scaled.signal.units, scaled.reference.units) == ("%", "mV", "mV")
    assert_array_equal(emgxr.extract_features(scaled, "mean").reference, PEAKS)


def test_means_pool_the_samples_that_are_present():
    levels = LEVELS.copy()
    levels[:, 1, :, 10:] = NAN
    ds, chosen = study(levels), {"trial": ["mvc", "walk"]}
    mean, rms = (emgxr.normalize(ds, chosen, method=m).reference for m in ("mean", "rms"))
    assert_allclose(mean, np.nanmean(levels[:, :2], (1, 3)))
    assert_allclose(rms, np.sqrt(np.nanmean(levels[:, :2] ** 2, (1, 3))))


def test_per_keeps_sessions_apart():
    ds = study().rename(trial="session")
    scaled = emgxr.normalize(ds, {"time": [0, 0.95]}, per=["participant", "session", "channel"])
    assert_array_equal(scaled.reference, LEVELS[..., :10].max(-1))


def test_without_an_envelope_the_signal_s_magnitude_counts():
    ds = study().drop_vars("envelope")
    assert_allclose(emgxr.normalize(ds, {"trial": "mvc"}).signal.min(["trial", "time"]), -100)


def test_a_selected_participant_gets_their_own_reference():
    one = study().sel(participant="02", trial="walk", channel="EMG1")
    assert emgxr.normalize(one, study().sel(trial="mvc")).reference == PEAKS[1, 0]


def test_nobody_gets_another_participant_s_reference():
    with pytest.warns(EmgWarning, match='participant "02" channel "EMG1".*not in the reference'):
        scaled = emgxr.normalize(study(), study().sel(trial="mvc", participant="01"))
    assert_array_equal(scaled.reference, [PEAKS[0], [NAN, NAN]])


@pytest.mark.parametrize("value", [0, NAN])
def test_a_zero_or_missing_reference_gives_nan_and_a_warning(value):
    levels = LEVELS.copy()
    levels[1, 0, 0] = value
    scaled = emgxr.normalize(study(levels), {"trial": "mvc"})
    with pytest.warns(EmgWarning, match='^participant "02" channel "EMG1": the reference is miss'):
        counts = scaled.envelope.count(["trial", "time"]).values
    assert counts.tolist() == [[150, 150], [0, 150]]


def test_voltages_are_converted_and_other_units_refused():
    micro = (study().envelope.sel(trial="mvc") * 1000).assign_attrs(units="µV")
    assert_allclose(emgxr.normalize(study(), micro).reference, PEAKS)
    with pytest.raises(EmgError, match="in mV and the reference in %"):
        emgxr.normalize(study(), micro.assign_attrs(units="%"))


def test_cycles_and_epochs_can_be_normalised():
    cycles = emgxr.time_normalize(study(), [1, 2, 3])
    scaled = emgxr.normalize(cycles, cycles.mean("cycle"))
    assert_allclose(scaled.envelope.mean("cycle").max(["trial", "percent"]), 100)
    epochs = emgxr.epoch(ramps(), UNEVEN, 0, 0.2)
    assert_array_equal(emgxr.normalize(epochs, {"label": "a"}).reference[:, 0], [41, 10051])


@pytest.mark.parametrize(
    ("reference", "record"),
    [
        (lambda ds: ds.sel(trial="mvc"), {"trial": "mvc"}),
        (lambda ds: ds.isel(trial=[0, 2]), {"trial": ["mvc", "run"]}),
        (lambda ds: ds.sel(trial="mvc", time=slice(1, 2)), {"trial": "mvc", "time": [1, 2]}),
        (lambda ds: {"time": slice(1, 2)}, {"time": [1, 2]}),
        (lambda ds: ds, {}),
        (lambda ds: 2, 2),
    ],
)
@pytest.mark.parametrize("in_memory", [False, True])
def test_a_part_of_the_study_is_recorded_as_its_selection(reference, record, in_memory):
    ds = study().compute() if in_memory else study()
    scaled = emgxr.normalize(ds, reference(ds), method="mean")
    assert json.loads(scaled.attrs["steps"])[-1]["reference"] == record
    xr.testing.assert_identical(replayed(ds, scaled), scaled)


@pytest.mark.parametrize("in_memory", [False, True])
def test_other_data_with_the_same_labels_cannot_be_replayed(in_memory):
    ds, other = (d.compute() if in_memory else d for d in (study(), study(2 * LEVELS)))
    scaled = emgxr.normalize(ds, other.sel(trial="mvc"))
    assert_array_equal(scaled.reference, 2 * PEAKS)
    with pytest.raises(EmgError, match="cannot be replayed"):
        replayed(ds, scaled)


@pytest.mark.parametrize(
    ("reference", "options", "message"),
    [
        ("mvc", {}, "neither a study nor a selection"),
        ({"trial": "MVC"}, {}, 'Did you mean "mvc"'),
        ({"trail": "mvc"}, {}, 'Did you mean "trial"'),
        ({"time": [50, 60]}, {}, "holds no numbers"),
        ({}, {"per": "muscle"}, "per= names 'muscle'"),
        ({}, {"method": "peak"}, "not known"),
    ],
)
def test_a_bad_reference_is_explained(reference, options, message):
    with pytest.raises(EmgError, match=message):
        emgxr.normalize(study(), reference, **options)


def test_a_raw_reference_is_refused_for_an_envelope():
    with pytest.raises(EmgError, match="the reference has none"):
        emgxr.normalize(study(), study().drop_vars("envelope"))


@pytest.mark.parametrize(
    "scale",
    [lambda ds: emgxr.normalize(ds, ds), lambda ds: emgxr.baseline(ds, None, None, "zscore")],
)
def test_a_figure_of_the_whole_recording_does_not_hold_it_in_memory(scale, monkeypatch):
    samples = da.random.default_rng(0).random((2, 2, 30_000), chunks=(1, 2, 1000))
    ds = emgxr.rectify(emgxr.from_array(samples, 1000))
    ds = ds.assign(valid=ds.signal > 0.1).transpose("time", ...)
    expected = scale(ds.compute())
    monkeypatch.setattr(row_statistics, "_MOST_HELD", 0)
    scaled, held = scale(ds), []
    xr.testing.assert_allclose(scaled, expected)
    assert (scaled.valid.dtype, scaled.envelope.attrs) == (bool, expected.envelope.attrs)

    def count(key, value, graph, state, worker):
        held.append(sum(getattr(block, "size", 0) >= 2000 for block in state["cache"].values()))

    with Callback(posttask=count):
        emgxr.extract_features(scaled, ["rms", "spectral_missing"]).compute(scheduler="sync")
    assert max(held) < 30


@pytest.mark.parametrize(
    "names", [{"participant": "subject"}, {"channel": "muscle"}, {"participant": "ID"}]
)
def test_people_and_muscles_are_not_pooled_under_other_names(names):
    ds = emgxr.from_array(np.array([[1, 10], [100, 1000]])[..., None] * np.ones(10), 10)
    ds = xr.concat([4 * ds, ds], "trial").transpose("participant", ...)
    ds = ds.assign_coords(trial=["mvc", "walk"])
    renamed = ds.rename(names)
    for reference in ({"trial": "mvc"}, ds.sel(trial="mvc")):
        np.testing.assert_allclose(emgxr.normalize(renamed, reference).signal[:, 1], 25)
    with pytest.warns(emgxr.EmgWarning, match='across all of "dancer"'):
        emgxr.normalize(ds.rename(participant="dancer"), {"trial": "mvc"})


def test_a_reference_with_other_steps_is_told_of():
    raw = emgxr.simulate(participants=1, duration=2)
    task = emgxr.smooth(raw, window=0.05)
    emgxr.normalize(task, emgxr.smooth(emgxr.blank(raw, [1], 0, 0.1), window=0.05))
    with pytest.warns(
        emgxr.EmgWarning, match="smooth with window=0.2, and the study with window=0.05"
    ):
        emgxr.normalize(task, emgxr.smooth(raw, window=0.2))
    with pytest.warns(emgxr.EmgWarning, match="through rectify, and the study smooth"):
        emgxr.normalize(task, emgxr.rectify(raw))
