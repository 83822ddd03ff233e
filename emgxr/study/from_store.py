"""A saved study, opened with the options of `open_study`."""

import os
import re
from typing import Any

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, listing, warn
from emgxr.formats.channel_names import says_codes
from emgxr.formats.recording import Channel
from emgxr.schema import text_variable
from emgxr.storage.save_load import is_store, load
from emgxr.study.assembly import (
    Chunks,
    participant_variables,
    rechunked,
    split_chunks,
)
from emgxr.study.channels import check_found, named_picks
from emgxr.study.discovery import StudyPath
from emgxr.study.grids import given_places, grid_coords
from emgxr.study.options import Options, check_options, reopening_record, unfit_aux_name
from emgxr.study.participants import participant_coords
from emgxr.study.rates import Rate, reconcile
from emgxr.timeaxis import sampling_rate as rate_of


def names_store(path: StudyPath) -> bool:
    return isinstance(path, str | os.PathLike) and bool(os.fspath(path)) and is_store(path)


def open_stored(
    path: Any, *, participants: Any = None, grid: Any = None, chunks: Chunks = None, **given: Any
) -> xr.Dataset:
    """Load a store that holds a study, and narrow or change it as the options say."""
    options, ds = check_options(**given), _load_study(path)
    if options.layout:
        raise EmgError(f"{path}: a store's dims are already named. Leave layout= out.")
    if options.encoding or options.sheets:
        option = "encoding=" if options.encoding else "sheet="
        raise EmgError(f"{path}: a store is neither text nor a workbook. Leave {option} out.")
    if options.sampling_rate:
        reconcile(Rate(rate_of(ds)), options.sampling_rate, str(path))
    if options.match:
        ds = _matching(ds, options.match, path)
    if options.envelope and "envelope" not in ds.data_vars:
        ds = ds.rename_vars(signal="envelope")
    ds = _with_columns(ds, options, path)
    if "opening" in ds.attrs:
        more = {**given, "grid": grid, "participants": participants}
        ds = ds.assign_attrs(opening=reopening_record(ds.attrs["opening"], more))
    if grid is not None:
        ds = _with_grid(ds, grid, path)
    if participants is not None:
        ds = _with_participants(ds, participants)
    if options.resample:
        from emgxr.study import resampling

        ds = resampling.at_rate(ds, options.resample)
    along_time, others = split_chunks(chunks, tuple(ds.dims))
    return rechunked(ds, others | ({"time": along_time} if along_time else {}))


def _load_study(path: Any) -> xr.Dataset:
    ds = load(path)
    waveforms = isinstance(ds, xr.Dataset) and set(schema.WAVEFORMS) & set(ds.data_vars)
    if not waveforms or "time" not in ds.dims:
        raise EmgError(f"{path}: this store holds no recordings. Open it with emgxr.load.")
    return ds


def _with_columns(ds: xr.Dataset, options: Options, path: Any) -> xr.Dataset:
    """The channels and the aux variables that are asked for. A channel may become one of those."""
    names = np.atleast_1d(ds["channel"].values).tolist() if "channel" in ds.coords else []
    if options.aux:
        ds = _with_aux(ds, options, names if "channel" in ds.dims else [], path)
    wanted = options.channels
    if not isinstance(wanted, dict):
        rest = [name for name in names if name not in options.aux]
        if len(rest) == len(names):
            return ds
        wanted = dict(zip(rest, rest, strict=True))
    if not wanted:
        raise EmgError(f"{path}: aux= takes every channel, and leaves none as EMG. Name fewer.")
    check_found("channels", wanted, names)
    picks = named_picks([Channel(name, 0, None) for name in names], wanted, "channels", path)
    labels = [wanted[names[pick]] for pick in picks]
    if "channel" not in ds.dims:
        return ds.assign_coords(channel=text_variable((), labels[0]))
    return ds.isel(channel=picks).assign_coords(channel=text_variable("channel", labels))


def _with_aux(ds: xr.Dataset, options: Options, channels: list[str], path: Any) -> xr.Dataset:
    held = schema.aux_names(ds)
    offered = [Channel(name, 0, None) for name in dict.fromkeys([*held, *channels])]
    check_found("aux", options.aux, (column.name for column in offered))
    kept = {}
    for own in (offered[k].name for k in named_picks(offered, options.aux, "aux", path)):
        if options.aux[own] in ds.coords:
            raise unfit_aux_name(own, options.aux[own])
        if own in held:
            kept[options.aux[own]] = ds[own].variable
            continue
        array = ds["signal" if "signal" in ds else "envelope"].sel(channel=own)
        unit = array["channel_unit"].item() if "channel_unit" in ds else schema.unit_of(array)
        attrs = {"units": unit, "kind": "codes" if says_codes(own) else "signal"}
        kept[options.aux[own]] = xr.Variable(array.dims, array.data, attrs)
    return ds.drop_vars(held).assign(kept)


def _with_grid(ds: xr.Dataset, grid: Any, path: Any) -> xr.Dataset:
    if "channel" not in ds.dims:
        raise EmgError(f'{path}: this study has no dim "channel". Leave grid= out.')
    names = list(map(str, ds["channel"].values))
    coords = grid_coords(given_places(grid, names, {}), names)
    return ds.drop_vars(["grid", "spacing"], errors="ignore").assign_coords(coords)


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
    blanks |= dict.fromkeys((*schema.WAVEFORMS, *schema.aux_names(ds)), np.nan)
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
