"""The viewer's page: its controls, and what happens when they change."""

import html
import io
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import panel as pn
from bokeh.events import DocumentReady, RangesUpdate, SelectionGeometry
from bokeh.models import CustomJS

from emgxr import schema
from emgxr.errors import EmgError, EmgWarning, listing
from emgxr.viz.labels import as_text, brief
from emgxr.viz.viewer.bad_marks import Mark
from emgxr.viz.viewer.charts import Chart, Scale, scale_of
from emgxr.viz.viewer.controls import WIDTH, SettingsForm, button, number, select
from emgxr.viz.viewer.drawing import Request, Span, View, view_of
from emgxr.viz.viewer.sources import Settings, Source, StudySource

_FIRST_SHOWN = ("raw", "band-pass", "smoothed", "signal", "envelope")
_PAUSE_MS = 120  # A wheel sends many ranges, of which only the last is worth computing.
_LONG_SECONDS = 600
_PAGE_SECONDS, _PAGE_CHANNELS = 10, 16
_TWO_COLUMNS = ".bk-input-group { display: block; columns: 2 } label { display: block }"
_TEXT = {"font-size": "13px", "overflow-wrap": "anywhere"}
_HELP = (
    "← → page · ↑ ↓ channels · + − scale · I O zoom in, out · N P next, previous recording · "
    "F next flagged · M mark · U undo"
)
# Keys reach Python as the figure's tags. Those typed into a field are left to it.
_ON_KEY = """
let count = 0
document.addEventListener("keydown", (event) => {
  const typing = event.composedPath()[0].matches?.("select, input:not([type=checkbox])")
  const key = event.key.toLowerCase()
  if (!typing && !event.ctrlKey && !event.metaKey && !event.altKey && keys.includes(key)) {
    event.preventDefault()
    figure.tags = [key, ++count]
  }
})
"""


