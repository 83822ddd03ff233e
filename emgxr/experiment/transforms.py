"""Putting muscles and people on one scale for statistics: z-scores and logarithms."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import Block, Rows
from emgxr.chunks.plans import reduce_time
from emgxr.chunks.row_statistics import apply_figures, with_names
from emgxr.errors import EmgError, check_choice, listing, warn
from emgxr.experiment import trials
from emgxr.experiment.scaling import in_unit, zscore
from emgxr.experiment.trials import MEASURES, PER, Per
from emgxr.features.measuring import own_stretches
from emgxr.kernels.sums import Sums, merge_sums, time_sums
from emgxr.record.operations import Step, operation
from emgxr.record.wording import joined
from emgxr.schema import L
from emgxr.selection import as_labels
from emgxr.timeaxis import Labelled

Transform = Callable[[xr.Variable], xr.Variable]


def _subject(step: Step) -> str:
    on = step.get("on")
    if on in schema.WAVEFORMS:
        return f"The {on} was"
    return "The values were" if on is None else f"The values of {joined(as_labels(on))} were"


def _standardize_words(step: Step) -> str:
    each = f"within each {joined(step['per'])}" if step["per"] else "once for the whole study"
    return f"{_subject(step)} converted to z-scores {each}, across all trials."


@operation("Experiments", takes=("study", "result"), sentence=_standardize_words)
def standardize(ds: L, *, per: Per = PER, on: str | Sequence[str] | None = None) -> L:
    """Give z-scores within each muscle and person, so that strong responders do not dominate.

    One mean and one standard deviation are taken across all trials, for each cell of the dims in
    `per`, so the differences between conditions stay. In a study they are those of all samples of
    the envelope, or of `on`. In a cube they are those of each feature's values, or of the features
    in `on`, and the standard deviation divides by N − 1, as statistics programs do.

    >>> import emgxr
    >>> epochs = emgxr.epoch(emgxr.from_array([1.0, 1, 3, 3, 5, 5], 10), [0, 0.2, 0.4], 0, 0.2)
    >>> emgxr.standardize(emgxr.extract_features(epochs, "mean")).values.ravel()
    array([-1.,  0.,  1.])
    """
    trials.check_labelled(ds, "standardize")
    dims: list[str] = trials.kept_apart(ds, per)
    if isinstance(ds, xr.Dataset) and trials.has_waveform(ds):
        name = trials.waveform_of(ds, on)  # type: ignore[arg-type]
        figures = _mean_and_sd(ds, dims, _moments(ds, name), lost=0)
        scaled = in_unit(apply_figures(zscore, ds, name, figures, ds[name].size), name, "z")
        return schema.with_step(scaled, "standardize", {"per": dims, "on": name})

    def scores(x: xr.Variable) -> xr.Variable:
        pooled = [dim for dim in x.dims if dim not in (*dims, *MEASURES)]
        if np.prod([x.sizes[dim] for dim in pooled]) < 2:
            raise EmgError(
                "There is one value for each participant and channel, and z-scores need several. "
                'Standardize before average, or give per="channel" to compare people.'
            )
        return zscore(x, *_mean_and_sd(ds, dims, _one_by_one(x), lost=1))

    scaled, names = _transformed(ds, on, scores, "z", "z-score")
    return schema.with_step(scaled, "standardize", {"per": dims, "on": names})


@dataclass(frozen=True)
class _Moments:
    def summarise(self, block: Block, *arrays: np.ndarray) -> Sums:
        return time_sums(arrays[0].ravel(), own_stretches(block, arrays[0]), ("moments", "range"))

    def merge(self, earlier: Sums, later: Sums) -> Sums:
        return merge_sums(earlier, later)

    def finish(self, rows: Rows, sums: Sums) -> np.ndarray:
        return np.stack([sums["count"], sums["mean"], sums["m2"]], axis=-1)


def _moments(ds: xr.Dataset, name: str) -> list[xr.Variable]:
    """Each row's count, mean, and sum of squares about that mean."""
    if "time" not in ds.dims:
        return _one_by_one(ds.variables[name])
    found = reduce_time("moments", _Moments(), ds, [name], dim="statistic", size=3).fillna(0)
    return [found.isel(statistic=k) for k in range(3)]


def _one_by_one(x: xr.Variable) -> list[xr.Variable]:
    there = abs(x) < np.inf
    return [there * 1, x.where(there, 0), there * 0]


