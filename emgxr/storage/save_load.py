"""`save` and `load`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from emgxr.chunks.computing import Run, compute
from emgxr.errors import EmgError, NotFoundError, OutputExistsError, check_flag
from emgxr.record.operations import operation
from emgxr.record.recipes import as_toml
from emgxr.schema import known
from emgxr.storage import atomic
from emgxr.storage.contents import FORMAT, Parts, check_format, damaged
from emgxr.storage.outputs import UNFINISHED, ZARR_ROOTS, Place, check_replaceable, drafting
from emgxr.timeaxis import Labelled

NETCDF = (".nc", ".nc4", ".netcdf")
TABLES = (".csv", ".parquet")


@operation("Loading and saving", takes=("study", "result"), lazy=False)
def save(obj: xr.Dataset | xr.DataArray, path: str | Path, *, overwrite: bool = False) -> None:
    """Compute a study, a cube or another result, and write it to a path or an fsspec URL.

    The extension picks the format: ".zarr" or ".nc" for anything, ".csv" or ".parquet" for a tidy
    table of a cube, and ".toml" for the recipe of its steps. The output appears in one move, so
    a failure leaves an earlier one whole. That one is replaced only with ``overwrite=True``.

    >>> import emgxr, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     emgxr.save(emgxr.extract_features(emgxr.simulate(), "rms"), f"{folder}/cube.zarr")
    ...     emgxr.load(f"{folder}/cube.zarr").dims
    ('participant', 'channel', 'feature')
    """
    if not isinstance(obj, Labelled):
        remedy = " Write that with its own to_csv." if hasattr(obj, "to_csv") else ""
        kind = type(obj).__name__
        raise EmgError(f"save takes a Dataset or DataArray and then a path, not a {kind}.{remedy}")
    save_beside(obj, check_output(path, overwrite), overwrite, None)


def save_beside(obj: Labelled, place: Place, overwrite: bool, other: Any) -> Any:
    """Save `obj`, and return `other`, computed in the same pass over the data."""

    def run(*lazy: Any) -> list[Any]:
        nonlocal other
        other, *values = compute(f"Computing {place.name}", other, *lazy)
        return values

    _check_not_input(obj, place)
    with _writing(place), drafting(place, overwrite) as draft:
        _write(obj, draft, place, run)
    return other


def check_output(path: str | Path, overwrite: bool) -> Place:
    """Raise now what saving there would raise later."""
    place = Place.of(path)
    if place.suffix not in (".zarr", *NETCDF, *TABLES, ".toml"):
        raise EmgError(
            f"{place.shown}: the extension does not name a format. End the name with .zarr or "
            ".nc, with .csv or .parquet for a table, or with .toml for a recipe."
        )
    with _writing(place):
        check_replaceable(place, check_flag("overwrite", overwrite))
    return place


def _write(obj: Labelled, draft: str, place: Place, run: Run) -> None:
    # Each format's libraries are loaded only when it is asked for.
    if place.suffix == ".zarr":
        from emgxr.storage.zarr_store import write_zarr

        write_zarr(Parts.of(obj), draft, run)
    elif place.suffix in NETCDF:
        from emgxr.storage.netcdf_store import write_netcdf

        write_netcdf(Parts.of(obj), draft, run)
    elif place.suffix in TABLES:
        from emgxr.storage.tidy_tables import check_tabular, write_table

        check_tabular(obj, place.shown)
        write_table(obj, draft, place.suffix, run)
    else:
        Path(draft).write_text(as_toml(obj, FORMAT), encoding="utf-8")


def _check_not_input(obj: Labelled, place: Place) -> None:
    sources = known(obj, "source").values.ravel() if "source" in obj.coords else ()
    path = place.path.replace("\\", "/").casefold()
    if not any(path.endswith(f"/{str(source).casefold()}") for source in sources):
        return
    from emgxr.formats.readers import is_our_table

    # A source is a relative path, so an earlier table in another folder can have its name.
    if place.exists() and not is_our_table(place.file()):
        raise OutputExistsError(
            f"{place.shown} is one of the study's recordings, which are never written to. "
            "Choose another name."
        )


class _CannotWriteError(EmgError, OSError):
    """The disk is full, the folder is read-only, or the like."""


@contextmanager
def _writing(place: Place) -> Iterator[None]:
    try:
        yield
    except EmgError:
        raise
    except OSError as error:
        raise _CannotWriteError(
            f"{place.shown} was not saved ({error}). Any earlier output is untouched. Check that "
            "the disk has room, that you may write there, and that no program holds it open."
        ) from error


@operation("Loading and saving", takes=())
def load(path: str | Path) -> Any:
    """Open what `save` wrote as Zarr or netCDF: a Dataset or a DataArray, as it was saved.

    Waveforms and very large results stay lazy. Everything else is read at once.
    """
    place = _found(path)
    with _reading(place):
        if place.suffix in NETCDF:
            from emgxr.storage.netcdf_store import read_netcdf

            return read_netcdf(place.file())
        if place.suffix in TABLES:
            raise EmgError(
                f"{place.shown} is a table, not a store. Read it with pandas, or a recording with "
                "open_study."
            )
        from emgxr.storage.zarr_store import read_zarr

        return read_zarr(place)


def stored_attrs(path: str | Path) -> dict[str, Any]:
    """The attrs of a store or a Parquet table, without its values. A CSV table has none."""
    place = _found(path)
    with _reading(place):
        if place.suffix in TABLES:
            from emgxr.storage.tidy_tables import parquet_attrs

            return parquet_attrs(place.file()) if place.suffix == ".parquet" else {}
        if place.suffix in NETCDF:
            from emgxr.storage.netcdf_store import netcdf_attrs

            attrs = netcdf_attrs(place.file())
        else:
            from emgxr.storage.zarr_store import zarr_attrs, zarr_root

            zarr_root(place)
            attrs = zarr_attrs(place)
    check_format(attrs, place.shown)
    return attrs


def store_version(path: str | Path) -> str:
    """A text that changes whenever a store is replaced."""
    from emgxr.storage.zarr_store import zarr_root

    place = _found(path)
    file = place.file() if place.suffix in NETCDF else zarr_root(place)
    return f"{file.size}-{file.version}"


def is_store(path: Any) -> bool:
    """Whether `load` is the way to open a path, whole or not."""
    if not isinstance(path, str | Path):
        return False
    place = Place.of(path)
    return place.suffix in (".zarr", *NETCDF) or any(map(place.holds, (*ZARR_ROOTS, UNFINISHED)))


def _found(path: str | Path) -> Place:
    place = Place.of(path)
    if place.system is None and not place.exists():
        atomic.recover(Path(place.path))
    if not place.exists():
        raise NotFoundError(f"{place.shown}: there is no such file or folder. Check the path.")
    return place


@contextmanager
def _reading(place: Place) -> Iterator[None]:
    try:
        yield
    except (EmgError, MemoryError):
        raise
    except Exception as error:
        raise damaged(place.shown, error) from error
