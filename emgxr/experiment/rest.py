"""Each channel's power at rest, and the thresholds for bursts that follow from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from emgxr.chunks.blocks import Block, Rows
from emgxr.errors import EmgError, check_number, warn
from emgxr.experiment.epochs import ticks_within
from emgxr.features.measuring import own_stretches
from emgxr.kernels.activity import Power, Scales
from emgxr.kernels.rest_level import Histogram, rest_and_ratio
from emgxr.kernels.sums import Sums, merge_sums, time_sums
from emgxr.timeaxis import first_time

# In seconds: the rest that is looked for, and the least that may be given.
_ENOUGH, _LEAST = 0.3, 0.1

Summary = tuple[Sums, Histogram]


def resting_part(ds: xr.Dataset, rest: Any, rate: float) -> tuple[xr.Dataset, list[float] | None]:
    """The part of the study to find rest in, and `rest` as it is recorded."""
    if rest is None:
        return ds, None
    if isinstance(rest, xr.Dataset) or np.shape(rest) != (2,):
        raise EmgError("rest= is not two times. Give a start and a stop, such as rest=(0, 1).")
    start, stop = (check_number("rest", edge) for edge in rest)
    first, size = first_time(ds), ds.sizes["time"]
    ticks = ticks_within(start - first, stop - first, rate)
    if stop - start < _LEAST - 1e-9 or ticks.start < 0 or ticks.stop > size:
        raise EmgError(
            f"rest=({start:g}, {stop:g}) does not fit. Give at least {_LEAST:g} s within the time "
            f"axis, which runs from {first:g} up to {first + size / rate:g} s."
        )
    return ds.isel(time=slice(ticks.start, ticks.stop)), [start, stop]


@dataclass(frozen=True)
class Levels:
    """The reduction to the power at rest, the power that sustains a burst, and the threshold."""

    scales: Scales
    rate: float
    threshold: float | None
    all_rest: bool

    @property
    def hop(self) -> int:
        """Closer samples of a moving mean would say nothing new."""
        return max(self.scales.half // 4, 1)

    def summarise(self, block: Block, *arrays: np.ndarray) -> Summary:
        x = arrays[0]
        count, width = x.shape
        columns = np.arange(-(-block.start // self.hop) * self.hop, block.stop, self.hop)
        rows = np.repeat(np.arange(count), columns.size)
        positions = rows * width + np.tile(columns - block.offset, count)
        histogram = Histogram.of(Power.of(self.scales, *arrays).mean_at(positions), rows)
        return time_sums(x.ravel(), own_stretches(block, x), ["range"]), histogram

    def merge(self, earlier: Summary, later: Summary) -> Summary:
        return merge_sums(earlier[0], later[0]), earlier[1].plus(later[1])

    def finish(self, rows: Rows, summary: Summary) -> np.ndarray:
        sums, histograms = summary[0], [summary[1].row(k) for k in range(rows.lengths.size)]
        enough = _ENOUGH * self.rate / self.hop
        rest, ratio = np.transpose([rest_and_ratio(h, enough, self.all_rest) for h in histograms])
        if self.threshold is not None:
            ratio[:] = self.threshold**2
        self._check(rows, sums, np.array([h.counts.sum() * self.hop for h in histograms]))
        return np.stack([rest, rest * np.sqrt(ratio), rest * ratio], axis=-1)

    def _check(self, rows: Rows, sums: Sums, measured: np.ndarray) -> None:
        def report(faulty: np.ndarray, message: str) -> None:
            if (found := np.flatnonzero(faulty & (rows.lengths > 0))).size:
                warn(f"{rows.names(found)}: {message}")

        where = "within rest=" if self.all_rest else "throughout"
        report(
            (measured == 0) & (self.all_rest | (sums["count"] > 0)),
            f"flat, missing or in pieces shorter than the window {where}, so rest is unknown and "
            "no burst can be found. Unless the channel is absent, check it.",
        )
        report(
            (measured > 0) & (measured < sums["count"] / 2),
            "mostly flat, or in pieces shorter than the window. That counts as missing and not as "
            "rest, so bursts may be overlooked. Check the channel.",
        )
        # Raw counts are never negative either, but they swing evenly about their offset.
        mean = sums["total"] / np.maximum(sums["count"], 1)
        rectified = (sums["low"] >= 0) & (sums["low"] < mean / 2) & (sums["high"] > 3 * mean)
        report(
            rectified & (self.scales.lag > 0),
            "the signal is never negative, and looks like an amplitude. If it is one, open it with "
            'envelope=True, or rectify it and give on="envelope".',
        )
