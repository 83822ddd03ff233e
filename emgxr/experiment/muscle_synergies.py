"""Muscle synergies: a few groups of muscles whose activations add up to the envelopes."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.computing import compute
from emgxr.errors import (
    EmgError,
    check_choice,
    check_count,
    check_flag,
    check_share,
    listing,
    require,
    suggestion,
    warn,
)
from emgxr.experiment.envelopes import (
    RAW_SHARE,
    envelope_of,
    is_normalised,
    not_an_envelope,
    warn_of_two_sides,
    with_channels,
)
from emgxr.kernels import factorisation
from emgxr.kernels.blas import one_thread
from emgxr.record.operations import Step, operation
from emgxr.record.wording import joined, number
from emgxr.selection import dims_like

_RULES = ("linear", "vaf", "r2")
_MOST_VALUES = 2**28
_ALWAYS_POOLED = ("time", "percent", "cycle", "epoch", "trial", "run", "label")
_LONG_NAMES = {
    "weights": "muscle weights, of unit length",
    "activation": "activation",
    "n_synergies": "number of synergies",
    "r2": "variance explained, about the grand mean",
    "vaf": "variance accounted for, about zero",
    "r2_by_rank": "R² with this many synergies",
    "vaf_by_rank": "VAF with this many synergies",
    "match": "the group's synergy that this one is taken for",
    "cosine": "likeness to the group's synergy",
}


def _synergies_words(step: Step) -> str:
    measure = {"vaf": "the variance accounted for", "r2": "R²"}.get(step["rule"])
    if step.get("n"):
        rank = f"Their number was set to {step['n']}."
    elif measure:
        rank = f"Their number was the least at which {measure} reached {number(step['level'])}."
    else:
        rank = (
            "Their number was the least from which the curve of R² against that number followed a "
            "straight line, with a mean squared error of at most 0.0001."
        )
    each = f" for each {joined(step['per'])}" * bool(step["per"])
    scaled = ", each scaled to its own maximum," * step["scale"]
    return (
        f"Muscle synergies were extracted{each} from the envelopes{scaled} by non-negative matrix "
        f"factorisation (least squares, the best of {step['starts']} starts). {rank}"
        + " They were matched by the cosine of their weights."
        * bool(step["per"] and step["matched"])
    )


@operation("Experiments", sentence=_synergies_words, ends_recipe=True, lazy=False)
def synergies(
    ds: xr.Dataset,
    n: int | None = None,
    *,
    per: str | Sequence[str] = ("participant",),
    seed: int = 0,
    rule: str = "linear",
    level: float = 0.9,
    starts: int = 5,
    scale: bool | None = None,
    matched: bool = False,
) -> xr.Dataset:
    """Find groups of muscles that act together, in envelopes or time-normalised cycles.

    There is one factorisation `per` participant, over all their cycles and trials. The result has
    `weights` (channel × synergy), `activation`, `n_synergies`, and the fits `r2` and `vaf`.
    Without `n`, the `rule` picks the number: "linear", or where "vaf" or "r2" reaches `level`.

    Each muscle is scaled to its maximum, unless the envelopes are normalised already; `scale`
    decides that outright. Synergies are in the order of their activation, so the first of one
    person need not be the first of another. `match` says which correspond, and ``matched=True``
    lines them up, ready to average. It needs the "analysis" extra.

    >>> import emgxr, numpy as np
    >>> bursts = np.sin(np.linspace(0, 20, 400) + [[0], [3]]).clip(0)
    >>> muscles = np.array([[1, 0], [0.8, 0], [0, 1], [0.1, 0.7]]) @ bursts
    >>> found = emgxr.synergies(emgxr.from_array(muscles, 100), 2)
    >>> found.weights.shape, round(found.r2.item(), 3)
    ((1, 4, 2), 1.0)
    """
    ds, own_names = with_channels(ds)
    envelope, along = envelope_of(ds)
    require("sklearn", "analysis", "synergies")
    muscles = envelope.sizes.get("channel", 1)
    if muscles < 2:
        raise EmgError("synergies needs several muscles along `channel`. Select them with a list.")
    method = _Method(
        None if n is None else check_count("n", n, most=muscles),
        check_choice("rule", rule, _RULES),
        check_share("level", level),
        check_count("starts", starts, most=1000),
        check_count("seed", seed, least=0),
    )
    groups = _groups(envelope, per, along)
    warn_of_two_sides(ds, [slice(None)])
    if envelope.size > _MOST_VALUES:
        raise EmgError(
            f"These envelopes hold {envelope.size:,} values, which is too many to factorise in "
            "memory. Use time_normalize, or resample them to about 100 Hz, first."
        )
    pooled = [dim for dim in envelope.dims if dim not in (*groups, "channel", along)] + [along]
    (envelope,) = compute("Reading the envelopes", envelope.transpose(*groups, "channel", *pooled))
    if "error" in envelope.coords:
        envelope = envelope.where(envelope["error"] == "")
    values = envelope.values.reshape(-1, muscles, math.prod(envelope.sizes[d] for d in pooled))
    if -np.nansum(values.clip(max=0)) > RAW_SHARE * np.nansum(abs(values)):
        raise not_an_envelope("synergies")
    scale = not _is_scaled(ds, envelope) if scale is None else check_flag("scale", scale)
    points = envelope.sizes[along] if along == "percent" or "epoch" in pooled else None
    fits = [method.fit(v, scale, points) for v in values]
    _report(fits, envelope, groups)
    if method.n is None and rule == "linear" and any(map(_is_cut_short, filter(None, fits))):
        warn(
            f'With these {muscles} muscles, rule="linear" stops at synergies that leave much of '
            'the variance unexplained. Look at `vaf_by_rank`, and give rule="vaf" or n=.'
        )

    result = _as_dataset(fits, envelope, groups, pooled, check_flag("matched", matched))
    result["activation"].attrs["units"] = "1" if scale else schema.unit_of(envelope)
    record = {"n": method.n, "per": groups, "seed": method.seed, "rule": rule, "level": level}
    record |= {"starts": method.starts, "scale": scale, "matched": matched}
    return schema.with_step(result.rename(own_names).assign_attrs(ds.attrs), "synergies", record)


def _groups(envelope: xr.DataArray, per: str | Sequence[str], along: str) -> list[str]:
    usable = [str(dim) for dim in envelope.dims if dim not in ("channel", along)]
    named = [per] if isinstance(per, str) else list(per)
    if named == ["participant"] and "participant" not in usable:
        if alike := dims_like("participant", usable):
            return alike
        others = [d for d in usable if d not in _ALWAYS_POOLED and envelope.sizes[d] > 1]
        if others and "participant" not in envelope.coords:
            raise EmgError(
                f'This study has no "participant", so synergies would pool {listing(others)}. '
                f"Give per={others!r}, or per=[] to pool them."
            )
        return []
    for name in named:
        if name not in usable:
            raise EmgError(f'per= names "{name}", which is no dim. {suggestion(name, usable)}')
    return [dim for dim in usable if dim in named]


def _is_scaled(ds: xr.Dataset, envelope: xr.DataArray) -> bool:
    """Envelopes that come without a unit and fill 0 to 1 were scaled by whoever made them."""
    unitless = schema.unit_of(envelope) == schema.UNKNOWN_UNIT
    brought = not any(step["name"] in ("rectify", "smooth") for step in schema.steps_of(ds))
    filling = bool(0.5 < envelope.fillna(0).max() <= 1 + 1e-6)
    return is_normalised(ds, envelope) or (unitless and brought and filling)


class _Fit(NamedTuple):
    weights: np.ndarray  # NaN for a muscle that took no part.
    activation: np.ndarray
    explained: tuple[float, float]
    curves: np.ndarray  # Rank × (R², VAF).


@dataclass(frozen=True)
class _Method:
    n: int | None
    rule: str
    level: float
    starts: int
    seed: int

    @one_thread()
    def fit(self, v: np.ndarray, scale: bool, points: int | None) -> _Fit | None:
        muscles = (v > 0).any(1)
        instants = np.isfinite(v[muscles]).all(0)
        if muscles.sum() < max(self.n or 0, 2) or instants.sum() <= muscles.sum():
            return None
        x = v[muscles][:, instants].clip(min=0)
        x = x / np.maximum(x.max(1, keepdims=True), 1e-300) if scale else x
        if not np.ptp(x):
            return None
        sample = factorisation.thinned(x, self.seed)
        most = len(x) - round(len(x) / 4) if self.rule == "linear" else len(x)
        ranks = [self.n] if self.n else range(1, most + 1)
        fits = [factorisation.factorise(sample, k, self.starts, self.seed) for k in ranks]
        curves = np.array([fit.explained(sample) for fit in fits])
        best = fits[0 if self.n else self._rank(curves) - 1]
        best = best if sample is x else factorisation.with_weights(x, best.weights)

        rank = best.weights.shape[1]
        weights, activation = np.full((len(v), rank), np.nan), np.full((rank, v.shape[1]), np.nan)
        weights[muscles], activation[:, instants] = best
        order = np.argsort(_timing(activation, points), kind="stable")
        return _Fit(weights[:, order], activation[order], best.explained(x), curves)

    def _rank(self, curves: np.ndarray) -> int:
        if self.rule == "linear":
            return factorisation.linear_rank(curves[:, 0])
        reached = curves[:, int(self.rule == "vaf")] >= self.level
        return int(reached.argmax()) + 1 if reached.any() else len(curves)


def _timing(activation: np.ndarray, points: int | None) -> np.ndarray:
    """When each synergy is active: the peak of its mean cycle or epoch, or else its centre."""
    known = np.nan_to_num(activation)
    if points:
        return known.reshape(len(known), -1, points).sum(1).argmax(1)
    return known @ np.arange(known.shape[1]) / np.maximum(known.sum(1), 1e-300)


def _is_cut_short(fit: _Fit) -> bool:
    """The curve of a few muscles may be straight throughout, or end before it bends."""
    at_the_end = fit.weights.shape[1] >= len(fit.curves) - 1
    return fit.explained[1] < (0.9 if at_the_end else 0.75)


def _report(fits: list[_Fit | None], envelope: xr.DataArray, groups: list[str]) -> None:
    if not any(fits):
        raise EmgError(
            "There are too few instants at which all muscles are present and active to find "
            "synergies. Use fill_gaps, or leave out the muscles that are mostly missing."
        )
    labels = [envelope[dim].values for dim in groups]
    names = [
        " ".join(f'{dim} "{own[i]}"' for dim, own, i in zip(groups, labels, place, strict=True))
        for place in np.ndindex(*map(len, labels))
    ]
    sampled = [row.any() for row in envelope.notnull().values.reshape(len(fits), -1)]
    lost = [name for name, fit, has in zip(names, fits, sampled, strict=True) if has and not fit]
    if lost:
        warn(f"{listing(lost)}: too few instants have all muscles, so there are no synergies.")
    fewer = [n for n, fit in zip(names, fits, strict=True) if fit and np.isnan(fit.weights).any()]
    if fewer:
        warn(
            f"{listing(fewer) or 'This study'}: a muscle is missing or flat, and has no weight. "
            "Synergies of fewer muscles are not comparable with the others'."
        )


def _as_dataset(
    fits: list[_Fit | None],
    envelope: xr.DataArray,
    groups: list[str],
    pooled: list[Hashable],
    lined_up: bool,
) -> xr.Dataset:
    found = {k: fit for k, fit in enumerate(fits) if fit}
    matches, cosines = factorisation.matched([np.nan_to_num(f.weights) for f in found.values()])
    sizes: dict[Hashable, int] = {**envelope.sizes, "synergy": max(map(len, matches))}
    sizes["rank"] = max(len(fit.curves) for fit in found.values())
    dims: dict[str, Any] = {"weights": ["channel", "synergy"], "activation": ["synergy", *pooled]}
    dims |= {"n_synergies": [], "r2": [], "vaf": [], "match": ["synergy"], "cosine": ["synergy"]}
    dims |= {"r2_by_rank": ["rank"], "vaf_by_rank": ["rank"]}
    data = {
        k: np.full((len(fits), *(sizes[dim] for dim in own)), np.nan) for k, own in dims.items()
    }
    for (k, fit), match, cosine in zip(found.items(), matches, cosines, strict=True):
        own = match if lined_up else np.arange(match.size)
        data["weights"][k][:, own] = fit.weights
        data["activation"][k, own] = fit.activation.reshape(-1, *data["activation"].shape[2:])
        data["match"][k, own], data["cosine"][k, own] = match + 1, cosine
        data["n_synergies"][k], (data["r2"][k], data["vaf"][k]) = match.size, fit.explained
        for name, curve in zip(("r2_by_rank", "vaf_by_rank"), fit.curves.T, strict=True):
            data[name][k, : curve.size] = curve
    data["n_synergies"] = np.nan_to_num(data["n_synergies"]).astype(np.int64)
    shape = [sizes[dim] for dim in groups]
    variables = {
        name: xr.Variable(
            (*groups, *own),
            data[name].reshape((*shape, *data[name].shape[1:])),
            {"long_name": _LONG_NAMES[name], "units": "1"},
        )
        for name, own in dims.items()
        if "rank" not in own or sizes["rank"] > 1
    }
    numbered = ["synergy", *["rank"] * (sizes["rank"] > 1)]
    result = xr.Dataset(variables, envelope.coords)
    return result.assign_coords({dim: np.arange(1, sizes[dim] + 1) for dim in numbered})
