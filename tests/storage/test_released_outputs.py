"""What 0.1.0 wrote still opens, and replays to its own numbers."""

from pathlib import Path

import pytest
import xarray as xr

import emgxr

FOLDER = Path(__file__).parents[1] / "data" / "format-1" / "results"
SIZES = {
    "epochs": {"participant": 2, "epoch": 3, "channel": 2, "time": 300},
    "cycles": {"participant": 2, "cycle": 1, "channel": 2, "percent": 21},
    "windows": {"participant": 2, "window": 4, "channel": 2, "feature": 4},
    "spectra": {"participant": 2, "channel": 2, "frequency": 51},
}


@pytest.mark.parametrize("name", SIZES)
def test_both_kinds_of_store_open_whole(name):
    zarr, netcdf = (emgxr.load(FOLDER / f"{name}.{suffix}").compute() for suffix in ("zarr", "nc"))
    assert dict(zarr.sizes) == SIZES[name]
    xr.testing.assert_equal(zarr, netcdf)
    assert "processed with emgxr 0.1.0" in emgxr.describe(zarr)


@pytest.mark.parametrize("name", SIZES)
@pytest.mark.parametrize("form", ["zarr", "nc", "toml", "loaded", "saved again"])
def test_an_output_or_recipe_replays_to_its_own_numbers(name, form, tmp_path):
    stored = emgxr.load(FOLDER / f"{name}.zarr")
    emgxr.save(stored, tmp_path / "again.toml")
    recipe = {"loaded": stored, "saved again": tmp_path / "again.toml"}
    found = emgxr.apply_recipe(
        emgxr.load(FOLDER / "raw.nc"), recipe.get(form, FOLDER / f"{name}.{form}")
    )
    added = set(found.coords) - set(stored.coords)
    xr.testing.assert_allclose(found.drop_vars(added), stored, rtol=1e-10, atol=1e-14)


def test_a_table_replays_to_its_own_numbers():
    found = emgxr.apply_recipe(emgxr.load(FOLDER / "raw.nc"), FOLDER / "windows.parquet")
    stored = emgxr.load(FOLDER / "windows.zarr")
    xr.testing.assert_allclose(found.variable, stored.variable, rtol=1e-10)
