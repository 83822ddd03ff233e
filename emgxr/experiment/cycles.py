"""Cycles of movement, each stretched to 0–100%."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, check_choice, check_flag, listing, warn
from emgxr.events import gait
from emgxr.events.argument import are_contacts, resolve, source_words
from emgxr.events.matching import key_columns, match_events
from emgxr.experiment.epoch_axis import By, Slots, in_order, kind_columns
from emgxr.experiment.epochs import check_uncut, event_ends, positions
from emgxr.experiment.phases import Phases, split_names, with_knots
from emgxr.kernels.epoch_samples import Windows
from emgxr.record.operations import Step, operation
from emgxr.record.wording import joined, number
from emgxr.study.labels import as_label
from emgxr.timeaxis import sampling_rate

# A cycle so many times as long as its recording's usual one has most likely missed an event.
_DOUBLED = 1.6


def _time_normalize_words(step: Step) -> str:
    same = f" with the same {joined(step['by'])}" if step.get("by") else ""
    end = f"the next{same}" if step["until"] == "next" else "its end"
    cycles = f"Cycles, each from the onset of an event to {end}"
    by_feet = (step.get("sides") or step.get("phases")) and not step.get("splits")
    if by_feet and gait.names_strikes(step["events"].get("label", ())):
        end = "next strike" if step["until"] == "next" else "toe-off"
        cycles = f"Cycles, each from a foot strike to that foot's {end}"
    elif are_contacts(step["events"]) and step["until"] == "offset":
        cycles = "Stance phases, each from contact to toe-off"
    sentences = [
        f"{source_words(step['events'])}{cycles}, were "
        f"interpolated linearly to {np.sum(step['points'])} points from 0 to 100%."
    ]
    if step.get("sides"):
        sentences.append("Each muscle was cut by the events of its own side.")
    if phases := step.get("phases"):
        parts = [f"{name} to {number(round(share, 1))}%" for name, share in phases.items()]
        sentences.append(f"Each phase was stretched by itself: {joined(parts)} of the cycle.")
    return " ".join(sentences)


@operation("Experiments", sentence=_time_normalize_words)
def time_normalize(
    ds: xr.Dataset,
    events: Any,
    *,
    points: int | Sequence[int] = 101,
    until: str = "next",
    by: By = None,
    phases: Mapping[str, float] | Sequence[str] | None = None,
    splits: By = None,
    sides: gait.Sides = None,
) -> xr.Dataset:
    """Stretch each stride or other cycle to 0–100%, giving ... × cycle × channel × percent.

    A cycle runs from an event to the next with the same `label`, such as from one left heel strike
    to the next. `by` names other columns that must be the same; with ``by=[]`` any event ends a
    cycle. With ``until="offset"``, each event is a cycle that ends at its `offset`, or after its
    `duration`. `events` is as in `epoch`. Values are interpolated linearly at `points` steps, so
    smooth first and read `envelope`. The coords `onset` and `duration` are in seconds.

    ``phases={"stance": 60, "swing": 40}`` stretches each phase to its percent of the cycle. The
    second begins where the event ends, or at the same foot's toe-off. For other phases, `splits`
    names the labels, or the columns of times, at which they begin.

    ``sides=True`` cuts each muscle by its own side's strides, going by names such as "LSOL" and
    "Left Foot Strike". Or say which events cut which channels: ``{"F1Z": "L*", "F2Z": "R*"}``.

    >>> import emgxr, numpy as np
    >>> ramp = emgxr.from_array(np.arange(1000.0), 100)
    >>> emgxr.time_normalize(ramp, [1, 2, 4], points=3).signal.squeeze().values
    array([[100., 150., 200.],
           [200., 300., 400.]])
    >>> steps = {"onset": [1, 2], "duration": [0.7, 0.7]}
    >>> emgxr.time_normalize(ramp, steps, points=3, phases=["stance", "swing"]).signal.values
    array([[[[100., 170., 200.]]]])
    """
    check_uncut(ds, "cycle")
    check_uncut(ds, "percent")
    check_choice("until", until, ("next", "offset"))
    parts = Phases.of(phases, points)
    if sides is not None and not isinstance(sides, Mapping):
        sides = check_flag("sides", sides) or None
    table, record = resolve(ds, events)
    is_gait = sides is not None or phases is not None
    if is_gait and splits is None:
        table = gait.contacts(table, key_columns(ds, table))
    splits = split_names(parts, splits, table)
    coords: dict[Any, Any] = {}
    if sides is not None:
        table, own, sides = gait.by_side(ds, table, sides, splits)
        by, coords = by or [], {} if "side" in ds.coords else {"side": ("channel", own)}
    matches = match_events(ds, table)
    feet = gait.side_columns(table.columns.drop(matches.keys)) if is_gait and by is None else []
    by = kind_columns(by, table, matches) + feet
    pairs = starts = in_order(table, matches, by)
    if splits and "label" in table:
        starts = pairs[~table["label"].map(as_label).isin(splits).to_numpy()[pairs["event"]]]
    cycles = _until_next(starts, table, by) if until == "next" else _until_offset(starts, table)
    cycles, knots = with_knots(cycles, pairs, table, parts, splits)
    if is_gait:
        _check_lengths(cycles)
    slots = Slots.of("cycle", matches, cycles)

    places = np.stack([slots.table(knot) for knot in positions(ds, knots).T], axis=-1)
    windows = Windows(places[..., 0], range(parts.size), parts.steps(places))
    reached = slots.reached(ds, windows)
    lasted = {"duration": knots[:, -1] - knots[:, 0]}
    lasted |= dict(
        zip((f"{name}_duration" for name in parts.shares), np.diff(knots).T, strict=False)
    )
    for name, seconds in lasted.items():
        coords[name] = slots.spread(seconds.round(12)).where(reached).transpose(..., "cycle")
        coords[name].attrs = {"units": "s"}
    coords["percent"] = ("percent", np.arange(parts.size) * 100 / (parts.size - 1), {"units": "%"})
    coords |= {"phase": ("percent", parts.labels())} if parts.shares else {}

    shown = table.drop(columns="label", errors="ignore") if sides and "label" not in by else table
    result = slots.cut(ds, windows, "percent").assign_coords(coords)
    result = result.assign_coords(slots.coords(result.drop_vars("percent"), shown))
    result = result.assign_coords(slots.places_in_order({*result.variables, "repetition"}))
    options: dict[str, Any] = {"events": record, "points": parts.points, "until": until, "by": by}
    options |= {"phases": parts.shares or None, "splits": splits or None, "sides": sides}
    result = result.assign_attrs(sampling_rate=sampling_rate(ds))
    return schema.with_step(result, "time_normalize", options)


def _check_lengths(cycles: pd.DataFrame) -> None:
    lasted = cycles["end"] - cycles["onset"]
    usual = lasted.groupby([cycles["line"], cycles["kind"]]).transform("median")
    if len(long := cycles[lasted > _DOUBLED * usual].drop_duplicates(["onset", "end"])):
        warn(
            f"The cycles at {listing(f'{onset:g}' for onset in long['onset'])} s are far longer "
            "than the others of their recording, as if an event were missing. Leave them out "
            f'with select and where={{"duration": {{"max": {_DOUBLED * usual.median():.2g}}}}}.'
        )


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
    cycles = pairs.assign(end=event_ends(table, 'until="offset"')[pairs["event"]])
    open_ended = cycles[cycles["end"].isna()].drop_duplicates("onset")
    if len(open_ended) and cycles["end"].notna().any():
        times = listing(f"{onset:g}" for onset in open_ended["onset"])
        warn(f"The events at {times} s have no end, and are left out. Check that none is missing.")
        cycles = cycles.dropna(subset="end").reset_index(drop=True)
    if len(endless := cycles[~(cycles["end"] > cycles["onset"])]):
        raise EmgError(
            f"The event at {endless['onset'].iloc[0]:g} s has no end after its onset, which "
            'until="offset" needs. Leave out such events, or give until="next".'
        )
    return cycles
