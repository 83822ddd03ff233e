"""The size of evoked responses against the intensity of the stimulus."""

from collections.abc import Hashable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.row_statistics import values_from
from emgxr.errors import EmgError, check_choice, suggestion, warn
from emgxr.record.operations import Step, operation
from emgxr.selection import dims_like

_PARAMETERS = {
    "sigmoid": ("floor", "height", "half", "slope"),
    "bell": ("floor", "height", "half", "slope", "falling_half", "falling_slope"),
}
_DESCRIPTIONS = {
    "maximum": ("the curve's plateau, or its peak", "{size}"),
    "peak_intensity": ("the intensity at the curve's peak", "{intensity}"),
    "floor": ("the size without a response", "{size}"),
    "height": ("the height of the rise", "{size}"),
    "half": ("the intensity halfway up the rise", "{intensity}"),
    "slope": ("the rate of the rise", "1/{intensity}"),
    "falling_half": ("the intensity halfway down the fall", "{intensity}"),
    "falling_slope": ("the rate of the fall", "1/{intensity}"),
    "r2": ("the share of variance explained", "1"),
    "reached": ("the share of the rise that the strongest stimulus reached", "1"),
}
_REACHED = 0.9


def _recruitment_words(step: Step) -> str:
    curve = {
        "sigmoid": "a four-parameter logistic curve",
        "bell": "the product of a rising and a falling logistic curve",
    }[step["curve"]]
    size = {"mean": "mean rectified amplitude", "ptp": "peak-to-peak amplitude"}.get(
        step["measure"], step["measure"]
    )
    return (
        f"The {size} of the responses was fitted against the stimulus intensity with {curve}, by "
        "least squares."
    )


@operation("Experiments", takes=("result",), sentence=_recruitment_words, ends_recipe=True)
def recruitment(
    responses: xr.Dataset | xr.DataArray,
    intensity: Any,
    *,
    curve: str = "sigmoid",
    measure: str = "amplitude",
) -> xr.Dataset:
    """Fit a recruitment curve for each participant and muscle: response size against intensity.

    `responses` is what `evoked` gave, of which `measure` is fitted, or one such variable.
    `intensity` names a column of the events or a dim, or has one value for each epoch.
    The "sigmoid" `curve` suits M-waves and motor evoked potentials. The H-reflex rises and falls,
    so give "bell".

    `maximum` is the plateau or the peak, so H/M is ``h.maximum / m.maximum``. The result also has
    the curve's parameters, `r2`, and each response's `size` beside its `fit`.

    >>> import emgxr, numpy as np, xarray as xr
    >>> steps = np.arange(10.0)
    >>> sizes = xr.DataArray(4 / (1 + np.exp(-2 * (steps - 5))), dims="epoch")
    >>> round(float(emgxr.recruitment(sizes, steps).maximum), 3)
    4.0
    """
    check_choice("curve", curve, _PARAMETERS)
    sizes = _sizes(responses, measure)
    levels = _intensities(sizes, intensity)
    along = _stimuli(sizes, levels)
    _warn_of_conditions(sizes, levels, along)
    names = ["maximum", "peak_intensity", *_PARAMETERS[curve], "r2", "reached"]
    everywhere = levels.set_dims(sizes.sizes).transpose(*sizes.dims)
    both = xr.Variable.concat(
        [one.stack(stimulus=along) for one in (sizes.variable, everywhere)], "stimulus"
    )
    values = values_from(partial(_fit_each, curve, len(names)), both, "stimulus", len(names))
    found = {name: values.isel(measure=k) for k, name in enumerate(names)}
    if curve == "sigmoid":
        del found["peak_intensity"]
    units = {"size": schema.unit_of(sizes), "intensity": levels.attrs.get("units", "a.u.")}
    for name, variable in found.items():
        long_name, unit = _DESCRIPTIONS[name]
        variable.attrs = {"long_name": long_name, "units": unit.format(**units)}
    fit = curve_at(everywhere, *(found[name] for name in _PARAMETERS[curve])).transpose(*sizes.dims)
    fit.attrs = {"long_name": "the curve at this intensity", "units": units["size"]}
    attrs = {k: v for k, v in responses.attrs.items() if k not in ("units", "long_name")}
    result = xr.Dataset({**found, "size": sizes.variable, "fit": fit}, sizes.coords, attrs)
    if isinstance(intensity, xr.DataArray):  # The record has no dims, so it holds every value.
        intensity = everywhere.values
    given = intensity if isinstance(intensity, str) else np.asarray(intensity, float)
    record = {"intensity": given, "curve": curve, "measure": str(sizes.name or "size")}
    return schema.with_step(result.assign_coords(intensity=levels), "recruitment", record)


