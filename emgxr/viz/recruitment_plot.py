"""Recruitment curves."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from emgxr import schema
from emgxr.errors import EmgError
from emgxr.experiment.recruitment_curves import curve_at, parameters_of
from emgxr.record.operations import operation
from emgxr.viz import labels
from emgxr.viz.figures import finish, panels, tidy


@operation("Seeing", takes=("result",), lazy=False, within="viz")
def plot_recruitment(
    fitted: xr.Dataset | Mapping[str, xr.Dataset],
    *,
    colors: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw each response against its intensity, under the curve that `recruitment` fitted.

    To draw several together, name them: ``{"M-wave": m, "H-reflex": h}``.

    >>> import emgxr, emgxr.viz, numpy as np, xarray as xr
    >>> sizes = xr.DataArray(np.tanh(np.arange(10) - 4.0) + 1, dims="epoch")
    >>> len(emgxr.viz.plot_recruitment(emgxr.recruitment(sizes, range(10))).axes)
    1
    """
    named = {"": fitted} if isinstance(fitted, xr.Dataset) else fitted
    if not isinstance(named, Mapping) or not all("fit" in one for one in named.values()):
        raise EmgError("plot_recruitment takes what recruitment returns, or a dict of those.")
    given = ax
    figure, (ax,) = panels(1, 5.9, 3.4, 1, given)
    colors, legend = colors or labels.SERIES, dict[str, Line2D]()
    for name, result in named.items():
        result = labels.without_errors(result).compute()
        dims = result["maximum"].dims
        labels.check_few(result["maximum"].size, len(labels.SERIES), "curves", result, dims)
        places = labels.places(result["maximum"].sizes)
        for place, own in zip(places, labels.place_names(result, dims), strict=True):
            one, color = result.isel(place), colors[len(legend) % len(colors)]
            x = np.linspace(float(one["intensity"].min()), float(one["intensity"].max()), 300)
            points = (np.ravel(v) for v in xr.broadcast(one["intensity"], one["size"]))
            ax.plot(*points, "o", color=color, markersize=4, alpha=0.6)
            curve = curve_at(x, *map(float, parameters_of(one)))
            (legend[" ".join(filter(None, [name, own]))],) = ax.plot(x, curve, color=color)
    size = result["size"]
    ax.set_xlabel(
        labels.with_unit("Stimulus intensity", result["intensity"].attrs.get("units", ""))
    )
    ax.set_ylabel(
        labels.with_unit(size.attrs.get("long_name", "size").capitalize(), schema.unit_of(size))
    )
    tidy(ax)
    return finish(figure, legend=legend if any(legend) else None, ax=given)
