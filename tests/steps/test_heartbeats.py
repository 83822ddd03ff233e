"""Heartbeats are put into EMG, and what is left after removing them is the EMG."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import emgxr
from emgxr import EmgError, EmgWarning

RATE = 1000
BAND = signal.butter(4, (20, 450), "band", fs=RATE, output="sos")


def band(x):
    return signal.sosfiltfilt(BAND, x)


def decibels(found, truth):
    error, truth = (band(x)[..., RATE:-RATE] for x in (found - truth, truth))
    return 10 * np.log10(np.sum(truth**2) / np.sum(error**2))


def muscle(seconds, channels=1, seed=0):
    noise = np.random.default_rng(seed).normal(size=(channels, seconds * RATE))
    x = signal.sosfilt(signal.butter(2, (40, 200), "band", fs=RATE, output="sos"), noise)
    return x / x.std()


def heart(seconds, period=0.83, jitter=0.04, width=lambda t: 0.012):
    """A closed form: a biphasic QRS and a T wave at each of the beats."""
    beats = np.cumsum(period * (1 + jitter * np.random.default_rng(1).normal(size=4 * seconds)))
    beats, time = beats[beats < seconds - 0.5], np.arange(seconds * RATE) / RATE
    x = np.zeros(time.size)
    for beat in beats:
        near = slice(max(int(beat * RATE) - 300, 0), int(beat * RATE) + 400)
        u = (time[near] - beat) / width(beat)
        x[near] += (1 - u) * np.exp(-(u**2)) + 0.2 * np.exp(-((u / 4 - 4) ** 2))
    return x / band(x).std(), beats


def cleared(x, **options):
    return emgxr.remove_ecg(emgxr.from_array(x, RATE), **options).signal.values[0]


@pytest.mark.parametrize(
    ("period", "jitter"), [(0.83, 0.04), (0.38, 0.02), (1.5, 0.03), (0.8, 0.2)]
)
def test_slow_fast_and_irregular_hearts_are_removed(period, jitter):
    truth, (ecg, _) = muscle(40), heart(40, period, jitter)
    assert decibels(cleared(truth + ecg), truth) > 14


def test_a_shape_that_changes_is_followed():
    truth, (ecg, _) = muscle(300), heart(300, width=lambda t: 0.009 + t / 30_000)
    found = cleared(truth + ecg)
    for minute in np.split(np.arange(truth.size), 5):
        assert decibels(found[:, minute], truth[:, minute]) > 14


def test_one_clear_channel_finds_the_beats_of_a_faint_one_and_a_third_is_untouched():
    truth, (ecg, _) = muscle(60, 3), heart(60)
    mixed = truth + np.array([[2], [-0.12], [0]]) * ecg
    found = cleared(mixed)
    assert decibels(found[1], truth[1]) > decibels(mixed[1], truth[1]) + 4
    np.testing.assert_array_equal(found[2], mixed[2])


def test_the_beats_can_be_inspected_and_given_back():
    truth, (ecg, beats) = muscle(100), heart(100)
    study = emgxr.from_array(np.stack([truth + ecg] * 2), RATE)
    table = emgxr.find_heartbeats(study)
    for _, own in table.groupby("participant"):
        np.testing.assert_allclose(own.onset, beats, atol=0.025)
    assert table.participant.nunique() == 2
    done = emgxr.remove_ecg(study, beats=table)
    assert decibels(done.signal.values[1], truth) > 14
    assert emgxr.apply_recipe(study, done).signal.equals(done.signal)
    assert "template subtraction" in emgxr.describe(done)


@pytest.mark.parametrize("place", ["aux", "channel"])
def test_beats_come_from_a_named_ecg(place):
    truth, (ecg, _) = muscle(60), heart(60)
    mixed, lead = truth + 0.15 * ecg, -ecg + 0.01 * muscle(60, seed=1)
    study = emgxr.from_array(np.vstack([mixed, lead]), RATE, channel=["ES", "ECG"])
    if place == "aux":
        study = study.isel(channel=[0]).assign(ECG=(("participant", "time"), lead))
    found = emgxr.remove_ecg(study, beats="ECG", where={"channel": "ES"})
    assert decibels(found.signal.values[0, :1], truth) > decibels(mixed, truth) + 4
    np.testing.assert_array_equal(found.ECG if place == "aux" else found.signal[:, 1], lead)


@settings(max_examples=4)
@given(st.integers(3000, 90_000), st.integers(0, 90_000), st.integers(1, 5000))
def test_chunks_gaps_and_other_recordings_change_nothing(width, at, missing):
    x = muscle(95) + heart(95)[0]
    x[:, at : at + missing] = np.nan
    alone = cleared(x)
    longer = np.stack([np.pad(x, [(0, 0), (0, 40_000)]), muscle(135) + heart(135)[0]])
    longer[0, :, 95_000:] = np.nan
    study = emgxr.from_array(longer, RATE).assign_coords(duration=("participant", [95.0, 135.0]))
    found = emgxr.remove_ecg(study.chunk(time=width)).signal.values[0]
    np.testing.assert_allclose(found[:, :95_000], alone, atol=1e-9)
    np.testing.assert_array_equal(np.isnan(alone), np.isnan(x))


def unchanged(x, rate=RATE):
    with pytest.warns(EmgWarning, match="no heartbeat was found"):
        found = emgxr.remove_ecg(emgxr.from_array(x, rate)).signal.values[0]
    np.testing.assert_array_equal(found, np.atleast_2d(x))


def test_noise_a_flat_line_a_moment_and_regular_m_waves_are_unchanged():
    time = np.arange(30 * RATE) / RATE % 1 - 0.5
    waves = 30 * np.exp(-((time / 0.004) ** 2)) * np.sin(400 * time + 1)
    for x in (muscle(30, 2), np.ones(9000), muscle(1), muscle(30) + waves):
        unchanged(x)


def test_mistakes_are_explained():
    study = emgxr.from_array(muscle(4), RATE)
    with pytest.raises(EmgError, match=r'"ECG" is no channel.*aux='):
        emgxr.remove_ecg(study, beats="ECG")
    with pytest.raises(EmgError, match="would keep its heartbeats"):
        emgxr.remove_ecg(emgxr.rectify(study))
    with pytest.raises(EmgError, match="At 100 Hz"):
        emgxr.remove_ecg(emgxr.from_array(muscle(4), 100))


@pytest.mark.parametrize(("ratio", "least"), [(-10, 7), (0, 15), (10, 20)])
def test_real_ecg_leaves_real_emg(recordings, ratio, least):
    parts = pd.read_csv(recordings / "heartbeat" / "parts.csv")
    parts = (parts - parts.mean()) / band(parts.to_numpy().T).std(1)
    emgs, ecgs = (parts.filter(like=kind).to_numpy().T for kind in ("emg", "ecg"))
    truths = np.repeat(emgs, len(ecgs), axis=0)
    mixed = truths + np.tile(ecgs, (len(emgs), 1)) * 10 ** (-ratio / 20)
    found = emgxr.remove_ecg(emgxr.from_array(mixed[:, None], RATE)).signal.values[:, 0]
    assert np.mean(list(map(decibels, found, truths))) > least


def test_real_emg_without_a_heart_is_unchanged_even_in_gait(recordings):
    parts = pd.read_csv(recordings / "heartbeat" / "parts.csv").filter(like="emg").to_numpy().T
    walk = pd.read_csv(recordings / "synergies" / "walking_raw.csv").to_numpy().T[1:]
    strides = np.tile(walk[:, 1400:6570], 6)
    for x in (*parts, walk, strides, *walk):
        unchanged(x)


def test_the_real_pectoralis_is_as_quiet_on_a_beat_as_between(recordings):
    x = np.loadtxt(recordings / "heartbeat" / "EMGpectoralis.txt").T
    slow = signal.sosfiltfilt(signal.butter(2, (5, 20), "band", fs=RATE, output="sos"), x[1])
    beats = signal.find_peaks(abs(slow), distance=450)[0][1:-1]

    def rms(y, offset):
        return np.sqrt(np.mean(band(y)[beats[:, None] + offset + np.arange(-50, 50)] ** 2, axis=1))

    beside = rms(x[0], -200) + rms(x[0], 250)
    rest = beside < np.quantile(beside, 0.4)
    before, after = (np.median((rms(y, 0) / rms(y, 250))[rest]) for y in (x[0], cleared(x)[0]))
    assert before > 4
    assert after < 1.3


def test_a_faint_heart_is_found_by_its_steady_rhythm(recordings):
    parts = pd.read_csv(recordings / "heartbeat" / "parts.csv")
    fast = np.resize(
        signal.resample_poly(parts.ecg_healthy - parts.ecg_healthy.mean(), 2, 3), 28_000
    )
    truth, ecg = (x / band(x).std() for x in (parts.emg_steady.to_numpy(), fast))
    assert decibels(cleared(truth + ecg / 10**0.5)[0], truth) > 17


def test_a_long_flat_stretch_hides_no_beats_and_stays_flat():
    truth, (ecg, _) = muscle(40), heart(40)
    x = truth + ecg
    x[:, 5000:18_000] = 0
    found = cleared(x)
    assert decibels(found[:, 18_000:], truth[:, 18_000:]) > 14
    assert not found[:, 5000:18_000].any()


def test_the_real_diaphragm_keeps_its_breaths_and_loses_its_beats(recordings, tmp_path):
    study = emgxr.open_study(recordings / "more-exports" / "poly5-diaphragm").compute()
    emgxr.save(beats := emgxr.find_heartbeats(study), tmp_path / "beats.csv")
    assert "Heartbeats were detected" in emgxr.describe(emgxr.load(tmp_path / "beats.csv"))
    at = np.rint(2048 * beats.onset.to_numpy()[1:-1, None]).astype(int) + np.arange(-102, 102)
    assert len(beats) == 133
    for ecg, (least, most) in ((False, (30, 40)), (True, (1, 1.6))):
        x = emgxr.clean(study, ecg=ecg).signal.sel(channel="Bip1").values[0]
        assert least < np.median(x[at].std(1) / x[at + 512].std(1)) < most
