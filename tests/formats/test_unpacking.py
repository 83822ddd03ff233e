"""A small file that claims to unpack to a great deal is refused, and costs little memory."""

import gzip
import struct
import tracemalloc
import zlib

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from emgxr.errors import EmgError
from emgxr.formats.binary import unpacking
from emgxr.formats.files import File
from tests.formats.test_support import opened

SIZE = 2**25


def hdf5(path):
    with h5py.File(path, "w") as root:
        root.create_dataset("emg", (SIZE, 2), "f8", chunks=(100, 2))


WRITERS = {
    "a.mat": lambda path: savemat(path, {"s": {"emg": np.zeros(SIZE // 8)}}, do_compression=True),
    "a.npz": lambda path: np.savez_compressed(path, emg=np.zeros(SIZE // 8)),
    "a.h5": hdf5,
    "a.otb+": lambda path: path.write_bytes(gzip.compress(bytes(SIZE), 1)),
    "a.xdfz": lambda path: path.write_bytes(
        gzip.compress(b"XDF:\4" + struct.pack("<IH", SIZE, 1) + bytes(SIZE), 1)
    ),
    "a.fif": lambda path: path.write_bytes(
        gzip.compress(struct.pack(">4i", 100, 31, SIZE, 0) + bytes(SIZE), 1)
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_what_would_pass_the_limit_is_refused_before_it_is_held(tmp_path, name, monkeypatch):
    WRITERS[name](tmp_path / name)
    monkeypatch.setattr(unpacking, "MOST_UNPACKED", SIZE // 2)
    monkeypatch.setattr(unpacking, "_HARMLESS", 2**16)
    monkeypatch.setattr(unpacking, "_PIECE", 2**16)
    for traced in (False, True):  # The first time imports the library.
        if traced:
            tracemalloc.start()
        with pytest.raises(EmgError, match=r"^a\..*unpacks to more than the limit"):
            opened(tmp_path / name).stretch([0], 0, 5)()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < SIZE / 8


def test_a_stream_comes_in_pieces_and_must_be_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(unpacking, "_PIECE", 400)
    content = np.random.default_rng(0).integers(0, 3, 9000, "u1").tobytes()
    (tmp_path / "a").write_bytes(b"xx" + zlib.compress(content))
    file = File.at(tmp_path / "a")
    pieces = list(unpacking.inflated_pieces(file, 2, file.size))
    assert (b"".join(pieces), max(map(len, pieces))) == (content, 400)
    with pytest.raises(ValueError, match="ends early"):
        list(unpacking.inflated_pieces(file, 2, file.size - 9))
