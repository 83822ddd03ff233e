"""What a task does to get one chunk of a recording out of its file."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from emgxr.errors import EmgError, warn
from emgxr.formats.files import File
from emgxr.formats.readers import unreadable
from emgxr.formats.recording import Samples
from emgxr.kernels.sinc import Resampler
from emgxr.study.entries import Entry


@dataclass(frozen=True, slots=True)
class _Resampled:
    """A stretch that is read at its own rate, with a margin, and given at the study's."""

    read: Callable[[], Samples]
    resampler: Resampler
    span: tuple[int, np.ndarray, int, int]

    def __call__(self) -> Samples:
        values, valid = self.read()
        flags = None if valid is None else self.resampler.flags(valid, *self.span)
        return Samples(self.resampler.values(values, *self.span), flags)


@dataclass(frozen=True, slots=True)
class _Nearest:
    """The same for codes, which have no values in between."""

    read: Callable[[], Samples]
    step: float
    span: tuple[int, int, int]  # The first sample read, and the new ones wanted.

    def __call__(self) -> Samples:
        values, (start, first, last) = self.read().values, self.span
        places = np.arange(first, last) * self.step - start
        places = places[places < values.shape[1]]
        nearest = np.minimum(np.rint(places + start).astype(np.int64) - start, values.shape[1] - 1)
        return Samples(values[:, nearest])


@dataclass(frozen=True, slots=True)
class _Recoded:
    """Columns of labels, with the study's codes for the file's."""

    read: Callable[[], Samples]
    codes: tuple[int, ...]

    def __call__(self) -> Samples:
        values = self.read().values
        known = (values >= 0) & (values < len(self.codes))
        codes = np.array(self.codes, float)[np.where(known, values, 0).astype(np.int64)]
        return Samples(np.where(known, codes, np.nan))


class Column(NamedTuple):
    """A column of a file, and how it becomes a row of a chunk."""

    row: int
    pick: int
    rate: float
    scale: float
    codes: bool = False
    recode: tuple[int, ...] = ()


@dataclass(frozen=True, slots=True)
class _Part:
    """The channels of a file that share a rate."""

    read: Callable[[], Samples]
    rows: tuple[int, ...]  # Their places among the study's channels.
    scales: tuple[float, ...] | None


@dataclass(frozen=True, slots=True)
class ChunkRead:
    """Gives the values, then `valid` if the study has it, then the fault if it skips them."""

    files: tuple[File, ...]
    parts: tuple[_Part, ...]
    shape: tuple[int, int]
    masked: bool
    skip: bool

    def __call__(self) -> Any:
        fault = ""
        try:
            arrays = self._checked()
        except EmgError as error:
            if not self.skip:
                raise
            fault, arrays = str(error), self._blank()
            warn(f'Skipped, with the reason in the coord "error": {fault}')
        found = (*arrays, fault) if self.skip else arrays
        return found if len(found) > 1 else found[0]

    def _checked(self) -> tuple[np.ndarray, ...]:
        try:
            self._check_unchanged()
            try:
                return self._assembled()
            finally:  # A change also explains whatever else the reader met.
                self._check_unchanged()
        except EmgError:
            raise
        except OSError as error:
            raise unreadable(self.files[0], error) from error

    def _check_unchanged(self) -> None:
        for file in self.files:
            file.check_unchanged()

    def _blank(self) -> tuple[np.ndarray, ...]:
        values = np.full(self.shape, np.nan)
        return (values, np.zeros(self.shape, bool)) if self.masked else (values,)

    def _assembled(self) -> tuple[np.ndarray, ...]:
        if len(self.parts) == 1 and self.parts[0].rows == tuple(range(self.shape[0])):
            return self._arrays(self.parts[0])
        wholes = self._blank()
        for part in self.parts:
            for whole, array in zip(wholes, self._arrays(part), strict=True):
                whole[list(part.rows), : array.shape[1]] = array
        return wholes

    def _arrays(self, part: _Part) -> tuple[np.ndarray, ...]:
        values, valid = part.read()
        if part.scales:
            values = values * np.array(part.scales)[:, None]
        if not self.masked:
            return (values,)
        present = ~np.isnan(values)
        return values, present if valid is None else present & valid


def length_at(entry: Entry, rate: float) -> int:
    """A recording's samples at the study's rate."""
    pairs = zip(entry.channels, entry.rates, strict=True)
    kinds = {(channel.length, own.hertz) for channel, own in pairs}
    return max(
        (n if own == rate else Resampler(own / rate).count(n) for n, own in kinds), default=0
    )


def emg_columns(entry: Entry, rows: Mapping[str, int]) -> list[Column]:
    each = zip(entry.channels, entry.picks, entry.rates, entry.scales, strict=True)
    return [Column(rows[c.name], pick, rate.hertz, scale) for c, pick, rate, scale in each]


def aux_columns(entry: Entry, variables: Mapping[str, Mapping[str, Any]]) -> list[Column]:
    rows = list(variables)
    return [
        Column(
            rows.index(aux.name),
            aux.pick,
            entry.rate_of(entry.every_channel[aux.pick]),
            aux.scale,
            variables[aux.name]["kind"] == "codes",
            aux.recode,
        )
        for aux in entry.aux
    ]


def parts_of(
    entry: Entry, columns: Iterable[Column], rate: float, first: int, last: int
) -> tuple[_Part, ...]:
    """How to read the samples from `first` to `last` on the study's time axis."""
    assert entry.recording
    every, parts = entry.every_channel, []
    groups: dict[tuple[Any, ...], list[Column]] = {}
    for column in sorted(columns):
        by_nearest = column.codes and column.rate != rate
        kind = (column.rate, by_nearest, column.recode, every[column.pick].rate)
        groups.setdefault(kind, []).append(column)
    for (hertz, by_nearest, recode, _), members in groups.items():
        rows, picks, _, scales, *_ = zip(*members, strict=True)
        lengths = [every[pick].length for pick in picks]
        resampler = None if hertz == rate else Resampler(hertz / rate)
        start, stop = resampler.needs(first, last) if resampler else (first, last)
        start, stop = max(start, 0), min(stop, max(lengths))
        if start >= stop:
            continue
        read = entry.recording.stretch(list(picks), start, stop)
        if recode:
            read = _Recoded(read, recode)
        if by_nearest:
            read = _Nearest(read, hertz / rate, (start, first, last))
        elif resampler:
            read = _Resampled(read, resampler, (start, np.array(lengths), first, last))
        parts.append(_Part(read, rows, None if set(scales) == {1.0} else scales))
    return tuple(parts)
