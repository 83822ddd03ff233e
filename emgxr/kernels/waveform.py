"""Sums that follow a waveform from sample to sample, and how those of neighbours merge.

A term belongs to the stretch that holds its last sample, and counts only if all of its samples
are present. So nothing is ever measured across a gap.
"""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from emgxr.kernels.gaps import next_missing, next_present
from emgxr.kernels.jit import kernel, summing_kernel
from emgxr.kernels.sums import Stretches, Sums, count_true

# Below this ratio of eigenvalues, rounding alone moves the coefficients in their sixth digit.
_SINGULAR = 1e-10
_TILE = 1024


class Settings(NamedTuple):
    """The options that shape the sums, under the names that `extract_features` gives them."""

    zc_threshold: float = 0.0
    ssc_threshold: float = 0.0
    ar_order: int = 4
    mavslp_parts: int = 2
    entropy_order: int = 2
    entropy_tolerance: float = 0.2
    bands: Sequence[Sequence[float]] | None = None
    wavelet: str = "sym8"
    wavelet_levels: int | None = None

    def history(self) -> int:
        """The samples before a stretch that must be there, as far as its whole has them."""
        return max(self.ar_order, 2)


def waveform_sums(
    flat: np.ndarray, where: Stretches, parts: Collection[str], settings: Settings
) -> Sums:
    """The sums over each stretch. Each part is made only on request.

    ============= =================================================================
    "crossings"   crossings; head, tail: the first and last sample that is not 0
    "turns"       turns
    "differences" d_count, d_mean, d_m2: stretches × 3, of the samples and of their
                  first and second differences
    "lags"        lag_count, lag_mean, lag_m2: of the vectors (x[i], …, x[i − order])
    ============= =================================================================
    """
    n = where.starts.size
    sums: Sums = {}
    if "crossings" in parts:
        sums |= _crossings(flat, where, float(settings.zc_threshold))
    if "turns" in parts:
        starts, sizes = reaching(where, 2)
        turns = _marks(_mark_turns, flat, starts, sizes, float(settings.ssc_threshold))
        sums["turns"] = _marked(turns, starts + 2, starts + sizes)
    if "differences" in parts:
        out = np.empty((3, 3, n))
        for order in range(3):
            _differences(flat, *reaching(where, order), order, out[order])
        sums |= {"d_count": out[:, 0].T, "d_mean": out[:, 1].T, "d_m2": out[:, 2].T}
    if "lags" in parts:
        size = settings.ar_order + 1
        count, mean, m2 = np.zeros(n), np.zeros((n, size)), np.zeros((n, size, size))
        _lags(flat, *reaching(where, settings.ar_order), count, mean, m2)
        sums |= {"lag_count": count, "lag_mean": mean, "lag_m2": m2}
    return sums


def reaching(where: Stretches, back: int) -> tuple[np.ndarray, np.ndarray]:
    """Starts and sizes that take in up to `back` earlier samples of each whole."""
    more = np.minimum(where.origins, back)
    return where.starts - more, where.sizes + more


def _marks(
    loop: Callable[..., None], flat: np.ndarray, starts: np.ndarray, sizes: np.ndarray, *more: float
) -> tuple[int, np.ndarray]:
    """Where the stretches begin, and a mark for each sample from there on that ends a term.

    Each sample is looked at once, however many stretches share it.
    """
    first, last = int(starts.min()), int((starts + sizes).max())
    marks = np.zeros(last - first, bool)
    loop(flat[first:last], marks, *more)
    return first, marks


