"""The steps on whole folders.

Each takes the CSV files under `in_path` whose relative path `expression` matches from its start,
and writes them under `out_path` in the same tree. `column_names` is by default every column but
"Time" and the masks. `copy_unmatched` copies the other files as they are.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, TypeVar, cast

from emgxr.compat.emgflow import steps
from emgxr.compat.emgflow.paths import stage_folders
from emgxr.compat.emgflow.stage_folders import Folder, Selection, rewrite
from emgxr.errors import EmgError, check_flag

F = TypeVar("F", bound=Callable[..., Any])
Columns = Sequence[str] | None

_BAND = (20, 450)


def notch_filter_signals(
    in_path: Folder,
    out_path: Folder,
    column_names: Columns = None,
    sampling_rate: float = 1000.0,
    notch_vals: Sequence[tuple[float, float]] = [(60, 5)],
    min_segment: float = 30.0,
    expression: str | None = None,
    copy_unmatched: bool = False,
    file_ext: str = "csv",
) -> None:
    """`apply_notch_filters` on each file of a folder."""
    stage = out_path, steps.notch(sampling_rate, notch_vals, min_segment)
    rewrite(in_path, [stage], column_names, Selection(file_ext, expression), copy_unmatched)


def bandpass_filter_signals(
    in_path: Folder,
    out_path: Folder,
    column_names: Columns = None,
    sampling_rate: float = 1000.0,
    passband_edges: tuple[float, float] = (20.0, 450.0),
    min_segment: float = 30.0,
    expression: str | None = None,
    copy_unmatched: bool = False,
    file_ext: str = "csv",
) -> None:
    """`apply_bandpass_filter` on each file of a folder."""
    stage = out_path, steps.bandpass(sampling_rate, passband_edges, min_segment)
    rewrite(in_path, [stage], column_names, Selection(file_ext, expression), copy_unmatched)


def rectify_signals(
    in_path: Folder,
    out_path: Folder,
    column_names: Columns = None,
    expression: str | None = None,
    copy_unmatched: bool = False,
    file_ext: str = "csv",
) -> None:
    """`apply_rectify` on each file of a folder."""
    stage = out_path, steps.rectify
    rewrite(in_path, [stage], column_names, Selection(file_ext, expression), copy_unmatched)


def screen_artefact_signals(
    in_path: Folder,
    out_path: Folder,
    column_names: Columns = None,
    sampling_rate: float = 1000.0,
    method: str = "hampel",
    window_ms: float = 100.0,
    n_sigma: float = 10.0,
    min_segment: float = 30.0,
    expression: str | None = None,
    copy_unmatched: bool = False,
    file_ext: str = "csv",
) -> None:
    """`apply_screen_artefacts` on each file of a folder."""
    stage = out_path, steps.screen(sampling_rate, method, window_ms, n_sigma, min_segment)
    rewrite(in_path, [stage], column_names, Selection(file_ext, expression), copy_unmatched)


def fill_missing_signals(
    in_path: Folder,
    out_path: Folder,
    column_names: Columns = None,
    sampling_rate: float = 1000.0,
    method: str = "pchip",
    max_segment: float = 500.0,
    expression: str | None = None,
    copy_unmatched: bool = False,
    file_ext: str = "csv",
) -> None:
    """`apply_fill_missing` on each file of a folder."""
    stage = out_path, steps.fill(sampling_rate, method, max_segment)
    rewrite(in_path, [stage], column_names, Selection(file_ext, expression), copy_unmatched)


def smooth_signals(
    in_path: Folder,
    out_path: Folder,
    column_names: Columns = None,
    sampling_rate: float = 1000.0,
    method: str = "rms",
    window_ms: float = 50.0,
    sigma: float = 1.0,
    min_segment: float = 30.0,
    expression: str | None = None,
    copy_unmatched: bool = False,
    file_ext: str = "csv",
) -> None:
    """Smooth each file of a folder by "rms", "boxcar", "gauss" or "loess"."""
    stage = out_path, steps.smooth(sampling_rate, method, window_ms, sigma, min_segment)
    rewrite(in_path, [stage], column_names, Selection(file_ext, expression), copy_unmatched)


def _also_in_older_order(function: F) -> F:
    """Before `column_names` came second, the rate did, and all that follows it came one sooner."""

    @functools.wraps(function)
    def either(*given: Any, **named: Any) -> Any:
        if len(given) > 1 and isinstance(given[1], Real):
            given = given[0], named.pop("column_names", None), *given[1:]
        return function(*given, **named)

    return cast(F, either)


@_also_in_older_order
def clean_signals(
    path_names: Mapping[str, Folder],
    column_names: Columns = None,
    sampling_rate: float = 1000.0,
    notch_f0: float = 60.0,
    do_screen: bool = False,
    do_fill: bool = True,
    do_smooth: bool = True,
    file_ext: str = "csv",
) -> None:
    """Notch, band-pass, rectify, and perhaps screen, fill and smooth, the files of "raw".

    Each step has its defaults, and writes its own folder of `path_names`. The older order,
    ``clean_signals(path_names, 2000, 50)``, works too.
    """
    if steps.check_rate(sampling_rate) <= 2 * _BAND[1]:
        raise EmgError(
            f"sampling_rate={sampling_rate:g} is too low for the band of clean_signals, which ends "
            f"at {_BAND[1]} Hz. Call the steps one by one, with lower passband_edges."
        )
    chain = {
        "notch": steps.notch(sampling_rate, [(notch_f0, 5)], 30),
        "bandpass": steps.bandpass(sampling_rate, _BAND, 30),
        "fwr": steps.rectify,
    }
    if check_flag("do_screen", do_screen):
        chain["screened"] = steps.screen(sampling_rate, "hampel", 100, 10, 30)
    if check_flag("do_fill", do_fill):
        chain["filled"] = steps.fill(sampling_rate, "pchip", 500, strict=False)
    if check_flag("do_smooth", do_smooth):
        chain["smoothed"] = steps.smooth(sampling_rate, "rms", 50, None, 30)
    folders = stage_folders(path_names, "raw", *chain)
    stages = [(folders[stage], step) for stage, step in chain.items()]
    rewrite(folders["raw"], stages, column_names, Selection(file_ext), without=folders.values())
