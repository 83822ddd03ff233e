"""Taking out bad stretches, bad channels and stimulus artefacts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import NO_MARGIN, Block, Margin
from emgxr.chunks.plans import map_time
from emgxr.errors import EmgError, check_choice, check_number, warn
from emgxr.events.argument import label_words, resolve, source_words
from emgxr.events.matching import SECONDS, key_columns, match_events
from emgxr.experiment.epochs import FARTHEST, positions
from emgxr.record import operations
from emgxr.record.operations import Step, operation
from emgxr.record.wording import joined, number
from emgxr.selection import dims_like
from emgxr.timeaxis import sampling_rate

_LONGEST_BRIDGE = 1.0  # Seconds.


def _blank_words(step: Step) -> str:
    events, start, stop = step["events"], step.get("start", 0), step.get("stop")
    done = "replaced by straight lines" if step.get("fill") else "set to missing"
    if stop is not None:
        what = f"Samples from {number(1000 * start)} to {number(1000 * stop)} ms relative to the"
        return f"{source_words(events)}{what} onsets of {label_words(events)} were {done}."
    if "onset" not in events:
        return f"{source_words(events)}Samples during these {label_words(events)} were {done}."
    whole = events["onset"].count("")
    counts = {
        ("marked stretch", "marked stretches"): len(events["onset"]) - whole,
        ("whole channel or recording", "whole channels or recordings"): whole,
    }
    parts = [f"{n:,} {nouns[n != 1]}" for nouns, n in counts.items() if n]
    return f"{source_words(events)}The samples of {joined(parts)} were {done}." if parts else ""


@operation(
    "Steps",
    sentence=_blank_words,
    cleans=True,
    repair=lambda step: "bridged" * bool(step.get("fill")),
)
def blank(
    ds: xr.Dataset,
    events: Any,
    start: float = 0,
    stop: float | None = None,
    *,
    fill: str | None = None,
) -> xr.Dataset:
    """Take out bad stretches, bad channels or stimulus artefacts, before they reach a filter.

    Samples from `start` up to `stop` seconds after each event become NaN, and not `valid`. Without
    `stop`, that is until the event's own end. ``fill="linear"`` bridges each stretch with a
    straight line instead, which suits a stimulus artefact. It is still not `valid`.

    `events` is as in `epoch`, and may name the `participant`, `trial` or `channel`. An empty cell
    there stands for all of them. An empty `onset` is the start of the recording, and an empty
    `duration` its end, so a row with neither takes out a whole channel or recording.

    >>> import emgxr
    >>> study = emgxr.from_array([1.0, 2, 90, -70, 5], 10)
    >>> emgxr.blank(study, {"onset": [0.2], "duration": [0.2]}).signal.values
    array([[[ 1.,  2., nan, nan,  5.]]])
    >>> emgxr.blank(study, [0.2], 0, 0.2, fill="linear").signal.values
    array([[[1., 2., 3., 4., 5.]]])
    """
    schema.check_study(ds)
    start = check_number("start", start)
    if stop is not None and (stop := check_number("stop", stop)) <= start:
        raise EmgError(f"stop={stop:g} is not after start={start:g}. Give a later one, in seconds.")
    if fill is not None:
        check_choice("fill", fill, ("linear",))
    table, record = resolve(ds, events, spans=True)
    ds = without_masked(ds)  # Later steps could not tell those samples from the bridged ones.
    if len(table):
        ds = _blanked(schema.with_mask(ds), table, _spans(ds, table, start, stop), bool(fill))
    return schema.with_step(
        ds, "blank", {"events": record, "start": start, "stop": stop, "fill": fill}
    )


def without_masked(ds: xr.Dataset) -> xr.Dataset:
    """`ds` with NaN where its files, and no step, marked a sample as not valid."""
    if not operations.has_mask_from_files(ds):
        return ds
    valid = schema.as_mask(ds.variables["valid"])
    own = {name: ds.variables[name] for name in schema.WAVEFORMS if name in ds}
    return ds.assign({k: xr.Variable(x.dims, x.where(valid).data, x.attrs) for k, x in own.items()})


def _spans(ds: xr.Dataset, table: pd.DataFrame, start: float, stop: float | None) -> np.ndarray:
    """Each row's first sample, and the one after its last."""
    onsets = table["onset"].to_numpy()
    if stop is not None:
        ends = onsets + stop
    elif "offset" in table or "duration" in table:
        lasted = table.get("duration", pd.Series(np.nan, table.index))
        ends = table.get("offset", lasted * np.nan).fillna(onsets + lasted).to_numpy()
    else:
        ends = onsets
    edges = np.c_[np.nan_to_num(onsets + start, nan=-np.inf), np.nan_to_num(ends, nan=np.inf)]
    spans = np.ceil(positions(ds, edges) - 1e-6).clip(-FARTHEST, FARTHEST).astype(np.int64)
    if empty := int((spans[:, 1] <= spans[:, 0]).sum()):
        problem = (
            f"{empty:,} of {len(table):,} events hold no sample, so nothing is taken out there. "
            "Give them a duration, or give stop=, in seconds."
        )
        if empty == len(table):
            raise EmgError(problem)
        warn(problem)
    return spans


