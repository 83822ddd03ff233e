"""Non-negative factors of muscle × time, their number, and their likeness between people."""

import warnings
from typing import NamedTuple

import numpy as np

_STRAIGHT = 1e-4  # The mean squared error below which the rest of an R² curve counts as a line.
_MOST_FITTED = 10_000  # Weights are learnt from at most this many instants.


class Factors(NamedTuple):
    weights: np.ndarray  # Muscle × synergy, each of unit length.
    activation: np.ndarray  # Synergy × time.

    def explained(self, v: np.ndarray) -> tuple[float, float]:
        """R², which is about the grand mean, and the variance accounted for, about zero."""
        error = np.square(v - self.weights @ self.activation).sum()
        return 1 - error / np.square(v - v.mean()).sum(), 1 - error / np.square(v).sum()


def thinned(v: np.ndarray, seed: int) -> np.ndarray:
    """Instants at random, since even steps could keep pace with the strides."""
    if v.shape[1] <= _MOST_FITTED:
        return v
    return v[:, np.sort(np.random.default_rng(seed).choice(v.shape[1], _MOST_FITTED, False))]


def factorise(v: np.ndarray, rank: int, starts: int, seed: int) -> Factors:
    """The best of a start from the singular vectors and some at random."""
    seeds = np.random.SeedSequence(seed).generate_state(starts)
    fits = [
        _solve(v, n_components=rank, init="random" if k else "nndsvda", random_state=int(one))
        for k, one in enumerate(seeds)
    ]
    return max(fits, key=lambda fit: fit.explained(v)[0])


def with_weights(v: np.ndarray, weights: np.ndarray) -> Factors:
    return _solve(v, H=weights.T.copy(), n_components=weights.shape[1], update_H=False)


def _solve(v: np.ndarray, **options: object) -> Factors:
    from sklearn import config_context
    from sklearn.decomposition import non_negative_factorization
    from sklearn.exceptions import ConvergenceWarning

    scale = v.mean()
    # Ranks far above the true one creep on without end, and are only needed roughly.
    with (
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
        config_context(assume_finite=True, skip_parameter_validation=True),
    ):
        activation, weights, _ = non_negative_factorization(v.T / scale, max_iter=400, **options)
    lengths = np.maximum(np.linalg.norm(weights, axis=1, keepdims=True), 1e-300)
    return Factors((weights / lengths).T, activation.T * lengths * scale)


def linear_rank(r2: np.ndarray) -> int:
    """The first rank from which R², at ranks 1, 2 and so on, follows a straight line."""
    for first in range(len(r2) - 2):
        _, (error, *_) = np.polynomial.polynomial.polyfit(
            range(first, len(r2)), r2[first:], 1, full=True
        )
        if np.sum(error) <= _STRAIGHT * (len(r2) - first):
            return first + 1
    return max(len(r2) - 1, 1)


def matched(weights: list[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For each person's synergies, the group's that each is taken for, and the cosine with it.

    The group's are the means of their members, and no person has two in one. Every person with
    the most synergies is tried as the start.
    """
    count = max(w.shape[1] for w in weights)
    fullest = [w for w in weights if w.shape[1] == count][:20]
    return max((_settled(weights, w) for w in fullest), key=lambda f: np.concatenate(f[1]).sum())


def _settled(
    weights: list[np.ndarray], means: np.ndarray
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    from scipy.optimize import linear_sum_assignment

    places: list[np.ndarray] = []
    for _ in range(50):
        earlier, places = places, [linear_sum_assignment(-w.T @ means)[1] for w in weights]
        means = np.zeros_like(means)
        for w, own in zip(weights, places, strict=True):
            means[:, own] += w
        means /= np.maximum(np.linalg.norm(means, axis=0), 1e-300)
        if earlier and all(map(np.array_equal, earlier, places)):
            break
    return places, [(w * means[:, own]).sum(0) for w, own in zip(weights, places, strict=True)]
