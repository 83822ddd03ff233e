"""Second-order sections for Butterworth and notch filters, and what running them needs to know.

The Butterworth sections are those of ``scipy.signal.butter``, and a test holds that. They are
worked out here since importing ``scipy.signal`` takes longer than cleaning a small study.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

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
    radius = max(abs(np.roots(section[3:])).max(initial=0) for section in sos)
    if not radius < 1 - 1e-9:
        raise ArithmeticError("the filter does not settle")
    taps = 2 * len(sos) + 1 - min((sos[:, 2] == 0).sum(), (sos[:, 5] == 0).sum())
    gain = math.prod(math.fsum(section[:3]) / math.fsum(section[3:]) for section in sos)
    margin = math.ceil(math.log(_DECAY) / math.log(max(radius, 0.5))) + 3 * taps
    return Design(np.ascontiguousarray(sos), _steady(sos), gain, int(3 * taps), int(margin))


def _steady(sos: np.ndarray) -> np.ndarray:
    states, entering = np.empty((len(sos), 2)), 1.0
    for state, (b, a) in zip(states, sos.reshape(-1, 2, 3), strict=True):
        state[:] = entering * np.linalg.solve([[1 + a[1], -1], [a[2], 1]], b[1:] - a[1:] * b[0])
        entering *= b.sum() / a.sum()
    return states


@lru_cache(maxsize=64)
def butterworth(kind: str, edges: Any, order: int, rate: float, passes: int = 1) -> Design:
    """A "lowpass", "highpass" or "bandpass" that halves the power at its edges in `passes`."""
    warped = 4 * np.tan(np.pi * (np.asarray(edges, float) / (rate / 2)) / 2)
    wider = (2 ** (1 / passes) - 1) ** (-0.5 / order)
    poles = -np.exp(1j * np.pi * np.arange(1 - order, order, 2) / (2 * order))
    if kind == "lowpass":
        edge = float(warped) * wider
        poles, gain, at_zero = edge * poles, edge**order, 0
    elif kind == "highpass":
        poles, gain, at_zero = float(warped) / wider / poles, (1 / np.prod(-poles)).real, order
    else:
        width, centre = float(warped[1] - warped[0]) * wider, math.sqrt(warped[0] * warped[1])
        halves = poles * width / 2
        apart = np.sqrt(halves**2 - centre**2)
        poles, gain, at_zero = np.append(halves + apart, halves - apart), width**order, order
    gain *= (4.0**at_zero / np.prod(4 - poles)).real
    zeros = [-1.0] * (poles.size - at_zero) + [1.0] * at_zero
    sos = _sections(zeros, (4 + poles) / (4 - poles))
    sos[0, :3] *= gain
    return _design(sos)


def _sections(zeros: list[float], poles: np.ndarray) -> np.ndarray:
    """Poles near the unit circle come last and pick their zeros first, which rounds least."""
    real = abs(poles.imag) <= 100 * np.finfo(float).eps * abs(poles)
    singles = sorted([*poles[real].real, *[0.0] * (poles.size % 2)], key=abs, reverse=True)
    pairs = [(p, p.conjugate()) for p in poles[~real & (poles.imag > 0)]]
    pairs += zip(singles[::2], singles[1::2], strict=True)
    zeros, sections = zeros + [0.0] * (poles.size % 2), []
    for pair in sorted(pairs, key=lambda pair: -abs(pair[0])):
        zeros.sort(key=lambda zero: abs(zero - pair[0]))
        sections.append(np.append(np.poly(zeros[:2]), np.poly(pair).real))
        del zeros[:2]
    return np.array(sections[::-1])


@lru_cache(maxsize=64)
def notch_design(freq: float, quality: float, rate: float) -> Design:
    from scipy.signal import iirnotch

    return _design(np.concatenate(iirnotch(freq, quality, rate))[None])
