"""Subtracting mains hum."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.chunks.blocks import Margin
from emgxr.errors import EmgError, check_positive, listing, warn
from emgxr.kernels import hum
from emgxr.record.operations import Step, operation
from emgxr.record.wording import as_list, joined, number
from emgxr.selection import Where
from emgxr.steps.filters import check_frequency
from emgxr.steps.stages import Stage, shorter_than, step
from emgxr.timeaxis import sampling_rate

Mains = float | Sequence[float] | str
_LOWEST = 5


def _words(step: Step) -> str:
    what = "mains hum, at the frequency detected in each channel,"
    if step["mains"] != "auto":
        what = f"mains hum at {joined([number(freq) for freq in as_list(step['mains'])])} Hz"
    limit = f" up to {number(step['up_to'])} Hz" * (step["up_to"] != hum.UP_TO)
    return (
        f"cleared of {what} and of its harmonics{limit}, by "
        "subtracting sinusoids of slowly changing amplitude and phase that were fitted by "
        "weighted least squares wherever hum was present"
    )


@operation("Steps", predicate=_words, cleans=True)
@step
def remove_hum(
    ds: xr.Dataset,
    mains: Mains = "auto",
    *,
    up_to: float = hum.UP_TO,
    use_masked: bool = False,
    where: Where = None,
    on: str | None = None,
) -> Stage:
    """Take out the hum of the power line, and leave the muscle's own signal as it was.

    >>> import emgxr
    >>> emgxr.detect_mains(emgxr.remove_hum(emgxr.simulate(mains=60), 60)) is None
    True

    The hum and its harmonics up to `up_to` Hz are fitted to each channel and subtracted. Unlike a
    notch, this does not ring, and changes nothing where there is no hum.

    `mains` is the frequency in hertz, and may be about 1 Hz off. A list removes each in turn.
    "auto" takes the frequency that the files state, or else whichever of 50 and 60 Hz each channel
    has. The other options are as in `bandpass`.
    """
    if schema.target(ds, on) == "envelope" and on is None:
        raise EmgError(
            "This study has an envelope, in which hum can no longer be found. Remove the hum from "
            'the raw study, as clean does. To change only the waveform, give on="signal".'
        )
    on, rate = schema.target(ds, on), sampling_rate(ds)
    up_to, mains = check_positive("up_to", up_to), resolved(ds, mains)
    rivals = [hum.MAINS] if mains == "auto" else [(f,) for f in _fundamentals(mains, up_to)]
    searches = [hum.Search.of(freqs, rate, up_to) for freqs in rivals]
    if lost := [
        freqs[0] for freqs, found in zip(rivals, searches, strict=True) if not found.rivals
    ]:
        warn(
            f"At a sampling rate of {rate:g} Hz, hum at {listing(f'{f:g}' for f in lost)} Hz "
            "cannot be told from the signal, so it is not removed."
        )
    if names := shorter_than(ds, 3 * max(search.hop for search in searches)):
        warn(
            f"{names}: too short to measure hum in, so it may stay. Clean whole recordings, and "
            "cut them afterwards."
        )
    reach = sum(search.margin for search in searches)
    return Stage(
        "remove_hum",
        {"mains": mains, "up_to": up_to},
        partial(_in_turn, searches=searches),
        on=on,
        where=where,
        use_masked=use_masked,
        margin=Margin(reach, reach),
        placed=True,
    )


def resolved(ds: xr.Dataset, mains: object) -> Mains:
    """`mains` as checked numbers. It stays "auto" unless the files state a frequency."""
    rate = sampling_rate(ds)
    if isinstance(mains, str) and mains == "auto":
        stated = ds.attrs.get("mains")
        return float(stated) if stated and _LOWEST <= stated < rate / 2 else mains
    given = np.asarray(mains, object)
    if isinstance(mains, str) or not given.size:
        raise EmgError(f'mains={mains!r} is not a frequency. Give 50, 60 or "auto".')
    freqs = [check_frequency("mains", one, rate) for one in given.ravel()]
    return freqs if given.ndim else freqs[0]


def _fundamentals(mains: Mains, up_to: float) -> list[float]:
    """The frequencies that are not removed anyway, as harmonics of a lower one."""
    freqs = sorted(set(as_list(mains)))
    if freqs[0] < _LOWEST:
        raise EmgError(
            f"mains={freqs[0]:g} Hz is too low for hum. Give 50 or 60, and remove slow waves with "
            "highpass."
        )
    return [f for f in freqs if f > up_to or all(f % other for other in freqs if other < f)]


def _in_turn(x: np.ndarray, offset: int, own: slice, searches: list[hum.Search]) -> np.ndarray:
    for search in searches:
        x = hum.subtract(x, search, offset, own if search is searches[-1] else None)
    return x
