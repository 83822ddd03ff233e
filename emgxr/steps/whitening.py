"""Preparing high-density EMG for decomposition: centring, extension and whitening."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.across_channels import lag_spans, learn_and_apply
from emgxr.chunks.blocks import Block, Rows, blank_of, join
from emgxr.chunks.plans import Span, remap_time
from emgxr.errors import EmgError, check_count, warn
from emgxr.kernels import lags, whitening
from emgxr.kernels.sums import Sums, merge_sums
from emgxr.record.operations import Step, operation
from emgxr.selection import Where, chosen, recorded


def _center_words(step: Step) -> str:
    return "centred by subtracting the mean of each channel in each recording"


@operation("Steps", predicate=_center_words, cleans=True)
def center(ds: xr.Dataset, *, where: Where = None, on: str | None = None) -> xr.Dataset:
    """Subtract from each channel of each recording the mean of its samples.

    `where` picks recordings or channels, and `on` picks "signal" or "envelope".

    >>> import emgxr
    >>> emgxr.center(emgxr.from_array([[1, 2, 3], [4, 6, 8]], 1000)).signal.values
    array([[[-1.,  0.,  1.],
            [-2.,  0.,  2.]]])
    """
    on = schema.target(ds, on)
    mask = xr.Variable((), True) if where is None else chosen(ds, where)
    centred = learn_and_apply("center", _Center(), ds, on, [], [mask])
    centred.attrs = dict(ds.variables[on].attrs)
    parameters = {"on": on, "where": recorded(where)}
    return schema.with_step(ds.assign({on: centred}), "center", parameters)


class _Center:
    def summarise(self, rows: Rows, start: int, x: np.ndarray) -> Sums:
        return whitening.row_sums(*join([[x]], rows, start))

    def merge(self, earlier: Sums, later: Sums) -> Sums:
        return merge_sums(earlier, later)

    def finish(self, rows: Rows, sums: Sums) -> np.ndarray:
        return np.where(rows.values[0], sums["mean"], 0)

    def apply(self, rows: Rows, start: int, x: np.ndarray, means: np.ndarray) -> np.ndarray:
        return (join([[x]], rows, start)[0] - means[:, None]).reshape(x.shape)


def _extend_words(step: Step) -> str:
    return f"Each channel was extended with copies delayed by up to {step['r']} samples."


@operation("Steps", sentence=_extend_words)
def extend(ds: xr.Dataset, r: int) -> xr.Dataset:
    """Add the dim `lag`, 0…r, before time: at lag k each channel is delayed by k samples.

    `signal`, `envelope` and `valid` are all extended. The samples before the first are 0.

    >>> import emgxr
    >>> emgxr.extend(emgxr.from_array([1, 2, 3, 4], 1000), 2).signal.values[0, 0]
    array([[1., 2., 3., 4.],
           [0., 1., 2., 3.],
           [0., 0., 1., 2.]])
    """
    schema.check_study(ds)
    r = check_count("r", r, least=0, most=1000)
    if "lag" in ds.dims or "lag" in ds.variables:
        raise EmgError('This study already has a "lag". Extend the one that it was made from.')
    ds = schema.with_mask(ds)
    extended = {
        name: _extended(ds, name, r + 1) for name in (*schema.WAVEFORMS, "valid") if name in ds
    }
    lag = xr.Variable("lag", np.arange(r + 1), {"long_name": "delay", "units": "samples"})
    return schema.with_step(ds.assign(extended).assign_coords(lag=lag), "extend", {"r": r})


def _extended(ds: xr.Dataset, name: str, count: int) -> xr.Variable:
    variable = ds.variables[name]
    result = remap_time(
        "extend",
        partial(_delay, count=count),
        ds,
        [name],
        lag_spans(variable, count),
        dim="time",
        inner={"lag": count},
        dtype=bool if variable.dtype == bool else float,
    )
    result.attrs = dict(variable.attrs)
    at = variable.dims.index("time")
    result = result.transpose(*variable.dims[:at], "lag", *variable.dims[at:])
    # Users may write to what is in memory, where the lags must not share their samples.
    return result if result.chunks else result.copy(data=np.array(result.data, order="C"))


def _delay(span: Span, block: Block, x: np.ndarray, count: int) -> np.ndarray:
    """Rows × time × lag. Short of a recording's end this is a view, and takes no memory."""
    base = lags.with_lead(x, block.start - span.start)
    base = np.pad(base, [(0, 0), (0, span.stop - block.stop)], constant_values=blank_of(x.dtype))
    extended = lags.delayed(base, count)
    ends = np.maximum(block.rows.lengths - span.first, 0)
    if (short := np.flatnonzero(ends < extended.shape[-1])).size:
        extended = extended.copy()
        for row in short:
            extended[row, :, ends[row] :] = blank_of(x.dtype)
    return extended.swapaxes(1, 2)


def _whiten_words(step: Step) -> str:
    return (
        "whitened within each recording over its channels and any delayed copies (ZCA, with the "
        "covariance's eigenvalues raised to at least the mean of their smaller half)"
    )


