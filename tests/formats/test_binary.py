"""What holds for every binary format: remote files, threads, damage and missing libraries."""

import pickle
import re
import shutil
import sys
import uuid
import warnings
from contextlib import suppress
from pathlib import Path

import fsspec
import h5py
import hdf5storage
import numpy as np
import polars as pl
import pytest
from scipy.io import savemat, wavfile

import emgxr
from emgxr.errors import EmgError, MissingLibraryError
from emgxr.formats import binary
from emgxr.formats.files import File, locate
from tests.formats import (
    test_brainvision,
    test_c3d,
    test_delsys_hpf,
    test_edf,
    test_eeglab,
    test_fif,
    test_ot_biolab,
    test_poly5,
    test_spike2,
    test_wfdb,
    test_xdf,
)
from tests.formats.test_support import edit, noise, opened, write_acq, write_xdf

DATA = noise(2, 2000)
COUNTS = (DATA * 300).astype("<i2")
VARIABLES = {"s": {"emg": DATA, "fs": 500.0, "names": np.array(["a", "b"], object)}}
TIME = np.arange(2000) / 500


def write_hdf5(path):
    with h5py.File(path, "w") as root:
        root.update(emg=DATA, fs=500)


WRITERS = {
    "a.edf": lambda path: test_edf.write(path, DATA, ["a", "b"]),
    "a.bdf": lambda path: test_edf.write(path, DATA, ["a", "b"]),
    "a.c3d": lambda path: test_c3d.write(path, DATA, ["a", "b"]),
    "a.acq": lambda path: write_acq(path, [("a", 1, COUNTS[0]), ("b", 1, COUNTS[1])]),
    "a.vhdr": lambda path: edit(
        test_brainvision.write_brainvision(path.parent, DATA),
        ("NumberOfChannels=2", "NumberOfChannels=2\nDataPoints=2000"),
    ),
    "a.hea": lambda path: test_wfdb.write_wfdb(path.parent, COUNTS),
    "a.wav": lambda path: wavfile.write(path, 500, COUNTS.T),
    "a.xdf": lambda path: write_xdf(path, [test_xdf.emg()]),
    "v5.mat": lambda path: savemat(path, VARIABLES),
    "v7.mat": lambda path: savemat(path, VARIABLES, do_compression=True),
    "v73.mat": lambda path: hdf5storage.savemat(str(path), VARIABLES, store_python_metadata=False),
    "a.poly5": lambda path: test_poly5.write(path, {"a": COUNTS[0], "b": COUNTS[1]}, pad=False),
    "a.hpf": lambda path: test_delsys_hpf.write(
        path, [(name, 500, row.astype("<f4")) for name, row in zip("ab", DATA, strict=True)]
    ),
    "a.otb+": lambda path: test_ot_biolab.write(
        path, COUNTS, [test_ot_biolab.adapter("AD", 0, 2, "x")]
    ),
    "a.smr": lambda path: test_spike2.write(
        path, [("a", [(0, COUNTS[0])]), ("b", [(0, COUNTS[1])])]
    ),
    "a.fif": lambda path: test_fif.write(path, DATA),
    "a.set": lambda path: test_eeglab.write(path, DATA, beside=True),
    "a.npy": lambda path: np.save(path, np.rec.fromarrays([TIME, *DATA], names="time,a,b")),
    "a.npz": lambda path: np.savez(path, emg=DATA, fs=500),
    "packed.npz": lambda path: np.savez_compressed(path, emg=DATA, fs=500),
    "a.h5": write_hdf5,
    "a.parquet": lambda path: pl.DataFrame(
        {"time": TIME, "a": DATA[0], "b": DATA[1]}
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


# A WAV file that is cut short cannot be told from one whose header is wrong, and gets a warning.
@pytest.mark.parametrize("path", [name for name in WRITERS if name != "a.wav"], indirect=True)
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.9])
def test_a_file_cut_short_is_refused_on_opening(path, share):
    cut = largest(path)
    content = cut.read_bytes().rstrip(b"\0")
    cut.write_bytes(content[: int(len(content) * share)])
    with pytest.raises(EmgError, match=rf"^{re.escape(cut.name)}: .*export it again"):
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


@pytest.mark.parametrize(
    "path",
    ["a.edf", "a.bdf", "a.c3d", "a.acq", "a.vhdr", "a.poly5", "a.otb+", "a.npy", "a.npz", "a.set"],
    indirect=True,
)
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
        ("a.acq", "bioread.reader"),
        ("a.hea", "wfdb"),
        ("a.wav", "soundfile"),
        ("a.xdf", "pyxdf"),
        ("v73.mat", "h5py"),
        ("a.smr", "neo.rawio"),
        ("a.fif", "mne"),
    ],
    indirect=["path"],
)
def test_a_missing_library_is_named(path, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingLibraryError, match=rf"{module.partition('.')[0]}.*\[formats\]"):
        emgxr.open_study(path)


@pytest.mark.parametrize(
    ("path", "name"),
    [
        ("a.edf", "edfio.read_edf"),
        ("a.acq", "bioread.reader.Reader.read_headers"),
        ("a.hea", "wfdb.rdheader"),
        ("a.wav", "soundfile.SoundFile"),
        ("a.xdf", "pyxdf.load_xdf"),
        ("v5.mat", "scipy.io.matlab.loadmat"),
        ("a.h5", "h5py.File"),
        ("a.smr", "neo.rawio.spike2rawio.Spike2RawIO.parse_header"),
        ("a.fif", "mne.io.read_raw_fif"),
    ],
    indirect=["path"],
)
@pytest.mark.parametrize("change", ["renamed", "other arguments"])
def test_a_change_in_a_library_is_not_called_damage(path, name, change, monkeypatch):
    def gone(*arguments, **options):
        return sys.no_such_name

    monkeypatch.setattr(name, gone if change == "renamed" else lambda *, new: None)
    with pytest.raises(MissingLibraryError, match="says nothing against the file"):
        opened(path)


@pytest.mark.parametrize("path", ["a.acq"], indirect=True)
def test_an_attribute_that_a_library_dropped_is_not_called_damage(path, monkeypatch):
    monkeypatch.delattr("bioread.reader.Reader.is_compressed")
    with pytest.raises(MissingLibraryError, match="is_compressed"):
        opened(path)


def test_no_reader_uses_a_private_name_of_a_library():
    private = {
        (module.name, name)
        for module in Path(binary.__file__).parent.rglob("*.py")
        for name in re.findall(r"(?<!self)\.(_[a-z]\w*)", module.read_text("utf-8"))
        # These two are public in named tuples.
        if name not in ("_replace", "_asdict") and f"def {name}(" not in module.read_text("utf-8")
    }
    assert private == set()


@every_format
def test_a_recording_pickles_and_holds_no_samples(path):
    packed = pickle.dumps(opened(path))
    assert len(packed) < DATA.size
    assert pickle.loads(packed).stretch([1], 5, 9)().values.shape == (1, 4)


@pytest.mark.parametrize(("scheme", "module"), [("http", "aiohttp"), ("s3", "s3fs")])
def test_a_url_without_its_library_names_the_extra(scheme, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingLibraryError, match=rf"{module}.*\[cluster\]"):
        locate(f"{scheme}://127.0.0.1/study")
