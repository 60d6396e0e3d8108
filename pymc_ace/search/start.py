"""One start of the search: a small immutable state, and the step that advances it by a sweep."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.search.acceptance import Judge
from pymc_ace.search.counts import exchange_counts, rebalance
from pymc_ace.search.exchange import exchange_points
from pymc_ace.search.fedorov import exchange_listed
from pymc_ace.search.objective import Objective
from pymc_ace.search.polish import anneal, polish
from pymc_ace.search.problem import Problem, Sweep
from pymc_ace.search.sweep import exchange_coordinates
from pymc_ace.search.trade import trade
from pymc_ace.search.valid import usable
from pymc_ace.space.feasible import feasible_replicates
from pymc_ace.space.regions import run_constraints
from pymc_ace.space.replicates import (
    count_settings,
    gathered,
    is_replicated,
    setting_labels,
    tied,
)
from pymc_ace.space.space import Space, Ties
from pymc_ace.space.ties import equal_values

_GUIDED_SWEEPS = 2
_DEAR_SWEEP = 8.0  # seconds, by formula


@dataclass(frozen=True)
class Start:
    """`trace` holds the monitored loss before the first sweep and after each one.

    `x` is None until the first step draws it. At `level` 1, sweeps use larger samples.
    """

    index: int
    x: Array | None = None
    trace: tuple[float, ...] = ()
    guided: bool = False
    perturbed: bool = False
    level: int = 0
    converged: bool = False
    active: bool = True
    saw_invalid: bool = False
    failure: str = ""

    @property
    def value(self) -> float:
        return self.trace[-1] if self.trace else np.inf


def _perturbed(space: Space, x: Array, rng: np.random.Generator) -> Array:
    """`x` with a few settings, and now and then a coordinate outside the runs, drawn afresh."""
    if space.ties and space.ties.strict:
        shared, kept, expand = space.ties.reduced(space)
        return expand(_perturbed(shared, x[kept], rng))
    if is_replicated(space, x):
        shared, kept, position = tied(space, setting_labels(space, x))
        return _perturbed(shared, x[kept], rng)[position]
    fresh, chosen = space.extremes(rng, 1)[0], rng.random(space.size) < 0.25
    chosen[space.rows] = False
    count = int(rng.integers(1, len(space.rows) // 3 + 2))
    chosen[space.rows[rng.permutation(len(space.rows))[:count]]] = True
    return space.nearest(np.where(chosen, fresh, x))


def _exchange(sweep: Sweep, objective: Objective, judge: Judge, x: Array, points: bool) -> Array:
    x = exchange_coordinates(sweep, objective, judge, x)
    x = exchange_points(sweep, objective, judge, x) if points else x
    return trade(sweep, objective, judge, x)


def _has_budget(sweep: Sweep, x: Array) -> bool:
    space = sweep.space
    if not space.constraints:
        return False
    return len(run_constraints(space, x, sweep.rng)) < len(space.constraints)


def _jointly(sweep: Sweep, objective: Objective, judge: Judge, x: Array, ties: Ties) -> Array:
    """The usual moves, in the smaller space in which the ties always hold."""
    shared, kept, expand = ties.reduced(sweep.space)
    if len(kept) == len(x) or not shared.is_feasible(y := shared.nearest(x[kept])):
        return x
    was_tied = np.allclose(expand(y), x, rtol=1e-9, atol=0)
    with sweep.within(shared, objective) as inner:
        inner_judge = Judge(*inner)
        y = _exchange(*inner, inner_judge, y, sweep.method.point_exchange)
        moved = expand(polish(*inner, inner_judge, y))
    if not sweep.space.is_feasible(moved):  # by rounding
        return x
    return moved if was_tied or judge.accepts(x, moved) else x


def improve(sweep: Sweep, x: Array) -> Array:
    """A sweep, point exchange and polish, all on fresh draws."""
    objective = sweep.fresh_objective(sweep.level if sweep.scheme.exact else 0)
    judge, space = Judge(sweep, objective), sweep.space
    if space.ties:
        x = _jointly(sweep, objective, judge, x, space.ties)
        if space.ties.strict:
            return x
        x = _jointly(sweep, objective, judge, x, equal_values(space, x))
    if (exchanged := exchange_listed(sweep, objective, x)) is not None:
        x = exchanged
        if not _has_budget(sweep, x):
            return x
    if not is_replicated(space, x):
        x = _exchange(sweep, objective, judge, x, sweep.method.point_exchange)
        return polish(sweep, objective, judge, x)
    shared, kept, position = tied(space, setting_labels(space, x))
    with sweep.within(shared, objective) as inner:
        x = _exchange(*inner, Judge(*inner), x[kept], points=False)[position]
    if sweep.method.point_exchange:
        x = exchange_counts(sweep, objective, judge, x)
        x = rebalance(sweep, objective, judge, x) if _has_budget(sweep, x) else x
    return polish(sweep, objective, judge, x)


def replicated_start(problem: Problem, x: Array, rng: np.random.Generator) -> Array | None:
    """`x` made feasible with its replicates intact, if the loss is defined there."""
    x = feasible_replicates(problem.space, x, rng)
    return x if problem.space.is_feasible(x) and not problem.invalidity(x) else None


def _with_few_settings(problem: Problem, x: Array, rng: np.random.Generator) -> Array:
    space, scouted = problem.space, problem.replicated
    assert scouted is not None
    count = min(2 * count_settings(space, scouted), len(space.rows) // 2)
    return gathered(space, x, space.max_distinct or count, rng)


def _first_design(problem: Problem, start: Start, rng: np.random.Generator) -> Array:
    space, x, scouted = problem.space, start.x, problem.replicated
    if x is None and scouted is not None:
        if problem.takes_scouted(start.index):
            return scouted
        x = _with_few_settings(problem, space.random(rng), rng)
    elif x is None:
        x = space.random(rng)
    elif start.perturbed:
        x = _perturbed(space, x, rng)
    found = replicated_start(problem, x, rng) if is_replicated(space, x) else None
    found = usable(problem.invalidity, space, x, rng, problem.fallback) if found is None else found
    return problem.fallback if found is None else found


def _move(sweep: Sweep, start: Start, x: Array) -> tuple[Array, bool | None]:
    """The next design, and whether the start is done at its level, where that is clear already."""
    scheme, space, method = sweep.scheme, sweep.space, sweep.method
    if sweep.problem.replicated is not None and not (start.trace or is_replicated(space, x)):
        # A user's start, which it would take long to improve run by run.
        fewer = replicated_start(
            sweep.problem, _with_few_settings(sweep.problem, x, sweep.rng), sweep.rng
        )
        x = x if fewer is None else fewer
    guide = sweep.problem.guided() if start.guided else None
    # Where sweeps on the loss itself would be slow, the guide's stand in until the refinement.
    dear = method.early_stopping and sweep.problem.sweep_seconds > _DEAR_SWEEP
    if guide is not None:
        for _ in range(_GUIDED_SWEEPS):
            x = improve(replace(sweep, problem=guide), x)
        return x, dear and method.polish and not scheme.rugged
    polishes = method.polish and scheme.step > 0
    if polishes and scheme.rugged and not (start.level or space.is_discrete.any() or space.ties):
        return anneal(sweep, x), True
    is_smooth = not (space.is_discrete.any() or is_replicated(space, x))
    if start.level and polishes and (dear or is_smooth) and not space.ties:
        objective = sweep.fresh_objective(0)
        return polish(sweep, objective, Judge(sweep, objective), x), True
    return improve(sweep, x), None


def step(problem: Problem, start: Start, deadline: float) -> Start:
    scheme, tolerance = problem.scheme, problem.method.tolerance
    rng = np.random.default_rng([problem.seed, start.index, len(start.trace)])
    sweep = Sweep(problem, rng, deadline, start.level)
    if sweep.out_of_time():
        return start
    x = start.x if start.trace and start.x is not None else _first_design(problem, start, rng)
    before = problem.monitor.losses(x)
    moved, converged = _move(sweep, start, x)
    after = before if moved is x else problem.monitor.losses(moved)

    if tolerance is not None:
        gain, wanted = before - after, tolerance * problem.scale(after.mean())
        if is_replicated(problem.space, moved):  # counts settle slowly, and their sweeps are quick
            gain, wanted = (
                -problem.monitor.change(x, moved) if scheme.sums_outcomes else gain,
                wanted / 4,
            )
        noise = gain.std() / np.sqrt(len(gain))
        if converged is None:
            converged = bool(gain.mean() <= max(wanted / 4**start.level, noise))
        # A refinement has seen more draws than the monitor has, so only clear harm undoes it.
        doubt = 2 * noise + wanted if start.level else 0 if scheme.exact else 2 * noise
        if gain.mean() < -doubt or np.isinf(after.mean()) > np.isinf(before.mean()):
            moved, after = x, before
    return replace(
        start,
        x=moved,
        trace=(*(start.trace or (float(before.mean()),)), float(after.mean())),
        guided=False,
        converged=bool(converged) and tolerance is not None and not sweep.out_of_time(),
        saw_invalid=start.saw_invalid or sweep.saw_invalid,
    )
