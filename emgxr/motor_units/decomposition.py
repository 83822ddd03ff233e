"""`decompose`: from raw grids to motor units, with one job for each recording and grid."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.computing import map_files
from emgxr.chunks.inside_jobs import fetch, portable, threads
from emgxr.errors import EmgError, check_count, check_flag, check_number, listing, warn
from emgxr.kernels import decomposition as rules
from emgxr.motor_units import contents, grid_signal, grid_units
from emgxr.motor_units.contents import Decomposed
from emgxr.motor_units.grid_signal import Cleaning, GridSignal
from emgxr.record import wording
from emgxr.record.operations import Step, operation
from emgxr.timeaxis import sampling_rate

_UNREAD = "it could not be read"
_MOST_CHANNELS = 320
_LONGEST_STRETCH = 120  # Seconds. It is held in memory several times over.


def _words(step: Step) -> str:
    low, high = map(wording.number, step["band"])
    mains = step["mains"]
    hum = "50 or 60" if mains == "auto" else wording.number(mains)
    stretch = ""
    if step.get("stretch"):
        start, stop = map(wording.number, step["stretch"])
        stretch = f"Units were learned from {start} to {stop} s and followed through the rest. "
    regular = (
        f", and if at most {rules.MOST_ODD:.0%} of their intervals lay outside 0.5 to 1.6 times "
        f"the running median ({rules.FEW_ODD:.0%} at a silhouette below {rules.CLEAR_SILHOUETTE}) "
        f"and at most {rules.MOST_SHORT:.0%} below that range. One or two discharges over 0.5 s "
        "(and four median intervals) before or after the rest of a train were removed"
    )
    return (
        f"Each grid was band-pass filtered from {low} to {high} Hz (Butterworth, design order "
        f"{grid_signal.ORDER}, zero phase)"
        + f", and any hum at {hum} Hz and its harmonics was subtracted"
        * bool(mains)
        + ". Bad channels and movement artefacts were left out automatically. Motor units were "
        "identified by convolutive blind source separation, in rounds that each subtracted the "
        "potentials of the units found so far and whitened the remainder anew (random seed "
        f"{step['seed']}). {stretch}Units were kept if they had at "
        f"least {rules.LEAST_DISCHARGES} discharges that stood apart from the other peaks, with a "
        f"silhouette of at least {rules.LEAST_SILHOUETTE} after subtraction of the other units"
        f"{regular * step['regular']}."
    )


def outcome(units: Any) -> str:
    """What was left out and what was found, as far as a result still shows it."""
    steps = [step for step in schema.steps_of(units) if step["name"] == "decompose"]
    if not steps or not isinstance(units, xr.Dataset) or not {"discharges", "used"} <= set(units):
        return ""
    found = [one for *_, one in contents.each_recording(contents.checked(units)) if one.units]
    if not found:
        return "No motor unit was found."
    counts, text = [len(one.units) for one in found], ""
    longest = schema.known(units, "duration").max() if "duration" in units.coords else 0
    if longest > grid_signal.WHOLE and not steps[-1].get("stretch"):
        text = (
            f"In recordings longer than {grid_signal.WHOLE} s, units were learned on the most "
            f"active {grid_signal.STRETCH} s and followed through the rest. "
        )
    electrodes = sum(own.size for own in contents.grids_of(units).values())
    used = np.mean([np.sum(one.used) for one in found])
    lost = np.mean([np.diff(one.gaps).sum() for one in found])
    time = f"{lost:.2g} s were" if lost else "no time was"
    kept = f"{used:.3g} of {electrodes} channels were used and {time} left out"
    edited = any(step["name"] == "motor_units.edit" for step in schema.steps_of(units))
    verb = "left after editing" if edited else "found"
    if len(found) == 1:
        noun = "units were" if counts[0] > 1 else "unit was"
        return f"{text}In all, {kept}, and {counts[0]} {noun} {verb}."
    return (
        f"{text}In all, {sum(counts)} units were {verb} in {len(found)} recordings "
        f"({min(counts)} to {max(counts)} in each). On average, {kept}."
    )


@operation("Motor units", sentence=_words, outcome=outcome, ends_recipe=True, lazy=False)
def decompose(
    ds: xr.Dataset,
    *,
    seed: int = 0,
    band: tuple[float, float] | None = None,
    mains: float | str | None = "auto",
    regular: bool = True,
    stretch: tuple[float, float] | None = None,
) -> xr.Dataset:
    """Find the motor units in raw high-density EMG, and when each of them discharges.

    Give the study as it was opened. Each grid of each recording is filtered, cleared of hum, bad
    channels and knocks, and decomposed by itself. That is done at once, in some seconds each.

    - `seed`: the same seed gives the same units.
    - `band`: the pass band in hertz. By default 20 to 500, or less where the rate is too low.
    - `mains`: the frequency of the hum. "auto" looks for both 50 and 60 Hz, and None for neither.
    - `regular`: False also keeps units that discharge irregularly, as in tremor or ballistic tasks.
    - `stretch`: the start and stop, in seconds, of the part on which units are learned. By default
      that is all of a recording of up to 40 s, and the most active 30 s of a longer one.

    The result has `discharges` (... × motor_unit × discharge, in seconds and padded with NaN), each
    unit's `silhouette` and `pnr`, and its `potential` at every electrode. Units are numbered from 0
    in the order of their first discharges. `used` says which channels took part, `gap_start` and
    `gap_stop` what time was left out, and `reason` why a recording has no units. The study's aux
    variables, such as force, come along.

    >>> import emgxr
    >>> study = emgxr.open_study("grids", aux="force")  # doctest: +SKIP
    >>> table = emgxr.motor_units.measure(emgxr.decompose(study))  # doctest: +SKIP
    """
    options = resolved(ds, seed=seed, band=band, mains=mains, regular=regular, stretch=stretch)
    units = decomposed(ds, options)
    _warn_of_empty(units)
    return contents.with_aux(units, ds)


def resolved(
    ds: xr.Dataset, *, seed: Any, band: Any, mains: Any, regular: Any, stretch: Any
) -> dict[str, Any]:
    """The options as they are recorded, once they and the study have been checked."""
    check_grids(ds)
    cleaning = Cleaning.of(band, mains, sampling_rate(ds))
    return {
        "seed": check_count("seed", seed, least=0),
        "band": list(cleaning.band),
        "mains": bool(cleaning.mains) and mains,  # A recipe has no None.
        "regular": check_flag("regular", regular),
        "stretch": None if stretch is None else _checked_stretch(stretch),
    }


def check_grids(ds: xr.Dataset) -> None:
    schema.target(ds, "signal")
    if "channel" not in ds["signal"].dims or "lag" in ds.dims:
        problem = "has been extended" if "lag" in ds.dims else 'has no dim "channel"'
        raise EmgError(f"This study {problem}. Give the raw grid, with all of its channels.")
    for name, channels in contents.grids_of(ds).items():
        if channels.size > _MOST_CHANNELS:
            raise EmgError(
                f"{f'Grid {name}' if name else 'This study'} has {channels.size} channels, and one "
                f"grid may have {_MOST_CHANNELS}. Open it with grid= to say which belong together."
            )


def span_of(name: str, value: Any) -> list[float]:
    """A start and a later stop, in seconds."""
    if np.shape(value) != (2,):
        raise EmgError(f"{name}={value!r} is not a start and a stop. Give both, in seconds.")
    start, stop = (check_number(name, edge) for edge in value)
    if start >= stop:
        raise EmgError(f"{name}=({start:g}, {stop:g}) ends before it starts. Swap the two.")
    return [start, stop]


def _checked_stretch(stretch: Any) -> list[float]:
    start, stop = span_of("stretch", stretch)
    if not grid_signal.LEAST_SECONDS <= stop - start <= _LONGEST_STRETCH:
        raise EmgError(
            f"stretch=({start:g}, {stop:g}) lasts {stop - start:g} s. Give one of "
            f"{grid_signal.LEAST_SECONDS} to {_LONGEST_STRETCH} s."
        )
    return [start, stop]


@dataclass(frozen=True)
class _Job:
    grid: GridSignal
    error: xr.Variable  # Why the recording cannot be read, if files may be skipped.
    options: Mapping[str, Any]

    def __call__(self) -> tuple[Decomposed, str]:
        if error := str(fetch(self.error).item()):
            return Decomposed(reason=_UNREAD), error
        if not self.grid.length:
            return Decomposed(), ""
        span, stretch = None, self.options["stretch"]
        if stretch:
            start, stop = np.clip(self.grid.samples(np.array(stretch)), 0, self.grid.length)
            span = int(start), int(stop)
        return grid_units.find(self.grid, span, self.options["seed"], self.options["regular"]), ""


def decomposed(ds: xr.Dataset, options: Mapping[str, Any]) -> xr.Dataset:
    """The units of every recording, without aux."""
    rate, grids = sampling_rate(ds), contents.grids_of(ds)
    cleaning = Cleaning.of(options["band"], options["mains"], rate)
    jobs = []
    for place in contents.places(ds):
        one = ds.isel(place)
        error = portable(one.variables.get("error", xr.Variable((), "")))
        jobs += [_Job(GridSignal.of(one, own, cleaning), error, options) for own in grids.values()]
    done = map_files(operator.call, jobs, "Decomposing", threads=threads())
    found = [
        together([result for result, _ in done[k : k + len(grids)]], grids, ds.sizes["channel"])
        for k in range(0, len(done), len(grids))
    ]
    for own in found:
        own.units = dict(enumerate(sorted(own.units.values(), key=lambda u: u.discharges[0])))
    units = labelled(found, ds)
    if "error" in ds.coords:
        errors = np.array([error for _, error in done[:: len(grids)]], object)
        units = units.assign_coords(
            error=units["reason"].variable.copy(data=errors.reshape(units["reason"].shape))
        )
        units["error"].attrs = dict(ds["error"].attrs)
    return schema.with_step(units, "decompose", options)


def labelled(found: list[Decomposed], ds: xr.Dataset) -> xr.Dataset:
    """The units of the recordings of `ds`, with potentials at its working rate."""
    rate = sampling_rate(ds)
    working = grid_signal.working_rate(rate)
    lags = contents.potential_lags(working) / working
    units = contents.assembled(found, ds, lags, schema.unit_of(ds["signal"]))
    return units.assign_attrs(sampling_rate=rate)


def together(
    parts: list[Decomposed], grids: Mapping[str, np.ndarray], channels: int, renumber: bool = True
) -> Decomposed:
    """One recording's units from those of its grids."""
    units: dict[int, contents.MotorUnit] = {}
    used, reasons = np.zeros(channels, bool), []
    for part, (name, own) in zip(parts, grids.items(), strict=True):
        used[own] = part.used
        reasons += [f"grid {name}: " * (len(grids) > 1) + part.reason] * bool(part.reason)
        for number, unit in part.units.items():
            potential = np.full((channels, np.shape(unit.potential)[1]), np.nan)
            potential[own] = unit.potential
            units[len(units) if renumber else number] = replace(unit, potential=potential)
    gaps = grid_signal.merged(np.concatenate([part.gaps for part in parts]))
    return Decomposed(units, used, gaps, "; ".join(reasons))


def reasons(units: xr.Dataset) -> list[tuple[str, str]]:
    """The recordings that could be read and lack units, in any of their grids, and why."""
    found = [
        (place, units.variables["reason"][place].values.item()) for place in contents.places(units)
    ]
    return [
        (contents.name_of(units, place), why) for place, why in found if why not in ("", _UNREAD)
    ]


def _warn_of_empty(units: xr.Dataset) -> None:
    empty = reasons(units)
    if len(empty) == 1:
        warn("{}: no motor units, since {}.".format(*empty[0]))
    elif empty:
        warn(
            f"No motor units in {len(empty)} recordings, or in one of their grids: "
            f'{listing(name for name, _ in empty)}. The variable "reason" says why.'
        )
