"""WAV, through soundfile. Whole-number samples stay counts, since the format has no unit."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from emgxr.errors import NotFoundError, require
from emgxr.formats.binary import faults
from emgxr.formats.binary.frames import BATCH_BYTES
from emgxr.formats.binary.header_text import decoded, unique_names
from emgxr.formats.binary.streams import open_stream
from emgxr.formats.binary.stretches import Checked, Load, later
from emgxr.formats.files import File
from emgxr.formats.recording import Channel, Event, Recording

_KIND = "WAV"
# soundfile divides counts by these. Companded samples decode to 16 bits.
_FULL_SCALE = {"FLOAT": 1, "DOUBLE": 1, "PCM_U8": 2**7, "PCM_24": 2**23, "PCM_32": 2**31}
# What a recorder writes as the size of the samples until it closes the file.
_OPEN_SIZES = (2**31 - 1, 2**32 - 1)
_LONGEST_HEADER = 4096


def read(file: File, rate: float | None) -> Recording:
    """Open a WAV file, with the markers that Spike Recorder writes beside it."""
    with faults.understood(file, _KIND):
        _check_whole(file)
        with _sound(file) as sound:
            length, count, found = sound.frames, sound.channels, float(sound.samplerate)
            gain, subtype = _FULL_SCALE.get(sound.subtype, 2**15), sound.subtype_info
    if not length and file.size > _LONGEST_HEADER:
        raise faults.damaged(file, _KIND, "its header counts no samples, so it was never closed")
    if not length:
        raise faults.empty(file, _KIND)
    markers = _marker_file(file)
    return Recording(
        f"WAV ({subtype})",
        tuple(Channel(name, length, found) for name in unique_names([None] * count)),
        Checked(file, _KIND, partial(_plan, file, gain)),
        events=partial(_events, markers) if markers else list,
        companions=(PureWindowsPath(markers.name).name,) if markers else (),
    )


@contextmanager
def _sound(file: File) -> Iterator[Any]:
    soundfile = require("soundfile", "formats", f"{file.name}: reading WAV")
    with open_stream(file) as stream:
        try:
            with soundfile.SoundFile(stream) as sound:
                yield sound
        except soundfile.LibsndfileError as error:
            raise ValueError(error.error_string) from error


def _check_whole(file: File) -> None:
    """libsndfile reads a file that is cut short without a word."""
    head = file.read(0, 36)
    if head[:4] not in (b"RIFF", b"RIFX", b"RF64", b"BW64") or head[8:12] != b"WAVE":
        raise faults.wrong_beginning(file, _KIND)
    order: Any = "big" if head[:4] == b"RIFX" else "little"
    with open_stream(file) as stream:
        stream.seek(12)
        while len(chunk := stream.read(8)) == 8 and chunk[:4].isascii() and chunk[0]:
            size = int.from_bytes(chunk[4:], order)
            if chunk[:4] == b"data":
                size = int.from_bytes(head[28:], order) if head[12:16] == b"ds64" else size
                return faults.check_size(file, stream.tell() + size * (size not in _OPEN_SIZES))
            stream.seek(size + size % 2, 1)
    raise faults.damaged(file, _KIND, "its samples cannot be found")


def _plan(file: File, gain: int, picks: Sequence[int], start: int, stop: int) -> Load:
    return partial(_read, file, gain, list(picks), start, stop)


def _read(file: File, gain: int, picks: list[int], start: int, stop: int) -> np.ndarray:
    with _sound(file) as sound:
        stop = min(stop, sound.frames)
        values = np.empty((len(picks), max(stop - start, 0)))
        sound.seek(min(start, stop))
        step = max(BATCH_BYTES // 8 // sound.channels, 1)
        for at in range(0, stop - start, step):
            block = sound.read(min(step, stop - start - at), always_2d=True)
            np.multiply(block[:, picks].T, gain, out=values[:, at : at + step])
    return values


def _marker_file(file: File) -> File | None:
    try:
        return file.beside(f"{PureWindowsPath(file.path).stem}-events.txt")
    except NotFoundError:
        return None


def _events(markers: File) -> list[Event]:
    lines = re.findall(r"(?m)^([^#\n].*?),\s*(\d+\.?\d*)\s*$", decoded(markers.read()))
    events = [Event(float(at), 0.0, label.strip()) for label, at in lines]
    return later(markers, "marker", events.copy)()
