"""Nothing is lost when a save fails, is killed, or meets another."""

import errno
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import dask
import fsspec
import numpy as np
import pytest

import emgxr
from emgxr import EmgError
from emgxr.storage import atomic


def constant(value, hook=lambda: None):
    """A study of one value, which calls `hook` as each chunk is made."""
    study = emgxr.from_array(np.full(4000, float(value)), 1000).chunk(time=1000)
    data = study.signal.data.map_blocks(lambda x: (hook(), x)[1], meta=np.empty((0, 0, 0)))
    return study.assign(signal=study.signal.copy(data=data))


def values(path):
    return np.unique(emgxr.load(path).signal).tolist()


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.fixture(params=["zarr", "nc", "zarr without a swap", "zarr by URL"])
def output(request, tmp_path, monkeypatch):
    if "swap" in request.param:
        monkeypatch.setattr(atomic, "_exchange", lambda *_: False)
    if "URL" in request.param:
        return f"memory://{tmp_path.name}/out.zarr"
    return str(tmp_path / f"out.{request.param.split()[0]}")


def test_an_output_is_replaced_only_on_request(output):
    emgxr.save(constant(1), output)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        emgxr.save(constant(2), output)
    assert values(output) == [1]
    emgxr.save(constant(2), output, overwrite=True)
    assert values(output) == [2]


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_output_and_the_next_works(output, error):
    def fail():
        raise error

    emgxr.save(constant(1), output)
    with pytest.raises(type(error)):
        emgxr.save(constant(2, fail), output, overwrite=True)
    assert values(output) == [1]
    emgxr.save(constant(3), output, overwrite=True)
    assert values(output) == [3]
    system, path = fsspec.url_to_fs(output)
    assert len(system.ls(path.rpartition("/")[0])) == 1


def test_a_store_can_be_saved_onto_itself_and_is_then_not_misread(output):
    emgxr.save(constant(1), output)
    opened = emgxr.load(output)
    emgxr.save(opened + 1, output, overwrite=True)
    assert values(output) == [2]
    with pytest.raises(EmgError, match="has changed"):
        opened.compute()


KILLED = """
import os, sys, pathlib, emgxr
from emgxr.storage import atomic
from tests.storage.test_atomic import constant
if sys.argv[2] == "computing":
    emgxr.save(constant(2, lambda: os._exit(9)), sys.argv[1], overwrite=True)
atomic._exchange, move = lambda *_: False, atomic._patiently
atomic._patiently = lambda *arguments: (move(*arguments), os._exit(9))
emgxr.save(constant(2), sys.argv[1], overwrite=True)
"""


@pytest.mark.parametrize("moment", ["computing", "between two renames"])
def test_a_killed_save_leaves_the_old_output_and_is_cleared_up(moment, tmp_path):
    emgxr.save(constant(1), tmp_path / "out.zarr")
    command = [sys.executable, "-c", KILLED, str(tmp_path / "out.zarr"), moment]
    assert subprocess.run(command, cwd=Path(__file__).parents[2]).returncode == 9
    assert values(tmp_path / "out.zarr") == [1]
    emgxr.save(constant(3), tmp_path / "out.zarr", overwrite=True)
    assert values(tmp_path / "out.zarr") == [3] and names(tmp_path) == ["out.zarr"]


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
@pytest.mark.parametrize("overwrite", [False, True])
def test_two_saves_to_one_output_do_not_mix(suffix, overwrite, tmp_path):
    together, path = Barrier(2, timeout=60), tmp_path / f"out.{suffix}"

    def attempt(value):
        try:
            emgxr.save(constant(value, together.wait), path, overwrite=overwrite)
        except FileExistsError:
            return None
        return value

    with ThreadPoolExecutor(2) as pool, dask.config.set(scheduler="synchronous"):
        saved = list(filter(None, pool.map(attempt, [1, 2])))
    assert len(saved) == 1 + overwrite
    assert values(path) in [[value] for value in saved] and names(tmp_path) == [path.name]


def test_a_store_whose_copy_was_cut_short_is_refused_and_can_be_replaced(tmp_path, monkeypatch):
    url = f"memory://{tmp_path.name}/out.zarr"
    emgxr.save(constant(1), url)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(type(fsspec.filesystem("memory")), "cp_file", lambda *_: 1 / 0)
        emgxr.save(constant(2), url, overwrite=True)
    for opening in (emgxr.load, emgxr.open_study):
        with pytest.raises(EmgError, match="unfinished"):
            opening(url)
    emgxr.save(constant(3), url)
    assert values(url) == [3]


@pytest.mark.parametrize("name", ["notes.zarr", "notes.nc", "store.zarr"])
def test_overwrite_never_removes_a_folder_that_is_not_just_a_store(name, tmp_path):
    emgxr.save(constant(1), tmp_path / "store.zarr")
    (tmp_path / name).mkdir(exist_ok=True)
    (tmp_path / name / "thesis.txt").write_text("years of work")
    with pytest.raises(EmgError, match="will not be replaced"):
        emgxr.save(constant(2), tmp_path / name, overwrite=True)
    assert (tmp_path / name / "thesis.txt").read_text() == "years of work"


def test_what_a_file_manager_leaves_in_a_store_does_not_protect_it(tmp_path):
    emgxr.save(constant(1), tmp_path / "out.zarr")
    for name in (".DS_Store", "._signal"):
        (tmp_path / "out.zarr" / name).touch()
    emgxr.save(constant(2), tmp_path / "out.zarr", overwrite=True)
    assert values(tmp_path / "out.zarr") == [2]


def test_a_recording_is_never_written_to(tmp_path):
    (tmp_path / "01.csv").write_text("Time,zyg\n0,1\n0.001,2\n0.002,3\n")
    cube = emgxr.extract_features(emgxr.open_study(tmp_path), "rms")
    with pytest.raises(EmgError, match="never written to"):
        emgxr.save(cube, tmp_path / "01.csv", overwrite=True)
    for _ in range(2):
        emgxr.save(cube, tmp_path / "results" / "01.csv", overwrite=True)


FULL = """
import resource, numpy, xarray, emgxr
array = xarray.DataArray(numpy.random.default_rng(0).normal(size=9000))
resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))
for suffix in ("zarr", "nc", "csv", "parquet", "xlsx"):
    try:
        emgxr.save(array, f"out.{suffix}")
    except OSError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on a file's size")
def test_a_full_disk_is_named_in_every_format(tmp_path):
    done = subprocess.run([sys.executable, "-c", FULL], cwd=tmp_path, capture_output=True)
    assert done.stdout.count(b"the disk has room") == 5 and not names(tmp_path)
