"""Features of sliding windows. Each window is measured as if it were a recording of its own."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from emgxr import schema
from emgxr.chunks.blocks import Block
from emgxr.chunks.plans import Span, remap_time
from emgxr.chunks.source import CHUNK_VALUES
from emgxr.errors import EmgError, check_positive, warn
from emgxr.features.measuring import Data, Measures
from emgxr.kernels.sums import Stretches
from emgxr.steps.stages import shorter_than
from emgxr.timeaxis import first_time, samples, sampling_rate

# The windows measured at once, and the values that their spectra may take. Both stay in cache.
_BATCH, _SPECTRAL_BATCH = 4096, 2**17


@dataclass(frozen=True)
class Windows:
    """Window k starts at the first sample from ``origin + k·step`` on, so no rounding adds up."""

    window: float
    step: float
    rate: float
    longest: int  # The samples of the longest recording.
    origin: float
    lead: float  # The part of a sample by which the origin precedes the time axis.

    @classmethod
    def of(cls, ds: xr.Dataset, window: float, step: float | None) -> "Windows":
        rate, lengths = sampling_rate(ds), schema.lengths(ds).values
        longest = int(lengths.max(initial=0))
        window = check_positive("window", window)
        size = schema.window_samples("window", window, rate, least=2)
        step = window if step is None else check_positive("step", step)
        schema.window_samples("step", min(step, 1 / rate), rate)
        if size > longest:
            raise EmgError(
                f"window={window:g} s is longer than the longest recording ({longest / rate:g} s). "
                "Give a shorter one, in seconds."
            )
        if step > window and step * rate > longest:
            warn(
                f"step={step:g} s is longer than the longest recording, so there is only one "
                "window. Check that it is given in seconds."
            )
        if lengths.min() < size and (names := shorter_than(ds, size)):
            warn(f"{names}: shorter than window={window:g} s, so every feature is NaN.")
        return cls(window, step, rate, longest, *_origin(first_time(ds), rate))

    @property
    def size(self) -> int:
        return samples(self.window, self.rate)

    def starts(self, numbers: Any) -> Any:
        return np.ceil(numbers * (self.step * self.rate) - self.lead - 1e-6).astype(np.int64)

    @property
    def count(self) -> int:
        room = self.longest - self.size + self.lead + 1e-6
        return math.floor(room / (self.step * self.rate)) + 1

    def centres(self) -> xr.Variable:
        # Rounded so that sel(window=0.15) finds its window. Adding 0 turns −0 into 0.
        first = self.origin + self.window / 2
        times = np.round(first + np.arange(self.count) * self.step, 9) + 0.0
        return xr.Variable("window", times, {"units": "s", "long_name": "window centre"})


def _origin(first: float, rate: float) -> tuple[float, float]:
    """The round time that an axis was cut at, such as an epoch's start, and its lead in samples.

    At a rate that is not whole no sample lies on that time, and labels would have nine digits.
    """
    for decimals in range(4):
        origin = math.floor(first * 10**decimals + 1e-6) / 10**decimals
        if (lead := (first - origin) * rate) < 0.999:
            return origin, max(lead, 0.0)
    return first, 0.0


def over_windows(ds: xr.Dataset, windows: Windows, measures: Measures) -> xr.Variable:
    """... × window × feature."""
    names, features = measures.variables(), len(measures.requests)
    at_once = _windows_a_chunk(ds.variables[names[0]], windows, features)
    firsts = np.arange(0, windows.count, at_once)
    lasts = np.minimum(firsts + at_once, windows.count)
    edges = firsts, lasts, windows.starts(firsts), windows.starts(lasts - 1) + windows.size
    spans = [Span(*span) for span in np.stack(edges, axis=1).tolist()]
    kernel = _Sliding(windows, measures)
    return remap_time(
        "features", kernel, ds, names, spans, dim="window", inner={"feature": features}
    )


def _windows_a_chunk(waveform: xr.Variable, windows: Windows, features: int) -> int:
    """As many as start in a chunk of samples, unless their features would outgrow that chunk."""
    widest = {dim: max(sizes) for dim, sizes in waveform.chunksizes.items()} or dict(waveform.sizes)
    width = widest.pop("time")
    room = max(CHUNK_VALUES // math.prod(widest.values()), 2**12)
    if not waveform.chunksizes:
        width = min(width, room)
    starting = math.ceil(max(width, windows.size) / (windows.step * windows.rate) - 1e-6)
    return max(min(starting, max(width, room) // features), 1)


@dataclass(frozen=True)
class _Sliding:
    windows: Windows
    measures: Measures

    def __call__(self, span: Span, block: Block, *arrays: np.ndarray) -> np.ndarray:
        size, measures = self.windows.size, self.measures
        data = dict(zip(measures.variables(), arrays, strict=True))
        usable = measures.usable(data)
        starts = self.windows.starts(np.arange(span.first, span.last))
        whole = starts + size <= block.rows.lengths[:, None]
        places = np.flatnonzero(whole)
        row_starts = np.arange(len(whole)) * arrays[0].shape[1] - block.offset
        flat_starts = (row_starts[:, None] + starts)[whole]
        values = np.full((whole.size, len(measures.requests)), np.nan)
        batch = min(max(_SPECTRAL_BATCH // size, 1), _BATCH) if measures.spectral() else _BATCH
        for k in range(0, places.size, batch):
            values[places[k : k + batch]] = self._measure(data, usable, flat_starts[k : k + batch])
        return values.reshape(*whole.shape, -1)

    def _measure(self, data: Data, usable: Data, starts: np.ndarray) -> np.ndarray:
        size, measures = self.windows.size, self.measures
        sizes = np.full(starts.size, size)
        summary = measures.add_up(data, usable, Stretches(starts, sizes, 0 * sizes, sizes))
        if measures.spectral():
            # Cut out, so that a short gap is filled from the window's own samples alone.
            signal, *valid = (
                sliding_window_view(data[name].ravel(), size)[starts]
                for name in ("signal", "valid")
                if name in data
            )
            summary["frames"] = measures.frames.add_up_whole(signal, *valid)
        return measures.values(summary, sizes)
