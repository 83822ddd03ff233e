"""A short memory for files that can only be parsed whole, so that each chunk need not do it."""

import threading
from collections.abc import Callable, Hashable
from typing import Any

from emgxr.formats.files import File

# The newest entry stays whatever its size.
_MOST_BYTES = 2**28

_guard = threading.Lock()
_locks = [threading.Lock() for _ in range(16)]
_held: dict[Hashable, tuple[Any, int]] = {}


def remembered(file: File, part: Hashable, load: Callable[[], tuple[Any, int]]) -> Any:
    """What `load` gives, which comes with its size in bytes. It is shared: never change it."""
    key = (file.system, file.path, file.size, file.version, part)
    with _locks[hash(key) % len(_locks)]:
        with _guard:
            entry = _held.pop(key, None)
        entry = entry or load()
        with _guard:
            _held[key] = entry
            while len(_held) > 1 and sum(size for _, size in _held.values()) > _MOST_BYTES:
                del _held[next(iter(_held))]
    return entry[0]
