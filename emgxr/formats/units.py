"""Units as files write them, and bringing a study's voltages to one."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache

from emgxr.errors import EmgError, listing
from emgxr.schema import UNKNOWN_UNIT

# Powers of ten, in the order that settles a tie.
_VOLTS = {"mV": -3, "uV": -6, "V": 0, "nV": -9}
_PREFIXES = {"": "V", "m": "mV", "milli": "mV", "n": "nV", "nano": "nV"}
# The last three are what a micro sign becomes when it is decoded with the wrong code page.
_MICRO = ("u", "µ", "μ", "micro", "mu", "mic", "âµ", "î¼", "\ufffd")
_NO_UNIT = {"", "*", "-", "?", "a.u.", "a.u", "au", "n/a", "na", "none", "unknown", "unitless"}


@lru_cache(maxsize=1024)
def tidy_unit(written: str | None) -> str | None:
    """One spelling for each voltage, other units as they are, and None for none."""
    text = (written or "").strip()
    text = text[1:-1].strip() if text[:1] + text[-1:] in ("[]", "()") else text
    if text.lower() in _NO_UNIT:
        return None
    if volts := re.fullmatch(r"(.*?)[ -]?(v|volts?)", text.lower()):
        return "uV" if volts[1] in _MICRO else _PREFIXES.get(volts[1], text)
    return text


def is_voltage(unit: str | None) -> bool:
    return tidy_unit(unit) in _VOLTS


def factor(unit: str | None, goal: str | None) -> float:
    """What a value is multiplied by to go from one voltage to another. For others it is 1."""
    if unit in _VOLTS and goal in _VOLTS:
        return 10.0 ** (_VOLTS[unit] - _VOLTS[goal])
    return 1.0


@dataclass
class Units:
    """The units of a study."""

    unit: str = UNKNOWN_UNIT
    goals: dict[str, str | None] = field(default_factory=dict)  # What each channel is brought to.
    differ: bool = False  # The channels measure different things, so no one unit holds.
    conversions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def settle_units(columns: Iterable[tuple[str, str, str | None]]) -> Units:
    """The units of a study, from the file, name and tidy unit of every column that it loads."""
    files: dict[str, dict[str | None, list[str]]] = defaultdict(lambda: defaultdict(list))
    for file, channel, unit in columns:
        files[channel][unit].append(file)
    counts = {name: Counter({u: len(f) for u, f in by.items() if u}) for name, by in files.items()}
    for channel, by_unit in files.items():
        _check_convertible(channel, by_unit)
    every: Counter[str] = Counter()
    for count in counts.values():
        every.update(count)
    differ = len(every) > 1 and not all(map(is_voltage, every))
    goals = {name: _commonest(count if differ else every) for name, count in counts.items()}
    units = Units(UNKNOWN_UNIT if differ else _commonest(every) or UNKNOWN_UNIT, goals, differ)

    converted: dict[tuple[str | None, str | None], set[str]] = defaultdict(set)
    for channel, by_unit in files.items():
        for unit, names in by_unit.items():
            if factor(unit, goals[channel]) != 1:
                converted[unit, goals[channel]].update(names)
    units.conversions = [
        f"{unit} to {goal} (x {factor(unit, goal):g}) in {len(names)} file{'s' * (len(names) > 1)}"
        for (unit, goal), names in converted.items()
    ]
    if every:
        _note_unstated(units, files, every)
    return units


def _commonest(counts: Counter[str]) -> str | None:
    order = [unit for unit in _VOLTS if unit in counts] or list(counts)
    return max(order, key=counts.__getitem__, default=None)


def _check_convertible(channel: str, files: dict[str | None, list[str]]) -> None:
    stated = [unit for unit in files if unit]
    if len({"V" if is_voltage(unit) else unit.lower() for unit in stated}) > 1:
        kinds = "; ".join(f"{unit} in {listing(files[unit], 3)}" for unit in stated)
        raise EmgError(
            f'Channel "{channel}" comes in units that cannot be converted to one: {kinds}. Open '
            "each kind of file by itself with match=, or leave the channel out with channels=."
        )


def _note_unstated(
    units: Units, files: dict[str, dict[str | None, list[str]]], stated: Counter[str]
) -> None:
    """A unit that some files state is not assumed for the others."""
    silent = {channel: by_unit[None] for channel, by_unit in files.items() if None in by_unit}
    partly = {channel: names for channel, names in silent.items() if len(files[channel]) > 1}
    disjoint = not partly and bool(silent)
    if disjoint:
        units.unit, units.differ = UNKNOWN_UNIT, True
        units.goals.update(dict.fromkeys(silent))
    if partly:
        names = dict.fromkeys(name for some in partly.values() for name in some)
        units.unit = UNKNOWN_UNIT
        units.warnings.append(
            f"{listing(names)}: no unit is stated, while other files are in {listing(stated)}. "
            f'These values are taken as they are, and the study\'s unit is "{UNKNOWN_UNIT}". '
            "Compare amplitudes only if you know that they share a unit."
        )
