"""The expected loss as one coordinate of a design moves, on common random numbers."""

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.losses.base import ModelLoss
from pymc_ace.search.objective import Objective
from pymc_ace.space.space import Space

_POINTS = 21  # along a range; a list of levels has twice as many


def _spread(space: Space, at: int) -> Array:
    """Settings that cover the coordinate's range, or its levels, evenly."""
    levels = space.levels[at]
    if levels is not None:
        return levels[np.linspace(0, len(levels) - 1, 2 * _POINTS).round().astype(int)]
    grid = np.linspace(space.lower[at], space.upper[at], _POINTS)
    return grid.round() if space.is_whole[at] else grid


def losses_along(
    loss: ModelLoss, space: Space, x: Array, at: int, seed: int
) -> tuple[Array, Array]:
    """Rising settings of the coordinate `at`, with `x`'s own among them, and the loss at each."""
    design = space.unpack(x)
    loss.check_valid(design)
    settings = np.unique(np.r_[_spread(space, at), x[at]])
    scheme = loss.scheme(design, seed)
    objective = Objective(loss, space, scheme, scheme.sample(seed, 1))
    losses = [objective.losses(moved).mean() for moved in space.moved(x, at, settings)]
    return settings, np.array(losses)
