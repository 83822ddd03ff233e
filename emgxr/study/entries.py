"""Opening each file of a study, and choosing its channels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, TypeVar

from emgxr.chunks.computing import map_files
from emgxr.errors import EmgError, listing
from emgxr.formats import readers
from emgxr.formats.files import File
from emgxr.formats.recording import Channel, Hints, NotARecordingError, Recording
from emgxr.study.channels import choose, named_picks
from emgxr.study.glimpses import Glimpse, Look, glimpse_columns
from emgxr.study.options import Options
from emgxr.study.rates import Rate, reconcile
from emgxr.study.sheets import chosen_parts

# Rows that come more slowly than this are events or trials, not EMG.
_SLOWEST = 10.0
_THREADS = 8
# The samples of so many files are looked at as they are opened, while a reader still has them.
_GLIMPSED = 6
CHOSEN = 8  # And of the channels that the user chose, so many.

T = TypeVar("T")


class Aux(NamedTuple):
    """A column that is kept beside the EMG."""

    name: str  # The study's.
    pick: int
    scale: float = 1.0
    recode: tuple[int, ...] = ()  # The study's code for each of the file's, where they are text.


@dataclass(slots=True)
class Entry:
    """One recording of a study. It has either an `error`, or the channels that are loaded."""

    file: File
    part: str = ""  # Its sheet or sweep, in a file that may hold several.
    labels: tuple[str, ...] = ()  # One for each of the survey's dims.
    recording: Recording | None = None
    error: EmgError | None = None
    picks: tuple[int, ...] = ()  # Positions in `recording.channels`.
    channels: tuple[Channel, ...] = ()  # Those, under the study's names.
    left_out: Mapping[str, str] = field(default_factory=dict)  # Why each is not taken for EMG.
    marks: tuple[str, ...] = ()  # What told those from the picks.
    rates: tuple[Rate, ...] = ()  # Of each pick.
    scales: tuple[float, ...] = ()  # What brings each pick to the study's unit.
    aux: tuple[Aux, ...] = ()
    glimpses: dict[int, Glimpse] = field(default_factory=dict)  # By position, in a few entries.
    companions: tuple[File, ...] = ()  # Files that hold part of the recording.
    sidecars: tuple[File, ...] = ()  # BIDS files that describe it.
    # Facts about channels, as coord name -> the file's name for the channel -> value.
    described: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    acquired: str = ""  # When it was recorded, as BIDS's table of scans has it.
    delay: float = 0.0  # Seconds after the first of the devices that recorded together with it.

    @property
    def every_channel(self) -> tuple[Channel, ...]:
        return self.recording.channels if self.recording else ()

    @property
    def is_sampled(self) -> bool:
        """Whether the file itself gives a rate that a recording could have."""
        return any((channel.rate or 0) >= _SLOWEST for channel in self.every_channel)

    @property
    def duration(self) -> float:
        pairs = zip(self.channels, self.rates, strict=True)
        return max((channel.length / rate.hertz for channel, rate in pairs), default=0.0)

    @property
    def fingerprint(self) -> str:
        """Text that changes whenever one of the files may have, or how they are read does."""
        files = [(f.name, f.size, f.version) for f in (self.file, *self.companions, *self.sidecars)]
        rates, names = [rate.hertz for rate in self.rates], [c.name for c in self.channels]
        return repr((files, self.part, self.picks, names, rates, self.scales, self.aux))

    def rate_of(self, channel: Channel) -> float:
        """The rate of any of its columns. One on the clock of the EMG has what was settled."""
        pairs = zip(self.channels, self.rates, strict=True)
        shared = next((rate.hertz for own, rate in pairs if own.rate == channel.rate), None)
        return shared or channel.rate or self.rates[0].hertz


class OurOutputError(NotARecordingError):
    """A table that emgxr wrote."""


def open_entries(
    files: Sequence[File], options: Options, describe: Callable[[Entry], None]
) -> list[Entry]:
    """Open every file. `describe` may add what sidecars say, before channels are chosen."""
    glimpsed = {file.name for file in spread(files, _GLIMPSED)}
    opened = partial(_open_file, options, describe, glimpsed)
    # Threads repay only the wait for a network. On local files they fight over the GIL, and lose.
    threads = _THREADS if files and files[0].system else 1
    each = map_files(opened, files, "Opening", threads=threads)
    return [entry for entries in each for entry in entries]


def spread(items: Sequence[T], most: int) -> list[T]:
    """Some items from all over a sequence, which do not keep step with a regular design."""
    if len(items) <= most:
        return list(items)
    places = (int((k + k * 0.618 % 1) * len(items) / most) for k in range(most))
    return [items[place] for place in dict.fromkeys(places)]


def _open_file(
    options: Options, describe: Callable[[Entry], None], glimpsed: set[str], file: File
) -> list[Entry]:
    hints = Hints(options.encoding, options.sheets, tuple(options.aux))
    try:
        whole = readers.open_recording(file, options.sampling_rate, hints)
        entries = [Entry(file, name, recording=r) for name, r in chosen_parts(file, whole, options)]
    except EmgError as error:
        # A traceback would keep whatever the reader had loaded.
        entries = [Entry(file, error=error.with_traceback(None))]
    for entry in entries:
        if entry.recording:
            _prepare(entry, entry.recording, options, describe)
    if _may_be_ours(entries[0]) and readers.is_our_table(file):
        reason = f"{file.name}: this is a table of results. Read it with pandas."
        return [Entry(file, error=OurOutputError(reason))]
    for entry in spread(entries, 3) if file.name in glimpsed else ():
        if not entry.error:
            glimpse(entry, open_to_doubt(entry, options), options)
    return entries


def _prepare(
    entry: Entry, recording: Recording, options: Options, describe: Callable[[Entry], None]
) -> None:
    try:
        entry.companions = tuple(map(entry.file.beside, recording.companions))
        describe(entry)
        choose_columns(entry, options)
    except EmgError as error:
        entry.error = error.with_traceback(None)


def open_to_doubt(entry: Entry, options: Options) -> list[int]:
    """The columns of which only the samples can tell what they are."""
    judged = options.channels is None
    # Those that the user chose are not judged, but may prove to be envelopes.
    chosen = set(() if judged or options.envelope else entry.picks[:CHOSEN])
    return [
        k
        for k, channel in enumerate(entry.every_channel)
        if (
            channel.codes is None
            if channel.name in options.aux
            else k in chosen or (judged and channel.emg is None and not channel.on_request)
        )
    ]


def glimpse(entry: Entry, picks: Sequence[int], options: Options, longer: int = 1) -> None:
    assert entry.recording
    entry.glimpses |= glimpse_columns(entry.recording, picks, options.sampling_rate, longer=longer)


def _may_be_ours(entry: Entry) -> bool:
    """Spares a second look at files that are plainly recordings."""
    ours = ("duration", "envelope", "participant", "signal")
    return (
        not entry.is_sampled
        or bool(entry.error)
        or any(c.name in ours for c in entry.every_channel)
    )


def choose_columns(
    entry: Entry, options: Options, looks: Sequence[Look | None] | None = None
) -> None:
    """Settle which columns are loaded from a recording, and at what rates."""
    assert entry.recording
    recording, every, name = entry.recording, entry.every_channel, entry.file.name
    wanted = options.channels
    if not any(channel.length for channel in every):
        raise NotARecordingError(f"{name}: the file holds no samples. Export it again.")
    if recording.ambiguous and wanted is None:
        raise EmgError(f"{name}: {recording.ambiguous}")
    picks, left_out, marks = choose(
        every, wanted, looks, aux=options.aux, envelope=options.envelope, file=name
    )
    if not picks and not isinstance(wanted, dict):
        raise _no_emg(name, [c.name for c in every if not c.on_request], options)
    own = [every[pick].rate for pick in picks]
    stated = options.sampling_rate
    settled = {
        hertz: reconcile(Rate(hertz, recording.rate_error) if hertz else None, stated, name)
        for hertz in dict.fromkeys(own)
    }
    aux = named_picks(every, options.aux, "aux", name) if picks and options.aux else []
    entry.aux = tuple(Aux(options.aux[every[pick].name], pick) for pick in aux)
    entry.picks, entry.left_out, entry.marks = picks, left_out, marks
    entry.channels = tuple(every[pick] for pick in picks)
    if isinstance(wanted, dict):
        entry.channels = tuple(
            c if wanted[c.name] == c.name else replace(c, name=wanted[c.name])
            for c in entry.channels
        )
    entry.rates = tuple(settled[hertz] for hertz in own)


def _no_emg(file: str, names: Sequence[str], options: Options) -> EmgError:
    if set(names) <= set(options.aux):
        return NotARecordingError(
            f"{file}: aux= takes all of its columns, and leaves none as EMG. Name the EMG with "
            "channels=."
        )
    return NotARecordingError(
        f"{file}: by the file's own types, none of its channels is EMG ({listing(names)}). Name "
        'those to load with channels=, or give channels="all".'
    )
