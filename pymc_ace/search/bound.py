"""A lower bound on a design's efficiency, from the equivalence theorem.

A convex loss lies above its tangent at any approximate design ξ, so that

    min Φ ≥ Φ(ξ) − gap(ξ)

with the gap of `approximate_design.py`: Kiefer (1974), Ann. Stat. 2, 849-879. The limit is tightest
at the optimal approximate design.
"""

from dataclasses import dataclass

import numpy as np

from pymc_ace.arrays import Array, Design, label_rows
from pymc_ace.batches import standard_error
from pymc_ace.search.approximate_design import ApproximateDesign, CountOptimiser, Survey
from pymc_ace.search.objective import Objective
from pymc_ace.search.plan import improve
from pymc_ace.search.problem import Problem
from pymc_ace.search.sweep import Sweep
from pymc_ace.search.tidy import tidy
from pymc_ace.space.regions import feasible, values_of
from pymc_ace.space.space import Space

_THOROUGH = Survey(points=1024, local_searches=12, steps=8, polished=4)
_MOST_STRATA = 128  # each needs a survey of its own
# The optimal approximate design is sought until one of these is reached.
_PRECISION = 1e-4  # nats, or relative
_SHARE_OF_GAIN = 0.005  # that may be left, of what it has gained on the exact design
_SECONDS = 0.6  # by formula
_STANDARD_ERRORS = 3  # of the prior sample, by which the bound is lowered
_GRID = {1: 201, 2: 41}  # points along each continuous factor of a plot, by the number of factors
_MOST_PLOTTED_LEVELS = {1: 2010, 2: 41}


@dataclass(frozen=True)
class Bound:
    """`method` says how the steepest setting was found. `derivative` is for `plot_bound`.

    `rival` is the design with one run of each stratum at the steepest setting that was found.
    """

    efficiency: float
    method: str
    derivative: Design
    rival: Array


def _method(optimiser: CountOptimiser, space: Space) -> str:
    lengths = [len(points) for points in optimiser.listed.values() if points is not None]
    if len(lengths) == len(optimiser.listed):
        method = f"a check of all {max(lengths):,} settings"
    else:
        method = f"local searches from {_THOROUGH.points:,} random settings"
    drops_constraints = len(optimiser.constraints) < len(space.constraints)
    if drops_constraints or space.without_repeats or space.max_distinct or space.ties:
        method += ", without the limits that join runs"
    return method


def _plot_axis(region: Space, factor: int, n_factors: int) -> Array:
    values = values_of(region, factor)
    if values is None:
        return np.linspace(region.lower[factor], region.upper[factor], _GRID[n_factors])
    places = np.unique(np.linspace(0, len(values) - 1, _MOST_PLOTTED_LEVELS[n_factors]).round())
    return np.array([values[int(place)] for place in places], float)


def _derivative(optimiser: CountOptimiser) -> Design:
    """What the loss would gain, at first, by a move towards each setting of one or two factors."""
    if len(optimiser.regions) != 1:
        return {}
    [(run, region)] = optimiser.regions.items()
    order = region.rows[0]
    # The last free part of a mixture follows from the others.
    mixtures = [row for rows in region.mixtures for row in rows]
    implied = [row[region.width[row] > 0][-1] for row in mixtures if region.width[row].any()]
    factors = [i for i in order if region.width[i] and i not in implied]
    if len(factors) not in _GRID:
        return {}

    axes = [_plot_axis(region, factor, len(factors)) for factor in factors]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(factors))
    points = np.tile(region.lower, (len(grid), 1))
    points[:, factors] = grid
    for i in implied:
        points[:, i] += region.total[i] - points[:, region.mixture_of[i]].sum(axis=1)
    points = np.clip(points, region.lower, region.upper)
    allowed = feasible(region, points)

    own = optimiser.own
    _, slopes = optimiser.score(own)
    inside = own.runs == run
    total_slope = slopes(run, own.settings[inside]) @ own.counts[inside]
    gains = np.full(len(points), np.nan)
    gains[allowed] = total_slope - own.counts[inside].sum() * slopes(run, points[allowed][:, order])
    return {
        "factors": order.argsort()[factors],
        "gains": gains.reshape([len(axis) for axis in axes]),
        **{f"axis {k}": axis for k, axis in enumerate(axes)},
    }


def _rival(space: Space, x: Array, optimiser: CountOptimiser, found: ApproximateDesign) -> Array:
    """In each stratum, a run leaves the commonest setting for the steepest of those `found`."""
    assert space.strata is not None
    _, slopes_at_x = optimiser.score(optimiser.own)
    slopes = slopes_at_x(found.runs, found.settings)
    rival = x.copy()
    for run in optimiser.regions:
        members = np.flatnonzero(space.strata == space.strata[run])
        _, labels = label_rows(x[space.rows[members]])
        spare = members[labels == np.bincount(labels).argmax()][0]
        inside = found.runs == run
        rival[space.rows[spare]] = found.settings[inside][slopes[inside].argmin()]
    return rival


def _has_bound(problem: Problem) -> bool:
    """Whether the loss is convex in the counts of independent runs, in few enough strata."""
    space = problem.space
    if not problem.loss.is_convex or space.strata is None or (space.run_of < 0).any():
        return False
    if any(np.ptp(space.run_of[rows], axis=1).any() for rows in space.mixtures):
        return False  # a total joins the runs
    movable_strata = space.strata[space.is_movable]
    return len(np.unique(movable_strata)) <= _MOST_STRATA


def efficiency_bound(problem: Problem, x: Array, deadline: float) -> Bound | None:
    if not _has_bound(problem):
        return None
    loss = problem.loss
    space = problem.space
    scheme = loss.scheme(space.unpack(x), problem.seed)
    objective = Objective(loss, space, scheme, scheme.sample(problem.seed + 4, 0))
    optimiser = CountOptimiser(objective, x, np.random.default_rng(problem.seed))
    losses, _ = optimiser.score(optimiser.own)
    optimum = optimiser.best(_PRECISION, _SECONDS, deadline, share=_SHARE_OF_GAIN)
    optimal_losses, gap, surveyed = optimiser.gap(optimum, _THOROUGH)
    # Another sample of the prior would give another difference.
    margin = _STANDARD_ERRORS * standard_error(losses - optimal_losses)
    efficiency = loss.efficiency(losses.mean(), optimal_losses.mean() - gap - margin)
    if not np.isfinite(efficiency):
        return None
    return Bound(
        efficiency=min(float(efficiency), 1.0),
        method=_method(optimiser, space),
        rival=_rival(space, x, optimiser, surveyed),
        derivative=_derivative(optimiser),
    )


def with_bound(problem: Problem, x: Array, deadline: float) -> tuple[Array, Bound | None]:
    """The design and its bound. If the bound's survey finds a better setting, it is taken up."""
    bound = efficiency_bound(problem, x, deadline)
    sweep = Sweep(problem, np.random.default_rng(problem.seed), deadline)
    if bound is None or sweep.out_of_time() or not problem.space.is_feasible(bound.rival):
        return x, bound
    monitor = problem.monitor
    tolerance = problem.tolerance(monitor.reference(x).mean())
    if not monitor.change(x, bound.rival).mean() < -tolerance:
        return x, bound
    better = bound.rival
    for _ in range(2):
        better = improve(sweep, better)
    better = tidy(sweep, monitor, better)
    if monitor.change(x, better).mean() >= 0:
        return x, bound
    return better, efficiency_bound(problem, better, deadline)
