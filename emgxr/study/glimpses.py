"""What a few short stretches of each column show: a clock, labels, a slow signal or raw EMG."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from statistics import median
from typing import NamedTuple

import numpy as np

from emgxr.errors import EmgError
from emgxr.formats.recording import Recording
from emgxr.formats.text.samples import unchecked_stamps

_STRETCHES, _SHORTEST, _LONGEST = 4, 256, 2**14
_FEWEST_SAMPLES = 32
_MOST_VALUES = 2**16  # Of one stretch, over all columns.
MOST_LEVELS = 64
# Nearly all of raw EMG lies above this many hertz, and nearly all of movement below.
_SLOW_UP_TO = 15.0
# Shares of the power that lie above it. An envelope has some ripple, and a rough one has more.
_FAST, _SLOW, _ENVELOPE, _ROUGH_ENVELOPE = 0.25, 0.02, 0.2, 0.4
_BLOCKS, _IN_BLOCK = 10, 24  # For half a second, and the samples that are taken from each.


class Glimpse(NamedTuple):
    """One column of one file."""

    low: float
    high: float
    mean: float
    levels: frozenset[float]  # Its values, or more than `MOST_LEVELS` of them.
    changes: float  # The share of samples that differ from the one before.
    blips: float  # The share of changes that another follows at once.
    ramp: bool
    fast: float  # The share of its power that is fast.
    fastest: float  # The same, in the stretch where that is greatest.
    overall: float  # The same, counting what it moves between the stretches as slow.
    peak: float  # The size of its fast part, where that is large.
    bursts: bool  # Its fast part comes and goes, unlike a sensor's noise.
    switches: bool  # It is at one of two levels, but for noise.


class Look(NamedTuple):
    """One column over the files of a study."""

    low: float
    high: float
    levels: int
    whole: bool  # Every level is a whole number.
    changes: float  # In the file where it changes most, so 0 if it is constant in each.
    blips: float
    ramp: bool
    fast: float
    fastest: float
    overall: float
    peak: float
    bursts: bool
    switches: bool
    positive: bool  # Never much below zero, and near it at times, as an envelope is.
    one_sided: bool  # It rises from a floor, and does not swing about a middle.

    @property
    def is_stepped(self) -> bool:
        return self.changes <= 0.06

    @property
    def is_live(self) -> bool:
        """It varies as a signal does, though each sample may be written several times."""
        held = self.levels > 16 and self.changes > 0.01
        return not self.ramp and (held or not self.is_stepped)

    @property
    def is_raw(self) -> bool:
        swings = self.levels > 4 and not (self.one_sided or self.is_stepped or self.ramp)
        return swings and self.fast >= _FAST

    @property
    def is_slow(self) -> bool:
        """Slow as a rule. At rest, even a force is nothing but its sensor's noise."""
        floored = self.positive and self.one_sided
        return self.is_smooth or self.fast < (_ROUGH_ENVELOPE if floored else _SLOW)

    @property
    def is_smooth(self) -> bool:
        """Slow in every stretch, which even a drifting electrode is not."""
        return self.fastest < (_ENVELOPE if self.positive else _SLOW)

    @property
    def is_envelope(self) -> bool:
        return self.positive and self.is_slow and not (self.is_stepped or self.ramp)


def pooled(glimpses: Iterable[Glimpse]) -> Look:
    """A column counts as what it is where it varies, since an electrode may be dead in some."""
    every = list(glimpses)
    busiest = max(every, key=lambda glimpse: glimpse.changes)
    live = [glimpse for glimpse in every if glimpse.changes >= 0.25 * busiest.changes]
    levels = frozenset().union(*(glimpse.levels for glimpse in every))
    return Look(
        min(glimpse.low for glimpse in every),
        max(glimpse.high for glimpse in every),
        len(levels),
        all(level.is_integer() for level in levels),
        busiest.changes,
        busiest.blips,
        2 * sum(glimpse.ramp for glimpse in live) > len(live),
        median(glimpse.fast for glimpse in live),
        max(glimpse.fastest for glimpse in live),
        min(glimpse.overall for glimpse in live),
        max(glimpse.peak for glimpse in live),
        any(glimpse.bursts for glimpse in live),
        any(glimpse.switches for glimpse in live),
        all(g.low > -0.1 * g.high for g in live) and any(g.low < 0.7 * g.mean for g in live),
        all(g.low >= 0 for g in live)
        and 2 * sum(g.high - g.mean > 1.5 * (g.mean - g.low) for g in live) > len(live),
    )


