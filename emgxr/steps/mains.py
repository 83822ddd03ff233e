"""Finding the mains frequency."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import Block, Rows
from emgxr.chunks.computing import compute
from emgxr.chunks.plans import reduce_time
from emgxr.errors import warn
from emgxr.kernels import hum
from emgxr.record.operations import operation
from emgxr.timeaxis import samples, sampling_rate

_RECORDINGS, _EXCERPTS, _SECONDS = 6, 8, 15
_CERTAIN = 8  # Evidence beyond what `remove_hum` asks, which chance gives once in millions.
_FOUND = 0.05  # What chance adds to the evidence of a stretch is far below this, on average.


@operation("Features and checks", lazy=False)
def detect_mains(ds: xr.Dataset) -> int | None:
    """Whether a study has hum at 50 or at 60 Hz. None means neither.

    >>> import emgxr
    >>> emgxr.detect_mains(emgxr.simulate(mains=60))
    60

    Unlike the steps, this reads data at once: up to two minutes of each of six recordings, spread
    over their length and over the study.
    """
    schema.target(ds, "signal")
    rate = sampling_rate(ds)
    search = hum.Search.of(hum.MAINS, rate)
    size = len(search.rivals) + 1
    lazy = [
        reduce_time("mains", _Evidence(search), one, ["signal"], dim="measure", size=size).data
        for one in (_excerpts(ds, rate) if search.rivals else [])
    ]
    tables = [table.reshape(-1, size) for table in compute("Looking for mains hum", *lazy)]
    *evidence, stretches = np.nansum(np.concatenate([np.zeros((1, size)), *tables]), axis=0)
    if not stretches:
        warn(
            "Hum cannot be looked for: that takes half a second of signal, sampled at 116 Hz or "
            "more. State the mains frequency yourself."
        )
        return None
    ranked = sorted(zip(evidence, hum.MAINS, strict=False))
    found = [(total, int(f)) for total, f in ranked if total > _CERTAIN + _FOUND * stretches]
    if len(found) > 1 and found[0][0] > found[1][0] / 10:
        warn(
            f"There is hum at both 50 and 60 Hz, and {found[1][1]} Hz is the commoner. With "
            'mains="auto", clean and remove_hum take out whichever each recording has.'
        )
    return found[-1][1] if found else None


def _excerpts(ds: xr.Dataset, rate: float) -> list[xr.Dataset]:
    """One chunk each, from recordings spread over the study."""
    lengths, size = schema.lengths(ds), samples(_SECONDS, rate)
    usable = np.argwhere(lengths.values >= rate / 2)
    picks = np.unique(np.linspace(0, len(usable) - 1, min(_RECORDINGS, len(usable)), dtype=int))
    signal = ds.drop_vars("error", errors="ignore")[["signal"]]
    excerpts = []
    for place in map(tuple, usable[picks]):
        length, index = int(lengths.values[place]), dict(zip(lengths.dims, place, strict=True))
        taken = length if length <= _EXCERPTS * size else size
        for start in np.unique(np.linspace(0, length - taken, _EXCERPTS, dtype=int)):
            excerpt = signal.isel(index | {"time": slice(start, start + taken)})
            excerpts.append(excerpt.chunk(time=-1))
    return excerpts


@dataclass(frozen=True)
class _Evidence:
    """For each row: the evidence for each frequency where it wins, and the stretches looked at."""

    search: hum.Search

    def summarise(self, block: Block, *arrays: np.ndarray) -> np.ndarray:
        x = np.ascontiguousarray(arrays[0][:, block.own])
        evidence, present = hum.evidence(x, self.search), np.isfinite(x)
        varies = x.max(1, where=present, initial=-np.inf) > x.min(1, where=present, initial=np.inf)
        # A cap keeps one loud channel from outweighing many recordings.
        won = np.where(evidence == evidence.max(0), np.minimum(evidence, 10 * _CERTAIN), 0)
        return np.vstack([won.sum(2), varies * evidence.shape[2]]).T

    def merge(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        return earlier + later

    def finish(self, rows: Rows, table: np.ndarray) -> np.ndarray:
        return table
