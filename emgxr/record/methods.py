"""The methods paragraph of a paper, from the record of steps."""

import json
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

import emgxr
from emgxr import schema
from emgxr.chunks.computing import compute
from emgxr.chunks.pixels import to_pixels
from emgxr.errors import EmgError
from emgxr.record import operations, recipes, wording
from emgxr.record.operations import Step, operation
from emgxr.timeaxis import Labelled, sampling_rate

NONE_MISSING = "In all, none of the samples were missing, so none were filled."


@operation("Loading and saving", takes=("study", "result"), lazy=False)
def describe(obj: Labelled | pd.DataFrame) -> str:
    """A paragraph for a paper's methods, on the steps that made a study, a cube or another result.

    It gives the rate, each filter's family, design order, passes and cut-offs, the windows, and
    the features' convention. Where samples were filled or replaced it gives their share. That is
    counted in a study, which takes one pass over it, and read from a cube's feature "missing".

    >>> import emgxr
    >>> print(emgxr.describe(emgxr.lowpass(emgxr.rectify(emgxr.simulate()), 6)))
    EMG was sampled at 2000 Hz and processed with emgxr ... The signal was full-wave rectified to
    give the envelope. The envelope was low-pass filtered at 6 Hz (Butterworth, design order 4,
    applied forwards and backwards for zero phase shift). ...
    """
    if "steps" not in getattr(obj, "attrs", ()):
        raise EmgError(
            f"This {type(obj).__name__} holds no record of steps. Give a study, or a result such "
            "as the cube, as emgxr returned it."
        )
    return paragraph(obj, share_sentence(obj))


def paragraph(obj: Labelled | pd.DataFrame, shares: str) -> str:
    """The paragraph on `obj`, with the sentence `shares` after the last step that repairs."""
    steps = _with_units(obj, _with_lengths(obj, recipes.recorded(obj)))
    repairing = [k for k, step in enumerate(steps, 1) if _repair(step)]
    gaps = [k for k, step in enumerate(steps, 1) if "min_segment" in step]
    last_gap, last_repair = max(gaps, default=0), max([*repairing, *gaps], default=len(steps))
    # After a sentence on something else, "It" would have lost its subject.
    apart = {0, last_gap, last_repair if shares else 0}
    sentences = [_sentence({} if k in apart else steps[k - 1], s) for k, s in enumerate(steps)]
    for name, k in {step["name"]: k for k, step in enumerate(steps)}.items():
        found = operations.find(name)
        if found and found.outcome and isinstance(obj, Labelled):
            sentences[k] = f"{sentences[k]} {found.outcome(obj)}".strip()
        elif found and found.outcome:  # A table has no coords, but its attrs may tell.
            told = obj.attrs.get("outcomes", {}).get(name)
            told = told or (name == "reject" and found.outcome(xr.Dataset(attrs=obj.attrs)))
            sentences[k] = f"{sentences[k]} {told or ''}".strip()
    sentences.insert(last_repair, shares)
    sentences.insert(last_gap, "" if shares == NONE_MISSING else _gap_rule(steps))
    return " ".join(filter(None, [_opening(obj, steps), *sentences]))


def _with_lengths(obj: Labelled, steps: list[Step]) -> list[Step]:
    """Steps with a `segment` get the seconds of signal that they had, which may be fewer."""
    start, stop = -np.inf, np.inf
    if isinstance(obj, Labelled) and "duration" in obj.coords and "cycle" not in obj.coords:
        durations = schema.known(obj, "duration").values
        stop = float(np.max(durations, initial=0, where=np.isfinite(durations))) or np.inf
    longest, told = stop, []
    for step in steps:
        if step["name"] == "epoch":
            start, stop = step["start"], step["stop"]
        elif step["name"] == "crop":
            start = start if step.get("start") is None else max(start, step["start"])
            stop = min(stop, longest if step.get("stop") is None else step["stop"])
        length = stop - (start if np.isfinite(start) else 0)
        told.append(step | {"length": length} if "segment" in step else step)
    return told


def _with_units(obj: Labelled | pd.DataFrame, steps: list[Step]) -> list[Step]:
    """A selection from a table gets the units of its columns."""
    if not isinstance(obj, pd.DataFrame):
        return steps
    made = max((k for k, step in enumerate(steps) if operations.ends_recipe(step)), default=0)
    units = {"units": obj.attrs.get("units")}
    return [s | units if k > made and s["name"] == "select" else s for k, s in enumerate(steps)]


def _sentence(before: Step, step: Step) -> str:
    found = operations.find(step["name"])
    if found and found.sentence:
        return found.sentence(step)
    if found and found.predicate:
        return f"{_subject(before, step)} {found.predicate(step)}."
    options = ", ".join(f"{k} = {v}" for k, v in step.items() if k != "name")
    return f'The step "{step["name"]}" was applied' + f" ({options})" * bool(options) + "."


def _subject(before: Step, step: Step) -> str:
    where, on = step.get("where"), step.get("on", "signal")
    earlier = operations.find(before.get("name"))
    same_part = earlier and earlier.predicate and before.get("where") == where
    if where:
        return f"{'There' if same_part else f'In {wording.selection(where)} only,'} the {on} was"
    return "It was then" if same_part and before.get("on", "signal") == on else f"The {on} was"


