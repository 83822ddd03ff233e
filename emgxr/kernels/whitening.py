"""Zero-phase (ZCA) whitening of channels × lags × time, from moments that merge."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from emgxr.kernels import lags as lagged
from emgxr.kernels.blas import one_thread
from emgxr.kernels.sums import Stretches, Sums, time_sums

_TILE = 2**22
# With fewer lags, a plain product is as fast as a convolution.
_WORTH_CONVOLVING = 6


def row_sums(x: np.ndarray) -> Sums:
    """Sums that merge, with the `mean` of each row's present samples."""
    rows, width = x.shape
    sizes = np.full(rows, width)
    where = Stretches(np.arange(rows) * width, sizes, np.zeros_like(sizes), sizes)
    return time_sums(x.ravel(), where, ["moments"])


class Moments(NamedTuple):
    """Of the complete instants: those with every lag of every channel that has any sample."""

    present: np.ndarray  # Each channel's own count of instants with every lag.
    sampled: np.ndarray  # Whether a channel has any sample.
    instants: int
    mean: np.ndarray  # Of each lag of each channel.
    scatter: np.ndarray  # (Channels × lags) squared: the sums of products about the mean.
    copies: bool  # Whether the lags were found to be exact copies.


def _tiles(x: np.ndarray, rows: int) -> list[slice]:
    size = max(_TILE // rows, x.shape[0] * x.shape[1])
    return [slice(k, k + size) for k in range(0, x.shape[2], size)]


def moments(x: np.ndarray) -> Moments:
    base = lagged.base_of(x) if x.shape[1] > 1 else None
    if base is None:
        parts = (_moments(x[..., t], None) for t in _tiles(x, x.shape[0] * x.shape[1]))
    else:
        lead = x.shape[1] - 1
        parts = (_moments(x[..., t], base[:, t.start : t.stop + lead]) for t in _tiles(x, len(x)))
    return reduce(merge_moments, parts)


def _presence(x: np.ndarray, base: np.ndarray | None) -> tuple[Any, Any]:
    """Whether each channel has all its lags, as channels × time, and whether it has any sample."""
    if base is None:
        finite = np.isfinite(x)
        return finite.all(1), finite.any((1, 2))
    finite = np.isfinite(base)
    whole = finite[:, : x.shape[2]] if finite.all() else lagged.delayed(finite, x.shape[1]).all(1)
    return whole, finite.any(1)


def _moments(x: np.ndarray, base: np.ndarray | None) -> Moments:
    channels, lags, length = x.shape
    whole, sampled = _presence(x, base)
    used = whole[sampled].all(0) & sampled.any()
    count, size = int(used.sum()), channels * lags
    if count == 0:
        return Moments(whole.sum(1), sampled, 0, np.zeros(size), np.zeros((1, 1)), False)
    rows, depth = (x.reshape(size, length), 1) if base is None else (base, lags)
    # First about a sample, so that a flat channel is exactly 0, and then about the mean.
    level = np.nan_to_num(rows[:, depth - 1 + used.argmax()], posinf=0, neginf=0)
    rows = _zero_filled(rows - level[:, None])
    shift = rows[:, depth - 1 :] @ used / count
    rows -= shift[:, None]
    sums = np.stack([row @ used for row in lagged.delayed(rows, depth).swapaxes(0, 1)])
    scatter = lagged.products(rows, depth, used)
    scatter -= np.outer(sums, sums / count)
    scatter = scatter.reshape(2 * sums.shape).transpose(1, 0, 3, 2).reshape(size, size)
    mean = (level + shift + sums / count).T.ravel()
    return Moments(whole.sum(1), sampled, count, mean, scatter, base is not None)


def _zero_filled(x: np.ndarray) -> np.ndarray:
    finite = np.isfinite(x)
    return x if finite.all() else np.where(finite, x, 0)


def merge_moments(a: Moments, b: Moments) -> Moments:
    present, sampled = a.present + b.present, a.sampled | b.sampled
    # A stretch that wholly lacks a channel of the other has, after all, no complete instant.
    a, b = (m if (m.sampled == sampled).all() else m._replace(instants=0) for m in (a, b))
    if not (a.instants and b.instants):
        return (a if a.instants else b)._replace(present=present, sampled=sampled)
    count, step = a.instants + b.instants, b.mean - a.mean
    scatter = np.outer(step, step * (a.instants * b.instants / count))
    scatter += a.scatter
    scatter += b.scatter
    mean = a.mean + step * (b.instants / count)
    return Moments(present, sampled, count, mean, scatter, a.copies or b.copies)


class Whitener(NamedTuple):
    live: np.ndarray  # The channels that vary. The others have no weight and get none.
    matrix: np.ndarray
    filters: np.ndarray | None  # The same weights, for `lags.mix`.
    singular: bool  # Whether directions without variance were left out.


def floored(w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising eigenvalues, at least the mean of their smaller half, and which exceed rounding."""
    # Of an odd number, the middle one goes to whichever half leaves the larger half even.
    w = np.maximum(w, w[: w.size - round(w.size / 2)].mean())
    return w, w > w.size * np.finfo(float).eps * w[-1]


@one_thread()
def whitener(m: Moments) -> Whitener:
    """``V·diag(w^−½)·Vᵀ``, with every eigenvalue w at least the mean of the smaller half."""
    channels, size = m.sampled.size, m.mean.size
    lags = size // channels
    spread = np.diag(m.scatter)[::lags] / m.instants
    live = m.sampled & (spread > (1e-13 * m.mean[::lags]) ** 2)
    matrix, rows = np.zeros((size, size)), np.ix_(*[np.repeat(live, lags)] * 2)
    if not live.any():
        return Whitener(live, matrix, None, False)
    w, vectors = np.linalg.eigh(m.scatter[rows] / m.instants)
    w, resolved = floored(w)
    scaled = vectors[:, resolved] * w[resolved] ** -0.25
    matrix[rows] = scaled @ scaled.T
    convolve = m.copies and lags >= _WORTH_CONVOLVING
    filters = lagged.responses(matrix.reshape(size, channels, lags)) if convolve else None
    return Whitener(live, matrix, filters, not resolved.all())


def whitened(x: np.ndarray, weights: Whitener, out: np.ndarray | None = None) -> np.ndarray:
    """NaN wherever a live channel is missing. A flat channel is 0, and an absent one stays NaN."""
    size = x.shape[0] * x.shape[1]
    out, live = np.empty(x.shape) if out is None else out, weights.live
    flat = out.reshape(size, -1)
    base = None if weights.filters is None else lagged.base_of(x)
    if base is None or weights.filters is None:
        for t in _tiles(x, size):
            np.matmul(weights.matrix, _zero_filled(x[..., t].reshape(size, -1)), out=flat[:, t])
    else:
        lagged.mix(weights.filters, _zero_filled(base), flat)
    out[..., ~_presence(x, base)[0][live].all(0)] = np.nan
    out[~live] = np.where(np.isfinite(x[~live]), 0, np.nan)
    return out


@one_thread()
def whitened_on_threads(x: np.ndarray, weights: Whitener) -> np.ndarray:
    """`whitened`, for a whole recording in memory, where Dask supplies no threads."""
    out, tiles = np.empty(x.shape), _tiles(x, x.shape[0] * x.shape[1])
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        list(pool.map(lambda t: whitened(x[..., t], weights, out[..., t]), tiles))
    return out
