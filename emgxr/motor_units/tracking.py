"""`track`: recognising the same motor units in several recordings."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, check_choice, check_flag, check_share
from emgxr.kernels.potentials import likeness
from emgxr.motor_units import contents
from emgxr.motor_units.contents import Decomposed, Place
from emgxr.record import wording
from emgxr.record.operations import Step, operation


def _words(step: Step) -> str:
    return (
        "Motor units were tracked across recordings by the peak normalised two-dimensional "
        "cross-correlation of their single-differential potentials. Two were taken for the same if "
        f"each was the other's best match, at {wording.number(step['threshold'])} or more"
        + ", and if they were more alike than either was to any other unit of its own recording"
        * step["distinct"]
        + "."
    )


@operation(
    "Motor units",
    takes=("result",),
    sentence=_words,
    ends_recipe=True,
    lazy=False,
    within="motor_units",
)
def track(
    units: xr.Dataset | Sequence[xr.Dataset],
    *,
    across: str | Sequence[str] | None = None,
    threshold: float = 0.8,
    distinct: bool = True,
) -> xr.Dataset:
    """Recognise the same motor units in several recordings of a muscle, by their potentials.

    The units come back with two more variables. `track` is a number that the same unit has in
    every recording of a participant, and `similarity` is that of its best match, or NaN if it was
    found only once. `measure` and `velocity` then have the column `track`.

    - `units`: a study's units, or a list of single recordings' units, which are joined along the
      new dim `recording`.
    - `across`: the dims whose recordings are compared. By default all but `participant`.
    - `threshold`: the least cross-correlation of the single-differential potentials.
    - `distinct`: a match must also be closer than either unit is to the others of its own
      recording. Different units often pass the threshold, so False gives false matches.
    """
    if isinstance(units, list | tuple):
        units, across = _side_by_side(units), "recording"
    units = contents.checked(units)
    contents.lag_rate(units, "track")
    dims = _compared(units, across)
    threshold, distinct = check_share("threshold", threshold), check_flag("distinct", distinct)
    grids, places = contents.grids_of(units), contents.electrodes(units, "track")
    sizes = {**contents.recording_sizes(units), "motor_unit": units.sizes["motor_unit"]}
    tracks, similarity = np.full((2, *sizes.values()), np.nan)
    numbers = units["motor_unit"].values.tolist()

    groups: dict[tuple[int, ...], list[tuple[Place, Decomposed]]] = defaultdict(list)
    for place, _, found in contents.each_recording(units):
        groups[tuple(k for dim, k in place.items() if dim not in dims)].append((place, found))
    for group in groups.values():
        fresh = count()
        for grid, own in grids.items():
            earlier: list[_Recording] = []
            for place, found in group:
                here = {n: u for n, u in found.units.items() if contents.grid_of(u, grids) == grid}
                if not here:
                    continue
                laid = [
                    contents.on_grid(np.asarray(u.potential)[own], places[own])
                    for u in here.values()
                ]
                cells = [(*place.values(), numbers.index(number)) for number in here]
                one = _Recording.of(cells, np.array(laid), distinct)
                for cell, other, value in _matches(one, earlier, tracks, threshold):
                    tracks[cell], similarity[cell] = tracks[other], value
                    similarity[other] = np.fmax(similarity[other], value)
                for cell in cells:
                    tracks[cell] = next(fresh) if np.isnan(tracks[cell]) else tracks[cell]
                earlier.append(one)
    units = units.assign(
        track=(tuple(sizes), tracks, {"long_name": "number of the same unit in all recordings"}),
        similarity=(tuple(sizes), similarity, {"units": "1", "long_name": "cross-correlation"}),
    )
    options = {"across": dims, "threshold": threshold, "distinct": distinct}
    return schema.with_step(units, "motor_units.track", options)


class _Recording(NamedTuple):
    cells: list[tuple[int, ...]]  # Each unit's place in the result.
    differentials: np.ndarray
    rivals: np.ndarray  # How alike each unit is to the nearest one that is known to be another.

    @classmethod
    def of(cls, cells: list[tuple[int, ...]], laid: np.ndarray, distinct: bool) -> "_Recording":
        # A single row of electrodes is a column lying down.
        differentials = np.diff(laid.swapaxes(1, 2) if laid.shape[1] == 1 else laid, axis=1)
        others = likeness(differentials, differentials) * (1 - np.eye(len(cells)))
        return cls(cells, differentials, others.max(1) * distinct)


def _matches(
    one: _Recording, earlier: list[_Recording], tracks: np.ndarray, threshold: float
) -> list[tuple[tuple[int, ...], tuple[int, ...], float]]:
    """Pairs of a new and an earlier unit, with each new unit and each track at most once."""
    pairs = []
    for other in earlier:
        alike = likeness(one.differentials, other.differentials)
        for i, j in enumerate(alike.argmax(1)):
            least = max(threshold, one.rivals[i], other.rivals[j])
            if alike[:, j].argmax() == i and alike[i, j] >= least:
                pairs.append((one.cells[i], other.cells[j], float(alike[i, j])))
    kept: list[tuple[tuple[int, ...], tuple[int, ...], float]] = []
    for pair in sorted(pairs, key=lambda pair: -pair[2]):
        if all(pair[0] != new and tracks[pair[1]] != tracks[old] for new, old, _ in kept):
            kept.append(pair)
    return kept


def _compared(units: xr.Dataset, across: str | Sequence[str] | None) -> list[Hashable]:
    sizes = contents.recording_sizes(units)
    dims: list[Hashable] = [dim for dim in sizes if dim != "participant"]
    if across is not None:
        known = [str(dim) for dim in sizes]
        dims = [check_choice("across", dim, known) for dim in wording.as_list(across)]
    if all(sizes[dim] < 2 for dim in dims):
        raise EmgError(
            "Each participant has one recording, so there is nothing to track across. Give "
            'several, or across="participant" if these are all of one muscle.'
        )
    return dims


def _side_by_side(results: Sequence[xr.Dataset]) -> xr.Dataset:
    """Single recordings along `recording`, each with its own labels."""
    singles = []
    for units in map(contents.checked, results):
        if len(places := contents.places(units)) != 1:
            raise EmgError(
                f"A list for track holds single recordings, and one item has {len(places)}. Select "
                "one, or give the study's units by themselves."
            )
        singles.append(units.isel(places[0]))
    if len(singles) < 2:
        raise EmgError("There is nothing to track across. Give at least two recordings.")
    first = singles[0]
    for dim in ("channel", "lag"):
        if not all(
            dim in one.dims and one[dim].variable.equals(first[dim].variable) for one in singles
        ):
            what = "channels" if dim == "channel" else "sampling rates"
            raise EmgError(f"These recordings differ in their {what}. Open them as one study.")
    shared = set.intersection(*(set(one.variables) for one in singles))
    singles = [one.drop_vars(set(one.variables) - shared) for one in singles]
    labels = [name for name, coord in singles[0].coords.items() if not coord.dims]
    joined = xr.concat(singles, "recording", "all", labels, compat="override", join="outer")
    return joined.assign_coords(recording=np.arange(len(singles)))
