"""The ``.emg`` accessor: ``ds.emg.notch(50)`` is ``emgxr.notch(ds, 50)``."""

from collections.abc import Callable
from types import MethodType
from typing import Any

import xarray as xr

from emgxr.record import operations


@xr.register_dataarray_accessor("emg")
@xr.register_dataset_accessor("emg")
class _Accessor:
    """Every emgxr function that takes this kind of object, as a method."""

    def __init__(self, obj: xr.Dataset | xr.DataArray) -> None:
        self._obj = obj

    def _fits(self, found: operations.Operation) -> bool:
        # A Dataset may be a study or a result, such as the quality. A DataArray is no study.
        return bool(found.takes) if isinstance(self._obj, xr.Dataset) else "result" in found.takes

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_"):
            raise AttributeError(name)
        found = operations.find(name)
        if not found or not self._fits(found):
            raise AttributeError(f'.emg has no "{name}" here. It has {", ".join(dir(self))}.')
        return MethodType(found.function, self._obj)

    def __dir__(self) -> list[str]:
        return [found.name for found in operations.declared() if self._fits(found)]
