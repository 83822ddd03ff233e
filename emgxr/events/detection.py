"""Events in signals: trigger lines, codes, labels, foot switches and force plates."""

import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import NO_MARGIN, Margin
from emgxr.chunks.computing import compute
from emgxr.chunks.plans import collect_time, reduce_time
from emgxr.errors import EmgError, suggestion, warn
from emgxr.events.labels import Labels, place_columns, recorded_labels, relabelled
from emgxr.events.trigger_rules import Reader, Rule, events_in
from emgxr.kernels import triggers
from emgxr.kernels.trigger_levels import CONTACT, Thresholds, look_back
from emgxr.kernels.triggers import Runs
from emgxr.record.operations import Step, operation
from emgxr.record.wording import joined, number, percent, span
from emgxr.selection import as_labels
from emgxr.timeaxis import first_time, sampling_rate

UNITS = {"onset": "s", "duration": "s"}


def find_events_words(step: Step) -> str:
    names, edge, kind = as_labels(step["names"]), step.get("edge", "start"), step.get("kind")
    thing = {"line": "pulse", "codes": "code", "force": "contact"}.get(str(kind), "event")
    moment = f"the {edge} of each {thing}" if edge in ("start", "end") else f"each {edge} edge"
    channels = f"channel{'s' * (len(names) > 1)} " + joined([f'"{name}"' for name in names])
    details = [
        text.format(form(step[option]))
        for option, form, text in (
            ("threshold", number, "a threshold of {}"),
            ("min_duration", span, "a least duration of {}"),
            ("mask", str, "the bit mask {}"),
        )
        if step.get(option) is not None
    ]
    if kind == "force" and step.get("threshold") is None:
        details.insert(
            0, f"a threshold of {percent(CONTACT)} of the peak, or 5 SD of the noise if more"
        )
    settings = f", with {joined(details)}" * bool(details)
    return f"Events were taken at {moment} in the {channels}{settings}."


@operation("Experiments", sentence=find_events_words, ends_recipe=True, lazy=False)
def find_events(
    ds: xr.Dataset,
    names: str | Sequence[str],
    *,
    edge: str = "start",
    threshold: float | None = None,
    min_duration: float | None = None,
    mask: int | None = None,
    kind: str | None = None,
    labels: Labels = None,
) -> pd.DataFrame:
    """Find events in trigger lines, codes, labels, foot switches or force plates.

    `names` are variables that were opened with ``aux=``, or channels. They are read at once, chunk
    by chunk. The result is a table for `epoch`, with the study's labels, `onset`, `duration` and
    `label`. A line of two levels, or a force, gives events that are labelled with its name. A
    channel of codes gives the codes. `kind` overrules the guess: "line", "codes" or "force".

    An event lies where a pulse, code or contact starts, whichever way it points. `edge` may also
    be "end", "rising" or "falling". For a foot, `onset` is the heel strike and `duration` the
    stance. `threshold`, in the line's own unit, and `min_duration`, in seconds, replace the
    automatic ones. `mask` keeps some bits of each code, as in ``mask=255``. `labels` lists the
    labels to keep, or maps them to new names.

    >>> import emgxr, numpy as np
    >>> study = emgxr.from_array(np.zeros(50), 10)
    >>> study["port"] = "time", np.repeat([0.0, 1, 0, 2, 0], 10)
    >>> emgxr.find_events(study, "port", labels={1: "angry", 2: "happy"}).iloc[:, 1:]
       onset  duration  label
    0    1.0       1.0  angry
    1    3.0       1.0  happy
    """
    schema.check_study(ds)
    rule = Rule.of(edge, threshold, min_duration, mask, kind)
    names = list(dict.fromkeys(map(str, as_labels(names))))
    if not names:
        raise EmgError("names= is empty. Give the name of a trigger, a switch or a force.")
    lines = [_line(ds, name, rule) for name in names]
    parts = [_events_of(line, found) for line, found in zip(lines, _read(lines), strict=True)]
    table = pd.concat(parts).sort_values(["row", "onset"], kind="stable")
    if table["kind"].nunique() == 1:
        rule = rule._replace(kind=table["kind"].iloc[0])
    table = relabelled(table.drop(columns=["row", "kind"]).reset_index(drop=True), labels)
    options = {"names": names, **rule._asdict(), "labels": recorded_labels(labels)}
    table.attrs = schema.with_step(ds, "find_events", options).attrs
    table.attrs |= {"sampling_rate": sampling_rate(ds), "units": dict(UNITS)}
    return table


