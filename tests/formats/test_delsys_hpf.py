"""Delsys' .hpf, written in the layout of a real file."""

import struct

import numpy as np
import pytest

from emgxr.errors import EmgError
from tests.formats.test_support import noise, opened, values

EMG = noise(2, 1000).astype("<f4")


def _chunk(kind, content):
    return struct.pack("<qq", kind, len(content) + 24) + content + bytes(8)


def write(path, *groups, each=300, lost=None, kind="Float"):
    """A group lists each channel's name, rate and samples. Zeros fill its chunks."""
    parts = [_chunk(0x1000, b"datx" + bytes(16))]
    for number, group in enumerate(groups):
        described = "".join(
            f"<ChannelInformation><Name>{name}</Name><Unit>Volts</Unit><DataType>{kind}</DataType>"
            f"<DataIndex>{k}</DataIndex><PerChannelSampleRate>{rate}</PerChannelSampleRate>"
            "</ChannelInformation>"
            for k, (name, rate, _) in enumerate(group)
        )
        xml = f"<ChannelInformationData>{described}</ChannelInformationData>".encode()
        parts.append(_chunk(0x2000, struct.pack("<ii", number, len(group)) + xml))
        table = [(32 + 8 * len(group) + 4 * each * k, 4 * each) for k in range(len(group))]
        for at in range(0, max(len(data) for *_, data in group), each):
            head = struct.pack("<iqi", number, at, len(group)) + np.array(table, "<i4").tobytes()
            pieces = (data[at : at + each].tobytes().ljust(4 * each, b"\0") for *_, data in group)
            parts += [_chunk(0x3000, head + b"".join(pieces))] * (at != lost)
    path.write_bytes(b"".join(parts))
    return path


def test_zeros_at_the_end_are_padding_whatever_the_channels_rate(tmp_path):
    first = [("EMG 1", 2000, EMG[0]), ("dead", 2000, 0 * EMG[0]), ("ACC", "148,0", EMG[1, :74])]
    recording = opened(write(tmp_path / "a.hpf", first, [("EMG 2", 1000, EMG[1, :500])]))
    assert [(c.rate, c.length) for c in recording.channels] == [
        (2000, 1000),
        (2000, 1000),
        (148, 74),
        (1000, 500),
    ]
    np.testing.assert_array_equal(values(recording, [0, 1]), [EMG[0], 0 * EMG[0]])
    np.testing.assert_array_equal(values(recording, [2]), EMG[1:, :74])


def test_a_slow_channel_that_fills_its_chunks_was_brought_up_to_the_fast_rate(tmp_path):
    held = EMG[1, :100].repeat(10)
    recording = opened(write(tmp_path / "a.hpf", [("EMG", 2000, EMG[0]), ("ACC", 200, held)]))
    assert [(c.rate, c.length) for c in recording.channels] == [(2000, 1000)] * 2


def test_a_lost_chunk_is_nan(tmp_path):
    recording = opened(write(tmp_path / "a.hpf", [("EMG", 2000, EMG[0])], lost=300))
    expected = np.where(np.arange(1000) // 300 == 1, np.nan, EMG[0])
    np.testing.assert_array_equal(values(recording)[0], expected)
    assert "1 gap" in recording.warnings[0]


def test_counts_are_named_as_unread_and_not_as_damage(tmp_path):
    with pytest.raises(EmgError, match=r"does not read .*Int16"):
        opened(write(tmp_path / "a.hpf", [("EMG", 2000, EMG[0])], kind="Int16"))
