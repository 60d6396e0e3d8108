"""Change two coordinates together, where a total or a constraint lets neither move alone."""

from collections.abc import Iterator

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.search.acceptance import Judge
from pymc_ace.search.exchange import try_best
from pymc_ace.search.objective import Objective
from pymc_ace.search.problem import Sweep
from pymc_ace.search.scan import is_long_list, ranked, shortlist
from pymc_ace.search.sweep import feasible_values
from pymc_ace.space.faces import pinned
from pymc_ace.space.feasible import MOST_FOR_SLSQP, continuous
from pymc_ace.space.space import Space

_PARTNERS = 4


def _others(candidates: Array, coordinate: int, space: Space, rng: np.random.Generator) -> Array:
    movable = (candidates != coordinate) & (space.width[candidates] > 0)
    return rng.permutation(candidates[movable])[:_PARTNERS]


def _steps(space: Space, x: Array, i: int, rng: np.random.Generator, sizes: int) -> Array:
    """Moves of a coordinate in both directions, of several sizes."""
    if space.levels[i] is not None:
        at, last = np.searchsorted(space.levels[i], x[i]), len(space.levels[i]) - 1
        places = np.r_[at - 1, at + 1, rng.integers(last + 1, size=2 * sizes - 2)]
        return space.levels[i][np.clip(places, 0, last)] - x[i]
    smallest = 1 / space.width[i] if space.is_whole[i] else 0.002
    shares = smallest ** ((np.arange(sizes) + rng.random(sizes)) / sizes) * 0.7
    steps = np.ceil(shares * space.width[i]) if space.is_whole[i] else shares * space.width[i]
    return np.clip(np.r_[x[i] - steps, x[i] + steps], space.lower[i], space.upper[i]) - x[i]


def _transfers(space: Space, x: Array, i: int, partners: Array, steps: Array) -> Iterator[Array]:
    """What `i` gains, a partner loses. That includes a swap of their values."""
    for j in partners:
        least = max(space.lower[i] - x[i], x[j] - space.upper[j])
        most = min(space.upper[i] - x[i], x[j] - space.lower[j])
        for amount in np.unique(np.clip(np.r_[steps, x[j] - x[i]], least, most)):
            moved = x.copy()
            moved[[i, j]] += amount, -amount
            yield moved


def _along_constraints(sweep: Sweep, x: Array, i: int, partners: Array) -> Iterator[Array]:
    """Move `i`, and then a partner as far as the constraints allow, or as they demand."""
    space, rng = sweep.space, sweep.rng
    order = ranked(sweep, x, i) if is_long_list(sweep, i) else None
    values = x[i] + _steps(space, x, i, rng, 3) if order is None else rng.choice(order[:16], 2)
    for moved in space.moved(x, i, np.setdiff1d(values, x[i])):
        for j in partners:
            if is_long_list(sweep, j):
                edges = shortlist(sweep, moved, j, 1)[:2]
            else:
                ends = np.clip([-np.inf, 0, np.inf], space.lower[j], space.upper[j])
                grid = ends if space.levels[j] is None else space.levels[j]
                edges = feasible_values(space, moved, j, grid)[1]
            yield from space.moved(moved, j, edges)


def trade(sweep: Sweep, objective: Objective, judge: Judge, x: Array) -> Array:
    space, rng, scheme = sweep.space, sweep.rng, sweep.scheme
    # Swapping the values of two exchangeable runs changes nothing.
    is_alike = space.strata is not None and not np.ptp(space.strata) and space.rows.shape[1] == 1
    swaps = bool(space.constraints or space.without_repeats)
    if not (space.constraints or space.mixtures or (swaps and not is_alike)):
        return x
    # The polish trades between smooth coordinates better than these moves do.
    polishes = sweep.method.polish and scheme.step and len(continuous(space)) <= MOST_FOR_SLSQP
    rough = space.is_discrete | (not polishes)
    rough[pinned(space, x, rng)] = True
    for i in space.free:
        if sweep.out_of_time():
            break
        run, candidates = space.run_of[i], [x]
        if i in space.mixture_of and rough[i]:
            partners = _others(space.mixture_of[i], i, space, rng)
            candidates += _transfers(space, x, i, partners, _steps(space, x, i, rng, 4))
        elif i not in space.mixture_of and swaps and run >= 0:
            partners = _others(space.rows[:, space.rows[run] == i].ravel(), i, space, rng)
            steps = x[:0] if is_long_list(sweep, i) else _steps(space, x, i, rng, 1)
            candidates += _transfers(space, x, i, partners, steps)
        if space.constraints and rough[i]:
            near = _others(space.rows[run], i, space, rng)[:3] if run >= 0 else space.free[:0]
            partners = np.unique(np.r_[near, _others(space.free, i, space, rng)[:3]])
            candidates += _along_constraints(sweep, x, i, partners)
        moved = np.unique(np.array(candidates), axis=0)
        moved = np.where(moved == x, x, space.nearest(moved)) if not space.mixtures else moved
        x = try_best(sweep, objective, judge, x, moved)
    return x
