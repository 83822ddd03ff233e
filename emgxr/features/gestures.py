"""The features that gesture recognition relies on. They read `signal`, and only on request."""

from dataclasses import replace

import numpy as np

from emgxr.features.definitions import Feature
from emgxr.kernels.sums import Sums

HIGHEST_AR_ORDER = 32
SETS = {
    "hudgins": ("mav", "wl", "zc", "ssc"),
    "hjorth": ("hjorth_activity", "hjorth_mobility", "hjorth_complexity"),
}


def _variance(s: Sums, order: int) -> np.ndarray:
    """Of the differences of an order. Variation within the samples' rounding counts as none."""
    variance = s["d_m2"][:, order] / s["d_count"][:, order]
    return np.where(variance <= 1e-28 * s["squares"] / s["count"], 0, variance)


def _mobility(s: Sums, order: int) -> np.ndarray:
    return np.sqrt(_variance(s, order + 1) / _variance(s, order))


# fmt: off
_RECORDS = [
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
            lambda s, o: s["weights"][:, 0]),
]
# fmt: on
GESTURES = {feature.name: feature for feature in _RECORDS}


def _coefficient(lag: int) -> Feature:
    return replace(
        GESTURES["ar"],
        name=f"ar{lag}",
        long_name=f"{GESTURES['ar'].long_name} {lag}",
        compute=lambda s, o: s["weights"][:, lag - 1],
    )


COEFFICIENTS = {f"ar{lag}": _coefficient(lag) for lag in range(1, HIGHEST_AR_ORDER + 1)}
