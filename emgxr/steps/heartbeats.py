"""Finding heartbeats in EMG, and subtracting them."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import Block, Rows, padded
from emgxr.chunks.computing import compute
from emgxr.chunks.plans import Span, remap_time
from emgxr.chunks.source import CHUNK_VALUES
from emgxr.errors import EmgError, suggestion, warn
from emgxr.events import argument
from emgxr.events.matching import match_events
from emgxr.kernels import ecg_template, heartbeats
from emgxr.record.operations import Step, operation
from emgxr.selection import Where, chosen, recorded
from emgxr.timeaxis import first_time, sampling_rate

# Each section is treated from the minute around it, wherever the chunks end.
_SECTION = 30.0
_MOST_BEATS = 160  # In a section.
_SAME_BEAT = 0.1


def _remove_ecg_words(step: Step) -> str:
    beats = step.get("beats")
    found = "detected in the EMG" if beats is None else "taken from a table"
    if isinstance(beats, dict) and "onset" not in beats:
        found = "marked by a trigger"
    found = f'detected in "{beats}"' if isinstance(beats, str) else found
    return (
        "cleared of heartbeats by template subtraction (beats "
        f"{found}; a template for each channel from the surrounding minute, 250 ms before to "
        "400 ms after the beats, fitted to each beat in time and size)"
    )


@operation("Steps", predicate=_remove_ecg_words, cleans=True)
def remove_ecg(ds: xr.Dataset, *, beats: Any = None, where: Where = None) -> xr.Dataset:
    """Subtract the heartbeats from trunk or respiratory EMG, and keep the muscle's signal.

    Do this before the band-pass, which removes much of what marks a beat. The beats are found in
    all of a recording's channels together. To give them instead, set `beats` to the name of an ECG
    in `aux` or among the channels, or to a table of events such as `find_heartbeats` returns.

    A channel without heartbeats is not changed, and a recording without any gives a warning.
    `where` picks the recordings or channels to change.

    >>> import emgxr, numpy as np
    >>> time = np.arange(20_000) / 1000
    >>> muscle = np.random.default_rng(0).normal(size=time.size)
    >>> heart = 20 * np.exp(-(((time % 0.8) - 0.4) / 0.015) ** 2) * np.sin(100 * (time % 0.8))
    >>> cleared = emgxr.remove_ecg(emgxr.from_array(muscle + heart, 1000))
    >>> round(float(np.std(muscle + heart))), round(float(cleared.signal.std().compute()))
    (2, 1)
    """
    _check(ds, "remove_ecg")
    if "envelope" in ds:
        raise EmgError(
            "This study already has an envelope, which would keep its heartbeats. Use remove_ecg "
            "on the raw study, or clean(ecg=True)."
        )
    source = _Source.of(ds, beats)
    record = {"beats": source.recorded, "where": recorded(where)}
    mask = xr.Variable((), True) if where is None else chosen(ds, where)
    joint = _joint(ds)
    cleared = remap_time(
        "remove_ecg",
        _Subtract(source),
        joint,
        source.names,
        _spans(joint, source.section),
        dim="time",
        per_row=[mask, source.per_row],
    ).transpose(*ds.variables["signal"].dims)
    cleared.attrs = dict(ds.variables["signal"].attrs)
    return schema.with_step(ds.assign(signal=cleared), "remove_ecg", record)


def _find_heartbeats_words(step: Step) -> str:
    where = f'"{step["ecg"]}"' if step.get("ecg") else "the EMG"
    return f"Heartbeats were detected in {where}, from 5 to 25 Hz, by their rhythm and shape."


@operation("Experiments", sentence=_find_heartbeats_words, ends_recipe=True, lazy=False)
def find_heartbeats(ds: xr.Dataset, ecg: str | None = None) -> pd.DataFrame:
    """The beats that `remove_ecg` finds, as a table of events, to look at or to correct.

    Each row has the recording's labels, an `onset` in seconds, and the label "heartbeat". The
    onset lies at the same place in every QRS complex, near its middle. `ecg` names an ECG in `aux`
    or among the channels; without it all channels are searched together.

    >>> import emgxr, numpy as np
    >>> time = np.arange(20_000) / 1000
    >>> heart = 20 * np.exp(-(((time % 0.8) - 0.4) / 0.015) ** 2) * np.sin(100 * (time % 0.8))
    >>> muscle = np.random.default_rng(0).normal(size=time.size)
    >>> len(emgxr.find_heartbeats(emgxr.from_array(muscle + heart, 1000)))
    25
    """
    _check(ds, "find_heartbeats")
    if ecg is not None and not _is_name(ds, ecg):
        raise _unknown(ds, ecg)
    source, joint = _Source.of(ds, ecg), _joint(ds)
    spans = [
        span._replace(first=span.first // source.section, last=-(-span.last // source.section))
        for span in _spans(joint, source.section)
    ]
    places = remap_time(
        "find_heartbeats",
        _Find(source),
        joint,
        source.names,
        spans,
        dim="section",
        inner={"beat": _MOST_BEATS},
        per_row=[xr.Variable((), True), source.per_row],
    )
    (places,) = compute("Finding heartbeats", places.isel(channel=0, missing_dims="ignore"))
    at = np.nonzero(np.isfinite(places.values))
    gaps = np.diff(places.values[at], prepend=-np.inf)
    at = tuple(
        index[(gaps > 2 * _SAME_BEAT * source.rate) | _starts(at[:-2], gaps.size)] for index in at
    )
    labels = {str(d): ds[d].values[i] for d, i in zip(places.dims[:-2], at, strict=False)}
    onsets = first_time(ds) + places.values[at] / source.rate
    if not onsets.size:
        warn("No heartbeat was found. If an ECG was recorded, give its name as ecg=.")
    table = pd.DataFrame({**labels, "onset": onsets, "label": "heartbeat"})
    table.attrs = schema.with_step(ds, "find_heartbeats", {"ecg": ecg}).attrs
    table.attrs |= {"sampling_rate": source.rate, "units": {"onset": "s"}}
    return table


def _starts(recordings: tuple[np.ndarray, ...], count: int) -> np.ndarray:
    """Which beats are the first of their recording, from each one's index along every dim."""
    changes = [np.diff(index, prepend=-1) != 0 for index in recordings]
    return np.any([np.zeros(count, bool), *changes], axis=0)


