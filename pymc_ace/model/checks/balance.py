"""Test a sampler against its log-density, by detailed balance.

Let two states be exchangeable, and let Δ be the log-density at the second less that at the first,
for a value that was drawn at the first. If the sampler follows the density, then Barker's (1965)
acceptance probability expit(Δ) weights both orders alike. Any function that changes sign with the
order then has a weighted mean of zero. The test needs no derivative and no normalising constant.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_ace.arrays import Array

# Given a step length for each draw: Δ (cells, draws), and the moves (coordinates, draws).
Move = Callable[[Array], tuple[Array, Array]]

SIGNIFICANT = 6.0  # standard errors: chance would need about a billion tries
PILOT_DRAWS = 64
_MOST_COORDINATES = 24
_TELLING = 1.5  # the size of Δ at which both orders are likely, and the test has most power


def affordable_draws(size: int, is_looped: bool) -> int:
    """For a few milliseconds' work, given a draw's size and whether Python loops over draws."""
    return int(np.clip(2**15 // max(size, 1), 256, 4096 if is_looped else 8192))


def telling_step(move: Move) -> float:
    """The longest step, from 1 down, at which Δ is typically moderate."""
    for step in 4.0 ** -np.arange(12):
        change = np.abs(np.nan_to_num(move(np.full(PILOT_DRAWS, step))[0], nan=np.inf))
        if not change.any() or np.median(change[change > 0]) < 2 * _TELLING:
            return float(step)
    return 0.1


def is_balanced(move: Move, step: float, draws: int, rng: np.random.Generator) -> bool | None:
    """Whether no departure from balance is significant. None if too few densities are finite."""
    change, moves = move(np.minimum(step * 3 ** rng.uniform(-1, 1, draws), 1))
    known = np.isfinite(change)
    if known.any(0).sum() < PILOT_DRAWS // 2:
        return None
    change = np.where(known, change, 0)
    weights, odd = known * special.expit(change), np.tanh(change)
    # The variance under balance allows for the rare reversals that a sample may lack.
    terms = (odd * weights).sum(0)
    variance = max(np.square(terms).sum(), (odd**2 * weights).sum() / 2) + 1
    # A move has a mean of zero by itself, so its weights may be centred, which lowers the noise.
    directions = np.tanh(np.nan_to_num(moves[:_MOST_COORDINATES]))
    centred = np.vstack([weights[:_MOST_COORDINATES], weights.mean(0)])
    centred -= centred.mean(1, keepdims=True)
    drifts = centred @ directions.T / np.sqrt(centred**2 @ directions.T**2 + 1)
    departure = max(abs(terms.sum()) / np.sqrt(variance), np.abs(drifts).max(initial=0))
    return bool(departure < SIGNIFICANT)
