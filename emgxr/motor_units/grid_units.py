"""The units of one grid: found in it, or worked out from discharges that are given.

Both walk through the recording a stretch at a time, and so hold only one in memory.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from emgxr.kernels import decomposition, spike_trains
from emgxr.kernels.blas import one_thread
from emgxr.kernels.peeling import Remainder, Unit
from emgxr.kernels.spike_trains import Tally
from emgxr.motor_units.contents import Decomposed, MotorUnit, potential_lags
from emgxr.motor_units.grid_signal import LEAST_CHANNELS, LEAST_SECONDS, GridSignal, Stretch, merged


class _Part(NamedTuple):
    """One unit in one stretch."""

    samples: np.ndarray  # Fractional, from the recording's first.
    tally: Tally
    potential: np.ndarray  # Channels × lags, and NaN in a channel that is bad here.

    @classmethod
    def of(cls, stretch: Stretch, rest: Remainder, unit: Unit, source: np.ndarray) -> "_Part":
        own, lags = stretch.own, potential_lags(rest.rate)
        inside = (unit.times >= own.start) & (unit.times < own.stop)
        tally = Tally.of(source[own] * abs(source[own]), unit.times[inside] - own.start)
        potential = (unit.potential + rest.mean_around(unit.times))[rest.half + lags].T
        potential = np.where(rest.samples.any(0, keepdims=True).T, potential, np.nan)
        return cls((unit.times + unit.shifts)[inside] + stretch.origin, tally, potential)


def _parts(stretch: Stretch, rest: Remainder, sources: list[np.ndarray]) -> list[_Part]:
    return [_Part.of(stretch, rest, *pair) for pair in zip(rest.units, sources, strict=True)]


def _joined(parts: Sequence[_Part], grid: GridSignal, sound: np.ndarray) -> MotorUnit:
    """A unit from its stretches, which are in order."""
    tally = reduce(Tally.then, [part.tally for part in parts])
    potentials = np.array([part.potential for part in parts])
    counts = np.isfinite(potentials) * np.array([p.samples.size for p in parts])[:, None, None]
    potential = np.full((sound.size, potentials.shape[2]), np.nan)
    with np.errstate(invalid="ignore"):
        potential[sound] = np.nansum(potentials * counts, axis=0) / counts.sum(0)
    seconds = grid.seconds(np.concatenate([part.samples for part in parts]))
    return MotorUnit(seconds, tally.heights, tally.silhouette(), tally.pulse_to_noise(), potential)


def _why_unusable(stretch: Stretch, rate: float) -> str:
    sound, seconds = stretch.faults.sound, stretch.faults.good.sum() / rate
    if sound.sum() < LEAST_CHANNELS:
        return (
            f"only {sound.sum()} of {sound.size} channels hold sound EMG, and it takes "
            f"{LEAST_CHANNELS}"
        )
    return f"only {seconds:.1f} s are free of gaps and knocks, and it takes {LEAST_SECONDS} s"


@one_thread()
def find(grid: GridSignal, span: tuple[int, int] | None, seed: int, regular: bool) -> Decomposed:
    """Learn the units on one stretch, and follow them outwards from it."""
    start, stop = span or grid.most_active()
    if stop - start < LEAST_SECONDS * grid.rate:
        seconds = max(stop - start, 0) / grid.rate
        what = "stretch= covers only" if span else "there are only"
        return Decomposed(reason=f"{what} {seconds:.1f} s, and it takes {LEAST_SECONDS} s")
    first = grid.stretch(start, stop)
    sound, rest = first.faults.sound, first.rest
    if rest is None:
        return Decomposed(used=sound, reason=_why_unusable(first, grid.rate))
    decomposition.learn(rest, seed, regular)
    learned, sources = rest.units, rest.sources(rest.whitener())
    parts, gaps = {start: _parts(first, rest, sources)}, [first.gaps()]
    chosen = [
        k
        for k, (unit, source, part) in enumerate(zip(learned, sources, parts[start], strict=True))
        if decomposition.is_distinct(unit, source, grid.rate)
        and decomposition.is_sound(part.samples, part.tally.silhouette(), regular)
    ]
    peaks, grid = first.faults.peaks[sound], grid.only(sound)
    del first, rest, sources
    for spans in (grid.spans(0, start)[::-1], grid.spans(stop)) if chosen else ():
        units = learned
        for first_sample, last in spans:
            stretch = _at_least(grid, first_sample, last, peaks)
            gaps.append(stretch.gaps())
            if stretch.rest:
                parts[first_sample], units = _followed(stretch, stretch.rest, units)
    whole = [_joined([parts[at][k] for at in sorted(parts)], grid, sound) for k in chosen]
    kept = [u for u in whole if decomposition.is_sound(u.discharges, u.silhouette, regular)]
    for unit in kept if regular else ():
        own = spike_trains.without_strays(unit.discharges)
        unit.discharges, unit.height = unit.discharges[own], np.asarray(unit.height)[own]
    reason = "" if kept else _why_none(len(learned), len(chosen), regular)
    return Decomposed(dict(enumerate(kept)), sound, _seconds(grid, gaps), reason)


def _at_least(grid: GridSignal, start: int, stop: int, peaks: np.ndarray) -> Stretch:
    """A stretch, with enough around it to be whitened even if it is a short end."""
    more = max(round(10 * grid.rate) - (stop - start), 0)
    wide = grid.stretch(max(start - more, 0), min(stop + more, grid.length), peaks)
    return wide._replace(own=slice(start - wide.origin, stop - wide.origin))


def _followed(
    stretch: Stretch, rest: Remainder, units: list[Unit]
) -> tuple[list[_Part], list[Unit]]:
    """The units' parts in a further stretch, and the units as they are to be sought in the next."""
    sound = stretch.faults.sound
    sources = decomposition.follow(rest, [replace(u, potential=u.potential * sound) for u in units])
    moved = [
        replace(before, potential=np.where(sound, after.potential, before.potential))
        for before, after in zip(units, rest.units, strict=True)
    ]
    return _parts(stretch, rest, sources), moved


