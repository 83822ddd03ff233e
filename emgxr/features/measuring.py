"""From samples to sums, and from sums to features, for recordings and windows alike."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from emgxr.chunks.blocks import Block, Margin, Rows
from emgxr.errors import warn
from emgxr.features.definitions import FROM_FRAMES, WHOLE_WINDOWS, Options
from emgxr.features.requests import Request
from emgxr.features.sliding import EachWindow, Windows
from emgxr.features.spectrum import Frames
from emgxr.kernels import complexity, descriptors
from emgxr.kernels.spectral_shape import Spectrum
from emgxr.kernels.sums import Stretches, Sums, count_true, merge_sums, time_sums
from emgxr.kernels.waveform import Settings, autoregression, merge_waveform_sums, waveform_sums
from emgxr.kernels.welch import over_peak
from emgxr.schema import WAVEFORMS, as_mask

Data = dict[str, np.ndarray]  # Rows × time, by variable.
Summary = dict[str, Sums]  # By waveform, and under "frames" and "usable".

_SHARES = {"missing", "spectral_missing"}


@dataclass(frozen=True)
class Measures:
    """The features asked for, with every option resolved."""

    requests: tuple[Request, ...]
    convention: str
    options: Options
    frames: Frames
    bins: tuple[int, int]
    wamp_threshold: float
    settings: Settings
    has_valid: bool
    first: float = 0  # The first time on the axis, in samples.

    def needs(self, variable: str | None = None) -> set[str]:
        chosen = [r for r in self.requests if variable in (None, r.variable)]
        return {request.record(self.convention).needs for request in chosen}

    def spectral(self) -> bool:
        return bool(self.needs() & FROM_FRAMES)

    def waveforms(self) -> list[str]:
        return sorted({request.variable for request in self.requests})

    def variables(self) -> list[str]:
        masked = self.has_valid and self.needs() & (FROM_FRAMES | _SHARES)
        return [*self.waveforms(), *(["valid"] if masked else [])]

    def usable(self, data: Data) -> Data:
        """For each waveform whose missing share is asked for, the samples that do not count."""
        masks = {v: np.isfinite(data[v]) for v in self.waveforms() if self.needs(v) & _SHARES}
        for mask in masks.values() if "valid" in data else ():
            mask &= as_mask(data["valid"])
        return masks

    def add_up(self, data: Data, usable: Data, where: Stretches) -> Summary:
        """Everything but the frames, for some stretches of the rows laid end to end."""
        counts = {v: count_true(x.ravel(), where.starts, where.sizes) for v, x in usable.items()}
        summary = {"usable": counts}
        for variable in self.waveforms():
            if parts := self.needs(variable) - FROM_FRAMES - _SHARES:
                flat = data[variable].ravel()
                ranged = parts | {"range"} if "peak" in parts else parts
                sums = summary[variable] = time_sums(flat, where, ranged, self.wamp_threshold)
                sums |= waveform_sums(flat, where, parts, self.settings)
                sums |= descriptors.descriptor_sums(flat, where, parts, self.settings)
                if "peak" in parts:
                    sums |= descriptors.peak_sums(flat, where, variable == "signal")
        return summary

    def of_whole_windows(self, variable: str, x: np.ndarray) -> Sums:
        """What cannot be merged, for windows × samples."""
        parts, settings, found = self.needs(variable) & WHOLE_WINDOWS, self.settings, {}
        for name in parts & {"sampen", "fuzzyen"}:
            found[name] = complexity.pattern_entropy(
                x, settings.entropy_order, settings.entropy_tolerance, fuzzy=name == "fuzzyen"
            )
        if "lscale" in parts:
            found["lscale"] = complexity.l_scale(x)
        if "wavelets" in parts:
            levels = settings.wavelet_levels or 0
            found["wavelets"] = complexity.wavelet_energies(x, settings.wavelet, levels)
        return found

    def values(self, summary: Summary, lengths: np.ndarray, starts: Any = 0) -> np.ndarray:
        """Wholes × features, from the summary of wholes with these lengths and first samples."""
        given = self._spectra(summary["frames"]) if "frames" in summary else {}
        sums = {v: _completed(summary[v], self.first + starts) for v in summary.keys() & WAVEFORMS}
        values = np.empty((lengths.size, len(self.requests)))
        for column, request in enumerate(self.requests):
            record = request.record(self.convention)
            if record.needs in _SHARES:
                n = np.where(lengths > 0, lengths, np.nan)
                given[record.needs] = (n - summary["usable"][request.variable]) / n
            source = given[record.needs] if record.needs in given else sums[request.variable]
            values[:, column] = record.evaluate(source, self.options)
        return values

    def _spectra(self, sums: Sums) -> dict[str, Any]:
        bins = slice(*self.bins)

        def relative(groups: slice) -> np.ndarray:
            return over_peak(self.frames.density(sums, groups)[:, bins])

        given: dict[str, Any] = {}
        if "spectrum" in self.needs():
            given["spectrum"] = Spectrum(self.frames.frequencies()[bins], relative(slice(0, 3)))
        for needs, part in (("density", bins), ("band_powers", slice(1, None))):
            if needs in self.needs():
                f = self.frames.frequencies()
                given[needs] = Spectrum(f[part], self.frames.density(sums)[:, part], f[1])
        if "halves" in self.needs():
            given["halves"] = relative(slice(0, 1)), relative(slice(2, 3))
        return given


def _completed(sums: Sums, first: Any) -> Sums:
    """The sums of whole recordings or windows, with what the members of a family share."""
    shared = {"first": first}
    with np.errstate(all="ignore"):
        if "lag_count" in sums:
            weights = autoregression(sums)
            shared |= {"weights": weights, "cepstrum": descriptors.cepstrum(weights)}
        if "log_norms" in sums:
            shared["tdpsd"] = descriptors.tdpsd(sums)
    return sums | shared


@dataclass(frozen=True)
class WholeRecordings:
    """The reduction that gives each row one value a feature."""

    measures: Measures
    knows_lengths: bool

    def margin(self) -> Margin:
        frames = self.measures.frames.margin() if self.measures.spectral() else Margin()
        return Margin(max(frames.before, self.measures.settings.history()), frames.after)

    def summarise(self, block: Block, *arrays: np.ndarray) -> Summary:
        measures = self.measures
        data = dict(zip(measures.variables(), arrays, strict=True))
        if not self.knows_lengths and block.stop == block.rows.longest:
            _warn_of_padding(block.rows, arrays[0])
        summary = measures.add_up(data, measures.usable(data), own_stretches(block, arrays[0]))
        if measures.spectral():
            summary["frames"] = measures.frames.add_up(block, data["signal"], data.get("valid"))
        return summary

    def merge(self, earlier: Summary, later: Summary) -> Summary:
        settings = self.measures.settings
        return {
            name: merge_sums(sums, later[name])
            | merge_waveform_sums(sums, later[name], settings)
            | descriptors.merge_peaks(sums, later[name])
            for name, sums in earlier.items()
        }

    def finish(self, rows: Rows, summary: Summary) -> np.ndarray:
        if "frames" in summary:
            self.measures.frames.warn_if_none(rows, summary["frames"])
        return self.measures.values(summary, rows.lengths)


@dataclass(frozen=True)
class InWindows:
    """Measures each window as if it were a recording of its own."""

    measures: Measures
    windows: Windows

    def kernel(self) -> EachWindow:
        cuts = bool(self.measures.needs() & (FROM_FRAMES | WHOLE_WINDOWS))
        return EachWindow(self.windows, self, len(self.measures.requests), cuts)

    def __call__(self, starts: np.ndarray, places: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        measures, cut = self.measures, self.windows.cut
        data = dict(zip(measures.variables(), arrays, strict=True))
        sizes = np.full(places.size, self.windows.size)
        where = Stretches(places, sizes, 0 * sizes, sizes)
        summary = measures.add_up(data, measures.usable(data), where)
        for name in measures.waveforms():
            if measures.needs(name) & WHOLE_WINDOWS:
                summary[name] |= measures.of_whole_windows(name, cut(data[name], places))
        if measures.spectral():
            # Cut out, so that a short gap is filled from the window's own samples alone.
            read = (cut(data[name], places) for name in ("signal", "valid") if name in data)
            summary["frames"] = measures.frames.add_up_whole(*read)
        return measures.values(summary, sizes, starts)


def _warn_of_padding(rows: Rows, x: np.ndarray) -> None:
    if (ended := np.flatnonzero(np.isnan(x[:, -1]))).size:
        warn(
            f'{rows.names(ended)}: this ends in NaN, and without the coord "duration" any padding '
            "counts as missing samples. Select without drop=True, which removes that coord."
        )


def own_stretches(block: Block, x: np.ndarray) -> Stretches:
    """The columns of each row that are not margin."""
    rows = np.arange(x.shape[0])
    sizes, origins = (np.full(rows.size, n) for n in (block.stop - block.start, block.start))
    return Stretches(rows * x.shape[1] + block.own.start, sizes, origins, block.rows.lengths.copy())
