"""MAT-files up to version 7, through SciPy. A variable is read whole, and only when needed."""

import io
import struct
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.io import matlab

from emgxr.formats.binary import faults
from emgxr.formats.binary.arrays.tree import (
    DEEPEST,
    Cut,
    Numbers,
    Opaque,
    Path,
    Where,
    cells,
    in_memory,
    rows_of_text,
)
from emgxr.formats.binary.cache import remembered
from emgxr.formats.binary.unpacking import check_unpacked
from emgxr.formats.files import File

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 3, 4, 5, 17
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX = 0x800


class _Key(NamedTuple):
    span: tuple[int, int] | None  # The variable's bytes. Version 4 is read as a whole file.
    path: Path

    @staticmethod
    @contextmanager
    def opened(file: File, *, again: bool) -> Iterator[Cut]:
        @cache
        def variable(span: tuple[int, int] | None) -> dict[str, Any]:
            load = partial(_load, file, span)
            return remembered(file, span, load) if again else load()[0]

        def cut(key: _Key, where: Where) -> np.ndarray:
            found: Any = variable(key.span)
            for step in key.path:
                found = found[step] if isinstance(step, str) else found.ravel("F")[step]
            return found[where]

        yield cut


def variables(file: File) -> dict[str, Any]:
    """The tree of a file. Plain arrays are not read until their values are asked for."""
    if is_version_4(file):
        return {name: _node(value, None, (name,)) for name, value in _load(file, None)[0].items()}
    found: dict[str, Any] = {}
    for span in _spans(file):
        name, shape = _plain_array(file, span)
        if shape:
            whole = cache(partial(_load, file, span))
            found[name] = Numbers(shape, _Key(span, (name,)), partial(_cut, whole, name))
        elif span[0] != _objects_at(file):
            loaded = _load(file, span)[0].items()
            found |= {name: _node(value, span, (name,)) for name, value in loaded}
    return found


def is_version_4(file: File) -> bool:
    return b"\0" in file.read(0, 4)


def check_objects(file: File) -> None:
    """The content of all objects lies in one variable of bytes, which are a MAT-file in turn."""
    order = _order(file)
    span = next((span for span in _spans(file) if span[0] == _objects_at(file)), None)
    if not span:
        raise ValueError("the content of its tables is missing")
    data = _checked(file, span)
    at = 8
    for _ in range(3):  # Its flags, its shape and its name.
        at = _element(data, at, order)[3]
    inner = data[slice(*_element(data, at, order)[1:3])]
    _check_matrix(inner, *_element(inner, 8, order)[1:3], order)


def _objects_at(file: File) -> int:
    return struct.unpack(f"{_order(file)}Q", file.read(116, 124))[0]


def _cut(whole: Callable[[], Any], name: str, where: Where) -> np.ndarray:
    return whole()[0][name][where]


def _order(file: File) -> str:
    return "<" if file.read(_HEADER - 2, _HEADER) == b"IM" else ">"


def _spans(file: File) -> Iterator[tuple[int, int]]:
    order, at = _order(file), _HEADER
    while (tag := file.read(at, at + 8)).strip(b"\0"):
        faults.check_size(file, at + 8)
        end = at + 8 + struct.unpack(f"{order}II", tag)[1]
        faults.check_size(file, end)
        yield at, end
        at = end


def _is_compressed(data: bytes, order: str) -> bool:
    return struct.unpack_from(f"{order}I", data)[0] == _COMPRESSED


def _plain_array(file: File, span: tuple[int, int]) -> tuple[str, tuple[int, ...]]:
    """The name of a variable and, if it holds real numbers, its shape."""
    order, data = _order(file), file.read(span[0], min(span[0] + 4096, span[1]))
    if _is_compressed(data, order):
        data = zlib.decompressobj().decompress(data[8:], 1024)
    flags = struct.unpack_from(f"{order}I", data, 16)[0]
    if flags & 0xFF not in _NUMERIC_CLASSES or flags & _COMPLEX:
        return "", ()
    _, start, stop, after = _element(data, 24, order)
    shape = tuple(np.frombuffer(data[start:stop], f"{order}i4").tolist())
    _, start, stop, _ = _element(data, after, order)
    name = data[start:stop].decode("latin-1")
    return name, shape if name and min(shape) > 0 else ()


def _element(data: bytes, at: int, order: str) -> tuple[int, int, int, int]:
    """An element's type, where its content starts and stops, and where the next one begins."""
    kind, size = struct.unpack_from(f"{order}II", data, at)
    if kind >> 16:
        return kind & 0xFFFF, at + 4, at + 4 + (kind >> 16), at + 8
    return kind, at + 8, at + 8 + size, at + 8 + size + -size % 8


