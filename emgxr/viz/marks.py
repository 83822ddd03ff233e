"""Tables of events and bursts, sorted into the rows of a plot."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from emgxr.errors import EmgError, EmgWarning, warn
from emgxr.events.argument import as_table, resolve
from emgxr.events.matching import match_events
from emgxr.viz.labels import Place, as_text


def marks_by_row(
    ds: xr.Dataset, given: Any, name: str, rows: Sequence[Place]
) -> list[pd.DataFrame]:
    """For each row, the `onset`, `offset` and `label` of what the option `name` holds for it."""
    nothing = [pd.DataFrame(columns=["onset", "offset", "label"])] * len(rows)
    if given is None or (isinstance(given, pd.DataFrame | list) and not len(given)):
        return nothing
    if "epoch" in ds.coords:
        raise EmgError(
            f"{name}= gives times in whole recordings, and those of epochs count from their event. "
            "Mark them on the study before it is cut."
        )
    # Triggers that are named, and times on a file's own clock, are found in the study itself.
    by_study = (isinstance(given, Mapping) and "onset" not in given) or "clock" in getattr(
        given, "columns", ()
    )
    table = resolve(ds, given).table if by_study else as_table(given)
    if name == "bursts" and not {"offset", "duration"} & set(table):
        raise EmgError('bursts= has no column "offset". Give the table that find_bursts returns.')
    try:
        with warnings.catch_warnings():
            # A table for the whole study is what people have, and a plot shows a part of it.
            warnings.filterwarnings("ignore", ".*match nothing in this study", EmgWarning)
            matches = match_events(ds, table)
    except EmgError as error:
        warn(f"Nothing of {name}= is drawn. {error}")
        return nothing
    ends = table.get("offset", table["onset"] + table.get("duration", 0))
    labels = [as_text(label) for label in table["label"]] if "label" in table else ""
    marks = pd.DataFrame({"onset": table["onset"], "offset": ends, "label": labels})
    lines = np.arange(matches.line_count).reshape(tuple(matches.sizes.values()))
    return [
        marks.iloc[matches.events[matches.lines == lines[tuple(row[d] for d in matches.sizes)]]]
        for row in rows
    ]
