import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from scipy import signal, stats
from scipy.spatial.distance import pdist

import emgxr
from emgxr import EmgError, EmgWarning
from tests.signals import faulty, noise

MERGED = ["ptp", "peak_time", "mavfd", "mavslp", "msr", "tm", "pap", "tdpsd", "cc", "band_power"]


def measured(x, features, rate=1000, **options):
    cube = emgxr.extract_features(emgxr.from_array(x, rate).compute(), features, **options)
    return cube.isel(participant=0, channel=0)


def with_envelope():
    x = noise(3000)
    ds = emgxr.from_array(x, 1000).compute()
    return ds.assign(envelope=abs(ds.signal).rolling(time=50, min_periods=1).mean()), x


def test_the_waveforms_features_read_the_signal_and_the_cube_says_so():
    ds, x = with_envelope()
    cube = emgxr.extract_features(ds, ["rms", "wl", "mfl", "mdf"], wamp_threshold=1).squeeze()
    assert cube.measured_on.values.tolist() == ["envelope", *["signal"] * 4]
    d = np.diff(x)
    expected = abs(d).sum(), np.log(np.linalg.norm(d)), (abs(d) > 1).sum()
    assert cube.sel(feature=["wl", "mfl", "wamp"]).values == pytest.approx(expected)
    xr.testing.assert_equal(emgxr.apply_recipe(ds, cube).squeeze(), cube)


@pytest.mark.parametrize("options", [{"on": "envelope"}, {"convention": "emgflow"}])
def test_the_envelopes_waveform_length_can_still_be_had(options):
    ds, _ = with_envelope()
    cube = emgxr.extract_features(ds, "wl", **options)
    assert cube.item() == pytest.approx(abs(np.diff(ds.envelope)).sum())
    assert cube.measured_on.item() == "envelope"


def test_a_study_of_envelopes_gives_amplitudes_and_explains_the_rest():
    ds = with_envelope()[0].drop_vars("signal")
    cube = emgxr.extract_features(ds)
    assert set(cube.measured_on.values) == {"envelope"} and "wl" not in cube.feature
    assert cube.sel(feature="mean").item() == pytest.approx(ds.envelope.mean().item())
    with pytest.raises(EmgError, match="only an envelope, so it has no mdf, hudgins"):
        emgxr.extract_features(ds, ["rms", "mdf", "hudgins"])
    with pytest.warns(EmgWarning, match='on="envelope"'):
        emgxr.extract_features(ds, "wl")


def test_the_peak_is_timed_from_the_event_and_a_flat_channel_has_none():
    x = np.zeros((2, 3000))
    x[0, [1040, 1100, 1200]] = 2, -5, np.nan
    ds = emgxr.from_array(x, 1000)
    epochs = emgxr.epoch(ds.assign(envelope=ds.signal), [1.0], -0.5, 0.5).chunk(time=170)
    for on, time in (("signal", 0.1), ("envelope", 0.04)):
        cube = emgxr.extract_features(epochs, ["ptp", "peak_time"], on=on).squeeze()
        np.testing.assert_array_equal(cube, [[7, time], [0, np.nan]])
    assert measured(x, "peak_time", window=0.5).values[2] == 1.1


