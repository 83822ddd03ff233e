"""MAT-files. Some programs' exports are known, and others are understood by names and shapes."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from emgxr.formats.binary import arrays, faults, hdf5
from emgxr.formats.binary.arrays.series import as_recording
from emgxr.formats.binary.matlab import ced, labchart, megawin, tables, v5, v73
from emgxr.formats.files import File
from emgxr.formats.recording import Recording

_KIND = "MATLAB"
_EXPORTS = (
    (labchart.is_labchart, labchart.understand),
    (megawin.is_megawin, megawin.understand),
    (ced.is_signal, ced.understand_signal),
    (ced.is_spike2, ced.understand_spike2),
)


def read(file: File, rate: float | None) -> Recording:
    """Open a MAT-file of any version."""
    with variables(file, _KIND) as (version, root):
        understand = next((own for fits, own in _EXPORTS if fits(root)), None)
        if understand:
            return as_recording(file, _KIND, understand(file, root, rate), version)
        decode = partial(tables.decode, file)
        readings = arrays.understand(file, _KIND, root, rate, decode=decode)
        return as_recording(file, _KIND, readings, version)


@contextmanager
def variables(file: File, kind: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """The version of a MAT-file, and its tree."""
    with faults.understood(file, kind), np.errstate(all="ignore"):
        if v73.is_hdf5(file):
            with hdf5.opened(file) as root:
                yield "7.3", v73.variables(file, root)
        elif v5.is_version_4(file):
            yield "4", v5.variables(file)
        elif file.read(124, 128) in (b"\0\1IM", b"\1\0MI"):
            yield "5", v5.variables(file)
        else:
            raise faults.wrong_beginning(file, kind)
