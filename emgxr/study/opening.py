"""Opening a study."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from emgxr.record.operations import operation
from emgxr.study.assembly import Chunks, build_study
from emgxr.study.discovery import StudyPath
from emgxr.study.from_store import names_store, open_stored
from emgxr.study.survey import survey


@operation("Loading and saving", takes=())
def open_study(
    path: StudyPath,
    *,
    layout: str | None = None,
    match: str | re.Pattern[str] | None = None,
    sampling_rate: float | None = None,
    channels: Sequence[str] | Mapping[Any, str] | str | None = None,
    aux: Sequence[str] | Mapping[Any, str] | str | None = None,
    envelope: bool = False,
    encoding: str | None = None,
    sheet: Sequence[str] | str | int | None = None,
    grid: Any = None,
    resample: float | None = None,
    participants: Any = None,
    chunks: Chunks = None,
    on_error: str = "raise",
) -> xr.Dataset:
    r"""Open a folder of recordings as one study: a Dataset of participant × trial × channel × time.

    Opening is quick, since samples are read only when a result needs them. To see how each file
    was understood, run ``emgxr info`` on the folder.

    - `path` is a folder, a BIDS dataset, one file, a list of files or a saved study, on disk or at
      an fsspec URL. Each subfolder is a participant, or each file if there are no subfolders.
    - `layout` says what the parts of each path mean: ``"{participant}/{session}/{task}.csv"``.
    - `match` opens only the files whose path, written with ``/``, fits a regular expression.
    - `sampling_rate` is in hertz. Give it for files without a rate, or with uneven time stamps.
    - `channels` names the EMG columns, or is ``"all"``. A mapping renames them, from the file's
      name to yours: ``{"4": "zyg", "Tibialis anterior": "TA"}``. By default they are found from
      each column's samples, name, type and unit, and a warning says what was left out.
    - `aux` names columns to keep beside the EMG, such as triggers, labels or force, in a list or a
      mapping. Each becomes a variable of its own, which no step filters.
    - ``envelope=True`` says that the files hold envelopes. They load as `envelope`, not `signal`.
    - `encoding`, such as ``"gbk"``, is for names that are not written in UTF-8.
    - `sheet` picks a workbook's sheet, or several. By default each sheet of EMG is a trial.
    - `grid` says where the electrodes lie: a maker's code such as ``"GR08MM1305"``, or a table.
      It gives the coords `row`, `column` and `spacing`.
    - `resample` brings every recording to one rate. Without it, mixed rates are an error.
    - `participants` is a table with a row for each person. Its columns become coords.
    - `chunks` is how many samples are computed at a time, or a mapping of dims to sizes.
    - ``on_error="skip"`` goes on past unreadable files. The coord `error` then gives the reason.

    The study has `signal` in the files' unit, and `valid` if they mark bad samples. Each recording
    has the coords `source`, `duration` and `start` (seconds), and shorter ones end in NaN.
    ``attrs["opening"]`` records these options.

    >>> import emgxr, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for name in ("P10", "P2"):
    ...         rows = "".join(f"{k / 1000},{k % 7}\n" for k in range(500))
    ...         _ = pathlib.Path(folder, f"{name}.csv").write_text("Time,biceps\n" + rows)
    ...     study = emgxr.open_study(folder)
    >>> study.participant.values.tolist(), study.duration.values.tolist()
    (['P2', 'P10'], [0.5, 0.5])
    """
    options: dict[str, Any] = {
        "layout": layout,
        "match": match,
        "sampling_rate": sampling_rate,
        "channels": channels,
        "aux": aux,
        "envelope": envelope,
        "encoding": encoding,
        "sheet": sheet,
        "grid": grid,
        "resample": resample,
        "participants": participants,
        "on_error": on_error,
    }
    if names_store(path):
        return open_stored(path, chunks=chunks, **options)
    return build_study(survey(path, **options), chunks=chunks)
