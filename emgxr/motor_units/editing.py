"""`edit`: correcting discharges and units, and working out again what follows from them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, check_count, check_number, listing
from emgxr.kernels.spike_trains import nearest
from emgxr.motor_units import contents, grid_units
from emgxr.motor_units.contents import Decomposed, Place
from emgxr.motor_units.decomposition import check_grids, labelled, span_of, together
from emgxr.motor_units.grid_signal import Cleaning, GridSignal
from emgxr.record import wording
from emgxr.record.operations import Step, operation
from emgxr.selection import Where, chosen, recorded
from emgxr.timeaxis import first_time, sampling_rate

_NEAR = 0.01  # Seconds within which a time means a discharge.
Trains = dict[int, np.ndarray]


def _words(step: Step) -> str:
    def counted(number: int, noun: str) -> str:
        return f"{number} {noun} was" if number == 1 else f"{number} {noun}s were"

    added = sum(map(len, step["add"].values()))
    removed = [item for items in step["remove"].values() for item in items]
    spans = sum(isinstance(item, list) for item in removed)
    done = [
        f"{counted(number, noun)} {verb}"
        for number, noun, verb in (
            (added, "discharge", "added"),
            (len(removed) - spans, "discharge", "removed"),
            (spans, "stretch", "cleared of a unit's discharges"),
            (len(step["drop"]), "unit", "removed"),
            (len(step["redetect"]), "unit", "detected again with an updated filter"),
        )
        if number
    ]
    if not done:
        return "Potentials and quality were computed from the discharges and the filtered EMG."
    where = f" of {wording.selection(step['where'])}" if step.get("where") else ""
    return f"In editing{where}, {wording.joined(done).replace('stretchs', 'stretches')}."


@operation(
    "Motor units",
    takes=("result",),
    sentence=_words,
    in_recipe=False,
    lazy=False,
    within="motor_units",
)
def edit(
    units: xr.Dataset,
    study: xr.Dataset | None = None,
    *,
    add: Mapping[int, Any] | None = None,
    remove: Mapping[int, Any] | None = None,
    drop: int | Sequence[int] = (),
    redetect: int | Sequence[int] = (),
    where: Where = None,
) -> xr.Dataset:
    """Correct a recording's motor units, and compute their filters, potentials and quality again.

    `study` is the raw study that the units came from. Only `drop` works without it.

    - `add`: for each unit's number, times in seconds. A number that is not in use makes a new unit.
    - `remove`: for each unit, times within 10 ms of its discharges, or (start, stop) pairs.
    - `drop`: the units to take out. The others keep their numbers.
    - `redetect`: units whose new filter is then run over the recording, to find their discharges
      afresh. That finds those that the old filter missed, and may undo single edits.
    - `where`: the recording, such as ``{"participant": "07"}``, if there are several.

    The edits join the record of steps. With no edits, every recording's potentials and quality are
    computed, as units that were read from a list of times need.
    """
    units = contents.checked(units)
    adding, removing = _by_unit("add", add), _by_unit("remove", remove)
    dropping, again = _numbers("drop", drop), _numbers("redetect", redetect)
    changes = bool(adding or removing or again)
    picked = _picked(units, where, changes or bool(dropping))
    if dropping and not changes:
        study = None
    elif study is None:
        if "signal" not in units:
            raise EmgError(
                "Potentials and quality are computed from the EMG. Give the raw study too, as in "
                "edit(units, study, ...)."
            )
        study = units
    found = []
    for place, one, own in contents.each_recording(units):
        if place in picked:
            name = contents.name_of(units, place)
            _check_known(name, own, {"remove": removing, "drop": dropping}, again, adding)
            own.units = {n: unit for n, unit in own.units.items() if n not in dropping}
            if study is not None:
                recording = recording_of(study, one)
                trains = _edited(name, own, adding, removing, recording)
                own = _assessed(name, own, trains, again, one, recording)
        found.append(own)
    options = {
        "add": {str(number): times for number, times in adding.items()},
        "remove": {str(number): times for number, times in removing.items()},
        "drop": dropping,
        "redetect": again,
        "where": recorded(where),
    }
    return schema.with_step(_rebuilt(found, units, study), "motor_units.edit", options)


def _numbers(name: str, given: Any) -> list[int]:
    """A record keeps the numbers that are keys as text."""
    items = np.ravel(np.array(given if np.isscalar(given) else list(given), object))
    return [check_count(name, int(n) if str(n).isdecimal() else n, least=0) for n in items]


def _by_unit(name: str, given: Mapping[int, Any] | None) -> dict[int, list[Any]]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise EmgError(
            f"{name}={given!r} is not a dict. Give times by unit, such as {{3: [1.25]}}."
        )

    def item(value: Any) -> Any:
        spans = name == "remove" and np.ndim(value)
        return span_of(name, value) if spans else check_number(name, value)

    def items(times: Any) -> list[Any]:
        if name == "remove" and isinstance(times, tuple) and np.shape(times) == (2,):
            return [item(times)]
        times = times.values.ravel() if isinstance(times, xr.DataArray) else times
        times = times.tolist() if isinstance(times, np.ndarray) else times
        return [item(value) for value in wording.as_list(times) if value == value]  # Not padding.

    return dict(zip(_numbers(name, given), map(items, given.values()), strict=True))


def _picked(units: xr.Dataset, where: Where, single: bool) -> list[Place]:
    places = contents.places(units)
    if where is not None:
        mask = chosen(units, where)
        if set(mask.dims) - set(places[0]):
            raise EmgError("where= picks a recording. Name units in add=, remove= or drop=.")
        places = [place for place in places if mask.isel(place, missing_dims="ignore").values]
    if single and len(places) != 1:
        example = {d: units[d].values.tolist()[0] for d in contents.recording_sizes(units)}
        raise EmgError(
            f"An edit is of one recording, and {len(places)} are selected. Pick one, as with "
            f"where={example!r}."
        )
    return places


def _check_known(
    name: str, own: Decomposed, named: dict[str, Any], again: list[int], adding: Mapping[int, Any]
) -> None:
    for option, numbers in (named | {"redetect": set(again) - set(adding)}).items():
        for number in set(numbers) - set(own.units):
            raise EmgError(
                f"{name}: {option}= names the unit {number}, and its units are "
                f"{listing(own.units, 40) or 'none'}."
            )
    for number in set(named["drop"]) & {*named["remove"], *again, *adding}:
        raise EmgError(f"The unit {number} is both dropped and edited. Leave out one of the two.")


def recording_of(study: xr.Dataset, one: xr.Dataset) -> xr.Dataset:
    """The recording of a study that one recording's units came from."""
    check_grids(study)
    labels: dict[Hashable, Any] = dict(contents.labels_of(one).items())
    problem = "The study is not the one that these units came from"
    place = {}
    for dim, size in contents.recording_sizes(study).items():
        present = study[dim].values.tolist()
        if labels.get(dim) not in present and size > 1:
            raise EmgError(f"{problem}: it has no {dim} {labels.get(dim)!r}. Select the recording.")
        place[dim] = present.index(labels[dim]) if size > 1 else 0
    recording = study.isel(place)
    theirs = contents.labels_of(recording)
    if any(step["name"] == "decompose" for step in schema.steps_of(one)):
        for key in ("participant", *place, "source"):
            if key in labels and key in theirs and labels[key] != theirs[key]:
                raise EmgError(f"{problem}: its {key} is {theirs[key]!r}, not {labels[key]!r}.")
    if not np.isclose(one.attrs.get("sampling_rate", sampling_rate(study)), sampling_rate(study)):
        raise EmgError(f"{problem}: its sampling rate differs. Give it as it was decomposed.")
    names = one["channel"].values if one.sizes.get("channel") else study["channel"].values
    if np.isin(names, study["channel"].values).all():
        return recording.sel(channel=names)
    if names.size != study.sizes["channel"]:  # Other programs' files only number their channels.
        raise EmgError(f"{problem}: it has other channels. Give it as it was decomposed.")
    return recording


