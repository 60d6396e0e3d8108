"""How heavy the tail of importance weights is (Vehtari et al. 2024, JMLR 25, 1-58).

    P(v > t) ∝ t^(−1/k)

Draws that miss part of a posterior may still have a large effective sample size, but their largest
weights then have a shape k over ½. ArviZ fits it too, but for one posterior at a time.
"""

import numpy as np
from scipy import special

from pymc_ace.arrays import Array

_GRID = 24  # points, in the fit of Zhang and Stephens (2009), Technometrics 51, 316-325
_MOST_POSTERIORS = 64
_FEWEST_IN_TAIL = 5  # draws, for a fit
_LEAST_PEAK = 2  # times the mean weight; the shape of more even weights means nothing
_HARMFUL = (0.3, 0.5)  # shapes, over which the missed mass goes from not counting to counting fully


def pareto_shape(weights: Array) -> float:
    """The median k of posteriors with `weights` (posteriors, draws). Bounded ones have k < 0.

    The n largest weights exceed the next by x, which is fitted as generalised Pareto. For b = −k/σ,

        k(b) = mean log(1 − b x),    log-likelihood = n [ log(−b / k(b)) − k(b) − 1 ]

    and b is averaged over a grid, weighted by that likelihood.
    """
    n_draws = weights.shape[1]
    count = int(min(n_draws / 5, 3 * np.sqrt(n_draws)))  # Vehtari's length of the tail
    if count < _FEWEST_IN_TAIL:
        return 0.0
    largest = np.sort(weights[:_MOST_POSTERIORS], axis=1)[:, -count - 1 :]
    excess = largest[:, 1:] - largest[:, :1]
    quartile = count // 4
    excess = excess[excess[:, quartile] > 0]
    if not len(excess):
        return 0.0
    steps = 1 - np.sqrt(_GRID / (np.arange(_GRID) + 0.5))
    rates = 1 / excess[:, -1:] + steps / (3 * excess[:, quartile, None])
    shapes = np.log1p(-rates[..., None] * excess[:, None]).mean(-1)
    log_likelihood = count * (np.log(-rates / shapes) - shapes - 1)
    rate = np.vecdot(special.softmax(log_likelihood, axis=1), rates)
    return float(np.nanmedian(np.log1p(-rate[:, None] * excess).mean(1)))


def missed_weight(weights: Array) -> float:
    """About the weight that one more draw, from the posterior itself, would take in that tail.

    Of M draws the largest weight is about Mᵏ, and the posterior's mass beyond that is M^(k − 1).
    """
    n_draws = weights.shape[1]
    if not np.median(weights.max(1)) * n_draws > _LEAST_PEAK:
        return 0.0
    shape = min(pareto_shape(weights), 1)
    return float(n_draws ** (shape - 1) * np.interp(shape, _HARMFUL, [0, 1]))
