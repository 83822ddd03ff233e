"""When muscles turn on and off."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import Block, Margin
from emgxr.chunks.computing import compute
from emgxr.chunks.plans import collect_time, reduce_time
from emgxr.errors import EmgError, check_number
from emgxr.experiment.rest import Levels, resting_part
from emgxr.kernels import onsets
from emgxr.kernels.activity import Power, Scales
from emgxr.record.operations import operation
from emgxr.timeaxis import first_time, samples, sampling_rate

# In seconds. The difference over this lag passes the band of EMG, and holds back offset, drift,
# movement and the heart. The gap ends a segment, as it does for the filters.
_LAG, _GAP = 0.0025, 0.03
_COLUMNS = ("onset", "offset", "duration", "peak_db", "onset_cut", "offset_cut")
_NOT_LABELS = ("error", "label", "muscle")


@operation("Experiments", lazy=False)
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
    """One row for each burst of activity, in every recording and channel. This reads data at once.

    The columns are the study's labels, `channel`, then `onset`, `offset` and `duration` in seconds,
    `peak_db` above rest, and `onset_cut` and `offset_cut`, which are True where an end of the
    recording or a gap hides the real edge. The table can be passed to `epoch`.

    A burst is where power, averaged over `window` seconds, rises well above that channel's rest.
    Rest is found from the recording, or taken from ``rest=(start, stop)`` in seconds. `threshold`
    replaces the automatic one, as a multiple of the amplitude at rest. Bursts less than `min_pause`
    apart are joined, and those shorter than `min_duration` are dropped. For a recording that is an
    amplitude already, `rectify` it and give ``on="envelope"``.

    >>> import emgxr
    >>> study, truth = emgxr.simulate(snr=10, truth=True)
    >>> bursts = emgxr.find_bursts(emgxr.clean(study, mains=50))
    >>> list(bursts.columns[:4]), len(bursts)
    (['participant', 'channel', 'onset', 'offset'], 30)
    >>> bool((bursts.onset - truth.bursts.onset).abs().median() < 0.005)
    True
    """
    on, rate = schema.target(ds, on), sampling_rate(ds)
    if threshold is not None and (threshold := check_number("threshold", threshold)) <= 1:
        raise EmgError(
            f"threshold={threshold:g} is not above rest. Give it as a multiple of the amplitude at "
            "rest, such as threshold=3, and not in the signal's unit."
        )
    scales = _scales(ds, window, rate, on)
    shortest = schema.window_samples("min_duration", min_duration, rate, least=0)
    pause = schema.window_samples("min_pause", min_pause, rate, least=0)
    quiet, rest = resting_part(ds, rest, rate)

    found = _pieces(ds, quiet, on, Levels(scales, rate, threshold, rest is not None))
    bursts = onsets.bridged(onsets.joined(_stacked(found.values.ravel())), pause)
    # Filters ring at every end and gap, which would otherwise pass for a short burst there.
    cut = bursts["onset_cut"] | bursts["offset_cut"]
    kept = bursts["offset"] - bursts["onset"] >= np.maximum(shortest, cut * 4 * scales.half)

    table = _table(ds, found, bursts[kept], rate)
    options = {"threshold": threshold, "rest": rest, "window": window, "on": on}
    options |= {"min_duration": min_duration, "min_pause": min_pause}
    table.attrs["steps"] = schema.with_step(ds, "find_bursts", options).attrs["steps"]
    return table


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
    return compute("Finding bursts", found)[0].transpose(*_in_order(found.dims))


@dataclass(frozen=True)
class _Pieces:
    scales: Scales

    def __call__(self, block: Block, *arrays: np.ndarray) -> np.ndarray:
        power, levels = Power.of(self.scales, *arrays), np.stack(block.rows.values, axis=-1)
        table = onsets.pieces(power, block.own, arrays[0].shape[1], levels, self.scales.half)
        table["onset"] += block.offset
        table["offset"] += block.offset
        return table


def _in_order(names: Iterable[Hashable]) -> list[Hashable]:
    places = {"participant": -1, "epoch": 1, "channel": 2}
    return sorted(names, key=lambda name: places.get(str(name), 0))


def _stacked(tables: np.ndarray) -> np.ndarray:
    """The tables of all rows as one, numbered through."""
    whole = np.concatenate([np.empty(0, onsets.PIECE), *tables])
    whole["row"] = np.repeat(np.arange(tables.size), [len(table) for table in tables])
    return whole


def _label_names(ds: xr.Dataset, dims: Sequence[Hashable]) -> list[Hashable]:
    """The dims, those that were selected away, and the epochs' label."""
    selected = [
        name
        for name, coord in ds.coords.items()
        if coord.ndim == 0
        and (coord.dtype.kind in "OUT" or name in ("participant", "epoch", "channel"))
        and name not in (*_COLUMNS, *_NOT_LABELS)
        and not str(name).startswith(("source", "channel_"))
    ]
    names = _in_order([*selected, *dims])
    return [*names, "label"] if "label" in ds.coords and "label" not in names else names


def _table(ds: xr.Dataset, found: xr.Variable, bursts: np.ndarray, rate: float) -> pd.DataFrame:
    columns = {}
    for name in _label_names(ds, found.dims):
        labels = schema.known(ds, name) if name in ds.coords else ds[name].variable
        if set(labels.dims) <= set(found.dims):
            values = labels.set_dims(found.sizes).values.ravel()[bursts["row"]]
            columns[name] = values.astype(object) if values.dtype.kind == "T" else values
    # On an axis that counts whole samples, this gives the very times that the axis holds.
    first = round(first_time(ds) * rate, 4)
    measures = (
        (first + bursts["onset"]) / rate,
        (first + bursts["offset"]) / rate,
        (bursts["offset"] - bursts["onset"]) / rate,
        10 * np.log10(bursts["peak"]),
        bursts["onset_cut"],
        bursts["offset_cut"],
    )
    return pd.DataFrame(columns | dict(zip(_COLUMNS, measures, strict=True)))
