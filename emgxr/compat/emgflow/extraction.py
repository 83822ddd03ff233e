"""From the stage folders to Features.csv."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from emgxr.compat.emgflow.csvfiles import read_names, read_table
from emgxr.compat.emgflow.features import halves, record, sums_for, value
from emgxr.compat.emgflow.paths import stage_folders
from emgxr.compat.emgflow.spectra import NoSpectrumError, spectrum
from emgxr.compat.emgflow.stage_folders import Folder, Selection, check_format, each_table, writing
from emgxr.compat.emgflow.steps import check_rate
from emgxr.compat.emgflow.tables import Table, column_list
from emgxr.errors import EmgError, check_flag, listing, warn
from emgxr.features.definitions import Feature, Options

# fmt: off
_HEADINGS = {
    "Min": "min", "Max": "max", "Mean": "mean", "SD": "sd", "Skew": "skew", "Kurtosis": "kurtosis",
    "IEMG": "iemg", "MAV": "mav", "MMAV1": "mmav1", "MMAV2": "mmav2", "SSI": "ssi", "VAR": "var",
    "VOrder": "vorder", "RMS": "rms", "WL": "wl", "LOG": "log", "MFL": "mfl", "AP": "ap",
    "Temporal_PCT_Missing": "missing", "Max_Freq": "peak_freq", "MDF": "mdf", "MNF": "mnf",
    "Twitch_Ratio": "twitch_ratio", "Twitch_Index": "twitch_index",
    "Twitch_Slope_Fast": "twitch_slope_fast", "Twitch_Slope_Slow": "twitch_slope_slow",
    "SC": "centroid", "SFlt": "flatness", "SFlx": "flux", "SS": "spread", "SDec": "decrease",
    "SE": "entropy", "SR": "rolloff", "SB": "bandwidth", "Spectral_PCT_Missing": "spectral_missing",
}
# fmt: on
RECORDS = {heading: record(name) for heading, name in _HEADINGS.items()}
_CLOCK_SLACK = 2  # Seconds. Some file systems keep times no finer.


def extract_features(
    path_names: Mapping[str, Folder],
    column_names: Sequence[str] | None = None,
    sampling_rate: float = 1000.0,
    expression: str | None = None,
    file_ext: str = "csv",
    short_name: bool = True,
) -> pd.DataFrame:
    """Write Features.csv to "feature", and return it: a row a file, and 35 features a column.

    Time-domain features read the first of "smoothed", "filled" and "fwr" that holds the same files
    as "bandpass". Spectral ones read "bandpass", less the samples that the former's mask marks.
    "File_Path" is the relative path, or without `short_name` the full one.
    """
    rate, short_name = check_rate(sampling_rate), check_flag("short_name", short_name)
    folders = stage_folders(path_names, "bandpass", "fwr", "feature")
    check_format(file_ext)
    selection = Selection(file_ext, expression)
    if not (waveforms := selection.matching(folders["bandpass"])):
        selection.warn_of_none(folders["bandpass"])
    envelopes = _last_stage(folders, selection, waveforms)
    features = feature_rows(waveforms, envelopes, column_names, rate, RECORDS, _inputs)
    features.insert(0, "File_Path", list(envelopes if short_name else envelopes.values()))
    write_features(features, folders["feature"])
    return features


def _last_stage(
    folders: dict[str, Path], selection: Selection, waveforms: dict[str, str]
) -> dict[str, str]:
    """The files that time-domain features read. A choice that may surprise gives a warning."""

    def files_of(stage: str) -> dict[str, str]:
        there = stage in folders and folders[stage].is_dir()
        return selection.matching(folders[stage]) if there else {}

    passed = []
    for stage in ("smoothed", "filled", "fwr"):
        files = files_of(stage)
        odd = listing(sorted(files.keys() ^ waveforms.keys()))
        if not odd:
            break
        if files or stage == "fwr":
            passed.append(f'"{stage}" and "bandpass" do not hold the same files ({odd})')
    else:
        raise EmgError(f"{passed[0]}. Run the stages again, or remove files that are left over.")
    if stage == "fwr" and files_of("screened"):
        passed.append('"screened" is never read, as in EMGFlow')
    if passed:
        warn(f'{passed[0]}, so time-domain features come from "{stage}".')
    if stale := [name for name in files if _age(files[name], waveforms[name]) > _CLOCK_SLACK]:
        warn(
            f'{listing(stale)}: older in "{stage}" than in "bandpass", so the time-domain '
            f'features may be those of an earlier run. Write "{stage}" again, or empty it.'
        )
    return files


def _age(path: str, than: str) -> float:
    return Path(than).stat().st_mtime - Path(path).stat().st_mtime


def feature_rows(
    waveforms: dict[str, str],
    envelopes: dict[str, str],
    column_names: Any,
    rate: float,
    records: dict[str, Feature],
    inputs: Callable[[Table, Table, Any, float], dict[str, Any]],
) -> pd.DataFrame:
    """A row for each file. Without `column_names`, the columns are those of the first file."""
    columns = column_list(column_names)
    if columns is None:
        first = next(iter(envelopes), None)
        columns = read_names(envelopes[first], first).signals(None) if first else []

    def work(envelope: Table) -> list[float]:
        waveform = _earlier_stage(envelope, waveforms[envelope.place])
        waveform.check_rate(rate)
        more = [name for name in envelope.signals(None) if name not in columns]
        if more and column_names is None:
            envelope.notes.append(f"{listing(more)} is left out, as the first file lacks it.")
        row: list[float] = []
        for name in columns:
            given = inputs(waveform, envelope, name, rate)
            sums = sums_for(list(records.values()), envelope.numbers(name))
            row += [value(r, given.get(r.needs, sums), Options(rate)) for r in records.values()]
        return row

    rows = each_table(envelopes, work, "Extracting features")
    headings = [f"{name}_{heading}" for name in columns for heading in records]
    return pd.DataFrame(list(rows.values()), columns=headings, dtype=float)


def _earlier_stage(envelope: Table, path: str) -> Table:
    waveform = replace(read_table(path, envelope.place), notes=envelope.notes)
    if waveform.rows != envelope.rows:
        raise EmgError(
            f"{envelope.place}: it has {waveform.rows} rows when band-passed, but "
            f"{envelope.rows} at the later stage. Run the stages again."
        )
    return waveform


def _inputs(waveform: Table, envelope: Table, name: Any, rate: float) -> dict[str, Any]:
    """What the records need of one column, besides its sums."""
    valid = envelope.mask(name)
    x = np.where(valid, waveform.numbers(name), np.nan)
    # Where there is a mask EMGFlow counts by it alone, though Hampel's leaves gaps unmarked.
    counted = valid if f"mask_{name}" in envelope.columns else np.isfinite(envelope.numbers(name))
    estimate = partial(spectrum, rate=rate)
    with or_nan(waveform) as given:
        for share, good in (("missing", counted), ("spectral_missing", np.isfinite(x))):
            given[share] = np.mean(~good) if good.size else None
        given["spectrum"] = estimate(waveform, name, x)
        given["halves"] = halves(waveform, name, x, 0.5, estimate)
    return given


@contextmanager
def or_nan(table: Table) -> Iterator[dict[str, Any]]:
    """A place for a column's spectra. One that cannot be made costs its features, and no more."""
    given: dict[str, Any] = {"spectrum": None, "halves": None}
    try:
        yield given
    except NoSpectrumError as error:
        lost = "spectral features are" if given["spectrum"] is None else "flux is"
        table.notes.append(f"{error} Its {lost} NaN.")


def write_features(features: pd.DataFrame, folder: Path) -> None:
    with writing(folder / "Features.csv") as draft:
        features.to_csv(draft, index=False)
