"""The content of a MAT-file, an HDF5 file or a NumPy archive, as one kind of tree.

A struct or a group is a dict, text is a str, and numbers are `Numbers`. A cell array, a struct
array and a list of texts are object arrays. What cannot be used is `Opaque` or None.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from emgxr.formats.binary.header_text import decoded

DEEPEST = 24
LONGEST_TEXT = 2**22  # Bytes. An array of more is no list of names.

Path = tuple[str | int, ...]  # Names of fields, and positions counted down the columns.
Where = tuple[slice, ...]  # One for each axis.
# What finds an array again, in a task. It pickles, and its type's `opened(file, again=)` is a
# context that gives a `Cut`. `again` says that other stretches of the file will follow.
Key = Any
Cut = Callable[[Key, Where], np.ndarray]


@dataclass(frozen=True, slots=True, eq=False)
class Numbers:
    shape: tuple[int, ...]  # At least two axes.
    key: Key
    cut: Callable[[Where], np.ndarray]  # Only while opening.
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_vector(self) -> bool:
        return self.size == max(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.cut((slice(0, 1),) * len(self.shape)).dtype

    def stored(self) -> np.ndarray:
        return self.cut(tuple(slice(0, size) for size in self.shape))

    def values(self) -> np.ndarray:
        return self.stored().astype(np.float64)


@dataclass(frozen=True, slots=True, eq=False)
class Table:
    """Named columns of one length. Each is a matrix, and its position in it."""

    columns: Mapping[str, tuple[Numbers, int]]
    units: Mapping[str, str] = field(default_factory=dict)
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # Of columns of codes.

    @property
    def length(self) -> int:
        return next(iter(self.columns.values()))[0].shape[0]

    @classmethod
    def of(cls, vectors: Mapping[str, Numbers]) -> "Table | None":
        return cls({name: (vector, 0) for name, vector in vectors.items()}) if vectors else None


@dataclass(frozen=True, slots=True)
class Opaque:
    """An object that takes more than this tree to decode, such as a timeseries."""

    kind: str


def as_matrix(shape: tuple[int, ...]) -> tuple[int, ...]:
    """A vector is a column, and a single number has one row."""
    return (*shape, 1, 1)[: max(len(shape), 2)]


def cut_from(array: np.ndarray, where: Where) -> np.ndarray:
    return array.reshape(as_matrix(array.shape))[where]


def in_memory(array: np.ndarray, key: Key = None) -> Numbers:
    return Numbers(as_matrix(array.shape), key, partial(cut_from, array))


def scalar(node: Any) -> float | None:
    """The value of a node that is one finite number."""
    if not isinstance(node, Numbers) or node.size != 1:
        return None
    # A 32-bit float stands for the shortest decimal that gives it.
    value = float(str(node.stored().ravel()[0] + 0))
    return value if math.isfinite(value) else None


def cells(items: Iterable[Any], shape: tuple[int, ...]) -> Any:
    """Items that run down the columns, as an array. A single one stands for itself."""
    array = np.fromiter(items, object)
    return array.reshape(shape, order="F") if array.size > 1 else next(iter(array), None)


def rows_of_text(rows: Iterable[str]) -> Any:
    texts = [row.partition("\0")[0].strip() for row in rows]
    return cells(texts, (len(texts), 1))


def text_node(array: np.ndarray) -> Any:
    items = array.ravel().tolist()
    if not all(isinstance(item, str | bytes) for item in items):
        return None
    return rows_of_text(decoded(item) if isinstance(item, bytes) else item for item in items)


def structs(node: Any) -> list[dict[str, Any]]:
    """The items of a struct array, which may have only one."""
    items = node.ravel("F") if isinstance(node, np.ndarray) else [node]
    return [item for item in items if isinstance(item, dict)]


def children(node: Any) -> Iterable[tuple[str | int, Any]]:
    if isinstance(node, dict):
        return node.items()
    return enumerate(node.ravel("F")) if isinstance(node, np.ndarray) else ()


def walk(
    node: Any, path: Path = (), above: tuple[dict, ...] = ()
) -> Iterator[tuple[Path, Any, tuple[dict, ...]]]:
    """Every node, with its path and the structs that hold it, the nearest first."""
    yield path, node, above
    inner = (node, *above) if isinstance(node, dict) else above
    for step, child in children(node):
        yield from walk(child, (*path, step), inner)


def shown(path: Path) -> str:
    """A path as MATLAB would write it."""
    return "".join(f".{step}" if isinstance(step, str) else f"({step + 1})" for step in path)[1:]


def texts(node: Any) -> list[str]:
    """The texts of a node that holds nothing else."""
    if isinstance(node, str):
        return [node]
    items = [child for _, child in children(node)] if isinstance(node, np.ndarray) else []
    if any(isinstance(item, str) for item in items) and all(
        isinstance(item, str | None) for item in items
    ):
        return [item or "" for item in items]
    return []
