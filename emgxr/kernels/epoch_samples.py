"""Which samples make up each epoch or cycle, and how its values follow from them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

# A position this near to a sample lies on it, so that a gap beside it does not matter.
_ON_SAMPLE = 1e-6


@dataclass(frozen=True)
class Windows:
    """Windows whose k-th point lies ``origin + k·step`` samples into the time axis.

    An origin of NaN is a window that is absent. Without `steps`, the points are consecutive
    samples. With them, each point is interpolated between the samples on either side.
    """

    origins: np.ndarray
    points: range
    steps: np.ndarray | None = None

    def part(self, index: Any, points: range | None = None) -> "Windows":
        steps = None if self.steps is None else self.steps[index]
        return Windows(self.origins[index], self.points if points is None else points, steps)

    @property
    def width(self) -> int:
        """The samples that each window takes."""
        return len(self.points) * (1 if self.steps is None else 2)

    def samples(self) -> np.ndarray:
        """Their positions, as ... × width. Those of an absent window are negative."""
        positions = np.nan_to_num(self._positions(), copy=False, nan=-1)
        if self.steps is None:
            return positions.astype(np.int64)
        sides = np.floor(positions + _ON_SAMPLE), np.ceil(positions - _ON_SAMPLE)
        return np.concatenate(sides, axis=-1).astype(np.int64)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each window's samples start and stop."""
        first, last = self.points[0], self.points[-1]
        ends = replace(self, points=range(first, last + 1, max(last - first, 1))).samples()
        return ends[..., 0], ends[..., -1] + 1

    def values(self, picked: np.ndarray) -> np.ndarray:
        """The points, from the samples. A mask holds where it does on both sides."""
        if self.steps is None:
            return picked
        before, after = np.split(picked, 2, axis=-1)
        if picked.dtype == bool:
            return before & after
        return before + (after - before) * (self._positions() % 1)

    def _positions(self) -> np.ndarray:
        k = np.arange(self.points.start, self.points.stop, self.points.step)
        return self.origins[..., None] + (k if self.steps is None else self.steps[..., None] * k)
