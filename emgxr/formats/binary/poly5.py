"""TMSi's Poly5: blocks of one size, each with a heading and then a frame for every sample."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from emgxr.formats.binary import faults
from emgxr.formats.binary.frames import BATCH_BYTES
from emgxr.formats.binary.header_text import decoded, trimmed, unique_names
from emgxr.formats.binary.stretches import Checked, Load, later
from emgxr.formats.binary.triggers import trigger_events
from emgxr.formats.files import File
from emgxr.formats.recording import Channel, Recording

_KIND = "Poly5"
# After the version: two rates, signals, samples, samples in a block, its bytes, and compression.
_HEADER = struct.Struct("<83xHHxHI18x4xHHH64x")
# The name, the unit, the range in that unit, and the range of the stored values.
_SIGNAL = struct.Struct("<41p4x11p4f64x")
_HEADING = 86
_VERSION_AT = {203: 31, 204: 32}
_TRIGGERS = {"triggers", "trigger", "digi"}
_HOUSEKEEPING = {"counter", "saw", "sawtooth", "status"}  # Here "status" is the amplifier's own.


class _Column(NamedTuple):
    name: str
    unit: str
    word: str
    at: int  # Its first byte in a frame.
    gain: float
    offset: float


@dataclass(frozen=True, slots=True)
class _Blocks:
    file: File
    offset: int
    frame: int  # Bytes.
    each: int  # Frames in a block.

    @property
    def size(self) -> int:
        return _HEADING + self.each * self.frame

    def end_of(self, samples: int) -> int:
        """The last block may stop after its last sample."""
        whole, rest = divmod(samples - 1, self.each)
        return self.offset + whole * self.size + _HEADING + (rest + 1) * self.frame

    def read(self, columns: list[_Column], start: int, stop: int) -> np.ndarray:
        values = np.empty((len(columns), max(stop - start, 0)))
        step = max(BATCH_BYTES // self.size, 1) * self.each
        for first in range(start - start % self.each, stop, step):
            low, high = max(first, start), min(first + step, stop)
            data = self.file.read(self.offset + first // self.each * self.size, self.end_of(high))
            data += bytes(-len(data) % self.size)
            shape, strides = (len(data) // self.size, self.each), (self.size, self.frame)
            for row, column in zip(values, columns, strict=True):
                words = np.ndarray(shape, column.word, data, _HEADING + column.at, strides)
                row[low - start : high - start] = words.ravel()[low - first : high - first]
        values *= [[column.gain] for column in columns]
        values += [[column.offset] for column in columns]
        return values


def read(file: File, rate: float | None) -> Recording:
    """Open a file of version 2.03 or 2.04."""
    with faults.understood(file, _KIND):
        at = _header_at(file)
        faults.check_size(file, at + _HEADER.size)
        sampled, stored, signals, length, each, size, packed = _HEADER.unpack(
            file.read(at, at + _HEADER.size)
        )
        if packed:
            raise faults.unsupported(file, "compressed Poly5 files", "Export it as EDF.")
        faults.check_channel_count(file, _KIND, signals)
        offset = at + _HEADER.size + signals * _SIGNAL.size
        faults.check_size(file, offset)
        columns = _columns(file.read(at + _HEADER.size, offset))
        blocks = _Blocks(file, offset, 2 * signals, each)
        if not each * signals or each * blocks.frame % 2**16 != size:
            raise faults.damaged(file, _KIND, f"its blocks do not suit {len(columns)} channels")
        length, warnings = _counted(blocks, length)
        found = _rate(file, sampled, stored, rate)
    names = unique_names(column.name for column in columns)
    channels = [_channel(n, c.unit, length, found) for n, c in zip(names, columns, strict=True)]
    plan = partial(_plan, blocks, columns, length)
    triggers = [k for k, channel in enumerate(channels) if channel.codes]
    return Recording(
        "TMSi Poly5",
        tuple(channels),
        Checked(file, _KIND, plan),
        warnings=warnings,
        events=later(file, _KIND, partial(trigger_events, plan, triggers, length, found)),
    )


def _header_at(file: File) -> int:
    head = file.read(0, 34)
    if not head.startswith(b"POLY SAMPLE FILE"):
        raise faults.wrong_beginning(file, _KIND)
    faults.check_size(file, 34)
    for version, at in _VERSION_AT.items():
        if head[at : at + 2] == version.to_bytes(2, "little"):
            return at
    raise faults.unsupported(file, "Poly5 versions but 2.03 and 2.04", "Export it as EDF.")


def _columns(descriptions: bytes) -> list[_Column]:
    """The format counts 16-bit signals, so a 32-bit float is described twice: (Lo) and (Hi)."""
    columns = []
    for k, (name, unit, low, high, least, most) in enumerate(_SIGNAL.iter_unpack(descriptions)):
        if name.startswith(b"(Hi)"):
            continue
        word = "<f4" if name.startswith(b"(Lo)") else "<i2"
        gain = (high - low) / (most - least) if most != least and high != low else None
        texts = (trimmed(decoded(text)) for text in (name.removeprefix(b"(Lo)"), unit))
        scale = (gain, low - least * gain) if gain else (1.0, 0.0)
        columns.append(_Column(next(texts), next(texts), word, 2 * k, *scale))
    if sum(np.dtype(c.word).itemsize for c in columns) * _SIGNAL.size != 2 * len(descriptions):
        raise ValueError("the halves of its channels do not pair up")
    return columns


def _counted(blocks: _Blocks, stated: int) -> tuple[int, tuple[str, ...]]:
    whole, rest = divmod(blocks.file.size - blocks.offset, blocks.size)
    if stated:
        faults.check_size(blocks.file, blocks.end_of(stated))
        spare = whole - -(-stated // blocks.each)
        more = f"the header counts {stated:,} samples, so {spare} blocks after them were not read."
        return stated, (more,) if spare > 1 else ()
    present = whole * blocks.each + max(rest - _HEADING, 0) // blocks.frame
    if not present:
        raise faults.empty(blocks.file, _KIND)
    return present, (f"it was never closed. The {present:,} samples that it holds are read.",)


def _rate(file: File, sampled: int, stored: int, asked: float | None) -> float:
    if stored in (0, sampled):
        return faults.checked_rate(file, _KIND, sampled)
    if asked is None:
        raise faults.two_rates(
            file, f"it was sampled at {sampled} Hz and stored at {stored}", stored
        )
    return asked


def _channel(name: str, unit: str, length: int, rate: float) -> Channel:
    if name.lower() in _TRIGGERS | _HOUSEKEEPING:
        return Channel(name, length, rate, unit or None, False, codes=name.lower() in _TRIGGERS)
    return Channel(name, length, rate, unit or None)


def _plan(
    blocks: _Blocks, every: list[_Column], length: int, picks: Sequence[int], start: int, stop: int
) -> Load:
    start, stop = min(start, length), min(stop, length)
    return partial(blocks.read, [every[k] for k in picks], start, stop)
