"""From the names that a user gives to features, each with the variable that it reads."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from emgxr.errors import EmgError, listing, suggestion, warn
from emgxr.features.definitions import FEATURES, Feature
from emgxr.features.gestures import NAMED, SETS, family_of, members, record_of
from emgxr.kernels.waveform import Settings


class Request(NamedTuple):
    name: str
    variable: str

    def record(self, convention: str) -> Feature:
        return record_of(self.name).under(convention)


def asked_for(
    features: str | Sequence[str] | None, with_wamp: bool, *, amplitude_only: bool = False
) -> list[str]:
    """The names as they are recorded. Sets stay whole, since they decide what is read."""
    if features is None:
        usual = [n for n, f in FEATURES.items() if f.reads == "amplitude" or not amplitude_only]
        return [name for name in FEATURES if (with_wamp if name == "wamp" else name in usual)]
    names = list(dict.fromkeys(map(str, [features] if isinstance(features, str) else features)))
    if not names:
        raise EmgError("features=[] names no feature. Leave it out to get them all.")
    for name in names:
        if name not in SETS and family_of(name) not in NAMED:
            known = [*SETS, *(one for one in NAMED if one not in SETS["spectral_moments"])]
            raise EmgError(f'"{name}" is not a feature. {suggestion(name, known)}')
    if "wamp" in names and not with_wamp:
        raise EmgError('"wamp" needs a threshold. Give wamp_threshold= in the signal\'s unit.')
    return [*names, "wamp"] if with_wamp and "wamp" not in names else names


def reads(name: str) -> str:
    """What a feature or a set is measured on, as in `Feature.reads`."""
    return "signal" if name in SETS else NAMED[family_of(name)].reads


def resolved_on(
    names: Sequence[str], on: str | None, convention: str, present: Collection[object]
) -> str | None:
    """`on` as it is recorded. None is left only if it stands for both waveforms."""
    if "signal" not in present and (raw := [name for name in names if reads(name) == "signal"]):
        raise EmgError(
            f'This study has no "signal", only an envelope, so it has no {listing(raw)}. Choose '
            'features of the amplitude, such as "mean", "max" and "iemg", or open the raw EMG.'
        )
    if on is not None or "envelope" not in present:
        return on or "signal"
    shapes = [name for name in names if reads(name) == "waveform"]
    if convention == "emgflow" or not shapes:
        return "envelope"
    if "signal" in present:
        return None
    warn(
        f"This study has only an envelope, on which {listing(shapes)} cannot be compared with "
        'published values of raw EMG. Give on="envelope" if that is meant.'
    )
    return "envelope"


def requests(names: Sequence[str], on: str | None, settings: Settings) -> tuple[Request, ...]:
    """One request a feature of the cube, in the order asked for, given the recorded `on`."""
    sources = {"amplitude": on or "envelope", "waveform": on or "signal", "signal": "signal"}
    variables: dict[str, str] = {}
    for name in names:
        variable = sources[reads(name)]
        for member in SETS.get(name) or members(name, settings):
            if variables.setdefault(member, variable) != variable:
                raise EmgError(
                    f'"{member}" is asked for twice: of the envelope by name, and of the signal as '
                    'part of "hudgins". Leave the name out, or give on="signal".'
                )
    return tuple(Request(*pair) for pair in variables.items())
