"""Choose the next runs under the particles, with the usual estimators and moves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_ace.arrays import Array, Design, as_rows
from pymc_ace.graph.agreement import checking
from pymc_ace.losses.base import Loss, ModelLoss
from pymc_ace.losses.penalized import Penalized, as_loss
from pymc_ace.model.binding import Binding
from pymc_ace.search.method import ACE
from pymc_ace.search.problem import Problem, Sweep, scheme_for
from pymc_ace.search.start import Start, step, usable
from pymc_ace.search.zoom import wide_count, zoom
from pymc_ace.space.feasible import first_feasible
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


def _search(
    loss: ModelLoss, space: Space, x: Array, made: Sequence[Design], rng: np.random.Generator
) -> Array:
    runs, seed = len(space.rows), int(rng.integers(2**31))
    if runs > 1:  # each batch sets out from a spread of its own
        spread = usable(lambda c: loss.invalidity(space.unpack(c)), space, space.random(rng), rng)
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
