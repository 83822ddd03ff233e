"""Waveforms along time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from emgxr import schema
from emgxr.chunks.computing import compute
from emgxr.errors import EmgError
from emgxr.record.operations import operation
from emgxr.timeaxis import first_time, sampling_rate
from emgxr.viz import figures, labels
from emgxr.viz.marks import marks_by_row
from emgxr.viz.outlines import Pixels, finite_range, padded_range, row_sizes, without_padding

_WIDTH, _PIXELS = 10, 2000  # Inches, and enough pixels to fill them at 200 to the inch.
_MOST_PANELS, _MOST_ROWS, _MOST_NAMED = 8, 320, 40
_SHIFTED = "raw, less its offset"
_COLOURS = {
    "raw": labels.GREY,
    _SHIFTED: labels.GREY,
    "signal": labels.BLUE,
    "envelope": labels.ORANGE,
}
_SHADES = {"missing": labels.VERMILION, "replaced": labels.PURPLE, "burst": labels.GREEN}
_EVENT_STYLES = [
    ((labels.BLACK, "#7b3294", "#8c6d31")[k % 3], ("dashed", "dotted", "dashdot")[(k + k // 3) % 3])
    for k in range(9)
]

Legend = dict[str, Any]
Lines = dict[str, tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Row:
    """One channel of one recording, ready to draw."""

    unit: str
    lines: Lines
    shaded: dict[str, np.ndarray]  # Runs × (start, stop).


@operation("Seeing", lazy=False, within="viz")
def plot_traces(
    ds: xr.Dataset,
    *,
    raw: xr.Dataset | None = None,
    events: Any = None,
    bursts: Any = None,
    on: str | None = None,
    colors: Mapping[str, Any] | None = None,
    ax: Any = None,
) -> Figure:
    """Draw `signal` and `envelope` along time, a row for each recording and channel.

    Missing and replaced samples are shaded. `raw` is the study before cleaning, drawn behind.
    `events` and `bursts` are tables as `epoch` takes them, and may cover the whole study. `on`
    draws only "signal" or "envelope". More than 8 rows are stacked on one scale.

    `colors` maps "raw", "signal", "envelope", "burst" or an event's label to a colour. `ax` is axes
    of your own: one for each row, or one on which all are stacked.

    Each pixel shows its least and greatest sample, so no spike is lost, and a recording of any
    length is drawn in bounded memory. To see a stretch in detail, select it first.

    >>> import emgxr, emgxr.viz
    >>> study, truth = emgxr.simulate(missing=0.02, truth=True)
    >>> one = emgxr.clean(study, mains=50).sel(participant="01")
    >>> figure = emgxr.viz.plot_traces(one, events=truth.events, bursts=truth.bursts)
    >>> figure.axes[-1].get_xlabel(), figure.axes[-1].get_ylabel()
    ('Time (s)', 'EMG2 (mV)')
    """
    sizes = row_sizes(ds[schema.target(ds, on)], "time")
    labels.check_few(int(np.prod(list(sizes.values()))), _MOST_ROWS, "traces", ds, list(sizes))
    where = labels.places(sizes)
    marked = marks_by_row(ds, events, "events", where)
    active = marks_by_row(ds, bursts, "bursts", where)
    request = Request(ds, raw, on, _PIXELS)
    rows = request.rows(*compute("Reading the traces", request.lazy))
    for row, found in zip(rows, active, strict=True):
        row.shaded["burst"] = found[["onset", "offset"]].to_numpy(float)

    names = labels.brief(labels.place_names(ds, list(sizes)))
    apart = len(rows) <= _MOST_PANELS if ax is None else len(rows) == np.size(ax)
    figure, every = (
        _new_axes(len(rows), apart)
        if ax is None
        else figures.own_axes(ax, len(rows) if apart else 1)
    )
    legend = (_in_panels if apart else _stacked)(every, rows, names, marked)
    _name_events(every[0], marked, request.ends)
    for axes in every:
        axes.set_xlim(request.ends)
        axes.ticklabel_format(axis="x", useOffset=False)
        _recolour(axes, colors or {})
    every[-1].set_xlabel("Time (s)")
    varied = " / ".join(str(dim) for dim, size in sizes.items() if size > 1)
    title = labels.selection_title(ds), f"by {varied}" * (varied not in ("", "channel"))
    return figures.finish(figure, ", ".join(filter(None, title)), _in_order(legend), ax)


def _new_axes(rows: int, apart: bool) -> tuple[Figure, list[Axes]]:
    height = (
        1.3 + rows * (1.7 if rows < 4 else 1.1)
        if apart
        else min(max(2 + 0.16 * rows, min(0.45 * rows, 8), 6), 22)
    )
    figure = figures.new_figure(_WIDTH, height)
    every = list(figure.subplots(rows if apart else 1, sharex=True, squeeze=False)[:, 0])
    figure.align_ylabels(every)
    return figure, every


def _recolour(axes: Axes, colours: Mapping[str, Any]) -> None:
    artists: list[Any] = [*axes.lines, *axes.collections, *axes.texts]
    for artist in artists:
        name = str(artist.get_label()).removeprefix("event ").replace(_SHIFTED, "raw")
        if name in colours:
            artist.set_color(colours[name])


class Request:
    """What must be computed to draw a study's rows. Several can be computed together."""

    def __init__(self, ds: xr.Dataset, raw: xr.Dataset | None, on: str | None, pixels: int):
        self.ds, self.name = without_padding(ds), schema.target(ds, on)
        self.sizes = row_sizes(ds[self.name], "time")
        self.pixels: dict[str, Pixels] = {}
        self.lazy: dict[str, xr.Variable] = {}
        if raw is not None:
            self._add("raw", _matching(raw, self.ds, self.name), "signal", pixels)
        # After normalize the envelope is in percent, and the signal does not fit its axis.
        alike = "signal" in ds and schema.unit_of(ds["signal"]) == schema.unit_of(ds[self.name])
        for name in dict.fromkeys(["signal", self.name] if alike and not on else [self.name]):
            self._add(name, self.ds, name, pixels)
        self.ends = self.pixels[self.name].ends

    def _add(self, layer: str, ds: xr.Dataset, name: str, pixels: int) -> None:
        self.pixels[layer] = Pixels.of(ds, pixels)
        self.lazy[layer] = self.pixels[layer].request(ds, name)

    def rows(self, computed: dict[str, xr.Variable]) -> list[Row]:
        rows = []
        for place in labels.places(self.sizes):
            values = {k: v.isel(place, missing_dims="ignore").values for k, v in computed.items()}
            lines = {layer: self.pixels[layer].line(row) for layer, row in values.items()}
            unit = labels.unit_at(self.ds, self.ds[self.name], place)
            rows.append(Row(unit, _near(lines), self.pixels[self.name].runs(values[self.name])))
        return rows


