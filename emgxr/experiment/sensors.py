"""From what the sensors gave to what the muscles did: pairs of electrodes, and delays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import Block, Margin, blank_of
from emgxr.chunks.plans import map_time
from emgxr.errors import EmgError, check_number, suggestion
from emgxr.record import wording
from emgxr.record.operations import Step, operation
from emgxr.record.wording import MOST_NAMED, joined, span
from emgxr.selection import Where, as_labels, chosen, recorded
from emgxr.study.labels import as_label
from emgxr.timeaxis import sampling_rate

_EXAMPLE = '{"biceps": ("EXG1", "EXG2")}'


def _bipolar_words(step: Step) -> str:
    pairs = [f"{name} = {a} − {b}" for name, (a, b) in step["pairs"].items()]
    which = f" ({joined(pairs)})" if len(pairs) <= MOST_NAMED else ""
    return f"Bipolar signals were taken as the difference between two electrodes{which}."


@operation("Steps", sentence=_bipolar_words, arranges=True)
def bipolar(
    ds: xr.Dataset, pairs: Mapping[str, Sequence[str]], *, keep: str | Sequence[str] = ()
) -> xr.Dataset:
    """Make each muscle's signal from its two electrodes, as an EEG amplifier's recordings need.

    `pairs` maps each new channel to two old ones, and the second is subtracted from the first. The
    result has the new channels, and then those named in `keep`. A sample is missing, or not
    `valid`, if it is so in either electrode. Do this before `clean`.

    >>> import emgxr
    >>> study = emgxr.from_array([[5.0, 7.0], [1.0, 2.0]], 10, channel=["EXG1", "EXG2"])
    >>> emgxr.bipolar(study, {"biceps": ("EXG1", "EXG2")}).signal.values
    array([[[4., 5.]]])
    """
    schema.check_study(ds)
    if "envelope" in ds.data_vars:
        raise EmgError(
            "This study has an envelope, and the difference of two envelopes is not a muscle's. "
            "Call bipolar on the raw signal, before clean."
        )
    if "channel" not in ds.dims:
        raise EmgError('This study has no dim "channel". Keep both electrodes of each pair in it.')
    named, kept = _pairs(pairs), [as_label(name) for name in as_labels(keep)]
    channels = [as_label(name) for name in ds["channel"].values.tolist()]
    for name in (*(name for pair in named.values() for name in pair), *kept):
        if name not in channels:
            raise EmgError(f'This study has no channel "{name}". {suggestion(name, channels)}')
    if clash := [name for name in kept if name in named]:
        raise EmgError(f'"{clash[0]}" is both a pair and a channel to keep. Rename the pair.')
    first, second = (
        schema.with_mask(ds).isel(channel=[channels.index(n) for n in (*side, *kept)])
        for side in zip(*named.values(), strict=True)
    )
    paired = xr.Variable("channel", np.arange(len(named) + len(kept)) < len(named))
    other = second.variables["signal"]
    difference = first.variables["signal"].astype(float) - (
        other.where(paired, 0) if kept else other
    )
    difference.attrs = dict(ds.variables["signal"].attrs)
    result = first.assign(signal=difference)
    if "valid" in ds.data_vars:
        result["valid"] = first.variables["valid"] & second.variables["valid"]
    result = _with_shared_coords(result, second, list(named))
    result = result.assign_coords(channel=np.array([*named, *kept], object))
    return schema.with_step(result, "bipolar", {"pairs": named, "keep": kept})


def _pairs(pairs: object) -> dict[str, list[str]]:
    if not isinstance(pairs, Mapping) or not pairs:
        raise EmgError(f"pairs={pairs!r} names no pair. Give a dict such as {_EXAMPLE}.")
    named = {str(name): list(map(as_label, as_labels(pair))) for name, pair in pairs.items()}
    for name, pair in named.items():
        if len(pair) != 2 or pair[0] == pair[1]:
            raise EmgError(f'pairs= gives "{name}" {pair}. Give two electrodes, as in {_EXAMPLE}.')
    return named


def _with_shared_coords(first: xr.Dataset, second: xr.Dataset, names: list[str]) -> xr.Dataset:
    """A coord of the electrodes holds for their pair where both agree."""
    for name in [n for n, c in first.coords.items() if "channel" in c.dims and n != "channel"]:
        ours, theirs = schema.known(first, name), schema.known(second, name)
        if ours.equals(theirs):
            continue
        if name == "channel_unit":
            k = int(np.argmax(ours.values != theirs.values))
            raise EmgError(
                f'The electrodes of "{names[k]}" are in {ours.values[k]} and {theirs.values[k]}. '
                "Pair channels that share a unit."
            )
        if name == "duration":
            shorter = ours.copy(data=np.minimum(ours.values, theirs.values))
            first = first.assign_coords(duration=shorter)
        elif name == "channel_status":
            first = first.assign_coords({name: ours.where(theirs != "bad", "bad")})
        else:
            first = first.drop_vars([name])
    return first


def _shift_words(step: Step) -> str:
    seconds, where = step["seconds"], step.get("where")
    whose = f" of {wording.selection(where)}" if where else ""
    way = "earlier" if seconds < 0 else "later"
    return f"The EMG{whose} was moved {span(abs(seconds))} {way}, relative to the events."


@operation("Steps", sentence=_shift_words, cleans=True)
def shift(ds: xr.Dataset, seconds: float, *, where: Where = None) -> xr.Dataset:
    """Move the EMG in time, to make up for a sensor's delay. Negative `seconds` move it earlier.

    For a wireless sensor that is 48 ms late, give -0.048. Events, `aux` variables and the time
    axis stay where they are. The shift is rounded to whole samples, and leaves NaN at one end.
    `where` limits it to some channels or recordings.

    >>> import emgxr
    >>> emgxr.shift(emgxr.from_array([0.0, 0, 9, 0], 10), -0.1).signal.values
    array([[[ 0.,  9.,  0., nan]]])
    """
    schema.check_study(ds)
    seconds, rate = check_number("seconds", seconds), sampling_rate(ds)
    if abs(seconds) * rate >= ds.sizes["time"]:
        raise EmgError(
            f"seconds={seconds:g} is longer than the recordings ({ds.sizes['time'] / rate:g} s). "
            "Give it in seconds, not in milliseconds."
        )
    count, ds = round(seconds * rate), schema.with_mask(ds)
    names = [name for name in (*schema.WAVEFORMS, "valid") if name in ds.data_vars]
    results = map_time(
        *("shift", _Shift(count), ds, names),
        margin=Margin(max(count, 0), max(-count, 0)),
        dtypes=[bool if name == "valid" else float for name in names],
        per_row=[xr.Variable((), True) if where is None else chosen(ds, where)],
    )
    for name, result in zip(names, results, strict=True):
        result.attrs = dict(ds.variables[name].attrs)
    moved = ds.assign(dict(zip(names, results, strict=True)))
    return schema.with_step(moved, "shift", {"seconds": seconds, "where": recorded(where)})


@dataclass(frozen=True)
class _Shift:
    count: int

    def __call__(self, block: Block, *arrays: np.ndarray) -> np.ndarray | tuple[np.ndarray, ...]:
        width = arrays[0].shape[1]
        columns, ends = np.arange(width), (block.rows.lengths - block.offset)[:, None]
        sources = columns - self.count
        inside = (sources >= 0) & (sources < np.minimum(ends, width)) & (columns < ends)
        rows = block.rows.values[0][:, None]
        moved = tuple(
            np.where(rows, np.where(inside, np.roll(x, self.count, 1), blank_of(x.dtype)), x)
            for x in arrays
        )
        return moved if len(moved) > 1 else moved[0]
