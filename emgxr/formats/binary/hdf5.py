"""HDF5, through h5py. Groups, datasets and attributes become a tree, and are read by range."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from emgxr.errors import require
from emgxr.formats.binary import arrays, faults, opensignals
from emgxr.formats.binary.arrays.series import as_recording
from emgxr.formats.binary.arrays.tree import (
    DEEPEST,
    LONGEST_TEXT,
    Cut,
    Numbers,
    Opaque,
    Table,
    Where,
    as_matrix,
    cut_from,
    in_memory,
    text_node,
    texts,
)
from emgxr.formats.binary.unpacking import MOST_PACKING, check_unpacked
from emgxr.formats.files import File
from emgxr.formats.recording import Recording

_KIND = "HDF5"
SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MOST_NODES = 200_000


class Dataset(NamedTuple):
    name: str
    field: str | None = None  # Of a dataset of records.
    turned: bool = False  # Its axes are stored in reverse, as MATLAB's are.

    @staticmethod
    @contextmanager
    def opened(file: File, *, again: bool) -> Iterator[Cut]:
        with opened(file) as root:
            yield lambda key, where: key.cut(root[key.name], where)

    def cut(self, dataset: Any, where: Where) -> np.ndarray:
        if self.turned:
            return dataset[where[::-1]].T
        source = dataset.fields(self.field) if self.field else dataset
        return cut_from(np.asarray(source[where[: dataset.ndim]]), (slice(None),) * len(where))


@contextmanager
def opened(file: File) -> Iterator[Any]:
    h5py = require("h5py", "formats", f"{file.name}: reading HDF5")
    with file.open() as stream, h5py.File(stream, "r") as root:
        yield root


class Walker:
    """Goes through a file's groups, and never out of the file or without end."""

    def __init__(self, file: File) -> None:
        self.file, self.seen = file, count()
        self.h5py = require("h5py", "formats", f"{file.name}: reading HDF5")

    def is_own(self, group: Any, name: str) -> bool:
        """A link could lead to any other file."""
        return isinstance(group.get(name, getlink=True), self.h5py.HardLink)

    def is_group(self, item: Any) -> bool:
        if next(self.seen) > _MOST_NODES:
            variant = f"files with more than {_MOST_NODES:,} arrays and groups"
            raise faults.unsupported(self.file, variant, "Save the recording by itself.")
        return isinstance(item, self.h5py.Group)

    def is_usable(self, item: Any) -> bool:
        if not isinstance(item, self.h5py.Dataset) or item.external or item.is_virtual:
            return False
        # Chunks that were never written take no room, so a small file can claim any size.
        if item.size and item.nbytes > MOST_PACKING * self.file.size:
            check_unpacked(self.file, item.nbytes)
        return bool(item.size)


def read(file: File, rate: float | None) -> Recording:
    """Open an HDF5 file: OpenSignals' own, or any whose arrays can be told by name and shape."""
    if file.read(0, 4) == b"\x0e\x03\x13\x01":
        raise faults.unsupported(file, "HDF4", "Convert it to HDF5 with h4toh5.")
    # A block of the user's own may come first, whose size is a power of two.
    if all(file.read(at, at + 8) != SIGNATURE for at in (0, *(2**k for k in range(9, 21)))):
        raise faults.wrong_beginning(file, _KIND)
    with faults.understood(file, _KIND), np.errstate(all="ignore"), opened(file) as group:
        root = _fields(Walker(file), group, 0)
        if opensignals.devices(root):
            return as_recording(file, _KIND, [opensignals.understand(file, root)])
        return as_recording(file, _KIND, arrays.understand(file, _KIND, root, rate))


def _fields(walker: Walker, group: Any, depth: int) -> dict[str, Any]:
    names = [name for name in group if walker.is_own(group, name)]
    return _attributes(group) | {name: _node(walker, group[name], depth + 1) for name in names}


def _attributes(item: Any) -> dict[str, Any]:
    found = {}
    for name in item.attrs:
        try:
            value = np.asarray(item.attrs[name])
        except OSError:  # Of a type that h5py has no way to give.
            continue
        if value.size:
            found[name] = in_memory(value) if value.dtype.kind in "biuf" else text_node(value)
    return found


def _node(walker: Walker, item: Any, depth: int) -> Any:
    if walker.is_group(item):
        fields = _fields(walker, item, depth) if depth < DEEPEST else {}
        return _frame(fields) if "pandas_type" in fields else fields
    if not walker.is_usable(item):
        return None
    attributes = _attributes(item)

    def numbers(field: str | None) -> Numbers:
        key = Dataset(item.name, field)
        return Numbers(as_matrix(item.shape), key, partial(key.cut, item), attributes)

    if item.dtype.kind in "biuf":
        return numbers(None)
    if item.dtype.names and item.ndim == 1:
        kinds = {name: item.dtype[name].kind for name in item.dtype.names}
        return Table.of({name: numbers(name) for name, kind in kinds.items() if kind in "biuf"})
    is_text = walker.h5py.check_string_dtype(item.dtype) and item.nbytes <= LONGEST_TEXT
    return text_node(np.asarray(item[()])) if is_text else None


def _frame(fields: dict[str, Any]) -> Any:
    """pandas keeps the columns of each type in a block, beside their names."""
    columns: dict[str, tuple[Numbers, int]] = {}
    for k in count():
        if (items := f"block{k}_items") not in fields:
            break
        names, block = _names(fields[items]), fields.get(f"block{k}_values")
        if not isinstance(block, Numbers) or "value_type" in block.attrs:
            continue
        if block.shape[1:] == (len(names),):
            columns |= {name: (block, column) for column, name in enumerate(names)}
    order = [name for name in _names(fields.get("axis0")) if name in columns]
    if not order:
        return Opaque("pandas table")
    index = fields.get("axis1")
    first = {}
    if isinstance(index, Numbers) and index.attrs.get("kind") == "float" and "Time" not in columns:
        first["Time"] = (index, 0)
    return Table(first | {name: columns[name] for name in order})


def _names(node: Any) -> list[str]:
    return [f"{k:g}" for k in node.values().ravel()] if isinstance(node, Numbers) else texts(node)
