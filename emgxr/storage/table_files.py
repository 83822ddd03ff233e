"""Tables as CSV with a CSVW description, as Parquet, and as Excel workbooks."""

import codecs
import hashlib
import io
import json
import math
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd
import polars as pl
import xarray as xr

from emgxr import progress, schema
from emgxr.chunks.computing import Run
from emgxr.errors import EmgError, require, warn
from emgxr.formats.files import File
from emgxr.formats.saved_tables import CSVW_ENDING, MARK, csvw_of, fits
from emgxr.storage import frames
from emgxr.storage.contents import GATHERED_BYTES, Parts, provenance
from emgxr.storage.outputs import Place
from emgxr.storage.tidy_tables import Block, Column, Table, blocks_of

# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA = r"('*[=+\-@\t\r])"
_JSON = ("steps", "opening", "versions", "emgxr_table")
_SHEET_ROWS, _SHEET_COLUMNS, _CELL = 2**20, 2**14, 32_000
_TYPES = {"string": pl.String, "double": pl.Float64, "integer": pl.Int64, "boolean": pl.Boolean}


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
        _check_fits_sheet(obj, lengths, place.shown)
    ds = computed(obj, path.parent, run)
    order = list(obj.data_vars) if isinstance(obj, xr.Dataset) else list(ds.data_vars)
    ds = xr.Dataset({name: ds.variables[name] for name in order}, ds.coords, ds.attrs)
    table = Table(blocks_of(ds, lengths))
    record = provenance(obj)
    record |= {name: ds.attrs[name] for name in ("emgxr_table",) if name in ds.attrs}
    if rate := obj.attrs.get("sampling_rate"):
        record["sampling_rate"] = float(rate)
    if csvw:
        _write_csv(table, path, place.name)
        description = _csvw(table, record, place.name, File.at(path))
        text = json.dumps(description, ensure_ascii=False, indent=1) + "\n"
        csvw.write_text(text, encoding="utf-8", errors="backslashreplace")
    elif place.suffix == ".parquet":
        _write_parquet(table, path, place.name, record)
    else:
        _write_workbook(table, path, place, record)


def _lengths(obj: Any) -> xr.Variable | None:
    if "time" in getattr(obj, "dims", ()) and "duration" in obj.coords:
        with suppress(EmgError):  # Without an even axis nothing is known to be padding.
            return schema.lengths(obj)
    return None


def _pieces(table: Table | Block, name: str) -> Iterator[pl.DataFrame]:
    total = sum(block.count() for block in getattr(table, "blocks", [table]))
    with progress.bar(f"Writing {name}") as update:
        done = 0
        for piece in table.pieces():
            yield piece
            done += len(piece)
            if update:
                update(done, total)


def inert(text: str) -> str:
    """Text that a spreadsheet will not run."""
    return re.sub(f"^{_FORMULA}", r"'\1", text)


def _for_csv(piece: pl.DataFrame) -> pl.DataFrame:
    def plain(column: pl.Series) -> pl.Series:
        if column.dtype == pl.String:
            return column.str.replace(f"^{_FORMULA}", "'${1}")
        return column.dt.total_nanoseconds() / 1e9 if column.dtype == pl.Duration else column

    # Polars would take a name such as "^a$" for a pattern.
    return pl.DataFrame([plain(column.alias("x")).alias(inert(column.name)) for column in piece])


def _write_csv(table: Table, path: Path, name: str) -> None:
    labels = [c.variable for c in table.columns.values() if c.variable.dtype.kind in "OTU"]
    texts = (*table.columns, *(str(text) for v in labels for text in set(v.values.flat)))
    with path.open("wb") as file:
        # Without the mark, Excel reads anything but ASCII in the local code page.
        file.write(b"" if all(text.isascii() for text in texts) else codecs.BOM_UTF8)
        file.write(_for_csv(table.empty()).write_csv().encode())
        for piece in _pieces(table, name):
            file.write(_for_csv(piece).write_csv(include_header=False).encode())


def _csvw(table: Table, record: dict[str, Any], name: str, file: File) -> dict[str, Any]:
    types = _for_csv(table.empty()).dtypes
    note = {key: _parsed(value) if key in _JSON else value for key, value in record.items()}
    pairs = zip(table.columns.items(), types, strict=True)
    return {
        "@context": "http://www.w3.org/ns/csvw",
        "url": quote(name, errors="backslashreplace"),
        "tableSchema": {"columns": [_csvw_column(*pair, dtype) for pair, dtype in pairs]},
        "notes": [note | {"sha256": _checksum(file)}],
    }


