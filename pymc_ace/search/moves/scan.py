"""Scan a long list of levels for the few that are worth a proper trial."""

from itertools import islice

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.search.problem import MOST_SCANNED
from pymc_ace.search.sweep import Sweep

_SCAN_SECONDS = 0.3  # for one coordinate, by formula, where every level needs a whole score
_SCORES_PER_COORDINATE = 14  # that a scheme's cost stands for


def is_long_list(sweep: Sweep, coordinate: int) -> bool:
    levels = sweep.space.levels[coordinate]
    return levels is not None and len(levels) > 2 * sweep.method.candidates


def ranked_levels(sweep: Sweep, x: Array, coordinate: int) -> Array | None:
    """The levels, best first, if one product scores them all. Constraints are ignored."""
    screener = sweep.screener
    levels = sweep.space.levels[coordinate]
    run = sweep.space.run_of[coordinate]
    if run < 0 or not screener.scheme.is_precise:
        return None
    if len(levels) > MOST_SCANNED:
        levels = sweep.rng.choice(levels, MOST_SCANNED, replace=False)
    row = sweep.space.rows[run]
    settings = np.where(row == coordinate, levels[:, None], x[row])  # (levels, factors)
    losses = screener.screen(x, run, settings)
    if losses is None:
        return None
    return levels[np.argsort(losses, kind="stable")]


def shortlist(sweep: Sweep, x: Array, coordinate: int, count: int) -> Array:
    """The best `count` feasible levels, or else as many random ones as there is time to score."""
    space = sweep.space

    def is_allowed(level: float) -> bool:
        return space.is_feasible(space.moved(x, coordinate, np.array([level]))[0])

    order = ranked_levels(sweep, x, coordinate)
    if order is None:
        levels = space.levels[coordinate]
        neighbours = np.searchsorted(levels, x[coordinate]) + np.array([-2, -1, 1, 2])
        ends_and_neighbours = levels[np.r_[0, neighbours, -1] % len(levels)]
        order = np.r_[ends_and_neighbours, sweep.rng.permutation(levels)]
        affordable = int(_SCORES_PER_COORDINATE * _SCAN_SECONDS / sweep.scheme.cost) // 2
        count = max(2 * count, affordable)
    return np.array(list(islice(filter(is_allowed, order), count)))
