"""The quality of each recording and channel, in one pass."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import Rows
from emgxr.chunks.row_statistics import gathered, texts_from
from emgxr.errors import EmgError, check_choice, check_positive
from emgxr.features import outliers, sample_faults
from emgxr.features.labelling import labelled
from emgxr.features.spectrum import Frames
from emgxr.features.verdicts import Context, reason_of, summary, verdict_of
from emgxr.kernels import noise_shares, spectral_lines
from emgxr.kernels.sums import Sums
from emgxr.record.operations import Step, operation
from emgxr.record.wording import number, welch_method
from emgxr.timeaxis import sampling_rate

__all__ = ["check_quality", "summary"]

_DESCRIPTIONS = {
    "missing": ("share of samples missing", "1"),
    "flat": ("share of samples in flat stretches", "1"),
    "dropouts": ("share of samples in short dropouts", "1"),
    "clipped": ("share of samples clipped", "1"),
    "rectified": ("is rectified or an envelope", "1"),
    "heartbeats": ("share of power above 20 Hz in heartbeats", "1"),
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
    if step.get("checks") == "samples":
        return "Each channel was checked for missing, flat and clipped samples."
    mains = f" at {number(step['mains'])} Hz" if step.get("mains") else ""
    more = ", dropouts and heartbeats" * (step.get("checks") == "all")
    return (
        f"Each channel was checked for missing, flat and clipped samples{more}, and its spectrum, "
        f"by {welch_method(step)}, for mains hum{mains}, its harmonics, other lines and power "
        "below 20 Hz."
    )


@operation(
    "Features and checks",
    sentence=_check_quality_words,
    ends_recipe=True,
    former={"0.1.0": {"checks": "basic"}},
)
def check_quality(
    ds: xr.Dataset,
    *,
    raw: xr.Dataset | None = None,
    mains: float | None = None,
    segment: float = 1.0,
    checks: str = "all",
) -> xr.Dataset:
    """Find the channels that need a look: each gets a `verdict`, its `reason`, and measures.

    The verdict is "ok", "check" or "bad", or else "empty" for a channel without samples, and
    "absent" or "unreadable" for a recording. The reason says what was found and what to do.

    `missing`, `flat`, `dropouts` and `clipped` are shares of the samples, `rectified` is 1 for
    input that is not raw EMG, and `heartbeats` is the ECG's share of the power. `below_20hz`, and
    the ``_freq``, ``_share`` and ``_db`` of `mains`, of its ``harmonic``s and of any other
    ``line``, come from the spectrum, in frames of `segment` seconds. Without `mains`, each channel
    takes 50 or 60 Hz as its lines suggest.

    Filters hide most faults of the samples. To judge a cleaned study, pass the one that it was
    made from as `raw`. ``checks="basic"`` leaves out dropouts, rectified input, heartbeats and
    clipping at a noisy limit. ``checks="samples"`` counts only missing, flat and clipped samples,
    which is all that is done for a study of envelopes.

    >>> import emgxr
    >>> study = emgxr.simulate(participants=1, channels=1, interval=None)
    >>> emgxr.check_quality(study).reason.values.item()
    'Mains hum at 50 Hz holds 6...% of the power (clean or remove_hum removes it).'
    >>> emgxr.check_quality(emgxr.clean(study, mains=50), raw=study).verdict.values.item()
    'ok'
    """
    schema.check_study(ds)
    raw = ds if raw is None else _matching(raw, ds)
    check_choice("checks", checks, ("all", "basic", "samples"))
    checks = checks if "signal" in ds.data_vars and "signal" in raw.data_vars else "samples"
    if isinstance(mains, str):
        raise EmgError(f"mains={mains!r} is not a frequency. Give 50 or 60, or leave it out.")
    mains = None if mains is None else check_positive("mains", mains)
    done = [step["name"] for step in schema.steps_of(ds)]

    found: list[tuple[Sequence[str], xr.Variable]] = [
        (sample_faults.SHARES, sample_faults.shares(raw, _waveform(raw), thorough=checks == "all"))
    ]
    if checks != "samples":
        reduction, spectral = _Spectral(Frames.of(ds, segment), mains), noise_shares.MEASURES
        found.append((spectral, outliers.reduce_frames("hum", reduction, ds, len(spectral))))
    if checks == "all":  # A high-pass hides the beats, but leaves much of their power.
        found.append(
            (["heartbeats"], sample_faults.heartbeats(ds if "remove_ecg" in done else raw))
        )
    names = [name for some, _ in found for name in some]
    sizes = {d: n for d, n in ds[_waveform(ds)].sizes.items() if d != "time"}
    parts = [part.set_dims({**sizes, "measure": len(some)}) for some, part in found]
    values = labelled(ds, gathered(xr.Variable.concat(parts, "measure")), "quality")
    error = ds.variables.get("error", xr.Variable((), "")).to_base_variable()

    variables = {}
    for name, (long_name, unit) in _DESCRIPTIONS.items():
        column = values.variable.isel(measure=names.index(name) if name in names else 0)
        variables[name] = column if name in names else column * np.nan
        variables[name].attrs = {"long_name": long_name, "units": unit}
    context = Context(tuple(names), sampling_rate(ds), "remove_hum" in done, "remove_ecg" in done)
    for name, words in (("verdict", verdict_of), ("reason", reason_of)):
        variables[name] = texts_from(partial(words, context), values.variable, "measure", error)
    quality = xr.Dataset(variables, values.coords, values.attrs)
    record = {"mains": mains, "segment": segment, "checks": checks}
    return schema.with_step(quality, "check_quality", record)


def _waveform(ds: xr.Dataset) -> str:
    return "signal" if "signal" in ds.data_vars else "envelope"


def _matching(raw: xr.Dataset, ds: xr.Dataset) -> xr.Dataset:
    """`raw`, if it has the recordings and channels of `ds`."""
    schema.check_study(raw)
    dims = {dim for study in (ds, raw) for dim in study[_waveform(study)].dims if dim != "time"}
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
