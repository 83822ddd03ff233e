"""Narrow lines that do not belong in a spectrum."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import Block, Rows
from emgxr.chunks.plans import reduce_time
from emgxr.chunks.row_statistics import gathered
from emgxr.errors import EmgError, check_band, check_choice, check_positive, warn
from emgxr.features.labelling import labelled
from emgxr.features.spectrum import Frames
from emgxr.kernels import spectral_lines, welch
from emgxr.kernels.sums import Sums, merge_sums
from emgxr.record.operations import Step, operation
from emgxr.record.wording import band_limits, number, welch_method

WINDOW = 20.0
_THRESHOLDS = {"median": spectral_lines.LEAST_HEIGHT, "fit": 5.0}
# A line fills 3 to 5 bins, and must be a small part of what its median is taken from.
FEWEST_NEIGHBOURS = 10


def _spectral_outliers_words(step: Step) -> str:
    threshold, window = number(step["threshold"]), number(step["window"])
    rule = (
        f"{threshold} dB above the running median over {window} Hz, and more than chance gives"
        if step["method"] == "median"
        else f"{threshold} median residuals above a falling curve through the peaks of each "
        f"{window} Hz"
    )
    return (
        f"Spectra of the signal were estimated by {welch_method(step)} and searched for narrow "
        f"lines{band_limits(step)}; a line was flagged if it stood more than {rule}."
    )


@operation("Features and checks", sentence=_spectral_outliers_words, ends_recipe=True)
def spectral_outliers(
    ds: xr.Dataset,
    method: str = "median",
    *,
    threshold: float | None = None,
    window: float = WINDOW,
    band: Sequence[float] | None = None,
    segment: float = 1.0,
) -> xr.Dataset:
    """Find narrow lines in the spectrum, as other equipment makes them.

    Each channel gets a `flag`, and the `score` and `frequency` of its worst line. Without a
    spectrum, `flag` is False and the rest is NaN. Lines are looked for within
    ``band=(low, high)``, in the `psd` with frames of `segment` seconds.

    With "median", the score is the height in decibels above the median of the `window` Hz around.
    A line is flagged if that passes `threshold` (6) and is more than chance gives. "fit" is
    EMGFlow's rule: it fits a falling curve to the peaks of each `window`, and scores in median
    residuals, with a `threshold` of 5.

    >>> import emgxr
    >>> found = emgxr.spectral_outliers(emgxr.simulate(mains=60, interval=None)).compute()
    >>> bool(found.flag.all()), float(found.frequency.max())
    (True, 60.0)
    """
    schema.target(ds, "signal")
    check_choice("method", method, _THRESHOLDS)
    threshold = _THRESHOLDS[method] if threshold is None else check_positive("threshold", threshold)
    window, frames = check_positive("window", window), Frames.of(ds, segment)
    half = max(neighbours(frames, window), FEWEST_NEIGHBOURS if method == "median" else 1)
    edges = _edges(band, frames.rate)
    bins = searched(frames, edges, half if method == "median" else 1)
    if bins.stop - bins.start < (1 if method == "median" else 3):
        raise EmgError(
            f"No frequency is left to search with segment={segment:g} s, window={window:g} Hz and "
            f"band={band} at {frames.rate:g} Hz. Give a longer segment, a narrower window or a "
            "wider band."
        )
    reduction = (_ByMedian if method == "median" else _ByFit)(
        frames, half, (bins.start, bins.stop), threshold
    )
    values = labelled(ds, reduce_frames("outliers", reduction, ds, 3), "outliers")
    flag, score, frequency = (values.isel(measure=k).drop_attrs(deep=False) for k in range(3))
    variables = {
        "flag": (flag == 1).assign_attrs(long_name="has a spectral line"),
        "score": score.assign_attrs(
            long_name="height of the worst line", units="dB" if method == "median" else "1"
        ),
        "frequency": frequency.assign_attrs(long_name="frequency of the worst line", units="Hz"),
    }
    found = xr.Dataset({k: v.variable for k, v in variables.items()}, values.coords, values.attrs)
    given: dict[str, Any] = {
        "method": method,
        "threshold": threshold,
        "window": window,
        "segment": segment,
    }
    given["band"] = None if band is None else list(edges)
    return schema.with_step(found, "spectral_outliers", given)


def _edges(band: Sequence[float] | None, rate: float) -> tuple[float, float]:
    if band is None:
        return 0, rate / 2
    low, high = check_band("band", band)
    if not low < high <= rate / 2:
        raise EmgError(
            f"band=({low:g}, {high:g}) does not fit the spectrum, which ends at {rate / 2:g} Hz. "
            "Give edges within it, the lower first."
        )
    return low, high


def neighbours(frames: Frames, window: float) -> int:
    """The bins on each side of the centre of a window that is given in hertz."""
    return round(min(window, frames.rate) / 2 * frames.length / frames.rate)


def searched(frames: Frames, edges: tuple[float, float], first: int) -> slice:
    """The bins within the edges, from `first` on. The last holds half the power, and is left."""
    f = frames.frequencies()
    start = max(int(np.searchsorted(f, edges[0])), first)
    return slice(start, min(int(np.searchsorted(f, edges[1], "right")), f.size - 1))


@dataclass(frozen=True)
class FrameSums(ABC):
    """The part of a reduction that gathers what `spectral_lines.find_lines` reads."""

    frames: Frames

    def summarise(self, block: Block, *arrays: np.ndarray) -> Sums:
        length, lengths = self.frames.length, block.rows.lengths
        hop, sizes = welch.hop_of(length), np.minimum(lengths, length)
        firsts = np.arange(block.start + -block.start % hop, block.stop, hop)
        starts = [
            firsts[firsts + max(size, 1) <= n] - block.offset
            for size, n in zip(sizes, lengths, strict=True)
        ]
        return spectral_lines.frame_sums(self.frames.usable(*arrays), starts, sizes, length)

    def merge(self, earlier: Sums, later: Sums) -> Sums:
        return merge_sums(earlier, later)

    @abstractmethod
    def finish(self, rows: Rows, sums: Sums) -> np.ndarray:
        """Rows × values."""


def reduce_frames(label: str, reduction: FrameSums, ds: xr.Dataset, size: int) -> xr.Variable:
    """A reduction's values along the dim "measure"."""
    names, margin = schema.and_valid(ds, "signal"), reduction.frames.margin()
    return gathered(
        reduce_time(label, reduction, ds, names, dim="measure", size=size, margin=margin)
    )