def _check(ds: xr.Dataset, function: str) -> None:
    schema.target(ds, "signal")
    if (rate := sampling_rate(ds)) < heartbeats.LOWEST_RATE:
        raise EmgError(
            f"At {rate:g} Hz {function} cannot tell a heartbeat from the muscle. Give the raw "
            f"recordings, at {heartbeats.LOWEST_RATE:g} Hz or more."
        )


def _channels(ds: xr.Dataset) -> list[str]:
    return np.ravel(ds["channel"].values).tolist() if "channel" in ds.coords else []


def _is_name(ds: xr.Dataset, name: object) -> bool:
    return isinstance(name, str) and name in (*schema.aux_names(ds), *_channels(ds))


def _unknown(ds: xr.Dataset, name: object) -> EmgError:
    known = suggestion(name, [*schema.aux_names(ds), *_channels(ds)])
    return EmgError(
        f'"{name}" is no channel or aux signal of this study. Load the ECG with aux=. {known}'
    )


def _joint(ds: xr.Dataset) -> xr.Dataset:
    """`ds` with each recording's channels side by side in one block."""
    ds = schema.with_mask(ds).transpose(..., "channel", "time", missing_dims="ignore")
    whole = {
        name: variable.chunk({"channel": -1})
        for name, variable in ds.variables.items()
        if name in ("signal", "valid") and variable.chunks and "channel" in variable.dims
    }
    return ds.assign(whole)


