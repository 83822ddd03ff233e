"""Parquet, through Polars. Its columns mean what they would in a text file."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np
import polars as pl

from emgxr.formats.binary import faults
from emgxr.formats.binary.cache import remembered
from emgxr.formats.binary.stretches import stacked
from emgxr.formats.binary.unpacking import MOST_PACKING, check_unpacked
from emgxr.formats.files import File
from emgxr.formats.recording import Recording
from emgxr.formats.text import open_columns

_KIND = "Parquet"
_PANDAS_INDEX = "__index_level_0__"


def read(file: File, rate: float | None) -> Recording:
    """Open a table with a column for each channel."""
    if file.size < 12 or file.read(file.size - 4) != b"PAR1":
        raise faults.damaged(file, _KIND, "it is cut short, or of another format")
    with _table(file) as table:
        schema = table.collect_schema()
        rows = table.select(pl.len()).collect().item()
    numbers = [name for name, kind in schema.items() if kind.is_numeric() or kind == pl.Boolean]
    names = {name: name for name in numbers}
    if _PANDAS_INDEX in names:
        names[_PANDAS_INDEX] = "Sample Index" if schema[_PANDAS_INDEX].is_integer() else "Time"
    if not numbers or not rows:
        raise faults.empty(file, _KIND, "columns of numbers")
    faults.check_channel_count(file, _KIND, len(names))
    # A long recording is read in parts. One that packs far better than samples can is no such.
    if (unpacked := 8 * rows * len(names)) > MOST_PACKING * file.size:
        check_unpacked(file, unpacked)
    clocks = [name for name, kind in schema.items() if kind in (pl.Datetime, pl.Duration, pl.Time)]
    names = dict.fromkeys(clocks[:1], "Time (s)") | names
    return open_columns(
        file, _KIND, list(names.values()), rows, partial(_read, file, list(names)), rate
    )


@contextmanager
def _table(file: File) -> Iterator[pl.LazyFrame]:
    with faults.understood(file, _KIND):
        source = (
            io.BytesIO(remembered(file, None, lambda: (file.read(), file.size)))
            if file.system
            else file.path
        )
        try:
            yield pl.scan_parquet(source, glob=False, hive_partitioning=False)
        except pl.exceptions.PanicException as error:  # It is no Exception.
            raise ValueError(error) from error


def _read(
    file: File, names: list[str], columns: Sequence[int], start: int, stop: int
) -> np.ndarray:
    with _table(file) as table:
        # A name could be taken for a pattern, and a position cannot.
        order = table.collect_schema().names()
        wanted = [pl.nth(order.index(names[k])).alias(str(j)) for j, k in enumerate(columns)]
        frame = table.select(wanted).slice(start, stop - start).collect()
        return stacked([_seconds_or_values(column) for column in frame], stop - start)


def _seconds_or_values(column: pl.Series) -> np.ndarray:
    ticks = {"ms": 1e3, "us": 1e6, "ns": 1e9}[getattr(column.dtype, "time_unit", "ns")]
    if column.dtype.is_temporal():
        return column.to_physical().cast(pl.Float64).to_numpy() / ticks
    return column.cast(pl.Float64).to_numpy()
