"""MATLAB's tables and timetables, through mat-io. One can only be read whole."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from emgxr.errors import EmgError, require
from emgxr.formats.binary import faults
from emgxr.formats.binary.arrays.tree import Cut, Numbers, Path, Table, Where, shown
from emgxr.formats.binary.cache import remembered
from emgxr.formats.binary.matlab import v5, v73
from emgxr.formats.files import File

_MOST_LABELS = 1000
_OPTION = "future.infer_string"
_LOCK = threading.Lock()  # The filters of warnings are one for all threads.


class _Decoded(NamedTuple):
    values: np.ndarray  # Rows × columns.
    names: list[str]
    units: dict[str, str]
    labels: dict[str, tuple[str, ...]]


class _Key(NamedTuple):
    path: Path

    @staticmethod
    @contextmanager
    def opened(file: File, *, again: bool) -> Iterator[Cut]:
        yield lambda key, where: key.cut(file, where)

    def decoded(self, file: File) -> _Decoded:
        return remembered(file, self.path, partial(_load, file, self.path))

    def cut(self, file: File, where: Where) -> np.ndarray:
        return self.decoded(file).values[where]


def decode(file: File, path: Path) -> Table | None:
    """None if it has no column of numbers, as when each of its cells holds a whole trial."""
    key = _Key(path)
    values, names, units, labels = key.decoded(file)
    if not values.size or len(labels) == len(names):
        return None
    matrix = Numbers(values.shape, key, partial(key.cut, file))
    return Table({name: (matrix, k) for k, name in enumerate(names)}, units, labels)


@contextmanager
def _library(file: File) -> Iterator[ModuleType]:
    """Importing mat-io changes an option of pandas, and it warns of objects that are not needed."""
    with _LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="matio")
        warnings.filterwarnings("ignore", message=".*infer_string")
        with pd.option_context(_OPTION, pd.get_option(_OPTION)):
            yield require("matio", "formats", f"{file.name}: reading a MATLAB table")


def _load(file: File, path: Path) -> tuple[_Decoded, int]:
    try:
        if not v73.is_hdf5(file):
            v5.check_objects(file)
        with _library(file) as matio, file.on_disk() as own:
            found = matio.load_from_mat(str(own), variable_names=[path[0]], add_table_attrs=True)
        for step in path:
            found = _single(found[step] if isinstance(step, str) else found.ravel("F")[step])
    except Exception as error:
        if isinstance(error, EmgError | MemoryError) or faults.is_library_change(error):
            raise
        # MATLAB does not publish the form of its objects, so this says little about the file.
        raise EmgError(
            f"{file.name}: the table {shown(path)} cannot be decoded ({error!r:.200}). Save its "
            "numbers as a matrix (table2array), or write it as CSV (writetable)."
        ) from error
    decoded = _columns(found if isinstance(found, pd.DataFrame) else pd.DataFrame())
    return decoded, decoded.values.nbytes


def _single(node: Any) -> Any:
    """A struct or a cell array with one item stands for that item, as it does in the tree."""
    while isinstance(node, np.ndarray) and node.size == 1 and node.dtype.kind in "OV":
        node = node.ravel()[0]
    return node


def _columns(frame: pd.DataFrame) -> _Decoded:
    # A variable that is a matrix becomes several columns, and then the units cannot be matched.
    stated = frame.attrs.get("VariableUnits") or frame.attrs.get("varUnits") or []
    units = dict(zip(frame.columns, stated, strict=True)) if len(stated) == frame.shape[1] else {}
    if frame.index.dtype.kind in "mM":
        frame = frame.reset_index(names="Time (s)")
    columns, labels = {}, {}
    for name, column in frame.items():
        if column.dtype.kind in "biuf":
            columns[name] = column.to_numpy(float)
        elif column.dtype.kind in "mM" and "Time (s)" not in columns and len(column):
            since = column - column.iloc[0] if column.dtype.kind == "M" else column
            columns["Time (s)"] = (since / pd.Timedelta(1, "s")).to_numpy(float)
        elif coded := _coded(column):
            columns[name], labels[name] = coded
    values = np.stack(list(columns.values()), axis=1) if columns else np.empty((0, 0))
    return _Decoded(values, list(columns), units, labels)


def _coded(column: pd.Series) -> tuple[np.ndarray, tuple[str, ...]] | None:
    """A column of categories or of a few texts, as codes and their names."""
    if column.dtype == object:
        # A cell of text comes as an array with one item.
        column = column.map(lambda c: c.item() if isinstance(c, np.ndarray) and c.size == 1 else c)
        if not all(isinstance(cell, str) for cell in column):
            return None
    categories = pd.Categorical(column)
    if column.dtype.kind in "mMc" or len(categories.categories) > _MOST_LABELS:
        return None
    codes = np.where(categories.codes < 0, np.nan, categories.codes)
    return codes, tuple(map(str, categories.categories))
