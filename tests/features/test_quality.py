import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import emgxr
from emgxr import EmgError
from emgxr.features.quality import summary
from tests.signals import faulty, noise, ragged
from tests.steps.test_whitening import Source

TIME = np.arange(40_000) / 2000


def sine(freq, power):
    return np.sqrt(2 * power) * np.sin(2 * np.pi * freq * TIME + 1)


def judged(x, rate=2000, **options):
    quality = emgxr.check_quality(emgxr.from_array(x, rate), **options).compute()
    return pd.Series({name: quality[name].item() for name in quality.data_vars})


@pytest.mark.parametrize("duration", [0.4, 2, 10])
def test_clean_recordings_are_not_flagged(duration):
    study = emgxr.simulate(participants=10, duration=duration, mains=None)
    for ds in (study, emgxr.clean(study, mains=50)):
        assert (emgxr.check_quality(ds, raw=study).verdict.values == "ok").all()


def test_missing_and_flat_samples_are_counted():
    x = noise(40_000)
    x[:4000], x[5000:5200], x[6000:6199], x[-1000:] = np.nan, 0.5, 0.25, 0
    found = judged(x)
    assert (found.missing, found.flat, found.clipped) == (0.1, 1200 / 36_000, 0)
    assert found.verdict == "check"
    assert (
        found.reason == "10% of the samples are missing; 3.3% of the samples are in flat stretches."
    )


@pytest.mark.parametrize(
    ("low", "high", "verdict"), [(-3, 3, "check"), (-9, 2.5, "check"), (-1, 9, "bad")]
)
def test_clipped_samples_are_counted_at_either_limit(low, high, verdict):
    x = noise(40_000)
    found = judged(np.clip(x, low, high))
    assert (found.clipped, found.verdict) == (np.mean((x <= low) | (x >= high)), verdict)


@pytest.mark.parametrize("step", [0.1, 1, 2])
def test_a_coarse_converter_is_neither_clipped_nor_flat(step):
    x = np.round(noise(20, 4000) / step)
    quality = emgxr.check_quality(emgxr.from_array(x, 200)).compute()
    assert not quality.clipped.any() and not quality.flat.any()


@pytest.mark.parametrize("mains", [50, 60])
@pytest.mark.parametrize("drift", [1, 1.001])
def test_power_is_shared_out_among_hum_harmonics_and_a_line(mains, drift):
    hum = mains * drift
    x = noise(40_000) + sine(hum, 2) + sine(3 * hum, 0.1) + sine(7 * hum, 0.3) + sine(317, 0.2)
    found = judged(x)
    assert (found.mains_freq, found.harmonic_freq, found.line_freq) == (mains, 7 * mains, 317)
    shares = found[["mains_share", "harmonic_share", "line_share"]].tolist()
    assert shares == pytest.approx([2 / 3.6, 0.4 / 1.58, 0.2 / 1.58], rel=0.06)
    assert found.mains_db == pytest.approx(10 * np.log10(2 / 1.5 / 0.001), abs=1)
    assert f"most at {7 * mains} and {3 * mains} Hz (clean removes them)" in found.reason
    assert "a line at 317 Hz" in found.reason


def test_a_stated_mains_frequency_makes_the_other_a_line():
    found = judged(noise(40_000) + sine(60, 1), mains=50)
    assert (found.mains_freq, found.mains_share, found.line_freq) == (50, 0, 60)


def test_no_notch_is_advised_at_half_the_sampling_rate():
    found = judged(noise(40_000) + (-1) ** np.arange(40_000), mains=50)
    assert found.harmonic_share == 0 and "line at 999 Hz" in found.reason
    assert found.line_share == pytest.approx(0.5, rel=0.05)


def test_slow_power_is_the_share_of_the_spectrum_below_20_hz():
    x = noise(40_000) + sine(3, 1) + 100
    power = signal.welch(x, 2000, nperseg=2000)[1]
    found = judged(x)
    assert found.below_20hz == pytest.approx(power[:20].sum() / power.sum())
    assert found.verdict == "check" and "below 20 Hz" in found.reason