def _spans(ds: xr.Dataset, section: int) -> list[Span]:
    """Whole sections, with as much on each side as the minute around any of them may need."""
    signal, size = ds.variables["signal"], ds.sizes["time"]
    sizes = {dim: max(sizes) for dim, sizes in signal.chunksizes.items()} or dict(signal.sizes)
    rows = int(np.prod([count for dim, count in sizes.items() if dim != "time"]))
    width = section * max(2 * CHUNK_VALUES // (rows * section), 1)
    return [
        Span(first, min(first + width, size), first - section, first + width + section)
        for first in range(0, size, width)
    ]


@dataclass(frozen=True)
class _Source:
    """Where the beats come from."""

    rate: float
    channels: int
    names: list[str]  # The variables that are read.
    recorded: Any = None
    # For each row, whether it is the ECG, or else which line of `given` holds its beats.
    per_row: Any = None
    given: tuple[np.ndarray, ...] | None = None

    @property
    def section(self) -> int:
        return round(_SECTION * self.rate)

    @classmethod
    def of(cls, ds: xr.Dataset, beats: Any) -> "_Source":
        rate, channels = sampling_rate(ds), ds["signal"].sizes.get("channel", 1)
        names = schema.and_valid(ds, "signal")
        if beats is None or (isinstance(beats, str) and beats in schema.aux_names(ds)):
            return cls(
                rate, channels, [*names, *filter(None, [beats])], beats, xr.Variable((), False)
            )
        if _is_name(ds, beats):
            return cls(rate, channels, names, beats, schema.known(ds, "channel") == beats)
        if isinstance(beats, str) and not PurePath(beats).suffix:
            raise _unknown(ds, beats)
        table, record = argument.resolve(ds, beats)
        matches = match_events(ds, table.drop(columns="channel", errors="ignore"))
        places = (table["onset"].to_numpy()[matches.events] - first_time(ds)) * rate
        given = tuple(np.unique(places[matches.lines == k]) for k in range(matches.line_count))
        lines = np.arange(matches.line_count).reshape(tuple(matches.sizes.values()))
        per_row = xr.Variable(tuple(matches.sizes), lines)
        return cls(rate, channels, names, record, per_row, given)

    def sections(
        self, first: int, last: int, block: Block, arrays: tuple[np.ndarray, ...]
    ) -> Iterator[tuple[slice, range, int, heartbeats.Bands, np.ndarray]]:
        """For each recording and section: its rows, its samples, and the minute around it.

        That is where it begins, its bands, and its beats as samples from there.
        """
        data = dict(zip(self.names, arrays, strict=True))
        x = np.where(data["valid"], data["signal"], np.nan) if "valid" in data else data["signal"]
        for top in range(0, len(x), self.channels):
            rows = slice(top, top + self.channels)
            end = int(block.rows.lengths[rows].max())
            if not block.rows.values[0][rows].any():
                continue
            minute: range | None = None
            found = None
            for start in range(first, min(last, end), self.section):
                if minute != (minute := self._minute(start, end)):
                    part = slice(minute.start - block.offset, minute.stop - block.offset)
                    bands = heartbeats.Bands(x[rows, part], self.rate)
                    ecg = data.get(self.recorded) if isinstance(self.recorded, str) else None
                    ecg = x[rows, part] if ecg is None else ecg[top : top + 1, part]
                    found = bands, self._beats(bands, ecg, block.rows.values[1][rows], minute)
                assert found is not None
                yield rows, range(start, min(start + self.section, end)), minute.start, *found

    def _minute(self, start: int, end: int) -> range:
        """Centred on a section, or moved inwards at the recording's ends."""
        first = min(start - self.section // 2, end - 2 * self.section)
        first = max(first, start - self.section, 0)
        return range(first, min(first + 2 * self.section, end))

    def _beats(
        self, bands: heartbeats.Bands, ecg: np.ndarray, marks: np.ndarray, minute: range
    ) -> np.ndarray:
        if self.given is not None:
            beats = self.given[marks[0]] - minute.start
            return beats[(beats >= 0) & (beats < len(minute))]
        if self.recorded is None:
            return heartbeats.find(bands)
        ecg = ecg[marks] if marks.any() else ecg
        return heartbeats.find(heartbeats.Bands(ecg, self.rate), is_ecg=True)


@dataclass(frozen=True)
class _Subtract:
    source: _Source

    def __call__(self, span: Span, block: Block, *arrays: np.ndarray) -> np.ndarray:
        own = arrays[0][:, span.first - block.offset : span.last - block.offset]
        cleared = padded(own.copy(), span.last - span.first)
        done = ecg = None
        for rows, samples, at, bands, beats in self.source.sections(*span[:2], block, arrays):
            if done is not bands:
                done, ecg = bands, ecg_template.estimate(bands, beats)
                if not beats.size and not bands.empty:
                    _say_unchanged(block.rows, rows.start)
            assert ecg is not None
            part = ecg[:, samples.start - at : samples.stop - at]
            columns = slice(samples.start - span.first, samples.stop - span.first)
            cleared[rows, columns] -= part * block.rows.values[0][rows, None]
        return cleared


def _say_unchanged(rows: Rows, row: int) -> None:
    warn(
        f"{rows.names([row])} and the rest of its recording: no heartbeat was found, in all or "
        "part of it, so remove_ecg changed nothing there. If you can see one, use remove_hum "
        "first, or give beats=."
    )


@dataclass(frozen=True)
class _Find:
    source: _Source

    def __call__(self, span: Span, block: Block, *arrays: np.ndarray) -> np.ndarray:
        size = self.source.section
        places = np.full((len(arrays[0]), span.last - span.first, _MOST_BEATS), np.nan)
        sections = self.source.sections(span.first * size, span.last * size, block, arrays)
        for rows, samples, at, _, beats in sections:
            # Two sections may place one beat a little apart, so each takes those at its edges.
            beats, slack = beats + at, _SAME_BEAT * self.source.rate
            own = beats[(beats >= samples.start - slack) & (beats < samples.stop + slack)]
            places[rows, samples.start // size - span.first, : own.size] = own
        return places
