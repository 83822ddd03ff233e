"""The stage folders, and EMGFlow's other helpers for files."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import emgxr
from emgxr.compat.emgflow.csvfiles import parse_frame, read_bytes, write_table
from emgxr.compat.emgflow.stage_folders import Folder, Selection, as_folder, check_format, writing
from emgxr.compat.emgflow.tables import Table
from emgxr.errors import EmgError, check_choice, check_flag, check_positive, listing

STAGES = ("raw", "notch", "bandpass", "fwr", "screened", "filled", "smoothed", "feature")
_FOLLOWED = "1.1.2"


def _stage(key: Any) -> Any:
    """Today's spelling of a stage's key. Older scripts write "Raw", "FWR" and "Smooth"."""
    name = key.lower() if isinstance(key, str) else key
    return "smoothed" if name == "smooth" else name if name in STAGES else key


class _Paths(dict[str, str]):
    """A dict whose stages answer to both spellings."""

    def __getitem__(self, key: str) -> str:
        return super().__getitem__(_stage(key))

    def __setitem__(self, key: str, path: str) -> None:
        super().__setitem__(_stage(key), path)

    def __contains__(self, key: object) -> bool:
        return super().__contains__(_stage(key))

    def get(self, key: str, default: Any = None) -> Any:
        return super().get(_stage(key), default)

    def update(self, *others: Any, **named: str) -> None:
        super().update({_stage(key): path for key, path in dict(*others, **named).items()})

    def copy(self) -> "_Paths":
        return _Paths(self)


def stage_folders(path_names: Any, *required: str) -> dict[str, Path]:
    """The stages that `path_names` has, under today's keys."""
    if not isinstance(path_names, Mapping):
        raise EmgError(f"path_names={path_names!r} is not a dict. Give what make_paths returns.")
    folders: dict[str, Path] = {}
    for key, path in path_names.items():
        if (stage := _stage(key)) in STAGES and path is not None:
            folder = as_folder(path, f"path_names[{key!r}]")
            if folders.setdefault(stage, folder) != folder:
                raise EmgError(f'path_names gives two folders for "{stage}". Keep one spelling.')
    if absent := [f'"{stage}"' for stage in required if stage not in folders]:
        raise EmgError(f"path_names lacks {listing(absent)}. make_paths gives every stage.")
    return folders


def make_paths(root: Folder | None = None, raw: Folder | None = None) -> dict[str, str]:
    """Create the folders 1_raw to 8_feature under `root`, by default Data, and return their paths.

    The keys are the names without their numbers. `raw` names another folder for the recordings.
    """
    base = Path.cwd() / "Data" if root is None else Path(root).expanduser()
    paths = _Paths({stage: str(base / f"{i}_{stage}") for i, stage in enumerate(STAGES, 1)})
    if raw is not None:
        paths["raw"] = str(as_folder(raw, "raw"))
    for path in paths.values():
        try:
            Path(path).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise EmgError(
                f"{path}: this folder could not be made ({error.strerror}). Choose another root."
            ) from None
    return paths


def make_sample_data(path_names: Mapping[str, Folder]) -> None:
    """Put four simulated recordings in "raw", unless they are there: 10 s at 2 kHz, 50 Hz mains."""
    raw = stage_folders(path_names, "raw")["raw"]
    paths = [raw / f"0{i // 2 + 1}" / f"sample_data_0{i + 1}.csv" for i in range(4)]
    absent = {i: path for i, path in enumerate(paths) if not path.exists()}
    if not absent:
        return
    study = emgxr.simulate(participants=len(paths), duration=10, sampling_rate=2000, mains=50)
    signals = study.signal.to_numpy().round(9)
    signals[0, 0, 1000:1040] = signals[2, 1, 18000:18400] = np.nan  # For filling to work on.
    time = np.arange(1, signals.shape[-1] + 1) / 2000
    for i, path in absent.items():
        columns = {"Time": time, "EMG_zyg": signals[i, 0], "EMG_cor": signals[i, 1]}
        with writing(path) as draft:
            write_table(Table(path.name, columns, time.size), draft)
    print(f"Wrote {len(absent)} simulated recordings to {raw}. They are not EMGFlow's real ones.")


