"""The viewer's two Bokeh figures. Their data sources are named, as in "traces:raw".

Row k is drawn about the height −k, and reaches half a unit each way. The column "value" has the
numbers themselves.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from bokeh import models
from bokeh.models.annotations.legends import Legend, LegendItem
from bokeh.plotting import figure

from emgxr.viz import labels
from emgxr.viz.outlines import DEPTH, finite_range
from emgxr.viz.viewer.drawing import Row, View

_COLOURS = {
    "raw": "#b4b8bd",
    "notch": labels.SKY,
    "without hum": labels.SKY,
    "without heart": labels.PURPLE,
    "band-pass": labels.BLUE,
    "rectified": labels.GREEN,
    "screened": "#7b3294",
    "smoothed": labels.ORANGE,
    "filled": "#8c6d31",
    "signal": labels.BLUE,
    "envelope": labels.ORANGE,
    "aux": labels.BLACK,
}
_SHADES = {
    "missing": labels.VERMILION,
    "replaced": labels.PURPLE,
    "burst": labels.GREEN,
    "marked bad": "#555555",
}
_WITH_OFFSET = ("raw", "notch", "without hum", "without heart", "signal")
_MOST_DOTS, _MOST_EVENTS, _MOST_NAMED = 250, 2000, 60
_REACH = 0.48


class Scale(NamedTuple):
    """The value at a row's middle, and how far above it the row's top is."""

    middle: float
    half: float


def _offset(name: str, y: np.ndarray) -> float:
    """An amplifier's offset would push a raw trace out of its row."""
    return float(np.nanmedian(y)) if name in _WITH_OFFSET and finite_range(y) else 0.0


def scale_of(row: Row, timed: bool) -> Scale:
    """One that shows nearly all of a row, whatever a few spikes or the raw trace's drift do."""
    if not timed or "aux" in row.lines:
        low, high = finite_range(*(y for _, y in row.lines.values())) or (0, 0)
        low = low if timed else max(low, high - DEPTH)
        return Scale((low + high) / 2, (high - low) / 2 or 1)
    names = [name for name in row.lines if name not in _WITH_OFFSET] or list(row.lines)
    sizes = [abs(y - _offset(name, y)) for name in names for y in row.lines[name][1:]]
    reach = max((np.nanquantile(y, 0.999) for y in sizes if finite_range(y)), default=0)
    return Scale(0, float(f"{reach:.2g}") or 1)


