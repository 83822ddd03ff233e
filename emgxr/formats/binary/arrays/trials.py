"""An array with three axes: which is time, which the channels, and which the trials."""

import math
from typing import NamedTuple

import numpy as np

from emgxr.formats.binary.arrays.candidates import Block, clocks, label_lists
from emgxr.formats.binary.arrays.tree import Numbers, scalar

# Fields that count along an axis, by what that axis is.
_COUNTS = {
    "samples": {"points", "pnts", "npoints", "nsamples", "numsamples"},
    "channels": {"chans", "nbchan", "nchan", "nchans", "nchannels", "numchannels"},
    "trials": {"frames", "trials", "ntrials", "numtrials", "sweeps", "nsweeps"},
}


class Axes(NamedTuple):
    time: int
    across: int
    trials: int
    told: bool  # The file says so. Otherwise this is only the usual order.

    @property
    def order(self) -> str:
        names = {self.time: "samples", self.across: "channels", self.trials: "trials"}
        return " × ".join(names[axis] for axis in sorted(names))


def find_axes(block: Block, cube: Numbers, *, matlab: bool) -> Axes | None:
    """None if nothing shows which way time runs."""
    shape = cube.shape
    if len(shape) != 3:
        return None
    counts = {
        name: {scalar(value) for value, _, _ in block.fields(keys)}
        for name, keys in _COUNTS.items()
    }
    spans = counts["samples"] | {clock.size for _, clock in clocks(block) if clock.is_vector}
    timed = [axis for axis in range(3) if shape[axis] in spans]
    time = max(timed or range(3), key=lambda axis: shape[axis])
    if not timed and not _is_plainly_time(cube, time):
        return None
    first, last = (axis for axis in range(3) if axis != time)
    # EEGLAB keeps channels × samples × trials, and Keras trials × samples × channels.
    usual = (first, last) if time == 0 or (time == 1 and matlab) else (last, first)
    # Labels that repeat are the trials' conditions.
    named = {len(names) for names, _, _ in label_lists(block) if len(set(names)) == len(names)}
    for across, trials in (usual, usual[::-1]):
        if shape[across] in counts["channels"] or shape[trials] in counts["trials"]:
            return Axes(time, across, trials, told=True)
    if shape[usual[0]] not in named and shape[usual[1]] in named:
        return Axes(time, usual[1], usual[0], told=False)
    return Axes(time, usual[0], usual[1], told=shape[usual[0]] in named)


def _is_plainly_time(cube: Numbers, time: int) -> bool:
    """The longest axis could count many short windows. Their own samples then hang together."""
    others = [axis for axis in range(3) if axis != time]
    if cube.shape[time] < 2 * max(cube.shape[axis] for axis in others):
        return False
    where = [slice(0, min(size, 64)) for size in cube.shape]
    where[time] = slice(cube.shape[time] // 2, min(cube.shape[time] // 2 + 64, cube.shape[time]))
    corner = np.nan_to_num(cube.cut(tuple(where)).astype(float))
    corner -= corner.mean(axis=time, keepdims=True)
    likeness = {axis: _neighbours(corner, axis) for axis in range(3) if corner.shape[axis] >= 16}
    chance = 4 / math.sqrt(corner.size)
    own = likeness.pop(time, 1.0)
    return own > max(chance, 0.05) or max(likeness.values(), default=0.0) < max(2 * chance, 0.15)


def _neighbours(values: np.ndarray, axis: int) -> float:
    """The size of the correlation between each value and the next along an axis."""
    values = np.moveaxis(values, axis, 0)
    return float(abs((values[1:] * values[:-1]).sum()) / ((values**2).sum() or 1))
