"""Channels that lie in arrays: which values each is, and how they become a Recording."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from emgxr.formats.binary.arrays.tree import Key, Numbers, Where
from emgxr.formats.binary.header_text import unique_names
from emgxr.formats.binary.segments import Runs
from emgxr.formats.binary.stretches import Checked, Load, later
from emgxr.formats.files import File
from emgxr.formats.recording import Channel, Event, Recording, several


class Source(NamedTuple):
    """An array, and the meaning of its axes. A third axis that is longer than 1 holds trials."""

    key: Key
    shape: tuple[int, ...]
    time: int
    across: int

    @classmethod
    def of(cls, array: Numbers, time: int, across: int) -> "Source":
        return cls(array.key, array.shape, time, across)

    @classmethod
    def of_vector(cls, array: Numbers) -> "Source":
        time = int(np.argmax(array.shape))
        return cls.of(array, time, int(time == 0))

    def where(self, across: slice, time: slice, trial: int = 0) -> Where:
        named = {self.across: across, self.time: time}
        others = (min(trial, size - 1) for size in self.shape)
        return tuple(named.get(axis, slice(k, k + 1)) for axis, k in enumerate(others))

    def rows(self, block: np.ndarray) -> np.ndarray:
        """What `where` cut out, as channels × samples."""
        turned = np.moveaxis(block, (self.across, self.time), (0, 1))
        return turned.reshape(turned.shape[:2])


@dataclass(slots=True)
class Series:
    """A channel, whose value is ``(stored - zero) * gain``."""

    name: str
    source: Source
    index: int  # Along the axis `across`.
    runs: Runs
    rate: float | None = None
    unit: str | None = None
    emg: bool | None = None
    zero: float = 0.0
    gain: float = 1.0
    more: dict[str, Any] = field(default_factory=dict)  # Further fields of its Channel.


class Reading(NamedTuple):
    """What a file's arrays come to, for one recording."""

    layout: str
    series: list[Series]
    start: float = 0.0
    rate_error: float = 0.0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    events: tuple[Event, ...] = ()
    ambiguous: str | None = None
    trial: int | None = None  # Along the third axis.


def as_recording(
    file: File, kind: str, readings: Sequence[Reading], version: str = ""
) -> Recording:
    """Several readings are trials, numbered from 1."""
    shared = {id(found.series): found.series for found in readings}
    channels = {mark: _channels(series) for mark, series in shared.items()}
    parts: Mapping[str, Recording] = {
        str(k): Recording(
            f"{kind} {version}".strip() + f" ({found.layout})" * bool(found.layout),
            channels[id(found.series)],
            Checked(file, kind, partial(_plan, file, found.series, found.trial)),
            start=found.start,
            rate_error=found.rate_error,
            notes=found.notes,
            warnings=found.warnings,
            events=later(file, kind, partial(list, found.events)),
            ambiguous=found.ambiguous,
        )
        for k, found in enumerate(readings, 1)
    }
    return several(parts)


def _channels(series: list[Series]) -> tuple[Channel, ...]:
    names = unique_names(item.name for item in series)
    return tuple(
        Channel(name, s.runs.length, s.rate, s.unit or None, s.emg, **s.more)
        for name, s in zip(names, series, strict=True)
    )


def _plan(
    file: File, every: list[Series], trial: int | None, picks: Sequence[int], start: int, stop: int
) -> Load:
    """Channels of one array are read together, since they share its compressed blocks."""
    groups: dict[tuple[Source, int], list[int]] = {}
    for row, pick in enumerate(picks):
        groups.setdefault((every[pick].source, id(every[pick].runs)), []).append(row)
    parts = []
    for (source, _), rows in groups.items():
        members = [every[picks[row]] for row in rows]
        columns = [(row, s.index, s.zero, s.gain) for row, s in zip(rows, members, strict=True)]
        if (runs := members[0].runs.within(start, stop)).rows.size:
            parts.append((source, runs, columns))
    whole = trial is None and start == 0 and stop >= max(every[k].runs.length for k in picks)
    return partial(_read, file, parts, trial or 0, (len(picks), stop - start), not whole)


def _read(
    file: File, parts: list[Any], trial: int, shape: tuple[int, int], again: bool
) -> np.ndarray:
    values = np.full(shape, np.nan)
    with ExitStack() as stack:
        kinds = {type(source.key) for source, _, _ in parts}
        cutters = {kind: stack.enter_context(kind.opened(file, again=again)) for kind in kinds}
        for source, runs, columns in parts:
            low, high = min(c[1] for c in columns), max(c[1] for c in columns)
            where = source.where(slice(low, high + 1), slice(*runs.span), trial)
            block = runs.spread(source.rows(cutters[type(source.key)](source.key, where)))
            for row, index, zero, gain in columns:
                target = values[row, : block.shape[1]]
                target[:] = block[index - low]
                target -= zero
                target *= gain
    return values
