"""The viewer's two Bokeh figures. Their data sources are named, as in "traces:raw"."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from bokeh import models
from bokeh.models.annotations.legends import Legend, LegendItem
from bokeh.plotting import figure

from emgxr.viz import labels
from emgxr.viz.outlines import DEPTH, padded_range
from emgxr.viz.viewer_data import Scene

_COLOURS = {
    "raw": "#9aa0a6",
    "notch": labels.SKY,
    "band-pass": labels.BLUE,
    "rectified": labels.GREEN,
    "screened": "#7b3294",
    "filled": labels.BLACK,
    "smoothed": labels.ORANGE,
    "signal": labels.BLUE,
    "envelope": labels.ORANGE,
}
_SHADES = {"missing": labels.VERMILION, "replaced": labels.PURPLE}
_MOST_DOTS = 250


class Chart:
    """A line for each stage."""

    def __init__(self, kind: str, stages: Sequence[str], legend: bool) -> None:
        self.kind, timed = kind, kind == "traces"
        along = "width" if timed else "both"
        wheel = models.WheelZoomTool(dimensions=along)  # type: ignore[arg-type]
        self.figure: Any = figure(
            name=kind,
            sizing_mode="stretch_both",
            x_range=models.Range1d(start=0, end=1),
            y_range=models.Range1d(start=0, end=1),
            x_axis_label="Time (s)" if timed else "Frequency (Hz)",
            tools=f"{'xbox_zoom,xpan' if timed else 'box_zoom,pan'},reset,save",
            active_drag="xbox_zoom" if timed else "box_zoom",
        )
        self.figure.add_tools(wheel)
        self.figure.toolbar.update(active_scroll=wheel, logo=None)
        self.figure.axis.axis_label_text_font_style = "normal"
        self.figure.xaxis.formatter = models.BasicTickFormatter(use_scientific=False)
        self.figure.grid.grid_line_alpha = 0.5
        self.shades = {name: self._shade(name) for name in (_SHADES if timed else ())}
        self.lines = {name: self._line(name) for name in stages}
        self.dots = {name: self._dots(name) for name in (stages if timed else ())}
        self.entries = {
            name: LegendItem(label=name, renderers=[renderer], visible=False)
            for name, renderer in (self.lines | self.shades).items()
        }
        if legend:
            style: dict[str, Any] = {"orientation": "horizontal", "border_line_color": None}
            entries = list(self.entries.values())
            self.figure.add_layout(Legend(items=entries, spacing=14, **style), "above")

    def _source(self, name: str, *columns: str) -> models.ColumnDataSource:
        return models.ColumnDataSource({c: [] for c in columns}, name=f"{self.kind}:{name}")

    def _line(self, name: str) -> Any:
        width = 2 if name in ("smoothed", "envelope") and self.kind == "traces" else 1
        source = self._source(name, "x", "y")
        return self.figure.line("x", "y", source=source, color=_COLOURS[name], line_width=width)

    def _dots(self, name: str) -> Any:
        source = self.lines[name].data_source
        return self.figure.scatter("x", "y", source=source, color=_COLOURS[name], visible=False)

    def _shade(self, name: str) -> Any:
        source = self._source(name, "left", "right", "bottom", "top")
        return self.figure.quad(source=source, color=_SHADES[name], alpha=0.3)

    def show(self, scene: Scene | None, *, rescale: bool = True) -> None:
        """Draw a scene, or nothing. Without `rescale`, the axes stay where the user put them."""
        lines, empty = scene.lines if scene else {}, np.empty(0)
        for name, renderer in self.lines.items():
            x, y = lines.get(name, (empty, empty))
            if x.size or len(renderer.data_source.data["x"]):
                renderer.data_source.data = {"x": x, "y": y}
            self.entries[name].visible = name in lines
            if name in self.dots:
                self.dots[name].visible = 0 < x.size <= _MOST_DOTS
        timed = self.kind == "traces"
        low, high = padded_range(*(y for _, y in lines.values()), depth=np.inf if timed else DEPTH)
        for name, renderer in self.shades.items():
            left, right = (scene.runs if scene else {}).get(name, empty.reshape(0, 2)).T
            edges = {"bottom": np.full(left.size, low), "top": np.full(left.size, high)}
            renderer.data_source.data = {"left": left.copy(), "right": right.copy(), **edges}
            self.entries[name].visible = bool(left.size)
        if scene and lines:
            self._frame(scene, (low, high), rescale)

    def _frame(self, scene: Scene, limits: tuple[float, float], rescale: bool) -> None:
        x, y = self.figure.x_range, self.figure.y_range
        if self.kind == "traces":
            quantity, whole, span = f"Amplitude ({scene.unit})", scene.whole, scene.span
            x.min_interval = min(4 / scene.rate, whole[1] - whole[0])
        else:
            whole = span = 0, max(float(f.max()) for f, _ in scene.lines.values())
            quantity = f"Power (dB re 1 {scene.unit}²/Hz)"
        # A plain string would be searched for formulas.
        if getattr(self.figure.yaxis[0].axis_label, "text", None) != quantity:
            self.figure.yaxis.axis_label = models.PlainText(text=quantity)
        x.update(bounds=whole, reset_start=whole[0], reset_end=whole[1])
        y.update(reset_start=limits[0], reset_end=limits[1])
        if rescale:
            x.update(start=span[0], end=span[1])
        if rescale or self.kind == "traces":
            y.update(start=limits[0], end=limits[1])