def test_raw_shows_the_clipping_that_filters_hide():
    raw = emgxr.from_array(np.clip(noise(40_000) + sine(50, 1), -3, 3), 2000)
    cleaned = emgxr.clean(raw, mains=50)
    assert emgxr.check_quality(cleaned).clipped.values == 0
    both = emgxr.check_quality(cleaned, raw=raw).compute()
    assert both.clipped > 0.01 and both.mains_share == 0


@pytest.mark.parametrize(
    "other", [{"participant": "02"}, {"participant": ["02", "01", "03"]}, {"channel": ["EMG1"]}]
)
def test_raw_must_hold_the_same_recordings(other):
    study = emgxr.simulate()
    for ds, raw in ((study, study.sel(other)), (study.sel(other), study)):
        with pytest.raises(EmgError, match="raw= differs"):
            emgxr.check_quality(ds, raw=raw)


def test_samples_that_are_not_valid_are_missing():
    ds = emgxr.from_array(noise(4000), 1000)
    assert emgxr.check_quality(ds.assign(valid=ds.time >= 1)).missing.values == 0.25


def test_a_channel_without_a_spectrum_says_so():
    assert judged(np.full(5000, 0.1)).reason == "The channel is flat."
    assert judged(np.full(5000, 0.1)).verdict == "bad"
    found = judged(np.where(np.arange(40_000) % 1000 < 10, np.nan, noise(40_000)))
    assert found.verdict == "check" and "spectrum was not checked" in found.reason


@pytest.mark.parametrize(("size", "rate"), [(2, 2000), (5, 1000), (300, 30), (300, 1), (900, 100)])
def test_tiny_and_slow_recordings_get_a_verdict(size, rate):
    assert judged(noise(size), rate, segment=max(1, 2 / rate)).verdict in ("ok", "check")


@pytest.fixture
def untidy(tmp_path):
    for name, columns in {"1/a": "xy", "1/b": "x", "2/a": "xy", "3/a": "xy", "3/b": "xy"}.items():
        table = pd.DataFrame({"Time": TIME[:6000]} | {c: noise(6000) for c in columns})
        (tmp_path / name).parent.mkdir(exist_ok=True)
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    lines = (tmp_path / "3/b.csv").read_text().splitlines()
    lines[2111] = lines[2111].replace(",", ",0.0l", 1)
    (tmp_path / "3/b.csv").write_text("\n".join(lines))
    return tmp_path


@pytest.mark.filterwarnings("ignore::emgxr.errors.EmgWarning")
def test_absent_and_unreadable_recordings_and_absent_channels_differ(untidy):
    quality = emgxr.check_quality(emgxr.open_study(untidy, on_error="skip", chunks=1000)).compute()
    assert quality.verdict.values.tolist() == [
        [["ok", "ok"], ["ok", "empty"]],
        [["ok", "ok"], ["absent", "absent"]],
        [["ok", "ok"], ["unreadable", "unreadable"]],
    ]
    assert "3/b.csv" in quality.reason.values[2, 1, 0] and quality.missing[2, 1].isnull().all()
    assert summary(quality) == (
        "Quality: nothing flagged in 7 channels of 4 recordings; 1 channel without samples; "
        "1 recording unreadable."
    )


@pytest.mark.filterwarnings("ignore::emgxr.errors.EmgWarning")
def test_it_is_lazy(untidy, no_compute):
    study = emgxr.open_study(untidy, on_error="skip")
    quality = emgxr.check_quality(emgxr.clean(study, mains=50), raw=study)
    assert all(variable.chunks for variable in quality.data_vars.values())


def test_it_shares_one_reading_with_the_features():
    source = Source()
    study = source.study(1, 60)
    filtered = emgxr.lowpass(study, 250, order=1, min_segment=0)
    quality = emgxr.check_quality(filtered, raw=study, segment=0.05)
    dask.compute(quality, emgxr.extract_features(filtered, segment=0.05), scheduler="sync")
    # Three reductions read the study. Only margins, here of several chunks, are read again.
    assert source.reads.total() < 2 * 60 and source.most < 30


