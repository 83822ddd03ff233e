"""The viewer's page: its controls, and what happens when they change."""

import html
import io
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import panel as pn
from bokeh.events import RangesUpdate

from emgxr import schema
from emgxr.errors import EmgError, EmgWarning, listing
from emgxr.viz.labels import brief
from emgxr.viz.viewer_charts import Chart
from emgxr.viz.viewer_controls import WIDTH, SettingsForm, number, select
from emgxr.viz.viewer_data import Scene, Span, scene_of
from emgxr.viz.viewer_sources import Source

_FIRST_SHOWN = ("raw", "band-pass", "smoothed", "signal", "envelope")
_PAUSE_MS = 120  # A wheel sends many ranges, of which only the last is worth computing.
_LONG_SECONDS = 600
_TWO_COLUMNS = ".bk-input-group { display: block; columns: 2 } label { display: block }"
_TEXT = {"font-size": "13px", "overflow-wrap": "anywhere"}


class Page:
    """One browser tab's state."""

    def __init__(self, source: Source, stopping: threading.Event, *, legend: bool = True) -> None:
        self.source, self._stopping = source, stopping
        self.span: Span | None = None
        self.scene: Scene | None = None
        self._zooms, self._drawing = 0, False
        self.choosers = {
            dim: select(dim.capitalize(), _options(brief(names)))
            for dim, names in source.axes.items()
        }
        self.mode = pn.widgets.RadioButtonGroup(
            options=["Traces", "Spectra"], width=WIDTH, margin=(8, 5, 4, 5)
        )
        shown = [name for name in source.names if name in _FIRST_SHOWN] or [source.names[-1]]
        self.shown = pn.widgets.CheckBoxGroup(
            options=list(source.names),
            value=shown,
            margin=5,
            width=WIDTH,
            stylesheets=[_TWO_COLUMNS],
        )
        self.form = SettingsForm(source.settings) if source.settings else None
        self.edges = [
            number(label, 0, 1, across=2, format="0.[00000]") for label in ("From (s)", "To (s)")
        ]
        self.charts = {kind: Chart(kind, source.names, legend) for kind in ("traces", "spectra")}
        self.panes = {
            k: pn.pane.Bokeh(c.figure, sizing_mode="stretch_both") for k, c in self.charts.items()
        }
        self.status = pn.pane.HTML(
            sizing_mode="stretch_width", disable_math=True, min_height=44, styles=_TEXT
        )
        self.save = pn.widgets.FileDownload(
            callback=self._recipe,
            filename="recipe.toml",
            label="Save recipe",
            width=WIDTH,
            margin=(10, 5),
        )
        self.layout = self._laid_out()
        self._connect()
        self.draw()

    def _laid_out(self) -> Any:
        whole = pn.widgets.Button(label="Whole recording", width=WIDTH, margin=(4, 5, 12, 5))
        whole.on_click(lambda event: self._move(self.scene.whole if self.scene else None))
        looking = [*self.choosers.values(), self.mode, self.shown, pn.Row(*self.edges), whole]
        settings = [*self.form.rows, self.save] if self.form else []
        main = pn.Column(self.status, *self.panes.values(), sizing_mode="stretch_both")
        return pn.Row(pn.Column(*looking, *settings, margin=5), main, sizing_mode="stretch_both")

    def _connect(self) -> None:
        for dim, widget in self.choosers.items():
            # Another channel is compared over the same stretch. Another recording starts afresh.
            keep = dim in ("channel", "lag")
            widget.param.watch(lambda _, k=keep: self._move(self.span if k else None), "value")
        self.mode.param.watch(lambda event: self.draw(), "value")
        for widget in (self.shown, *(self.form.widgets.values() if self.form else ())):
            widget.param.watch(lambda event: self.draw(rescale=not self.scene), "value")
        for widget in self.edges:
            widget.param.watch(self._typed, "value")
        self.charts["traces"].figure.on_event(RangesUpdate, self._zoomed)

    @property
    def choice(self) -> dict[str, int]:
        return {dim: widget.value for dim, widget in self.choosers.items()}

    def _move(self, span: Span | None) -> None:
        self.span = span
        self.draw()

    def _typed(self, event: Any) -> None:
        start, stop = (widget.value for widget in self.edges)
        if self._drawing or start is None or stop is None:
            return
        if start >= stop and self.scene:  # One edge passed the other, which moves along with it.
            width = self.scene.span[1] - self.scene.span[0]
            start, stop = (
                (start, start + width) if event.obj is self.edges[0] else (stop - width, stop)
            )
        self._move((start, stop))

    def _zoomed(self, event: Any) -> None:
        self.span, self._zooms = (event.x0, event.x1), self._zooms + 1
        ours = self._zooms

        def draw_if_last() -> None:
            if ours == self._zooms:
                self.draw(rescale=False)

        event.model.document.add_timeout_callback(draw_if_last, _PAUSE_MS)

    def draw(self, *, rescale: bool = True) -> None:
        """Compute what the controls ask for. What cannot be done is said, and nothing is drawn."""
        kind, problem = self.mode.value.lower(), ""
        if self.span and self.span[1] - self.span[0] > _LONG_SECONDS:
            self.status.object = '<div id="status">Computing…</div>'
        with _noting() as notes:
            try:
                settings = self.form.settings() if self.form else None
                self.scene = scene_of(
                    self.source,
                    self.choice,
                    settings,
                    self.shown.value,
                    self.span,
                    spectra=kind == "spectra",
                    stopping=self._stopping,
                )
            except (EmgError, OSError) as error:
                self.scene, problem = None, str(error)
        self._drawing = True
        try:
            with pn.io.hold():
                for name, pane in self.panes.items():
                    pane.visible = name == kind
                self.charts[kind].show(self.scene, rescale=rescale)
                for widget, edge in zip(
                    self.edges, self.scene.span if self.scene else (), strict=False
                ):
                    widget.value = round(edge, 5)
                self.save.disabled = self.scene is None
                self.status.object = self._described(problem, notes)
        finally:
            self._drawing = False

    def _described(self, problem: str, notes: list[str]) -> str:
        names = [self.source.axes[dim][k] for dim, k in self.choice.items()]
        title, caption = " / ".join(names), ""
        if scene := self.scene:
            recording = self.source.recording(self.choice)
            file = (
                schema.known(recording, "source").values.item()
                if "source" in recording.coords
                else ""
            )
            caption = (
                f"{f'{file}: ' if file else ''}{scene.span[0]:.8g} to {scene.span[1]:.8g} s of "
                f"{scene.whole[1]:.8g} s. {scene.caption}."
            )
            if scene.absent:
                notes = [
                    f"Not drawn, as there is no such stage here: {listing(scene.absent)}.",
                    *notes,
                ]
        alert = html.escape(" ".join(dict.fromkeys([problem, *notes])).strip())
        return (
            f'<div id="status"><b>{html.escape(title)}</b> &ensp;{html.escape(caption)}'
            f'<div role="alert" style="color: #b3261e">{alert}</div></div>'
        )

    def _recipe(self) -> io.BytesIO:
        assert self.form is not None
        with _noting():
            return io.BytesIO(self.source.recipe(self.choice, self.form.settings()))


def _options(names: list[str]) -> dict[str, int]:
    """Each label with its position. One that repeats is told apart by that position."""
    unique = len(set(names)) == len(names)
    return {name if unique else f"{name} ({k + 1})": k for k, name in enumerate(names)}


@contextmanager
def _noting() -> Iterator[list[str]]:
    """Collect emgxr's warnings for the page.

    The hook is the whole process's, so a warning from another thread, which may be that of a
    notebook's own work, is passed on as well.
    """
    notes: list[str] = []
    ours, usual = threading.current_thread(), warnings.showwarning

    def note(message: Any, category: type[Warning], *more: Any) -> None:
        if issubclass(category, EmgWarning):
            notes.append(str(message))
        if threading.current_thread() is not ours or not issubclass(category, EmgWarning):
            usual(message, category, *more)

    with warnings.catch_warnings():
        warnings.simplefilter("always", EmgWarning)
        warnings.showwarning = note  # type: ignore[assignment]
        yield notes
