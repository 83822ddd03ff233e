"""FIF, as MNE writes it."""

import mne
import numpy as np
import pytest

import emgxr
from emgxr.formats.recording import NotARecordingError
from tests.formats.test_support import noise, opened, values

DATA = noise(2, 2000) * 1e-4


def raw_of(data, kinds):
    info = mne.create_info([f"c{k}" for k in range(len(kinds))], 1000, kinds)
    return mne.io.RawArray(data, info, first_samp=500, verbose="error")


def write(path, data):
    raw_of(data, ["emg"] * len(data)).save(path, verbose="error")


@pytest.mark.parametrize("name", ["a.fif", "a.fif.gz"])
def test_types_triggers_annotations_and_mains_are_taken(tmp_path, name):
    raw = raw_of(np.r_[DATA, [5.0 * (np.arange(2000) // 10 == 70)]], ["emg", "emg", "stim"])
    raw.set_annotations(mne.Annotations([0.25, 1.5], [0.5, 0.1], ["grip", "BAD_movement"]))
    raw.info["line_freq"] = 60
    raw.save(tmp_path / name, fmt="double", verbose="error")
    study = emgxr.open_study(tmp_path, aux=["c2"], chunks=700)
    np.testing.assert_array_equal(study.signal[0], DATA)
    assert (study.signal.attrs["units"], study.attrs["mains"], study.start) == ("V", 60, 0.5)
    events = emgxr.read_events(tmp_path)[["onset", "duration", "label"]].to_numpy().tolist()
    assert events == [
        [0.25, 0.5, "grip"],
        [0.7, 0.01, "5"],
        [1.5, pytest.approx(0.1), "BAD_movement"],
    ]


def test_what_the_recorder_skipped_is_nan(tmp_path):
    raw = raw_of(noise(1, 4000), ["emg"])
    raw.set_annotations(mne.Annotations([1], [1], ["BAD_ACQ_SKIP"]))
    raw.save(tmp_path / "a.fif", verbose="error")
    missing = np.isnan(values(opened(tmp_path / "a.fif"))[0])
    np.testing.assert_array_equal(missing, np.arange(4000) // 1000 == 1)


def test_a_file_in_several_parts_is_one_recording(tmp_path):
    data = noise(2, 150_000).astype("f4")
    raw_of(data, ["emg"] * 2).save(tmp_path / "a_raw.fif", split_size="2MB", verbose="error")
    assert len(list(tmp_path.iterdir())) > 1
    np.testing.assert_array_equal(emgxr.open_study(tmp_path).signal, [data])


def test_epochs_are_trials_and_an_average_is_no_recording(tmp_path):
    data, events = noise(3, 2, 300), [[0, 0, 1], [400, 0, 2], [800, 0, 1]]
    with mne.use_log_level("error"):
        info = mne.create_info(["zyg", "cor"], 1000, "emg")
        epochs = mne.EpochsArray(data, info, np.array(events), -0.1, {"happy": 1, "angry": 2})
        epochs.save(tmp_path / "a-epo.fif", fmt="double")
        epochs.average("all").save(tmp_path / "a-ave.fif")
    np.testing.assert_array_equal(emgxr.open_study(tmp_path / "a-epo.fif").signal[0], data)
    found = emgxr.read_events(tmp_path / "a-epo.fif")
    assert (found.label.tolist(), set(found.onset)) == (["happy", "angry", "happy"], {0.1})
    with pytest.raises(NotARecordingError, match="evoked"):
        opened(tmp_path / "a-ave.fif")
