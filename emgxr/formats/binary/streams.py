"""A file's bytes as libraries want them, and compressed bytes unpacked within a limit."""

import io
import zlib
from collections.abc import Iterator
from typing import Any

from emgxr.errors import EmgError
from emgxr.formats.files import File
from emgxr.formats.recording import MOST_UNPACKED

GZIP = b"\x1f\x8b"
_PIECE = 2**22
# Up to this size, unpacking at once can do no harm.
_HARMLESS = 2**26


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


def open_stream(file: File) -> Any:
    """A buffered stream of the kind that libraries test for, with a position of its own."""
    return io.BufferedReader(_Ranges(file), 2**18) if file.system else file.open()


def check_unpacked(file: File, size: int) -> None:
    """Refuse a part that can only be read whole, if it would not be safe to hold."""
    if size > MOST_UNPACKED:
        raise EmgError(
            f"{file.name}: it unpacks to more than the limit of {MOST_UNPACKED / 2**30:g} GiB. "
            "Save it without compression, or in parts."
        )


def inflated_pieces(file: File, start: int, stop: int) -> Iterator[bytes]:
    """The content of a zlib stream, a few megabytes at a time."""
    inflater = zlib.decompressobj()
    for at in range(start, stop, _PIECE // 4):
        data = file.read(at, min(at + _PIECE // 4, stop))
        while piece := inflater.decompress(data, _PIECE):
            yield piece
            data = inflater.unconsumed_tail
        if inflater.eof:
            return
    raise ValueError("its compressed part ends early")


def read_within_limit(file: File, source: Any) -> bytes:
    """All of a stream that unpacks. A large one is measured first, which takes no memory."""
    data = source.read(_HARMLESS + 1)
    if len(data) <= _HARMLESS:
        return data
    size, data = len(data), b""
    while piece := source.read(_PIECE):
        size += len(piece)
        check_unpacked(file, size)
    source.seek(0)
    return source.read(size)
