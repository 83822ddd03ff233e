"""Coherence between muscles, with the limit that unrelated muscles stay below."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import Block, Margin, Rows
from emgxr.chunks.plans import reduce_time
from emgxr.chunks.row_statistics import values_from
from emgxr.errors import EmgError, check_choice, check_flag, check_number, check_share, warn
from emgxr.features.labelling import labelled
from emgxr.features.pairs import Pairs
from emgxr.features.spectrum import Frames
from emgxr.kernels import cross_spectra
from emgxr.record.operations import Step, operation
from emgxr.record.wording import joined, number, span
from emgxr.timeaxis import first_time, sampling_rate

_MOST_OVERLAP, _FEWEST_SAMPLES = 0.95, 8


def _coherence_words(step: Step) -> str:
    pairs = joined([f"{first} with {second}" for first, second in step["pairs"].values()])
    overlap = f"{number(100 * step['overlap'])}%" if step["overlap"] else "no"
    pooled = joined(["frames", *(f"{dim}s" for dim in step["pool"])])
    return (
        f"Magnitude-squared coherence of the {'full-wave ' if step['rectify'] else 'un'}rectified "
        f"signal ({pairs}) was computed from Hann frames of {span(step['segment'])} with {overlap} "
        f"overlap, with spectra summed over {pooled}. Its {number(100 * step['confidence'])}% "
        f"confidence limit was corrected for {'the overlap and for ' * bool(step['overlap'])}"
        "power that rose and fell in both muscles together."
    )


@operation("Features and checks", sentence=_coherence_words, ends_recipe=True)
def coherence(
    ds: xr.Dataset,
    pairs: Any,
    *,
    segment: float = 1.0,
    rectify: bool = False,
    overlap: float = 0.5,
    pool: str | Sequence[str] | None = None,
    confidence: float = 0.95,
) -> xr.Dataset:
    """Measure how much two muscles share at each frequency, as ... × pair × frequency.

    `pairs` is such as ``[("TA", "SO")]``, or a dict that names each pair. `coherence` runs from 0
    to 1, and unrelated muscles stay below `limit` at 95% of the frequencies (`confidence`).
    `phase`, in radians, is positive where the second muscle leads. `frames` says how many frames
    were used; with fewer than two the rest is NaN.

    `signal` is cut into frames of `segment` seconds, or of the longest recording's length, that
    share `overlap` of their samples. ``rectify=True`` takes its absolute value first. Frames with
    a gap in either muscle are left out. The spectra are summed over the frames, and over the dims
    in `pool`, which by default is "epoch" if the study has it.

    >>> import emgxr
    >>> found = emgxr.coherence(emgxr.simulate(mains=50), [("EMG1", "EMG2")]).compute()
    >>> bool((found.coherence > found.limit).sel(frequency=50).all())
    True
    """
    schema.target(ds, "signal")
    chosen, rate = Pairs.of(ds, pairs), sampling_rate(ds)
    longest = int(schema.lengths(ds).values.max(initial=0))
    schema.window_samples("segment", segment, rate, least=_FEWEST_SAMPLES)
    frames = Frames.of(ds, segment)
    frames = Frames(longest / rate, rate) if _FEWEST_SAMPLES <= longest < frames.length else frames
    if not 0 <= (overlap := check_number("overlap", overlap)) <= _MOST_OVERLAP:
        raise EmgError(
            f"overlap={overlap:g} is not a share from 0 to {_MOST_OVERLAP}. Give one such as 0.5."
        )
    pooled, confidence = _pooled(ds, pool), check_share("confidence", confidence)
    hop = frames.length - math.floor(overlap * frames.length + 1e-9)
    reduction = _CrossSpectra(frames, hop, check_flag("rectify", rectify))

    paired, names = _paired(ds, chosen)
    f = frames.frequencies()
    size, margin = cross_spectra.FIELDS * f.size, reduction.margin()
    sums = reduce_time("coherence", reduction, paired, names, dim="sums", size=size, margin=margin)
    finish = partial(_finish, frames, confidence)
    sums = sums.sum(pooled) if pooled else sums
    values = values_from(finish, sums, "sums", 4 * f.size)
    variables = _variables(values, f.size, confidence)
    rest = _without(paired, pooled)
    coords = chosen.coords | {"frequency": ("frequency", f, {"units": "Hz"})}
    result = xr.Dataset(
        {name: labelled(rest, v, name).drop_attrs(deep=False) for name, v in variables.items()},
        attrs=ds.attrs | {"sampling_rate": rate},
    ).assign_coords(coords)
    for name, variable in variables.items():
        result[name].attrs = variable.attrs
    record = {
        "pairs": chosen.recorded,
        "segment": frames.segment,
        "rectify": reduction.rectify,
        "overlap": overlap,
        "pool": pooled,
        "confidence": confidence,
    }
    return schema.with_step(result, "coherence", record)


def _pooled(ds: xr.Dataset, pool: str | Sequence[str] | None) -> list[str]:
    dims = [str(dim) for dim in ds["signal"].dims if dim not in ("time", "channel")]
    if pool is None:
        return ["epoch"] if "epoch" in dims else []
    named = np.atleast_1d(np.asarray(pool, object))
    return list(dict.fromkeys(check_choice("pool", dim, dims) for dim in named))


def _paired(ds: xr.Dataset, pairs: Pairs) -> tuple[xr.Dataset, list[str]]:
    """A study along `pair` with each side's signal, and `valid`, as variables of their own."""
    sides = {}
    for k, side in enumerate("xy"):
        for name in schema.and_valid(ds, "signal"):
            variable = ds.variables[name]
            sides[f"{name}_{side}"] = (
                pairs.side(variable, k) if "channel" in variable.dims else variable
            )
    rest = ds.drop_vars(list(ds.data_vars)).drop_dims("channel", errors="ignore")
    if "duration" in ds.coords and "channel" in ds["duration"].dims:
        ends: Any = [pairs.side(schema.known(ds, "duration"), k) for k in range(2)]
        rest = rest.assign_coords(duration=np.fmax(*ends))
    return rest.assign(sides).assign_coords(pair=pairs.coords["pair"]), list(sides)


