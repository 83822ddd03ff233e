import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.fft
from hypothesis import given
from scipy import signal

import emgxr
from emgxr import EmgError, EmgWarning
from tests import reference
from tests.signals import faulty, gappy, noise, ragged

SPECTRAL = {
    "segment": 0.333,
    "band": (20, 400),
    "twitch_freq": 80,
    "rolloff_share": 0.7,
    "flux_split": 0.4,
    "bandwidth_order": 3,
}


def as_dict(cube):
    return dict(zip(cube.feature.values, cube.values.ravel(), strict=True))


@pytest.mark.parametrize("convention", ["standard", "emgflow"])
@pytest.mark.parametrize("options", [{}, SPECTRAL])
@pytest.mark.parametrize("channel", [0, 1, 2])
def test_every_feature_follows_its_definition(convention, options, channel):
    x, emgflow = gappy(8000)[channel] + 0.3, convention == "emgflow"
    study = emgxr.from_array(x, 1000).chunk(time=1700)
    cube = emgxr.extract_features(study, convention=convention, wamp_threshold=1.5, **options)
    expected = reference.time_features(x, 1000, emgflow, 1.5)
    expected |= reference.spectral_features(x, 1000, emgflow, **options)
    expected |= dict.fromkeys(["missing", "spectral_missing"], np.isnan(x).mean())
    assert as_dict(cube) == pytest.approx(expected, rel=1e-9)


@pytest.mark.filterwarnings("ignore:The participants share few file names")
def test_the_facial_study_gives_its_known_features(recordings):
    study = emgxr.open_study(recordings / "facial-study")
    cleaned = emgxr.clean(study, mains=50, convention="emgflow")
    cube = emgxr.extract_features(cleaned, on="envelope")
    known = pd.read_csv(recordings / "facial-study-features.csv", index_col=["source", "channel"])
    assert list(cube.feature.values) == list(known.columns)
    rows = pd.MultiIndex.from_product([cube.source.values.ravel(), cube.channel.values])
    np.testing.assert_allclose(cube.values.reshape(8, -1), known.loc[rows], rtol=1e-6)


@given(faulty())
def test_chunks_change_no_feature(case):
    x, rate, chunks = case
    study = emgxr.from_array(x, rate)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*free of gaps")
        for prepare in (lambda ds: ds, lambda ds: emgxr.clean(ds, mains=50)):
            whole, pieces = (
                emgxr.extract_features(prepare(ds), segment=0.25, wamp_threshold=0.1).compute()
                for ds in (study, study.chunk(time=chunks))
            )
            for name in whole.feature.values:
                tolerance = 1e-3 if name == "flatness" else 1e-6
                np.testing.assert_allclose(
                    pieces.sel(feature=name), whole.sel(feature=name), tolerance, err_msg=name
                )


def test_moments_survive_a_large_offset():
    x = noise(5000)
    study = emgxr.from_array(x + 1e8, 1000).chunk(time=700)
    found = as_dict(emgxr.extract_features(study, ["sd", "skew", "kurtosis"]))
    expected = reference.time_features(x, 1000)
    assert found == pytest.approx({name: expected[name] for name in found}, rel=1e-5)


def test_time_features_read_the_envelope_and_spectral_ones_the_signal():
    x = noise(4000)
    study = emgxr.rectify(emgxr.from_array(x, 1000))
    found = as_dict(emgxr.extract_features(study, ["mnf", "mean"]))
    assert list(found) == ["mnf", "mean"]
    assert found["mean"] == pytest.approx(abs(x).mean())
    assert found["mnf"] == pytest.approx(reference.spectral_features(x, 1000)["mnf"])
    assert emgxr.extract_features(study, "mean", on="signal").values == pytest.approx(x.mean())


def test_padding_is_neither_counted_nor_missing():
    study = ragged([5000, 2345, 600, 0], channels=1)
    for ds in (study, study.chunk(participant=-1, time=1000)):
        cube = emgxr.extract_features(ds).compute()
        for k, length in enumerate([5000, 2345, 600]):
            x = study.signal.values[k, 0, :length]
            expected = reference.time_features(x, 1000) | reference.spectral_features(x, 1000)
            expected |= {"missing": 0, "spectral_missing": 0}
            assert as_dict(cube[k]) == pytest.approx(expected, nan_ok=True)
        assert cube[3].isnull().all()


def test_padding_that_has_lost_its_duration_is_not_counted_in_silence():
    study = ragged([5000, 2500]).chunk(time=2000)
    whole = emgxr.extract_features(study.isel(participant=0, drop=True), "missing")
    assert (whole == 0).all()
    with pytest.warns(EmgWarning, match="drop=True"):
        emgxr.extract_features(study.isel(participant=1, drop=True), "missing").compute()


def test_a_slice_of_time_counts_only_its_own_samples():
    study = ragged([5000, 2500], channels=1)
    cube = emgxr.extract_features(study.sel(time=slice(2, 3.999)), ["mmav2", "missing"])
    expected = reference.time_features(study.signal.values[1, 0, 2000:2500], 1000)["mmav2"]
    assert as_dict(cube[1]) == pytest.approx({"mmav2": expected, "missing": 0})


