"""Moves of several coordinates at once, which one coordinate at a time cannot reach."""

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.search.acceptance import Judge
from pymc_ace.search.objective import Objective
from pymc_ace.search.problem import Sweep
from pymc_ace.space.space import Space

_MOST_REPLICATES_TRIED = 16
_CHEAP = 0.005  # seconds for a coordinate, below which many more new settings are tried
_CLUSTER_RADII = (0.05, 0.01, 0.001)  # as shares of each coordinate's range


def _try_best(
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


def random_points(space: Space, rng: np.random.Generator, count: int) -> Array:
    """Points of the space with half of their coordinates on a bound, where optima tend to lie."""
    u = rng.random((count, space.size))
    return space.from_unit(np.where(space.is_discrete, u, np.clip(2 * u - 0.5, 0, 1)))


def exchange_points(sweep: Sweep, objective: Objective, judge: Judge, x: Array) -> Array:
    """Offer each run the settings of the other runs, and some entirely new ones.

    A run keeps its block, its other data and its own bounds: only its design inputs change.
    """
    space, rng = sweep.space, sweep.rng
    count = 0 if space.rows.shape[1] < 2 else 96 if sweep.scheme.cost < _CHEAP else 12
    fresh = random_points(space, rng, count)
    for row in space.rows:
        if sweep.out_of_time():
            break
        if not space.width[row].any():
            continue
        others = rng.permutation(np.unique(x[space.rows], axis=0))[:_MOST_REPLICATES_TRIED]
        settings = np.vstack([others, fresh[:, row]])
        candidates = np.tile(x, (len(settings), 1))
        candidates[:, row] = np.where(space.width[row] > 0, settings, x[row])
        if space.mixtures:
            candidates[:, row] = space.nearest(candidates)[:, row]
        x = _try_best(sweep, objective, judge, x, candidates)
    return x


def trade(sweep: Sweep, objective: Objective, judge: Judge, x: Array) -> Array:
    """Change two runs together: swap a setting, or spend in one what the other saves."""
    space, rng = sweep.space, sweep.rng
    for column in space.rows.T:
        movable = np.array([i for i in column if space.width[i] > 0 and i not in space.mixture_of])
        for i in movable if len(movable) > 1 else ():
            if sweep.out_of_time():
                return x
            partners = rng.permutation(movable[movable != i])[:4]
            candidates = np.tile(x, (3, len(partners), 1))
            if space.is_discrete[i]:
                at = np.searchsorted(space.levels[i], x[i])
                steps = (
                    space.levels[i][np.clip([at - 1, at + 1], 0, len(space.levels[i]) - 1)] - x[i]
                )
            else:
                steps = space.width[i] * np.array([-1, 1]) * rng.uniform(0.02, 0.4)
            for k, j in enumerate(partners):
                amounts = np.r_[steps, x[j] - x[i]]
                candidates[:, k, i] += amounts
                candidates[:, k, j] -= amounts
            x = _try_best(sweep, objective, judge, x, space.nearest(candidates.reshape(-1, len(x))))
    return x


def _clustered(space: Space, x: Array, radius: float) -> Array:
    merged, width = x.copy(), space.width[space.rows].max(0, initial=0)
    points = x[space.rows] / np.where(width > 0, width, 1)
    left = np.ones(len(points), bool)
    for run in range(len(points)):
        close = np.abs(points - points[run]) <= np.where(
            space.is_discrete[space.rows[run]], 0, radius
        )
        members = np.flatnonzero(left & close.all(1) & left[run])
        if len(members) > 1:
            rows = space.rows[members]
            held = rows[~space.width[rows].any(1)]
            merged[rows] = x[held[0]] if len(held) else x[rows].mean(0)
        left[members] = False
    for bound in (space.lower, space.upper):
        merged = np.where(np.abs(merged - bound) < space.width * radius / 5, bound, merged)
    return space.nearest(np.where(space.is_discrete, x, merged))


def merge_clusters(space: Space, objective: Objective, x: Array, allowance: float) -> Array:
    """Make nearly equal runs into replicates, as widely as costs no more than `allowance`."""
    before = None
    for radius in _CLUSTER_RADII:
        merged = _clustered(space, x, radius)
        if np.array_equal(merged, x):
            break
        if space.is_feasible(merged):
            before = objective.losses(x).mean() if before is None else before
            if objective.losses(merged).mean() <= before + allowance:
                return merged
    return x
