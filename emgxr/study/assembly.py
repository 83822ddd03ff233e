"""From a survey to the lazy Dataset."""

import hashlib
from collections.abc import Callable, Collection, Container, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.source import from_reads, time_chunk
from emgxr.errors import EmgError, check_count, suggestion
from emgxr.formats.units import tidy_unit
from emgxr.schema import text_variable
from emgxr.study.chunk_tasks import ChunkRead, Column, aux_columns, emg_columns, length_at, parts_of
from emgxr.study.entries import Entry
from emgxr.study.grids import grid_coords
from emgxr.study.options import unfit_aux_name
from emgxr.study.survey import Survey
from emgxr.timeaxis import time_coords

Chunks = int | str | Mapping[str, Any] | None


def build_study(survey: Survey, *, chunks: Chunks = None) -> xr.Dataset:
    """The Dataset of a survey. A recording that is taken out of its `entries` becomes absent."""
    along_time, others = split_chunks(chunks, (*survey.dims, "channel", "time"))
    grid = _Grid(survey)
    lengths = grid.of(lambda entry: length_at(entry, survey.rate), 0, np.int64)
    if lengths.max() < 2:
        raise EmgError(f"{survey.place}: no recording has 2 samples at {survey.rate:g} Hz.")
    chunk = int(lengths.max()) if along_time == -1 else along_time
    chunk = chunk or _default_chunk(survey, lengths)
    rows, masked = {name: k for k, name in enumerate(survey.channels)}, _masked(survey)
    arrays = _read(survey, grid, lengths, chunk, partial(emg_columns, rows=rows), rows, masked)

    dims = (*survey.dims, "channel", "time")
    waveform = "envelope" if survey.options.envelope else "signal"
    variables = {waveform: xr.Variable(dims, arrays[0], {"units": survey.units.unit})}
    if masked:
        variables["valid"] = xr.Variable(dims, arrays[1])
    coords = _coords(survey, grid)
    faults = arrays[-1]
    if survey.aux:
        _check_aux_names(survey, coords)
        columns = partial(aux_columns, variables=survey.aux)
        others_read = _read(survey, grid, lengths, chunk, columns, survey.aux, masked=False)
        for k, (name, attrs) in enumerate(survey.aux.items()):
            variables[name] = xr.Variable((*survey.dims, "time"), others_read[0][..., k, :], attrs)
        faults = np.where(faults == "", others_read[-1], faults) if survey.skip else faults
    if survey.skip:
        coords["error"] = xr.Variable(survey.dims, faults)
    ds = xr.Dataset(variables, time_coords(int(lengths.max()), survey.rate), _attrs(survey))
    ds = ds.assign_coords(coords)
    if survey.resample:
        ds = schema.with_step(ds, "resample", {"rate": survey.resample})
    return rechunked(ds, others)


def rechunked(ds: xr.Dataset, sizes: Mapping[str, Any]) -> xr.Dataset:
    """Like ``Dataset.chunk``, but labels and durations stay in memory."""
    if not sizes:
        return ds
    small = [n for n in ds.coords if n not in ds.xindexes and not ds.variables[n].chunks]
    return ds.drop_vars(small).chunk(sizes).assign_coords({n: ds.variables[n] for n in small})


def split_chunks(chunks: Chunks, dims: tuple[Any, ...]) -> tuple[int | None, dict[str, Any]]:
    """The samples in a chunk along time (-1 for all), and what is left for ``Dataset.chunk``."""
    others = dict(chunks) if isinstance(chunks, Mapping) else {"time": chunks}
    for dim, size in others.items():
        if dim not in dims:
            raise EmgError(f'chunks= names "{dim}", which is no dim. {suggestion(dim, dims)}')
        if not isinstance(size, tuple) and size not in (None, -1, "auto"):
            check_count("chunks", size)
    if isinstance(others.get("time"), tuple):
        return None, others
    size = others.pop("time", None)
    return None if size is None or size == "auto" else int(size), others


class _Grid:
    """The entries at their places."""

    def __init__(self, survey: Survey) -> None:
        places = [{label: k for k, label in enumerate(axis)} for axis in survey.axes.values()]
        self.shape = tuple(map(len, places))
        self.entries = {
            tuple(place[label] for place, label in zip(places, entry.labels, strict=True)): entry
            for entry in survey.entries
        }

    def of(self, value: Callable[[Entry], Any], absent: Any, dtype: Any, *more: int) -> np.ndarray:
        array = np.full((*self.shape, *more), absent, dtype)
        for index, entry in self.entries.items():
            array[index] = value(entry)
        return array


def _default_chunk(survey: Survey, lengths: np.ndarray) -> int:
    """A chunk that is resampled downwards is read at a greater size than it has."""
    fastest = max(rate.hertz for entry in survey.entries for rate in entry.rates)
    return time_chunk(lengths, len(survey.channels) * max(round(fastest / survey.rate), 1))


