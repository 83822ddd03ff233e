"""Notch and Butterworth filters."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, check_count, check_flag, check_positive
from emgxr.kernels import iir
from emgxr.record.operations import Step, operation
from emgxr.record.wording import as_list, joined, number
from emgxr.selection import Where
from emgxr.steps.stages import Stage, segment_margin, shortest_segment, step
from emgxr.timeaxis import sampling_rate

_HIGHEST_ORDER = 32


def _passes_words(step: Step) -> str:
    if step["causal"]:
        return "applied forwards only, and so causal"
    return "applied forwards and backwards for zero phase shift"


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


@operation("Steps", predicate=_notch_words, cleans=True)
@step
def notch(
    ds: xr.Dataset,
    freq: float | Sequence[float],
    *,
    q: float = 5,
    harmonics: int = 1,
    causal: bool = False,
    min_segment: float = 0.03,
    where: Where = None,
    on: str | None = None,
) -> Stage:
    """Remove a narrow band around `freq` Hz, or around each of several in turn.

    The band is ``freq / q`` wide. ``harmonics=n`` also removes the multiples 2…n that lie below
    half the sampling rate, with bands of the same width. The other options are as in `bandpass`.

    >>> import emgxr
    >>> emgxr.detect_mains(emgxr.notch(emgxr.simulate(mains=50), 50)) is None
    True
    """
    on = schema.target(ds, on)
    rate = sampling_rate(ds)
    given = np.asarray(freq, object)
    freqs = [check_frequency("freq", one, rate) for one in given.ravel()]
    if not freqs:
        raise EmgError("freq=[] names no frequency. Give one, such as freq=50.")
    q, harmonics = check_positive("q", q), check_count("harmonics", harmonics, most=1000)
    designs = [
        _settling(f"freq={one:g} with q={q:g}", iir.notch_design, k * one, k * q, rate)
        for one in freqs
        for k in range(1, harmonics + 1)
        if k * one < rate / 2
    ]
    parameters = {"freq": freqs if given.ndim else freqs[0], "q": q, "harmonics": harmonics}
    return _filter(ds, "notch", parameters, designs, causal, min_segment, where, on)


def _butterworth_words(step: Step) -> str:
    kind = step["name"].replace("pass", "-pass")
    edges = (
        f"at {number(step['freq'])}"
        if "freq" in step
        else f"from {number(step['low'])} to {number(step['high'])}"
    )
    design = f"Butterworth, design order {step['order']}, {_passes_words(step)}"
    return f"{kind} filtered {edges} Hz ({design})"


@operation("Steps", predicate=_butterworth_words, cleans=True)
@step
def bandpass(
    ds: xr.Dataset,
    low: float = 20,
    high: float = 450,
    *,
    order: int = 5,
    causal: bool = False,
    min_segment: float = 0.03,
    where: Where = None,
    on: str | None = None,
) -> Stage:
    """Keep `low` to `high` Hz, with a Butterworth filter of the design `order`.

    The filter runs forwards and backwards, which shifts nothing in time, or with ``causal=True``
    forwards only. Gaps shorter than `min_segment` seconds are skipped, and longer ones end a
    segment. `where` picks recordings or channels, and `on` picks "signal" or "envelope".

    >>> import emgxr
    >>> emgxr.bandpass(emgxr.simulate(), 20, 450, where={"channel": "EMG1"}).signal.dims
    ('participant', 'channel', 'time')
    """
    on = schema.target(ds, on)
    rate = sampling_rate(ds)
    high, low = check_frequency("high", high, rate), check_frequency("low", low, rate)
    if low >= high:
        raise EmgError(f"low={low:g} Hz is not below high={high:g} Hz. Give the lower edge first.")
    edges = {"low": low, "high": high}
    return _butterworth(ds, "bandpass", edges, order, causal, min_segment, where, on)


@operation("Steps", predicate=_butterworth_words, cleans=True)
@step
def highpass(
    ds: xr.Dataset,
    freq: float,
    *,
    order: int = 4,
    causal: bool = False,
    min_segment: float = 0.03,
    where: Where = None,
    on: str | None = None,
) -> Stage:
    """Keep what lies above `freq` Hz. The options are as in `bandpass`."""
    on = schema.target(ds, on)
    edges = {"freq": check_frequency("freq", freq, sampling_rate(ds))}
    return _butterworth(ds, "highpass", edges, order, causal, min_segment, where, on)


@operation("Steps", predicate=_butterworth_words, cleans=True)
@step
def lowpass(
    ds: xr.Dataset,
    freq: float,
    *,
    order: int = 4,
    causal: bool = False,
    min_segment: float = 0.03,
    where: Where = None,
    on: str | None = None,
) -> Stage:
    """Keep what lies below `freq` Hz. The options are as in `bandpass`.

    After `rectify` this gives the linear envelope:

    >>> import emgxr
    >>> list(emgxr.lowpass(emgxr.rectify(emgxr.simulate()), 6).data_vars)
    ['signal', 'envelope']
    """
    on = schema.target(ds, on)
    edges = {"freq": check_frequency("freq", freq, sampling_rate(ds))}
    return _butterworth(ds, "lowpass", edges, order, causal, min_segment, where, on)


def check_frequency(name: str, value: object, rate: float) -> float:
    freq = check_positive(name, value)
    if freq >= rate / 2:
        raise EmgError(
            f"{name}={freq:g} Hz is not below half the sampling rate ({rate / 2:g} Hz). "
            f"Choose a lower one, such as {name}={float(f'{0.475 * rate:.3g}'):g}."
        )
    return freq


def _butterworth(
    ds: xr.Dataset, kind: str, edges: dict[str, float], order: int, *common: Any
) -> Stage:
    order = check_count("order", order, most=_HIGHEST_ORDER)
    freqs = edges.get("freq") or tuple(edges.values())
    asked = ", ".join(f"{name}={value:g}" for name, value in edges.items())
    design = _settling(asked, iir.butterworth, kind, freqs, order, sampling_rate(ds))
    return _filter(ds, kind, {**edges, "order": order}, [design], *common)


def _settling(asked: str, make: Callable[..., iir.Design], *arguments: Any) -> iir.Design:
    try:
        return make(*arguments)
    except (ArithmeticError, np.linalg.LinAlgError):
        raise EmgError(
            f"{asked} gives a filter that never settles at this sampling rate. "
            "Check that frequencies are in hertz, and choose less extreme values."
        ) from None


def _filter(
    ds: xr.Dataset,
    name: str,
    parameters: dict[str, Any],
    designs: list[iir.Design],
    causal: bool,
    min_segment: float,
    where: Where,
    on: str,
) -> Stage:
    causal = check_flag("causal", causal)
    shortest = shortest_segment(ds, min_segment, sampling_rate(ds))
    return Stage(
        name,
        {**parameters, "causal": causal, "min_segment": min_segment},
        partial(_in_turn, designs=designs, shortest=shortest, causal=causal),
        on=on,
        where=where,
        margin=segment_margin(sum(design.margin for design in designs), shortest, causal=causal),
    )


def _in_turn(x: np.ndarray, designs: list[iir.Design], shortest: int, causal: bool) -> np.ndarray:
    for design in designs:
        x = iir.apply_filter(x, design, shortest, causal)
    return x
