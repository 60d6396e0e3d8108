"""Move whole runs to other settings: one run at a time, or many replicates at once."""

from itertools import islice, product

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.search.acceptance import Judge
from pymc_ace.search.objective import Objective
from pymc_ace.search.problem import Sweep
from pymc_ace.space.constraints import ROUNDING
from pymc_ace.space.replicates import one_run, setting_labels
from pymc_ace.space.space import Space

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


def random_points(space: Space, rng: np.random.Generator, count: int) -> Array:
    """Points of the space with half of their coordinates on a bound, where optima tend to lie."""
    u = rng.random((count, space.size))
    u = np.where(space.is_discrete, u, np.clip(2 * u - 0.5, 0, 1))
    for rows in space.mixtures:  # a part at 1 is left out, so that small faces are met too
        parts = rng.random((count, *rows.shape))
        used = rng.integers(1, rows.shape[1] + 1, (count, len(rows), 1))
        used = np.minimum(used, rng.integers(2, rows.shape[1] + 2, used.shape))
        ranks = rng.random(parts.shape).argsort(-1)
        u[:, rows] = np.where(ranks < used, np.where(rng.random(used.shape) < 0.3, 0.5, parts), 1)
    return space.from_unit(u)


def _fresh_count(sweep: Sweep) -> int:
    return 96 if sweep.scheme.cost < _CHEAP else 12


def exchange_points(sweep: Sweep, objective: Objective, judge: Judge, x: Array) -> Array:
    """Offer each run the settings of the other runs, and some entirely new ones.

    A run keeps its block, its other data and its own bounds: only its design inputs change.
    """
    space, rng = sweep.space, sweep.rng
    count = 0 if space.rows.shape[1] < 2 else _fresh_count(sweep)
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
            candidates = space.nearest(candidates)
        x = try_best(sweep, objective, judge, x, candidates)
    return x


def destinations(sweep: Sweep, x: Array, run: int, with_new: bool = True) -> Array:
    """The settings that replicates of `run` had best move to: two in use, and two new ones."""
    space, rng, row = sweep.space, sweep.rng, sweep.space.rows[run]
    region, used = one_run(space, run), np.unique(x[space.rows], axis=0)
    inside = ((used >= space.lower[row]) & (used <= space.upper[row])).all(1)
    pools = [rng.permutation(used[inside & (used != x[row]).any(1)])]
    if with_new:
        fresh = random_points(region, rng, 4 * _fresh_count(sweep))[:, region.rows[0]]
        # Half of them differ from this run in one factor only.
        keeps = np.arange(len(row)) != rng.integers(len(row), size=(len(fresh), 1))
        keeps[:: 2 - bool(region.mixtures)] = False
        pools.append(rng.permutation(np.unique(np.where(keeps, x[row], fresh), axis=0)))
    chosen: list[Array] = []
    for settings in (pool for pool in pools if len(pool)):
        losses = (
            sweep.screener.screen(x, run, settings) if sweep.screener.scheme.is_precise else None
        )
        ordered = settings if losses is None else settings[np.argsort(losses, kind="stable")]
        chosen += islice((s for s in ordered if _may_take(space, x, row, s)), 2)
    return np.array(chosen).reshape(-1, len(row))


def _may_take(space: Space, x: Array, row: Array, setting: Array) -> bool:
    moved = x.copy()
    moved[row] = setting
    return bool((setting != x[row]).any() and (space.slack(moved) >= -ROUNDING).all())


def exchange_counts(sweep: Sweep, objective: Objective, judge: Judge, x: Array) -> Array:
    """Offer each setting's replicates to other settings: one of them, or a share, or all."""
    space, rng = sweep.space, sweep.rng
    labels = setting_labels(space, x)
    if space.strata is not None:  # under a cap, one setting may span several strata
        labels = np.unique(labels * len(labels) + space.strata, return_inverse=True)[1]
    for label in rng.permutation(labels.max() + 1):
        members = np.flatnonzero((labels == label) & space.width[space.rows].any(1))
        if sweep.out_of_time() or not len(members):
            continue
        members = members if space.strata is not None else rng.permutation(members)
        shares = np.r_[0, 1, 0.5, 0.25 ** (np.arange(3) + rng.uniform(0.5, 1.5))]
        amounts = np.unique(np.maximum(shares * len(members), 1).astype(int))
        candidates = [x]
        for setting, amount in product(destinations(sweep, x, members[-1]), amounts):
            candidates.append(x.copy())
            candidates[-1][space.rows[members[-amount:]]] = setting
        x = try_best(sweep, objective, judge, x, np.array(candidates))
    return x
