"""Features of time-normalised cycles, for each cycle or for each of its phases."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import Block
from emgxr.chunks.plans import Span, remap_time
from emgxr.errors import EmgError, check_choice, check_number, listing, warn
from emgxr.features.measuring import Measures
from emgxr.features.requests import reads
from emgxr.kernels.sums import Stretches
from emgxr.timeaxis import time_coords

Phases = bool | str | Sequence[str] | Mapping[str, Sequence[float]] | None
# The features that are integrals over time, with the power of the amplitude that each takes.
_INTEGRALS = {"iemg": 1, "ssi": 2}
_MEANS = {"mean": np.positive, "mav": np.abs, "ap": np.square, "rms": np.square}


def are_cycles(ds: object) -> bool:
    return isinstance(ds, xr.Dataset) and "percent" in ds.dims and "time" not in ds.dims


def as_study(cycles: xr.Dataset) -> xr.Dataset:
    """Cycles as recordings with one sample a second, beside the true times in "elapsed"."""
    percent = cycles["percent"].variable.to_base_variable()
    if percent.size < 2 or not (np.diff(percent.values) > 0).all():
        raise EmgError('Features need 2 or more rising points along "percent". Select a slice.')
    kept = {n: v for n, v in cycles.variables.items() if n in (*schema.WAVEFORMS, "valid")}
    variables = {
        name: xr.Variable(["time" if d == "percent" else d for d in v.dims], v.data, v.attrs)
        for name, v in (kept | {"elapsed": _elapsed(cycles, percent)}).items()
    }
    coords = cycles.drop_dims("percent").coords.to_dataset().drop_vars("duration", errors="ignore")
    return coords.assign(variables).assign_coords(time_coords(percent.size, 1))


def _elapsed(cycles: xr.Dataset, percent: xr.Variable) -> xr.Variable:
    """Each point's seconds into its cycle. Points are evenly spaced within a phase only."""
    stretched = [s.get("phases") for s in schema.steps_of(cycles) if s["name"] == "time_normalize"]
    shares = {f"{name}_duration": share for name, share in ((stretched or [{}])[-1] or {}).items()}
    shares = shares or {"duration": 100}
    if not shares.keys() <= cycles.coords.keys():
        return percent * np.nan
    edges = 100 * np.cumsum([0, *shares.values()]) / sum(shares.values())
    parts = (
        schema.known(cycles, name) * ((percent - start) / (stop - start)).clip(0, 1)
        for name, start, stop in zip(shares, edges, edges[1:], strict=False)
    )
    return sum(parts, 0 * percent)


def check_for_cycles(names: Sequence[str], on: str | None, convention: str, window: Any) -> None:
    if shapes := [name for name in names if reads(name) != "amplitude"]:
        raise EmgError(
            f"{listing(shapes)} cannot be measured on cycles, which keep only a few stretched "
            'points of the EMG. Choose features of the amplitude, such as "mean", "max" and '
            '"iemg", or cut the recordings with epoch(ds, events, 0, until="offset").'
        )
    if window is not None:
        raise EmgError(
            f"window={window!r} is in seconds, and cycles are in percent. Give parts of the cycle "
            'instead, such as phases={"stance": (0, 60), "swing": (60, 100)}.'
        )
    if convention != "standard":
        raise EmgError(f"convention={convention!r} has no formulas for cycles. Leave it out.")
    if on == "signal":
        warn(
            'Cycles keep only a few points of "signal", so its features are rough. Make an '
            "envelope before time_normalize, as with clean, and measure that."
        )


