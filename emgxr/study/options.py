"""The options of `open_study`, checked, and as the study records them."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal

import numpy as np
import xarray as xr

from emgxr.errors import EmgError, check_choice, check_flag, check_positive
from emgxr.formats.text.decoding import check_encoding
from emgxr.study.discovery import compile_match
from emgxr.study.labels import as_label
from emgxr.study.layout import RESERVED, Layout

Names = dict[str, str]  # From the file's name for a column to the study's.
Wanted = Names | Literal["all"] | None
_EXAMPLES = {
    "channels": 'channels=["EMG_zyg", "EMG_cor"], with numbers in quotes, or channels="all"',
    "aux": 'aux=["Trigger", "Force"], with numbers in quotes',
}


@dataclass(frozen=True, slots=True)
class Options:
    layout: Layout | None
    match: re.Pattern[str] | None
    sampling_rate: float | None
    channels: Wanted
    aux: Names
    envelope: bool
    encoding: str | None
    sheets: tuple[str, ...]
    resample: float | None
    skip: bool


def check_options(
    *,
    layout: Any = None,
    match: Any = None,
    sampling_rate: Any = None,
    channels: Any = None,
    aux: Any = None,
    envelope: Any = False,
    encoding: Any = None,
    sheet: Any = None,
    resample: Any = None,
    on_error: Any = "raise",
) -> Options:
    return Options(
        None if layout is None else Layout(layout),
        None if match is None else compile_match(match),
        None if sampling_rate is None else check_positive("sampling_rate", sampling_rate),
        _wanted(channels),
        _aux(aux),
        check_flag("envelope", envelope),
        None if encoding is None else check_encoding(encoding),
        _sheets(sheet),
        None if resample is None else check_positive("resample", resample),
        check_choice("on_error", on_error, ("raise", "skip")) == "skip",
    )


def _wanted(channels: Any) -> Wanted:
    if isinstance(channels, str) and channels == "all":
        return "all"
    return None if channels is None else _names("channels", channels)


def _aux(aux: Any) -> Names:
    if aux is None or (isinstance(aux, list | tuple | dict) and not aux):
        return {}
    names = _names("aux", aux)
    for own, name in names.items():
        if name in RESERVED or "/" in name or not (name[0].isalnum() or name[0] == "_"):
            raise unfit_aux_name(own, name)
    return names


def unfit_aux_name(own: str, name: str) -> EmgError:
    other = re.sub(r"\W+", "_", name).strip("_") + "_aux"
    return EmgError(
        f'"{name}" cannot name a variable of this study. Rename it as it is loaded, as in '
        f'aux={{"{own}": "{other.lstrip("_")}"}}.'
    )


def _names(option: str, given: Any) -> Names:
    items = given.values.tolist() if isinstance(given, xr.DataArray) else given
    if isinstance(items, Mapping):
        pairs = [(_number_as_text(own), name) for own, name in items.items()]
    else:
        several = isinstance(items, Iterable) and not isinstance(items, str)
        pairs = [(name, name) for name in (items if several else [items])]
    if not pairs or not all(isinstance(name, str) and name for pair in pairs for name in pair):
        raise EmgError(
            f"{option}={given!r} is not a list of names. Give one such as {_EXAMPLES[option]}. "
            f'To rename, give the name in the file and then yours: {option}={{"4": "biceps"}}.'
        )
    names: Names = {}
    for own, name in pairs:
        if own in names:
            raise EmgError(f'{option}= names "{own}" twice. Give each name once.')
        names[str(own)] = str(name)
    return names


def _number_as_text(name: Any) -> Any:
    return str(name) if isinstance(name, Integral) and not isinstance(name, bool) else name


def _sheets(sheet: Any) -> tuple[str, ...]:
    if sheet is None:
        return ()
    names = list(map(_number_as_text, sheet if isinstance(sheet, list | tuple) else [sheet]))
    if not names or not all(isinstance(name, str) for name in names):
        raise EmgError(f'sheet={sheet!r} is not the name of a sheet. Give one, as in sheet="EMG".')
    return tuple(names)


def opening_record(given: Mapping[str, Any]) -> str:
    """The options that differ from their defaults, as JSON that opens a study in the same way."""
    record: dict[str, Any] = dict(given)
    record |= {"channels": _wanted(given.get("channels")), "aux": _aux(given.get("aux"))}
    for option in ("channels", "aux"):
        names = record[option]
        if isinstance(names, dict) and list(names) == list(names.values()):
            record[option] = list(names) or None
    record["envelope"] = bool(record.get("envelope")) or None
    record["on_error"] = "skip" if record.get("on_error") == "skip" else None
    if isinstance(record.get("grid"), np.ndarray | list | tuple):
        record["grid"] = [
            list(map(as_label, row)) if np.ndim(row) else row for row in record["grid"]
        ]
    record = {name: value for name, value in record.items() if value is not None}
    # A table in memory is about people, and its columns are already the study's coords.
    if not isinstance(record.get("participants", ""), str | os.PathLike):
        del record["participants"]
    return json.dumps(record, ensure_ascii=False, default=_plain)


def reopening_record(earlier: str, given: Mapping[str, Any]) -> str:
    """The record of a saved study that is opened with more options, as if the files had been."""
    record, more = json.loads(earlier), json.loads(opening_record(given))
    channels, aux = _wanted(record.get("channels")), _aux(record.get("aux"))
    for option in ("channels", "aux"):
        if isinstance(wanted := _wanted(more.get(option)), dict):
            first = channels if isinstance(channels, dict) else {}
            first = first | aux if option == "aux" else first
            kept = {own: own for own in wanted if own not in first.values()}
            more[option] = {
                own: wanted[new] for own, new in (first | kept).items() if new in wanted
            }
    if more.get("channels") == "all":
        del more["channels"]
    if "match" in record and "match" in more:
        more["match"] = f"^(?=.*(?:{record['match']}))(?=.*(?:{more['match']}))"
    return opening_record(record | more)


def _plain(value: Any) -> Any:
    if isinstance(value, re.Pattern):
        flags = "".join(f for f in "imsx" if value.flags & getattr(re, f.upper()))
        return f"(?{flags}){value.pattern}" if flags else value.pattern
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "to_dict") and hasattr(value, "columns"):
        index = getattr(value, "index", range(0))
        named = {"channel": list(index)} if any(isinstance(label, str) for label in index) else {}
        return named | {str(name): list(map(as_label, value[name])) for name in value.columns}
    return value.tolist() if hasattr(value, "tolist") else str(value)
