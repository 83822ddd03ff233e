import json
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import emgxr
from emgxr import EmgError, timeaxis
from emgxr.storage import contents, netcdf_store
from tests.signals import noise, ragged

FORMAT_1 = Path(__file__).parents[1] / "data" / "format-1"
both = pytest.mark.parametrize("suffix", ["zarr", "nc"])


@pytest.fixture
def study():
    labels = ["01", "P100", "Ñandú"]
    ds = ragged([3000, 1700, 0]).assign_coords(participant=labels, channel=["=zyg", "µ"])
    ds.signal.attrs["units"] = "µV"
    return emgxr.clean(ds.chunk(time=(700, 1300, 1000)), mains=50, where={"participant": labels})


def loaded(path):
    found = emgxr.load(path)
    assert found.attrs.pop("emgxr_format") == 1
    assert json.loads(found.attrs.pop("versions"))["xarray"] == xr.__version__
    return found


@both
@pytest.mark.parametrize(
    "make",
    [
        lambda ds: ds,
        lambda ds: ds.compute().transpose(),
        lambda ds: ds.isel(participant=1, channel=0, time=slice(500, None)),
        lambda ds: ds.envelope,
        emgxr.extract_features,
        emgxr.psd,
    ],
)
def test_what_is_saved_comes_back_unchanged(study, make, suffix, tmp_path):
    emgxr.save(make(study), tmp_path / f"out.{suffix}")
    xr.testing.assert_identical(loaded(tmp_path / f"out.{suffix}"), make(study))
    assert [path.name for path in tmp_path.iterdir()] == [f"out.{suffix}"]


@both
def test_a_loaded_study_is_lazy_and_can_be_worked_on_and_saved_again(study, suffix, tmp_path):
    emgxr.save(study, tmp_path / f"first.{suffix}")
    again = emgxr.load(tmp_path / f"first.{suffix}")
    assert again.signal.chunks and again.valid.dtype == bool
    emgxr.save(again.assign_coords(channel=["a much longer name", "b"]), tmp_path / "second.zarr")
    assert emgxr.load(tmp_path / "second.zarr").channel[0] == "a much longer name"
    xr.testing.assert_allclose(emgxr.extract_features(again), emgxr.extract_features(study))


def test_plain_xarray_opens_a_store_without_emgxr_or_warnings(study, tmp_path):
    emgxr.save(emgxr.extract_features(study), tmp_path / "cube.zarr")
    emgxr.save(study, tmp_path / "study.zarr")
    script = (
        "import warnings, xarray, zarr, dask.array; warnings.simplefilter('error');"
        "cube, study = (xarray.open_zarr(f'{n}.zarr').load() for n in ('cube', 'study'));"
        "print(cube.emgxr_format, study.valid.dtype, *cube.features.dims, cube.participant.item(0))"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert (done.stdout.split(), done.stderr) == (
        b"1 bool participant channel feature 01".split(),
        b"",
    )


@both
def test_format_1_always_opens(suffix):
    study, cube = (emgxr.load(FORMAT_1 / f"{name}.{suffix}") for name in ("study", "cube"))
    expected = np.arange(32.0).reshape(2, 2, 8) / 4
    expected[1, :, 6:] = np.nan
    np.testing.assert_array_equal(study.envelope, expected)
    expected[0, 1, 3] = np.nan
    np.testing.assert_array_equal(study.signal, expected)
    np.testing.assert_array_equal(study.valid, np.isfinite(expected))
    assert study.participant.values.tolist() == cube.participant.values.tolist() == ["01", "Ñandú"]
    assert (study.signal.units, study.duration.values.tolist()) == ("µV", [0.08, 0.06])
    assert cube.sel(feature="max").values.tolist() == [[1.75, 3.75], [5.25, 7.25]]
    raw = study[["signal"]].assign_attrs(steps="[]")
    again = emgxr.apply_recipe(raw, FORMAT_1 / f"cube.{suffix}")
    xr.testing.assert_allclose(again.drop_vars(set(again.coords) - set(cube.coords)), cube)


def test_a_store_that_xarray_wrote_opens_too(study, tmp_path):
    packed = {"dtype": "int16", "scale_factor": 0.001, "_FillValue": -32768}
    plain = study[["signal"]].compute()
    plain.to_zarr(tmp_path / "plain.zarr", encoding={"signal": packed}, consolidated=False)
    xr.testing.assert_allclose(emgxr.load(tmp_path / "plain.zarr"), plain, atol=0.001)


def test_a_newer_format_is_refused(tmp_path):
    shutil.copytree(FORMAT_1 / "cube.zarr", tmp_path / "new.zarr")
    zarr.open_group(tmp_path / "new.zarr").attrs["emgxr_format"] = 2
    xr.Dataset(attrs={"emgxr_format": 2}).to_netcdf(tmp_path / "new.nc")
    for name in ("new.zarr", "new.nc"):
        with pytest.raises(EmgError, match=r"format version 2.*upgrade"):
            emgxr.load(tmp_path / name)


def test_damage_is_an_error(tmp_path):
    emgxr.save(emgxr.from_array(noise(5000), 1000), tmp_path / "study.zarr")
    chunk = tmp_path / "study.zarr/signal/c/0/0/0"
    content = bytearray(chunk.read_bytes())
    content[1000] ^= 1
    chunk.write_bytes(content)
    (tmp_path / "text.nc").write_text("not netCDF")
    for name in ("study.zarr", "text.nc"):
        with pytest.raises(EmgError, match=f"{name} is damaged"):
            emgxr.load(tmp_path / name).compute()
    with pytest.raises(FileNotFoundError, match="no such"):
        emgxr.load(tmp_path / "absent.zarr")


@both
def test_padding_and_absent_recordings_take_no_room(suffix, tmp_path):
    emgxr.save(ragged([200_000, 20_000, *[0] * 6], channels=1), tmp_path / f"study.{suffix}")
    size = sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())
    assert size < 1.1 * 8 * (220_000 + 200_000)  # The samples, and the time axis.


