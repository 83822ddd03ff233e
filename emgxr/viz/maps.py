"""Heat maps: of the cube, and of an electrode grid."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from emgxr import schema
from emgxr.chunks.computing import compute
from emgxr.errors import EmgError
from emgxr.features.cube import extract_features
from emgxr.record.operations import operation
from emgxr.timeaxis import Labelled
from emgxr.viz import figures, labels
from emgxr.viz.outlines import finite_range

_BLANK = "#a8a8a8"
_MOST_CELLS, _MOST_MAPS = 20_000_000, 24
_MOST_LABELS, _MOST_DRAWN = 64, 800
_FARTHEST_Z = 3


@operation("Seeing", lazy=False, within="viz", takes=("result",))
def plot_cube(cube: xr.DataArray, *, cmap: Any = None, ax: Axes | None = None) -> Figure:
    """Draw a feature cube as a heat map. NaN is grey.

    One feature is drawn in its own unit, as recordings by channels. Several are drawn as
    z-scores, each feature over all its values, with a column for each. If the cube has windows,
    those are the columns. `cmap` is a Matplotlib colour map, and `ax` axes of your own.

    >>> import emgxr, emgxr.viz
    >>> cube = emgxr.extract_features(emgxr.simulate(), ["rms", "mdf"])
    >>> emgxr.viz.plot_cube(cube.sel(feature="mdf")).axes[-1].get_ylabel()
    'Median frequency (Hz)'
    """
    _check_values(cube, "plot_cube", "what extract_features returns")
    several = cube.sizes.get("feature", 1) > 1
    preferred = ("window", *(["feature"] if several else []), "channel", *reversed(cube.dims))
    across = next((dim for dim in preferred if dim in cube.dims), None)
    if across is None or (several and cube.size == cube.sizes["feature"]):
        raise EmgError(
            "This cube has one value a feature, so there is nothing to compare. Keep several "
            "recordings, channels or windows in it."
        )
    # Rows of one feature, and then of one channel, stand together, since those are compared.
    down = sorted(
        (dim for dim in cube.dims if dim != across), key=lambda d: (d != "feature", d != "channel")
    )
    labels.check_few(cube.size, _MOST_CELLS, "cells", cube, cube.dims)
    (cube,) = compute("Computing the cube", cube)
    values = (_z_scores(cube) if several else cube).transpose(*down, across).values
    values = values.reshape(-1, cube.sizes[across]).astype(float)

    height = np.clip(2.2 + 0.18 * len(values), 3.2, 13)
    # Names on their side, or beside the rows, take room that the cells must not lose.
    across_names, row_names = labels.labels_along(cube, across), labels.place_names(cube, down)
    room = [0.075 * max(map(len, labels.brief(names))) for names in (row_names, across_names)]
    width = np.clip(3 + 0.22 * values.shape[1], 5, 11) + room[0]
    figure, (axes,) = figures.panels(1, width - 0.6, height - 1.4 + max(room[1], 0.6), 1, ax)
    colours: dict[str, Any] = {"cmap": _colours(cmap or "viridis")}
    if several:
        reach = min(max(map(abs, finite_range(values) or [1])) or 1, _FARTHEST_Z)
        colours = {"cmap": _colours(cmap or "RdBu_r"), "vmin": -reach, "vmax": reach}
    image = _draw_cells(axes, cube, values, down, across, colours)
    quantity = "z-score within each feature" if several else _quantity(cube)
    beyond = several and max(map(abs, finite_range(values) or [0])) > _FARTHEST_Z
    figure.colorbar(
        image, label=quantity, extend="both" if beyond else "neither", aspect=5 * height
    )
    return figures.finish(figure, labels.selection_title(cube), ax=ax)


def _z_scores(cube: xr.DataArray) -> xr.DataArray:
    """A feature that does not vary is 0 throughout."""
    dims = [dim for dim in cube.dims if dim != "feature"]
    count = cube.count(dims).clip(1)
    mean = cube.sum(dims) / count
    sd = np.sqrt(((cube - mean) ** 2).sum(dims) / count)
    return (cube - mean) / sd.where(sd > 1e-12 * abs(mean), np.inf)  # type: ignore[attr-defined]


def _coarse(values: np.ndarray) -> np.ndarray:
    """Where cells outnumber pixels some would be left out, so neighbours are averaged."""
    for axis in np.flatnonzero(np.array(values.shape) > _MOST_DRAWN):
        edges = np.linspace(0, values.shape[axis], _MOST_DRAWN, endpoint=False).astype(int)
        known = np.isfinite(values)
        sums, counts = (
            np.add.reduceat(x, edges, axis) for x in (np.where(known, values, 0), 1 * known)
        )
        values = sums / np.where(counts > 0, counts, np.nan)
    return values


def _draw_cells(
    axes: Axes,
    cube: xr.DataArray,
    values: np.ndarray,
    down: Sequence[Hashable],
    across: Hashable,
    colours: dict[str, Any],
) -> AxesImage:
    edges = -0.5, values.shape[1] - 0.5
    steps = np.diff(cube["window"].values) if across == "window" else np.empty(0)
    timed = steps.size > 0 and steps[0] > 0 and np.allclose(steps, steps[0], 1e-4)
    if timed:
        edges = cube["window"].values[0] - steps[0] / 2, cube["window"].values[-1] + steps[0] / 2
    image = axes.imshow(
        _coarse(values),
        aspect="auto",
        extent=(*edges, len(values) - 0.5, -0.5),
        interpolation="nearest",
        **colours,
    )
    if not timed:
        names = labels.labels_along(cube, across)
        upright = sum(map(len, names)) > 30
        style = {"rotation": 90 * upright, "fontsize": "small"}
        figures.label_cells(axes.xaxis, names, _MOST_LABELS, **style)
    figures.label_cells(axes.yaxis, labels.place_names(cube, down), _MOST_LABELS, fontsize="small")
    axes.set_xlabel("Window centre (s)" if across == "window" else str(across).capitalize())
    varied = [dim for dim in down if cube.sizes[dim] > 1]
    axes.set_ylabel(" / ".join(map(str, varied)).capitalize())
    if len(varied) > 1 and cube.sizes[varied[0]] <= _MOST_LABELS / 2:
        group = len(values) // cube.sizes[varied[0]]
        axes.hlines(np.arange(group, len(values), group) - 0.5, *edges, colors="k", linewidth=0.8)
    return image


@operation("Seeing", lazy=False, within="viz", takes=("result",))
def plot_grid(values: Labelled, *, cmap: Any = "viridis", ax: Any = None) -> Figure:
    """Draw one value a channel at its electrode's place, from the coords `row` and `column`.

    `values` is a feature such as ``cube.sel(feature="rms")``, any other array along `channel`, or
    a study, whose signal's root mean square is then drawn. Other dims give a map each, on one
    scale. A place without an electrode is blank, and NaN is grey. `cmap` is a Matplotlib colour
    map, and `ax` axes of your own, one for each map.

    >>> import emgxr, emgxr.viz
    >>> study = emgxr.simulate(participants=1, channels=4)
    >>> study = study.assign_coords(row=("channel", [0, 0, 1, 1]), column=("channel", [0, 1, 0, 1]))
    >>> emgxr.viz.plot_grid(study).axes[-1].get_ylabel()
    'Root mean square (mV)'
    """
    if isinstance(values, xr.Dataset):
        values = extract_features(values, "rms", on="signal")
    _check_values(values, "plot_grid", "one feature of a cube")
    if values.sizes.get("feature", 1) > 1:
        raise EmgError(
            "Features have different units, and share no scale. Select one, as with "
            f".sel(feature={values['feature'].values[0]!r})."
        )
    rows, columns = _electrodes(values)
    dims = [dim for dim in values.dims if dim != "channel"]
    labels.check_few(values.size // rows.size, _MOST_MAPS, "maps", values, dims)
    (array,) = compute("Computing the map", values.transpose(..., "channel"))
    maps = array.values.reshape(-1, rows.size).astype(float)

    top, left = rows.min(), columns.min()
    shape = rows.max() - top + 1, columns.max() - left + 1
    extent = (left - 0.5, left + shape[1] - 0.5, top + shape[0] - 0.5, top - 0.5)
    cell = (4.6 if len(maps) == 1 else 2.8) / max(shape)
    size = shape[1] * cell + 0.8, shape[0] * cell + 0.7
    figure, every = figures.panels(len(maps), *size, max(int(12 / size[0]), 1), ax)
    low, high = finite_range(maps) or (0, 1)
    for axes, one, name in zip(every, maps, labels.place_names(array, dims), strict=True):
        grid = np.full(shape, np.nan)
        grid[rows - top, columns - left] = one
        image = axes.imshow(grid, cmap, vmin=low, vmax=high, extent=extent, origin="upper")
        image.set_interpolation("nearest")
        lost = ~np.isfinite(one)
        axes.bar(columns[lost], 1, 1, rows[lost] - 0.5, color=_BLANK)
        axes.set(xlim=extent[:2], ylim=extent[2:], xlabel="Column", ylabel="Row")
        axes.set_title(labels.shortened(name), fontsize="medium")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    figure.colorbar(image, ax=every, label=_quantity(array))
    each = " / ".join(str(dim) for dim in dims if array.sizes[dim] > 1)
    title = filter(
        None,
        [
            labels.selection_title(array),
            each and f"by {each.replace('window', 'window centre (s)')}",
        ],
    )
    return figures.finish(figure, ", ".join(title), ax=ax)


def _electrodes(values: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    if any(n not in values.coords or values[n].dims != ("channel",) for n in ("row", "column")):
        raise EmgError(
            'A map needs the coords "row" and "column" along the dim "channel". Add them with '
            '.assign_coords(row=("channel", rows), column=("channel", columns)).'
        )
    both = np.array([schema.known(values, name).values for name in ("row", "column")])
    if both.dtype.kind not in "fiu" or not np.all(abs(both) < 10_000) or np.any(both % 1):
        raise EmgError(
            'The coords "row" and "column" must count electrodes in whole numbers. Select the '
            "channels that belong to the grid."
        )
    if np.unique(both, axis=1).shape[1] < both.shape[1]:
        raise EmgError(
            "Several channels have the same row and column, as with two grids. Select the "
            "channels of one."
        )
    return both[0].astype(int), both[1].astype(int)


def _check_values(array: object, function: str, wanted: str) -> None:
    if not isinstance(array, xr.DataArray):
        raise EmgError(
            f"{function} takes a DataArray, not a {type(array).__name__}. Give {wanted}."
        )
    if "time" in array.dims or array.dtype.kind not in "fiub":
        raise EmgError(f"{function} draws numbers that do not vary along time. Give {wanted}.")
    if array.size == 0:
        raise EmgError("This selection holds no values. Check how it was made.")


def _quantity(array: xr.DataArray) -> str:
    """What the colours stand for, from the coords of a cube's one feature or else from attrs."""
    found = {
        key: str(schema.known(array, key).values.item())
        for key in ("long_name", "unit")
        if key in array.coords and array.coords[key].size == 1
    }
    name = found.get("long_name") or str(array.attrs.get("long_name") or array.name or "value")
    unit = found.get("unit") or str(array.attrs.get("units", ""))
    return labels.with_unit(name[0].upper() + name[1:], unit)


def _colours(cmap: Any) -> Any:
    return colormaps.get_cmap(cmap).with_extremes(bad=_BLANK)
