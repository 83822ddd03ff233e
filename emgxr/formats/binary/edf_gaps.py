"""How emgxr marks missing samples in the EDF files that it writes, and finds them again."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from emgxr.formats.binary.stretches import Load, Plan
from emgxr.formats.recording import Event

# MNE leaves out what is marked so.
MISSING, PADDING = "BAD_missing", "BAD_ACQ_SKIP"
_SIGNATURE = re.compile(rb"Startdate X X X emgxr samples=(\d+)( gaps)? *")


def signature(length: int, *, has_gaps: bool) -> str:
    """The header's text on the recording. It spares a search of all records for gaps."""
    return f"Startdate X X X emgxr samples={length}{' gaps' * has_gaps}"


def signed(text: bytes) -> tuple[int, bool]:
    """The length that a signature gives, or 0 without one, and whether there are gaps."""
    found = _SIGNATURE.fullmatch(text)
    return (int(found[1]), bool(found[2])) if found else (0, False)


def is_mark(event: Event) -> bool:
    return event.label.partition("@@")[0] in (MISSING, PADDING)


@dataclass(frozen=True, slots=True)
class WithGaps:
    """A plan whose samples are NaN where annotations say that they are missing."""

    plan: Plan
    gaps: tuple[np.ndarray, ...]  # For each channel, rows of start and stop.

    @classmethod
    def of(
        cls, plan: Plan, events: Iterable[Event], names: Sequence[str], rate: float
    ) -> "WithGaps":
        spans: dict[str, list[tuple[float, float]]] = {f"{MISSING}@@{name}": [] for name in names}
        for onset, duration, label in events:
            spans.get(label, []).append((onset, onset + duration))
        each = (np.rint(np.reshape(own, (-1, 2)) * rate) for own in spans.values())
        return cls(plan, tuple(each))

    def __call__(self, picks: Sequence[int], start: int, stop: int) -> Load:
        each = ((self.gaps[pick].clip(start, stop) - start).astype(np.int64) for pick in picks)
        within = [gaps[gaps[:, 0] < gaps[:, 1]] for gaps in each]
        return partial(_blanked, self.plan(picks, start, stop), within)


def _blanked(load: Load, gaps: list[np.ndarray]) -> np.ndarray:
    values = load()
    for row, own in zip(values, gaps, strict=True):
        for start, stop in own.tolist():
            row[start:stop] = np.nan
    return values
