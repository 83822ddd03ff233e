"""The names of EMGFlow 1.0.

Filters are causal, windows are counted in samples, and `expression` matches bare file names. The
`Apply*` functions keep the DataFrame's index.
"""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from emgxr.compat.emgflow import spectra, steps
from emgxr.compat.emgflow.extraction import RECORDS, feature_rows, or_nan, write_features
from emgxr.compat.emgflow.features import halves
from emgxr.compat.emgflow.folders import Columns
from emgxr.compat.emgflow.paths import map_files_fuse
from emgxr.compat.emgflow.stage_folders import (
    Folder,
    Selection,
    Step,
    as_folder,
    check_format,
    rewrite,
)
from emgxr.compat.emgflow.tables import Table, changed_copy, table_of
from emgxr.errors import (
    EmgError,
    check_choice,
    check_count,
    check_flag,
    check_positive,
    listing,
    warn,
)
from emgxr.features.definitions import FEATURES, Feature, Options
from emgxr.kernels import moving_average, welch
from emgxr.kernels.spectral_shape import Spectrum
from emgxr.steps.envelope import SMOOTHERS

Notches = Sequence[tuple[float, float]]

# Each heading of 1.0's Features.csv, with "=" and today's where that differs.
_HEADINGS = """
    Min Max Mean SD Skew Kurtosis IEMG MAV MMAV=MMAV1 SSI VAR VOrder RMS WL LOG MFL AP
    Spectral_Flux=SFlx Max_Freq Twitch_Ratio Twitch_Index Twitch_Slope_Fast Twitch_Slope_Slow
    Spec_Centroid=SC Spec_Flatness=SFlt Spec_Spread=SS Spec_Decrease=SDec Spec_Entropy=SE
    Spec_Rolloff=SR Spec_Bandwidth=SB
"""


def _without_border(feature: Feature) -> Feature:
    """In 1.0 a bin at exactly the twitch frequency is neither slow nor fast."""

    def compute(s: Spectrum, options: Options) -> Any:
        others = s.f != options.twitch_freq
        return feature.compute(Spectrum(s.f[others], s.p[others]), options)

    return replace(feature, compute=compute)


_RECORDS = {pair.split("=")[0]: RECORDS[pair.split("=")[-1]] for pair in _HEADINGS.split()}
_RECORDS |= {"VAR": FEATURES["var"], "VOrder": FEATURES["vorder"]}  # 1.0 leaves the mean in.
_RECORDS |= {name: _without_border(_RECORDS[name]) for name in _RECORDS if "Twitch" in name}


def _notch(sampling_rate: Any, notch_vals: Any) -> Step:
    rate = steps.check_rate(sampling_rate)
    return steps.filters(steps.notch_designs(notch_vals, rate), rate, 0, causal=True)


def _bandpass(sampling_rate: Any, low: Any, high: Any) -> Step:
    rate = steps.check_rate(sampling_rate)
    return steps.filters([steps.bandpass_design((low, high), rate)], rate, 0, causal=True)


