"""The regressions that make up a triangular map: which terms, their slopes, and the residual's law.

A response is (draws,), and regressors are (terms, draws). The draws may be autocorrelated, so each
test of significance counts only their effective sample size, `ess`.
"""

import numpy as np
from scipy import special

from pymc_ace.arrays import Array

_TINY = 1e-300  # keeps a division or a log finite

# Forward selection.
_MOST_TERMS = 8
_CHI_SQUARED_TO_ENTER = 16.0  # on one degree of freedom, so four standard errors

_SCALE_ITERATIONS = 8

# The residual's quantile function. More knots follow the draws more closely, chance included.
_MOST_KNOTS = 60
_MISS_TO_ADD_KNOT = 2.5  # standard errors of the empirical distribution function
_DRAWS_IN_TAIL = 8  # effective draws beyond each end knot, which set the tail's slope
_TAIL_LENGTH = 10  # in normal scores, beyond each end knot


def select_terms(response: Array, basis: Array, candidates: Array, ess: float) -> list[int]:
    """Forward selection of `candidates`, for a regression that has the orthonormal `basis`."""
    original_norms = np.square(candidates).sum(1)
    candidates = candidates - candidates @ basis.T @ basis
    residual = response - response @ basis.T @ basis
    chosen: list[int] = []
    while len(candidates) and len(chosen) < _MOST_TERMS:
        products = candidates * residual
        squared_score = products.sum(1) ** 2
        norms = np.square(candidates).sum(1)

        # A sandwich variance keeps a changing scale from passing for a changing mean.
        chi_squared = squared_score / (np.square(products).sum(1) + _TINY)
        is_collinear = norms < 1e-12 * original_norms
        chi_squared[is_collinear] = 0

        explained = squared_score / (norms + _TINY)
        explained[chi_squared * ess / len(response) < _CHI_SQUARED_TO_ENTER] = 0
        if not explained.any():
            break
        best = int(explained.argmax())
        chosen.append(best)
        direction = candidates[best] / np.linalg.norm(candidates[best])
        candidates = candidates - np.outer(candidates @ direction, direction)
        residual = residual - (residual @ direction) * direction
    return chosen


def least_squares(response: Array, regressors: Array) -> Array:
    """The intercept, then a slope for each regressor."""
    x = np.vstack([np.ones(len(response)), regressors])
    return np.linalg.lstsq(x.T, response)[0]


def log_scale_slopes(residual: Array, regressors: Array) -> Array:
    """γ in log E|residual| = γ₀ + γ · regressors, by Fisher scoring as in a gamma GLM."""
    size = np.abs(residual) + _TINY
    coefficients = least_squares(np.log(size + 1e-3 * size.mean()), regressors)
    for _ in range(_SCALE_ITERATIONS):
        fitted = np.exp(coefficients[0] + coefficients[1:] @ regressors)
        ratio = np.minimum(size / fitted, 10)  # so that no outlier sets the step
        coefficients += least_squares(ratio - 1, regressors)
    return coefficients[1:]


def _place_knots(ordered: Array, levels: Array, scores: Array, ess: float) -> list[int]:
    """The ranks of the draws at which the line bends: evenly spaced, then wherever it misses."""
    last_score = -special.ndtri(min(_DRAWS_IN_TAIL / ess, 0.1))
    n_even = 9 if ess < 10_000 else 25
    ranks = set(np.searchsorted(scores, np.linspace(-last_score, last_score, n_even)).tolist())
    standard_error = np.sqrt(levels * (1 - levels) / ess)
    while len(ranks) < _MOST_KNOTS:
        at = sorted(ranks)
        fitted_levels = special.ndtr(np.interp(ordered, ordered[at], scores[at]))
        miss = np.abs(fitted_levels - levels) / standard_error
        miss[: at[0]] = 0  # the tails are fitted apart
        miss[at[-1] :] = 0
        miss[at] = 0
        if miss.max() < _MISS_TO_ADD_KNOT:
            break
        ranks.add(int(miss.argmax()))
    return sorted(ranks)


def quantile_function(residual: Array, ess: float) -> tuple[Array, Array]:
    """A broken line through the normal quantile plot: the normal scores and values at its knots."""
    ordered = np.sort(residual)
    levels = (np.arange(len(ordered)) + 0.5) / len(ordered)
    scores = special.ndtri(levels)
    ranks = _place_knots(ordered, levels, scores, ess)
    knots = scores[ranks]
    values = ordered[ranks]

    # The tails continue at the slopes that reproduce the mean of the draws beyond the end knots.
    below = scores < knots[0]
    above = scores > knots[-1]
    left_slope = (values[0] - ordered[below].mean()) / (knots[0] - scores[below].mean())
    right_slope = (ordered[above].mean() - values[-1]) / (scores[above].mean() - knots[-1])
    lowest = values[0] - _TAIL_LENGTH * left_slope
    highest = values[-1] + _TAIL_LENGTH * right_slope
    values = np.r_[lowest, values, highest]
    knots = np.r_[knots[0] - _TAIL_LENGTH, knots, knots[-1] + _TAIL_LENGTH]

    # Match the residual's mean and standard deviation exactly.
    fitted = np.interp(scores, knots, values)
    stretch = residual.std() / fitted.std() if fitted.std() > 0 else 1.0
    return knots, residual.mean() + (values - fitted.mean()) * stretch
