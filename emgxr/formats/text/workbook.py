"""Workbooks: each sheet is written out as text, and then read as any text is."""

import io
import re
import zipfile
from dataclasses import replace
from datetime import date, datetime, timedelta
from functools import lru_cache, partial
from typing import Any

from emgxr.errors import EmgError, require, suggestion
from emgxr.formats.channel_names import says_emg
from emgxr.formats.files import File
from emgxr.formats.recording import NO_HINTS, Hints, NotARecordingError, Recording, several
from emgxr.formats.text.decoding import Source
from emgxr.formats.text.opening import open_rows

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
_MOST_CELLS = 100_000_000


def open_workbook(file: File, rate: float | None, hints: Hints = NO_HINTS) -> Recording:
    """Open each sheet that holds a table of samples. A workbook cannot be read by range."""
    texts, found = sheet_texts(file), {}
    faults: dict[str, EmgError] = {}
    for name in [sheet_named(file, given, list(texts)) for given in hints.sheets] or texts:
        source, format = (
            Source(file, render=partial(_text, file, name)),
            f'workbook (sheet "{name}")',
        )
        try:
            found[name] = open_rows(
                source, texts[name][:8192], rate, hints._replace(encoding=None), format
            )
        except EmgError as error:
            if hints.sheets or not isinstance(error, NotARecordingError):
                place = f'{file.name}, sheet "{name}"'
                faults[name] = EmgError(str(error).replace(file.name, place, 1))
    # What is left must not pass for the EMG, if it is the EMG that could not be read.
    needed = [name for name in faults if hints.sheets or not found or says_emg(name)]
    if needed and (hints.sheets or not any(map(says_emg, found))):
        raise faults[needed[0]]
    if not found:
        raise NotARecordingError(f"{file.name}: no sheet holds a recording.")
    warnings = [f"Another sheet could not be read. {fault}" for fault in faults.values()]
    return several(
        {name: replace(r, warnings=(*r.warnings, *warnings)) for name, r in found.items()}
    )


def sheet_named(file: File, given: str, names: list[str]) -> str:
    """The sheet of a name in any case, or else at a place, counted from 1."""
    loose = {name.strip().casefold(): name for name in names}
    places = {str(k): name for k, name in enumerate(names, 1)}
    found = given if given in names else loose.get(given.strip().casefold(), places.get(given))
    if found is None:
        raise EmgError(f'{file.name}: sheet="{given}" is not there. {suggestion(given, names)}')
    return found


def _text(file: File, sheet: str) -> bytes:
    return sheet_texts(file)[sheet]


@lru_cache(maxsize=2)
def sheet_texts(file: File) -> dict[str, bytes]:
    """Each sheet as UTF-8, with tabs between its cells and no quoting."""
    calamine = require("python_calamine", "formats", f"{file.name}: reading a workbook")
    content = file.read()
    try:
        _check_size(file, content)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
        return {name: _as_text(sheet) for name, sheet in sheets.items()}
    except (EmgError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in the library's Rust is no Exception.
        raise EmgError(
            f"{file.name}: the workbook cannot be read ({error}). It may be damaged or locked "
            "with a password. Save it again, or as CSV."
        ) from None


def _check_size(file: File, content: bytes) -> None:
    """The library lays a sheet out in full, so one stray cell far away could exhaust memory."""
    if not content.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in filter(re.compile(r"xl/worksheets/[^/]+\.xml").fullmatch, archive.namelist()):
            with archive.open(name) as sheet:
                corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', sheet.read(4096))
            letters, rows = corner.groups() if corner else (b"", b"0")
            columns = sum((letter - 64) * 26**at for at, letter in enumerate(reversed(letters)))
            if columns * int(rows) > _MOST_CELLS:
                raise EmgError(
                    f"{file.name}: a sheet spans more than the limit of {_MOST_CELLS:,} cells. "
                    "Save it as CSV."
                )


def _as_text(sheet: Any) -> bytes:
    """Line numbers stay those of the sheet. Empty columns on the left are dropped."""
    rows = sheet.to_python()
    above = "\n" * sheet.start[0] if rows else ""
    return (above + "".join("\t".join(map(_cell, row)) + "\n" for row in rows)).encode()


def _cell(value: object) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if type(value) is date:  # The library drops the time of a stamp at midnight.
        return f"{value} 00:00:00"
    if isinstance(value, timedelta):
        return f"{value.days} days {(datetime.min + value % timedelta(1)).time()}"
    return re.sub(r"[\t\r\n]+", " ", str(value))
