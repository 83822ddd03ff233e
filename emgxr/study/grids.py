"""Where each electrode lies in its grid: from a maker's code, a table, or what the files say."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, listing, suggestion
from emgxr.formats.binary import ot_grids
from emgxr.formats.recording import Channel
from emgxr.formats.text.column_titles import keys, name_and_unit
from emgxr.study.labels import as_label
from emgxr.study.participants import as_frame

MILLIMETRES = {"mm": 1.0, "cm": 10.0, "m": 1000.0}
_TITLES = {
    "channel": ("channel", "channelname", "name", "electrode", "label"),
    "row": ("row",),
    "column": ("column", "col"),
    "x": ("x",),
    "y": ("y",),
    "grid": ("grid", "group", "array"),
    "spacing": ("spacing", "ied", "interelectrodedistance"),
}
_WIDEST = 1000
_NEEDED = 'Give it the columns "channel", "row" and "column", or "channel", "x" and "y".'


class Place(NamedTuple):
    row: int
    column: int
    grid: str = ""
    spacing: float | None = None  # Millimetres.


Places = dict[str, Place]
# For each channel, the other names that a table may know it by, each with its grid if need be.
Aliases = Mapping[str, Sequence[str | tuple[str, str]]]


def grid_coords(places: Places, channels: Sequence[str]) -> dict[str, xr.Variable]:
    """A channel that is on no grid has row and column -1."""
    if not places:
        return {}
    rows, columns, grids, spacings = zip(
        *(places.get(c, Place(-1, -1)) for c in channels), strict=True
    )
    coords = {
        "row": xr.Variable("channel", list(rows)),
        "column": xr.Variable("channel", list(columns)),
    }
    if any(spacings):
        coords["spacing"] = xr.Variable("channel", np.array(spacings, float), {"units": "mm"})
    if len({place.grid for place in places.values()}) > 1:
        coords["grid"] = schema.text_variable("channel", grids)
    return coords


def own_places(channels: Sequence[Channel]) -> dict[int, Place]:
    """By position, the places that a file gives, or that a grid's code in the names implies."""
    places = {
        k: Place(*c.place, c.grid or "", c.spacing) for k, c in enumerate(channels) if c.place
    }
    series: dict[tuple[str, str], list[int]] = defaultdict(list)
    for k, channel in enumerate(channels):
        if (
            not channel.place
            and len(channel.name) > 10
            and (code := ot_grids.code_in(channel.name))
        ):
            series[re.sub(r"\W*\d+\W*$", "", channel.name), code].append(k)
    for (name, code), members in series.items():
        if len(spots := ot_grids.places(code) or ()) == len(members):
            spacing = ot_grids.spacing(code)
            places |= {k: Place(*s, name, spacing) for k, s in zip(members, spots, strict=True)}
    return places


def agreed(places: set[Place]) -> Place:
    """One for a channel that several files put at the same row and column."""
    first = min(places, key=lambda place: place.grid)
    return first if len({p.spacing for p in places}) == 1 else first._replace(spacing=None)


def given_places(
    grid: Any, channels: Sequence[str], aliases: Aliases, encoding: str | None = None
) -> Places:
    """The places that the option `grid` gives these channels."""
    if codes := _codes(grid):
        return _by_codes(codes, channels)
    if isinstance(grid, np.ndarray | list | tuple) and not any(
        isinstance(r, Mapping) for r in grid
    ):
        name, places = "grid=", _by_picture(grid, channels)
    else:
        titles = [title for some in _TITLES.values() for title in some]
        name, frame = as_frame(grid, "grid", titles, encoding)
        places = _by_table(name, frame, channels, aliases)
    for spot, count in Counter(place[:3] for place in places.values()).items():
        if count > 1:
            both = listing(f'"{channel}"' for channel, place in places.items() if place[:3] == spot)
            raise EmgError(
                f"{name}: {both} are at the same row and column. If they are on different grids, "
                'name those in a column "grid".'
            )
    return places


def names_file(grid: Any) -> bool:
    return isinstance(grid, str | os.PathLike) and not _codes(grid)


