"""Follow the gradient in all continuous coordinates at once.

A precise loss takes quasi-Newton steps on one sample. A noisy one takes stochastic gradient steps
on fresh samples, and the last of its iterates are averaged (Polyak–Ruppert averaging).
"""

import time
from dataclasses import replace
from itertools import cycle

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.search.objective import Objective
from pymc_ace.search.problem import Problem
from pymc_ace.search.run import Move, Outcome
from pymc_ace.search.sweep import Sweep
from pymc_ace.space.faces import on_face
from pymc_ace.space.feasible import continuous, minimise_within, project
from pymc_ace.space.replicates import is_replicated, setting_labels, tied
from pymc_ace.space.space import Space

# Quasi-Newton steps. Beyond a sample's own precision (nats, or relative) they only fit its noise.
_ITERATIONS = 40
_NOISELESS_ITERATIONS = 120
_PRECISION = 2e-4
_REFINED_PRECISION = 4e-5
_NOISELESS_PRECISION = 1e-12

# Stochastic steps. The counts double in a refinement.
_STOCHASTIC_STEPS = 30
_REUSED_SAMPLES = 4  # taken in turn, where a fresh one is expensive
_EXPENSIVE_GRADIENT_SECONDS = 0.8  # for a sweep, by formula; a slower one takes fewer steps
_FIRST_STEP = 0.01  # of a coordinate's range
_LARGEST_STEP = 0.05
_STEP_GROWTH = 1.2  # while a coordinate keeps its direction
_STEP_SHRINKAGE = 0.8  # when it turns back

# Annealing takes as many steps, within these limits, as would fill this time at a scheme's cost.
_ANNEALING_SECONDS = 130.0
_ANNEALING_STEPS = (100, 400)

_TINY = 1e-300  # keeps 0 / 0 out


def can_polish(problem: Problem) -> bool:
    """Whether the loss has a gradient, and the user allows it to be followed."""
    return problem.method.polish and problem.scheme.step > 0


def _is_constrained(space: Space) -> bool:
    return bool(space.constraints or space.mixtures)


def _towards(space: Space, x: Array, target: Array) -> Array:
    """`target`, or failing that a feasible point on the way to it."""
    if space.is_feasible(target):
        return target
    for share in (1 - 1e-6, 0.99, 0.5, 0.1):
        point = space.nearest(x + share * (target - x))
        if space.is_feasible(point):
            return point
    return x


def _projected(space: Space, x: Array, target: Array, metric: Array) -> Array:
    """Where a step from `x` to `target` ends, once it is brought back into the space."""
    if _is_constrained(space):
        return _towards(space, x, project(space, target, metric))
    return space.nearest(target)


def _averaged(space: Space, path: list[Array]) -> Array:
    """The mean of the iterates, except that a coordinate that is mostly on a bound stays there."""
    iterates = np.array(path)  # (steps, coordinates)
    last = iterates[-1]
    share_at_last = (iterates == last).mean(axis=0)
    on_bound = (last == space.lower) | (last == space.upper)
    stays = (share_at_last == 1) | (on_bound & (share_at_last > 0.6))
    average = space.nearest(np.where(stays, last, iterates.mean(axis=0)))
    return average if space.is_feasible(average) else path[-1]


def _quasi_newton(sweep: Sweep, objective: Objective, x: Array, free: Array) -> Array:
    space = sweep.space
    first_loss, first_gradient = objective.gradient(x, free)
    if not np.isfinite(first_loss) or not first_gradient.any():
        return x
    scale = sweep.problem.scale(first_loss) or 1.0
    steepest = np.abs(first_gradient * space.width[free]).max()
    # SLSQP's first step is as long as the gradient, so that is scaled to be modest.
    unit = 10 * steepest if _is_constrained(space) else scale
    best = x
    best_loss = first_loss

    def scaled_loss(point: Array) -> tuple[float, Array]:
        nonlocal best, best_loss
        if np.array_equal(point, x):
            return 0.0, first_gradient / unit
        loss, gradient = objective.gradient(point, free)
        if not np.isfinite(loss):
            return 1e4 * steepest / unit, gradient  # a wall, from which the line search backs off
        if loss < best_loss and not space.mixtures and space.is_feasible(point):
            best = point
            best_loss = loss
        return (loss - first_loss) / unit, gradient / unit

    if sweep.scheme.noiseless:
        iterations = _NOISELESS_ITERATIONS
        precision = _NOISELESS_PRECISION
    else:
        iterations = _ITERATIONS
        precision = _REFINED_PRECISION if sweep.level else _PRECISION
    tolerance = precision * scale / unit
    end = minimise_within(space, x, scaled_loss, iterations, tolerance, sweep.out_of_time)
    end = _towards(space, x, end)
    if np.array_equal(end, best) or objective.losses(end).mean() < best_loss:
        return end
    return best


