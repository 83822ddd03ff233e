"""Welch spectra, added up chunk by chunk."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import Block, Margin, Rows
from emgxr.chunks.plans import reduce_time
from emgxr.errors import check_flag, warn
from emgxr.features.labelling import labelled
from emgxr.kernels import welch
from emgxr.kernels.filling import fill
from emgxr.kernels.sums import Sums, merge_sums
from emgxr.record.operations import Step, operation
from emgxr.record.wording import welch_method
from emgxr.timeaxis import samples, sampling_rate

_LONGEST_FILLED = 0.0025


def _psd_words(step: Step) -> str:
    scaled = ", and divided by their peaks" * step["normalize"]
    return f"Power spectral densities of the signal were estimated by {welch_method(step)}{scaled}."


@operation("Features and checks", sentence=_psd_words, ends_recipe=True)
def psd(ds: xr.Dataset, *, segment: float = 1.0, normalize: bool = False) -> xr.DataArray:
    """The power spectral density of `signal`, as ... × frequency, by Welch's method.

    Frames are `segment` seconds long and overlap by half. Samples that are not `valid` count as
    missing, gaps of up to 2.5 ms are filled, and a frame with a longer one is dropped.
    ``normalize=True`` divides each spectrum by its peak.

    >>> import emgxr
    >>> spectra = emgxr.psd(emgxr.simulate(mains=60))
    >>> float(spectra.mean(["participant", "channel"]).idxmax("frequency").compute())
    60.0
    """
    schema.target(ds, "signal")
    frames = Frames.of(ds, segment)
    normalize = check_flag("normalize", normalize)
    frequency = frames.frequencies()
    values = reduce_time(
        "psd",
        _Density(frames, normalize),
        ds,
        schema.and_valid(ds, "signal"),
        dim="frequency",
        size=frequency.size,
        margin=frames.margin(),
    )
    unit = "1" if normalize else schema.derived_unit("{u}²/Hz", schema.unit_of(ds["signal"]))
    values.attrs = {"long_name": "power spectral density", "units": unit}
    spectra = labelled(ds, values, "psd", frequency=("frequency", frequency, {"units": "Hz"}))
    return schema.with_step(spectra, "psd", {"segment": segment, "normalize": normalize})


def measured(signal: np.ndarray, valid: np.ndarray | None = None) -> np.ndarray:
    """The signal, with NaN where it is not `valid`."""
    if valid is None or (mask := schema.as_mask(valid)).all():
        return signal
    return np.where(mask, signal, np.nan)


@dataclass(frozen=True)
class Frames:
    """Welch's frames. Each falls before a recording's split, across it, or from it on."""

    segment: float
    rate: float
    split: float = 0.5

    @classmethod
    def of(cls, ds: xr.Dataset, segment: float, split: float = 0.5) -> "Frames":
        rate = sampling_rate(ds)
        schema.window_samples("segment", segment, rate, least=2)
        return cls(segment, rate, split)

    @property
    def length(self) -> int:
        return round(self.segment * self.rate)

    def frequencies(self) -> np.ndarray:
        return welch.frequencies(self.length, self.rate)

    def margin(self) -> Margin:
        knots = 2 * samples(_LONGEST_FILLED, self.rate) + 2
        return Margin(knots, self.length + knots)

    def usable(self, signal: np.ndarray, valid: np.ndarray | None = None) -> np.ndarray:
        """The signal as spectra read it."""
        return fill(measured(signal, valid), "pchip", samples(_LONGEST_FILLED, self.rate))

    def add_up(self, block: Block, signal: np.ndarray, valid: np.ndarray | None = None) -> Sums:
        """The power, as rows × 3 × bins, and the number, of the frames that start in a block."""
        own = range(block.start, block.stop)
        return self._add_up(self.usable(signal, valid), block.rows.lengths, own, block.offset)

    def add_up_whole(self, signal: np.ndarray, valid: np.ndarray | None = None) -> Sums:
        """The same for rows that are whole recordings."""
        rows, width = signal.shape
        return self._add_up(self.usable(signal, valid), np.full(rows, width), range(width), 0)

    def _add_up(self, x: np.ndarray, lengths: np.ndarray, own: range, offset: int) -> Sums:
        hop = welch.hop_of(self.length)
        firsts = np.arange(-(-own.start // hop) * hop, own.stop, hop)
        sizes = np.minimum(lengths, self.length)
        power = np.zeros((3 * lengths.size, self.length // 2 + 1))
        count = np.zeros(3 * lengths.size)
        for size in np.unique(sizes[sizes > 0]).tolist():
            row, frame = np.nonzero((sizes == size)[:, None] & (firsts + size <= lengths[:, None]))
            first, split = firsts[frame], np.floor(lengths[row] * self.split)
            groups = 3 * row + (first + size > split) + (first >= split)
            starts = row * x.shape[1] + first - offset
            more = welch.frame_power(x.ravel(), starts, groups, count.size, size, self.length)
            power += more[0]
            count += more[1]
        return {"power": power.reshape(lengths.size, 3, -1), "frames": count.reshape(-1, 3)}

    def density(self, sums: Sums, groups: slice = slice(None)) -> np.ndarray:
        power, count = sums["power"][:, groups].sum(1), sums["frames"][:, groups].sum(1)
        return welch.density(power, count, self.length, self.rate)

    def warn_if_none(self, rows: Rows, sums: Sums) -> None:
        empty = np.flatnonzero((sums["frames"].sum(1) == 0) & (rows.lengths > 0))
        if empty.size:
            warn(
                f"{rows.names(empty)}: no frame of segment={self.segment:g} s is free of gaps, so "
                "the spectrum is NaN. Unless the channel is absent, try a shorter segment."
            )


@dataclass(frozen=True)
class _Density:
    frames: Frames
    normalize: bool

    def summarise(self, block: Block, *arrays: np.ndarray) -> Sums:
        return self.frames.add_up(block, *arrays)

    def merge(self, earlier: Sums, later: Sums) -> Sums:
        return merge_sums(earlier, later)

    def finish(self, rows: Rows, sums: Sums) -> np.ndarray:
        self.frames.warn_if_none(rows, sums)
        density = self.frames.density(sums)
        return welch.over_peak(density) if self.normalize else density