def _blanked(ds: xr.Dataset, table: pd.DataFrame, spans: np.ndarray, bridge: bool) -> xr.Dataset:
    keys = key_columns(ds, table)
    for name in dims_like("channel", table.columns.drop(keys)) if "channel" not in keys else ():
        raise EmgError(
            f'events= has a column "{name}", which this study does not know, so every channel '
            'would be blanked. If it names the channel, rename it to "channel". If not, drop it.'
        )
    given = table[keys].notna() & (table[keys] != "")
    _check_wholes(table, spans, given)
    lines, tables, outside = [], [], 0
    for _, rows in table.groupby([given[key] for key in keys] or np.zeros(len(table))):
        unnamed = [key for key in keys if not given.loc[rows.index[0], key]]
        found = match_events(ds, rows.drop(columns=unnamed).reset_index(drop=True), optional=True)
        own, sizes = spans[rows.index][found.events], found.sizes
        lines.append(
            xr.Variable(tuple(sizes), np.arange(found.line_count).reshape([*sizes.values()]))
        )
        tables.append({int(line): own[found.lines == line] for line in np.unique(found.lines)})
        lengths = schema.lengths(ds)
        lengths = lengths.max([d for d in lengths.dims if d not in sizes]).set_dims(sizes).values
        inside = (own[:, 0] < lengths.ravel()[found.lines]) & (own[:, 1] > 0)
        outside += np.setdiff1d(
            found.events[lengths.ravel()[found.lines] > 0], found.events[inside]
        ).size
    if outside:
        warn(
            f"{outside:,} of {len(table):,} events lie outside their recording, so nothing is "
            "taken out there. Check that onsets are in seconds from the first sample."
        )
    reach = _bridge_reach(ds, tables) if bridge else 0
    names = [name for name in (*schema.WAVEFORMS, "valid") if name in ds.data_vars]
    outputs = list(dict.fromkeys([*names, "valid"]))
    results = map_time(
        *("blank", _Blank(tables, bridge, "valid" in names), ds, names),
        margin=Margin(reach, reach) if bridge else NO_MARGIN,
        dtypes=[float] * (len(outputs) - 1) + [bool],
        per_row=lines,
    )
    for name, result in zip(names, results, strict=False):
        result.attrs = dict(ds.variables[name].attrs)
    return ds.assign(dict(zip(outputs, results, strict=True)))


def _check_wholes(table: pd.DataFrame, spans: np.ndarray, given: pd.DataFrame) -> None:
    """A row without times takes out a whole recording, which a slip in a title must not do."""
    numbers = table.drop(columns=[*given, *SECONDS], errors="ignore").select_dtypes("number")
    if table["onset"].isna().all() and len(numbers.columns):
        raise EmgError(
            "events= has no onsets, so whole recordings would be blanked. If its column "
            f'"{numbers.columns[0]}" holds them, rename that to "onset". If not, drop it.'
        )
    if (everything := (abs(spans) > FARTHEST / 2).all(axis=1) & ~given.any(axis=1)).any():
        raise EmgError(
            f"events=, row {everything.argmax()} (from 0): with no time, participant or channel, "
            "this would blank the whole study. Fill it in, or drop it."
        )


def _bridge_reach(ds: xr.Dataset, tables: list[dict[int, np.ndarray]]) -> int:
    """The longest stretch, where those that touch are one, and a sample more."""
    reach, rate = 1, sampling_rate(ds)
    for table in tables:
        merged = [_merged(spans) for spans in table.values()]
        reach += max((int(np.diff(spans).max(initial=0)) for spans in merged), default=0)
    if reach > (_LONGEST_BRIDGE * rate + 1) * len(tables):
        raise EmgError(
            f'fill="linear" bridges stretches of up to {_LONGEST_BRIDGE:g} s, and one here is '
            "longer. Give start= and stop= in seconds, or blank long stretches without fill=."
        )
    return 2 * reach


def _merged(spans: np.ndarray) -> np.ndarray:
    starts, stops = spans[np.argsort(spans[:, 0])].T
    stops = np.maximum.accumulate(stops)
    new = np.r_[True, starts[1:] > stops[:-1]]
    return np.c_[starts[new], stops[np.r_[new[1:], True]]]


@dataclass(frozen=True)
class _Blank:
    tables: list[dict[int, np.ndarray]]  # For each way of naming rows, the spans of each line.
    bridge: bool
    has_valid: bool

    def __call__(self, block: Block, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        waveforms = list(arrays[: len(arrays) - self.has_valid])
        bad: np.ndarray = np.zeros(arrays[0].shape, bool)
        for table, lines in zip(self.tables, block.rows.values, strict=True):
            for line in table.keys() & set(lines.tolist()):
                spans = (table[line] - block.offset).clip(0, bad.shape[1])
                for start, stop in spans[spans[:, 0] < spans[:, 1]].tolist():
                    bad[lines == line, start:stop] = True
        valid = arrays[-1] if self.has_valid else np.isfinite(arrays[0])
        made = [_bridged(x, bad) if self.bridge else np.where(bad, np.nan, x) for x in waveforms]
        return (*made, valid & ~bad)


def _bridged(x: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """Straight lines between the samples on either side. Without both, the stretch is NaN."""
    y = x.copy()
    for row in np.flatnonzero(bad.any(axis=1)):
        gone, kept = np.flatnonzero(bad[row]), np.flatnonzero(~bad[row])
        y[row, gone] = np.interp(gone, kept, x[row, kept], np.nan, np.nan) if kept.size else np.nan
    return y
