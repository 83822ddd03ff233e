"""Recursive filters, equal to SciPy's ``sosfiltfilt`` and ``sosfilt`` on each segment.

One recursion cannot use vector instructions, so many run side by side as lanes. Segments are the
lanes' jobs, and long ones are cut into stretches, each of which first warms up on the samples
before it. One channel is then as fast as many.
"""

from typing import Any

import numpy as np

from emgxr.kernels.filter_design import Design
from emgxr.kernels.gaps import by_segment
from emgxr.kernels.jit import kernel
from emgxr.kernels.simd import HALF, WIDTH, load, prefetch, store, transpose

_LANES, _TILE = WIDTH, 256
_TILE_ROWS = np.arange(HALF, dtype=np.int64) * _LANES


def apply_filter(
    x: np.ndarray, design: Design, shortest: int, causal: bool, *, steady: bool = False
) -> np.ndarray:
    """Filter each segment forwards and then backwards, or only forwards.

    A causal filter starts from rest, or with `steady` as if the first sample had always been there.
    """

    def process(source: np.ndarray, result: np.ndarray, starts: Any, counts: Any) -> None:
        if starts.size and causal:
            _causal(design, source, result, starts, counts, source[starts] if steady else 0)
        elif starts.size:
            _zero_phase(design, source, result, starts, counts, design.pad, False)

    return by_segment(x, shortest, process)


def smooth_envelope(
    x: np.ndarray, design: Design, shortest: int, causal: bool, period: int
) -> np.ndarray:
    """A low-pass for amplitudes, with a cut-off whose `period` is given in samples.

    One rectified sample says little of the level, so the ends are mirrored, or a causal filter
    starts at the mean of half a period. Where the input is not below zero, neither is the result.
    """

    def process(source: np.ndarray, result: np.ndarray, starts: Any, counts: Any) -> None:
        if not starts.size:
            return
        if causal:
            sizes = np.minimum(counts, max(period // 2, 1))
            firsts, inwards = _ragged(sizes)
            before = np.add.reduceat(source[starts.repeat(sizes) + inwards], firsts) / sizes
            _causal(design, source, result, starts, counts, before)
        else:
            _zero_phase(design, source, result, starts, counts, 3 * period, True)
        dips, negative = np.flatnonzero(result < 0), np.flatnonzero(source < 0)
        segment = np.searchsorted(starts, dips, "right") - 1
        low = np.maximum(dips - design.margin, starts[segment])
        high = np.minimum(dips + (1 if causal else design.margin), (starts + counts)[segment])
        result[dips[np.searchsorted(negative, low) == np.searchsorted(negative, high)]] = 0

    return by_segment(x, shortest, process)


def _ragged(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs laid end to end: where each begins, and each element's place in its run."""
    firsts = np.cumsum(sizes) - sizes
    return firsts, np.arange(sizes.sum()) - firsts.repeat(sizes)


def _levels(source: np.ndarray, starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A typical value of each segment, which is taken off before filtering and put back after.

    A large offset then costs no precision, and a flat segment gives exactly 0 after a high-pass.
    """
    spread = starts[:, None] + (counts[:, None] - 1) * np.arange(5) // 4
    return np.sort(source[spread])[:, 2].copy()


def _causal(
    design: Design, source: Any, result: Any, starts: Any, counts: Any, before: Any
) -> None:
    levels = _levels(source, starts, counts)
    states = design.steady * (before - levels)[:, None, None]
    _sweep(design, source, result, starts, counts, 1, states, levels, design.gain * levels)


def _zero_phase(
    design: Design, source: Any, result: Any, starts: Any, counts: Any, pad: int, mirror: bool
) -> None:
    levels, zeros = _levels(source, starts, counts), np.zeros(starts.size)
    lasts, pads = starts + counts - 1, np.minimum(pad, counts - 1)
    # Each extension runs outwards from its end sample, which stands at its place in `ends`.
    ends, inwards = _ragged(pads + 1)

    def extension(end: np.ndarray, step: int) -> np.ndarray:
        inner = source[end.repeat(pads + 1) + step * inwards] - levels.repeat(pads + 1)
        return inner if mirror else 2 * inner[ends].repeat(pads + 1) - inner

    def settled(beyond: np.ndarray) -> np.ndarray:
        level = np.add.reduceat(beyond, ends) / (pads + 1) if mirror else beyond[ends + pads]
        return design.steady * level[:, None, None]

    head, tail = extension(starts, 1), extension(lasts, -1)
    states = settled(head)
    _run(design.sos, head, head, ends + pads, pads, -1, states, zeros, zeros, False)
    states = _sweep(design, source, result, starts, counts, 1, states, levels, zeros)
    tail[ends] = result[lasts]
    _run(design.sos, tail, tail, ends + 1, pads, 1, states, zeros, zeros, True)

    states = settled(tail)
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
