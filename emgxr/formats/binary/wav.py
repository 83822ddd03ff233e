"""WAV, through soundfile. Whole-number samples stay counts, since the format has no unit."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import PureWindowsPath
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from emgxr.errors import NotFoundError, require
from emgxr.formats.binary import faults
from emgxr.formats.binary.frames import BATCH_BYTES
from emgxr.formats.binary.header_text import decoded, unique_names
from emgxr.formats.binary.stretches import Checked, Load, later
from emgxr.formats.files import File
from emgxr.formats.recording import Channel, Event, Recording

_KIND = "WAV"
# soundfile divides counts by these. Companded samples decode to 16 bits.
_FULL_SCALE = {"FLOAT": 1, "DOUBLE": 1, "PCM_U8": 2**7, "PCM_24": 2**23, "PCM_32": 2**31}
# What a recorder writes as the size of the samples until it closes the file.
_OPEN_SIZES = (2**31 - 1, 2**32 - 1)
_LONGEST_NOTE = 1024


class _Unbounded:
    """A stream that shows the header as if it left the size of the samples open."""

    def __init__(self, stream: BinaryIO, size_at: int) -> None:
        self.stream, self.size_at = stream, size_at
        self.seek, self.tell = stream.seek, stream.tell

    def read(self, size: int) -> bytes:
        first, data = self.tell(), bytearray(self.stream.read(size))
        for at in (*range(4, 8), *range(self.size_at, self.size_at + 4)):
            if first <= at < first + len(data):
                data[at - first] = 0xFF
        return bytes(data)


class _Sound(NamedTuple):
    file: File
    size_at: int | None  # Where the header gives too small a size.

    @contextmanager
    def opened(self) -> Iterator[Any]:
        file, at = self
        soundfile = require("soundfile", "formats", f"{file.name}: reading WAV")
        with file.open() as stream:
            try:
                with soundfile.SoundFile(_Unbounded(stream, at) if at else stream) as sound:
                    yield sound
            except soundfile.LibsndfileError as error:
                raise ValueError(error.error_string) from error


def read(file: File, rate: float | None) -> Recording:
    """Open a WAV file, with the markers that Spike Recorder writes beside it."""
    with faults.understood(file, _KIND):
        begin, stated = _samples_at(file)
        present = file.size - begin
        short = stated < present and _are_samples(file, begin + stated + stated % 2)
        source = _Sound(file, begin - 4 if short else None)
        with source.opened() as sound:
            length, count, found = sound.frames, sound.channels, float(sound.samplerate)
            gain, subtype = _FULL_SCALE.get(sound.subtype, 2**15), sound.subtype_info
    if not length:
        faults.check_size(file, begin + stated * (stated not in _OPEN_SIZES))
        raise faults.empty(file, _KIND)
    wrong = (
        f"its header counts {stated:,} bytes of samples, and it has {present:,}. The "
        f"{length / found:g} s that it holds are read. Check that the recording was no longer."
    )
    markers = _marker_file(file)
    return Recording(
        f"WAV ({subtype})",
        tuple(Channel(name, length, found) for name in unique_names([None] * count)),
        Checked(file, _KIND, partial(_plan, source, gain)),
        warnings=(wrong,) if stated not in _OPEN_SIZES and (short or stated > present) else (),
        events=partial(_events, markers) if markers else list,
        companions=(PureWindowsPath(markers.name).name,) if markers else (),
    )


def _samples_at(file: File) -> tuple[int, int]:
    """Where the samples begin, and their stated size. libsndfile says nothing of a wrong one."""
    head = file.read(0, 36)
    if head[:4] not in (b"RIFF", b"RIFX", b"RF64", b"BW64") or head[8:12] != b"WAVE":
        raise faults.wrong_beginning(file, _KIND)
    order: Any = "big" if head[:4] == b"RIFX" else "little"
    with file.open() as stream:
        stream.seek(12)
        while len(chunk := stream.read(8)) == 8 and chunk[:4].isascii() and chunk[0]:
            size = int.from_bytes(chunk[4:], order)
            if chunk[:4] == b"data":
                size = int.from_bytes(head[28:], order) if head[12:16] == b"ds64" else size
                return stream.tell(), size
            stream.seek(size + size % 2, 1)
    raise faults.damaged(file, _KIND, "its samples cannot be found")


def _are_samples(file: File, at: int) -> bool:
    """Whether what follows the counted samples is more of them, and not notes or padding."""
    tail = file.read(at, at + _LONGEST_NOTE)
    if len(tail) < _LONGEST_NOTE or not tail.strip(b"\0") or tail[:3] in (b"ID3", b"TAG"):
        return False
    # A writer may leave out the byte that pads an odd size.
    return not any(_is_chunk(file, place) for place in (at, at - 1))


def _is_chunk(file: File, at: int) -> bool:
    head = file.read(at, at + 8)
    size = min(int.from_bytes(head[4:], "little"), int.from_bytes(head[4:], "big"))
    return bool(re.match(rb"[ -~]{4}", head)) and at + 8 + size <= file.size


def _plan(source: _Sound, gain: int, picks: Sequence[int], start: int, stop: int) -> Load:
    return partial(_read, source, gain, list(picks), start, stop)


def _read(source: _Sound, gain: int, picks: list[int], start: int, stop: int) -> np.ndarray:
    with source.opened() as sound:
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
