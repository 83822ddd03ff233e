"""What a C3D file holds beside its analog channels: forces in the lab's axes, and points."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from emgxr.formats.binary.c3d.parameters import Parameters
from emgxr.formats.binary.frames import Frames, Lane

# A model's outputs are stored as points, and these parameters list them and give their units.
_OUTPUTS = ("ANGLE", "FORCE", "MOMENT", "POWER", "SCALAR")
# How each type of plate's channels add up. Kistler's gives two for x, two for y and four for z.
_MIXTURES = {1: np.eye(3), 2: np.eye(3), 3: np.repeat(np.eye(3), [2, 2, 4], axis=1)}


class Force(NamedTuple):
    """A weighted sum of analog channels."""

    name: str
    unit: str
    channels: tuple[int, ...]
    weights: tuple[float, ...]


def plate_channels(c3d: Parameters) -> list[list[int]]:
    """The analog channels of each plate, from 0."""
    each = next(iter(c3d.shape("FORCE_PLATFORM:CHANNEL")), 0)
    listed = c3d.numbers("FORCE_PLATFORM:CHANNEL")[: each * c3d.whole("FORCE_PLATFORM:USED")]
    numbers = [int(number) - 1 for number in listed]
    return [numbers[at : at + each] for at in range(0, len(numbers), each or 1)]


def forces(c3d: Parameters, units: Sequence[str]) -> Iterator[Force]:
    """The force on each plate whose type and corners are known. `units` are the channels'."""
    types, corners = (c3d.numbers(f"FORCE_PLATFORM:{name}") for name in ("TYPE", "CORNERS"))
    for k, listed in enumerate(plate_channels(c3d)[: min(types.size, corners.size // 12)]):
        own = _calibration(c3d, k) if types[k] == 4 else _MIXTURES.get(types[k])
        if own is None or len(channels := listed[: own.shape[1]]) < own.shape[1]:
            continue
        weights = _axes(corners[12 * k : 12 * k + 12].reshape(4, 3)) @ own
        if np.isfinite(weights).all() and all(0 <= number < len(units) for number in channels):
            unit = "N" if types[k] == 4 else units[channels[0]]
            # Labs differ in which axis is up, but a plate's own z always points into the floor.
            rows = dict(zip(("Fx", "Fy", "Fz"), weights, strict=True)) | {"vertical": -own[2]}
            for name, row in rows.items():
                yield Force(f"Plate{k + 1}_{name}", unit, tuple(channels), tuple(row.tolist()))


def uncalibrated(c3d: Parameters) -> set[int]:
    """The analog channels that become forces only through a matrix, whatever unit they claim."""
    found: set[int] = set()
    for k, (kind, listed) in enumerate(
        zip(c3d.numbers("FORCE_PLATFORM:TYPE"), plate_channels(c3d), strict=False)
    ):
        matrix = _calibration(c3d, k) if kind == 4 else None
        if matrix is not None and not np.allclose(matrix, np.eye(3, 6)):
            found.update(listed)
    return found


def _calibration(c3d: Parameters, plate: int) -> np.ndarray | None:
    shape = c3d.shape("FORCE_PLATFORM:CAL_MATRIX")
    if len(shape) < 2 or min(shape[:2]) < 6 or plate >= (*shape, 1)[2]:
        return None
    matrices = c3d.numbers("FORCE_PLATFORM:CAL_MATRIX").reshape(-1, shape[1], shape[0])
    return matrices[plate].T[:3, :6]


def _axes(corners: np.ndarray) -> np.ndarray:
    """The plate's axes as columns. Its first corner lies towards +x and +y, and the second −x."""
    x = corners[0] - corners[1]
    z = np.cross(x, corners[0] - corners[3])
    axes = np.stack([x, np.cross(z, x), z], axis=1)
    return axes / np.linalg.norm(axes, axis=0)


def point_names(c3d: Parameters) -> list[tuple[str, str]]:
    """The name and the unit of each coordinate of each point."""
    units = {
        label: c3d.texts(f"POINT:{output}_UNITS", 1)[0]
        for output in _OUTPUTS
        for label in c3d.texts(f"POINT:{output}S")
    }
    length = c3d.texts("POINT:UNITS", 1)[0]
    return [
        (f"{label or f'Point{k}'}_{axis}", units.get(label, length))
        for k, label in enumerate(c3d.texts("POINT:LABELS")[: c3d.points], 1)
        for axis in "XYZ"
    ]


def read_points(
    frames: Frames, gain: float, coordinates: Sequence[int], start: int, stop: int
) -> np.ndarray:
    """A point's fourth word is below 0 where it was not seen."""
    lanes = [Lane(4 * (k // 3) + k % 3, gain=gain) for k in coordinates]
    lanes += [Lane(4 * (k // 3) + 3) for k in coordinates]
    values, residuals = np.split(frames.read(lanes, start, stop), 2)
    return np.where(residuals < 0, np.nan, values)
