"""The quality of each recording and channel, in one pass."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import Block, Margin, Rows
from emgxr.chunks.plans import reduce_time
from emgxr.chunks.reduced import gathered, texts_from
from emgxr.errors import EmgError, check_positive
from emgxr.features import outliers
from emgxr.features.labelling import labelled
from emgxr.features.spectrum import Frames, measured
from emgxr.features.verdicts import COLUMNS, reason_of, summary, verdict_of
from emgxr.kernels import clipping, noise_shares, spectral_lines
from emgxr.kernels.sums import Sums
from emgxr.record.operations import Step, operation
from emgxr.record.wording import number, welch_method
from emgxr.timeaxis import samples, sampling_rate

__all__ = ["check_quality", "summary"]

# A flat stretch lasts this long, in seconds and in samples. Coarse converters repeat shorter ones.
_FLAT_SECONDS, _FLAT_SAMPLES = 0.1, 50

_DESCRIPTIONS = {
    "missing": ("share of samples missing", "1"),
    "flat": ("share of samples in flat stretches", "1"),
    "clipped": ("share of samples clipped", "1"),
    "below_20hz": ("share of power below 20 Hz", "1"),
    "mains_freq": ("mains frequency", "Hz"),
    "mains_share": ("share of power in mains hum", "1"),
    "mains_db": ("height of mains hum", "dB"),
    "harmonic_freq": ("frequency of the strongest mains harmonic", "Hz"),
    "harmonic_share": ("share of power in mains harmonics", "1"),
    "harmonic_db": ("height of the strongest mains harmonic", "dB"),
    "line_freq": ("frequency of the strongest other line", "Hz"),
    "line_share": ("share of power in the strongest other line", "1"),
    "line_db": ("height of the strongest other line", "dB"),
}


def _check_quality_words(step: Step) -> str:
    mains = f" at {number(step['mains'])} Hz" if step.get("mains") else ""
    return (
        "Each channel was checked for missing, flat and clipped samples, and its spectrum, by "
        f"{welch_method(step)}, for mains hum{mains}, its harmonics, other lines and power "
        "below 20 Hz."
    )


@operation("Features and checks", sentence=_check_quality_words, ends_recipe=True)
def check_quality(
    ds: xr.Dataset,
    *,
    raw: xr.Dataset | None = None,
    mains: float | None = None,
    segment: float = 1.0,
) -> xr.Dataset:
    """Measures of each channel's `signal`, with a `verdict` and its `reason` in words.

    The shares `missing`, `flat` and `clipped` come from the samples. `below_20hz`, and the
    ``_freq`` (Hz), ``_share`` and ``_db`` of `mains`, of its ``harmonic``s and of any other
    ``line``, come from the spectrum, in frames of `segment` seconds. Without `mains`, each channel
    takes 50 or 60 Hz as its lines suggest. The verdict is "ok", "check" or "bad", or else "empty"
    for a channel without samples, and "absent" or "unreadable" for a recording.

    Filters hide flat stretches and clipping. To judge what is left after them, pass the filtered
    study, and as `raw` the one that it was made from, whose samples are then the ones counted.

    >>> import emgxr
    >>> study = emgxr.simulate(participants=1, channels=1, interval=None)
    >>> emgxr.check_quality(study).reason.values.item()
    'Mains hum at 50 Hz holds 6...% of the power.'
    >>> emgxr.check_quality(emgxr.clean(study, mains=50), raw=study).verdict.values.item()
    'ok'
    """
    schema.target(ds, "signal")
    raw = ds if raw is None else _matching(raw, ds)
    frames = Frames.of(ds, segment)
    if isinstance(mains, str):
        raise EmgError(f"mains={mains!r} is not a frequency. Give 50 or 60, or leave it out.")
    mains = None if mains is None else check_positive("mains", mains)

    spectral = outliers.reduce_frames(
        "hum", _Spectral(frames, mains), ds, len(noise_shares.MEASURES)
    )
    parts = [_sample_shares(raw).set_dims({**spectral.sizes, "measure": 3}), spectral]
    values = labelled(ds, gathered(xr.Variable.concat(parts, "measure")), "quality")
    error = ds.variables.get("error", xr.Variable((), "")).to_base_variable()

    variables = {}
    for name, (long_name, unit) in _DESCRIPTIONS.items():
        variables[name] = values.variable.isel(measure=COLUMNS.index(name))
        variables[name].attrs = {"long_name": long_name, "units": unit}
    for name, words in (("verdict", verdict_of), ("reason", reason_of)):
        variables[name] = texts_from(words, values.variable, "measure", error)
    quality = xr.Dataset(variables, values.coords, values.attrs)
    return schema.with_step(quality, "check_quality", {"mains": mains, "segment": segment})


def _matching(raw: xr.Dataset, ds: xr.Dataset) -> xr.Dataset:
    """`raw`, if it has the recordings and channels of `ds`."""
    schema.target(raw, "signal")
    dims = {dim for study in (ds, raw) for dim in study["signal"].dims if dim != "time"}
    shared = {"participant", "channel", "source"} & set(raw.coords) & set(ds.coords)
    for name in sorted(dims | shared, key=str):
        ours, theirs = _labels(ds, name), _labels(raw, name)
        if ours.sizes != theirs.sizes or not ours.broadcast_equals(theirs):
            raise EmgError(
                f'raw= differs from the study in "{name}". Give the study that this one was '
                "made from, with the same selection and the same epochs."
            )
    return raw


def _labels(ds: xr.Dataset, name: Hashable) -> xr.Variable:
    if name in ds.coords:
        return schema.known(ds, name)
    return xr.Variable([name], np.arange(ds.sizes.get(name, 0)))


def _sample_shares(ds: xr.Dataset) -> xr.Variable:
    run = max(samples(_FLAT_SECONDS, sampling_rate(ds)), _FLAT_SAMPLES)
    names, margin = schema.and_valid(ds, "signal"), Margin(run, run)
    return gathered(
        reduce_time("faults", _Faults(run), ds, names, dim="measure", size=3, margin=margin)
    )


@dataclass(frozen=True)
class _Faults:
    run: int

    def summarise(self, block: Block, *arrays: np.ndarray) -> Sums:
        return clipping.tally(measured(*arrays), block.own, self.run)

    def merge(self, earlier: Sums, later: Sums) -> Sums:
        return clipping.merge_tallies(earlier, later)

    def finish(self, rows: Rows, sums: Sums) -> np.ndarray:
        return clipping.shares(sums, rows.lengths)


@dataclass(frozen=True)
class _Spectral(outliers.FrameSums):
    mains: float | None

    def finish(self, rows: Rows, sums: Sums) -> np.ndarray:
        frames = self.frames
        half = max(outliers.neighbours(frames, outliers.WINDOW), outliers.FEWEST_NEIGHBOURS)
        # Motor units that fire together put a true peak below 20 Hz, which is no interference.
        bins = outliers.searched(frames, (noise_shares.SLOW, frames.rate / 2), half)
        return noise_shares.apportion(
            frames.frequencies(), spectral_lines.find_lines(sums, half, bins), self.mains
        )
