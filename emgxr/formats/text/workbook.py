"""Workbooks: each sheet is written out as text, and then read as any text is."""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import date, datetime, timedelta
from functools import lru_cache, partial
from typing import Any

from emgxr.errors import EmgError, require, suggestion
from emgxr.formats.channel_names import says_emg
from emgxr.formats.files import File
from emgxr.formats.recording import (
    MOST_UNPACKED,
    NO_HINTS,
    Hints,
    NotARecordingError,
    Recording,
    several,
)
from emgxr.formats.text.decoding import Source, check_packing
from emgxr.formats.text.opening import open_rows

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
_FEW_CELLS, _MOST_CELLS = 4_000_000, 100_000_000
_ROW_OR_CELL = re.compile(rb"<table:table-(row|cell)\b([^>]*)>")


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
    except MemoryError:
        raise EmgError(
            f"{file.name}: the workbook takes more memory than there is. Save it as CSV."
        ) from None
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
        unpacked = sum(member.file_size for member in archive.infolist())
        check_packing(file, unpacked, len(content))
        for member in archive.infolist():
            pieces = partial(_pieces, archive, member)
            # A cell that holds anything takes many bytes of XML.
            most = min(max(member.file_size, _FEW_CELLS), _MOST_CELLS)
            if unpacked > MOST_UNPACKED:
                fits = False
            elif member.filename == "content.xml":
                fits = _repeated(pieces()) <= most
            elif re.fullmatch(r"xl/worksheets/[^/]+\.xml", member.filename):
                # To look only for columns past Z is much the faster, and nearly always enough.
                fits = _spanned(pieces(), b"Z") <= most or _spanned(pieces(), b"") <= most
            else:
                continue
            if not fits:
                raise EmgError(
                    f"{file.name}: a sheet spans more than the limit of {most:,} cells for this "
                    "workbook. Delete any stray cell far from the table, or save it as CSV."
                )


def _pieces(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    """XML in pieces that part no tag."""
    rest = b""
    with archive.open(member) as sheet:
        while piece := sheet.read(2**22):
            whole, mark, rest = (rest[-4096:] + piece).rpartition(b">")
            yield whole + mark


def _spanned(pieces: Iterable[bytes], least: bytes) -> int:
    """The cells of an Excel sheet up to its last filled row and column, or column `least`."""
    column = re.compile(rb'<c r="([A-Z]{%d,3})\d+"[^>/]*>' % (len(least) + 1))
    rows, letters = 0, {least}
    for piece in pieces:
        letters.update(column.findall(piece))
        value = max(piece.rfind(b"<v>"), piece.rfind(b"<is>"), 0)
        at = max(piece.rfind(b' r="', 0, value), 0)
        if row := re.match(rb' r="[A-Z]*(\d+)', piece[at : at + 24]):
            rows = max(rows, int(row[1]))
    widest = max(letters, key=lambda name: (len(name), name))
    return rows * sum((letter - 64) * 26**at for at, letter in enumerate(reversed(widest)))


def _repeated(pieces: Iterable[bytes]) -> int:
    """The same for an OpenDocument sheet, which writes a run of like rows or cells only once."""
    rows = columns = last_row = widest = 0
    for piece in pieces:
        for kind, attributes in _ROW_OR_CELL.findall(piece):
            count = re.search(rb'number-(?:rows|columns)-repeated="(\d+)"', attributes)
            if kind == b"row":
                rows, columns = rows + (int(count[1]) if count else 1), 0
                continue
            columns += int(count[1]) if count else 1
            if b"value-type" in attributes:
                last_row, widest = rows, max(widest, columns)
    return last_row * widest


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
