"""Where one run may lie, whatever the other runs are."""

import math
from dataclasses import replace
from itertools import product

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.space.constraints import ROUNDING, Constraint, probed_values
from pymc_ace.space.replicates import one_run
from pymc_ace.space.space import Space

_MOST_LISTED = 20_000
_PROBES = 48


def _concerns_each_run(constraint: Constraint, space: Space, x: Array, settings: Array) -> bool:
    """Whether a setting that is infeasible in all runs also spoils any design that it is in."""
    rng, n_runs = np.random.default_rng(0), len(space.rows)

    def least(rows: Array) -> float:
        point = x.copy()
        point[space.rows] = rows
        return float(probed_values(constraint, space.unpack(point)).min(initial=np.inf))

    own = np.unique(x[space.rows], axis=0)
    if not all(least(setting) >= -ROUNDING for setting in own[:256]):
        return False
    alone = np.array([least(setting) for setting in settings])
    for bad in np.flatnonzero(alone < -ROUNDING):
        for other in (alone.argmax(), rng.integers(len(settings))):
            for share in (0, 0.5):
                chosen = rng.random(n_runs) < share
                chosen[rng.integers(n_runs)] = True
                mixed = np.where(chosen[:, None], settings[bad], settings[other])
                if least(mixed) > 0.999 * alone[bad] / n_runs:
                    return False
    return True


def run_constraints(space: Space, x: Array, rng: np.random.Generator) -> tuple[Constraint, ...]:
    """Those that concern each run by itself, going by the runs of `x` and by random ones."""
    if not space.constraints:
        return ()
    settings = space.extremes(rng, -(-_PROBES // len(space.rows)))[:, space.rows]
    settings = rng.permutation(settings.reshape(-1, space.rows.shape[1]))[:_PROBES]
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
    for row in (row for rows in region.mixtures for row in rows):
        allowed &= np.isclose(points[:, row].sum(1), region.total[row[0]], 1e-9, 0)
    for k in np.flatnonzero(allowed) if region.constraints else ():
        allowed[k] = region.is_feasible(points[k])
    return allowed


def count_points(space: Space, coordinates: Array) -> float:
    """The combinations of their values, constraints aside."""
    axes = [values_of(space, i) for i in coordinates]
    return math.prod(math.inf if values is None else float(len(values)) for values in axes)


def every_point(region: Space) -> Array | None:
    """If they are few enough to list."""
    if count_points(region, np.arange(region.size)) > _MOST_LISTED:
        return None
    axes = [values for i in range(region.size) if (values := values_of(region, i)) is not None]
    points = np.array(list(product(*axes)), float)
    return points[feasible(region, points)]
