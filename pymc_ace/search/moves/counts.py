"""Moves for a design of many runs at few settings: the settings move, and so do their counts."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.search.moves.points import count_new_settings
from pymc_ace.search.moves.polish import can_polish, polish
from pymc_ace.search.problem import Problem
from pymc_ace.search.run import Move, Outcome, run_moves
from pymc_ace.search.sweep import Sweep
from pymc_ace.space.constraints import ROUNDING
from pymc_ace.space.feasible import feasible_replicates
from pymc_ace.space.regions import run_constraints
from pymc_ace.space.replicates import (
    count_settings,
    gathered,
    is_replicated,
    one_run,
    setting_labels,
    tied,
)
from pymc_ace.space.space import Space

_DESTINATIONS = 2  # among the settings in use, and as many again among new ones
_REBALANCED_SETTINGS = 5  # in a sweep; each takes several polishes


def has_budget(sweep: Sweep, x: Array) -> bool:
    """Whether some constraint joins the runs, as a total cost does."""
    constraints = sweep.space.constraints
    return bool(constraints) and len(run_constraints(sweep.space, x, sweep.rng)) < len(constraints)


def usable_replicates(problem: Problem, x: Array, rng: np.random.Generator) -> Array | None:
    """`x` made feasible with its replicates intact, if the loss is defined there."""
    x = feasible_replicates(problem.space, x, rng)
    return x if problem.is_usable(x) else None


def with_few_settings(problem: Problem, x: Array, rng: np.random.Generator) -> Array:
    """`x` gathered at up to twice as many of its settings as the scouted design has."""
    space = problem.space
    assert problem.replicated is not None
    count = min(2 * count_settings(space, problem.replicated), len(space.rows) // 2)
    return gathered(space, x, space.max_distinct or count, rng)


def _new_settings(sweep: Sweep, x: Array, run: int) -> Array:
    """(settings, factors), at random. Without mixtures, half differ from `run` in one factor."""
    row = sweep.space.rows[run]
    region = one_run(sweep.space, run)
    random = region.extremes(sweep.rng, 4 * count_new_settings(sweep))[:, region.rows[0]]
    keeps = np.arange(len(row)) != sweep.rng.integers(len(row), size=(len(random), 1))
    if region.mixtures:
        keeps[:] = False
    else:
        keeps[::2] = False
    return np.unique(np.where(keeps, x[row], random), axis=0)


def destinations(sweep: Sweep, x: Array, run: int, with_new: bool = True) -> Array:
    """(settings, factors): where replicates of `run` had best move to."""
    space = sweep.space
    row = space.rows[run]

    def is_allowed(setting: Array) -> bool:
        moved = x.copy()
        moved[row] = setting
        return bool((setting != x[row]).any() and (space.slack(moved) >= -ROUNDING).all())

    in_use = np.unique(x[space.rows], axis=0)
    in_bounds = ((in_use >= space.lower[row]) & (in_use <= space.upper[row])).all(axis=1)
    others = in_use[in_bounds & (in_use != x[row]).any(axis=1)]
    pools = [sweep.rng.permutation(others)]
    if with_new:
        pools.append(sweep.rng.permutation(_new_settings(sweep, x, run)))
    chosen: list[Array] = []
    for settings in pools:
        if len(settings) and sweep.screener.scheme.is_precise:
            losses = sweep.screener.screen(x, run, settings)
            if losses is not None:
                settings = settings[np.argsort(losses, kind="stable")]
        chosen += islice(filter(is_allowed, settings), _DESTINATIONS)
    return np.array(chosen).reshape(-1, len(row))


def _replicates_by_setting(sweep: Sweep, x: Array) -> Iterator[Array]:
    """The movable runs of each setting, in a random order."""
    space = sweep.space
    labels = setting_labels(space, x)
    if space.strata is not None:  # under a cap, one setting may span several strata
        _, labels = np.unique(labels * len(labels) + space.strata, return_inverse=True)
    for label in sweep.rng.permutation(labels.max() + 1):
        runs = np.flatnonzero((labels == label) & space.is_movable)
        if len(runs) and not sweep.out_of_time():
            yield runs if space.strata is not None else sweep.rng.permutation(runs)


def _shifted(space: Space, x: Array, runs: Array, settings: Array, shares: Array) -> list[Array]:
    """`x` with each share of `runs`, and at least one of them, at each setting."""
    amounts = np.unique(np.maximum(shares * len(runs), 1).astype(int))
    designs = []
    for setting, amount in product(settings, amounts):
        design = x.copy()
        design[space.rows[runs[-amount:]]] = setting
        designs.append(design)
    return designs


class GatherRuns(Move):
    """A user's start of many distinct runs would take long to improve run by run."""

    name = "gather the runs at a few settings"
    when = "in the first step, if they are not yet"

    def suits(self, problem: Problem) -> bool:
        return problem.replicated is not None

    def is_due(self, sweep: Sweep, x: Array) -> bool:
        return sweep.is_first and not is_replicated(sweep.space, x)

    def apply(self, sweep: Sweep, x: Array) -> Outcome:
        fewer = with_few_settings(sweep.problem, x, sweep.rng)
        usable = usable_replicates(sweep.problem, fewer, sweep.rng)
        return Outcome(x if usable is None else usable)