def _mean_and_sd(
    obj: Labelled, per: list[str], moments: list[xr.Variable], lost: int
) -> list[xr.Variable]:
    n, means, squares = moments
    dims = [dim for dim in n.dims if dim not in (*per, *MEASURES)]
    count = n.sum(dims)
    mean = (n * means).sum(dims) / count.where(count > 0)
    sd = ((squares + n * (means - mean) ** 2).sum(dims) / (count - lost).clip(1)) ** 0.5
    sd = sd.where(sd > 1e-12 * abs(mean), 0).where(count > 0)
    names = trials.cell_names(obj, [*per, *MEASURES], sd.sizes)
    fault = "all values are the same, so their z-scores are NaN. Check that channel."
    return [mean, with_names(partial(_above_zero, fault), sd, names)]


def _above_zero(fault: str, values: np.ndarray, names: np.ndarray) -> np.ndarray:
    if (faulty := np.asarray(names)[np.asarray(values <= 0)]).size:
        warn(f"{listing(dict.fromkeys(faulty), 4)}: {fault}")
    return np.where(values > 0, values, np.nan)


@operation(
    "Experiments",
    takes=("result",),
    sentence=lambda step: f"{_subject(step)} transformed by the natural logarithm.",
)
def log_transform(cube: L, *, on: str | Sequence[str] | None = None) -> L:
    """Take the natural logarithm of each trial's features, since EMG amplitudes are skewed.

    After ``baseline(..., "ratio")`` and the feature "mean", this gives the log ratio of response
    to baseline. `on` limits it to some features. A value of 0 or less gives NaN and a warning.

    >>> import emgxr
    >>> cube = emgxr.extract_features(emgxr.from_array([1.0, -1.0], 10, unit="mV"), "rms")
    >>> logs = emgxr.log_transform(cube)
    >>> logs.values.item(), logs.unit.values.item()
    (0.0, 'ln(mV)')
    """
    trials.check_labelled(cube, "log_transform")
    if trials.has_waveform(cube) or "time" in cube.dims:
        raise EmgError("log_transform takes each trial's values. Call extract_features first.")

    def logarithms(x: xr.Variable) -> xr.Variable:
        fault = "values of 0 or less have no logarithm, and become NaN. Take that of a ratio."
        few: dict[Hashable, int] = {
            dim: size for dim, size in x.sizes.items() if dim in (*PER, "feature")
        }
        names = xr.Variable(tuple(few), trials.cell_names(cube, list(few), few)).set_dims(x.sizes)
        return x.copy(data=np.log(with_names(partial(_above_zero, fault), x, names.values).data))

    logs, names = _transformed(cube, on, logarithms, "ln({u})", "logarithm")
    return schema.with_step(logs, "log_transform", {"on": names})


def _transformed(
    obj: L, on: object, transform: Transform, unit: str, title: str
) -> tuple[L, list[str] | None]:
    """A result with its measures transformed, and `on` as it is recorded.

    The shares of missing samples describe the measures, and stay as they are.
    """
    variables = {n: v for n, v in trials.variables_of(obj).items() if v.dtype.kind == "f"}
    by_feature = isinstance(obj, xr.DataArray) and "feature" in obj.dims
    known = list(map(str, obj["feature"].values if by_feature else variables))
    named = None if on is None else [check_choice("on", name, known) for name in as_labels(on)]
    chosen = named or [name for name in known if not name.endswith("missing")]
    picked = xr.Variable("feature", np.isin(known, chosen))
    results: dict[Hashable, xr.Variable] = {}
    for name, x in variables.items():
        if by_feature or str(name) in chosen:
            y = transform(x.where(picked)).where(picked, x) if by_feature else transform(x)
            own = x.attrs.get("units")
            new = {} if own is None else {"units": schema.derived_unit(unit, own)}
            if "long_name" in x.attrs:
                new["long_name"] = f"{title} of the {x.attrs['long_name']}"
            results[name] = xr.Variable(x.dims, y.transpose(*x.dims).data, {**x.attrs, **new})
    result = trials.with_variables(obj, results)
    renamed: dict[str, Callable[[str], str]] = {
        "unit": partial(schema.derived_unit, unit),
        "long_name": f"{title} of the {{}}".format,
    }
    for coord, new_text in renamed.items():
        if coord in obj.coords and set(obj[coord].dims) <= {"feature"}:
            old = schema.known(obj, coord)
            pairs = zip(old.values.ravel(), picked.values if by_feature else [True], strict=False)
            texts = np.array([new_text(text) if taken else text for text, taken in pairs], object)
            result = result.assign_coords({coord: old.copy(data=texts.reshape(old.shape))})
    return result, named
