"""Judging each column once for the whole study, by its samples in a few of the files."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from emgxr.errors import EmgError, listing
from emgxr.formats.text.samples import unchecked_stamps
from emgxr.study.channels import in_doubt, is_named
from emgxr.study.entries import CHOSEN, Entry, choose_columns, glimpse, open_to_doubt, spread
from emgxr.study.glimpses import Glimpse, Look, glimpse_columns, pooled
from emgxr.study.options import Options
from emgxr.study.rates import NoRateError

# A column's name. One that has only a number is the same in files with as many columns.
Key = tuple[str, int]
Looks = dict[Key, Look]
# The files that get a second look, for a column that needs one.
_FOR_UNSEEN, _FOR_STILL, _FOR_IDLE = 3, 8, 2
_MOST_BYTES = 2**28  # Of those files together, since some formats are read whole.
_LONGER = 16
_PER_SECOND = {"seconds": 1.0, "milliseconds": 1e3, "microseconds": 1e6}
TO_KEEP = 'Keep one beside the EMG with aux=, choose with channels=, or give channels="all".'


def key_of(entry: Entry, pick: int) -> Key:
    name = entry.every_channel[pick].name
    return name, len(entry.every_channel) if name.isdigit() else 0


def judge_columns(entries: Sequence[Entry], options: Options) -> Looks:
    """Choose each entry's channels anew, by what the study's samples show of its columns."""
    if options.channels is not None and not options.aux:
        return _pool(entries)
    kinds: dict[tuple[Any, ...], list[Entry]] = defaultdict(list)
    for entry in entries:
        kind = ((c.name, c.unit, c.emg, round(c.rate or 0)) for c in entry.every_channel)
        kinds[entry.picks, *kind].append(entry)
    _look_again(list(kinds.values()), _pool(entries), options)
    looks = _pool(entries)
    for alike in kinds.values() if options.channels is None and looks else ():
        own = [looks.get(key_of(alike[0], k)) for k in range(len(alike[0].every_channel))]
        unjudged = alike[0].left_out
        for entry in alike:
            try:
                choose_columns(entry, options, own)
            except EmgError as error:
                entry.error = error
            if entry.left_out == unjudged and not entry.error:
                break
    return looks


def _pool(entries: Sequence[Entry]) -> Looks:
    seen: dict[Key, list[Glimpse]] = defaultdict(list)
    for entry in entries:
        for pick, found in entry.glimpses.items():
            seen[key_of(entry, pick)].append(found)
    return {key: pooled(glimpses) for key, glimpses in seen.items()}


def _look_again(kinds: list[list[Entry]], looks: Looks, options: Options) -> None:
    """A column that has hardly moved so far may be a rare trigger, or dead only in some files."""
    budget = _MOST_BYTES
    tried: set[Key] = set()
    for alike in kinds:
        first = alike[0]
        loaded = {*first.picks, *(aux.pick for aux in first.aux)}
        keys = {k: key_of(first, k) for k in open_to_doubt(first, options) if k in loaded}
        unseen = [k for k, key in keys.items() if key not in looks and key not in tried]
        still = [k for k, key in keys.items() if key not in tried and _is_still(key, looks)]
        noisy = in_doubt({key[0]: looks[key] for key in keys.values() if key in looks})
        idle = [k for k, key in keys.items() if key not in tried and key[0] in noisy]
        tried.update(keys.values())
        for picks, count, longer in (
            (unseen, _FOR_UNSEEN, 1),
            (still, _FOR_STILL, _LONGER),
            (idle if options.channels is None else [], _FOR_IDLE, _LONGER),
        ):
            for rank, entry in enumerate(spread(alike[::-1], count) if picks else ()):
                budget -= entry.file.size
                if budget >= 0 or rank == 0:
                    glimpse(entry, picks, options, longer)


def _is_still(key: Key, looks: Looks) -> bool:
    look = looks.get(key)
    if look is None or not look.is_stepped:
        return False
    return bool(look.changes) if is_named(key[0]) else look.levels == 1 or look.blips > 0.25


def hint_at_rate(entries: Sequence[Entry]) -> None:
    """Where a file gives no rate, a column that rises like a clock may tell the user what it is."""
    entry = next((entry for entry in entries if isinstance(entry.error, NoRateError)), None)
    if not entry or not (recording := entry.recording):
        return
    seen = glimpse_columns(recording, range(min(len(recording.channels), 64)), None)
    for pick in (pick for pick, found in seen.items() if found.ramp):
        channel = recording.channels[pick]
        with suppress(EmgError, OSError), unchecked_stamps():
            ends = (recording.stretch([pick], at, at + 1)() for at in (0, channel.length - 1))
            first, last = (end.values.item() for end in ends)
            step = (last - first) / (channel.length - 1)
            rates = {unit: per / step for unit, per in _PER_SECOND.items() if 0 < step != 1}
            if fitting := [(unit, rate) for unit, rate in rates.items() if 20 <= rate < 20_000]:
                entry.error = NoRateError(
                    f'{entry.error} Column "{channel.name}" rises like a clock: if it counts '
                    f"{fitting[0][0]}, give sampling_rate={round(fitting[0][1], 1):g}."
                )
                return


def about_left_out(entries: Sequence[Entry]) -> list[str]:
    """One warning of what was left out of the whole study, and why."""
    if not (narrowed := [entry for entry in entries if entry.left_out]):
        return []
    reasons = {f'"{name}"': why for entry in narrowed for name, why in entry.left_out.items()}
    files = listing(dict.fromkeys(entry.file.name for entry in narrowed), 2)
    marks = " or ".join(dict.fromkeys(mark for entry in narrowed for mark in entry.marks))
    warning = (
        f"{files}: the channels recognised as EMG by their {marks} were loaded, and these were "
        f"left out: {by_reason(reasons)}. {TO_KEEP}"
    )
    return [warning]


def about_envelopes(entries: Sequence[Entry], looks: Looks, options: Options) -> list[str]:
    """A warning if what is loaded as raw EMG is none."""
    loaded = [
        looks.get(key_of(e, pick)) for e in entries if e.glimpses for pick in e.picks[:CHOSEN]
    ]
    varying = [look for look in loaded if not (look and look.is_stepped)]
    if options.envelope or not varying or not _are_envelopes(varying):
        return []
    warning = (
        "The channels are smooth and do not swing below zero, like envelopes. Filters and features "
        "that are meant for raw EMG would mislead. If they are envelopes, give envelope=True."
    )
    return [warning]


def _are_envelopes(looks: list[Look | None]) -> bool:
    """A muscle at rest shows only the noise at the floor of its envelope."""
    plain = sum(bool(look and look.is_envelope) for look in looks)
    floored = all(look and (look.is_envelope or look.one_sided) for look in looks)
    return floored and 2 * plain >= len(looks)


def by_reason(reasons: dict[str, str], most: int = 12) -> str:
    """Names by their reason. Fewer are listed where they are long."""
    most = most if max(map(len, reasons), default=0) < 40 else most // 4
    names: dict[str, list[str]] = defaultdict(list)
    for name, why in reasons.items():
        names[why].append(name)
    return "; ".join(f"{listing(some, most)} ({why})" for why, some in names.items())
