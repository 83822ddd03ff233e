import json
from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import emgxr
from emgxr import EmgError

GESTURES = ["hudgins", "dasdv", "hjorth", "ar"]
NAN = np.nan


def features(x, names, chunk=-1, **options):
    study = emgxr.from_array(np.array(x, float), 1000).chunk(time=chunk)
    return emgxr.extract_features(study, names, **options).values[0, 0]


def by_hand(x, zc_threshold=0, ssc_threshold=0, ar_order=4):
    """The features of GESTURES, straight from their definitions."""
    d, e = np.diff(x), np.diff(x, 2)
    zc = sum(a * b < 0 and abs(a - b) >= zc_threshold for a, b in pairwise(x[x != 0]))
    ssc = sum(a * b < 0 and max(abs(a), abs(b)) >= ssc_threshold for a, b in pairwise(d))
    lags = sliding_window_view(x, ar_order + 1)[:, ::-1]
    lags = lags[np.isfinite(lags).all(1)]
    fit = np.linalg.lstsq(np.c_[lags[:, 1:], np.ones(len(lags))], lags[:, 0])[0]
    mobility = np.nanstd(d) / np.nanstd(x)
    hjorth = np.nanvar(x), mobility, np.nanstd(e) / np.nanstd(d) / mobility
    hudgins = np.nanmean(abs(x)), np.nansum(abs(d)), zc, ssc
    return [*hudgins, np.sqrt(np.nanmean(d**2)), *hjorth, *fit[:-1]]


@given(
    seed=st.integers(0, 10**6),
    scale=st.sampled_from([0.6, 3, 1000]),
    missing=st.sampled_from([0, 0.02, 0.15]),
    cuts=st.sets(st.integers(1, 199), max_size=12),
    threshold=st.sampled_from([0, 2]),
    order=st.integers(1, 5),
)
def test_values_follow_the_definitions_for_any_gaps_and_chunks(
    seed, scale, missing, cuts, threshold, order
):
    random = np.random.default_rng(seed)
    x = np.rint(scale * random.normal(size=200))  # Coarse steps give zeros and plateaus.
    x[random.random(200) < missing] = NAN
    chunks = tuple(np.diff([0, *sorted(cuts), 200]).tolist())
    options = {"zc_threshold": threshold, "ssc_threshold": threshold, "ar_order": order}
    assert_allclose(features(x, GESTURES, chunks, **options), by_hand(x, **options), 1e-9, 1e-12)


def test_long_recordings_on_a_large_offset_keep_their_precision():
    x = np.random.default_rng(0).normal(size=5000)
    found = features(x + 1e7, ["dasdv", "hjorth", "ar"], 1700)
    assert_allclose(found, by_hand(x)[4:], 1e-6, 1e-8)


@pytest.mark.parametrize("chunk", [-1, 1, 2])
@pytest.mark.parametrize(
    ("x", "crossings", "turns"),
    [
        ([1, -1, 1, -1], 3, 2),
        ([1, 0, -1], 1, 0),
        ([1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, -1], 1, 0),
        ([1, 0, 1], 0, 1),
        ([0, 0, 1, 0], 0, 1),
        ([1, 2, 2, 1], 0, 0),
        ([5, 5, 5, 5], 0, 0),
        ([0, 0, 0, 0], 0, 0),
        ([1, NAN, -1, 1], 1, 0),
        ([1, 0, NAN, 0, -1], 0, 0),
        ([1e-200, -1e-200, 1e-200], 2, 1),
    ],
)
def test_crossings_and_turns_of_worked_examples(x, crossings, turns, chunk):
    assert list(features(x, ["zc", "ssc"], chunk)) == [crossings, turns]


def test_an_infinite_sample_is_a_gap():
    x = np.array([1, -1, np.inf, -1, 2, -np.inf, 0, 1, -1.0])
    study = xr.Dataset({"signal": ("time", x)}, {"time": np.arange(9) / 1000})
    for chunk in (-1, 3):
        assert list(emgxr.extract_features(study.chunk(time=chunk), ["zc", "ssc"]).values) == [3, 1]


