"""Raw windows, and arrays for a classifier."""

import itertools
import json
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from emgxr import schema
from emgxr.chunks.computing import compute
from emgxr.errors import EmgError, check_choice, listing, suggestion, warn
from emgxr.features.sliding import EachWindow, Windows
from emgxr.features.window_labels import CHANGES, window_coords
from emgxr.features.wording import window_words
from emgxr.record.operations import Step, operation
from emgxr.timeaxis import Labelled, sampling_rate, time_coords

# The dims that lie within one example, in the order that X has them.
_ACROSS = ("channel", "pair", "lag")
_ALONG = ("phase", "feature", "frequency", "percent", "time")


def _windows_words(step: Step) -> str:
    return f"The recordings were cut into {window_words(step)}."


@operation("Features and checks", sentence=_windows_words)
def windows(ds: xr.Dataset, window: float, step: float | None = None) -> xr.Dataset:
    """Cut the EMG into raw windows, as for a neural network: ... × window × channel × time.

    They are the windows that `extract_features` measures with the same `window` and `step`, in
    seconds. `window` gives each one's centre, and `time` counts from its first sample. Labels,
    such as the gesture, become coords with their value at the centre. Other aux signals are cut
    like the EMG. Past the end of a shorter recording the windows are NaN. Filter before cutting.

    >>> import emgxr
    >>> cut = emgxr.windows(emgxr.simulate(), 0.2, 0.1)
    >>> dict(cut.signal.sizes)
    {'participant': 3, 'window': 99, 'channel': 2, 'time': 400}
    """
    schema.check_study(ds)
    ds, where = schema.with_mask(ds), Windows.of(ds, window, step)
    timed = [str(name) for name, array in ds.data_vars.items() if "time" in array.dims]
    labels = [name for name in schema.aux_names(ds) if schema.holds_codes(ds[name])]
    waveforms = [name for name in timed if name not in labels]
    coords = window_coords(ds, where, but=waveforms)
    ends = xr.Variable("window", where.starts(np.arange(where.count)) + where.size)
    duration = xr.Variable((), where.size / where.rate).where(schema.lengths(ds) >= ends)
    duration.attrs = {"units": "s"}
    cut = ds.drop_dims("time").assign({name: _cut(ds, name, where) for name in waveforms})
    cut = cut.assign_coords(coords | {"duration": duration})
    cut = cut.assign_coords(time_coords(where.size, where.rate))
    return schema.with_step(cut, "windows", {"window": where.window, "step": where.step})


def _cut(ds: xr.Dataset, name: str, where: Windows) -> xr.Variable:
    whole = ds.variables[name]
    kernel = EachWindow(where, partial(_samples, where), where.size, True)
    parts = kernel.over(ds, [name], "windows", "time")
    parts = parts == 1 if whole.dtype == bool else parts
    parts.attrs = dict(whole.attrs)
    return parts.transpose(..., "window", "channel", "time", missing_dims="ignore")


def _samples(where: Windows, starts: np.ndarray, places: np.ndarray, x: np.ndarray) -> np.ndarray:
    return where.cut(x, places)


