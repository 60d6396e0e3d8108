"""Scan a long list of levels for the few that are worth a proper trial."""

from itertools import islice

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.search.problem import MOST_SCANNED, Sweep

_SECONDS = 0.3  # for one coordinate, by formula, where every level needs a whole score
_SCORES = 14  # in a scheme's cost


def is_long_list(sweep: Sweep, coordinate: int) -> bool:
    levels = sweep.space.levels[coordinate]
    return levels is not None and len(levels) > 2 * sweep.method.candidates


def _allowed(sweep: Sweep, x: Array, coordinate: int, value: float) -> bool:
    return sweep.space.is_feasible(sweep.space.moved(x, coordinate, np.array([value]))[0])


def ranked(sweep: Sweep, x: Array, coordinate: int) -> Array | None:
    """The levels, best first, if one product scores them all. Constraints are ignored."""
    space, screener = sweep.space, sweep.screener
    levels, run = space.levels[coordinate], space.run_of[coordinate]
    if run < 0 or not screener.scheme.is_precise:
        return None
    if len(levels) > MOST_SCANNED:
        levels = sweep.rng.choice(levels, MOST_SCANNED, replace=False)
    row = space.rows[run]
    losses = screener.screen(x, run, np.where(row == coordinate, levels[:, None], x[row]))
    return None if losses is None else levels[np.argsort(losses, kind="stable")]


def shortlist(sweep: Sweep, x: Array, coordinate: int, count: int) -> Array:
    """The best `count` feasible levels, or else as many random ones as there is time to score."""
    order = ranked(sweep, x, coordinate)
    if order is None:
        levels = sweep.space.levels[coordinate]
        near = np.searchsorted(levels, x[coordinate]) + np.array([-2, -1, 1, 2])
        order = np.r_[levels[np.r_[0, near, -1] % len(levels)], sweep.rng.permutation(levels)]
        count = max(2 * count, int(_SCORES * _SECONDS / sweep.scheme.cost) // 2)
    return np.array(list(islice((v for v in order if _allowed(sweep, x, coordinate, v)), count)))
