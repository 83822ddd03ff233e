"""The features. These records feed the computation, the cube's coords and the reference page."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emgxr.kernels.spectral_shape import Spectrum, flux
from emgxr.kernels.sums import Sums

CONVENTIONS = ("standard", "emgflow")
FROM_FRAMES = frozenset({"spectrum", "density", "band_powers", "halves"})
# These cannot be merged across chunks.
WHOLE_WINDOWS = frozenset({"sampen", "fuzzyen", "lscale", "wavelets"})
_OF_AMPLITUDE = frozenset({"levels", "range", "moments", "weighted", "log", "peak", "missing"})


@dataclass(frozen=True)
class Options:
    """What the formulas take besides the data."""

    rate: float
    twitch_freq: float = 60
    rolloff_share: float = 0.85
    bandwidth_order: float = 2


@dataclass(frozen=True)
class Variant:
    """EMGFlow's form of a feature, where that differs."""

    formula: str
    compute: Callable[[Any, Options], Any]
    unit: str | None = None
    needs: str | None = None


@dataclass(frozen=True)
class Feature:
    """One feature. `needs` names what `compute` is given, and so the work that it costs.

    That is a part of `time_sums`, `waveform_sums` or `descriptor_sums`; "peak"; one of
    `WHOLE_WINDOWS`; "spectrum", a Spectrum over its peak; "density" and "band_powers", one in its
    own unit, within `band` and whole; "halves", the spectra before and after the split; or
    "missing" and "spectral_missing", the share itself.
    """

    name: str
    long_name: str
    unit: str  # "{u}" stands for the waveform's unit.
    needs: str
    formula: str
    compute: Callable[[Any, Options], Any]
    emgflow: Variant | None = None
    raw: bool = False  # It reads the signal whatever `on` says.

    @property
    def domain(self) -> str:
        return "spectral" if self.needs in (*FROM_FRAMES, "spectral_missing") else "time"

    @property
    def reads(self) -> str:
        """What it is measured on. Only "signal" is not changed by `on`.

        "amplitude" is the envelope if there is one. "waveform" is the signal, since smoothing
        removes what such a feature measures.
        """
        if self.raw or self.domain == "spectral":
            return "signal"
        return "amplitude" if self.needs in _OF_AMPLITUDE else "waveform"

    def under(self, convention: str) -> "Feature":
        if convention == "standard" or self.emgflow is None:
            return self
        changes = {name: value for name, value in vars(self.emgflow).items() if value is not None}
        return replace(self, **changes)

    def evaluate(self, given: Any, options: Options) -> np.ndarray:
        """The values, with NaN where the formula is undefined."""
        with np.errstate(all="ignore"):
            values = self.compute(given, options)
        defined = np.isfinite(values)
        if isinstance(given, dict):
            defined &= given["count"] > 0
        return np.where(defined, values, np.nan)


def _shape(s: Sums, order: int) -> np.ndarray:
    """A standardised moment. Variation within the rounding of the mean counts as none."""
    variance = s["m2"] / s["count"]
    flat = variance <= (1e-14 * s["mean"]) ** 2
    return np.where(flat, np.nan, s[f"m{order}"] / s["count"] / variance ** (order / 2))


def _power(s: Sums, _: Options) -> np.ndarray:
    return s["squares"] / s["count"]


def _variance(s: Sums, _: Options) -> np.ndarray:
    return s["squares"] / (s["count"] - 1)


def _central_variance(s: Sums, _: Options) -> np.ndarray:
    return s["m2"] / (s["count"] - 1)


def _peak_time(s: Sums, o: Options) -> np.ndarray:
    return np.where(s["high"] > s["low"], (s["first"] + s["peak_place"]) / o.rate, np.nan)


def _slow_over_fast(measure: Callable[[Spectrum], Any], power: int) -> Callable[..., Any]:
    def ratio(s: Spectrum, o: Options) -> np.ndarray:
        slow, fast = s.split(o.twitch_freq)
        return (measure(slow) / measure(fast)) ** power

    return ratio


