"""A lower bound on a design's efficiency, from the equivalence theorem.

A convex loss lies above its tangent at any weighted design, so the steepest slope there limits how
low the loss can go: Kiefer (1974), Ann. Stat. 2, 849-879. The limit is tightest at the best one.
"""

from dataclasses import dataclass

import numpy as np

from pymc_ace.arrays import Array, Design, label_rows
from pymc_ace.replicates import standard_error
from pymc_ace.search.objective import Objective
from pymc_ace.search.plan import improve
from pymc_ace.search.problem import Problem
from pymc_ace.search.sweep import Sweep
from pymc_ace.search.tidy import tidy
from pymc_ace.search.weighted import Survey, Weigher
from pymc_ace.space.regions import feasible, values_of

_THOROUGH = Survey(points=1024, climbers=12, steps=8, finished=4)
_MOST_STRATA = 128
_PRECISION, _SECONDS, _SHARE = 1e-4, 0.6, 0.005
_STANDARD_ERRORS = 3
_GRID = {1: 201, 2: 41}  # points along each factor of a plot


@dataclass(frozen=True)
class Bound:
    """`method` says how the steepest setting was found. `derivative` is for `plot_bound`.

    `rival` is the design with one run of each stratum at the steepest setting that was found.
    """

    efficiency: float
    method: str
    derivative: Design
    rival: Array


def _method(weigher: Weigher, problem: Problem) -> str:
    counts = [len(points) for points in weigher.listed.values() if points is not None]
    method = f"local searches from {_THOROUGH.points:,} random settings"
    if len(counts) == len(weigher.listed):
        method = f"a check of all {max(counts):,} settings"
    space = problem.space
    relaxed = len(weigher.constraints) < len(space.constraints) or space.without_repeats
    return method + ", without the limits that join runs" * bool(
        relaxed or space.max_distinct or space.ties
    )


def _derivative(weigher: Weigher) -> Design:
    """What the loss would gain, at first, by a move towards each setting of one or two factors."""
    if len(weigher.regions) != 1:
        return {}
    [(run, region)], own = weigher.regions.items(), weigher.own
    mixtures, order = [row for rows in region.mixtures for row in rows], region.rows[0]
    implied = [row[region.width[row] > 0][-1] for row in mixtures if region.width[row].any()]
    factors = [i for i in order if region.width[i] and i not in implied]
    if len(factors) not in _GRID:
        return {}
    axes = []
    for i in factors:
        values, most = values_of(region, i), _GRID[len(factors)]
        if values is None:
            values = np.linspace(region.lower[i], region.upper[i], most)
        places = np.unique(
            np.linspace(0, len(values) - 1, most * 10 if len(factors) == 1 else most).round()
        )
        axes.append(np.array([values[int(k)] for k in places], float))
    points = np.tile(region.lower, (int(np.prod([len(axis) for axis in axes])), 1))
    points[:, factors] = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(len(points), -1)
    for i in implied:
        points[:, i] += region.total[i] - points[:, region.mixture_of[i]].sum(1)
    near = np.clip(points, region.lower, region.upper)
    allowed, slopes, inside = feasible(region, near), weigher.score(own)[1], own.runs == run
    level, gains = (
        slopes(run, own.settings[inside]) @ own.counts[inside],
        np.full(len(near), np.nan),
    )
    gains[allowed] = level - own.counts[inside].sum() * slopes(run, near[allowed][:, order])
    return {
        "factors": order.argsort()[factors],
        "gains": gains.reshape([len(axis) for axis in axes]),
        **{f"axis {k}": axis for k, axis in enumerate(axes)},
    }


def efficiency_bound(problem: Problem, x: Array, deadline: float) -> Bound | None:
    loss, space = problem.loss, problem.space
    if not loss.is_convex or space.strata is None or (space.run_of < 0).any():
        return None
    movable = space.strata[space.width[space.rows].any(1)]
    spans_runs = any(np.ptp(space.run_of[rows], axis=1).any() for rows in space.mixtures)
    if len(np.unique(movable)) > _MOST_STRATA or spans_runs:
        return None
    scheme, rng = loss.scheme(space.unpack(x), problem.seed), np.random.default_rng(problem.seed)
    weigher = Weigher(Objective(loss, space, scheme, scheme.sample(problem.seed + 4, 0)), x, rng)
    losses = weigher.score(weigher.own)[0]
    lowest, gap, wider = weigher.gap(
        weigher.best(_PRECISION, _SECONDS, deadline, _SHARE), _THOROUGH
    )
    # Another sample of the prior would give another difference.
    least = lowest.mean() - gap - _STANDARD_ERRORS * standard_error(losses - lowest)
    if not np.isfinite(efficiency := loss.efficiency(losses.mean(), least)):
        return None
    rival, slopes = x.copy(), weigher.score(weigher.own)[1](wider.runs, wider.settings)
    for run in weigher.regions:
        inside, members = wider.runs == run, np.flatnonzero(space.strata == space.strata[run])
        labels = label_rows(x[space.rows[members]])[1]
        spare = members[labels == np.bincount(labels).argmax()][0]
        rival[space.rows[spare]] = wider.settings[inside][slopes[inside].argmin()]
    return Bound(
        min(float(efficiency), 1.0), _method(weigher, problem), _derivative(weigher), rival
    )


def proven(problem: Problem, x: Array, deadline: float) -> tuple[Array, Bound | None]:
    """The design and its bound. If the bound's survey finds a better setting, it is taken up."""
    if (bound := efficiency_bound(problem, x, deadline)) is None:
        return x, None
    monitor, sweep = problem.monitor, Sweep(problem, np.random.default_rng(problem.seed), deadline)
    if sweep.out_of_time():
        return x, bound
    enough = (problem.method.tolerance or 0) * problem.scale(monitor.reference(x).mean())
    if not (
        problem.space.is_feasible(bound.rival) and monitor.change(x, bound.rival).mean() < -enough
    ):
        return x, bound
    better = tidy(sweep, monitor, improve(sweep, improve(sweep, bound.rival)))
    if monitor.change(x, better).mean() >= 0:
        return x, bound
    return better, efficiency_bound(problem, better, deadline)
