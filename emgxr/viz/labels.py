"""The names, units and colours that plots, the viewer and the report share."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import takewhile
from typing import Any

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError
from emgxr.timeaxis import Labelled

# From the palette of Okabe and Ito, whose colours stay apart with colour blindness.
BLUE, VERMILION, GREEN, PURPLE = "#0072b2", "#d55e00", "#009e73", "#cc79a7"
ORANGE, SKY, GREY, BLACK = "#e69f00", "#56b4e9", "#b4b8bd", "#222222"
SERIES = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK, "#8c6d31", "#7b3294", "#808080")

Place = Mapping[Hashable, int]
_LONGEST_LABEL = 44
_NEVER_CHOSEN = ("time", "percent", "frequency", "duration", "start", "error", "reference")


def places(sizes: Mapping[Hashable, int]) -> list[dict[Hashable, int]]:
    """Every combination of positions, with the last dim changing fastest."""
    return [dict(zip(sizes, index, strict=True)) for index in np.ndindex(*sizes.values())]


def labels_along(obj: Labelled, dim: Hashable) -> list[str]:
    return [as_text(label) for label in obj[dim].values.tolist()]


def as_text(label: Any) -> str:
    return f"{label:.10g}" if isinstance(label, float) else str(label)


def place_names(obj: Labelled, dims: Sequence[Hashable]) -> list[str]:
    """A name for each of the `places` along some dims. Those of length 1 are left to the title."""
    shown = {dim: labels_along(obj, dim) for dim in dims if obj.sizes[dim] > 1}
    every = places({dim: obj.sizes[dim] for dim in dims})
    return [" / ".join(shown[dim][place[dim]] for dim in shown) for place in every]


def brief(names: Sequence[str]) -> list[str]:
    """Names to stand side by side. Long ones lose the words that they all begin with."""
    alike = takewhile(lambda signs: len(set(signs)) == 1, zip(*names, strict=False))
    shared = "".join(signs[0] for signs in alike).rfind(" ") + 1 if len(names) > 1 else 0
    if shared > _LONGEST_LABEL // 2:
        names = [f"…{name[shared:]}" for name in names]
    return [shortened(name) for name in names]


def shortened(name: str) -> str:
    half = _LONGEST_LABEL // 2
    return name if len(name) <= _LONGEST_LABEL else f"{name[: half - 1]}…{name[-half:]}"


def selection_title(obj: Labelled) -> str:
    """The labels that everything in `obj` shares, such as "participant 07, trial smile"."""
    usual = ("participant", "session", "task", "trial", "epoch", "label", "cycle", "channel")
    single = [dim for dim, size in obj.sizes.items() if size == 1 and dim in obj.coords]
    names = [name for name in usual if name in obj.coords and obj.coords[name].size == 1]
    names += [str(dim) for dim in single if dim not in (*usual, "feature", *_NEVER_CHOSEN)]
    return ", ".join(f"{name} {as_text(schema.known(obj, name).values.item())}" for name in names)


def unit_at(obj: Labelled, array: xr.DataArray, place: Place) -> str:
    """The unit of one row. Where channels differ in kind, each has its own."""
    unit = schema.unit_of(array)
    if "channel_unit" not in obj.coords or not unit.startswith(schema.UNKNOWN_UNIT):
        return unit
    own = schema.known(obj, "channel_unit").isel(place, missing_dims="ignore").values
    return unit.replace(schema.UNKNOWN_UNIT, str(own.item())) if own.size == 1 else unit


def with_unit(quantity: str, unit: str) -> str:
    return quantity if unit in ("", "1") else f"{quantity} ({unit})"


def without_errors(obj: Any) -> Any:
    """`obj` with its labels in memory, less `error`, which takes a reading of every sample."""
    obj = obj.drop_vars("error", errors="ignore")
    small = [name for name in ("source", "duration", "start") if name in obj.coords]
    return obj.assign_coords({name: schema.known(obj, name) for name in small})


def check_few(count: int, most: int, what: str, obj: Labelled, dims: Sequence[Hashable]) -> None:
    """Refuse more than a figure can show, and say how to select fewer."""
    if count == 0:
        raise EmgError(f"This selection holds no {what}. Check how it was made.")
    if count > most:
        dim = next(dim for dim in dims if obj.sizes[dim] > 1)
        raise EmgError(
            f"This would draw {count:,} {what}, and at most {most} fit. Select fewer first, as "
            f"with .sel({dim}={obj[dim].values.tolist()[0]!r})."
        )


def aligned(other: Any, obj: Labelled, name: str) -> Any:
    """The part of `other`, the option `name`, that has the recordings and channels of `obj`."""
    along = ("time", "frequency")
    dims = [dim for dim in other.dims if dim not in along]
    problem = f"{name}= lacks recordings or channels of the study that it is drawn with"
    remedy = "Give the study that this one was made from."
    try:
        chosen = {d: obj[d].values for d in dims if not other[d].variable.equals(obj[d].variable)}
        other = other.sel(chosen)
    except KeyError as error:
        raise EmgError(f"{problem} ({error.args[0]}). {remedy}") from None
    single = [key for key in ("participant", "channel", "source") if key in other.coords]
    for key in (key for key in (*single, *obj.dims) if key in obj.coords and key not in along):
        theirs = schema.known(other, key) if key in other.coords else None
        if theirs is None or not theirs.broadcast_equals(schema.known(obj, key)):
            raise EmgError(f'{problem}: they differ in "{key}". {remedy}')
    return other
