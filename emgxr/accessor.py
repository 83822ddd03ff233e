"""The ``.emg`` accessor: ``ds.emg.notch(50)`` is ``emgxr.notch(ds, 50)``."""

from collections.abc import Callable
from types import MethodType
from typing import Any, ClassVar

import xarray as xr

import emgxr

_NOT_METHODS = {
    "EmgError",
    "EmgWarning",
    "open_study",
    "from_array",
    "simulate",
    "load",
    "read_events",
}


@xr.register_dataset_accessor("emg")
class _StudyAccessor:
    """Every emgxr function that takes a study, as a method."""

    @property
    def names(self) -> list[str]:
        return sorted(set(emgxr.__all__) - _NOT_METHODS)

    def __init__(self, obj: xr.Dataset | xr.DataArray) -> None:
        self._obj = obj

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in self.names:
            raise AttributeError(f'.emg has no "{name}" here. It has {", ".join(self.names)}.')
        return MethodType(getattr(emgxr, name), self._obj)

    def __dir__(self) -> list[str]:
        return self.names


@xr.register_dataarray_accessor("emg")
class _ResultAccessor(_StudyAccessor):
    """The emgxr functions that take a cube or a spectrum, as methods."""

    names: ClassVar[list[str]] = ["describe", "save"]