@given(faulty(), st.integers(0, 6999), st.sampled_from([99, 100, 199, 200, 900]))
def test_chunks_change_nothing(case, start, length):
    x, rate, chunks = case
    x[1] = np.clip(x[1].round(1), None, np.nanmedian(x[1]) + 2)
    x[1, start : start + length] = np.nanmedian(x[1])
    x[0] = np.clip(x[0], np.nanmedian(x[0]) - 1, None) + 0.002 * noise(7000)
    x[0, max(chunks[0] - 7, 0) : chunks[0] + 9] = np.nanmedian(x[0])
    ds = emgxr.from_array(x, rate)
    whole, parts = (emgxr.check_quality(d, segment=0.5) for d in (ds, ds.chunk(time=chunks)))
    xr.testing.assert_allclose(whole.compute(), parts.compute(), rtol=1e-6)


def test_padding_and_layout_change_nothing():
    study = ragged([5000, 1700, 600])
    quality = emgxr.check_quality(study.transpose().chunk(participant=2, channel=1)).compute()
    assert not quality.missing.any()
    for k, length in enumerate([5000, 1700, 600]):
        alone = study.isel(participant=k, channel=1, time=slice(length)).compute()
        found = emgxr.check_quality(alone)
        xr.testing.assert_allclose(found, quality.isel(participant=k, channel=1))
    assert summary(found) == "Quality: nothing flagged in 1 channel of 1 recording."


@pytest.mark.parametrize("suffix", [".zarr", ".nc"])
def test_a_result_is_saved_with_its_words(tmp_path, suffix):
    quality = emgxr.check_quality(emgxr.simulate(duration=3, interval=None))
    emgxr.save(quality, tmp_path / f"quality{suffix}")
    assert summary(emgxr.load(tmp_path / f"quality{suffix}")) == (
        "Quality: 6 of 6 channels flagged, in 3 of 3 recordings: mains hum (50 Hz) in 6."
    )


@pytest.mark.filterwarnings("ignore:The participants share few file names")
def test_the_facial_study_keeps_harmonics_after_one_notch_and_the_advice_mends_it(recordings):
    study = emgxr.open_study(recordings / "facial-study")
    quality = emgxr.check_quality(emgxr.bandpass(emgxr.notch(study, 50)), raw=study).compute()
    first = quality.sel(participant="01")
    assert (first.verdict == "check").all() and (first.harmonic_freq == 350).all()
    assert all("350" in reason and "clean removes" in reason for reason in first.reason.values.flat)
    assert "mains harmonics (350 Hz)" in summary(quality)
    assert (emgxr.check_quality(emgxr.clean(study), raw=study).verdict.values == "ok").all()


def test_no_step_is_advised_that_was_tried_or_does_not_fit_the_rate():
    ds = emgxr.from_array(noise(40_000) + sine(60, 1) + sine(180, 1), 2000)
    reason = emgxr.check_quality(emgxr.remove_hum(ds, 50)).reason.values.item()
    assert "clean" not in reason and "a notch at 60 Hz" in reason and "harmonics=3" in reason
    slow = judged(noise(600) + 3 * np.sin(2 * np.pi * 0.475 * np.arange(600)), 10).reason
    assert slow == "100% of the power is below 20 Hz, as with sampling at 10 Hz."


@pytest.mark.parametrize(("low", "high"), [(-1.2, 1.2), (-9, 1.5), (-2.4, 9)])
@pytest.mark.parametrize("offset", [0, 2000])
def test_rails_with_noise_on_them_are_clipping(low, high, offset):
    x = noise(40_000)
    blurred = np.clip(x, low, high) + 0.005 * noise(40_000, seed=1) + offset
    assert judged(blurred).clipped == pytest.approx(np.mean((x < low) | (x > high)), rel=0.25)
    assert judged(blurred, checks="basic").clipped == 0


@pytest.mark.parametrize(
    "x",
    [
        sine(50, 1) + 0.001 * noise(40_000),
        noise(40_000) + 500 * (TIME > 17),
        np.where(TIME < 1, 0, noise(40_000) - 3),
        np.exp(noise(40_000)),
        np.random.default_rng(0).uniform(-1, 1, 40_000),
    ],
    ids=["hum", "a step", "zeros beside an offset", "skewed", "uniform"],
)
def test_other_piles_are_no_rails(x):
    assert judged(x).clipped == 0


