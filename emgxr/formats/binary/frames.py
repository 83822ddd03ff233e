"""Samples in records of one size, read by range, as EDF, C3D and BrainVision store them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from emgxr.formats.files import File

# Records hold every channel, so a long stretch of a few channels is read in pieces.
BATCH_BYTES = 2**22
_OTHER_WIDTHS = {"int24": 3, "dec": 4}


def from_dec(bits: np.ndarray) -> np.ndarray:
    """DEC's floats are IEEE's with their halves exchanged, and an exponent that is 2 too high."""
    return (bits << 16 | bits >> 16).view(np.float32) / 4


class Lane(NamedTuple):
    """Where a channel lies in each record, in words. Its value is ``(word - zero) * gain``."""

    first: int
    each: int = 1  # Samples in a record.
    step: int = 1
    zero: float = 0.0
    gain: float = 1.0


@dataclass(frozen=True, slots=True)
class Frames:
    file: File
    offset: int
    words: int  # In each record.
    word: str  # A NumPy type, "int24", or "dec" for the floats of DEC computers.
    count: int = 0

    @property
    def width(self) -> int:
        return _OTHER_WIDTHS.get(self.word) or np.dtype(self.word).itemsize

    @property
    def size(self) -> int:
        return self.words * self.width

    @property
    def present(self) -> int:
        """The whole records that the file has room for."""
        return max(self.file.size - self.offset, 0) // self.size

    def bytes_between(self, start: int, stop: int) -> bytes:
        return self.file.read(start, stop)

    def batches(self, first: int, last: int) -> Iterator[np.ndarray]:
        """Records × bytes, a few megabytes at a time."""
        most = max(BATCH_BYTES // self.size, 1)
        for at in range(first, last, most):
            ends = (self.offset + record * self.size for record in (at, min(at + most, last)))
            yield np.frombuffer(self.bytes_between(*ends), np.uint8).reshape(-1, self.size)

    def read(self, lanes: Sequence[Lane], start: int, stop: int) -> np.ndarray:
        """Lanes × samples, for lanes that have as many samples in a record."""
        each = lanes[0].each
        stop = min(stop, self.count * each)
        values = np.empty((len(lanes), max(stop - start, 0)))
        done, skip = 0, start % each
        for batch in self.batches(start // each, -(-stop // each)) if start < stop else ():
            taken = min(len(batch) * each - skip, stop - start - done)
            pieces, words = list(_rectangles(skip, skip + taken, each)), self._words(batch)
            for row, lane in zip(values[:, done : done + taken], lanes, strict=True):
                own = words[:, lane.first : lane.first + each * lane.step : lane.step]
                own = own >> 8 if self.word == "int24" else own
                own = from_dec(own) if self.word == "dec" else own
                for source, target in pieces:
                    row[target].reshape(own[source].shape)[:] = own[source]
                if lane.zero:
                    row -= lane.zero
                if lane.gain != 1:
                    row *= lane.gain
            done, skip = done + taken, 0
        return values[:, :done]

    def _words(self, batch: np.ndarray) -> np.ndarray:
        if self.word != "int24":
            return batch.view("<u4" if self.word == "dec" else self.word)
        # Each word is the upper three bytes of a 32-bit one, which begins a byte earlier.
        data = np.concatenate([np.zeros(1, np.uint8), batch.ravel()])
        return np.ndarray((len(batch), self.words), "<i4", data, 0, (self.size, 3))


def _rectangles(start: int, stop: int, each: int) -> Iterator[tuple[tuple[slice, slice], slice]]:
    """A stretch as the end of a record, whole records, and the beginning of another."""
    edges = {start, min(start + -start % each, stop), max(stop - stop % each, start), stop}
    for low, high in pairwise(sorted(edges)):
        records, within = slice(low // each, -(-high // each)), low % each
        yield (records, slice(within, within + high - low)), slice(low - start, high - start)
