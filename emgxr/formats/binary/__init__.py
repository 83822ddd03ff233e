"""Readers of binary formats, one a module. None is imported until a file needs it."""

from collections.abc import Callable
from importlib import import_module

from emgxr.formats.files import File
from emgxr.formats.recording import Recording

Reader = Callable[[File, float | None], Recording]

_MODULES = {
    ".acq": "biopac",
    ".bdf": "edf",
    ".c3d": "c3d",
    ".edf": "edf",
    ".hea": "wfdb",
    ".mat": "matlab",
    ".parquet": "parquet",
    ".pq": "parquet",
    ".vhdr": "brainvision",
    ".wav": "wav",
    ".xdf": "xdf",
    ".xdfz": "xdf",
}
SUFFIXES = tuple(_MODULES)


def reader_for(suffix: str) -> Reader | None:
    """The reader of files that end in a lower-case suffix such as ``".edf"``, if there is one."""
    module = _MODULES.get(suffix)
    return import_module(f"{__name__}.{module}").read if module else None