def _near(lines: Lines) -> Lines:
    """Some amplifiers add an offset so large that both waveforms would look flat on one axis."""
    if "raw" not in lines:
        return lines
    (times, raw), rest = lines["raw"], {name: line for name, line in lines.items() if name != "raw"}
    before, after = finite_range(raw), finite_range(*(values for _, values in rest.values()))
    if not (before and after) or max(before[0] - after[1], after[0] - before[1]) <= 0:
        return lines
    return {_SHIFTED: (times, raw - np.nanmedian(raw)), **rest}


def _matching(raw: xr.Dataset, ds: xr.Dataset, name: str) -> xr.Dataset:
    """The part of `raw` that has the labels and times of `ds`."""
    schema.target(raw, "signal")
    if schema.unit_of(raw["signal"]) != schema.unit_of(ds[name]):
        raise EmgError(
            f"raw= is in {schema.unit_of(raw['signal'])} and the {name} in "
            f'{schema.unit_of(ds[name])}, so they share no axis. Give on="signal", or leave it out.'
        )
    if ("epoch" in raw.coords) != ("epoch" in ds.coords):
        raise EmgError("raw= and the study must both be epochs, or both be whole recordings.")
    raw = labels.aligned(raw, ds, "raw")
    half = 0.5 / sampling_rate(ds)
    start = first_time(ds) - half
    return raw.sel(time=slice(start, start + ds.sizes["time"] * 2 * half))


def draw_row(axes: Axes, row: Row) -> Legend:
    """Draw a row on axes of its own."""
    low, high = padded_range(*(values for _, values in row.lines.values()))
    axes.set_ylim(low, high)
    axes.yaxis.set_major_locator(MaxNLocator(4))
    figures.tidy(axes)
    if not any(finite_range(values) for _, values in row.lines.values()):
        axes.text(0.5, 0.5, "no samples", transform=axes.transAxes, ha="center", va="center")
    return _draw_lines(axes, row, 0, 1) | _shade(axes, row, low, high)


def _in_panels(
    every: list[Axes], rows: list[Row], names: list[str], events: list[pd.DataFrame]
) -> Legend:
    legend: Legend = {}
    titled = max(map(len, names)) > 10
    for axes, row, name, own in zip(every, rows, names, events, strict=True):
        legend |= draw_row(axes, row) | _draw_events(axes, own, events, *axes.get_ylim())
        if titled:
            axes.set_title(name, loc="left", fontsize="medium", pad=3)
        axes.set_ylabel(labels.with_unit("" if titled else name, row.unit).strip())
    if len(rows) == 1:
        every[0].set_ylabel(labels.with_unit("Amplitude", rows[0].unit))
    return legend


