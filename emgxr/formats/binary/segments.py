"""Unbroken runs of stored samples, laid out on one time axis with NaN between them."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from emgxr.errors import EmgError
from emgxr.formats.binary.stretches import Load, Plan
from emgxr.formats.files import File

# Past both limits a gap is a broken clock, and laying it out would exhaust the machine.
_MOST_SPREAD, _MOST_SAMPLES = 1000, 10**9


class Runs(NamedTuple):
    rows: np.ndarray  # The first stored sample of each run.
    places: np.ndarray  # Where it lies on the time axis. Before the axis begins, below 0.
    counts: np.ndarray

    @property
    def length(self) -> int:
        return int((self.places + self.counts).max(initial=0))

    def within(self, start: int, stop: int) -> "Runs":
        """The parts that lie in a stretch, with places counted from its start."""
        lows = np.maximum(self.places, start)
        highs = np.minimum(self.places + self.counts, stop)
        inside = lows < highs
        rows = self.rows + lows - self.places
        return Runs(rows[inside], lows[inside] - start, (highs - lows)[inside])

    def first(self, count: int) -> "Runs":
        """The runs of the first `count` stored samples."""
        counts = np.minimum(self.counts, count - self.rows)
        return Runs(self.rows[counts > 0], self.places[counts > 0], counts[counts > 0])

    @property
    def span(self) -> tuple[int, int]:
        """The stored samples that the runs need."""
        if not self.rows.size:
            return 0, 0
        return int(self.rows.min()), int((self.rows + self.counts).max())

    def spread(self, stored: np.ndarray) -> np.ndarray:
        """Put the samples of `span` in their places."""
        if self.rows.size == 1 and self.places[0] == 0:
            return stored
        values = np.full((len(stored), self.length), np.nan)
        for row, place, count in zip(
            self.rows - self.span[0], self.places, self.counts, strict=True
        ):
            values[:, place : place + count] = stored[:, row : row + count]
        return values

    def plan(self, stored: Plan, picks: Sequence[int], start: int, stop: int) -> Load:
        """Prepare a stretch of the time axis from a plan that counts stored samples."""
        part = self.within(start, stop)
        if not part.rows.size:
            return partial(np.empty, (len(picks), 0))
        return partial(_spread, part, stored(picks, *part.span))


def _spread(runs: Runs, load: Load) -> np.ndarray:
    return runs.spread(load())


def unbroken(count: int) -> Runs:
    return Runs(np.zeros(1, int), np.zeros(1, int), np.array([count]))


def lay_out(file: File, rows: np.ndarray, places: np.ndarray, stored: int) -> Runs:
    """Runs that begin at the stored samples `rows`, each as near its place as the last allows."""
    span = float(np.max(abs(places)))
    if not span < max(_MOST_SPREAD * stored, _MOST_SAMPLES):
        raise EmgError(
            f"{file.name}: the time stamps spread {stored:,} samples over {span:.3g} places, so "
            "they are damaged or the clock was reset. Export each part as a file of its own."
        )
    shifts = np.maximum.accumulate(np.rint(places).astype(np.int64) - rows)
    return Runs(rows, rows + shifts, np.diff(rows, append=stored))


def gaps_warning(runs: Runs, rate: float, subject: str = "the recording") -> tuple[str, ...]:
    ends = (runs.places + runs.counts)[:-1]
    gaps = runs.places[1:] - ends
    if not gaps.any():
        return ()
    count = int(np.count_nonzero(gaps))
    return (
        f"{subject} has {count} gap{'s' * (count > 1)}, {gaps.sum() / rate:g} s in all, the first "
        f"at {ends[gaps > 0][0] / rate:g} s. Gaps are NaN, so later samples keep their times.",
    )


def joins_warning(times: Sequence[float]) -> tuple[str, ...]:
    """For a recording that was paused, and whose own software shows it without the pauses."""
    if not times:
        return ()
    return (
        f"it holds {len(times) + 1} segments that were recorded apart, and the second begins at "
        f"{times[0]:g} s. They are joined end to end, so filters run across the joins. The "
        "file's events mark them.",
    )
