"""EEGLAB's .set: a MAT-file, whose samples may lie in a .fdt beside it. Epochs are trials.

MNE reads these too, but not those of MATLAB 7.3, and it loads epochs whole.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from emgxr.errors import NotFoundError
from emgxr.formats.binary import faults, matlab
from emgxr.formats.binary.arrays.contiguous import Contiguous
from emgxr.formats.binary.arrays.series import Reading, Series, Source, as_recording
from emgxr.formats.binary.arrays.tree import Numbers, scalar, structs, texts
from emgxr.formats.binary.segments import joins_warning, unbroken
from emgxr.formats.files import File
from emgxr.formats.recording import MOST_COLUMNS, Event, NotARecordingError, Recording

_KIND = "EEGLAB"
# EEG is absent: such an amplifier calls all its inputs so, whatever they are wired to.
_NOT_EMG = {"ecg", "ekg", "eog", "heog", "veog", "gsr", "resp", "stim", "trig", "trigger"}


def read(file: File, rate: float | None) -> Recording:
    """Open a dataset. EEGLAB keeps its values in microvolts."""
    if file.size > 128 and not file.read(0, 6).startswith(b"MATLAB"):
        raise NotARecordingError(f"{file.name}: this .set file is not EEGLAB's.")
    with matlab.variables(file, _KIND) as (_, root):
        eeg = root["EEG"] if isinstance(root.get("EEG"), dict) else root
        if "ALLEEG" in eeg:
            raise faults.unsupported(file, "several datasets in one file", "Save each by itself.")
        shape = tuple(int(scalar(eeg.get(name)) or 0) for name in ("nbchan", "pnts", "trials"))
        if min(shape) <= 0 or eeg.get("data") is None:
            raise faults.empty(file, _KIND)
        faults.check_channel_count(file, _KIND, shape[0])
        if shape[2] > MOST_COLUMNS:
            raise faults.unsupported(
                file, f"more than {MOST_COLUMNS:,} epochs", "Save it in parts."
            )
        found = faults.checked_rate(file, _KIND, scalar(eeg.get("srate")) or 0)
        source, beside = _source(file, eeg["data"], shape)
        series = list(_series(eeg, source, shape, found))
        recording = as_recording(file, _KIND, list(_readings(eeg, series, shape, found)))
    parts = tuple((name, replace(part, companions=beside)) for name, part in recording.parts)
    return replace(recording, companions=beside, parts=parts)


def _source(file: File, data: Any, shape: tuple[int, ...]) -> tuple[Source, tuple[str, ...]]:
    if isinstance(data, Numbers):
        if (*data.shape, 1)[:3] != shape:
            raise faults.damaged(file, _KIND, "its samples do not have the shape that it states")
        return Source.of(data, 1, 0), ()
    named = PureWindowsPath(str(data))
    if named.suffix.lower() != ".fdt":
        raise faults.unsupported(file, f'samples in "{named.name}"', "Save it again in EEGLAB.")
    # Renaming the two files leaves the old name inside, so the dataset's own is tried first.
    for name in (PureWindowsPath(file.path).stem + named.suffix, named.name):
        with suppress(NotFoundError):
            samples = file.beside(name)
            faults.check_size(samples, 4 * math.prod(shape))
            if samples.size > 4 * math.prod(shape):
                raise faults.damaged(samples, _KIND, f"it is longer than {file.name} states")
            return Source(Contiguous(samples, 0, shape, np.dtype("<f4"), True), shape, 1, 0), (
                name,
            )
    raise NotFoundError(
        f'{file.name}: its samples are in "{named.name}", which is not beside it. Keep the two '
        "files in one folder."
    )


def _text(struct: dict[str, Any], name: str) -> str:
    number = scalar(struct.get(name))
    return next(iter(texts(struct.get(name))), "") if number is None else f"{number:.15g}"


def _series(
    eeg: dict[str, Any], source: Source, shape: tuple[int, ...], rate: float
) -> Iterator[Series]:
    described, runs = structs(eeg.get("chanlocs")), unbroken(shape[1])
    for k, about in enumerate(described if len(described) == shape[0] else [{}] * shape[0]):
        kind = _text(about, "type").lower()
        emg = True if kind == "emg" else False if kind in _NOT_EMG else None
        yield Series(_text(about, "labels"), source, k, runs, rate, "uV", emg)


def _readings(
    eeg: dict[str, Any], series: list[Series], shape: tuple[int, ...], rate: float
) -> Iterator[Reading]:
    """Latencies count samples from 1, through all the epochs."""
    _, length, trials = shape
    events: list[list[Event]] = [[] for _ in range(trials)]
    for event in structs(eeg.get("event")):
        if (latency := scalar(event.get("latency"))) is None:
            continue
        k = min(max(int(scalar(event.get("epoch")) or (latency - 1) // length + 1), 1), trials) - 1
        label = _text(event, "type")
        # A boundary's duration is that of what was cut out, and one sample marks an instant.
        span = 0.0 if label == "boundary" else scalar(event.get("duration")) or 0.0
        onset = max(latency - 1 - k * length, 0.0) / rate
        events[k].append(Event(onset, span / rate if span > 1 else 0.0, label))
    start = scalar(eeg.get("xmin")) or 0.0
    for k, own in enumerate(events):
        joins = [e.onset for e in own if e.label == "boundary" and 0 < e.onset * rate < length - 1]
        warnings, trial = joins_warning(sorted(joins)), k if trials > 1 else None
        yield Reading("", series, start, warnings=warnings, events=tuple(own), trial=trial)
