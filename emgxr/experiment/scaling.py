"""Amplitudes relative to a baseline, or to a reference contraction."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import Block, Rows
from emgxr.chunks.plans import reduce_time
from emgxr.chunks.row_statistics import apply_figures
from emgxr.errors import EmgError, check_choice, check_number, warn
from emgxr.experiment import references
from emgxr.experiment.epochs import ticks_within
from emgxr.experiment.trials import PER, Per, kept_apart, waveform_of
from emgxr.kernels.sums import Stretches, Sums, merge_sums, time_sums
from emgxr.record import wording
from emgxr.record.operations import Step, operation
from emgxr.record.wording import joined, number
from emgxr.timeaxis import first_time, sampling_rate

_REFERENCES = ("max", "mean", "rms")


def _subtract(x: Any, mean: Any, sd: Any) -> Any:
    return x - mean


def _percent(x: Any, level: Any, sd: Any = None) -> Any:
    return x / level * 100


def _ratio(x: Any, level: Any, sd: Any) -> Any:
    return x / level


def zscore(x: Any, mean: Any, sd: Any) -> Any:
    return (x - mean) / sd


_BASELINES = {
    "subtract": (_subtract, None),
    "percent": (_percent, "%"),
    "zscore": (zscore, "z"),
    "ratio": (_ratio, "1"),
}


def _baseline_words(step: Step) -> str:
    stretch = f"its own baseline from {number(step['start'])} to {number(step['stop'])} s"
    return {
        "subtract": f"corrected by subtracting the mean of {stretch}",
        "percent": f"expressed as a percentage of the mean of {stretch}",
        "ratio": f"divided by the mean of {stretch}",
        "zscore": f"expressed as z-scores, with the mean and standard deviation of {stretch}",
    }[step["method"]]


@operation("Experiments", predicate=_baseline_words)
def baseline(
    ds: xr.Dataset,
    start: float | None,
    stop: float | None,
    method: str = "subtract",
    *,
    on: str | None = None,
) -> xr.Dataset:
    """Express each epoch relative to its own rest, such as the second before the stimulus.

    The baseline runs from `start` up to `stop` seconds, and None stands for an end of the time
    axis. With its mean m and standard deviation s, "subtract" gives x − m, "percent" gives
    100·x / m, "ratio" gives x / m, and "zscore" gives (x − m) / s. A baseline that is missing, or
    that cannot be divided by, gives NaN and a warning.

    >>> import emgxr
    >>> step = emgxr.from_array([2.0, 2.0, 3.0, 5.0], 10)
    >>> emgxr.baseline(step, 0, 0.2, method="percent").signal.values
    array([[[100., 100., 150., 250.]]])
    """
    on = schema.target(ds, on)
    check_choice("method", method, _BASELINES)
    start, stop, columns = baseline_stretch(ds, start, stop)
    part = ds.isel(time=columns)
    if late := int(((schema.lengths(ds) > 0) & (schema.lengths(part) == 0)).sum()):
        warn(
            f"{late:,} of the recordings or epochs end before the baseline starts at {start:g} s, "
            "and become NaN. Choose an earlier baseline, or leave them out."
        )
    reduction = _Baseline(method, on, start, stop)
    found = reduce_time("baseline", reduction, part, [on], dim="statistic", size=2)
    figures = [found.isel(statistic=k) for k in range(2)]
    formula, unit = _BASELINES[method]
    scaled = in_unit(apply_figures(formula, ds, on, figures, part[on].size), on, unit)
    parameters = {"start": start, "stop": stop, "method": method, "on": on}
    return schema.with_step(scaled, "baseline", parameters)


def _normalize_words(step: Step) -> str:
    reference = step["reference"]
    if isinstance(reference, int | float):
        return f"expressed as a percentage of the fixed value {number(reference)}"
    statistic = {"max": "maximum", "mean": "mean", "rms": "root mean square"}[step["method"]]
    source = (
        wording.selection(reference) if isinstance(reference, Mapping) else "a separate reference"
    )
    each = f"for each {joined(step['per'])}" if step["per"] else "once for the whole study"
    source = source or "all the recordings"
    return f"expressed as a percentage of the {statistic} amplitude in {source}, taken {each}"


@operation("Experiments", predicate=_normalize_words)
def normalize(
    ds: xr.Dataset,
    reference: Any,
    *,
    method: str = "max",
    per: Per = PER,
    on: str | None = None,
) -> xr.Dataset:
    """Give percent of a reference, such as a maximal voluntary contraction.

    `reference` is a selection from `ds` such as ``{"trial": "mvc"}``, another study that has been
    through the same steps, a DataArray or a number. Its envelope's "max", "mean" or "rms" gives
    one value for each participant and muscle, or for each cell of the dims in `per`. That value is
    kept as the coord `reference`. Where it is missing or zero, the result is NaN and a warning
    says so.

    >>> import emgxr
    >>> study = emgxr.smooth(emgxr.simulate(trials=2))
    >>> scaled = emgxr.normalize(study, study.sel(trial="1"))
    >>> scaled.envelope.units, scaled.reference.dims, scaled.reference.units
    ('%', ('participant', 'channel'), 'mV')
    """
    on = waveform_of(ds, on)
    check_choice("method", method, _REFERENCES)
    amplitudes, record = references.resolve(ds, reference)
    amplitudes = references.with_our_dims(ds[on], amplitudes)
    # A dim matters only where the reference has several values along it.
    single = [dim for dim in ds[on].dims if amplitudes.sizes.get(dim, 1) == 1]
    own = [dim for dim in amplitudes.dims if dim not in (*ds.dims, "time", "percent")]
    dims = kept_apart(ds, per, [*single, *own, *(record if isinstance(record, dict) else ())])
    level = references.level(ds[on], amplitudes, method, dims)
    level.attrs = {"long_name": f"{method} of the reference", "units": schema.unit_of(ds[on])}
    scaled = apply_figures(_percent, ds, on, [level], amplitudes.size)
    scaled = in_unit(scaled, on, "%").assign_coords(reference=level)
    parameters = {"reference": record, "method": method, "per": dims, "on": on}
    return schema.with_step(scaled, "normalize", parameters)


def in_unit(ds: xr.Dataset, on: str, unit: str | None) -> xr.Dataset:
    if unit is None:
        return ds
    values = ds.variables[on].copy(deep=False)
    values.attrs = {**values.attrs, "units": unit}
    stale = ["channel_unit"] if on == "signal" else []
    return ds.assign({on: values}).drop_vars(stale, errors="ignore")


def baseline_stretch(
    ds: xr.Dataset, start: float | None, stop: float | None
) -> tuple[float, float, slice]:
    """The baseline's edges, in seconds and on the time axis."""
    rate, first, size = sampling_rate(ds), first_time(ds), ds.sizes["time"]
    end = first + size / rate
    start = first if start is None else check_number("start", start)
    stop = end if stop is None else check_number("stop", stop)
    ticks = ticks_within(start - first, stop - first, rate)
    if len(ticks) < 2:
        raise EmgError(
            f"start={start:g} to stop={stop:g} s holds {len(ticks)} samples at {rate:g} Hz, and a "
            "baseline needs 2. Give a stop that lies further after start."
        )
    if ticks.start < 0 or ticks.stop > size:
        raise EmgError(
            f"start={start:g} to stop={stop:g} s does not lie within the time axis, which runs "
            f"from {first:g} up to {end:g} s. Give a baseline within it, in seconds, or cut longer "
            "epochs."
        )
    return start, stop, slice(ticks.start, ticks.stop)


