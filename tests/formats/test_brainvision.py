"""BrainVision, as pybv writes it."""

import numpy as np
import pybv
import pytest

import emgxr
from emgxr.errors import EmgError
from tests.formats.test_support import counts, edit, noise, opened, values


def write_brainvision(folder, data, **options):
    labels = ["TA, left", "SOL"][: len(data)]
    pybv.write_brainvision(
        data=data * 1e-6, sfreq=1200, ch_names=labels, fname_base="a", folder_out=folder, **options
    )
    return folder / "a.vhdr"


@pytest.mark.parametrize("fmt", ["binary_float32", "binary_int16"])
def test_brainvision_is_what_pybv_wrote(tmp_path, fmt):
    events = [
        {"onset": 600, "duration": 300, "description": 7},
        {"onset": 0, "description": "go", "type": "Comment"},
    ]
    data = noise(2, 1000) * 100
    recording = opened(write_brainvision(tmp_path, data, fmt=fmt, events=events))
    assert [(c.name, c.rate, c.unit) for c in recording.channels] == [
        ("TA, left", 1200, "µV"),
        ("SOL", 1200, "µV"),
    ]
    np.testing.assert_allclose(values(recording), data, atol=0.1 if "int" in fmt else 1e-4)
    assert recording.events() == [(0, 0, "go"), (0.5, 0.25, "S  7")]
    assert recording.companions == ("a.eeg", "a.vmrk")


def test_brainvision_may_store_each_channel_whole_with_the_high_byte_first(tmp_path):
    path = write_brainvision(tmp_path, noise(2, 100), fmt="binary_int16")
    edit(path, ("=MULTIPLEXED\n", "=VECTORIZED\n"), ("=INT_16", "=INT_16\nUseBigEndianOrder=YES"))
    path.with_suffix(".eeg").write_bytes(counts(2, 100).astype(">i2").tobytes())
    np.testing.assert_allclose(values(opened(path)), counts(2, 100) * 0.1)


@pytest.mark.parametrize("by_channel", [False, True])
def test_brainvision_may_store_text_with_decimal_commas(tmp_path, by_channel):
    data, path = noise(2, 100).round(3), write_brainvision(tmp_path, noise(2, 100), resolution=1)
    told = (
        f"[ASCII Infos]\nDecimalSymbol=,\nSkipLines={+(not by_channel)}\nSkipColumns={+by_channel}"
    )
    order = "=VECTORIZED\n" if by_channel else "=MULTIPLEXED\n"
    edit(path, ("=BINARY", "=ASCII"), ("[Binary Infos]", told), ("=MULTIPLEXED\n", order))
    rows = [["name", *row] for row in data] if by_channel else [["TA", "SOL"], *data.T]
    text = "\r\n".join(" ".join(map(str, row)) for row in rows)
    path.with_suffix(".eeg").write_bytes(text.replace(".", ",").encode())
    np.testing.assert_array_equal(values(opened(path)), data)


def test_renamed_brainvision_files_are_found_unless_the_old_ones_are_there_too(tmp_path):
    write_brainvision(tmp_path, noise(2, 1000))
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_stem("P1"))
    study = emgxr.open_study(tmp_path)
    np.testing.assert_allclose(study.signal.sel(participant="P1"), noise(2, 1000), atol=1e-6)
    write_brainvision(tmp_path, noise(2, 1000, seed=1))
    with pytest.raises(EmgError, match=r'P1\.vhdr: its header names "a\.eeg", but "P1\.eeg"'):
        emgxr.open_study(tmp_path)


def test_brainvision_says_which_of_its_files_is_missing(tmp_path):
    path = write_brainvision(tmp_path, noise(2, 100))
    path.with_suffix(".vmrk").unlink()
    assert "a.vmrk" in opened(path).warnings[0]
    path.with_suffix(".eeg").unlink()
    with pytest.raises(EmgError, match=r'"a\.eeg", which is not beside it'):
        opened(path)
