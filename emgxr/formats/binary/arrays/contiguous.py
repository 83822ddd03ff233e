"""An array whose values follow one another in a file, read by range."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from emgxr.formats.binary.arrays.tree import Cut, Where, cut_from
from emgxr.formats.binary.frames import BATCH_BYTES
from emgxr.formats.files import File

# Shorter rows are read whole, since each further read costs more than these bytes do.
_LONG_ROW = 2**16


class Contiguous(NamedTuple):
    file: File
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    fortran: bool  # The first axis runs fastest.
    field: str | None = None  # Of an array of records.

    @staticmethod
    @contextmanager
    def opened(file: File, *, again: bool) -> Iterator[Cut]:
        yield Contiguous.cut

    def cut(self, where: Where) -> np.ndarray:
        shape = self.shape or (1,)
        turn = -1 if self.fortran else 1
        own = where[: len(shape)][::turn]
        block = _block(self.file.read, self.offset, shape[::turn], self.dtype, own)
        block = block.T if self.fortran else block
        return cut_from(block[self.field] if self.field else block, (slice(None),) * len(where))


def _block(
    read: Callable[[int, int], bytes],
    at: int,
    shape: tuple[int, ...],
    dtype: np.dtype,
    where: Where,
) -> np.ndarray:
    row, rows = dtype.itemsize * math.prod(shape[1:]), range(shape[0])[where[0]]
    if shape[1:] and (row > _LONG_ROW or len(rows) == 1):
        return np.stack([_block(read, at + k * row, shape[1:], dtype, where[1:]) for k in rows])
    step, pieces = max(BATCH_BYTES // row, 1), []
    for first in rows[::step]:
        data = read(at + first * row, at + min(first + step, rows.stop) * row)
        pieces.append(np.frombuffer(data, dtype).reshape(-1, *shape[1:])[:, *where[1:]].copy())
    return np.concatenate(pieces)