def phase_points(cycles: xr.Dataset, phases: Phases) -> tuple[Any, dict[str, range]]:
    """`phases` as it is recorded, and the points of each."""
    if phases is None or phases is False:
        return None, {"": range(cycles.sizes["percent"])}
    if isinstance(phases, Mapping):
        edges = {str(name): _edges(name, pair) for name, pair in phases.items()}
        percent = cycles["percent"].values
        masks = {
            name: (percent >= start - 1e-9) & ((percent < stop - 1e-9) | (stop == 100))
            for name, (start, stop) in edges.items()
        }
        recorded: Any = edges
    else:
        if "phase" not in cycles.coords or cycles["phase"].dims != ("percent",):
            raise EmgError(
                f"phases={phases!r} needs cycles with named phases. Name them in time_normalize, "
                'or give their percents: phases={"stance": (0, 60), "swing": (60, 100)}.'
            )
        labels = cycles["phase"].values.astype(str)
        known = list(dict.fromkeys(labels.tolist()))
        wanted = known if phases is True else np.atleast_1d(np.asarray(phases, object))
        recorded = [check_choice("phases", name, known) for name in wanted]
        masks = {name: labels == name for name in recorded}
    if not masks:
        raise EmgError(f"phases={phases!r} names no phase. Leave it out to measure whole cycles.")
    return recorded, {name: _run(name, np.flatnonzero(mask)) for name, mask in masks.items()}


def _edges(name: object, pair: Any) -> list[float]:
    edges = [check_number("phases", edge) for edge in np.atleast_1d(np.asarray(pair, object))]
    if len(edges) != 2 or not 0 <= edges[0] < edges[1] <= 100:
        raise EmgError(
            f'phases= gives "{name}" as {pair!r}. Give its start and end in percent of the cycle, '
            "such as (0, 60)."
        )
    return edges


def _run(name: str, points: np.ndarray) -> range:
    if points.size < 2 or points[-1] - points[0] >= points.size:
        raise EmgError(
            f'The phase "{name}" is not one run of 2 or more points. Give it in percent of the '
            "cycle, not as a share, or give time_normalize more points."
        )
    return range(int(points[0]), int(points[-1]) + 1)


def over_phases(
    study: xr.Dataset, percent: np.ndarray, points: Sequence[range], measures: Measures
) -> xr.Variable:
    """... × phase × feature, of cycles that `as_study` gave."""
    return remap_time(
        "features",
        _InPhases(measures, tuple(points), tuple(percent.tolist())),
        study,
        [*measures.variables(), "elapsed"],
        [Span(0, len(points), 0, percent.size)],
        dim="phase",
        inner={"feature": len(measures.requests)},
    )


@dataclass(frozen=True)
class _InPhases:
    measures: Measures
    points: tuple[range, ...]
    percent: tuple[float, ...]

    def __call__(self, span: Span, block: Block, *arrays: np.ndarray) -> np.ndarray:
        data = dict(zip([*self.measures.variables(), "elapsed"], arrays, strict=True))
        values = np.stack([self._measure(data, points) for points in self.points], axis=1)
        absent = np.isnan(data["elapsed"]).all(1) & np.isnan(arrays[0]).all(1)
        values[absent] = np.nan
        return values

    def _measure(self, data: dict[str, np.ndarray], points: range) -> np.ndarray:
        measures, (rows, width) = self.measures, data["elapsed"].shape
        sizes = np.full(rows, len(points))
        where = Stretches(np.arange(rows) * width + points.start, sizes, 0 * sizes, sizes)
        summary = measures.add_up(data, measures.usable(data), where)
        values = measures.values(summary, sizes, points.start)
        # A phase lasts until the first point of the next, so the phases' integrals add up.
        closed = slice(points.start, points.stop + 1)
        seconds = np.gradient(data["elapsed"][:, points.start : points.stop], axis=1)
        for column, (name, variable) in enumerate(measures.requests):
            if name == "peak_time":
                values[:, column] = np.interp(values[:, column], range(width), self.percent)
            elif name in _MEANS and np.isfinite(seconds).any():
                y = _MEANS[name](data[variable][:, points.start : points.stop])
                weights = np.where(np.isfinite(y), seconds, 0)
                total = weights.sum(1)
                mean = np.nansum(y * weights, 1) / np.where(total > 0, total, np.nan)
                values[:, column] = np.sqrt(mean) if name == "rms" else mean
            elif name in _INTEGRALS:
                y = abs(data[variable][:, closed]) ** _INTEGRALS[name]
                areas = (y[:, 1:] + y[:, :-1]) / 2 * np.diff(data["elapsed"][:, closed])
                counted = np.isfinite(areas)
                values[:, column] = np.where(counted.any(1), areas.sum(1, where=counted), np.nan)
        return values