def test_hjorth_parameters_of_a_sine():
    x = 3 * np.sin(2 * np.pi * 50 * np.arange(20000) / 1000)
    assert_allclose(features(x, "hjorth"), [4.5, 2 * np.sin(np.pi * 50 / 1000), 1], 1e-3)


def test_autoregression_recovers_a_known_process_despite_scattered_gaps():
    random = np.random.default_rng(1)
    x = 40 + lfilter([1], [1, -1.5, 0.8], random.normal(size=40000))
    x[random.random(x.size) < 0.1] = NAN
    assert_allclose(features(x, "ar", 9000, ar_order=3), [1.5, -0.8, 0], atol=0.02)


def test_what_is_undefined_is_nan():
    assert_allclose(features([0.1] * 50, GESTURES, 7), [0.1, 0, 0, 0, 0, 0] + [NAN] * 6)
    assert np.isnan(features([NAN] * 50, GESTURES)).all()
    assert np.isnan(features(np.sin(np.arange(500) / 3), "ar")).all()  # Two weights already fit.
    assert np.isnan(features(np.arange(500) * 0.1, "hjorth_complexity")).all()


def test_gesture_features_read_the_signal_and_leave_the_others_on_the_envelope():
    clean = emgxr.clean(emgxr.simulate(participants=1, duration=2), mains=50).compute()
    cube = emgxr.extract_features(clean, ["hudgins", "max"])[0, 0]
    assert_allclose(cube[:4], by_hand(clean.signal.values[0, 0])[:4])
    assert cube.sel(feature="max") == clean.envelope[0, 0].max()
    assert cube.long_name.values[0] == "mean absolute value of the signal"
    assert list(cube.unit.values) == ["mV", "mV", "1", "1", "mV"]
    with pytest.raises(EmgError, match='"mav" is asked for twice'):
        emgxr.extract_features(clean, ["hudgins", "mav"])


def test_gesture_features_come_only_on_request(no_compute):
    study = emgxr.simulate()
    asked = emgxr.extract_features(study, GESTURES, ar_order=2).feature.values
    assert " ".join(asked) == (
        "mav wl zc ssc dasdv hjorth_activity hjorth_mobility hjorth_complexity ar1 ar2"
    )
    assert set(asked) & set(emgxr.extract_features(study).feature.values) == {"mav", "wl"}


def test_the_record_replays_every_option():
    clean = emgxr.clean(emgxr.simulate(participants=1, duration=2), mains=50).compute()
    options = {"zc_threshold": 0.01, "ssc_threshold": 0.002, "ar_order": 2}
    cube = emgxr.extract_features(clean, [*GESTURES, "mdf"], window=0.2, step=0.05, **options)
    recorded = json.loads(cube.attrs["steps"])[-1]
    assert recorded.pop("name") == "extract_features"
    xr.testing.assert_identical(emgxr.extract_features(clean, **recorded), cube)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": "hudgens"}, 'Did you mean "hudgins"'),
        ({"features": "ar5"}, "past ar_order=4"),
        ({"ar_order": 0}, "ar_order=0"),
        ({"zc_threshold": -1}, "zc_threshold=-1"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(EmgError, match=message):
        emgxr.extract_features(emgxr.simulate(), **options)


def test_overlapping_windows_count_only_their_own_crossings_and_turns():
    x = np.rint(0.7 * np.random.default_rng(2).normal(size=(2, 120)))
    x[0, 30:45], x[1, 60:63] = 0, NAN
    cube = emgxr.extract_features(emgxr.from_array(x, 1000), ["zc", "ssc"], window=0.01, step=0.001)
    views = sliding_window_view(x, 10, axis=-1)
    steps = np.diff(views)
    zc = [[sum(a * b < 0 for a, b in pairwise(w[w != 0])) for w in row] for row in views]
    assert_allclose(cube[0], np.stack([zc, (steps[..., 1:] * steps[..., :-1] < 0).sum(-1)], -1))
