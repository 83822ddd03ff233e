"""Notch and Butterworth filters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, check_choice, check_count, check_flag, check_positive, warn
from emgxr.kernels import filter_design, iir
from emgxr.kernels.filter_design import Design
from emgxr.kernels.gaps import flat_runs
from emgxr.record.operations import Step, operation
from emgxr.record.wording import as_list, joined, number
from emgxr.selection import Where
from emgxr.steps.stages import Stage, segment_margin, shortest_segment, step
from emgxr.timeaxis import samples, sampling_rate

EDGES = ("steady", "scipy")
FORMER = {"edges": "scipy", "use_masked": True}  # The options that give the numbers of 0.1.0.
_HIGHEST_ORDER = 32
_FLAT = 0.05  # No electrode gives one value for so many seconds.


class _Options(NamedTuple):
    """What all filters take."""

    causal: bool
    edges: str
    min_segment: float
    use_masked: bool
    where: Where
    on: str | None


def _passes_words(step: Step) -> str:
    if step["causal"]:
        return "applied forwards only, and so causal"
    corrected = ", with the cut-off corrected for the two passes" * bool(step.get("correct_cutoff"))
    return f"applied forwards and backwards for zero phase shift{corrected}"


def _notch_words(step: Step) -> str:
    freqs = joined([number(freq) for freq in as_list(step["freq"])])
    harmonics = ""
    if step["harmonics"] > 1:
        harmonics = (
            f" and, with the same width, at the multiples up to {step['harmonics']} times that lay "
            "below half the sampling rate"
        )
    design = f"second-order IIR, Q = {number(step['q'])}, {_passes_words(step)}"
    return f"notch-filtered at {freqs} Hz{harmonics} ({design})"


@operation("Steps", predicate=_notch_words, cleans=True, former={"0.1.0": FORMER})
@step
def notch(
    ds: xr.Dataset,
    freq: float | Sequence[float],
    *,
    q: float = 5,
    harmonics: int = 1,
    causal: bool = False,
    edges: str = "steady",
    min_segment: float = 0.03,
    use_masked: bool = False,
    where: Where = None,
    on: str | None = None,
) -> Stage:
    """Cut out a narrow band around `freq` Hz, or around each of several in turn.

    >>> import emgxr
    >>> emgxr.detect_mains(emgxr.notch(emgxr.simulate(mains=50), 50)) is None
    True

    It takes the muscle's signal in that band too, so prefer `remove_hum` for mains hum. The band
    is ``freq / q`` wide. ``harmonics=n`` also removes the multiples 2…n that lie below half the
    sampling rate, with bands of the same width. The other options are as in `bandpass`.
    """
    schema.target(ds, on)
    rate = sampling_rate(ds)
    given = np.asarray(freq, object)
    freqs = [check_frequency("freq", one, rate) for one in given.ravel()]
    if not freqs:
        raise EmgError("freq=[] names no frequency. Give one, such as freq=50.")
    q, harmonics = check_positive("q", q), check_count("harmonics", harmonics, most=1000)
    designs = [
        _settling(f"freq={one:g} with q={q:g}", filter_design.notch_design, k * one, k * q, rate)
        for one in freqs
        for k in range(1, harmonics + 1)
        if k * one < rate / 2
    ]
    parameters = {"freq": freqs if given.ndim else freqs[0], "q": q, "harmonics": harmonics}
    options = _Options(causal, edges, min_segment, use_masked, where, on)
    return _filter(ds, "notch", parameters, designs, options)


def _butterworth_words(step: Step) -> str:
    kind = step["name"].replace("pass", "-pass")
    edges = (
        f"at {number(step['freq'])}"
        if "freq" in step
        else f"from {number(step['low'])} to {number(step['high'])}"
    )
    design = f"Butterworth, design order {step['order']}, {_passes_words(step)}"
    return f"{kind} filtered {edges} Hz ({design})"


@operation("Steps", predicate=_butterworth_words, cleans=True, former={"0.1.0": FORMER})
@step
def bandpass(
    ds: xr.Dataset,
    low: float = 20,
    high: float = 450,
    *,
    order: int = 5,
    correct_cutoff: bool = False,
    causal: bool = False,
    edges: str = "steady",
    skip_flat: bool = False,
    min_segment: float = 0.03,
    use_masked: bool = False,
    where: Where = None,
    on: str | None = None,
) -> Stage:
    """Keep `low` to `high` Hz, which takes out offset, movement and high-frequency noise.

    >>> import emgxr
    >>> emgxr.bandpass(emgxr.simulate(), 20, 450, where={"channel": "EMG1"}).signal.dims
    ('participant', 'channel', 'time')

    A Butterworth filter of the design `order` runs forwards and backwards, which shifts nothing in
    time. Each pass halves the power at a cut-off; with ``correct_cutoff=True`` the two together
    do. ``causal=True`` runs forwards only, from the level of the first sample, or from zero with
    ``edges="scipy"``.

    Gaps shorter than `min_segment` seconds are skipped, and longer ones end a segment. Samples
    that the files mark as not valid count as gaps, unless ``use_masked=True``. With
    ``skip_flat=True``, 50 ms or more of one value end a segment too, and come out as zeros.
    `where` picks recordings or channels, and `on` picks "signal" or "envelope".
    """
    schema.target(ds, on)
    rate = sampling_rate(ds)
    high, low = check_frequency("high", high, rate), check_frequency("low", low, rate)
    if low >= high:
        raise EmgError(f"low={low:g} Hz is not below high={high:g} Hz. Give the lower edge first.")
    options = _Options(causal, edges, min_segment, use_masked, where, on)
    cutoffs, more = {"low": low, "high": high}, {"skip_flat": check_flag("skip_flat", skip_flat)}
    return _butterworth(ds, "bandpass", cutoffs, order, correct_cutoff, options, **more)


@operation("Steps", predicate=_butterworth_words, cleans=True, former={"0.1.0": FORMER})
@step
def highpass(
    ds: xr.Dataset,
    freq: float,
    *,
    order: int = 4,
    correct_cutoff: bool = False,
    causal: bool = False,
    edges: str = "steady",
    min_segment: float = 0.03,
    use_masked: bool = False,
    where: Where = None,
    on: str | None = None,
) -> Stage:
    """Keep what lies above `freq` Hz. The options are as in `bandpass`."""
    schema.target(ds, on)
    cutoffs = {"freq": check_frequency("freq", freq, sampling_rate(ds))}
    options = _Options(causal, edges, min_segment, use_masked, where, on)
    return _butterworth(ds, "highpass", cutoffs, order, correct_cutoff, options)


@operation("Steps", predicate=_butterworth_words, cleans=True, former={"0.1.0": FORMER})
@step
def lowpass(
    ds: xr.Dataset,
    freq: float,
    *,
    order: int = 4,
    correct_cutoff: bool = False,
    causal: bool = False,
    edges: str = "steady",
    min_segment: float = 0.03,
    use_masked: bool = False,
    where: Where = None,
    on: str | None = None,
) -> Stage:
    """Keep what lies below `freq` Hz. After `rectify` this gives the linear envelope.

    >>> import emgxr
    >>> list(emgxr.lowpass(emgxr.rectify(emgxr.simulate()), 6).data_vars)
    ['signal', 'envelope']

    An envelope starts and ends at the level that it has there, and does not go below zero, unless
    ``edges="scipy"``. The other options are as in `bandpass`.
    """
    schema.target(ds, on)
    cutoffs = {"freq": check_frequency("freq", freq, sampling_rate(ds))}
    options = _Options(causal, edges, min_segment, use_masked, where, on)
    return _butterworth(ds, "lowpass", cutoffs, order, correct_cutoff, options)


def highest_edge(rate: float) -> float:
    """A round frequency just below half the sampling rate."""
    return float(f"{0.475 * rate:.3g}")


def check_frequency(name: str, value: object, rate: float) -> float:
    freq = check_positive(name, value)
    if freq < rate / 2:
        return freq
    remedy = f"Choose a lower one, such as {name}={highest_edge(rate):g}."
    if name == "mains":  # Hum is where it is, so a lower frequency is no remedy.
        remedy = "Such hum cannot be removed at this rate. Check the rate, or give mains=None."
    raise EmgError(
        f"{name}={freq:g} Hz is not below half the sampling rate ({rate / 2:g} Hz). {remedy}"
    )


def _butterworth(
    ds: xr.Dataset,
    kind: str,
    cutoffs: dict[str, float],
    order: int,
    correct_cutoff: bool,
    options: _Options,
    **more: Any,
) -> Stage:
    order = check_count("order", order, most=_HIGHEST_ORDER)
    correct_cutoff = check_flag("correct_cutoff", correct_cutoff)
    if correct_cutoff and options.causal:
        raise EmgError("correct_cutoff=True is for two passes. Leave it out with causal=True.")
    freqs = cutoffs.get("freq") or tuple(cutoffs.values())
    asked = ", ".join(f"{name}={value:g}" for name, value in cutoffs.items())
    arguments = kind, freqs, order, sampling_rate(ds), 1 + correct_cutoff
    design = _settling(asked, filter_design.butterworth, *arguments)
    parameters = {**cutoffs, "order": order, "correct_cutoff": correct_cutoff, **more}
    return _filter(ds, kind, parameters, [design], options)


def _settling(asked: str, make: Callable[..., Design], *arguments: Any) -> Design:
    try:
        return make(*arguments)
    except (ArithmeticError, np.linalg.LinAlgError):
        raise EmgError(
            f"{asked} gives a filter that never settles at this sampling rate. "
            "Check that frequencies are in hertz, and choose less extreme values."
        ) from None


def _filter(
    ds: xr.Dataset, name: str, parameters: dict[str, Any], designs: list[Design], options: _Options
) -> Stage:
    on, rate = schema.target(ds, options.on), sampling_rate(ds)
    causal = check_flag("causal", options.causal)
    steady = check_choice("edges", options.edges, EDGES) == "steady"
    shortest = shortest_segment(ds, options.min_segment, rate)
    if on == "envelope" and options.on is None and name != "lowpass":
        warn(
            f"{name} acts on this study's envelope, and leaves its signal as it is. To filter the "
            'EMG, do so before clean or rectify. If the envelope is meant, give on="envelope".'
        )
    period = 0
    if steady and (name, on) == ("lowpass", "envelope"):
        period = round(rate / parameters["freq"])
    flat = max(samples(_FLAT, rate), 8) if parameters.get("skip_flat") else 0
    reach = sum(design.margin for design in designs) + 3 * period + 2 * flat
    common = {"causal": causal, "edges": options.edges, "min_segment": options.min_segment}
    return Stage(
        name,
        {**parameters, **common},
        _Filter(tuple(designs), shortest, causal, steady, period, flat),
        on=on,
        where=options.where,
        use_masked=options.use_masked,
        margin=segment_margin(reach, shortest, causal=causal and not (period or flat)),
    )


@dataclass(frozen=True)
class _Filter:
    designs: tuple[Design, ...]
    shortest: int
    causal: bool
    steady: bool
    period: int  # Of the cut-off, in samples, if this smooths an envelope. Otherwise 0.
    flat: int  # So many equal samples end a segment, unless it is 0.

    def __call__(self, x: np.ndarray) -> np.ndarray:
        flat = flat_runs(x, self.flat) if self.flat else None
        if flat is None:
            return self._in_turn(x, self.shortest)
        # Scraps between flat runs are too short for a segment, but are no missing samples.
        y = np.where(np.isfinite(self._in_turn(x, self.shortest)), 0.0, np.nan)
        apart = self._in_turn(np.where(flat, np.nan, x), min(self.shortest, self.flat))
        return np.add(y, apart, out=y, where=np.isfinite(apart))

    def _in_turn(self, x: np.ndarray, shortest: int) -> np.ndarray:
        if self.period:
            return iir.smooth_envelope(x, self.designs[0], shortest, self.causal, self.period)
        for design in self.designs:
            x = iir.apply_filter(x, design, shortest, self.causal, steady=self.steady)
        return x