@dataclass(frozen=True)
class _ByMedian(FrameSums):
    half: int
    bins: tuple[int, int]
    threshold: float

    def finish(self, rows: Rows, sums: Sums) -> np.ndarray:
        self.frames.warn_if_none(rows, {"frames": sums["frames"][:, None]})
        return self.judge(rows, sums)

    def judge(self, rows: Rows, sums: Sums) -> np.ndarray:
        found = spectral_lines.find_lines(sums, self.half, slice(*self.bins))
        return spectral_lines.worst_line(self.frames.frequencies(), found, self.threshold)


class _ByFit(_ByMedian):
    def judge(self, rows: Rows, sums: Sums) -> np.ndarray:
        bins = slice(*self.bins)
        f = self.frames.frequencies()[bins]
        spectra = welch.over_peak(sums["power"][:, bins])
        values, failed = np.full((len(spectra), 3), np.nan), {}
        for r in np.flatnonzero(sums["varying"]):
            try:
                values[r] = spectral_lines.fit_outlier(f, spectra[r], self.half, self.threshold)
            except ArithmeticError as error:
                failed[r] = error
        if failed:
            warn(
                f"{rows.names(failed)}: {next(iter(failed.values()))}, so the score is NaN. "
                'Try a narrower window, or method="median".'
            )
        return values
