"""From the names that a user gives to features, each with the variable that it reads."""

from collections.abc import Sequence
from typing import NamedTuple

from emgxr.errors import EmgError, suggestion
from emgxr.features.definitions import FEATURES, Feature
from emgxr.features.gestures import COEFFICIENTS, GESTURES, SETS

_RECORDS = FEATURES | GESTURES | COEFFICIENTS


class Request(NamedTuple):
    name: str
    variable: str

    def record(self, convention: str) -> Feature:
        return _RECORDS[self.name].under(convention)


def asked_for(features: str | Sequence[str] | None, with_wamp: bool) -> list[str]:
    """The names as they are recorded. Sets stay whole, since they decide what is read."""
    if features is None:
        return [name for name in FEATURES if name != "wamp" or with_wamp]
    names = list(dict.fromkeys(map(str, [features] if isinstance(features, str) else features)))
    if not names:
        raise EmgError("features=[] names no feature. Leave it out to get them all.")
    for name in names:
        if name not in _RECORDS and name not in SETS:
            known = [*SETS, *FEATURES, *GESTURES]
            raise EmgError(f'"{name}" is not a feature. {suggestion(name, known)}')
    if "wamp" in names and not with_wamp:
        raise EmgError('"wamp" needs a threshold. Give wamp_threshold= in the signal\'s unit.')
    return [*names, "wamp"] if with_wamp and "wamp" not in names else names


def requests(names: Sequence[str], on: str, ar_order: int) -> tuple[Request, ...]:
    """One request a feature of the cube, in the order asked for."""
    coefficients = list(COEFFICIENTS)[:ar_order]
    variables: dict[str, str] = {}
    for name in names:
        if name in COEFFICIENTS and name not in coefficients:
            raise EmgError(f'"{name}" is past ar_order={ar_order}. Give a higher order.')
        variable = on if name in FEATURES and FEATURES[name].domain == "time" else "signal"
        for member in coefficients if name == "ar" else SETS.get(name, [name]):
            if variables.setdefault(member, variable) != variable:
                raise EmgError(
                    f'"{member}" is asked for twice: of the envelope by name, and of the signal as '
                    'part of "hudgins". Leave the name out, or give on="signal".'
                )
    return tuple(Request(*pair) for pair in variables.items())