def _marked(marks: tuple[int, np.ndarray], starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    return count_true(marks[1], starts - marks[0], np.maximum(stops - starts, 0))


def _crossings(flat: np.ndarray, where: Stretches, threshold: float) -> Sums:
    heads, tails = np.empty((2, where.starts.size), np.int64)
    _outer_non_zeros(flat, where.starts, where.sizes, heads, tails)
    marks = _marks(_mark_crossings, flat, where.starts, where.sizes, threshold)
    head, tail = (np.where(np.isinf(flat[at]), np.nan, flat[at]) for at in (heads, tails))
    # A crossing that ends at the head began before the stretch, so it is left to the merge.
    return {"crossings": _marked(marks, heads + 1, tails + 1), "head": head, "tail": tail}


def merge_waveform_sums(a: Sums, b: Sums, settings: Settings) -> Sums:
    """The merged values of those sums that do not simply add."""
    merged = {}
    if "crossings" in a:
        opposite = np.sign(a["tail"]) * np.sign(b["head"]) < 0
        at_seam = opposite & (abs(a["tail"] - b["head"]) >= settings.zc_threshold)
        merged["crossings"] = a["crossings"] + b["crossings"] + at_seam
        merged["head"] = np.where(a["head"] != 0, a["head"], b["head"])
        merged["tail"] = np.where(b["tail"] != 0, b["tail"], a["tail"])
    if "d_count" in a:
        share = b["d_count"] / np.maximum(a["d_count"] + b["d_count"], 1)
        d = b["d_mean"] - a["d_mean"]
        merged["d_mean"] = a["d_mean"] + share * d
        merged["d_m2"] = a["d_m2"] + b["d_m2"] + a["d_count"] * share * d**2
    if "lag_count" in a:
        share = b["lag_count"] / np.maximum(a["lag_count"] + b["lag_count"], 1)
        d = b["lag_mean"] - a["lag_mean"]
        merged["lag_mean"] = a["lag_mean"] + share[:, None] * d
        between = np.einsum("k,ki,kj->kij", a["lag_count"] * share, d, d)
        merged["lag_m2"] = a["lag_m2"] + b["lag_m2"] + between
    return merged


def autoregression(sums: Sums) -> np.ndarray:
    """Stretches × order: the least-squares weights of the earlier samples, or NaN if not unique."""
    m2, order = sums["lag_m2"], sums["lag_mean"].shape[1] - 1
    usable = np.flatnonzero(np.isfinite(m2).all((1, 2)))
    spreads = np.linalg.eigvalsh(m2[usable, 1:, 1:])
    unique = usable[spreads[:, 0] > _SINGULAR * spreads[:, -1]]
    weights = np.full((len(m2), order), np.nan)
    weights[unique] = np.linalg.solve(m2[unique, 1:, 1:], m2[unique, 1:, :1])[..., 0]
    return weights


@kernel
def _outer_non_zeros(
    flat: np.ndarray, starts: np.ndarray, sizes: np.ndarray, heads: np.ndarray, tails: np.ndarray
) -> None:
    for k in range(starts.size):
        head, tail = starts[k], starts[k] + sizes[k] - 1
        while head < tail and flat[head] == 0:
            head += 1
        while tail > head and flat[tail] == 0:
            tail -= 1
        heads[k], tails[k] = head, tail


@kernel
def _crosses(a: float, b: float, threshold: float) -> bool:
    opposite = ((a > 0) & (b < 0)) | ((a < 0) & (b > 0))
    return opposite & (abs(a - b) >= threshold) & (abs(a - b) < np.inf)


@kernel
def _mark_crossings(x: np.ndarray, marks: np.ndarray, threshold: float) -> None:
    zeros = 0
    for i in range(x.size - 1):
        marks[i + 1] = _crosses(x[i], x[i + 1], threshold)
        zeros += x[i] == 0
    last = 0.0
    for i in range(x.size if zeros else 0):  # Passing over zeros does not vectorise.
        marks[i] = _crosses(last, x[i], threshold)
        last = x[i] if x[i] != 0 else last


@kernel
def _mark_turns(x: np.ndarray, marks: np.ndarray, threshold: float) -> None:
    for i in range(x.size - 2):
        a, b = x[i + 1] - x[i], x[i + 1] - x[i + 2]
        turn = ((a > 0) & (b > 0)) | ((a < 0) & (b < 0))
        marks[i + 2] = turn & (max(abs(a), abs(b)) >= threshold) & (abs(a + b) < np.inf)


@summing_kernel
def _differences(
    flat: np.ndarray, starts: np.ndarray, sizes: np.ndarray, order: int, out: np.ndarray
) -> None:
    for k in range(starts.size):
        x = flat[starts[k] : starts[k] + sizes[k]]
        earliest, earlier, latest = x, x[max(order - 1, 0) :], x[order:]
        mean = count = total = squares = 0.0
        for _ in range(2):  # The first pass finds the mean that the second is taken about.
            count = total = squares = 0.0
            for i in range(latest.size):
                d = latest[i] - (earlier[i] if order > 0 else 0.0)
                d -= earlier[i] - earliest[i] if order > 1 else 0.0
                present = abs(d) < np.inf
                d = d - mean if present else 0.0
                count += 1.0 if present else 0.0
                total += d
                squares += d * d
            mean += total / max(count, 1.0)
        out[0, k], out[1, k] = count, mean
        out[2, k] = max(squares - total * total / max(count, 1.0), 0.0)


@summing_kernel
def _lags(
    flat: np.ndarray,
    starts: np.ndarray,
    sizes: np.ndarray,
    counts: np.ndarray,
    means: np.ndarray,
    m2: np.ndarray,
) -> None:
    """Tile by tile, each about its own mean, and merged like any other neighbours."""
    order = means.shape[1] - 1
    y, shift = np.empty((order + 1, _TILE)), np.empty(order + 1)
    for k in range(starts.size):
        x = flat[starts[k] : starts[k] + sizes[k]]
        start = next_present(x, np.int64(0))  # type: ignore[arg-type]
        while start < x.size:
            stop = next_missing(x, start)
            for first in range(start + order, stop, _TILE):
                n = min(_TILE, stop - first)
                for lag in range(order + 1):
                    shift[lag] = _centre(x[first - lag : first - lag + n], y[lag]) - means[k, lag]
                share = n / (counts[k] + n)
                for a in range(order + 1):
                    for b in range(a + 1):
                        left, right, products = y[a], y[b], 0.0
                        for i in range(n):
                            products += left[i] * right[i]
                        m2[k, a, b] += products + counts[k] * share * shift[a] * shift[b]
                        m2[k, b, a] = m2[k, a, b]
                    means[k, a] += share * shift[a]
                counts[k] += n
            start = next_present(x, stop)


@summing_kernel
def _centre(x: np.ndarray, centred: np.ndarray) -> float:
    # About the first sample, so that a flat stretch is exactly 0.
    level, total = x[0], 0.0
    for i in range(x.size):
        centred[i] = x[i] - level
    for i in range(x.size):
        total += centred[i]
    for i in range(x.size):
        centred[i] -= total / x.size
    return level + total / x.size
