"""Labels for what is left of a study once time is reduced."""

from typing import Any

import xarray as xr

from emgxr.timeaxis import sampling_rate


def labelled(ds: xr.Dataset, values: xr.Variable, name: str, /, **coords: Any) -> xr.DataArray:
    """`values` with the study's coords and attrs, and NaN for recordings that could not be read."""
    rate = {"sampling_rate": sampling_rate(ds)} if "time" in ds.dims else {}
    attrs = {**ds.attrs, **rate, **values.attrs}
    if "error" in ds.coords:
        values = values.where(ds.coords["error"].variable == "")
    gone = [dim for dim in ds.dims if dim not in values.dims]
    kept = ds.drop_dims(gone).coords
    return xr.DataArray(values, kept, name=name, attrs=attrs).assign_coords(coords)
