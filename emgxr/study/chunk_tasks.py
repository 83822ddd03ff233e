"""What a task does to get one chunk of a recording out of its file."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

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


def parts_of(
    entry: Entry, rows: Mapping[str, int], rate: float, first: int, last: int
) -> tuple[_Part, ...]:
    """How to read the samples from `first` to `last` on the study's time axis."""
    assert entry.recording
    channels, parts = entry.channels, []
    groups: dict[tuple[float, float | None], list[int]] = {}
    for k, (channel, own) in enumerate(zip(channels, entry.rates, strict=True)):
        groups.setdefault((own.hertz, channel.rate), []).append(k)
    for (hertz, _), members in groups.items():
        members.sort(key=lambda k: rows[channels[k].name])
        picks, lengths = [entry.picks[k] for k in members], [channels[k].length for k in members]
        resampler = None if hertz == rate else Resampler(hertz / rate)
        start, stop = resampler.needs(first, last) if resampler else (first, last)
        start, stop = max(start, 0), min(stop, max(lengths))
        if start >= stop:
            continue
        read = entry.recording.stretch(picks, start, stop)
        if resampler:
            read = _Resampled(read, resampler, (start, np.array(lengths), first, last))
        scales = tuple(entry.scales[k] for k in members)
        places = tuple(rows[channels[k].name] for k in members)
        parts.append(_Part(read, places, None if set(scales) == {1.0} else scales))
    return tuple(parts)
