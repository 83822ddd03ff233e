"""EEGLAB's datasets, against MNE's reading of them."""

import hdf5storage
import mne
import numpy as np
import pytest
from scipy.io import savemat

import emgxr
from emgxr.errors import EmgError, EmgWarning
from tests.formats.test_support import noise, opened, values


def _structs(fields, rows):
    return np.array([rows], [(name, "O") for name in fields.split()])


def write(path, data, events=(("go", 1.0, 0.0, 1.0),), *, beside=False, version="7", nested=False):
    """`data` is channels × samples, or channels × samples × epochs."""
    count, length, trials = (*data.shape, 1)[:3]
    eeg = {"nbchan": float(count), "pnts": float(length), "trials": float(trials), "srate": 500.0}
    eeg |= {"xmin": -0.2 * (trials > 1), "data": data.astype("f4")}
    eeg["chanlocs"] = _structs("labels type", [("zyg", "EMG"), ("cor", "EMG")][:count])
    eeg["event"] = _structs("type latency duration epoch", list(events))
    if beside:
        path.with_suffix(".fdt").write_bytes(eeg["data"].tobytes("F"))
        eeg["data"] = path.with_suffix(".fdt").name
    variables = {"EEG": eeg} if nested else eeg
    if version == "7.3":
        hdf5storage.savemat(str(path), variables, appendmat=False, store_python_metadata=False)
    else:
        savemat(path, variables, appendmat=False)
    return path


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("beside", [False, True])
def test_samples_and_events_are_those_that_mne_reads(tmp_path, beside, nested):
    events = [("go", 101.0, 50.0, 1.0), ("stop", 601.0, 0.0, 1.0)]
    path = write(tmp_path / "a.set", noise(2, 1000), events, beside=beside, nested=nested)
    raw, recording = mne.io.read_raw_eeglab(path, verbose="error"), opened(path)
    assert [(c.name, c.unit, c.emg) for c in recording.channels] == [
        (name, "uV", True) for name in raw.ch_names
    ]
    np.testing.assert_allclose(values(recording), raw.get_data() * 1e6, rtol=1e-6)
    marks = [(m["onset"], m["duration"], m["description"]) for m in raw.annotations]
    assert recording.events() == marks
    assert emgxr.open_study(tmp_path).source.values.tolist() == ["a.set"]


@pytest.mark.parametrize(("beside", "version"), [(True, "7"), (False, "7.3")])
def test_epochs_are_trials_with_their_own_events(tmp_path, beside, version):
    data = noise(2, 300, 3).astype("f4")
    events = [(7.0 + k, 101.0 + 300 * k, 0.0, k + 1.0) for k in range(3)]
    write(tmp_path / "a.set", data, events, beside=beside, version=version)
    np.testing.assert_array_equal(emgxr.open_study(tmp_path).signal[0], data.transpose(2, 0, 1))
    found = emgxr.read_events(tmp_path)
    assert (found.label.tolist(), set(found.onset)) == (["7", "8", "9"], {0.2})


def test_a_cut_is_mentioned(tmp_path):
    path = write(tmp_path / "a.set", noise(1, 1000), [("boundary", 500.5, 99.0, 1.0)])
    with pytest.warns(EmgWarning, match="2 segments"):
        emgxr.open_study(path)


def test_renamed_files_are_found_and_a_missing_one_is_named(tmp_path):
    path = write(tmp_path / "a.set", noise(1, 1000), beside=True).rename(tmp_path / "b.set")
    samples = (tmp_path / "a.fdt").rename(tmp_path / "b.fdt")
    assert opened(path).companions == ("b.fdt",)
    samples.unlink()
    with pytest.raises(EmgError, match=r'"a\.fdt", which is not beside it'):
        opened(path)
