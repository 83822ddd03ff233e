"""`where=`: the recordings and channels that a step acts on."""

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, check_number, suggestion, warn
from emgxr.timeaxis import Labelled

Where = Mapping[str, Any] | None


# Other names that people give to those two dims.
_ALIKE = {
    "participant": re.compile(
        r"(participant|subject|subj|sub|ppt|pp|person|patient|proband|volunteer|individual|user"
        r"|athlete|walker|runner|child|animal|vp)s?_?(id|no|nr|number|code|name)?|p?id"
    ),
    "channel": re.compile(r"(channel|chan|ch|muscle|electrode|sensor)s?_?(id|no|name)?"),
}


def dims_like(name: str, dims: Iterable[Hashable]) -> list[str]:
    """The dims that stand for "participant" or for "channel", under whatever name."""
    return [str(dim) for dim in dims if _ALIKE[name].fullmatch(str(dim).casefold())]


def chosen(ds: Labelled, where: Where) -> xr.Variable:
    """True where every condition holds. It warns if that is nowhere."""
    mask = xr.Variable((), True)
    for condition in conditions(ds, where):
        mask = mask & condition
    if not mask.values.any():
        warn(f"where={dict(where or {})!r} matches nothing, so the step changes nothing. Check it.")
    return mask


def conditions(ds: Labelled, where: Where) -> list[xr.Variable]:
    """Where each one holds: labels of a coord, a range of it, or a pattern found in `source`."""
    if not isinstance(where, Mapping):
        raise EmgError(
            f'where={where!r} is not a dict. Give one such as {{"participant": ["08", "11"]}}.'
        )
    usable = [name for name, coord in ds.coords.items() if "time" not in coord.dims]
    masks = []
    for name, wanted in where.items():
        if name not in usable:
            remedy = "Use crop for a stretch." if name == "time" else suggestion(name, usable)
            raise EmgError(f'where= names "{name}", which is no coord. {remedy}')
        coord = schema.known(ds, name)
        if isinstance(wanted, Mapping):
            hits = _within(coord, name, wanted)
        elif name == "source" and isinstance(wanted, str):
            hits = _matching(coord, wanted)
        else:
            hits = _among(coord, name, wanted)
        masks.append(xr.Variable(coord.dims, np.reshape(hits, coord.shape).astype(bool)))
    return masks


def as_labels(wanted: Any) -> list[Any]:
    if isinstance(wanted, set | frozenset):
        return sorted(wanted, key=str)
    return np.asarray(wanted, object).ravel().tolist()


def recorded(where: Where) -> dict[str, Any] | None:
    """`where` as the record of steps keeps it."""
    if where is None:
        return None
    return {k: v if isinstance(v, str | Mapping) else as_labels(v) for k, v in where.items()}


def _within(coord: xr.Variable, name: str, limits: Mapping[str, Any]) -> list[bool]:
    if not limits or limits.keys() - {"min", "max"} or coord.dtype.kind not in "fiu":
        raise EmgError(
            f'where= gives "{name}" the range {dict(limits)!r}. A range is for numbers, and has '
            '"min", "max" or both, as in {"duration": {"max": 1.5}}.'
        )
    given = {"min": -np.inf, "max": np.inf} | {k: check_number(k, v) for k, v in limits.items()}
    return ((given["min"] <= coord.values) & (coord.values <= given["max"])).ravel().tolist()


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