def _bandwidth(s: Spectrum, o: Options, weights: np.ndarray) -> np.ndarray:
    return s.moment(o.bandwidth_order, weights) ** (1 / o.bandwidth_order)


# fmt: off
_RECORDS = [
    Feature("min", "minimum", "{u}", "range", "min x", lambda s, o: s["low"]),
    Feature("max", "maximum", "{u}", "range", "max x", lambda s, o: s["high"]),
    Feature("mean", "mean", "{u}", "levels", "Σ x / N", lambda s, o: s["total"] / s["count"]),
    Feature("sd", "standard deviation", "{u}", "moments", "√(Σ (x − mean)² / N)",
            lambda s, o: np.sqrt(s["m2"] / s["count"])),
    Feature("skew", "skewness", "1", "moments", "Σ (x − mean)³ / (N·sd³)",
            lambda s, o: _shape(s, 3)),
    Feature("kurtosis", "excess kurtosis", "1", "moments", "Σ (x − mean)⁴ / (N·sd⁴) − 3",
            lambda s, o: _shape(s, 4) - 3),
    Feature("iemg", "integrated EMG", "{u}·s", "levels", "Σ abs(x) / fs",
            lambda s, o: s["absolute"] / o.rate,
            Variant("Σ abs(x) · fs", lambda s, o: s["absolute"] * o.rate, "{u}·Hz")),
    Feature("mav", "mean absolute value", "{u}", "levels", "Σ abs(x) / N",
            lambda s, o: s["absolute"] / s["count"]),
    Feature("mmav1", "modified mean absolute value 1", "{u}", "weighted",
            "Σ w·abs(x) / N; w = 1 for n/4 ≤ i ≤ 3n/4, else 0.5",
            lambda s, o: (s["absolute"] + s["middle"]) / 2 / s["count"]),
    Feature("mmav2", "modified mean absolute value 2", "{u}", "weighted",
            "Σ w·abs(x) / N; w = min(1, 4i/n, 4(n − i)/n)",
            lambda s, o: (s["rising"] + s["middle"] + s["falling"]) / s["count"],
            Variant("w = 4(i − n)/n, which is negative, for i > 3n/4",
                    lambda s, o: (s["rising"] + s["middle"] - s["falling"]) / s["count"])),
    Feature("ssi", "simple square integral", "{u}²·s", "levels", "Σ x² / fs",
            lambda s, o: s["squares"] / o.rate,
            Variant("Σ x² · fs²", lambda s, o: s["squares"] * o.rate**2, "{u}²·Hz²")),
    Feature("var", "variance of EMG", "{u}²", "levels", "Σ x² / (N − 1)", _variance,
            Variant("Σ (x − mean)² / (N − 1)", _central_variance, needs="moments")),
    Feature("vorder", "V-order", "{u}", "levels", "√var", lambda s, o: np.sqrt(_variance(s, o)),
            Variant("√var, of its own var", lambda s, o: np.sqrt(_central_variance(s, o)),
                    needs="moments")),
    Feature("rms", "root mean square", "{u}", "levels", "√(Σ x² / N)",
            lambda s, o: np.sqrt(_power(s, o))),
    Feature("wl", "waveform length", "{u}", "steps", "Σ abs(d)", lambda s, o: s["travel"]),
    Feature("log", "log detector", "{u}", "log", "exp(Σ ln abs(x) / N); 0 if any x is 0",
            lambda s, o: np.exp(s["logs"] / s["count"])),
    Feature("mfl", "maximum fractal length", "ln({u})", "steps", "ln √(Σ d²)",
            lambda s, o: np.log(s["travel_squared"]) / 2),
    Feature("ap", "average power", "{u}²", "levels", "Σ x² / N", _power),
    Feature("missing", "share missing or replaced", "1", "missing",
            "Share of the n samples that are NaN or not valid", lambda share, o: share),
    Feature("wamp", "Willison amplitude", "1", "steps", "Count of abs(d) > wamp_threshold",
            lambda s, o: s["jumps"]),
    Feature("peak_freq", "peak frequency", "Hz", "spectrum", "f at the largest p",
            lambda s, o: s.peak_frequency()),
    Feature("mdf", "median frequency", "Hz", "spectrum",
            "First f where the running sum of q reaches 0.5", lambda s, o: s.quantile(0.5)),
    Feature("mnf", "mean frequency", "Hz", "spectrum", "Σ f·q", lambda s, o: s.centroid),
    Feature("twitch_ratio", "twitch ratio", "1", "spectrum", "Σ slow p / Σ fast p",
            _slow_over_fast(Spectrum.total, 1),
            Variant("Σ fast p / Σ slow p", _slow_over_fast(Spectrum.total, -1))),
    Feature("twitch_index", "twitch index", "1", "spectrum", "max slow p / max fast p",
            _slow_over_fast(Spectrum.peak, 1),
            Variant("max fast p / max slow p", _slow_over_fast(Spectrum.peak, -1))),
    Feature("twitch_slope_fast", "twitch slope of the fast bins", "1/Hz", "spectrum",
            "Least-squares slope of fast p on f", lambda s, o: s.split(o.twitch_freq)[1].slope()),
    Feature("twitch_slope_slow", "twitch slope of the slow bins", "1/Hz", "spectrum",
            "Least-squares slope of slow p on f", lambda s, o: s.split(o.twitch_freq)[0].slope()),
    Feature("centroid", "spectral centroid", "Hz", "spectrum", "Σ f·q", lambda s, o: s.centroid),
    Feature("flatness", "spectral flatness", "1", "spectrum", "Geometric mean of p over its mean",
            lambda s, o: s.flatness()),
    Feature("flux", "spectral flux", "1", "halves",
            "Σ (p₁ − p₂)², from the frames wholly before, and wholly from, sample ⌊n·flux_split⌋",
            lambda halves, o: flux(*halves)),
    Feature("spread", "spectral spread", "Hz²", "spectrum", "Σ (f − mnf)²·q",
            lambda s, o: s.moment(2, s.q)),
    Feature("decrease", "spectral decrease", "1", "spectrum",
            "Σₖ (pₖ − p₀)/k over Σₖ pₖ, for k = 1…K − 1",
            lambda s, o: s.decrease(np.arange(1, s.f.size)),
            Variant("Divides by K instead of k", lambda s, o: s.decrease(s.f.size))),
    Feature("entropy", "spectral entropy", "bit", "spectrum", "−Σ q·log₂ q",
            lambda s, o: s.entropy() / np.log(2),
            Variant("−Σ q·ln q", lambda s, o: s.entropy(), "nat")),
    Feature("rolloff", "spectral roll-off", "Hz", "spectrum",
            "First f where the running sum of q reaches rolloff_share",
            lambda s, o: s.quantile(o.rolloff_share)),
    Feature("bandwidth", "spectral bandwidth", "Hz", "spectrum",
            "(Σ q·abs(f − mnf)ʳ)^(1/r), r = bandwidth_order", lambda s, o: _bandwidth(s, o, s.q),
            Variant("p instead of q", lambda s, o: _bandwidth(s, o, s.p))),
    Feature("spectral_missing", "share of the signal missing or replaced", "1", "spectral_missing",
            "Share of the n samples of signal that are NaN or not valid", lambda share, o: share),
]
_OF_RESPONSES = [
    Feature("ptp", "peak-to-peak amplitude", "{u}", "range", "max x − min x",
            lambda s, o: s["high"] - s["low"]),
    Feature("peak_time", "time of the peak", "s", "peak",
            "First time of the envelope's largest x, or of the signal's largest abs(x)",
            _peak_time),
]
# fmt: on
FEATURES = {feature.name: feature for feature in _RECORDS}  # Those that come by default.
RESPONSES = {feature.name: feature for feature in _OF_RESPONSES}
