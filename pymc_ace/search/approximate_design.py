"""The optimal approximate design, in which a setting may be run a fraction of a time.

The loss Φ is convex in the counts nₛ of the settings s. With the slopes dₛ = ∂Φ/∂nₛ, no design of
N runs can be lower than the present one by more than

    gap = Σₛ nₛ dₛ − N minₛ dₛ,

which is summed over the strata. The counts are optimised on a few settings, and those with the
lowest slopes are added, until the gap is small: Yang, Biedermann and Tang (2013), J. Am. Stat.
Assoc. 108, 1411-1420.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import optimize

from pymc_ace.arrays import Array, label_rows
from pymc_ace.search.objective import SCREENED_AT_ONCE, Objective, without_invalid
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
_FIRST_REACH = 0.06  # the sd of a local step, as a share of a factor's range
_REACH_SHRINKAGE = 0.35  # after a round of steps of which none helped


@dataclass(frozen=True)
class ApproximateDesign:
    """`runs` holds the first run of each setting's stratum."""

    runs: Array  # (settings,)
    settings: Array  # (settings, factors)
    counts: Array  # (settings,)


@dataclass(frozen=True)
class Survey:
    """How hard to look for the steepest settings: random ones, then local steps from the best."""

    points: int
    local_searches: int
    steps: int  # of each local search
    polished: int = 0  # of the local searches, by a gradient method


_QUICK = Survey(points=384, local_searches=12, steps=3)


def _local_search(
    region: Space,
    slope: Callable[[Array], Array],
    points: Array,
    steps: int,
    rng: np.random.Generator,
) -> Array:
    """All points at once take the best of some random steps, which shrink where none helps."""
    count, size = points.shape
    tries = min(3 + size, 12)
    slopes = slope(points)
    reach = np.full(count, _FIRST_REACH)
    for _ in range(steps):
        # Half of the steps change one coordinate only. The first takes that one to a random value.
        chosen = np.arange(size) == rng.integers(size, size=(tries, count, 1))
        move = reach[:, None] * region.width * rng.standard_normal((tries, count, size))
        trials = points + move * (chosen | (rng.random((tries, count, 1)) < 0.5))
        trials[0] = np.where(chosen[0], region.extremes(rng, count), points)
        trials = region.nearest(trials).reshape(tries * count, size)
        found = slope(trials)
        lower = np.flatnonzero(found < np.tile(slopes, tries))  # constraints are slow to try
        found[lower[~feasible(region, trials[lower])]] = np.inf
        best = found.reshape(tries, count).argmin(axis=0) * count + np.arange(count)
        is_better = found[best] < slopes
        points = np.where(is_better[:, None], trials[best], points)
        slopes = np.minimum(found[best], slopes)
        reach = reach * np.where(is_better, 1, _REACH_SHRINKAGE)
    return points


def _polish(
    region: Space, slope: Callable[[Array], Array], point: Array, rng: np.random.Generator
) -> Array:
    face = on_face(region, point, rng)
    free = continuous(face)
    if not len(free):
        return point
    size = abs(slope(point[None])[0]) or 1.0

    def function(at: Array) -> tuple[float, Array]:
        steps = 1e-6 * np.where(at < (face.lower + face.upper) / 2, face.width, -face.width)
        values = slope(np.vstack([at, at + np.diag(steps)[free]])) / size
        return values[0], (values[1:] - values[0]) / steps[free]

    end = minimise_within(face, point, function, 15, 1e-9)
    return end if region.is_feasible(end) else point