def _seconds(grid: GridSignal, gaps: list[np.ndarray]) -> np.ndarray:
    return grid.seconds(merged(np.concatenate(gaps)))


def _why_none(candidates: int, learned: int, regular: bool) -> str:
    if learned:
        return (
            "units were found on one stretch, but could not be followed through the rest. Crop the "
            "recording to one contraction"
        )
    found = (
        f"none of {candidates} candidates was clear enough, with "
        f"{decomposition.LEAST_DISCHARGES} discharges or more"
        if candidates
        else "no train of discharges stands out from the rest of the signal"
    )
    return found + ". For tremor or ballistic tasks, give regular=False" * regular


class Assessed(NamedTuple):
    found: Decomposed
    pulses: np.ndarray | None  # Units × working samples, if they were asked for.


@one_thread()
def assess(
    grid: GridSignal,
    trains: dict[int, np.ndarray],
    *,
    redetect: Sequence[int] = (),
    pulses: bool = False,
) -> Assessed:
    """The potentials and the quality of units with these discharges, in seconds.

    The units in `redetect` get the discharges that their new filters find instead.
    """
    spans, samples = grid.spans(), [grid.samples(times) for times in trains.values()]
    first = grid.stretch(*grid.most_active())
    if first.rest is None:
        return Assessed(Decomposed(reason=_why_unusable(first, grid.rate)), None)
    sound, peaks = first.faults.sound, first.faults.peaks[first.faults.sound]
    grid = grid.only(sound)

    def stretches() -> Iterator[tuple[Stretch, Remainder]]:
        for span in spans:
            stretch = first if len(spans) == 1 else grid.stretch(*span, peaks)
            gaps.append(stretch.gaps())
            if stretch.rest:
                yield stretch, stretch.rest

    gaps: list[np.ndarray] = []
    total, counts = np.zeros(()), np.zeros(())
    for stretch, rest in stretches():
        rest.subtract([rest.blank_unit().at(_within(stretch, rest, t)) for t in samples], sweeps=3)
        count = np.array([u.times.size * rest.samples.any(0) for u in rest.units])[:, None]
        total, counts = total + count * [u.potential for u in rest.units], counts + count
    potentials = (total / np.maximum(counts, 1)).astype(np.float32)

    parts, sizes = [], [times.size for times in samples]
    outputs = np.zeros((len(trains), grid.length), np.float32) if pulses else None
    again = [number in redetect for number in trains]
    for stretch, rest in stretches():
        live = rest.samples.any(0)
        units = [
            replace(rest.blank_unit().at(_within(stretch, rest, times)), potential=potential * live)
            for times, potential in zip(samples, potentials, strict=True)
        ]
        sources = decomposition.settle(rest, units, sizes, again)
        parts.append(_parts(stretch, rest, sources))
        if outputs is not None:
            own = np.array([source[stretch.own] for source in sources])
            start = stretch.origin + stretch.own.start
            outputs[:, start : start + own.shape[1]] = own * abs(own)
    found = {}
    for k, (number, times) in enumerate(trains.items()):
        unit = _joined([part[k] for part in parts], grid, sound)
        found[number] = unit if again[k] else _at_given_times(unit, times, grid.rate)
    return Assessed(Decomposed(found, sound, _seconds(grid, gaps)), outputs)


def _within(stretch: Stretch, rest: Remainder, samples: np.ndarray) -> np.ndarray:
    """The discharges that lie in the sound parts of a stretch, as rows of its remainder."""
    rows = np.unique(samples) - stretch.origin
    rows = rows[(rows >= 0) & (rows < len(rest.x))]
    return rows[rest.clear[rows]]


def _at_given_times(unit: MotorUnit, times: np.ndarray, rate: float) -> MotorUnit:
    """Discharges stay as they were given. One in a stretch that was left out has no height."""
    height = np.full(times.size, np.nan)
    if unit.discharges.size:
        nearest = spike_trains.nearest(unit.discharges, times)
        near = abs(unit.discharges[nearest] - times) <= 1.5 / rate
        height[near] = np.asarray(unit.height)[nearest[near]]
    return replace(unit, discharges=times, height=height)


def prominence(grid: GridSignal, times: np.ndarray) -> float:
    """The power of the mean around some discharges, against that of the EMG."""
    samples = grid.samples(times)
    span = max(grid.spans(), key=lambda s: np.sum((samples >= s[0]) & (samples < s[1])))
    stretch = grid.stretch(*span)
    if (rest := stretch.rest) is None:
        return 0.0
    return float(rest.mean_around(_within(stretch, rest, samples)).var() / rest.x.var())
