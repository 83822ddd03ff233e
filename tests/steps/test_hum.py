"""`remove_hum` and `detect_mains`, against signals whose hum is known."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from scipy import signal

import emgxr
from emgxr import EmgError, EmgWarning, schema
from tests.signals import assert_same_samples, faulty, noise

HARMONICS = {1: 1, 2: 0.1, 3: 0.3, 5: 0.1, 11: 0.1}


def muscle(seconds, rate, seed=0):
    """Noise of RMS 1 in the band of EMG."""
    sos = signal.butter(2, [20, min(250, 0.45 * rate)], "band", fs=rate, output="sos")
    x = signal.sosfilt(sos, noise(round(seconds * rate), seed=seed))
    return x / x.std()


def hum(size, rate, mains, harmonics=HARMONICS):
    """Of RMS 1, swaying in amplitude and in phase."""
    t = np.arange(size) / rate
    phase = 2 * np.pi * mains * t + 0.4 * np.sin(0.4 * t)
    held = {k: a for k, a in harmonics.items() if k * mains < 0.49 * rate}
    x = (1 + 0.1 * np.sin(0.3 * t + 1)) * sum(a * np.sin(k * (phase + 1)) for k, a in held.items())
    return x / x.std()


def without_hum(x, rate, *arguments, **options):
    return emgxr.remove_hum(emgxr.from_array(x, rate), *arguments, **options).signal.values[0, 0]


def decibels(found, truth):
    return -10 * np.log10(np.nanmean((found - truth) ** 2) / np.var(truth) + 1e-30)


@pytest.mark.parametrize(
    ("seconds", "rate", "mains", "actual", "least"),
    [
        (20, 2000, 50, 50, 20),
        (20, 1925.926, 60, 60.05, 20),
        (20, 2048, 50, 49.5, 20),
        (20, 1000, 60, 61.1, 20),
        (20, 250, 60, 60, 17),
        (20, 200, 50, 50.5, 17),
        (5, 10_000, 60, 60, 18),
        (20, 1000, 16.7, 16.7, 20),
        (1, 2000, 50, 50.5, 12),
        (1, 200, 60, 60, 12),
    ],
)
def test_hum_ten_times_the_muscle_goes_from_end_to_end(seconds, rate, mains, actual, least):
    x = muscle(seconds, rate)
    found = without_hum(x + 10 * hum(x.size, rate, actual) + 32768, rate, mains) - 32768
    assert decibels(found, x) > least
    assert abs(found - x).max() < 1.2


@pytest.mark.parametrize("mains", [50, 60, "auto"])
def test_a_signal_without_hum_keeps_every_digit(mains):
    x = muscle(20, 1000) * (1 + 20 * (np.arange(20_000) % 3000 < 700))
    np.testing.assert_array_equal(without_hum(x, 1000, mains), x)


def test_the_ends_of_short_recordings_do_not_pass_for_hum():
    x = np.array([muscle(1.03, 1000, seed) for seed in range(300)])
    found = emgxr.remove_hum(emgxr.from_array(x, 1000), 50).signal.values[0]
    assert (found != x).any(1).mean() < 0.02


@pytest.mark.parametrize("harmonics", [{3: 1, 5: 0.5}, {1: 1, 7: 1}, {5: 1}], ids=str)
def test_harmonics_go_whichever_others_are_there(harmonics):
    x = muscle(15, 2000)
    assert decibels(without_hum(x + hum(x.size, 2000, 50, harmonics), 2000, 50), x) > 20


@pytest.mark.parametrize("lost", [np.nan, np.inf, 0])
@pytest.mark.parametrize(("every", "length"), [(1700, 20), (90, 24), (7000, 3000)])
def test_lost_samples_stay_lost_and_disturb_no_others(lost, every, length):
    x = muscle(12, 2000)
    gone = np.arange(x.size) % every < length
    found = without_hum(np.where(gone, lost, x + 10 * hum(x.size, 2000, 50.2)), 2000, 50)
    assert decibels(found[~gone], x[~gone]) > 16
    assert np.all(found[gone] == 0) if lost == 0 else not np.isfinite(found[gone]).any()


def test_a_burst_and_a_spike_leave_the_rest_before_them_quiet():
    x = muscle(10, 1000) * np.where(abs(np.arange(10_000) - 6000) < 1000, 100, 1)
    x[2000] = 1e6
    found = without_hum(x + 3 * hum(x.size, 1000, 50), 1000, 50)
    assert abs(found - x)[:5000].max() < 0.6


def test_hum_that_is_switched_on_is_followed_within_a_third_of_a_second():
    x, t = muscle(16, 1000), np.arange(16_000) / 1000
    found = without_hum(x + 10 * hum(x.size, 1000, 50, {1: 1}) * (t > 8.3), 1000, 50)
    far = abs(t - 8.3) > 1 / 3
    assert decibels(found[far], x[far]) > 10


def test_a_pure_tone_and_a_flat_channel_give_no_warning_and_next_to_nothing():
    assert abs(without_hum(np.sin(0.1 * np.pi * np.arange(5000)), 1000, 50)).max() < 1e-3
    assert (without_hum(np.full(5000, 3.3), 1000, 50) == 3.3).all()
    assert np.isnan(without_hum(np.full(5000, np.nan), 1000, 50)).all()


def test_auto_is_lazy_and_serves_each_recording_by_itself(request):
    x = muscle(10, 1000)
    raw = np.array([[x + 5 * hum(x.size, 1000, mains)] for mains in (50, 60)] + [[x]])
    found = emgxr.remove_hum(emgxr.from_array(raw, 1000)).signal.values[:, 0]
    assert min(decibels(row, x) for row in found) > 19
    np.testing.assert_array_equal(found[1], without_hum(raw[1, 0], 1000))
    request.getfixturevalue("no_compute")
    assert emgxr.clean(emgxr.simulate()).envelope.chunks


def test_auto_takes_what_the_files_state():
    study = emgxr.simulate()
    stated, unstated = (emgxr.remove_hum(ds) for ds in (study.assign_attrs(mains=60), study))
    assert [schema.steps_of(ds)[0]["mains"] for ds in (stated, unstated)] == [60, "auto"]
    assert "mains hum at 60 Hz and of its harmonics" in emgxr.describe(stated)


def test_a_list_removes_each_line():
    x = muscle(10, 2000)
    raw = x + 5 * hum(x.size, 2000, 50) + hum(x.size, 2000, 317, {1: 1})
    assert decibels(without_hum(raw, 2000, [50, 100, 150, 317]), x) > 19


@settings(max_examples=12)
@given(case=faulty(36_000))
def test_chunks_change_nothing(case):
    x, rate, chunks = case
    x = x + [[0.2], [20]] * hum(x.shape[1], rate, 50 + chunks[0] % 3 * 0.16)
    x[1, chunks[0] : chunks[0] + 40] = 0
    study = emgxr.from_array(x, rate)
    whole, pieces = (emgxr.remove_hum(ds).signal for ds in (study, study.chunk(time=chunks)))
    assert_same_samples(pieces, whole)


@pytest.mark.parametrize(("level", "least"), [(None, 40), (-10, 22), (0, 19), (20, 14)])
def test_real_muscles_come_back_from_under_known_hum(recordings, level, least):
    table = np.genfromtxt(recordings / "heartbeat" / "parts.csv", delimiter=",", names=True)
    sos = signal.butter(4, (20, 450), "band", fs=1000, output="sos")
    for name, mains in [("emg_cyclic", 50), ("emg_bursts", 60), ("emg_steady", 50)]:
        truth = signal.sosfiltfilt(sos, table[name])
        size = 0 if level is None else truth.std() * 10 ** (level / 20)
        raw = table[name] + size * hum(truth.size, 1000, mains)
        found = signal.sosfiltfilt(sos, without_hum(raw, 1000, mains))
        assert decibels(found, truth) > least
        assert found.var() / truth.var() == pytest.approx(1, abs=0.04)


def test_real_hum_that_changes_at_the_end_is_not_extrapolated(recordings):
    with pytest.warns(EmgWarning):  # It joins two segments, and has channels that are not EMG.
        study = emgxr.open_study(recordings / "exports" / "biopac" / "r42_test.acq")
    raw, found = (emgxr.bandpass(ds).signal for ds in (study, emgxr.remove_hum(study, 50)))
    assert abs(found).max() < abs(raw).max() and found.std() < 0.5 * raw.std()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds: ds.emg.remove_hum("50"), "not a frequency"),
        (lambda ds: ds.emg.remove_hum([]), "not a frequency"),
        (lambda ds: ds.emg.remove_hum(0.05), "too low for hum"),
        (lambda ds: ds.emg.remove_hum(600), "cannot be removed at this rate"),
        (lambda ds: ds.emg.rectify().emg.remove_hum(50), "has an envelope"),
    ],
)
def test_bad_options_are_refused(call, message):
    with pytest.raises(EmgError, match=message):
        call(emgxr.from_array(noise(2000), 1000))


def test_hum_beyond_the_rate_changes_nothing_and_says_so():
    study = emgxr.from_array(noise(2000), 100)
    with pytest.warns(EmgWarning, match="not removed"):
        xr.testing.assert_equal(emgxr.remove_hum(study), study)


def test_many_short_rows_are_each_treated_as_if_alone():
    x = noise(700, 100) + 10 * np.sin(np.pi * np.arange(100) / 2)
    found = emgxr.remove_hum(emgxr.from_array(x.reshape(20, 35, 100), 200).compute(), 50)
    found = found.signal.values.reshape(x.shape)
    assert found.std() < 1.2
    np.testing.assert_allclose(found[-1], without_hum(x[-1], 200, 50), atol=1e-9)
    with pytest.warns(EmgWarning, match="too short to measure hum"):
        without_hum(x[0, :40], 200, 50)


def detected(x, rate=1000):
    return emgxr.detect_mains(emgxr.from_array(x, rate))


@pytest.mark.parametrize("seconds", [40, 400])
def test_detect_mains_looks_beyond_the_start(seconds):
    x = muscle(seconds, 500)
    late = np.arange(x.size) > 0.6 * x.size
    assert detected(x + late * hum(x.size, 500, 60.4), 500) == 60
    assert detected(np.where(late, x + hum(x.size, 500, 50), np.nan), 500) == 50


@pytest.mark.parametrize("period", [40, 50, 100, 500])
def test_gaps_and_steps_that_recur_are_not_hum(period):
    x, place = muscle(30, 1000), np.arange(30_000) % period
    drift = np.linspace(0, 300, x.size)
    assert detected(np.where(place < 9, np.nan, x + drift)) is None
    assert detected(drift[::period].repeat(period) + 0.02 * x) is None
    assert detected(drift[::period].repeat(period)) is None
    assert detected(x + 30 * (place == 0)) is None
    assert detected(x + 2 * hum(x.size, 1000, 60) + 50 * (np.arange(x.size) // 2300 % 2)) == 60


def test_detect_mains_names_both_where_a_study_has_both():
    x = muscle(10, 1000)
    with pytest.warns(EmgWarning, match="both 50 and 60 Hz"):
        assert detected([[x + hum(x.size, 1000, mains)] for mains in (50, 60, 60)]) == 60
