"""After starts on a stand-in s, a finer scheme f chooses among their optima, and refines one.

f is slow, so each of its gradients is made to last: from x₀, the next design is the minimum of

    s(x) + (∇f(x₀) − ∇s(x₀)) · (x − x₀)

which has the slope of f and the curvature of s.
"""

from dataclasses import replace

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.search.moves.polish import can_polish
from pymc_ace.search.objective import Objective
from pymc_ace.search.problem import Problem
from pymc_ace.search.start import Start
from pymc_ace.search.sweep import Sweep
from pymc_ace.search.tidy import merge_clusters
from pymc_ace.space.feasible import continuous, minimise_within
from pymc_ace.space.replicates import can_replicate, setting_labels, tied

_MOST_OPTIMA = 4  # that are scored again
_SAME_OPTIMUM = 2  # tolerances, within which two starts' losses most likely come from one design

_ROUNDS = 2
# Multiples of a step. Each group is followed while it gains, and the next is tried if none did.
_STEP_LENGTHS = ((1, 2, 4), (0.3,), (0.1,), (0.03,))
_ITERATIONS = 15  # of quasi-Newton steps on the stand-in
_PRECISION = 1e-6


def _different_optima(problem: Problem, ranked: list[Start]) -> list[Start]:
    optima = ranked[:1]
    for start in ranked[1:]:
        if start.value > optima[-1].value + _SAME_OPTIMUM * problem.tolerance(start.value):
            optima.append(start)
    return optima[:_MOST_OPTIMA]


def _corrected_minimum(stand_in: Objective, finer: Objective, x: Array, scale: float) -> Array:
    space = stand_in.space
    free = continuous(space)
    correction = finer.gradient(x, free)[1] - stand_in.gradient(x, free)[1]

    def corrected(point: Array) -> tuple[float, Array]:
        loss, gradient = stand_in.gradient(point, free)
        return (loss + correction @ (point - x)[free]) / scale, (gradient + correction) / scale

    return minimise_within(space, x, corrected, _ITERATIONS, _PRECISION, lambda: False)


def _along(sweep: Sweep, x: Array, step: Array, loss: float) -> tuple[Array, float]:
    """s may curve more than f does, or less. So the step is doubled, or cut short, to gain."""
    space = sweep.space
    best = x
    for lengths in _STEP_LENGTHS:
        for length in lengths:
            moved = space.nearest(x + length * step)
            there = sweep.objective.losses(moved).mean() if space.is_feasible(moved) else np.inf
            if not there < loss:
                break
            best = moved
            loss = there
        if best is not x:
            break
    return best, loss


def _refined(sweep: Sweep, stand_in: Objective, x: Array, loss: float) -> Array:
    problem = sweep.problem
    if not len(continuous(sweep.space)):
        return x
    for _ in sweep.while_in_time(range(_ROUNDS)):
        target = _corrected_minimum(stand_in, sweep.objective, x, problem.scale(loss) or 1)
        before = loss
        x, loss = _along(sweep, x, target - x, loss)
        if before - loss <= problem.tolerance(loss):
            break
    return x


def best_refined(problem: Problem, ranked: list[Start], deadline: float) -> tuple[Array, bool]:
    """The best design under `scheme.finer`, and whether its start had converged."""
    assert problem.scheme.finer is not None
    finer = replace(problem, scheme=problem.scheme.finer)
    sweep = Sweep(finer, np.random.default_rng(problem.seed), deadline)
    sweep.use(finer.objective(problem.seed + 2, level=1))

    optima = [(s.x, s.converged) for s in _different_optima(problem, ranked) if s.x is not None]
    optima += [(known, False) for known in (problem.initial, problem.own) if known is not None]
    losses = [sweep.objective.losses(x).mean() for x, _ in sweep.while_in_time(optima)]
    best = int(np.argmin(losses)) if losses else 0  # there may have been no time to score any
    x, settled = optima[best]
    if problem.method.point_exchange:
        x = merge_clusters(problem.space, problem.monitor, x, problem.tolerance(ranked[0].value))
    if not can_polish(finer) or sweep.out_of_time():
        return x, settled

    # Equal runs have equal slopes, so they move as one, which makes a gradient quicker.
    space = problem.space
    kept = position = np.arange(len(x))
    if can_replicate(space):
        space, kept, position = tied(space, setting_labels(space, x))
    stand_in = replace(problem.objective(problem.seed, level=0), space=space)
    with sweep.within(space) as inner:
        return _refined(inner, stand_in, x[kept], min(losses))[position], settled
