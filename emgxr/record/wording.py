"""Numbers, spans and lists as the methods paragraph writes them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from emgxr.record.operations import Step

MOST_NAMED = 8
_OF_MOTOR_UNITS = {
    "interval_cv": "coefficient of variation of the intervals",
    "rate_cv": "coefficient of variation of the discharge rate",
    "rate": "discharge rate",
    "n_discharges": "number of discharges",
    "pnr": "pulse-to-noise ratio",
    "silhouette": "silhouette",
}


def number(value: Any) -> str:
    return f"{float(value):.10g}".replace("-", "−")


def quantity(value: Any, unit: str | None) -> str:
    """Such as "50 µV". A ratio has no unit."""
    return number(value) + f" {'µV' if unit == 'uV' else unit}" * (unit not in (None, "1"))


def percent(share: float) -> str:
    """With enough digits that a few samples do not read as none."""
    digits = np.format_float_positional(100 * share, 2 if share < 0.1 else 3, False, False, "-")
    return f"{digits}%" if share else "none"


def span(seconds: float) -> str:
    return f"{number(1000 * seconds)} ms" if 0 < seconds < 1 else f"{number(seconds)} s"


def joined(items: Sequence[Any]) -> str:
    words = [str(item) for item in items]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _range(name: str, limits: Mapping[str, float], unit: str | None) -> str:
    words = {"min": "at least", "max": "at most"}
    bounds = [f"{word} {number(limits[end])}" for end, word in words.items() if end in limits]
    unit = unit or "s" * name.endswith(("duration", "onset"))
    after = "" if unit in ("", "1") else unit if unit == "%" else f" {unit}"
    whole, plateau = name.removesuffix("_plateau"), name.endswith("_plateau")
    subject = "motor units" if whole in _OF_MOTOR_UNITS else "data"
    plain = _OF_MOTOR_UNITS.get(whole, whole.replace("_", " ")) + " on the plateau" * plateau
    return f"{subject} whose {plain} was {' and '.join(bounds)}{after}"


def selection(where: Mapping[str, Any], units: Mapping[str, str] | None = None) -> str:
    """Such as "channel EMG_cor of participants 08 and 11"."""
    parts = []
    for name in sorted(where, key=lambda name: (name != "time", name != "channel")):
        labels = as_list(where[name])
        if name == "source" and isinstance(where[name], str):
            parts.append(f'files whose path matches "{labels[0]}"')
        elif isinstance(where[name], Mapping):
            parts.append(_range(name, where[name], (units or {}).get(name)))
        elif name == "order":
            parts.append(f"the trial{'s' * (len(labels) != 1)} numbered {joined(labels)} in time")
        elif name == "time":
            parts.append(f"the stretch from {number(labels[0])} to {number(labels[1])} s")
        else:
            noun = {"source": "file", "label": "condition"}.get(name, name) + "s" * (
                len(labels) != 1
            )
            parts.append(f"{noun} {joined(labels)}" if labels else f"no {noun}")
    return " of ".join(parts)


def welch_method(step: Step) -> str:
    length = step.get("window") if step["name"] != "spectral_outliers" else None
    length = length or step.get("length", np.inf)
    if length < step["segment"]:
        return f"a periodogram (one Hann frame of {span(round(length, 6))}, mean removed)"
    return (
        f"Welch's method (Hann frames of {span(step['segment'])}, 50% overlap, mean removed, "
        "frames with gaps of over 2.5 ms left out)"
    )


def band_limits(step: Step) -> str:
    band = step.get("band")
    return f" between {number(band[0])} and {number(band[1])} Hz" if band else ""
