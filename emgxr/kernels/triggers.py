"""From the runs of a trigger channel to its events.

A channel is first cut down to its runs of equal values, piece by piece. All else works on those.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

RUN = np.dtype([("row", np.int64), ("start", np.int64), ("value", float)])
# The states of a line: at rest, past the release, past the threshold, and certainly on.
OFF, STIRRED, ON, CERTAIN = 0, 1, 2, 3

_PIECE = 2**20
# In seconds: the longest bounce of a switch, the longest that the lines of a port take to agree,
# and the longest gap in which no event is taken to hide.
_BOUNCE, _SETTLING, _HELD = 0.03, 0.005, 0.01


def changes(x: np.ndarray) -> np.ndarray:
    """Whether each sample but the first differs from the one before. NaN equals NaN."""
    missing = np.isnan(x)
    return (x[..., 1:] != x[..., :-1]) & ~(missing[..., 1:] & missing[..., :-1])


def run_table(x: np.ndarray, offset: int) -> np.ndarray:
    """The runs in rows × time, which begins at sample `offset`."""
    rows, columns = np.nonzero(np.c_[np.ones(len(x), bool), changes(x)])
    table = np.empty(rows.size, RUN)
    table["row"], table["start"], table["value"] = rows, columns + offset, x[rows, columns]
    return table


def pieces(length: int) -> Iterator[tuple[int, int]]:
    return ((start, min(start + _PIECE, length)) for start in range(0, length, _PIECE))


def masked(x: np.ndarray, mask: int) -> np.ndarray:
    present = abs(x) < 2.0**62
    return np.where(present, np.rint(np.where(present, x, 0)).astype(np.int64) & mask, np.nan)


@dataclass(frozen=True)
class Runs:
    """A channel as the first sample and the value of each run. Neighbours differ."""

    starts: np.ndarray
    values: np.ndarray
    length: int

    @classmethod
    def of(cls, starts: np.ndarray, values: np.ndarray, length: int) -> "Runs":
        new = np.r_[True, changes(values)][: values.size] & (starts < length)
        return cls(starts[new], values[new], length)

    @classmethod
    def read(cls, read: Callable[[int, int], np.ndarray], length: int) -> "Runs":
        parts = [run_table(np.asarray(read(a, b), float)[None], a) for a, b in pieces(length)]
        table = np.concatenate([np.empty(0, RUN), *parts])
        return cls.of(table["start"], table["value"], length)

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts, append=self.length)

    def holding(self, values: np.ndarray) -> "Runs":
        return Runs.of(self.starts, values, self.length)

    def without(self, gone: np.ndarray) -> "Runs":
        """The runs that are gone become part of the one before."""
        kept = ~gone | (self.starts == 0)
        return Runs.of(self.starts[kept], self.values[kept], self.length)

    def neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        edged = np.r_[np.nan, self.values, np.nan]
        return edged[:-2], edged[2:]

    def usual(self, chosen: np.ndarray) -> int:
        """The median size of some runs by the time that they take, which bounce hardly moves."""
        sizes = np.sort(self.sizes[chosen])
        return int(sizes[np.searchsorted(np.cumsum(sizes), sizes.sum() / 2)]) if sizes.size else 0

    def gaps_closed(self, rate: float, *, blank_is_zero: bool = True) -> "Runs":
        """Short gaps hold the last value. Where cells are blank between markers, blank is 0."""
        missing = np.isnan(self.values)
        mostly_blank = self.sizes[missing].sum() > self.length / 2 and not (self.values == 0).any()
        if blank_is_zero and mostly_blank:
            return self.holding(np.nan_to_num(self.values))
        return self.without(missing & (self.sizes <= max(_HELD * rate, 1)))


class Pulses(NamedTuple):
    """Stretches away from rest, in samples. An edge is not seen at an end or beside a gap."""

    starts: np.ndarray
    stops: np.ndarray
    values: np.ndarray
    start_seen: np.ndarray
    stop_seen: np.ndarray
    next_starts: np.ndarray  # NaN where that is not seen.
    brief: int = 0  # Those left out as too short,
    weak: int = 0  # and as too low.
    hidden: int = 0  # Starts that lie in a gap.


def _pulses(runs: Runs, idle: float, *, first_counts: bool = False) -> Pulses:
    before, after = runs.neighbours()
    at = np.flatnonzero(~np.isnan(runs.values) & (runs.values != idle))
    starts, sizes, seen = runs.starts[at], runs.sizes[at], ~np.isnan(before[at])
    # A pulse on the first sample is whole if it is as long as the others.
    if at.size > 1 and starts[0] == 0:
        seen[0] = first_counts or abs(sizes[0] - np.median(sizes[1:])) <= min(sizes[0] // 8, 1)
    stops = starts + sizes
    following = np.r_[np.where(seen & (np.diff(at, prepend=0) <= 2), starts, np.nan)[1:], np.nan]
    hidden = int((~seen & (starts > 0)).sum())
    found = (starts, stops, runs.values[at], seen, ~np.isnan(after[at]), following[: at.size])
    return Pulses(*found, hidden=hidden)


def rests_on(states: Runs) -> bool:
    """Whether a line starts in its "on" state, and leaves it only briefly."""
    runs = _decided(states)[0]
    on, off = runs.values == 1, runs.values == 0
    if not (on.any() and off.any() and on[np.argmax(on | off)]):
        return False
    away = runs.usual(off)
    stays = runs.sizes[on & (runs.sizes > away / 4)]  # Less their bounce.
    return bool(stays.size and np.median(stays) > 3 * away)


def _decided(states: Runs) -> tuple[Runs, Runs]:
    """0 or 1, with hysteresis, and the same for what passed the threshold without certainty.

    A pulse is a stretch past the release that is certain somewhere. It lasts from its first
    sample past the threshold to its last.
    """
    values = states.values
    group = np.cumsum(~(values > OFF))
    certain = np.bincount(group, values == CERTAIN)[group] > 0
    on = np.flatnonzero(values >= ON)
    first, last = np.full((2, group.max(initial=0) + 1), -1)
    first[group[on[::-1]]], last[group[on]] = on[::-1], on
    index = np.arange(values.size)
    inside = (first[group] <= index) & (index <= last[group])
    sure, unsure = (np.where(np.isnan(values), np.nan, inside & one) for one in (certain, ~certain))
    return states.holding(sure), states.holding(unsure)


def line_pulses(states: Runs, rate: float, shortest: int | None = None) -> Pulses:
    """The pulses of a line. No pulse, and no pause within one, has under `shortest` samples.

    By default that is a quarter of the usual pulse, and at most 30 ms.
    """
    runs, unsure = _decided(states)
    usual = runs.usual(runs.values == 1)
    pause = shortest
    if shortest is None or pause is None:
        shortest = int(min(_BOUNCE * rate, usual / 4)) + 1
        pause = min(shortest, runs.usual(runs.values == 0) // 4 + 1)
    before, after = runs.neighbours()
    runs = runs.without((runs.values == 0) & (before == 1) & (after == 1) & (runs.sizes < pause))
    before, after = runs.neighbours()
    brief = (runs.values == 1) & (before == 0) & (after == 0) & (runs.sizes < shortest)
    weak = (unsure.values == 1) & (unsure.sizes > max(usual / 2, shortest))
    return _pulses(runs.without(brief), 0)._replace(brief=int(brief.sum()), weak=int(weak.sum()))


def without_flicker(runs: Runs) -> Runs:
    """A line of two levels, whose converter now and then strays by a step or two for a moment.

    Any other channel stays as it is.
    """
    values, sizes = runs.values, runs.sizes
    levels = np.unique(values[sizes > 2])
    if (levels := levels[~np.isnan(levels)]).size != 2:
        return runs
    nearest = np.where(values > levels.mean(), levels[1], levels[0])
    if (abs(values - nearest) > min(0.03 * np.ptp(levels), 3)).any() or runs.usual(
        values == levels[1]
    ) < 10:
        return runs
    return runs.holding(np.where(np.isnan(values), np.nan, nearest))


def idle_code(runs: Runs) -> float:
    """0, unless the channel starts at another code, and keeps coming back to rest there."""
    present = runs.values[~np.isnan(runs.values)]
    if not present.size or present[0] == 0:
        return 0.0
    own = runs.values == present[0]
    # A port whose pins are open rests with all its bits set, or all its high ones.
    least = 0.4 if present[0] % 256 in (0, 255) else 0.75
    if runs.sizes[own].sum() <= least * runs.sizes[~np.isnan(runs.values)].sum():
        return 0.0
    return float(present[0]) if present.size == 1 or own.sum() >= max(present.size / 5, 2) else 0.0


def settled(runs: Runs, idle: float, rate: float, shortest: int | None = None) -> Runs:
    """Without the passing values that a channel shows while its lines switch or bounce.

    They become part of the code that follows, or else of the code that they end. A short code
    between two rests is an event, unless it has under `shortest` samples.
    """
    values, sizes = runs.values, runs.sizes
    usual = runs.usual(~np.isnan(values) & (values != idle))
    most = min(max(int(min(_SETTLING * rate, usual / 4)), 1), usual - 1)
    short = (sizes <= (most if shortest is None else shortest - 1)) & ~np.isnan(values)
    if not short.any():
        return runs
    index, edged = np.arange(values.size), np.r_[values, np.nan]
    earlier = edged[np.maximum.accumulate(np.where(short, -1, index))]
    later = edged[np.minimum.accumulate(np.where(short, values.size, index)[::-1])[::-1]]
    target = np.where(np.isnan(later) | (later == idle), earlier, later)
    group = np.cumsum(~short)
    if shortest is None:
        foreign = short & ~_between(values, earlier, later, idle)
        short &= (np.bincount(group, foreign)[group] == 0) & (target != idle)
        # A brief rest between two codes parts them, and belongs to neither.
        short &= (values != idle) | (earlier == later) | (earlier == idle) | (later == idle)
    return runs.holding(np.where(short & ~np.isnan(target), target, values))


def _between(values: np.ndarray, a: np.ndarray, b: np.ndarray, idle: float) -> np.ndarray:
    """Whether values could be met on the way from a to b, by size or by their bits."""
    v, x, y, rest = (
        np.clip(np.nan_to_num(one), -(2.0**62), 2.0**62).astype(np.int64)
        for one in (values, a, b, idle)
    )
    by_bits = (v == values) & ((v ^ rest) & ~((x ^ rest) | (y ^ rest)) == 0)
    return by_bits | ((np.minimum(a, b) <= values) & (values <= np.maximum(a, b)))


def code_pulses(runs: Runs, idle: float, *, first_counts: bool = False) -> Pulses:
    """Each run of a code. High bits that are set throughout, as by open pins, are no part of it."""
    found = _pulses(runs, idle, first_counts=first_counts)
    if idle and idle % 256 == 0 and (masked(found.values, int(idle)) == idle).all():
        return found._replace(values=found.values - idle)
    return found


def code_label(code: float) -> str:
    return str(int(code)) if code % 1 == 0 else f"{code:g}"


def code_events(
    read: Callable[[int, int], np.ndarray], length: int, rate: float
) -> list[tuple[float, float, str]]:
    """The onset, duration and label of each code in a channel that `read(start, stop)` gives."""
    runs = Runs.read(read, length).gaps_closed(rate)
    idle = idle_code(runs)
    found = code_pulses(settled(runs, idle, rate), idle)
    rows = zip(*(column[found.start_seen].tolist() for column in found[:3]), strict=True)
    return [(start / rate, (stop - start) / rate, code_label(code)) for start, stop, code in rows]
