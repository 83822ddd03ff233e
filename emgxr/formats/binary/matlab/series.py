"""One channel of a MAT-file: which values of which array it is, and how they are read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from emgxr.formats.binary.matlab import v5, v73
from emgxr.formats.binary.segments import Runs
from emgxr.formats.binary.stretches import Load
from emgxr.formats.files import File
from emgxr.formats.recording import Event


class Source(NamedTuple):
    """An array, and the meaning of its axes. Any others have a length of 1."""

    key: Any
    time: int
    across: int


@dataclass(slots=True)
class Series:
    name: str
    source: Source
    index: int  # Along the axis `across`.
    runs: Runs
    rate: float | None = None
    unit: str | None = None
    emg: bool | None = None
    zero: float = 0.0
    gain: float = 1.0
    place: tuple[int, int] | None = None


class Reading(NamedTuple):
    """What a file's variables come to."""

    layout: str
    series: list[Series]
    start: float = 0.0
    rate_error: float = 0.0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    events: tuple[Event, ...] = ()
    ambiguous: str | None = None


def plan(file: File, every: list[Series], picks: Sequence[int], start: int, stop: int) -> Load:
    """Channels of one array are read together, since they share its compressed blocks."""
    groups: dict[tuple[Source, int], list[int]] = {}
    for row, pick in enumerate(picks):
        groups.setdefault((every[pick].source, id(every[pick].runs)), []).append(row)
    parts = []
    for (source, _), rows in groups.items():
        members = [every[picks[row]] for row in rows]
        columns = [(row, s.index, s.zero, s.gain) for row, s in zip(rows, members, strict=True)]
        parts.append((source, members[0].runs.within(start, stop), columns))
    again = start > 0 or stop < max(every[pick].runs.length for pick in picks)
    return partial(_read, file, parts, (len(picks), stop - start), again)


def _read(file: File, parts: list[Any], shape: tuple[int, int], again: bool) -> np.ndarray:
    if not isinstance(parts[0][0].key, str):
        return _filled(partial(_from_memory, v5.fetcher(file, again=again)), parts, shape)
    with v73.opened(file) as root:
        return _filled(partial(_from_hdf5, root), parts, shape)


def _filled(cut: Callable[..., np.ndarray], parts: list[Any], shape: tuple[int, int]) -> np.ndarray:
    values = np.full(shape, np.nan)
    for source, runs, columns in parts:
        indices = [index for _, index, _, _ in columns]
        block = runs.spread(cut(source, slice(min(indices), max(indices) + 1), slice(*runs.span)))
        for row, index, zero, gain in columns:
            target = values[row, : block.shape[1]]
            target[:] = block[index - min(indices)]
            target -= zero
            target *= gain
    return values


def _where(source: Source, ndim: int, across: slice, time: slice) -> tuple[slice | int, ...]:
    return tuple({source.across: across, source.time: time}.get(axis, 0) for axis in range(ndim))


def _from_memory(
    fetch: Callable[..., Any], source: Source, across: slice, time: slice
) -> np.ndarray:
    array = fetch(source.key)
    block = array[_where(source, array.ndim, across, time)]
    return block if source.across < source.time else block.T


def _from_hdf5(root: Any, source: Source, across: slice, time: slice) -> np.ndarray:
    dataset = root[source.key]
    block = dataset[_where(source, dataset.ndim, across, time)[::-1]]
    return block.T if source.across < source.time else block