class CountOptimiser:
    """Approximate designs with as many runs in each stratum as the design `x` has.

    Constraints that join runs are left out, which can only make the best of them better.
    """

    def __init__(self, objective: Objective, x: Array, rng: np.random.Generator) -> None:
        space = objective.space
        assert space.strata is not None
        self._objective = objective
        self._design = space.unpack(x)
        self._rng = rng
        _, firsts = np.unique(space.strata, return_index=True)
        self._sizes = np.bincount(firsts[space.strata])  # of each stratum, at its first run
        first, labels = label_rows(np.column_stack([space.strata, x[space.rows]]))
        self.own = ApproximateDesign(
            firsts[space.strata[first]], x[space.rows[first]], np.bincount(labels)
        )
        self.constraints = run_constraints(space, x, rng)
        movable = firsts[space.width[space.rows[firsts]].any(1)]
        self.regions = {run: region_of(space, run, self.constraints) for run in movable}
        self.listed = {run: every_point(region) for run, region in self.regions.items()}

    def score(self, design: ApproximateDesign) -> tuple[Array, Slopes]:
        """The loss of each draw. A slope is 0 where the model is invalid."""
        objective = self._objective
        runs = objective.candidates(design.runs, design.settings)
        losses, sensitivity = objective.sample.by_counts(self._design, runs, design.counts)

        def slopes(runs: Array | int, settings: Array) -> Array:
            runs = np.broadcast_to(runs, len(settings))
            parts = [np.zeros(0)]
            for first in range(0, len(settings), SCREENED_AT_ONCE // 4):
                part = slice(first, first + SCREENED_AT_ONCE // 4)
                parts.append(sensitivity(objective.candidates(runs[part], settings[part])))
            return np.nan_to_num(np.concatenate(parts), posinf=0)

        return without_invalid(losses), slopes

    def _mean_loss(self, design: ApproximateDesign) -> float:
        losses, _ = self.score(design)
        return losses.mean()

    def _steepest(self, run: int, slopes: Slopes, used: Array, survey: Survey) -> Array:
        """Settings of one stratum, the one with the lowest slope first."""
        region = self.regions[run]
        order = region.rows[0]  # of the region's coordinates, in a run

        def slope(points: Array) -> Array:
            return slopes(run, points[:, order])

        def best(points: Array) -> Array:
            return points[np.argsort(slope(points), kind="stable")]

        listed = self.listed[run]
        if listed is not None:
            return best(listed)[: survey.local_searches + len(used), order]

        effort = len(self.regions) ** -0.5  # with many strata, each gets less
        count = int(survey.points * effort) // 2 + 16
        uniform = region.from_unit(self._rng.random((count, region.size)))
        random = np.unique(np.vstack([uniform, region.extremes(self._rng, count)]), axis=0)
        allowed = filter(region.is_feasible, best(random))
        new = islice(allowed, int(survey.local_searches * effort) + 1)
        points = np.vstack([used[:, order.argsort()], *new])
        points = best(_local_search(region, slope, points, survey.steps, self._rng))
        leaders = points[: int(survey.polished * effort)]
        polished = [_polish(region, slope, point, self._rng) for point in leaders]
        return best(np.vstack([*polished, points]))[:, order]

    def gap(
        self, design: ApproximateDesign, survey: Survey
    ) -> tuple[Array, float, ApproximateDesign]:
        """The losses; the most that another design can gain; `design` with the steepest added."""
        losses, slopes = self.score(design)
        used_slopes = slopes(design.runs, design.settings)
        gap = 0.0
        runs = [design.runs]
        settings = [design.settings]
        counts = [design.counts]
        for run in self.regions:
            inside = design.runs == run
            found = self._steepest(run, slopes, design.settings[inside], survey)
            distinct, _ = label_rows(found)
            found = found[np.sort(distinct)]
            found_slopes = slopes(run, found)
            total_slope = used_slopes[inside] @ design.counts[inside]
            least_slope = min(found_slopes[0], used_slopes[inside].min())
            gap += total_slope - self._sizes[run] * least_slope
            steeper = found[self._sizes[run] * found_slopes < total_slope]
            runs.append(np.full(len(steeper), run))
            settings.append(steeper)
            counts.append(np.zeros(len(steeper)))
        wider = ApproximateDesign(np.concatenate(runs), np.vstack(settings), np.concatenate(counts))
        return losses, max(gap, 0.0), wider

    def _reweighted(self, design: ApproximateDesign, scale: float) -> ApproximateDesign:
        """The best counts on these settings, as free amounts that each stratum rescales."""
        objective = self._objective
        sizes = self._sizes[design.runs]
        runs = objective.candidates(design.runs, design.settings)

        def totals(values: Array) -> Array:
            return np.bincount(design.runs, values)[design.runs]

        def function(amounts: Array) -> tuple[float, Array]:
            total = totals(amounts) + 1e-300
            counts = sizes * amounts / total
            losses, sensitivity = objective.sample.by_counts(self._design, runs, counts)
            slopes = np.nan_to_num(sensitivity(runs))
            gradient = (sizes * slopes - totals(counts * slopes)) / total
            return min(without_invalid(losses).mean() / scale, 1e30), gradient / scale

        # On this scale a first step of length 1 changes no weight by much.
        start = design.counts / sizes * (3 + 3 * totals(design.counts > 0))
        iterations = 60 if objective.scheme.noiseless else 12
        options = {"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 1e-13, "gtol": 1e-10}
        bounds = [(0, None)] * len(start)
        found = optimize.minimize(function, start, jac=True, bounds=bounds, options=options).x
        used = found > 0
        counts = sizes * found / totals(found)
        return ApproximateDesign(design.runs[used], design.settings[used], counts[used])

    def _thinned(self, design: ApproximateDesign) -> ApproximateDesign:
        if len(design.runs) <= _MOST_SETTINGS:
            return design
        kept = self._rng.random(len(design.runs)) < _MOST_SETTINGS / len(design.runs)
        kept[np.unique(design.runs, return_index=True)[1]] = True
        runs = design.runs[kept]
        counts = design.counts[kept]
        share = counts / np.bincount(runs, counts)[runs]
        return ApproximateDesign(runs, design.settings[kept], self._sizes[runs] * share)

    def best(
        self, precision: float, seconds: float, deadline: float, share: float = 0
    ) -> ApproximateDesign:
        """Within `precision` of the least loss (nats, or relative), or as `seconds` allow.

        It is close enough, too, once what may be left is a `share` of what has been gained.
        """
        scheme = self._objective.scheme
        design = self._thinned(self.own)
        rounds = _MOST_ROUNDS if scheme.noiseless else seconds / (_SCORES_IN_A_ROUND * scheme.cost)
        first_loss = self._mean_loss(design)
        for _ in range(int(np.clip(rounds, 2, _MOST_ROUNDS))):
            losses, gap, wider = self.gap(design, _QUICK)
            scale = 1.0 if self._objective.loss.is_logarithmic else abs(losses.mean())
            enough = max(precision * scale, share * (first_loss - losses.mean()))
            if not gap > enough or time.time() > deadline or not np.isfinite(scale):
                break
            design = self._reweighted(wider, scale)
        if len(self.own.runs) <= _MOST_SETTINGS:
            return design
        # The rounds may not have made up for the thinning.
        return min(design, self.own, key=self._mean_loss)


def rounded(space: Space, x: Array, design: ApproximateDesign) -> Array:
    """The design whose counts are the nearest whole numbers."""
    assert space.strata is not None
    x = x.copy()
    for run in np.unique(design.runs):
        inside = design.runs == run
        members = space.strata == space.strata[run]
        counts = rounded_to_total(design.counts[inside]).astype(int)
        x[space.rows[members]] = np.repeat(design.settings[inside], counts, axis=0)
    return x
