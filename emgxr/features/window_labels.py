"""What a study holds along time beside the EMG, such as the gesture, as labels of its windows."""

import json
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import Block
from emgxr.chunks.plans import Span, remap_time
from emgxr.chunks.row_statistics import texts_from
from emgxr.errors import EmgError
from emgxr.features.sliding import Windows

CHANGES = "{}_changes"
# What a cube, a spectrogram or raw windows call their own coords.
_TAKEN = {"window", "feature", "frequency", "long_name", "unit", "domain", "measured_on"}


def window_coords(
    ds: xr.Dataset, windows: Windows, but: Collection[str] = ()
) -> dict[str, xr.Variable]:
    """The windows' centres, each label there, and whether that label changes in the window."""
    timed = [str(n) for n, coord in ds.coords.items() if "time" in coord.dims and n != "time"]
    coords = {"window": windows.centres()}
    for name in (*timed, *schema.aux_names(ds)):
        if name in _TAKEN:
            raise EmgError(
                f'Windows need the name "{name}" for a coord of their own. Give the study\'s '
                f'another, as with ds.rename({name}="own_{name}").'
            )
        if name not in but:
            coords |= _of_label(ds, name, windows)
    return coords


def _of_label(ds: xr.Dataset, name: str, windows: Windows) -> dict[str, xr.Variable]:
    label = ds.variables[name].to_base_variable()
    codes, texts = _as_codes(label)
    spans = windows.spans(codes, 2)
    study = ds.drop_vars(name).assign({name: codes})
    found = remap_time(
        "labels", _AtCentres(windows), study, [name], spans, dim="window", inner={"measure": 2}
    )
    centre = found.isel(measure=0)
    if texts is not None:
        centre = texts_from(partial(_text_of, texts), found, "measure")
    elif centre.chunks is None and label.dtype.kind != "f" and not np.isnan(centre.values).any():
        centre = centre.astype(label.dtype)
    centre.attrs = {key: value for key, value in label.attrs.items() if key != "labels"}
    changes = found.isel(measure=1) == 1
    changes.attrs = {"long_name": f"{name} changes within the window"}
    return {name: centre, CHANGES.format(name): changes}


def _as_codes(label: xr.Variable) -> tuple[xr.Variable, list[str] | None]:
    """A label as numbers, with the text that each stands for if it has one."""
    if label.dtype.kind in "fiub":
        texts = json.loads(label.attrs["labels"]) if "labels" in label.attrs else None
        return label.astype(float), texts
    codes, found = pd.factorize(label.values.ravel())
    numbers = np.where(codes < 0, np.nan, codes).reshape(label.shape)
    return xr.Variable(label.dims, numbers), [str(text) for text in found]


def _text_of(texts: list[str], found: np.ndarray) -> str:
    return texts[int(found[0])] if 0 <= found[0] < len(texts) else ""


@dataclass(frozen=True)
class _AtCentres:
    windows: Windows

    def __call__(self, span: Span, block: Block, x: np.ndarray) -> np.ndarray:
        size = self.windows.size
        whole, starts = self.windows.within(span, block)
        flat = x.ravel()
        differs = (flat[1:] != flat[:-1]) & ~(np.isnan(flat[1:]) & np.isnan(flat[:-1]))
        steps = np.flatnonzero(differs)
        changes = np.searchsorted(steps, starts + size - 1) > np.searchsorted(steps, starts)
        found = np.full((*whole.shape, 2), np.nan)
        found[whole] = np.stack([flat[starts + size // 2], changes], axis=-1)
        return found
