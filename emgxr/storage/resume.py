"""Doing only the recordings that are not done yet.

Each recording's result is named by a fingerprint of its files and of the settings. While a run
lasts, results go to a journal beside the output. A finished store lists its fingerprints, and so
takes the journal's place.
"""

import hashlib
import io
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

import emgxr
from emgxr import schema
from emgxr.chunks.checkpoints import journaled, replaced
from emgxr.errors import EmgError
from emgxr.storage import atomic
from emgxr.storage.outputs import Place
from emgxr.storage.save_load import TABLES, load, stored_attrs


def fingerprints(study: xr.Dataset, cube: xr.DataArray, files: Mapping[str, str]) -> xr.Variable:
    """A hash of all that each recording's result depends on, or "" if it is absent.

    `files` holds, for each source, a text that changes whenever its content may have.
    """
    dims, steps = study["source"].dims, schema.steps_of(cube)
    # Epochs count by their own coords, so that one participant's events do not concern another.
    shared = [{**step, "events": None} if step["name"] == "epoch" else step for step in steps]
    unit, channels = schema.unit_of(study["signal"]), study["channel"].values
    settings = _digest([emgxr.__version__, shared, cube.attrs["sampling_rate"], channels, unit])

    sizes, sources = study["source"].sizes, schema.known(study, "source").values
    columns = {
        name: label.set_dims({**sizes, **label.sizes}).values
        for name, label in _labels(study, cube, steps).items()
    }
    own = np.full(sources.shape, "", object)
    for index in map(tuple, np.argwhere(present(study).values)):
        labels = {name: column[index] for name, column in columns.items()}
        own[index] = _digest([files[sources[index]], labels])

    # A normalised recording also depends on its reference, which lies in another file.
    scaled = [s for s in steps if s["name"] == "normalize" and isinstance(s["reference"], dict)]
    apart = dims[:1] == ("participant",) and all("participant" in s["per"] for s in scaled)
    others = [_digest(row) for row in (own if apart else [own])]
    marks = own.copy()
    for index in map(tuple, np.argwhere(own != "")):
        reference = others[index[0] if apart else 0] if scaled else ""
        marks[index] = _digest([settings, own[index], reference])
    return xr.Variable(dims, marks)


def present(study: xr.Dataset) -> xr.Variable:
    """Which recordings hold samples."""
    dims, held = study["source"].dims, schema.lengths(study) > 0
    held = held.any([dim for dim in held.dims if dim not in dims])
    return held.set_dims(study["source"].sizes)


def _labels(study: xr.Dataset, cube: xr.DataArray, steps: list[Any]) -> dict[str, xr.Variable]:
    """The coords that tell recordings apart, that steps choose by, and that line up epochs."""
    named = {"source", "duration", *study["source"].dims}
    for step in steps:
        for choice in (step.get("where"), step.get("reference")):
            named |= set(choice) - {"time"} if isinstance(choice, dict) else set()
    labels = {str(name): schema.known(study, name) for name in named if name in study.coords}
    for name, coord in cube.coords.items():
        if "epoch" in coord.dims and name not in ("reference", "error"):
            labels[f"{name} of epochs"] = schema.known(cube, name)
    return dict(sorted(labels.items()))


def _digest(value: Any) -> str:
    text = json.dumps(value, default=_plain)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


