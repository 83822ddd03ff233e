"""Tables with one row a motor unit: `measure` and `velocity`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, check_choice, check_positive, listing, warn
from emgxr.kernels import potentials
from emgxr.motor_units import contents
from emgxr.motor_units.contents import Decomposed, MotorUnit
from emgxr.motor_units.decomposition import outcome, span_of
from emgxr.motor_units.force import Force, force_name
from emgxr.record import wording
from emgxr.record.operations import Step, operation

Row = dict[str, Any]
_ENDS, _PLATEAU_ENDS = 3, 10  # The intervals that count at either end of a train, and of a plateau.
_SLOWEST, _PLAUSIBLE, _FASTEST = 1.5, 7, 15  # Metres a second.
_ELECTRODES, _FEWEST_ELECTRODES = 6, 4  # In a line, for a velocity.
_LEAST_CORRELATION = 0.7


def _table(
    units: xr.Dataset,
    rows_of: Callable[[xr.Dataset, Decomposed], Iterator[Row]],
    columns: Mapping[str, str],
    name: str,
    options: Mapping[str, Any],
) -> pd.DataFrame:
    """Each unit's labels and then its `columns`, which are given with their units."""
    grids, rows, labels = contents.grids_of(units), [], {}
    own = ["grid"] * (len(grids) > 1) + ["motor_unit"] + ["track"] * ("track" in units)
    for _, one, found in contents.each_recording(units):
        labels = contents.labels_of(one)
        for (number, unit), row in zip(found.units.items(), rows_of(one, found), strict=True):
            names = {"grid": contents.grid_of(unit, grids), "motor_unit": number}
            track = {"track": one["track"].sel(motor_unit=number).item()} if "track" in one else {}
            rows.append(labels | names | track | row)
    table = pd.DataFrame(rows, columns=list(dict.fromkeys([*labels, *own, *columns])))
    table.attrs = {
        "steps": schema.with_step(units, f"motor_units.{name}", options).attrs["steps"],
        "outcomes": {"decompose": outcome(units)},
        "units": {column: unit for column, unit in columns.items() if unit},
        **{key: units.attrs[key] for key in ("sampling_rate", "opening") if key in units.attrs},
    }
    return table


def _measure_words(step: Step) -> str:
    plateau = ""
    if step.get("plateau"):
        plateau = "from {} to {} s".format(*map(wording.number, step["plateau"]))
    elif step.get("force"):
        plateau = "the longest stretch in which force stayed within 10% of its highest level"
    return (
        "Recruitment and derecruitment thresholds were the force at a unit's first and last "
        "discharge. "
        * bool(step.get("force"))
        + "Discharge rate was the mean of the reciprocals of the intervals between discharges, and "
        "variability the coefficient of variation of the intervals or of those rates. Both were "
        "taken over all intervals, over the first three (recruitment) and the last three "
        f"(derecruitment){f', and over the plateau ({plateau})' * bool(plateau)}."
    )


