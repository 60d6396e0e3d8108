"""Either/or constraints, which allow only some faces of a space and have no useful gradient.

Take "at most two ingredients". Its value does not change with the amounts that are in use, and
jumps when a third leaves zero. So a gradient method is given one face, with the others held there.
"""

from dataclasses import replace

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.space.constraints import ROUNDING
from pymc_ace.space.feasible import continuous
from pymc_ace.space.space import Space

# Both are shares of a coordinate's range.
_JITTER = 1e-5  # of the interior coordinates, which changes any smooth constraint on them
_STEP_OFF_EDGE = 0.01  # that a coordinate must be able to take, to count as free


def pinned(space: Space, x: Array, rng: np.random.Generator) -> Array:
    """The coordinates that a constraint holds at 0 or at a bound, whatever the interior ones are.

    Of those that may leave one at a time but not together, a random choice stays free.
    """
    free = continuous(space)
    if not space.constraints or not len(free):
        return np.zeros(0, int)
    edges = np.stack([space.lower, space.upper, np.zeros(space.size)])[:, free]
    is_at_edge = (np.abs(edges - x[free]) <= 1e-9 * space.width[free]).any(0)
    is_flat = _flat_entries(space, x, free[~is_at_edge], rng)
    if not is_flat.any():
        return np.zeros(0, int)
    held = []
    for i in rng.permutation(free[is_at_edge]):
        step = _STEP_OFF_EDGE * space.width[i]
        if x[i] + step >= space.upper[i]:
            step = -step
        [moved] = space.moved(x, i, np.array([x[i] + step]))
        slack = space.slack(moved)
        if slack.shape == is_flat.shape and (slack[is_flat] >= -ROUNDING).all():
            x = moved
        else:
            held.append(i)
    return np.array(held, int)


def _flat_entries(space: Space, x: Array, interior: Array, rng: np.random.Generator) -> Array:
    """Which entries of the slack stay as they are when the `interior` coordinates move a little."""
    jittered = x.copy()
    jittered[interior] += _JITTER * space.width[interior] * rng.uniform(-1, 1, len(interior))
    before = space.slack(x)
    after = space.slack(np.clip(jittered, space.lower, space.upper))
    if before.shape != after.shape:
        return np.zeros(before.shape, bool)
    return before == after


def on_face(space: Space, x: Array, rng: np.random.Generator) -> Space:
    """The part of the space around `x` in which the constraints are smooth."""
    held = pinned(space, x, rng)
    if not len(held):
        return space
    lower = space.lower.copy()
    upper = space.upper.copy()
    lower[held] = upper[held] = x[held]
    return replace(space, lower=lower, upper=upper)
