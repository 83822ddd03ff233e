"""The viewer's controls for the settings of cleaning."""

from typing import Any

import panel as pn

from emgxr.errors import EmgError
from emgxr.kernels.filling import KNOTS
from emgxr.steps.envelope import SMOOTHERS
from emgxr.steps.repair import SCREENS
from emgxr.viz.viewer_sources import Settings

WIDTH = 250
_NONE = "none"


def select(label: str, options: Any, value: Any = None, width: int = WIDTH) -> Any:
    given = {} if value is None else {"value": value}
    return pn.widgets.Select(label=label, options=options, width=width, margin=(2, 5), **given)


def number(label: str, value: float | None, step: float, across: int = 3, **more: Any) -> Any:
    """A field for a number, `across` of which fill a row."""
    kind = pn.widgets.IntInput if "start" in more else pn.widgets.FloatInput
    width = (WIDTH + 10) // across - 10
    return kind(label=label, value=value, step=step, width=width, margin=(2, 5), **more)


class SettingsForm:
    def __init__(self, first: Settings) -> None:
        half = WIDTH // 2 - 5
        self.widgets = {
            "notch": number("Notch (Hz)", first.notch, 1, placeholder="none"),
            "q": number("Q", first.q, 1),
            "harmonics": number("Harmonics", first.harmonics, 1, start=1),
            "low": number("Low (Hz)", first.low, 5),
            "high": number("High (Hz)", first.high, 10),
            "order": number("Order", first.order, 1, start=1),
            "screen": select("Screening", [_NONE, *SCREENS], first.screen, half),
            "fill": select("Filling", [_NONE, *KNOTS], first.fill, half),
            "smooth": select("Smoothing", [_NONE, *SMOOTHERS], first.smooth, half),
            "window": number("Window (s)", first.window, 0.01, across=2),
        }
        every = list(self.widgets.values())
        self.rows = [pn.Row(*every[a:b]) for a, b in ((0, 3), (3, 6), (6, 8), (8, 10))]

    def settings(self) -> Settings:
        values = {name: widget.value for name, widget in self.widgets.items()}
        for name, value in values.items():
            if value is None and name != "notch":
                raise EmgError(f'"{self.widgets[name].label}" is empty. Give a number.')
        values["notch"] = values["notch"] or None
        return Settings(**{name: None if v == _NONE else v for name, v in values.items()})  # type: ignore[arg-type]
