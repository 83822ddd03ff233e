"""The header and the parameters of a C3D file, in the numbers of any of its three processors.

The libraries either read every frame along with these, or refuse sound files, such as those at
59.94 frames a second or with a parameter that is written twice.
"""

import math
import struct
from collections.abc import Iterator
from itertools import count, takewhile
from typing import NamedTuple

import numpy as np

from emgxr.formats.binary import faults
from emgxr.formats.binary.frames import from_dec
from emgxr.formats.binary.header_text import decoded, trimmed
from emgxr.formats.files import File

KIND = "C3D"
BLOCK = 512
WRAP = 2**16  # Counts have 16 bits.
_FLOATS = {84: "<f4", 85: "dec", 86: ">f4"}  # Intel, DEC and MIPS.
_TEXT, _FLOAT = -1, 4
_MOST_HEADER_EVENTS = 18


class _Parameter(NamedTuple):
    kind: int  # The bytes of each entry, or -1 for text.
    shape: tuple[int, ...]  # The first axis runs fastest.
    data: bytes


class Parameters:
    """Parameters by names such as "ANALOG:RATE". Of one that is repeated, the first counts."""

    def __init__(self, file: File) -> None:
        self._head = file.read(0, BLOCK)
        if self._head[1:2] != b"P" or not self._head[0]:
            raise faults.wrong_beginning(file, KIND)
        at = (self._head[0] - 1) * BLOCK
        faults.check_size(file, at + BLOCK)
        _, _, blocks, processor = file.read(at, at + 4)
        if processor not in _FLOATS:
            raise faults.damaged(file, KIND, f"it names the unknown processor {processor}")
        self.float_word = _FLOATS[processor]
        self.order = ">" if self.float_word == ">f4" else "<"
        words = struct.unpack_from(f"{self.order}10H", self._head)
        self.points, self.analog_words, self.first_frame, self.last_frame = words[1:5]
        self.data_offset, self.samples_in_frame = (words[8] - 1) * BLOCK, words[9]
        if self.data_offset <= at:
            raise faults.damaged(file, KIND, "its header does not say where the samples are")
        # Some writers count too few blocks of parameters.
        section = file.read(at + 4, max(at + blocks * BLOCK, self.data_offset))
        self._found: dict[str, _Parameter] = {}
        self.contradicted: list[str] = []
        for name, parameter in _named(section, self.order):
            if self._found.setdefault(name, parameter) != parameter:
                self.contradicted.append(name)

    def __contains__(self, name: str) -> bool:
        return name in self._found

    def has_group(self, group: str) -> bool:
        return any(name.startswith(f"{group}:") for name in self._found)

    def shape(self, name: str) -> tuple[int, ...]:
        return self._found[name].shape if name in self else ()

    def numbers(self, name: str) -> np.ndarray:
        arrays = [np.empty(0)]
        for part in self._parts(name):
            if part.kind == _FLOAT:
                arrays.append(self._floats(part.data))
            elif part.kind != _TEXT:
                arrays.append(np.frombuffer(part.data, f"{self.order}i{part.kind}"))
        return np.concatenate(arrays)

    def number(self, name: str, default: float = 0.0) -> float:
        return float(np.append(self.numbers(name), default)[0])

    def whole(self, name: str) -> int:
        """A count, which is unsigned whatever its type says, or 0 if it is absent."""
        value = int(self.number(name))
        return value % WRAP if value < 0 else value

    def texts(self, name: str, size: int | None = None) -> list[str]:
        texts = []
        for part in self._parts(name):
            width = part.shape[0] if part.shape else 1
            cells = (part.data[at : at + width] for at in range(0, len(part.data), width))
            texts += [trimmed(decoded(cell)) for cell in cells]
        return texts if size is None else (texts + [""] * size)[:size]

    @property
    def point_scale(self) -> float:
        """Below 0 if the frames hold floats."""
        return self.number("POINT:SCALE", self._floats(self._head[12:16])[0])

    @property
    def frame_rate(self) -> float:
        return shortest(self.number("POINT:RATE", self._floats(self._head[20:24])[0]))

    def header_events(self) -> list[tuple[float, str]]:
        size = min(struct.unpack_from(f"{self.order}H", self._head, 300)[0], _MOST_HEADER_EVENTS)
        times = self._floats(self._head[304 : 304 + 4 * size])
        labels = (self._head[at : at + 4] for at in range(396, 396 + 4 * size, 4))
        return [(shortest(t), trimmed(decoded(s))) for t, s in zip(times, labels, strict=True)]

    def _floats(self, data: bytes) -> np.ndarray:
        if self.float_word == "dec":
            return from_dec(np.frombuffer(data, "<u4"))
        return np.frombuffer(data, self.float_word)

    def _parts(self, name: str) -> list[_Parameter]:
        """A parameter holds at most 255 entries. The rest follow in NAME2, NAME3 and so on."""
        names = takewhile(self.__contains__, (f"{name}{k if k > 1 else ''}" for k in count(1)))
        return [self._found[name] for name in names if self._found[name].data]


def shortest(value: float) -> float:
    """The decimal number that a 32-bit float stands for."""
    return float(str(np.float32(value)))


def _entries(section: bytes, order: str) -> Iterator[tuple[int, str, int]]:
    """The group's number, the name, and where the content begins. Groups have numbers below 0."""
    at = 0
    while at + 2 <= len(section):
        letters, group = struct.unpack_from("bb", section, at)
        link = at + 2 + abs(letters)  # The sign only locks it against editing.
        if not letters or not group or link + 2 > len(section):
            return
        yield group, section[at + 2 : link].decode("latin-1").strip().upper(), link + 2
        (step,) = struct.unpack_from(f"{order}H", section, link)
        if not step:
            return
        at = link + step


def _named(section: bytes, order: str) -> Iterator[tuple[str, _Parameter]]:
    entries = list(_entries(section, order))
    groups = {-group: name for group, name, _ in reversed(entries) if group < 0}
    for group, name, at in entries:
        if group not in groups or at + 2 > len(section):
            continue
        kind, axes = struct.unpack_from("bB", section, at)
        shape = tuple(section[at + 2 : at + 2 + axes])
        start, size = at + 2 + axes, abs(kind) * math.prod(shape)
        if kind in (_TEXT, 1, 2, _FLOAT) and start + size <= len(section):
            yield f"{groups[group]}:{name}", _Parameter(kind, shape, section[start : start + size])
        elif groups[group] == "ANALOG" and name in ("SCALE", "GEN_SCALE", "OFFSET"):
            raise ValueError(f"ANALOG:{name} is garbled")
