"""Welch spectra, added up chunk by chunk."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import Block, Margin, Rows
from emgxr.chunks.plans import reduce_time
from emgxr.errors import check_flag, check_positive, warn
from emgxr.features.labelling import labelled
from emgxr.features.sliding import EachWindow, Windows
from emgxr.features.window_labels import window_coords
from emgxr.features.wording import window_words
from emgxr.kernels import welch
from emgxr.kernels.filling import fill
from emgxr.kernels.sums import Sums, merge_sums
from emgxr.record.operations import Step, operation
from emgxr.record.wording import welch_method
from emgxr.timeaxis import samples, sampling_rate

_LONGEST_FILLED = 0.0025


def _psd_words(step: Step) -> str:
    scaled = ", and divided by their peaks" * step["normalize"]
    where = f" in {window_words(step)}," if step.get("window") else ""
    return (
        f"Power spectral densities of the signal were estimated{where} by {welch_method(step)}"
        f"{scaled}."
    )


@operation("Features and checks", sentence=_psd_words, ends_recipe=True)
def psd(
    ds: xr.Dataset,
    *,
    segment: float = 1.0,
    normalize: bool = False,
    window: float | None = None,
    step: float | None = None,
) -> xr.DataArray:
    """Show how the power of `signal` is spread over frequencies, as ... × frequency.

    This is Welch's power spectral density, from frames of `segment` seconds that overlap by half.
    Samples that are not `valid` count as missing. Gaps of up to 2.5 ms are filled, and a frame
    with a longer one is left out. ``normalize=True`` divides each spectrum by its peak.

    With `window` and `step`, in seconds, the result is a spectrogram, ... × window × frequency,
    with the windows of `extract_features`.

    >>> import emgxr
    >>> spectra = emgxr.psd(emgxr.simulate(mains=60))
    >>> float(spectra.mean(["participant", "channel"]).idxmax("frequency").compute())
    60.0
    >>> emgxr.psd(emgxr.simulate(), window=0.25, step=0.05).dims
    ('participant', 'channel', 'window', 'frequency')
    """
    schema.target(ds, "signal")
    windows = Windows.if_asked(ds, window, step)
    frames = Frames.of(ds, fitted_segment(segment, windows))
    normalize = check_flag("normalize", normalize)
    frequency, names = frames.frequencies(), schema.and_valid(ds, "signal")
    coords = {"frequency": xr.Variable("frequency", frequency, {"units": "Hz"})}
    density = _Density(frames, normalize)
    if windows:
        kernel = EachWindow(windows, partial(density.of_windows, windows), frequency.size, True)
        values = kernel.over(ds, names, "psd", "frequency")
        coords |= window_coords(ds, windows)
    else:
        values = reduce_time(
            "psd", density, ds, names, dim="frequency", size=frequency.size, margin=frames.margin()
        )
    unit = "1" if normalize else schema.derived_unit("{u}²/Hz", schema.unit_of(ds["signal"]))
    values.attrs = {"long_name": "power spectral density", "units": unit}
    record = {"segment": frames.segment, "normalize": normalize}
    record |= {"window": windows.window, "step": windows.step} if windows else {}
    return schema.with_step(labelled(ds, values, "psd", **coords), "psd", record)


def fitted_segment(segment: float, windows: Windows | None) -> float:
    """A frame is no longer than its window."""
    if windows is None:
        return segment
    return min(check_positive("segment", segment), windows.size / windows.rate)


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
                "the spectrum is NaN. Unless the channel is absent, try a shorter one, such as "
                f"segment={self.segment / 4:g}."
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
        return self._scaled(sums)

    def of_windows(
        self, windows: Windows, starts: np.ndarray, places: np.ndarray, *arrays: np.ndarray
    ) -> np.ndarray:
        return self._scaled(self.frames.add_up_whole(*(windows.cut(x, places) for x in arrays)))

    def _scaled(self, sums: Sums) -> np.ndarray:
        density = self.frames.density(sums)
        return welch.over_peak(density) if self.normalize else density
