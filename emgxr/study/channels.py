"""Which of a file's columns are EMG, by their types, samples, names, units and rates."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from statistics import median
from typing import NamedTuple

from emgxr.errors import EmgError, listing, suggestion
from emgxr.formats.channel_names import (
    axes_among,
    says_emg,
    says_muscle,
    says_other,
    says_sensor,
    says_spare,
)
from emgxr.formats.recording import Channel
from emgxr.formats.units import is_voltage, tidy_unit
from emgxr.study.glimpses import Look
from emgxr.study.options import Names, Wanted

# Sensors beside an EMG amplifier run at 50 to 400 Hz, and the amplifier itself faster.
SLOWEST_AMPLIFIER = 500.0
_ARRAY = 16  # So many electrodes in a series are a grid or a sleeve, which has no other sensors.
_MOST_IN_DOUBT = 4
_HELD = 0.26  # A sensor that changes at most this often, beside the EMG, is a slower one.


class Choice(NamedTuple):
    picks: tuple[int, ...]
    left_out: Mapping[str, str] = {}  # Why each other column is not taken for EMG.
    marks: tuple[str, ...] = ()  # What told them apart, such as "name".


class _Column(NamedTuple):
    at: int
    name: str
    rate: float | None
    unit: str | None
    emg: bool | None
    look: Look | None


_Reasons = dict[_Column, str]


def check_found(option: str, wanted: Names, known: Iterable[str]) -> None:
    """Refuse names that no file has in any of their spellings, which are likely to be mistyped."""
    names = dict.fromkeys(known)
    found = {name for own, name in wanted.items() if own in names}
    if unknown := [own for own, name in wanted.items() if name not in found]:
        quoted = listing(f'"{name}"' for name in unknown)
        raise EmgError(f"{option}=: no recording has {quoted}. {suggestion(unknown[0], names)}")


def named_picks(channels: Sequence[Channel], names: Names, option: str, file: str) -> list[int]:
    """The positions of the columns that the user named, in the user's order."""
    place = {channel.name: k for k, channel in enumerate(channels)}
    owners: Names = {}
    for own in filter(place.__contains__, names):
        if (other := owners.setdefault(names[own], own)) != own:
            raise EmgError(
                f'{file}: it has both "{other}" and "{own}", which {option}= would both call '
                f'"{names[own]}". Give each a name of its own.'
            )
    return [place[own] for own in owners.values()]


def choose(
    channels: Sequence[Channel],
    wanted: Wanted,
    looks: Sequence[Look | None] | None = None,
    *,
    aux: Iterable[str] = (),
    envelope: bool = False,
    file: str = "",
) -> Choice:
    """The positions of the channels to load. `looks` has what the samples show of each."""
    if isinstance(wanted, dict):
        return Choice(tuple(named_picks(channels, wanted, "channels", file)))
    offered = [k for k, c in enumerate(channels) if not c.on_request and c.name not in aux]
    if wanted == "all":
        return Choice(tuple(offered))
    columns = (
        _Column(k, c.name, c.rate, c.unit, False if c.codes else c.emg, looks[k] if looks else None)
        for k, c in ((k, channels[k]) for k in offered)
    )
    return _judged(tuple(columns), envelope)


@lru_cache(maxsize=256)
def _judged(columns: tuple[_Column, ...], envelope: bool) -> Choice:
    """Narrow the columns by each test in turn. One that would leave nothing narrows nothing."""
    reasons = {c: "the file marks them as something else" for c in columns if c.emg is False}
    kept = [column for column in columns if column not in reasons]
    marks = ["type"] if reasons else []
    for mark, test in (*_TESTS, ("samples", _by_rawness if envelope else _by_smoothness)):
        if kept and 0 < len(failed := test(kept)) < len(kept):
            marks.append(mark)
            kept = [column for column in kept if column not in failed]
            reasons |= failed
    left_out = {column.name: reasons[column] for column in columns if column in reasons}
    return Choice(tuple(column.at for column in kept), left_out, tuple(marks))


def is_named(name: str) -> bool:
    """Whether a name says EMG or a muscle, and nothing else."""
    return (says_emg(name) or says_muscle(name)) and not says_other(name)


def _sure(column: _Column) -> bool:
    return bool(column.emg) or is_named(column.name)