def _smooth(method: str, window_size: Any, sigma: Any = 1) -> Step:
    """A window that holds a missing sample gives NaN."""
    size, weights = check_count("window_size", window_size), None
    if method == "gauss":
        # Every second tap of a Gaussian twice as wide, which centres an even number of them too.
        weights = moving_average.gaussian(size - 1, 2 * check_positive("sigma", sigma))[::2]
        weights[(size - 1) // 2 : size // 2 + 1] = 1  # 1.0 puts both middle taps at the peak.
        weights /= weights.sum()

    def step(table: Table, name: Any) -> None:
        x = table.numbers(name)
        near_gap = steps.smoother("boxcar", size)(1.0 * ~np.isfinite(x), shortest=1) > 0
        smoothed = steps.smoother(method, size, weights)(x, shortest=1)
        table.columns[name] = np.where(near_gap, np.nan, smoothed)[0]

    return step


def _density(table: Table, name: Any, x: np.ndarray, rate: float) -> tuple[Spectrum, slice]:
    present = x[np.isfinite(x)]
    centred = x - present.mean() if present.size else x
    return spectra.density(table, name, centred, rate, hop=welch.hop_of)


def _spectrum(table: Table, name: Any, x: np.ndarray, rate: float) -> Spectrum:
    """Unlike 1.1, this divides by the peak before the lowest bins are cut."""
    whole, bins = _density(table, name, x, rate)
    return Spectrum(whole.f[bins.start :], spectra.normalized(whole.p)[bins.start :])


def _inputs(waveform: Table, envelope: Table, name: Any, rate: float) -> dict[str, Any]:
    """1.0 counts flux among the time-domain features, and so takes it from the smoothed signal."""
    estimate = partial(_spectrum, rate=rate)
    with or_nan(envelope) as given:
        given["spectrum"] = estimate(waveform, name, waveform.numbers(name))
        given["halves"] = halves(envelope, name, envelope.numbers(name), 0.5, estimate)
    return given


def EMG2PSD(Signal: Any, sr: float = 1000, normalize: bool = True) -> pd.DataFrame:
    """The spectrum of one column less its mean, as "Frequency", in hertz, and "Power".

    `Signal` is a Series, an array, a list, or a DataFrame with one signal.
    """
    rate, normalize = check_positive("sr", sr), check_flag("normalize", normalize)
    if np.ndim(Signal) == 1:
        Signal = pd.Series(Signal).to_frame("Signal")
    with table_of(Signal) as table:
        names = table.signals(None)
        if len(names) != 1:
            raise EmgError(f'Signal holds {len(names)} signals. Give one, such as Signal["EMG"].')
        whole, bins = _density(table, names[0], table.numbers(names[0]), rate)
    power = spectra.normalized(whole.p) if normalize else whole.p
    return pd.DataFrame({"Frequency": whole.f, "Power": power}).iloc[bins.start :].copy()


def _short_names(names: Sequence[str]) -> list[str]:
    """Bare file names, but relative paths for files that share one, so that none is lost."""
    counts = Counter(Path(name).name for name in names)
    if shared := [name for name, count in counts.items() if count > 1]:
        warn(
            f"{listing(shared)}: several files have this name, so they go by their relative paths."
        )
    return [name if Path(name).name in shared else Path(name).name for name in names]


def MapFiles(
    in_path: Folder, file_ext: str = "csv", expression: str | None = None
) -> dict[str, str]:
    """File name → full path of the files in a folder and its subfolders."""
    files = Selection(file_ext, expression, bare=True).matching(in_path)
    return dict(zip(_short_names(list(files)), files.values(), strict=True))


def ConvertMapFiles(
    fileObj: Folder | Mapping[str, str], file_ext: str = "csv", expression: str | None = None
) -> dict[str, str]:
    """`MapFiles` of a folder, or the entries of such a dict whose names `expression` matches."""
    if isinstance(fileObj, str | os.PathLike):
        return MapFiles(fileObj, file_ext, expression)
    if not isinstance(fileObj, Mapping):
        raise EmgError(f"fileObj is of the type {type(fileObj).__name__}. Give a folder or a dict.")
    selection = Selection(file_ext, expression, bare=True)
    return {name: path for name, path in fileObj.items() if selection.matches(name)}


def MapFilesFuse(filedirs: Sequence[Mapping[str, str]], names: Sequence[str]) -> pd.DataFrame:
    """Set results of `MapFiles` side by side, with a row for each file of the first."""
    return map_files_fuse(filedirs, names)


def ApplyNotchFilters(
    Signal: pd.DataFrame, col: str, sampling_rate: float, notch_vals: Notches
) -> pd.DataFrame:
    """A copy with a causal notch for each (Hz, Q) of `notch_vals`."""
    return changed_copy(Signal, col, _notch(sampling_rate, notch_vals))


def ApplyBandpassFilter(
    Signal: pd.DataFrame, col: str, sampling_rate: float, low: float, high: float
) -> pd.DataFrame:
    """A copy with `low` to `high` Hz kept, by a causal Butterworth filter of order 5."""
    return changed_copy(Signal, col, _bandpass(sampling_rate, low, high))


def ApplyFWR(Signal: pd.DataFrame, col: str) -> pd.DataFrame:
    """A copy with the absolute values."""
    return changed_copy(Signal, col, steps.rectify)


def ApplyBoxcarSmooth(Signal: pd.DataFrame, col: str, window_size: int) -> pd.DataFrame:
    """A copy with the moving mean of the absolute values.

    >>> ApplyBoxcarSmooth(pd.DataFrame({"EMG": [3, -3, 3, -3]}), "EMG", 3).EMG.tolist()
    [2.0, 3.0, 3.0, 2.0]
    """
    return changed_copy(Signal, col, _smooth("boxcar", window_size))


def ApplyRMSSmooth(Signal: pd.DataFrame, col: str, window_size: int) -> pd.DataFrame:
    """A copy with the moving root mean square."""
    return changed_copy(Signal, col, _smooth("rms", window_size))


def ApplyGaussianSmooth(
    Signal: pd.DataFrame, col: str, window_size: int, sigma: float = 1
) -> pd.DataFrame:
    """A copy with the Gaussian-weighted mean of the absolute values. `sigma` is in samples."""
    return changed_copy(Signal, col, _smooth("gauss", window_size, sigma))


def ApplyLoessSmooth(Signal: pd.DataFrame, col: str, window_size: int) -> pd.DataFrame:
    """A copy with the tricube-weighted mean of the absolute values."""
    return changed_copy(Signal, col, _smooth("loess", window_size))


def NotchFilterSignals(
    in_path: Folder,
    out_path: Folder,
    sampling_rate: float,
    notch: Notches,
    cols: Columns = None,
    expression: str | None = None,
    exp_copy: bool = False,
    file_ext: str = "csv",
) -> None:
    """`ApplyNotchFilters` on each file of a folder. `exp_copy` copies those that do not match."""
    stage = out_path, _notch(sampling_rate, notch)
    rewrite(in_path, [stage], cols, Selection(file_ext, expression, bare=True), exp_copy)


def BandpassFilterSignals(
    in_path: Folder,
    out_path: Folder,
    sampling_rate: float,
    low: float = 20,
    high: float = 450,
    cols: Columns = None,
    expression: str | None = None,
    exp_copy: bool = False,
    file_ext: str = "csv",
) -> None:
    """`ApplyBandpassFilter` on each file of a folder."""
    stage = out_path, _bandpass(sampling_rate, low, high)
    rewrite(in_path, [stage], cols, Selection(file_ext, expression, bare=True), exp_copy)


def SmoothFilterSignals(
    in_path: Folder,
    out_path: Folder,
    sampling_rate: float,
    window_size: int,
    cols: Columns = None,
    expression: str | None = None,
    exp_copy: bool = False,
    file_ext: str = "csv",
    method: str = "rms",
) -> None:
    """Smooth each file of a folder by "rms", "boxcar", "gauss" or "loess"."""
    method = "gauss" if method == "guass" else method  # The only spelling that 1.0.12 takes.
    stage = out_path, _smooth(check_choice("method", method, SMOOTHERS), window_size)
    rewrite(in_path, [stage], cols, Selection(file_ext, expression, bare=True), exp_copy)


def AnalyzeSignals(
    in_bandpass: Folder,
    in_smooth: Folder,
    out_path: Folder,
    sampling_rate: float,
    cols: Columns = None,
    expression: str | None = None,
    file_ext: str = "csv",
    short_name: bool = True,
) -> None:
    """Write Features.csv to `out_path`, with a row a file and 1.0's 30 features a column.

    Spectral features read `in_bandpass`; flux and the others read `in_smooth`. "File_ID" is the
    file's name, or without `short_name` its full path.
    """
    rate, out = steps.check_rate(sampling_rate), as_folder(out_path, "out_path")
    check_format(file_ext)
    selection = Selection(file_ext, expression, bare=True)
    waveforms, envelopes = selection.matching(in_bandpass), selection.matching(in_smooth)
    if odd := sorted(waveforms.keys() ^ envelopes.keys()):
        raise EmgError(
            f"{listing(odd)}: in only one of in_bandpass and in_smooth. Give both the same files."
        )
    if not waveforms:
        selection.warn_of_none(in_bandpass)
    names = _short_names(list(envelopes)) if short_name else list(envelopes.values())
    features = feature_rows(waveforms, envelopes, cols, rate, _RECORDS, _inputs)
    features.insert(0, "File_ID", names)
    write_features(features, out)
