"""One start of the search: a small immutable state, and the step that advances it."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.search.moves.counts import usable_replicates, with_few_settings
from pymc_ace.search.plan import Plan
from pymc_ace.search.problem import Problem
from pymc_ace.search.run import run_moves
from pymc_ace.search.sweep import Sweep
from pymc_ace.search.valid import usable
from pymc_ace.space.replicates import is_replicated, setting_labels, tied
from pymc_ace.space.space import Space

_REDRAWN_OUTSIDE_RUNS = 0.25  # the chance that a perturbation changes a coordinate of no run
_TIGHTENING = 4  # of the tolerance: in a refinement, and again where counts have to settle


@dataclass(frozen=True)
class Start:
    """Checkpoints hold these fields by name.

    Attributes
    ----------
    x
        The design. It is None until the first step draws one.
    trace
        The monitored loss before the first step, and after each one.
    guided
        The next step is to be on the normal approximation.
    perturbed
        It begins from an earlier start's design, with a few runs redrawn.
    level
        0 while it explores, and 1 while it is refined on larger samples.
    converged
        It is done at its level.
    active
        It may take further steps.
    failure
        The error that ended it, if any.
    obstacle
        Why the first invalid design that it met was so, if that is known.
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
    obstacle: str = ""

    @property
    def value(self) -> float:
        return self.trace[-1] if self.trace else np.inf


def _perturbed(space: Space, x: Array, rng: np.random.Generator) -> Array:
    """`x` with up to about a third of its settings drawn afresh."""
    if space.ties and space.ties.strict:
        smaller, kept, expand = space.ties.reduced(space)
        return expand(_perturbed(smaller, x[kept], rng))
    if is_replicated(space, x):
        smaller, kept, position = tied(space, setting_labels(space, x))
        return _perturbed(smaller, x[kept], rng)[position]
    [fresh] = space.extremes(rng, 1)
    is_redrawn = rng.random(space.size) < _REDRAWN_OUTSIDE_RUNS
    is_redrawn[space.rows] = False
    count = int(rng.integers(1, len(space.rows) // 3 + 2))
    runs = rng.permutation(len(space.rows))[:count]
    is_redrawn[space.rows[runs]] = True
    return space.nearest(np.where(is_redrawn, fresh, x))


def _first_design(problem: Problem, start: Start, rng: np.random.Generator) -> Array:
    """A feasible design at which the model is valid."""
    space = problem.space
    if start.x is not None:
        x = _perturbed(space, start.x, rng) if start.perturbed else start.x
    elif problem.replicated is None:
        x = space.random(rng)
    elif problem.takes_scouted(start.index):
        return problem.replicated
    else:
        x = with_few_settings(problem, space.random(rng), rng)

    found = None
    if is_replicated(space, x):
        found = usable_replicates(problem, x, rng)
    if found is None:
        found = usable(problem.invalidity, space, x, rng, valid=problem.fallback)
    return problem.fallback if found is None else found


@dataclass(frozen=True)
class _Gain:
    """The fall in the monitored loss over one step, and the least fall that matters."""

    mean: float
    standard_error: float
    tolerance: float

    @classmethod
    def of(cls, problem: Problem, x: Array, moved: Array, before: Array, after: Array) -> "_Gain":
        """`before` and `after` are the monitor's losses at `x` and `moved`, one for each draw."""
        gains = before - after
        tolerance = problem.tolerance(after.mean())
        if is_replicated(problem.space, moved):
            tolerance /= _TIGHTENING  # counts settle slowly, and their sweeps are quick
            if problem.scheme.sums_outcomes:
                gains = -problem.monitor.change(x, moved)
        return cls(gains.mean(), gains.std() / np.sqrt(len(gains)), tolerance)

    def is_negligible(self, level: int) -> bool:
        return bool(self.mean <= max(self.tolerance / _TIGHTENING**level, self.standard_error))

    def is_harm(self, level: int, exact: bool) -> bool:
        if level > 0:
            # A refinement has seen more draws than the monitor has, so only clear harm counts.
            return self.mean < -(2 * self.standard_error + self.tolerance)
        if exact:
            return self.mean < 0
        return self.mean < -2 * self.standard_error


def step(plan: Plan, start: Start, deadline: float) -> Start:
    """Go through the plan once. The step is undone if the monitor shows that it did harm."""
    problem = plan.problem
    rng = np.random.default_rng([problem.seed, start.index, len(start.trace)])
    sweep = Sweep(
        problem,
        rng,
        deadline,
        level=start.level,
        number=max(len(start.trace), 1),
        wants_approximation=start.guided,
    )
    if sweep.out_of_time():
        return start
    x = start.x
    if x is None or sweep.is_first:
        x = _first_design(problem, start, rng)

    before = problem.monitor.losses(x)
    outcome = run_moves(plan.moves, sweep, x)
    moved = outcome.x
    after = before if moved is x else problem.monitor.losses(moved)

    converged = False
    if problem.method.tolerance is not None:
        gain = _Gain.of(problem, x, moved, before, after)
        if outcome.converged is None:
            converged = gain.is_negligible(start.level)
        else:
            converged = bool(outcome.converged)
        became_invalid = np.isinf(after.mean()) and not np.isinf(before.mean())
        if became_invalid or gain.is_harm(start.level, problem.scheme.exact):
            moved = x
            after = before

    trace = start.trace or (float(before.mean()),)
    return replace(
        start,
        x=moved,
        trace=(*trace, float(after.mean())),
        guided=False,
        converged=converged and not sweep.out_of_time(),
        saw_invalid=start.saw_invalid or sweep.saw_invalid,
        obstacle=start.obstacle or sweep.obstacle or problem.monitor.sample.obstacle,
    )
