"""What shows in the samples themselves: flat stretches, and a pile-up at an amplifier's limits."""

import numpy as np

from emgxr.kernels.jit import kernel
from emgxr.kernels.sums import Sums

# A clipped extreme has more than twice the samples of the next value, and more than chance adds.
_PILE_UP, _CHANCE = 2, 6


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


def shares(sums: Sums, lengths: np.ndarray) -> np.ndarray:
    """Rows × (missing, flat, clipped): the first of all samples, the others of those present."""
    n, present = (np.where(count > 0, count, np.nan) for count in (lengths, sums["present"]))
    extreme, inner = sums["hits"][..., 0], sums["hits"][..., 1]
    constant = extreme[:, 0] == present
    piled = (extreme > _PILE_UP * inner + _CHANCE) & ~constant[:, None]
    flat = np.where(constant, present, sums["flat"])
    return np.stack(
        [(n - sums["present"]) / n, flat / present, (extreme * piled).sum(1) / present], -1
    )
