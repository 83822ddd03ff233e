"""A table with a row for each participant, as coords."""

import os
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from emgxr.errors import EmgError, listing
from emgxr.formats.files import File, locate
from emgxr.formats.tables import read_frame
from emgxr.formats.text.column_titles import keys as simple_titles
from emgxr.study.labels import as_label, loose_label
from emgxr.study.layout import RESERVED

_KEYS = ("participant_id", "participant", "subject_id", "subject", "sub", "id")
_MISSING = ("", "n/a", "na", "nan", "null", "-", ".", "?", "#n/a", "#div/0!", "#value!", "#num!")
_LEADING_ZERO = re.compile(r"0\d+")


def participant_coords(
    table: Any, axes: Mapping[str, Sequence[str]], encoding: str | None = None
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Each column's values in the order of the participants, and warnings about those it lacks."""
    name, frame = as_frame(table, "participants", _KEYS, encoding)
    if "participant" not in axes:
        raise EmgError(f'{name}: this study has no dim "participant". Name one in its layout=.')
    labels = axes["participant"]
    keys, columns = _split(frame, labels)
    rows = _rows_of(labels, keys, name)
    if max(rows) < 0:
        raise EmgError(
            f"{name}: its participants ({listing(keys, 4)}) are none of the study's "
            f'({listing(labels, 4)}). Put the study\'s labels in a column named "participant".'
        )
    coords = {
        _coord_name(str(column), axes): _values(columns[column], rows) for column in columns.columns
    }
    lacking = [label for label, row in zip(labels, rows, strict=True) if row < 0]
    notice = f'{name} has no row for participant {listing(lacking)}, whose coords are NaN or "".'
    return coords, [notice] * bool(lacking) + _about_words(name, coords)


def _about_words(name: str, coords: Mapping[str, np.ndarray]) -> list[str]:
    """A warning for columns of numbers that one stray word has turned into text."""
    odd = []
    for title, values in coords.items():
        cells = [cell for cell in values if cell] if values.dtype == object else []
        words = [cell for cell in cells if not re.fullmatch(r"-?[0-9]*\.?[0-9]+", cell)]
        if words and 2 * len(words) < len(cells):
            odd.append(f'"{title}" (for "{words[0][:20]}")')
    notice = (
        f"{name}: these columns are kept as text, though most of their cells are numbers: "
        f"{listing(odd)}. To get numbers, mend or empty the other cells."
    )
    return [notice] * bool(odd)


def as_frame(
    table: Any, option: str, titles: Sequence[str], encoding: str | None = None
) -> tuple[str, pd.DataFrame]:
    """A table in a file or in memory, and what messages call it. A file's cells stay text."""
    if isinstance(table, str | os.PathLike):
        system, path = locate(table)
        table = File.at(path, system=system)
    name = table.name if isinstance(table, File) else f"{option}="
    try:
        in_file = isinstance(table, File)
        frame = read_frame(table, titles, encoding) if in_file else _from_memory(table)
    except EmgError:
        raise
    except (ValueError, TypeError) as error:
        raise EmgError(
            f"{name}: this is not a table ({str(error).strip()}). Give a CSV, TSV or Excel file or "
            "a DataFrame."
        ) from error
    frame = frame.rename(columns=lambda column: str(column).strip())
    if frame.empty or frame.columns.has_duplicates:
        raise EmgError(f"{name}: the table is empty, or repeats a column's name. Mend it.")
    return name, frame


def _from_memory(table: Any) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame | pd.Series):
        return pd.DataFrame(table)
    if isinstance(table, Mapping) and all(isinstance(row, Mapping) for row in table.values()):
        return pd.DataFrame.from_dict(dict(table), orient="index")
    return pd.DataFrame(table.to_dict(as_series=False) if hasattr(table, "to_dicts") else table)


def _split(frame: pd.DataFrame, labels: Sequence[str]) -> tuple[list[str], pd.DataFrame]:
    """The labels in a table, and its other columns."""
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name:
        named = any(str(column).lower() in _KEYS for column in frame.columns)
        frame = frame.reset_index(drop=named and str(frame.index.name).lower() not in _KEYS)
    by_name = dict(zip(simple_titles(list(map(str, frame.columns))), frame.columns, strict=True))
    named_keys = [by_name[key] for key in simple_titles(_KEYS) if key in by_name]
    named_keys = named_keys or [frame.columns[0]]
    known = set(map(loose_label, labels))
    key = max(
        named_keys,
        key=lambda column: len(known & {loose_label(as_label(v)) for v in frame[column]}),
    )
    return [as_label(value) for value in frame[key]], frame.drop(columns=key)


def _rows_of(labels: Sequence[str], keys: Sequence[str], name: str) -> list[int]:
    """Each participant's row, or -1. A looser likeness counts only where it leaves no doubt."""
    if repeated := [key for key, count in Counter(keys).items() if key and count > 1]:
        raise EmgError(f'{name} has several rows for "{repeated[0]}". Keep one a participant.')
    rows = [-1] * len(labels)
    forms: list[Callable[[str], str]] = [str, lambda label: label.removeprefix("sub-"), loose_label]
    for form in forms:
        ours, theirs = Counter(map(form, labels)), Counter(map(form, keys))
        place = {form(key): row for row, key in enumerate(keys)}
        for k, label in enumerate(map(form, labels)):
            if rows[k] < 0 and ours[label] == theirs[label] == 1:
                rows[k] = place[label]
    return rows


def _coord_name(column: str, axes: Mapping[str, Any]) -> str:
    """A name that Zarr and netCDF take, and that nothing in a study or cube has."""
    name = column.replace("/", "_")
    taken = name in RESERVED or name in axes or name in ("unit", "domain", "long_name", "muscle")
    return f"participant_{name}" if taken or not name[:1].isalnum() else name


def _values(column: pd.Series, rows: Sequence[int]) -> np.ndarray:
    """Numbers where every cell is one, else text. A missing cell is NaN, or ""."""
    if column.dtype == bool and min(rows) >= 0:
        return column.to_numpy()[list(rows)]
    texts = [as_label(value) for value in column]
    texts = ["" if text.lower() in _MISSING[:2] else text for text in texts]
    present = [text for text in texts if text.lower() not in _MISSING]
    numeric = pd.to_numeric(pd.Series(present, dtype=object), errors="coerce").notna().all()
    chosen = [texts[row] if row >= 0 else "" for row in rows]
    if not numeric or any(map(_LEADING_ZERO.fullmatch, present)):
        return np.array(chosen, object)
    if all(re.fullmatch(r"-?\d{1,18}", text) for text in chosen):
        return np.array([int(text) for text in chosen], np.int64)
    return np.array([np.nan if text.lower() in _MISSING else float(text) for text in chosen])
