"""When a block's samples were taken, from the rates and time vectors beside it."""

import re
from typing import Any, NamedTuple

import numpy as np

from emgxr.errors import EmgError
from emgxr.formats.binary.arrays.candidates import RATES, VAGUE_RATES, Block, Member, clocks
from emgxr.formats.binary.arrays.tree import Numbers, in_memory, shown
from emgxr.formats.binary.segments import Runs, unbroken
from emgxr.formats.files import File
from emgxr.formats.text import time_axis
from emgxr.formats.text.column_titles import name_and_unit, role_of
from emgxr.timeaxis import simplest_within

# A vague field below this is a cadence or a stimulus, not the rate of an amplifier.
_SLOWEST = 50
_DELSYS = frozenset({"Channels", "Data", "Fs"})


class Timing(NamedTuple):
    runs: Runs
    rate: float | None
    start: float = 0.0
    error: float = 0.0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class _Column(NamedTuple):
    values: np.ndarray
    name: str
    is_time: bool
    place: int


class Clocks:
    """Finds timings for the blocks of a file, and examines each time vector once."""

    def __init__(self, file: File, asked: float | None) -> None:
        self.file, self.asked = file, asked
        self.known: dict[Any, Timing] = {}

    def of(self, block: Block, *, leading: bool, shares: bool) -> list[Timing | None]:
        """One for each member, or None for a column of time or a counter.

        Only a `leading` block is searched for such a column. One that `shares` may take a rate
        that is stated for the whole file.
        """
        rates = _rates(block, RATES, shares) or _from_interval(block)
        inner = _inner_clock(block) if leading and not block.is_vector else None
        found: list[Timing | None]
        if inner and inner.is_time:
            found = [self._axis(inner.values, inner.name, next(iter(rates), None))]
            found *= len(block.members)
        else:
            found = [*self._outer(block, rates, shares)]
        if inner:
            found[inner.place] = None
        elif leading and (len(set(rates)) > 1 or _DELSYS.issubset(block.above[0])):
            found = [*_without_padding(block, [timing for timing in found if timing])]
        names = block.labels or [block.leaf] * len(found)
        pairs = zip(names, found, strict=True)
        return [None if role_of(*name_and_unit(name)) == "counter" else own for name, own in pairs]

    def _outer(self, block: Block, rates: list[float], shares: bool) -> list[Timing]:
        members = block.members
        for name, clock in clocks(block):
            if clock.shape == members[0].array.shape and not clock.is_vector:
                return self._row_by_row(block, clock, name, rates)
        if len(set(rates)) > 1:
            return self._padded(block, rates)
        rate = rates[0] if rates else None
        by_length = {
            n: self._for_length(block, n, rate, shares) for n in {m.length for m in members}
        }
        return [by_length[member.length] for member in members]

    def _for_length(self, block: Block, length: int, rate: float | None, shares: bool) -> Timing:
        for name, clock in clocks(block):
            if clock.is_vector and clock.size == length:
                if (clock, rate) not in self.known:
                    self.known[clock, rate] = self._axis(clock.values().ravel(), name, rate)
                return self.known[clock, rate]
        vague = [] if rate else _rates(block, VAGUE_RATES, shares)
        if not vague or vague[0] < _SLOWEST:
            return Timing(unbroken(length), rate)
        if self.asked in (None, vague[0]):
            return Timing(unbroken(length), vague[0])
        said = f"it names a frequency of {vague[0]:g} Hz, but sampling_rate={self.asked:g} is used."
        return Timing(unbroken(length), None, warnings=(said,))

    def _axis(self, stamps: np.ndarray, name: str, stated: float | None) -> Timing:
        axis = time_axis(stamps, where=self.file.name, name=name, rate=self.asked, stated=stated)
        runs = Runs(axis.rows, axis.samples, np.diff(axis.rows, append=stamps.size))
        # Times made with linspace(0, n / fs, n) are one sample too long.
        if stated and axis.rate and abs(axis.rate / stated - 1) < 1.5 / stamps.size:
            return Timing(runs, stated, axis.start, warnings=axis.warnings)
        return Timing(runs, axis.rate, axis.start, axis.error, axis.notes, axis.warnings)

    def _row_by_row(
        self, block: Block, clock: Numbers, name: str, rates: list[float]
    ) -> list[Timing]:
        """Delsys gives each channel its own times. Those of slower ones end early, in padding."""
        held = in_memory(clock.values())
        found = []
        for k, member in enumerate(block.members):
            stamps = member._replace(array=held).values()
            stamps = stamps[: np.nan_to_num(stamps, nan=-np.inf).argmax() + 1]
            if rates:
                found.append(Timing(unbroken(stamps.size), rates[k], float(stamps[0])))
            else:
                found.append(self._axis(stamps, name, None))
        return found

    def _padded(self, block: Block, rates: list[float]) -> list[Timing]:
        """Channels at several rates in one matrix, where the slower must end in padding."""
        found = []
        for member, rate in zip(block.members, rates, strict=True):
            length = member.length
            if member.array.size > length and rate < max(rates):
                values = member.values()
                length = round(length * rate / max(rates))
                if np.nan_to_num(values[length + length // 50 + 2 :]).any():
                    raise EmgError(
                        f"{self.file.name}: the channels of {shown(block.path)} have different "
                        "rates, but all fill the same number of samples, so they were resampled "
                        "or not padded. Save the EMG alone, with the rate that it now has."
                    )
            found.append(Timing(unbroken(length), rate))
        return found


def _without_padding(block: Block, timings: list[Timing]) -> list[Timing]:
    """Zeros fill a matrix whose channels differ in length, while their times may run on.

    Channels of one rate end together, so a dead one among them keeps its length.
    """
    array = block.members[0].array
    if block.is_vector or len(array.shape) > 2 or any(m.array is not array for m in block.members):
        return timings
    held = in_memory(array.stored())
    ends: dict[float | None, int] = {}
    for member, timing in zip(block.members, timings, strict=True):
        signal = np.flatnonzero(np.nan_to_num(member._replace(array=held).values()))
        ends[timing.rate] = max(ends.get(timing.rate, 0), int(signal.max(initial=-1)) + 1)
    seconds = max((end / rate for rate, end in ends.items() if rate), default=0.0)
    kept = (ends[t.rate] or round(seconds * (t.rate or 0)) or t.runs.length for t in timings)
    return [t._replace(runs=t.runs.first(n)) for t, n in zip(timings, kept, strict=True)]


def _numbers(value: Any) -> list[float]:
    if isinstance(value, str):
        written = re.fullmatch(r"(\d+\.?\d*) ?(hz)?", value, re.IGNORECASE)
        return [float(written[1])] if written else []
    if not isinstance(value, Numbers) or not value.is_vector or value.size > 4096:
        return []
    # A 32-bit float stands for the shortest decimal that gives it.
    return [float(str(number)) for number in value.stored().ravel() + 0]


def _rates(block: Block, keys: set[str], shares: bool) -> list[float]:
    """A rate for each member, from the nearest fields. There are none if those disagree."""
    count = len(block.members)
    found: dict[tuple[int, bool], set[tuple[float, ...]]] = {}
    for value, level, marked in block.fields(keys):
        numbers = _numbers(value)
        if (
            len(numbers) in (1, count)
            and (marked or shares)
            and all(0 < n < np.inf for n in numbers)
        ):
            found.setdefault((level, marked), set()).add(tuple(numbers * (count // len(numbers))))
    nearest = next(iter(found.values()), set())
    return list(nearest.pop()) if len(nearest) == 1 else []


def _from_interval(block: Block) -> list[float]:
    """Spike2 gives seconds between samples, and AcqKnowledge an interval with its unit."""
    struct, seconds = block.above[0], []
    if block.leaf == "values":
        seconds = _numbers(struct.get("interval"))
    elif scale := {"s": 1, "ms": 1e-3, "us": 1e-6}.get(str(struct.get("isi_units"))):
        seconds = [interval * scale for interval in _numbers(struct.get("isi"))]
    if len(seconds) != 1 or not 0 < seconds[0] < np.inf:
        return []
    return [simplest_within(1 / seconds[0], 1e-12)] * len(block.members)


def _counts(values: np.ndarray) -> bool:
    return bool(np.all(np.diff(values) == 1))


def _inner_clock(block: Block) -> _Column | None:
    """A matrix's own column of time, or its counter."""
    if block.unsure:
        return None
    labels = block.labels or [""]
    roles = [role_of(*name_and_unit(label)) for label in labels]
    k = roles.index("time") if "time" in roles else 0
    if roles[k] == "channel":
        return None
    values = _rising(block.members[k], named=not roles[k].endswith("?"))
    if values is None:
        return None
    timed = roles[k] == "time" or (roles[k] != "counter" and not _counts(values))
    return _Column(values, labels[k] or "the first column", timed, k)


def _rising(member: Member, *, named: bool) -> np.ndarray | None:
    """Without a name, only a column that rises by about the same step throughout is a clock."""
    if not (named or member.begins_rising):
        return None
    values = member.values()
    steps = np.diff(values)
    usual = np.median(steps)
    steady = usual > 0 and steps.min() >= 0 and np.mean(abs(steps - usual) < usual / 2) > 0.9
    return values if named or steady else None
