"""`save` and `load`."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from emgxr.chunks.computing import Run, compute
from emgxr.errors import EmgError, NotFoundError, OutputExistsError, check_flag
from emgxr.formats.file_systems import Archive
from emgxr.formats.saved_tables import CSVW_ENDING, read_csvw, written_by_save
from emgxr.record.operations import operation
from emgxr.record.recipes import as_toml
from emgxr.schema import known
from emgxr.storage import atomic
from emgxr.storage.contents import FORMAT, Parts, check_format, reading_of
from emgxr.storage.outputs import UNFINISHED, ZARR_ROOTS, Place, check_replaceable, drafting
from emgxr.timeaxis import Labelled

NETCDF = (".nc", ".nc4", ".netcdf")
TABLES = (".csv", ".parquet", ".xlsx")


@operation("Loading and saving", takes=("study", "result"), lazy=False)
def save(
    obj: xr.Dataset | xr.DataArray | pd.DataFrame, path: str | Path, *, overwrite: bool = False
) -> None:
    """Compute a study, a cube or any other result, and write it to a path or a URL.

    The extension picks the format:

    - ".csv", ".xlsx" or ".parquet" gives a table, for statistics. Its units and steps go with it.
    - ".zarr" or ".nc" gives a store, which `load` opens as it was.
    - ".toml" gives the recipe of its steps, and computes nothing.

    A save that fails leaves an earlier output whole. That one is replaced only with
    ``overwrite=True``. For one file a recording, use `export`.

    >>> import emgxr, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     emgxr.save(emgxr.extract_features(emgxr.simulate(), "rms"), f"{folder}/cube.zarr")
    ...     emgxr.load(f"{folder}/cube.zarr").dims
    ('participant', 'channel', 'feature')
    """
    if not isinstance(obj, Labelled | pd.DataFrame):
        remedy = " Make one with to_frame()." if hasattr(obj, "to_frame") else ""
        raise EmgError(
            "save takes a Dataset, DataArray or pandas DataFrame and then a path, not a "
            f"{type(obj).__name__}.{remedy}"
        )
    save_beside(obj, check_output(path, overwrite), overwrite, None)


def save_beside(obj: Any, place: Place, overwrite: bool, other: Any) -> Any:
    """Save `obj`, and return `other`, computed in the same pass over the data."""

    def run(*lazy: Any) -> list[Any]:
        nonlocal other
        other, *values = compute(f"Computing {place.name}", other, *lazy)
        return values

    _check_not_input(obj, place)
    # The table takes its place first. Its description has its checksum, so a mismatch shows.
    describing = drafting(_csvw_place(place), True) if place.suffix == ".csv" else nullcontext()
    with writing_to(place), describing as csvw, drafting(place, overwrite) as draft:
        _write(obj, draft, place, run, csvw)
    return other


def _csvw_place(place: Place) -> Place:
    return place.beside(place.name + CSVW_ENDING)


def check_output(path: str | Path, overwrite: bool) -> Place:
    """Raise now what saving there would raise later."""
    place = Place.of(path)
    if place.suffix not in (".zarr", *NETCDF, *TABLES, ".toml"):
        raise EmgError(
            f"{place.shown}: the extension does not name a format. End the name with .zarr or "
            ".nc, with .csv, .xlsx or .parquet for a table, or with .toml for a recipe."
        )
    with writing_to(place):
        check_replaceable(place, check_flag("overwrite", overwrite))
        if place.suffix == ".csv" and (csvw := _csvw_place(place)).exists():
            check_replaceable(csvw, overwrite or bool(read_csvw(csvw.file())))
    return place


def _write(obj: Any, draft: str, place: Place, run: Run, csvw: str | None) -> None:
    # Each format's libraries are loaded only when it is asked for.
    if place.suffix == ".zarr":
        from emgxr.storage.zarr_store import write_zarr

        write_zarr(Parts.of(obj).for_store(), place.at(draft), run)
    elif place.suffix in NETCDF:
        from emgxr.storage.netcdf_store import write_netcdf

        write_netcdf(Parts.of(obj).for_store(), draft, run)
    elif place.suffix in TABLES:
        from emgxr.storage.table_files import write_table
        from emgxr.storage.tidy_tables import check_tabular

        check_tabular(obj, place.shown)
        write_table(obj, Path(draft), place, run, Path(csvw) if csvw else None)
    else:
        Path(draft).write_text(as_toml(obj, FORMAT), encoding="utf-8")


def _check_not_input(obj: Any, place: Place) -> None:
    if isinstance(obj, pd.DataFrame):
        sources: Any = set(obj["source"]) if "source" in obj else ()
    else:
        sources = known(obj, "source").values.ravel() if "source" in obj.coords else ()
    path = place.path.replace("\\", "/").casefold()
    if not any(path.endswith(f"/{str(source).casefold()}") for source in sources):
        return
    from emgxr.formats.readers import is_our_table

    # A source is a relative path, so an earlier table in another folder can have its name.
    if place.exists() and not (written_by_save(place.file()) or is_our_table(place.file())):
        raise OutputExistsError(
            f"{place.shown} is one of the study's recordings, which are never written to. "
            "Choose another name."
        )


class _CannotWriteError(EmgError, OSError):
    """The disk is full, the folder is read-only, or the like."""


@contextmanager
def writing_to(place: Place) -> Iterator[None]:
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
    """Open what `save` wrote.

    A store (".zarr" or ".nc") gives the Dataset, DataArray or DataFrame that was saved. Waveforms
    and very large results are read only when they are needed. A table (".csv" or ".parquet")
    gives a DataFrame in which labels such as "01" are still text.
    """
    place = _found(path)
    with reading_of(place.shown):
        if place.suffix in NETCDF:
            from emgxr.storage.netcdf_store import read_netcdf

            return read_netcdf(place.file())
        if place.suffix in TABLES:
            from emgxr.storage.table_files import read_table

            if place.suffix == ".xlsx" or not (attrs := stored_attrs(path)):
                raise EmgError(
                    f"{place.shown} is a table, not a store. Read it with pandas, or a recording "
                    "with open_study."
                )
            return read_table(place, attrs)
        from emgxr.storage.zarr_store import read_zarr

        return read_zarr(place)


def stored_attrs(path: str | Path) -> dict[str, Any]:
    """The attrs of a store or a table, without its values."""
    place = _found(path)
    with reading_of(place.shown):
        if place.suffix in TABLES:
            from emgxr.storage.table_files import table_attrs

            attrs = table_attrs(place)
        elif place.suffix in NETCDF:
            from emgxr.storage.netcdf_store import netcdf_attrs

            attrs = netcdf_attrs(place.file())
        else:
            from emgxr.storage.zarr_store import zarr_attrs

            attrs = zarr_attrs(place)
    check_format(attrs, place.shown)
    return attrs


def store_version(path: str | Path) -> str:
    """A text that changes whenever any part of a store does."""
    place = _found(path)
    if place.suffix in NETCDF:
        return f"{(file := place.file()).size}-{file.version}"
    from emgxr.storage.zarr_store import zarr_version

    with reading_of(place.shown):
        return zarr_version(place)


def is_store(path: Any) -> bool:
    """Whether `load` is the way to open a path, whole or not."""
    if not isinstance(path, str | Path):
        return False
    place = _unzipped(Place.of(path))
    return place.suffix in (".zarr", *NETCDF) or any(map(place.holds, (*ZARR_ROOTS, UNFINISHED)))


def _unzipped(place: Place) -> Place:
    """A zip archive that holds one store and nothing else stands for that store."""
    if place.suffix != ".zip" or not place.files.isfile(place.path):
        return place
    root = Place(place.shown, "", Archive("zip", place.file()))
    with suppress(EmgError):
        names = [name for name in root.names() if name != "__MACOSX"]
        for folder in [root, *(Place(place.shown, n, root.system) for n in names if not names[1:])]:
            if any(map(folder.holds, ZARR_ROOTS)):
                return folder
    return place


def _found(path: str | Path) -> Place:
    place = Place.of(path)
    if place.system is None and not place.exists():
        atomic.recover(Path(place.path))
    # A web server need not show a store's folder.
    if not place.exists() and not any(map(place.holds, ZARR_ROOTS)):
        raise NotFoundError(f"{place.shown}: there is no such file or folder. Check the path.")
    return _unzipped(place)
