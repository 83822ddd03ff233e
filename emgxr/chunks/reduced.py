"""Lazy work on results that hold only a few values a recording."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from emgxr.chunks.grid import is_lazy


def gathered(values: xr.Variable) -> xr.Variable:
    """`values` in one chunk, so that what follows costs one task instead of one a recording."""
    # Variable.chunk would compute the first of an array of objects, to see whether it is a date.
    return values.copy(deep=False, data=values.data.rechunk(-1)) if is_lazy(values) else values


def values_from(
    function: Callable[[np.ndarray], np.ndarray], vectors: xr.Variable, dim: str, size: int
) -> xr.Variable:
    """Replace `dim` by "measure", with a function from ... × `dim` to ... × `size`."""
    return xr.apply_ufunc(
        function,
        vectors.chunk({dim: -1}) if is_lazy(vectors) else vectors,
        input_core_dims=[[dim]],
        output_core_dims=[["measure"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"measure": size}},
        keep_attrs=False,
    )


def texts_from(
    function: Callable[..., str], vectors: xr.Variable, dim: str, *scalars: xr.Variable
) -> xr.Variable:
    """``function(vector, *scalars)`` for each vector along `dim`, as strings of any length."""
    # Dask cannot choose chunks for objects, so text that is in memory goes in at a fixed width.
    scalars = tuple(s.astype(str) if s.dtype == object and not is_lazy(s) else s for s in scalars)
    return xr.apply_ufunc(
        partial(_each, function),
        *map(gathered, (vectors, *scalars)),
        input_core_dims=[[dim], *([] for _ in scalars)],
        dask="parallelized",
        output_dtypes=[object],
        keep_attrs=False,
    )


def _each(function: Callable[..., str], vectors: np.ndarray, *scalars: np.ndarray) -> np.ndarray:
    texts = np.empty(vectors.shape[:-1], object)
    spread = [np.broadcast_to(scalar, texts.shape) for scalar in scalars]
    for place in np.ndindex(texts.shape):
        texts[place] = function(vectors[place], *(scalar[place] for scalar in spread))
    return texts
