"""WAV, as SciPy and soundfile write it."""

import numpy as np
import pytest
import soundfile
from scipy.io import wavfile

import emgxr
from tests.formats.test_support import counts, names, noise, opened, values


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "f4", "f8"])
def test_wav_keeps_the_counts_that_scipy_wrote(tmp_path, dtype):
    data = (noise(500, 3) * 20 + 128).astype(dtype)
    wavfile.write(tmp_path / "a.wav", 4000, data)
    recording = opened(tmp_path / "a.wav")
    assert (names(recording), recording.channels[0].rate) == (["1", "2", "3"], 4000)
    np.testing.assert_array_equal(values(recording), data.T - (128.0 if dtype == "u1" else 0))


@pytest.mark.parametrize("container", ["WAVEX", "RF64"])
def test_wav_of_24_bits_keeps_its_counts(tmp_path, container):
    data = counts(500, 2).astype("i4") * 1001
    soundfile.write(tmp_path / "a.wav", data * 256, 4000, "PCM_24", format=container)
    np.testing.assert_array_equal(values(opened(tmp_path / "a.wav")), data.T)


def with_size(path, size, tail=b""):
    wavfile.write(path, 1000, counts(3000))
    data = path.read_bytes()
    path.write_bytes(data[:40] + size.to_bytes(4, "little") + data[44:] + tail)
    return opened(path)


@pytest.mark.parametrize("size", [0, 2, 3000, 6002, 24000, 2**32 - 1])
def test_a_wrong_length_in_the_header_hides_no_sample(tmp_path, size):
    recording = with_size(tmp_path / "a.wav", size)
    np.testing.assert_array_equal(values(recording)[0], counts(3000))
    assert len(recording.warnings) == (size != 2**32 - 1)
    assert all(f"{size:,} bytes" in text and "3 s" in text for text in recording.warnings)


@pytest.mark.parametrize(
    "tail",
    [b"note" + (2000).to_bytes(4, "little") + b"x" * 2000, b"ID3" + b"\4" * 2000, bytes(4096)],
    ids=["chunk", "tag", "zeros"],
)
def test_what_follows_the_samples_is_not_signal(tmp_path, tail):
    recording = with_size(tmp_path / "a.wav", 6000, tail)
    assert (recording.channels[0].length, recording.warnings) == (3000, ())


def test_spike_recorders_markers_are_events(tmp_path):
    wavfile.write(tmp_path / "a.wav", 1000, counts(3000))
    (tmp_path / "a-events.txt").write_bytes(b"# Marker ID,\tTime (in s)\r\n2,\t1.5\r\n1,\t0.25\r\n")
    assert opened(tmp_path / "a.wav").events() == [(0.25, 0, "1"), (1.5, 0, "2")]
    assert emgxr.open_study(tmp_path).source.values.tolist() == ["a.wav"]
