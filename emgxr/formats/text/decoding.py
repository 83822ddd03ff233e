"""The bytes of a text file: unpacked, in blocks of whole lines, and what encoding they are in."""

import codecs
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from emgxr.errors import EmgError
from emgxr.formats.files import File
from emgxr.formats.recording import LONGEST_LINE

BLOCK = 2**18
_BETWEEN_MARKS = 2**24
# EMG packs to a third or so, and a file of empty channels to a fiftieth.
_ALWAYS_UNPACKED, _MOST_PACKING = 2**27, 200
_GZIP = b"\x1f\x8b"
_LINE = re.compile(r"[^\r\n]*(?:\r{0,2}\n|\r)|[^\r\n]+")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Code pages are not marked, but the way that one spells "µV" gives it away.
_MICROVOLTS = {b"\xa6\xccV": "gbk", b"\x83\xcaV": "cp932", b"\xa5\xecV": "cp949"}


@dataclass(frozen=True, slots=True)
class Source:
    """Offsets count the bytes of the text as it was before any packing."""

    file: File
    encoding: str = "utf-8"
    origin: int = 0  # Past the byte-order mark.
    packed: bool = False
    render: Callable[[], bytes] | None = None  # Makes the text, where the file itself is none.

    @property
    def wide(self) -> bool:
        return self.encoding.startswith(("utf-16", "utf-32"))

    def read(self, start: int, stop: int) -> bytes:
        if self.render:
            return self.render()[start:stop]
        if not self.packed:
            return self.file.read(start, stop)
        data = bytearray()
        for piece in _unpack(self.file, start):
            data += piece[: stop - start - len(data)]
            if len(data) == stop - start:
                break
        return bytes(data)

    def blocks(self, start: int) -> Iterator[bytes]:
        """Everything from `start` on, cut after line ends."""
        rest = b""
        for piece in self._pieces(start):
            rest += piece
            if len(rest) < BLOCK:
                continue
            if cut := self._last_line_end(rest):
                yield rest[:cut]
                rest = rest[cut:]
            elif len(rest) > 4 * LONGEST_LINE:
                raise self.line_too_long()
        if rest:
            yield rest

    def narrow(self, raw: bytes) -> bytes:
        """The same text with one byte to each digit, separator and line end."""
        return raw.decode(self.encoding, "replace").encode() if self.wide else raw

    def decode(self, narrow: bytes) -> str:
        return narrow.decode("utf-8" if self.wide else self.encoding, "replace")

    def lines(self, raw: bytes) -> list[str]:
        """The lines with their ends, in a form from which `size` recovers the length."""
        return _LINE.findall(raw.decode(self.encoding, self._errors))

    def size(self, lines: list[str]) -> int:
        return len("".join(lines).encode(self.encoding, self._errors))

    def line_too_long(self) -> EmgError:
        return EmgError(
            f"{self.file.name}: a line is longer than the limit of {LONGEST_LINE:,} characters. "
            "Write one row to a sample and one column to a channel."
        )

    @property
    def _errors(self) -> str:
        return "replace" if self.wide else "surrogateescape"

    def _pieces(self, start: int) -> Iterator[bytes]:
        if self.packed:
            yield from _unpack(self.file, start)
        elif self.render:
            text = self.render()
            yield from (text[at : at + BLOCK] for at in range(start, len(text), BLOCK))
        else:
            with self.file.open() as stream:
                stream.seek(start)
                for at in range(start, self.file.size, BLOCK):
                    yield stream.read(min(BLOCK, self.file.size - at))

    def _last_line_end(self, raw: bytes) -> int:
        for end, spared in (("\n", 0), ("\r", 8)):  # A last CR may be the start of a CR LF.
            mark, stop = end.encode(self.encoding), len(raw) - spared
            while (at := raw.rfind(mark, 0, stop)) >= 0:
                if at % len(mark) == 0:
                    return at + len(mark)
                stop = at + len(mark) - 1
        return 0


def check_encoding(encoding: object) -> str:
    """Python's own name for an encoding in which a table can be written."""
    try:
        name = codecs.lookup(encoding).name.removesuffix("-sig")  # type: ignore[arg-type]
        if name.startswith(("utf-16", "utf-32")) or "0.+,\t\n".encode(name) == b"0.+,\t\n":
            b"0".decode(name, "replace")
            return name
    except (LookupError, TypeError, ValueError):
        pass
    raise EmgError(
        f'encoding={encoding!r} is not known. Give one such as "utf-8", "cp1252" (Western), '
        '"cp1251" (Cyrillic), "gbk" (Chinese), "shift_jis" (Japanese) or "cp949" (Korean).'
    )


def open_source(file: File, size: int, given: str | None = None) -> tuple[Source, bytes]:
    """The file, and about the first `size` bytes of its text. A byte-order mark beats `given`."""
    source, head = Source(file), file.read(0, size)
    if head.startswith(_GZIP):
        source = Source(file, packed=True)
        head = source.read(0, size)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return replace(source, encoding=encoding, origin=len(mark)), head[len(mark) :]
    if given in ("utf-16", "utf-32"):
        given += "-le" if head[:1].strip(b"\0") else "-be"
    if given or (head.isascii() and b"\0" not in head):
        return replace(source, encoding=given) if given else source, head
    return replace(source, encoding=_unmarked_encoding(head)), head


def _unmarked_encoding(head: bytes) -> str:
    even, odd = head[:512:2].count(0), head[1:512:2].count(0)
    if max(even, odd) > len(head[:512]) / 4 > 8 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        text = head.decode(errors="replace")
        if len(re.findall(r"[^\0-\x7f\ufffd]", text)) >= text.count("\ufffd"):
            return "utf-8"  # With a stray byte.
        return next((page for mark, page in _MICROVOLTS.items() if mark in head), "cp1252")
    return "utf-8"


@lru_cache(maxsize=8)
def _marks(path: str, version: str, size: int) -> list[tuple[int, int, Any]]:
    """Where unpacking can resume, so that late stretches need not start from the first byte."""
    return [(0, 0, zlib.decompressobj(31))]


def _unpack(file: File, start: int) -> Iterator[bytes]:
    marks = _marks(file.path, file.version, file.size)
    made, used, state = max((mark for mark in marks if mark[0] <= start), key=lambda m: m[0])
    state = state.copy()
    with file.open() as stream:
        stream.seek(used)
        while packed := stream.read(2**15):
            used += len(packed)
            while packed := packed.lstrip(b"\0") if state.eof else packed:
                state = zlib.decompressobj(31) if state.eof else state
                try:
                    text = state.decompress(packed)
                except zlib.error:
                    raise _damaged(file) from None
                for at in range(max(start - made, 0), len(text), BLOCK):
                    yield text[at : at + BLOCK]
                made, packed = made + len(text), state.unused_data
            check_packing(file, made, used)
            if made > marks[-1][0] + _BETWEEN_MARKS and not state.eof:
                marks.append((made, used, state.copy()))
    if not state.eof:
        raise _damaged(file)


def check_packing(file: File, unpacked: int, packed: int) -> None:
    """Refuse a small file that would unpack to a vast one."""
    if unpacked > max(_ALWAYS_UNPACKED, _MOST_PACKING * packed):
        raise EmgError(
            f"{file.name}: it unpacks to more than {_MOST_PACKING} times its size, which is past "
            "the limit, and unlike any recording. If it is one, unpack it or save it as CSV."
        )


def _damaged(file: File) -> EmgError:
    return EmgError(f"{file.name}: the gzip data are damaged or cut short. Copy the file again.")
