"""Descriptions of a spectrum's shape."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass
class Spectrum:
    """Power `p`, as ... × bins, at the rising frequencies `f`. What is undefined comes out NaN."""

    f: np.ndarray
    p: np.ndarray
    width: float = 1.0  # Of a bin, in hertz.

    @cached_property
    def q(self) -> np.ndarray:
        return self.p / self.total()[..., None]

    @cached_property
    def centroid(self) -> np.ndarray:
        return (self.f * self.q).sum(-1)

    def split(self, freq: float) -> tuple["Spectrum", "Spectrum"]:
        """The bins below a frequency, and the rest."""
        k = np.searchsorted(self.f, freq)
        return Spectrum(self.f[:k], self.p[..., :k]), Spectrum(self.f[k:], self.p[..., k:])

    def total(self) -> np.ndarray:
        return self.p.sum(-1) if self.f.size else self._undefined()

    def peak(self) -> np.ndarray:
        return self.p.max(-1) if self.f.size else self._undefined()

    def peak_frequency(self) -> np.ndarray:
        return self._frequency_at(self.p.argmax(-1))

    def quantile(self, share: float) -> np.ndarray:
        """The first frequency where the running sum of q reaches `share`."""
        below = (np.cumsum(self.q, -1) < share).sum(-1)
        return self._frequency_at(np.minimum(below, self.f.size - 1))

    def slope(self) -> np.ndarray:
        if self.f.size < 2:
            return self._undefined()
        centred = self.f - self.f.mean()
        return (centred * self.p).sum(-1) / (centred**2).sum()

    def flatness(self) -> np.ndarray:
        return np.exp(np.log(self.p).mean(-1)) / self.p.mean(-1)

    def moment(self, order: float, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the distances from the centroid, each raised to `order`."""
        return (weights * abs(self.f - self.centroid[..., None]) ** order).sum(-1)

    def decrease(self, divisors: np.ndarray | int) -> np.ndarray:
        rest = self.p[..., 1:]
        return ((rest - self.p[..., :1]) / divisors).sum(-1) / rest.sum(-1)

    def entropy(self) -> np.ndarray:
        """In nats."""
        return -(self.q * np.log(np.where(self.q > 0, self.q, 1))).sum(-1)

    def _frequency_at(self, bins: np.ndarray) -> np.ndarray:
        return np.where(self.total() > 0, self.f[bins], np.nan)

    def _undefined(self) -> np.ndarray:
        return np.full(self.p.shape[:-1], np.nan)


def flux(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return ((first - second) ** 2).sum(-1)
