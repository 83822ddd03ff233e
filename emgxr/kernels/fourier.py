"""The power spectra of many windowed frames, added up by group.

SciPy transforms one or two frames at a time. Here eight go through each butterfly together, which
takes about half the time. Lengths that this does not cover go to SciPy.
"""

from functools import lru_cache

import numpy as np

from emgxr.kernels.jit import kernel, summing_kernel
from emgxr.kernels.simd import (
    HALF,
    WIDTH,
    conjugate,
    load,
    store,
    swapped,
    times_minus_i,
    transpose,
)

_LONGEST = 2**14  # Eight longer frames would not stay in cache.
_BATCH = 2**16  # SciPy is given this many values at a time, which do.
_SIN3 = np.sin(2 * np.pi / 3)
_COS5, _SIN5, _COS25, _SIN25 = (f(k * 2 * np.pi / 5) for k in (1, 2) for f in (np.cos, np.sin))


def add_power(
    flat: np.ndarray,
    starts: np.ndarray,
    groups: np.ndarray,
    window: np.ndarray,
    demean: bool,
    nfft: int,
    power: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Add ``abs(rfft(frame * window, nfft))**2`` to ``power[groups[k]]``, and 1 to its count.

    Frame `k` begins at ``flat[starts[k]]``. One with a missing sample is left out.
    """
    radices, roots = _plan(nfft)
    if radices.size:
        # Two buffers on the bounds of cache lines. Each has room to round up to eight.
        room = np.empty(2 * HALF * (nfft + HALF) + HALF)
        one, other = room[-room.ctypes.data // 8 % HALF :][: room.size - HALF].reshape(2, -1)
        _by_eights(flat, starts, groups, window, demean, power, counts, radices, roots, one, other)
        return
    from scipy.fft import rfft

    kept = np.empty(max(min(_BATCH // nfft, starts.size), 1), np.int64)
    frames, k = np.empty(kept.size * nfft), 0
    while k < starts.size:
        k, whole = _cut(flat, starts, groups, k, window, demean, nfft, frames, kept, counts)
        _add_squares(rfft(frames.reshape(-1, nfft)[:whole]).view(float), kept, power)


@summing_kernel
def _cut(
    flat: np.ndarray,
    starts: np.ndarray,
    groups: np.ndarray,
    k: int,
    window: np.ndarray,
    demean: bool,
    nfft: int,
    frames: np.ndarray,
    kept: np.ndarray,
    counts: np.ndarray,
) -> tuple[int, int]:
    """Lay whole frames from the k-th on end to end, until `kept` is full of their groups.

    Returns the next k, and how many there are.
    """
    whole = 0
    while k < starts.size and whole < kept.size:
        x = flat[starts[k] : starts[k] + window.size]
        frame, zeros = frames[whole * nfft :], frames[whole * nfft + x.size : (whole + 1) * nfft]
        # About the first sample, so that a flat frame is exactly 0.
        level, total = x[0] if demean else 0.0, 0.0
        for i in range(x.size):
            frame[i] = x[i] - level
        for i in range(x.size):
            total += frame[i]
        if abs(total) < np.inf:
            mean = total / x.size if demean else 0.0
            for i in range(x.size):
                frame[i] = (frame[i] - mean) * window[i]
            for i in range(zeros.size):
                zeros[i] = 0.0
            kept[whole] = groups[k]
            counts[groups[k]] += 1
            whole += 1
        k += 1
    return k, whole


@kernel
def _add_squares(parts: np.ndarray, groups: np.ndarray, power: np.ndarray) -> None:
    for k in range(parts.shape[0]):
        pairs, total = parts[k], power[groups[k]]
        for i in range(total.size):
            total[i] += pairs[2 * i] ** 2 + pairs[2 * i + 1] ** 2


@lru_cache(maxsize=16)
def _plan(length: int) -> tuple[np.ndarray, np.ndarray]:
    """The factors of half the length, or none if they will not do, and the roots of unity."""
    radices, rest = [], length // 2 if length % 2 == 0 and length <= _LONGEST else 0
    for radix in (4, 2, 3, 5):
        while rest > 1 and rest % radix == 0:
            radices.append(radix)
            rest //= radix
    if rest != 1:
        return np.empty(0, np.int64), np.empty(0, complex)
    return np.array(radices, np.int64), np.exp(-2j * np.pi * np.arange(length) / length)


@kernel
def _by_eights(
    flat: np.ndarray,
    starts: np.ndarray,
    groups: np.ndarray,
    window: np.ndarray,
    demean: bool,
    power: np.ndarray,
    counts: np.ndarray,
    radices: np.ndarray,
    roots: np.ndarray,
    one: np.ndarray,
    other: np.ndarray,
) -> None:
    """A real frame is a complex one of half the length, with its odd samples as imaginary parts."""
    length, kept, done = roots.size, np.empty(HALF, np.int64), 0 * starts.size
    half, rows, columns = length // 2, np.empty(HALF, np.int64), np.empty(HALF, np.int64)
    while True:
        done, count = _cut(flat, starts, groups, done, window, demean, length, other, kept, counts)
        if count == 0:
            return
        for lane in range(HALF):
            rows[lane], columns[lane] = min(lane, count - 1) * length, lane * HALF
        for t in range(0, length - HALF + 1, HALF):
            transpose(other, rows, t, one, columns, t * HALF)
        for t in range(length - length % HALF, length):
            for lane in range(HALF):
                one[t * HALF + lane] = other[rows[lane] + t]
        stride = 1
        for radix in radices:
            _stage(one, other, half, stride, radix, roots)
            one, other, stride = other, one, stride * radix
        for k in range(half + 1):
            ahead = load(one, (k if k < half else 0) * WIDTH)
            behind = conjugate(load(one, (half - k if k else 0) * WIDTH))
            twice = ahead + behind + roots[k] * times_minus_i(ahead - behind)
            # Both halves then hold the power, and the next bin is stored over the second.
            store(other, k * HALF, 0.25 * (twice * twice + swapped(twice * twice)))
        for lane in range(HALF):
            rows[lane] = lane * (half + HALF)
        for k in range(0, half + 1, HALF):
            transpose(other, columns, k * HALF, one, rows, k)
        for lane in range(count):
            total, own = power[kept[lane]], one[rows[lane] :]
            for k in range(half + 1):
                total[k] += own[k]


@kernel
def _stage(
    source: np.ndarray, goal: np.ndarray, size: int, stride: int, radix: int, roots: np.ndarray
) -> None:
    """One pass of Stockham's transform, which needs no reordering at the end."""
    apart, step = size // radix * WIDTH, stride * WIDTH
    for turn in range(0, size // radix, stride):
        w1, w2 = roots[2 * turn], roots[4 * turn]
        w3, w4 = roots[6 * turn % roots.size], roots[8 * turn % roots.size]
        for q in range(stride):
            i, o = (turn + q) * WIDTH, (radix * turn + q) * WIDTH
            a, b = load(source, i), load(source, i + apart)
            if radix == 2:
                store(goal, o, a + b)
                store(goal, o + step, w1 * (a - b))
                continue
            c = load(source, i + 2 * apart)
            if radix == 3:
                even, odd = a - 0.5 * (b + c), _SIN3 * times_minus_i(b - c)
                store(goal, o, a + b + c)
                store(goal, o + step, w1 * (even + odd))
                store(goal, o + 2 * step, w2 * (even - odd))
                continue
            d = load(source, i + 3 * apart)
            if radix == 4:
                even, odd = a - c, times_minus_i(b - d)
                store(goal, o, (a + c) + (b + d))
                store(goal, o + step, w1 * (even + odd))
                store(goal, o + 2 * step, w2 * ((a + c) - (b + d)))
                store(goal, o + 3 * step, w3 * (even - odd))
                continue
            e = load(source, i + 4 * apart)
            outer, inner, far, near = b + e, c + d, times_minus_i(b - e), times_minus_i(c - d)
            store(goal, o, a + outer + inner)
            even, odd = a + _COS5 * outer + _COS25 * inner, _SIN5 * far + _SIN25 * near
            store(goal, o + step, w1 * (even + odd))
            store(goal, o + 4 * step, w4 * (even - odd))
            even, odd = a + _COS25 * outer + _COS5 * inner, _SIN25 * far - _SIN5 * near
            store(goal, o + 2 * step, w2 * (even + odd))
            store(goal, o + 3 * step, w3 * (even - odd))