@operation(
    "Motor units",
    takes=("result",),
    sentence=_measure_words,
    ends_recipe=True,
    lazy=False,
    within="motor_units",
)
def measure(
    units: xr.Dataset, *, force: str | None = None, plateau: tuple[float, float] | None = None
) -> pd.DataFrame:
    """A table of each motor unit's thresholds, discharge rates, variability and quality.

    - `force`: the aux variable that holds the force. By default the one named like force or torque,
      or else the only one. Without one there are no thresholds.
    - `plateau`: the start and stop of the steady part, in seconds. By default it is the longest
      stretch of each recording in which the force stays within 10% of its highest level.

    `rate` is the mean of 1/interval, and `interval_cv` and `rate_cv` are coefficients of variation
    in percent. Each also comes for `_recruitment` and `_derecruitment`, which take the first and
    last three intervals, and for the `_plateau`. Intervals that cross a stretch which `decompose`
    left out do not count. ``attrs["units"]`` has each column's unit.
    """
    units = contents.checked(units)
    name = force_name(units, force)
    span = None if plateau is None else span_of("plateau", plateau)

    def rows_of(one: xr.Dataset, found: Decomposed) -> Iterator[Row]:
        trace = Force.of(one, name) if name and found.units else None
        steady = span or (trace.plateau() if trace else [np.nan, np.nan])
        for unit in found.units.values():
            ends = unit.discharges[[0, -1]]
            thresholds = trace.at(ends) if trace else [np.nan, np.nan]
            yield {
                "n_discharges": unit.discharges.size,
                **dict(zip(("recruitment_time", "derecruitment_time"), ends, strict=True)),
                "recruitment_threshold": thresholds[0],
                "derecruitment_threshold": thresholds[1],
                **dict(zip(("plateau_start", "plateau_stop"), steady, strict=True)),
                **_firing(unit.discharges, found.gaps, *steady),
                "amplitude": np.fmax.reduce(
                    np.ptp(np.atleast_2d(unit.potential), axis=1), initial=np.nan
                ),
                "silhouette": unit.silhouette,
                "pnr": unit.pnr,
            }

    columns = {"n_discharges": "", "recruitment_time": "s", "derecruitment_time": "s"}
    if name:
        unit = schema.unit_of(units[name])
        columns |= {"recruitment_threshold": unit, "derecruitment_threshold": unit}
    parts = ["", "_recruitment", "_derecruitment"] + ["_plateau"] * bool(name or span)
    columns |= {f"rate{part}": "Hz" for part in parts}
    if name or span:
        columns |= {"rate_plateau_start": "Hz", "rate_plateau_end": "Hz"}
    columns |= {f"{kind}_cv{part}": "%" for kind in ("interval", "rate") for part in parts}
    if name or span:
        columns |= {"plateau_start": "s", "plateau_stop": "s"}
    amplitude = schema.unit_of(units["potential"]) if "potential" in units else ""
    columns |= {"amplitude": amplitude, "silhouette": "1", "pnr": "dB"}
    return _table(units, rows_of, columns, "measure", {"force": name, "plateau": span})


