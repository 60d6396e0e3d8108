"""Either/or constraints, which allow only some faces of a space and have no useful gradient."""

import copy

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.space.constraints import ROUNDING
from pymc_ace.space.feasible import continuous
from pymc_ace.space.space import Space

_NUDGE = 0.01  # of a coordinate's range


def pinned(space: Space, x: Array, rng: np.random.Generator) -> Array:
    """The coordinates that a constraint holds at 0 or at a bound, whatever the inner ones are.

    Of those that may leave one at a time but not together, a random choice stays free.
    """
    free = continuous(space)
    if not space.constraints or not len(free):
        return free[:0]
    edges = np.stack([space.lower, space.upper, 0 * x])[:, free]
    at_edge = (np.abs(edges - x[free]) <= 1e-9 * space.width[free]).any(0)
    shaken, inner = x.copy(), free[~at_edge]
    shaken[inner] += 1e-5 * space.width[inner] * rng.uniform(-1, 1, len(inner))
    slack, after = space.slack(x), space.slack(np.clip(shaken, space.lower, space.upper))
    if slack.shape != after.shape or not (rigid := slack == after).any():
        return free[:0]
    held = []
    for i in rng.permutation(free[at_edge]):
        step = _NUDGE * space.width[i]
        value = x[i] + step if x[i] + step < space.upper[i] else x[i] - step
        [nudged] = space.moved(x, i, np.array([value]))
        after = space.slack(nudged)
        if after.shape == rigid.shape and (after[rigid] >= -ROUNDING).all():
            x = nudged
        else:
            held.append(i)
    return np.array(held, int)


def on_face(space: Space, x: Array, rng: np.random.Generator) -> Space:
    """The part of the space around `x` in which the constraints are smooth."""
    if not len(held := pinned(space, x, rng)):
        return space
    face = copy.copy(space)
    face.lower, face.upper = space.lower.copy(), space.upper.copy()
    face.lower[held] = face.upper[held] = x[held]
    return face