def read_file_type(path: Folder, file_ext: str) -> pd.DataFrame:
    """Read a file of the type `file_ext`, which must be "csv"."""
    check_format(file_ext)
    return parse_frame(read_bytes(path, str(path)), str(path))


def map_files(
    in_path: Folder,
    file_ext: str = "csv",
    expression: str | None = None,
    base: Folder | None = None,
) -> dict[str, str]:
    """Relative path → full path of the files in a folder and its subfolders, sorted.

    Paths are relative to `base`, by default `in_path`. `expression` matches from their start.
    """
    selection = Selection(file_ext, expression)
    files = selection.walk(in_path)
    if base is not None:
        files = {os.path.relpath(path, base): path for path in files.values()}
    return {name: path for name, path in files.items() if selection.matches(name)}


def map_files_fuse(file_dirs: Sequence[Mapping[str, str]], names: Sequence[str]) -> pd.DataFrame:
    """Set results of `map_files` side by side, with a row for each file of the first.

    >>> map_files_fuse([{"a.csv": "raw/a.csv"}, {"a.csv": "notch/a.csv"}], ["raw", "notch"])
            File        raw        notch
    ID
    a.csv  a.csv  raw/a.csv  notch/a.csv
    """
    maps, names = list(file_dirs), list(names)
    if not maps or len(maps) != len(names) or not all(isinstance(m, Mapping) for m in maps):
        raise EmgError("Give a list of results of map_files, and a list with a name for each.")
    keys = sorted(maps[0])
    for files, name in zip(maps, names, strict=True):
        if absent := [key for key in keys if key not in files]:
            raise EmgError(f'{listing(absent)}: not among the files of "{name}". Run that stage.')
    rows = [[key, *(files[key] for files in maps)] for key in keys]
    return pd.DataFrame(rows, pd.Index(keys, name="ID"), ["File", *names])


def package_version() -> None:
    """Print emgxr's version, and that of the EMGFlow that it stands in for."""
    print(f"emgxr {emgxr.__version__}, standing in for EMGFlow {_FOLLOWED}")


def package_citation(pkg: str = "emgflow") -> None:
    """Print BibTeX entries for emgxr, which does the work, and for EMGFlow, whose method it is."""
    check_choice("pkg", str(pkg).lower(), ("emgflow", "emgxr"))
    for title, author, version in (
        ("emgxr", "{The emgxr developers}", emgxr.__version__),
        ("EMGFlow", "D. William Conley and Steven R. Livingstone", _FOLLOWED),
    ):
        fields = {"author": author, "title": title, "version": version}
        lines = "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items())
        print(f"@software{{{title.lower()},\n{lines}}}")


def plot_dashboard(
    path_names: Mapping[str, Folder],
    column_name: str,
    sampling_rate: float = 1000.0,
    units: str = "mV",
    file_ext: str = "csv",
    use_mask: bool = False,
    show_legend: bool = True,
    auto_run: bool = True,
) -> Any:
    """Open the viewer on one column of the stage folders. Without `auto_run`, return the app."""
    folders = {stage: str(folder) for stage, folder in stage_folders(path_names).items()}
    if not folders.keys() - {"feature"}:
        raise EmgError("path_names names no stage to show. Give what make_paths returns.")
    if not isinstance(column_name, str):
        raise EmgError(f"column_name={column_name!r} is not a name. Give one column's name.")
    rate = check_positive("sampling_rate", sampling_rate)
    check_format(file_ext)
    flags = {"use_mask": use_mask, "show_legend": show_legend, "auto_run": auto_run}
    checked = [check_flag(name, flag) for name, flag in flags.items()]

    from emgxr.compat.emgflow.dashboard import dashboard

    return dashboard(folders, column_name, rate, units, file_ext, *checked)
