"""Arrays that users bring, as chunks of a good size."""

import uuid
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from emgxr.chunks.source import CHUNK_VALUES, cut, from_reads, time_chunk


def wrap(data: Any) -> da.Array:
    """Participant × channel × time as lazy float64, with ±inf and masked samples as NaN."""
    if isinstance(data, da.Array):
        return _subdivided(data).map_blocks(_as_samples, meta=np.empty((0, 0, 0)))
    # The copy keeps later changes to the user's array out. A mapped file may not fit in memory.
    convert = not isinstance(data, np.memmap)

    def plan(index: tuple[int, ...], start: int, stop: int) -> Any:
        part = data[(*index, slice(None), slice(start, stop))]
        return partial(np.asarray, _as_samples(part)) if convert else partial(_as_samples, part)

    lengths = np.full(data.shape[0], data.shape[2])
    return from_reads("array", uuid.uuid4().hex, plan, lengths, data.shape[1], in_part=not convert)[
        0
    ]


def _as_samples(block: np.ndarray) -> np.ndarray:
    samples = np.array(np.ma.getdata(block), float, order="C")
    for missing in (np.isinf(samples), np.ma.getmask(block)):
        if missing.any():
            samples[missing] = np.nan
    return samples


def _subdivided(data: da.Array) -> da.Array:
    """Split chunks that are too large to hold several of. Others stay as the user made them."""
    if np.prod(data.chunksize) <= 2 * CHUNK_VALUES:
        return data
    size = time_chunk(np.array([data.chunksize[2]]), data.chunksize[1])
    along = tuple(part for width in data.chunks[2] for part in cut(width, size))
    return data.rechunk({0: 1, 2: along})
