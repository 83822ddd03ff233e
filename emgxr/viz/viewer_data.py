"""What the viewer draws for one state of its controls, as plain arrays."""

import math
import threading
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError
from emgxr.features.spectrum import psd
from emgxr.timeaxis import first_time, sampling_rate
from emgxr.viz import labels
from emgxr.viz.outlines import Pixels, decibels
from emgxr.viz.viewer_sources import SHORT, Choice, Settings, Source

PIXELS = 2000
_SEGMENT, _SHORTEST_SEGMENT = 1.0, 16  # In seconds, and in samples.

Span = tuple[float, float]


@dataclass(frozen=True)
class Scene:
    """The stages' lines over a stretch of time, or their spectra in decibels."""

    span: Span  # The times of the stretch's first and last sample.
    whole: Span
    rate: float
    unit: str
    caption: str
    lines: dict[str, tuple[np.ndarray, np.ndarray]]
    runs: dict[str, np.ndarray] = field(default_factory=dict)
    absent: tuple[str, ...] = ()  # Stages that were asked for and do not exist.


def scene_of(
    source: Source,
    choice: Choice,
    settings: Settings | None,
    shown: Collection[str],
    span: Span | None,
    *,
    spectra: bool = False,
    stopping: threading.Event | None = None,
) -> Scene:
    """Steps are laid over the whole recording and cut afterwards, so no zoom changes a value."""
    recording = source.recording(choice)
    stretch = stretch_of(recording, span)
    stages = source.stages(choice, settings, stretch)
    cut = {
        name: _as_signal(stage).isel(time=slice(stretch.start, stretch.stop))
        for name, stage in stages.items()
        if name in shown
    }
    absent = tuple(name for name in shown if name not in cut)
    first, rate = first_time(recording), sampling_rate(recording)
    ends = first + stretch[0] / rate, first + stretch[-1] / rate
    whole = first, first + (recording.sizes["time"] - 1) / rate
    units = [labels.unit_at(one, one["signal"], {}) for one in cut.values()]
    unit = " or ".join(dict.fromkeys(units))
    if spectra:
        size = min(len(stretch), max(round(_SEGMENT * rate), _SHORTEST_SEGMENT))
        caption = f"Welch spectra of {len(stretch):,} samples, in frames of {size / rate:.4g} s"
        return Scene(
            ends, whole, rate, unit, caption, _spectra(cut, size / rate, stopping), {}, absent
        )
    caption = f"{len(stretch):,} samples at {rate:g} Hz"
    if len(stretch) > PIXELS:
        caption += ", as the least and greatest in each pixel"
    return Scene(ends, whole, rate, unit, caption, *_traces(cut, stopping), absent)


def stretch_of(recording: xr.Dataset, span: Span | None) -> range:
    """The samples in a span of time, and the one beyond each end. Without a span, the first."""
    size = recording.sizes["time"]
    if span is None:
        return range(min(size, SHORT))
    first, rate = first_time(recording), sampling_rate(recording)
    start, stop = np.clip((np.sort(span) - first) * rate, 0, size - 1)
    start = min(math.floor(start + 1e-4), size - 2)
    return range(start, max(math.ceil(stop - 1e-4) + 1, start + 2))


def _as_signal(stage: xr.Dataset) -> xr.Dataset:
    """A stage's last waveform under the name that spectra read."""
    name = schema.target(stage)
    return stage[[name, "valid"] if "valid" in stage else [name]].rename({name: "signal"})


def _together(
    lazy: dict[str, xr.Variable], stopping: threading.Event | None
) -> dict[str, np.ndarray]:
    """One computation, since each stage is made from the one before."""

    def before_task(*details: object) -> None:
        if stopping and stopping.is_set():
            raise EmgError("The viewer has stopped.")

    apart = {
        name: xr.Variable([f"{dim} of {name}" for dim in v.dims], v.data)
        for name, v in lazy.items()
    }
    # These callbacks also stand in for any progress bar of a notebook's own work.
    computed = xr.Dataset(apart).compute(callbacks=[(None, None, before_task, None, None)])
    return {name: computed[name].values for name in lazy}


def _traces(
    stages: dict[str, xr.Dataset], stopping: threading.Event | None
) -> tuple[dict[str, tuple[np.ndarray, np.ndarray]], dict[str, np.ndarray]]:
    """The lines, and the gaps and repairs of the last stage."""
    stages = {name: stage for name, stage in stages.items() if stage.sizes["time"] > 1}
    pixels = {name: Pixels.of(stage, PIXELS) for name, stage in stages.items()}
    rows = _together(
        {name: pixels[name].request(s, "signal") for name, s in stages.items()}, stopping
    )
    lines = {name: pixels[name].line(row) for name, row in rows.items()}
    last = next(reversed(rows), None)
    return lines, pixels[last].runs(rows[last]) if last else {}


def _spectra(
    stages: dict[str, xr.Dataset], segment: float, stopping: threading.Event | None
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    lazy = {name: psd(s, segment=segment) for name, s in stages.items() if s.sizes["time"] > 1}
    power = _together({name: array.variable for name, array in lazy.items()}, stopping)
    return {name: (lazy[name]["frequency"].values[1:], decibels(power[name][1:])) for name in lazy}