def _parsed(text: Any) -> Any:
    """JSON as itself, for whoever reads the description, unless it holds NaN."""
    with suppress(ValueError, TypeError):
        json.dumps(value := json.loads(text), allow_nan=False)
        return value
    return text


def _csvw_column(title: str, column: Column, dtype: Any) -> dict[str, Any]:
    kinds = {"double": dtype.is_float(), "integer": dtype.is_integer()}
    kinds |= {"boolean": dtype == pl.Boolean, "dateTime": dtype == pl.Datetime, "string": True}
    facts = dict(column.facts)
    if column.variable.dtype.kind == "m":
        facts["units"] = "s"
    found: dict[str, Any] = {
        # CSVW allows few signs in a name. The title is what the table has.
        "name": re.sub(r"^_|[^A-Za-z0-9_%]", lambda m: f"%{ord(m[0]):02X}", quote(title)) or "%20",
        "titles": inert(title),
        "datatype": next(kind for kind, holds in kinds.items() if holds),
    }
    for fact, term in (("long_name", "dc:description"), ("units", "schema:unitText")):
        if text := facts.pop(fact, ""):
            found[term] = text
    if facts:
        others = [{"schema:name": name, "schema:value": text} for name, text in facts.items()]
        found["schema:additionalProperty"] = others
    return found


def _checksum(file: File) -> str:
    with file.open() as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()  # type: ignore[arg-type]


def _write_parquet(table: Table, path: Path, name: str, record: dict[str, Any]) -> None:
    facts = {title: column.facts for title, column in table.columns.items() if column.facts}
    metadata = {key: str(value) for key, value in record.items()}
    metadata["emgxr_columns"] = json.dumps(facts)
    folder, parts = path.with_name("parts"), []
    folder.mkdir()
    for piece in _pieces(table, name):
        parts.append(folder / f"{len(parts)}.parquet")
        with io.BytesIO() as content:  # Polars would report a full disk as a fault in the data.
            piece.write_parquet(content, metadata=metadata)
            parts[-1].write_bytes(content.getvalue())
    if len(parts) == 1:
        shutil.move(parts[0], path)
        return
    whole = pl.scan_parquet(parts, glob=False, hive_partitioning=False) if parts else None
    try:
        (table.empty().lazy() if whole is None else whole).sink_parquet(path, metadata=metadata)
    except pl.exceptions.ComputeError as error:
        raise OSError(str(error)) from error


def _check_fits_sheet(obj: Any, lengths: xr.Variable | None, shown: str) -> None:
    """A waveform's rows are known before anything is computed."""
    require("xlsxwriter", "formats", "An Excel workbook")
    arrays = obj.data_vars.values() if isinstance(obj, xr.Dataset) else [obj]
    for array in arrays:
        if "time" in getattr(array, "dims", ()):
            share = 1 if lengths is None else float(lengths.mean()) / array.sizes["time"]
            if array.size * share / array.sizes.get("feature", 1) >= _SHEET_ROWS:
                raise _too_large(shown)


def _too_large(shown: str) -> EmgError:
    return EmgError(
        f"{shown}: a sheet holds {_SHEET_ROWS - 1:,} rows of {_SHEET_COLUMNS:,} columns, and this "
        "table is larger. Save it as .csv or .parquet, or save a part."
    )


def _write_workbook(table: Table, path: Path, place: Place, record: dict[str, Any]) -> None:
    taken = {"columns", "record", "history"}  # Excel keeps the last for itself.
    with _workbook(path) as book:
        book.set_custom_property(MARK, str(record[MARK]))
        for block in table.blocks:
            title = re.sub(r"[\[\]:*?/\\'\x00-\x1f]", "_", block.name)[:24]
            title = title if table.blocks[1:] and title else "table"
            title = f"{title} {len(taken)}" if title.casefold() in taken else title
            taken.add(title.casefold())
            rows = (row for piece in _pieces(block, place.name) for row in piece.iter_rows())
            _write_sheet(book, title, list(block.columns), rows, place.shown)
        described = {name: c.facts for block in table.blocks for name, c in block.columns.items()}
        kinds = list(
            dict.fromkeys(["long_name", "units", *(k for f in described.values() for k in f)])
        )
        facts = ([name, *map(own.get, kinds)] for name, own in described.items())
        _write_sheet(book, "columns", ["column", *kinds], facts, place.shown)
        texts = {name: str(value) for name, value in record.items()}
        cells = ((n, t[k : k + _CELL]) for n, t in texts.items() for k in range(0, len(t), _CELL))
        _write_sheet(book, "record", ["name", "value"], cells, place.shown)


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    xlsxwriter = require("xlsxwriter", "formats", "An Excel workbook")
    options = {"constant_memory": True, "tmpdir": str(path.parent), "remove_timezone": True}
    content = io.BytesIO()  # It is compressed, and a sheet's size is limited.
    options["default_date_format"] = "yyyy-mm-dd hh:mm:ss"
    try:
        with xlsxwriter.Workbook(content, options) as book:
            yield book
    except xlsxwriter.exceptions.FileCreateError as error:
        raise OSError(str(error)) from error
    path.write_bytes(content.getvalue())


