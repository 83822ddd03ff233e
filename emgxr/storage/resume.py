"""Doing only the recordings that are not done yet.

Each recording's result is named by a fingerprint of its files and of the settings. While a run
lasts, results go to a journal beside the output. A finished store lists its fingerprints, and so
takes the journal's place.
"""

import io
import json
import os
import zlib
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import blank_of
from emgxr.chunks.checkpoints import journaled, replaced
from emgxr.chunks.computing import map_files
from emgxr.errors import EmgError
from emgxr.storage import atomic
from emgxr.storage.contents import RunMarks
from emgxr.storage.fingerprints import fingerprints, pooled, present, recognised
from emgxr.storage.outputs import Place
from emgxr.storage.save_load import TABLES, load, save_beside, stored_attrs
from emgxr.timeaxis import Labelled

__all__ = [
    "Journal",
    "each_recording",
    "fingerprints",
    "made_by_run",
    "present",
    "resumable",
    "without",
]
_ARRAY = "emgxr_values"  # A DataArray's name while it is handled as a Dataset.


@dataclass(frozen=True)
class Journal:
    """A hidden folder with one small file for each finished block or recording."""

    place: Place

    @classmethod
    def beside(cls, output: Place) -> "Journal":
        return cls(output.beside(f".{output.name}.resume"))

    def entries(self) -> set[str]:
        paths = map(PurePosixPath, self.place.names())
        return {path.stem for path in paths if path.suffix in (".npy", ".zarr")}

    def entries_for(self, marks: np.ndarray) -> set[str]:
        """The entries, once those of files that have only gained a link bear their new names."""
        names = {name: PurePosixPath(name).stem.partition("_")[0] for name in self.place.names()}
        renewed = dict(zip(recognised(marks, set(names.values())).flat, marks.flat, strict=True))
        for name, old in names.items() if not self.place.system else ():
            if renewed.get(old, old) != old:
                with suppress(OSError):
                    new = name.replace(old, renewed[old])
                    Path(self.place.path, name).rename(Path(self.place.path, new))
        return self.entries()

    def part(self, mark: str) -> Place:
        """Where a recording's whole result is kept."""
        return self.place.inside(f"{mark}.zarr")

    def read(self, entry: str) -> np.ndarray:
        try:
            block = np.load(io.BytesIO(self.place.files.cat_file(self._path(entry))))
        except (OSError, ValueError, EOFError) as error:
            raise EmgError(
                f"{self.place.url} is damaged, or another run has removed it ({error}). Delete "
                "that folder if it is there, and run again."
            ) from None
        return block.astype(object) if block.dtype.kind == "U" else block

    def write(self, entry: str, block: np.ndarray, fault: Any = "") -> np.ndarray:
        if np.any(fault != ""):
            return block
        content = io.BytesIO()
        np.save(content, block.astype(str) if block.dtype == object else block)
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


def _earlier(output: Place, dims: tuple[Hashable, ...]) -> tuple[xr.Dataset, xr.Variable] | None:
    """An earlier run's output, and the fingerprints of its recordings that were read whole."""
    marks = _earlier_marks(output)
    if marks is None or marks.ndim != len(dims):
        return None
    try:
        old = load(output.url)
    except EmgError:  # It is incomplete or damaged, so its recordings are done again.
        return None
    # Another run may just have replaced it.
    if not isinstance(old, Labelled) or not np.array_equal(
        np.asarray(_earlier_marks(output)), marks
    ):
        return None
    if tuple(old.sizes.get(dim) for dim in dims) != marks.shape:
        return None
    if "error" in old.coords:
        failed = old["error"].variable != ""
        failed = failed.any([dim for dim in failed.dims if dim not in dims])
        marks = np.where(failed.set_dims(dict(zip(dims, marks.shape, strict=True))), "", marks)
    return _as_dataset(old), xr.Variable(dims, marks.astype(object))


def _run_marks(marks: xr.Variable | xr.DataArray) -> RunMarks:
    return RunMarks(json.dumps(marks.values.tolist()))


def _as_dataset(result: Labelled) -> xr.Dataset:
    return result.to_dataset(name=_ARRAY) if isinstance(result, xr.DataArray) else result