def curve_at(x: Any, floor: Any, height: Any, half: Any, slope: Any, *falling: Any) -> Any:
    """The curve's value. The logistic is written with tanh, which cannot overflow."""
    share = (1 + np.tanh(slope * (x - half) / 2)) / 2
    if falling:
        share = share * (1 - np.tanh(falling[1] * (x - falling[0]) / 2)) / 2
    return floor + height * share


def parameters_of(fitted: xr.Dataset) -> list[xr.DataArray]:
    """What `curve_at` takes, from what `recruitment` gave."""
    return [fitted[name] for name in _PARAMETERS["bell"] if name in fitted]


def _sizes(responses: Any, measure: str) -> xr.DataArray:
    if not isinstance(responses, xr.Dataset | xr.DataArray) or "time" in responses.dims:
        raise EmgError("recruitment takes the size of each response. Measure them with evoked.")
    if isinstance(responses, xr.DataArray) and "feature" in responses.dims:
        known = responses["feature"].values.tolist()
        name = known[0] if len(known) == 1 else check_choice("measure", measure, known)
        one = responses.sel(feature=name)
        attrs = {"units": one["unit"].item()} if "unit" in one.coords else {}
        labels = [k for k, coord in responses.coords.items() if "feature" in coord.dims]
        return one.drop_vars(labels).rename(name).drop_attrs(deep=False).assign_attrs(attrs)
    if isinstance(responses, xr.DataArray):
        return responses
    return responses[check_choice("measure", measure, list(map(str, responses.data_vars)))]


def _trial_dims(sizes: xr.DataArray) -> list[Hashable]:
    apart = [dim for name in ("participant", "channel") for dim in dims_like(name, sizes.dims)]
    return [dim for dim in sizes.dims if dim not in apart and sizes.sizes[dim] > 1]


def _intensities(sizes: xr.DataArray, given: Any) -> xr.Variable:
    dims = _trial_dims(sizes)
    if isinstance(given, str):
        if given not in sizes.coords:
            raise EmgError(
                f'intensity="{given}" is no column of the events. {suggestion(given, sizes.coords)}'
            )
        levels = schema.known(sizes, given)
    elif isinstance(given, xr.DataArray):
        levels = xr.align(given, sizes, join="right")[0].variable.to_base_variable()
    else:
        shape = np.shape(given)
        own = [d for d in (["epoch"] if "epoch" in dims else dims) if (sizes.sizes[d],) == shape]
        if len(own) != 1 and shape != sizes.shape:
            raise EmgError(
                f"intensity= has the shape {shape}, and the responses have {dict(sizes.sizes)}. "
                "Give one value for each epoch, or the name of a column of the events."
            )
        if "epoch" in own and not _in_order(sizes):
            raise EmgError(
                "These epochs are lined up by condition, not by time, so a list of intensities "
                "would not match them. Add a column to the events, and give its name as intensity=."
            )
        levels = xr.Variable(own if len(own) == 1 else sizes.dims, np.asarray(given))
    try:
        cells = levels.values.astype(object)
        values = np.where(cells == "", np.nan, cells).astype(float)
    except ValueError as error:
        raise EmgError(f"intensity= does not hold numbers ({error}). Leave units out.") from None
    return xr.Variable(levels.dims, values, levels.attrs)


def _stimuli(sizes: xr.DataArray, levels: xr.Variable) -> list[Hashable]:
    """The dims that one curve is fitted across. With a file for each intensity there are two."""
    varying = [
        dim
        for dim in _trial_dims(sizes)
        if dim in levels.dims
        and (levels.fillna(-np.inf).max(dim) > levels.fillna(np.inf).min(dim)).any()
    ]
    if "epoch" in varying:
        return ["epoch"]
    if len(varying) != 1:
        raise EmgError("intensity= must vary along the epochs, or one dim of trials. Check it.")
    return varying + ["epoch"] * ("epoch" in sizes.dims)


