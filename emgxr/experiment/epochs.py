"""Cutting recordings into epochs around events."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import blank_of
from emgxr.errors import EmgError, check_choice, check_number, warn
from emgxr.events.argument import label_words, resolve, source_words
from emgxr.events.matching import match_events
from emgxr.experiment.epoch_axis import By, Slots, in_order, kind_columns
from emgxr.kernels.epoch_samples import Windows
from emgxr.record.operations import Step, operation
from emgxr.record.wording import number
from emgxr.timeaxis import first_time, sampling_rate, time_coords

# Far outside any recording, yet exact as a float and as an integer.
FARTHEST = 2.0**50


def _epoch_words(step: Step) -> str:
    sooner = ", or to an event's end where that came sooner" * bool(step.get("until"))
    return (
        f"{source_words(step['events'])}Epochs were cut from {number(step['start'])} to "
        f"{number(step['stop'])} s relative to the onsets of {label_words(step['events'])}{sooner}."
    )


@operation("Experiments", sentence=_epoch_words)
def epoch(
    ds: xr.Dataset,
    events: Any,
    start: float,
    stop: float | None = None,
    *,
    by: By = None,
    until: str | None = None,
) -> xr.Dataset:
    """Cut a stretch around each event, such as a stimulus, giving ... × epoch × channel × time.

    Each epoch runs from `start` up to `stop` seconds after its event. Time 0 is the sample nearest
    to the onset, and what lies outside the recording is NaN. With ``until="offset"``, each epoch
    ends when its event does, such as a stance, and needs no `stop`. Filter before cutting.

    `events` is a table with an `onset` column in seconds, a list of onsets, a path for
    `read_events`, or the options of `find_events`, such as ``{"names": ["trigger"]}``. Columns such
    as `participant` or `channel` say where an event belongs; without them it holds everywhere.
    Other columns become coords, and `order` gives each epoch's place in its recording, from 1.

    Epochs are lined up by condition: everyone's first "angry" trial shares an index, and so on.
    `by` names other columns than `label` to line up by. With ``by=[]``, they stay in time order.

    >>> import emgxr
    >>> study, truth = emgxr.simulate(truth=True)
    >>> epochs = emgxr.epoch(study, truth.events, -0.2, 0.8)
    >>> dict(epochs.signal.sizes)
    {'participant': 3, 'epoch': 5, 'channel': 2, 'time': 2000}
    >>> dict(emgxr.extract_features(epochs, "rms").groupby("label").mean().sizes)
    {'participant': 3, 'label': 2, 'channel': 2, 'feature': 1}
    """
    check_uncut(ds, "epoch")
    start, rate = check_number("start", start), sampling_rate(ds)
    if stop is None and until is None:
        raise EmgError('Give stop= in seconds, or until="offset" to end each epoch with its event.')
    table, record = resolve(ds, events)
    if until is not None:
        check_choice("until", until, ("offset",))
        lasted = event_ends(table, 'until="offset"') - table["onset"].to_numpy()
        stop = round(np.nanmax(lasted, initial=0), 9) if stop is None else stop
    stop = check_number("stop", stop)
    ticks = _ticks(start, stop, rate, ds.sizes["time"])
    matches = match_events(ds, table)
    by = kind_columns(by, table, matches)
    slots = Slots.of("epoch", matches, in_order(table, matches, by))

    zeros = np.floor(positions(ds, slots.pairs["onset"]) + 0.5 + 1e-6)
    windows = Windows(slots.table(zeros), ticks)
    ends = (schema.lengths(ds) - slots.spread(zeros)).clip(max=ticks.stop)
    if until:
        if endless := int(np.isnan(lasted).sum()):
            warn(f"{endless:,} of {len(table):,} events have no end, and are NaN. Check them.")
        ends = np.minimum(ends, slots.spread(np.ceil(lasted[slots.pairs["event"]] * rate - 1e-6)))
    duration = (ends / rate).where(slots.reached(ds, windows)).transpose(..., "epoch")
    duration.attrs = {"units": "s"}

    epochs = slots.cut(ds, windows, "time")
    epochs = _padded(epochs, ticks, ends) if until else epochs
    epochs = epochs.assign_coords(time_coords(ticks, rate))
    epochs = epochs.assign_coords(slots.coords(ds, table) | {"duration": duration})
    epochs = epochs.assign_coords(slots.places_in_order({*epochs.variables, *epochs.dims}))
    parameters = {"events": record, "start": start, "stop": stop, "by": by, "until": until}
    return schema.with_step(epochs, "epoch", parameters)


def event_ends(table: pd.DataFrame, option: str) -> np.ndarray:
    if "offset" not in table and "duration" not in table:
        raise EmgError(f'{option} needs a column "offset" or "duration" in events=. Add one.')
    return (table["offset"] if "offset" in table else table["onset"] + table["duration"]).to_numpy()


def _padded(epochs: xr.Dataset, ticks: range, ends: xr.Variable) -> xr.Dataset:
    """Epochs that are blank from their own ends on."""
    cut = {}
    for name in (name for name in epochs.data_vars if "time" in epochs[name].dims):
        x, time = epochs.variables[name], xr.Variable("time", np.asarray(ticks))
        own = ends.fillna(-np.inf).max([dim for dim in ends.dims if dim not in x.dims])
        if x.chunks:
            time, own = (v.chunk({d: x.chunksizes[d] for d in v.dims}) for v in (time, own))
        cut[name] = xr.Variable(x.dims, x.where(time < own, blank_of(x.dtype)).data, x.attrs)
    return epochs.assign(cut)


def check_uncut(ds: xr.Dataset, dim: str) -> None:
    schema.check_study(ds)
    if dim in ds.variables or dim in ds.dims:
        raise EmgError(
            f'This study has "{dim}" already. Cut the whole recordings, or give the old one '
            f'another name with ds.rename({dim}="block").'
        )


def positions(ds: xr.Dataset, seconds: Any) -> np.ndarray:
    """Times as samples, whole or not, from the start of the time axis."""
    rate = sampling_rate(ds)
    return np.clip(np.asarray(seconds) - first_time(ds), -FARTHEST / rate, FARTHEST / rate) * rate


def ticks_within(start: float, stop: float, rate: float) -> range:
    """The sample numbers k for which start ≤ k / rate < stop."""
    edges = np.clip([start, stop], -FARTHEST / rate, FARTHEST / rate) * rate
    return range(*(math.ceil(edge - 1e-6) for edge in edges))


def _ticks(start: float, stop: float, rate: float, size: int) -> range:
    ticks = ticks_within(start, stop, rate)
    if len(ticks) < 2:
        raise EmgError(
            f"start={start:g} to stop={stop:g} s holds {len(ticks)} samples at {rate:g} Hz, and an "
            "epoch needs 2. Give a stop that lies further after start."
        )
    if len(ticks) > max(4 * size, 60 * rate):
        raise EmgError(
            f"start={start:g} to stop={stop:g} s is far longer than the recordings "
            f"({size / rate:g} s). Give both in seconds, not in milliseconds or samples."
        )
    return ticks
