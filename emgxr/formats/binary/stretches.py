"""The two things that a reader hands on to be done later: reading samples, and listing events."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from emgxr.formats.binary.faults import understood
from emgxr.formats.files import File
from emgxr.formats.recording import Event, Samples

# Gives a fresh float64 array of channels × samples, which may end early.
Load = Callable[[], np.ndarray]
Plan = Callable[[Sequence[int], int, int], Load]


@dataclass(frozen=True, slots=True)
class Checked:
    """Stretches from a plan of loads. Each raises our own errors, and has its full width."""

    file: File
    kind: str
    plan: Plan

    def __call__(self, picks: Sequence[int], start: int, stop: int) -> Callable[[], Samples]:
        return partial(_samples, self.file, self.kind, self.plan(picks, start, stop), stop - start)


def _samples(file: File, kind: str, load: Load, width: int) -> Samples:
    with understood(file, kind), np.errstate(all="ignore"):
        values = stacked(load(), width)
    for row in values:
        if (infinite := np.isinf(row)).any():
            row[infinite] = np.nan
    return Samples(values)


def stacked(rows: Sequence[np.ndarray] | np.ndarray, width: int) -> np.ndarray:
    """Rows as one float64 array, in which those that end early end in NaN."""
    if isinstance(rows, np.ndarray) and rows.shape[1] == width:
        return np.require(rows, np.float64, ["C", "W"])
    values = np.full((len(rows), width), np.nan)
    for target, row in zip(values, rows, strict=True):
        target[: len(row)] = row
    return values


def joined(loads: Sequence[Load], width: int) -> np.ndarray:
    """The rows of several loads, one below another."""
    if len(loads) == 1:
        return loads[0]()
    return stacked([row for load in loads for row in load()], width)


def later(file: File, kind: str, find: Callable[[], Iterable[Event]]) -> Callable[[], list[Event]]:
    """A recording's `events`, which lists what `find` gives in order of time."""
    return partial(_listed, file, kind, find)


def _listed(file: File, kind: str, find: Callable[[], Iterable[Event]]) -> list[Event]:
    file.check_unchanged()
    with understood(file, kind), np.errstate(all="ignore"):
        events = [Event(float(onset), float(span), label) for onset, span, label in find()]
    return sorted((e for e in events if math.isfinite(e.onset)), key=lambda event: event.onset)