@both
def test_a_lazy_time_axis_is_stored_whole_and_comes_back_lazy(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(timeaxis, "LONGEST_ORDINARY", 1000)
    study = emgxr.from_array(noise(5000), 1925.926).isel(time=slice(100, None))
    emgxr.save(study, tmp_path / f"long.{suffix}")
    again = loaded(tmp_path / f"long.{suffix}")
    assert timeaxis.lazy_ticks(again)
    xr.testing.assert_identical(again.sel(time=slice(1, 1.1)), study.sel(time=slice(1, 1.1)))
    with xr.open_dataset(tmp_path / f"long.{suffix}") as plain:
        np.testing.assert_array_equal(plain.time, np.arange(100, 5000) / 1925.926)


def test_a_time_axis_that_xarray_has_moved_is_not_put_back(tmp_path, monkeypatch):
    monkeypatch.setattr(timeaxis, "LONGEST_ORDINARY", 1000)
    emgxr.save(emgxr.from_array(noise(5000), 1000), tmp_path / "long.nc")
    plain = xr.load_dataset(tmp_path / "long.nc")
    moved = plain.assign_coords(time=plain.time - 2)
    emgxr.save(moved, tmp_path / "ours.nc")
    moved.to_netcdf(tmp_path / "theirs.nc")
    for name in ("ours.nc", "theirs.nc"):
        assert emgxr.load(tmp_path / name).time[0] == -2


@both
def test_coords_of_other_kinds_are_kept(suffix, tmp_path):
    coords = {
        "age": pd.interval_range(0, 60, 2),
        "wait": ("age", pd.to_timedelta([1, 2], "s")),
        "rest": ("age", [3, 4], {"units": "seconds"}),
    }
    array = xr.DataArray([1.0, 2.0], coords, "age", "rest")
    emgxr.save(array, tmp_path / f"out.{suffix}")
    emgxr.save(array, tmp_path / "out.csv")
    again = emgxr.load(tmp_path / f"out.{suffix}")
    assert again.age.values.tolist() == ["(0, 30]", "(30, 60]"]
    np.testing.assert_array_equal(again.wait, array.wait)
    assert again.rest.values.tolist() == [3, 4]
    assert pd.read_csv(tmp_path / "out.csv").wait.tolist() == [1, 2]


@both
def test_aux_variables_and_odd_names_come_back_whole(study, suffix, tmp_path):
    codes = np.where(np.isnan(study.signal[:, 0]), np.nan, np.arange(3000) // 1000)
    about = {"units": "1", "kind": "codes", "labels": '["rest", "Ñ", "=1"]'}
    dims = ("participant", "time")
    ds = study.assign(
        {
            "gesture": xr.Variable(dims, codes, about).chunk(time=900),
            "Force L/R": (dims, codes * 9.5, {"units": "N", "kind": "signal"}),
            "Force_L_R_": (dims, codes - 1, {"units": "seconds"}),
        }
    ).assign_coords({"body mass": ("participant", [60, 70, 80]), "kg/m²": 1.5, "%fat": 2})
    emgxr.save(ds, tmp_path / f"out.{suffix}")
    xr.testing.assert_identical(loaded(tmp_path / f"out.{suffix}"), ds)


@pytest.mark.parametrize(("system", "name"), [("darwin", "Duration"), ("win32", "smoker?")])
def test_names_that_a_system_has_no_folder_for_get_stand_ins(system, name, monkeypatch, tmp_path):
    monkeypatch.setattr(contents, "sys", SimpleNamespace(platform=system))
    ds = ragged([9]).assign_coords({name: 1})
    emgxr.save(ds, tmp_path / "out.zarr")
    folders = [path.name.casefold() for path in (tmp_path / "out.zarr").iterdir()]
    assert len(set(folders)) == len(folders) and "?" not in "".join(folders)
    xr.testing.assert_identical(loaded(tmp_path / "out.zarr"), ds)


@pytest.mark.parametrize("old", [False, True])
def test_appending_with_xarray_keeps_the_coords(old, tmp_path):
    store = tmp_path / "study.zarr"
    if old:
        shutil.copytree(FORMAT_1 / "study.zarr", store)
    else:
        emgxr.save(emgxr.load(FORMAT_1 / "study.zarr"), store)
    first = emgxr.load(store).compute()
    more = first.isel(participant=[1]).assign_coords(participant=np.array(["03"], object))
    with pytest.warns(UserWarning, match="Consolidated"):
        more.to_zarr(store, append_dim="participant")
    xr.testing.assert_equal(emgxr.load(store), xr.concat([first, more], "participant"))


def test_a_part_that_xarray_copied_is_not_taken_for_an_incomplete_store(tmp_path):
    emgxr.save(ragged([3000, 3000]).chunk(time=1000), tmp_path / "whole.zarr")
    plain = xr.open_zarr(tmp_path / "whole.zarr")
    plain.where(plain.time < 1).to_zarr(tmp_path / "part.zarr", consolidated=False)
    assert emgxr.load(tmp_path / "part.zarr").signal.count() == 2 * 2 * 1000


@pytest.mark.parametrize(
    ("name", "chunk"), [("study", "envelope/c/1/0/0"), ("cube", "channel/c/0")]
)
def test_a_hole_in_a_store_without_an_inventory_is_remarked(name, chunk, tmp_path):
    shutil.copytree(FORMAT_1 / f"{name}.zarr", tmp_path / "old.zarr")
    (tmp_path / "old.zarr" / chunk).unlink()
    with pytest.warns(emgxr.EmgWarning, match=f"lacks {chunk}"):
        emgxr.load(tmp_path / "old.zarr")


@pytest.mark.parametrize("size", [999, 1001])
def test_a_sound_chunk_of_another_size_is_an_error(size, tmp_path):
    for name, count in (("ours", 1000), ("other", size)):
        emgxr.save(emgxr.from_array(noise(count), 1000), tmp_path / f"{name}.zarr")
    shutil.copy(*(tmp_path / f"{name}.zarr/signal/c/0/0/0" for name in ("other", "ours")))
    with pytest.raises(EmgError, match="damaged"):
        emgxr.load(tmp_path / "ours.zarr").compute()


def test_a_change_in_a_library_is_not_called_damage(monkeypatch):
    monkeypatch.delattr(zarr, "open_group")
    with pytest.raises(AttributeError):
        emgxr.load(FORMAT_1 / "cube.zarr")


def test_on_windows_netcdf_gets_a_path_in_ascii_or_is_refused(tmp_path, monkeypatch):
    def shorten(path, buffer, size):
        buffer.value = path.replace("José", "JOS~1")
        return len(buffer.value)

    kernel32 = SimpleNamespace(GetACP=lambda: 1252, GetShortPathNameW=shorten)
    monkeypatch.setattr(netcdf_store, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr("ctypes.windll", SimpleNamespace(kernel32=kernel32), raising=False)
    assert netcdf_store._reachable("C:/José/a.nc") == "C:/JOS~1/a.nc"
    with pytest.raises(EmgError, match="beyond ASCII"):
        emgxr.save(xr.DataArray([1.0]), tmp_path / "Ñandú" / "out.nc")


def test_an_extension_that_names_no_format_is_refused(study, tmp_path, no_compute):
    with pytest.raises(EmgError, match="does not name a format"):
        emgxr.save(study, tmp_path / "study.mat")
    assert not list(tmp_path.iterdir())
