"""The mean of each condition, with the number of trials behind it."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, suggestion, warn
from emgxr.experiment import trials
from emgxr.experiment.epoch_axis import By
from emgxr.experiment.rejection import tallied
from emgxr.experiment.trials import ALONG, Result
from emgxr.record.operations import Step, operation
from emgxr.record.wording import joined
from emgxr.selection import as_labels
from emgxr.timeaxis import Labelled


def _average_words(step: Step) -> str:
    over = joined([f"{dim}s" for dim in as_labels(step.get("over") or "trial")])
    by = ["condition" if name == "label" else name for name in as_labels(step.get("by", "label"))]
    return f"Means were taken across {over}{', for each ' * bool(by)}{joined(by)}."


@operation("Experiments", takes=("study", "result"), sentence=_average_words)
def average(obj: Result, by: By = "label", *, over: By = None) -> Result:
    """Give each participant's mean for each condition, with the number of trials behind it.

    It takes epochs, cycles, or a result such as the cube. `by` names the coords that tell
    conditions apart, and each becomes a dim in place of `epoch` or `cycle`. With ``by=[]`` there
    is one mean. `over` names the dims to average instead, such as ``["trial", "epoch"]`` to pool
    blocks, or "participant" for a grand mean. Missing and rejected trials take no part. The coord
    `count` says how many did, and after `reject`, `n_rejected` how many were dropped.

    From the table of `find_bursts` it gives a table: the mean of each trial's first `burst`, of its
    second, and so on.

    >>> import emgxr
    >>> events = {"onset": [0, 0.2, 0.4], "label": ["a", "b", "a"]}
    >>> epochs = emgxr.epoch(emgxr.from_array([1.0, 1, 7, 7, 3, 3], 10), events, 0, 0.2)
    >>> means = emgxr.average(emgxr.extract_features(epochs, "mean")).squeeze()
    >>> means.values, means["count"].values
    (array([2., 7.]), array([2, 1]))
    """
    names = [] if by is None else list(dict.fromkeys(as_labels(by)))
    if isinstance(obj, pd.DataFrame) and "peak_db" in obj:
        return _of_bursts(obj, names, over)
    trials.check_labelled(obj, "average")
    names = [] if names == ["label"] and "label" not in obj.coords else names
    usable = [name for name, coord in obj.coords.items() if not set(coord.dims) & set(ALONG)]
    for name in names:
        if name not in usable:
            raise EmgError(f"by= names {name!r}, which is no coord. {suggestion(name, usable)}")
    dims = _over(obj, names, over)
    _warn_if_unmatched(obj, dims)
    # A coord that none of those dims runs along tells its conditions apart already.
    groups = _Groups(obj, [name for name in names if set(obj[name].dims) & set(dims)], dims)
    variables = {
        name: variable
        for name, variable in trials.variables_of(obj).items()
        if name in (*schema.WAVEFORMS, "valid") or variable.attrs.get("kind") != "codes"
        if variable.dtype.kind in "fiub" or not set(variable.dims) & set(dims)
    }
    floats = [v for v in variables.values() if v.dtype.kind == "f" and set(v.dims) >= set(dims)]
    if not floats:
        raise EmgError(f"Nothing here holds numbers along {joined(dims)}. Check over=.")
    main = obj[trials.waveform_of(obj)].variable if trials.has_waveform(obj) else floats[0]  # type: ignore[arg-type]
    means = {name: _mean(name, variable, main, groups) for name, variable in variables.items()}

    kept = obj.coords.to_dataset().drop_dims(dims, errors="ignore")
    coords = kept.drop_vars(["count", "n_rejected"], errors="ignore").coords
    result: Any = (
        xr.Dataset(means, coords, obj.attrs)
        if isinstance(obj, xr.Dataset)
        else xr.DataArray(means[obj.name], name=obj.name)
        .assign_coords(groups.labels)
        .assign_coords(coords)
    )
    result = result.assign_coords(
        groups.labels | _counts(obj, main, groups) | _durations(obj, groups)
    )
    result = result.assign_attrs(tallied(obj).attrs)
    return schema.with_step(result, "average", {"by": names, "over": dims})


def _over(obj: Labelled, names: list[str], over: By) -> list[str]:
    usable = [str(dim) for dim in obj.dims if dim not in ("time", "percent", "feature")]
    if over is not None:
        dims = list(dict.fromkeys(as_labels(over)))
        for dim in dims:
            if dim not in usable:
                raise EmgError(f"over= names {dim!r}, which is no dim. {suggestion(dim, usable)}")
    elif own := trials.trial_dim(obj):
        dims = [own]
    else:
        dims = [
            str(obj[name].dims[-1]) for name in names if obj[name].ndim and name not in obj.dims
        ]
    if not dims:
        raise EmgError(
            "There are no epochs or cycles to average. Cut the study first, or name a dim with "
            f"over=. {suggestion('', usable)}"
        )
    return list(dict.fromkeys(dims))


def _of_bursts(table: pd.DataFrame, by: list[str], over: By) -> pd.DataFrame:
    places = list(table.columns[: list(table).index("onset")])
    by = [name for name in by if name != "label" or name in places]
    dims = [n for n in ("epoch", "cycle") if n in places] if over is None else as_labels(over)
    for name in (*by, *dims):
        if name not in places:
            raise EmgError(f'The bursts have no label "{name}". {suggestion(name, places)}')
    if not dims:
        raise EmgError(
            "These bursts lie in whole recordings, so there are no trials to average. Use epoch or "
            "time_normalize before find_bursts, or name a column with over=."
        )
    kept = [name for name in places if name not in dims and (name != "label" or name in by)]
    each = table.sort_values("onset", kind="stable").groupby(places, dropna=False)["onset"]
    numbered = table.assign(burst=each.cumcount() + 1, bursts=each.transform("size"))
    groups = numbered.groupby([*kept, "burst"], sort=False, dropna=False)
    if (groups["bursts"].nunique() > 1).any():
        warn(
            "Some trials have more bursts than others of that muscle, so a mean may mix unlike "
            "ones. Give find_bursts a larger min_pause=, or average before find_bursts."
        )
    means = groups[["onset", "offset", "duration", "peak_db"]].mean()
    means = means.assign(count=groups.size(), **groups[["onset_cut", "offset_cut"]].any())
    means = means.reset_index().assign(**({"unit": "%"} if "unit" in table else {}))
    record = schema.with_step(xr.Dataset(attrs=table.attrs), "average", {"by": by, "over": dims})
    means.attrs = record.attrs
    return means


def _warn_if_unmatched(obj: Labelled, dims: list[str]) -> None:
    for step in schema.steps_of(obj) if "synergy" in obj.dims else ():
        if step["name"] == "synergies" and not step["matched"] and set(dims) & set(step["per"]):
            warn(
                "The first synergy of one person need not be the first of another, so this mean "
                "may mix unlike ones. Give matched=True to synergies."
            )


class _Groups:
    """The trials of each condition, which may differ from one recording to the next."""

    def __init__(self, obj: Labelled, names: list[str], dims: list[str]) -> None:
        self.dims, self.members, self.labels = dims, {}, {}
        for name in names:
            coord = schema.known(obj, name)
            found = [v for v in pd.unique(coord.values.ravel()) if v == v and v != ""]
            if not found:
                raise EmgError(f'by= names "{name}", which is empty throughout. Give another.')
            found.sort(key=lambda v: schema.natural_key(v) if isinstance(v, str) else v)
            self.members[name] = [coord == label for label in found]
            self.labels[name] = xr.Variable(name, np.array(found, coord.dtype), coord.attrs)

    def each(self, reduce: Callable[..., xr.Variable], x: xr.Variable, blank: Any) -> xr.Variable:
        """`reduce(part, dims)` for each condition. Other trials are left out, or `blank`."""
        everywhere = {
            dim: n for masks in self.members.values() for dim, n in masks[0].sizes.items()
        }
        order = [*x.dims, *(dim for dim in everywhere if dim not in x.dims)]
        x = x.set_dims(dict(x.sizes) | everywhere)
        dims = [dim for dim in self.dims if dim in x.dims]

        def stacked(names: Sequence[str], member: xr.Variable) -> xr.Variable:
            if names:
                parts = [stacked(names[1:], member & one) for one in self.members[names[0]]]
                return xr.Variable.concat(parts, names[0])
            needed = {
                d: member.any([o for o in member.dims if o != d]) for d in dims if d in member.dims
            }
            places = {
                dim: np.flatnonzero(some) if some.any() else [0] for dim, some in needed.items()
            }
            part, member = x.isel(places), member.isel(places)
            return reduce(part if member.all() else part.where(member, blank), dims)

        result = stacked(list(self.members), xr.Variable((), True))
        at = max((order.index(dim) for dim in dims), default=0)
        before, after = (
            [dim for dim in part if dim not in dims] for part in (order[:at], order[at:])
        )
        return result.transpose(*before, *self.members, *after)


def _total(x: xr.Variable, dims: Sequence[Hashable]) -> xr.Variable:
    return x.sum(dims)


def _mean(name: Hashable, x: xr.Variable, main: xr.Variable, groups: _Groups) -> xr.Variable:
    if not set(x.dims) & set(groups.dims):
        return x
    if name == "valid":
        return groups.each(lambda part, dims: part.any(dims), schema.as_mask(x), False)
    values = x.astype(float)
    if x.dtype.kind != "f":  # It cannot say by itself which trials are absent.
        values = values.where(main.notnull().any([d for d in main.dims if d not in x.dims]))
    mean = groups.each(trials.mean_over, values, np.nan)
    mean.attrs = dict(x.attrs)
    return mean


def _counts(obj: Labelled, main: xr.Variable, groups: _Groups) -> dict[str, xr.Variable]:
    """Where features differ in their count, it is the least of those that have any."""
    along = [dim for dim in main.dims if dim in (*ALONG, "frequency") and dim not in groups.dims]
    count = groups.each(_total, (abs(main) < np.inf).any(along), False)
    if inner := [dim for dim in count.dims if dim == "feature"]:
        most = count.max(inner)
        count = count.where(count > 0, most).min(inner)
    count.attrs = {"long_name": "number of trials in the mean"}
    if "rejected" in obj.coords:
        lost = schema.known(obj, "rejected") != ""
    elif "n_rejected" in obj.coords:
        lost = schema.known(obj, "n_rejected")
    else:
        return {"count": count}
    lost = groups.each(_total, lost, False)
    lost.attrs = {"long_name": "number of trials rejected"}
    return {"count": count, "n_rejected": lost}


def _durations(obj: Labelled, groups: _Groups) -> dict[str, xr.Variable]:
    """A mean of epochs is as long as the longest. A mean of cycles has their mean durations."""
    if "duration" not in obj.coords or not set(obj["duration"].dims) & set(groups.dims):
        return {}
    there, found = trials.present(obj), {}
    if "time" in obj.dims:
        ends = schema.known(obj, "duration").where(there).fillna(-np.inf)
        ends = groups.each(lambda part, dims: part.max(dims), ends, -np.inf)
        found["duration"] = ends.where(ends > -np.inf)
    elif cut := [step for step in schema.steps_of(obj) if step["name"] == "time_normalize"]:
        for name in ("duration", *(f"{phase}_duration" for phase in cut[-1].get("phases") or ())):
            if name in obj.coords:
                found[name] = groups.each(
                    trials.mean_over, schema.known(obj, name).where(there), np.nan
                )
    for variable in found.values():
        variable.attrs = {"units": "s"}
    return found
