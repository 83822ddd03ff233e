"""Keeping a part of a study: a stretch of time, or some recordings, channels or epochs."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, check_flag, check_number, warn
from emgxr.experiment.epochs import ticks_within
from emgxr.experiment.trials import Result, check_labelled, variables_of, with_variables
from emgxr.record import wording
from emgxr.record.operations import Step, operation
from emgxr.record.wording import number
from emgxr.schema import L
from emgxr.selection import Where, conditions, recorded
from emgxr.timeaxis import first_time, sampling_rate


def _crop_words(step: Step) -> str:
    start, stop = step.get("start"), step.get("stop")
    if start is None and stop is None:
        return ""
    since = "the start" if start is None else number(start) + " s" * (stop is None)
    until = "the end" if stop is None else f"{number(stop)} s"
    return f"Only the stretch from {since} to {until} was kept."


@operation("Experiments", sentence=_crop_words, arranges=True)
def crop(ds: xr.Dataset, start: float | None = None, stop: float | None = None) -> xr.Dataset:
    """Keep a stretch of each recording or epoch, such as the window in which a response is scored.

    The samples with `start` ≤ time < `stop` stay, and keep their times, so events still fit. None
    stands for an end of the time axis. Unlike ``sel``, this enters the methods paragraph.

    >>> import emgxr
    >>> emgxr.crop(emgxr.from_array([1.0, 2, 3, 4, 5], 10), 0.1, 0.4).signal.values
    array([[[2., 3., 4.]]])
    """
    schema.check_study(ds)
    rate, first, size = sampling_rate(ds), first_time(ds), ds.sizes["time"]
    start = None if start is None else check_number("start", start)
    stop = None if stop is None else check_number("stop", stop)
    end = first + size / rate
    since, until = first if start is None else start, end if stop is None else stop
    ticks = ticks_within(since - first, until - first, rate)
    kept = range(max(ticks.start, 0), min(ticks.stop, size))
    axis = f"the time axis, which runs from {first:g} up to {end:g} s"
    if len(kept) < 2:
        raise EmgError(
            f"start={since:g} to stop={until:g} s holds {len(kept)} samples of {axis}. Give a "
            "longer stretch within it, in seconds."
        )
    if len(ticks) - len(kept) > 1:
        warn(f"start={since:g} to stop={until:g} s reaches past {axis}, so less is kept.")
    part = ds.isel(time=slice(kept.start, kept.stop))
    if late := int(((schema.lengths(ds) > 0) & (schema.lengths(part) == 0)).sum()):
        warn(
            f"{late:,} of the recordings or epochs end before start={since:g} s, and are left "
            "empty. Choose an earlier start, or leave them out."
        )
    if "duration" in ds.coords:
        duration = schema.known(ds, "duration")
        ends = np.minimum(duration.values, round(first * rate + kept.stop, 4) / rate)
        part = part.assign_coords(duration=duration.copy(data=ends))
    return schema.with_step(part, "crop", {"start": start, "stop": stop})


def _select_words(step: Step) -> str:
    ranges = {name: one for name, one in step["where"].items() if isinstance(one, dict)}
    named = {name: one for name, one in step["where"].items() if name not in ranges}
    parts = (wording.selection(part, step.get("units")) for part in (named, ranges) if part)
    what = ", and within that ".join(parts)
    return f"The analysis {'left out' if step.get('exclude') else 'was limited to'} {what}."


@operation("Experiments", takes=("study", "result"), sentence=_select_words, arranges=True)
def select(ds: Result, where: Where, *, exclude: bool = False) -> Result:
    """Keep some participants, channels, trials or conditions, or with `exclude` leave them out.

    `where` maps coords to their labels, as in ``{"label": ["angry", "happy"]}``, or to a range, as
    in ``{"duration": {"max": 1.5}}``. All of its conditions must hold. No dim is lost. What cannot
    be cut away, such as one muscle of one person, becomes NaN and counts as absent. It takes a
    study, a result such as the cube, or a table, whose columns then stand for coords. Unlike
    ``sel``, this enters the methods paragraph.

    >>> import emgxr
    >>> kept = emgxr.select(emgxr.simulate(), {"participant": "02"}, exclude=True)
    >>> kept.participant.values.tolist()
    ['01', '03']
    """
    if isinstance(ds, pd.DataFrame):
        return _rows(ds, where, exclude)
    check_labelled(ds, "select")
    exclude = check_flag("exclude", exclude)
    kept = xr.Variable((), True)
    for condition in conditions(ds, where):
        kept = kept & condition
    if not where:
        raise EmgError('where= is empty. Give a condition, such as {"channel": ["EMG1"]}.')
    if exclude and not kept.values.any() and all(np.size(v) for v in where.values()):
        warn(f"where={dict(where)!r} matches nothing, so nothing is left out. Check it.")
    kept = ~kept if exclude else kept
    if not kept.values.any():
        raise EmgError(f"Nothing is left by where={dict(where)!r}, exclude={exclude}. Check them.")
    needed = {dim: kept.any([d for d in kept.dims if d != dim]).values for dim in kept.dims}
    places = {dim: np.flatnonzero(some) for dim, some in needed.items() if not some.all()}
    part, kept = ds.isel(places), kept.isel(places)
    part = part if kept.values.all() else emptied(part, kept)
    return schema.with_step(part, "select", {"where": recorded(where), "exclude": exclude})


def _rows(table: pd.DataFrame, where: Where, exclude: bool) -> pd.DataFrame:
    """`select` for a table, such as that of bursts or motor units. Its columns are the coords."""
    row = "row of the table"
    coords = {name: (row, table[name].to_numpy()) for name in table.columns}
    numbers = xr.DataArray(np.arange(len(table)), coords, row, attrs=table.attrs)
    kept = select(numbers, where, exclude=exclude)
    part = table.iloc[kept.values].reset_index(drop=True)
    part.attrs = kept.attrs
    return part


def emptied(obj: L, kept: xr.Variable) -> L:
    """`obj` with what is not `kept` made absent, so that no later step misses it."""
    variables = {}
    for name, variable in variables_of(obj).items():
        # One muscle's loss is no loss of the trigger beside it.
        own = kept.any([dim for dim in kept.dims if dim not in variable.dims])
        if not own.values.all():
            variables[name] = _blanked(variable, own, name == "valid")
    result = with_variables(obj, variables)
    inner = [dim for dim in kept.dims if dim in ("feature", "percent", "frequency", "window")]
    kept = kept.any(inner)
    if "duration" in obj.coords:
        cut = "epoch" in obj.coords or "cycle" in obj.coords
        duration = schema.known(obj, "duration")
        ends = duration.where(kept, np.nan if cut else 0.0)
        ends.attrs = dict(duration.attrs)
        order = [dim for v in variables_of(obj).values() for dim in v.dims if dim in ends.dims]
        result = result.assign_coords(duration=ends.transpose(*dict.fromkeys(order), ...))
    if "rejected" in obj.coords:
        result = result.assign_coords(rejected=schema.known(obj, "rejected").where(kept, ""))
    return result


def _blanked(variable: xr.Variable, kept: xr.Variable, is_mask: bool) -> xr.Variable:
    values = schema.as_mask(variable) if is_mask else variable
    blank: Any = {"b": False, "O": "", "U": "", "T": ""}.get(values.dtype.kind, np.nan)
    return xr.Variable(variable.dims, values.where(kept, blank).data, variable.attrs)
