"""What the viewer draws for one state of its controls, as plain arrays."""

import math
import threading
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, EmgWarning
from emgxr.experiment.bursts import find_bursts
from emgxr.features.spectrum import psd
from emgxr.timeaxis import first_time, sampling_rate
from emgxr.viz import labels
from emgxr.viz.marks import marks_by_row
from emgxr.viz.outlines import Pixels, decibels
from emgxr.viz.viewer.sources import SHORT, Choice, Settings, Source

PIXELS = 2000
_SEGMENT, _SHORTEST_SEGMENT = 1.0, 16  # In seconds, and in samples.

Span = tuple[float, float]
Line = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Request:
    """The state of the controls."""

    choice: Choice
    channels: Sequence[int]
    settings: Settings | None
    shown: Collection[str]
    span: Span | None = None
    spectra: bool = False
    bursts: bool = False


@dataclass(frozen=True)
class Row:
    """A channel with a line for each stage, or an aux signal with the one line "aux"."""

    name: str
    unit: str
    lines: dict[str, Line] = field(default_factory=dict)
    runs: dict[str, np.ndarray] = field(default_factory=dict)  # Each is runs × (start, stop).


@dataclass(frozen=True)
class View:
    """The rows over a stretch of time, or their spectra in decibels."""

    span: Span  # The times of the stretch's first and last sample.
    whole: Span
    rate: float
    caption: str
    rows: list[Row]
    events: pd.DataFrame  # The onset and label of those in the stretch.
    absent: tuple[str, ...]  # Stages that were asked for and do not exist.


def view_of(source: Source, asked: Request, stopping: threading.Event | None = None) -> View:
    """Steps are laid over the whole recording and cut afterwards, so no zoom changes a value."""
    recording = source.recording(asked.choice)
    stretch = stretch_of(recording, asked.span)
    part = {"time": slice(stretch.start, stretch.stop), "channel": list(asked.channels)}
    stages = source.stages(asked.choice, asked.settings, asked.shown, stretch)
    cut = {name: _as_signal(stage).isel(part) for name, stage in stages.items()}
    cut = {name: stage for name, stage in cut.items() if stage.sizes["time"] > 1}
    first, rate = first_time(recording), sampling_rate(recording)
    ends = first + stretch[0] / rate, first + stretch[-1] / rate
    whole = first, first + (recording.sizes["time"] - 1) / rate
    rows = [
        Row(source.channels[channel], _unit(cut, k)) for k, channel in enumerate(asked.channels)
    ]
    if asked.spectra:
        size = min(len(stretch), max(round(_SEGMENT * rate), _SHORTEST_SEGMENT))
        caption = f"Welch spectra of {len(stretch):,} samples, in frames of {size / rate:.4g} s"
        _add_spectra(rows, cut, size / rate, stopping)
    else:
        caption = f"{len(stretch):,} samples at {rate:g} Hz"
        caption += ", as the least and greatest in each pixel" * (len(stretch) > PIXELS)
        _add_traces(rows, cut, stopping)
        if asked.bursts:
            _add_bursts(rows, source, asked, stretch)
        _add_marks(rows, source, asked.choice, whole)
        rows += _aux_rows(recording.isel(time=part["time"]), stopping)
    absent = tuple(name for name in asked.shown if name not in stages)
    return View(ends, whole, rate, caption, rows, _events(source, recording, ends), absent)


