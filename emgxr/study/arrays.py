"""Studies from arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from emgxr.chunks.grid import is_lazy
from emgxr.chunks.source import from_user_array
from emgxr.errors import EmgError, check_positive, warn
from emgxr.formats.recording import MOST_COLUMNS
from emgxr.record.operations import operation
from emgxr.schema import UNKNOWN_UNIT
from emgxr.study.matlab_grids import as_grid, flatten_cells
from emgxr.timeaxis import time_coords


@operation("Loading and saving", takes=())
def from_array(
    data: Any,
    sampling_rate: float,
    *,
    participant: str | Sequence[str] | None = None,
    channel: str | Sequence[str] | None = None,
    unit: str | None = None,
) -> xr.Dataset:
    """A study, participant × channel × time, from a NumPy or Dask array sampled at a rate in hertz.

    `data` is ``([participant,] [channel,] time)``. Labels are "1", "2"… unless given.
    A DataArray's dims go by those names, and it keeps its labels and unit.

    It may also be one recording's electrode grid: rows × columns of cells, each a vector of samples
    or empty. The filled cells become channels, row by row, with coords `row` and `column` from 0.

    >>> import emgxr, numpy as np
    >>> study = emgxr.from_array(np.zeros((2, 500)), 1000, channel=["zyg", "cor"], unit="mV")
    >>> dict(study.signal.sizes)
    {'participant': 1, 'channel': 2, 'time': 500}
    """
    rate = check_positive("sampling_rate", sampling_rate)
    if isinstance(data, xr.DataArray):
        data = _by_name(data)
        participant = _own_labels(data, "participant") if participant is None else participant
        channel = _own_labels(data, "channel") if channel is None else channel
        data, unit = data.data, unit or data.attrs.get("units")
    grid = as_grid(data)
    electrodes = None if grid is None else flatten_cells(grid)
    array = _checked(data if electrodes is None else electrodes.samples)
    people, channels, length = array.shape
    coords = {
        "participant": _labels("participant", participant, people),
        "channel": _labels("channel", channel, channels),
        "source": ("participant", np.full(people, "", object)),
        "duration": ("participant", np.full(people, length / rate)),
        "start": ("participant", np.zeros(people)),
    }
    if electrodes is not None:
        coords |= {"row": ("channel", electrodes.rows), "column": ("channel", electrodes.columns)}
    signal = (
        ("participant", "channel", "time"),
        from_user_array(array),
        {"units": unit or UNKNOWN_UNIT},
    )
    study = xr.Dataset({"signal": signal}, coords, {"steps": "[]"})
    return study.assign_coords(time_coords(length, rate))


def _by_name(array: xr.DataArray) -> xr.DataArray:
    """Dims that are named as a study's take their places, whatever their order."""
    if "time" not in array.dims:
        return array
    if "participant" in array.dims and array.ndim == 2:
        array = array.expand_dims("channel")
    first = ["participant"] if "participant" in array.dims else []
    return array.transpose(*first, ..., "channel", "time", missing_dims="ignore")


def _own_labels(array: xr.DataArray, dim: str) -> Any:
    return array[dim].values if dim in array.coords and array[dim].dims in ((), (dim,)) else None


def _checked(data: Any) -> Any:
    """The data with three dims."""
    try:
        array = data if is_lazy(data) else np.asanyarray(data)
    except ValueError:
        raise EmgError("data has rows of different lengths. Pad the short ones with NaN.") from None
    if array.dtype.kind not in "fiub":
        raise EmgError(f"data holds {array.dtype} values, not real numbers. Convert it to float.")
    if not 1 <= array.ndim <= 3 or not all(n > 0 for n in array.shape) or array.shape[-1] < 2:
        raise EmgError(
            f"data has the shape {array.shape}. Give ([participant,] [channel,] time), with time "
            "last and at least 2 samples."
        )
    array = array[(None,) * (3 - array.ndim)]
    _, channels, length = array.shape
    if channels > length:
        message = (
            f"data has {channels} channels of {length} samples. Time comes last: "
            "if it comes first in your array, pass data.T."
        )
        if channels > MOST_COLUMNS:
            raise EmgError(message)
        warn(message)
    return array


def _labels(dim: str, given: str | Sequence[str] | None, size: int) -> np.ndarray:
    labels = [str(label) for label in np.ravel(np.arange(1, size + 1) if given is None else given)]
    if len(labels) != size or len(set(labels)) != size:
        raise EmgError(
            f"{dim}= has {len(set(labels))} different labels in {len(labels)}, and data has "
            f"{size} along that dim. Give each one a label of its own."
        )
    return np.array(labels, object)