@pytest.mark.filterwarnings("ignore:.*were left out")
def test_a_real_channel_on_noisy_rails_is_bad_and_its_neighbours_are_not(recordings):
    study = emgxr.open_study(recordings / "exports/c3d-qualisys/Qualisys.c3d")
    quality = emgxr.check_quality(study).squeeze().compute()
    x = study.signal.sel(channel="EMG 14").values
    near = np.mean((x > x.max() - 0.005 * np.ptp(x)) | (x < x.min() + 0.005 * np.ptp(x)))
    assert quality.clipped.sel(channel="EMG 14") == pytest.approx(near, rel=0.1)
    assert quality.channel[quality.verdict == "bad"].values.tolist() == ["EMG 14"]


@pytest.mark.parametrize("length", [5, 54, 199])
@pytest.mark.parametrize("held", [False, True])
def test_short_runs_of_zeros_or_of_the_last_value_are_dropouts(length, held):
    x, starts = noise(40_000), range(300, 39_500, 400)
    for start in starts:
        x[start : start + length] = x[start] if held else 0
    found = judged(x)
    assert found.dropouts == pytest.approx(len(starts) * length / 40_000, rel=0.1 * held + 1e-9)
    assert found.flat == 0 and found.verdict != "ok" and "lost packets" in found.reason


def test_clipping_and_coarse_or_repeated_samples_are_no_dropouts():
    slow = signal.sosfilt(signal.butter(4, 0.05, output="sos"), noise(40_000))
    bursts = np.round(noise(40_000) * np.where(TIME % 2 < 1, 0.4, 30))
    for x in (np.clip(slow, -0.3, 0.3), bursts, np.repeat(noise(5000), 8)):
        assert judged(x).dropouts < 0.001


def test_rectified_input_and_envelopes_are_flagged_and_offset_counts_are_not():
    x = noise(40_000) * np.where(TIME % 2 < 1, 0.2, 1)
    envelope = signal.sosfiltfilt(signal.butter(4, 6, fs=2000, output="sos"), abs(x))
    for values in (abs(x), abs(noise(40_000)), envelope, envelope[::20]):
        assert "envelope=True" in judged(values).reason
    for values in (x, np.round(512 + 60 * x), np.clip(512 + 400 * x, 0, 1023), x + 5 + TIME / 20):
        assert judged(values).rectified == 0
    raw = emgxr.from_array(abs(x), 2000)
    assert emgxr.check_quality(emgxr.bandpass(raw), raw=raw).verdict.values == "check"


def test_a_study_of_envelopes_is_judged_by_its_samples():
    x = abs(noise(2, 1000))
    x[1, :200] = np.nan
    quality = emgxr.check_quality(emgxr.from_array(x, 100).rename(signal="envelope")).compute()
    assert quality.reason.values.tolist() == [["", "20% of the samples are missing."]]
    assert summary(quality).endswith("recording: missing samples in 1.")
    assert "spectrum" not in emgxr.describe(quality)


def test_heartbeats_are_flagged_until_they_are_removed(recordings):
    parts = pd.read_csv(recordings / "heartbeat/parts.csv")[:14_000]
    emg, ecg = (parts[name].to_numpy() for name in ("emg_steady", "ecg_healthy"))
    sos = signal.butter(4, [20, 450], "band", fs=1000, output="sos")
    ecg = ecg * signal.sosfiltfilt(sos, emg).std() / signal.sosfiltfilt(sos, ecg).std()
    raw = emgxr.from_array(np.stack([emg + ecg, parts.emg_cyclic]), 1000).chunk(channel=1)
    quality = emgxr.check_quality(emgxr.clean(raw), raw=raw).squeeze().compute()
    assert quality.heartbeats.values == pytest.approx([0.5, 0], abs=0.09)
    assert "remove_ecg" in quality.reason.values[0] and "heart" not in quality.reason.values[1]
    assert emgxr.check_quality(emgxr.clean(raw, ecg=True), raw=raw).heartbeats.max() < 0.05


def test_a_record_of_the_first_release_keeps_its_checks():
    ds = emgxr.from_array(abs(noise(4000)), 1000)
    old = ds.assign_attrs(steps='[{"name": "check_quality", "segment": 1.0}]')
    assert emgxr.apply_recipe(ds, old).verdict.values == "ok"
    assert emgxr.check_quality(ds).verdict.values == "check"


def test_muscles_along_a_dim_of_another_name_are_not_counted_as_recordings():
    study = emgxr.simulate(duration=1, mains=None).rename(channel="muscle")
    assert summary(emgxr.check_quality(study)).endswith("6 channels of 3 recordings.")
