"""One start of the search: a small immutable state, and the step that advances it by a sweep."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.search.acceptance import Judge
from pymc_ace.search.exchange import exchange_points, random_points, trade
from pymc_ace.search.method import ACE
from pymc_ace.search.objective import Context, Objective, Sample
from pymc_ace.search.polish import polish
from pymc_ace.search.sweep import sweep
from pymc_ace.space.feasible import descend, make_feasible
from pymc_ace.space.space import Space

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


@dataclass(frozen=True)
class Problem:
    """`fallback` is a feasible, valid design. All starts are monitored on the same sample."""

    objective: Objective
    space: Space
    method: ACE
    seed: int
    fallback: Array

    @cached_property
    def monitor(self) -> Sample:
        return self.objective.sample(self.seed + 1, 1)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "monitor"}

    def scale(self, value: float) -> float:
        return 1.0 if self.objective.is_logarithmic else abs(value)


def usable(
    invalidity: Callable[[Array], float], space: Space, x: Array, rng: np.random.Generator
) -> Array | None:
    """A feasible design at which the objective is defined, reached from `x`."""
    x = make_feasible(space, x, rng)
    if not space.is_feasible(x):
        return None
    if invalidity(x):
        x = descend(space, x, lambda c: invalidity(c) if space.is_feasible(c) else np.inf, rng)
        if invalidity(x):
            return None
    return x


def _perturbed(space: Space, x: Array, rng: np.random.Generator) -> Array:
    """`x` with a few runs, and now and then a coordinate outside the runs, drawn afresh."""
    fresh, chosen = random_points(space, rng, 1)[0], rng.random(space.size) < 0.25
    chosen[space.rows] = False
    count = int(rng.integers(1, len(space.rows) // 3 + 2))
    chosen[space.rows[rng.permutation(len(space.rows))[:count]]] = True
    return space.nearest(np.where(chosen, fresh, x))


def improve(context: Context, x: Array) -> Array:
    """A sweep, point exchange and polish, all on fresh draws."""
    sample = context.fresh_sample(context.level if context.objective.exact else 0)
    judge = Judge(context, sample)
    x = sweep(context, sample, judge, x)
    if context.method.point_exchange:
        x = exchange_points(context, sample, judge, x)
    if context.space.constraints:
        x = trade(context, sample, judge, x)
    return polish(context, sample, judge, x)


def _first_design(problem: Problem, start: Start, rng: np.random.Generator) -> Array:
    space, x = problem.space, start.x
    if x is None:
        x = space.random(rng)
    elif start.perturbed:
        x = _perturbed(space, x, rng)
    found = usable(problem.objective.invalidity, space, x, rng)
    return problem.fallback if found is None else found


def _move(context: Context, start: Start, x: Array) -> tuple[Array, bool | None]:
    """The next design, and whether the start is done at its level, where that is clear already."""
    objective, space, method = context.objective, context.space, context.method
    guide = objective.guide() if start.guided else None
    # Where sweeps on the loss itself would be slow, the guide's stand in until the refinement.
    dear = method.early_stopping and objective.cost * len(space.free) > _DEAR_SWEEP
    if guide is not None:
        for _ in range(_GUIDED_SWEEPS):
            x = improve(replace(context, objective=guide), x)
        return x, dear and method.polish
    polishes = method.polish and objective.differentiable
    if start.level and polishes and (dear or not space.is_discrete.any()):
        sample = context.fresh_sample(0)
        return polish(context, sample, Judge(context, sample), x), True
    return improve(context, x), None


def step(problem: Problem, start: Start, deadline: float) -> Start:
    objective, tolerance = problem.objective, problem.method.tolerance
    rng = np.random.default_rng([problem.seed, start.index, len(start.trace)])
    context = Context(objective, problem.space, problem.method, rng, deadline, start.level)
    if context.out_of_time():
        return start
    x = start.x if start.trace and start.x is not None else _first_design(problem, start, rng)
    before = problem.monitor.losses(x)
    moved, converged = _move(context, start, x)
    after = before if moved is x else problem.monitor.losses(moved)

    if tolerance is not None:
        gain, wanted = before - after, tolerance * problem.scale(after.mean())
        noise = gain.std() / np.sqrt(len(gain))
        if converged is None:
            converged = bool(gain.mean() <= max(wanted / 4**start.level, noise))
        # A refinement has seen more draws than the monitor has, so only clear harm undoes it.
        doubt = 2 * noise + wanted if start.level else 0 if objective.exact else 2 * noise
        if gain.mean() < -doubt or np.isinf(after.mean()) > np.isinf(before.mean()):
            moved, after = x, before
    return replace(
        start,
        x=moved,
        trace=(*(start.trace or (float(before.mean()),)), float(after.mean())),
        guided=False,
        converged=bool(converged) and tolerance is not None and not context.out_of_time(),
        saw_invalid=start.saw_invalid or context.saw_invalid,
    )