@dataclass(frozen=True)
class Journal:
    """A hidden folder with one small file for each finished block."""

    place: Place

    @classmethod
    def beside(cls, output: Place) -> "Journal":
        return cls(output.beside(f".{output.name}.resume"))

    def entries(self) -> set[str]:
        paths = self.place.files.ls(self.place.path, detail=False) if self.place.exists() else []
        return {PurePosixPath(path).stem for path in paths if path.endswith(".npy")}

    def read(self, entry: str) -> np.ndarray:
        try:
            return np.load(io.BytesIO(self.place.files.cat_file(self._path(entry))))
        except (OSError, ValueError, EOFError) as error:
            raise EmgError(
                f"{self.place.url} is damaged, or another run has removed it ({error}). Delete "
                "that folder if it is there, and run again."
            ) from None

    def write(self, entry: str, block: np.ndarray, fault: Any = "") -> np.ndarray:
        if np.any(fault != ""):
            return block
        content = io.BytesIO()
        np.save(content, block)
        if self.place.system:
            self.place.system.pipe_file(self._path(entry), content.getvalue())
            return block
        # Another run on the same output removes the folder when it finishes.
        with suppress(FileNotFoundError, FileExistsError):
            Path(self.place.path).mkdir(parents=True, exist_ok=True)
            with atomic.replacing_file(self._path(entry)) as draft:
                draft.write_bytes(content.getvalue())
        return block

    def remove(self) -> None:
        with suppress(OSError):  # Another run on the same output may be adding to it.
            self.place.remove()

    def _path(self, entry: str) -> str:
        return f"{self.place.path}/{entry}.npy"


def made_by_run(output: Place) -> bool:
    """Whether what is at `output` is an earlier run's, which resuming may replace."""
    if output.suffix in TABLES:
        return Journal.beside(output).place.exists()
    return _earlier_marks(output) is not None


def _earlier_marks(output: Place) -> np.ndarray | None:
    with suppress(EmgError, KeyError):
        return np.array(json.loads(stored_attrs(output.url)["emgxr_run"]), object)
    return None


def resumable(
    cube: xr.DataArray, marks: xr.Variable, output: Place, resume: bool
) -> tuple[xr.DataArray, xr.Variable]:
    """The cube that keeps its progress, and which recordings it takes from earlier work."""
    journal, cube = Journal.beside(output), cube.transpose(*marks.dims, ...)
    faults = cube["error"].data if "error" in cube.coords and cube["error"].chunks else None
    kept = journal.entries() if resume else set()
    values, done = journaled(cube.data, marks.values, journal, kept, faults)
    if resume and (earlier := _earlier(cube, marks, output)):
        values, done = replaced(values, *earlier), done | earlier[0]
    reused = xr.Variable(marks.dims, done)
    cube = _without_faults(cube.copy(data=values), reused)
    return cube.assign_attrs(emgxr_run=json.dumps(marks.values.tolist())), reused


def _earlier(
    cube: xr.DataArray, marks: xr.Variable, output: Place
) -> tuple[np.ndarray, Any] | None:
    """Which recordings the existing output holds, and its values on the new cube's labels."""
    old_marks = _earlier_marks(output)
    if old_marks is None:
        return None
    old = load(output.url)
    if not np.array_equal(
        np.asarray(_earlier_marks(output)), old_marks
    ):  # Another run has just replaced it.
        return None
    if "error" in old.coords:
        old_marks = np.where(old["error"].values == "", old_marks, "")
    place = {mark: k for k, mark in enumerate(old_marks.flat) if mark}
    found = np.array([place.get(mark, -1) for mark in marks.values.flat])
    if found.max() < 0:
        return None
    inner = cube.dims[marks.ndim :]
    values = old.reset_coords(drop=True).reindex({dim: cube[dim].values for dim in inner}).data
    values = values.reshape(-1, *cube.shape[marks.ndim :])[np.maximum(found, 0)]
    return found.reshape(marks.shape) >= 0, values.reshape(cube.shape)


def without(study: xr.Dataset, recordings: xr.Variable) -> xr.Dataset:
    """The study with some recordings made absent, so that nothing reads them."""
    duration = schema.known(study, "duration").where(~recordings, 0)
    return _without_faults(study, recordings).assign_coords(duration=duration)


def _without_faults(obj: schema.L, recordings: xr.Variable) -> schema.L:
    """`obj`, whose lazy `error` no longer reads these recordings to learn that they are sound."""
    if "error" not in obj.coords or not obj["error"].chunks:
        return obj
    error = obj["error"].variable
    return obj.assign_coords(error=error.copy(data=replaced(error.data, recordings.values, "")))
