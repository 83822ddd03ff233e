"""Spike2's .smr, written in the layout of version 6 of its filing system."""

import struct

import numpy as np
import pytest

import emgxr
from emgxr.errors import EmgError
from tests.formats.test_support import counts, opened, values


def write(path, waves, keys=()):
    """A wave is a title and blocks, each its first tick and its counts. A tick lasts 10 µs.

    Samples are 50 ticks apart, and a count is 1/6553.6 of 2 mV, above 1 mV.
    """
    channels = [(t, 1, [(at, at + 50 * (len(x) - 1), x) for at, x in own]) for t, own in waves]
    if keys:
        marks = np.array([(tick, ord(key)) for tick, key in keys], "<i4")
        channels.append(("Keyboard", 5, [(keys[0][0], keys[-1][0], marks)]))
    head = struct.pack("<h10s8shh6xh12xd", 6, b"(C) CED 87", b"", 10, 1, len(channels), 1e-6)
    described, body, first = b"", b"", 1536
    for title, kind, blocks in channels:
        places = []
        for begin, end, data in blocks:
            places.append(first + len(body))
            block = struct.pack("<iihh", begin, end, 0, len(data)) + data.tobytes()
            body += struct.pack("<ii", -1, places[-1] + 8 + len(block)) + block
        described += struct.pack("<6xiih86xi2x", places[0], places[-1], len(blocks), 50)
        described += struct.pack("<10p4xBxff6p2x", title.encode(), kind, 2, 1, b"mV")
    path.write_bytes((head.ljust(512, b"\0") + described).ljust(first, b"\0") + body)
    return path


DATA = counts(2, 600)
SCALED = DATA * 2 / 6553.6 + 1


def test_waveforms_are_scaled_and_begin_when_they_did(tmp_path):
    early = [(0, DATA[0, :400]), (20_000, DATA[0, 400:])]
    recording = opened(write(tmp_path / "a.smr", [("FDI", early), ("APB", [(510, DATA[1])])]))
    assert [(c.name, c.rate, c.unit) for c in recording.channels] == [
        ("FDI", 2000, "mV"),
        ("APB", 2000, "mV"),
    ]
    gap = np.full(10, np.nan)
    expected = [np.r_[SCALED[0], gap], np.r_[gap, SCALED[1]]]
    np.testing.assert_allclose(values(recording), expected, atol=1e-7)


def test_sampling_between_pauses_gives_trials_with_their_own_markers(tmp_path):
    blocks = [(0, DATA[0]), (500_000, DATA[1])]
    path = write(tmp_path / "a.smr", [("FDI", blocks)], [(10_000, "a"), (520_000, "b")])
    np.testing.assert_allclose(emgxr.open_study(path).signal.squeeze(), SCALED, atol=1e-7)
    events = emgxr.read_events(path)[["trial", "onset", "label"]]
    assert events.to_numpy().tolist() == [["1", 0.1, "a"], ["2", 0.2, "b"]]


@pytest.mark.parametrize("turn", [1, -1])
def test_a_pause_in_one_channel_alone_is_not_closed_up(tmp_path, turn):
    waves = [("a", [(0, DATA[0])]), ("b", [(0, DATA[1, :100]), (9000, DATA[1, 180:])])]
    with pytest.raises(EmgError, match="pause at different times"):
        opened(write(tmp_path / "a.smr", waves[::turn]))


def test_a_last_block_that_is_cut_short_is_not_read_as_zeros(tmp_path):
    path = write(tmp_path / "a.smr", [("FDI", [(0, DATA[0])])])
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(EmgError, match="cut short"):
        opened(path)