@operation("Features and checks", takes=("study", "result"), lazy=False)
def to_arrays(
    obj: Labelled, label: str, *, on: str | None = None, across: str | Sequence[str] | None = None
) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
    """Give `X`, `y` and `rows` for scikit-learn or PyTorch, with one row a window or epoch.

    From a cube, `X` is rows × columns, with each channel's features in turn; ``rows.attrs`` has
    the columns' names. From `windows` or epochs it is rows × channel × time, of `signal` unless
    `on` says "envelope". `y` holds `label`, which names a coord or an aux variable. `rows` is a
    DataFrame that says whose each row is, so that you can keep people apart when you validate.

    Windows in which the label changes, and rows with NaN, are left out, and a warning says how
    many. A continuous label such as force is taken at the centre, and may change. `across` names
    the dims of the electrodes, if that is not "channel".

    >>> import emgxr, numpy as np
    >>> study = emgxr.simulate().assign_coords(gesture=("time", np.repeat([0, 1], 10_000)))
    >>> X, y, rows = emgxr.to_arrays(emgxr.extract_features(study, "hudgins", window=1), "gesture")
    >>> X.shape, y[3:7], rows.attrs["columns"][:2]
    ((30, 8), array([0, 0, 1, 1]), ['EMG1 mav', 'EMG1 wl'])
    """
    values = _values(obj, on)
    inner = _inner_dims(values, across)
    outer = {dim: size for dim, size in values.sizes.items() if dim not in inner}
    coords = {
        str(name): coord.variable.to_base_variable()
        for name, coord in values.coords.items()
        if set(coord.dims) <= set(outer) and name not in ("duration", "error", "start")
    }
    coords |= _label_of(obj, label, coords, outer)
    data, coords = compute("Gathering the rows", values.variable, coords)
    values = _defined(values.copy(deep=False, data=data.values))
    x = values.transpose(*outer, *inner).values
    x = x.reshape(-1, *x.shape[len(outer) :])
    table = {dim: xr.Variable(dim, np.arange(size)) for dim, size in outer.items()} | coords
    rows = pd.DataFrame({n: v.set_dims(outer).values.ravel() for n, v in table.items()})

    keep, left_out = _usable(x, rows, label, _is_label(coords[label], rows, label), values, inner)
    rows = rows[keep].drop(columns=CHANGES.format(label), errors="ignore").reset_index(drop=True)
    rows[label] = _typed(rows[label], coords[label].attrs)
    rows.attrs = {"steps": obj.attrs.get("steps", "[]"), "left_out": left_out}
    x = x if keep.all() else x[keep]
    if not {"time", "percent", "frequency"} & set(inner):
        rows.attrs["columns"] = _column_names(values, inner)
        x = x.reshape(len(x), -1)
    return np.require(x, float, ["C", "W"]), rows[label].to_numpy(copy=True), rows


def _values(obj: Labelled, on: str | None) -> xr.DataArray:
    if isinstance(obj, xr.Dataset) and (held := [n for n in schema.WAVEFORMS if n in obj]):
        values = obj[held[0] if on is None else check_choice("on", on, held)]
    elif isinstance(obj, xr.DataArray):
        values = obj
    else:
        raise EmgError(
            f"to_arrays cannot take this {type(obj).__name__}. Give it what extract_features, "
            "windows or epoch returns."
        )
    if empty := [dim for dim, size in values.sizes.items() if size == 0]:
        raise EmgError(f'This has no "{empty[0]}" left. Check how it was selected.')
    return values


def _defined(values: xr.DataArray) -> xr.DataArray:
    """Without features that have no value at all, as "flux" in short windows: no row would stay."""
    if "feature" not in values.dims:
        return values
    known = values.variable.notnull().any([dim for dim in values.dims if dim != "feature"]).values
    if known.all() or not known.any():
        return values
    warn(f"{listing(values['feature'].values[~known])}: NaN in every row, so left out of X.")
    return values.isel(feature=known)


def _inner_dims(values: xr.DataArray, across: str | Sequence[str] | None) -> list[Hashable]:
    dims = [str(dim) for dim in values.dims]
    if across is None and not set(_ACROSS) & {*values.dims, *values.coords}:
        raise EmgError(
            'This has no "channel", so each muscle could become a row of its own. Give across= '
            f"the dim of the muscles, one of {listing(dims)}, or across=[] if there is none."
        )
    named = [across] if isinstance(across, str) else across
    electrodes = _ACROSS if named is None else [check_choice("across", dim, dims) for dim in named]
    return [dim for dim in dict.fromkeys((*electrodes, *_ALONG)) if dim in dims]


