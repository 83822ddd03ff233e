"""Rejecting epochs with artefacts, for each channel by itself."""

import json
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.computing import compute
from emgxr.errors import EmgError, check_choice, check_number, check_positive, suggestion, warn
from emgxr.experiment import trials
from emgxr.experiment.scaling import baseline_stretch
from emgxr.experiment.subsets import emptied
from emgxr.experiment.trials import ALONG, PER, Per
from emgxr.record.operations import Step, operation
from emgxr.record.wording import joined, number, percent, quantity
from emgxr.schema import L
from emgxr.timeaxis import Labelled, first_time

Limit = float | Mapping[str, float] | None
Measures = dict[str, xr.Variable]

# Each reason, in the order in which they are tried, with its words.
_REASONS = {
    "missing": "missing samples",
    "too large": "too large an amplitude",
    "too small": "too small an amplitude",
    "baseline": "an outlying baseline",
    "peak": "an outlying peak",
    "outlier": "an outlying value",
}
# A strong response is no artefact, so by default a peak must lie further out than a baseline.
_BASELINE_SD, _PEAK_SD, _MISSING = 3.0, 5.0, 0.1
_FEWEST = 5


def _reject_words(step: Step) -> str:
    def limit(value: Any) -> str:
        unit = step.get("unit")
        if not isinstance(value, Mapping):
            return quantity(value, unit)
        return joined([f"{quantity(one, unit)} ({channel})" for channel, one in value.items()])

    on, each = step["on"], joined(step["per"]) or "study"
    peak = f"the peak of the {on}" if on in schema.WAVEFORMS else f'the value of "{on}"'
    far = f"standard deviations from the mean of the other trials of that {each}"
    rules = []
    if (share := step.get("max_missing")) is not None:
        rules.append(
            f"{f'more than {percent(share)}' if share else 'any'} of its data were missing"
        )
    if step.get("max_amplitude") is not None:
        rules.append(f"{peak} was above {limit(step['max_amplitude'])}")
    if step.get("min_amplitude") is not None:
        rules.append(f"{peak} was below {limit(step['min_amplitude'])}")
    if step.get("baseline_sd") is not None:
        measure = {"mean": "mean", "sd": "variability (SD)"}[step["baseline_measure"]]
        start, stop = map(number, step["baseline"])
        sd = number(step["baseline_sd"])
        rules.append(f"the {measure} of the baseline ({start} to {stop} s) lay over {sd} {far}")
        far = "standard deviations from theirs"
    if step.get("peak_sd") is not None:
        rules.append(f"{peak} lay over {number(step['peak_sd'])} {far}")
    return f"For each channel, a trial was rejected if {', or if '.join(rules)}."


def tally(obj: Labelled) -> dict[str, int]:
    """How many trials of single channels were rejected for each reason. "" counts those kept."""
    if "rejected" not in obj.coords or "pair" in obj.coords:
        return json.loads(obj.attrs.get("rejections", "{}"))
    reasons, there = schema.known(obj, "rejected"), trials.present(obj)
    counted = (reasons != "") | there
    return dict(Counter(reasons.set_dims(counted.sizes).values[counted.values].tolist()))


def tallied(obj: L) -> L:
    """`obj` with its `tally` in the attrs, where it outlasts a step that pools the trials."""
    return obj.assign_attrs(rejections=json.dumps(tally(obj))) if "rejected" in obj.coords else obj


def _reject_outcome(obj: Labelled) -> str:
    counts = tally(obj)
    total, lost = sum(counts.values()), sum(counts.values()) - counts.get("", 0)
    if not lost:
        return "No trial was rejected." if total else ""
    reasons = [
        f"{counts[name]:,} for {words}" for name, words in _REASONS.items() if name in counts
    ]
    if len(reasons) == 1:
        why = f"{', all' * (lost > 1)} {reasons[0].partition(' ')[2]}"
    else:
        why = f": {joined(reasons)}"
    return (
        f"Counting each channel apart, {lost:,} of {total:,} trials ({percent(lost / total)}) "
        f"{'was' if lost == 1 else 'were'} rejected{why}."
    )


