"""The best weighted design, in which a setting may be run a fraction of a time.

Its loss is convex in the counts. They are optimised on a few settings, and those at which the loss
falls fastest are added: Yang, Biedermann and Tang (2013), J. Am. Stat. Assoc. 108, 1411-1420.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import optimize

from pymc_ace.arrays import Array, label_rows
from pymc_ace.search.objective import SCREENED_AT_ONCE, Objective, settled
from pymc_ace.space.faces import on_face
from pymc_ace.space.feasible import continuous, minimise_within
from pymc_ace.space.regions import every_point, feasible, region_of, run_constraints
from pymc_ace.space.space import Space
from pymc_ace.space.totals import rounded_to_total

# From runs and their settings to the derivative of the loss in their counts.
Slopes = Callable[[Array | int, Array], Array]

_MOST_SETTINGS = 256  # of the design, from which the first weights start
_SCORES_IN_A_ROUND = 40  # in units of a scheme's cost
_MOST_ROUNDS = 25


@dataclass(frozen=True)
class Weighted:
    """`runs` holds the first run of each setting's stratum."""

    runs: Array
    settings: Array
    counts: Array


@dataclass(frozen=True)
class Survey:
    """How hard to look for the steepest settings: random ones, then local steps from the best."""

    points: int
    climbers: int
    steps: int
    finished: int = 0  # by a gradient method


_QUICK = Survey(points=384, climbers=12, steps=3)


def _climb(
    region: Space,
    slope: Callable[[Array], Array],
    points: Array,
    steps: int,
    rng: np.random.Generator,
) -> Array:
    """All points at once take the best of some random steps, which shrink where none helps."""
    heights, reach, tries = slope(points), np.full(len(points), 0.06), min(3 + region.size, 12)
    for _ in range(steps):
        shape = (tries, *points.shape)
        alone = np.arange(region.size) == rng.integers(region.size, size=(*shape[:2], 1))
        move = reach[:, None] * region.width * rng.standard_normal(shape)
        trials = points + move * (alone | (rng.random((*shape[:2], 1)) < 0.5))
        jumps = region.extremes(rng, len(points))
        trials[0] = np.where(alone[0], jumps, points)
        trials = region.nearest(trials).reshape(-1, region.size)
        found = slope(trials)
        lower = np.flatnonzero(found < np.tile(heights, tries))  # constraints are slow to try
        found[lower[~feasible(region, trials[lower])]] = np.inf
        best = found.reshape(tries, -1).argmin(0) * len(points) + np.arange(len(points))
        better = found[best] < heights
        points = np.where(better[:, None], trials[best], points)
        heights, reach = np.minimum(found[best], heights), reach * np.where(better, 1, 0.35)
    return points


def _finish(
    region: Space, slope: Callable[[Array], Array], point: Array, rng: np.random.Generator
) -> Array:
    face = on_face(region, point, rng)
    if not len(free := continuous(face)):
        return point
    size = abs(slope(point[None])[0]) or 1.0

    def function(at: Array) -> tuple[float, Array]:
        steps = 1e-6 * np.where(at < (face.lower + face.upper) / 2, face.width, -face.width)
        values = slope(np.vstack([at, at + np.diag(steps)[free]])) / size
        return values[0], (values[1:] - values[0]) / steps[free]

    end = minimise_within(face, point, function, 15, 1e-9)
    return end if region.is_feasible(end) else point


