"""When muscles turn on and off."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import Block, Margin
from emgxr.chunks.computing import compute
from emgxr.chunks.plans import collect_time, reduce_time
from emgxr.errors import EmgError, check_number, check_positive
from emgxr.events.labels import in_table_order, place_columns
from emgxr.experiment.cycle_bursts import REST, SHARE, bursts_in_cycles
from emgxr.experiment.rest import Levels, resting_part
from emgxr.kernels import onsets
from emgxr.kernels.activity import Power, Scales
from emgxr.record.operations import Step, operation
from emgxr.record.wording import number, percent, span
from emgxr.timeaxis import first_time, samples, sampling_rate

# In seconds. The difference over this lag passes the band of EMG, and holds back offset, drift,
# movement and the heart. The gap ends a segment, as it does for the filters.
_LAG, _GAP = 0.0025, 0.03
_COLUMNS = ("onset", "offset", "duration", "peak_db", "onset_cut", "offset_cut")


def _bursts_words(step: Step) -> str:
    tidying = (
        f"Bursts less than {span(step['min_pause'])} apart were joined, and those shorter than "
        f"{span(step['min_duration'])} were dropped."
    )
    given = step.get("threshold")
    if step.get("window") is None:
        level = (
            f"{number(given)} times rest"
            if given
            else f"{percent(SHARE)} of the way from rest to the median peak of its cycles"
        )
        return (
            f"Bursts were taken, in percent of the cycle, where a muscle's envelope passed {level}"
            f", with its {number(100 * REST)}th percentile as rest. {tidying}"
        )
    level = (
        f"{number(given)} times"
        if given
        else "a threshold, set for each channel between 2 and 3 times"
    )
    rest = (
        f"from {number(step['rest'][0])} to {number(step['rest'][1])} s"
        if step.get("rest")
        else "the quietest part of each recording"
    )
    return (
        f"Bursts were detected where the amplitude of the {step['on']}, over windows of "
        f"{span(step['window'])}, passed {level} that at rest ({rest}). Their onsets and offsets "
        f"were placed at the most likely change in variance. {tidying}"
    )


@operation("Experiments", sentence=_bursts_words, ends_recipe=True, lazy=False)
def find_bursts(
    ds: xr.Dataset,
    *,
    threshold: float | None = None,
    rest: Sequence[float] | None = None,
    window: float = 0.05,
    min_duration: float = 0.03,
    min_pause: float = 0.05,
    on: str = "signal",
) -> pd.DataFrame:
    """Find when each muscle turns on and off, as a table with a row for each burst.

    A burst is where power, averaged over `window` seconds, rises well above that channel's rest.
    Rest is found from the recording, or taken from ``rest=(start, stop)`` in seconds. `threshold`
    replaces the automatic one, as a multiple of the amplitude at rest. Bursts less than `min_pause`
    apart are joined, and those shorter than `min_duration` are dropped. The data are read at once.

    The columns are the study's labels, `channel`, then `onset`, `offset` and `duration` in seconds,
    `peak_db` above rest, and `onset_cut` and `offset_cut`, which are True where an end of the
    recording or a gap hides the real edge. The table can be passed to `epoch`. For the cycles of
    `time_normalize`, bursts are read from the envelope, and times are in percent of the cycle.

    >>> import emgxr
    >>> study, truth = emgxr.simulate(snr=10, truth=True)
    >>> bursts = emgxr.find_bursts(emgxr.clean(study, mains=50))
    >>> list(bursts.columns[:4]), len(bursts)
    (['participant', 'channel', 'onset', 'offset'], 30)
    >>> bool((bursts.onset - truth.bursts.onset).abs().median() < 0.005)
    True
    """
    if threshold is not None and (threshold := check_number("threshold", threshold)) <= 1:
        raise EmgError(
            f"threshold={threshold:g} is not above rest. Give it as a multiple of the amplitude at "
            "rest, such as threshold=3, and not in the signal's unit."
        )
    options = {"threshold": threshold, "min_duration": min_duration, "min_pause": min_pause}
    if isinstance(ds, xr.Dataset) and "percent" in ds.dims:
        if rest is not None:
            raise EmgError("rest= is in seconds, which cycles do not have. Leave it out.")
        for name in ("min_duration", "min_pause"):
            check_positive(name, options[name], or_zero=True)
        in_cycles = bursts_in_cycles(ds, threshold, min_duration, min_pause)
        return _table(ds, *in_cycles, "%", options | {"on": "envelope"})
    only_envelope = on == "signal" and isinstance(ds, xr.Dataset) and "signal" not in ds
    on, rate = schema.target(ds, None if only_envelope else on), sampling_rate(ds)
    scales = _scales(ds, window, rate, on)
    shortest = schema.window_samples("min_duration", min_duration, rate, least=0)
    pause = schema.window_samples("min_pause", min_pause, rate, least=0)
    quiet, rest = resting_part(ds, rest, rate)

    found = _pieces(ds, quiet, on, Levels(scales, rate, threshold, rest is not None))
    bursts = onsets.bridged(onsets.joined(_stacked(found.values.ravel())), pause)
    # Filters ring at every end and gap, which would otherwise pass for a short burst there.
    cut = bursts["onset_cut"] | bursts["offset_cut"]
    kept = bursts["offset"] - bursts["onset"] >= np.maximum(shortest, cut * 4 * scales.half)

    bursts = bursts[kept]
    # On an axis that counts whole samples, this gives the very times that the axis holds.
    first = round(first_time(ds) * rate, 4)
    measures = [(first + bursts[edge]) / rate for edge in ("onset", "offset")]
    measures += [(bursts["offset"] - bursts["onset"]) / rate, 10 * np.log10(bursts["peak"])]
    measures += [bursts["onset_cut"], bursts["offset_cut"]]
    used = options | {"rest": rest, "window": window, "on": on}
    return _table(ds, found.sizes, bursts["row"], measures, "s", used)


def _scales(ds: xr.Dataset, window: float, rate: float, on: str) -> Scales:
    half = schema.window_samples("window", window, rate, least=2) // 2
    if 0 < (longest := int(schema.lengths(ds).values.max(initial=0))) <= 4 * half:
        raise EmgError(
            f"window={window:g} s is longer than half the longest recording ({longest / rate:g} "
            "s). Give a shorter one, in seconds."
        )
    lag = max(round(_LAG * rate), 1) if on == "signal" else 0
    return Scales(lag, half, max(samples(_GAP, rate), 1))


def _pieces(ds: xr.Dataset, quiet: xr.Dataset, on: str, reduction: Levels) -> xr.Variable:
    """Each row's table of pieces.

    The two passes are computed apart, since in one graph every chunk would wait in memory for the
    level of rest.
    """
    scales, names = reduction.scales, schema.and_valid(ds, on)
    margin = Margin(onsets.margin_of(scales), onsets.margin_of(scales), scales.gap)
    levels = reduce_time("rest", reduction, quiet, names, dim="level", size=3, margin=margin)
    if "error" in ds.coords:
        levels = levels.where(ds.coords["error"].variable == "")
    (levels,) = compute("Measuring rest", levels)
    per_row = [levels.isel(level=k) for k in range(3)]
    found = collect_time(
        "bursts", _Pieces(scales), ds, names, dtype=onsets.PIECE, margin=margin, per_row=per_row
    )
    return compute("Finding bursts", found)[0].transpose(*in_table_order(found.dims))


@dataclass(frozen=True)
class _Pieces:
    scales: Scales

    def __call__(self, block: Block, *arrays: np.ndarray) -> np.ndarray:
        power, levels = Power.of(self.scales, *arrays), np.stack(block.rows.values, axis=-1)
        table = onsets.pieces(power, block.own, arrays[0].shape[1], levels, self.scales.half)
        table["onset"] += block.offset
        table["offset"] += block.offset
        return table


def _stacked(tables: np.ndarray) -> np.ndarray:
    """The tables of all rows as one, numbered through."""
    whole = np.concatenate([np.empty(0, onsets.PIECE), *tables])
    whole["row"] = np.repeat(np.arange(tables.size), [len(table) for table in tables])
    return whole


def _table(
    ds: xr.Dataset,
    sizes: Mapping[Hashable, int],
    rows: np.ndarray,
    measures: Sequence[np.ndarray],
    unit: str,
    options: dict[str, Any],
) -> pd.DataFrame:
    columns = place_columns(ds, sizes, rows, ["label"])
    table = pd.DataFrame(columns | dict(zip(_COLUMNS, measures, strict=True)))
    table = table if unit == "s" else table.assign(unit=unit)
    table.attrs = schema.with_step(ds, "find_bursts", options).attrs
    table.attrs["units"] = dict.fromkeys(_COLUMNS[:3], unit) | {"peak_db": "dB"}
    if "time" in ds.dims:
        table.attrs["sampling_rate"] = sampling_rate(ds)
    return table
