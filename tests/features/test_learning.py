import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings

import emgxr
from emgxr import EmgError, EmgWarning
from tests.signals import faulty, noise, ragged

CODES = np.repeat([0, 1, 2, 1], [450, 300, 10, 240])


def labelled(**attrs):
    """Recordings of 1 s and 0.7 s, whose gesture changes at 0.45, 0.75 and 0.76 s."""
    ds = ragged([1000, 700])
    gesture = xr.Variable("time", CODES).where(ds.time.variable < ds.duration.variable)
    gesture.attrs = {"kind": "codes", **attrs}
    force = (ds.time.variable * xr.Variable("participant", [1, 2])).where(gesture >= 0)
    return ds.assign(gesture=gesture.T.chunk(time=330), force=force.T).chunk(time=330)


@pytest.mark.parametrize("names", [[0, 1, 2], ["rest", "fist", "pinch"], [False, True, False]])
def test_a_coord_along_time_labels_each_window_by_its_centre(names):
    ds = emgxr.from_array(noise(1000), 1000).assign_coords(gesture=("time", np.take(names, CODES)))
    results = emgxr.extract_features(ds, "rms", window=0.2), emgxr.psd(ds, window=0.2)
    for result in (*results, emgxr.windows(ds, 0.2)):
        assert result.gesture.values.tolist() == [names[k] for k in (0, 0, 1, 1, 1)]
        assert result.gesture_changes.values.tolist() == [False, False, True, True, False]


def test_aux_variables_follow_the_windows_lazily(no_compute):
    cube = emgxr.extract_features(labelled(), "rms", window=0.2).compute(scheduler="sync")
    np.testing.assert_array_equal(cube.gesture[1], [0, 0, 1, np.nan, np.nan])
    np.testing.assert_allclose(cube.force[0], [0.1, 0.3, 0.5, 0.7, 0.9])


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_labels_with_names_are_saved_and_reach_y(tmp_path, suffix):
    ds = labelled(labels=json.dumps(["rest", "fist", "pinch"]))
    emgxr.save(emgxr.extract_features(ds, "rms", window=0.2), tmp_path / f"cube.{suffix}")
    with pytest.warns(EmgWarning, match="3 of 8 rows"):
        y = emgxr.to_arrays(emgxr.load(tmp_path / f"cube.{suffix}"), "gesture")[1]
    assert y.tolist() == ["rest", "rest", "fist", "rest", "rest"]


@settings(max_examples=8)
@given(faulty())
def test_raw_windows_match_those_of_the_features_one_for_one(case):
    x, rate, chunks = case
    ds = emgxr.from_array(x, rate).chunk(time=chunks)
    cut, cube = (
        emgxr.windows(ds, 0.2, 0.07),
        emgxr.extract_features(ds, "max", window=0.2, step=0.07),
    )
    np.testing.assert_array_equal(cut.window, cube.window)
    found = np.fmax.reduce(cut.signal.values[0], -1).T
    np.testing.assert_array_equal(found, cube.values[0, ..., 0])


def test_raw_windows_are_a_study_with_its_mask_its_aux_signals_and_its_ends():
    ds = labelled()
    cut = emgxr.windows(ds.assign(valid=ds.signal > 0), 0.2, 0.1).compute()
    assert cut.signal.dims == ("participant", "window", "channel", "time")
    np.testing.assert_array_equal(cut.signal[1, 3], ds.signal[1, :, 300:500])
    np.testing.assert_array_equal(cut.valid, cut.signal > 0)
    np.testing.assert_array_equal(cut.force[1, 3], ds.force[1, 300:500])
    assert cut.signal[1, 6:].isnull().all() and cut.duration[1].count() == 6
    expected = emgxr.extract_features(ds, "hudgins", window=0.2, step=0.1)
    np.testing.assert_allclose(
        emgxr.extract_features(cut, "hudgins"), expected.transpose(*cut.signal.dims[:3], ...)
    )


