"""`where=`: the recordings and channels that a step acts on."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, suggestion, warn

Where = Mapping[str, Any] | None


def chosen(ds: xr.Dataset, where: Where) -> xr.Variable:
    """True where every condition holds: labels of a coord, or a pattern found in `source`."""
    if not isinstance(where, Mapping):
        raise EmgError(
            f'where={where!r} is not a dict. Give one such as {{"participant": ["08", "11"]}}.'
        )
    usable = [name for name, coord in ds.coords.items() if "time" not in coord.dims]
    mask = xr.Variable((), True)
    for name, wanted in where.items():
        if name not in usable:
            raise EmgError(f'where= names "{name}", which is no coord. {suggestion(name, usable)}')
        coord = schema.known(ds, name)
        by_pattern = name == "source" and isinstance(wanted, str)
        hits = _matching(coord, wanted) if by_pattern else _among(coord, name, wanted)
        mask = mask & xr.Variable(coord.dims, np.reshape(hits, coord.shape).astype(bool))
    if not mask.values.any():
        warn(f"where={dict(where)!r} matches nothing, so the step changes nothing. Check it.")
    return mask


def as_labels(wanted: Any) -> list[Any]:
    if isinstance(wanted, set | frozenset):
        return sorted(wanted, key=str)
    return np.asarray(wanted, object).ravel().tolist()


def recorded(where: Where) -> dict[str, Any] | None:
    """`where` as the record of steps keeps it."""
    if where is None:
        return None
    return {k: v if isinstance(v, str) else as_labels(v) for k, v in where.items()}


def _matching(sources: xr.Variable, pattern: str) -> list[bool]:
    try:
        compiled = re.compile(pattern)
    except re.error as error:
        raise EmgError(
            f'where= has the "source" {pattern!r}, which is not a regular expression: {error}. '
            "Put a backslash before any sign that is meant literally."
        ) from None
    return [compiled.search(str(source)) is not None for source in sources.values.ravel()]


def _among(coord: xr.Variable, name: str, wanted: Any) -> list[bool]:
    labels, present = as_labels(wanted), coord.values.ravel().tolist()
    # One participant that was selected from a study need not be among those named.
    for label in labels if coord.ndim else ():
        if label not in present:
            known = list(dict.fromkeys(present))
            raise EmgError(
                f"where= names the {name} {label!r}, which this study does not have. "
                f"{suggestion(label, known)}"
            )
    return [label in labels for label in present]
