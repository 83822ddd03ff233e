"""Measures that need all of a window at once. Each takes windows × samples, with NaN for gaps."""

import numpy as np

from emgxr.kernels.jit import kernel, summing_kernel


def l_scale(x: np.ndarray) -> np.ndarray:
    """Half the mean distance between two different samples."""
    ordered = np.sort(np.where(np.isfinite(x), x, np.nan), axis=1)  # NaN comes last.
    n = np.isfinite(ordered).sum(1)
    # The step after the k-th smallest sample lies between k·(n − k) pairs.
    k, steps = np.arange(1, x.shape[1]), np.nan_to_num(np.diff(ordered))
    return (steps * k * (n[:, None] - k)).sum(1) / np.where(n > 1, n * (n - 1), np.nan)


def pattern_entropy(x: np.ndarray, order: int, tolerance: float, *, fuzzy: bool) -> np.ndarray:
    """ln(B/A), where B and A say how many runs of `order` samples, and of one more, are alike.

    Only runs whose longer form is free of gaps are compared. Without such a pair it is not finite.
    """
    present = np.isfinite(x)
    n = np.maximum(present.sum(1, keepdims=True), 1)
    level = np.where(present, x, 0).sum(1, keepdims=True) / n
    centred = np.where(present, x - level, np.nan)
    spread = np.sqrt(np.nansum(centred**2, axis=1, keepdims=True) / n)
    # Variation within the rounding of the mean counts as none.
    scores = centred / np.where(spread > 1e-14 * abs(level), spread, np.nan)
    alike = np.zeros((2, len(x)))
    _likeness(scores, order, float(tolerance), fuzzy, alike)
    with np.errstate(all="ignore"):
        return np.log(alike[0] / alike[1])


@kernel
def _likeness(x: np.ndarray, order: int, tolerance: float, fuzzy: bool, out: np.ndarray) -> None:
    runs, distances = np.empty((order + 1, x.shape[1])), np.empty(x.shape[1])
    for w in range(x.shape[0]):
        for longer in range(2):
            count = _whole_runs(x[w], order + longer, fuzzy, runs)
            for i in range(1, count):
                earlier = distances[:i]
                _distances(runs, order + longer, earlier)
                out[longer, w] += _weigh(earlier, tolerance, fuzzy)


@kernel
def _whole_runs(x: np.ndarray, length: int, centre: bool, runs: np.ndarray) -> int:
    """Put the first `length` samples of each run without gaps in a column. Returns how many."""
    count = 0
    for i in range(x.size - runs.shape[0] + 1):
        mean = 0.0
        for k in range(length):
            mean += x[i + k] / length
        if abs(mean + x[i + runs.shape[0] - 1]) < np.inf:
            for k in range(length):
                runs[k, count] = x[i + k] - (mean if centre else 0.0)
            count += 1
    return count


@kernel
def _distances(runs: np.ndarray, length: int, out: np.ndarray) -> None:
    """From each of the first ``out.size`` runs to the next, the largest difference of samples."""
    for j in range(out.size):
        out[j] = 0.0
    for k in range(length):
        row, own = runs[k], runs[k, out.size]
        for j in range(out.size):
            distance = abs(row[j] - own)
            out[j] = distance if distance > out[j] else out[j]


@summing_kernel
def _weigh(distances: np.ndarray, tolerance: float, fuzzy: bool) -> float:
    total, rate = 0.0, 1 / tolerance
    if fuzzy:
        for j in range(distances.size):
            total += _decay(distances[j] * distances[j] * rate)
    else:
        for j in range(distances.size):
            total += 1.0 if distances[j] <= tolerance else 0.0
    return total


@kernel
def _decay(z: float) -> float:
    """exp(−z) to 11 digits, and 0 from where that is below 1e-55. Unlike exp, it vectorises."""
    y, series = z / 256, 1.0
    for k in range(12, 0, -1):
        series = 1 - y * (1 / k) * series
    for _ in range(8):
        series *= series
    return series if z < 128 else 0.0


def wavelet_energies(x: np.ndarray, wavelet: str, levels: int) -> np.ndarray:
    """Windows × the sums of squares of the details from the finest on, and of the approximation.

    A window is taken as periodic, so that no energy is added beyond its ends.
    """
    import pywt

    energies = np.empty((len(x), levels + 1))
    for level in range(levels):
        x, detail = pywt.dwt(x, wavelet, "periodization", axis=1)
        energies[:, level] = np.einsum("ij,ij->i", detail, detail)
    energies[:, levels] = np.einsum("ij,ij->i", x, x)
    return energies
