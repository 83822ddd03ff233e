"""What shows in the samples themselves: flat stretches, dropouts, clipping and rectification."""

import numpy as np

from emgxr.kernels.jit import kernel
from emgxr.kernels.sums import Sums

# A clipped extreme has more than twice the samples of the next value, and more than chance adds.
_PILE_UP, _CHANCE = 2, 6
# A dropout is a run of so many equal samples, among neighbours of which hardly any repeat.
_DROPOUT, NEIGHBOURS, _REPEATS = 5, 16, 2


def tally(x: np.ndarray, own: slice, run: int) -> Sums:
    """Count the own samples that are present, in runs of `run` equal ones, and at each extreme.

    `levels` and `hits` are rows × (highest, negated lowest) × (extreme, next value).
    """
    counts, hits = np.zeros((2, len(x))), np.zeros((len(x), 2, 2))
    levels = np.full(hits.shape, -np.inf)
    _tally(x, own.start, own.stop, run, counts, levels, hits)
    return {"present": counts[0], "flat": counts[1], "levels": levels, "hits": hits}


@kernel
def _tally(
    x: np.ndarray,
    start: int,
    stop: int,
    run: int,
    counts: np.ndarray,
    levels: np.ndarray,
    hits: np.ndarray,
) -> None:
    for r in range(x.shape[0]):
        row, own = x[r], x[r, start:stop]
        present, high, low = 0, -np.inf, np.inf
        for i in range(own.size):
            value = own[i]
            if low < value < high:
                present += 1
            elif abs(value) < np.inf:
                present += 1
                high = _rank(levels[r, 0], hits[r, 0], value)
                low = -_rank(levels[r, 1], hits[r, 1], -value)
        counts[0, r], counts[1, r] = present, _in_runs(row, start, stop, run)


@kernel
def _rank(levels: np.ndarray, hits: np.ndarray, value: float) -> float:
    """Count a value if it is among the two highest so far. Returns the second highest."""
    if value > levels[0]:
        levels[1], hits[1], levels[0], hits[0] = levels[0], hits[0], value, 1
    elif value == levels[0]:
        hits[0] += 1
    elif value > levels[1]:
        levels[1], hits[1] = value, 1
    elif value == levels[1]:
        hits[1] += 1
    return levels[1]


@kernel
def _in_runs(row: np.ndarray, start: int, stop: int, run: int) -> int:
    # Every long run holds a multiple of `run`, so only those samples need a look.
    total = last = 0
    for at in range(0, row.size, run):
        if at >= last and abs(row[at]) < np.inf:
            first, last = at, at + 1
            while first > 0 and row[first - 1] == row[at]:
                first -= 1
            while last < row.size and row[last] == row[at]:
                last += 1
            if last - first >= run:
                total += max(min(last, stop) - max(first, start), 0)
    return total


def dropouts(x: np.ndarray, own: slice, run: int) -> np.ndarray:
    """Each row's own samples in runs that are shorter than `run`, but too long for chance."""
    same = x[:, 1:] == x[:, :-1]
    held = same[:, : 2 - _DROPOUT].copy()
    for k in range(1, _DROPOUT - 1):
        held &= same[:, k : k + held.shape[1]]
    counts = np.zeros(len(x))
    for r in np.flatnonzero(held.any(1)):
        edges = np.flatnonzero(np.diff(held[r], prepend=False, append=False))
        first, last = edges[::2], edges[1::2] + _DROPOUT - 1
        steps = np.arange(1, NEIGHBOURS + 1)
        places = np.stack([first[:, None] - steps, last[:, None] - 1 + steps], axis=1)
        inside = (places >= 0) & (places < x.shape[1])
        near, value = np.where(inside, x[r].take(places, mode="clip"), np.nan), x[r, first]
        above, below = ((near * s > s * value[:, None, None]).any((1, 2)) for s in (1, -1))
        lively = (np.nan_to_num(np.diff(near), nan=1) == 0).sum((1, 2)) <= _REPEATS
        lively &= np.isfinite(near).sum((1, 2)) >= NEIGHBOURS
        # A run at the top or bottom of its neighbours is clipping, unless it is of zeros.
        lost = lively & (last - first < run) & ((value == 0) | (above & below))
        counts[r] = np.diff(np.clip([first[lost], last[lost]], own.start, own.stop), axis=0).sum()
    return counts


def is_rectified(sums: Sums) -> np.ndarray:
    """From `time_sums`, whether each row is rectified or an envelope.

    Such a row stays above 0 and varies by much of its level. Raw counts about an offset vary
    little, or else as much downwards as upwards, and fast.
    """
    with np.errstate(all="ignore"):
        sd = np.sqrt(sums["m2"] / sums["count"])
        skew, smooth = (
            sums["m3"] / sums["count"] / sd**3,
            sums["travel_squared"] < 0.02 * sums["m2"],
        )
    # A low-pass filter leaves an envelope a little below 0 after a burst.
    positive = sums["total"] > np.where(smooth, 0.95, 0.999) * sums["absolute"]
    varied = (sd > 0.3 * sums["mean"]) & (skew > 0.4) | (sd > 0.15 * sums["mean"]) & smooth
    # An electrode's offset drifts far more slowly than a muscle that stays active varies.
    drifts = (sums["travel_squared"] < 1e-5 * sums["m2"]) & (sd < 0.5 * sums["mean"])
    return positive & varied & ~drifts & (sums["count"] >= 100)


def merge_tallies(a: Sums, b: Sums) -> Sums:
    levels, hits = (np.concatenate([a[name], b[name]], -1) for name in ("levels", "hits"))
    first = levels.max(-1, keepdims=True)
    second = np.where(levels < first, levels, -np.inf).max(-1, keepdims=True)
    top = np.concatenate([first, second], -1)
    counted = (hits[..., None, :] * (levels[..., None, :] == top[..., None])).sum(-1)
    return {name: a[name] + b[name] for name in ("present", "flat")} | {
        "levels": top,
        "hits": counted,
    }


def shares(sums: Sums, lengths: np.ndarray, on_rails: np.ndarray | float = 0) -> np.ndarray:
    """Rows × (missing, flat, clipped): the first of all samples, the others of those present.

    `on_rails` has the samples near each extreme that are clipped, though they are not equal.
    """
    n, present = (np.where(count > 0, count, np.nan) for count in (lengths, sums["present"]))
    extreme, inner = sums["hits"][..., 0], sums["hits"][..., 1]
    constant = extreme[:, 0] == present
    piled = (extreme > _PILE_UP * inner + _CHANCE) & ~constant[:, None]
    flat = np.where(constant, present, sums["flat"])
    # Where most of a pile has one value, the rest are samples that merely came close to it.
    clipped = np.where(
        piled & (extreme > on_rails / 2), extreme, np.maximum(extreme * piled, on_rails)
    )
    return np.stack([(n - sums["present"]) / n, flat / present, clipped.sum(1) / present], -1)
