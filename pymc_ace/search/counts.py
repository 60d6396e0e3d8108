"""Move many replicates of a setting to another at once."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.search.acceptance import Judge
from pymc_ace.search.exchange import fresh_count, try_best
from pymc_ace.search.objective import Objective
from pymc_ace.search.polish import polish
from pymc_ace.search.problem import Sweep
from pymc_ace.space.constraints import ROUNDING
from pymc_ace.space.feasible import feasible_replicates
from pymc_ace.space.replicates import one_run, setting_labels
from pymc_ace.space.space import Space

_REBALANCED = 5  # settings in a sweep


def destinations(sweep: Sweep, x: Array, run: int, with_new: bool = True) -> Array:
    """The settings that replicates of `run` had best move to: two in use, and two new ones."""
    space, rng, row = sweep.space, sweep.rng, sweep.space.rows[run]
    region, used = one_run(space, run), np.unique(x[space.rows], axis=0)
    inside = ((used >= space.lower[row]) & (used <= space.upper[row])).all(1)
    pools = [rng.permutation(used[inside & (used != x[row]).any(1)])]
    if with_new:
        fresh = region.extremes(rng, 4 * fresh_count(sweep))[:, region.rows[0]]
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


def _donors(sweep: Sweep, x: Array) -> Iterator[Array]:
    """The movable runs of each setting, in a random order."""
    space, rng = sweep.space, sweep.rng
    labels = setting_labels(space, x)
    if space.strata is not None:  # under a cap, one setting may span several strata
        labels = np.unique(labels * len(labels) + space.strata, return_inverse=True)[1]
    for label in rng.permutation(labels.max() + 1):
        members = np.flatnonzero((labels == label) & space.width[space.rows].any(1))
        if len(members) and not sweep.out_of_time():
            yield members if space.strata is not None else rng.permutation(members)


def _shifted(space: Space, x: Array, members: Array, settings: Array, shares: Array) -> list[Array]:
    """`x` with each share of the runs in `members`, and at least one, at each setting."""
    found = []
    for setting, amount in product(
        settings, np.unique(np.maximum(shares * len(members), 1).astype(int))
    ):
        found.append(x.copy())
        found[-1][space.rows[members[-amount:]]] = setting
    return found


def exchange_counts(sweep: Sweep, objective: Objective, judge: Judge, x: Array) -> Array:
    """Offer each setting's replicates to other settings: one of them, or a share, or all."""
    for members in _donors(sweep, x):
        shares = np.r_[0, 1, 0.5, 0.25 ** (np.arange(3) + sweep.rng.uniform(0.5, 1.5))]
        candidates = _shifted(sweep.space, x, members, destinations(sweep, x, members[-1]), shares)
        x = try_best(sweep, objective, judge, x, np.array([x, *candidates]))
    return x


def rebalance(sweep: Sweep, objective: Objective, judge: Judge, x: Array) -> Array:
    """Under a budget, a shift in the counts pays only once the settings have followed it."""
    space, rng, screener = sweep.space, sweep.rng, sweep.screener
    rough = replace(sweep, problem=replace(sweep.problem, scheme=screener.scheme), level=0)
    for members in islice(_donors(sweep, x), _REBALANCED):
        others = np.unique(x[space.rows], axis=0)
        others = rng.permutation(others[(others != x[space.rows[members[-1]]]).any(1)])[:2]
        candidates, shares = [x], np.r_[0, 0.3 ** (np.arange(2) + rng.uniform(0.3, 1.3))]
        for shifted in _shifted(space, x, members, others, shares):
            if not space.is_feasible(
                shifted := feasible_replicates(space, space.nearest(shifted), rng)
            ):
                continue
            candidates.append(
                polish(rough, screener, judge, shifted) if screener.scheme.exact else shifted
            )
        x = try_best(sweep, objective, judge, x, np.array(candidates))
    return x