def _masked(survey: Survey) -> bool:
    return any(channel.masked for entry in survey.entries for channel in entry.channels)


def _check_aux_names(survey: Survey, coords: Container[str]) -> None:
    for own, name in survey.options.aux.items():
        if name in coords:
            raise unfit_aux_name(own, name)


def _read(
    survey: Survey,
    grid: _Grid,
    lengths: np.ndarray,
    chunk: int,
    columns_of: Callable[[Entry], list[Column]],
    rows: Collection[str],
    masked: bool,
) -> list[Any]:
    """Recordings × rows × time, then `valid` if `masked`, then the faults if they are skipped."""
    columns = {index: columns_of(entry) for index, entry in grid.entries.items() if entry.picks}

    def plan(index: tuple[int, ...], start: int, stop: int) -> ChunkRead:
        entry = grid.entries[index]
        parts = parts_of(entry, columns[index], survey.rate, start, stop)
        files = (entry.file, *entry.companions)
        return ChunkRead(files, parts, (len(rows), stop - start), masked, survey.skip)

    identity = hashlib.sha256(repr((rows, survey.rate, survey.skip)).encode())
    for index, entry in grid.entries.items():
        identity.update(repr((index, entry.file.url, entry.fingerprint)).encode())
    return from_reads(
        "read",
        identity.hexdigest(),
        plan,
        lengths,
        len(rows),
        chunk=chunk,
        dtypes=(float, bool) if masked else (float,),
        faults=grid.of(lambda entry: str(entry.error or ""), "", object) if survey.skip else None,
    )


def _coords(survey: Survey, grid: _Grid) -> dict[str, xr.Variable]:
    dims, seconds = survey.dims, {"units": "s"}
    axes = {**survey.axes, "channel": survey.channels}
    coords = {dim: text_variable(dim, labels) for dim, labels in axes.items()}
    coords["source"] = text_variable(dims, grid.of(lambda entry: entry.file.name, "", object))
    coords["duration"] = xr.Variable(dims, grid.of(lambda e: e.duration, 0, float), seconds)
    coords["start"] = xr.Variable(dims, grid.of(_start, np.nan, float), seconds)
    if survey.units.differ:
        units = [survey.units.goals.get(name) or schema.UNKNOWN_UNIT for name in survey.channels]
        coords["channel_unit"] = text_variable("channel", units)
    if survey.units.conversions:
        coords["source_unit"] = text_variable(dims, grid.of(_source_unit, "", object))
    described = dict.fromkeys(n for e in survey.entries for n, by in e.described.items() if by)
    described.pop("electrode", None)
    for name in described:
        coords[name] = _channel_coord(survey, grid, name)
    if any(entry.acquired for entry in survey.entries):
        coords["acq_time"] = text_variable(dims, grid.of(lambda entry: entry.acquired, "", object))
    coords |= grid_coords(survey.places, survey.channels)
    return coords | participant_variables(survey.participants, coords)


def participant_variables(
    columns: Mapping[str, np.ndarray], taken: Container[Any]
) -> dict[str, xr.Variable]:
    return {
        f"participant_{name}" if name in taken else name: schema.as_it_is("participant", values)
        for name, values in columns.items()
    }


def _start(entry: Entry) -> float:
    return entry.recording.start + entry.delay if entry.recording and entry.picks else np.nan


def _source_unit(entry: Entry) -> str:
    units = (tidy_unit(channel.unit) or schema.UNKNOWN_UNIT for channel in entry.channels)
    return ", ".join(dict.fromkeys(units))


def _channel_coord(survey: Survey, grid: _Grid, name: str) -> xr.Variable:
    """One value a channel where the recordings agree, else one a recording and channel."""

    def row(entry: Entry) -> list[str]:
        facts, every = entry.described.get(name, {}), entry.every_channel
        pairs = zip(entry.channels, entry.picks, strict=True)
        own = {channel.name: facts.get(every[pick].name, "") for channel, pick in pairs}
        return [own.get(channel, "") for channel in survey.channels]

    every = grid.of(row, "", object, len(survey.channels))
    kinds = [set(column) - {""} for column in every.reshape(-1, every.shape[-1]).T]
    # A channel that is bad in one recording is not thereby bad in those that say nothing.
    if name == "channel_status" or any(len(kind) > 1 for kind in kinds):
        return text_variable((*survey.dims, "channel"), every)
    return text_variable("channel", [next(iter(kind), "") for kind in kinds])


def _attrs(survey: Survey) -> dict[str, Any]:
    attrs: dict[str, Any] = {"steps": "[]", "opening": survey.opening}
    if survey.mains:
        attrs["mains"] = survey.mains
    if survey.units.conversions:
        attrs["unit_conversions"] = "; ".join(survey.units.conversions)
    return attrs
