"""EMGFlow's options, checked and turned into steps that call the kernels."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from emgxr.compat.emgflow.stage_folders import Step
from emgxr.compat.emgflow.tables import Table
from emgxr.errors import EmgError, check_band, check_choice, check_positive
from emgxr.kernels import filling, iir, moving_average, screening
from emgxr.kernels.filter_design import Design, butterworth, notch_design
from emgxr.kernels.gaps import by_segment
from emgxr.steps.envelope import SMOOTHERS
from emgxr.steps.filters import check_frequency
from emgxr.steps.repair import SCREENS

Smoother = Callable[..., np.ndarray]  # Takes x and `shortest`.

_BANDPASS_ORDER = 5
_LEAST_KNOTS = {"pchip": 2, "spline": 4}


def check_rate(sampling_rate: Any) -> float:
    return check_positive("sampling_rate", sampling_rate)


def count(name: str, ms: Any, rate: float, *, or_zero: bool = False) -> int:
    """Milliseconds as samples, rounded as EMGFlow rounds them."""
    size = int(check_positive(name, ms, or_zero=or_zero) * rate / 1000)
    if size == 0 and not or_zero:
        raise EmgError(
            f"{name}={ms:g} is less than one sample at {rate:g} Hz. "
            f"It is in milliseconds: give {1000 / rate:.3g} or more."
        )
    return size


def note_long_window(table: Table, size: int) -> None:
    if size > table.rows / 2:
        table.notes.append("window_ms is longer than half the recording, so results may be poor.")


def _on_segments(
    transform: Smoother, rate: float, min_segment: Any, window: int = 0, *, marks: bool = False
) -> Step:
    """A step under the gap rule. With `marks`, the samples that it changes leave the mask."""
    shortest = count("min_segment", min_segment, rate, or_zero=True)

    def step(table: Table, name: Any) -> None:
        x = table.numbers(name)
        if shortest > table.rows:
            raise EmgError(
                f"{table.place}: min_segment={min_segment:g} ms is longer than the recording "
                f"({1000 * table.rows / rate:g} ms). Give a shorter one."
            )
        table.check_rate(rate)
        note_long_window(table, window)
        table.columns[name] = y = transform(x, shortest=max(shortest, 1))[0]
        if marks:
            table.unmask(name, (y == x[0]) | np.isnan(y))

    return step


def _designed(asked: str, make: Callable[..., Design], *arguments: Any) -> Design:
    try:
        return make(*arguments)
    except (ArithmeticError, ValueError, np.linalg.LinAlgError):
        raise EmgError(f"{asked} gives no stable filter. Choose less extreme values.") from None


def _notch_design(freq: float, quality: float, rate: float) -> Design:
    if freq < rate / 2:
        return notch_design(freq, quality, rate)
    # At half the rate a pole cancels a zero, and leaves a low-pass that is padded as a notch is.
    return replace(butterworth("lowpass", freq - freq / quality, 1, rate), pad=9)


def notch_designs(notch_vals: Any, rate: float) -> list[Design]:
    try:
        pairs = [(freq, quality) for freq, quality in notch_vals]
    except (TypeError, ValueError):
        raise EmgError(
            f"notch_vals={notch_vals!r} is not a list of (Hz, Q) pairs. "
            "Give one such as notch_vals=[(50, 5)]."
        ) from None
    designs = []
    for freq, quality in pairs:
        freq = rate / 2 if freq == rate / 2 else check_frequency("notch", freq, rate)
        quality = check_positive("Q", quality)
        designs.append(_designed(f"({freq:g}, {quality:g})", _notch_design, freq, quality, rate))
    return designs


def bandpass_design(edges: Any, rate: float) -> Design:
    low, high = check_band("passband_edges", edges)
    high, low = check_frequency("high", high, rate), check_frequency("low", low, rate)
    asked = f"The band ({low:g}, {high:g})"
    if low >= high:
        raise EmgError(f"{asked} does not rise. Give the lower edge first.")
    return _designed(asked, butterworth, "bandpass", (low, high), _BANDPASS_ORDER, rate)


def filters(designs: list[Design], rate: float, min_segment: Any, causal: bool = False) -> Step:
    def transform(x: np.ndarray, shortest: int) -> np.ndarray:
        for design in designs:
            x = iir.apply_filter(x, design, shortest, causal)
        # With no filter the gap rule still holds, as it does under a window of one sample.
        return x if designs else screening.hampel(x, 0, 0.0, shortest)

    return _on_segments(transform, rate, min_segment)


def notch(sampling_rate: Any, notch_vals: Any, min_segment: Any) -> Step:
    rate = check_rate(sampling_rate)
    return filters(notch_designs(notch_vals, rate), rate, min_segment)


def bandpass(sampling_rate: Any, passband_edges: Any, min_segment: Any) -> Step:
    rate = check_rate(sampling_rate)
    return filters([bandpass_design(passband_edges, rate)], rate, min_segment)


def rectify(table: Table, name: Any) -> None:
    table.columns[name] = abs(table.numbers(name)[0])


def screen(sampling_rate: Any, method: str, window_ms: Any, n_sigma: Any, min_segment: Any) -> Step:
    rate = check_rate(sampling_rate)
    size = count("window_ms", window_ms, rate)
    if check_choice("method", method, SCREENS) == "wiener":
        return _on_segments(partial(_wiener, size=size), rate, min_segment, size)
    n_sigma = check_positive("n_sigma", n_sigma, or_zero=True)
    hampel = partial(screening.hampel, half=size // 2, n_sigma=n_sigma)
    return _on_segments(hampel, rate, min_segment, size, marks=True)


def _wiener(x: np.ndarray, size: int, shortest: int) -> np.ndarray:
    from scipy.signal import wiener

    def process(source: np.ndarray, result: np.ndarray, starts: Any, counts: Any) -> None:
        for start, length in zip(starts, counts, strict=True):
            part, widest = slice(start, start + length), min(size, length)
            with np.errstate(all="ignore"):
                filtered = wiener(source[part], max(widest if widest % 2 else widest - 1, 3))
            # Where nothing varies SciPy divides 0 by 0.
            result[part] = np.where(np.isfinite(filtered), filtered, source[part])

    return by_segment(x, shortest, process)


def fill(sampling_rate: Any, method: str, max_segment: Any, *, strict: bool = True) -> Step:
    """Unless `strict`, a column with too few samples to interpolate is a warning."""
    rate = check_rate(sampling_rate)
    least = _LEAST_KNOTS[check_choice("method", method, _LEAST_KNOTS)]
    longest = count("max_segment", max_segment, rate)

    def step(table: Table, name: Any) -> None:
        if name == "Time":
            raise EmgError('"Time" cannot be filled, as it places the samples. Name a signal.')
        table.require("Time")
        table.check_rate(rate)
        x = table.numbers(name)
        present = np.isfinite(x[0])
        if present.sum() < least:
            problem = f'column "{name}" has not enough valid points to interpolate.'
            if strict:
                raise EmgError(f"{table.place}: {problem} Leave it out with column_names=[...].")
            table.notes.append(f"{problem} It stays missing.")
        table.columns[name] = filled(table, x, method, longest)[0]
        table.unmask(name, present)

    return step


def filled(table: Table, x: np.ndarray, method: str, longest: int) -> np.ndarray:
    """`x` with its gaps filled over the table's Time, which is read only if there are any."""
    return x if np.isfinite(x).all() else filling.fill(x, method, longest, table.times())


def smoother(method: str, size: int, weights: np.ndarray | None = None) -> Smoother:
    """A window placed as ``numpy.convolve(..., "same")`` places it, with zeros beyond the ends."""
    if method in ("rms", "boxcar"):
        sides: dict[str, Any] = {"before": size // 2, "after": (size - 1) // 2}
        return partial(moving_average.moving_mean, **sides, rms=method == "rms", zero_ends=True)
    if weights is None:
        weights = moving_average.tricube(size) / moving_average.tricube(size).sum()
    return partial(moving_average.weighted_mean, weights=weights, before=size // 2, zero_ends=True)


def smooth(sampling_rate: Any, method: str, window_ms: Any, sigma: Any, min_segment: Any) -> Step:
    rate = check_rate(sampling_rate)
    size, weights = count("window_ms", window_ms, rate), None
    if check_choice("method", method, SMOOTHERS) == "gauss":
        sigma = check_positive("sigma", sigma)
        weights = moving_average.gaussian(size // 2, sigma) / (sigma * math.sqrt(2 * math.pi))
    return _on_segments(smoother(method, size, weights), rate, min_segment, size)
