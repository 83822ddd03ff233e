"""CSV that a spreadsheet will not run, and its description in CSV on the Web (CSVW)."""

import codecs
import hashlib
import json
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

import polars as pl

from emgxr.errors import warn
from emgxr.formats.files import File
from emgxr.formats.saved_tables import CSVW_ENDING, FORMULA, csvw_of, fits
from emgxr.storage.tidy_tables import Table

_JSON = ("steps", "opening", "rejections", "versions", "emgxr_table")
_TYPES = {"string": pl.String, "double": pl.Float64, "integer": pl.Int64, "boolean": pl.Boolean}


def inert(text: str) -> str:
    """Text that a spreadsheet will not run."""
    return re.sub(f"^{FORMULA}", r"'\1", text)


def _for_csv(piece: pl.DataFrame) -> pl.DataFrame:
    def plain(column: pl.Series) -> pl.Series:
        if column.dtype == pl.String:
            return column.str.replace(f"^{FORMULA}", "'${1}")
        return column.dt.total_nanoseconds() / 1e9 if column.dtype == pl.Duration else column

    # Polars would take a name such as "^a$" for a pattern.
    return pl.DataFrame([plain(column.alias("x")).alias(inert(column.name)) for column in piece])


def write_csv(table: Table, pieces: Iterable[pl.DataFrame], path: Path) -> None:
    labels = [c.variable for c in table.columns.values() if c.variable.dtype.kind in "OTU"]
    texts = (*table.columns, *(str(text) for v in labels for text in set(v.values.flat)))
    with path.open("wb") as file:
        # Without the mark, Excel reads anything but ASCII in the local code page.
        file.write(b"" if all(text.isascii() for text in texts) else codecs.BOM_UTF8)
        file.write(_for_csv(table.empty()).write_csv().encode())
        for piece in pieces:
            file.write(_for_csv(piece).write_csv(include_header=False).encode())


def describe_csv(table: Table, path: Path, csvw: Path, name: str, record: dict[str, Any]) -> None:
    """Describe the table that was written to `path`, and will be called `name`."""
    columns = []
    for (title, column), dtype in zip(
        table.columns.items(), _for_csv(table.empty()).dtypes, strict=True
    ):
        kinds = {"double": dtype.is_float(), "integer": dtype.is_integer()}
        kinds |= {"boolean": dtype == pl.Boolean, "dateTime": dtype == pl.Datetime}
        kind = next((kind for kind, holds in kinds.items() if holds), "string")
        seconds = {"units": "s"} if column.variable.dtype.kind == "m" else {}
        columns.append(csvw_column(inert(title), column.facts | seconds, kind))
    write_csvw(csvw, name, columns, record | {"sha256": _checksum(File.at(path))})


def write_csvw(path: Path, name: str, columns: list[Any], record: dict[str, Any]) -> None:
    document = {
        "@context": "http://www.w3.org/ns/csvw",
        "url": quote(name, errors="backslashreplace"),
        "tableSchema": {"columns": columns},
        "notes": [
            {key: _parsed(value) if key in _JSON else value for key, value in record.items()}
        ],
    }
    text = json.dumps(document, ensure_ascii=False, indent=1) + "\n"
    path.write_bytes(text.encode(errors="backslashreplace"))


def _parsed(text: Any) -> Any:
    """JSON as itself, for whoever reads the description, unless it holds NaN."""
    with suppress(ValueError, TypeError):
        json.dumps(value := json.loads(text), allow_nan=False)
        return value
    return text


def csvw_column(title: str, facts: dict[str, str], datatype: str) -> dict[str, Any]:
    # CSVW allows few signs in a name. The title is what the table has.
    name = re.sub(r"^_|[^\w%]", lambda m: f"%{ord(m[0]):02X}", quote(title, errors="replace"))
    found: dict[str, Any] = {"name": name or "%20", "titles": title, "datatype": datatype}
    facts = {fact: text for fact, text in facts.items() if text}
    for fact, term in (("long_name", "dc:description"), ("units", "schema:unitText")):
        if fact in facts:
            found[term] = facts.pop(fact)
    if facts:
        others = [{"schema:name": fact, "schema:value": text} for fact, text in facts.items()]
        found["schema:additionalProperty"] = others
    return found


def _checksum(file: File) -> str:
    with file.open() as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()  # type: ignore[call-overload]


def csv_record(file: File) -> dict[str, Any]:
    """The record in a table's description, unless another table has taken its name."""
    if not (document := csvw_of(file)):
        return {}
    found = dict(document["notes"][0])
    if found.pop("sha256", None) != _checksum(file):
        if not fits(document, file):
            return {}
        warn(
            f"{file.name} has changed since it was saved, so the steps in {file.name}{CSVW_ENDING} "
            "may not be those behind its numbers. Check them."
        )
    parsed = (name for name in _JSON if not isinstance(found.get(name, ""), str))
    return found | {name: json.dumps(found[name], ensure_ascii=False) for name in parsed}


def read_csv(file: File) -> tuple[list[pl.Series], dict[str, str]]:
    """The columns of a table that has a description, and their units."""
    described = (csvw_of(file) or {})["tableSchema"]["columns"]
    types = {c["titles"]: _TYPES.get(c.get("datatype"), pl.Datetime) for c in described}
    columns = [_as_written(column) for column in pl.read_csv(file.read(), schema=types)]
    pairs = zip(columns, described, strict=True)
    return columns, {column.name: about.get("schema:unitText") for column, about in pairs}


def _as_written(column: pl.Series) -> pl.Series:
    name = re.sub(f"^'{FORMULA}", r"\1", column.name)
    if column.dtype == pl.String:
        column = column.alias("x").str.replace(f"^'{FORMULA}", "${1}")
    return column.alias(name)