def _codes(grid: Any) -> dict[str, str]:
    """The maker's code for each grid by its name, if that is what `grid` holds."""
    if isinstance(grid, str) and re.fullmatch(r"\w+(?:\s*,\s*\w+)*", grid):
        grid = re.split(r"\s*,\s*", grid)
    if isinstance(grid, list | tuple):
        grid = {str(k): code for k, code in enumerate(grid, 1)}
    if not isinstance(grid, Mapping) or not all(isinstance(code, str) for code in grid.values()):
        return {}
    return {str(name): code.upper() for name, code in grid.items()}


def _by_codes(codes: Mapping[str, str], channels: Sequence[str]) -> Places:
    places = []
    for name, code in codes.items():
        if not (spots := ot_grids.places(code)):
            raise EmgError(
                f'grid="{code}" is no code whose wiring is known. '
                f"{suggestion(code, ot_grids.CODES)} For another grid, give a table. {_NEEDED}"
            )
        places += [Place(*spot, name, ot_grids.spacing(code)) for spot in spots]
    if len(places) != len(channels):
        raise EmgError(
            f"grid=: {' and '.join(codes.values())} would have {len(places)} electrodes, and the "
            f"study has {len(channels)} channels. Give one code for each grid, and choose just "
            "their channels, in the connector's order, with channels=."
        )
    return dict(zip(channels, places, strict=True))


def _by_picture(rows: Any, channels: Sequence[str]) -> Places:
    """Rows of channels as they lie on the skin: names, or numbers that count them from 1."""
    if not len(rows) or not all(isinstance(row, np.ndarray | list | tuple) for row in rows):
        raise EmgError(f"grid=: this is neither rows of channels nor a table. {_NEEDED}")
    known = {str(k): name for k, name in enumerate(channels, 1)} | {c: c for c in channels}
    places: Places = {}
    for r, row in enumerate(rows):
        for c, label in enumerate(map(as_label, row)):
            if label and (label not in known or known[label] in places):
                raise EmgError(
                    f'grid=: "{label}" is there twice, or is no channel. Give names, or numbers '
                    f"from 1 to {len(channels)}, with None where there is no electrode."
                )
            if label:
                places[known[label]] = Place(r, c)
    return places


def _by_table(name: str, frame: pd.DataFrame, channels: Sequence[str], aliases: Aliases) -> Places:
    if not isinstance(frame.index, pd.RangeIndex) and "channel" not in frame:
        frame = frame.rename_axis("channel").reset_index()
    titled = {keys([name_and_unit(t)[0]])[0]: t for t in map(str, frame.columns)}
    found = {role: [titled[t] for t in some if t in titled] for role, some in _TITLES.items()}
    title = {role: some[0] for role, some in found.items() if some}
    if not ({"row", "column"} <= set(title) or {"x", "y"} <= set(title)):
        raise EmgError(f"{name}: this table does not say where the electrodes lie. {_NEEDED}")
    grids = list(map(as_label, frame[title["grid"]])) if "grid" in title else [""] * len(frame)
    if "channel" in title:
        rows = _rows_of(
            name, list(map(as_label, frame[title["channel"]])), grids, channels, aliases
        )
    elif len(frame) == len(channels):
        rows = {channel: k for k, channel in enumerate(channels)}
    else:
        raise EmgError(f"{name}: it has {len(frame)} rows for {len(channels)} channels. {_NEEDED}")
    numbers: dict[str, np.ndarray] = {
        role: _numbers(name, frame, title[role], scaled=role not in ("row", "column"))
        for role in ("row", "column", "x", "y", "spacing")
        if role in title
    }
    if "row" in title and "column" in title:
        return _as_counted(name, rows, grids, numbers)
    points = {c: (grids[k], numbers["x"][k], numbers["y"][k]) for c, k in rows.items()}
    if not (places := on_lattices(points, 1.0, least=1)):
        raise EmgError(f'{name}: its x and y lie on no even grid. Give "row" and "column" instead.')
    return places


