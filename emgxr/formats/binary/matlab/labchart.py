"""LabChart's MATLAB export: one long vector, with an index to each channel's blocks."""

from typing import Any

import numpy as np

from emgxr.errors import EmgError
from emgxr.formats.binary import faults
from emgxr.formats.binary.arrays.series import Reading, Series, Source
from emgxr.formats.binary.arrays.tree import Numbers, texts
from emgxr.formats.binary.segments import Runs
from emgxr.formats.files import File
from emgxr.formats.recording import Event
from emgxr.formats.text.labchart import BETWEEN_BLOCKS


def is_labchart(root: dict[str, Any]) -> bool:
    names = ("data", "datastart", "dataend", "samplerate")
    return all(isinstance(root.get(name), Numbers) for name in names)


def understand(file: File, root: dict[str, Any], asked: float | None) -> list[Reading]:
    """Each table has a row for each channel and a column for each block."""
    firsts, lasts, rates = (root[name].values() for name in ("datastart", "dataend", "samplerate"))
    counts = np.where(firsts > 0, lasts - firsts + 1, 0).astype(int)
    if counts.min() < 0 or lasts.max() > root["data"].size:
        raise faults.damaged(file, "LabChart", "datastart and dataend do not fit data")
    lengths = np.where(counts > 0, counts / rates, 0).max(axis=0)
    begins = np.r_[0, np.cumsum(lengths + BETWEEN_BLOCKS)[:-1]]
    titles = texts(root.get("titles")) or [""] * len(firsts)
    source = Source.of_vector(root["data"])
    series = []
    for k in np.flatnonzero(counts.any(axis=1)):
        used = counts[k] > 0
        rate, unit, offset, gain = (
            _constant(file, root, name, titles[k], (k, used), default)
            for name, default in _SETTINGS.items()
        )
        places = np.rint(begins[used] * faults.checked_rate(file, "LabChart", rate)).astype(int)
        runs = Runs(firsts[k, used].astype(int) - 1, places, counts[k, used])
        units = dict(enumerate(texts(root.get("unittext")), 1))
        series.append(
            Series(titles[k], source, 0, runs, rate, units.get(int(unit)), None, -offset, gain)
        )
    joined = (
        f"its {len(begins)} blocks follow one another, with {BETWEEN_BLOCKS:g} s of NaN between "
        "them so that no filter crosses."
    )
    warnings = (joined,) if len(begins) > 1 else ()
    return [Reading("LabChart", series, warnings=warnings, events=_comments(root, begins))]


_SETTINGS = {"samplerate": 0.0, "unittextmap": 0.0, "scaleoffset": 0.0, "scaleunits": 1.0}


def _constant(
    file: File, root: dict[str, Any], name: str, title: str, where: Any, default: float
) -> float:
    if not isinstance(root.get(name), Numbers):
        return default
    values = np.unique(root[name].values()[where])
    if values.size > 1:
        raise EmgError(
            f'{file.name}: the {name} of "{title}" differs between blocks. Export each block as a '
            "file of its own."
        )
    return float(values[0])


def _comments(root: dict[str, Any], begins: np.ndarray) -> tuple[Event, ...]:
    if not all(isinstance(root.get(name), Numbers) for name in ("com", "tickrate")):
        return ()
    labels, ticks = (
        dict(enumerate(texts(root.get("comtext")), 1)),
        root["tickrate"].values().ravel(),
    )
    return tuple(
        Event(begins[block - 1] + tick / ticks[block - 1], 0.0, labels.get(text, ""))
        for _, block, tick, _, text in root["com"].values().astype(int)
    )
