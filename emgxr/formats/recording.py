"""The interface between a format's reader and the rest of emgxr.

A reader is a function ``(file: File, rate: float | None) -> Recording``. It looks at as little of
the file as it can, and lists every column of samples. `rate` is what the user stated, if anything:
a reader uses it only to settle what the file leaves ambiguous. Choosing among the channels, and
checking a stated rate against the file's own, are not its job. Channels may differ in rate, but
all begin at one time. A Recording pickles, since a cluster's workers may do the opening.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from emgxr.errors import EmgError

# Limits well above real use. Input past them is refused before it can exhaust the machine.
MOST_COLUMNS = 20_000
LONGEST_LINE = 2**20
MOST_UNPACKED = 2**31  # Bytes that a compressed file may come to in memory.


class NotARecordingError(EmgError):
    """A sound file that holds no samples, such as a note. A folder's study passes over it."""


@dataclass(frozen=True, slots=True)
class Channel:
    """One column of samples. Time, counters and masks are not channels."""

    name: str  # Unique in its file.
    length: int
    rate: float | None  # None where the file does not say.
    unit: str | None = None  # As the file writes it.
    emg: bool | None = None  # What the file's own types say. None where it has none.
    masked: bool = False  # The file says which of its samples are valid.
    place: tuple[int, int] | None = None  # Its row and column in a grid of electrodes, from 0.
    grid: str | None = None  # The name of that grid, which tells it from the file's others.
    spacing: float | None = None  # Millimetres between the grid's electrodes.
    codes: bool | None = None  # It holds triggers or labels. None leaves that to its samples.
    labels: tuple[str, ...] = ()  # What each code stands for, where the file holds text.
    on_request: bool = False  # Such as a model's angle: loaded only by name, and never missed.


class Hints(NamedTuple):
    """What else the user said of the files. Only text and workbooks need to know."""

    encoding: str | None = None
    sheets: tuple[str, ...] = ()
    aux: tuple[str, ...] = ()  # Columns that are wanted even if they hold text.


NO_HINTS = Hints()


class Samples(NamedTuple):
    values: np.ndarray  # Channels × time, C-contiguous float64. Missing samples and ±inf are NaN.
    valid: np.ndarray | None = None  # The same shape, if any of these channels is masked.


class Event(NamedTuple):
    onset: float  # Seconds from the first sample.
    duration: float
    label: str


class Stretches(Protocol):
    def __call__(self, picks: Sequence[int], start: int, stop: int) -> Callable[[], Samples]:
        """Prepare to read samples `start` to `stop` of the channels at `picks`.

        The channels share a rate, and one that ends early ends in NaN. This call reads nothing.
        Its result goes into a task: it is small, pickles, holds no samples and no open file, and
        reads only its own bytes where the format allows.
        """


@dataclass(frozen=True, slots=True)
class Recording:
    """What a file holds, and how to get at it."""

    format: str  # How the file was understood, such as "text (UTF-8, commas)" or "EDF+".
    channels: tuple[Channel, ...]
    stretch: Stretches
    start: float = 0.0  # The first time stamp, in seconds on the file's own clock.
    rate_error: float = 0.0  # How far rounded time stamps leave the rate open, as a share of it.
    mains: float | None = None  # The mains frequency, where the file states it.
    notes: tuple[str, ...] = ()  # For `emgxr info`.
    warnings: tuple[str, ...] = ()  # What the user must hear on opening. Neither names the file.
    events: Callable[[], list[Event]] = field(default=list)
    companions: tuple[str, ...] = ()  # Names of files beside this one that hold part of it.
    ambiguous: str | None = None  # Why the user must say which channels are meant, and how.
    parts: tuple[tuple[str, "Recording"], ...] = ()  # See `several`.


def several(parts: Mapping[str, Recording]) -> Recording:
    """A file that holds a recording under each name, such as its sheets, or sweeps "1", "2"…

    Each becomes a trial, and counts its samples and events from its own beginning.
    """
    first = next(iter(parts.values()))
    return replace(first, parts=tuple(parts.items()))