class ReplicatesTogether(Move):
    name = "move the replicates of each setting together"

    def apply(self, sweep: Sweep, x: Array) -> Outcome:
        settings, kept, position = tied(sweep.space, setting_labels(sweep.space, x))
        with sweep.within(settings) as inner:
            moved = run_moves(self.parts, inner, x[kept]).x
        return Outcome(moved[position])


class CountExchange(Move):
    """Offer each setting's replicates to other settings: one of them, or a share, or all."""

    name = "shift replicates between settings"

    def suits(self, problem: Problem) -> bool:
        return problem.method.point_exchange

    def apply(self, sweep: Sweep, x: Array) -> Outcome:
        for runs in _replicates_by_setting(sweep, x):
            small_shares = 0.25 ** (np.arange(3) + sweep.rng.uniform(0.5, 1.5))
            shares = np.r_[0, 1, 0.5, small_shares]
            settings = destinations(sweep, x, runs[-1])
            x = sweep.try_best(x, np.array([x, *_shifted(sweep.space, x, runs, settings, shares)]))
        return Outcome(x)


class Rebalance(Move):
    """Under a budget, a shift in the counts pays only once the settings have followed it."""

    name = "shift replicates, and let the settings follow"
    when = "if a constraint joins the runs"

    def suits(self, problem: Problem) -> bool:
        return bool(problem.space.constraints) and problem.method.point_exchange

    def is_due(self, sweep: Sweep, x: Array) -> bool:
        return has_budget(sweep, x)

    def apply(self, sweep: Sweep, x: Array) -> Outcome:
        space = sweep.space
        rng = sweep.rng
        screener = sweep.screener
        quick = replace(sweep, problem=replace(sweep.problem, scheme=screener.scheme), level=0)
        quick.use(screener)
        settings_follow = screener.scheme.exact and can_polish(quick.problem)
        for runs in islice(_replicates_by_setting(sweep, x), _REBALANCED_SETTINGS):
            in_use = np.unique(x[space.rows], axis=0)
            others = in_use[(in_use != x[space.rows[runs[-1]]]).any(axis=1)]
            settings = rng.permutation(others)[:_DESTINATIONS]
            shares = np.r_[0, 0.3 ** (np.arange(2) + rng.uniform(0.3, 1.3))]
            candidates = [x]
            for shifted in _shifted(space, x, runs, settings, shares):
                shifted = feasible_replicates(space, space.nearest(shifted), rng)
                if space.is_feasible(shifted):
                    candidates.append(polish(quick, shifted) if settings_follow else shifted)
            x = sweep.try_best(x, np.array(candidates))
        return Outcome(x)
