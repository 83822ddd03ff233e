"""What holds for every binary format: remote files, threads, damage and missing libraries."""

import shutil
import sys
import uuid
import warnings
from contextlib import suppress

import fsspec
import hdf5storage
import numpy as np
import polars as pl
import pytest
from scipy.io import savemat, wavfile

import emgxr
from emgxr.errors import EmgError, MissingLibraryError
from emgxr.formats.files import File
from tests.formats import test_c3d, test_edf, test_others, test_xdf
from tests.formats.test_support import noise, opened, write_acq, write_xdf

DATA = noise(2, 2000)
COUNTS = (DATA * 300).astype("<i2")
VARIABLES = {"s": {"emg": DATA, "fs": 500.0, "names": np.array(["a", "b"], object)}}
WRITERS = {
    "a.edf": lambda path: test_edf.write(path, DATA, ["a", "b"]),
    "a.bdf": lambda path: test_edf.write(path, DATA, ["a", "b"]),
    "a.c3d": lambda path: test_c3d.write(path, DATA, ["a", "b"]),
    "a.acq": lambda path: write_acq(path, [("a", 1, COUNTS[0]), ("b", 1, COUNTS[1])]),
    "a.vhdr": lambda path: test_others.edit(
        test_others.write_brainvision(path.parent, DATA),
        ("NumberOfChannels=2", "NumberOfChannels=2\nDataPoints=2000"),
    ),
    "a.hea": lambda path: test_others.write_wfdb(path.parent, COUNTS),
    "a.wav": lambda path: wavfile.write(path, 500, COUNTS.T),
    "a.xdf": lambda path: write_xdf(path, [test_xdf.emg()]),
    "v5.mat": lambda path: savemat(path, VARIABLES),
    "v7.mat": lambda path: savemat(path, VARIABLES, do_compression=True),
    "v73.mat": lambda path: hdf5storage.savemat(str(path), VARIABLES, store_python_metadata=False),
    "a.parquet": lambda path: pl.DataFrame(
        {"time": np.arange(2000) / 500, "a": DATA[0], "b": DATA[1]}
    ).write_parquet(path),
}


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folders = {name: tmp_path_factory.mktemp("original") for name in WRITERS}
    for name, write in WRITERS.items():
        write(folders[name] / name)
    return folders


@pytest.fixture
def path(request, originals, tmp_path):
    return shutil.copytree(originals[request.param], tmp_path / "Zoë [1]") / request.param


every_format = pytest.mark.parametrize("path", WRITERS, indirect=True)


def largest(path):
    return max(path.parent.iterdir(), key=lambda part: part.stat().st_size)


@every_format
def test_a_remote_file_in_chunks_on_threads_equals_the_local_one(path):
    memory, folder = fsspec.filesystem("memory"), f"/{uuid.uuid4().hex}"
    for part in path.parent.iterdir():
        memory.pipe(f"{folder}/{part.name}", part.read_bytes())
    remote = emgxr.open_study(f"memory://{folder}", chunks=301).compute(num_workers=4)
    memory.rm(folder, recursive=True)
    local = emgxr.open_study(path.parent).signal.values
    assert local.shape == (1, 2, 2000)
    assert abs(np.corrcoef(local[0, 0], DATA[0])[0, 1]) > 0.999 or path.suffix == ".xdf"
    np.testing.assert_array_equal(remote.signal, local)


@every_format
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.9])
def test_a_file_cut_short_is_refused_on_opening(path, share):
    cut = largest(path)
    cut.write_bytes(cut.read_bytes()[: int(cut.stat().st_size * share)])
    with pytest.raises(EmgError, match=rf"^{cut.name}: .*export it again"):
        opened(path)


@every_format
def test_damaged_headers_give_a_reading_or_our_own_error(path):
    sound, random = path.read_bytes(), np.random.default_rng(0)
    refused = 0
    for attempt in range(25):
        data = np.frombuffer(sound, np.uint8).copy()
        places = random.integers(0, min(data.size, 30 * 2 ** (attempt % 8)), 3)
        data[places] = random.integers(0, 256, 3)
        path.write_bytes(data[: None if attempt else 9].tobytes())
        refused += 1
        with suppress(EmgError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            recording = opened(path)
            assert recording.stretch([0], 0, 5)().values.shape == (1, 5)
            recording.events()
            refused -= 1
    assert refused


@pytest.mark.parametrize("path", ["a.edf", "a.bdf", "a.c3d", "a.acq", "a.vhdr"], indirect=True)
def test_a_stretch_reads_only_its_own_bytes(path, monkeypatch):
    task, sizes, read = opened(path).stretch([0], 1000, 1100), [], File.read

    def counted(*arguments):
        sizes.append(len(data := read(*arguments)))
        return data

    monkeypatch.setattr(File, "read", counted)
    task()
    assert 0 < sum(sizes) < largest(path).stat().st_size / 4


@pytest.mark.parametrize(
    ("path", "module"),
    [
        ("a.edf", "edfio"),
        ("a.c3d", "c3d"),
        ("a.acq", "bioread.reader"),
        ("a.hea", "wfdb"),
        ("a.wav", "soundfile"),
        ("a.xdf", "pyxdf"),
        ("v73.mat", "h5py"),
    ],
    indirect=["path"],
)
def test_a_missing_library_is_named(path, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingLibraryError, match=rf"{module.partition('.')[0]}.*\[formats\]"):
        emgxr.open_study(path)