def resumable(
    result: Any, marks: xr.DataArray, output: Place, resume: bool
) -> tuple[Any, xr.Variable]:
    """The result that keeps its progress, and which recordings it takes from earlier work.

    What has been computed already, such as a DataFrame, is only marked as a run's output.
    """
    reused = xr.Variable(marks.dims, np.zeros(marks.shape, bool))
    if resume and output.suffix in TABLES:  # Even if nothing is kept, this tells the next run.
        Journal.beside(output).write("begun", reused.values)
    if not isinstance(result, Labelled):
        result = result.copy(deep=False)
        result.attrs = result.attrs | {"emgxr_run": _run_marks(marks)}
        return result, reused
    ds, places = _as_dataset(result), _places(result, marks)
    own = pooled(marks.variable.isel(places), places)
    journal, earlier = Journal.beside(output), _earlier(output, own.dims) if resume else None
    lazy = [name for name, v in ds.variables.items() if v.chunks and name != "error"]
    done = xr.Variable(own.dims, (own.values != "") & bool(lazy))
    for name in lazy:
        kept, whole = _kept(ds, name, own, journal, resume, earlier)
        ds, done = ds.assign({name: kept}), done & whole
    ds = _without_faults(ds, done.transpose(*own.dims))
    if isinstance(result, xr.DataArray):
        ds = ds[_ARRAY].rename(result.name)  # type: ignore[assignment]
    reused[places] = done
    reused = reused & (marks.variable != "")
    return ds.assign_attrs(emgxr_run=_run_marks(own)), reused


def _places(result: Labelled, marks: xr.DataArray) -> dict[Hashable, np.ndarray]:
    """Along each of the recordings' dims that a result has kept, which of them it holds."""
    places = {}
    for dim in (dim for dim in marks.dims if dim in result.dims):
        ours, theirs = marks.get_index(dim), result.get_index(dim)
        if ours.equals(theirs):
            places[dim] = np.arange(len(ours))
        elif dim in marks.coords and ours.is_unique and theirs.isin(ours).all():
            places[dim] = ours.get_indexer(theirs)
    return places


def _kept(
    ds: xr.Dataset,
    name: Hashable,
    marks: xr.Variable,
    journal: Journal,
    resume: bool,
    earlier: tuple[xr.Dataset, xr.Variable] | None,
) -> tuple[xr.Variable, xr.Variable]:
    """One variable as `resumable` gives it, and where it needs no computing."""
    own = pooled(marks, ds.variables[name].dims)
    variable, faults = ds.variables[name].transpose(*own.dims, ...), None
    if "error" in ds.coords and ds["error"].chunks:
        if set(ds["error"].dims) != set(own.dims):
            return ds.variables[name], xr.Variable((), False)
        faults = ds["error"].transpose(*own.dims).data
    entries, known = journal.entries_for(own.values) if resume else set(), own.values.copy()
    known[known != ""] += f"_{zlib.crc32(str(name).encode()):08x}"
    values, done = journaled(variable.data, known, journal, entries, faults)
    if earlier and (found := _from_output(ds, name, own, *earlier)):
        values, done = replaced(values, *found), done | found[0]
    kept = variable.copy(data=values).transpose(*ds.variables[name].dims)
    return kept, xr.Variable(own.dims, done)


def _from_output(
    ds: xr.Dataset, name: Hashable, marks: xr.Variable, old: xr.Dataset, old_marks: xr.Variable
) -> tuple[np.ndarray, Any] | None:
    """Which recordings the earlier output holds, and its values on the new result's labels."""
    wanted = ds.variables[name].transpose(*marks.dims, ...)
    if name not in old.variables or set(old[name].dims) != set(wanted.dims):
        return None
    found = _positions(marks.values, pooled(old_marks, marks.dims).values)
    array = old[name].reset_coords(drop=True).transpose(*wanted.dims)
    moved = [d for d in wanted.dims[marks.ndim :] if not array.get_index(d).equals(ds.get_index(d))]
    # A longer recording adds windows to the others, and those hold NaN.
    if found.max() < 0 or (moved and (wanted.dtype.kind != "f" or set(moved) - set(array.coords))):
        return None
    values = array.reindex({dim: ds[dim].values for dim in moved}).data.astype(wanted.dtype)
    values = values.reshape(-1, *wanted.shape[marks.ndim :])[np.maximum(found.ravel(), 0)]
    return np.asarray(found >= 0), values.reshape(wanted.shape)


def _positions(marks: np.ndarray, old_marks: np.ndarray) -> np.ndarray:
    """Where each fingerprint lies among the old ones, flattened, or -1."""
    place = {mark: k for k, mark in enumerate(old_marks.flat) if mark}
    return np.reshape([place.get(mark, -1) for mark in recognised(marks, place).flat], marks.shape)