def _edited(
    name: str,
    own: Decomposed,
    adding: dict[int, list[float]],
    removing: dict[int, list[Any]],
    recording: xr.Dataset,
) -> Trains:
    trains = {number: unit.discharges for number, unit in own.units.items()}
    for number, items in removing.items():
        times, gone = trains[number], np.zeros(trains[number].size, bool)
        for item in items:
            if isinstance(item, list):
                gone |= (times >= item[0]) & (times <= item[1])
            elif abs(times[k := nearest(times, item)] - item) <= _NEAR:
                gone[k] = True
            else:
                raise EmgError(
                    f"{name}: the unit {number} has no discharge at {item:g} s. The nearest is at "
                    f"{times[k]:.4f} s."
                )
        trains[number] = times[~gone]
    start, rate = first_time(recording), sampling_rate(recording)
    length = int(schema.lengths(recording).values.max())
    for number, new in adding.items():
        for time in new:
            times, sample = trains.get(number, np.empty(0)), round((time - start) * rate)
            if not 0 <= sample < length:
                raise EmgError(
                    f"{name}: add= has the time {time:g}, and the recording runs from {start:g} to "
                    f"{start + length / rate:g} s. Give times in seconds."
                )
            if np.any(abs(times - time) < _NEAR / 2):
                raise EmgError(
                    f"{name}: the unit {number} already discharges at {time:g} s. To move a "
                    "discharge, remove it as well."
                )
            trains[number] = np.sort(np.append(times, start + sample / rate))
    return {number: times for number, times in trains.items() if times.size}