@dataclass(frozen=True)
class _Baseline:
    """The mean and standard deviation, or NaN where the method cannot use them."""

    method: str
    on: str
    start: float
    stop: float

    def summarise(self, block: Block, *arrays: np.ndarray) -> Sums:
        (x,) = arrays
        rows, width = x.shape
        sizes = np.full(rows, width)
        where = Stretches(np.arange(rows) * width, sizes, np.zeros_like(sizes), sizes)
        return time_sums(x.ravel(), where, ("moments", "range"))

    def merge(self, earlier: Sums, later: Sums) -> Sums:
        return merge_sums(earlier, later)

    def finish(self, rows: Rows, sums: Sums) -> np.ndarray:
        mean, sd = sums["mean"], np.sqrt(sums["m2"] / np.maximum(sums["count"], 1))
        present = sums["count"] > 0
        self._report(rows, ~present, "has no samples", "Unless the channel is absent, check it.")
        unusable = np.zeros_like(present)
        if self.method == "zscore":
            unusable = present & (sd <= 1e-12 * abs(mean))
            self._report(rows, unusable, "is flat", 'Check it, or give method="subtract".')
        elif self.method in ("percent", "ratio"):
            # The mean of a waveform that swings about zero is an accident of the window.
            swings = (self.on == "signal") & (sums["low"] < 0) & (mean < sd)
            unusable = present & ((mean <= 0) | swings)
            remedy = "A percentage needs an amplitude: rectify or smooth first."
            self._report(rows, unusable, "has a mean near or below zero", remedy)
        return np.where((present & ~unusable)[:, None], np.stack([mean, sd], axis=-1), np.nan)

    def _report(self, rows: Rows, faulty: np.ndarray, fault: str, remedy: str) -> None:
        if (found := np.flatnonzero(faulty & (rows.lengths > 0))).size:
            warn(
                f"{rows.names(found)}: the baseline from {self.start:g} to {self.stop:g} s "
                f"{fault}, so the result is NaN. {remedy}"
            )