def _stacked(
    every: list[Axes], rows: list[Row], names: list[str], events: list[pd.DataFrame]
) -> Legend:
    """Rows one unit apart, the first at the top, each about its own middle."""
    (axes,) = every
    spacings = {unit: _spacing(rows, unit) for unit in dict.fromkeys(row.unit for row in rows)}
    legend: Legend = {}
    for k, (row, own) in enumerate(zip(rows, events, strict=True)):
        level, scale = len(rows) - 1 - k, 1 / spacings[row.unit]
        legend |= _draw_lines(axes, row, level - _middle(row) * scale, scale, 0.5)
        legend |= _shade(axes, row, level - 0.5, level + 0.5)
        legend |= _draw_events(axes, own, events, level - 0.5, level + 0.5)
    low, high = finite_range(*(np.asarray(line.get_ydata()) for line in axes.lines)) or (0, 0)
    axes.set_ylim(min(low, -0.5) - 0.3, max(high, len(rows) - 0.5) + 0.3)
    figures.label_cells(
        axes.yaxis, names[::-1], 128, fontsize="small" if len(rows) <= 24 else "x-small"
    )
    apart = " or ".join(
        f"{spacing:g} {unit}".removesuffix(" 1") for unit, spacing in spacings.items()
    )
    axes.set_ylabel(f"Rows are {apart} apart")
    figures.tidy(axes)
    return legend


def _middle(row: Row) -> float:
    values = row.lines.get("signal", next(reversed(row.lines.values())))[1]
    return float(np.nanmedian(values)) if finite_range(values) else 0


def _spacing(rows: Sequence[Row], unit: str) -> float:
    """A round number near the typical row's range."""
    ranges = [finite_range(*(v for _, v in r.lines.values())) for r in rows if r.unit == unit]
    heights = [high - low for low, high in filter(None, ranges) if high > low]
    return float(f"{np.median(heights):.2g}") if heights else 1


def _draw_lines(axes: Axes, row: Row, shift: float, scale: float, width: float = 0.7) -> Legend:
    legend = {}
    for layer, (times, values) in row.lines.items():
        thickness = width * (1.8 if layer == "envelope" else 1)
        dots: dict[str, Any] = {"marker": ".", "markersize": 4} if times.size <= 200 else {}
        (legend[layer],) = axes.plot(
            times, values * scale + shift, color=_COLOURS[layer], lw=thickness, label=layer, **dots
        )
    return legend


def _shade(axes: Axes, row: Row, low: float, high: float) -> Legend:
    """Their edges keep runs visible that are narrower than a pixel."""
    return {
        name: axes.broken_barh(
            np.column_stack([runs[:, 0], runs[:, 1] - runs[:, 0]]).tolist(),
            (low, high - low),
            color=_SHADES[name],
            alpha=0.15 if name == "burst" else 0.35,
            linewidth=0 if name == "burst" else 0.7,
            label=name,
        )
        for name, runs in row.shaded.items()
        if len(runs)
    }


def _event_styles(every: list[pd.DataFrame]) -> dict[str, tuple[str, str]]:
    """A colour and dashes for each kind. With too many kinds, all are alike."""
    kinds = sorted({label for table in every for label in table["label"]}, key=schema.natural_key)
    return dict(
        zip(kinds if len(kinds) <= len(_EVENT_STYLES) else [""], _EVENT_STYLES, strict=False)
    )


def _draw_events(
    axes: Axes, events: pd.DataFrame, every: list[pd.DataFrame], low: float, high: float
) -> Legend:
    styles, legend = _event_styles(every), {}
    for label, group in events.assign(label=[k * (k in styles) for k in events["label"]]).groupby(
        "label"
    ):
        colour, dashes = styles[label]
        name = f"event {labels.shortened(label)}".strip()
        style: dict[str, Any] = {"colors": colour, "linestyles": dashes, "label": name}
        legend[name] = axes.vlines(group["onset"], low, high, lw=0.9, zorder=3, **style)
        if len(lasting := group[group["offset"] > group["onset"]]):
            top = np.full(len(lasting), low + 0.97 * (high - low))
            axes.hlines(top, lasting["onset"], lasting["offset"], colors=colour, linewidth=2)
    return legend


def _name_events(axes: Axes, every: list[pd.DataFrame], ends: tuple[float, float]) -> None:
    """Write each event's label at the top of its line, if they are few enough to read."""
    events, styles = every[0][every[0]["onset"].between(*ends)], _event_styles(every)
    if len(events) > _MOST_NAMED or events["label"].nunique() < 2:
        return
    for onset, label in zip(events["onset"], events["label"], strict=True):
        axes.annotate(
            labels.shortened(label),
            (onset, 0.96),
            (2, 0),
            xycoords=axes.get_xaxis_transform(),
            textcoords="offset points",
            color=styles.get(label, _EVENT_STYLES[0])[0],
            label=label,
            rotation=90 * (len(label) * len(events) > 90),
            fontsize="x-small",
            va="top",
        )


def _in_order(legend: Legend) -> Legend:
    order = [*_COLOURS, *_SHADES, *sorted(legend, key=schema.natural_key)]
    return {} if [*legend] == ["signal"] else {key: legend[key] for key in order if key in legend}
