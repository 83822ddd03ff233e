"""Subtracting mains hum, in overlapping stretches of a few seconds.

In each stretch, the harmonic that stands clearest of chance gives the frequency. Each harmonic's
amplitude is then a polynomial in time, of as many terms as the data bear out. Frames count by the
inverse of the muscle's power, so the hum is mostly learnt at rest. Stretches lie on a grid that is
fixed to the time axis, so a chunk with its margins gives what the whole recording does.

Work follows need: three harmonics are always measured, four more get a glance, and all
are measured only in rows where a harmonic is heard.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from emgxr.kernels import hum_fit, hum_frames
from emgxr.kernels.blas import one_thread
from emgxr.kernels.gaps import flat_runs
from emgxr.kernels.hum_fit import HALF, Heard
from emgxr.kernels.hum_frames import Comb, Frames, comb_of

MAINS, UP_TO = (50.0, 60.0), 1000
_MOST_FRAMES = 2**15
_HOP = 0.08  # In seconds.
_TUNING = 0.2  # The steps, in hertz, in which frames are tuned to a hum that is off its frequency.
_ALWAYS, _SOUGHT_HERTZ, _MOST_LINES = 3, 450, 100
_GLANCED = (5, 7, 6, 9, 4)  # The harmonics that are likeliest to come without the second or third.
_WORTH_A_LOOK = 6.5  # The evidence for a second harmonic, before it has been followed in phase.
# Steps or pulses that recur have lines at 50 or 60 Hz too, but also at some of these.
_DECOYS = (40, 70, 75, 90)

Span = tuple[int, int]  # The column on which the first frame is centred, and the number of frames.


@dataclass(frozen=True)
class Search:
    """Rival frequencies of a hum. In each stretch, at most one of them is subtracted."""

    rate: float
    hop: int
    rivals: tuple[tuple[float, int], ...]  # In cycles a sample, each with its number of harmonics.

    @classmethod
    def of(cls, frequencies: tuple[float, ...], rate: float, up_to: float = UP_TO) -> "Search":
        """A frequency that lies too near half the rate is left out."""
        hop = max(round(rate * max(_HOP, 4 / min(frequencies))), 1)
        rivals = []
        for f in frequencies:
            held = int((0.5 - 0.25 / hop) * rate / (f + hum_fit.FURTHEST / 2))
            if count := min(max(int(up_to / f), 1), held, _MOST_LINES):
                rivals.append((f / rate, count))
        return cls(rate, hop, tuple(rivals))

    @property
    def flat(self) -> int:
        """So many equal samples hold no hum: they were lost, or clipped."""
        return max(self.hop // 8, 4)

    @property
    def margin(self) -> int:
        return (2 * HALF + hum_frames.REACH + 2) * self.hop + self.flat

    def span(self, first: int, stop: int) -> Span:
        """The frames of the stretches that cover the columns from `first` to `stop`."""
        step = HALF * self.hop
        return first - step, (math.ceil((stop - first) / step) + 2) * HALF


def subtract(
    x: np.ndarray, search: Search, offset: int = 0, own: slice | None = None
) -> np.ndarray:
    """Rows × time without their hum. Where there is none, `x` itself may be returned.

    `offset` is the first column's place on the time axis. Only the columns `own` are treated.
    """
    start, stop, _ = (own or slice(None)).indices(x.shape[1])
    if start >= stop or not search.rivals:
        return x
    # Stretches are as long in a short row as in any, so many short rows would fill the memory.
    if len(x) > (most := max(_MOST_FRAMES // search.span(start, stop)[1], 1)):
        parts = np.split(x, range(most, len(x), most))
        return np.concatenate([subtract(part, search, offset, own) for part in parts])
    flat = flat_runs(x, search.flat)
    measured = x if flat is None else np.where(flat, np.nan, x)
    step = HALF * search.hop
    first = (offset + start) // step * step - offset  # The column of the first stretch's centre.
    frames = slice(HALF, HALF + math.ceil((stop - first) / search.hop) + 1)
    y, begun = np.empty_like(x), np.zeros(len(x), bool)
    with one_thread():
        for rows, comb, amplitudes in _amplitudes(measured, search, search.span(first, stop)):
            for row, amplitude in zip(rows, amplitudes[..., frames], strict=True):
                hum = hum_frames.waveform(amplitude, comb)[start - first : stop - first]
                np.subtract((y if begun[row] else x)[row, start:stop], hum, out=y[row, start:stop])
            begun[rows] = True
    if not begun.any():
        return x
    y[~begun], y[:, :start], y[:, stop:] = x[~begun], x[:, :start], x[:, stop:]
    return y if flat is None else np.where(flat, x, y)


def evidence(x: np.ndarray, search: Search) -> np.ndarray:
    """Rivals × rows × stretches: by how much a hum that stands out exceeds what is asked, or 0."""
    flat = flat_runs(x, search.flat)
    x = x if flat is None else np.where(flat, np.nan, x)

    def tone(frequency: float, count: int = 1) -> tuple[np.ndarray, np.ndarray]:
        comb = comb_of(frequency, min(count, _ALWAYS), search.hop)
        frames, heard = _measured(x, comb, search.span(0, x.shape[1]), search.rate, 1)
        power = hum_fit.tone_power(frames, heard)
        return power, heard.evidence[0] * hum_fit.stands_out(frames, power)[:, None]

    with one_thread():
        decoys = [tone(f / search.rate)[0] for f in _DECOYS if f < 0.45 * search.rate]
        tones = [tone(*rival) for rival in search.rivals]
    least = 4 * np.max(decoys, axis=0, initial=0)
    return np.stack([np.where(power > least, beyond, 0) for power, beyond in tones])


class _Found(NamedTuple):
    """One rival's hum. The arrays are rows × stretches."""

    evidence: np.ndarray
    leader: np.ndarray
    detuning: np.ndarray
    further: np.ndarray  # Whether it may have other harmonics.
    rich: np.ndarray  # Whether it surely has.
    frames: dict[Comb, tuple[np.ndarray, Frames]]  # Those measured so far, beside their rows.


