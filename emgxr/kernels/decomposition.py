"""Finding a grid's motor units in rounds, each of which searches what the earlier ones leave."""

from dataclasses import replace
from functools import partial

import numpy as np

from emgxr.kernels import separation, spike_trains
from emgxr.kernels.peeling import Remainder, Unit
from emgxr.kernels.spike_trains import Detection

_ROUNDS = 8
# A candidate is subtracted, which uncovers others, even if it is too doubtful to be reported.
_CANDIDATE_SILHOUETTE, _CANDIDATE_DISCHARGES = 0.87, 20
_MOST_SHARED = 0.3  # Of the shorter train, for two to count as different units.
# What a unit needs to be reported.
LEAST_SILHOUETTE, LEAST_DISCHARGES = 0.92, 40
MOST_ODD, MOST_SHORT = 0.3, 0.08  # Shares of its intervals.
# In a unit that is less clear than this, more than a few odd intervals are mostly errors.
CLEAR_SILHOUETTE, FEW_ODD = 0.95, 0.07
MOST_AMBIGUOUS = 0.15  # Peaks near the threshold, as a share of its discharges.
# In a further stretch, the units of rounds up to these are detected and subtracted in turn.
_PASSES = (0, 1, 3, _ROUNDS, _ROUNDS)
_MEMORY = 100  # The discharges that a potential counts for, against those of a further stretch.


def learn(rest: Remainder, seed: int, regular: bool) -> None:
    """Find the units of a stretch, and leave them subtracted from it."""
    rng, tried, idle = np.random.default_rng(seed), np.zeros(len(rest.x), bool), 0
    for stage in range(_ROUNDS + 2):
        weights = rest.whitener()
        # Short intervals betray a mixed train only where units discharge regularly.
        units = _detected_again(rest, weights, regular, split=regular and stage <= _ROUNDS)
        known = len(units)
        if stage < _ROUNDS and idle < 2:
            candidates = separation.search(rest.whitened(weights), rest.rate, tried, rng)
            for found in sorted(candidates, key=lambda one: -one.silhouette):
                if _plausible(found, regular) and _is_new(found.times, units, rest):
                    units.append(replace(_centred(rest, found.times), stage=stage))
        idle = 0 if len(units) > known else idle + 1
        rest.subtract(units, sweeps=1)
        if idle > (2 if units else 1):
            break


def _detected_again(rest: Remainder, weights: np.ndarray, regular: bool, split: bool) -> list[Unit]:
    """The units that still hold up, each detected with only the others subtracted."""
    found: dict[int, Detection] = {}

    def decide(k: int, source: np.ndarray) -> Unit:
        found[k] = one = spike_trains.detect(source, rest.rate)
        if not _plausible(one, regular):
            return rest.units[k]
        return replace(rest.detected(rest.units[k], source, one.times), threshold=one.threshold)

    again = rest.in_turn(weights, decide)
    units: list[Unit] = []
    for k in sorted(found, key=lambda k: -found[k].silhouette):
        if split and (pair := _taken_apart(rest, rest.units[k], weights)):
            units += [unit for unit in pair if _is_new(unit.times, units, rest)]
        elif _plausible(found[k], regular) and _is_new(again[k].times, units, rest):
            units.append(again[k])
    return units


def _taken_apart(rest: Remainder, unit: Unit, weights: np.ndarray) -> list[Unit]:
    """The two units in a train that mixes similar ones, or none.

    What their common potential leaves has one sign for each, and each alone lacks short intervals.
    """
    short = spike_trains.odd_intervals(unit.times)[0]
    if short < MOST_SHORT / 2:
        return []
    left = rest.left_at(unit.times, rest.filter_of(unit, weights), weights)
    left -= left.mean(0)
    # Discharges that overlap something large must not decide the direction.
    left /= np.maximum(np.linalg.norm(left, axis=1, keepdims=True), 1e-30)
    usual = np.median(np.diff(unit.times))
    for scores in np.linalg.eigh(left @ left.T)[1].T[:-4:-1]:
        side = scores > spike_trains.two_means(scores)
        parts = [unit.at(unit.times[own], unit.shifts[own]) for own in (side, ~side)]
        if all(
            part.times.size >= _CANDIDATE_DISCHARGES
            and np.mean(np.diff(part.times) < 0.5 * usual) < short / 5
            for part in parts
        ):
            return parts
    return []


