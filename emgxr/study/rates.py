"""One sampling rate for a study, from what its files and its user say."""

from collections.abc import Iterable
from typing import NamedTuple

from emgxr.errors import EmgError
from emgxr.timeaxis import simplest_within

# Headers write one rate with different digits: 1259.259, 1259.2593, or as a 32-bit float.
_HEADER_ERROR = 5e-7
_ROUNDED_BY_USER = 1e-3
_WIDEST_RATIO = 10_000


class NoRateError(EmgError):
    """Neither the file nor the user says how fast it was sampled."""


class Rate(NamedTuple):
    """A rate as a file gives it, and how far it may be from the truth, as a share."""

    hertz: float
    error: float = 0.0

    @property
    def low(self) -> float:
        return self.hertz * (1 - self.error - _HEADER_ERROR)

    @property
    def high(self) -> float:
        return self.hertz * (1 + self.error + _HEADER_ERROR)

    def allows(self, hertz: float) -> bool:
        return self.low <= hertz <= self.high


def as_text(hertz: float) -> str:
    return f"{hertz:.8g}"


def reconcile(own: Rate | None, stated: float | None, where: str) -> Rate:
    """The rate of a channel, from what its file says and what the user does."""
    if own is None:
        if stated is None:
            raise NoRateError(
                f"{where}: the file has no time column and states no sampling rate. "
                "Give the rate in hertz with sampling_rate=RATE."
            )
        return Rate(stated)
    if stated is None or own.allows(stated):
        return own if stated is None else Rate(stated)
    digits = len(f"{stated:f}".rstrip("0").partition(".")[2])
    if round(own.hertz, digits) == stated and abs(own.hertz / stated - 1) < _ROUNDED_BY_USER:
        return own
    raise EmgError(
        f"{where}: sampling_rate={as_text(stated)} contradicts the file, whose time column or "
        f"header gives {as_text(own.hertz)} Hz. Leave that option out; to change the rate, use "
        f"resample={as_text(stated)}."
    )


def merge_rates(rates: Iterable[Rate], preferred: float | None = None) -> dict[Rate, float]:
    """The rate that each is taken for. Two count as one only if one value fits both.

    The most precise come first, so that a vague one never joins two that really differ.
    """
    groups: list[list[Rate]] = []
    bounds: list[tuple[float, float]] = []
    for rate in sorted(set(rates), key=lambda rate: (rate.error, rate.hertz)):
        fits = [k for k, (low, high) in enumerate(bounds) if rate.low <= high and low <= rate.high]
        if not fits:
            groups.append([rate])
            bounds.append((rate.low, rate.high))
            continue
        k = min(fits, key=lambda k: abs(groups[k][0].hertz - rate.hertz))
        groups[k].append(rate)
        bounds[k] = max(bounds[k][0], rate.low), min(bounds[k][1], rate.high)
    shared = [_shared(g[0], *bound, preferred) for g, bound in zip(groups, bounds, strict=True)]
    return {rate: hertz for group, hertz in zip(groups, shared, strict=True) for rate in group}


def _shared(best: Rate, low: float, high: float, preferred: float | None) -> float:
    if preferred is not None and low <= preferred <= high:
        return preferred
    if low <= best.hertz <= high:
        return best.hertz
    return simplest_within((low + high) / 2, (high - low) / (high + low))


def check_ratio(option: str, old: float, new: float) -> None:
    """Refuse a change of rate so vast that it must be a mistake."""
    if not 1 / _WIDEST_RATIO <= new / old <= _WIDEST_RATIO:
        raise EmgError(
            f"{option}={as_text(new)} Hz is more than {_WIDEST_RATIO:,} times away from "
            f"{as_text(old)} Hz. Give the rate in hertz; for a change so large, take two steps."
        )