def glimpse_columns(
    recording: Recording, picks: Sequence[int], rate: float | None, *, longer: int = 1
) -> dict[int, Glimpse]:
    """Look at the columns at `picks`. One that is too short, or cannot be read, is not given."""
    groups: dict[tuple[float, int], list[int]] = {}
    for pick in picks:
        channel = recording.channels[pick]
        if channel.length >= _FEWEST_SAMPLES:
            groups.setdefault((channel.rate or 0.0, channel.length), []).append(pick)
    found: dict[int, Glimpse] = {}
    for (own, length), members in groups.items():
        hertz = own or rate or 1000.0
        size = max(int(min(hertz / 2, _LONGEST, _MOST_VALUES / len(members))), _SHORTEST) * longer
        # Whatever is wrong with the samples is reported when they are computed.
        with suppress(EmgError, OSError), unchecked_stamps(), np.errstate(all="ignore"):
            reads = (recording.stretch(members, *span) for span in _spans(length, size))
            values = np.stack([read().values for read in reads], axis=1).clip(-1e100, 1e100)
            filled = _filled(values)
            sizes = _fast_sizes(filled, hertz, _BLOCKS * longer)
            measures = np.transpose([*_fast_shares(filled, hertz), *sizes]).tolist()
            for pick, stretches, own_measures in zip(members, values, measures, strict=True):
                if seen := _glimpse(stretches, hertz, *own_measures):
                    found[pick] = seen
    return found


