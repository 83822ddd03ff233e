"""Recursive filters, equal to SciPy's ``sosfiltfilt`` and ``sosfilt`` on each segment.

One recursion cannot use vector instructions, so many run side by side as lanes. Segments are the
lanes' jobs, and long ones are cut into stretches, each of which first warms up on the samples
before it. One channel is then as fast as many.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from emgxr.kernels.gaps import by_segment
from emgxr.kernels.jit import kernel
from emgxr.kernels.simd import HALF, WIDTH, load, prefetch, store, transpose

_LANES, _TILE = WIDTH, 256
_TILE_ROWS = np.arange(HALF, dtype=np.int64) * _LANES
# What is left of a transient after the margin. Repeated poles and spikes use up the slack.
_DECAY = 1e-15


@dataclass(frozen=True)
class Design:
    sos: np.ndarray
    steady: np.ndarray  # The state under a constant input of 1.
    gain: float  # At 0 Hz.
    pad: int  # The odd extension at each end of a segment.
    margin: int  # The samples after which the filter has forgotten where it started.


def _design(sos: np.ndarray) -> Design:
    from scipy.signal import sosfilt_zi

    radius = max(abs(np.roots(section[3:])).max(initial=0) for section in sos)
    if not radius < 1 - 1e-9:
        raise ArithmeticError("the filter does not settle")
    taps = 2 * len(sos) + 1 - min((sos[:, 2] == 0).sum(), (sos[:, 5] == 0).sum())
    gain = math.prod(math.fsum(section[:3]) / math.fsum(section[3:]) for section in sos)
    margin = math.ceil(math.log(_DECAY) / math.log(max(radius, 0.5))) + 3 * taps
    return Design(np.ascontiguousarray(sos), sosfilt_zi(sos), gain, int(3 * taps), int(margin))


@lru_cache(maxsize=64)
def butterworth(kind: str, edges: Any, order: int, rate: float) -> Design:
    from scipy.signal import butter

    return _design(butter(order, edges, kind, fs=rate, output="sos"))


@lru_cache(maxsize=64)
def notch_design(freq: float, quality: float, rate: float) -> Design:
    from scipy.signal import iirnotch

    return _design(np.concatenate(iirnotch(freq, quality, rate))[None])


def apply_filter(x: np.ndarray, design: Design, shortest: int, causal: bool) -> np.ndarray:
    """Filter each segment forwards from rest, or forwards and then backwards."""

    def process(source: np.ndarray, result: np.ndarray, starts: Any, counts: Any) -> None:
        if starts.size:
            (_causal if causal else _zero_phase)(design, source, result, starts, counts)

    return by_segment(x, shortest, process)


def _levels(source: np.ndarray, starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A typical value of each segment, which is taken off before filtering and put back after.

    A large offset then costs no precision, and a flat segment gives exactly 0 after a high-pass.
    """
    spread = starts[:, None] + (counts[:, None] - 1) * np.arange(5) // 4
    return np.sort(source[spread])[:, 2].copy()


def _causal(design: Design, source: Any, result: Any, starts: Any, counts: Any) -> None:
    levels = _levels(source, starts, counts)
    at_rest = design.steady * -levels[:, None, None]
    _sweep(design, source, result, starts, counts, 1, at_rest, levels, design.gain * levels)


def _zero_phase(design: Design, source: Any, result: Any, starts: Any, counts: Any) -> None:
    levels, zeros = _levels(source, starts, counts), np.zeros(starts.size)
    lasts, pads = starts + counts - 1, np.minimum(design.pad, counts - 1)
    inwards = np.minimum(np.arange(design.pad + 1), pads[:, None])
    # Each extension runs outwards from its end sample, which stands in column 0.
    head, tail = (
        (2 * (source[end] - levels)[:, None] - (source[inner] - levels[:, None])).ravel()
        for end, inner in ((starts, starts[:, None] + inwards), (lasts, lasts[:, None] - inwards))
    )
    ends = np.arange(starts.size) * (design.pad + 1)

    states = design.steady * head[ends + pads, None, None]
    _run(design.sos, head, head, ends + pads, pads, -1, states, zeros, zeros, False)
    states = _sweep(design, source, result, starts, counts, 1, states, levels, zeros)
    tail[ends] = result[lasts]
    _run(design.sos, tail, tail, ends + 1, pads, 1, states, zeros, zeros, True)

    states = design.steady * tail[ends + pads, None, None]
    _run(design.sos, tail, tail, ends + pads, pads, -1, states, zeros, zeros, False)
    _sweep(design, result, result, lasts, counts, -1, states, zeros, design.gain**2 * levels)