def _without(paired: xr.Dataset, pooled: list[str]) -> xr.Dataset:
    """The labels that are left. `duration` becomes all the time that was pooled, or NaN."""
    rest = paired.drop_dims(pooled)
    if "duration" in paired.coords and "duration" not in rest.coords:
        duration = schema.known(paired, "duration") - first_time(paired)
        total = duration.sum([dim for dim in pooled if dim in duration.dims], min_count=1)
        rest = rest.assign_coords(duration=xr.Variable(total.dims, total.data, {"units": "s"}))
    return rest


def _finish(frames: Frames, confidence: float, sums: np.ndarray) -> np.ndarray:
    outer = sums.shape[:-1]
    sums = np.nan_to_num(sums).reshape(*outer, cross_spectra.FIELDS, -1)
    counts = sums[..., cross_spectra.COUNTS, :]
    if ((counts[..., 0] < 2) & (counts[..., 2] > 0)).any():
        warn(
            f"Some recordings hold fewer than two frames of segment={frames.segment:g} s without "
            "gaps, so their coherence is NaN; the variable `frames` shows which. Give a shorter "
            f"one, such as segment={frames.segment / 4:g}."
        )
    found = cross_spectra.coherence_of(sums, frames.length, frames.rate, confidence)
    return found.reshape(*outer, -1)


def _variables(values: xr.Variable, bins: int, confidence: float) -> dict[str, xr.Variable]:
    descriptions = {
        "coherence": ("magnitude-squared coherence", "1"),
        "phase": ("phase by which the second muscle leads", "rad"),
        "limit": (f"{100 * confidence:g}% confidence limit", "1"),
    }
    values = values.transpose(..., "pair", "measure")
    dims, variables = values.dims[:-1], {}
    for k, (name, (long_name, unit)) in enumerate(descriptions.items()):
        part = values.data[..., k * bins : (k + 1) * bins]
        variables[name] = xr.Variable((*dims, "frequency"), part)
        variables[name].attrs = {"long_name": long_name, "units": unit}
    attrs = {"long_name": "frames used", "units": "1"}
    return variables | {"frames": xr.Variable(dims, values.data[..., -1], attrs)}


@dataclass(frozen=True)
class _CrossSpectra:
    frames: Frames
    hop: int
    rectify: bool

    def margin(self) -> Margin:
        """With room for the later frames that overlap a chunk's last."""
        own = self.frames.margin()
        return Margin(own.before, own.after + self.frames.length)

    def summarise(self, block: Block, *arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        half, length = len(arrays) // 2, self.frames.length
        x, y = (self.frames.usable(*side) for side in (arrays[:half], arrays[half:]))
        signs = np.stack([(v[:, block.own] * s > 0).sum(1) for v in (x, y) for s in (1, -1)], -1)
        x, y = (abs(x), abs(y)) if self.rectify else (x, y)
        firsts = np.arange(block.start + -block.start % self.hop, block.stop + length, self.hop)
        sums = []
        for r, end in enumerate(block.rows.lengths):
            starts = firsts[firsts + length <= end] - block.offset
            own = int((starts < block.own.stop).sum())
            sums.append(
                cross_spectra.add_frames(
                    x[r], y[r], starts, own, length, self.hop, self.frames.rate
                )
            )
        return np.stack(sums), signs

    def merge(self, earlier: Any, later: Any) -> tuple[np.ndarray, np.ndarray]:
        return earlier[0] + later[0], earlier[1] + later[1]

    def finish(self, rows: Rows, summary: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        sums, signs = summary[0], summary[1].reshape(-1, 2, 2)
        one_sided = np.flatnonzero((signs.min(2) < 0.1 * signs.max(2)).any(1))
        if self.rectify and one_sided.size:
            warn(
                f"{rows.names(one_sided)}: the signal hardly changes sign, so rectify=True does "
                "little. Remove its offset first, as with bandpass."
            )
        return sums.reshape(len(sums), -1)
