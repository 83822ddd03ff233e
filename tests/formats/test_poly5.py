"""TMSi's Poly5, written as the format is described, and a real recording of the diaphragm."""

import struct

import numpy as np
import pytest

import emgxr
from emgxr.errors import EmgError
from tests.formats.test_support import counts, noise, opened, values


def write(path, columns, *, version=203, each=150, rates=(2048, 2048), length=None, pad=True):
    """`columns` maps names to float32 microvolts, or to int16 counts of 0.5 µV above 10 µV."""
    described = b""
    for name, data in columns.items():
        halves = ["(Lo) ", "(Hi) "] if data.dtype.kind == "f" else [""]
        ranges = (0, 1000, 0, 1000) if data.dtype.kind == "f" else (10, 510, 0, 1000)
        for half in halves:
            described += struct.pack("<41p4x11p4f64x", (half + name).encode(), b"\xb5V", *ranges)
    frames = np.rec.fromarrays(list(columns.values()))
    blocks = [frames[at : at + each].tobytes() for at in range(0, len(frames), each)]
    size, signals = each * frames.itemsize, frames.itemsize // 2
    head = b"POLY SAMPLE FILE" + b" " * (version == 204) + b"version 2.0x\r\n\x1a"
    head += struct.pack("<H81pHHBH", version, b"", *rates, 0, signals)
    head += struct.pack("<I18xIHHH64x", len(frames) if length is None else length, 0, each, size, 0)
    body = b"".join(bytes(86) + block.ljust(size * pad, b"\0") for block in blocks)
    path.write_bytes(head + described + body)
    return path


@pytest.mark.parametrize(("version", "pad"), [(203, True), (204, False)])
def test_floats_and_counts_are_in_their_unit_without_the_last_blocks_padding(
    tmp_path, version, pad
):
    floats = noise(2, 1000).astype("<f4")
    columns = {"di": floats[0], "old": counts(1000), "Saw": floats[1]}
    recording = opened(write(tmp_path / "a.Poly5", columns, version=version, pad=pad))
    assert [(c.name, c.unit, c.rate, c.emg) for c in recording.channels] == [
        ("di", "µV", 2048, None),
        ("old", "µV", 2048, None),
        ("Saw", "µV", 2048, False),
    ]
    np.testing.assert_array_equal(values(recording), [floats[0], counts(1000) / 2 + 10, floats[1]])


def test_triggers_are_events_and_the_amplifiers_status_is_not(tmp_path):
    codes, status = np.full(2048, 255, "<f4"), np.zeros(2048, "<f4")
    codes[512:544], status[900:950] = 7, 256
    path = write(tmp_path / "a.poly5", {"di": counts(2048), "TRIGGERS": codes, "STATUS": status})
    assert emgxr.read_events(path)[["onset", "label"]].to_numpy().tolist() == [[0.25, "7"]]


def test_a_file_that_was_never_closed_is_read_with_a_warning(tmp_path):
    recording = opened(write(tmp_path / "a.poly5", {"a": counts(1000)}, length=0, pad=False))
    assert (recording.channels[0].length, len(recording.warnings)) == (1000, 1)


def test_two_rates_are_settled_by_the_user(tmp_path):
    path = write(tmp_path / "a.poly5", {"a": counts(1024)}, rates=(2048, 512))
    with pytest.raises(EmgError, match="sampling_rate=512"):
        emgxr.open_study(path)
    assert emgxr.open_study(path, sampling_rate=512).duration.item() == 2


def test_the_diaphragms_recording_has_no_step_where_blocks_meet(recordings):
    recording = opened(recordings / "more-exports/poly5-diaphragm/EMG_recording.Poly5")
    steps = abs(np.diff(values(recording)))
    assert steps.shape == (3, 172_575)
    assert (steps[:, 2729::2730].mean(axis=1) < 2 * steps.mean(axis=1)).all()
