"""What steps share: checks against the recordings' lengths, `where=`, `valid` and the record."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import wraps
from inspect import signature, unwrap
from typing import Any, ParamSpec, cast

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import NO_MARGIN, Block, Margin
from emgxr.chunks.plans import map_time
from emgxr.errors import EmgError, check_flag, listing, warn
from emgxr.record import operations
from emgxr.selection import Where, chosen, recorded

P = ParamSpec("P")
Transform = Callable[..., np.ndarray]
# Which samples are still the ones measured, from a transform's input and output.
Kept = Callable[[np.ndarray, np.ndarray], np.ndarray]
# Looks at a block's input, of which some rows are chosen, and may warn.
Check = Callable[[Block, np.ndarray, Any], None]


@dataclass(frozen=True)
class Stage:
    """A step whose options are checked and resolved: it transforms `on`, and may mark `valid`."""

    name: str
    parameters: dict[str, Any]
    transform: Transform
    _: KW_ONLY
    on: str
    where: Where
    use_masked: bool
    margin: Margin = NO_MARGIN
    into: str | None = None
    kept: Kept | None = None
    placed: bool = False  # The transform also takes its block's offset and own columns.
    check: Check | None = None


def step(plan: Callable[P, Stage]) -> Callable[P, xr.Dataset]:
    """Make a public step from a function that plans its stage."""

    @wraps(plan)
    def apply(*arguments: P.args, **options: P.kwargs) -> xr.Dataset:
        stage = plan(*arguments, **options)
        return run_stages(cast(xr.Dataset, arguments[0] if arguments else options["ds"]), [stage])

    apply.__signature__ = signature(plan).replace(return_annotation=xr.Dataset)  # type: ignore[attr-defined]
    return apply


def planned(function: Callable[P, xr.Dataset]) -> Callable[P, Stage]:
    """What a public step would do, for running it together with others."""
    return unwrap(function)


def run_stages(ds: xr.Dataset, stages: Sequence[Stage]) -> xr.Dataset:
    """Run stages that share a `where` in one task a chunk, and record them.

    Only the first one's input is read from the study. Each later one takes an earlier one's output.
    """
    on, where = stages[0].on, stages[0].where
    per_row = [] if where is None else [chosen(ds, where)]
    if not stages[0].use_masked and operations.has_mask_from_files(ds):
        # A layer of its own, so that the margins of the next are cut with these gaps in view.
        (masked,) = map_time("mask", _masked, ds, [on, "valid"], per_row=per_row)
        ds = ds.assign({on: ds.variables[on].copy(data=masked.data)})
    marks = ["valid"] if any(stage.kept for stage in stages) else []
    waveforms = list(dict.fromkeys(stage.into or stage.on for stage in stages))
    results = map_time(
        "+".join(stage.name for stage in stages),
        _Chain(tuple(stages), (*waveforms, *marks)),
        ds,
        [on, *(name for name in marks if name in ds.data_vars)],
        margin=Margin.of_chain([stage.margin for stage in stages]),
        dtypes=[float] * len(waveforms) + [bool] * len(marks),
        per_row=per_row,
    )
    for name, result in zip(waveforms, results, strict=False):
        result.attrs = {**ds.variables[on].attrs, "long_name": name}
    ds = ds.assign(dict(zip((*waveforms, *marks), results, strict=True)))
    for stage in stages:
        used = check_flag("use_masked", stage.use_masked)
        record = {
            **stage.parameters,
            "use_masked": used,
            "on": stage.on,
            "where": recorded(where),
        }
        ds = schema.with_step(ds, stage.name, record)
    return ds


def _masked(block: Block, x: np.ndarray, valid: np.ndarray) -> np.ndarray:
    passed = ~block.rows.values[0][:, None] if block.rows.values else False
    return np.where(schema.as_mask(valid) | passed, x, np.nan)


@dataclass(frozen=True)
class _Chain:
    stages: tuple[Stage, ...]
    outputs: tuple[str, ...]

    def __call__(self, block: Block, x: np.ndarray, valid: np.ndarray | None = None) -> Any:
        rows = block.rows.values[0] if block.rows.values else np.True_
        data = {self.stages[0].on: x} | ({} if valid is None else {"valid": schema.as_mask(valid)})
        for stage in self.stages:
            x = data[stage.on]
            if stage.check:
                stage.check(block, x, rows)
            place = (block.offset, block.own) if stage.placed else ()
            y = data[stage.into or stage.on] = _on_rows(stage.transform, x, rows, *place)
            if stage.kept:
                kept = stage.kept(x, y)
                data["valid"] = kept & data["valid"] if "valid" in data else kept
        results = tuple(data[name] for name in self.outputs)
        return results if len(results) > 1 else results[0]


def _on_rows(transform: Transform, x: np.ndarray, rows: Any, *place: Any) -> np.ndarray:
    if rows.all():
        return transform(x, *place)
    if not rows.any():
        return x
    y = x.copy()
    y[rows] = transform(x[rows], *place)
    return y


def shortest_segment(ds: xr.Dataset, min_segment: float, rate: float) -> int:
    """`min_segment` in samples."""
    shortest = max(schema.window_samples("min_segment", min_segment, rate, least=0), 1)
    longest = int(schema.lengths(ds).values.max(initial=0))
    if 0 < longest < shortest:
        raise EmgError(
            f"min_segment={min_segment:g} s is longer than the longest recording "
            f"({longest / rate:g} s), so no sample would be left. Give a smaller one, in seconds."
        )
    if names := shorter_than(ds, shortest):
        warn(f"{names}: shorter than min_segment={min_segment:g} s, so every sample becomes NaN.")
    return shortest


def half_window(ds: xr.Dataset, window: float, rate: float, least: int = 1) -> int:
    """The samples on each side of a window's centre."""
    size = schema.window_samples("window", window, rate, least)
    if names := shorter_than(ds, 2 * size):
        warn(
            f"{names}: window={window:g} s is longer than half the recording. "
            "Check that it is given in seconds."
        )
    return size // 2


def segment_margin(needed: int, shortest: int, *, causal: bool = False) -> Margin:
    """Enough for a kernel, and for telling whether a segment at a seam is too short."""
    return Margin(max(needed, shortest), shortest if causal else max(needed, shortest), shortest)


def shorter_than(ds: xr.Dataset, size: int) -> str:
    lengths = schema.lengths(ds)
    short = (lengths.values > 0) & (lengths.values < size)
    if not short.any():
        return ""
    source = schema.known(ds, "source") if "source" in ds.coords else None
    if source is not None and source.dims == lengths.dims and all(source.values[short]):
        return listing(source.values[short], 4)
    return "1 recording" if short.sum() == 1 else f"{short.sum()} recordings"
