"""Importance weights: their effective sample size, and resampling by them.

    ESS = (Σ wᵢ)² / Σ wᵢ²

Systematic resampling picks the particles in which the points (k − u) / N fall on
the cumulative weights, for k = 1 … N and one uniform u. All `log_weights` are (particles,), and
need not be normalised.
"""

import numpy as np
from scipy import special

from pymc_ace.arrays import Array

_LEAST_WEIGHT_OF_HALF = 0.25  # a half with a smaller share of the weight is refilled from the other


def effective_sample_size(log_weights: Array) -> float:
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def log_total(log_weights: Array) -> float:
    """log Σ wᵢ, without the overhead of SciPy's `logsumexp`."""
    top = log_weights.max()
    return float(top + np.log(np.exp(log_weights - top).sum()))


def systematic(log_weights: Array, count: int, rng: np.random.Generator) -> Array:
    """The indices of `count` equally weighted particles, in rising order."""
    cumulative = np.exp(log_weights - log_weights.max()).cumsum()
    points = (np.arange(count) + 1 - rng.random()) / count
    return np.searchsorted(cumulative, points * cumulative[-1])


def halves_are_balanced(log_weights: Array) -> bool:
    """Whether each half of the particles has enough of the weight to be resampled by itself."""
    first, second = np.split(log_weights, 2)
    log_odds = log_total(first) - log_total(second)
    return bool(abs(log_odds) < -special.logit(_LEAST_WEIGHT_OF_HALF))


def systematic_by_halves(log_weights: Array, count: int, rng: np.random.Generator) -> Array:
    """As `systematic`, with each half of the new particles picked from the same half of the old."""
    first, second = np.split(log_weights, 2)
    from_first = systematic(first, count // 2, rng)
    from_second = systematic(second, count // 2, rng) + len(first)
    return np.concatenate([from_first, from_second])


def between_halves_variance(z: Array) -> float:
    """The variance of the mean of `z` (size, particles), judged by how far its halves disagree.

        dᵀ W⁻¹ d / (4 (size + 4))

    d is the difference between the halves' means, and W the covariance within a half. So it is a
    share of the posterior variance: for N independent draws, a little under 1/N. The added 4 keeps
    it low in few dimensions, where a mean of squares is often large by chance.
    """
    standardised = (z - z.mean(1)[:, None]) / (z.std(1)[:, None] + 1e-300)
    first, second = np.split(standardised, 2, axis=1)
    difference = first.mean(1) - second.mean(1)
    within = (np.cov(first) + np.cov(second)) / 2 + 1e-12 * np.eye(len(z))
    return float(difference @ np.linalg.solve(within, difference) / 4 / (len(z) + 4))