def _check_matrix(data: bytes, start: int, stop: int, order: str, depth: int = 0) -> None:
    """SciPy trusts the tags in a file, and a wrong one can end the whole process."""
    if start == stop:
        return
    parts, at = [], start
    while at + 8 <= min(stop, len(data)):
        kind, first, last, at = _element(data, at, order)
        if kind not in _PLAIN_TYPES and (kind != _MATRIX or depth > 4 * DEEPEST):
            raise ValueError(f"it has an element of the unknown type {kind}")
        if kind == _MATRIX:
            _check_matrix(data, first, last, order, depth + 1)
        parts.append((kind, first, last))
    flags = struct.unpack_from(f"{order}I", data, start + 8)[0]
    if at < stop or parts[0][1:] != (start + 8, start + 16) or not _fits(data, flags, parts, order):
        raise ValueError("a variable's parts do not fit together")


def _fits(data: bytes, flags: int, parts: Sequence[tuple[int, int, int]], order: str) -> bool:
    """Whether an array has the parts that SciPy will expect of its class."""
    kind, nested = flags & 0xFF, [part[0] == _MATRIX for part in parts]
    if kind == _OPAQUE:
        return nested == [False] * 4 + [True]
    shape = np.frombuffer(data[slice(*parts[1][1:])], f"{order}i4")
    if not 2 <= shape.size <= 32 or shape.min() < 0:
        return False
    count = float(shape.prod(dtype=float))
    if kind in (_CHAR, _SPARSE, *_NUMERIC_CLASSES):
        least = (6 if kind == _SPARSE else 4) + bool(flags & _COMPLEX)
        return len(parts) == least and not any(nested) and (kind == _SPARSE or count <= len(data))
    if kind not in (_CELL, _STRUCT, _OBJECT):
        return nested == [False] * 3 + [True]
    if kind == _CELL:
        return sum(nested) == count
    (_, at, _), (_, first, last) = parts[kind + 1 : kind + 3]
    fields = (last - first) // max(struct.unpack_from(f"{order}i", data, at)[0], 1)
    return sum(nested) == count * fields and count <= len(data)


def _checked(file: File, span: tuple[int, int]) -> bytes:
    """A variable's bytes, unpacked, and safe to give to a library."""
    order, data = _order(file), file.read(*span)
    if _is_compressed(data, order):
        packed = memoryview(data)[8:]
        size = 8 + struct.unpack_from(f"{order}I", zlib.decompressobj().decompress(packed, 8), 4)[0]
        check_unpacked(file, size)
        # A little more is asked for, so that zlib comes to its checksum.
        data = zlib.decompressobj().decompress(packed, size + 8)
        if len(data) < size:
            raise ValueError("a variable ends early")
    _check_matrix(data, *_element(data, 0, order)[1:3], order)
    return data


def _load(file: File, span: tuple[int, int] | None) -> tuple[dict[str, Any], int]:
    if span:
        data = file.read(0, _HEADER) + _checked(file, span)
        # SciPy would take each 16-bit letter for a byte of UTF-8.
        codec = "utf-16-le" if _order(file) == "<" else "utf-16-be"
        loaded = matlab.loadmat(io.BytesIO(data), uint16_codec=codec)
    else:
        loaded = matlab.loadmat(io.BytesIO(data := file.read()))
    loaded = {_own_name(name, value): value for name, value in loaded.items() if name[:2] != "__"}
    if any(isinstance(value, str) for value in loaded.values()):
        raise faults.damaged(file, "MATLAB", "a variable cannot be read")
    return loaded, len(data)


def _own_name(name: str, value: Any) -> str:
    """SciPy may call every object "None", and keep its name in its first field."""
    return _text(value[0][0]) if name == "None" and isinstance(value, matlab.MatlabOpaque) else name


def _text(field: Any) -> str:
    return field if isinstance(field, str) else bytes(field).decode("latin-1")


def _node(value: Any, span: tuple[int, int] | None, path: Path) -> Any:
    if isinstance(value, matlab.MatlabOpaque):
        return Opaque(_text(value[0][-2]))  # Its class comes before its content.
    if (
        type(value) not in (np.ndarray, matlab.MatlabObject)
        or not value.size
        or len(path) > 2 * DEEPEST
    ):
        return None
    if value.dtype.kind in "biuf":
        return in_memory(value, _Key(span, path))
    if value.dtype.kind == "U":
        return rows_of_text(map(str, value.ravel()))
    items = enumerate(value.ravel("F"))
    if names := value.dtype.names:
        structs = ({n: _node(item[n], span, (*path, k, n)) for n in names} for k, item in items)
        return cells(structs, value.shape)
    if value.dtype.kind == "O":
        return cells((_node(item, span, (*path, k)) for k, item in items), value.shape)
    return None
