"""Columns are judged by their samples, once for the whole study."""

import warnings

import numpy as np
import pandas as pd
import pytest

import emgxr
from emgxr import EmgWarning
from tests.studies import labels, noise, write_csv

N, RATE = 3000, 1000
T = np.arange(N) / RATE


def emg(seed=0):
    return (noise(N, seed) * (1.2 + np.sin(2 * np.pi * T))).round(4)


def envelope(seed=0):
    return np.convolve(abs(emg(seed)) ** 2, np.hanning(200) / 100, "same").round(5)


OTHERS = {
    "a clock": 5000 + np.cumsum(np.random.default_rng(1).integers(2, 4, N)),
    "a counter that wraps": np.arange(N) % 256,
    "a clock that restarts": (np.arange(N) % 100 * 0.00101).round(5),
    "a counter that wraps soon": np.arange(N) % 4,
    "a trigger with noise": (5.0 * (T % 1 < 0.1) + noise(N, 6) / 500).round(4),
    "single marks": np.where(np.arange(N) % 700 == 350, np.arange(N) // 700 + 1, 0),
    "labels": np.repeat([0, 3, 0, 7, 0, 2], N // 6),
    "pulses": 5.0 * (np.arange(N) % 700 == 350),
    "a battery": 3.9 - np.arange(N) // 900 / 100,
    "a force": (200 * np.sin(2 * np.pi * 0.7 * T) ** 2 + noise(N, 5) / 2).round(3),
    "an angle": (40 * np.sin(2 * np.pi * 1.1 * T)).round(3),
    "an envelope": envelope(),
    "a slower sensor": np.repeat(noise(N // 10, 3), 10),
    "a slower sensor between zeros": np.where(np.arange(N) % 10, 0, noise(N, 4)),
    "a slower sensor between empty cells": np.where(np.arange(N) % 20, np.nan, noise(N, 4)),
}


def loaded(path, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EmgWarning)
        return labels(emgxr.open_study(path, **options), "channel")


def write_bare(path, *columns):
    np.savetxt(path, np.column_stack(columns), "%.8g", ",")
    return path


@pytest.mark.parametrize("kind", OTHERS)
def test_what_is_no_emg_is_left_out_whatever_its_name(tmp_path, kind):
    write_csv(tmp_path / "a.csv", {"łydka": emg(1), "kolumna": OTHERS[kind], "udo": emg(2)})
    with pytest.warns(EmgWarning, match=r'by their samples.*left out: "kolumna" \(.*aux=') as said:
        assert labels(emgxr.open_study(tmp_path), "channel") == ["łydka", "udo"]
    assert len(said) == 1
    bare = write_bare(tmp_path / "b.txt", emg(1), emg(2), OTHERS[kind])
    assert loaded(bare, sampling_rate=RATE) == ["1", "2"]


ELECTRODES = {
    "dead": np.zeros(N),
    "at its rail": np.full(N, 1023.0),
    "flickering": 512.0 + (np.random.default_rng(0).random(N) < 0.01),
    "drifting": emg(3) + 300 * T + 5000,
    "moved once": emg(3) + 400 * np.exp(-(((T - 1.5) / 0.1) ** 2)),
    "humming": emg(3) + 100 * np.sin(2 * np.pi * 50 * T),
    "half missing": np.where(T < 1.5, np.nan, emg(3)),
    "all missing": np.full(N, np.nan),
}


@pytest.mark.parametrize("kind", ELECTRODES)
@pytest.mark.parametrize("names", [("CH1", "CH2", "CH3"), ("TA", "GM", "Soleus")])
def test_a_poor_electrode_is_still_a_channel(tmp_path, kind, names):
    write_csv(tmp_path / "a.csv", dict(zip(names, (emg(1), emg(2), ELECTRODES[kind]), strict=True)))
    assert labels(emgxr.open_study(tmp_path), "channel") == list(names)


LONG = np.arange(20_000) / RATE
# Active for a second in every five, and never in the stretches of a first look.
ACTIVE = (LONG % 5 > 0.5) & (LONG % 5 < 1.5)


def gait(seed):
    return (noise(LONG.size, seed) * (1 + 20 * np.sin(2 * np.pi * LONG + seed) ** 8)).round(3)


@pytest.mark.parametrize(
    ("column", "is_muscle"),
    [
        (gait(3) / 4 + 300 * np.sin(2 * np.pi * 2 * LONG), True),
        (gait(3) / 4 + 900 * np.exp(-(((LONG % 0.8 - 0.4) / 0.03) ** 2)), True),
        (gait(3) * ACTIVE + np.cumsum(noise(LONG.size, 4)), True),
        (np.rint(gait(3) / 40), True),
        (noise(LONG.size, 3), True),
        (200 * ACTIVE * np.cos(np.pi * (LONG % 5 - 1)) + noise(LONG.size, 3) / 2, False),
        (200 * np.sin(LONG) ** 2 + 2 * noise(LONG.size, 3), False),
        (3900 + np.rint(noise(LONG.size, 3)), False),
    ],
    ids=["moved", "heartbeats", "drift", "8-bit", "at rest", "rare force", "noisy force", "supply"],
)
def test_bursts_tell_a_disturbed_muscle_from_a_noisy_sensor(tmp_path, column, is_muscle):
    write_csv(tmp_path / "a.csv", {"łydka": gait(1), "udo": gait(2), "trzeci": column.round(3)})
    assert loaded(tmp_path) == ["łydka", "udo", "trzeci"][: 2 + is_muscle]


def test_axes_and_a_constant_label_are_no_part_of_a_series(tmp_path):
    columns = {"CH1": emg(1), "CH2": emg(2), "osoba": np.full(N, 1)}
    write_csv(tmp_path / "a.csv", columns | {f"Beschl{a}": noise(N, ord(a)) for a in "XYZ"})
    assert loaded(tmp_path) == ["CH1", "CH2"]


def test_a_label_that_never_changes_is_no_dead_electrode(tmp_path):
    path = write_bare(tmp_path / "a.txt", 9 * emg(1), np.zeros(N), 9 * emg(2), np.full(N, 2))
    assert loaded(path, sampling_rate=RATE) == ["1", "2", "3"]


def test_spare_columns_after_a_devices_other_readings_are_no_electrodes(tmp_path):
    columns = emg(1), emg(2), np.zeros(N), OTHERS["labels"], np.zeros(N), np.zeros(N)
    assert loaded(write_bare(tmp_path / "a.txt", *columns), sampling_rate=RATE) == ["1", "2", "3"]


def test_words_that_begin_like_muscles_are_none(tmp_path):
    others = {"Digital in": np.zeros(N), "delta": noise(N, 2), "Rectified": abs(emg())}
    write_csv(tmp_path / "a.csv", {"EMG": emg()} | others)
    assert loaded(tmp_path) == ["EMG"]


def test_a_stimulated_muscle_is_no_trigger(tmp_path):
    write_csv(tmp_path / "a.csv", {"TA": gait(1), "Stim TA": gait(2), "SOL stim": ACTIVE * 5})
    assert loaded(tmp_path) == ["TA", "Stim TA"]


def test_the_study_decides_and_not_each_file(tmp_path):
    """Column 3 is dead in most files. Column 4 is a label that never changes within one."""
    for k in range(12):
        third = emg(k) if k % 4 == 3 else np.zeros(N)
        write_bare(tmp_path / f"P{k}.txt", emg(k + 20), emg(k + 40), third, np.full(N, k % 3))
    assert loaded(tmp_path, sampling_rate=RATE) == ["1", "2", "3"]


def test_a_rare_trigger_gets_a_longer_look(tmp_path):
    line = np.zeros(30_000)
    line[7000:7100] = 5
    assert loaded(write_bare(tmp_path / "a.txt", noise(30_000), line), sampling_rate=RATE) == ["1"]


def test_samples_that_are_written_many_times_are_still_emg(tmp_path):
    held = [np.repeat(noise(N // 20, k), 20) for k in range(3)]
    path = write_bare(tmp_path / "a.txt", *held, np.repeat([0, 1], N // 2))
    assert loaded(path, sampling_rate=RATE) == ["1", "2", "3"]


def test_a_force_and_a_muscle_of_one_name_are_told_apart(tmp_path):
    write_csv(tmp_path / "muscle.csv", {"TA": emg(1), "GRF": emg(2)})
    write_csv(tmp_path / "force.csv", {"TA": emg(1), "GRF": OTHERS["a force"]})
    assert loaded(tmp_path / "muscle.csv") == ["TA", "GRF"]
    assert loaded(tmp_path / "force.csv") == ["TA"]


def test_envelopes_are_kept_when_there_is_no_raw_emg_of_that_name(tmp_path):
    write_csv(tmp_path / "a.csv", {"TA": envelope(1), "SOL": envelope(2), "unknown": noise(N)})
    assert loaded(tmp_path)[:2] == ["TA", "SOL"]
    write_csv(tmp_path / "a.csv", {"TA": envelope(1), "SOL": envelope(2)})
    for channels in (None, ["SOL"]):
        with pytest.warns(EmgWarning, match="like envelopes.*envelope=True"):
            assert list(emgxr.open_study(tmp_path, channels=channels)) == ["signal"]
    assert list(emgxr.open_study(tmp_path, envelope=True)) == ["envelope"]


def test_envelope_chooses_between_raw_and_smooth_columns(tmp_path):
    write_csv(tmp_path / "a.csv", {"EMG": emg(), "EMG RMS": envelope()})
    assert loaded(tmp_path) == ["EMG"]
    assert loaded(tmp_path, envelope=True) == ["EMG RMS"]


def test_a_bad_cell_does_not_stop_the_opening(tmp_path):
    path = write_csv(tmp_path / "a.csv", {"a": emg(1), "b": np.where(T == 1.5, 123.456, emg(2))})
    path.write_text(path.read_text().replace("123.456", "0.0l3"))
    assert labels(emgxr.open_study(path), "channel") == ["a", "b"]


def test_real_emg_stays_and_what_is_put_beside_it_goes(recordings, tmp_path):
    real = pd.read_csv(recordings / "synergies/walking_raw.csv").iloc[:N, -13:].to_numpy().T
    path = write_bare(tmp_path / "a.txt", *real, *OTHERS.values())
    assert loaded(path, sampling_rate=RATE) == [str(k) for k in range(1, 14)]


def test_whole_public_studies_give_their_emg(recordings):
    assert loaded(recordings / "mimicry/FMOV", sampling_rate=100) == ["2", "3"]
    assert loaded(recordings / "gestures", sampling_rate=200) == list("12345678")
    assert {"LGRF", "RGRF", "LSOL"} < set(loaded(recordings / "gait"))


def test_a_clock_among_the_columns_suggests_the_rate(tmp_path):
    path = write_bare(tmp_path / "a.txt", emg(), 5000 + np.arange(N) * 5 // 2)
    with pytest.raises(emgxr.EmgError, match=r'"2" rises like a clock.*milli.*sampling_rate=400'):
        emgxr.open_study(path)
