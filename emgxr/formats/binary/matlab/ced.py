"""The MATLAB exports of CED's programs: Spike2's continuous channels, and Signal's sweeps."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from emgxr.formats.binary import faults
from emgxr.formats.binary.arrays.series import Reading, Series, Source
from emgxr.formats.binary.arrays.tree import Numbers, scalar, structs, texts
from emgxr.formats.binary.segments import Runs, gaps_warning, lay_out, unbroken
from emgxr.formats.binary.spike2 import marker_label
from emgxr.formats.files import File
from emgxr.formats.recording import Event
from emgxr.timeaxis import simplest_within

Struct = dict[str, Any]


def _sampled(root: Struct) -> dict[str, Struct]:
    return {
        name: node
        for name, node in root.items()
        if isinstance(node, dict)
        and isinstance(node.get("values"), Numbers)
        and scalar(node.get("interval"))
    }


def _rate(file: File, struct: Struct) -> float:
    rate = faults.checked_rate(file, "MATLAB", 1 / (scalar(struct["interval"]) or np.inf))
    return simplest_within(rate, 1e-12)


def _calibrated(series: Series, values: Numbers, about: Struct) -> Series:
    """Either program can export the converter's counts, beside what would make them units."""
    series.unit = next(iter(texts(about.get("units"))), None)
    if values.dtype.kind in "iu":
        if scale := scalar(about.get("scale")):
            series.zero, series.gain = -(scalar(about.get("offset")) or 0.0) / scale, scale
        else:
            series.unit = None
    return series


def _waveforms(root: Struct) -> dict[str, Struct]:
    """Spikes' shapes have an interval too, but come with codes."""
    titled = {name: s for name, s in _sampled(root).items() if "title" in s and "codes" not in s}
    return {name: struct for name, struct in titled.items() if struct["values"].is_vector}


def is_spike2(root: Struct) -> bool:
    return bool(_waveforms(root))


def understand_spike2(file: File, root: Struct, asked: float | None) -> list[Reading]:
    waves = _waveforms(root)
    # Events can be exported as their counts in bins, which have no unit.
    measured = [name for name, wave in waves.items() if "units" in wave or "scale" in wave]
    start = min(scalar(waves[name].get("start")) or 0.0 for name in measured or waves)
    series = []
    for name, wave in waves.items():
        rate, source = _rate(file, wave), Source.of_vector(wave["values"])
        own = Series(_title(name, wave), source, 0, _runs(file, wave, start, rate), rate)
        if measured and name not in measured:
            own.emg, own.more = False, {"codes": True}
        series.append(_calibrated(own, wave["values"], wave))
    first = next(item for item in series if item.emg is None)
    marks = {n: s for n, s in root.items() if isinstance(s, dict) and n not in waves}
    events = [event for name, struct in marks.items() for event in _events(name, struct, start)]
    warnings = gaps_warning(first.runs, first.rate or 1.0)
    return [Reading("Spike2", series, start, warnings=warnings, events=tuple(events))]


def _title(name: str, struct: Struct) -> str:
    return next(iter(texts(struct.get("title"))), "") or name


def _runs(file: File, wave: Struct, start: float, rate: float) -> Runs:
    """Channels are sampled in turn, which sets them apart by less than a sample."""
    count, times = wave["values"].size, wave.get("times")
    if isinstance(times, Numbers) and times.size == count:
        stamps = times.values().ravel()
        rows = np.flatnonzero(np.r_[True, np.diff(stamps) > 1.5 / rate])
        begins = stamps[rows]
        start = start if "start" in wave else stamps[0]
    else:
        rows, begins = np.zeros(1, int), np.array([scalar(wave.get("start")) or 0.0])
    return lay_out(file, rows, np.floor((begins - start) * rate + 1e-6), count)


def _events(name: str, struct: Struct, start: float) -> Iterator[Event]:
    if not isinstance(struct.get("times"), Numbers) or "title" not in struct or "values" in struct:
        return
    title, times = _title(name, struct), struct["times"].values().ravel()
    labels, codes = texts(struct.get("text")), struct.get("codes")
    if len(labels) != times.size and isinstance(codes, Numbers) and codes.shape[0] == times.size:
        labels = [marker_label(title, int(code)) for code in codes.values()[:, 0]]
    labels = labels if len(labels) == times.size else [title] * times.size
    # A channel of levels has a time for each rise and each fall.
    level = struct.get("level")
    high = level.values().ravel() > 0 if isinstance(level, Numbers) else np.empty(0)
    levels = high.size == times.size
    spans = np.diff(times, append=times[-1]) * levels
    for k in np.flatnonzero(high) if levels else range(times.size):
        yield Event(round(times[k] - start, 9), round(spans[k], 9), labels[k] or title)


def _sweeps(root: Struct) -> list[Struct]:
    described = (s for s in _sampled(root).values() if structs(s.get("chaninfo")))
    return [s for s in described if s["values"].shape[1] == len(structs(s["chaninfo"]))]


def is_signal(root: Struct) -> bool:
    return any(len(struct["values"].shape) <= 3 for struct in _sweeps(root))


def understand_signal(file: File, root: Struct, asked: float | None) -> list[Reading]:
    """Values are points × channels × frames. A frame's time 0 is its trigger."""
    readings = []
    for struct in _sweeps(root):
        values, start = struct["values"], scalar(struct.get("start")) or 0.0
        frames = structs(struct.get("frameinfo"))
        count, by_length = (*values.shape, 1)[2], {}
        for k, frame in enumerate(frames if len(frames) == count else [{}] * count):
            # Sweeps may differ in length, and the shorter are padded.
            points = min(int(scalar(frame.get("points")) or values.shape[0]), values.shape[0])
            if points not in by_length:
                by_length[points] = _sweep_series(file, struct, unbroken(points))
            state = f"state {scalar(frame.get('state')) or 0:g}"
            label = next(iter(texts(frame.get("label"))), "") or state
            events = (Event(max(0.0, -start), 0.0, label),)
            readings.append(Reading("Signal", by_length[points], start, events=events, trial=k))
    return readings


def _sweep_series(file: File, struct: Struct, runs: Runs) -> list[Series]:
    source, rate = Source.of(struct["values"], 0, 1), _rate(file, struct)
    return [
        _calibrated(Series(_title("", about), source, k, runs, rate), struct["values"], about)
        for k, about in enumerate(structs(struct["chaninfo"]))
    ]
