"""A recording as CSV, or as an OpenSim storage file."""

import codecs
import json
import re
from pathlib import Path
from typing import Any, BinaryIO

import polars as pl

from emgxr.exports.recordings import Recording, distinct
from emgxr.formats.saved_tables import CSVW_ENDING
from emgxr.storage.csv_tables import csvw_column, inert, write_csvw


def write_csv(recording: Recording, path: Path, record: dict[str, Any]) -> None:
    """A column of times and one for each signal. Units and steps go in a description beside it."""
    titles = ["time", *_titles(recording, inert)]
    with path.open("wb") as file:
        file.write(b"" if "".join(titles).isascii() else codecs.BOM_UTF8)
        file.write(pl.DataFrame(schema=titles).write_csv().encode())
        _write_rows(recording, file, ",", "")
    facts = [{"units": "s"}]
    facts += [{"units": s.unit, "kind": s.kind, "labels": s.labels} for s in recording.signals]
    columns = [csvw_column(title, own, "double") for title, own in zip(titles, facts, strict=True)]
    note = record | {"sampling_rate": recording.rate}
    write_csvw(path.with_name(path.name + CSVW_ENDING), path.name, columns, note)


def write_sto(recording: Recording, path: Path, record: dict[str, Any]) -> None:
    titles = ["time", *_titles(recording, lambda name: re.sub(r"\s", "_", name))]
    units = ",".join(["s", *(re.sub(r"[\s,=]", "_", s.unit) for s in recording.signals)])
    degrees = any(signal.unit in ("°", "deg", "degrees") for signal in recording.signals)
    header = [
        "EMG",
        "version=1",
        f"nRows={recording.length}",
        f"nColumns={len(titles)}",
        f"inDegrees={'yes' if degrees else 'no'}",
        f"columnUnits={units}",
        f"writtenBy=emgxr {json.loads(record['versions'])['emgxr']}",
        "endheader",
        "\t".join(titles),
    ]
    with path.open("wb") as file:
        file.write("".join(f"{line}\n" for line in header).encode(errors="backslashreplace"))
        _write_rows(recording, file, "\t", "NaN")


def _titles(recording: Recording, fit: Any) -> list[str]:
    return distinct((signal.name for signal in recording.signals), fit, taken=["time"])


def _write_rows(recording: Recording, file: BinaryIO, separator: str, missing: str) -> None:
    for times, values in recording.pieces():
        columns = [pl.Series(str(k), x, nan_to_null=True) for k, x in enumerate([times, *values])]
        rows = pl.DataFrame(columns)
        file.write(
            rows.write_csv(include_header=False, separator=separator, null_value=missing).encode()
        )


def write_events(recording: Recording, path: Path) -> None:
    """Beside the recording, where `read_events` looks. Onsets count from its first sample."""
    if recording.events is None or recording.events.empty:
        return
    table = recording.events.assign(onset=recording.events["onset"] - recording.start)
    if recording.start:  # After crop or epoch, the recording's column of times does not start at 0.
        table.insert(3, "file_time", recording.events["onset"], allow_duplicates=True)
    table = table.map(lambda cell: inert(cell) if isinstance(cell, str) else cell)
    text = table.rename(columns=inert).to_csv(index=False, lineterminator="\n")
    encoding = "utf-8" if text.isascii() else "utf-8-sig"
    path.with_name(f"{path.stem}_events.csv").write_bytes(text.encode(encoding, "backslashreplace"))
