"""The time axis: building it, and reading the sampling rate back from it."""

import math
import weakref
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import CoordinateTransform, CoordinateTransformIndex, PandasIndex

from emgxr.errors import EmgError

# An ordinary index of this many samples takes 80 MB. Longer ones are computed on demand.
LONGEST_ORDINARY = 10_000_000
TIME_ATTRS = {"units": "s", "long_name": "time"}
_RATES: dict[int, float] = {}

Labelled = xr.Dataset | xr.DataArray


def samples(seconds: float, rate: float) -> int:
    """The whole samples in a span of time."""
    return math.floor(seconds * rate + 1e-6)


class Ticks(CoordinateTransform):
    """The times ``tick / rate`` of a range of sample numbers."""

    def __init__(self, ticks: range, rate: float) -> None:
        super().__init__(["time"], {"time": len(ticks)})
        self.ticks, self.rate = ticks, rate

    def at(self, positions: Any) -> Any:
        return (self.ticks.start + self.ticks.step * np.asarray(positions, np.int64)) / self.rate

    def forward(self, dim_positions: dict[str, Any]) -> dict[Hashable, Any]:
        return {"time": self.at(dim_positions["time"])}

    def reverse(self, coord_labels: dict[Hashable, Any]) -> dict[str, Any]:
        ticks = np.asarray(coord_labels["time"]) * self.rate
        return {"time": (ticks - self.ticks.start) / self.ticks.step}

    def equals(self, other: CoordinateTransform, **kwargs: Any) -> bool:
        return isinstance(other, Ticks) and (self.ticks, self.rate) == (other.ticks, other.rate)

    def count_below(self, label: float, *, or_equal: bool) -> int:
        """Like ``searchsorted`` on the times, without building them."""
        size = len(self.ticks)
        guess = int(np.clip(self.reverse({"time": label})["time"], 0, size))
        near = np.arange(max(guess - 2, 0), min(guess + 3, size))
        side: Any = "right" if or_equal else "left"
        return int(near[0] + np.searchsorted(self.at(near), label, side))


class LazyTimeIndex(CoordinateTransformIndex):
    """A time index that takes no memory, and whose short slices are ordinary indexes.

    Whatever it cannot do by arithmetic is left to an ordinary index, built for the occasion.
    """

    transform: Ticks

    def to_pandas_index(self) -> pd.Index:
        return pd.Index(self.transform.at(np.arange(len(self.transform.ticks))), name="time")

    def _ordinary(self) -> PandasIndex:
        return PandasIndex(self.to_pandas_index(), "time")

    def isel(self, indexers: Mapping[Any, Any]) -> xr.Index | None:  # type: ignore[override]
        chosen, ticks = indexers["time"], self.transform.ticks
        if isinstance(chosen, slice):
            return _index(ticks[chosen], self.transform.rate)
        if np.ndim(chosen) != 1 or getattr(chosen, "dims", ("time",)) != ("time",):
            return None
        positions = np.asarray(chosen)
        positions = np.flatnonzero(positions) if positions.dtype == bool else positions
        return PandasIndex(self.transform.at(positions % len(ticks)), "time")

    def sel(self, labels: dict[Any, Any], method: Any = None, tolerance: Any = None) -> Any:
        label, axis = labels["time"], self.transform
        if isinstance(label, slice) and (label.step or 1) > 0:
            start = 0 if label.start is None else axis.count_below(label.start, or_equal=False)
            stop = None if label.stop is None else axis.count_below(label.stop, or_equal=True)
            return xr.IndexSelResult({"time": slice(start, stop, label.step)})
        if np.asarray(label).dtype.kind not in "fiu" or method not in (None, "nearest"):
            return self._ordinary().sel(labels, method, tolerance)
        exact = axis.reverse({"time": label})["time"]
        positions = np.clip(np.rint(exact), 0, len(axis.ticks) - 1).astype(np.int64)
        allowed = 0 if method is None else np.inf if tolerance is None else tolerance
        if not np.all(abs(axis.at(positions) - np.asarray(label)) <= allowed):
            raise KeyError(f'No sample lies at time {label}. Try method="nearest".')
        if isinstance(label, xr.DataArray | xr.Variable):
            return xr.IndexSelResult({"time": xr.Variable(label.dims, positions)})
        return xr.IndexSelResult({"time": positions})

    def join(self, other: Self, how: str = "inner") -> Self:
        """Stretches of one axis that overlap, such as recordings of different lengths."""
        ours, theirs, rate = self.transform.ticks, other.transform.ticks, self.transform.rate
        first, last = (max, min) if how == "inner" else (min, max)
        in_step = ours.step == theirs.step and (ours[0] in theirs or theirs[0] in ours)
        if rate != other.transform.rate or not in_step:
            raise EmgError(
                "Time axes this long are aligned only where they overlap, at one sampling rate. "
                "Resample first, or align shorter slices."
            )
        ticks = range(first(ours[0], theirs[0]), last(ours[-1], theirs[-1]) + 1, ours.step)
        return type(self)(Ticks(ticks, rate))

    def reindex_like(self, other: Self, method: Any = None, tolerance: Any = None) -> Any:
        return self._ordinary().reindex_like(other._ordinary(), method, tolerance)

    @classmethod
    def concat(cls, indexes: Sequence[Self], dim: Hashable, positions: Any = None) -> Any:
        return PandasIndex.concat([index._ordinary() for index in indexes], dim, positions)

    def rename(self, name_dict: Mapping[Any, Any], dims_dict: Mapping[Any, Any]) -> Any:
        renamed = "time" in name_dict or "time" in dims_dict
        return self._ordinary().rename(name_dict, dims_dict) if renamed else self