def whole_intervals(times: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Which intervals cross no gap, in which a discharge might have been lost."""
    return ((times[:-1, None] < gaps[:, 1]) & (times[1:, None] > gaps[:, 0])).sum(1) == 0


def _firing(times: np.ndarray, gaps: np.ndarray, start: float, stop: float) -> Row:
    whole = whole_intervals(times, gaps)
    intervals = np.diff(times)[whole]
    steady = intervals[((times[:-1] >= start) & (times[1:] <= stop))[whole]]

    def ends(some: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        return (some[:count], some[-count:]) if some.size >= count else (some[:0], some[:0])

    def variation(values: np.ndarray) -> float:
        return 100 * values.std(ddof=1) / values.mean() if values.size > 1 else np.nan

    parts = {"": intervals, "_plateau": steady}
    parts["_recruitment"], parts["_derecruitment"] = ends(intervals, _ENDS)
    parts["_plateau_start"], parts["_plateau_end"] = ends(steady, _PLATEAU_ENDS)
    row = {}
    for part, some in parts.items():
        row[f"rate{part}"] = np.mean(1 / some) if some.size else np.nan
        row[f"interval_cv{part}"], row[f"rate_cv{part}"] = variation(some), variation(1 / some)
    return row


def _velocity_words(step: Step) -> str:
    where = (
        f"the {len(step['channels'])} electrodes {wording.joined(step['channels'])}"
        if step.get("channels")
        else f"the line of up to {_ELECTRODES} neighbouring electrodes along which it travelled "
        "with the least change of shape"
    )
    return (
        "Each unit's conduction velocity was estimated by multichannel maximum likelihood from the "
        f"double differentials of its potential, at {where}."
    )


@operation(
    "Motor units",
    takes=("result",),
    sentence=_velocity_words,
    ends_recipe=True,
    lazy=False,
    within="motor_units",
)
def velocity(
    units: xr.Dataset, *, channels: Sequence[str] | None = None, spacing: float | None = None
) -> pd.DataFrame:
    """A table of each motor unit's conduction velocity, in metres a second.

    It is the electrodes' spacing over the delay that best aligns the double differentials of the
    unit's potential, along a line of electrodes that follows the fibres.

    - `channels`: four or more neighbouring electrodes in a line, in order, all on one side of the
      innervation zone. By default each unit gets the line of its grid along which its potential
      travels with the least change, which `first_channel` and `last_channel` name.
    - `spacing`: millimetres between neighbours, if the study does not have that coord.

    `correlation` says how alike the aligned differentials are. Where no line reaches 0.7 at a
    plausible 1.5 to 7 m/s, the velocity is NaN.
    """
    units = contents.checked(units)
    rate = contents.lag_rate(units, "velocity")
    names = [str(name) for name in units["channel"].values]
    grids = contents.grids_of(units)
    if channels is None:
        places = contents.electrodes(units, "Without channels=, velocity")
        lines = {name: _lines(own, places[own]) for name, own in grids.items()}
    else:
        lines = dict.fromkeys(grids, (_given_line(units, channels, names),))
    spacings = _spacings(units, spacing)

    def rows_of(one: xr.Dataset, found: Decomposed) -> Iterator[Row]:
        for unit in found.units.values():
            own = lines[contents.grid_of(unit, grids)]
            speed, correlation, line = _best_line(unit, own, spacings, rate)
            if channels is None and not correlation >= _LEAST_CORRELATION:
                speed = np.nan
            ends = [names[k] for k in line[[0, -1]]] if line.size else ["", ""]
            yield dict(zip(columns, (speed, correlation, *ends), strict=True))

    columns = {"velocity": "m/s", "correlation": "1", "first_channel": "", "last_channel": ""}
    options = {"channels": None if channels is None else list(channels), "spacing": spacing}
    table = _table(units, rows_of, columns, "velocity", options)
    if lacking := int(table["velocity"].isna().sum()):
        warn(
            f"{lacking} of {len(table)} units have no velocity, since their potentials do not "
            f"travel along sound electrodes at {_SLOWEST} to {_PLAUSIBLE} m/s. That is usual if "
            "the fibres do not run along the grid. Look at them with viz.plot_potentials."
        )
    return table


def _spacings(units: xr.Dataset, spacing: float | None) -> np.ndarray:
    """Of each channel, in millimetres."""
    count = units.sizes["channel"]
    if spacing is not None:
        if check_positive("spacing", spacing) < 0.1:
            raise EmgError(f"spacing={spacing:g} is too small. Give it in millimetres.")
        return np.full(count, float(spacing))
    if "spacing" not in units.coords or units["spacing"].isnull().all():
        raise EmgError("The distance between the electrodes is not known. Give spacing=, in mm.")
    return np.broadcast_to(units["spacing"].values, count)


def _given_line(units: xr.Dataset, channels: Sequence[str], names: list[str]) -> np.ndarray:
    if np.ndim(channels) != 1 or len(set(channels)) < max(len(channels), _FEWEST_ELECTRODES):
        raise EmgError(
            f"channels={channels!r} is not a line of electrodes. Name at least "
            f"{_FEWEST_ELECTRODES} different ones, in order."
        )
    line = np.array([names.index(check_choice("channels", name, names)) for name in channels])
    if {"row", "column"} <= set(units.coords):
        steps = np.unique(np.diff(contents.electrodes(units, "velocity")[line], axis=0), axis=0)
        if len(steps) > 1 or abs(steps).sum() != 1:
            raise EmgError(
                f"The channels {listing(channels)} are not neighbours in one row or column. Name "
                "them in order, and skip none."
            )
    return line


def _lines(channels: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, ...]:
    """Every run of neighbours along a column or a row, of the greatest length that fits."""
    laid = contents.on_grid(channels[:, None], places)[..., 0]
    for count in range(_ELECTRODES, _FEWEST_ELECTRODES - 1, -1):
        runs = [
            line[k : k + count] for line in (*laid.T, *laid) for k in range(line.size - count + 1)
        ]
        if whole := tuple(run.astype(int) for run in runs if np.isfinite(run).all()):
            return whole
    return ()


def _best_line(
    unit: MotorUnit, lines: Sequence[np.ndarray], spacings: np.ndarray, rate: float
) -> tuple[float, float, np.ndarray]:
    """The velocity and the correlation on the line along which a potential travels best."""
    found = []
    for line in lines:
        waves = np.diff(np.asarray(unit.potential)[line], 2, axis=0)
        reach = spacings[line[0]] / 1000 * rate
        if np.isfinite(waves).all() and np.isfinite(reach):
            delay, correlation = potentials.travel(waves, reach / _FASTEST, reach / _SLOWEST)
            if np.isfinite(delay):
                found.append((reach / abs(delay), correlation, line, np.ptp(waves, axis=1).min()))
    if len(lines) > 1:
        # Near a tendon, and far from its fibres, a potential seems faster than it is.
        found = [one for one in found if one[0] <= _PLAUSIBLE and one[1] >= _LEAST_CORRELATION]
        largest = max((one[3] for one in found), default=0)
        found = [one for one in found if one[3] >= largest / 2]
    return max(found, key=lambda one: one[1])[:3] if found else (np.nan, np.nan, np.empty(0, int))
