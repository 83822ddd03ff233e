"""Bringing a Dataset to another sampling rate, for `resample` and for `open_study`."""

import math
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import Block
from emgxr.chunks.plans import Span, remap_time
from emgxr.chunks.source import CHUNK_VALUES
from emgxr.errors import EmgError, check_positive
from emgxr.kernels.sinc import Resampler
from emgxr.study.rates import Rate, as_text, check_ratio
from emgxr.timeaxis import first_time, sampling_rate, time_coords


def at_rate(ds: xr.Dataset, rate: float) -> xr.Dataset:
    schema.check_study(ds)
    new, old = check_positive("rate", rate), sampling_rate(ds)
    if Rate(old).allows(new):
        return schema.with_step(ds, "resample", {"rate": new})
    check_ratio("rate", old, new)
    begin = first_time(ds)
    tick = math.ceil(begin * new - 1e-6)
    resampler = Resampler(old / new, max(tick / new - begin, 0.0) * old)
    size = resampler.count(ds.sizes["time"])
    if size < 2:
        raise EmgError(
            f"rate={as_text(new)} Hz leaves fewer than 2 samples of these "
            f"{ds.sizes['time'] / old:g} s. Choose a higher rate, or a longer stretch."
        )
    ds = schema.with_mask(ds)
    timed = [name for name, v in ds.variables.items() if "time" in v.dims and name != "time"]
    moved = {name: _moved(ds, name, resampler, size) for name in timed}
    result = ds.drop_dims("time").assign_coords(time_coords(range(tick, tick + size), new))
    result = result.assign(moved).set_coords([name for name in timed if name in ds.coords])
    return schema.with_step(result, "resample", {"rate": new})


def _moved(ds: xr.Dataset, name: Any, resampler: Resampler, size: int) -> xr.Variable:
    old = ds.variables[name]
    is_flag = name == "valid"
    if (
        not is_flag
        and name not in schema.WAVEFORMS
        and (name in ds.coords or old.dtype.kind != "f")
    ):
        # Labels and codes have no values in between, so each new sample takes the nearest.
        nearest = np.rint(resampler.shift + np.arange(size) * resampler.step).astype(np.int64)
        return old.to_base_variable().isel(time=np.minimum(nearest, old.sizes["time"] - 1))
    is_coded = name not in schema.WAVEFORMS and schema.holds_codes(old)
    method = "flags" if is_flag else "nearest" if is_coded else "values"
    kernel = partial(_resample_span, resampler, method)
    spans, dtype = _spans(old, resampler, size), bool if is_flag else float
    ends = [_ends(ds, old)]
    new = remap_time("resample", kernel, ds, [name], spans, dim="time", dtype=dtype, per_row=ends)
    new = new.transpose(*old.dims)
    new.attrs = dict(old.attrs)
    return new


def _ends(ds: xr.Dataset, old: xr.Variable) -> xr.Variable:
    """Each duration in old samples, which after an earlier resampling is no whole number."""
    ends = schema.lengths(ds)
    if "duration" in ds.coords:
        exact = (schema.known(ds, "duration").values - first_time(ds)) * sampling_rate(ds)
        ends = ends.copy(data=np.clip(np.nan_to_num(exact), 0, ds.sizes["time"]))
    return ends.max([dim for dim in ends.dims if dim not in old.dims])


def _spans(old: xr.Variable, resampler: Resampler, size: int) -> list[Span]:
    """New chunks that cover the same times as the old ones, cut where they would grow large."""
    widths = old.chunksizes.get("time", (old.sizes["time"],))
    rows = math.prod(max(sizes) for dim, sizes in old.chunksizes.items() if dim != "time")
    most = max(2 * CHUNK_VALUES // max(rows, 1), max(widths))
    edges = [0]
    for edge in np.cumsum(widths):
        start, count = edges[-1], min(resampler.count(int(edge)), size) - edges[-1]
        pieces = -(-count // most)
        edges += [start + count * (k + 1) // pieces for k in range(pieces)]
    return [Span(a, b, *resampler.needs(a, b)) for a, b in pairwise(edges)]


def _resample_span(
    resampler: Resampler, method: str, span: Span, block: Block, x: np.ndarray
) -> np.ndarray:
    return getattr(resampler, method)(x, block.offset, block.rows.values[0], span.first, span.last)
