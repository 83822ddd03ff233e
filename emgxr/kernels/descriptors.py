"""The sums behind the rarer features of a waveform. Those of neighbours add, but for the peak's."""

from collections.abc import Collection

import numpy as np

from emgxr.kernels.jit import kernel, summing_kernel
from emgxr.kernels.sums import Stretches, Sums, time_sums
from emgxr.kernels.waveform import Settings, reaching


def descriptor_sums(
    flat: np.ndarray, where: Stretches, parts: Collection[str], settings: Settings
) -> Sums:
    """The sums over each stretch. Each part is made only on request.

    =========== ======================================================================
    "roots"     root_plus, root_minus: Σ √abs(x) of the positive and negative samples
    "cubes"     cubes: Σ abs(x)³
    "parts"     part_count, part_absolute: stretches × the equal parts of their wholes
    "norms"     norms: stretches × (x, d, e) × (count, Σ abs, Σ of squares)
    "log_norms" norms, and log_norms: the same of ln(x² + 2⁻⁵²)
    =========== ======================================================================
    """
    if not {"roots", "cubes", "parts", "norms", "log_norms"} & set(parts):
        return {}
    # Each sample is transformed once, however many stretches share it.
    first = int(reaching(where, 2)[0].min())
    x = flat[first : int((where.starts + where.sizes).max())]
    where, sums = where._replace(starts=where.starts - first), {}
    if "roots" in parts:
        roots = time_sums(np.copysign(np.sqrt(abs(x)), x), where, ())
        sums["root_plus"] = (roots["absolute"] + roots["total"]) / 2
        sums["root_minus"] = (roots["absolute"] - roots["total"]) / 2
    if "cubes" in parts:
        sums["cubes"] = time_sums(x * x * x, where, ())["absolute"]
    if "parts" in parts:
        sums |= _part_sums(x, where, settings.mavslp_parts)
    if "norms" in parts or "log_norms" in parts:
        sums["norms"] = _norms(x, where)
    if "log_norms" in parts:
        logs = x * x
        logs += 2.0**-52
        sums["log_norms"] = _norms(np.log(logs, out=logs), where)
    return sums


def _part_sums(x: np.ndarray, where: Stretches, count: int) -> Sums:
    edges = where.wholes[:, None] * np.arange(count + 1) // count - where.origins[:, None]
    edges = np.clip(edges, 0, where.sizes[:, None])
    starts, sizes = (where.starts[:, None] + edges[:, :-1]).ravel(), np.diff(edges).ravel()
    sums = time_sums(x, Stretches(starts, sizes, 0 * sizes, sizes), ())
    return {f"part_{name}": sums[name].reshape(-1, count) for name in ("count", "absolute")}


def _norms(x: np.ndarray, where: Stretches) -> np.ndarray:
    out = np.empty((3, 3, where.starts.size))
    for order in range(3):
        _difference_norms(x, *reaching(where, order), order, out[order])
    return out.transpose(2, 0, 1)


@summing_kernel
def _difference_norms(
    flat: np.ndarray, starts: np.ndarray, sizes: np.ndarray, order: int, out: np.ndarray
) -> None:
    for k in range(starts.size):
        x = flat[starts[k] : starts[k] + sizes[k]]
        earliest, earlier, latest = x, x[max(order - 1, 0) :], x[order:]
        count = absolute = squares = 0.0
        for i in range(latest.size):
            d = latest[i] - (earlier[i] if order > 0 else 0.0)
            d -= earlier[i] - earliest[i] if order > 1 else 0.0
            present = abs(d) < np.inf
            d = d if present else 0.0
            count += 1.0 if present else 0.0
            absolute += abs(d)
            squares += d * d
        out[0, k], out[1, k], out[2, k] = count, absolute, squares


def tdpsd(sums: Sums) -> np.ndarray:
    """Stretches × 6: how each descriptor of the samples is oriented to that of their logarithms."""
    a, b = _power_descriptors(sums["norms"]), _power_descriptors(sums["log_norms"])
    return -2 * a * b / (a * a + b * b)


def _power_descriptors(norms: np.ndarray) -> np.ndarray:
    count, absolute, squares = norms.transpose(2, 1, 0)
    # The method divides both differences by N − 1, though there is one second difference fewer.
    powers = squares[0], squares[1] / count[1], squares[2] / (count[2] + 1)
    m0, m2, m4 = (10 * power**0.05 for power in powers)
    sparseness, irregularity = m0 / np.sqrt(abs((m0 - m2) * (m0 - m4))), m2 / np.sqrt(m0 * m4)
    six = m0, m0 - m2, m0 - m4, sparseness, irregularity, absolute[1] / absolute[2]
    return np.log(abs(np.stack(six, axis=1)))


def cepstrum(weights: np.ndarray) -> np.ndarray:
    """The first cepstral coefficients of each autoregressive model, as many as it has weights."""
    c = weights.copy()
    for p in range(2, weights.shape[1] + 1):
        k = np.arange(1, p)
        c[:, p - 1] += ((1 - k / p) * weights[:, k - 1] * c[:, p - k - 1]).sum(1)
    return c


def peak_sums(flat: np.ndarray, where: Stretches, either_sign: bool) -> Sums:
    """Each stretch's largest value, or size, and where in its whole that first comes."""
    heights, places = np.empty((2, where.starts.size))
    _peaks(flat, where.starts, where.sizes, either_sign, heights, places)
    return {"peak": heights, "peak_place": places + where.origins}


def merge_peaks(a: Sums, b: Sums) -> Sums:
    if "peak" not in a:
        return {}
    later = b["peak"] > a["peak"]
    return {name: np.where(later, b[name], a[name]) for name in ("peak", "peak_place")}


@kernel
def _peaks(
    flat: np.ndarray,
    starts: np.ndarray,
    sizes: np.ndarray,
    either_sign: bool,
    heights: np.ndarray,
    places: np.ndarray,
) -> None:
    for k in range(starts.size):
        x, height, place = flat[starts[k] : starts[k] + sizes[k]], -np.inf, 0
        for i in range(x.size):
            value = abs(x[i]) if either_sign else x[i]
            if height < value < np.inf:
                height, place = value, i
        heights[k], places[k] = height, place
