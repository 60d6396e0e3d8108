"""Point exchange: move whole runs to other settings, one run at a time."""

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.search.problem import Problem
from pymc_ace.search.run import Move, Outcome
from pymc_ace.search.sweep import Sweep

_MOST_OLD_SETTINGS = 16  # of the other runs, offered to each run
_NEW_SETTINGS = 12
_NEW_SETTINGS_IF_CHEAP = 96
_CHEAP_SECONDS = 0.005  # for a coordinate, by formula


def count_new_settings(sweep: Sweep) -> int:
    """How many random settings there is time to offer a run."""
    return _NEW_SETTINGS_IF_CHEAP if sweep.scheme.cost < _CHEAP_SECONDS else _NEW_SETTINGS


class PointExchange(Move):
    """Offer each run the settings of the other runs, and some entirely new ones.

    A run keeps its block, its other data and its own bounds: only its design inputs change.
    """

    name = "point exchange"

    def suits(self, problem: Problem) -> bool:
        space = problem.space
        # With one factor of a few levels, coordinate exchange has tried all that it could offer.
        is_short_list = [
            levels is not None and len(levels) <= 2 * problem.method.candidates
            for levels in space.levels[space.free]
        ]
        is_redundant = space.rows.shape[1] == 1 and all(is_short_list)
        return problem.method.point_exchange and not is_redundant

    def apply(self, sweep: Sweep, x: Array) -> Outcome:
        space = sweep.space
        # With one factor, coordinate exchange has tried new settings already.
        count = count_new_settings(sweep) if space.rows.shape[1] > 1 else 0
        random_designs = space.extremes(sweep.rng, count)  # (count, coordinates)
        for row in sweep.while_in_time(space.rows):
            movable = (space.width[row] > 0) & (space.run_of[row] >= 0)  # not tied to other runs
            if not movable.any():
                continue
            in_use = sweep.rng.permutation(np.unique(x[space.rows], axis=0))[:_MOST_OLD_SETTINGS]
            settings = np.vstack([in_use, random_designs[:, row]])  # (candidates, factors)
            candidates = np.tile(x, (len(settings), 1))
            candidates[:, row] = np.where(movable, settings, x[row])
            if space.mixtures:
                candidates = space.nearest(candidates)
            x = sweep.try_best(x, candidates)
        return Outcome(x)
