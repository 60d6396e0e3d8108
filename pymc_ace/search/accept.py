"""The acceptance test: Algorithm 2 of Woods, Overstall, Adamou and Waite.

Simulate B̃ new experiments under the proposed design, with losses L₁ₖ, and B̃ under the current
one, with losses L₂ₖ. Suppose that L₁ₖ ~ N(b₁ + b₂, a) and L₂ₖ ~ N(b₁, a). Under the prior
p(b₁, b₂, a) ∝ 1/a, the posterior probability that the proposal is better is

    p* = P(b₂ < 0) = T( (mean L₂ − mean L₁) / √((var L₁ + var L₂) / B̃) ),

where T is the distribution function of Student's t with 2B̃ − 2 degrees of freedom. The proposal is
accepted with probability p*.

The paper simulates both designs from the same parameters; here each has its own, as the test
supposes. `judge.py` adds pairing, early stopping and tests for losses that are not normal.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_ace.arrays import Array


def simulate_losses(fresh_losses: Callable[[Array], Array], x: Array, proposal: Array) -> Array:
    """(2, experiments): L₂ and L₁. Each call of `fresh_losses` simulates new experiments."""
    return np.stack([fresh_losses(x), fresh_losses(proposal)])


def t_test(current: Array, proposed: Array) -> float:
    """p*, from the losses L₂ of the current design and L₁ of the proposed one."""
    count = len(current)
    improvement = current.mean() - proposed.mean()
    variance = current.var(ddof=1) + proposed.var(ddof=1)
    if variance == 0:
        return float(improvement > 0)
    return float(special.stdtr(2 * count - 2, improvement / np.sqrt(variance / count)))


def accept(probability_better: Callable[[], float], rng: np.random.Generator) -> bool:
    """True with probability p*."""
    return rng.random() < probability_better()