class Page:
    """One browser tab's state. The marks are the source's, so every tab has the same."""

    def __init__(self, source: Source, stopping: threading.Event, *, legend: bool = True) -> None:
        self.source, self._stopping = source, stopping
        self.study = source if isinstance(source, StudySource) else None
        self.span: Span | None = None
        self.view: View | None = None
        self._zooms, self._quiet, self._gain = 0, False, 1.0
        self._scales: dict[Any, Scale] = {}
        kinds = () if source.events is None else source.events.get("label", ())
        self._kinds = list(dict.fromkeys(map(as_text, kinds)))
        self.choosers = {
            dim: select(dim.capitalize(), _options(brief(names)))
            for dim, names in source.axes.items()
        }
        self.channels = select("Channels", _pages(brief(source.channels)))
        self.mode = pn.widgets.RadioButtonGroup(
            options=["Traces", "Spectra"], width=WIDTH, margin=(6, 5, 2, 5)
        )
        shown = [name for name in source.names if name in _FIRST_SHOWN] or [source.names[-1]]
        self.shown = pn.widgets.CheckBoxGroup(
            options=[*source.names, "bursts"],
            value=shown,
            margin=5,
            width=WIDTH,
            stylesheets=[_TWO_COLUMNS],
        )
        self.form = SettingsForm(source.settings) if source.settings else None
        self.edges = [
            number(label, 0, 1, across=2, format="0.[00000]") for label in ("From (s)", "To (s)")
        ]
        self.marking = pn.widgets.Toggle(label="Mark bad", width=WIDTH // 2 - 5, margin=(3, 5))
        self.charts = {kind: Chart(kind, source.names, legend) for kind in ("traces", "spectra")}
        self.panes = {
            k: pn.pane.Bokeh(c.figure, sizing_mode="stretch_both") for k, c in self.charts.items()
        }
        self.status = pn.pane.HTML(
            sizing_mode="stretch_width", disable_math=True, min_height=44, styles=_TEXT
        )
        self.layout = self._laid_out()
        self._connect()
        self.draw()

    def _laid_out(self) -> Any:
        def pressed(label: str, action: Callable[[], None]) -> Any:
            widget = button(label)
            widget.on_click(lambda event: action())
            return widget

        moves = [
            pressed("Whole recording", lambda: self._move(self.view.whole if self.view else None))
        ]
        moves += [pressed("Next flagged", self._next_flagged)] if self.study else []
        side = [*self.choosers.values(), self.channels, self.mode, self.shown]
        side += [pn.Row(*self.edges), pn.Row(*moves), *(self.form.rows if self.form else ())]
        if self.study:
            save = pn.widgets.FileDownload(
                callback=self._recipe,
                filename="recipe.toml",
                label="Save recipe",
                width=WIDTH,
                margin=(3, 5),
            )
            side += [
                pn.Row(self.marking, pressed("Undo mark", self._undo), margin=(8, 0, 0, 0)),
                save,
            ]
        keys = pn.pane.HTML(_HELP, styles={**_TEXT, "color": "#666"}, margin=(0, 10, 4, 10))
        main = pn.Column(self.status, *self.panes.values(), keys, sizing_mode="stretch_both")
        controls = pn.Column(
            *side, margin=5, scroll="y-auto", sizing_mode="stretch_height", width=WIDTH + 26
        )
        return pn.Row(controls, main, sizing_mode="stretch_both")

    def _connect(self) -> None:
        for widget in self.choosers.values():
            widget.param.watch(lambda event: self._move(None), "value")
        for widget in (self.mode, self.channels):
            widget.param.watch(lambda event: self.draw(), "value")
        for widget in (self.shown, *(self.form.widgets.values() if self.form else ())):
            widget.param.watch(lambda event: self.draw(rescale=not self.view), "value")
        for widget in self.edges:
            widget.param.watch(self._typed, "value")
        self.marking.param.watch(self._choose_tool, "value")
        figure = self.charts["traces"].figure
        figure.on_event(RangesUpdate, self._zoomed)
        figure.on_event(SelectionGeometry, self._marked)
        actions: dict[str, Callable[[], object]] = {
            "arrowright": partial(self._turn, 0.9, 1),
            "arrowleft": partial(self._turn, -0.9, 1),
            "i": partial(self._turn, 0, 0.5),
            "o": partial(self._turn, 0, 2),
            "arrowdown": partial(self._other_channels, 1),
            "arrowup": partial(self._other_channels, -1),
            **dict.fromkeys("+=", partial(self._amplify, 2)),
            "-": partial(self._amplify, 0.5),
            "n": lambda: self._go(self.source.neighbour(self.choice, 1)),
            "p": lambda: self._go(self.source.neighbour(self.choice, -1)),
        }
        if self.study:
            actions |= {"f": self._next_flagged, "u": self._undo}
            actions["m"] = lambda: self.marking.param.update(value=not self.marking.value)
        figure.on_change("tags", lambda name, old, new: actions.get(new[0], self.draw)())
        listen = CustomJS(args={"figure": figure, "keys": list(actions)}, code=_ON_KEY)
        assert pn.state.curdoc is not None
        pn.state.curdoc.js_on_event(DocumentReady, listen)

    @property
    def choice(self) -> dict[str, int]:
        return {dim: widget.value for dim, widget in self.choosers.items()}

    @property
    def settings(self) -> Settings | None:
        return self.form.settings() if self.form else None

    @contextmanager
    def _quietly(self) -> Iterator[None]:
        """Set widgets without drawing for each."""
        self._quiet = True
        try:
            yield
        finally:
            self._quiet = False

    def _go(self, choice: dict[str, int], note: str = "") -> None:
        with self._quietly():
            for dim, place in choice.items():
                self.choosers[dim].value = place
        self.draw(note=note)

    def _move(self, span: Span | None) -> None:
        self.span = span
        self.draw()

    def _turn(self, pages: float, factor: float) -> None:
        """Move along by widths of the view, or widen it. From the whole, turn to the first page."""
        if not self.view:
            return
        (start, stop), (first, last) = self.view.span, self.view.whole
        if pages and self.view.span == self.view.whole:
            self._move((first, min(first + _PAGE_SECONDS, (first + last) / 2)))
            return
        width = min((stop - start) * factor, last - first)
        start = (start + stop - width) / 2 + pages * width
        start = min(max(start, first), last - width)
        self._move((start, start + width))

    def _other_channels(self, step: int) -> None:
        pages = self.channels.values
        self.channels.value = pages[(pages.index(self.channels.value) + step) % len(pages)]

    def _amplify(self, factor: float) -> None:
        self._gain = min(max(self._gain * factor, 2.0**-20), 2.0**20)
        self.draw(rescale=False)

    def _typed(self, event: Any) -> None:
        start, stop = (widget.value for widget in self.edges)
        if self._quiet or start is None or stop is None:
            return
        if start >= stop and self.view:  # One edge passed the other, which moves along with it.
            width = self.view.span[1] - self.view.span[0]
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

    def _next_flagged(self) -> None:
        assert self.study is not None
        self.status.object = '<div id="status">Checking the recordings…</div>'
        try:
            with _noting():
                found = self.study.next_flagged(self.choice, self.settings, self._stopping)
        except EmgError:  # A setting is wrong, which drawing will say.
            found = None
        self._go(*found or (self.choice, "No recording is flagged."))

    def _choose_tool(self, event: Any) -> None:
        chart = self.charts["traces"]
        chart.figure.toolbar.active_drag = chart.select if event.new else chart.zoom
        self.draw(rescale=False)

    def _marked(self, event: Any) -> None:
        """Mark the rows that a box touches. One over nearly the whole recording marks all of it."""
        box, marks = event.geometry, self.source.marks
        if not (event.final and self.view and marks is not None and box.get("type") == "rect"):
            return
        (low, high), (start, stop) = (sorted([box[f"{k}0"], box[f"{k}1"]]) for k in "yx")
        names = [self.source.channels[k] for k in self.channels.value]
        names = [name for k, name in enumerate(names) if low < 0.5 - k and high > -0.5 - k]
        first, last = self.view.whole
        span = () if stop - start > 0.95 * (last - first) else (max(start, first), min(stop, last))
        recording = tuple(self.source.labels(self.choice).items())
        if len(names) == len(self.source.channels):
            marks.append(Mark(recording, *span))
        else:
            marks += [Mark((*recording, ("channel", name)), *span) for name in names]
        self.draw(rescale=False)

    def _undo(self) -> None:
        """Take back this recording's last mark."""
        marks, labels = self.source.marks or [], self.source.labels(self.choice)
        if own := [k for k, mark in enumerate(marks) if mark.covers(labels)]:
            del marks[own[-1]]
        self.draw(rescale=False)

    def draw(self, *, rescale: bool = True, note: str = "") -> None:
        """Compute what the controls ask for. What cannot be done is said, and nothing is drawn."""
        if self._quiet:
            return
        kind, scales = self.mode.value.lower(), []
        if self.span and self.span[1] - self.span[0] > _LONG_SECONDS:
            self.status.object = '<div id="status">Computing…</div>'
        with _noting() as notes:
            try:
                asked = self._request(kind == "spectra")
                self.view = view_of(self.source, asked, self._stopping)
                scales = self._scales_of(self.view, asked)
            except (EmgError, OSError) as error:
                self.view, note = None, str(error)
        with self._quietly(), pn.io.hold():
            for name, pane in self.panes.items():
                pane.visible = name == kind
            self.charts[kind].show(self.view, scales, self._kinds, rescale)
            for widget, edge in zip(self.edges, self.view.span if self.view else (), strict=False):
                widget.value = round(edge, 5)
            self.status.object = self._described([note, *notes])

    def _request(self, spectra: bool) -> Request:
        shown = [name for name in self.shown.value if name != "bursts"]
        asked = Request(self.choice, self.channels.value, self.settings, shown, self.span, spectra)
        return replace(asked, bursts="bursts" in self.shown.value)

    def _scales_of(self, view: View, asked: Request) -> list[Scale]:
        """A channel keeps its scale while one pages through it, so that rest looks like rest."""
        scales = []
        for row in view.rows:
            scale = scale_of(row, not asked.spectra)
            key = *asked.choice.values(), row.name, *row.lines
            if "aux" in row.lines:
                scale = self._scales[key] = max(
                    scale, self._scales.get(key, scale), key=lambda s: s.half
                )
            elif not asked.spectra:
                scale = Scale(0, self._scales.setdefault(key, scale).half / self._gain)
            scales.append(scale)
        return scales

    def _described(self, notes: list[str]) -> str:
        title, caption = " / ".join(self.source.labels(self.choice).values()), ""
        if view := self.view:
            recording = self.source.recording(self.choice)
            sources = (
                schema.known(recording, "source").values if "source" in recording.coords else ""
            )
            file = "".join(map(str, np.ravel(sources)[:1]))
            caption = (
                f"{f'{file}: ' if file else ''}{view.span[0]:.8g} to {view.span[1]:.8g} s of "
                f"{view.whole[1]:.8g} s. {view.caption}."
            )
            if view.absent:
                notes.insert(
                    1, f"Not drawn, as there is no such stage here: {listing(view.absent)}."
                )
        if marks := self.source.marks:
            caption += f" Marks: {len(marks)}."
        if self.marking.value:
            caption += " Drag a box over what is bad, or from end to end for a whole channel."
        alert = html.escape(" ".join(dict.fromkeys(notes)).strip())
        return (
            f'<div id="status"><b>{html.escape(title)}</b> &ensp;{html.escape(caption)}'
            f'<div role="alert" style="color: #b3261e">{alert}</div></div>'
        )

    def _recipe(self) -> io.BytesIO:
        assert self.study is not None
        return io.BytesIO(self.study.recipe(self.settings))


def _pages(names: list[str]) -> dict[str, tuple[int, ...]]:
    """All channels, a page at a time, and then each by itself."""
    every = tuple(range(len(names)))
    pages = [every[k : k + _PAGE_CHANNELS] for k in every[::_PAGE_CHANNELS]]
    named = {f"{names[page[0]]} to {names[page[-1]]}": page for page in pages if page[1:]}
    single = {name: (k,) for name, k in _options(names).items()}
    return ({"All channels": every} if len(pages) == 1 and names[1:] else named) | single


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