def _index(ticks: range, rate: float) -> xr.Index:
    if len(ticks) > LONGEST_ORDINARY and ticks.step > 0:
        return LazyTimeIndex(Ticks(ticks, rate))
    return PandasIndex(np.arange(ticks.start, ticks.stop, ticks.step) / rate, "time")


def time_coords(ticks: int | range, rate: float) -> xr.Coordinates:
    """The axis ``tick / rate``, for a number of samples from 0 or for a range of them."""
    index = _index(ticks if isinstance(ticks, range) else range(ticks), rate)
    variable = index.create_variables()["time"]
    variable.attrs = dict(TIME_ATTRS)
    return xr.Coordinates({"time": variable}, indexes={"time": index})


def lazy_ticks(obj: Labelled) -> Ticks | None:
    """The description of the time axis, if it is too long to be held in memory."""
    index = obj.xindexes.get("time")
    return index.transform if isinstance(index, LazyTimeIndex) else None


def first_time(obj: Labelled) -> float:
    return float(obj.coords["time"].variable[:1].values[0])


def sampling_rate(obj: Labelled) -> float:
    """The rate in hertz that the time axis implies. An uneven axis is an error."""
    if axis := lazy_ticks(obj):
        return axis.rate / axis.ticks.step
    if "time" not in obj.coords or obj.sizes.get("time", 0) < 2:
        raise EmgError(
            "The sampling rate is read from the time axis, and this one is absent or has fewer "
            "than 2 samples. Select a longer stretch, or build the study with from_array."
        )
    index = getattr(obj.xindexes.get("time"), "index", None)
    if index is None:
        return _rate_of(obj.coords["time"].values)
    # An index cannot change, and every step asks several times.
    if id(index) not in _RATES:
        _RATES[id(index)] = _rate_of(np.asarray(index))
        weakref.finalize(index, _RATES.pop, id(index), None)
    return _RATES[id(index)]


def _rate_of(time: np.ndarray) -> float:
    if time.dtype.kind not in "fiu":
        raise EmgError(f"The time axis holds {time.dtype} values. Give it as seconds.")
    span = float(time[-1]) - float(time[0])
    rounding = np.finfo(time.dtype if time.dtype.kind == "f" else float).eps
    noise = 2 * float(rounding) * max(abs(float(time[0])), abs(float(time[-1])))
    _check_even(time, span / (time.size - 1), noise)
    return simplest_within((time.size - 1) / span, noise / span)


def _check_even(time: np.ndarray, step: float, noise: float) -> None:
    steps = np.diff(time)
    allowed = 1e-4 * step + noise
    if step > 0 and step - allowed <= steps.min() and steps.max() <= step + allowed:
        return
    at = int(np.argmax(np.nan_to_num(abs(steps - np.median(steps)), nan=np.inf)))
    raise EmgError(
        f"The time axis is uneven or does not rise: it goes from {time[at]:g} s to "
        f"{time[at + 1]:g} s, where the usual step is {np.median(steps):g} s. Select time with a "
        "slice, and blank unwanted samples with where() instead of dropping them."
    )


def simplest_within(value: float, relative: float) -> float:
    """The number with the fewest decimal digits that lies within a relative error of a value."""
    for digits in range(1, 17):
        rounded = float(f"{value:.{digits}g}")
        if abs(rounded - value) <= relative * abs(value):
            return rounded
    return value