def _stochastic_descent(sweep: Sweep, x: Array, free: Array) -> Array:
    """Each coordinate's gradient is divided by its running root mean square, as in RMSprop."""
    space = sweep.space
    count = _STOCHASTIC_STEPS * 2**sweep.level
    if not sweep.scheme.by_run and sweep.scheme.cost * len(free) > _EXPENSIVE_GRADIENT_SECONDS:
        count = _STOCHASTIC_STEPS // 2  # each coordinate's slope takes a whole score
    samples = _REUSED_SAMPLES * 2**sweep.level if sweep.scheme.starts_slowly else count
    fresh = (sweep.fresh_objective(level=0) for _ in range(samples))
    objectives = cycle(fresh) if sweep.scheme.starts_slowly else fresh

    width = space.width[free]
    steps = np.full(len(free), _FIRST_STEP)
    trend = np.zeros(len(free))
    mean_square = np.zeros(len(free))
    point = x
    path: list[Array] = []
    for k in sweep.while_in_time(range(1, count + 1)):
        loss, gradient = next(objectives).gradient(point, free)
        if not np.isfinite(loss):
            point = path[-2] if len(path) > 1 else x
            steps = steps / 2
            continue
        mean_square += (gradient**2 - mean_square) * max(1 / k, 0.1)
        size = np.sqrt(mean_square)
        direction = gradient / (size + _TINY)
        agreement = direction * trend
        growth = np.where(agreement > 0, _STEP_GROWTH, np.where(agreement < 0, _STEP_SHRINKAGE, 1))
        steps = np.minimum(steps * growth, _LARGEST_STEP)
        trend += (direction - trend) * 0.5
        target = point.copy()
        target[free] -= steps * width * direction
        metric = np.sqrt(steps * width / (size + 1e-3 * size.max() + _TINY))
        point = _projected(space, point, target, metric)
        path.append(point)
    if not path:
        return x
    return _averaged(space, path[len(path) // 2 :])


def _descend(sweep: Sweep, x: Array) -> Array:
    free = continuous(sweep.space)
    if not len(free):
        return x
    if sweep.scheme.exact:
        objective = sweep.fresh_objective(level=2) if sweep.level else sweep.objective
        return _quasi_newton(sweep, objective, x, free)
    if sweep.scheme.smooth and _is_constrained(sweep.space):
        return _quasi_newton(sweep, sweep.fresh_objective(level=1), x, free)
    return _stochastic_descent(sweep, x, free)


def polish(sweep: Sweep, x: Array) -> Array:
    """Replicates move together, and an either/or stays as it is."""
    if sweep.out_of_time():
        return x
    space = sweep.space
    kept = position = np.arange(len(x))
    if is_replicated(space, x):
        space, kept, position = tied(space, setting_labels(space, x))
    with sweep.within(on_face(space, x[kept], sweep.rng)) as inner:
        polished = _descend(inner, x[kept])[position]
    if np.array_equal(polished, x):
        return x
    # With no time for a test, the monitor still undoes a polish that did harm.
    if sweep.scheme.exact or sweep.out_of_time() or sweep.judge.accepts(x, polished):
        return polished
    return x


class Polish(Move):
    name = "polish by gradient"

    def suits(self, problem: Problem) -> bool:
        return can_polish(problem)

    def apply(self, sweep: Sweep, x: Array) -> Outcome:
        return Outcome(polish(sweep, x))


class Anneal(Move):
    """A long descent on fresh draws, whose noisy steps shrink until it rests in a deep minimum."""

    name = "descend with shrinking steps, and end the start"
    when = "unless it is being refined"

    def suits(self, problem: Problem) -> bool:
        is_continuous = not (problem.space.is_discrete.any() or problem.space.ties)
        return problem.scheme.multimodal and can_polish(problem) and is_continuous

    def is_due(self, sweep: Sweep, x: Array) -> bool:
        return sweep.level == 0

    def apply(self, sweep: Sweep, x: Array) -> Outcome:
        space = on_face(sweep.space, x, sweep.rng)
        free = continuous(space)
        width = space.width[free]
        count = int(np.clip(_ANNEALING_SECONDS / sweep.scheme.cost, *_ANNEALING_STEPS))
        began = time.time()
        path = [x]
        mean_square = 0.0
        for k in range(count):
            # Under a deadline the steps shrink by the clock, so as to end a little before it.
            share_done = max(k / count, 1.1 * (time.time() - began) / (sweep.deadline - began))
            if not 0 <= share_done < 1:
                break
            objective = replace(sweep.fresh_objective(level=0), space=space)
            loss, gradient = objective.gradient(path[-1], free)
            if not np.isfinite(loss):
                path = path[:-1] or [x]
                continue
            gradient *= width
            mean_square += (np.mean(gradient**2) - mean_square) * max(1 / (k + 1), 0.05)
            direction = np.clip(gradient / (mean_square**0.5 + _TINY), -3, 3)
            step = _FIRST_STEP * min(1, 1.6 * (1.05 - share_done))
            target = path[-1].copy()
            target[free] -= step * width * direction
            path.append(_projected(space, path[-1], target, metric=width))
        last_quarter = path[3 * len(path) // 4 :]
        return Outcome(_averaged(space, last_quarter), skips_rest=True, converged=True)
