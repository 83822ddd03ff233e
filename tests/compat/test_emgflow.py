"""The drop-in's functions on DataFrames, against SciPy and closed forms."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from emgxr import EmgError, EmgWarning
from emgxr.compat import emgflow as EMGFlow
from tests import reference
from tests.compat.emgflow_helpers import assert_same, signal

APPLY = [name for name in EMGFlow.__all__ if name.startswith("apply_")]
PSD = pd.DataFrame({"Frequency": [20.0, 40, 60, 80], "Power": [0.5, 1, 0.25, 0.25]})
gaps = st.lists(st.tuples(st.integers(0, 599), st.integers(1, 45)), max_size=8)


def convolved(x, weights):
    """numpy.convolve's "same", also where the window is longer than `x`."""
    return np.convolve(x, weights)[(len(weights) - 1) // 2 :][: len(x)]


@given(gaps, st.integers(1, 80))
def test_smoothers_convolve_each_segment_with_zeros_beyond(gaps, size):
    frame = signal(600, gaps=gaps)
    even, offsets = np.ones(size) / size, np.arange(-(size // 2), size // 2 + 1)
    tricube = (1 - abs(np.linspace(-1, 1, size + 2)[1:-1]) ** 3) ** 3
    normal = np.exp(-(offsets**2) / 2) / np.sqrt(2 * np.pi)
    for name, formula in {
        "rms": lambda x: np.sqrt(convolved(x**2, even)),
        "boxcar": lambda x: convolved(abs(x), even),
        "gaussian": lambda x: convolved(abs(x), normal),
        "loess": lambda x: convolved(abs(x), tricube / tricube.sum()),
    }.items():
        found = getattr(EMGFlow, f"apply_{name}_smooth")(frame, "a", 1000, size).a
        np.testing.assert_allclose(found, reference.by_segment(frame.a.values, 1000, formula))


@given(gaps)
def test_filters_and_filling_follow_the_gap_rule(gaps):
    frame = signal(600, gaps=gaps)
    x = frame.a.to_numpy()
    for found, expected in [
        (EMGFlow.apply_notch_filters(frame, "a"), reference.notch(x, 1000, 60)),
        (EMGFlow.apply_bandpass_filter(frame, "a"), reference.bandpass(x, 1000)),
        (EMGFlow.apply_fill_missing(frame, "a"), reference.fill_gaps(x, 1000)),
    ]:
        np.testing.assert_allclose(found.a, expected, atol=1e-9)


def test_a_segment_of_32_samples_is_filtered_and_smoothed():
    frame = signal(gaps=[(400, 50), (482, 50)])
    x = frame.a.to_numpy()[450:482]
    sos = scipy.signal.butter(5, [20, 450], "bandpass", fs=1000, output="sos")
    filtered = EMGFlow.apply_bandpass_filter(frame, "a").a[450:482]
    np.testing.assert_allclose(filtered, scipy.signal.sosfiltfilt(sos, x.copy(), padlen=31))
    smoothed = EMGFlow.apply_rms_smooth(frame, "a").a[450:482]
    np.testing.assert_allclose(smoothed, np.sqrt(convolved(x**2, np.ones(50) / 50)))


def test_a_gap_of_21_ms_in_the_middle_gives_a_spectrum_from_shorter_frames():
    frame = signal(2000, gaps=[(990, 21)])
    with pytest.warns(EmgWarning, match="shorter frames"):
        found = EMGFlow.emg_to_psd(frame, "a", normalize=False)
    f, _, frames = scipy.signal.spectrogram(frame.a.values, 1000, "hann", 500, 250, 2000, False)
    np.testing.assert_allclose(found.Frequency, f[4:])
    np.testing.assert_allclose(found.Power, np.nanmean(frames, axis=1)[4:])


def test_a_flat_channel_has_no_power_and_no_spectral_features():
    psd = EMGFlow.emg_to_psd(signal().assign(a=0.0), "a")
    assert (psd.Power == 0).all()
    assert np.isnan([EMGFlow.calc_sr(psd), EMGFlow.calc_mdf(psd), EMGFlow.calc_sr(psd[:0])]).all()


def test_wiener_leaves_a_flat_channel_flat():
    flat = signal().assign(a=0.0)
    assert_same(EMGFlow.apply_screen_artefacts(flat, "a", method="wiener"), flat)


@pytest.mark.parametrize("name", APPLY)
def test_a_step_returns_a_renumbered_copy_and_keeps_other_columns(name):
    frame = signal(gaps=[(50, 5)]).assign(label="rest", code=pd.Categorical(["x"] * 1000))
    expected = getattr(EMGFlow, name)(frame, "a")
    shuffled = frame.set_axis([7, 3] * 500)
    before = shuffled.copy()
    found = getattr(EMGFlow, name)(shuffled, "a")
    assert_same(found, expected)
    assert_same(found[["b", "label", "code"]], frame[["b", "label", "code"]])
    found.loc[0, ["a", "b"]] = 99
    assert_same(shuffled, before)


@pytest.mark.parametrize("name", APPLY)
@pytest.mark.parametrize("dtype", ["int16", "Int64", "float32", object, str])
def test_numbers_of_any_type_give_the_result_of_floats(name, dtype):
    frame = signal().assign(a=lambda f: (100 * f.a).round())
    frame.loc[5, "a"] = -32768
    typed = frame.astype({"a": int}).astype({"a": dtype})
    assert_same(getattr(EMGFlow, name)(typed, "a"), getattr(EMGFlow, name)(frame, "a"))


def test_a_column_may_be_named_by_a_number():
    frame = pd.DataFrame({"Time": [0, 1, 2], 0: [1, pd.NA, 3]})
    found = EMGFlow.apply_fill_missing(frame, 0)
    assert (found[0].tolist(), found["mask_0"].tolist()) == ([1, 2, 3], [True, False, True])


@pytest.mark.parametrize(
    "mask", [[False, True, True], [0, 1, 1], ["False", " TRUE", "1"], [None, True, True]]
)
def test_a_mask_that_is_there_is_combined_however_it_is_written(mask):
    frame = pd.DataFrame({"Time": [0, 1, 2], "a": [1, None, 3], "mask_a": mask})
    assert EMGFlow.apply_fill_missing(frame, "a").mask_a.tolist() == [False, False, True]


@pytest.mark.parametrize("time", [[0, 1, 4], pd.to_datetime([0, 1, 4], unit="ms")])
def test_gaps_are_filled_over_the_time_column(time):
    frame = pd.DataFrame({"Time": time, "a": [0, None, 8]})
    assert EMGFlow.apply_fill_missing(frame, "a", 500).a[1] == pytest.approx(2)


def test_time_that_does_not_rise_gives_even_steps_and_a_warning():
    frame = pd.DataFrame({"Time": [0, 0, 0.002], "a": [0, None, 8]})
    with pytest.warns(EmgWarning, match="even steps"):
        assert EMGFlow.apply_fill_missing(frame, "a").a[1] == 4


def test_a_rate_that_contradicts_time_warns_at_the_callers_line():
    with pytest.warns(EmgWarning, match="2000 Hz, but sampling_rate=1000") as caught:
        EMGFlow.apply_notch_filters(signal(rate=2000), "a")
    assert caught[0].filename == __file__


@pytest.mark.parametrize("step", [0.5, 1, 500, 1 / 120_000])
def test_time_in_other_units_is_no_contradiction(step):
    frame = signal().assign(Time=np.arange(1000) * step)
    assert EMGFlow.calc_iemg(frame, "a", 2000) == pytest.approx(2000 * frame.a.abs().sum())


@pytest.mark.parametrize("name", ["apply_rms_smooth", "apply_screen_artefacts"])
def test_a_window_over_half_the_recording_warns(name):
    getattr(EMGFlow, name)(signal(), "a", window_ms=500)
    with pytest.warns(UserWarning, match="half the recording"):
        getattr(EMGFlow, name)(signal(), "a", window_ms=501)


def test_features_drop_missing_samples_and_bins():
    frame = pd.DataFrame({"a": [1, None, -4, 2]})
    assert EMGFlow.calc_wl(frame, "a") == 11
    assert EMGFlow.calc_log(frame, "a") == pytest.approx(2)
    assert EMGFlow.calc_wamp(frame, "a", 5) == 1
    assert np.isnan(EMGFlow.calc_rms(frame[1:2], "a"))
    holed = pd.concat([PSD[::-1], pd.DataFrame({"Frequency": [10.0], "Power": [np.nan]})])
    assert EMGFlow.calc_mdf(holed) == 40
    assert EMGFlow.calc_twitch_slope(holed) == pytest.approx((0, 0.025))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        *((name, {"column_name": "A"}, 'Did you mean "a"') for name in [*APPLY, "calc_mav"]),
        ("apply_rectify", {"column_name": ["a"]}, "one column's name"),
        ("apply_rectify", {"Signal": np.zeros(9)}, "Give a pandas DataFrame"),
        ("apply_rectify", {"Signal": signal()[["a", "a"]]}, "several columns"),
        ("apply_rectify", {"Signal": signal().assign(a="x")}, 'row 1, column "a": "x"'),
        ("apply_notch_filters", {"sampling_rate": 0}, "sampling_rate=0"),
        ("apply_notch_filters", {"notch_vals": [(501, 5)]}, "half the sampling rate"),
        ("apply_notch_filters", {"notch_vals": [(-50, 5)]}, "above 0"),
        ("apply_notch_filters", {"notch_vals": [(50, 0.01)]}, "no stable filter"),
        ("apply_notch_filters", {"notch_vals": (50, 5)}, "pairs"),
        ("apply_notch_filters", {"min_segment": 1001}, "longer than the recording"),
        ("apply_bandpass_filter", {"passband_edges": (20, 500)}, "half the sampling rate"),
        ("apply_bandpass_filter", {"passband_edges": (400, 20)}, "lower edge first"),
        ("apply_bandpass_filter", {"passband_edges": 20}, "two edges"),
        ("apply_rms_smooth", {"window_ms": 0.05}, "milliseconds"),
        ("apply_gaussian_smooth", {"sigma": 0}, "sigma=0"),
        ("apply_screen_artefacts", {"method": "weiner"}, 'Did you mean "wiener"'),
        ("apply_fill_missing", {"method": "linear"}, "pchip, spline"),
        ("apply_fill_missing", {"column_name": "Time"}, "cannot be filled"),
        ("apply_fill_missing", {"Signal": signal()[["a"]]}, "'Time' is not found"),
        ("apply_fill_missing", {"max_segment": 0.5}, "less than one sample"),
        ("apply_fill_missing", {"Signal": signal(3), "method": "spline"}, "not enough valid"),
        ("emg_to_psd", {"nan_mask": [True]}, "1000 rows"),
        ("emg_to_psd", {"nan_mask": np.arange(1000) % 40 < 30}, "too many NaN"),
        ("emg_to_psd", {"Signal": signal(7)}, "too few rows"),
        ("calc_ssi", {"sampling_rate": -1}, "sampling_rate=-1"),
    ],
)
def test_bad_arguments_are_named(name, options, message):
    with pytest.raises(EmgError, match=message):
        getattr(EMGFlow, name)(**{"Signal": signal(), "column_name": "a"} | options)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("calc_mdf", (PSD[["Frequency"]],), "'Power' is not found"),
        ("calc_sr", (PSD, 85), "between 0 and 1"),
        ("calc_sbw", (PSD, 0), "p=0"),
        ("calc_twitch_ratio", (PSD, 0), "freq=0"),
        ("calc_sflx", (signal(), 1.5, "a"), "between 0 and 1"),
        ("calc_sflx", (signal(), 1, "a"), "type int"),
        ("calc_sflx", (signal(), signal()[["b"]], "a"), "diff: column 'a'"),
        ("calc_sflx", (signal(), signal(), "a", 1000, 0), "diff_sr=0"),
    ],
)
def test_bad_arguments_of_spectral_features_are_named(name, arguments, message):
    with pytest.raises(EmgError, match=message):
        getattr(EMGFlow, name)(*arguments)
