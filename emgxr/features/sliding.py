"""Sliding windows: where they lie, and how a kernel visits each."""

import math
from collections.abc import Callable, Sequence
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
from emgxr.steps.stages import shorter_than
from emgxr.timeaxis import first_time, samples, sampling_rate

# The windows measured at once, and the values that they may take when cut out. Both stay in cache.
_BATCH, _CUT_BATCH = 4096, 2**17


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
        if "window" in ds.dims or "window" in ds.variables:
            raise EmgError(
                'This study has "window" already. Leave out window= to measure each window whole, '
                'or give the old one another name with ds.rename(window="block").'
            )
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
            warn(f"{names}: shorter than window={window:g} s, so every value is NaN.")
        return cls(window, step, rate, longest, *_origin(first_time(ds), rate))

    @classmethod
    def if_asked(cls, ds: xr.Dataset, window: float | None, step: float | None) -> "Windows | None":
        if window is None and step is not None:
            raise EmgError(f"step={step!r} has no effect by itself. Give window= with it.")
        return None if window is None else cls.of(ds, window, step)

    @property
    def size(self) -> int:
        return samples(self.window, self.rate)

    def starts(self, numbers: Any) -> Any:
        return np.ceil(numbers * (self.step * self.rate) - self.lead - 1e-6).astype(np.int64)

    @property
    def count(self) -> int:
        room = self.longest - self.size + self.lead + 1e-6
        return math.floor(room / (self.step * self.rate)) + 1

    def spans(self, waveform: xr.Variable, values: int) -> list[Span]:
        """The chunks of a result that has so many values for each window."""
        at_once = _windows_a_chunk(waveform, self, values)
        firsts = np.arange(0, self.count, at_once)
        lasts = np.minimum(firsts + at_once, self.count)
        edges = firsts, lasts, self.starts(firsts), self.starts(lasts - 1) + self.size
        return [Span(*span) for span in np.stack(edges, axis=1).tolist()]

    def within(self, span: Span, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Which of a block's rows × windows are whole, and where those start once it is flat."""
        starts = self.starts(np.arange(span.first, span.last))
        whole = starts + self.size <= block.rows.lengths[:, None]
        row_starts = np.arange(len(whole)) * (block.stop - block.offset) - block.offset
        return whole, (row_starts[:, None] + starts)[whole]

    def cut(self, flat: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Windows × samples."""
        return sliding_window_view(flat, self.size)[places]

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
class EachWindow:
    """The kernel that gives `size` values for each whole window, and NaN for the others.

    ``measure(starts, places, *arrays)`` takes some windows' first samples, on the time axis and in
    the flattened arrays, and gives windows × values. It may cut them out if `cuts` says so.
    """

    windows: Windows
    measure: Callable[..., np.ndarray]
    size: int
    cuts: bool

    def __call__(self, span: Span, block: Block, *arrays: np.ndarray) -> np.ndarray:
        whole, places = self.windows.within(span, block)
        cells = np.flatnonzero(whole)
        starts = self.windows.starts(span.first + cells % whole.shape[1])
        values = np.full((whole.size, self.size), np.nan)
        batch = min(max(_CUT_BATCH // self.windows.size, 1), _BATCH) if self.cuts else _BATCH
        flat = [x.ravel() for x in arrays]
        for k in range(0, cells.size, batch):
            some = slice(k, k + batch)
            first, last = places[some][0], places[some][-1] + self.windows.size
            near = (x[first:last] for x in flat)
            values[cells[some]] = self.measure(starts[some], places[some] - first, *near)
        return values.reshape(*whole.shape, -1)

    def over(self, ds: xr.Dataset, names: Sequence[str], label: str, dim: str) -> xr.Variable:
        """... × window × `dim`."""
        spans = self.windows.spans(ds.variables[names[0]], self.size)
        return remap_time(label, self, ds, names, spans, dim="window", inner={dim: self.size})
