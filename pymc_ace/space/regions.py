"""The design region: where one run may lie, whatever the other runs are.

Approximate designs and candidate lists choose each setting by itself. So they can honour only the
constraints that concern each run alone, such as x₁ + x₂ ≤ 1, and not a budget over all runs. A
constraint is only a function of the whole design, so its kind is found by trying it.
"""

import math
from dataclasses import replace
from itertools import product

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.space.constraints import ROUNDING, Constraint, probed_values
from pymc_ace.space.replicates import one_run
from pymc_ace.space.space import Space

_MOST_LISTED = 20_000  # points of a region, beyond which it is not listed

# More of either would mistake fewer constraints, at more calls of each.
_RANDOM_SETTINGS = 48
_MOST_OWN_SETTINGS = 256


def _concerns_each_run(constraint: Constraint, space: Space, x: Array, settings: Array) -> bool:
    """Whether a setting that is infeasible in all runs also spoils any design that it is in.

    `x` is a feasible design, and `settings` (count, factors) are random ones.
    """
    rng = np.random.default_rng(0)
    n_runs = len(space.rows)

    def least_slack(runs: Array) -> float:
        """`runs` is a design matrix, or one setting for all runs."""
        point = x.copy()
        point[space.rows] = runs
        return float(probed_values(constraint, space.unpack(point)).min(initial=np.inf))

    own_settings = np.unique(x[space.rows], axis=0)[:_MOST_OWN_SETTINGS]
    if not all(least_slack(setting) >= -ROUNDING for setting in own_settings):
        return False
    replicated = np.array([least_slack(setting) for setting in settings])
    for bad in np.flatnonzero(replicated < -ROUNDING):
        # A constraint may sum its runs' shortfalls, so one bad run need show only its own share.
        least_shortfall = 0.999 * replicated[bad] / n_runs
        for other in (replicated.argmax(), rng.integers(len(settings))):
            for share in (0, 0.5):  # one bad run, then about half of the runs
                is_bad = rng.random(n_runs) < share
                is_bad[rng.integers(n_runs)] = True
                mixed = np.where(is_bad[:, None], settings[bad], settings[other])
                if least_slack(mixed) > least_shortfall:
                    return False
    return True


def run_constraints(space: Space, x: Array, rng: np.random.Generator) -> tuple[Constraint, ...]:
    """Those that concern each run by itself, going by the runs of `x` and by random ones."""
    if not space.constraints:
        return ()
    n_runs, n_factors = space.rows.shape
    designs = space.extremes(rng, math.ceil(_RANDOM_SETTINGS / n_runs))
    settings = rng.permutation(designs[:, space.rows].reshape(-1, n_factors))[:_RANDOM_SETTINGS]
    return tuple(c for c in space.constraints if _concerns_each_run(c, space, x, settings))


def region_of(space: Space, run: int, constraints: tuple[Constraint, ...]) -> Space:
    """Its points are settings of `run`, provided that all coordinates belong to runs."""
    return replace(one_run(space, run), constraints=constraints)


def values_of(space: Space, coordinate: int) -> Array | range | None:
    """All that a coordinate can take, or None if it is continuous."""
    if not space.width[coordinate]:
        return space.lower[[coordinate]]
    if space.is_whole[coordinate]:
        return range(int(space.lower[coordinate]), int(space.upper[coordinate]) + 1)
    return space.levels[coordinate]


def feasible(region: Space, points: Array) -> Array:
    """Which of the points that lie within its bounds meet the region's totals and constraints."""
    allowed = np.ones(len(points), bool)
    for rows in region.mixtures:
        for row in rows:
            allowed &= np.isclose(points[:, row].sum(1), region.total[row[0]], rtol=1e-9, atol=0)
    if region.constraints:
        for k in np.flatnonzero(allowed):
            allowed[k] = region.is_feasible(points[k])
    return allowed


def count_points(space: Space, coordinates: Array) -> float:
    """The number of combinations of their values, constraints aside. It may be infinite."""
    axes = [values_of(space, i) for i in coordinates]
    return math.prod(math.inf if values is None else float(len(values)) for values in axes)


def every_point(region: Space) -> Array | None:
    """The feasible points (count, size), or None if they are too many to list."""
    if count_points(region, np.arange(region.size)) > _MOST_LISTED:
        return None
    axes = [values_of(region, i) for i in range(region.size)]
    points = np.array(list(product(*(axis for axis in axes if axis is not None))), float)
    return points[feasible(region, points)]
