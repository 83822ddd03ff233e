"""XDF: streams, their clocks and their markers."""

import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import emgxr
from emgxr.errors import EmgError, EmgWarning
from emgxr.formats.binary.xdf_clock import fit_clock
from emgxr.formats.recording import NotARecordingError
from tests.formats.test_support import names, noise, opened, values, write_xdf, xdf_stream

DATA = noise(2000, 2)
TIMES = 100 + np.arange(2000) / 500


def emg(stamps=TIMES, rows=DATA, rate=500, **options):
    return xdf_stream("Amp", "EMG", rate, stamps, rows, **{"labels": ["a", "b"]} | options)


def markers(*pairs, **options):
    return xdf_stream(
        "Task", "Markers", 0, [at for at, _ in pairs], [[label] for _, label in pairs], **options
    )


def test_the_emg_stream_is_chosen_and_markers_meet_it_on_one_clock(tmp_path):
    motion = xdf_stream("IMU", "Mocap", 50, 99 + np.arange(300) / 50, noise(300, 1))
    path = write_xdf(
        tmp_path / "a.xdf",
        [motion, emg(offset=40), markers((102.5, "stop"), (101, "gó"), offset=-7)],
    )
    recording = opened(path)
    assert [(c.name, c.rate, c.emg) for c in recording.channels] == [
        ("IMU: 1", 50, False),
        ("a", 500, True),
        ("b", 500, True),
    ]
    np.testing.assert_array_equal(values(recording, [1, 2]), DATA.T)
    np.testing.assert_array_equal(values(recording, [0])[0], noise(300)[50:])
    onsets, _, labels = zip(*recording.events(), strict=True)
    assert (onsets, labels) == (pytest.approx((1, 2.5), abs=1e-6), ("gó", "stop"))
    with pytest.warns(EmgWarning, match="left out"):
        assert emgxr.open_study(path).signal.attrs["units"] == "uV"


def test_a_drifting_amplifier_keeps_its_stated_rate_and_markers_their_samples(tmp_path):
    stamps = 100 + np.arange(2000) / 499.5
    recording = opened(write_xdf(tmp_path / "a.xdf", [emg(stamps), markers((stamps[1900], 3.0))]))
    assert recording.channels[0].rate == 500
    assert recording.events() == [(pytest.approx(1900 / 500, abs=1e-6), 0, "3")]


@pytest.mark.parametrize("stated", [0, 512, 1000])
def test_a_rate_that_the_stamps_contradict_is_measured(tmp_path, stated):
    recording = opened(write_xdf(tmp_path / "a.xdf", [emg(rate=stated)]))
    assert (recording.channels[0].rate, recording.channels[0].length) == (500, 2000)
    assert "its mean, 500 Hz" in recording.warnings[0]


def test_lost_samples_become_nan(tmp_path):
    kept = np.r_[:700, 703:1200, 1500:2000]
    recording = opened(write_xdf(tmp_path / "a.xdf", [emg(TIMES[kept], DATA[kept])]))
    expected = np.full_like(DATA, np.nan)
    expected[kept] = DATA[kept]
    np.testing.assert_array_equal(values(recording), expected.T)
    assert "2 gaps" in recording.warnings[0]


def test_two_amplifiers_are_aligned_and_named_apart(tmp_path):
    second = emg(TIMES + 0.5, -DATA) | {"name": "Other"}
    recording = opened(write_xdf(tmp_path / "a.xdf", [emg(), second]))
    assert names(recording) == ["Amp: a", "Amp: b", "Other: a", "Other: b"]
    gap = np.full(250, np.nan)
    expected = [np.r_[DATA[:, 0], gap], np.r_[gap, -DATA[:, 1]]]
    np.testing.assert_array_equal(values(recording, [0, 3]), expected)


def test_a_compressed_file_is_read(tmp_path):
    plain = write_xdf(tmp_path / "a.xdf", [emg()])
    (tmp_path / "a.xdfz").write_bytes(gzip.compress(plain.read_bytes()))
    np.testing.assert_array_equal(values(opened(tmp_path / "a.xdfz")), DATA.T)


def test_a_clock_that_runs_back_is_refused(tmp_path):
    with pytest.raises(EmgError, match="do not rise"):
        opened(write_xdf(tmp_path / "a.xdf", [emg(np.r_[TIMES[:900], TIMES[900:] - 3])]))


def test_another_devices_broken_clock_does_not_stop_the_emg(tmp_path):
    gaze = xdf_stream("Eye", "Gaze", 50, np.zeros(300), noise(300, 2))
    assert names(opened(write_xdf(tmp_path / "a.xdf", [gaze, emg()]))) == ["a", "b"]


def test_markers_alone_are_no_recording(tmp_path):
    with pytest.raises(NotARecordingError):
        opened(write_xdf(tmp_path / "a.xdf", [markers((1, "go"))]))


@given(st.sampled_from([1, 8, 50]), st.booleans(), st.floats(0, 0.01), st.integers(0, 99))
def test_jitter_is_no_gap_but_a_loss_is(packet, back_dated, jitter, seed):
    numbers = np.r_[:8000, 8400:20000]
    last = numbers // packet * packet + packet - 1
    delays = np.random.default_rng(seed).uniform(0, jitter, 20100)[last]
    clock = fit_clock((numbers if back_dated else last) / 1000.05 + delays, 1000)
    assert (clock.rows.tolist(), clock.rate) == ([0, 8000], 1000)
    assert clock.position(clock.begins)[1] == pytest.approx(8400, abs=2)
