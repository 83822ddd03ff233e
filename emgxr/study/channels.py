"""Which of a file's columns are EMG."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Literal, NamedTuple

import xarray as xr

from emgxr.errors import EmgError, listing, suggestion
from emgxr.formats.channel_names import says_emg, says_muscle, says_other
from emgxr.formats.recording import Channel
from emgxr.formats.units import is_voltage, tidy_unit

Wanted = tuple[str, ...] | Literal["all"] | None
# Sensors beside an EMG amplifier run at 50 to 400 Hz, and the amplifier itself faster.
_SLOW = 500.0


class Choice(NamedTuple):
    picks: tuple[int, ...]
    reason: str = ""  # What marks the picks, if the file's other channels are left out for it.


class _Column(NamedTuple):
    name: str
    rate: float | None
    unit: str | None
    emg: bool | None


def check_wanted(channels: object) -> Wanted:
    if channels is None:
        return None
    labels = channels.values.tolist() if isinstance(channels, xr.DataArray) else channels
    if isinstance(labels, str):
        return "all" if labels == "all" else (labels,)
    names = list(labels) if isinstance(labels, Iterable) and not isinstance(labels, Mapping) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise EmgError(
            f"channels={channels!r} is not a list of names. Give one such as "
            'channels=["EMG_zyg", "EMG_cor"], with numbers in quotes, or channels="all".'
        )
    if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise EmgError(f'channels= names "{repeated[0]}" twice. Give each name once.')
    return tuple(map(str, names))


def check_found(wanted: Sequence[str], known: Iterable[str]) -> None:
    """Refuse names that no file has, which are likely to be mistyped."""
    names = list(dict.fromkeys(known))
    if unknown := [name for name in wanted if name not in names]:
        quoted = listing(f'"{name}"' for name in unknown)
        raise EmgError(f"channels=: no recording has {quoted}. {suggestion(unknown[0], names)}")


def choose(channels: Sequence[Channel], wanted: Wanted) -> Choice:
    """The positions of the channels to load."""
    if wanted == "all":
        return Choice(tuple(range(len(channels))))
    if wanted:
        place = {channel.name: k for k, channel in enumerate(channels)}
        return Choice(tuple(place[name] for name in wanted if name in place))
    return _marked(tuple(_Column(c.name, c.rate, c.unit, c.emg) for c in channels))


@lru_cache(maxsize=256)
def _marked(columns: tuple[_Column, ...]) -> Choice:
    """Narrow the columns by each kind of mark in turn. A mark that none has narrows nothing."""
    kept = [column for column in columns if column.emg is not False]
    reasons = ["type"] if len(kept) < len(columns) else []
    for reason, narrow in _MARKS:
        fewer = narrow(kept)
        if 0 < len(fewer) < len(kept):
            kept = fewer
            reasons.append(reason)
    chosen = set(kept)
    picks = tuple(k for k, column in enumerate(columns) if column in chosen)
    return Choice(picks, " and ".join(dict.fromkeys(reasons)))


def _named(column: _Column) -> bool:
    return (says_emg(column.name) or says_muscle(column.name)) and not says_other(column.name)


def _sure(column: _Column) -> bool:
    return bool(column.emg) or _named(column)


def _by_type(columns: list[_Column]) -> list[_Column]:
    return list(filter(_sure, columns)) if any(column.emg for column in columns) else columns


def _by_name(columns: list[_Column]) -> list[_Column]:
    named = [column for column in columns if _named(column)]
    if any(says_emg(column.name) for column in named):
        return list(filter(_sure, columns))
    # No list of muscles is whole, so beside muscles only what is known to be else is left out.
    return [c for c in columns if c.emg or not says_other(c.name)] if named else columns


def _by_unit(columns: list[_Column]) -> list[_Column]:
    def fits(column: _Column) -> bool:
        unit = tidy_unit(column.unit)
        normalised = unit is None or "%" in unit or "mvc" in unit.lower()
        return bool(column.emg) or is_voltage(unit) or (normalised and _named(column))

    in_volts = any(is_voltage(column.unit) for column in columns)
    return list(filter(fits, columns)) if in_volts else columns


def _by_rate(columns: list[_Column]) -> list[_Column]:
    least = min(max((column.rate or 0 for column in columns), default=0), _SLOW)
    return [c for c in columns if c.rate is None or c.rate >= least or _sure(c)]


_MARKS: list[tuple[str, Callable[[list[_Column]], list[_Column]]]] = [
    ("type", _by_type),
    ("name", _by_name),
    ("unit", _by_unit),
    ("rate", _by_rate),
]
