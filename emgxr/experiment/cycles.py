"""Cycles of movement, each stretched to 0–100%."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, check_choice, check_count, listing, warn
from emgxr.events.argument import resolve
from emgxr.events.matching import match_events
from emgxr.experiment.epoch_axis import By, Slots, in_order, kind_columns
from emgxr.experiment.epochs import check_uncut, positions
from emgxr.kernels.epoch_samples import Windows
from emgxr.record.operations import Step, operation
from emgxr.record.wording import joined
from emgxr.timeaxis import sampling_rate

_MOST_POINTS = 100_001


def _time_normalize_words(step: Step) -> str:
    same = f" with the same {joined(step['by'])}" if step.get("by") else ""
    end = f"the next{same}" if step["until"] == "next" else "its end"
    return (
        f"Cycles, each from the onset of an event to {end}, were interpolated linearly to "
        f"{step['points']} points from 0 to 100%."
    )


@operation("Experiments", sentence=_time_normalize_words)
def time_normalize(
    ds: xr.Dataset, events: Any, *, points: int = 101, until: str = "next", by: By = None
) -> xr.Dataset:
    """Map the cycles between events to 0–100%, giving ... × cycle × channel × percent.

    A cycle runs from an event to the next with the same `label`, such as from one left heel strike
    to the next. `by` names other columns that must be the same; with ``by=[]`` any event ends a
    cycle. With ``until="offset"``, each event is a cycle that ends at its `offset`, or after its
    `duration`. `events` is as in `epoch`.

    Values are interpolated linearly at `points` even steps, both ends included, so smooth first
    and read `envelope`. The coords `onset` and `duration` give each cycle's own, in seconds.

    >>> import emgxr, numpy as np
    >>> ramp = emgxr.from_array(np.arange(1000.0), 100)
    >>> emgxr.time_normalize(ramp, [1, 2, 4], points=3).signal.squeeze().values
    array([[100., 150., 200.],
           [200., 300., 400.]])
    """
    check_uncut(ds, "cycle")
    check_uncut(ds, "percent")
    points = check_count("points", points, least=2, most=_MOST_POINTS)
    check_choice("until", until, ("next", "offset"))
    table, record = resolve(ds, events)
    matches = match_events(ds, table)
    by = kind_columns(by, table, matches)
    pairs = in_order(table, matches, by)
    pairs = _until_next(pairs, table, by) if until == "next" else _until_offset(pairs, table)
    slots = Slots.of("cycle", matches, pairs)

    first, last = positions(ds, pairs["onset"]), positions(ds, pairs["end"])
    windows = Windows(
        slots.table(first),
        range(points),
        np.stack([0 * (t := slots.table((last - first) / (points - 1))), 0 * t, t], -1)[
            ..., None, :
        ],
    )
    duration = slots.spread(pairs["end"] - pairs["onset"])
    duration = duration.where(slots.reached(ds, windows)).transpose(..., "cycle")
    duration.attrs = {"units": "s"}

    percent = ("percent", np.arange(points) * 100 / (points - 1), {"units": "%"})
    coords = slots.coords(ds, table) | {"duration": duration, "percent": percent}
    parameters = {"events": record, "points": points, "until": until, "by": by}
    cycles = slots.cut(ds, windows, "percent").assign_coords(coords)
    cycles = cycles.assign_attrs(sampling_rate=sampling_rate(ds))
    return schema.with_step(cycles, "time_normalize", parameters)


def _until_next(pairs: pd.DataFrame, table: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    series = pairs.groupby(["line", "kind"])["onset"]
    cycles = pairs.assign(end=series.shift(-1)).dropna(subset="end").reset_index(drop=True)
    same = f" with the same {' and '.join(by)}" if by else ""
    if not len(cycles):
        remedy = "by=[] to end a cycle at any event, or " if by else ""
        raise EmgError(
            f"No recording has two events{same}, so there is no cycle. Give {remedy}"
            'until="offset" if each event has an end of its own.'
        )
    if len(twice := cycles[cycles["end"] == cycles["onset"]]):
        raise EmgError(
            f"Two events{same} lie at {twice['onset'].iloc[0]:g} s in one recording, which makes a "
            "cycle of no length. Leave one out, as with events.drop_duplicates()."
        )
    alone = pairs[~pairs["line"].isin(cycles["line"])].drop_duplicates("event")
    if len(alone):
        rows = listing(alone["event"])
        warn(
            f"{len(alone):,} of {len(table):,} events (rows {rows}, from 0) lie in recordings "
            f"that have no two events{same}, and so no cycle. Check that none is missing."
        )
    return cycles


def _until_offset(pairs: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    if "offset" not in table and "duration" not in table:
        raise EmgError('until="offset" needs a column "offset" or "duration" in events=. Add one.')
    ends = table["offset"] if "offset" in table else table["onset"] + table["duration"]
    cycles = pairs.assign(end=ends.to_numpy()[pairs["event"]])
    if len(endless := cycles[~(cycles["end"] > cycles["onset"])]):
        raise EmgError(
            f"The event at {endless['onset'].iloc[0]:g} s has no end after its onset, which "
            'until="offset" needs. Leave out such events, or give until="next".'
        )
    return cycles
