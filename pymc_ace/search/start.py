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
_DEAR_SWEEP = 5.0  # seconds, by formula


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


def improve(context: Context, x: Array, dear: bool = False) -> Array:
    """A sweep, point exchange and polish, all on fresh draws. Refinement needs only the polish."""
    method, space = context.method, context.space
    sample = context.fresh_sample(context.level if context.objective.exact else 0)
    judge = Judge(context, sample)
    polishes = method.polish and context.objective.differentiable and (dear or not space.is_discrete.any())
    if not (context.level and polishes):
        x = sweep(context, sample, judge, x)
        if method.point_exchange:
            x = exchange_points(context, sample, judge, x)
        if space.constraints:
            x = trade(context, sample, judge, x)
    if method.polish:
        polished = polish(context, sample, x)
        if polished is not x and (
            context.objective.exact or context.out_of_time() or judge.accepts(x, polished)
        ):
            x = polished
    return x


def step(problem: Problem, start: Start, deadline: float) -> Start:
    objective, space, method = problem.objective, problem.space, problem.method
    rng = np.random.default_rng([problem.seed, start.index, len(start.trace)])
    context = Context(objective, space, method, rng, deadline, start.level)
    if context.out_of_time():
        return start
    x = start.x
    if not start.trace:
        x = space.random(rng) if x is None else _perturbed(space, x, rng) if start.perturbed else x
        x = usable(objective.invalidity, space, x, rng)
    x = problem.fallback if x is None else x
    before = problem.monitor.losses(x)

    guide = objective.guide() if start.guided and not start.level else None
    # Where sweeps on the loss itself would take minutes, the guide's stand in until refinement.
    dear = objective.cost * len(space.free) > _DEAR_SWEEP and method.early_stopping
    moved = x
    if guide is None:
        moved = improve(context, x, dear)
    else:
        for _ in range(_GUIDED_SWEEPS):
            moved = improve(replace(context, objective=guide), moved)
    after = problem.monitor.losses(moved)

    converged = False
    if method.tolerance is not None:
        gain = before - after
        noise = 0 if objective.exact or len(gain) < 2 else gain.std() / np.sqrt(len(gain))
        wanted = method.tolerance * problem.scale(after.mean()) / 4**start.level
        converged = bool(gain.mean() <= max(wanted, noise)) if guide is None else dear
        if gain.mean() < -2 * noise or np.isinf(after.mean()) > np.isinf(before.mean()):
            moved, after = x, before
    trace = (*(start.trace or (float(before.mean()),)), float(after.mean()))
    return replace(
        start,
        x=moved,
        trace=trace,
        guided=False,
        converged=converged and not context.out_of_time(),
        saw_invalid=start.saw_invalid or context.saw_invalid,
    )
