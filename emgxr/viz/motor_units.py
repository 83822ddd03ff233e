"""Plots of motor units: their discharges, their rates, and their potentials on the grid."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from emgxr import schema
from emgxr.errors import EmgError, check_count
from emgxr.motor_units import contents
from emgxr.motor_units.contents import Decomposed
from emgxr.motor_units.force import Force, force_name
from emgxr.motor_units.tables import whole_intervals
from emgxr.record.operations import operation
from emgxr.viz import figures, labels

_MOST_POINTS = 4000
_PAUSE = 1  # Seconds. A longer interval is no rate.
_MOST_OVERLAID = 4
_COLOURS = [colour for colour in labels.SERIES if colour != labels.BLACK]  # That is the force.


def _recording(units: xr.Dataset) -> tuple[xr.Dataset, Decomposed]:
    units = contents.checked(units)
    places = contents.places(units)
    labels.check_few(len(places), 1, "recordings", units, list(contents.recording_sizes(units)))
    one = units.isel(places[0])
    found = Decomposed.of(one)
    if not found.units:
        why = f", since {found.reason}" if found.reason else ""
        raise EmgError(f"{contents.name_of(one, {})}: there are no motor units to draw{why}.")
    return one, found


def _axes(ax: Axes | None, width: float, height: float) -> Axes:
    if ax is not None and not isinstance(ax, Axes):
        raise EmgError(f"ax= takes one Matplotlib Axes, not a {type(ax).__name__}. Give one.")
    return ax or figures.new_figure(width, height).add_subplot()


def _finish(axes: Axes, own: bool, one: xr.Dataset, legend: Any = None) -> Figure:
    """Someone else's figure gets no title."""
    figure: Any = axes.get_figure(root=True)
    if own:
        return figures.finish(figure, labels.selection_title(one), legend)
    if legend:
        across = min(len(legend), 5)
        axes.legend(
            list(legend.values()), list(legend), frameon=False, fontsize="small", ncols=across
        )
    return figure


def _colour(k: int) -> str:
    return _COLOURS[k % len(_COLOURS)]


