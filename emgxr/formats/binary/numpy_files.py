"""NumPy's .npy and .npz. Arrays are read by range unless compressed, and nothing is unpickled."""

import math
import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import PureWindowsPath
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from emgxr.formats.binary import arrays, faults
from emgxr.formats.binary.arrays.contiguous import Contiguous
from emgxr.formats.binary.arrays.series import as_recording
from emgxr.formats.binary.arrays.tree import (
    LONGEST_TEXT,
    Cut,
    Numbers,
    Opaque,
    Table,
    Where,
    as_matrix,
    cut_from,
    text_node,
)
from emgxr.formats.binary.cache import remembered
from emgxr.formats.binary.unpacking import check_unpacked
from emgxr.formats.files import File
from emgxr.formats.recording import Recording

_KIND = "NumPy"


class _Deflated(NamedTuple):
    file: File
    member: str
    field: str | None = None

    @staticmethod
    @contextmanager
    def opened(file: File, *, again: bool) -> Iterator[Cut]:
        yield _Deflated.cut

    def cut(self, where: Where) -> np.ndarray:
        array = remembered(self.file, self.member, self._load)
        return cut_from(array[self.field] if self.field else array, where)

    def _load(self) -> tuple[np.ndarray, int]:
        with self.file.open() as stream, zipfile.ZipFile(stream) as archive:
            check_unpacked(self.file, archive.getinfo(self.member).file_size)
            with archive.open(self.member) as part:
                array = npy.read_array(part, allow_pickle=False)
        return array, array.nbytes


def read(file: File, rate: float | None) -> Recording:
    """Open one array, or an archive of named arrays."""
    with faults.understood(file, _KIND), np.errstate(all="ignore"), file.open() as stream:
        if file.read(0, 6) == npy.MAGIC_PREFIX:
            root = {"array": _node(file, stream, file.size, 0)}
        elif file.read(0, 2) == b"PK":
            with zipfile.ZipFile(stream) as archive:
                root = dict(_members(file, archive))
        else:
            raise faults.wrong_beginning(file, _KIND)
        return as_recording(file, _KIND, arrays.understand(file, _KIND, root, rate))


def _members(file: File, archive: zipfile.ZipFile) -> Iterator[tuple[str, Any]]:
    for member in archive.infolist():
        if not member.filename.endswith(".npy"):
            continue
        place: int | str = member.filename
        if member.compress_type == zipfile.ZIP_STORED:
            # Its own heading ends in the lengths of two fields, which come before the content.
            end = member.header_offset + 30
            place = end + sum(struct.unpack("<HH", file.read(end - 4, end)))
            faults.check_size(file, place + member.file_size)
        with archive.open(member) as part:
            yield PureWindowsPath(member.filename).stem, _node(file, part, member.file_size, place)


def _node(file: File, stream: Any, size: int, place: int | str) -> Any:
    """`place` is where the array's header lies in the file, or its name if it is compressed."""
    version = npy.read_magic(stream)
    header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, fortran, dtype = header(stream)
    if dtype.hasobject:
        return Opaque("pickled object")
    if min(shape, default=1) <= 0 or not dtype.itemsize:
        return None
    if (needed := math.prod(shape) * dtype.itemsize) > size - stream.tell():
        raise faults.damaged(file, _KIND, f"it is cut short of the {needed:,} bytes of an array")
    if version == (3, 0) and dtype.names:  # Its names are UTF-8, and were read as Latin-1.
        dtype.names = tuple(name.encode("latin-1").decode() for name in dtype.names)
    keyed = (
        partial(_Deflated, file, place)
        if isinstance(place, str)
        else partial(Contiguous, file, place + stream.tell(), shape, dtype, fortran)
    )

    def numbers(field: str | None) -> Numbers:
        return Numbers(as_matrix(shape), key := keyed(field), key.cut)

    if dtype.kind in "biuf":
        return numbers(None)
    if dtype.kind in "SU" and needed <= LONGEST_TEXT:
        return text_node(np.frombuffer(stream.read(needed), dtype))
    if dtype.names and len(shape) == 1:
        return Table.of({name: numbers(name) for name in dtype.names if dtype[name].kind in "biuf"})
    return None