class _Line(NamedTuple):
    name: str
    ds: xr.Dataset  # It holds the line as "signal".
    reader: Reader


def _line(ds: xr.Dataset, name: str, rule: Rule) -> _Line:
    timed = [str(n) for n, v in ds.variables.items() if "time" in v.dims]
    timed = [n for n in timed if n not in (*schema.WAVEFORMS, "valid", "time")]
    channels = list(map(str, ds["channel"].values)) if "channel" in ds.dims else []
    if name in timed:
        values = ds.variables[name].to_base_variable()
    elif name in channels:
        ds = ds.isel(channel=channels.index(name))
        values = ds.variables["signal" if "signal" in ds else "envelope"]
        ds = ds.drop_vars("channel")
    else:
        raise EmgError(
            f'This study has no "{name}". Open it with aux=["{name}"]. '
            + (suggestion(name, [*timed, *channels]) if timed or channels else "")
        )
    unit = values.attrs.get("units")
    if name not in timed and "channel_unit" in ds.coords and not ds["channel_unit"].ndim:
        unit = schema.known(ds, "channel_unit").values.item()
    texts = json.loads(values.attrs.get("labels", "[]"))
    if values.dtype.kind not in "fiub":
        numbers, found = pd.factorize(values.values.ravel())
        values = values.copy(data=np.where(numbers < 0, np.nan, numbers).reshape(values.shape))
        texts = list(map(str, found))
    # A line that has no dims of its own holds in every recording.
    waveform = ds.variables[schema.target(ds)]
    sizes = {dim: size for dim, size in waveform.sizes.items() if dim != "channel"}
    values = values.astype(float).set_dims({**sizes, **values.sizes})
    reader = Reader(rule, sampling_rate(ds), unit == "N", tuple(texts))
    return _Line(name, ds.assign(signal=values), reader)


def _read(lines: list[_Line]) -> list[tuple[xr.Variable, xr.Variable]]:
    """Each line's runs and thresholds. The lines share each pass over the files."""
    size, margin = len(Thresholds._fields), Margin(look_back(lines[0].reader.rate))
    levels = [
        reduce_time("levels", reader, ds, ["signal"], dim="level", size=size, margin=margin)
        for _, ds, reader in lines
    ]
    known = compute("Measuring the triggers", *levels)
    runs = [
        collect_time(
            *("runs", reader, ds, ["signal"]),
            dtype=triggers.RUN,
            margin=NO_MARGIN,
            per_row=[found.isel(level=k) for k in range(size)],
        )
        for (_, ds, reader), found in zip(lines, known, strict=True)
    ]
    return list(zip(compute("Finding events", *runs), known, strict=True))


def _events_of(line: _Line, found: tuple[xr.Variable, xr.Variable]) -> pd.DataFrame:
    name, ds, reader = line
    tables = found[0].transpose(*sorted(found[0].dims, key=lambda d: (d != "participant", str(d))))
    levels = found[1].transpose(*tables.dims, "level").values.reshape(tables.size, -1)
    lengths = schema.lengths(ds)
    lengths = lengths.max([dim for dim in lengths.dims if dim not in tables.dims])
    sizes = lengths.set_dims(tables.sizes).values.ravel()
    rows = np.flatnonzero(sizes > 0)
    channels = [
        (Runs.of(table["start"], table["value"], int(sizes[row])), Thresholds(*levels[row]))
        for row, table in zip(rows, tables.values.ravel()[rows], strict=True)
    ]
    places = pd.DataFrame(place_columns(ds, tables.sizes, rows), index=range(rows.size))
    titles = [
        " ".join(f'{dim} "{label}"' for dim, label in places.iloc[k].items()) or "The recording"
        for k in range(rows.size)
    ]
    events = events_in(name, reader, channels, titles)
    resampled = any(step["name"] == "resample" for step in schema.steps_of(ds))
    if resampled and (events["duration"] < 2).any():
        warn(
            f'"{name}" has pulses of one sample, so resampling may have lost others. Find the '
            "events before resampling, or with read_events."
        )
    which = events.pop("row").to_numpy(int)
    # On an axis that counts whole samples, this gives the very times that the axis holds.
    events["onset"] = (round(first_time(ds) * reader.rate, 4) + events["onset"]) / reader.rate
    events["duration"] /= reader.rate
    table = pd.concat([places.iloc[which].reset_index(drop=True), events], axis=1)
    return table.assign(row=rows[which])