def _sweep(
    design: Design,
    source: np.ndarray,
    result: np.ndarray,
    firsts: np.ndarray,
    counts: np.ndarray,
    step: int,
    states: np.ndarray,
    minus: np.ndarray,
    plus: np.ndarray,
) -> np.ndarray:
    """One pass over each segment, shared evenly among the lanes. Returns the final states."""
    total = int(counts.sum())
    even = counts.size % _LANES == 0 or _LANES % counts.size == 0
    shares = _LANES if even and counts.min() > 0.9 * counts.max() else 3 * _LANES
    pieces = np.minimum(np.rint(counts * shares / total), counts // (2 * design.margin))
    pieces = np.maximum(pieces, 1).astype(np.int64)
    if pieces.max() == 1:
        _run(design.sos, source, result, firsts, counts, step, states, minus, plus, True)
        return states

    segment = np.repeat(np.arange(counts.size), pieces)
    after = np.cumsum(pieces)
    rank = np.arange(segment.size) - (after - pieces)[segment]
    begin, end = (counts[segment] * k // pieces[segment] for k in (rank, rank + 1))
    firsts, minus, plus = firsts[segment] + step * begin, minus[segment], plus[segment]
    states = states[segment] * (rank == 0)[:, None, None]
    warm = design.margin * (rank > 0)
    _run(design.sos, source, result, firsts - step * warm, warm, step, states, minus, plus, False)
    _run(design.sos, source, result, firsts, end - begin, step, states, minus, plus, True)
    return states[after - 1]


@kernel
def _run(
    sos: np.ndarray,
    source: np.ndarray,
    result: np.ndarray,
    firsts: np.ndarray,
    counts: np.ndarray,
    step: int,
    states: np.ndarray,
    minus: np.ndarray,
    plus: np.ndarray,
    write: bool,
) -> None:
    """Filter `counts` samples from each of `firsts`, and leave each job's state in `states`."""
    tile, z = np.empty((_TILE, _LANES)), np.empty((2 * sos.shape[0], _LANES))
    levels = np.empty((2, _LANES))
    job, left, at = (
        np.empty(_LANES, np.int64),
        np.empty(_LANES, np.int64),
        np.empty(_LANES, np.int64),
    )
    for lane in range(_LANES):
        left[lane] = 0
    waiting = 0
    while True:
        size, busy = _TILE, -1
        for lane in range(_LANES):
            while left[lane] == 0 and waiting < counts.size:
                job[lane], left[lane] = waiting, counts[waiting]
                for s in range(z.shape[0]):
                    z[s, lane] = states[waiting, s // 2, s % 2]
                waiting += 1
            if left[lane]:
                size, busy = min(size, left[lane]), lane
        if busy < 0:
            return
        for lane in range(_LANES):
            # An idle lane shadows a busy one, and so writes the very same values.
            leader = lane if left[lane] else busy
            for s in range(z.shape[0]):
                # A state that decays over a flat stretch would reach denormals, which are slow.
                z[s, lane] = z[s, leader] if abs(z[s, leader]) > 1e-150 else 0.0
            k = job[leader]
            done = counts[k] - left[leader]
            at[lane] = firsts[k] + (done if step > 0 else 1 - done - size)
            levels[0, lane], levels[1, lane] = minus[k], plus[k]
        _exchange(source, at, size, tile, size < 0)  # A literal False would compile it twice.
        _through_sections(sos, z, levels, tile, size, step, source, result, at)
        if write:
            _exchange(result, at, size, tile, write)
        for lane in range(_LANES):
            if left[lane] == size:
                for s in range(z.shape[0]):
                    states[job[lane], s // 2, s % 2] = z[s, lane]
            left[lane] = max(left[lane] - size, 0)


@kernel
def _exchange(flat: np.ndarray, at: np.ndarray, size: int, tile: np.ndarray, back: bool) -> None:
    """Lay the `size` samples from each of `at` side by side in the tile, or put them back."""
    whole = size - size % HALF
    for lane in range(0, _LANES, HALF):
        rows = at[lane:]
        for t in range(0, whole, HALF):
            if back:
                transpose(tile, _TILE_ROWS, t * _LANES + lane, flat, rows, t)
            else:
                transpose(flat, rows, t, tile, _TILE_ROWS, t * _LANES + lane)
    for t in range(whole, size):
        for lane in range(_LANES):
            if back:
                flat[at[lane] + t] = tile[t, lane]
            else:
                tile[t, lane] = flat[at[lane] + t]


@kernel
def _through_sections(
    sos: np.ndarray,
    z: np.ndarray,
    levels: np.ndarray,
    tile: np.ndarray,
    size: int,
    step: int,
    source: np.ndarray,
    result: np.ndarray,
    at: np.ndarray,
) -> None:
    for s in range(sos.shape[0]):
        b0, b1, b2, a1, a2 = sos[s, 0], sos[s, 1], sos[s, 2], sos[s, 4], sos[s, 5]
        z0, z1 = load(z, 2 * s * _LANES), load(z, (2 * s + 1) * _LANES)
        i = 0 if step > 0 else (size - 1) * _LANES
        for t in range(size):
            if s == 0:
                # Sixteen streams are too many for the processor to foresee. Each round asks for
                # two cache lines of the next tile's samples, and two of this one's results.
                ahead = at[t % _LANES] + t - t % _LANES
                for line in (ahead, ahead + HALF):
                    prefetch(source, line + step * _TILE)
                    prefetch(result, line)
            x = load(tile, i) - load(levels, 0) if s == 0 else load(tile, i)
            y = b0 * x + z0
            z0, z1 = (b1 * x + z1) - a1 * y, b2 * x - a2 * y
            store(tile, i, y + load(levels, _LANES) if s == sos.shape[0] - 1 else y)
            i += step * _LANES
        store(z, 2 * s * _LANES, z0)
        store(z, (2 * s + 1) * _LANES, z1)
