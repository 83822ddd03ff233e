"""When muscles turn on and off, in percent of the cycle."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.computing import compute
from emgxr.errors import EmgError

# Rest is this quantile of the envelope. A burst passes this share of the way to the usual peak.
REST, SHARE = 0.1, 0.25
_LEAST_RISE = 2


def bursts_in_cycles(
    ds: xr.Dataset, threshold: float | None, min_duration: float, min_pause: float
) -> tuple[dict[Hashable, int], np.ndarray, list[np.ndarray]]:
    """The sizes of the grid of cycles, each burst's place on it, and the columns of the table."""
    if "envelope" not in ds.data_vars:
        raise EmgError("Bursts in cycles are read from the envelope. Clean before time_normalize.")
    (envelope,) = compute("Finding bursts", ds.variables["envelope"])
    envelope = envelope.transpose(..., "percent")
    sizes = {dim: size for dim, size in envelope.sizes.items() if dim != "percent"}
    rest, level = (one.set_dims(sizes).values.ravel() for one in _levels(envelope, threshold))
    seconds = schema.known(ds, "duration") if "duration" in ds.coords else xr.Variable((), np.nan)
    per_second = 100 / seconds.set_dims(sizes).values.ravel()
    percent, found = ds["percent"].values, []
    for row, x in enumerate(envelope.values.reshape(-1, percent.size)):
        shortest, pause = (np.nan_to_num(s * per_second[row]) for s in (min_duration, min_pause))
        for on, off, peak, *cuts in _bursts(x, percent, level[row], pause):
            if off - on >= shortest or any(cuts):
                found.append((row, on, off, off - on, 20 * np.log10(peak / rest[row]), *cuts))
    rows, *columns = np.reshape(found, (-1, 7)).T
    return sizes, rows.astype(int), [*columns[:4], *(cut.astype(bool) for cut in columns[4:])]


def _levels(envelope: xr.Variable, threshold: float | None) -> tuple[xr.Variable, xr.Variable]:
    """Rest and the threshold, which all cycles of one recording and channel share."""
    cycles = envelope if "cycle" in envelope.dims else envelope.set_dims(("cycle", *envelope.dims))
    cycles = cycles.transpose(..., "cycle", "percent")
    rest, peak = np.full((2, *cycles.shape[:-2]), np.nan)[:, ..., None]
    for cell in np.ndindex(cycles.shape[:-2]):
        x = cycles.values[cell]
        if (x := x[np.isfinite(x).any(axis=1)]).size:
            peak[cell] = np.median(np.nanmax(x, axis=1))
            rest[cell] = max(np.nanquantile(x, REST), 1e-6 * peak[cell])
    rest, peak = np.where(rest > 0, rest, np.nan)[..., 0], peak[..., 0]
    automatic = np.where(peak >= _LEAST_RISE * rest, rest + SHARE * (peak - rest), np.nan)
    level = automatic if threshold is None else threshold * rest
    return xr.Variable(cycles.dims[:-2], rest), xr.Variable(cycles.dims[:-2], level)


def _bursts(x: np.ndarray, percent: np.ndarray, level: float, pause: float) -> list[list[float]]:
    """Onset, offset, peak, and whether an end of the cycle or a gap hides either edge."""

    def crossing(inside: int, outside: int) -> tuple[float, bool]:
        if not 0 <= outside < x.size or np.isnan(x[outside]):
            return percent[inside], True
        return float(np.interp(level, x[[outside, inside]], percent[[outside, inside]])), False

    bursts: list[list[float]] = []
    for first, stop in np.flatnonzero(np.diff(np.r_[False, x > level, False])).reshape(-1, 2):
        (on, on_cut), (off, off_cut) = crossing(first, first - 1), crossing(stop - 1, stop)
        burst = [on, off, x[first:stop].max(), on_cut, off_cut]
        if bursts and on - bursts[-1][1] < pause and not (on_cut or bursts[-1][4]):
            earlier = bursts.pop()
            burst = [earlier[0], off, max(earlier[2], burst[2]), earlier[3], off_cut]
        bursts.append(burst)
    return bursts
