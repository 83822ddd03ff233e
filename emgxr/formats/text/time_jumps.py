"""Telling true jumps in a run of time stamps from rounding and jitter.

A late stamp is followed by early ones, as the rows that waited catch up. After a true jump, every
stamp stays late. The arrays here are finite, and in any one unit.
"""

import numpy as np

_WINDOW = 256
_LONGEST_WAIT = 20_000


def float_noise(stamps: np.ndarray) -> float:
    return 4 * float(np.spacing(max(abs(stamps[0]), abs(stamps[-1]))))


def quantum(stamps: np.ndarray) -> float:
    """The last decimal place that the latest stamps were printed to."""
    latest, noise = stamps[-48:], float_noise(stamps)
    places = 10.0 ** np.arange(3, -13, -1)[:, None]
    fits = (abs(latest - np.rint(latest / places) * places) <= noise).all(axis=1)
    return float(places[fits.argmax(), 0]) if fits.any() else 0.0


def usual_longest(steps: np.ndarray) -> tuple[float, int]:
    """The longest step in a typical window, and a window that holds several packets of rows."""
    packet = len(steps) / max(int(np.count_nonzero(steps)), 1)
    window = int(max(min(_WINDOW, len(steps) // 8), 4 * packet if packet > 1.5 else 2))
    window = min(window, len(steps))
    longest = steps[: len(steps) // window * window].reshape(-1, window).max(axis=1)
    return float(np.sort(longest)[(len(longest) - 1) // 2]), window


def find_jumps(stamps: np.ndarray) -> np.ndarray:
    """The rows that follow a jump."""
    steps = np.diff(stamps)
    median = float(np.sort(steps)[(len(steps) - 1) // 2])
    long = steps > 1.5 * median
    steady = median > 0 and abs(steps[~long] - median).max() <= 0.25 * median
    if steady and np.count_nonzero(long) <= max(1, len(steps) / 4):
        rows = np.flatnonzero(long) + 1
        return rows[steps[rows - 1] > 2.5 * median] if _is_rounding(stamps, rows, median) else rows
    usual, window = usual_longest(steps)
    spans = np.diff(stamps[::window])
    typical = abs(spans - np.sort(spans)[(len(spans) - 1) // 2]) <= 1.5 * usual
    step = float(spans[typical].mean()) / window if typical.any() else 0.0
    return _lasting(stamps, steps, step, usual, window) if step > 0 else np.zeros(0, np.int64)


def _is_rounding(stamps: np.ndarray, rows: np.ndarray, median: float) -> bool:
    """Stamps in whole ms at 950 Hz skip one at regular intervals. Lost rows do so at random."""
    single = rows[stamps[rows] - stamps[rows - 1] <= 2.5 * median]
    if len(single) < 8 or quantum(stamps) < 0.75 * median:
        return False
    apart = np.diff(single)
    return bool(apart.std() < 0.5 * apart.mean() and len(single) * apart.mean() > len(stamps) / 2)


def _lasting(
    stamps: np.ndarray, steps: np.ndarray, step: float, usual: float, window: int
) -> np.ndarray:
    lateness = stamps - stamps[0] - step * np.arange(len(stamps))
    least = max(0.6 * step, 0.75 * usual)
    rows = np.flatnonzero(steps > usual + 0.5 * step) + 1
    # The lowest values of whole windows rule out most rows before each is looked at.
    lows = np.minimum.reduceat(lateness, np.arange(0, len(stamps), window))
    lows = np.concatenate([[np.inf, np.inf], lows, [np.inf]])
    at = rows // window + 2
    rows = rows[lows[at + 1] - np.minimum.reduce([lows[at - 2], lows[at - 1], lows[at]]) > least]
    found = [0]
    for row in rows.tolist():
        wait = 2 * window + int(min(2 * steps[row - 1] / step, _LONGEST_WAIT))
        before = lateness[max(row - 2 * window, found[-1]) : row].min()
        # Near the end, too few rows may remain for one of them to be on time.
        needed = least if row + window <= len(stamps) else max(least, 2.5 * (usual - step))
        if lateness[row : row + wait].min() - before > needed:
            found.append(row)
            if first_of_many(np.array(found[-8:])) is not None:
                break
    return np.array(found[1:], np.int64)


def first_of_many(jumps: np.ndarray) -> int | None:
    """Where one row after another jumps, which is a change of rate rather than a gap."""
    runs = np.flatnonzero(jumps[7:] - jumps[:-7] == 7)
    return int(jumps[runs[0]]) if len(runs) else None
