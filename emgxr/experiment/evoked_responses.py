"""Responses to a stimulus: motor evoked potentials, H-reflexes, M-waves and the startle blink."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import Block, padded
from emgxr.chunks.plans import Span, remap_time
from emgxr.errors import EmgError, check_choice, check_number, check_positive, warn
from emgxr.experiment.epochs import ticks_within
from emgxr.experiment.trials import conversion
from emgxr.features.labelling import labelled
from emgxr.features.spectrum import measured
from emgxr.formats.units import is_voltage
from emgxr.kernels.evoked_measures import MEASURES, Measuring
from emgxr.record.operations import Step, operation
from emgxr.record.wording import joined, number, quantity
from emgxr.timeaxis import first_time, sampling_rate

_BASELINE = (-0.1, -0.005)  # It stops short of the stimulus, whose artefact may come early.
_ABSENT = 50.0, "uV"
_LOWEST_EDGE = 400  # In hertz. A potential has much of its power up to there.
_LONGEST_SILENCE = 1.0
_DESCRIPTIONS = {
    "amplitude": ("peak-to-peak amplitude", "{u}"),
    "latency": ("onset latency", "s"),
    "peak_time": ("time of the peak", "s"),
    "area": ("rectified area", "{u}·s"),
    "mean": ("mean rectified amplitude", "{u}"),
    "background": ("root mean square before the stimulus", "{u}"),
    "present": ("whether there is a response", "1"),
    "silent_period": ("silent period", "s"),
}


def _milliseconds(start: float, stop: float) -> str:
    return f"{number(round(1000 * start, 6))} to {number(round(1000 * stop, 6))} ms"


def _evoked_words(step: Step) -> str:
    size = "peak amplitude" if step["on"] == "envelope" else "peak-to-peak amplitude"
    window, rest = _milliseconds(step["start"], step["stop"]), step["baseline"]
    less = f", after subtracting the mean from {_milliseconds(*rest)}" if rest else ""
    rules = [
        f"had a {size} of at least {quantity(step['threshold'], step.get('unit'))}"
        * bool(step["threshold"]),
        "passed 4 standard deviations of the baseline" * bool(rest),
    ]
    rule = joined(list(filter(None, rules)))
    onset = (
        "the first sample beyond both 10% of the amplitude and 5 standard deviations of the "
        "baseline, traced back to within 3"
        if rest
        else "the first sample beyond 10% of the amplitude, traced back to within 6%"
    )
    texts = [
        f"Evoked responses were measured in the {step['on']} from {window} after the stimulus"
        f"{less}.",
        f"A response counted as present if it {rule}." * bool(rule),
        f"Its onset was {onset}.",
        f"The silent period ran from the {step.get('silent_period')} until the signal, high-passed "
        "at 50 Hz, rectified and smoothed over 5 ms, regained half its mean in the baseline."
        * bool(step.get("silent_period")),
    ]
    return " ".join(filter(None, texts))


@operation("Experiments", sentence=_evoked_words, ends_recipe=True)
def evoked(
    epochs: xr.Dataset,
    start: float,
    stop: float,
    *,
    baseline: Sequence[float] | bool | None = None,
    threshold: float | None = None,
    unit: str | None = None,
    silent_period: str | bool = False,
    on: str | None = None,
) -> xr.Dataset:
    """Measure the response from `start` to `stop` seconds after the stimulus, in each epoch.

    The result has `amplitude`, `latency`, `peak_time`, `area`, `mean`, `background` and `present`.
    Cut the epochs from the raw study: `clean` shrinks a potential and makes it ring.

    `baseline` is the stretch whose mean is subtracted: by default the 100 ms before the stimulus,
    less the last 5. False subtracts nothing. A response is `present` if it passes 4 SDs of the
    baseline and its amplitude reaches `threshold`, in the signal's unit or in `unit`: by default
    50 µV. `silent_period` adds that, counted from the "stimulus" or the response's "onset".
    For the startle blink, give ``on="envelope"``.

    >>> import emgxr, numpy as np
    >>> x = np.zeros(2000)
    >>> x[1020:1030], x[1030:1040] = 300, -200
    >>> epochs = emgxr.epoch(emgxr.from_array(x, 1000, unit="uV"), [1.0], -0.1, 0.1)
    >>> found = emgxr.evoked(epochs, 0.015, 0.06).squeeze().compute()
    >>> float(found.amplitude), round(float(found.latency), 4)
    (500.0, 0.0195)
    """
    schema.check_study(epochs)
    on = schema.target(epochs, on or ("signal" if "signal" in epochs else None))
    start, stop = check_number("start", start), check_number("stop", stop)
    window = _columns(epochs, "start and stop", start, stop)
    rest = _baseline(epochs, baseline)
    before = _columns(epochs, "baseline=", *rest) if rest else range(0)
    if set(before) & set(window):
        raise EmgError(
            f"The baseline, from {rest[0]:g} to {rest[1]:g} s, overlaps the response's window. "
            "Give a baseline= that ends before start."
        )
    own, rate = schema.unit_of(epochs[on]), sampling_rate(epochs)
    threshold, unit = _threshold(threshold, unit, own, on)
    scale, unit = conversion(epochs.variables[on], unit) if threshold else (0.0, None)
    silence = _silence(silent_period, bool(rest) and on == "signal", rate)
    if on == "signal":
        _warn_of_filters(schema.steps_of(epochs))

    first = min(window.start, before.start if before else window.start)
    last = max(window.stop + round(_LONGEST_SILENCE * rate) * bool(silence), before.stop)
    window, before = (range(part.start - first, part.stop - first) for part in (window, before))
    begin = first_time(epochs) + first / rate
    measuring = Measuring(rate, begin, window, before, threshold * scale, on == "envelope")
    names = [*MEASURES, *["silent_period"] * bool(silence)]
    span = Span(0, len(names), first, min(last, epochs.sizes["time"]))
    read = schema.and_valid(epochs, on)
    values = remap_time("evoked", _Measure(measuring, silence), epochs, read, [span], dim="measure")

    result = xr.Dataset()
    for k, name in enumerate(names):
        array = labelled(epochs, values.isel(measure=k), name)
        result.attrs = array.attrs
        long_name, pattern = _DESCRIPTIONS[name]
        if on == "envelope":
            changed = {"amplitude": "peak above the baseline", "background": "baseline mean"}
            long_name = changed.get(name, long_name)
        result[name] = array == 1 if name == "present" else array
        result[name].attrs = {"long_name": long_name, "units": schema.derived_unit(pattern, own)}
    record = {"start": start, "stop": stop, "baseline": rest or False, "threshold": threshold}
    more = {"unit": unit, "silent_period": silence, "on": on}
    return schema.with_step(result, "evoked", {**record, **more})


@dataclass(frozen=True)
class _Measure:
    measuring: Measuring
    silence: str | bool

    def __call__(self, span: Span, block: Block, *arrays: np.ndarray) -> np.ndarray:
        x = padded(measured(*arrays), span.stop - span.start)
        values = self.measuring.measures(x)
        if (lost := np.flatnonzero(np.isnan(values[:, 0]) & np.isfinite(x).any(1))).size:
            warn(
                f"{block.rows.names(lost)}: the response's window or its baseline has missing or "
                "blanked samples, so it is not measured. Keep start and stop clear of the stretch "
                "that blank took out."
            )
        if not self.silence:
            return values
        found = dict(zip(MEASURES, values.T, strict=True))
        ends = self.measuring.silence_ends(x, found["peak_time"])
        return np.column_stack([values, ends - found["latency"] * (self.silence == "onset")])


def _columns(ds: xr.Dataset, name: str, start: float, stop: float) -> range:
    rate, first, size = sampling_rate(ds), first_time(ds), ds.sizes["time"]
    columns = ticks_within(start - first, stop - first, rate)
    if columns.start < 0 or columns.stop > size or len(columns) < 2:
        raise EmgError(
            f"{name}: {start:g} to {stop:g} s is not a stretch within these epochs, which run from "
            f"{first:g} to {first + size / rate:g} s. Give seconds from the stimulus, not "
            "milliseconds, or cut longer epochs."
        )
    return columns


def _baseline(ds: xr.Dataset, given: Sequence[float] | bool | None) -> list[float]:
    if given is False:
        return []
    if given is None or given is True:
        start, stop = max(first_time(ds), _BASELINE[0]), _BASELINE[1]
        if (stop - start) * sampling_rate(ds) >= 5:
            return [start, stop]
        warn(
            "These epochs hold no baseline before time 0, so any offset counts in `area` and "
            "`mean`. Cut epochs that start earlier, or give baseline=(start, stop), or "
            "baseline=False if there is no offset."
        )
        return []
    if np.shape(given) != (2,):
        raise EmgError(f"baseline={given!r} is not two times. Give a pair such as (-0.1, -0.005).")
    return [check_number("baseline", edge) for edge in given]


def _threshold(
    given: float | None, unit: str | None, own: str, on: str
) -> tuple[float, str | None]:
    if given is not None:
        return check_positive("threshold", given, or_zero=True), unit
    if unit is not None:
        raise EmgError(f'unit="{unit}" is that of the threshold. Give threshold= with it.')
    if on == "envelope":
        return 0.0, None
    if is_voltage(own):
        return _ABSENT
    warn(
        f'The unit is "{own}", so the usual limit of 50 µV cannot be used, and `present` only '
        "compares a response with its baseline. Give threshold= in the signal's own unit."
    )
    return 0.0, None


def _silence(given: str | bool, measurable: bool, rate: float) -> str | bool:
    if given is False or given is None:
        return False
    if not measurable or rate <= 200:
        raise EmgError(
            "silent_period= compares the raw signal with its activity before the stimulus. Give "
            "epochs of the signal, above 200 Hz, that have a baseline."
        )
    return check_choice(
        "silent_period", "stimulus" if given is True else given, ("stimulus", "onset")
    )


def _harm(step: Step) -> str:
    """What a step does to a potential's size or onset, if anything."""
    name = step["name"]
    if name == "resample" and step["rate"] < 2 * _LOWEST_EDGE:
        return f"resampling to {step['rate']:g} Hz"
    if step.get("on") != "signal":
        return ""
    if name in ("notch", "screen"):
        return name
    low = step.get("low") or step.get("freq", 0) * (name == "highpass")
    high = step.get("high") or (step["freq"] if name == "lowpass" else np.inf)
    if name in ("bandpass", "highpass") and low > (20 if step["causal"] else 5):
        return f"a high-pass at {low:g} Hz"
    return f"a low-pass at {high:g} Hz" if high < _LOWEST_EDGE else ""


def _warn_of_filters(steps: list[Step]) -> None:
    if harms := list(filter(None, map(_harm, steps))):
        warn(
            f"These epochs have been through {joined(harms)}, which changes the size and onset of "
            "an evoked response. Cut them from the raw study, without clean. Use remove_hum for "
            "hum, and blank for the stimulus artefact."
        )
