"""A saved study, opened with the options of `open_study`."""

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, check_choice, check_positive, listing, warn
from emgxr.storage.save_load import is_store, load
from emgxr.study.assembly import (
    Chunks,
    participant_variables,
    rechunked,
    split_chunks,
    text_variable,
)
from emgxr.study.channels import check_found, check_wanted
from emgxr.study.discovery import StudyPath, compile_match
from emgxr.study.participants import participant_coords
from emgxr.study.rates import Rate, reconcile
from emgxr.timeaxis import sampling_rate as rate_of


def names_store(path: StudyPath) -> bool:
    return isinstance(path, str | os.PathLike) and bool(os.fspath(path)) and is_store(path)


def open_stored(
    path: Any,
    *,
    layout: str | None = None,
    match: str | re.Pattern[str] | None = None,
    sampling_rate: float | None = None,
    channels: Sequence[str] | str | None = None,
    resample: float | None = None,
    participants: Any = None,
    chunks: Chunks = None,
    on_error: str = "raise",
) -> xr.Dataset:
    """Load a store that holds a study, and narrow or change it as the options say."""
    check_choice("on_error", on_error, ("raise", "skip"))
    ds = _load_study(path)
    if layout is not None:
        raise EmgError(f"{path}: a store's dims are already named. Leave layout= out.")
    if sampling_rate is not None:
        reconcile(Rate(rate_of(ds)), check_positive("sampling_rate", sampling_rate), str(path))
    if match is not None:
        ds = _matching(ds, compile_match(match), path)
    if (wanted := check_wanted(channels)) and wanted != "all":
        check_found(wanted, np.atleast_1d(ds["channel"].values) if "channel" in ds.coords else ())
        ds = ds.sel(channel=list(wanted)) if "channel" in ds.dims else ds
    if participants is not None:
        ds = _with_participants(ds, participants)
    if resample is not None:
        from emgxr.study import resampling

        ds = resampling.at_rate(ds, check_positive("resample", resample))
    along_time, others = split_chunks(chunks, tuple(ds.dims))
    return rechunked(ds, others | ({"time": along_time} if along_time else {}))


def _load_study(path: Any) -> xr.Dataset:
    ds = load(path)
    waveforms = isinstance(ds, xr.Dataset) and set(schema.WAVEFORMS) & set(ds.data_vars)
    if not waveforms or "time" not in ds.dims:
        raise EmgError(f"{path}: this store holds no recordings. Open it with emgxr.load.")
    return ds


def _matching(ds: xr.Dataset, pattern: re.Pattern[str], path: Any) -> xr.Dataset:
    """The recordings whose `source` matches. Others that share their labels become absent."""
    source = ds["source"].variable if "source" in ds.coords else xr.Variable((), "")
    hits = [bool(name and pattern.search(name)) for name in source.values.ravel().tolist()]
    if not any(hits):
        raise EmgError(
            f'{path}: match="{pattern.pattern}" fits the source of no recording '
            f"({listing(filter(None, source.values.ravel()), 3)}). Check the expression."
        )
    keep = xr.Variable(source.dims, np.reshape(hits, source.shape))
    used = {d: np.flatnonzero(keep.any([o for o in keep.dims if o != d])) for d in keep.dims}
    ds, keep = ds.isel(used), keep.isel(used)
    if (keep | (ds["source"].variable == "")).all():
        return ds
    blanks = {"source": "", "duration": 0.0, "start": np.nan, "error": "", "valid": False}
    blanks |= dict.fromkeys(schema.WAVEFORMS, np.nan)
    changed = {
        name: _blanked(ds.variables[name], keep, blank)
        for name, blank in blanks.items()
        if name in ds.variables
    }
    return ds.assign(changed).set_coords([name for name in changed if name in ds.coords])


def _blanked(variable: xr.Variable, keep: xr.Variable, blank: Any) -> xr.Variable:
    if isinstance(blank, str):
        return text_variable(keep.dims, np.where(keep, variable.transpose(*keep.dims), blank))
    blanked = xr.where(keep, variable, blank).transpose(*variable.dims, ...)
    blanked.attrs = dict(variable.attrs)
    return blanked


def _with_participants(ds: xr.Dataset, table: Any) -> xr.Dataset:
    axes = {str(dim): list(map(str, ds[dim].values)) for dim in ds.dims if dim != "time"}
    columns, notices = participant_coords(table, axes)
    for notice in notices:
        warn(notice)
    # A column that the store already holds is replaced by the newer table's.
    taken = [name for name, v in ds.variables.items() if v.dims != ("participant",)]
    return ds.assign_coords(participant_variables(columns, taken))
