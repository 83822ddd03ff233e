"""Muscle synergies: their weights beside their activations."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from emgxr import schema
from emgxr.errors import EmgError
from emgxr.record.operations import operation
from emgxr.viz import labels
from emgxr.viz.figures import Colours, colours_of, finish, label_cells, new_figure, tidy


@operation("Seeing", takes=("result",), lazy=False, within="viz")
def plot_synergies(
    found: xr.Dataset,
    *,
    colors: Colours = None,
    ax: Any = None,
) -> Figure:
    """Draw each synergy's muscle weights beside its activation, matched across people.

    Bars and thick lines are means, and dots and thin lines are people. To draw into a figure of
    your own, give `ax` two axes for each synergy.

    >>> import emgxr, emgxr.viz
    >>> cleaned = emgxr.clean(emgxr.simulate(participants=2, channels=4, duration=4), mains=50)
    >>> len(emgxr.viz.plot_synergies(emgxr.synergies(cleaned, 2, starts=1)).axes)
    4
    """
    if not isinstance(found, xr.Dataset) or not {"weights", "activation", "match"} <= set(found):
        raise EmgError("plot_synergies takes what synergies returns.")
    along = "percent" if "percent" in found.dims else "time"
    rows = [*(dim for dim in found["match"].dims if dim != "synergy"), "synergy"]
    repeats = [dim for dim in found["activation"].dims if dim not in (*rows, along)]
    match = found["match"].transpose(*rows).values.ravel()
    weights = found["weights"].transpose(*rows, "channel").values.reshape(match.size, -1)
    activation = found["activation"].mean(repeats).transpose(*rows, along).values
    activation = activation.reshape(match.size, -1)
    kinds = np.unique(match[np.isfinite(match)])
    given = ax
    if ax is None:
        ax = new_figure(9, 1.25 * kinds.size + 1.3).subplots(
            kinds.size, 2, sharex="col", sharey="col", squeeze=False
        )
    if np.shape(ax) != (kinds.size, 2):
        raise EmgError(f"ax= must hold {kinds.size} rows of 2 axes, one row for each synergy.")
    colors, x = colours_of([f"{kind:g}" for kind in kinds], colors), found[along].values
    for k, (kind, (left, right)) in enumerate(zip(kinds, ax, strict=True)):
        own, color = match == kind, colors[k]
        muscles = np.arange(weights.shape[1])
        left.bar(muscles, xr.DataArray(weights[own]).mean("dim_0"), color=color)
        right.plot(x, xr.DataArray(activation[own]).mean("dim_0"), color=color, zorder=3)
        if own.sum() > 1:
            left.plot(muscles, weights[own].T, ".", color=labels.BLACK, markersize=2.5, alpha=0.5)
            right.plot(x, activation[own].T, color=labels.GREY, linewidth=0.5)
        people = f"\n(n = {own.sum()})" * (len(rows) > 1 and match.size > found.sizes["synergy"])
        left.set_ylabel(f"Synergy {kind:g}{people}")
        tidy(left)
        tidy(right)
    (first_left, first_right), (left, right) = ax[0], ax[-1]
    first_left.set_title("Muscle weights", fontsize="medium")
    unit = schema.unit_of(found["activation"])
    first_right.set_title(labels.with_unit("Activation", unit), fontsize="medium")
    names = labels.labels_along(found, "channel")
    label_cells(left.xaxis, names, 32, rotation=45, ha="right", rotation_mode="anchor")
    right.set_xlabel("Cycle (%)" if along == "percent" else "Time (s)")
    return finish(left.get_figure(root=True), ax=given)