def _write_sheet(book: Any, name: str, titles: list[str], rows: Any, shown: str) -> None:
    if len(titles) > _SHEET_COLUMNS:
        raise _too_large(shown)
    sheet, bold = book.add_worksheet(name), book.add_format({"bold": True})
    sheet.freeze_panes(1, 0)
    sheet.set_row(0, None, bold)
    for column, title in enumerate(titles):
        sheet.set_column(column, column, min(max(len(title) + 2, 12), 40))
        _write_cell(sheet, 0, column, title)
    for row, cells in enumerate(rows, 1):
        if row == _SHEET_ROWS:
            raise _too_large(shown)
        for column, value in enumerate(cells):
            if value is not None and value != "":
                _write_cell(sheet, row, column, value)


def _write_cell(sheet: Any, row: int, column: int, value: Any) -> None:
    if hasattr(value, "total_seconds"):
        value = value.total_seconds()
    if isinstance(value, float) and math.isinf(value):
        value = str(value)
    if not isinstance(value, str):
        sheet.write(row, column, value)
    elif value.startswith("<r>") and value.endswith("</r>"):  # XlsxWriter takes this for markup.
        sheet.write_rich_string(row, column, value[:1], value[1:2], value[2:])
    else:
        sheet.write_string(row, column, value)


def table_attrs(place: Place) -> dict[str, Any]:
    """The record that a table was saved with. That of another program's table is empty."""
    file, found = place.file(), dict[str, Any]()
    if place.suffix == ".parquet":
        with file.open() as stream:
            found = {
                k: v for k, v in pl.read_parquet_metadata(stream).items() if k != "ARROW:schema"
            }
    elif place.suffix == ".xlsx":
        calamine = require("python_calamine", "formats", "An Excel workbook")
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(file.read()))
        rows = book.get_sheet_by_name("record").to_python() if "record" in book.sheet_names else []
        for name, text, *_ in (row for row in rows[1:] if row[1:]):
            found[name] = found.get(name, "") + str(text)
    elif document := csvw_of(file):
        found = dict(document["notes"][0])
        if found.pop("sha256", None) != _checksum(file):
            if not fits(document, file):
                return {}
            warn(
                f"{place.shown} has changed since it was saved, so the steps in "
                f"{place.name}{CSVW_ENDING} may not be those behind its numbers. Check them."
            )
        texts = {k: json.dumps(v, ensure_ascii=False) for k, v in found.items() if k in _JSON}
        found |= {name: text for name, text in texts.items() if not isinstance(found[name], str)}
    if not str(found.get(MARK, "")).isdecimal():
        return {}
    numbers = {MARK: int, "sampling_rate": float}
    return found | {name: kind(found[name]) for name, kind in numbers.items() if name in found}


def read_table(place: Place, attrs: dict[str, Any]) -> pd.DataFrame:
    """A CSV or Parquet table that `save` wrote, with its labels as text."""
    attrs, file = dict(attrs), place.file()
    if document := place.suffix == ".csv" and csvw_of(file):
        described = document["tableSchema"]["columns"]
        types = {c["titles"]: _TYPES.get(c.get("datatype"), pl.Datetime) for c in described}
        columns = [_as_written(column) for column in pl.read_csv(file.read(), schema=types)]
        pairs = zip(columns, described, strict=True)
        units = {column.name: about.get("schema:unitText") for column, about in pairs}
    else:
        columns = pl.read_parquet(file.read()).get_columns()
        facts = json.loads(attrs.pop("emgxr_columns", "{}"))
        units = {name: about.get("units") for name, about in facts.items()}
    frame, note = (
        pd.DataFrame({c.name: c.to_numpy() for c in columns}),
        attrs.pop("emgxr_table", ""),
    )
    units = {name: unit for name, unit in units.items() if unit}
    frame.attrs = attrs | ({"units": units} if units and not note else {})
    return frames.as_noted(frame, note) if note else frame


def _as_written(column: pl.Series) -> pl.Series:
    name = re.sub(f"^'{_FORMULA}", r"\1", column.name)
    if column.dtype == pl.String:
        column = column.alias("x").str.replace(f"^'{_FORMULA}", "${1}")
    return column.alias(name)
