"""Condition means of epochs or cycles."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import stdtrit

from emgxr import schema
from emgxr.chunks.computing import compute
from emgxr.errors import EmgError, check_choice, suggestion
from emgxr.experiment.references import waveform_of
from emgxr.record.operations import operation
from emgxr.viz import figures, labels

_SPREADS = {"sem": "standard error", "sd": "standard deviation"}
_SPREADS["ci"] = "95% confidence interval"
_MOST_PANELS = 64


@operation("Seeing", lazy=False, within="viz")
def plot_epochs(
    epochs: xr.Dataset,
    *,
    by: str | None = None,
    spread: str | None = "sem",
    on: str | None = None,
    colors: figures.Colours = None,
    ax: Any = None,
) -> Figure:
    """Draw each condition's mean waveform with its spread, a panel for each channel.

    `epochs` comes from `epoch`, `time_normalize` or `average`. `by` names the coord that gives the
    conditions, by default `label`. `spread` is "sem", "sd", "ci" for the 95% confidence interval,
    or None. With several participants, each one's epochs are averaged first, and the spread is
    that between participants. With one, it is that between epochs. Missing samples are left out.

    `colors` is a list, or a mapping from conditions. `ax` is your own axes, one a channel.

    >>> import emgxr, emgxr.viz
    >>> study, truth = emgxr.simulate(truth=True)
    >>> epochs = emgxr.epoch(emgxr.clean(study, mains=50), truth.events, -0.2, 1.0)
    >>> [text.get_text() for text in emgxr.viz.plot_epochs(epochs).legends[0].get_texts()]
    ['a (n = 3)', 'b (n = 3)']
    """
    name = waveform_of(epochs, on)
    array, along = epochs[name], "percent" if "percent" in epochs.dims else "time"
    if along not in array.dims or not {"epoch", "cycle", "count"} & {*array.dims, *array.coords}:
        raise EmgError("This study has no epochs or cycles. Cut it with epoch or time_normalize.")
    if spread is not None:
        check_choice("spread", spread, _SPREADS)
    apart = ["channel"] if "channel" in array.dims else []
    labels.check_few(array.sizes.get("channel", 1), _MOST_PANELS, "channels", array, apart)
    pooled = [dim for dim in array.dims if dim not in (along, "channel")]
    people = array.sizes.get("participant", 1) > 1
    values = array.variable
    if "error" in epochs.coords:
        values = values.where(epochs.coords["error"].variable == "")
    lazy = {
        level: _statistics(values.where(mask), pooled, people)
        for level, mask in _conditions(epochs, by, pooled).items()
    }
    (found,) = compute("Averaging the epochs", lazy)

    where = labels.places({dim: array.sizes[dim] for dim in apart})
    small = len(where) > 9
    size = (2.2, 1.7, 8) if len(where) > 24 else (2.9, 2.1, 4) if small else (4.2, 2.8, 3)
    figure, every = figures.panels(len(where), *size, ax)
    colours = figures.colours_of(list(found), colors)
    titles, legend = labels.brief(labels.place_names(array, apart)), {}
    for axes, place, title in zip(every, where, titles, strict=True):
        for (level, parts), colour in zip(found.items(), colours, strict=True):
            own = [part.isel(place).values for part in parts]
            line = _draw_mean(axes, array[along].values, own, spread, colour)
            legend[f"{labels.shortened(level)} (n = {int(parts[2].max())})"] = line
        quantity = labels.with_unit(name.capitalize(), _unit(epochs, array, place))
        axes.set(xlabel="Time from event (s)" if along == "time" else "Cycle (%)", ylabel=quantity)
        figures.name_panel(axes, title, size[0] - 0.5)
        axes.margins(x=0)
        if along == "time" and array["time"][0] < 0 < array["time"][-1]:
            axes.axvline(0, color=labels.BLACK, linewidth=0.7, linestyle="dashed")
        figures.tidy(axes)
    over = "participants" if people else "cycles" if along == "percent" else "epochs"
    what = (
        f"Mean {'and' if spread == 'ci' else '±'} {_SPREADS[spread]} of {over}"
        if spread
        else f"Mean of {over}"
    )
    averaged = any(parts[2].max() > 1 for parts in found.values())
    title = ": ".join(filter(None, [labels.selection_title(array), what * averaged]))
    return figures.finish(figure, title, legend if averaged or len(legend) > 1 else None, ax)


def _unit(epochs: xr.Dataset, array: xr.DataArray, place: labels.Place) -> str:
    """A pure number is named for the last step that made it one."""
    unit = labels.unit_at(epochs, array, place)
    for step in reversed(schema.steps_of(epochs) if unit == "1" else []):
        if step["name"] == "baseline" and step["method"] in ("ratio", "zscore"):
            return "ratio to baseline" if step["method"] == "ratio" else "z-score"
        if step["name"] in ("standardize", "log_transform"):
            return "z-score" if step["name"] == "standardize" else "logarithm"
    return unit


def _conditions(
    epochs: xr.Dataset, by: str | None, pooled: Sequence[Hashable]
) -> dict[str, xr.Variable]:
    """Each condition's name, and where it holds."""
    if by is None and "label" not in epochs.coords:
        return {"all": xr.Variable((), True)}
    usable = [name for name, coord in epochs.coords.items() if set(coord.dims) <= set(pooled)]
    by = "label" if by is None else by
    if by not in usable:
        raise EmgError(f"by={by!r} is no coord of epochs or recordings. {suggestion(by, usable)}")
    coord = schema.known(epochs, by)
    levels = [level for level in pd.unique(coord.values.ravel()) if pd.notna(level) and level != ""]
    if not 0 < len(levels) <= len(labels.SERIES):
        raise EmgError(
            f'"{by}" has {len(levels)} different values, and 1 to {len(labels.SERIES)} conditions '
            "can be drawn. Select some, or give by= another coord."
        )
    named = {labels.as_text(level): coord == level for level in levels}
    return {name: named[name] for name in sorted(named, key=schema.natural_key)}


def _statistics(x: xr.Variable, pooled: Sequence[Hashable], people: bool) -> list[xr.Variable]:
    """The mean, the sum of squared deviations, and the number of values."""
    if people:
        x, pooled = _mean(x, [dim for dim in pooled if dim != "participant"]), ["participant"]
    mean = _mean(x, pooled)
    return [mean, ((x - mean) ** 2).sum(pooled), x.count(pooled)]


def _mean(x: xr.Variable, dims: Sequence[Hashable]) -> xr.Variable:
    """NaN, and no warning, where there are no values."""
    count = x.count(dims)
    return x.sum(dims) / count.where(count > 0)


def _draw_mean(
    axes: Axes, x: np.ndarray, statistics: list[np.ndarray], spread: str | None, colour: str
) -> Any:
    mean, squares, count = statistics
    if spread:
        sd = np.sqrt(squares / np.where(count > 1, count - 1, np.nan))
        half = sd if spread == "sd" else sd / np.sqrt(np.maximum(count, 1))
        if spread == "ci":
            half = half * stdtrit(np.maximum(count - 1, 1), 0.975)
        axes.fill_between(x, mean - half, mean + half, color=colour, alpha=0.22, linewidth=0)
    return axes.plot(x, mean, color=colour, linewidth=1.3)[0]
