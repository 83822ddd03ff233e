"""Reading a stretch of samples from rows: masks, gaps, and the check of each time stamp."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from emgxr.errors import EmgError, warn
from emgxr.formats.recording import Samples
from emgxr.formats.text.timing import Timing

_CHECKING = ContextVar("checking", default=True)


@contextmanager
def unchecked_stamps() -> Iterator[None]:
    """For a look at the samples on opening, which is not the time to tell of a stray stamp."""
    token = _CHECKING.set(False)
    try:
        yield
    finally:
        _CHECKING.reset(token)


class Rows(Protocol):
    def part(self, start: int, stop: int) -> "Rows":
        """The least that can read these rows."""

    def read(self, columns: Sequence[int], start: int, stop: int) -> np.ndarray:
        """Columns × rows, as a new array."""

    def place(self, row: int) -> str:
        """Where a person would look for a row, such as "line 12"."""


class Clock(NamedTuple):
    timing: Timing
    column: int | None  # Of its stamps, or of a counter if `timing` has no origins.
    name: str


@dataclass(frozen=True, slots=True)
class Origin:
    """Where a channel's samples come from."""

    column: int
    mask: int | None
    clock: Clock
    count: int
    scales: tuple[float, ...] = ()  # For each run, where runs differ in unit.

    @property
    def length(self) -> int:
        timing = self.clock.timing
        if self.count == timing.count:
            return timing.length
        return timing.sample_of(self.count - 1) + 1 if self.count else 0


class Run(NamedTuple):
    start: int  # Rows.
    stop: int
    sample: int  # Where `start` goes in the stretch.
    stamp: float  # What `start` should be stamped.
    number: int


@dataclass(frozen=True, slots=True)
class Group:
    """Channels that share a clock."""

    picks: list[int]
    runs: list[Run]
    column: int | None
    name: str
    step: float  # 0 for a counter.
    vouched: bool


@dataclass(frozen=True, slots=True)
class Stretch:
    file: str
    rows: Rows
    span: tuple[int, int]
    length: int
    columns: list[int]
    masks: list[int | None]
    scales: list[tuple[float, ...]]
    groups: list[Group]

    def __call__(self) -> Samples:
        start, stop = self.span
        others = [*self.masks, *(group.column for group in self.groups)]
        columns = [*self.columns, *dict.fromkeys(at for at in others if at is not None)]
        table = (
            self.rows.read(columns, start, stop) if start < stop else np.empty((len(columns), 0))
        )
        for group in self.groups:
            if group.column is not None and _CHECKING.get():
                self._check(group, table[columns.index(group.column)])
        values = table[: len(self.columns)]
        if (infinite := np.isinf(values)).any():
            values[infinite] = np.nan
        if all(mask is None for mask in self.masks):
            return Samples(self._lay_out(values, np.nan))
        valid = ~np.isnan(values)
        for row, mask in zip(valid, self.masks, strict=True):
            if mask is not None:
                row &= abs(table[columns.index(mask)]) > 0
        return Samples(self._lay_out(values, np.nan), self._lay_out(valid, False))

    def _lay_out(self, table: np.ndarray, filler: float) -> np.ndarray:
        whole = [(self.span[0], self.span[0] + self.length, 0)]
        if not any(self.scales) and all([r[:3] for r in g.runs] == whole for g in self.groups):
            return np.ascontiguousarray(table)
        result = np.full((len(table), self.length), filler, table.dtype)
        for group in self.groups:
            for run in group.runs:
                samples = slice(run.sample, run.sample + run.stop - run.start)
                result[group.picks, samples] = table[group.picks, self._within(run)]
                for pick in group.picks if table.dtype != bool else ():
                    if self.scales[pick]:
                        result[pick, samples] *= self.scales[pick][run.number]
        return result

    def _within(self, run: Run) -> slice:
        return slice(run.start - self.span[0], run.stop - self.span[0])

    def _check(self, group: Group, stamps: np.ndarray) -> None:
        stamps[np.isinf(stamps)] = np.nan
        for run in group.runs:
            found = stamps[self._within(run)]
            with np.errstate(all="ignore"):
                if not group.step:
                    self._check_counter(group, run, found)
                    continue
                off = np.arange(len(found), dtype=float)
                off *= group.step
                off += run.stamp
                off -= found
                if (astray := np.abs(off, out=off) > 0.5 * group.step).any():
                    self._report(group, run, found, int(astray.argmax()), float(np.nanmax(off)))

    def _report(self, group: Group, run: Run, found: np.ndarray, at: int, worst: float) -> None:
        """Stamps astray between those that opening saw. The rows on both sides are in place."""
        back = np.flatnonzero(np.diff(found) < 0)
        at = int(back[0]) + 1 if len(back) and back[0] <= at + 1 else at
        where = f'{self.file}, {self.rows.place(run.start + at)}, column "{group.name}"'
        due = run.stamp + at * group.step
        problem = f"the time stamp is {found[at]:.15g}, where {due:.15g} is due"
        if (len(back) or worst > 8 * group.step) and not group.vouched:
            cause = "runs backwards" if len(back) else "is uneven"
            raise EmgError(
                f"{where}: time {cause}: {problem}. If the rows are in truth evenly spaced, give "
                "their rate as sampling_rate=. If these are several recordings, split the file."
            )
        warn(f"{where}: {problem}. The stamps repeat or jitter. Every row is kept, evenly spaced.")

    def _check_counter(self, group: Group, run: Run, counts: np.ndarray) -> None:
        steps = np.diff(counts)
        skips = np.flatnonzero(steps > 1)
        if len(skips) and np.count_nonzero(steps == 1) > len(steps) / 2:
            warn(
                f"{self.file}, {self.rows.place(run.start + int(skips[0]) + 1)}, column "
                f'"{group.name}": the counter skips {steps[skips].sum() - len(skips):.0f} rows '
                "from here on. If they were lost, later samples are read too early."
            )


@dataclass(frozen=True, slots=True)
class Stretcher:
    """A recording's `stretch`."""

    file: str
    rows: Rows
    origins: list[Origin]

    def __call__(self, picks: Sequence[int], start: int, stop: int) -> Callable[[], Samples]:
        origins = [self.origins[pick] for pick in picks]
        shared: dict[tuple[int, int], list[int]] = {}
        for at, origin in enumerate(origins):
            shared.setdefault((id(origin.clock), origin.count), []).append(at)
        groups = [_group(origins[own[0]], own, start, stop) for own in shared.values()]
        first = min((group.runs[0].start for group in groups if group.runs), default=0)
        last = max((group.runs[-1].stop for group in groups if group.runs), default=0)
        return Stretch(
            self.file,
            self.rows.part(first, last),
            (first, last),
            stop - start,
            [origin.column for origin in origins],
            [origin.mask for origin in origins],
            [origin.scales for origin in origins],
            groups,
        )


def _group(origin: Origin, picks: list[int], start: int, stop: int) -> Group:
    timing, column, name = origin.clock
    runs = []
    first, last = timing.samples.searchsorted([start + 1, stop]).tolist()
    for number in range(first - 1, last):
        row, sample = int(timing.rows[number]), int(timing.samples[number])
        end = int(timing.rows[number + 1]) if number + 1 < len(timing.rows) else timing.count
        begin, end = row + max(start - sample, 0), min(end, origin.count, row + stop - sample)
        if begin < end:
            stamp = 0.0 if timing.origins is None else float(timing.origins[number])
            stamp += (begin - row) * timing.step
            runs.append(Run(begin, end, sample + begin - row - start, stamp, number))
    return Group(picks, runs, column, name, timing.step, timing.vouched)
