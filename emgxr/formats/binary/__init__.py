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
    ".fif": "fif",
    ".h5": "hdf5",
    ".hdf": "hdf5",
    ".hdf5": "hdf5",
    ".hea": "wfdb",
    ".hpf": "delsys_hpf",
    ".mat": "matlab",
    ".npy": "numpy_files",
    ".npz": "numpy_files",
    ".otb+": "ot_biolab",
    ".parquet": "parquet",
    ".poly5": "poly5",
    ".pq": "parquet",
    ".set": "eeglab",
    ".smr": "spike2",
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