def _label_of(
    obj: Labelled, label: str, coords: dict[str, xr.Variable], outer: dict[Hashable, int]
) -> dict[str, xr.Variable]:
    """What `coords` lacks of the label, which may still lie along the time of each row."""
    if isinstance(label, str) and label in coords:
        return {}
    variables = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
    timed = {
        str(name): variable
        for name, variable in variables.items()
        if set(variable.dims) - set(outer) == {"time"} and name != "time"
    }
    if not isinstance(label, str) or label not in timed:
        known = [name for name in (*coords, *timed) if not name.endswith(CHANGES.format(""))]
        raise EmgError(
            f"label={label!r} is no label of these rows. {suggestion(label, known)} A column of "
            "the files must be opened with aux=, and reaches a cube only with window=."
        )
    if not {"window", "epoch"} & {*obj.dims, *obj.coords}:
        raise EmgError(
            f'"{label}" changes along time, and these are whole recordings. Cut them first, with '
            "windows or with extract_features(window=...)."
        )
    variable = timed[label].to_base_variable()
    centre = variable.isel(time=variable.sizes["time"] // 2)
    return {label: centre, CHANGES.format(label): (variable != centre).any("time")}


def _is_label(label: xr.Variable, rows: pd.DataFrame, name: str) -> bool:
    """Whether it names classes. Whole numbers that mostly hold still do, whatever their kind."""
    if schema.holds_codes(label) or CHANGES.format(name) not in rows:
        return True
    known = rows[rows[name].notna()]
    return bool((known[name] % 1 == 0).all() and known[CHANGES.format(name)].mean() < 0.9)


def _usable(
    x: np.ndarray,
    rows: pd.DataFrame,
    label: str,
    classes: bool,
    values: xr.DataArray,
    inner: list[Hashable],
) -> tuple[np.ndarray, dict[str, int]]:
    """The rows to keep, and how many are left out for each reason. Padding does not count."""
    lacking = ~np.isfinite(x).reshape(len(x), -1)
    left = ~(lacking.all(1) & _absent(values, inner))
    total, changes = int(left.sum()), rows.get(CHANGES.format(label), False)
    reasons = {
        "changing": (np.asarray(changes, bool) & classes, f'in which "{label}" changes'),
        "unlabelled": ((rows[label].isna() | rows[label].eq("")).to_numpy(), f'without "{label}"'),
        "missing": (lacking.any(1), "with NaN"),
    }
    counts, texts = {}, []
    for reason, (hit, words) in reasons.items():
        counts[reason] = int((left & hit).sum())
        if counts[reason]:
            worst = _most_lacking(x[left & hit], values, inner) if reason == "missing" else ""
            texts.append(f"{counts[reason]:,} {words}{worst}")
        left = left & ~hit
    if not left.any():
        raise EmgError(
            f"None of the {total:,} rows is left: {', '.join(texts) or 'all are absent'}. Leave "
            "out such features and channels, or give a shorter window."
        )
    if texts:
        warn(f"{total - left.sum():,} of {total:,} rows were left out: {', '.join(texts)}.")
    return left, counts


def _absent(values: xr.DataArray, inner: list[Hashable]) -> np.ndarray:
    """The rows that are padding: absent or rejected recordings, and windows past an end."""
    outer = {dim: size for dim, size in values.sizes.items() if dim not in inner}
    if "duration" not in values.coords:
        return np.zeros(1, bool)
    duration = schema.known(values, "duration")
    absent = duration.isnull() | ((duration == 0) & ("epoch" not in values.coords))
    size = (schema.steps_of(values) or [{}])[-1].get("window")
    if size and "window" in values.coords and "time" not in values.dims:
        # A window's samples lie within one sample of its nominal times.
        rate = values.attrs.get("sampling_rate") or sampling_rate(values)
        absent = absent | (values["window"].variable + size / 2 > duration - 0.999 / rate)
    absent = absent.all([dim for dim in absent.dims if dim not in outer])
    return absent.set_dims(outer).values.ravel()


def _most_lacking(x: np.ndarray, values: xr.DataArray, inner: list[Hashable]) -> str:
    """Such as " (most in channel 3, feature sampen)", for what stands out."""
    named = []
    for axis, dim in enumerate(inner, 1):
        counts = (~np.isfinite(np.moveaxis(x, axis, 0))).reshape(x.shape[axis], -1).sum(1)
        worst = values[dim].values[counts > 0.5 * counts.max()]
        if dim not in ("time", "percent", "frequency") and worst.size < counts.size:
            named.append(f"{dim} {listing(worst, 4)}")
    return f" (most in {'; '.join(named)})" if named else ""


def _typed(labels: pd.Series, attrs: dict[Any, Any]) -> pd.Series:
    """Codes as their texts if they have any, and else as whole numbers."""
    if labels.dtype.kind != "f" or (labels % 1).any() or (abs(labels) > 2**53).any():
        return labels
    codes = labels.astype(np.int64)
    return codes.map(dict(enumerate(json.loads(attrs["labels"])))) if "labels" in attrs else codes


def _column_names(values: xr.DataArray, inner: list[Hashable]) -> list[str]:
    labels = [values[dim].values.tolist() for dim in inner]
    return [" ".join(map(str, names)) for names in itertools.product(*labels)]
