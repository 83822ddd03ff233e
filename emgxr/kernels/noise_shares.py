"""A spectrum's power shared out: to mains hum, its harmonics, other lines and slow movement."""

import numpy as np

from emgxr.kernels.spectral_lines import LEAST_HEIGHT, Lines

SLOW = 20.0
MEASURES = (
    *("below_20hz", "mains_freq", "mains_share", "mains_db"),
    *("harmonic_freq", "harmonic_share", "harmonic_db", "line_freq", "line_share", "line_db"),
    *("second_harmonic", "third_harmonic", "last_multiple"),
)
# Grids stray this far from their nominal frequency, as a share of it.
_DRIFT = 0.002
# A harmonic with a smaller share of the power is counted, but not named.
_WORTH_NAMING = 0.001


def apportion(f: np.ndarray, lines: Lines, mains: float | None) -> np.ndarray:
    """Rows × `MEASURES`. Without `mains`, each row takes 50 or 60 Hz, whichever explains more."""
    height = np.pad(lines.height, [(0, 0), (1, 1)], constant_values=-np.inf)
    peaks = lines.real & (lines.height > height[:, :-2]) & (lines.height >= height[:, 2:])
    values = np.full((len(peaks), len(MEASURES)), np.nan)
    for r in np.flatnonzero(np.isfinite(lines.power[:, 0])).tolist():
        found = _of_row(f, lines, r, np.flatnonzero(peaks[r]), mains)
        values[r] = [found.get(name, np.nan) for name in MEASURES]
    return values


def _multiples(f: np.ndarray, mains: float) -> np.ndarray:
    """Which multiple of `mains` each bin is, or 0. No notch reaches the spectrum's very end."""
    k = np.rint(f / mains)
    near = abs(f - k * mains) <= f[1] + _DRIFT * k * mains
    return np.where(near & ((k == 1) | (k * mains < f[-1])), k, 0)


def _of_row(
    f: np.ndarray, lines: Lines, r: int, bins: np.ndarray, mains: float | None
) -> dict[str, float]:
    power, height = lines.power[r], lines.height[r]
    excess = lines.excess(r, bins)
    bins, excess = bins[np.argsort(-excess)], np.sort(excess)[::-1]
    if mains is None and bins.size:
        explained = {hum: excess[_multiples(f, hum)[bins] > 0].sum() for hum in (50.0, 60.0)}
        mains = max(explained, key=explained.__getitem__) if any(explained.values()) else None
    k = _multiples(f, mains)[bins] if mains else np.zeros(bins.size)

    # Both ends of a one-sided spectrum stand for half a bin.
    total = power.sum() - (power[0] + power[-1]) / 2
    slow = power[f < SLOW].sum() - power[0] / 2
    hum = excess[k == 1][:1].sum()
    shares = excess / max(total - slow - hum, excess[k != 1].sum(), 1e-12 * total)
    found = {"below_20hz": min(slow / total, 1), "mains_share": min(hum / total, 1)}
    found |= {"harmonic_share": shares[k > 1].sum(), "line_share": 0}
    if mains:
        near = height[_multiples(f, mains) == 1]
        found |= {"mains_freq": mains, "mains_db": max(near[near > -np.inf], default=np.nan)}
    if mains and (k > 1).any():
        named = k[(k > 1) & ((shares >= _WORTH_NAMING) | (shares == shares[k > 1][0]))]
        found |= {"harmonic_db": height[bins[k > 1][0]], "last_multiple": named.max()}
        found |= zip(
            ("harmonic_freq", "second_harmonic", "third_harmonic"), named * mains, strict=False
        )
    for i in np.flatnonzero((k == 0) & (height[bins] > LEAST_HEIGHT))[:1]:
        found |= {"line_freq": f[bins[i]], "line_share": shares[i], "line_db": height[bins[i]]}
    return found