def _failing(columns: Iterable[_Column], fits: Callable[[_Column], bool], why: str) -> _Reasons:
    return {column: why for column in columns if not fits(column)}


def _by_type(columns: list[_Column]) -> _Reasons:
    typed = any(column.emg for column in columns)
    return _failing(columns, _sure, "the file marks them as something else") if typed else {}


def _series(name: str) -> str:
    return re.sub(r"\d+", "#", name)


def in_doubt(looks: Mapping[str, Look]) -> list[str]:
    """The few columns that may only have been at rest, as a muscle or a force, beside bursts."""
    active = [name for name, look in looks.items() if look.is_raw and look.bursts]
    known = {_series(name) for name in active if not name.isdigit()}
    idle = [
        name
        for name, look in looks.items()
        if look.is_live and not (look.bursts or says_other(name))
        # The smooth among the likely electrodes would be dropped, and the rest of the others kept.
        if look.is_smooth == (is_named(name) or _series(name) in known)
    ]
    return idle if active and len(idle) <= _MOST_IN_DOUBT else []


def _kinship(live: list[_Column]) -> Callable[[_Column], int]:
    """For a column, how many live ones are of its series, as CH1 and CH2 are of CH3's."""
    places: dict[str, list[int]] = {}
    for column in live:
        places.setdefault(_series(column.name), []).append(column.at)

    own = {column.at for column in live}

    def kin(column: _Column) -> int:
        others = places.get(_series(column.name), [])
        count = len(others) - (column.at in own)
        inside = bool(others) and others[0] < column.at < others[-1]
        if column.name.isdigit():  # Only its place says anything of a column without a name.
            return count if inside and count >= 6 else 0
        return count

    return kin


def _by_course(columns: list[_Column]) -> _Reasons:
    """Clocks, labels and constants, beside columns that vary as a signal does."""
    looks = {c: c.look for c in columns if c.look}
    live = {c: look for c, look in looks.items() if look.is_live}
    if not live:
        return {}
    busiest = max(look.changes for look in live.values())
    busy = [column for column, look in live.items() if look.changes > _HELD * busiest]
    kin = _kinship([column for column in busy if live[column].is_raw] or busy)
    low, high = min(look.low for look in live.values()), max(look.high for look in live.values())
    # Beside nothing but CH1, CH2 and CH3, a dead electrode would be CH4.
    axes = axes_among([column.name for column in columns])
    likely = [c for c in busy if live[c].is_raw and not (c.name in axes or says_other(c.name))]
    in_series = bool(likely) and all(kin(c) and not c.name.isdigit() for c in likely)
    reasons = {}
    for column, look in looks.items():
        electrode = is_named(column.name) or kin(column) > 0
        if column.emg or (kin(column) >= _ARRAY and not look.ramp):
            continue
        if look.ramp:
            reasons[column] = "a clock or counter"
        elif look.levels == 1:
            in_range = not in_series and (look.low == 0 or low <= look.low <= high)
            dead = electrode or column.name.isdigit() or in_range
            # Where the signals swing about 0, an electrode dies there or at a rail.
            label = look.whole and 0 < look.low < min(-low, high) / 2 and not electrode
            if says_other(column.name) or label or not dead:
                reasons[column] = "constant"
        elif look.is_stepped and look.changes <= 0.15 * busiest:
            # A quiet electrode flickers, and a dead one may rest at another level in each file.
            quiet = electrode and (look.blips > 0.25 or not look.changes)
            pulses = look.low == 0 and (look.levels == 2 or look.changes < 0.01)
            flickers = look.blips > 0.25 and not pulses
            if column.name.isdigit():
                like_others = flickers or look.low == low != 0
            else:
                like_others = flickers and not in_series and low <= look.low < look.high <= high
            if not (quiet or like_others):
                reasons[column] = "labels, triggers or a slow reading"
        elif look.switches and not (look.bursts or is_named(column.name) or kin(column) > 3):
            reasons[column] = "labels, triggers or a slow reading"
        elif look.changes <= _HELD * busiest and _is_slower(look) and not electrode:
            reasons[column] = "a slower sensor"
    # Flat columns without names are no electrodes once other things have followed the last one.
    last = max((column.at for column in live if column not in reasons), default=-1)
    end = min((column.at for column in reasons if column.at > last), default=None)
    flat = (c for c, look in looks.items() if look.levels == 1 and c.name.isdigit() and not c.emg)
    return reasons | {c: "constant" for c in flat if end is not None and c.at > end}