def _spans(length: int, size: int) -> list[tuple[int, int]]:
    """Stretches of one size, spread over a recording. They cover all of a short one."""
    count = min(_STRETCHES, max(length // size, 1))
    size = length // count if length < 2 * size * count and count < _STRETCHES else size
    middles = (length * (2 * k + 1) // (2 * count) for k in range(count))
    return [(start, start + size) for start in (max(m - (size + 1) // 2, 0) for m in middles)]


def _filled(values: np.ndarray) -> np.ndarray:
    filled, ticks = values.copy(), np.arange(values.shape[-1])
    for index in np.argwhere(np.isnan(values).any(axis=-1)):
        row = filled[tuple(index)]
        known = ~np.isnan(row)
        row[:] = np.interp(ticks, ticks[known], row[known]) if known.any() else 0.0
    return filled


def _fast_sizes(values: np.ndarray, rate: float, count: int) -> np.ndarray:
    """Of columns × stretches × time, the floor and the peak of what changes within milliseconds.

    Each of `count` blocks in a stretch gives its median, which an edge or an impact does not move.
    """
    rough = np.diff(values[..., :: max(round(rate / 1000), 1)], 3)
    count = max(min(count, rough.shape[-1] // 12), 1)
    each = rough.shape[-1] // count
    if not each:
        return np.zeros((2, len(values)))
    blocks = rough[..., : count * each].reshape(len(values), -1, each)
    blocks = np.sort(abs(blocks[..., :: max(each // _IN_BLOCK, 1)]))
    sizes = np.sort(blocks[..., blocks.shape[-1] // 2])
    return sizes[:, [sizes.shape[1] // 5, -1 - sizes.shape[1] // 20]].T


def _fast_shares(values: np.ndarray, rate: float) -> tuple[np.ndarray, ...]:
    """Of columns × stretches × time, the shares `fast`, `fastest` and `overall` of a `Glimpse`."""
    size = values.shape[-1]
    ticks = np.arange(size) - (size - 1) / 2
    varies = np.ptp(values, axis=-1) > 0
    filled = values - values.mean(axis=-1, keepdims=True)
    filled -= (filled @ ticks / (ticks @ ticks))[..., None] * ticks
    power = abs(np.fft.rfft(filled * np.hanning(size))) ** 2 * varies[..., None]
    first = max(round(min(_SLOW_UP_TO, rate / 8) * size / rate), 4)
    fast, total = power[..., first:].sum(axis=-1), power.sum(axis=-1)
    # So short a stretch cannot tell slow from fast.
    least = _ENVELOPE if first * rate / size > 3 * _SLOW_UP_TO else 0.0
    shares = fast.sum(axis=1) / total.sum(axis=1), np.nan_to_num(fast / total).max(axis=1)
    within = np.einsum("cst,cst->c", filled, filled) / filled[0].size / values.var(axis=(1, 2))
    return tuple(np.fmax(share, least) for share in (*shares, shares[0] * within))


def _glimpse(stretches: np.ndarray, rate: float, *measures: float) -> Glimpse | None:
    fast, fastest, overall, floor, peak = measures
    present = stretches[~np.isnan(stretches)]
    if not present.size:
        return None
    steps = np.diff(stretches)
    moves = abs(steps) > 0
    count, pairs = int(moves.sum()), int((~np.isnan(steps)).sum())
    # A slower sensor, or a marker, fills only some rows, and so changes at most in those.
    scattered = 4 * pairs < present.size
    if present.size < _FEWEST_SAMPLES and not scattered:
        return None
    some = np.unique(present[: 4 * MOST_LEVELS])
    levels = some if some.size > MOST_LEVELS else np.unique(present)
    low, high, taken = float(present.min()), float(present.max()), steps[moves]
    return Glimpse(
        low,
        high,
        float(present.mean()),
        frozenset(levels[: MOST_LEVELS + 1].tolist()),
        present.size / stretches.size if scattered else count / max(pairs, 1),
        int((moves[:, 1:] & moves[:, :-1]).sum()) / max(count, 1),
        _is_ramp(taken),
        fast,
        fastest,
        overall,
        peak,
        # Rounding alone makes a fast part of a few steps, wherever a slow signal moves.
        peak > 4 * floor and count > 0 and bool(peak > 4 * abs(taken).min()),
        levels.size > 4 and high - low > 20 * peak and _switches(present, low, high, rate),
    )


def _switches(values: np.ndarray, low: float, high: float, rate: float) -> bool:
    """Whether values stay at their two ends, and change ends more seldom than hum would."""
    up, down = values > high - 0.1 * (high - low), values < low + 0.1 * (high - low)
    ups, downs = np.count_nonzero(up), np.count_nonzero(down)
    edges = np.count_nonzero(np.diff(up))
    apart = min(ups, downs) > 4 * (values.size - ups - downs) + 1
    return bool(apart and edges * rate < 2 * _SLOW_UP_TO * values.size)


def _is_ramp(steps: np.ndarray) -> bool:
    """Whether steps go one way at an even pace. A counter may wrap, and a clock may jitter."""
    rises = np.count_nonzero(steps > 0)
    if steps.size < 16:
        return False
    if 0.1 * steps.size < rises < 0.9 * steps.size:
        up, down = steps.max(), steps.min()  # One that wraps soon has only these two steps.
        return bool(down < -1.5 * up and np.all((steps == up) | (steps == down)))
    onward = steps[steps > 0] if 2 * rises > steps.size else -steps[steps < 0]
    low, high = np.quantile(onward, [0.1, 0.9])
    if high <= 1.01 * low:
        return True
    # The steps of a smooth signal that rises are like their neighbours, and a clock's are not.
    jitters = np.abs(np.diff(onward)).mean() > 0.3 * onward.std()
    return bool(onward.size >= 0.98 * steps.size and jitters)
