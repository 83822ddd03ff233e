"""MNE's own format, through MNE. A file of epochs gives a recording for each."""

import gzip
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from emgxr.errors import require
from emgxr.formats.binary import faults
from emgxr.formats.binary.cache import remembered
from emgxr.formats.binary.header_text import unique_names
from emgxr.formats.binary.stretches import Checked, Load, later
from emgxr.formats.binary.triggers import is_trigger, trigger_events
from emgxr.formats.binary.unpacking import GZIP, check_unpacked
from emgxr.formats.files import File
from emgxr.formats.recording import Channel, Event, Recording, several
from emgxr.timeaxis import simplest_within

_KIND = "FIF"
_FIRST_TAG = b"\0\0\0\x64\0\0\0\x1f"
_VOLTS = 107  # The format's number for that unit.
# An amplifier for EEG calls all its inputs so, whatever they are wired to.
_MAYBE_EMG = ("eeg", "misc", "bio")
# MNE's level of logging is one for all threads, and each call sets it and sets it back.
_LOCK = threading.RLock()


@contextmanager
def _library(file: File) -> Iterator[Any]:
    mne = require("mne", "formats", f"{file.name}: reading FIF")
    with _LOCK, mne.use_log_level("error"):
        yield mne


def read(file: File, rate: float | None) -> Recording:
    """Open continuous data or epochs."""
    with faults.understood(file, _KIND):
        _check_tags(file)
        with _library(file) as mne, file.on_disk() as path:
            try:
                raw = mne.io.read_raw_fif(path, allow_maxshield="yes")
            except ValueError:
                if (held := mne.what(path)) in ("raw", "unknown"):
                    raise
                if held != "epochs":
                    raise faults.empty(file, _KIND, f"recording, but {held} data") from None
                return _epochs(file, _load_epochs(file)[0])
            return _continuous(file, raw)


def _check_tags(file: File) -> None:
    """MNE reads what there is of a file that is cut short, and follows tags that form a circle."""
    with file.open() as plain:
        stream = gzip.GzipFile(fileobj=plain) if file.read(0, 2) == GZIP else plain
        if stream.read(8) != _FIRST_TAG:
            raise faults.wrong_beginning(file, _KIND)
        at = depth = 0
        while stream.seek(at) == at and len(tag := stream.read(16)) == 16:
            kind, _, size, following = np.frombuffer(tag, ">i4").tolist()
            depth += (kind == 104) - (kind == 105)  # These begin and end a block.
            if stream is not plain:
                check_unpacked(file, at + size)
            if following == -1:
                break
            if size < 0 or (following and following <= at):
                raise ValueError(f"the tag at byte {at:,} leads nowhere")
            at = following or at + 16 + size
        if depth:
            raise faults.damaged(file, _KIND, "it is cut short")


def _channels(file: File, data: Any, length: int) -> tuple[Channel, ...]:
    rate = faults.checked_rate(file, _KIND, data.info["sfreq"])
    rate = simplest_within(rate, 2.0**-24)
    described = zip(
        unique_names(data.ch_names), data.get_channel_types(), data.info["chs"], strict=True
    )
    return tuple(
        Channel(
            name,
            length,
            rate,
            "V" if about["unit"] == _VOLTS and kind != "stim" else None,
            None if kind in _MAYBE_EMG else kind == "emg",
            codes=kind == "stim" or None,
        )
        for name, kind, about in described
    )


def _about(data: Any) -> dict[str, Any]:
    bad = f"It marks these channels as bad, and they are read: {', '.join(data.info['bads'])}."
    return {
        "mains": data.info["line_freq"] or None,
        "notes": (bad,) if data.info["bads"] else (),
        "rate_error": 2.0**-23 if data.info["sfreq"] % 1 else 0.0,
    }


def _continuous(file: File, raw: Any) -> Recording:
    channels = _channels(file, raw, int(raw.n_times))
    if not channels or not raw.n_times:
        raise faults.empty(file, _KIND)
    marks = [
        Event(round(mark["onset"] - raw.first_time, 9), mark["duration"], str(mark["description"]))
        for mark in raw.annotations
    ]
    stims = [k for k, channel in enumerate(channels) if channel.codes]
    # Where one channel sums the lines, the others repeat it.
    stims = [k for k in stims if is_trigger(channels[k].name)] or stims
    return Recording(
        "MNE FIF",
        channels,
        Checked(file, _KIND, partial(_plan, file)),
        start=float(raw.first_time),
        events=later(file, _KIND, partial(_events, file, marks, stims, channels[0])),
        companions=tuple(Path(name).name for name in raw.filenames[1:]),
        **_about(raw),
    )


def _plan(file: File, picks: Sequence[int], start: int, stop: int) -> Load:
    return partial(_read, file, list(picks), start, stop)


def _read(file: File, picks: list[int], start: int, stop: int) -> np.ndarray:
    with _library(file) as mne, file.on_disk() as path:

        def load() -> tuple[Any, int]:
            return mne.io.read_raw_fif(path, allow_maxshield="yes"), 2**22

        raw = load()[0] if file.system else remembered(file, None, load)
        stop = min(stop, raw.n_times)
        if start >= stop:
            return np.empty((len(picks), 0))
        values = raw.get_data(picks, start, stop)
    # What the recorder skipped is filled with zeros.
    for mark in raw.annotations[raw.annotations.description == "BAD_ACQ_SKIP"]:
        ends = np.array([0, mark["duration"]]) + mark["onset"] - raw.first_time
        low, high = np.maximum(np.rint(ends * raw.info["sfreq"]).astype(int) - start, 0)
        values[:, low:high] = np.nan
    return values


def _events(file: File, marks: list[Event], stims: list[int], like: Channel) -> Iterator[Event]:
    yield from marks
    yield from trigger_events(partial(_plan, file), stims, like.length, like.rate or 1.0)


def _load_epochs(file: File) -> tuple[Any, int]:
    """They are loaded whole, since MNE would otherwise hold the file open."""
    with _library(file) as mne, file.on_disk() as path:
        epochs = mne.read_epochs(path, proj=False)
        return epochs, epochs.get_data(copy=False).nbytes


def _epochs(file: File, epochs: Any) -> Recording:
    if not len(epochs):
        raise faults.empty(file, _KIND)
    channels, start = _channels(file, epochs, len(epochs.times)), float(epochs.tmin)
    labels = {code: label for label, code in epochs.event_id.items()}
    parts = {}
    for k, code in enumerate(epochs.events[:, 2].tolist()):
        events = [Event(0.0 - start, 0.0, str(labels.get(code, code)))]
        parts[str(k + 1)] = Recording(
            "MNE FIF (epochs)",
            channels,
            Checked(file, _KIND, partial(_plan_epoch, file, k)),
            start=start,
            events=later(file, _KIND, events.copy),
            **_about(epochs),
        )
    return several(parts)


def _plan_epoch(file: File, epoch: int, picks: Sequence[int], start: int, stop: int) -> Load:
    return partial(_read_epoch, file, epoch, list(picks), start, stop)


def _read_epoch(file: File, epoch: int, picks: list[int], start: int, stop: int) -> np.ndarray:
    with _library(file):
        epochs = remembered(file, "epochs", partial(_load_epochs, file))
        return epochs.get_data(copy=False)[epoch, picks, start:stop]
