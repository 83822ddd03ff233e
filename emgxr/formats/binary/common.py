"""What every binary reader needs: our own errors, checked stretches, streams and names."""

import io
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from emgxr.errors import EmgError
from emgxr.formats.files import File
from emgxr.formats.recording import MOST_COLUMNS, Event, NotARecordingError, Samples
from emgxr.formats.text.column_titles import unique

# Gives a fresh float64 array of channels × samples, which may end early.
Load = Callable[[], np.ndarray]
Plan = Callable[[Sequence[int], int, int], Load]

_REMEDY = "Copy or export it again, or move it out of the study."


def damaged(file: File, kind: str, cause: str) -> EmgError:
    return EmgError(f"{file.name}: this is not a sound {kind} file: {cause}. {_REMEDY}")


def empty(file: File, kind: str, wanted: str = "samples") -> NotARecordingError:
    return NotARecordingError(f"{file.name}: this {kind} file holds no {wanted}.")


def check_size(file: File, needed: int) -> None:
    if file.size < needed:
        raise EmgError(
            f"{file.name}: the file is cut short. It has {file.size:,} bytes, and its header "
            f"calls for at least {needed:,}. {_REMEDY}"
        )


def check_channel_count(file: File, kind: str, count: int) -> None:
    if not 0 <= count <= MOST_COLUMNS:
        raise damaged(file, kind, f"it claims {count:,} channels")


def checked_rate(file: File, kind: str, rate: float) -> float:
    if not (math.isfinite(rate) and rate > 0):
        raise damaged(file, kind, f"it gives a sampling rate of {rate:g} Hz")
    return float(rate)


@contextmanager
def understood(file: File, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into an error that names the file."""
    try:
        yield
    except EmgError:
        raise
    except (PermissionError, ConnectionError, TimeoutError) as error:
        raise EmgError(
            f"{file.name}: the file cannot be read ({error}). Check that you have access to it, "
            "and that no other program holds it open."
        ) from error
    except MemoryError as error:
        raise EmgError(
            f"{file.name}: reading this {kind} file takes more memory than there is. If it is "
            f"large, export it in parts. If not, it is damaged. {_REMEDY}"
        ) from error
    except Exception as error:
        said = " ".join(str(error).split())[:200] or type(error).__name__
        raise damaged(file, kind, f"its content cannot be understood ({said})") from error


@dataclass(frozen=True, slots=True)
class Checked:
    """Stretches from a plan of loads. Each raises our own errors, and has its full width."""

    file: File
    kind: str
    plan: Plan

    def __call__(self, picks: Sequence[int], start: int, stop: int) -> Callable[[], Samples]:
        return partial(_samples, self.file, self.kind, self.plan(picks, start, stop), stop - start)


def _samples(file: File, kind: str, load: Load, width: int) -> Samples:
    with understood(file, kind), np.errstate(all="ignore"):
        values = stacked(load(), width)
    values[np.isinf(values)] = np.nan
    return Samples(values)


def stacked(rows: Sequence[np.ndarray] | np.ndarray, width: int) -> np.ndarray:
    """Rows as one float64 array, in which those that end early end in NaN."""
    if isinstance(rows, np.ndarray) and rows.shape[1] == width:
        return np.require(rows, np.float64, ["C", "W"])
    values = np.full((len(rows), width), np.nan)
    for target, row in zip(values, rows, strict=True):
        target[: len(row)] = row
    return values


def listed_events(file: File, kind: str, find: Callable[[], Iterable[Event]]) -> list[Event]:
    file.check_unchanged()
    with understood(file, kind), np.errstate(all="ignore"):
        events = [Event(float(onset), float(span), label) for onset, span, label in find()]
    return sorted((e for e in events if math.isfinite(e.onset)), key=lambda event: event.onset)


def joins_warning(times: Sequence[float]) -> tuple[str, ...]:
    """For a recording that was paused, and whose own software shows it without the pauses."""
    if not times:
        return ()
    return (
        f"it holds {len(times) + 1} segments that were recorded apart, and the second begins at "
        f"{times[0]:g} s. They are joined end to end, so filters run across the joins. The "
        "file's events mark them.",
    )


def decoded(text: bytes) -> str:
    """Header text, which older programs write in the Western Windows code page."""
    try:
        return text.decode("utf-8-sig")
    except UnicodeDecodeError:
        return text.decode("cp1252", errors="replace")


def trimmed(text: str) -> str:
    return text.partition("\0")[0].strip()


def unique_names(labels: Iterable[str | None]) -> list[str]:
    """Names for channels. As in a text file, a blank one takes its position."""
    return unique([trimmed(label or "") or str(k) for k, label in enumerate(labels, 1)])


class _Ranges(io.RawIOBase):
    def __init__(self, file: File) -> None:
        self.file, self.place = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.place = offset + (0, self.place, self.file.size)[whence]
        return self.place

    def readinto(self, buffer: Any) -> int:
        data = self.file.read(self.place, self.place + len(buffer))
        buffer[: len(data)] = data
        self.place += len(data)
        return len(data)


def stream(file: File) -> Any:
    """A buffered stream of the kind that libraries test for, with a position of its own."""
    return io.BufferedReader(_Ranges(file), 2**18) if file.system else file.open()
