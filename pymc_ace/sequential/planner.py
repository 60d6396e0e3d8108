"""Choose the next runs under the particles, with the usual estimators and moves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_ace.arrays import Array, Design, as_rows
from pymc_ace.graph.agreement import checking
from pymc_ace.losses.base import Loss, ModelLoss
from pymc_ace.losses.penalized import Penalized, as_loss
from pymc_ace.model.binding import Binding
from pymc_ace.search.controls import Controls
from pymc_ace.search.finish import choose
from pymc_ace.search.method import ACE
from pymc_ace.search.moves.zoom import wide_count, zoom
from pymc_ace.search.multistart import Search, run_search
from pymc_ace.search.plan import make_plan
from pymc_ace.search.problem import Problem, scheme_for
from pymc_ace.search.scout import scout
from pymc_ace.search.start import Start, step
from pymc_ace.search.sweep import Sweep
from pymc_ace.search.valid import usable
from pymc_ace.space.feasible import first_feasible
from pymc_ace.space.regions import run_constraints
from pymc_ace.space.replicates import without_used
from pymc_ace.space.space import Space

# A session waits for each batch, so its search stops sooner than that of `optimize`.
_METHOD = ACE(max_sweeps=4, tolerance=0.005)
_MOST_ZOOMED_RUNS = 8  # a larger batch takes sweeps only
_FEW_FACTORS = 3  # for one run of so few, the zoom needs no sweeps after it
_REMEMBERED_SETTINGS = 16  # of the latest runs, from which the zoom also sets out


def counting_old_runs(loss: Loss) -> Loss:
    """D, A, E and V see the earlier runs only through the precision of the posterior."""
    if isinstance(loss, Penalized):
        return replace(loss, loss=counting_old_runs(as_loss(loss.loss)))
    return replace(loss, prior_information=True) if hasattr(loss, "prior_information") else loss  # type: ignore[type-var]


@dataclass(frozen=True)
class Planner:
    """For batches of one size. `valid` is a feasible design at which the model is valid."""

    binding: Binding
    space: Space
    loss: Loss
    valid: Array

    def _bound(self, draws: dict[str, Array], smoothed: bool) -> ModelLoss:
        with checking(False):  # the model's functions were checked under the prior
            return self.loss._bind(self.binding.given_draws(draws, smoothed))

    def plan(
        self, draws: dict[str, Array], made: Sequence[Design], rng: np.random.Generator
    ) -> Array:
        """`draws` stand for the posterior, and `made` are the designs so far."""
        space = without_used(self.space, made)
        x = self.valid if space is self.space else first_feasible(space, rng)
        loss = self._bound(draws, smoothed=False)
        x = _search(loss, space, x, made, rng)
        if loss.outruns_draws(space.unpack(x)):
            x = _search(self._bound(draws, smoothed=True), space, x, made, rng)
        return x


def _earlier_settings(space: Space, made: Sequence[Design], coordinates: Array) -> Array:
    """The latest settings of a run, or the latest whole designs if the space has no runs."""
    recent = made[-_REMEMBERED_SETTINGS:]
    if not len(space.rows):
        return np.array([space.pack(design) for design in recent]).reshape(-1, len(coordinates))
    axes = {name: own.run_axis for name, own in space.layouts.items() if own.run_axis is not None}
    settings = [np.zeros((0, len(coordinates)))]
    for design in recent:
        settings.append(np.hstack([as_rows(design[name], axis) for name, axis in axes.items()]))
    return np.vstack(settings)[-_REMEMBERED_SETTINGS:]


def _joins_runs(space: Space, x: Array, rng: np.random.Generator) -> bool:
    """Whether constraints keep the runs from being placed one at a time."""
    if space.ties:
        return True
    return len(space.rows) > 1 and len(run_constraints(space, x, rng)) < len(space.constraints)


def _full_search(loss: ModelLoss, space: Space, x: Array, seed: int) -> Array:
    """The search of `optimize`, on one core."""
    controls = Controls(
        method=ACE(),
        starts=None,
        max_time=None,
        cores=1,
        executor=None,
        checkpoint=None,
        random_seed=seed,
        progressbar=False,
    )
    scheme = loss.approximation() or scheme_for(loss, controls.method, space.unpack(x), seed)
    problem = Problem(loss, space, scheme, controls.method, fallback=x, seed=seed)
    scouted = scout(problem, end_of_budget=np.inf)
    problem = problem.tuned(scouted)
    search = Search(scouted)
    run_search(problem, search, controls, report=lambda search: None)
    best, _ = choose(problem, search, hurry=False, deadline=np.inf)
    return best


def _zoom_suffices(sweep: Sweep, rows: Array) -> bool:
    """Whether the design is one free run of few factors, whose levels the wide look covers."""
    space = sweep.space
    is_one_run = len(rows) == 1 and rows.size == space.size
    if not is_one_run or len(space.free) > _FEW_FACTORS or space.constraints:
        return False
    longest_list = max((len(space.levels[i]) for i in space.listed), default=0)
    return 2 * longest_list <= wide_count(sweep, space.size)


def _one_start(problem: Problem, x: Array) -> Array:
    plan = make_plan(problem)
    start = Start(0, x, guided=True)
    while not start.converged and len(start.trace) <= problem.method.max_sweeps:
        start = step(plan, start, deadline=np.inf)
    assert start.x is not None
    return start.x


def _search(
    loss: ModelLoss, space: Space, x: Array, made: Sequence[Design], rng: np.random.Generator
) -> Array:
    """Place the runs one at a time, and sweep from there. `x` is feasible and valid."""
    seed = int(rng.integers(2**31))
    if _joins_runs(space, x, rng):
        return _full_search(loss, space, x, seed)

    def invalidity(design: Array) -> float:
        return loss.invalidity(space.unpack(design))

    if len(space.rows) > 1:  # each batch sets out from a spread of its own
        spread = usable(invalidity, space, space.random(rng), rng, valid=x)
        if spread is not None:
            x = spread
    scheme = scheme_for(loss, _METHOD, space.unpack(x), seed)
    problem = Problem(loss, space, scheme, _METHOD, fallback=x, seed=seed)
    sweep = Sweep(problem, rng)
    # A space without runs is placed as if it were one.
    rows = space.rows if len(space.rows) else np.arange(space.size)[None]
    if len(rows) <= _MOST_ZOOMED_RUNS:
        sweep.use(sweep.fresh_objective(level=0))
        hints = _earlier_settings(space, made, rows[0])
        for row in rows:
            x = zoom(sweep, x, row, hints)
    if _zoom_suffices(sweep, rows):
        return x
    return _one_start(problem, x)
