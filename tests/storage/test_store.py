import json
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
import zarr

import emgxr
from emgxr import EmgError, timeaxis
from emgxr.storage import netcdf_store, zarr_store
from emgxr.storage.contents import Parts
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
    xr.testing.assert_allclose(emgxr.apply_recipe(raw, FORMAT_1 / f"cube.{suffix}"), cube)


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
def test_a_name_that_a_store_would_lose_is_refused(study, suffix, tmp_path, no_compute):
    with pytest.raises(EmgError, match='"L/R"'):
        emgxr.save(study.rename(signal="L/R"), tmp_path / f"out.{suffix}")


@pytest.mark.parametrize(("system", "name"), [("darwin", "Duration"), ("win32", "smoker?")])
def test_names_that_a_system_has_no_folder_for_are_refused(system, name, monkeypatch):
    monkeypatch.setattr(zarr_store, "sys", SimpleNamespace(platform=system))
    with pytest.raises(EmgError, match=r"save as \.nc"):
        zarr_store.write_zarr(Parts.of(ragged([9]).assign_coords({name: 1})), "out.zarr", None)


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


def test_a_table_of_variables_that_share_their_tasks(tmp_path):
    trends = emgxr.fatigue(emgxr.simulate(participants=2, trials=2, duration=4), window=0.5)
    emgxr.save(trends, tmp_path / "trends.parquet")
    table = pl.read_parquet(tmp_path / "trends.parquet")
    np.testing.assert_array_equal(table["slope"], trends.slope.values.ravel())


def test_a_table_has_a_row_a_recording_and_channel(study, tmp_path):
    cube = emgxr.extract_features(study, ["rms", "twitch_slope_fast"])
    emgxr.save(cube, tmp_path / "cube.parquet")
    table = pl.read_parquet(tmp_path / "cube.parquet")
    assert table.columns[:2] + table.columns[-2:] == [
        "participant",
        "channel",
        *cube.feature.values,
    ]
    assert table["participant"].to_list() == ["01", "01", "P100", "P100"]
    assert table["channel"].to_list() == ["=zyg", "µ"] * 2
    np.testing.assert_array_equal(table[:, -2:], cube.values[:2].reshape(4, 2))


def test_labels_stay_text_in_a_spreadsheet(tmp_path):
    labels = ["=1+1", "+a", "-b", "@c", "Ñandú", "a,b"]
    study = emgxr.from_array(-np.ones((6, 10)), 10, channel=labels)
    cube = emgxr.extract_features(study, "min").assign_coords({"=who": "-x"})
    emgxr.save(cube, tmp_path / "cube.csv")
    assert (tmp_path / "cube.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    table = pd.read_csv(tmp_path / "cube.csv")
    assert table.channel.tolist() == ["'=1+1", "'+a", "'-b", "'@c", "Ñandú", "a,b"]
    assert (table["'=who"] == "'-x").all() and (table["min"] == -1).all()


@pytest.mark.parametrize(
    ("name", "message"), [("study.csv", "time axis"), ("study.mat", "does not name a format")]
)
def test_a_format_that_does_not_fit_is_refused(study, name, message, tmp_path, no_compute):
    with pytest.raises(EmgError, match=message):
        emgxr.save(study, tmp_path / name)
    assert not list(tmp_path.iterdir())
