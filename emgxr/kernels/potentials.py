"""What motor unit potentials on a grid tell: how fast they travel, and how alike two are."""

import numpy as np

_STEPS = 64  # Delays that are tried in each direction, before the best is refined.


def travel(waves: np.ndarray, shortest: float, longest: float) -> tuple[float, float]:
    """The delay in samples from each row to the next that aligns them all best, and the mean
    correlation of neighbours once they are aligned. NaN if the best delay is at a limit."""
    from scipy.optimize import minimize_scalar

    spectra = np.fft.rfft(waves)[:, 1:]
    turns = 2j * np.pi * np.fft.rfftfreq(waves.shape[1])[1:]
    apart = np.arange(1, len(waves))
    cross = np.array([(spectra[k:] * spectra[:-k].conj()).sum(0) for k in apart])
    phases = np.outer(apart, turns).ravel()

    def misfit(delay: np.ndarray) -> np.ndarray:
        return -(np.exp(np.multiply.outer(delay, phases)) @ cross.ravel()).real

    tried = np.outer([1, -1], np.geomspace(shortest, longest, _STEPS))
    side, best = np.unravel_index(misfit(tried).argmin(), tried.shape)
    sizes = np.linalg.norm(spectra, axis=1)
    if best in (0, _STEPS - 1) or not sizes.all():
        return np.nan, np.nan
    bounds = sorted(tried[side, [best - 1, best + 1]])
    delay = minimize_scalar(misfit, bounds=bounds, method="bounded").x
    aligned = (spectra[1:] * spectra[:-1].conj()) @ np.exp(turns * delay)
    return float(delay), float(np.mean(aligned.real / (sizes[1:] * sizes[:-1])))


def likeness(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The peak normalised cross-correlation over rows and time, of each of `a` with each of `b`.

    Both are units × rows × columns × time. What is NaN in either set is left out of both.
    """
    from scipy import fft

    absent = np.isnan(a).any((0, 3)) | np.isnan(b).any((0, 3))
    shape = [fft.next_fast_len(size + size // 2) for size in (a.shape[1], a.shape[3])]

    def spectra(x: np.ndarray) -> np.ndarray:
        x = np.where(absent[..., None], 0, x - x.mean(-1, keepdims=True))
        size = np.sqrt(np.sum(x**2, axis=(1, 2, 3), keepdims=True))
        return fft.rfftn(x / np.maximum(size, np.finfo(float).tiny), shape, axes=(1, 3))

    theirs = spectra(b).conj()
    # Units may be timed half a sample apart, so the correlation is sampled finely.
    fine = shape[0], 4 * shape[1]
    peaks = [
        fft.irfftn(np.einsum("rct,urct->urt", one, theirs), fine, axes=(1, 2)).max((1, 2))
        for one in spectra(a)
    ]
    return np.minimum(4 * np.array(peaks), 1)