@operation("Steps", predicate=_whiten_words)
def whiten(ds: xr.Dataset, *, where: Where = None, on: str | None = None) -> xr.Dataset:
    """Decorrelate each recording over `channel` and `lag` together, as EMGdecomPy does.

    The samples are multiplied by ``V·diag(w^−½)·Vᵀ``, from the eigenvectors V and eigenvalues w of
    their covariance, with w raised to at least the mean of its smaller half. The mean is not
    removed, so `center` first. The result has no unit.

    An instant at which a channel is missing is left out of the covariance, and is NaN in every
    channel. Flat and absent channels take no part, and come out as 0 and NaN. Channels that `where`
    does not pick take no part either, and pass through.

    >>> import emgxr
    >>> study = emgxr.simulate(participants=1, channels=8, duration=1)
    >>> dict(emgxr.whiten(emgxr.extend(emgxr.center(study), 4)).signal.sizes)
    {'participant': 1, 'channel': 8, 'lag': 5, 'time': 2000}
    """
    on = schema.target(ds, on)
    variable = ds.variables[on]
    mask = xr.Variable((), True) if where is None else chosen(ds, where)
    if "lag" in mask.dims:
        raise EmgError('where= names "lag", but a channel is whitened whole. Select lags with sel.')
    learner = _Whiten(variable.sizes.get("channel", 1), variable.sizes.get("lag", 1))
    together = [dim for dim in ("channel", "lag") if dim in variable.dims]
    white = learn_and_apply("whiten", learner, ds, on, together, [mask])
    white.attrs = {**variable.attrs, "units": "1" if mask.values.all() else schema.UNKNOWN_UNIT}
    changed = ds.assign({on: white})
    changed = changed.drop_vars(["channel_unit"] if on == "signal" else [], errors="ignore")
    return schema.with_step(changed, "whiten", {"on": on, "where": recorded(where)})


@dataclass(frozen=True)
class _Whiten:
    """Summaries and weights are dicts, with an entry for each recording in a block."""

    channels: int
    lags: int

    def parts(self, rows: Rows, start: int) -> Iterator[tuple[int, Any]]:
        """Each recording that has something to whiten from `start` on, and where that lies."""
        picked = rows.values[0].reshape(-1, self.channels, self.lags)[..., 0]
        for k, length in enumerate(rows.lengths.reshape(len(picked), -1).max(1)):
            if length > start and picked[k].any():
                channels = slice(None) if picked[k].all() else np.flatnonzero(picked[k])
                yield k, (channels, slice(None), slice(length - start))

    def stacked(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(-1, self.channels, self.lags, x.shape[-1])

    def summarise(self, rows: Rows, start: int, x: np.ndarray) -> dict[int, whitening.Moments]:
        return {
            k: whitening.moments(self.stacked(x)[k][part]) for k, part in self.parts(rows, start)
        }

    def merge(self, earlier: dict[int, Any], later: dict[int, Any]) -> dict[int, Any]:
        both = {k: whitening.merge_moments(earlier[k], later[k]) for k in earlier if k in later}
        return earlier | later | both

    def finish(self, rows: Rows, summary: dict[int, whitening.Moments]) -> dict[int, Any]:
        weights = {}
        for k, (channels, _, times) in self.parts(rows, 0):
            own = (k * self.channels + np.arange(self.channels)[channels]) * self.lags
            weights[k] = _weights(summary[k], rows, own, times.stop)
        return weights

    def apply(self, rows: Rows, start: int, x: np.ndarray, weights: dict[int, Any]) -> np.ndarray:
        stack, out = self.stacked(x), None
        for k, part in self.parts(rows, start):
            white = np.nan if weights[k] is None else whitening.whitened(stack[k][part], weights[k])
            if np.size(white) == x.size:
                return np.reshape(white, x.shape)
            out = np.array(stack, order="C") if out is None else out
            out[k][part] = white
        return x if out is None else out.reshape(x.shape)


def _weights(
    moments: whitening.Moments, rows: Rows, own: np.ndarray, length: int
) -> whitening.Whitener | None:
    """One recording's whitener, or None without the samples for one. `own` are its channels."""
    if not moments.sampled.any():
        return None
    worst = own[np.where(moments.sampled, moments.present, np.inf).argmin()]
    size = moments.mean.size // own.size * int(moments.sampled.sum())
    if moments.instants < length / 2:
        outcome = "the rest is" if moments.instants > 1 else "the recording is"
        warn(
            f"{rows.names([worst])}: this channel lacks the most samples, and only "
            f"{moments.instants:,} of {length:,} instants have every channel, so {outcome} NaN "
            "after whitening. Use fill_gaps first, or leave the channel out with where=."
        )
    if moments.instants < 2:
        return None
    weights = whitening.whitener(moments)
    if weights.singular or moments.instants <= size:
        warn(
            f"{rows.names(own[:1])} and the rest of its recording: the covariance of {size:,} rows "
            f"over {moments.instants:,} instants is singular, so the result is not white. Check "
            "for channels that repeat others, or give a longer recording or a smaller r."
        )
    return weights
