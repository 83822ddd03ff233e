"""Finding the mains frequency."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import Block, Rows
from emgxr.chunks.computing import compute
from emgxr.chunks.plans import reduce_time
from emgxr.errors import warn
from emgxr.kernels import welch
from emgxr.record.operations import operation
from emgxr.timeaxis import samples, sampling_rate

_HUMS = (50, 60)
_RECORDINGS, _SECONDS = 6, 10
# A line is compared with the median of the bins this far from it, in hertz, on either side.
_NEAR, _FAR = 2.5, 8


@operation("Features and checks", lazy=False)
def detect_mains(ds: xr.Dataset) -> int | None:
    """50 or 60, whichever hum stands out in the first seconds of a few recordings, or None.

    Unlike the steps, this reads data at once.

    >>> import emgxr
    >>> emgxr.detect_mains(emgxr.simulate(mains=60))
    60
    """
    schema.target(ds, "signal")
    rate = sampling_rate(ds)
    lazy = [
        reduce_time("mains", _Heights(rate), excerpt, ["signal"], dim="measure", size=3).data
        for excerpt in (_excerpts(ds, rate) if rate / 2 >= _HUMS[0] + _FAR else [])
    ]
    tables = [table.reshape(-1, 3) for table in compute("Looking for mains hum", *lazy)]
    tables = [table[table[:, 2] > 0] for table in tables if (table[:, 2] > 0).any()]
    if not tables:
        warn(
            "Hum cannot be looked for: that takes half a second of signal, sampled at 116 Hz or "
            "more. State the mains frequency yourself."
        )
        return None
    evidence = dict(zip(_HUMS, _evidence(tables), strict=True))
    found = sorted((hum for hum in _HUMS if evidence[hum] > 1), key=evidence.__getitem__)
    if len(found) > 1 and evidence[found[0]] > evidence[found[1]] / 10:
        warn(
            f"There is hum at both 50 and 60 Hz, and {found[1]} Hz is the stronger. If the "
            "recordings come from several sites, notch each with where=."
        )
    return found[-1] if found else None


def _excerpts(ds: xr.Dataset, rate: float) -> list[xr.Dataset]:
    """One chunk each, from recordings spread over the study."""
    lengths = schema.lengths(ds)
    usable = np.argwhere(lengths.values >= rate / 2)
    picks = np.unique(np.linspace(0, len(usable) - 1, min(_RECORDINGS, len(usable)), dtype=int))
    excerpts = []
    for place in map(tuple, usable[picks]):
        stop = min(int(lengths.values[place]), samples(_SECONDS, rate))
        index = dict(zip(lengths.dims, place, strict=True)) | {"time": slice(stop)}
        excerpts.append(ds.drop_vars("error", errors="ignore").isel(index).chunk(time=-1))
    return excerpts


def _evidence(tables: list[np.ndarray]) -> np.ndarray:
    """Above 1 for a hum that stands clear of chance, in one channel or in all taken together."""
    rows = np.concatenate(tables)
    heights, frames = rows[:, :2], rows[:, 2:]
    alone = (heights / (3 + 40 / frames**0.75)).max(0)
    together = heights.mean(0) / (2 + 30 / sum(table[0, 2] for table in tables) ** 0.75)
    return np.maximum(alone, together)


@dataclass(frozen=True)
class _Heights:
    """For each row: how far each hum stands above its neighbours, and the frames behind that."""

    rate: float

    def summarise(self, block: Block, *arrays: np.ndarray) -> np.ndarray:
        (x,) = arrays
        length, present = round(self.rate), np.isfinite(x)
        size = min(length, x.shape[1])
        firsts = np.arange(0, x.shape[1] - size + 1, welch.hop_of(length))
        rows = np.repeat(np.arange(len(x)), firsts.size)
        # Gaps are set to the mean instead of being closed up, which keeps the hum's phase.
        level = np.where(present, x, 0).sum(1) / np.maximum(present.sum(1), 1)
        flat = np.where(present, x, level[:, None]).ravel()
        starts = rows * x.shape[1] + np.tile(firsts, len(x))
        power, frames = welch.frame_power(flat, starts, rows, len(x), size, length)
        varies = power.sum(1) > size * (1e-12 * level) ** 2
        f = welch.frequencies(length, self.rate)
        return np.stack([*(_height(power, f, hum) for hum in _HUMS), frames * varies], axis=1)

    def merge(self, earlier: Any, later: Any) -> Any:
        raise AssertionError("An excerpt is one chunk.")

    def finish(self, rows: Rows, table: np.ndarray) -> np.ndarray:
        return table


def _height(power: np.ndarray, f: np.ndarray, hum: int) -> np.ndarray:
    if hum + _FAR > f[-1] + 1:
        return np.zeros(len(power))
    around = np.median(power[:, (abs(f - hum) >= _NEAR) & (abs(f - hum) <= _FAR)], axis=1)
    return power[:, np.argmin(abs(f - hum))] / np.maximum(around, 1e-12 * power.max(1) + 1e-300)