class Weigher:
    """Weighted designs with as many runs in each stratum as the design `x` has.

    Constraints that join runs are left out, which can only make the best of them better.
    """

    def __init__(self, objective: Objective, x: Array, rng: np.random.Generator) -> None:
        space = objective.space
        assert space.strata is not None
        self._objective, self._design, self._rng = objective, space.unpack(x), rng
        firsts = np.unique(space.strata, return_index=True)[1]
        self._sizes = np.bincount(firsts[space.strata])
        first, labels = label_rows(np.column_stack([space.strata, x[space.rows]]))
        self.own = Weighted(firsts[space.strata[first]], x[space.rows[first]], np.bincount(labels))
        self.constraints = run_constraints(space, x, rng)
        movable = firsts[space.width[space.rows[firsts]].any(1)]
        self.regions = {run: region_of(space, run, self.constraints) for run in movable}
        self.listed = {run: every_point(region) for run, region in self.regions.items()}

    def score(self, design: Weighted) -> tuple[Array, Slopes]:
        """The loss of each draw. A slope is 0 where the model is invalid."""
        objective = self._objective
        runs = objective.candidates(design.runs, design.settings)
        losses, sensitivity = objective.sample.by_counts(self._design, runs, design.counts)

        def slopes(runs: Array | int, settings: Array) -> Array:
            runs, parts = np.broadcast_to(runs, len(settings)), [np.zeros(0)]
            for first in range(0, len(settings), SCREENED_AT_ONCE // 4):
                part = slice(first, first + SCREENED_AT_ONCE // 4)
                parts.append(sensitivity(objective.candidates(runs[part], settings[part])))
            return np.nan_to_num(np.concatenate(parts), posinf=0)

        return settled(losses), slopes

    def _steepest(self, run: int, slopes: Slopes, used: Array, survey: Survey) -> Array:
        """Settings of one stratum, the one with the lowest slope first."""
        region, points, share = self.regions[run], self.listed[run], len(self.regions) ** -0.5
        order = region.rows[0]

        def slope(points: Array) -> Array:
            return slopes(run, points[:, order])

        def best(points: Array) -> Array:
            return points[np.argsort(slope(points), kind="stable")]

        if points is not None:
            return best(points)[: survey.climbers + len(used), order]
        count = int(survey.points * share) // 2 + 16
        points = region.from_unit(self._rng.random((count, region.size)))
        points = np.vstack([points, region.extremes(self._rng, count)])
        allowed = (p for p in best(np.unique(points, axis=0)) if region.is_feasible(p))
        points = np.vstack(
            [used[:, order.argsort()], *islice(allowed, int(survey.climbers * share) + 1)]
        )
        points = best(_climb(region, slope, points, survey.steps, self._rng))
        ends = [
            _finish(region, slope, p, self._rng) for p in points[: int(survey.finished * share)]
        ]
        return best(np.vstack([*ends, points]))[:, order]

    def gap(self, design: Weighted, survey: Survey) -> tuple[Array, float, Weighted]:
        """The losses; the most that another design can gain; `design` with the steepest added."""
        losses, slopes = self.score(design)
        here, gap, parts = slopes(design.runs, design.settings), 0.0, [design]
        for run in self.regions:
            inside = design.runs == run
            found = self._steepest(run, slopes, design.settings[inside], survey)
            found = found[np.sort(label_rows(found)[0])]
            rates, level = slopes(run, found), here[inside] @ design.counts[inside]
            gap += level - self._sizes[run] * min(rates[0], here[inside].min())
            found = found[self._sizes[run] * rates < level]
            parts.append(Weighted(np.full(len(found), run), found, np.zeros(len(found))))
        wider = Weighted(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))
        return losses, max(gap, 0.0), wider

    def _reweighted(self, design: Weighted, scale: float) -> Weighted:
        objective, sizes = self._objective, self._sizes[design.runs]
        runs = objective.candidates(design.runs, design.settings)

        def totals(values: Array) -> Array:
            return np.bincount(design.runs, values)[design.runs]

        def function(amounts: Array) -> tuple[float, Array]:
            total = totals(amounts) + 1e-300
            counts = sizes * amounts / total
            losses, sensitivity = objective.sample.by_counts(self._design, runs, counts)
            slopes = np.nan_to_num(sensitivity(runs))
            gradient = (sizes * slopes - totals(counts * slopes)) / total
            return min(settled(losses).mean() / scale, 1e30), gradient / scale

        # On this scale a first step of length 1 changes no weight by much.
        start = design.counts / sizes * (3 + 3 * totals(design.counts > 0))
        iterations = 60 if objective.scheme.noiseless else 12
        options = {"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 1e-13, "gtol": 1e-10}
        bounds = [(0, None)] * len(start)
        found = optimize.minimize(function, start, jac=True, bounds=bounds, options=options).x
        used = found > 0
        counts = sizes * found / totals(found)
        return Weighted(design.runs[used], design.settings[used], counts[used])

    def _thinned(self, design: Weighted) -> Weighted:
        if len(design.runs) <= _MOST_SETTINGS:
            return design
        kept = self._rng.random(len(design.runs)) < _MOST_SETTINGS / len(design.runs)
        kept[np.unique(design.runs, return_index=True)[1]] = True
        runs, counts = design.runs[kept], design.counts[kept]
        share = counts / np.bincount(runs, counts)[runs]
        return Weighted(runs, design.settings[kept], self._sizes[runs] * share)

    def best(self, precision: float, seconds: float, deadline: float, share: float = 0) -> Weighted:
        """Within `precision` of the least loss (nats, or relative), or as `seconds` allow.

        It is close enough, too, once what may be left is a `share` of what has been gained.
        """
        scheme, design = self._objective.scheme, self._thinned(self.own)
        rounds = _MOST_ROUNDS if scheme.noiseless else seconds / (_SCORES_IN_A_ROUND * scheme.cost)
        first = self.score(design)[0].mean()
        for _ in range(int(np.clip(rounds, 2, _MOST_ROUNDS))):
            losses, gap, wider = self.gap(design, _QUICK)
            scale = 1.0 if self._objective.loss.is_logarithmic else abs(losses.mean())
            enough = max(precision * scale, share * (first - losses.mean()))
            if not gap > enough or time.time() > deadline or not np.isfinite(scale):
                break
            design = self._reweighted(wider, scale)
        if len(self.own.runs) <= _MOST_SETTINGS:
            return design
        # The rounds may not have made up for the thinning.
        return min(design, self.own, key=lambda each: self.score(each)[0].mean())


def rounded(space: Space, x: Array, design: Weighted) -> Array:
    """The design whose counts are the nearest whole numbers."""
    assert space.strata is not None
    x = x.copy()
    for run in np.unique(design.runs):
        inside, members = design.runs == run, space.strata == space.strata[run]
        counts = rounded_to_total(design.counts[inside]).astype(int)
        x[space.rows[members]] = np.repeat(design.settings[inside], counts, axis=0)
    return x
