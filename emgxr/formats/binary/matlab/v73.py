"""MAT-files of version 7.3, which are HDF5 with the axes reversed. Arrays are read by range."""

from functools import partial
from typing import Any

import numpy as np

from emgxr.formats.binary.arrays.tree import DEEPEST, Numbers, Opaque, cells, rows_of_text
from emgxr.formats.binary.hdf5 import SIGNATURE, Dataset, Walker
from emgxr.formats.files import File

_OWN_CLASSES = {"", "cell", "char", "double", "logical", "single", "struct", "canonical empty"}
_OWN_CLASSES |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


def is_hdf5(file: File) -> bool:
    return file.read(512, 520) == SIGNATURE


def variables(file: File, root: Any) -> dict[str, Any]:
    return _Tree(file, root).fields(root, 0)


def _class(item: Any) -> str:
    name = item.attrs.get("MATLAB_class", b"")
    return name.decode("latin-1") if isinstance(name, bytes) else str(name)


class _Tree(Walker):
    def __init__(self, file: File, root: Any) -> None:
        super().__init__(file)
        self.root = root

    def fields(self, group: Any, depth: int) -> dict[str, Any]:
        stated = [b"".join(letters).decode("latin-1") for letters in self._field_names(group)]
        names = [name for name in dict.fromkeys((*stated, *group)) if name[0] != "#"]
        return {
            name: self.node(group[name], depth + 1) for name in names if self.is_own(group, name)
        }

    def _field_names(self, group: Any) -> Any:
        """HDF5 lists names by the alphabet. This is the order in which they were made."""
        return group.attrs.get("MATLAB_fields", ())

    def node(self, item: Any, depth: int) -> Any:
        is_group = self.is_group(item)
        if depth > DEEPEST or item.attrs.get("MATLAB_empty") or "MATLAB_sparse" in item.attrs:
            return None
        if _class(item) not in _OWN_CLASSES:
            return Opaque(_class(item))
        if is_group:
            return self._struct(item, depth)
        if not self.is_usable(item) or item.ndim < 2:
            return None
        if item.dtype.kind == "O":
            return cells(
                (self.node(self.root[r], depth + 1) for r in item[()].flat), item.shape[::-1]
            )
        if _class(item) == "char":
            rows = item[()].T.reshape(item.shape[-1], -1).astype("<u2")
            return rows_of_text(row.tobytes().decode("utf-16-le", "replace") for row in rows)
        if item.dtype.kind not in "biuf":
            return None
        # Finding the name of a cell's content is slow, and single numbers are never read again.
        key = Dataset(item.name if item.size > 1 else "", turned=True)
        return Numbers(item.shape[::-1], key, partial(key.cut, item))

    def _struct(self, group: Any, depth: int) -> Any:
        fields = self.fields(group, depth)
        # A struct array stores each field as references, but without the class of a cell.
        if not fields or any(_class(group[name]) for name in fields):
            return fields
        first = next(iter(fields.values()))
        if not all(isinstance(field, np.ndarray) for field in fields.values()):
            return fields
        columns = [field.ravel("F") for field in fields.values()]
        structs = (dict(zip(fields, row, strict=True)) for row in zip(*columns, strict=True))
        return cells(structs, first.shape)
