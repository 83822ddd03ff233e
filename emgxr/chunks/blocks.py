"""What a kernel is given: rows × time, with its margins, and without padding."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emgxr.errors import listing, warn

Arrays = Sequence[np.ndarray]
# A large block is taken a few rows at a time, so that a kernel's temporaries stay in cache.
_BATCH_VALUES = 2**20


@dataclass(frozen=True, slots=True)
class Margin:
    """The samples that a kernel needs on each side of a chunk.

    With `gap` above 1 only present samples count, until a run of `gap` missing ones cuts the
    chunk off from whatever lies beyond.
    """

    before: int = 0
    after: int = 0
    gap: int = 1
    spare: int = 0  # More samples that it needs where any are missing.

    def allowance(self, needed: int) -> int:
        """How far from a chunk to be ready to look for `needed` samples."""
        needed += self.spare
        return min(needed * self.gap, max(3 * needed, 4096) + 4 * self.gap)

    def likely(self, needed: int) -> int:
        """How far it usually is to `needed` samples, with a gap or two on the way."""
        roomy = needed + self.spare + min(needed // 4, 512) + self.gap
        return min(roomy, self.allowance(needed))

    @classmethod
    def of_chain(cls, margins: Sequence["Margin"]) -> "Margin":
        """The margin of kernels that run one after another on the same block."""
        gaps = {margin.gap for margin in margins if margin != NO_MARGIN}
        # One kernel may blank segments that were too short, beside a gap that another fills.
        blanked = 3 * max(gaps) if len(gaps) > 1 else 0
        before, after = sum(m.before for m in margins), sum(m.after for m in margins)
        return cls(before, after, max(gaps, default=1), blanked)


NO_MARGIN = Margin()


@dataclass(frozen=True, slots=True)
class Rows:
    """The waveforms in a block. Every dim but time is flattened into rows."""

    shape: tuple[int, ...]
    lengths: np.ndarray  # Each row's samples on the whole time axis, padding excluded.
    longest: int
    values: tuple[np.ndarray, ...]  # The caller's `per_row` variables.
    sources: np.ndarray
    labels: tuple[tuple[str, Sequence[Any]], ...]
    first: int = 0  # Where these rows begin in the block, if they are a part of it.

    def within(self, part: slice) -> "Rows":
        values = tuple(value[part] for value in self.values)
        return replace(self, lengths=self.lengths[part], values=values, first=part.start)

    def names(self, rows: Any) -> str:
        """Some rows as a message would name them."""
        return listing((self._name(self.first + int(row)) for row in rows), 4)

    def _name(self, row: int) -> str:
        place = np.unravel_index(row, self.shape) + (0,) * (len(self.labels) - len(self.shape))
        where = [
            f'{dim} "{labels[int(i)]}"' for (dim, labels), i in zip(self.labels, place, strict=True)
        ]
        source = self.sources[row]
        inside = ", ".join(where)
        return f"{source} ({inside})" if source and inside else source or inside or "the recording"


@dataclass(frozen=True, slots=True)
class Block:
    """Where the arrays that a kernel is given lie on the time axis."""

    rows: Rows
    offset: int  # The position of their first column, margin included.
    start: int
    stop: int

    @property
    def own(self) -> slice:
        """The columns that are not margin."""
        return slice(self.start - self.offset, self.stop - self.offset)


def blank_of(dtype: Any) -> Any:
    """What padding holds: NaN, False, or 0."""
    kind = np.dtype(dtype)
    return kind.type(np.nan if kind.kind == "f" else 0)


def padding(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """A block of nothing but padding, which takes no memory."""
    return np.broadcast_to(blank_of(dtype), shape)


def is_padding(block: np.ndarray) -> bool:
    """Whether a block is one that `padding` made, found without reading it."""
    repeated = all(step == 0 or n == 1 for step, n in zip(block.strides, block.shape, strict=True))
    return repeated and bool(np.array_equal(block.flat[:1], [blank_of(block.dtype)], True))


def padded(array: np.ndarray, width: int) -> np.ndarray:
    if array.shape[-1] == width:
        return array
    whole = np.empty((*array.shape[:-1], width), array.dtype)
    whole[..., : array.shape[-1]] = array
    whole[..., array.shape[-1] :] = blank_of(array.dtype)
    return whole


def join(pieces: Sequence[Arrays], rows: Rows, offset: int) -> list[np.ndarray]:
    """Consecutive pieces of each variable as one contiguous rows × time array."""
    joined = []
    for parts in zip(*pieces, strict=True):
        whole = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
        flat = whole.reshape(rows.lengths.size, whole.shape[-1])
        joined.append(without_padding(flat, rows, offset))
    return joined


def without_padding(x: np.ndarray, rows: Rows, offset: int) -> np.ndarray:
    """`x`, which begins at `offset`, cut after the longest row and with NaN after the others."""
    ends = np.maximum(rows.lengths - offset, 0)
    short = np.flatnonzero(ends < x.shape[1])
    # One layout and one dtype, so that each kernel is compiled once.
    kept = np.require(x[:, : rows.longest - offset], bool if x.dtype == bool else float, ["C", "W"])
    if short.size == 0 or x.dtype == bool:
        return kept
    beyond = x[short, ends[short]].astype(float)
    if np.any(abs(beyond) > 0):
        warn_of_late_values(rows, short[abs(beyond) > 0])
    overwritten = [r for r in short if not np.isnan(kept[r, ends[r] :]).all()]
    if overwritten:
        kept = kept.copy()
        for r in overwritten:
            kept[r, ends[r] :] = np.nan
    return kept


def warn_of_late_values(rows: Rows, late: Any) -> None:
    warn(
        f'{rows.names(late)}: values lie at or past the recording\'s "duration", and are left out '
        "as padding. If you joined recordings along time, remove that coord with "
        'drop_vars("duration"). If you shifted the time axis, shift the coord "duration" with it.'
    )


def batches(count: int, width: int) -> list[slice]:
    """The rows of a block of `count` × `width`, in about equal parts. There is at least one."""
    count = max(count, 1)
    size = -(-count // max(round(count * width / _BATCH_VALUES), 1))
    return [slice(first, first + size) for first in range(0, count, size)]