@operation(
    "Experiments",
    takes=("study", "result"),
    sentence=_reject_words,
    outcome=_reject_outcome,
    lazy=False,
)
def reject(
    epochs: L,
    *,
    max_amplitude: Limit = None,
    min_amplitude: Limit = None,
    unit: str | None = None,
    baseline_sd: float | None = None,
    peak_sd: float | None = None,
    max_missing: float | None = None,
    baseline: Sequence[float] | None = None,
    baseline_measure: str | None = None,
    per: Per = PER,
    on: str | None = None,
) -> L:
    """Drop the epochs that hold artefacts, for each channel by itself, and keep the reason.

    - `max_amplitude` and `min_amplitude` are limits for an epoch's largest magnitude, in its own
      unit or in `unit`, such as "µV". Each is one number, or a dict with one for each channel.
    - `baseline_sd` and `peak_sd` reject an epoch whose baseline, or peak, lies that many standard
      deviations from the mean of the other epochs of that participant and channel (`per`).
      The baseline is all before time 0, or ``baseline=(start, stop)``.
    - `max_missing` is the share of samples that may be missing or filled.

    Only the rules that you give apply. With none, they are ``baseline_sd=3, peak_sd=5,
    max_missing=0.1``. A rejected epoch is NaN and counts as absent, and the coord `rejected` says
    why. This reads the data at once, to decide. It also takes cycles, and a cube, where `on` names
    the feature to judge by.

    >>> import emgxr
    >>> study = emgxr.from_array([1.0, -1, 2, -2, 1, 90], 10)
    >>> epochs = emgxr.epoch(study, [0, 0.2, 0.4], 0, 0.2)
    >>> emgxr.reject(epochs, max_amplitude=50).rejected.values.ravel().tolist()
    ['', '', 'too large']
    """
    trials.check_labelled(epochs, "reject")
    values, on = _judged(epochs, on)
    is_waveform = trials.has_waveform(epochs)
    if all(
        rule is None for rule in (max_amplitude, min_amplitude, baseline_sd, peak_sd, max_missing)
    ):
        has_baseline = "time" in values.dims and (baseline is not None or first_time(epochs) < 0)
        baseline_sd, peak_sd = _BASELINE_SD if has_baseline else None, _PEAK_SD
        max_missing = _MISSING if is_waveform else None
    given = {"baseline_sd": baseline_sd, "peak_sd": peak_sd}
    spreads = {name: check_positive(name, sd) for name, sd in given.items() if sd is not None}
    if (
        max_missing is not None
        and not 0 <= (max_missing := check_number("max_missing", max_missing)) < 1
    ):
        raise EmgError(f"max_missing={max_missing:g} is not a share. Give one such as 0.1.")
    dims = trials.kept_apart(epochs, per) if spreads else []
    measures = _measures(epochs, values, is_waveform, max_missing is not None)
    if "baseline_sd" in spreads:
        baseline, baseline_measure, measures["baseline"] = _baseline(
            epochs, values, on, baseline, baseline_measure
        )
    elif baseline is not None or baseline_measure is not None:
        raise EmgError("baseline= has no effect by itself. Give baseline_sd= with it.")
    limited = (max_amplitude, min_amplitude) != (None, None)
    scale, unit = trials.conversion(values, unit) if limited else (1.0, None)
    highest, max_amplitude = _limit(epochs, "max_amplitude", max_amplitude)
    lowest, min_amplitude = _limit(epochs, "min_amplitude", min_amplitude)
    (measures,) = compute("Judging the trials", measures)

    peak = measures["peak"]
    reasons = schema.text_variable(peak.dims, np.full(peak.shape, ""))
    if "rejected" in epochs.coords:
        reasons.values[...] = schema.known(epochs, "rejected").set_dims(peak.sizes).values
    there = trials.present(epochs)
    there = there.any([dim for dim in there.dims if dim not in peak.dims])

    def mark(reason: str, faulty: xr.Variable) -> None:
        reasons.values[((reasons == "") & there & faulty).values] = reason

    mark("missing", peak.isnull())
    if max_missing is not None:
        mark("missing", measures["missing"] > max_missing + 1e-12)
    mark("too large", peak > highest * scale)
    mark("too small", peak < lowest * scale)
    sound = (reasons == "") & there
    for option, sd in spreads.items():
        name = option.removesuffix("_sd")
        far = _distances(measures[name].where(sound), dims, option) > sd
        mark(name if is_waveform else "outlier", far)

    if 2 * int(((reasons != "") & there).sum()) > int(there.set_dims(peak.sizes).sum()):
        warn("More than half of the trials are rejected. Check the limits, and their unit.")
    result = emptied(epochs, reasons == "") if (reasons != "").values.any() else epochs
    options: dict[str, Any]
    options = {"max_amplitude": max_amplitude, "min_amplitude": min_amplitude, "unit": unit}
    options |= given | spreads
    options |= {"max_missing": max_missing, "baseline": baseline}
    options |= {"baseline_measure": baseline_measure, "per": dims, "on": on}
    return schema.with_step(tallied(result.assign_coords(rejected=reasons)), "reject", options)