def each_recording(
    study: xr.Dataset,
    work: Callable[[xr.Dataset], xr.Dataset],
    marks: xr.DataArray,
    output: Place,
    resume: bool,
    *,
    threads: int | None = None,
) -> tuple[xr.Dataset, xr.Variable]:
    """Like `resumable`, for a result whose shape depends on the data.

    `work` is given a study of one recording, and returns its result in memory, without `time`.
    Those are joined, and the shorter ones are padded with NaN, "", False or 0.
    """
    journal, dims = Journal.beside(output), marks.dims
    if earlier := _earlier(output, dims) if resume else None:
        earlier = earlier[0].drop_dims("time", errors="ignore"), earlier[1]
    kept = journal.entries_for(marks.values) if resume else set()
    found = _positions(marks.values, earlier[1].values) if earlier else np.full(marks.shape, -1)
    parts, jobs = {}, {}
    for index in map(tuple, np.argwhere(marks.values != "")):
        if earlier and found[index] >= 0:
            parts[index] = _one(earlier[0], dims, np.unravel_index(found[index], earlier[1].shape))
        elif marks.values[index] in kept:
            with suppress(EmgError):  # Its save was cut short.
                parts[index] = load(journal.part(marks.values[index]).url)
        if index not in parts:
            jobs[index] = (_one(study, dims, index), journal.part(marks.values[index]))
    reused = np.zeros(marks.shape, bool)
    for index in parts:
        reused[index] = True
    threads = threads or os.cpu_count() or 1
    fresh = map_files(
        partial(_job, work), [*jobs.values()], f"Computing {output.name}", threads=threads
    )
    if not (parts := dict(zip(jobs, fresh, strict=True)) | parts):
        raise EmgError("No recording of this study holds samples. Check how it was opened.")
    whole = _joined(parts, study, dims).assign_attrs(emgxr_run=_run_marks(marks))
    return whole, xr.Variable(dims, reused)


def _one(ds: xr.Dataset, dims: tuple[Hashable, ...], index: Any) -> xr.Dataset:
    return ds.isel({dim: slice(k, k + 1) for dim, k in zip(dims, index, strict=True)})


def _job(work: Callable[[xr.Dataset], xr.Dataset], job: tuple[xr.Dataset, Place]) -> xr.Dataset:
    recording, place = job
    part = work(recording)
    if "error" not in part.coords or not part["error"].values.astype(bool).any():
        save_beside(part, place, True, None)
    return part


def _joined(
    parts: dict[Any, xr.Dataset], study: xr.Dataset, dims: tuple[Hashable, ...]
) -> xr.Dataset:
    """Each recording's part in its place. The study gives the labels, which may have changed."""
    first = next(iter(parts.values()))
    sizes = {d: max(part.sizes.get(d, 0) for part in parts.values()) for d in first.dims}
    sizes |= {dim: study.sizes[dim] for dim in dims}
    own = (n for n, c in study.coords.items() if set(c.dims) <= set(dims) and n != "error")
    variables = {name: schema.known(study, name) for name in own}
    coords = {*variables, *first.coords}
    for name, model in first.variables.items():
        if name in variables or not all(name in part.variables for part in parts.values()):
            continue
        text = model.dtype.kind in "OTU"
        shape = [sizes[dim] for dim in model.dims]
        values = np.full(
            shape, "" if text else blank_of(model.dtype), object if text else model.dtype
        )
        for index, part in parts.items():
            piece, starts = (
                part.variables[name].transpose(*model.dims),
                dict(zip(dims, index, strict=True)),
            )
            region = (slice(starts.get(d, 0), starts.get(d, 0) + n) for d, n in piece.sizes.items())
            place: Any = (*region, ...)
            values[place] = piece.values
        variables[name] = xr.Variable(model.dims, values, model.attrs)
    labels = {name: variables.pop(name) for name in list(variables) if name in coords}
    return xr.Dataset(variables, labels, first.attrs)


def without(study: xr.Dataset, recordings: xr.Variable) -> xr.Dataset:
    """The study with some recordings made absent, so that nothing reads them."""
    duration = schema.known(study, "duration").where(~recordings, 0)
    return _without_faults(study, recordings).assign_coords(duration=duration)


def _without_faults(obj: schema.L, recordings: xr.Variable) -> schema.L:
    """`obj`, whose lazy `error` no longer reads these recordings to learn that they are sound."""
    if "error" not in obj.coords or not obj["error"].chunks:
        return obj
    error = obj["error"].variable
    if set(error.dims) != set(recordings.dims):
        return obj
    sound = recordings.transpose(*error.dims).values
    return obj.assign_coords(error=error.copy(data=replaced(error.data, sound, "")))