def _measured(
    x: np.ndarray, comb: Comb, span: Span, rate: float, lines: int
) -> tuple[Frames, Heard]:
    frames = hum_frames.measure(x, comb, *span)
    return frames, hum_fit.listen(frames, comb, rate, lines)


def _leading(heard: Heard) -> tuple[np.ndarray, ...]:
    leader = heard.evidence.argmax(0)
    return heard.evidence.max(0), leader, np.take_along_axis(heard.detuning, leader[None], 0)[0]


def _find(x: np.ndarray, search: Search, frequency: float, count: int, span: Span) -> _Found:
    few = comb_of(frequency, min(count, _ALWAYS), search.hop)
    frames, heard = _measured(x, few, span, search.rate, few.count)
    measures, leading = {few: (np.arange(len(x)), frames)}, _leading(heard)
    in_step = abs(heard.detuning - leading[2]) < 1 / (4 * HALF * search.hop)
    further = (in_step & (heard.clearest > _WORTH_A_LOOK)).sum(0) > 1
    rich = heard.evidence[1:].max(0, initial=0) > 0

    sought = min(count, int(_SOUGHT_HERTZ / (frequency * search.rate) + 1e-6))
    if upper := [k - 1 for k in _GLANCED if k <= sought][:4]:
        glance = hum_frames.glance(x, comb_of(frequency, sought, search.hop), upper, *span)
        weight = frames.weight[:, -1:, ::2] * (glance[:, :1] != 0)
        rich |= hum_fit.holds_a_tone(Frames(glance, weight))
    if upper and (rows := np.flatnonzero(rich.any(1))).size:
        full = comb_of(frequency, count, search.hop)
        frames, heard = _measured(x[rows], full, span, search.rate, sought)
        measures[full] = rows, frames
        for first, second in zip(leading, _leading(heard), strict=True):
            first[rows] = np.where(rich[rows], second, first[rows])
    return _Found(leading[0], leading[1], leading[2], further, rich, measures)


def _amplitudes(
    x: np.ndarray, search: Search, span: Span
) -> Iterator[tuple[np.ndarray, Comb, np.ndarray]]:
    """For each frequency that is heard: its rows, its comb, and rows × lines × frames."""
    rivals = [_find(x, search, *rival, span) for rival in search.rivals]
    winner = np.argmax([found.evidence for found in rivals], axis=0)
    for k, ((frequency, count), found) in enumerate(zip(search.rivals, rivals, strict=True)):
        chosen = (winner == k) & (found.evidence > 0)
        hertz = found.detuning * search.rate
        tunings = np.where(abs(hertz) > hum_fit.USUAL, np.rint(hertz / _TUNING), 0)
        rich = found.rich | (tunings != 0)
        counts = np.where(rich, count, min(count, _ALWAYS))
        shares = _shares(next(iter(found.frames.values()))[1].weight[:, 0])
        for tuning, lines in sorted({*zip(tunings[chosen], counts[chosen], strict=True)}):
            at = rows, places = np.nonzero(chosen & (tunings == tuning) & (counts == lines))
            humming, among = np.unique(rows, return_inverse=True)
            tuned = frequency + float(tuning) * _TUNING / search.rate
            comb = comb_of(tuned, int(lines), search.hop)
            held, frames = found.frames.get(comb) or (
                humming,
                hum_frames.measure(x[humming], comb, *span),
            )
            stretches = Frames(*(_stretches(a)[held.searchsorted(rows), :, places] for a in frames))
            options = found.leader[at], frequency + found.detuning[at], (found.further | rich)[at]
            which, line, fitted = hum_fit.fit(stretches, comb, *options)
            fitted *= shares[rows[which], places[which]]
            whole = np.zeros((humming.size, line.max() + 1, span[1] // HALF, HALF), complex)
            whole[among[which], line, places[which]] = fitted[:, :HALF]
            whole[among[which], line, places[which] + 1] += fitted[:, HALF:]
            yield humming, comb, whole.reshape(*whole.shape[:2], -1)


def _stretches(frames: np.ndarray) -> np.ndarray:
    """A view, with stretches × frames in place of the last axis."""
    return sliding_window_view(frames, 2 * HALF, axis=-1)[..., ::HALF, :]


def _shares(weight: np.ndarray) -> np.ndarray:
    """The crossfade between stretches. One that is mostly gap, or past an end, gives way."""
    fade = np.sin(np.pi * np.arange(2 * HALF) / (2 * HALF)) ** 2
    own = fade * (np.count_nonzero(_stretches(weight), axis=-1)[..., None] + 1.0) ** 4
    total = own + 1e-300
    total[:, 1:, :HALF] += own[:, :-1, HALF:]
    total[:, :-1, HALF:] += own[:, 1:, :HALF]
    return own / total
