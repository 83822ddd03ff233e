"""The variables of a MAT-file of any version, as one kind of tree.

A struct is a dict, text is a str, and numbers are `Numbers`. A cell array, a struct array and a
matrix of text are object arrays, in MATLAB's shape. What cannot be used is `Opaque` or None.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

KIND = "MATLAB"
DEEPEST = 24

Path = tuple[str | int, ...]  # Names of fields, and positions counted down the columns.


@dataclass(frozen=True, slots=True, eq=False)
class Numbers:
    shape: tuple[int, ...]
    key: Any  # What its version's reader needs to find it again.
    head: Callable[[int], np.ndarray]  # Its first values, down the columns. Only while opening.

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_vector(self) -> bool:
        return self.size == max(self.shape)

    def values(self) -> np.ndarray:
        return self.head(self.size).astype(np.float64).reshape(self.shape, order="F")


@dataclass(frozen=True, slots=True)
class Opaque:
    """A table, timeseries or other object that only MATLAB can decode."""

    kind: str


def cells(items: Iterable[Any], shape: tuple[int, ...]) -> Any:
    """Items that run down the columns, as an array. A single one stands for itself."""
    array = np.fromiter(items, object)
    return array.reshape(shape, order="F") if array.size > 1 else next(iter(array), None)


def rows_of_text(rows: Iterable[str]) -> Any:
    texts = [row.partition("\0")[0].strip() for row in rows]
    return cells(texts, (len(texts), 1))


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
