"""Test a sampler against its log-density, by detailed balance.

Let x and x' be exchangeable states, and for a value y that was drawn at x, let

    Δ = log p(y | x') − log p(y | x)

If the sampler follows the density, then Barker's (1965) acceptance probability expit(Δ) weights
both orders of the pair alike. So for any g that changes sign with the order,

    E[ g · expit(Δ) ] = 0

We test that for g = tanh(Δ), and for g = tanh of each coordinate of x' − x. It needs no derivative
and no normalising constant. For a prior, the states are values, and Δ = log p(x') − log p(x).
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_ace.arrays import Array

# From step lengths (draws,) to Δ (cells, draws) and the direction of x' − x (coordinates, draws).
Move = Callable[[Array], tuple[Array, Array]]

PILOT_DRAWS = 64
MOST_OUTSIDE_SUPPORT = 0.05  # of a sound sampler's draws: rounding puts a few on a bound

_SIGNIFICANT = 6.0  # standard errors: chance would need about a billion tries
_MOST_COORDINATES = 24  # and as many cells; each pair of them is one more test
_BEST_LOG_RATIO = 1.5  # the size of Δ at which both orders are likely, and the test has most power


def affordable_draws(size: int, is_looped: bool) -> int:
    """For a few milliseconds' work, given a draw's size and whether Python loops over draws."""
    most = 4096 if is_looped else 8192
    return int(np.clip(2**15 // max(size, 1), 256, most))


def tune_step(move: Move) -> float:
    """The longest of the steps 1, 1/4, 1/16, … at which Δ is typically moderate."""
    for step in 4.0 ** -np.arange(12):
        log_ratio, _ = move(np.full(PILOT_DRAWS, step))
        size = np.abs(np.nan_to_num(log_ratio, nan=np.inf))
        if not size.any() or np.median(size[size > 0]) < 2 * _BEST_LOG_RATIO:
            return float(step)
    return 0.1


def _z_score_of_log_ratio(log_ratio: Array, acceptance: Array) -> float:
    """For g = tanh(Δ), summed over the cells."""
    g = np.tanh(log_ratio)
    terms = (g * acceptance).sum(0)
    sample_variance = np.square(terms).sum()
    # The variance under balance allows for the rare reversals that a sample may lack.
    null_variance = (g**2 * acceptance).sum() / 2
    return float(abs(terms.sum()) / np.sqrt(max(sample_variance, null_variance) + 1))


def _z_score_of_drift(directions: Array, acceptance: Array) -> float:
    """The largest for g = tanh(x' − x), over the coordinates, and the cells and their mean."""
    g = np.tanh(np.nan_to_num(directions[:_MOST_COORDINATES]))
    # g has a mean of zero by itself, so its weights may be centred, which lowers the variance.
    weights = np.vstack([acceptance[:_MOST_COORDINATES], acceptance.mean(0)])
    weights -= weights.mean(1, keepdims=True)
    z_scores = weights @ g.T / np.sqrt(weights**2 @ g.T**2 + 1)
    return float(np.abs(z_scores).max(initial=0))


def is_balanced(move: Move, step: float, draws: int, rng: np.random.Generator) -> bool | None:
    """Whether no departure from balance is significant. None if too few densities are finite."""
    steps = np.minimum(step * 3 ** rng.uniform(-1, 1, draws), 1)
    log_ratio, directions = move(steps)
    is_finite = np.isfinite(log_ratio)
    if is_finite.any(0).sum() < PILOT_DRAWS // 2:
        return None
    log_ratio = np.where(is_finite, log_ratio, 0)
    acceptance = np.where(is_finite, special.expit(log_ratio), 0)
    z_score = max(
        _z_score_of_log_ratio(log_ratio, acceptance), _z_score_of_drift(directions, acceptance)
    )
    return z_score < _SIGNIFICANT
