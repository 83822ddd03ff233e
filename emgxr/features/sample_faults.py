"""The measures of quality that come from the samples as they were recorded."""

from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, cast

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import Block, Margin, Rows
from emgxr.chunks.plans import Span, reduce_time, remap_time
from emgxr.chunks.row_statistics import gathered
from emgxr.features.measuring import own_stretches
from emgxr.features.spectrum import measured
from emgxr.kernels import clipping, rails
from emgxr.kernels.sums import Sums, merge_sums, time_sums
from emgxr.timeaxis import samples, sampling_rate

SHARES = ("missing", "flat", "clipped", "dropouts", "rectified")
# A flat stretch lasts this long, in seconds and in samples. Coarse converters repeat shorter ones.
_FLAT_SECONDS, _FLAT_SAMPLES = 0.1, 50
# Looking for a heart is slow, so it is done in a few stretches, and for a few channels together.
_HEART_STARTS, _HEART_SECONDS, _HEART_CHANNELS = (0, 120), 12, 8
_FEWEST_HEART_SECONDS = 5


def shares(ds: xr.Dataset, name: str, *, thorough: bool) -> xr.Variable:
    """`SHARES` along the dim "measure". Without `thorough` the last two are NaN."""
    run = max(samples(_FLAT_SECONDS, sampling_rate(ds)), _FLAT_SAMPLES)
    names, reach = schema.and_valid(ds, name), run + clipping.NEIGHBOURS
    faults, margin = _Faults(run, thorough), Margin(reach, reach)
    return gathered(
        reduce_time("faults", faults, ds, names, dim="measure", size=len(SHARES), margin=margin)
    )


@dataclass(frozen=True)
class _Faults:
    run: int
    thorough: bool

    def summarise(self, block: Block, *arrays: np.ndarray) -> list[Sums]:
        x = measured(*arrays)
        tally = clipping.tally(x, block.own, self.run)
        if not self.thorough:
            return [tally]
        sums = time_sums(x.ravel(), own_stretches(block, x), ("moments", "steps"))
        sums["dropouts"] = clipping.dropouts(x, block.own, self.run)
        high, low = tally["levels"][:, 0, 0], -tally["levels"][:, 1, 0]
        return [tally, sums, rails.histogram(x, block.own, low, high)]

    def merge(self, earlier: list[Sums], later: list[Sums]) -> list[Sums]:
        merges = clipping.merge_tallies, merge_sums, rails.merge_histograms
        return [merge(a, b) for merge, a, b in zip(merges, earlier, later, strict=False)]

    def finish(self, rows: Rows, summary: list[Sums]) -> np.ndarray:
        if not self.thorough:
            basic = clipping.shares(summary[0], rows.lengths)
            return np.pad(basic, [(0, 0), (0, 2)], constant_values=np.nan)
        tally, sums, histogram = summary
        present = np.where(tally["present"] > 0, tally["present"], np.nan)
        rectified = np.where(present > 0, clipping.is_rectified(sums), np.nan)
        # An envelope dwells at its resting level and on plateaus, which are no rails.
        basic = clipping.shares(
            tally, rows.lengths, rails.on_rails(histogram) * (rectified != 1)[:, None]
        )
        return np.column_stack([basic, sums["dropouts"] / present, rectified])


def heartbeats(ds: xr.Dataset) -> xr.Variable:
    """The ECG's largest share of the power in any stretch, along a dim "measure" of one."""
    from emgxr.kernels.heartbeats import LOWEST_RATE

    rate, names = sampling_rate(ds), schema.and_valid(ds, "signal")
    longest, found = int(schema.lengths(ds).values.max(initial=0)), []
    if longest < _FEWEST_HEART_SECONDS * rate or rate < LOWEST_RATE:
        return xr.Variable("measure", [np.nan])
    for start in (samples(seconds, rate) for seconds in _HEART_STARTS):
        if longest < start + _FEWEST_HEART_SECONDS * rate:
            break
        part = ds[names].isel(time=slice(start, start + samples(_HEART_SECONDS, rate)))
        part = part.transpose(..., "channel", "time", missing_dims="ignore")
        together = "channel" in part["signal"].dims
        if together and part["signal"].chunks:
            part = part.assign(signal=part["signal"].variable.chunk({"channel": -1}))
        kernel, span = partial(_ecg_shares, rate, together), Span(0, 1, 0, part.sizes["time"])
        found.append(gathered(remap_time("heartbeats", kernel, part, names, [span], dim="measure")))
    return reduce(cast(Any, np.fmax), found)


def _ecg_shares(
    rate: float, together: bool, span: Span, block: Block, *arrays: np.ndarray
) -> np.ndarray:
    from emgxr.kernels.ecg_template import ecg_share

    x, lengths = measured(*arrays), block.rows.lengths
    found, channels = np.full(len(x), np.nan), block.rows.shape[-1] if together else 1
    usable = np.isfinite(x).sum(1) >= _FEWEST_HEART_SECONDS * rate
    for recording in np.arange(len(x)).reshape(-1, channels):
        rows = recording[usable[recording]]
        for k in range(0, rows.size, _HEART_CHANNELS):
            some = rows[k : k + _HEART_CHANNELS]
            found[some] = ecg_share(x[some, : lengths[some].max()], rate)
    return found[:, None]
