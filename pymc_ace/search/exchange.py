"""Move whole runs to other settings, one run at a time."""

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.search.acceptance import Judge
from pymc_ace.search.objective import Objective
from pymc_ace.search.problem import Sweep

_MOST_REPLICATES_TRIED = 16
_CHEAP = 0.005  # seconds for a coordinate, below which many more new settings are tried


def try_best(
    sweep: Sweep, objective: Objective, judge: Judge, x: Array, candidates: Array
) -> Array:
    changed = np.flatnonzero((candidates != x).any(0))
    candidates = candidates[(candidates != x).any(1)]
    candidates = np.vstack([x, candidates[sweep.space.allows(candidates, changed)]])
    if len(candidates) == 1:
        return x
    best = int(sweep.means(objective, x, candidates).argmin())
    proposal = candidates[best]
    return proposal if best and judge.accepts(x, proposal) else x


def fresh_count(sweep: Sweep) -> int:
    return 96 if sweep.scheme.cost < _CHEAP else 12


def exchange_points(sweep: Sweep, objective: Objective, judge: Judge, x: Array) -> Array:
    """Offer each run the settings of the other runs, and some entirely new ones.

    A run keeps its block, its other data and its own bounds: only its design inputs change.
    """
    space, rng = sweep.space, sweep.rng
    count = 0 if space.rows.shape[1] < 2 else fresh_count(sweep)
    fresh = space.extremes(rng, count)
    for row in space.rows:
        if sweep.out_of_time():
            break
        movable = (space.width[row] > 0) & (space.run_of[row] >= 0)  # not those tied to other runs
        if not movable.any():
            continue
        others = rng.permutation(np.unique(x[space.rows], axis=0))[:_MOST_REPLICATES_TRIED]
        settings = np.vstack([others, fresh[:, row]])
        candidates = np.tile(x, (len(settings), 1))
        candidates[:, row] = np.where(movable, settings, x[row])
        if space.mixtures:
            candidates = space.nearest(candidates)
        x = try_best(sweep, objective, judge, x, candidates)
    return x