def test_arrays_leave_out_changes_and_gaps_and_do_not_count_padding():
    ds = labelled()
    ds["signal"] = ds.signal.where((ds.time >= 0.2) | (ds.channel == ds.channel[0]))
    cube = emgxr.extract_features(ds, ["rms", "max"], window=0.2)
    words = '5 of 8 rows were left out: 3 in which "gesture" changes, 2 with NaN .most in channel'
    with pytest.warns(EmgWarning, match=words):
        x, y, rows = emgxr.to_arrays(cube.transpose(), "gesture")
    rows = rows.sort_values(["participant", "window"])
    assert (y[rows.index].tolist(), rows.window.tolist()) == ([0, 1, 0], [0.3, 0.9, 0.3])
    np.testing.assert_array_equal(x[rows.index[1]], cube.values[0, :, 4].ravel())
    assert y.dtype == np.int64 and rows.attrs["columns"][1].endswith(" max")


def test_raw_windows_give_the_rows_of_the_cube():
    ds = labelled()
    with pytest.warns(EmgWarning, match="3 of 8"):
        cube, raw = (
            emgxr.to_arrays(obj, "gesture")
            for obj in (emgxr.extract_features(ds, "max", window=0.2), emgxr.windows(ds, 0.2))
        )
    np.testing.assert_array_equal(raw[0].max(-1), cube[0])
    assert raw[2].window.equals(cube[2].window) and (raw[1] == cube[1]).all()


def test_a_continuous_label_is_taken_at_the_centre_and_loses_no_row():
    for obj in (
        emgxr.extract_features(labelled(), "max", window=0.2),
        emgxr.windows(labelled(), 0.2),
    ):
        assert emgxr.to_arrays(obj, "force")[1] == pytest.approx(
            [0.1, 0.3, 0.5, 0.7, 0.9, 0.2, 0.6, 1]
        )


def test_epochs_are_rows_too():
    epochs = emgxr.epoch(ragged([900, 900]), {"onset": [0.1, 0.5], "label": ["a", "b"]}, 0, 0.3)
    x, y, rows = emgxr.to_arrays(epochs, "label")
    assert (x.shape, y.tolist(), rows.onset.tolist()) == ((4, 2, 300), [*"abab"], [0.1, 0.5] * 2)


def test_a_feature_without_any_value_costs_no_row():
    with pytest.warns(EmgWarning, match="flux: NaN in every row"):
        x = emgxr.to_arrays(
            emgxr.extract_features(labelled(), ["rms", "flux"], window=0.2), "force"
        )[0]
    assert x.shape == (8, 2)


def test_muscles_along_a_dim_of_another_name_do_not_become_rows():
    cube = emgxr.extract_features(labelled().rename(channel="muscle"), "rms", window=0.2)
    with pytest.raises(EmgError, match="across="):
        emgxr.to_arrays(cube, "force")
    assert emgxr.to_arrays(cube, "force", across="muscle")[0].shape == (8, 2)


def test_a_label_that_is_not_there_is_explained():
    with pytest.raises(EmgError, match='Did you mean "gesture"'):
        emgxr.to_arrays(emgxr.windows(labelled(), 0.2), "gestures")
    with pytest.raises(EmgError, match="only with window="):
        emgxr.to_arrays(emgxr.extract_features(labelled(), "rms"), "gesture")
    with pytest.raises(EmgError, match="Cut them first"):
        emgxr.to_arrays(labelled(), "gesture")


def test_a_real_study_gives_the_rows_that_its_files_hold(recordings):
    folder = recordings / "gestures/_readings_right_hand/12345-1"
    study = emgxr.open_study(folder / "3.txt", sampling_rate=200, aux={9: "gesture"})
    with pytest.warns(EmgWarning, match='"gesture" changes'):
        x, y, _ = emgxr.to_arrays(emgxr.extract_features(study, "mav", window=0.2), "gesture")
    table = np.loadtxt(folder / "3.txt", delimiter=",")
    parts = table[: len(table) // 40 * 40].reshape(-1, 40, 9)
    steady = parts[np.ptp(parts[..., 8], axis=1) == 0]
    np.testing.assert_allclose(x, abs(steady[..., :8]).mean(1))
    assert y.tolist() == steady[:, 0, 8].tolist()


def test_the_windows_labels_stay_out_of_a_fatigue_trend():
    assert "gesture" not in emgxr.fatigue(labelled(), window=0.2).coords
