"""The same cases over local files, memory, zip, tar, HTTP and a mock of S3."""

import os
import pickle
import shutil
import sys
import threading
import time

import dask
import numpy as np
import pytest
import xarray as xr
import zarr

import emgxr
from emgxr import EmgError
from emgxr.formats.files import File, locate, status_mark
from emgxr.storage import resume
from emgxr.storage.outputs import Place
from emgxr.storage.save_load import save_beside, store_version, stored_attrs
from emgxr.study.survey import survey
from tests.storage.storages import KINDS, WRITABLE, Storage, s3_mock, web_server

HEADER = """Brain Vision Data Exchange Header File Version 1.0
[Common Infos]
DataFile={}.eeg
DataFormat=BINARY
NumberOfChannels=1
SamplingInterval=1000
[Binary Infos]
BinaryFormat=INT_16
[Channel Infos]
Ch1=EMG,,1
"""
X = np.random.default_rng(0).integers(-500, 500, (2, 1, 3000)).astype(float)
writable = pytest.mark.parametrize("storage", WRITABLE, indirect=True)


@pytest.fixture(scope="module")
def s3():
    with s3_mock():
        yield


@pytest.fixture(params=KINDS)
def storage(request, tmp_path):
    kind = request.param
    if kind == "s3":
        request.getfixturevalue("s3")
    if not kind.startswith("http"):
        yield Storage(kind, tmp_path)
        return
    pytest.importorskip("aiohttp")
    with web_server(tmp_path, ranges=kind == "http") as server:
        yield Storage(kind, tmp_path, server)


def write_recordings(folder, x):
    folder.mkdir(exist_ok=True)
    for name, samples in zip(("P 1", "P[2]"), x, strict=False):
        (folder / f"{name}.vhdr").write_text(HEADER.format(name))
        (folder / f"{name}.eeg").write_bytes(samples.astype("<i2").tobytes())


def bare(x):
    """A study with few coords, since each costs requests."""
    coords = {"time": np.arange(x.shape[-1]) / 1000}
    return xr.Dataset({"signal": (("participant", "channel", "time"), x)}, coords).chunk(time=1500)


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    """Two stores that differ in nothing but their samples."""
    folder = tmp_path_factory.mktemp("stores")
    for name, x in (("first", X), ("second", -X)):
        emgxr.save(bare(x), folder / f"{name}.zarr")
    return folder


def reused(url, output):
    """Which recordings a resumed run takes from the one before. The values must be right."""
    study, place = emgxr.open_study(url), Place.of(output)
    versions = {entry.file.name: entry.fingerprint for entry in survey(url).entries}
    peaks = study.signal.max("time")
    peaks, kept = resume.resumable(peaks, resume.fingerprints(study, peaks, versions), place, True)
    save_beside(peaks, place, True, None)
    return kept.values.tolist(), emgxr.load(output).values.ravel().tolist()


def test_threads_read_the_right_samples_and_a_change_is_noticed(storage, tmp_path):
    write_recordings(storage.folder / "raw", X)
    storage.publish()
    study = emgxr.open_study(storage.url("raw"), chunks=3000 if storage.kind == "s3" else 500)
    assert study.participant.values.tolist() == ["P 1", "P[2]"]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        np.testing.assert_array_equal(
            pickle.loads(pickle.dumps(study)).compute(num_workers=4).signal, X
        )
    finally:
        sys.setswitchinterval(interval)

    assert reused(storage.url("raw"), tmp_path / "out.nc")[0] == [False, False]
    (storage.folder / "raw/P 1.eeg").write_bytes((2 * X[0]).astype("<i2").tobytes())
    storage.publish()
    with pytest.raises(EmgError, match="has changed"):
        study.compute()
    # The members of a tar archive have no checksums, so all of them are done again.
    expected = [False, "tar" not in storage.kind], [2 * X[0].max(), X[1].max()]
    assert reused(storage.url("raw"), tmp_path / "out.nc") == expected


def test_a_store_opens_and_any_change_to_it_is_noticed(storage, stores):
    store, url = storage.folder / "s[1].zarr", storage.url("s[1].zarr")
    shutil.copytree(stores / "first.zarr", store)
    storage.publish()
    opened, version = emgxr.load(url), store_version(url)
    np.testing.assert_array_equal(opened.signal, X)
    assert store_version(url) == version and stored_attrs(url)["emgxr_format"] == 1

    zarr.open_array(store / "signal", mode="r+")[0, 0, :10] = 7
    storage.publish()
    with pytest.raises(EmgError, match="has changed"):
        opened.compute()
    opened = emgxr.load(url)
    assert opened.signal[0, 0, 0] == 7 and store_version(url) != version

    shutil.copytree(stores / "second.zarr", store, dirs_exist_ok=True)
    storage.publish()
    with pytest.raises(EmgError, match="has changed"):
        opened.compute()

    (store / "signal/c/1/0/1").unlink(missing_ok=True)
    (store / "signal/c/0/0/1").unlink()
    storage.publish()
    with pytest.raises(EmgError, match="incomplete: it lacks signal/c/0/0/1"):
        emgxr.load(url)


def test_files_that_save_wrote_open(storage):
    cube = bare(X).signal.max("time").assign_attrs(steps='[{"name": "rectify"}]').compute()
    for suffix in ("nc", "csv"):
        emgxr.save(cube, storage.folder / f"cube.{suffix}")
    storage.publish()
    xr.testing.assert_equal(emgxr.load(storage.url("cube.nc")), cube)
    assert stored_attrs(storage.url("cube.csv"))["steps"] == cube.steps
    if storage.kind not in WRITABLE:
        with pytest.raises(EmgError, match="can only be read"):
            emgxr.save(cube, storage.url("other.csv"))