def _gap_rule(steps: Sequence[Step]) -> str:
    """How the steps that have a `min_segment` dealt with gaps."""
    lengths = [
        wording.span(one)
        for one in dict.fromkeys(s["min_segment"] for s in steps if "min_segment" in s)
    ]
    if not lengths:
        return ""
    shortest = " or ".join(lengths) + ", by step," * (len(lengths) > 1)
    return (
        f"Filters and moving windows skipped gaps shorter than {shortest} and stopped at longer "
        "ones; stretches of signal shorter than that were discarded."
    )


def _opening(obj: Labelled, steps: list[Step]) -> str:
    timed = isinstance(obj, Labelled) and "time" in obj.dims and obj.sizes["time"] > 1
    rate = sampling_rate(obj) if timed else obj.attrs.get("sampling_rate")
    # After resampling, the rate at which the recordings were made is no longer known.
    known = rate and not any(step["name"] == "resample" for step in steps)
    sampled = f"sampled at {wording.number(rate)} Hz and " if known else ""
    version = json.loads(obj.attrs.get("versions", "{}")).get("emgxr", emgxr.__version__)
    subject = "EMG envelopes were" if _began_as_envelopes(obj, steps) else "EMG was"
    if not steps:
        return f"{subject} {sampled}read with emgxr {version}. No step was applied."
    return f"{subject} {sampled}processed with emgxr {version}."


def _began_as_envelopes(obj: Labelled, steps: list[Step]) -> bool:
    if json.loads(obj.attrs.get("opening", "{}")).get("envelope"):
        return True
    return not steps and isinstance(obj, xr.Dataset) and "envelope" in obj and "signal" not in obj


def mains_of(obj: Labelled) -> float | None:
    """50 or 60, if just one of them was removed from the whole study."""
    steps = [step for step in schema.steps_of(obj) if step["name"] in ("notch", "remove_hum")]
    named = [np.ravel(step.get("freq", step.get("mains", []))).tolist() for step in steps]
    found = {freq for freqs in named for freq in freqs} & {50, 60}
    return found.pop() if len(found) == 1 and not any(s.get("where") for s in steps) else None


def repairs(obj: Labelled) -> list[str]:
    """What the steps did to the samples that they marked: "filled", "replaced", both or neither."""
    return sorted(set(map(_repair, recipes.recorded(obj))) - {""})


def _repair(step: Step) -> str:
    found = operations.find(step["name"])
    return found.repair(step) if found and found.repair else ""


def _could_only_fill(obj: Labelled) -> bool:
    """And `obj` shows whole recordings, so that without a gap there, nothing was done to any."""
    cut = {"epoch", "time_normalize", "windows", "crop", "reject"}
    return repairs(obj) == ["filled"] and not cut & {s["name"] for s in schema.steps_of(obj)}


def share_sentence(obj: Labelled) -> str:
    """How much was repaired, as far as `obj` can tell."""
    if not isinstance(obj, Labelled) or not repairs(obj):
        return ""
    if isinstance(obj, xr.Dataset) and "valid" in obj and "time" in obj.dims:
        return counted_sentence(obj, *compute("Counting the filled samples", counts(obj)))
    names = obj["feature"].values.ravel().tolist() if "feature" in obj.coords else []
    if not isinstance(obj, xr.DataArray) or "missing" not in names:
        return ""
    missing = obj.sel(feature="missing") if "feature" in obj.dims else obj
    (shares,) = compute("Counting the missing samples", missing.variable)
    # A channel that a recording does not have is no loss of samples.
    values = shares.values[shares.values <= 1 if "window" in obj.coords else shares.values < 1]
    if not values.size:
        return ""
    if "window" not in obj.coords and _could_only_fill(obj) and not values.any():
        return NONE_MISSING
    each = "window" if "window" in obj.coords else "epoch" if "epoch" in obj.coords else "recording"
    return (
        f"On average, {wording.percent(values.mean())} of a channel's samples in each {each} were "
        f"{' or '.join([*repairs(obj), 'left missing'])}."
    )


def counts(ds: xr.Dataset) -> xr.Variable:
    """What `counted_sentence` needs of a study, still lazy."""
    repaired = list(filter(_repair, recipes.recorded(ds)))
    name = repaired[-1].get("on", "") if repaired else ""
    return to_pixels(ds, name if name in ds else schema.target(ds), 1).isel(pixel=0)


def counted_sentence(ds: xr.Dataset, found: xr.Variable) -> str:
    low, _, missing, replaced = np.moveaxis(found.values, -1, 0)
    lengths = schema.lengths(ds).set_dims(found.isel(field=0).sizes).values
    has_samples = np.isfinite(low)
    if not (total := lengths[has_samples].sum()):
        return ""
    if _could_only_fill(ds) and not (missing + replaced)[has_samples].any():
        return NONE_MISSING
    shares = [wording.percent(count[has_samples].sum() / total) for count in (replaced, missing)]
    return (
        f"In all, {shares[0]} of the samples were {' or '.join(repairs(ds))}, and {shares[1]} "
        "were left missing."
    )
