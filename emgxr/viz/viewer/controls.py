"""The viewer's controls for the settings of cleaning."""

from dataclasses import replace
from typing import Any

import panel as pn

from emgxr.errors import EmgError
from emgxr.kernels.filling import KNOTS
from emgxr.steps.envelope import SMOOTHERS
from emgxr.steps.repair import SCREENS
from emgxr.viz.viewer.sources import Settings

WIDTH = 250
_NONE = "none"


def select(label: str, options: Any, value: Any = None, width: int = WIDTH) -> Any:
    given = {} if value is None else {"value": value}
    return pn.widgets.Select(label=label, options=options, width=width, margin=(2, 5), **given)


def number(label: str, value: float | None, step: float, across: int = 3, **more: Any) -> Any:
    """A field for a number, `across` of which fill a row."""
    width = (WIDTH + 10) // across - 10
    return pn.widgets.FloatInput(
        label=label, value=value, step=step, width=width, margin=(2, 5), **more
    )


def button(label: str, across: int = 2) -> Any:
    return pn.widgets.Button(label=label, width=(WIDTH + 10) // across - 10, margin=(3, 5))


class SettingsForm:
    """A control for each option of `clean`."""

    def __init__(self, first: Settings) -> None:
        self._first, (low, high) = first, first.band or (None, None)
        mains = {"auto": "auto", "50 Hz": 50, "60 Hz": 60, _NONE: _NONE}
        if first.mains not in (None, *mains.values()):
            mains[f"{first.mains} Hz"] = first.mains
        hearts = {"keep": _NONE, "remove": True}
        hearts |= {f"by {first.ecg}": first.ecg} if isinstance(first.ecg, str) else {}
        half = WIDTH // 2 - 5
        self.widgets = {
            "mains": select("Hum", mains, first.mains or _NONE, half),
            "ecg": select("Heartbeats", hearts, first.ecg or _NONE, half),
            "low": number("Low (Hz)", low, 5, across=2),
            "high": number("High (Hz)", high, 10, across=2),
            "smooth": select("Smoothing", [_NONE, *SMOOTHERS], first.smooth, half),
            "window": number("Window (s)", first.window, 0.01, across=2),
            "screen": select("Screening", [_NONE, *SCREENS], first.screen, half),
            "fill": select("Filling", [_NONE, *KNOTS], first.fill, half),
        }
        every = list(self.widgets.values())
        self.rows = [pn.Row(*every[k : k + 2]) for k in range(0, len(every), 2)]

    def settings(self) -> Settings:
        values = {name: widget.value for name, widget in self.widgets.items()}
        unfiltered = values["low"] is None and values["high"] is None
        for name, value in values.items():
            if value is None and (name == "window" or not unfiltered):
                raise EmgError(f'"{self.widgets[name].label}" is empty. Give a number.')
        band = values.pop("low"), values.pop("high")
        options: Any = {name: None if value == _NONE else value for name, value in values.items()}
        return replace(self._first, band=None if unfiltered else band, **options)
