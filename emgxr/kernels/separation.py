"""Blind separation of a grid's channels: finding filters whose outputs are trains of discharges.

Samples are float32 and time × channels, so that the stretch around a discharge lies together.
"""

from typing import NamedTuple

import numpy as np

from emgxr.kernels import lags as lagged
from emgxr.kernels import spike_trains
from emgxr.kernels.spike_trains import Detection
from emgxr.kernels.whitening import floored

_ROWS = 512  # The channels times the lags that extension aims at.
_BLOCK = 1024
_STARTS, _POOL = 48, 288
_ITERATIONS, _REFINEMENTS = 4, 6
_HOPELESS = 0.8  # A silhouette from which refinement does not recover.
_CLIP = 8  # Standard deviations. Without it, the few highest peaks would decide a filter.


class Extension(NamedTuple):
    """The delayed copies of each channel. Neighbouring samples would nearly repeat each other."""

    lags: int
    stride: int

    @classmethod
    def of(cls, channels: int, rate: float) -> "Extension":
        return cls(int(np.clip(round(_ROWS / channels), 4, 16)), max(round(rate / 1024), 1))

    @property
    def span(self) -> int:
        return self.lags * self.stride

    def view(self, x: np.ndarray) -> np.ndarray:
        """Time × lags × channels. Row t holds the samples from t up to t + span − 1."""
        return lagged.delayed(x.T, self.span)[:, :: self.stride].T

    def at(self, x: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.view(x)[times].reshape(len(times), self.lags * x.shape[1])

    def project(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The extended rows times `weights`, without building them. The last few are 0."""
        view, out = self.view(x), np.zeros((len(x), weights.shape[1]), np.float32)
        for t in range(0, len(view), _BLOCK):
            rows = np.ascontiguousarray(view[t : t + _BLOCK]).reshape(-1, len(weights))
            np.matmul(rows, weights, out=out[t : t + len(rows)])
        return out


def whitener(x: np.ndarray, extension: Extension, usable: np.ndarray) -> np.ndarray:
    """Weights that whiten the extended rows, in the stronger three quarters of their directions.

    The channels are band-passed, so they have no mean, and every `stride`-th row says all.
    """
    stride = extension.stride
    base = x[stride - 1 :: stride].T.astype(float)
    used = usable[::stride][: base.shape[1] - extension.lags + 1]
    w, vectors = np.linalg.eigh(lagged.products(base, extension.lags, used) / max(used.sum(), 1))
    w, kept = floored(w)
    kept[: w.size // 4] = False
    return (vectors[:, kept] / np.sqrt(w[kept])).astype(np.float32)


def search(
    z: np.ndarray, rate: float, tried: np.ndarray, rng: np.random.Generator
) -> list[Detection]:
    """Candidate trains in whitened rows. Starts are marked in `tried`, and never used twice."""
    power = np.einsum("ij,ij->i", z, z)
    pool = spike_trains.peaks(power, rate, 1e-6)
    pool = pool[~tried[pool]]
    pool = pool[np.argsort(-power[pool], kind="stable")[:_POOL]]
    starts = rng.permutation(pool)[:_STARTS]
    if not starts.size:
        return []
    tried[np.clip(starts[:, None] + np.arange(-8, 9), 0, len(z) - 1)] = True
    w = _unit_length(z[starts])
    for k in range(_ITERATIONS):
        half = z[k % 2 :: 2]  # Neighbouring rows say much the same.
        s = w @ half.T
        np.clip(s, 0, _CLIP, out=s)
        mean = s.mean(1, keepdims=True)
        w = _unit_length(np.square(s, out=s) @ half / len(half) - 2 * mean * w)
    return _refined(z, w, rate)


def _unit_length(w: np.ndarray) -> np.ndarray:
    return w / np.maximum(np.linalg.norm(w, axis=1, keepdims=True), 1e-30)


def _distinct(w: np.ndarray) -> np.ndarray:
    """Which filters do not repeat an earlier one."""
    unit = _unit_length(w)
    return ~np.tril(unit @ unit.T > 0.95, -1).any(1)


def _refined(z: np.ndarray, w: np.ndarray, rate: float) -> list[Detection]:
    """Let each filter become the mean row at its discharges, until those stay the same."""
    done: list[Detection] = []
    trains = [np.empty(0, int)] * len(w)
    for step in range(_REFINEMENTS + 1):
        distinct = np.flatnonzero(_distinct(w))
        moving = []
        for k, source in zip(distinct, w[distinct] @ z.T, strict=True):
            _without_own_share(source, z, trains[k])
            found = spike_trains.detect(source, rate)
            changed = np.setxor1d(found.times, trains[k], assume_unique=True).size
            if found.times.size < 2 or (step > 2 and found.silhouette < _HOPELESS):
                continue
            if step == _REFINEMENTS or changed <= 0.02 * found.times.size:
                done.append(found)
            else:
                moving.append(_at_best_lag(z, found.times) if step == 2 else found.times)
        if not moving:
            break
        trains, w = moving, np.stack([z[times].mean(0) for times in moving])
    return done


def _without_own_share(source: np.ndarray, z: np.ndarray, times: np.ndarray) -> None:
    """A discharge is part of the filter, and so raises its own peak. Take that off."""
    if times.size:
        near = np.clip(times[:, None] + np.arange(-1, 2), 0, len(z) - 1)
        source[near] -= np.einsum("ijk,ik->ij", z[near], z[times]) / times.size


def _at_best_lag(z: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The train, moved to where the mean row is longest."""
    shifts = np.arange(-24, 25, 3)
    times = times[(times >= -shifts[0]) & (times < len(z) - shifts[-1])]
    some = times[:: times.size // 64 + 1]
    lengths = [np.square(z[some + shift].sum(0)).sum() for shift in shifts]
    return times + shifts[np.argmax(lengths)]
