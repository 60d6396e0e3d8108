"""What is known of the checkpoints that earlier releases wrote.

Their signature began with losses on one estimator's random numbers, which no later release can be
held to. It went on with the space, in this order:

    lower, upper, the sum of sin(levels) for each list, the user's start,
    a random design, and the constraints' values at that design and at three more.

So such a problem is recognised by its space, and by scoring its saved design again.
"""

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.estimate import Estimate
from pymc_ace.replicates import Effort
from pymc_ace.search.problem import Problem

_CONSTRAINED_DESIGNS = 4

# How far the two scores may differ, in nats or as a share, beyond their Monte Carlo errors. A later
# release may have corrected the loss, and a search's own rough figure may be an approximation's.
_ALLOWED_IF_FINAL = 0.15
_ALLOWED_IF_ROUGH = 0.4
_THOROUGHNESS = 0.1  # of a default estimate's work, which is ample for such a margin


def has_same_space(signature: Array, problem: Problem, outline: Array) -> bool:
    """`outline` holds the bounds, the levels and the start."""
    space = problem.space
    n_constraints = len(space.slack(problem.fallback))
    ends = np.cumsum([len(outline), space.size, n_constraints])
    length = ends[1] + _CONSTRAINED_DESIGNS * n_constraints
    if len(signature) <= length:
        return False
    saved_outline, x, slack, _ = np.split(signature[-length:], ends)
    if not np.allclose(saved_outline, outline, rtol=1e-5, atol=1e-12):
        return False
    return bool(np.allclose(slack, space.slack(x), rtol=1e-5, atol=1e-12, equal_nan=True))


def scores_as_saved(problem: Problem, x: Array, saved: Estimate) -> bool:
    if not np.isfinite(saved.value):  # nothing was found that a search could build on
        return True
    effort = Effort(seed=0, thoroughness=_THOROUGHNESS)
    try:
        replicates = problem.loss.replicates(problem.space.unpack(x), effort)
    except ValueError:  # this model is not valid at that design
        return False
    again = replicates.estimate(saved.name, saved.unit)
    if np.isfinite(saved.mcse):
        allowed = _ALLOWED_IF_FINAL
        error = np.hypot(saved.mcse, again.mcse)
    else:
        allowed = _ALLOWED_IF_ROUGH
        error = replicates.values.std()
    return bool(abs(again.value - saved.value) <= allowed * problem.scale(saved.value) + 4 * error)