def stretch_of(recording: xr.Dataset, span: Span | None) -> range:
    """The samples in a span of time, and the one beyond each end. Without a span, the first."""
    size = recording.sizes["time"]
    if span is None:
        return range(min(size, max(SHORT // recording.sizes["channel"], 2)))
    first, rate = first_time(recording), sampling_rate(recording)
    start, stop = np.clip((np.sort(span) - first) * rate, 0, size - 1)
    start = min(math.floor(start + 1e-4), size - 2)
    return range(start, max(math.ceil(stop - 1e-4) + 1, start + 2))


def _as_signal(stage: xr.Dataset) -> xr.Dataset:
    """A stage's last waveform under the name that spectra read."""
    name = schema.target(stage)
    return stage[schema.and_valid(stage, name)].rename({name: "signal"})


def _unit(stages: dict[str, xr.Dataset], row: int) -> str:
    units = (labels.unit_at(one, one["signal"], {"channel": row}) for one in stages.values())
    return " or ".join(dict.fromkeys(units))


def _together(
    lazy: dict[str, xr.Variable], stopping: threading.Event | None
) -> dict[str, np.ndarray]:
    """One computation, since each stage is made from the one before."""

    def before_task(*details: object) -> None:
        if stopping and stopping.is_set():
            raise EmgError("The viewer has stopped.")

    before_task()
    apart = {
        name: xr.Variable([f"{dim} of {name}" for dim in v.dims], v.data)
        for name, v in lazy.items()
    }
    # These callbacks also stand in for any progress bar of a notebook's own work.
    computed = xr.Dataset(apart).compute(callbacks=[(None, None, before_task, None, None)])
    return {name: computed[name].values for name in lazy}


def _add_traces(
    rows: list[Row], stages: dict[str, xr.Dataset], stopping: threading.Event | None
) -> None:
    """The lines, and the gaps and repairs of the last stage."""
    pixels = {name: Pixels.of(stage, PIXELS) for name, stage in stages.items()}
    lazy = {name: pixels[name].request(stage, "signal") for name, stage in stages.items()}
    for name, values in _together(lazy, stopping).items():
        for row, own in zip(rows, values, strict=True):
            row.lines[name] = pixels[name].line(own)
            row.runs.update(pixels[name].runs(own))


def _add_spectra(
    rows: list[Row], stages: dict[str, xr.Dataset], segment: float, stopping: threading.Event | None
) -> None:
    lazy = {name: psd(stage, segment=segment) for name, stage in stages.items()}
    for name, power in _together(
        {k: array.variable for k, array in lazy.items()}, stopping
    ).items():
        for row, own in zip(rows, power, strict=True):
            row.lines[name] = lazy[name]["frequency"].values[1:], decibels(own[1:])


def _aux_rows(part: xr.Dataset, stopping: threading.Event | None) -> list[Row]:
    part, pixels = part.drop_vars("valid", errors="ignore"), Pixels.of(part, PIXELS)
    names = [name for name in schema.aux_names(part) if part[name].dims == ("time",)]
    found = _together({name: pixels.request(part, name) for name in names}, stopping)
    return [
        Row(
            name,
            "" if schema.holds_codes(part[name]) else schema.unit_of(part[name]),
            {"aux": pixels.line(row)},
        )
        for name, row in found.items()
    ]


def _add_bursts(rows: list[Row], source: Source, asked: Request, stretch: range) -> None:
    """Those of the whole recording if it is short, and otherwise those of the stretch alone."""
    wanted = [name for name in source.names if name in ("band-pass", "signal", "envelope")]
    stages = source.stages(asked.choice, asked.settings, wanted, stretch)
    ds = next(iter(stages.values()), source.recording(asked.choice))
    on = "signal" if "signal" in ds else "envelope"
    if ds[on].size > SHORT:
        ds = ds.isel(time=slice(stretch.start, stretch.stop))
    bursts = find_bursts(ds.isel(channel=list(asked.channels)), on=on)
    for row in rows:
        own = bursts["channel"].map(labels.as_text) == row.name
        row.runs["burst"] = bursts.loc[own, ["onset", "offset"]].to_numpy(float)


def _add_marks(rows: list[Row], source: Source, choice: Choice, whole: Span) -> None:
    for row in rows:
        names = {**source.labels(choice), "channel": row.name}
        own = [mark[1:] for mark in source.marks or () if mark.covers(names)]
        row.runs["marked bad"] = np.clip(np.reshape(own, (-1, 2)), *whole)


def _events(source: Source, recording: xr.Dataset, span: Span) -> pd.DataFrame:
    rows = labels.places({"channel": recording.sizes["channel"]})
    with warnings.catch_warnings(action="ignore", category=EmgWarning):  # Some have no events.
        found = marks_by_row(recording, source.events, "events", rows)
    events = pd.concat(found)[["onset", "label"]].drop_duplicates()
    return events[events["onset"].between(*span)]
