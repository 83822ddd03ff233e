"""Matplotlib figures that show once in a notebook, and keep users' labels as text."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import is_color_like
from matplotlib.figure import Figure
from matplotlib.text import Text

from emgxr.errors import EmgError, suggestion
from emgxr.viz.labels import SERIES, brief

Colours = Mapping[Any, Any] | Sequence[Any] | str | None


class _ShownOnce(Figure):
    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        """A notebook shows a cell's value, and then every figure that is still open."""
        if "inline" in plt.get_backend():
            plt.close(self)
        return {}


def new_figure(width: float, height: float) -> Figure:
    """A figure of a size in inches, which ``matplotlib.pyplot.show`` knows of."""
    return plt.figure(figsize=(width, height), layout="constrained", FigureClass=_ShownOnce)


def own_axes(ax: Any, count: int) -> tuple[Figure, list[Axes]]:
    """The axes that the user gave as `ax`, and their figure."""
    every = np.asarray(ax, object).ravel().tolist()
    if len(every) != count or not all(isinstance(axes, Axes) for axes in every):
        raise EmgError(
            f"ax= must hold {count} axes, one for each panel. Give those, or select fewer."
        )
    return every[0].get_figure(root=True), every


def panels(
    count: int, width: float, height: float, most_across: int, ax: Any = None
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes of a size in inches each, in rows that are about equally full."""
    if ax is not None:
        return own_axes(ax, count)
    down = math.ceil(count / most_across)
    across = math.ceil(count / down)
    figure = new_figure(max(across * width + 0.6, 4), down * height + 0.8)
    return figure, [figure.add_subplot(down, across, k + 1) for k in range(count)]


def colours_of(names: Sequence[str], given: Colours, usual: Sequence[Any] = SERIES) -> list[Any]:
    """A colour for each name, from `colors=`: one, a list in their order, or some by name."""
    usual = [usual[k % len(usual)] for k in range(len(names))]
    if isinstance(given, Mapping):
        for name in map(str, given):
            if name not in names:
                raise EmgError(
                    f'colors= names "{name}", which is not drawn. {suggestion(name, names)}'
                )
        named = {str(name): colour for name, colour in given.items()}
        return [named.get(name, colour) for name, colour in zip(names, usual, strict=True)]
    listed = usual if given is None else [given] if is_color_like(given) else list(given)
    return [listed[k % len(listed)] for k in range(len(names))]


def name_panel(axes: Axes, name: str, inches: float) -> None:
    """A title that is wrapped to the panel's width."""
    lines = textwrap.wrap(name, max(round(10.5 * inches), 12))
    axes.set_title("\n".join(lines), loc="left", fontsize="medium" if inches > 3.5 else "small")


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)


def label_cells(axis: Axis, names: Sequence[str], most: int, **style: Any) -> None:
    """Name the positions 0, 1, 2… along an axis, or every few of them if there are many."""
    ticks = np.arange(0, len(names), math.ceil(len(names) / most))
    axis.set_ticks(ticks, np.array(brief(names), object)[ticks].tolist(), **style)


def finish(
    figure: Figure, title: str = "", legend: Mapping[str, Any] | None = None, ax: Any = None
) -> Figure:
    """Add the title and the legend, and stop any label from being read as a formula.

    Of a figure that the user made, only the axes `ax` are touched.
    """
    if ax is not None:
        every = np.asarray(ax, object).ravel().tolist()
        if legend:
            every[0].legend(list(legend.values()), list(legend), frameon=False, fontsize="small")
        _as_written(*every)
        return figure
    if title:
        figure.suptitle(title, fontsize="medium", x=0.01, horizontalalignment="left")
    if legend:
        across = min(len(legend), max(int(figure.get_figwidth() * 9 / _entry_width(legend)), 1))
        figure.legend(
            list(legend.values()),
            list(legend),
            loc="outside lower center",
            ncols=across,
            frameon=False,
            fontsize="small",
        )
    _as_written(figure)
    return figure


def _as_written(*artists: Any) -> None:
    for text in (text for artist in artists for text in artist.findobj(Text)):
        if text.get_text():
            text.set(parse_math=False, usetex=False)


def _entry_width(legend: Mapping[str, Any]) -> float:
    """In characters, with room for the sample of the line."""
    return sum(map(len, legend)) / len(legend) * 0.6 + 5
