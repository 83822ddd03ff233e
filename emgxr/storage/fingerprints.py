"""A short text for each recording that changes whenever its result may."""

import json
import uuid
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

import emgxr
from emgxr import schema
from emgxr.formats.files import combined_version, same_version, split_version
from emgxr.timeaxis import Labelled, sampling_rate

# These options of `open_study` choose recordings or label them, and change none.
_CHOOSING = ("path", "layout", "match", "participants", "chunks", "on_error")


def fingerprints(study: xr.Dataset, result: Any, files: Mapping[str, str]) -> xr.DataArray:
    """A hash of all that each recording's result depends on, or "" if it is absent.

    `result` is the lazy result, or the list of steps that will give it. `files` holds, for each
    source, a text that changes whenever its content may have.
    """
    dims = study["source"].dims
    steps = result if isinstance(result, list) else schema.steps_of(result)
    epochs = _epoch_labels(result, dims)
    # Epochs count by their own coords, so that one participant's events do not concern another.
    shared = [s | {"events": None} if s["name"] == "epoch" and epochs else s for s in steps]
    settings = _text([emgxr.__version__, shared, _opening(study), _kind_of_samples(study)])
    if "error" in study.coords and isinstance(result, Labelled) and "error" not in result.coords:
        settings += uuid.uuid4().hex  # It would not show that a file was skipped.

    sizes, sources = study["source"].sizes, schema.known(study, "source").values
    columns = {
        name: label.set_dims({**sizes, **label.sizes}).values
        for name, label in sorted((_labels(study, steps) | _on_grid(epochs, result, study)).items())
    }
    own = np.full(sources.shape, "", object)
    for index in map(tuple, np.argwhere(present(study).values)):
        labels = {name: column[index] for name, column in columns.items()}
        own[index] = combined_version([files[sources[index]], _text(labels)])

    # A recording also depends on those that it is pooled with, or that hold its reference.
    pooling = [np.ravel(s["per"]).tolist() for s in steps if _pools(s)]
    apart = dims[:1] == ("participant",) and all("participant" in per for per in pooling)
    others = [_of_all(np.ravel(row)) if pooling else "" for row in (own if apart else [own])]
    marks, settings = own.copy(), combined_version([settings])
    for index in map(tuple, np.argwhere(own != "")):
        marks[index] = combined_version([settings, own[index], others[index[0] if apart else 0]])
    return xr.DataArray(marks, {d: study[d].values for d in dims if d in study.coords}, dims)


def present(study: xr.Dataset) -> xr.Variable:
    """Which recordings hold samples."""
    dims, held = study["source"].dims, schema.lengths(study) > 0
    held = held.any([dim for dim in held.dims if dim not in dims])
    return held.set_dims(study["source"].sizes)


def pooled(marks: xr.Variable, kept: Iterable[Hashable]) -> xr.Variable:
    """The fingerprints of a result that has only some of the recordings' dims."""
    dims = [dim for dim in marks.dims if dim in set(kept)]
    if len(dims) == marks.ndim:
        return marks
    rows = marks.transpose(*dims, ...).values
    found = np.empty(rows.shape[: len(dims)], object)
    for index in np.ndindex(found.shape):
        found[index] = _of_all(np.ravel(rows[index]))
    return xr.Variable(dims, found)


def recognised(marks: np.ndarray, earlier: Iterable[str]) -> np.ndarray:
    """Each fingerprint as an earlier run wrote it, if only hard links have been made since."""
    by_content: dict[str, list[str]] = {}
    for mark in earlier:
        by_content.setdefault(split_version(mark)[0], []).append(mark)
    found = np.empty(marks.shape, object)
    for index, mark in np.ndenumerate(marks):
        alike = by_content.get(split_version(mark)[0], ())
        found[index] = next((old for old in alike if same_version(old, mark)), mark)
    return found


def _of_all(marks: np.ndarray) -> str:
    return combined_version(filter(None, marks)) if any(marks) else ""


def _pools(step: dict[str, Any]) -> bool:
    return step.get("per") is not None and not isinstance(step.get("reference"), int | float)


def _opening(study: xr.Dataset) -> dict[str, Any]:
    options = json.loads(study.attrs.get("opening", "{}"))
    return {name: value for name, value in options.items() if name not in _CHOOSING}


def _kind_of_samples(study: xr.Dataset) -> list[Any]:
    units = {name: array.attrs.get("units") for name, array in study.data_vars.items()}
    coords = {str(n): schema.known(study, n) for n in study.coords if study[n].dims == ("channel",)}
    return [sampling_rate(study), units, {name: coord.values for name, coord in coords.items()}]


def _labels(study: xr.Dataset, steps: list[Any]) -> dict[str, xr.Variable]:
    """The coords that tell recordings apart, and any that a step names."""
    named = {"source", "duration", "start", *study["source"].dims, *_words(steps)}
    return {
        str(name): schema.known(study, name)
        for name, coord in study.coords.items()
        if name in named and name != "error" and "time" not in coord.dims
    }


def _words(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from _words(item)


def _epoch_labels(result: Any, dims: tuple[Hashable, ...]) -> list[Hashable]:
    """The coords that line up a result's epochs, if they say where each was cut."""
    coords: Any = result.coords if isinstance(result, Labelled) else {}
    names = [name for name, coord in coords.items() if "epoch" in coord.dims and not coord.chunks]
    return names if "onset" in names and set(dims) <= set(result.dims) else []


def _on_grid(names: list[Hashable], result: Any, study: xr.Dataset) -> dict[str, xr.Variable]:
    """Coords of a result, for every recording of the study, of which it may lack some."""
    found = {}
    for name in names:
        coord = result[name].reset_coords(drop=True)
        dims = [d for d in study["source"].dims if d in coord.indexes and d in study.indexes]
        found[f"{name} of epochs"] = coord.reindex({d: study.indexes[d] for d in dims}).variable
    return found


def _text(value: Any) -> str:
    return json.dumps(value, default=_plain)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)
