"""The records that `save` leaves with a table, and `export` with a recording."""

import csv
import json
import posixpath
import re
import zipfile
from contextlib import suppress
from typing import Any, NamedTuple

from emgxr.errors import EmgError
from emgxr.formats.files import File

MARK = "emgxr_format"
CSVW_ENDING = "-metadata.json"  # Where CSV on the Web looks for a table's description.
# A spreadsheet takes a cell that starts with one of these for a formula.
FORMULA = r"('*[=+\-@\t\r])"
_LARGEST = 2**28


class Exported(NamedTuple):
    """A column that `export` wrote."""

    name: str
    unit: str
    kind: str  # The waveform's name for a channel, "codes" or "aux", and nothing for the time.
    labels: tuple[str, ...]


def description_name(file: File) -> str:
    return posixpath.basename(file.path.replace("\\", "/")) + CSVW_ENDING


def exported_columns(file: File) -> list[Exported]:
    """The columns of a CSV file, if the description that `export` wrote beside it still fits."""
    with suppress(OSError, EmgError, ValueError, LookupError, TypeError, RecursionError):
        document = json.loads(file.beside(description_name(file)).read(0, _LARGEST))
        if "emgxr" in document["notes"][0]["versions"] and fits(document, file):
            columns = list(map(_exported, document["tableSchema"]["columns"]))
            return columns if all(column.kind for column in columns[1:]) else []
    return []


def _exported(column: dict[str, Any]) -> Exported:
    name = re.sub(f"^'{FORMULA}", r"\1", column["titles"])
    more = column.get("schema:additionalProperty", ())
    facts = {fact["schema:name"]: str(fact["schema:value"]) for fact in more}
    labels = tuple(map(str, json.loads(facts.get("labels", "[]"))))
    return Exported(name, str(column.get("schema:unitText", "")), facts.get("kind", ""), labels)


def csvw_of(file: File) -> dict[str, Any] | None:
    """The description that `save` wrote beside a CSV table, if there is one."""
    with suppress(OSError, EmgError):
        return read_csvw(file.beside(description_name(file)))
    return None


def read_csvw(file: File) -> dict[str, Any] | None:
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        document = json.loads(file.read(0, _LARGEST))
        titles = [column["titles"] for column in document["tableSchema"]["columns"]]
        if MARK in document["notes"][0] and all(isinstance(title, str) for title in titles):
            return document
    return None


def fits(document: dict[str, Any], file: File) -> bool:
    """Whether a CSV file still has the columns described, or another has taken its name."""
    titles = [column["titles"] for column in document["tableSchema"]["columns"]]
    head = file.read(0, 64 + 8 * sum(len(title) + 1 for title in titles))
    with suppress(csv.Error):
        lines = head.decode("utf-8-sig", "replace").splitlines(keepends=True)
        return next(csv.reader(lines), None) == titles
    return False


def written_by_save(file: File) -> bool:
    """Whether a file is a table of results. Whatever is wrong with it, a reader says better."""
    suffix = posixpath.splitext(file.path)[1].lower()
    with suppress(OSError, EmgError, zipfile.BadZipFile, KeyError):
        if suffix == ".csv":
            return bool((document := csvw_of(file)) and fits(document, file))
        if suffix == ".parquet":
            import polars as pl

            with suppress(pl.exceptions.PolarsError), file.open() as stream:
                return MARK in pl.read_parquet_metadata(stream)
        if suffix == ".xlsx":
            with file.open() as stream, zipfile.ZipFile(stream) as book:
                return MARK.encode() in book.open("docProps/custom.xml").read(2**16)
    return False