class Chart:
    """A row for each channel, with a line for each stage."""

    def __init__(self, kind: str, stages: Sequence[str], legend: bool) -> None:
        self.kind, self.timed = kind, kind == "traces"
        wheel = models.WheelZoomTool(dimensions="width")
        self.zoom = models.BoxZoomTool(dimensions="width")
        self.select = models.BoxSelectTool(renderers=[], description="Mark as bad")
        tools = [self.zoom, models.PanTool(dimensions="width"), wheel, models.SaveTool()]
        self.figure: Any = figure(
            name=kind,
            sizing_mode="stretch_both",
            x_range=models.Range1d(start=0, end=1),
            y_range=models.Range1d(start=-0.5, end=0.5),
            x_axis_label="Time (s)" if self.timed else "Frequency (Hz)",
            tools=tools + [self.select] * self.timed,
        )
        self.figure.toolbar.update(active_drag=self.zoom, active_scroll=wheel, logo=None)
        self.figure.axis.axis_label_text_font_style = "normal"
        self.figure.xaxis.formatter = models.BasicTickFormatter(use_scientific=False)
        self.figure.grid.grid_line_alpha = 0.5
        self.shades = {name: self._shade(name) for name in (_SHADES if self.timed else ())}
        self.lines = {name: self._line(name) for name in (*stages, "aux")}
        self.dots = {name: self._dots(name) for name in (stages if self.timed else ())}
        self.events = self._events()
        self.entries = {
            name: LegendItem(label=name, renderers=[renderer], visible=False)
            for name, renderer in (self.lines | self.shades).items()
        }
        if legend:
            style: dict[str, Any] = {"orientation": "horizontal", "border_line_color": None}
            entries = list(self.entries.values())
            self.figure.add_layout(Legend(items=entries, spacing=14, **style), "above")
        self._names: list[str] = []

    def _source(self, name: str, *columns: str) -> models.ColumnDataSource:
        return models.ColumnDataSource({c: [] for c in columns}, name=f"{self.kind}:{name}")

    def _line(self, name: str) -> Any:
        width = 2 if name in ("smoothed", "envelope") and self.timed else 1
        source = self._source(name, "x", "y", "value")
        return self.figure.line("x", "y", source=source, color=_COLOURS[name], line_width=width)

    def _dots(self, name: str) -> Any:
        source = self.lines[name].data_source
        return self.figure.scatter("x", "y", source=source, color=_COLOURS[name], visible=False)

    def _shade(self, name: str) -> Any:
        source = self._source(name, "left", "right", "bottom", "top")
        style = {"alpha": 0.15, "line_alpha": 0} if name == "burst" else {"alpha": 0.3}
        return self.figure.quad(source=source, color=_SHADES[name], **style)

    def _events(self) -> models.ColumnDataSource:
        source = self._source("events", "x", "label", "colour")
        self.figure.vspan(x="x", line_color="colour", line_dash="dashed", source=source)
        style: dict[str, Any] = {"text_font_size": "11px", "text_baseline": "top", "x_offset": 3}
        self.figure.text("x", 0.72, "label", text_color="colour", source=source, **style)
        return source

    def show(
        self, view: View | None, scales: Sequence[Scale], kinds: Sequence[str], rescale: bool
    ) -> None:
        """Draw a view, or nothing. Without `rescale`, time stays where the user put it."""
        rows = view.rows if view else []
        for name, renderer in self.lines.items():
            data = self._stacked(name, rows, scales)
            if data["x"].size or len(renderer.data_source.data["x"]):
                renderer.data_source.data = data
            self.entries[name].visible = bool(data["x"].size) and name != "aux"
            if name in self.dots:
                self.dots[name].visible = 0 < data["x"].size <= _MOST_DOTS * len(rows)
        for name, renderer in self.shades.items():
            runs = [row.runs.get(name, np.empty((0, 2))) for row in rows]
            left, right = np.concatenate([np.empty((0, 2)), *runs]).T.copy()
            level = -np.repeat(np.arange(len(rows)), list(map(len, runs))).astype(float)
            edges = {"bottom": level - 0.5, "top": level + 0.5}
            renderer.data_source.data = {"left": left, "right": right, **edges}
            self.entries[name].visible = bool(left.size)
        if view and self.timed:
            events = view.events[:_MOST_EVENTS]
            colours = {kind: labels.SERIES[k % len(labels.SERIES)] for k, kind in enumerate(kinds)}
            named = len(events) <= _MOST_NAMED
            self.events.data = {
                "x": events["onset"].to_numpy(float),
                "label": [labels.shortened(label) * named for label in events["label"]],
                "colour": [colours.get(label, labels.BLACK) for label in events["label"]],
            }
        if view and any(row.lines for row in rows):
            self._frame(view, scales, rescale)

    def _stacked(self, name: str, rows: list[Row], scales: Sequence[Scale]) -> dict[str, Any]:
        parts: list[np.ndarray] = [np.empty((3, 0))]
        for k, (row, scale) in enumerate(zip(rows, scales, strict=False)):
            if name in row.lines:
                x, values = row.lines[name]
                y = (values - scale.middle - self.timed * _offset(name, values)) / scale.half
                if self.timed:  # Hum stays within its row, and a spike ends at the next one.
                    most = 0.45 if name == "raw" and len(row.lines) > 1 else 1
                    y = np.clip(y * _REACH, -most, most) - k
                else:
                    y = np.where(y < -1, np.nan, y * _REACH) - k
                parts += [np.full((3, int(len(parts) > 1)), np.nan), np.array([x, y, values])]
        x, y, values = np.concatenate(parts, axis=1)
        return {"x": x, "y": y.astype(np.float32), "value": values}

    def _frame(self, view: View, scales: Sequence[Scale], rescale: bool) -> None:
        x, whole, span = self.figure.x_range, view.whole, view.span
        if self.timed:
            x.min_interval = min(4 / view.rate, whole[1] - whole[0])
        else:
            whole = span = 0, view.rate / 2
        x.update(bounds=whole)
        if rescale:
            x.update(start=span[0], end=span[1])
        names = labels.brief([row.name for row in view.rows])
        names = list(map(self._described, names, view.rows, scales))
        if names != self._names:
            self._names = names
            self.figure.y_range.update(start=0.45 - len(names), end=0.75)
            ticks = models.FixedTicker(ticks=[-k for k in range(len(names))])
            self.figure.yaxis.ticker = self.figure.ygrid.ticker = ticks
            # A plain string would be searched for formulas.
            texts = {-k: models.PlainText(text=name) for k, name in enumerate(names)}
            self.figure.yaxis.major_label_overrides = texts

    def _described(self, name: str, row: Row, scale: Scale) -> str:
        low, high = scale.middle - scale.half, scale.middle + scale.half
        if not self.timed:
            return f"{name}\n{low:.0f} to {high:.0f} dB re 1 {row.unit}²/Hz"
        reach = f"{low:.3g} to {high:.3g}" if "aux" in row.lines else f"±{scale.half:.3g}"
        return f"{name}\n{reach} {row.unit}".strip()
