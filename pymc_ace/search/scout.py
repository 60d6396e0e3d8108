"""Find a fair design quickly. It shows which estimator and which moves the search will need."""

import time
from dataclasses import replace

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.search.approximate_design import CountOptimiser, rounded
from pymc_ace.search.method import ACE
from pymc_ace.search.moves.counts import usable_replicates
from pymc_ace.search.plan import improve
from pymc_ace.search.problem import Problem
from pymc_ace.search.sweep import Sweep
from pymc_ace.search.tidy import merge_clusters
from pymc_ace.space.feasible import feasible_replicates
from pymc_ace.space.replicates import gathered, is_replicated

_SHARE_OF_TIME = 0.2  # of what the set-up has left of `max_time`
_MOST_SWEEP_SECONDS = 60.0  # by formula; a slower problem is tuned to the design that it has
_QUICK_METHOD = ACE(candidates=6, point_exchange=False, polish=False)
_SETTINGS_PER_FACTOR = 4  # to begin with, in a design of many runs
# The best approximate design is sought to this precision (nats, or relative), for about this long.
_PRECISION = 1e-3
_SECONDS = 0.8  # by formula


def _rounded_optimum(
    problem: Problem, x: Array, rng: np.random.Generator, deadline: float
) -> Array | None:
    """The best approximate design, rounded, unless it shows that many settings are needed."""
    space = problem.space
    x = feasible_replicates(space, x, rng)
    objective = problem.objective(problem.seed, level=0)
    optimum = CountOptimiser(objective, x, rng).best(_PRECISION, _SECONDS, deadline)
    x = rounded(space, x, optimum)
    allowance = 5 * _PRECISION * problem.scale(objective.losses(x).mean())
    x = merge_clusters(space, objective, x, allowance)
    has_few_settings = is_replicated(space, x) and not space.excess(x)
    if np.isfinite(deadline) and not space.max_distinct:
        # Cut short, it may have too few settings still. If finished, it may be the best in time.
        if not objective.change(problem.fallback, x).mean() < 0:
            return None
        if not has_few_settings and problem.is_usable(x):
            return x
    return usable_replicates(problem, x, rng) if has_few_settings else None


def _with_replicates(problem: Problem, deadline: float) -> Array | None:
    """A design of few settings, if one will do."""
    space = problem.space
    rng = np.random.default_rng(problem.seed)
    runs, factors = space.rows.shape
    count = min(runs // 4, _SETTINGS_PER_FACTOR * (1 + factors))
    x = gathered(space, problem.fallback, space.max_distinct or count, rng)
    if problem.scheme.by_counts and not problem.loss.costs:
        return _rounded_optimum(problem, x, rng, deadline)
    return usable_replicates(problem, x, rng)


def scout(problem: Problem, end_of_budget: float) -> Array:
    """A quickly improved design, which shows how informative the good ones will be."""
    now = time.time()
    deadline = now + _SHARE_OF_TIME * (end_of_budget - now)
    space = problem.space
    x = problem.fallback
    if space.has_many_runs and problem.method.point_exchange and (space.run_of >= 0).all():
        replicated = _with_replicates(problem, deadline)
        if replicated is not None:
            x = replicated
    wants_sweep = problem.method.scouts_by_sweep and problem.loss.needs_pilot
    if not wants_sweep or problem.sweep_seconds > _MOST_SWEEP_SECONDS:
        return x
    rng = np.random.default_rng([problem.seed, 2**32])  # no start has this index
    moved = improve(Sweep(replace(problem, method=_QUICK_METHOD), rng, deadline), x)
    return x if problem.invalidity(moved) else moved
