"""The events in a file's own trigger column or status channel."""

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from emgxr.events.trigger_rules import Reader, Rule, events_in
from emgxr.formats import readers
from emgxr.formats.binary.triggers import is_trigger
from emgxr.formats.recording import Hints, Recording
from emgxr.study.entries import Entry
from emgxr.study.options import Options

_NAMED = re.compile(r"(?i)(trig(ger)?|marker|event|ttl|stim(ulus)?)s?[ _-]?(code|channel|\d{0,2})")
# Columns of text are read only on request.
_OF_TEXT = tuple(
    form(word + ending)
    for word in ("marker", "event", "trigger", "comment", "annotation")
    for ending in ("", "s")
    for form in (str.lower, str.title, str.upper)
)


def trigger_events(
    entries: Sequence[Entry], options: Options, rule: Rule
) -> list[list[pd.DataFrame]]:
    """Each entry's events: in the columns of `options.aux`, or else in those named as triggers."""
    groups = defaultdict(list)
    for k, entry in enumerate(entries):
        recording, picks = _columns(entry, options, rule)
        for name, pick in picks.items():
            channel = recording.channels[pick]
            reader = Reader(rule, entry.rate_of(channel), channel.unit == "N", channel.labels)
            found = reader.one_channel(partial(_read, recording, pick), channel.length)
            # Many a recording has a trigger column in which nothing happens.
            if options.aux or found[0].starts.size > 1:
                groups[name, reader].append((k, found))
    tables: list[list[pd.DataFrame]] = [[] for _ in entries]
    for (name, reader), members in groups.items():
        places, channels = zip(*members, strict=True)
        whole = not any(np.nan_to_num(runs.values % 1).any() for runs, _ in channels)
        # A status channel gives its codes even if it has only one, and so does such a column.
        coded = whole and not options.aux
        titles = [entries[k].file.name for k in places]
        events = events_in(name, reader, list(channels), titles, coded=coded)
        events[["onset", "duration"]] /= reader.rate
        for row, own in events.groupby("row"):
            tables[places[int(row)]].append(own.drop(columns=["row", "kind"]))
    return tables


def _columns(entry: Entry, options: Options, rule: Rule) -> tuple[Recording, dict[str, int]]:
    recording = entry.recording
    assert recording
    if options.aux:
        return recording, {aux.name: aux.pick for aux in entry.aux}
    # These readers have looked at the status channel already, less the amplifier's own bits.
    if rule == Rule() and recording.format.startswith(("EDF", "BDF")):
        return recording, {}
    if recording.format.startswith("text") and not _triggers(recording):
        hints = Hints(options.encoding, options.sheets, _OF_TEXT)
        again = readers.open_recording(entry.file, options.sampling_rate, hints)
        recording = recording if again.parts else again
    return recording, _triggers(recording)


def _triggers(recording: Recording) -> dict[str, int]:
    return {
        channel.name: pick
        for pick, channel in enumerate(recording.channels)
        if channel.codes is not False
        if is_trigger(channel.name) or _NAMED.fullmatch(channel.name) or channel.labels
    }


def _read(recording: Recording, pick: int, start: int, stop: int) -> np.ndarray:
    return recording.stretch([pick], start, stop)().values[0]
