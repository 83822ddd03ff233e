"""A study taken apart into recordings, each with its signals and its events."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError
from emgxr.events.argument import resolve
from emgxr.events.matching import match_events
from emgxr.study.labels import as_label
from emgxr.timeaxis import first_time, sampling_rate

_VALUES_AT_ONCE = 2**20


@dataclass(frozen=True)
class Signal:
    """A channel or an aux variable."""

    name: str
    unit: str
    kind: str  # The waveform's name for a channel, else "codes" or "aux".
    labels: str = ""  # The names of codes, as a JSON list.

    @property
    def is_emg(self) -> bool:
        return self.kind in schema.WAVEFORMS


@dataclass(frozen=True)
class Recording:
    labels: dict[str, str]  # Along each of the dims that tell recordings apart.
    index: dict[Hashable, int]
    signals: tuple[Signal, ...]
    length: int
    rate: float
    start: float  # The time of the first sample.
    events: pd.DataFrame | None  # With onset, duration and label first, on the study's time axis.
    samples: xr.Dataset | None = None  # Once they have been computed.

    def with_samples(self, study: xr.Dataset) -> "Recording":
        return replace(self, samples=study.isel(self.index))

    def pieces(self, multiple: int = 1) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The times, and signals × time, a stretch at a time."""
        assert self.samples is not None
        variables = self.samples.variables
        names = dict.fromkeys(s.kind if s.is_emg else s.name for s in self.signals)
        step = max(_VALUES_AT_ONCE // len(self.signals) // multiple, 1) * multiple
        for start in range(0, self.length, step):
            part = {"time": slice(start, min(start + step, self.length))}
            rows = [variables[name][part].load().transpose(..., "time").values for name in names]
            values = np.vstack(rows, dtype=float)
            values[np.isinf(values)] = np.nan
            yield variables["time"][part].values, values


def exported(ds: xr.Dataset, on: str) -> xr.Dataset:
    """The waveform `on` and the aux variables, along a dim of channels."""
    if "channel" not in ds[on].dims:
        name = ds["channel"].item() if "channel" in ds.coords else on
        ds = ds.drop_vars("channel", errors="ignore")
        ds = ds.assign({on: ds[on].expand_dims(channel=np.array([name], object))})
    allowed = set(ds[on].dims) - {"channel"}
    aux = [
        n for n in schema.aux_names(ds) if set(ds[n].dims) <= allowed and ds[n].dtype.kind in "fiub"
    ]
    return ds[[on, *aux]]


def recordings_of(ds: xr.Dataset, on: str, events: pd.DataFrame | None) -> list[Recording]:
    """Each recording that holds samples, in the order of the study."""
    dims = sorted((d for d in ds[on].dims if d not in ("channel", "time")), key=_not_participant)
    sizes, lengths = {dim: ds.sizes[dim] for dim in dims}, schema.lengths(ds)
    lengths = lengths.max([dim for dim in lengths.dims if dim not in dims]).set_dims(sizes).values
    chosen = [
        n for n in ("participant", "session", "task", "run") if n in ds.coords and not ds[n].ndim
    ]
    fixed = {name: as_label(schema.known(ds, name).values.item()) for name in chosen}
    along = {dim: list(map(as_label, ds[dim].values.tolist())) for dim in dims}
    shared = (sampling_rate(ds), first_time(ds))
    signals, events_at, found = _signals(ds, on), _events(ds, events, dims), []
    for place in np.argwhere(lengths > 0).tolist():
        index, length = dict(zip(dims, place, strict=True)), int(lengths[tuple(place)])
        labels = fixed | {str(dim): along[dim][k] for dim, k in index.items()}
        labels = {name: labels[name] for name in sorted(labels, key=_not_participant)}
        own = _within(events_at(index), shared[1], shared[1] + length / shared[0])
        found.append(Recording(labels, index, signals, length, *shared, own))
    if not found:
        raise EmgError("No recording of this study holds samples. Check how it was selected.")
    return found


def _not_participant(dim: Hashable) -> bool:
    return dim != "participant"


def _signals(ds: xr.Dataset, on: str) -> tuple[Signal, ...]:
    names, units = ds["channel"].values.tolist(), [""] * ds.sizes["channel"]
    if "channel_unit" in ds.coords and set(ds["channel_unit"].dims) <= {"channel"}:
        units = schema.known(ds, "channel_unit").set_dims({"channel": len(names)}).values.tolist()
    pairs = zip(names, units, strict=True)
    signals = [Signal(as_label(name), unit or schema.unit_of(ds[on]), on) for name, unit in pairs]
    for name in schema.aux_names(ds):
        kind = "codes" if schema.holds_codes(ds[name]) else "aux"
        signals.append(
            Signal(name, schema.unit_of(ds[name]), kind, ds[name].attrs.get("labels", ""))
        )
    return tuple(signals)


def table_of(ds: xr.Dataset, events: Any) -> pd.DataFrame | None:
    """`events=` on the study's time axis."""
    if events is None:
        return None
    if "epoch" in ds.coords:
        raise EmgError(
            "events= counts from the start of a recording, and this study is cut into epochs. "
            "Export the whole recordings, or leave events= out."
        )
    if isinstance(events, pd.DataFrame) and events.empty:
        return None
    return resolve(ds, events).table


def _events(
    ds: xr.Dataset, table: pd.DataFrame | None, dims: list[Hashable]
) -> Callable[[dict[Hashable, int]], pd.DataFrame | None]:
    """What gives the events of the recording at an index."""
    if table is None:
        return partial(_event_of_epoch, ds)
    matches = match_events(ds, table)
    cells = np.unravel_index(matches.lines, tuple(matches.sizes.values())) if matches.sizes else ()
    places = {dim: k for dim, k in zip(matches.sizes, cells, strict=True) if dim in dims}
    spent = [key for key in matches.keys if "channel" not in ds[key].dims]
    others = table.drop(columns=[*spent, "onset", "offset", "duration", "label"], errors="ignore")
    lasting = table["offset"] - table["onset"] if "offset" in table else np.nan
    first = {
        "onset": table["onset"],
        "duration": table.get("duration", lasting),
        "label": table["label"].map(as_label) if "label" in table else "",
    }
    whole = pd.concat([pd.DataFrame(first), others], axis=1)

    def at(index: dict[Hashable, int]) -> pd.DataFrame:
        own = np.ones(len(matches.events), bool)
        for dim, along in places.items():
            own &= along == index[dim]
        return whole.iloc[np.unique(matches.events[own])].sort_values("onset", kind="stable")

    return at


def _event_of_epoch(ds: xr.Dataset, index: dict[Hashable, int]) -> pd.DataFrame | None:
    """An epoch's file marks the event that it was cut around."""
    if "epoch" not in ds.coords:
        return None
    label = (
        schema.known(ds, "label").isel(index, missing_dims="ignore")
        if "label" in ds.coords
        else None
    )
    text = as_label(label.values.flat[0]) if label is not None else ""
    return pd.DataFrame({"onset": [0.0], "duration": [np.nan], "label": [text]})


def _within(events: pd.DataFrame | None, start: float, stop: float) -> pd.DataFrame | None:
    if events is None:
        return None
    return events[
        (events["onset"] + events["duration"].fillna(0) >= start) & (events["onset"] <= stop)
    ]


def in_ascii(text: str) -> str:
    """The nearest printable ASCII: "µV" is "uV", and "Ñ" is "N"."""
    text = text.translate(str.maketrans({"µ": "u", "μ": "u", "°": "deg", "·": ".", "ß": "ss"}))
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.sub(r"[^ -~]", "_", "".join(letters))


def distinct(
    names: Iterable[str],
    fit: Callable[[str], str],
    *,
    taken: Iterable[str] = (),
    longest: int = 100,
    joint: str = "_",
) -> list[str]:
    """Each name made to fit. Those that would then clash, even by case, are numbered."""
    names, used, found = list(names), {name.casefold() for name in taken}, {}
    # Names that fit as they are have the first claim.
    for k in sorted(range(len(names)), key=lambda k: fit(names[k])[:longest] != names[k]):
        stem = fit(names[k])
        found[k], number = stem[:longest].rstrip(), 1
        while not found[k] or found[k].casefold() in used:
            number += 1
            ending = f"{joint}{number}"
            found[k] = stem[: longest - len(ending)] + ending
        used.add(found[k].casefold())
    return [found[k] for k in range(len(names))]


def fitted_labels(
    recordings: list[Recording], fit: Callable[[str], str], joint: str = "_"
) -> list[dict[str, str]]:
    """Each recording's labels as parts of a file's name."""
    fitted = {}
    for dim in recordings[0].labels:
        labels = list(dict.fromkeys(recording.labels[dim] for recording in recordings))
        fitted[dim] = dict(zip(labels, distinct(labels, fit, joint=joint), strict=True))
    if len({tuple(recording.labels.values()) for recording in recordings}) < len(recordings):
        raise EmgError(
            "Two recordings have the same labels, and so would their files. Relabel one."
        )
    return [{dim: fitted[dim][label] for dim, label in r.labels.items()} for r in recordings]