def _judged(obj: Labelled, on: str | None) -> tuple[xr.Variable, str]:
    """The values that decide, and their name."""
    if isinstance(obj, xr.Dataset) and trials.has_waveform(obj):
        on = trials.waveform_of(obj, on)
        return obj.variables[on], on
    found = {str(n): v for n, v in trials.variables_of(obj).items() if v.dtype.kind == "f"}
    if isinstance(obj, xr.DataArray) and "feature" in obj.dims:
        found = {str(n): obj.variable.isel(feature=k) for k, n in enumerate(obj["feature"].values)}
        units = obj["unit"].values if "unit" in obj.coords else ()
        for variable, unit in zip(found.values(), units, strict=False):
            variable.attrs = {"units": unit}
    names = [name for name in found if "missing" not in name]
    if on is None and len(names) != 1:
        raise EmgError(f"Say with on= which measure decides. {suggestion('', names or found)}")
    on = check_choice("on", names[0] if on is None else on, found)
    return found[on], on


def _measures(obj: Labelled, values: xr.Variable, is_waveform: bool, missing: bool) -> Measures:
    along = [dim for dim in values.dims if dim in (*ALONG, "window", "phase", "frequency")]
    finite = abs(values) < np.inf
    sizes = abs(values) if is_waveform else values
    peak = sizes.where(finite, -np.inf).max(along, skipna=False)
    measures = {"peak": peak.where(peak > -np.inf)}
    if missing and is_waveform:
        if "valid" in trials.variables_of(obj):
            finite = finite & schema.as_mask(obj["valid"].variable)
        whole = "time" in along and "epoch" not in obj.coords
        size = schema.lengths(obj).clip(1) if whole else np.prod([obj.sizes[dim] for dim in along])
        measures["missing"] = 1 - finite.sum(along) / size
    elif missing:
        if "feature" not in obj.dims or "missing" not in obj["feature"].values:
            raise EmgError(
                'max_missing= needs the feature "missing". Add it, or reject the epochs.'
            )
        measures["missing"] = obj.sel(feature="missing").variable.mean(along)
    return measures


def _baseline(
    obj: Any, values: xr.Variable, on: str, edges: Any, measure: str | None
) -> tuple[list[float], str, xr.Variable]:
    """The baseline's edges, what is measured there, and its size in each epoch."""
    if "time" not in values.dims or (edges is None and first_time(obj) >= 0):
        raise EmgError(
            "baseline_sd= needs epochs with samples before time 0, or baseline=(start, stop). "
            "Reject before crop and extract_features."
        )
    if edges is not None and np.shape(edges) != (2,):
        raise EmgError("baseline= is not two times. Give a pair such as baseline=(-1, 0).")
    start, stop, columns = baseline_stretch(obj, *((None, 0) if edges is None else edges))
    done = [s["method"] for s in schema.steps_of(obj) if s["name"] == "baseline" and s["on"] == on]
    if "zscore" in done:
        raise EmgError(
            'After method="zscore" all baselines are alike, so baseline_sd= could find nothing. '
            "Call reject before baseline."
        )
    # A raw signal has no level, and a corrected baseline has lost its own.
    usual = "sd" if on == "signal" or done else "mean"
    measure = check_choice("baseline_measure", measure or usual, ("mean", "sd"))
    part = values.isel(time=columns)
    mean = trials.mean_over(part, ["time"])
    size = mean if measure == "mean" else trials.mean_over((part - mean) ** 2, ["time"]) ** 0.5
    return [start, stop], measure, size


def _limit(obj: Labelled, name: str, given: Limit) -> tuple[Any, Limit]:
    """A limit for each channel, NaN where there is none, and what to record."""
    if not isinstance(given, Mapping):
        return (np.nan, None) if given is None else (check_number(name, given),) * 2
    limits = {str(channel): check_number(name, value) for channel, value in given.items()}
    labels = obj["channel"].variable if "channel" in obj.coords else xr.Variable("channel", [])
    channels = list(map(str, labels.values.ravel()))
    for channel in limits.keys() - set(channels):
        raise EmgError(
            f'{name}= names "{channel}", which is no channel. {suggestion(channel, channels)}'
        )
    values = np.reshape([limits.get(channel, np.nan) for channel in channels], labels.shape)
    return xr.Variable(labels.dims, values), limits


def _distances(x: xr.Variable, per: Sequence[Hashable], option: str) -> xr.Variable:
    """How many standard deviations each value lies from the mean of the others.

    With itself among them, one artefact in ten trials could never lie 3 away.
    """
    dims = [dim for dim in x.dims if dim not in per and dim not in trials.MEASURES]
    count = x.count(dims)
    if few := int(((count > 0) & (count < _FEWEST)).values.sum()):
        warn(
            f"{option}= needs {_FEWEST} trials to compare, and is not applied to {few:,} "
            "channels that have fewer. Cut the study into epochs, or give max_amplitude=."
        )
    n = count.where(count >= _FEWEST)
    offsets = x - trials.mean_over(x, dims)
    others = (offsets**2).sum(dims) - offsets**2 * n / (n - 1)
    # Trials that differ by rounding alone are alike.
    spread = np.maximum((others.clip(0) / (n - 2)) ** 0.5, 1e-9 * abs(x) + 1e-300)
    return abs(offsets) * n / (n - 1) / spread
