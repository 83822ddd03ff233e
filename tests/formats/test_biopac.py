"""BIOPAC, against bioread itself."""

import bioread
import numpy as np
import pytest

import emgxr
from emgxr.errors import EmgWarning
from emgxr.formats.binary import biopac, unpacking
from tests.formats.test_support import counts, noise, opened, values, write_acq


def test_biopac_channels_at_several_rates_may_end_at_different_times(tmp_path, monkeypatch):
    monkeypatch.setattr(biopac, "BATCH_BYTES", 1000)
    channels = [("EMG", 1, counts(1003)), ("EDA", 8, noise(120)), ("ECG", 2, counts(505, seed=1))]
    path = write_acq(tmp_path / "a.acq", channels, [(0, "Segment 1"), (250, "grip")])
    recording = opened(path)
    assert [(c.name, c.rate) for c in recording.channels] == [
        ("EMG", 1000),
        ("EDA", 125),
        ("ECG", 500),
    ]
    expected = [channels[0][2] * 0.5 + 1, channels[1][2], channels[2][2] * 0.5 + 1]
    for k, theirs in enumerate(bioread.read(str(path)).channels):
        np.testing.assert_array_equal(values(recording, [k])[0], expected[k])
        np.testing.assert_array_equal(theirs.data, expected[k])
    assert recording.events() == [(0, 0, "Segment 1"), (0.25, 0, "grip")]
    assert not recording.warnings


def test_a_compressed_file_is_unpacked_only_as_far_as_a_stretch_needs(tmp_path, monkeypatch):
    monkeypatch.setattr(unpacking, "_PIECE", 404)
    channels = [("EMG", 1, counts(1003)), ("EDA", 1, noise(990))]
    path = write_acq(tmp_path / "a.acq", channels, packed=True)
    expected = [channels[0][2] * 0.5 + 1, np.r_[channels[1][2], [np.nan] * 13]]
    np.testing.assert_array_equal(values(opened(path)), expected)
    np.testing.assert_array_equal(bioread.read(str(path)).channels[0].data, expected[0])


def test_biopac_segments_are_mentioned(tmp_path):
    path = write_acq(tmp_path / "a.acq", [("EMG", 1, counts(900))], [(400, "Segment 2")])
    with pytest.warns(EmgWarning, match="2 segments.*0.4 s"):
        emgxr.open_study(path)
