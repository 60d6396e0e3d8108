"""Leave as few different runs as lose next to nothing."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from pymc_ace.arrays import Array, label_rows
from pymc_ace.batches import standard_error
from pymc_ace.search.moves.counts import destinations
from pymc_ace.search.objective import Objective
from pymc_ace.search.plan import improve
from pymc_ace.search.problem import Problem
from pymc_ace.search.sweep import Sweep
from pymc_ace.space.replicates import can_replicate, capped
from pymc_ace.space.space import Space

_CLUSTER_RADII = (0.05, 0.01, 0.001)  # as shares of each coordinate's range
_NEGLIGIBLE = 1e-4  # nats, or relative: what merging nearly equal runs may lose
_AMPLE_GAIN = 2.5  # nats; for a smaller gain the tolerance shrinks in proportion
_OPTIONS = 3  # pairs to merge, and settings to drop
_MOST_SETTINGS = 128  # of a design that is simplified; all their pairs are compared
_REPAIRABLE = 12  # times the allowed rise, which the other settings may make up for by moving
_REPAIR_SECONDS = 1.0  # for a sweep, by formula


def _scaled_runs(space: Space, x: Array) -> Array:
    """(runs, factors), in units of each factor's range."""
    width = space.width[space.rows].max(axis=0, initial=0)
    return x[space.rows] / np.where(width > 0, width, 1)


def _count_distinct(space: Space, x: Array) -> int:
    first, _ = label_rows(x[space.rows])
    return len(first)


def _merge(space: Space, x: Array, runs: Array) -> None:
    """In place, give the runs their mean setting, or that of a fixed run among them."""
    rows = space.rows[runs]
    fixed = rows[~space.width[rows].any(axis=1)]
    if len(fixed):
        x[rows] = x[fixed[0]]
    else:  # the mean of equal values may round to another
        x[rows] = np.where(np.ptp(x[rows], axis=0), x[rows].mean(axis=0), x[rows[0]])


def _clustered(space: Space, x: Array, radius: float) -> Array:
    """With runs within `radius` merged, and values that are all but 0 or a bound put there."""
    merged = x.copy()
    points = _scaled_runs(space, x)
    is_listed = space.is_discrete & ~space.is_whole
    is_left = np.ones(len(points), bool)
    while is_left.any():
        run = is_left.argmax()
        close = np.abs(points - points[run]) <= np.where(is_listed[space.rows[run]], 0, radius)
        cluster = np.flatnonzero(is_left & close.all(axis=1))
        _merge(space, merged, cluster)
        is_left[cluster] = False
    for bound in (0, space.lower, space.upper):
        merged = np.where(np.abs(merged - bound) < space.width * radius / 5, bound, merged)
    return space.nearest(np.where(space.is_discrete, x, merged))


def merge_clusters(space: Space, objective: Objective, x: Array, allowance: float) -> Array:
    """Make nearly equal runs into replicates, as widely as costs no more than `allowance`."""
    for radius in _CLUSTER_RADII:
        merged = _clustered(space, x, radius)
        if np.array_equal(merged, x):
            break
        if space.is_feasible(merged) and objective.change(x, merged).mean() <= allowance:
            return merged
    return x


def _with_one_fewer(sweep: Sweep, x: Array) -> list[Array]:
    """Feasible designs with the closest settings merged, or the rarest ones dropped."""
    space = sweep.space
    first, labels = label_rows(x[space.rows])
    counts = np.bincount(labels)
    points = _scaled_runs(space, x)[first]

    def ward_distance(pair: tuple[int, int]) -> float:
        i, j = pair
        return np.square(points[i] - points[j]).sum() / (1 / counts[i] + 1 / counts[j])

    designs = []
    for pair in sorted(combinations(range(len(first)), 2), key=ward_distance)[:_OPTIONS]:
        merged = x.copy()
        _merge(space, merged, np.flatnonzero(np.isin(labels, pair)))
        designs.append(space.nearest(merged))
    if sweep.screener.scheme.is_precise:
        for rare in np.argsort(counts, kind="stable")[:_OPTIONS]:
            for setting in destinations(sweep, x, first[rare], with_new=False):
                dropped = x.copy()
                dropped[space.rows[labels == rare]] = setting
                designs.append(dropped)
    allowed = space.allows(np.array(designs), np.arange(len(x)))
    return [
        design
        for design, is_allowed in zip(designs, allowed, strict=True)
        if is_allowed and _count_distinct(space, design) < len(first)
    ]


@dataclass
class _Allowance:
    """How far the loss may rise from that of `original`: by half of `tolerance`."""

    problem: Problem
    objective: Objective
    original: Array
    tolerance: float

    @cached_property
    def _approximation(self) -> Problem | None:
        return self.problem.accurate_approximation(self.original)

    def share_used(self, x: Array) -> float:
        """At most 1 if `x` is within it."""
        rise = self.objective.change(self.original, x)
        error = 0.0 if self.problem.scheme.exact else standard_error(rise)
        # The rise may take half of the tolerance, and all of it with its standard error.
        share = max(2 * rise.mean(), rise.mean() + error) / self.tolerance
        may_be_noise = share > 1 and rise.mean() < self.tolerance / 2 + 2 * error
        if may_be_noise and self._approximation is not None:
            # An accurate approximation sees what the noise would hide.
            rise = self._approximation.monitor.change(self.original, x)
            return 2 * rise.mean() / self.tolerance
        return share


def _simpler(sweep: Sweep, allowance: _Allowance, x: Array) -> Array | None:
    """A design with fewer settings than `x`, if there is one within the allowance."""
    space = sweep.space
    count = _count_distinct(space, x)
    if not 1 < count <= _MOST_SETTINGS or sweep.out_of_time():
        return None
    options = _with_one_fewer(sweep, x)
    if not options:
        return None
    fewer = options[0]
    if sweep.screener.scheme.is_precise:
        before, *after = sweep.mean_losses(x, np.array([x, *options]), on=sweep.screener)
        if min(after) - before > _REPAIRABLE * allowance.tolerance:
            return None
        fewer = options[np.argmin(after)]

    share = allowance.share_used(fewer)
    if 1 < share < _REPAIRABLE and sweep.scheme.is_precise and 2 * count <= len(space.rows):
        smaller = replace(sweep.problem, space=capped(space, count - 1), replicated=fewer)
        if smaller.sweep_seconds < _REPAIR_SECONDS:
            fewer = improve(replace(sweep, problem=smaller, level=0), fewer)
            share = allowance.share_used(fewer)
    return fewer if share <= 1 else None


def tidy(sweep: Sweep, objective: Objective, x: Array) -> Array:
    """`objective` is the most precise that there is. The loss rises by less than the tolerance."""
    problem = sweep.problem
    space = sweep.space
    loss = objective.reference(x).mean()
    if problem.loss.unit == "nats" and not problem.loss.costs:
        # A fixed share of a nat would be too large a part of a small gain.
        tolerance = (sweep.method.tolerance or 0) * min(1, abs(loss) / _AMPLE_GAIN)
    else:
        tolerance = problem.tolerance(loss)
    allowance = _Allowance(problem, objective, original=x, tolerance=tolerance)

    x = merge_clusters(space, objective, x, _NEGLIGIBLE * problem.scale(loss))
    if space.strata is None or not can_replicate(space) or not 0 < tolerance < np.inf:
        return x
    while (fewer := _simpler(sweep, allowance, x)) is not None:
        x = fewer
    return x