def test_they_equal_the_reference_values_of_real_windows(recordings):
    x = np.loadtxt(recordings / "features/myo.csv", delimiter=",").T
    known = pd.read_csv(recordings / "features/reference.csv")
    known["feature"] = known.feature.str.lower().replace("ls", "lscale")
    study = emgxr.from_array(x, 200)
    cube = emgxr.extract_features(study, known.feature.unique(), window=1, step=0.125).compute()
    assert cube.sizes["feature"] == 14
    for name, rows in known[known.start < 300].groupby("feature"):
        found = cube.sel(feature=name).values[0, rows.channel - 1, rows.start // 25]
        np.testing.assert_allclose(found, rows.value, 0, 1e-4 * abs(rows.value).max(), err_msg=name)


@pytest.mark.parametrize(("order", "tolerance"), [(1, 0.5), (2, 0.2), (3, 0.35)])
def test_entropies_compare_only_whole_runs_and_ignore_the_unit(order, tolerance):
    x = noise(300)
    x[[40, 41, 170]] = np.nan
    runs = np.lib.stride_tricks.sliding_window_view(x / np.nanstd(x), order + 1)
    runs = runs[np.isfinite(runs).all(1)]
    counted = [(pdist(v, "chebyshev") <= tolerance).sum() for v in (runs[:, :-1], runs)]
    weighed = [
        np.exp(-(pdist(v - v.mean(1)[:, None], "chebyshev") ** 2) / tolerance).sum()
        for v in (runs[:, :-1], runs)
    ]
    options = {"window": 0.3, "entropy_order": order, "entropy_tolerance": tolerance}
    found = measured(x / 1e6 + 1e-5, ["sampen", "fuzzyen", "lscale"], **options).values[0]
    assert found[:2] == pytest.approx([np.log(b / a) for b, a in (counted, weighed)])
    assert found[2] == pytest.approx(stats.lmoment(x[np.isfinite(x)], 2) / 1e6)


def test_flat_and_empty_windows_have_no_entropy():
    x = np.repeat([0.1, np.nan], 100)
    assert measured(x, ["sampen", "fuzzyen"], window=0.1).isnull().all()


def test_the_cepstrum_is_that_of_the_models_spectrum():
    cube = measured(signal.lfilter([1], [1, -0.9, 0.5], noise(2000)), ["ar", "cc"], ar_order=6)
    response = np.fft.rfft([1, *-cube.values[:6]], 4096)
    assert cube.values[6:] == pytest.approx(-2 * np.fft.irfft(np.log(abs(response)))[1:7])


def test_the_slope_of_the_mean_absolute_value_has_a_step_for_each_part():
    x = np.repeat([1.0, -3.0, 2.0], 100)
    assert measured(x, "mavslp", mavslp_parts=3).to_series().to_dict() == {
        "mavslp1": 2,
        "mavslp2": -1,
    }
    assert measured(x, "mavslp").item() == pytest.approx(2 / 3)


def test_powers_are_those_of_scipys_spectrum():
    x = noise(5000) + 3 * np.sin(2 * np.pi * 100 * np.arange(5000) / 1000)
    f, p = (values[1:] for values in signal.welch(x, 1000, nperseg=500))
    names = ["mnp", "spectral_moments", "band_power"]
    cube = measured(x, names, segment=0.5, bands=[(90, 110), (110, 200.5)])
    bands = [2 * p[(f >= low) & (f < high)].sum() for low, high in [(90, 110), (110, 200.5)]]
    assert cube.values == pytest.approx([p.mean(), *(2 * p @ f**k for k in range(4)), *bands])
    assert cube.sel(feature="band_power_90_110") == pytest.approx(4.5, rel=0.03)
    assert measured(x, "band_power", 200).feature.values.tolist() == ["band_power_20_92"]


def test_wavelet_energies_share_out_the_windows_energy_by_octave():
    pytest.importorskip("pywt")
    x = np.sin(2 * np.pi * 96 * np.arange(512) / 1024)  # Detail 3 covers 64 to 128 Hz.
    cube = measured(x, "wavelet_energy", 1024, window=0.25)
    assert cube.sum("feature").values == pytest.approx([128, 128])
    assert (cube.sel(feature="wavelet_energy_d3") > 0.85 * 128).all()
    x[300] = np.nan
    found = measured(x, "wavelet_energy", 1024, window=0.25, wavelet="haar", wavelet_levels=1)
    assert found.values[0, 0] == pytest.approx(np.sum((x[:256:2] - x[1:256:2]) ** 2) / 2)
    assert found[1].isnull().all()


@settings(max_examples=12)
@given(faulty())
def test_chunks_change_none_of_them(case):
    x, rate, chunks = case
    ds = emgxr.from_array(x, rate)
    with warnings.catch_warnings(action="ignore", category=EmgWarning):
        whole, parts = (
            emgxr.extract_features(one, MERGED, segment=0.25, mavslp_parts=3).values
            for one in (ds, ds.chunk(time=chunks))
        )
    np.testing.assert_allclose(parts, whole, 1e-6, 1e-7)


def test_a_window_is_measured_as_a_recording_of_its_own():
    ds = emgxr.from_array(noise(2, 1500), 1000).chunk(time=333)
    cube = emgxr.extract_features(ds, MERGED, window=0.2, step=0.13).compute()
    alone = emgxr.extract_features(ds.isel(time=slice(650, 850)), MERGED, segment=0.2)
    np.testing.assert_allclose(cube.isel(window=5), alone, 1e-9)


@pytest.mark.parametrize(
    ("features", "options", "message"),
    [
        (["rms", "sampen", "lscale"], {}, "sampen, lscale must have all samples .* window=0.2"),
        ("wavelet_energy", {}, "window=0.2"),
        ("fuzzyen", {"window": 50}, "square of that. Give at most 32 s"),
        ("tdpsd7", {}, "tdpsd1 to tdpsd6"),
        ("cc5", {}, "ar_order=4"),
        ("band_power", {"bands": [(20, 900)]}, "from 20 to 900 Hz does not fit"),
        ("band_power", {"bands": [(60, 20)]}, "lower edge first"),
        ("band_power", {"bands": 20}, "no list of bands"),
        ("rms", {"bands": [(20, 60)]}, 'without the feature "band_power"'),
        ("sampen", {"window": 1, "entropy_tolerance": 0}, "entropy_tolerance=0"),
        ("rms", {"phases": True}, "time_normalize"),
    ],
)
def test_what_cannot_be_measured_is_refused_at_once(features, options, message, no_compute):
    with pytest.raises(EmgError, match=message):
        emgxr.extract_features(emgxr.simulate(duration=60, sampling_rate=1000), features, **options)


def test_the_methods_name_each_feature_and_only_the_settings_that_shaped_it():
    cube = emgxr.extract_features(with_envelope()[0], ["rms", "zc", "ar"], twitch_freq=70)
    assert emgxr.describe(cube).endswith(
        "The root mean square was computed from the envelope. The zero crossings and "
        "autoregressive coefficients (model of order 4) were computed from the unrectified signal."
    )


def test_a_rejected_epoch_is_nan_and_is_not_warned_of_again():
    x = noise(2, 8000)
    x[1, 2500] = 100
    epochs = emgxr.epoch(emgxr.from_array(x, 1000), {"onset": [0, 2, 4], "label": [*"aba"]}, 0, 2)
    with warnings.catch_warnings(action="ignore", category=EmgWarning):
        kept = emgxr.reject(epochs, max_amplitude=50)
    lost = [[[False, False], [False, True], [False, False]]]
    for result in (
        emgxr.extract_features(kept),
        emgxr.extract_features(kept, "mdf", window=0.5),
        emgxr.psd(kept),
        emgxr.fatigue(kept, window=0.5).slope,
        emgxr.spectral_outliers(kept).score,
    ):
        assert result.isnull().values.reshape(1, 3, 2, -1).all(-1).tolist() == lost
    assert (emgxr.check_quality(kept).verdict == "absent").values.tolist() == lost
    assert emgxr.coherence(kept, kept.channel.values).frames.values == 6
