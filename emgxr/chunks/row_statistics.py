"""Lazy work on a few values for each row, such as features or a baseline, and applying them."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from emgxr.chunks.grid import is_lazy
from emgxr.chunks.second_pass import read_after
from emgxr.chunks.source import CHUNK_VALUES

# Values that may wait in memory for a figure that is made from them. More are read twice.
_MOST_HELD = 4 * CHUNK_VALUES

Formula = Callable[..., Any]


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


def with_names(function: Formula, values: xr.Variable, names: np.ndarray) -> xr.Variable:
    """Replace each block of `values` by ``function(block, names)``, given its cells' names."""
    if not is_lazy(values):
        return values.copy(data=function(values.values, names))
    cells = xr.Variable(values.dims, np.asarray(names, str)).chunk(values.chunksizes)
    meta = np.empty((0,) * values.ndim)
    return values.copy(data=values.data.map_blocks(function, cells.data, meta=meta))


def apply_figures(
    formula: Formula, ds: xr.Dataset, name: str, figures: Sequence[xr.Variable], used: int
) -> xr.Dataset:
    """Replace a variable x by ``formula(x, *figures)``. The figures come from `used` values."""
    x, first = ds.variables[name], figures[0]
    lazy = is_lazy(x) and is_lazy(first) and "time" in x.dims
    # A chunk of figures may serve many recordings, and at least one chunk of each waits for it.
    if lazy and _waiting(x, used) / math.prod(map(len, first.chunks or ())) > _MOST_HELD:
        return _in_second_pass(formula, ds, name, figures)
    return ds.assign({name: x.copy(data=formula(x, *figures).data)})


def _waiting(x: xr.Variable, used: int) -> int:
    return max(used, x.size // max(x.sizes["time"], 1) * x.chunksizes["time"][0])


def _in_second_pass(
    formula: Formula, ds: xr.Dataset, name: str, figures: Sequence[xr.Variable]
) -> xr.Dataset:
    """Every waveform is read anew, since a feature would hold `signal` until `envelope` came."""
    own = ds.variables[name]
    order = own.transpose(..., "time").dims
    alike = {n: v.variable for n, v in ds.data_vars.items() if v.dims == own.dims and is_lazy(v)}
    stack = da.stack([variable.transpose(*order).data for variable in alike.values()])
    spread = da.stack([figure.set_dims(order[:-1]).data for figure in figures], axis=-1)[None]
    chunks = [
        c if n > 1 else -1 for c, n in zip(stack.chunks[1:-1], spread.shape[1:], strict=False)
    ]
    # With any task between `kept` and its use, Dask would run all the reads before that task.
    stack, kept = read_after(stack, spread.rechunk((-1, *chunks, -1)))
    fresh = {}
    for k, (key, variable) in enumerate(alike.items()):
        data = stack[k : k + 1]
        if key == name:
            data = da.map_blocks(
                partial(_applied, formula),
                data,
                kept,
                chunks=data.chunks,
                meta=np.empty((0,) * data.ndim),
            )
        data = data[0].astype(float if key == name else variable.dtype)
        fresh[key] = xr.Variable(order, data, variable.attrs).transpose(*own.dims)
    return ds.assign(fresh)


def _applied(formula: Formula, x: np.ndarray, figures: np.ndarray) -> np.ndarray:
    return formula(x, *np.split(figures, figures.shape[-1], axis=-1))
