"""Follow the gradient in all continuous coordinates at once, to finish what a sweep has found."""

import time
from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.search.acceptance import Judge
from pymc_ace.search.objective import Objective
from pymc_ace.search.problem import Sweep
from pymc_ace.space.faces import on_face
from pymc_ace.space.feasible import continuous, minimise_within, project
from pymc_ace.space.replicates import is_replicated, setting_labels, tied
from pymc_ace.space.space import Space

_ITERATIONS = 40
_REUSED = 4  # samples that a stochastic descent takes in turn, where fresh ones are dear
_DEAR_GRADIENT = 0.8  # seconds for a sweep, by formula
_ANNEALING = 130.0  # its steps, times a scheme's cost
_FIRST_STEP, _LARGEST_STEP = 0.01, 0.05  # as shares of a coordinate's range


def _towards(space: Space, x: Array, target: Array) -> Array:
    """`target`, or failing that a feasible point on the way to it."""
    for share in (1.0, 1 - 1e-6, 0.99, 0.5, 0.1):
        point = target if share == 1 else space.nearest(x + share * (target - x))
        if space.is_feasible(point):
            return point
    return x


def _quasi_newton(sweep: Sweep, objective: Objective, x: Array, free: Array) -> Array:
    space = sweep.space
    start, slope = objective.gradient(x, free)
    if not np.isfinite(start) or not slope.any():
        return x
    size = 1.0 if sweep.problem.loss.is_logarithmic else abs(start) or 1.0
    steepest = np.abs(slope * space.width[free]).max()
    # SLSQP's first step is as long as the gradient, so that is scaled to be modest.
    unit = 10 * steepest if space.constraints or space.mixtures else size
    best: list[Any] = [start, x]

    def function(point: Array) -> tuple[float, Array]:
        value, gradient = (
            (start, slope) if np.array_equal(point, x) else objective.gradient(point, free)
        )
        if not np.isfinite(value):
            return 1e4 * steepest / unit, gradient
        if value < best[0] and not space.mixtures and space.is_feasible(point):
            best[:] = value, point
        return (value - start) / unit, gradient / unit

    # Beyond a sample's own precision, descent only fits its noise.
    precision = 1e-12 if sweep.scheme.noiseless else 4e-5 if sweep.level else 2e-4
    end = minimise_within(
        space,
        x,
        function,
        _ITERATIONS * (1 + 2 * sweep.scheme.noiseless),
        precision * size / unit,
        sweep.out_of_time,
    )
    end = _towards(space, x, end)
    lower = np.array_equal(end, best[1]) or objective.losses(end).mean() < best[0]
    return end if lower else np.asarray(best[1])


def _stochastic(sweep: Sweep, x: Array, free: Array) -> Array:
    """Fresh draws at each step; a step length for each coordinate; the second half averaged."""
    space, count = sweep.space, _ITERATIONS * 2**sweep.level * 3 // 4
    if not sweep.scheme.by_run and sweep.scheme.cost * len(free) > _DEAR_GRADIENT:
        count //= 2  # each coordinate's slope takes a whole score
    width = space.width[free]
    steps, trend, power = np.full(len(free), _FIRST_STEP), np.zeros(len(free)), np.zeros(len(free))
    point = x
    path: list[Array] = []
    reused = _REUSED * 2**sweep.level if sweep.scheme.starts_slowly else 0
    objectives = (sweep.fresh_objective(0) for _ in range(reused or count))
    turns = cycle(objectives) if reused else objectives
    for k in range(1, count + 1):
        if sweep.out_of_time():
            break
        value, gradient = next(turns).gradient(point, free)
        if not np.isfinite(value):
            point, steps = path[-2] if len(path) > 1 else x, steps / 2
            continue
        power += (gradient**2 - power) * max(1 / k, 0.1)
        direction = gradient / (np.sqrt(power) + 1e-300)
        agrees = np.sign(direction * trend)
        steps = np.minimum(
            steps * np.where(agrees > 0, 1.2, np.where(agrees < 0, 0.8, 1)), _LARGEST_STEP
        )
        trend += (direction - trend) * 0.5
        moved = point.copy()
        moved[free] -= steps * width * direction
        metric = np.sqrt(steps * width / (np.sqrt(power) + 1e-3 * np.sqrt(power.max()) + 1e-300))
        path.append(point := _stepped(space, point, moved, metric))
    return _averaged(space, path[len(path) // 2 :]) if path else x


def anneal(sweep: Sweep, x: Array) -> Array:
    """A long descent on fresh draws, whose noisy steps shrink until it rests in a deep minimum."""
    space = on_face(sweep.space, x, sweep.rng)
    free, began, path, power = continuous(space), time.time(), [x], 0.0
    count = int(np.clip(_ANNEALING / sweep.scheme.cost, 100, 480))
    for k in range(count):
        done = max(k / count, 1.1 * (time.time() - began) / (sweep.deadline - began))
        if not 0 <= done < 1:
            break
        value, gradient = replace(sweep.fresh_objective(0), space=space).gradient(path[-1], free)
        if not np.isfinite(value):
            path = path[:-1] or [x]
            continue
        gradient *= space.width[free]
        power += (np.mean(gradient**2) - power) * max(1 / (k + 1), 0.05)
        moved, step = path[-1].copy(), _FIRST_STEP * min(1, 1.6 * (1.05 - done))
        moved[free] -= step * space.width[free] * np.clip(gradient / (power**0.5 + 1e-300), -3, 3)
        path.append(_stepped(space, path[-1], moved, space.width[free]))
    return _averaged(space, path[3 * len(path) // 4 :])


def _stepped(space: Space, point: Array, moved: Array, metric: Array) -> Array:
    if space.constraints or space.mixtures:
        return _towards(space, point, project(space, moved, metric))
    return space.nearest(moved)


def _averaged(space: Space, path: list[Array]) -> Array:
    tail = np.array(path)
    on_bound = (tail[-1] == space.lower) | (tail[-1] == space.upper)
    settled = (tail == tail[-1]).all(0) | (on_bound & ((tail == tail[-1]).mean(0) > 0.6))
    average = space.nearest(np.where(settled, tail[-1], tail.mean(0)))
    return average if space.is_feasible(average) else path[-1]


def _descend(sweep: Sweep, objective: Objective, x: Array) -> Array:
    scheme, space, free = sweep.scheme, sweep.space, continuous(sweep.space)
    if not len(free):
        return x
    if scheme.exact:
        return _quasi_newton(sweep, sweep.fresh_objective(2) if sweep.level else objective, x, free)
    if scheme.smooth and (space.constraints or space.mixtures):
        return _quasi_newton(sweep, sweep.fresh_objective(1), x, free)
    return _stochastic(sweep, x, free)


def polish(sweep: Sweep, objective: Objective, judge: Judge, x: Array) -> Array:
    """Replicates move together, and an either/or stays as it is."""
    space, kept = sweep.space, np.arange(len(x))
    if not (sweep.method.polish and sweep.scheme.step) or sweep.out_of_time():
        return x
    position = kept
    if is_replicated(space, x):
        space, kept, position = tied(space, setting_labels(space, x))
    with sweep.within(on_face(space, x[kept], sweep.rng), objective) as inner:
        polished = _descend(*inner, x[kept])[position]
    if np.array_equal(polished, x):
        return x
    # With no time for a test, the monitor still undoes a polish that did harm.
    is_sure = sweep.scheme.exact or sweep.out_of_time()
    return polished if is_sure or judge.accepts(x, polished) else x
