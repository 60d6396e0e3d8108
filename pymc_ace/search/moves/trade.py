"""Change two coordinates together, where a total or a constraint lets neither move alone."""

from collections.abc import Iterator

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.search.moves.coordinates import feasible_values
from pymc_ace.search.moves.polish import can_polish
from pymc_ace.search.moves.scan import is_long_list, ranked_levels, shortlist
from pymc_ace.search.problem import Problem
from pymc_ace.search.run import Move, Outcome
from pymc_ace.search.sweep import Sweep
from pymc_ace.space.faces import pinned
from pymc_ace.space.feasible import MOST_FOR_SLSQP, continuous
from pymc_ace.space.space import Space

# More partners and levels find more trades, and each costs a score.
_TRANSFER_PARTNERS = 4
_CONSTRAINT_PARTNERS = 3  # within the run, and as many again anywhere
_BEST_LEVELS = 16  # of a long list, from which two are picked
# Steps are spread evenly on a log scale.
_LARGEST_STEP = 0.7  # of a coordinate's range
_SMALLEST_STEP = 0.002  # of the largest


def _partners(sweep: Sweep, coordinate: int, among: Array, count: int) -> Array:
    """Some other coordinates that can move."""
    movable = (among != coordinate) & (sweep.space.width[among] > 0)
    return sweep.rng.permutation(among[movable])[:count]


def _steps(sweep: Sweep, x: Array, i: int, sizes: int) -> Array:
    """(2 × sizes,): changes of coordinate `i`, in both directions."""
    space = sweep.space
    levels = space.levels[i]
    if levels is not None:
        here = np.searchsorted(levels, x[i])
        places = np.r_[here - 1, here + 1, sweep.rng.integers(len(levels), size=2 * sizes - 2)]
        return levels[np.clip(places, 0, len(levels) - 1)] - x[i]
    smallest = 1 / space.width[i] if space.is_whole[i] else _SMALLEST_STEP
    exponents = (np.arange(sizes) + sweep.rng.random(sizes)) / sizes
    steps = smallest**exponents * _LARGEST_STEP * space.width[i]
    if space.is_whole[i]:
        steps = np.ceil(steps)
    return np.clip(np.r_[x[i] - steps, x[i] + steps], space.lower[i], space.upper[i]) - x[i]


def _transfers(space: Space, x: Array, i: int, partners: Array, steps: Array) -> Iterator[Array]:
    """What `i` gains, a partner loses. That includes a swap of their values."""
    for j in partners:
        least = max(space.lower[i] - x[i], x[j] - space.upper[j])
        most = min(space.upper[i] - x[i], x[j] - space.lower[j])
        for amount in np.unique(np.clip(np.r_[steps, x[j] - x[i]], least, most)):
            moved = x.copy()
            moved[i] += amount
            moved[j] -= amount
            yield moved


def _between_runs(sweep: Sweep, x: Array, i: int) -> Iterator[Array]:
    space = sweep.space
    same_factor = space.rows[:, space.rows[space.run_of[i]] == i].ravel()
    partners = _partners(sweep, i, same_factor, _TRANSFER_PARTNERS)
    steps = np.zeros(0) if is_long_list(sweep, i) else _steps(sweep, x, i, sizes=1)
    return _transfers(space, x, i, partners, steps)


def _limits(sweep: Sweep, x: Array, j: int) -> Array:
    """The values of coordinate `j` at the edge of what is allowed, or a long list's best."""
    space = sweep.space
    if is_long_list(sweep, j):
        return shortlist(sweep, x, j, count=1)[:2]
    values = space.levels[j]
    if values is None:
        values = np.clip([-np.inf, 0, np.inf], space.lower[j], space.upper[j])
    _, edges = feasible_values(space, x, j, values)
    return edges


def _along_constraints(sweep: Sweep, x: Array, i: int) -> Iterator[Array]:
    """Move `i`, and then a partner as far as the constraints allow, or as they demand."""
    space = sweep.space
    in_run = np.zeros(0, int)
    if space.run_of[i] >= 0:
        in_run = _partners(sweep, i, space.rows[space.run_of[i]], _CONSTRAINT_PARTNERS)
    anywhere = _partners(sweep, i, space.free, _CONSTRAINT_PARTNERS)
    partners = np.union1d(in_run, anywhere)

    best_first = ranked_levels(sweep, x, i) if is_long_list(sweep, i) else None
    if best_first is None:
        values = x[i] + _steps(sweep, x, i, sizes=3)
    else:
        values = sweep.rng.choice(best_first[:_BEST_LEVELS], 2)
    for moved in space.moved(x, i, np.setdiff1d(values, x[i])):
        for j in partners:
            yield from space.moved(moved, j, _limits(sweep, moved, j))


def _left_by_polish(sweep: Sweep, x: Array) -> Array:
    """(coordinates,): those that the polish will not trade. It does better with the others."""
    space = sweep.space
    left = np.ones(space.size, bool)
    if can_polish(sweep.problem) and len(continuous(space)) <= MOST_FOR_SLSQP:
        left = space.is_discrete.copy()
    left[pinned(space, x, sweep.rng)] = True
    return left


class Trade(Move):
    name = "trade between pairs of coordinates"

    def suits(self, problem: Problem) -> bool:
        space = problem.space
        if space.constraints:
            return True
        # Swapping the values of two exchangeable runs of one factor changes nothing.
        is_exchangeable = space.strata is not None and np.ptp(space.strata) == 0
        return bool(space.without_repeats) and not (is_exchangeable and space.rows.shape[1] == 1)

    def is_due(self, sweep: Sweep, x: Array) -> bool:
        return self.suits(sweep.problem)  # a space of ties may have no constraint left

    def apply(self, sweep: Sweep, x: Array) -> Outcome:
        space = sweep.space
        may_swap = bool(space.constraints or space.without_repeats)
        left_by_polish = _left_by_polish(sweep, x)
        for i in sweep.while_in_time(space.free):
            trades = [x]
            if may_swap and space.run_of[i] >= 0 and i not in space.mixture_of:
                trades += _between_runs(sweep, x, i)
            if space.constraints and left_by_polish[i]:
                trades += _along_constraints(sweep, x, i)
            candidates = np.unique(np.array(trades), axis=0)
            if not space.mixtures:
                candidates = np.where(candidates == x, x, space.nearest(candidates))
            x = sweep.try_best(x, candidates)
        return Outcome(x)