def _plausible(found: Detection, regular: bool) -> bool:
    if found.times.size < _CANDIDATE_DISCHARGES or not found.silhouette >= _CANDIDATE_SILHOUETTE:
        return False
    return not regular or sum(spike_trains.odd_intervals(found.times)) <= MOST_ODD


def _is_new(times: np.ndarray, units: list[Unit], rest: Remainder) -> bool:
    return all(
        spike_trains.in_common(times, unit.times, 2 * rest.half, 1)
        <= _MOST_SHARED * min(times.size, unit.times.size)
        for unit in units
    )


def _centred(rest: Remainder, times: np.ndarray) -> Unit:
    """A new unit, whose times are moved to where its potential changes fastest."""
    times = times + rest.extension.span // 2
    power = np.square(np.diff(rest.mean_around(times), axis=0), dtype=float).sum(1)
    times = times + round(np.average(np.arange(power.size), weights=power**2)) - rest.half
    return rest.blank_unit().at(times[rest.clear[times]])


def is_distinct(unit: Unit, source: np.ndarray, rate: float) -> bool:
    """Whether the discharges are a class of their own, and not the top of a continuum of peaks."""
    near = spike_trains.near_threshold(source, unit.threshold, rate)
    return near <= MOST_AMBIGUOUS * unit.times.size


def is_sound(times: np.ndarray, silhouette: float, regular: bool) -> bool:
    if times.size < LEAST_DISCHARGES or not silhouette >= LEAST_SILHOUETTE:
        return False
    short, long = spike_trains.odd_intervals(times)
    most = MOST_ODD if silhouette >= CLEAR_SILHOUETTE else FEW_ODD
    return not regular or (short <= MOST_SHORT and short + long <= most)


def follow(rest: Remainder, learned: list[Unit]) -> list[np.ndarray]:
    """Detect known units in a further stretch, and give their sources.

    They are left subtracted, with potentials that have moved towards those of this stretch.
    """

    def decide(last: int, k: int, source: np.ndarray) -> Unit:
        unit = rest.units[k]
        if unit.stage > last:
            return unit
        return rest.detected(unit, source, spike_trains.peaks(source, rest.rate, unit.threshold))

    elsewhere = [0] * len(learned)
    rest.subtract([unit.at(np.empty(0, int)) for unit in learned])
    for last in _PASSES:
        weights = rest.whitener()
        rest.subtract(rest.in_turn(weights, partial(decide, last), elsewhere))
    sources = rest.sources(weights, elsewhere)
    rest.refit(_MEMORY)
    return sources


def settle(
    rest: Remainder, units: list[Unit], counts: list[int], again: list[bool]
) -> list[np.ndarray]:
    """Subtract units whose discharges are given, and give their sources.

    Each potential is the mean of its count of discharges. Those units for which `again` is true
    take the discharges that their filters find.
    """

    def decide(k: int, source: np.ndarray) -> Unit:
        unit = rest.units[k]
        times = _found_again(unit, source, rest.rate) if again[k] else unit.times
        return rest.detected(unit, source, times)

    rest.subtract(units)
    for _ in range(3 if any(again) else 1):
        rest.subtract(rest.in_turn(rest.whitener(), decide, counts))
    return rest.sources(rest.whitener(), counts)


def _found_again(unit: Unit, source: np.ndarray, rate: float) -> np.ndarray:
    """Two classes are always found, so the threshold has a floor for where a unit is silent."""
    threshold = spike_trains.detect(source, rate).threshold
    return spike_trains.peaks(source, rate, threshold if 0.5 < threshold < 1 else unit.threshold)
