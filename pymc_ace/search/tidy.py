"""Leave as few different runs as lose next to nothing."""

from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np

from pymc_ace.arrays import Array, label_rows
from pymc_ace.replicates import standard_error
from pymc_ace.search.moves.counts import destinations
from pymc_ace.search.objective import Objective
from pymc_ace.search.plan import improve
from pymc_ace.search.sweep import Sweep
from pymc_ace.space.replicates import can_replicate, capped
from pymc_ace.space.space import Space

_CLUSTER_RADII = (0.05, 0.01, 0.001)  # as shares of each coordinate's range
_NEGLIGIBLE = 1e-4  # nats, or relative
_AMPLE_GAIN = 2.5
_TRIED = 3  # pairs to merge, and settings to drop
_MOST_SETTINGS = 128
_REPAIRABLE = 12  # allowances, which the other settings may make up for by moving
_REPAIR_SECONDS = 1.0  # for a sweep, by formula


def _points(space: Space, x: Array) -> Array:
    width = space.width[space.rows].max(0, initial=0)
    return x[space.rows] / np.where(width > 0, width, 1)


def _merge(space: Space, x: Array, members: Array) -> None:
    rows = space.rows[members]
    held = rows[~space.width[rows].any(1)]
    x[rows] = x[held[0]] if len(held) else np.where(np.ptp(x[rows], 0), x[rows].mean(0), x[rows[0]])


def _clustered(space: Space, x: Array, radius: float) -> Array:
    merged, points = x.copy(), _points(space, x)
    left, is_listed = np.ones(len(points), bool), space.is_discrete & ~space.is_whole
    while left.any():
        run = left.argmax()
        close = np.abs(points - points[run]) <= np.where(is_listed[space.rows[run]], 0, radius)
        members = np.flatnonzero(left & close.all(1))
        _merge(space, merged, members)
        left[members] = False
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
    """The closest settings merged, and the rarest ones dropped."""
    space, (first, labels) = sweep.space, label_rows(x[sweep.space.rows])
    counts, points, found = np.bincount(labels), _points(space, x)[first], []

    def spread(pair: tuple[int, int]) -> float:  # Ward's criterion
        return np.square(points[pair[0]] - points[pair[1]]).sum() / (1 / counts[[*pair]]).sum()

    for pair in sorted(combinations(range(len(first)), 2), key=spread)[:_TRIED]:
        _merge(space, merged := x.copy(), np.flatnonzero(np.isin(labels, pair)))
        found.append(space.nearest(merged))
    for label in (
        np.argsort(counts, kind="stable")[:_TRIED] if sweep.screener.scheme.is_precise else ()
    ):
        for setting in destinations(sweep, x, first[label], with_new=False):
            found.append(x.copy())
            found[-1][space.rows[labels == label]] = setting
    allowed = space.allows(np.array(found), np.arange(len(x)))
    fewer = (len(label_rows(each[space.rows])[0]) < len(first) for each in found)
    return [each for each, *tests in zip(found, allowed, fewer, strict=True) if all(tests)]


def tidy(sweep: Sweep, objective: Objective, x: Array) -> Array:
    """`objective` is the most precise that there is. The loss rises by less than the tolerance."""
    problem, space = sweep.problem, sweep.space
    value = objective.reference(x).mean()
    scale = problem.scale(value)
    # A fixed share of a nat would be too large a part of a small gain.
    is_gain = problem.loss.unit == "nats" and not problem.loss.costs
    tolerance = (sweep.method.tolerance or 0) * (
        min(1, abs(value) / _AMPLE_GAIN) if is_gain else scale
    )
    if space.strata is None or not can_replicate(space) or not 0 < tolerance < np.inf:
        return merge_clusters(space, objective, x, _NEGLIGIBLE * scale)
    rough, guide = x, cache(lambda: problem.accurate_approximation(rough))
    x = merge_clusters(space, objective, x, _NEGLIGIBLE * scale)

    def excess(fewer: Array) -> float:
        """At most 1 if the rise is small. A faithful guide sees what noise would hide."""
        rise = objective.change(rough, fewer)
        noise = 0.0 if sweep.scheme.exact else standard_error(rise)
        plain = max(2 * rise.mean(), rise.mean() + noise) / tolerance
        if not plain > 1 or not rise.mean() < tolerance / 2 + 2 * noise:
            return plain
        if (faithful := guide()) is None:
            return plain
        return 2 * faithful.monitor.change(rough, fewer).mean() / tolerance

    while 1 < (count := len(label_rows(x[space.rows])[0])) <= _MOST_SETTINGS:
        if sweep.out_of_time() or not (options := _with_one_fewer(sweep, x)):
            break
        fewer = options[0]
        if sweep.screener.scheme.is_precise:
            before, *after = sweep.mean_losses(x, np.array([x, *options]), on=sweep.screener)
            if min(after) - before > _REPAIRABLE * tolerance:
                break
            fewer = options[np.argmin(after)]
        found = excess(fewer)
        smaller = replace(problem, space=capped(space, count - 1), replicated=fewer)
        is_quick = smaller.sweep_seconds < _REPAIR_SECONDS and sweep.scheme.is_precise
        if 1 < found < _REPAIRABLE and is_quick and 2 * count <= len(space.rows):
            fewer = improve(replace(sweep, problem=smaller, level=0), fewer)
            found = excess(fewer)
        if not found <= 1:
            break
        x = fewer
    return x