def _behind(axes: Axes, one: xr.Dataset, found: Decomposed, force: str | None) -> None:
    """The force on a scale of its own, and the stretches that were left out."""
    axes.set_xlabel("Time (s)")
    for start, stop in found.gaps:
        axes.axvspan(start, stop, color=labels.GREY, alpha=0.5, linewidth=0)
    figures.tidy(axes)
    if not (name := force_name(one, force)):
        return
    trace = Force.of(one, name)
    step = trace.values.size // _MOST_POINTS + 1
    means = trace.values[: trace.values.size // step * step].reshape(-1, step).mean(1)
    times = trace.start + (np.arange(means.size) * step + (step - 1) / 2) / trace.rate
    right = axes.twinx()
    right.plot(times, means, color=labels.BLACK, linewidth=1.2)
    unit = schema.unit_of(one[name]).replace("%(MVC)", "% MVC")
    right.set_ylabel(labels.with_unit(name, unit), parse_math=False)
    right.spines["top"].set_visible(False)


@operation("Seeing", takes=("result",), lazy=False, within="viz")
def plot_discharges(
    units: xr.Dataset, *, force: str | None = None, ax: Axes | None = None
) -> Figure:
    """Draw one recording's discharges as a row of ticks for each motor unit, over the force.

    Units are stacked in the order in which they are recruited. Stretches that were left out are
    grey. `force` is as in `motor_units.measure`, and `ax` is an Axes to draw in.
    """
    one, found = _recording(units)
    order = sorted(found.units, key=lambda number: found.units[number].discharges[0])
    axes = _axes(ax, 9, min(2 + 0.2 * len(order), 9))
    axes.eventplot(
        [found.units[number].discharges for number in order],
        lineoffsets=range(len(order)),
        linelengths=0.8,
        linewidths=0.7,
        colors=[_colour(k) for k in range(len(order))],
    )
    figures.label_cells(axes.yaxis, [str(number) for number in order], 30)
    axes.set(ylabel="Motor unit", ylim=(-0.6, len(order) - 0.4))
    _behind(axes, one, found, force)
    return _finish(axes, ax is None, one)


@operation("Seeing", takes=("result",), lazy=False, within="viz")
def plot_rates(units: xr.Dataset, *, force: str | None = None, ax: Axes | None = None) -> Figure:
    """Draw each motor unit's discharge rate, over the force.

    A line is the rate smoothed over about a second. With four units or fewer, each interval is
    also a dot: one at half the rate suggests a missed discharge, and one far above it a false one.
    `force` and `ax` are as in `plot_discharges`.
    """
    one, found = _recording(units)
    axes, legend = _axes(ax, 9, 4.5), {}
    for k, (number, unit) in enumerate(found.units.items()):
        times, intervals = unit.discharges[1:], np.diff(unit.discharges)
        counts = whole_intervals(unit.discharges, found.gaps) & (intervals < _PAUSE)
        rates = np.where(counts, 1 / intervals, np.nan)
        colour = _colour(k)
        if len(found.units) <= _MOST_OVERLAID:
            axes.plot(times, rates, ".", color=colour, markersize=3, alpha=0.6)
        (legend[f"Unit {number}"],) = axes.plot(
            times, _smoothed(times, rates), color=colour, lw=1.2
        )
    axes.set_ylabel("Discharge rate (Hz)")
    axes.set_ylim(0, 1.25 * axes.get_ylim()[1])  # With room for a legend.
    _behind(axes, one, found, force)
    return _finish(axes, ax is None, one, legend if len(legend) <= len(_COLOURS) else None)


def _smoothed(times: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Discharges a second, under a Hann window that reaches 0.75 s to either side."""
    smooth, known = np.full(times.size, np.nan), np.flatnonzero(np.isfinite(rates))
    times, intervals = times[known], 1 / rates[known]
    bounds = np.searchsorted(times, times[:, None] + [-0.75, 0.75])
    for k, time, (first, last) in zip(known, times, bounds, strict=True):
        weights = np.cos((times[first:last] - time) * np.pi / 1.5) ** 2
        smooth[k] = weights.sum() / (weights @ intervals[first:last])
    return smooth


@operation("Seeing", takes=("result",), lazy=False, within="viz")
def plot_potentials(units: xr.Dataset, *, differential: int = 1, ax: Axes | None = None) -> Figure:
    """Draw a motor unit's potential at each electrode's place on the grid.

    Select the unit first, as with ``units.sel(motor_unit=3)``. Up to four are drawn over each
    other. `differential` is 0 for the channels as they were recorded, and 1 or 2 for the single or
    double differences down each column, which show the innervation zone and the travel from it.
    """
    one, found = _recording(units)
    contents.lag_rate(one, "plot_potentials")
    order = check_count("differential", differential, least=0, most=2)
    labels.check_few(len(found.units), _MOST_OVERLAID, "motor units", one, ["motor_unit"])
    grids, places = contents.grids_of(one), contents.electrodes(one, "plot_potentials")
    if len(homes := {contents.grid_of(unit, grids) for unit in found.units.values()}) > 1:
        raise EmgError("These units lie under different grids. Select those of one.")
    own = grids[homes.pop()]
    laid = np.array(
        [contents.on_grid(np.asarray(u.potential)[own], places[own]) for u in found.units.values()]
    )
    along = 1 if laid.shape[1] > order else 2
    waves = np.diff(laid - laid.mean(-1, keepdims=True), order, axis=along)
    size = float(np.nanmax(abs(waves), initial=0)) or 1
    shift = (order / 2, 0) if along == 1 else (0, order / 2)

    rows, columns = laid.shape[1:3]
    axes, legend = _axes(ax, min(1.5 + 1.1 * columns, 14), min(2 + 0.5 * rows, 10)), {}
    across = np.linspace(-0.45, 0.45, waves.shape[-1])
    for k, (number, unit) in enumerate(zip(found.units, waves, strict=True)):
        lines = [
            np.column_stack([c + shift[1] + across, r + shift[0] - 0.7 * unit[r, c] / size])
            for r, c in np.argwhere(np.isfinite(unit).all(-1))
        ]
        drawn = LineCollection(lines, colors=_colour(k), linewidths=1)
        legend[f"Unit {number}"] = axes.add_collection(drawn)
    kind = ("As recorded", "Single differentials", "Double differentials")[order]
    span = 1000 * float(np.ptp(one["lag"].values))
    scale = f"{size / 0.7:.3g} {schema.unit_of(one['potential'])}"
    axes.set_title(f"{kind}: {span:.0f} ms each, {scale} a row", fontsize="small", parse_math=False)
    axes.set(xlim=(-0.6, columns - 0.4), ylim=(rows - 0.3, -0.7), xlabel="Column", ylabel="Row")
    figures.label_cells(axes.xaxis, [str(k) for k in range(columns)], 16)
    figures.label_cells(axes.yaxis, [str(k) for k in range(rows)], 16)
    figures.tidy(axes)
    return _finish(axes, ax is None, one, legend)
