"""Compressed bytes, unpacked within a limit."""

import zlib
from collections.abc import Iterator
from typing import Any

from emgxr.errors import EmgError
from emgxr.formats.files import File
from emgxr.formats.recording import MOST_UNPACKED

GZIP = b"\x1f\x8b"
MOST_PACKING = 1032  # No zlib stream unpacks to more than this many times its size.
_PIECE = 2**22
# Up to this size, unpacking at once can do no harm.
_HARMLESS = 2**26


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