@writable
@pytest.mark.parametrize("suffix", ["zarr", "csv"])
def test_a_name_is_never_taken_for_a_pattern(storage, suffix):
    plain, odd = (storage.url(f"{name}.{suffix}") for name in ("run1", "run[1]"))
    emgxr.save(xr.DataArray([1.0], name="x"), plain)
    before = storage.names()
    for value in (2.0, 3.0):
        emgxr.save(xr.DataArray([value], name="x"), odd, overwrite=True)
    assert storage.names() == sorted([*before, *(name.replace("n1", "n[1]") for name in before)])
    assert [np.ravel(emgxr.load(url))[-1] for url in (plain, odd)] == [1, 3]


@writable
def test_an_interrupted_save_leaves_no_draft_though_its_threads_go_on(storage, monkeypatch):
    begun, given_up, ended = threading.Event(), threading.Event(), threading.Event()
    write, turns = zarr.Array.__setitem__, iter(["slow", "interrupt"])

    def slow(array, region, block):
        if next(turns) == "interrupt":
            begun.wait(60)
            raise KeyboardInterrupt
        try:
            begun.set()
            given_up.wait(60)
            write(array, region, block)
        finally:
            ended.set()

    monkeypatch.setattr(zarr.Array, "__setitem__", slow)
    with pytest.raises(KeyboardInterrupt), dask.config.set(num_workers=2):
        emgxr.save(bare(X[:1]), storage.url("out.zarr"))
    given_up.set()
    assert ended.wait(60) and storage.names() == [] and not list(storage.folder.iterdir())


def test_a_hard_link_is_no_change_but_an_edit_that_keeps_the_time_is(tmp_path, stores):
    write_recordings(tmp_path / "raw", X)
    shutil.copytree(stores / "first.zarr", tmp_path / "s.zarr")
    study, stored = emgxr.open_study(tmp_path / "raw"), emgxr.load(tmp_path / "s.zarr")
    reused(tmp_path / "raw", tmp_path / "out.nc")
    time.sleep(0.02)  # File times move in ticks.
    for name in ("raw", "s.zarr"):
        shutil.copytree(tmp_path / name, tmp_path / "backup" / name, copy_function=os.link)
    np.testing.assert_array_equal(study.signal, stored.signal)
    assert reused(tmp_path / "raw", tmp_path / "out.nc")[0] == [True, True]
    if sys.platform != "win32":  # Which keeps no time of a change of status.
        study, path = emgxr.open_study(tmp_path / "raw"), tmp_path / "raw/P 1.eeg"
        before = path.stat()
        path.write_bytes(path.read_bytes()[::-1])
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        with pytest.raises(EmgError, match="has changed"):
            study.compute()
        assert reused(tmp_path / "raw", tmp_path / "out.nc")[0] == [False, True]


def test_a_file_that_shrinks_while_it_is_read_is_an_error(tmp_path):
    (tmp_path / "a.bin").write_bytes(bytes(100))
    file = File.at(tmp_path / "a.bin")
    os.truncate(file.path, 50)
    with file.open() as stream:
        for read in (file.read, lambda: stream.read(100), stream.read):
            with pytest.raises(EmgError, match="has changed"):
                read()


def test_a_file_without_any_mark_of_change_is_never_taken_for_the_same():
    assert status_mark({"size": 5}) != status_mark({"size": 5})


def test_a_faulty_server_gives_errors_and_never_samples(tmp_path, stores):
    pytest.importorskip("aiohttp")
    shutil.copytree(stores / "first.zarr", tmp_path / "s.zarr")
    write_recordings(tmp_path / "raw", X)
    with web_server(tmp_path) as server:
        study, stored = emgxr.open_study(f"{server.url}/raw"), emgxr.load(f"{server.url}/s.zarr")
        server.short = 2
        with pytest.raises(EmgError, match=r"asked for 6,000 bytes .* gave 5,998"):
            study.compute()
        server.short, server.failing = 0, "signal/c"
        with pytest.raises(EmgError, match="503"):
            stored.compute()


def test_a_server_without_ranges_sends_each_file_once(tmp_path):
    pytest.importorskip("aiohttp")
    (tmp_path / "a.bin").write_bytes(bytes(range(100)))
    with web_server(tmp_path, ranges=False) as server:
        system, path = locate(f"{server.url}/a.bin")
        file = File.at(path, system=system)
        assert [file.read(k, k + 2) for k in (0, 50, 98)] == [b"\0\1", b"23", b"bc"]
    assert server.requests.count(("GET", "/a.bin")) == 1


@pytest.mark.parametrize("inside", ["", "first.zarr"])
def test_a_zipped_store_opens_by_its_own_name(inside, stores, tmp_path):
    folders = (stores, inside) if inside else (stores / "first.zarr",)
    path = shutil.make_archive(tmp_path / "study", "zip", *folders)
    np.testing.assert_array_equal(emgxr.open_study(path).signal, X)
    os.truncate(path, 5000)
    with pytest.raises(EmgError, match="damaged"):
        emgxr.load(f"zip://{inside}::{path}")


def test_a_draft_that_was_half_removed_is_cleared_up(tmp_path):
    from emgxr.storage.atomic import _MACHINE

    for ending in ("partial", "discarded"):
        (tmp_path / f".out.nc.{_MACHINE}0123abcd.{ending}/new").mkdir(parents=True)
        os.utime(tmp_path / f".out.nc.{_MACHINE}0123abcd.{ending}", (1e9, 1e9))
    emgxr.save(xr.DataArray([1.0]), tmp_path / "out.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["out.nc"]
