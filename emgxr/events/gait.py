"""Gait events and muscles by their names: which foot, and whether it lands or lifts."""

import fnmatch
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, listing, suggestion, warn
from emgxr.events.column_names import simple_name
from emgxr.selection import as_labels
from emgxr.study.labels import as_label

Sides = bool | Mapping[str, str | Sequence[str]] | None

_WORDS = dict.fromkeys(("left", "l", "lt", "lft", "links", "gauche"), "left")
_WORDS |= dict.fromkeys(("right", "r", "rt", "rgt", "rechts", "droit", "droite"), "right")
_SIDE = "(left|right|l|r)?"
_STRIKE = "hs|fs|ic|td|hc|on|(?:heel|foot)?strike|(?:initial|heel|foot)contact|touchdown|footon"
_OFF = "to|fo|lo|(?:toe|foot|lift|take)?off"
_EVENT = re.compile(rf"{_SIDE}(?:({_STRIKE})|({_OFF})){_SIDE}\d*")
_EXAMPLE = 'sides={"F1Z": ["LSOL", "LTIB"], "F2Z": "R*"}'


def _side_in(name: str) -> str:
    """The side that a word of a name gives: "Left TA", "TA_R". It is "" without one."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"\b([LR])(?=[A-Z][a-z])", r"\1 ", name))
    found = {_WORDS[word] for word in simple_name(" ".join(words)).split("_") if word in _WORDS}
    return found.pop() if len(found) == 1 else ""


def _event(label: str) -> tuple[str, str]:
    """A label's side, and "strike" or "off". Either may be ""."""
    found = _EVENT.fullmatch(re.sub(r"[\W_]", "", label.casefold()))
    if not found:
        return _side_in(label), ""
    return _WORDS.get(found[1] or found[4], ""), "strike" if found[2] else "off"


def _muscle_side(name: str, others: Sequence[str]) -> str:
    """A bare L or R counts only beside its partner, since RF is also the rectus femoris."""
    for letter, other in ("LR", "RL", "lr", "rl"):
        first = name.startswith(letter) and other + name[1:] in others
        if not _side_in(name) and (
            first or (name.endswith(letter) and name[:-1] + other in others)
        ):
            return _WORDS[letter.lower()]
    return _side_in(name)


def names_strikes(labels: Sequence[Any]) -> bool:
    return any(_event(as_label(label))[1] == "strike" for label in set(labels))


def contacts(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Where labels name strikes, only those, each with the same foot's next lift as `offset`."""
    if "label" not in table:
        return table
    parsed = pd.DataFrame([_event(as_label(label)) for label in table["label"]], table.index)
    sides, kinds = _event_sides(table, parsed[0]), parsed[1]
    if not (kinds == "strike").any():
        return table
    steps = table.assign(_side=sides, _kind=kinds)[kinds != ""].sort_values("onset", kind="stable")
    if (kinds == "off").any():
        following = steps.groupby([*keys, "_side"], dropna=False)[["onset", "_kind"]].shift(-1)
        steps["offset"] = following["onset"].where(following["_kind"] == "off")
        steps["duration"] = steps["offset"] - steps["onset"]
    strikes = steps[steps["_kind"] == "strike"].sort_index()
    return strikes.drop(columns=["_side", "_kind"]).reset_index(drop=True)


def side_columns(names: Iterable[str]) -> list[str]:
    return [name for name in names if name.casefold() in ("side", "context", "foot")][:1]


def _event_sides(table: pd.DataFrame, by_label: pd.Series) -> pd.Series:
    for column in side_columns(table.columns):
        if (sides := table[column].map(lambda cell: _side_in(str(cell)))).any():
            return sides
    return by_label


def by_side(
    ds: xr.Dataset, table: pd.DataFrame, sides: Sides, keep: Sequence[str] = ()
) -> tuple[pd.DataFrame, np.ndarray, dict[str, list[str]]]:
    """The events once for each channel that they cut, each channel's side, and what to record.

    Events with a label in `keep` that names no side go to every channel.
    """
    if "channel" not in ds.dims or "channel" in table:
        raise EmgError(
            'sides= gives the events their channels, so it needs a study with the dim "channel" '
            "and events without such a column. Leave it out."
        )
    channels = list(map(as_label, ds["channel"].values.tolist()))
    labels = table.get("label", pd.Series("", table.index)).map(as_label)
    feet = _event_sides(table, labels.map(lambda label: _event(label)[0]))
    named = _named(sides, channels) if isinstance(sides, Mapping) else _by_names(ds, channels)
    parts, own = [], {channel: list[str]() for channel in channels}
    for key, muscles in named.items():
        rows = labels == key
        rows = (
            rows if rows.any() or key.casefold() not in _WORDS else feet == _WORDS[key.casefold()]
        )
        if not rows.any():
            problem = (
                f'No event belongs to the side "{key}". The events are labelled '
                f"{listing(dict.fromkeys(labels))}. Name each side by its events, as in {_EXAMPLE}."
            )
            if key.casefold() not in _WORDS or not feet.any():
                raise EmgError(problem)
            warn(f"{problem} Until then, {listing(muscles, 3)} have no cycles.")
        for muscle in muscles:
            parts.append(table[rows | (labels.isin(keep) & (feet == ""))].assign(channel=muscle))
            own[muscle] += [] if key in keep else [key]
    if uncut := [channel for channel, keys in own.items() if not keys]:
        warn(f"{listing(uncut)}: sides= names no side, so there are no cycles. Add or drop them.")
    cut = pd.concat(parts, ignore_index=True)
    cut = cut.drop(columns=[name for name in cut if name.casefold() == "side"])
    return cut, np.array(["/".join(keys) for keys in own.values()], object), named


def _named(sides: Mapping[str, Any], channels: list[str]) -> dict[str, list[str]]:
    named = {}
    for key, wanted in sides.items():
        muscles: list[str] = []
        for pattern in map(as_label, as_labels(wanted)):
            found = [c for c in channels if fnmatch.fnmatchcase(c, pattern)]
            if not (found := [pattern] if pattern in channels else found):
                raise EmgError(
                    f'sides= names "{pattern}", which is no channel. '
                    f"{suggestion(pattern, channels)}"
                )
            muscles += found
        named[as_label(key)] = list(dict.fromkeys(muscles))
    if not any(named.values()):
        raise EmgError(f"sides= names no channel. Give them as in {_EXAMPLE}.")
    return named


def _by_names(ds: xr.Dataset, channels: list[str]) -> dict[str, list[str]]:
    if "side" in ds.coords and ds["side"].dims == ("channel",):
        found = [_side_in(str(side)) for side in schema.known(ds, "side").values]
    else:
        found = [_muscle_side(name, channels) for name in channels]
    if unknown := [name for name, side in zip(channels, found, strict=True) if not side]:
        raise EmgError(
            f"The names {listing(unknown)} do not tell left from right. Say which events cut which "
            'channels, as in sides={"left": ["EMG1", "EMG2"], "right": ["EMG3", "EMG4"]}.'
        )
    pairs = list(zip(channels, found, strict=True))
    return {side: [name for name, its in pairs if its == side] for side in sorted(set(found))}
