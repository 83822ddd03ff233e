"""Tables as Excel workbooks: a sheet a block, one that explains the columns, and the record."""

import io
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from emgxr.errors import EmgError, require
from emgxr.formats.files import File
from emgxr.formats.saved_tables import MARK
from emgxr.storage.outputs import Place
from emgxr.storage.tidy_tables import Table, shown_pieces

_SHEET_ROWS, _SHEET_COLUMNS, _CELL = 2**20, 2**14, 32_000


def check_fits_sheet(obj: Any, lengths: xr.Variable | None, shown: str) -> None:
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


def write_workbook(table: Table, path: Path, place: Place, record: dict[str, Any]) -> None:
    taken = {"columns", "record", "history"}  # Excel keeps the last for itself.
    with _workbook(path) as book:
        book.set_custom_property(MARK, str(record[MARK]))
        for block in table.blocks:
            title = re.sub(r"[\[\]:*?/\\'\x00-\x1f]", "_", block.name)[:24]
            title = title if table.blocks[1:] and title else "table"
            title = f"{title} {len(taken)}" if title.casefold() in taken else title
            taken.add(title.casefold())
            rows = (row for piece in shown_pieces(block, place.name) for row in piece.iter_rows())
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


def workbook_record(file: File) -> dict[str, Any]:
    calamine = require("python_calamine", "formats", "An Excel workbook")
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(file.read()))
    rows = book.get_sheet_by_name("record").to_python() if "record" in book.sheet_names else []
    found: dict[str, Any] = {}
    for name, text, *_ in (row for row in rows[1:] if row[1:]):
        found[name] = found.get(name, "") + str(text)
    return found
