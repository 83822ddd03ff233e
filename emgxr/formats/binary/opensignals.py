"""OpenSignals' HDF5: a group for each device, with a dataset of counts for each input."""

import re
from typing import Any

import numpy as np

from emgxr.formats.binary import faults
from emgxr.formats.binary.arrays.series import Reading, Series, Source
from emgxr.formats.binary.arrays.tree import Numbers, scalar
from emgxr.formats.binary.segments import Runs, gaps_warning, lay_out, unbroken
from emgxr.formats.files import File

# An input of these types may be wired to anything.
_GENERAL = ("", "RAW", "CUSTOM", "UNKNOWN")


def devices(root: dict[str, Any]) -> list[dict[str, Any]]:
    groups = (group for group in root.values() if isinstance(group, dict))
    return [g for g in groups if "sampling rate" in g and isinstance(g.get("raw"), dict)]


def understand(file: File, root: dict[str, Any]) -> Reading:
    series: list[Series] = []
    warnings: tuple[str, ...] = ()
    for device in devices(root):
        rate = faults.checked_rate(file, "OpenSignals", scalar(device["sampling rate"]) or 0)
        inputs = _numbered(device["raw"], "channel_")
        if not inputs:
            continue
        length = inputs[0][1].size
        runs = _runs(file, device["raw"].get("nSeq"), length)
        warnings += gaps_warning(runs, rate)
        for name, array in inputs + _numbered(device.get("digital"), "digital_"):
            if array.size == length:
                series.append(_series(name, array, runs, rate))
    if not series:
        raise faults.empty(file, "OpenSignals")
    return Reading("OpenSignals", series, warnings=warnings)


def _numbered(group: Any, prefix: str) -> list[tuple[str, Numbers]]:
    """In order of their numbers, which is not the alphabet's."""
    items = group.items() if isinstance(group, dict) else ()
    found = [
        (n, a) for n, a in items if re.fullmatch(rf"{prefix}\d+", n) and isinstance(a, Numbers)
    ]
    return sorted(found, key=lambda pair: int(pair[0].removeprefix(prefix)))


def _series(name: str, array: Numbers, runs: Runs, rate: float) -> Series:
    series = Series(name, Source.of_vector(array), 0, runs, rate)
    if name.startswith("digital"):
        series.emg, series.more = False, {"codes": True}
        return series
    sensor = str(array.attrs.get("sensor") or "").upper().partition("/")[0]
    series.name = str(array.attrs.get("label") or name)
    series.emg = None if sensor in _GENERAL else "EMG" in sensor
    return series


def _runs(file: File, counter: Any, length: int) -> Runs:
    """The device numbers its samples round and round, so a skip shows how many were lost."""
    if not isinstance(counter, Numbers) or counter.size != length:
        return unbroken(length)
    numbers = counter.values().ravel().astype(np.int64)
    steps = np.diff(numbers) % 2 ** max(int(numbers.max()).bit_length(), 4)
    skips = np.flatnonzero(steps > 1)
    if not skips.size or np.mean(steps == 1) < 0.9:
        return unbroken(length)
    rows = np.r_[0, skips + 1]
    return lay_out(file, rows, rows + np.r_[0, np.cumsum(steps[skips] - 1)], length)