def test_flat_and_absent_channels_give_nan_and_the_rest_goes_on():
    x = noise(3, 4000)
    x[0], x[1] = 0.1, np.nan
    study = emgxr.from_array(x, 1000, channel=["flat", "absent", "fine"])
    for ds in (study, emgxr.clean(study, mains=50)):
        with pytest.warns(EmgWarning, match='"absent".*segment=1 s'):
            flat, absent, fine = emgxr.extract_features(ds.chunk(time=999)).compute()[0]
        undefined = ["skew", "kurtosis", "mfl", "peak_freq", "mdf", "mnf", "entropy", "flux"]
        assert flat.sel(feature=undefined).isnull().all()
        assert as_dict(flat.sel(feature=["sd", "wl"])) == {"sd": 0, "wl": 0}
        assert as_dict(absent.dropna("feature")) == {"missing": 1, "spectral_missing": 1}
        assert fine.notnull().all()


def test_log_is_zero_if_any_sample_is_and_holds_for_tiny_ones():
    x = [[1.0, 0.0, 2.0, 3.0], [1e-310, 1e10, -1e300, 1.0]]
    assert emgxr.extract_features(emgxr.from_array(x, 10), "log").values.ravel() == pytest.approx(
        [0, 1]
    )


def test_a_subset_does_only_its_own_work(monkeypatch):
    monkeypatch.delattr(scipy.fft, "rfft")
    study = emgxr.from_array([3.0, -4.0] * 1000, 1000)
    assert emgxr.extract_features(study, ["mav", "missing"]).values.tolist() == [[[3.5, 0]]]


def test_each_chunk_is_read_once():
    reads = []
    study = emgxr.from_array(noise(2, 9000), 1000).chunk(time=3000)
    counted = study.signal.data.map_blocks(lambda x: reads.append(1) or x, meta=np.empty((0, 0, 0)))
    study["signal"] = study.signal.copy(data=counted)
    emgxr.extract_features(emgxr.clean(study, mains=50)).compute()
    assert len(reads) == 3


def test_features_carry_their_names_units_and_domains():
    study = emgxr.simulate()
    cube = emgxr.extract_features(study, ["iemg", "mdf"])
    assert cube.name == "features"
    assert cube.unit.values.tolist() == ["mV·s", "Hz"]
    assert cube.domain.values.tolist() == ["time", "spectral"]
    assert cube.long_name.values.tolist() == ["integrated EMG", "median frequency"]
    assert emgxr.extract_features(study, "iemg", convention="emgflow").unit.item() == "mV·Hz"


@pytest.mark.parametrize(("rate", "segment"), [(1000, 1), (1925.926, 1), (1000, 0.333)])
def test_psd_equals_welch(rate, segment):
    x = noise(2, 9000) + 2
    found = emgxr.psd(emgxr.from_array(x, rate, unit="mV").chunk(time=800), segment=segment)
    f, expected = signal.welch(x, rate, nperseg=round(segment * rate))
    np.testing.assert_allclose(found.frequency, f)
    np.testing.assert_allclose(found[0], expected, rtol=1e-9)
    assert found.attrs["units"] == "mV²/Hz"


@pytest.mark.parametrize("length", [2, 4, 6, 10, 14, 30, 64, 90, 128, 250, 360, 1024, 1458])
def test_psd_equals_welch_for_frames_of_any_length(length):
    x = noise(3, 6 * length + 1)
    found = emgxr.psd(emgxr.from_array(x, 1000), segment=length / 1000)
    np.testing.assert_allclose(found[0], signal.welch(x, 1000, nperseg=length)[1], rtol=1e-9)


def test_psd_takes_samples_that_are_not_valid_for_missing():
    x = gappy()[0]
    filled = emgxr.fill_gaps(emgxr.from_array(x, 1000))
    expected = reference.psd(x, 1000)[1]
    np.testing.assert_allclose(emgxr.psd(filled, normalize=True)[0, 0], expected / expected.max())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": ["rsm"]}, 'Did you mean "rms"'),
        ({"features": "wamp"}, "wamp_threshold"),
        ({"convention": "matlab"}, "standard, emgflow"),
        ({"segment": 0}, "segment=0"),
        ({"band": (400, 20)}, "band="),
        ({"band": (20, 5000)}, "band="),
        ({"twitch_freq": 0}, "twitch_freq=0"),
        ({"rolloff_share": 85}, "between 0 and 1"),
        ({"flux_split": 1}, "between 0 and 1"),
        ({"bandwidth_order": -1}, "bandwidth_order=-1"),
    ],
)
def test_bad_feature_options_are_refused_at_once(options, message, no_compute):
    with pytest.raises(EmgError, match=message):
        emgxr.extract_features(emgxr.simulate(), **options)


@pytest.mark.parametrize("mains", [50, 60, None])
@pytest.mark.parametrize(
    "options", [{}, {"duration": 1.5}, {"sampling_rate": 1259.259, "missing": 0.05}]
)
def test_detect_mains_finds_the_hum_or_none(mains, options):
    assert emgxr.detect_mains(emgxr.simulate(mains=mains, **options)) == mains


def test_detect_mains_finds_hum_in_one_channel_of_many():
    x = noise(32, 10_000)
    x[7] += 0.4 * np.sin(2 * np.pi * 60 * np.arange(10_000) / 1000)
    assert emgxr.detect_mains(emgxr.from_array(x, 1000)) == 60


def test_detect_mains_says_when_it_cannot_look():
    with pytest.warns(EmgWarning, match="cannot be looked for"):
        assert emgxr.detect_mains(emgxr.from_array(np.ones(5000), 1000)) is None
