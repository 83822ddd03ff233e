"""Opening each file of a study, and choosing its channels."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from emgxr.errors import EmgError, listing
from emgxr.formats import readers
from emgxr.formats.files import File
from emgxr.formats.recording import Channel, NotARecordingError, Recording
from emgxr.study.channels import Wanted, choose
from emgxr.study.rates import Rate, reconcile

# Rows that come more slowly than this are events or trials, not EMG.
_SLOWEST = 10.0
_THREADS = 8


@dataclass(slots=True)
class Entry:
    """One file of a study. It has either an `error`, or the channels that are loaded from it."""

    file: File
    labels: tuple[str, ...] = ()  # One for each of the survey's dims.
    recording: Recording | None = None
    error: EmgError | None = None
    picks: tuple[int, ...] = ()  # Positions in `recording.channels`.
    marked_by: str = ""  # What marks the picks as EMG, if that left other channels out.
    rates: tuple[Rate, ...] = ()  # Of each pick.
    scales: tuple[float, ...] = ()  # What brings each pick to the study's unit.
    companions: tuple[File, ...] = ()  # Files that hold part of the recording.
    sidecars: tuple[File, ...] = ()  # BIDS files that describe it.
    # Facts about channels, as coord name -> channel name -> value.
    described: Mapping[str, Mapping[str, str]] = field(default_factory=dict)

    @property
    def every_channel(self) -> tuple[Channel, ...]:
        return self.recording.channels if self.recording else ()

    @property
    def channels(self) -> list[Channel]:
        """Those that are loaded."""
        every = self.every_channel
        return [every[pick] for pick in self.picks]

    @property
    def is_sampled(self) -> bool:
        """Whether the file itself gives a rate that a recording could have."""
        return any((channel.rate or 0) >= _SLOWEST for channel in self.every_channel)

    @property
    def left_out(self) -> list[str]:
        picks = set(self.picks)
        return [channel.name for k, channel in enumerate(self.every_channel) if k not in picks]

    @property
    def duration(self) -> float:
        pairs = zip(self.channels, self.rates, strict=True)
        return max((channel.length / rate.hertz for channel, rate in pairs), default=0.0)

    @property
    def fingerprint(self) -> str:
        """Text that changes whenever one of the files may have, or how they are read does."""
        files = [(f.name, f.size, f.version) for f in (self.file, *self.companions, *self.sidecars)]
        return repr((files, self.picks, [rate.hertz for rate in self.rates], self.scales))


class OurOutputError(NotARecordingError):
    """A table that emgxr wrote."""


def open_entries(
    files: Sequence[File], wanted: Wanted, rate: float | None, describe: Callable[[Entry], None]
) -> list[Entry]:
    """Open every file. `describe` may add what sidecars say, before channels are chosen."""

    def opened(file: File) -> Entry:
        entry = Entry(file)
        try:
            entry.recording = readers.open_recording(file, rate)
            entry.companions = tuple(map(file.beside, entry.recording.companions))
            describe(entry)
            _choose(entry, entry.recording, wanted, rate)
        except EmgError as error:
            # A traceback would keep whatever the reader had loaded.
            entry.error = error.with_traceback(None)
        if _may_be_ours(entry) and readers.is_our_table(file):
            reason = f"{file.name}: this is a table of results. Read it with pandas."
            return Entry(file, error=OurOutputError(reason))
        return entry

    # Threads repay only the wait for a network. On local files they fight over the GIL, and lose.
    waits = [file for file in files if file.system]
    early: dict[str, Entry] = {}
    if len(waits) > 1:
        pool = ThreadPoolExecutor(_THREADS)
        try:
            early = {entry.file.name: entry for entry in pool.map(opened, waits)}
        finally:
            pool.shutdown(cancel_futures=True)
    return [early.get(file.name) or opened(file) for file in files]


def _may_be_ours(entry: Entry) -> bool:
    """Spares a second look at files that are plainly recordings."""
    return not entry.is_sampled or any(c.name == "duration" for c in entry.every_channel)


def _choose(entry: Entry, recording: Recording, wanted: Wanted, stated: float | None) -> None:
    name = entry.file.name
    if not any(channel.length for channel in recording.channels):
        raise NotARecordingError(f"{name}: the file holds no samples. Export it again.")
    if recording.ambiguous and wanted is None:
        raise EmgError(f"{name}: {recording.ambiguous}")
    picks, marked_by = choose(recording.channels, wanted)
    if not picks and wanted is None:
        raise NotARecordingError(
            f"{name}: by the file's own types, none of its channels is EMG "
            f"({listing(c.name for c in recording.channels)}). Name those to load with channels=, "
            'or give channels="all".'
        )
    own = [recording.channels[pick].rate for pick in picks]
    settled = {
        hertz: reconcile(Rate(hertz, recording.rate_error) if hertz else None, stated, name)
        for hertz in dict.fromkeys(own)
    }
    entry.picks, entry.marked_by = picks, marked_by
    entry.rates = tuple(settled[hertz] for hertz in own)
