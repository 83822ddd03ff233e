"""Cubes as tidy tables: one row a recording and channel, one column a feature."""

import io
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import xarray as xr

from emgxr.chunks.computing import Run
from emgxr.errors import EmgError, listing
from emgxr.formats.files import File
from emgxr.storage.contents import Parts, provenance
from emgxr.timeaxis import Labelled

# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA = r"^([=+\-@\t\r])"


def check_tabular(obj: Labelled, name: str) -> None:
    if obj.sizes.get("feature") == 0:
        raise EmgError(f"{name}: no feature is selected, so the table has no values. Select some.")
    if "time" in obj.dims:
        raise EmgError(
            f"{name}: a table holds features, and this still has a time axis. Save it as .zarr "
            "or .nc, or call extract_features first."
        )


def write_table(obj: Labelled, path: str, suffix: str, run: Run) -> None:
    (obj,) = run(obj)
    table = _tidy(obj)
    if suffix == ".parquet":
        attrs = provenance(obj).items()
        # Polars would report a full disk as a fault in the data.
        with io.BytesIO() as content:
            table.write_parquet(content, metadata={k: str(v) for k, v in attrs if k != "emgxr_run"})
            Path(path).write_bytes(content.getvalue())
        return
    spans = pl.col(pl.Duration).dt.total_nanoseconds() / 1e9
    table = table.with_columns(_inert(pl.col(pl.String)), spans)
    table.columns = _inert(pl.Series(table.columns)).to_list()
    texts = [*table.columns, *(t for c in table.select(pl.col(pl.String)) for t in c.unique() if t)]
    # Without the mark, Excel reads anything but ASCII in the local code page.
    table.write_csv(path, include_bom=not all(text.isascii() for text in texts))


def _inert(text: Any) -> Any:
    return text.str.replace(_FORMULA, "'${1}")


def _tidy(obj: Labelled) -> pl.DataFrame:
    parts = Parts.of(obj)
    ds = parts.gathered({}).assign(parts.streamed)
    values = _value_columns(ds)
    dims = [dim for v in values.values() for dim in v.dims]
    sizes = {dim: ds.sizes[dim] for dim in dims}
    coords = [name for name in ds.coords if set(ds.variables[name].dims) <= set(sizes)]
    # The labels lead, those already selected among them.
    leading = [name for name in ("participant", *sizes, "channel") if name in (*coords, *sizes)]
    labels = {name: ds[name].variable for name in (*leading, *coords)}
    if clash := labels.keys() & values.keys():
        raise EmgError(f"{listing(clash)} is both a coord and a feature. Rename the coord.")
    columns = {str(n): v.set_dims(sizes).values.ravel() for n, v in (labels | values).items()}
    table = pl.DataFrame({n: v.tolist() if v.dtype == object else v for n, v in columns.items()})
    if "duration" in labels:
        duration = columns["duration"]
        # An epoch that ends at its event has a duration of 0, and is there all the same.
        absent = np.isnan(duration) | ((duration == 0) & ("epoch" not in ds.coords))
        table = table.filter(~absent | (columns["error"] != "" if "error" in labels else False))
    return table.fill_nan(None)


def _value_columns(ds: xr.Dataset) -> dict[Hashable, xr.Variable]:
    columns: dict[Hashable, xr.Variable] = {}
    for name in ds.data_vars:
        variable = ds.variables[name]
        if "feature" not in variable.dims:
            columns[name] = variable
            continue
        for k, feature in enumerate(ds["feature"].values):
            columns[feature if len(ds.data_vars) == 1 else f"{name}_{feature}"] = variable.isel(
                feature=k
            )
    return columns


def parquet_attrs(file: File) -> dict[str, Any]:
    return pl.read_parquet_metadata(io.BytesIO(file.read()))