def _warn_of_conditions(sizes: xr.DataArray, levels: xr.Variable, along: list[Hashable]) -> None:
    """Labels that share intensities are conditions, and not just the intensities' codes."""
    if "label" not in sizes.coords or not set(sizes["label"].dims) & set(along):
        return
    label = schema.known(sizes, "label")
    shape = {**label.sizes, **levels.sizes}
    label, levels = (one.set_dims(shape).stack(stimulus=along) for one in (label, levels))
    for place in np.ndindex(label.shape[:-1]):
        known = np.isfinite(x := levels.values[place])
        if len(set(zip(x[known], label.values[place][known], strict=True))) > len(set(x[known])):
            warn(
                "One recruitment curve is fitted to all conditions together. For one each, first "
                'use select, or average with by=["label", "intensity"].'
            )
            return


def _in_order(sizes: xr.DataArray) -> bool:
    if "onset" not in sizes.coords or "epoch" not in sizes["onset"].dims:
        return True
    return not (np.diff(schema.known(sizes, "onset").transpose(..., "epoch").values) < 0).any()


def _fit_each(curve: str, count: int, both: np.ndarray) -> np.ndarray:
    """Each row of `both` has the sizes, and then their intensities."""
    values = np.full((*both.shape[:-1], count), np.nan)
    few = short = falling = 0
    for place in np.ndindex(both.shape[:-1]):
        y, x = np.split(both[place], 2)
        known = np.isfinite(x + y)
        if np.unique(x[known]).size >= len(_PARAMETERS[curve]) and np.ptp(y[known]) > 0:
            values[place] = _fit(curve, x[known], y[known])
            falls = curve == "sigmoid" and _falls_again(x[known], y[known])
            falling, short = falling + falls, short + (values[place][-1] < _REACHED and not falls)
        else:
            few += known.any()
    if few:
        warn(
            f"{few} of the recruitment curves are NaN: a {curve} needs responses that differ, at "
            f"{len(_PARAMETERS[curve])} intensities or more."
        )
    if short:
        warn(
            f"{short} of the recruitment curves do not level off within the intensities tried, so "
            "their `maximum` is a guess. See `reached`, and look at them with plot_recruitment."
        )
    if falling:
        warn(
            f"In {falling} of the recruitment curves the responses rise and then fall, as an "
            'H-reflex does, so `maximum` is far below their peak. Give curve="bell".'
        )
    return values


def _falls_again(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether the strongest fifth of the stimuli gives under half of what another fifth does."""
    means = [part.mean() for part in np.array_split(y[np.argsort(x)], min(5, x.size))]
    return bool(max(means[0], means[-1]) < max(means) / 2)


def _fit(curve: str, x: np.ndarray, y: np.ndarray) -> list[float]:
    from scipy.optimize import least_squares

    least, span, scale = x.min(), np.ptp(x), abs(y).max()
    u, v, bell = (x - least) / span, y / scale, curve == "bell"
    # The best few of a coarse grid of shapes are refined, since a poor start can strand the fit.
    halves, slopes = np.linspace(0.05, 0.95, 10), (8, 30)
    shapes: list[tuple[float, ...]] = list(product(halves, slopes))
    if bell:
        shapes = [(*rise, *fall) for rise in shapes for fall in shapes if fall[0] > rise[0]]
    starts = [(v.min(), np.ptp(v), *shape) for shape in shapes]
    starts.sort(key=lambda start: np.square(curve_at(u, *start) - v).sum())
    lower, upper = [-2, 0, -1, 0.1, *[-1, 0.1] * bell], [2, 50, 3, 500, *[3, 500] * bell]
    fits = [
        least_squares(lambda p: curve_at(u, *p) - v, start, bounds=(lower, upper), ftol=1e-12)
        for start in starts[:4]
    ]
    best = min(fits, key=lambda fit: fit.cost)
    floor, height, *shape = best.x
    dense = np.linspace(0, 1, 4001)
    values = curve_at(dense, *best.x)
    top = values.argmax()
    maximum = values[top] if bell else floor + height
    reached = float(top < dense.size - 1) if bell else (values[-1] - floor) / max(height, 1e-12)
    edges = [(least + span * half, slope / span) for half, slope in np.reshape(shape, (-1, 2))]
    r2 = 1 - 2 * best.cost / np.square(v - v.mean()).sum()
    peak = least + span * dense[top]
    return [maximum * scale, peak, floor * scale, height * scale, *np.ravel(edges), r2, reached]