def _is_slower(look: Look) -> bool:
    """Readings are held, or stand alone between zeros, where every other change is a blip."""
    alone = look.levels > 16 and abs(look.blips - 0.5) < 0.02 and not look.bursts
    return look.blips < 0.05 or alone


def _is_active_muscle(column: _Column) -> bool:
    """Only the samples tell whether a name like "Stim TA" is a muscle's or a trigger's."""
    name, look = column.name, column.look
    named = (says_emg(name) or says_muscle(name)) and not says_sensor(name)
    return bool(named and look and look.is_raw and look.bursts and look.fast > 0.6)


def _by_name(columns: list[_Column]) -> _Reasons:
    axes = axes_among([column.name for column in columns])
    other = {
        c: "named as something else"
        for c in columns
        if (says_other(c.name) or c.name in axes) and not (c.emg or _is_active_muscle(c))
    }
    named = [column for column in columns if is_named(column.name)]
    if not any(says_emg(column.name) for column in named):
        return other
    # Where some go by their muscles, the samples speak for a muscle that is not known here.
    by_muscle = not all(says_emg(column.name) for column in named)

    def fits(column: _Column) -> bool:
        lively = column.look is not None and column.look.is_raw and column.look.fast > 0.6
        unknown = by_muscle and lively and not says_spare(column.name)
        return _sure(column) or unknown or _is_active_muscle(column)

    return _failing(columns, fits, "not named as EMG, while others are") | other


def _by_unit(columns: list[_Column]) -> _Reasons:
    def fits(column: _Column) -> bool:
        unit = tidy_unit(column.unit)
        normalised = unit is None or "%" in unit or "mvc" in unit.lower()
        return bool(column.emg) or is_voltage(unit) or (normalised and is_named(column.name))

    in_volts = any(is_voltage(column.unit) for column in columns)
    return _failing(columns, fits, "not in volts, while others are") if in_volts else {}


def _by_rate(columns: list[_Column]) -> _Reasons:
    least = min(max(column.rate or 0 for column in columns), SLOWEST_AMPLIFIER)
    return _failing(
        columns, lambda c: c.rate is None or c.rate >= least or _sure(c), "sampled too slowly"
    )


def _by_smoothness(columns: list[_Column]) -> _Reasons:
    """Slow signals beside raw EMG. One with a muscle's name gives way only to another such."""
    raw = {c: c.look for c in columns if c.look and c.look.is_raw}
    if not raw:
        return {}
    kin, named_raw = _kinship(list(raw)), any(map(_sure, raw))
    active = [look for look in raw.values() if look.bursts]
    peak = median(look.peak for look in active or raw.values())
    # Where the amplifier lets no offset through, what strays far from zero is no electrode.
    centred = bool(active) and all(a.low < 0 < a.high and a.overall > 0.1 for a in active)
    steady = bool(active) and all(look.overall > 0.1 for look in active)

    def fits(column: _Column) -> bool:
        look = column.look
        if not look or look.is_stepped or column.emg or kin(column) >= _ARRAY:
            return True
        floored = look.positive and look.one_sided
        if look.bursts and not floored and peak / 20 < look.peak < 20 * peak:
            return True  # EMG under movement or heartbeats.
        if is_named(column.name):
            return look.levels <= 4 or not (named_raw and look.is_smooth)
        if kin(column):
            return look.levels <= 4 or not look.is_smooth
        wanders = steady and look.overall < 0.005
        aloof = centred and look.low > 20 * (look.high - look.low)
        slow = look.is_slow and look.levels > 4
        return not (slow or ((wanders or aloof) and not look.bursts))

    return _failing(columns, fits, "slow, unlike raw EMG")


def _by_rawness(columns: list[_Column]) -> _Reasons:
    """Where envelopes are wanted, whatever swings below zero beside them."""
    if not any(column.look and column.look.is_envelope for column in columns):
        return {}

    def fits(column: _Column) -> bool:
        look = column.look
        return not look or look.is_stepped or look.low > -0.5 * look.high

    return _failing(columns, fits, "no envelope, as it swings below zero")


_TESTS = (
    ("type", _by_type),
    ("samples", _by_course),
    ("name", _by_name),
    ("unit", _by_unit),
    ("rate", _by_rate),
)
