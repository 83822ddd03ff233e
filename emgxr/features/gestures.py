"""The features that come on request, most of them for gesture recognition.

Some are families, such as "ar", whose members "ar1", "ar2"… are the features of the cube.
"""

import re
from dataclasses import replace
from functools import cache, lru_cache

import numpy as np

from emgxr.errors import EmgError
from emgxr.features.definitions import FEATURES, RESPONSES, Feature
from emgxr.kernels.spectral_shape import Spectrum
from emgxr.kernels.sums import Sums
from emgxr.kernels.waveform import Settings

HIGHEST_AR_ORDER = 32
SETS = {
    "hudgins": ("mav", "wl", "zc", "ssc"),
    "hjorth": ("hjorth_activity", "hjorth_mobility", "hjorth_complexity"),
    "spectral_moments": ("sm0", "sm1", "sm2", "sm3"),
}
_NUMBERED = re.compile(r"(ar|cc|tdpsd|mavslp)([1-9][0-9]?)")
_LEVEL = re.compile(r"wavelet_energy_([ad])([1-9][0-9]?)")
_BAND = re.compile(r"band_power_([0-9]+(?:\.[0-9]+)?)_([0-9]+(?:\.[0-9]+)?)")


def _variance(s: Sums, order: int) -> np.ndarray:
    """Of the differences of an order. Variation within the samples' rounding counts as none."""
    variance = s["d_m2"][:, order] / s["d_count"][:, order]
    return np.where(variance <= 1e-28 * s["squares"] / s["count"], 0, variance)


def _mobility(s: Sums, order: int) -> np.ndarray:
    return np.sqrt(_variance(s, order + 1) / _variance(s, order))


def _moment(order: int) -> Feature:
    unit = "{u}²" + ("", "·Hz", "·Hz²", "·Hz³")[order]
    power = ("", "f·", "f²·", "f³·")[order]
    return Feature(
        f"sm{order}",
        f"spectral moment of order {order}" if order else "total power",
        unit,
        "density",
        f"Σ {power}P·Δf",
        lambda s, o: (s.f**order * s.p).sum(-1) * s.width,
    )


def _band_power(s: Spectrum, low: float, high: float) -> np.ndarray:
    return s.split(low)[1].split(high)[0].total() * s.width


# fmt: off
_OF_SIGNAL = [
    Feature("zc", "zero crossings", "1", "crossings",
            "Count of successive non-zero samples a, b of opposite sign, with "
            "abs(a − b) ≥ zc_threshold",
            lambda s, o: s["crossings"]),
    Feature("ssc", "slope sign changes", "1", "turns",
            "Count of samples above both neighbours or below both, and at least ssc_threshold "
            "from one of them",
            lambda s, o: s["turns"]),
    Feature("dasdv", "difference absolute standard deviation value", "{u}", "steps",
            "√(mean of d²)", lambda s, o: np.sqrt(s["travel_squared"] / s["pairs"])),
    Feature("hjorth_activity", "Hjorth activity", "{u}²", "differences", "V(x)",
            lambda s, o: _variance(s, 0)),
    Feature("hjorth_mobility", "Hjorth mobility", "1/sample", "differences", "√(V(d) / V(x))",
            lambda s, o: _mobility(s, 0)),
    Feature("hjorth_complexity", "Hjorth complexity", "1", "differences",
            "√(V(e) / V(d)) / √(V(d) / V(x))", lambda s, o: _mobility(s, 1) / _mobility(s, 0)),
    Feature("ar", "autoregressive coefficient", "1", "lags",
            "aₖ of the least-squares fit xᵢ ≈ c + Σₖ aₖ·xᵢ₋ₖ, for k = 1…ar_order",
            lambda s, o: s["weights"]),
    Feature("cc", "cepstral coefficient", "1", "lags",
            "cₚ = aₚ + Σₖ (1 − k/p)·aₖ·cₚ₋ₖ over k < p, for p = 1…ar_order",
            lambda s, o: s["cepstrum"]),
    Feature("mnp", "mean power", "{u}²/Hz", "density", "Σ P / K", lambda s, o: s.p.mean(-1)),
    *map(_moment, range(4)),
    Feature("band_power", "band power", "{u}²", "band_powers",
            "Σ P·Δf over low ≤ f < high, for each of bands",
            lambda s, o: _band_power(s, 0, np.inf)),
]
_OF_WAVEFORM = [
    Feature("mavfd", "mean absolute first difference", "{u}", "steps", "Mean of abs(d)",
            lambda s, o: s["travel"] / s["pairs"]),
    Feature("mavslp", "slope of the mean absolute value", "{u}", "parts",
            "mav of each of mavslp_parts equal parts, less that of the part before",
            lambda s, o: np.diff(s["part_absolute"] / s["part_count"])),
    Feature("msr", "mean square root", "√({u})", "roots",
            "abs(Σ √x / N), where the root of a negative x is imaginary",
            lambda s, o: np.hypot(s["root_plus"], s["root_minus"]) / s["count"]),
    Feature("tm", "third absolute moment", "({u})³", "cubes", "Σ abs(x)³ / N",
            lambda s, o: s["cubes"] / s["count"]),
    Feature("pap", "peak average power", "{u}", "norms", "√(Σ x² · Σ d² / Σ e²)",
            lambda s, o: np.sqrt(s["squares"] * s["norms"][:, 1, 2] / s["norms"][:, 2, 2])),
    Feature("tdpsd", "time-domain power spectrum descriptor", "1", "log_norms",
            "−2ab / (a² + b²), for six descriptors a of x, and the same b of ln(x² + 2⁻⁵²)",
            lambda s, o: s["tdpsd"]),
    Feature("lscale", "L-scale", "{u}", "lscale",
            "Half the mean of abs(xᵢ − xⱼ) over all i ≠ j", lambda s, o: s["lscale"]),
    Feature("sampen", "sample entropy", "nat", "sampen",
            "ln(B/A): B and A count the pairs of runs, of m and of m + 1 samples, that nowhere "
            "differ by more than r·sd",
            lambda s, o: s["sampen"]),
    Feature("fuzzyen", "fuzzy entropy", "nat", "fuzzyen",
            "The same of x/sd, with each run less its mean, and each pair counting "
            "exp(−distance²/r)",
            lambda s, o: s["fuzzyen"]),
    Feature("wavelet_energy", "wavelet energy", "{u}²", "wavelets",
            "Σ c² of the coefficients c of each level of details, and of the approximation",
            lambda s, o: s["wavelets"]),
]
# fmt: on
GESTURES = {f.name: f for f in (*(replace(one, raw=True) for one in _OF_SIGNAL), *_OF_WAVEFORM)}
NAMED = FEATURES | RESPONSES | GESTURES


