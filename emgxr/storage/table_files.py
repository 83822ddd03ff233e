"""Writing and reading a table, whichever its format."""

import io
import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import polars as pl
import xarray as xr

from emgxr import schema
from emgxr.chunks.computing import Run
from emgxr.errors import EmgError
from emgxr.formats.saved_tables import MARK
from emgxr.storage import frames
from emgxr.storage.contents import GATHERED_BYTES, Parts, provenance
from emgxr.storage.csv_tables import csv_record, describe_csv, read_csv, write_csv
from emgxr.storage.outputs import Place
from emgxr.storage.tidy_tables import Table, blocks_of, shown_pieces
from emgxr.storage.workbooks import check_fits_sheet, workbook_record, write_workbook


def computed(obj: Any, scratch: Path, run: Run) -> xr.Dataset:
    """`obj` without indexes, computed in one pass: into memory or, if large, into `scratch`."""
    parts = Parts.of(obj)
    if sum(variable.nbytes for variable in parts.streamed.values()) > GATHERED_BYTES:
        from emgxr.storage.zarr_store import staged

        return staged(parts, Place.of(scratch / "staging"), run)
    lazy = parts.lazy()
    values = run(*lazy.values(), *parts.streamed.values())
    rest = parts.gathered(dict(zip(lazy, values, strict=False)))
    return parts.joined(rest, dict(zip(parts.streamed, values[len(lazy) :], strict=True)))


def write_table(obj: Any, path: Path, place: Place, run: Run, csvw: Path | None) -> None:
    """Write a table to `path`, whose folder is scratch space, and a CSV's description to `csvw`."""
    lengths = _lengths(obj)
    if place.suffix == ".xlsx":
        check_fits_sheet(obj, lengths, place.shown)
    ds = computed(obj, path.parent, run)
    order = list(obj.data_vars) if isinstance(obj, xr.Dataset) else list(ds.data_vars)
    ds = xr.Dataset({name: ds.variables[name] for name in order}, ds.coords, ds.attrs)
    table = Table(blocks_of(ds, lengths))
    record = provenance(obj)
    record |= {name: ds.attrs[name] for name in ("emgxr_table",) if name in ds.attrs}
    if rate := obj.attrs.get("sampling_rate"):
        record["sampling_rate"] = float(rate)
    if csvw:
        write_csv(table, shown_pieces(table, place.name), path)
        describe_csv(table, path, csvw, place.name, record)
    elif place.suffix == ".parquet":
        _write_parquet(table, shown_pieces(table, place.name), path, record)
    else:
        write_workbook(table, path, place, record)


def _lengths(obj: Any) -> xr.Variable | None:
    if "time" in getattr(obj, "dims", ()) and "duration" in obj.coords:
        with suppress(EmgError):  # Without an even axis nothing is known to be padding.
            return schema.lengths(obj)
    return None


def _write_parquet(
    table: Table, pieces: Iterable[pl.DataFrame], path: Path, record: dict[str, Any]
) -> None:
    facts = {title: column.facts for title, column in table.columns.items() if column.facts}
    metadata = {key: str(value) for key, value in record.items()}
    metadata["emgxr_columns"] = json.dumps(facts)
    folder, parts = path.with_name("parts"), list[Path]()
    folder.mkdir()
    for piece in pieces:
        parts.append(folder / f"{len(parts)}.parquet")
        with io.BytesIO() as content:  # Polars would report a full disk as a fault in the data.
            piece.write_parquet(content, metadata=metadata)
            parts[-1].write_bytes(content.getvalue())
    if len(parts) == 1:
        parts[0].rename(path)
        return
    whole = pl.scan_parquet(parts, glob=False, hive_partitioning=False) if parts else None
    try:
        (table.empty().lazy() if whole is None else whole).sink_parquet(path, metadata=metadata)
    except pl.exceptions.ComputeError as error:
        raise OSError(str(error)) from error


def table_attrs(place: Place) -> dict[str, Any]:
    """The record that a table was saved with. That of another program's table is empty."""
    if place.suffix == ".parquet":
        with place.file().open() as stream:
            found: dict[str, Any] = pl.read_parquet_metadata(stream)
        found.pop("ARROW:schema", None)
    else:
        found = (csv_record if place.suffix == ".csv" else workbook_record)(place.file())
    if not str(found.get(MARK, "")).isdecimal():
        return {}
    numbers = {MARK: int, "sampling_rate": float}
    return found | {name: kind(found[name]) for name, kind in numbers.items() if name in found}


def read_table(place: Place, attrs: dict[str, Any]) -> pd.DataFrame:
    """A CSV or Parquet table that `save` wrote, with its labels as text."""
    attrs, file = dict(attrs), place.file()
    if place.suffix == ".csv":
        columns, units = read_csv(file)
    else:
        columns = pl.read_parquet(file.read()).get_columns()
        facts = json.loads(attrs.pop("emgxr_columns", "{}"))
        units = {name: about.get("units") for name, about in facts.items()}
    note = attrs.pop("emgxr_table", "")
    frame = pd.DataFrame({column.name: column.to_numpy() for column in columns})
    units = {name: unit for name, unit in units.items() if unit}
    frame.attrs = attrs | ({"units": units} if units and not note else {})
    return frames.as_noted(frame, note) if note else frame