def _rows_of(
    name: str, labels: list[str], grids: list[str], channels: Sequence[str], aliases: Aliases
) -> dict[str, int]:
    """Each channel's row. A table may go by the study's names, other names, or numbers from 1."""
    pairs = list(zip(labels, grids, strict=True))
    counts = Counter([*labels, *pairs])
    row: dict[Any, int] = {
        key: k for k, pair in enumerate(pairs) for key in (pair, pair[0]) if counts[key] == 1
    }
    names = {c: [key for key in (c, *aliases.get(c, ())) if key in row] for c in channels}
    rows = {channel: row[some[0]] for channel, some in names.items() if some}
    if not rows and sorted(labels) == sorted(str(k + 1) for k in range(len(channels))):
        rows = {channel: row[str(k)] for k, channel in enumerate(channels, 1)}
    if twice := [channel for channel in channels if counts[channel] > 1 and channel not in rows]:
        raise EmgError(f'{name} has several rows for "{twice[0]}". Keep one a channel.')
    if not rows:
        raise EmgError(
            f"{name}: its channels ({listing(labels, 3)}) are none of the study's "
            f'({listing(channels, 3)}). Put the study\'s names in a column "channel".'
        )
    return rows


def _numbers(name: str, frame: pd.DataFrame, title: str, *, scaled: bool) -> np.ndarray:
    """A column's numbers, with lengths in millimetres."""
    texts = [as_label(cell) for cell in frame[title]]
    unit = name_and_unit(title)[1] or frame.attrs.get("units", {}).get(title, "")
    values = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").to_numpy(float)
    for text, value in zip(texts, values, strict=True):
        if not np.isfinite(value) and text.lower() not in ("", "n/a", "na", "nan"):
            raise EmgError(f'{name}, column "{title}": "{text[:40]}" is not a number. Mend it.')
    return values * MILLIMETRES.get(unit, 1.0) if scaled else values


def _as_counted(
    name: str, rows: Mapping[str, int], grids: list[str], numbers: Mapping[str, np.ndarray]
) -> Places:
    places = {}
    for channel, k in rows.items():
        row, column = numbers["row"][k], numbers["column"][k]
        if np.isnan(row) or np.isnan(column) or row == column == -1:
            continue
        if not all(n.is_integer() and 0 <= n < _WIDEST for n in (row, column)):
            raise EmgError(
                f'{name}: "{channel}" is at row {row:g} and column {column:g}. Count electrodes '
                'in whole numbers from 0, or give millimetres as "x" and "y".'
            )
        spacing = float(numbers["spacing"][k]) if "spacing" in numbers else 0.0
        places[channel] = Place(int(row), int(column), grids[k], spacing if spacing > 0 else None)
    return places


def on_lattices(
    points: Mapping[str, tuple[str, float, float]], millimetres: float | None, least: int = 4
) -> Places:
    """Places from each channel's grid, x and y, for those grids whose electrodes are evenly set.

    Columns count along x and rows along y. `millimetres` is the length of their unit, if known.
    """
    grids: dict[str, dict[str, tuple[float, float]]] = defaultdict(dict)
    for channel, (grid, x, y) in points.items():
        if np.isfinite([x, y]).all():
            grids[grid][channel] = (x, y)
    places: Places = {}
    for grid, own in grids.items():
        (columns, across), (rows, along) = map(_counted, np.array(list(own.values())).T)
        if columns is None or rows is None or len(own) < least:
            continue
        spots = list(zip(rows, columns, strict=True))
        if len(set(spots)) == len(own) > (max(rows) + 1) * (max(columns) + 1) / 2:
            steps = [step for step in (across, along) if step]
            even = millimetres and steps and max(steps) < 1.01 * min(steps)
            spacing = round(steps[0] * (millimetres or 0), 6) if even else None
            places |= {c: Place(*s, grid, spacing) for c, s in zip(own, spots, strict=True)}
    return places


def _counted(values: np.ndarray) -> tuple[list[int] | None, float]:
    """Each value as a count of one step from the least, if there is such a step, and the step."""
    span, gaps = float(np.ptp(values)), np.diff(np.unique(values))
    if not span:
        return [0] * len(values), 0.0
    step = span / round(span / gaps[gaps > span / _WIDEST].min(initial=span))
    counts = (values - values.min()) / step
    even = abs(counts - np.rint(counts)).max() < 0.1
    return np.rint(counts).astype(int).tolist() if even else None, step