def family_of(name: str) -> str:
    """The name under which a feature stands in `NAMED`, if it is one."""
    if found := _NUMBERED.fullmatch(name):
        return found[1]
    if _LEVEL.fullmatch(name):
        return "wavelet_energy"
    return "band_power" if _BAND.fullmatch(name) else name


def band_of(name: str) -> tuple[float, float]:
    low, high = name.split("_")[-2:]
    return float(low), float(high)


def members(name: str, settings: Settings) -> list[str]:
    """The features of the cube that a name stands for."""
    family, levels = family_of(name), settings.wavelet_levels or 0
    if name == "band_power":
        edges = [map(_edge, band) for band in settings.bands or ()]
        return [f"band_power_{low}_{high}" for low, high in edges]
    if family == "wavelet_energy":
        details = [f"{family}_d{level}" for level in range(1, levels + 1)]
        every, limit = [*details, f"{family}_a{levels}"], f"does not fit wavelet_levels={levels}"
    elif family in ("ar", "cc", "tdpsd", "mavslp"):
        count, limit = {
            "tdpsd": (6, "is past the six descriptors"),
            "mavslp": (settings.mavslp_parts - 1, f"is past mavslp_parts={settings.mavslp_parts}"),
        }.get(family, (settings.ar_order, f"is past ar_order={settings.ar_order}"))
        every = [f"{family}{k}" for k in range(1, count + 1)]
    else:
        return [name]
    if name == family:
        return [name] if every == ["mavslp1"] else every
    if name not in every:
        raise EmgError(f'"{name}" {limit}. Choose from {every[0]} to {every[-1]}.')
    return [name]


def _edge(hertz: float) -> str:
    return np.format_float_positional(float(hertz), trim="-")


@lru_cache(maxsize=1024)
@cache
def record_of(name: str) -> Feature:
    """The record of a feature of the cube. A family's own computes all members, as columns."""
    family = NAMED[family_of(name)]
    if _BAND.fullmatch(name):
        low, high = band_of(name)
        long_name = f"power from {low:g} to {high:g} Hz"
        return replace(
            family, name=name, long_name=long_name, compute=lambda s, o: _band_power(s, low, high)
        )
    if found := _NUMBERED.fullmatch(name):
        column, suffix = int(found[2]) - 1, f" {found[2]}"
    elif found := _LEVEL.fullmatch(name):
        column = int(found[2]) - (found[1] == "d")
        suffix = f" of {'detail' if found[1] == 'd' else 'approximation'} {found[2]}"
    elif name == "mavslp":
        column, suffix = 0, ""
    else:
        return family
    return replace(
        family,
        name=name,
        long_name=family.long_name + suffix,
        compute=lambda s, o: family.compute(s, o)[:, column],
    )