def _assessed(
    name: str,
    own: Decomposed,
    trains: Trains,
    again: list[int],
    one: xr.Dataset,
    recording: xr.Dataset,
) -> Decomposed:
    if not trains:
        return Decomposed({}, own.used, own.gaps, own.reason)
    grids = contents.grids_of(recording)
    cleaning = Cleaning.recorded(one, sampling_rate(recording))
    signals = {g: GridSignal.of(recording, channels, cleaning) for g, channels in grids.items()}
    homes = {
        number: contents.grid_of(own.units[number], grids)
        if _has_potential(own.units.get(number))
        else _clearest(signals, times)
        for number, times in trains.items()
    }
    parts = []
    for grid, signal in signals.items():
        here = {number: times for number, times in trains.items() if homes[number] == grid}
        used = np.broadcast_to(own.used if np.size(own.used) else False, recording.sizes["channel"])
        part = Decomposed(used=used[grids[grid]])
        if here:
            part = grid_units.assess(signal, here, redetect=again).found
            if part.reason:
                raise EmgError(
                    f"{name}: its units cannot be worked out again, since {part.reason}."
                )
        parts.append(part)
    return together(parts, grids, recording.sizes["channel"], renumber=False)


def _has_potential(unit: contents.MotorUnit | None) -> bool:
    return unit is not None and bool(np.isfinite(unit.potential).any())


def _clearest(signals: Mapping[str, GridSignal], times: np.ndarray) -> str:
    """The grid on which the mean around these discharges stands out most."""
    if len(signals) == 1:
        return next(iter(signals))
    return max(signals, key=lambda grid: grid_units.prominence(signals[grid], times))


def _rebuilt(found: list[Decomposed], units: xr.Dataset, study: xr.Dataset | None) -> xr.Dataset:
    """The result, with all else that `units` carries."""
    like, lags = units, units["lag"].values if "lag" in units.dims else np.empty(0)
    unit = schema.unit_of(units["potential"]) if "potential" in units else schema.UNKNOWN_UNIT
    if study is not None:
        own = labelled([Decomposed()], study.isel(contents.places(study)[0]))
        lags, unit = own["lag"].values, own["potential"].attrs["units"]
        like = units.assign_attrs(sampling_rate=own.attrs["sampling_rate"])
        if not units.sizes.get("channel"):
            along = {name: c.variable for name, c in own.coords.items() if c.dims == ("channel",)}
            like = like.drop_dims("channel", errors="ignore").assign_coords(along)
    if any(
        np.shape(u.potential)[1:] not in ((), lags.shape) for f in found for u in f.units.values()
    ):
        raise EmgError(
            "The other recordings' potentials have other lags than the edited one's. Compute all "
            "of them again first, with edit(units, study)."
        )
    rebuilt = contents.assembled(found, like, lags, unit)
    present = rebuilt["discharges"].notnull().any("discharge")
    others = units.drop_vars([name for name in rebuilt.data_vars if name in units])
    others = others.drop_dims(
        ["discharge", "gap", "lag"] + ["channel"] * (not units.sizes.get("channel")),
        errors="ignore",
    )
    others = others.reindex(motor_unit=rebuilt["motor_unit"])
    carried = {
        name: (array.where(present) if "motor_unit" in array.dims else array).variable
        for name, array in others.data_vars.items()
    }
    timed = [str(name) for name, array in units.data_vars.items() if "time" in array.dims]
    return contents.with_aux(rebuilt, units, timed).assign(carried)
