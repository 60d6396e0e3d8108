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
from pymc_ace.search.method import ACE
from pymc_ace.search.multistart import Search, choose, raise_if_all_failed, run_search, scout
from pymc_ace.search.problem import Problem, Sweep, scheme_for
from pymc_ace.search.start import Start, step
from pymc_ace.search.valid import usable
from pymc_ace.search.zoom import wide_count, zoom
from pymc_ace.space.feasible import first_feasible
from pymc_ace.space.regions import run_constraints
from pymc_ace.space.replicates import without_used
from pymc_ace.space.space import Space

_METHOD = ACE(max_sweeps=4, tolerance=0.005)
_MOST_ZOOMED, _FEW_FACTORS, _REMEMBERED = 8, 3, 16  # runs, a run's coordinates, earlier settings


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
    recent, layouts = made[-_REMEMBERED:], space.layouts
    if not len(space.rows):
        return np.array([space.pack(d) for d in recent]).reshape(-1, len(coordinates))
    axes = {name: own.run_axis for name, own in layouts.items() if own.run_axis is not None}
    rows = [np.hstack([as_rows(d[n], k) for n, k in axes.items()]) for d in recent]
    return np.vstack([np.zeros((0, len(coordinates))), *rows])[-_REMEMBERED:]


def _joins_runs(space: Space, x: Array, rng: np.random.Generator) -> bool:
    """Whether constraints keep the runs from being placed one at a time."""
    if space.ties:
        return True
    return len(space.rows) > 1 and len(run_constraints(space, x, rng)) < len(space.constraints)


def _full_search(loss: ModelLoss, space: Space, x: Array, seed: int) -> Array:
    """The search of `optimize`, on one core."""
    controls = Controls(ACE(), None, None, 1, None, None, seed, progressbar=False)
    scheme = loss.guide() or scheme_for(loss, controls.method, space.unpack(x), seed)
    problem = Problem(loss, space, scheme, controls.method, x, seed=seed)
    scouted = scout(problem, x, np.inf)
    problem, search = problem.tuned(scouted), Search(scouted)
    run_search(problem, search, controls, report=lambda search: None)
    raise_if_all_failed(search)
    return choose(problem, search, hurry=False, deadline=np.inf)[0]


def _search(
    loss: ModelLoss, space: Space, x: Array, made: Sequence[Design], rng: np.random.Generator
) -> Array:
    runs, seed = len(space.rows), int(rng.integers(2**31))
    if _joins_runs(space, x, rng):
        return _full_search(loss, space, x, seed)
    if runs > 1:  # each batch sets out from a spread of its own
        fresh = space.random(rng)
        spread = usable(lambda c: loss.invalidity(space.unpack(c)), space, fresh, rng, x)
        x = x if spread is None else spread
    scheme = scheme_for(loss, _METHOD, space.unpack(x), seed)
    problem = Problem(loss, space, scheme, _METHOD, x, seed=seed)
    sweep, parts = Sweep(problem, rng), space.rows if runs else np.arange(space.size)[None]
    if len(parts) <= _MOST_ZOOMED:
        objective, hints = sweep.fresh_objective(0), _earlier_settings(space, made, parts[0])
        for coordinates in parts:
            x = zoom(sweep, objective, x, coordinates, hints)
    longest = max((len(space.levels[i]) for i in space.listed), default=0)
    is_covered = parts.size == space.size and len(parts) == 1 and len(space.free) <= _FEW_FACTORS
    if is_covered and 2 * longest <= wide_count(sweep, space.size) and not space.constraints:
        return x
    start = Start(0, x, guided=scheme.favours_guide)
    while not start.converged and len(start.trace) <= _METHOD.max_sweeps:
        start = step(problem, start, np.inf)
    assert start.x is not None
    return start.x
