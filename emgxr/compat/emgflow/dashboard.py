"""The viewer on EMGFlow's stage folders, which hold one CSV file a recording and stage."""

import functools
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from emgxr.compat.emgflow.csvfiles import read_table
from emgxr.compat.emgflow.stage_folders import Selection
from emgxr.compat.emgflow.tables import give_warnings
from emgxr.errors import EmgError, listing
from emgxr.schema import natural_key
from emgxr.timeaxis import time_coords
from emgxr.viz.viewer.server import Viewer, in_notebook
from emgxr.viz.viewer.sources import Choice, Settings, Source

STAGES = ("raw", "notch", "band-pass", "rectified", "screened", "filled", "smoothed")
_FOLDERS = ("raw", "notch", "bandpass", "fwr", "screened", "filled", "smoothed")


def dashboard(
    path_names: Mapping[str, str],
    column_name: str,
    sampling_rate: float,
    units: str,
    file_ext: str,
    use_mask: bool,
    show_legend: bool,
    auto_run: bool,
) -> Viewer | None:
    """Serve the viewer on one column of the folders. Without `auto_run`, return it unstarted.

    A notebook gets the running viewer to show. Anywhere else this waits for Ctrl-C.
    """
    source = FolderSource(path_names, column_name, sampling_rate, str(units), file_ext, use_mask)
    viewer = Viewer(source, legend=show_legend)
    if not auto_run:
        return viewer
    if in_notebook():
        return viewer.start()
    viewer.run()
    return None


class FolderSource(Source):
    """Stages as the folders hold them, read as the drop-in's steps read them."""

    def __init__(
        self,
        folders: Mapping[str, str],
        column: str,
        rate: float,
        unit: str,
        file_ext: str,
        use_mask: bool,
    ) -> None:
        self.column, self.rate, self.unit, self.use_mask = column, rate, unit, use_mask
        found = {
            stage: Selection(file_ext).walk(folders[key])
            for stage, key in zip(STAGES, _FOLDERS, strict=True)
            if key in folders and Path(folders[key]).is_dir()
        }
        self.files = {stage: files for stage, files in found.items() if files}
        if not self.files:
            raise EmgError(
                f"There are no {file_ext} files in {listing(folders.values(), 3)}. Check "
                "path_names."
            )
        self.names, self.channels = tuple(self.files), [column]
        every = {name for files in self.files.values() for name in files}
        self.axes = {"file": sorted(every, key=natural_key)}
        self._open = functools.lru_cache(len(STAGES))(self._read)
        # A misspelt column is better said now than on the page.
        first = self._paths({"file": 0})
        path = next(iter(first.values()))
        read_table(path, path).require(column)

    def _paths(self, choice: Choice) -> dict[str, str]:
        name = self.axes["file"][choice["file"]]
        return {stage: files[name] for stage, files in self.files.items() if name in files}

    def _stage(self, path: str) -> xr.Dataset:
        return self._open(path, Path(path).stat().st_mtime_ns)

    def _read(self, path: str, version: int) -> xr.Dataset:
        """`version` is only there to keep the cache from serving a file that has been rewritten."""
        table = read_table(path, path)
        values, valid = table.numbers(self.column)[0], table.mask(self.column)
        if values.size < 2:
            raise EmgError(f"{path}: there are fewer than 2 rows. Choose another file.")
        table.check_rate(self.rate)
        give_warnings([(path, table.notes)])
        if self.use_mask:
            values = np.where(valid, values, np.nan)
        variables = {"signal": ("time", values, {"units": self.unit}), "valid": ("time", valid)}
        ds = xr.Dataset(variables, time_coords(values.size, self.rate))
        return ds.expand_dims(channel=self.channels)

    def recording(self, choice: Choice) -> xr.Dataset:
        return self._stage(next(iter(self._paths(choice).values())))

    def stages(
        self, choice: Choice, settings: Settings | None, shown: Collection[str], stretch: range
    ) -> dict[str, xr.Dataset]:
        paths = self._paths(choice)
        return {stage: self._stage(path) for stage, path in paths.items() if stage in shown}
