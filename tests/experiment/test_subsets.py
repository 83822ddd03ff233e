"""crop, select, blank, bipolar and shift, against plain indexing."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import emgxr
from emgxr import EmgError, EmgWarning
from tests.signals import faulty, noise, ragged


def test_crop_keeps_the_start_but_not_the_stop_and_carries_aux():
    ds = ragged([1000, 600]).assign(force=("time", np.arange(1000.0)))
    part = emgxr.crop(ds, 0.3, 0.7)
    assert part.force.values.tolist() == list(range(300, 700))
    assert part.duration.values.tolist() == [0.7, 0.6]
    assert "Only the stretch from 0.3 to 0.7 s was kept." in emgxr.describe(part)
    assert emgxr.epoch(part, [0.4], 0, 0.002).force.values.tolist() == [[400, 401]]
    with pytest.warns(EmgWarning, match="1 of the recordings or epochs end before"):
        emgxr.crop(ds, 0.8)
    with pytest.warns(EmgWarning, match="reaches past the time axis"):
        emgxr.crop(ds, 0.5, 500)
    with pytest.raises(EmgError, match="holds 0 samples"):
        emgxr.crop(ds, 200, 500)


def test_select_cuts_what_it_can_and_keeps_every_dim():
    ds = ragged([100, 80, 90])
    assert emgxr.select(ds, {"participant": "2", "channel": "2"}).signal.shape == (1, 1, 100)
    short = emgxr.select(ds, {"duration": {"max": 0.09}})
    assert short.participant.values.tolist() == ["2", "3"]
    assert "limited to data whose duration was at most 0.09 s." in emgxr.describe(short)
    assert emgxr.apply_recipe(ds, short).identical(short)
    with pytest.raises(EmgError, match="Nothing is left"):
        emgxr.select(ds, {"channel": ["1", "2"]}, exclude=True)


def test_one_muscle_of_one_person_becomes_absent_and_is_not_missed():
    ds = ragged([2000, 2000]).assign(force=(("participant", "time"), noise(2, 2000)))
    where = {"participant": "2", "channel": "1"}
    rest = emgxr.select(ds, where, exclude=True)
    assert rest.force.variable.equals(ds.force.variable)
    cube = emgxr.extract_features(emgxr.baseline(rest, 0, 1), ["rms", "mdf"])
    assert cube.isnull().all("feature").values.tolist() == [[False, False], [True, False]]
    later = emgxr.select(
        emgxr.extract_features(emgxr.baseline(ds, 0, 1), ["rms", "mdf"]), where, exclude=True
    )
    np.testing.assert_allclose(later, cube)


def test_blank_takes_stretches_channels_and_recordings_from_one_table():
    ds = ragged([100, 100, 100])
    marks = pd.DataFrame(
        [
            ("1", "2", 0.01, 0.02),
            ("2", None, 0.09, None),
            ("3", "1", None, None),
            (None, None, 0, 0.001),
        ],
        columns=["participant", "channel", "onset", "duration"],
    )
    bad = np.zeros((3, 2, 100), bool)
    bad[0, 1, 10:30] = bad[1, :, 90:] = bad[2, 0] = bad[..., 0] = True
    blanked = emgxr.blank(ds.chunk(time=17), marks)
    np.testing.assert_array_equal(blanked.signal, np.where(bad, np.nan, ds.signal))
    np.testing.assert_array_equal(blanked.valid, ~bad)
    assert "3 marked stretches and 1 whole channel or recording" in emgxr.describe(blanked)
    assert emgxr.apply_recipe(ds, blanked).equals(blanked)
    assert emgxr.blank(ds, marks[:0]).signal.equals(ds.signal)
    assert emgxr.blank(ds, {"channel": ["1"]}).signal.count(
        ["participant", "time"]
    ).values.tolist() == [0, 300]


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        ([0.5], {}, "hold no sample"),
        ({"channel": ["1"], "Onset (s)": [0.5]}, {}, "rename that to"),
        ({"onset": [0.5, None], "duration": [0.1, None]}, {}, "row 1 .* the whole study"),
        ({"muscle": ["1"]}, {}, "every channel would be blanked"),
        ([0.5], {"stop": 5, "fill": "linear"}, "up to 1 s"),
    ],
)
def test_blank_explains_mistakes(events, options, message):
    with pytest.raises(EmgError, match=message):
        emgxr.blank(ragged([1000]), events, **options)


@settings(max_examples=10)
@given(faulty(), st.integers(-900, 900))
def test_bridges_and_shifts_do_not_depend_on_the_chunks(case, count):
    x, rate, chunks = case
    ds, seam = emgxr.from_array(x, rate).chunk(time=chunks), min(max(chunks[0], 20), 6900)
    expected = x.copy()
    expected[:, seam - 5 : seam + 9] = np.linspace(x[:, seam - 6], x[:, seam + 9], 16).T[:, 1:-1]
    onsets = np.array([seam - 5, seam + 1]) / rate
    bridged = emgxr.blank(ds, onsets, 0, 8 / rate, fill="linear")
    np.testing.assert_allclose(bridged.signal[0], expected, atol=1e-9)
    moved = emgxr.shift(ds, count / rate)
    np.testing.assert_array_equal(moved.signal[0], pd.DataFrame(x.T).shift(count).T)


def test_a_bridged_artefact_leaves_real_emg_as_it_was(recordings):
    ds = emgxr.open_study(recordings / "gait/Gait.c3d", channels=["RSOL", "RTIB"]).compute()
    onsets, spoilt = np.arange(0.5, 4.5, 0.5), ds.copy(deep=True)
    spoilt.signal.values[..., np.rint(onsets * 1000).astype(int)] = 50
    mended = emgxr.blank(spoilt, onsets, -0.001, 0.002, fill="linear")
    rms = [emgxr.extract_features(emgxr.highpass(one, 20), "rms") for one in (mended, ds)]
    np.testing.assert_allclose(*rms, rtol=0.01)


def test_shift_moves_only_the_chosen_emg_and_stays_within_each_recording():
    ds = ragged([100, 60]).assign(force=("time", np.arange(100.0)))
    moved = emgxr.shift(ds, 0.005, where={"channel": "2"})
    assert moved.force.equals(ds.force) and moved.signal[:, 0].equals(ds.signal[:, 0])
    np.testing.assert_array_equal(moved.signal[1, 1, 5:60], ds.signal[1, 1, :55])
    assert moved.signal[1, 1].count() == 55
    assert "channel 2 was moved 5 ms later" in emgxr.describe(moved)
    with pytest.raises(EmgError, match="not in milliseconds"):
        emgxr.shift(ds, -48)


def test_bipolar_takes_out_what_both_electrodes_share():
    muscle, shared = noise(2, 100)
    ds = emgxr.from_array(
        [muscle + shared, shared, muscle], 1000, channel=["a", "b", "c"], unit="µV"
    )
    ds["valid"] = ds.signal.copy(data=np.arange(300).reshape(1, 3, 100) != 105)
    pair = emgxr.bipolar(ds, {"biceps": ("a", "b")}, keep="c")
    np.testing.assert_allclose(pair.signal[0], [muscle, muscle], atol=1e-12)
    assert (pair.channel.values.tolist(), pair.signal.units) == (["biceps", "c"], "µV")
    assert np.argwhere(~pair.valid.values).tolist() == [[0, 0, 5]]
    with pytest.raises(EmgError, match="before clean"):
        emgxr.bipolar(emgxr.rectify(ds), {"biceps": ("a", "b")})
    with pytest.raises(EmgError, match="share a unit"):
        emgxr.bipolar(
            ds.assign_coords(channel_unit=("channel", ["µV", "N", "µV"])), {"x": ("a", "b")}
        )


def test_cutting_and_resampling_invent_no_codes():
    codes = np.repeat([0.0, 4, 0, 8], 250)
    ds = ragged([1000]).assign(
        code=("time", codes, {"kind": "codes"}), ramp=("time", np.arange(1000.0))
    )
    for part in (emgxr.resample(ds, 370), emgxr.time_normalize(ds, [0.1005, 0.9], points=777)):
        assert np.unique(part.code).tolist() == [0, 4, 8]
        assert part.code.kind == "codes"
        assert (part.ramp % 1 > 0.01).any()
