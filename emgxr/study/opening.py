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
    r"""Open recordings as one lazy Dataset, participant × [trial ×] channel × time.

    Files are only indexed now. Each chunk reads its own part of its own file when it is computed.

    - `path` is a folder, a BIDS root, one file, a list of files, or a saved study, each of which
      may be an fsspec URL. The first folder names the participant; in a flat folder, the file does.
    - `layout` names the dims outright, as in ``"{participant}/{session}/{task}.csv"``.
    - `match` is a regular expression, searched in each relative path, which is written with ``/``.
    - `sampling_rate` is in hertz, for files that give none. A file that contradicts it is an error.
    - `channels` lists the names to load, or is ``"all"``. By default they are those that each file
      marks as EMG, or all if it marks none.
    - `resample` is a rate to bring every recording to. Without it, mixed rates are an error.
    - `participants` is a table with a row for each, whose columns become coords.
    - `chunks` is the samples in a chunk along time, or a mapping of dims to sizes.
    - With ``on_error="skip"``, what cannot be read is NaN, and the coord `error` gives the reason.

    The result has `signal` in the files' unit, `valid` if they have masks, and for each recording
    the coords `source`, `duration` and `start` (seconds). Shorter recordings end in NaN.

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
