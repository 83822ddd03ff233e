"""Which samples make up each epoch or cycle, and how its values follow from them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

# A position this near to a sample lies on it, so that a gap beside it does not matter.
_ON_SAMPLE = 1e-6


@dataclass(frozen=True)
class Windows:
    """Windows that start `origins` samples into the time axis. NaN is one that is absent.

    Without `steps`, the points are consecutive samples. With them, each point is interpolated
    between the samples on either side, or is the `nearest` one. `steps` is ... × phase × 3: from
    the point k₀ on, point k lies ``shift + (k − k₀)·step`` past the origin.
    """

    origins: np.ndarray
    points: range
    steps: np.ndarray | None = None
    nearest: bool = False

    def part(self, index: Any, points: range | None = None) -> "Windows":
        steps = None if self.steps is None else self.steps[index]
        points = self.points if points is None else points
        return Windows(self.origins[index], points, steps, self.nearest)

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
        share = self._positions() % 1
        if self.nearest:
            return np.where(share < 0.5, before, after)
        return before + (after - before) * share

    def _positions(self) -> np.ndarray:
        k = np.arange(self.points.start, self.points.stop, self.points.step)
        if self.steps is None:
            return self.origins[..., None] + k
        past = np.zeros(())
        for first, shift, step in np.moveaxis(self.steps, (-2, -1), (0, 1))[..., None]:
            past = np.where(k >= first, shift + (k - first) * step, past)
        return self.origins[..., None] + past
