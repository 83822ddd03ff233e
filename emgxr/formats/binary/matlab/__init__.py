"""MAT-files. They have no one layout, so the recording is found by names and shapes."""

from functools import partial
from typing import Any

import numpy as np

from emgxr.formats.binary import faults
from emgxr.formats.binary.header_text import unique_names
from emgxr.formats.binary.matlab import arrays, labchart, series, v5, v73
from emgxr.formats.binary.matlab.variables import KIND
from emgxr.formats.binary.stretches import Checked, later
from emgxr.formats.files import File
from emgxr.formats.recording import Channel, Recording


def read(file: File, rate: float | None) -> Recording:
    """Open a MAT-file of any version."""
    with faults.understood(file, KIND), np.errstate(all="ignore"):
        if v73.is_hdf5(file):
            with v73.opened(file) as root:
                return _recording(file, "7.3", v73.variables(root), rate)
        if v5.is_version_4(file):
            return _recording(file, "4", v5.variables(file), rate)
        if file.read(124, 128) not in (b"\0\1IM", b"\1\0MI"):
            raise faults.wrong_beginning(file, KIND)
        return _recording(file, "5", v5.variables(file), rate)


def _recording(file: File, version: str, root: dict[str, Any], rate: float | None) -> Recording:
    if labchart.is_labchart(root):
        found = labchart.understand(file, root)
    else:
        found = arrays.understand(file, root, rate)
    names = unique_names(item.name for item in found.series)
    return Recording(
        f"MATLAB {version} ({found.layout})",
        tuple(
            Channel(name, s.runs.length, s.rate, s.unit or None, s.emg, place=s.place)
            for name, s in zip(names, found.series, strict=True)
        ),
        Checked(file, KIND, partial(series.plan, file, found.series)),
        start=found.start,
        rate_error=found.rate_error,
        notes=found.notes,
        warnings=found.warnings,
        events=later(file, KIND, partial(list, found.events)),
        ambiguous=found.ambiguous,
    )
