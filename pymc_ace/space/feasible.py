"""Reach the part of a space that its constraints allow, and move within it.

Smooth constraints are handled by SciPy's SLSQP, which solves

    minimise f(x)  subject to  lower ≤ x ≤ upper,  Σ parts = total,  g(x) ≥ 0

over the continuous coordinates. With f the distance from a point, that is a projection. A user's
constraint need not be smooth, so `make_feasible` tries several repairs in turn.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import optimize

from pymc_ace.arrays import Array, Design, label_rows
from pymc_ace.space.constraints import ROUNDING, UNDEFINED, constraint_name, constraint_values
from pymc_ace.space.given import checked_point
from pymc_ace.space.replicates import gathered, setting_labels, tied
from pymc_ace.space.space import Space, Ties

MOST_FOR_SLSQP = 300  # coordinates: its cost grows with the cube of their number
_MARGIN = 1e-9  # of slack that SLSQP is asked for, so that its rounding falls on the safe side

# `descend`: more of each finds more feasible designs, and is slower to give up.
_MOST_SWEEPS = 12
_LEVELS_TRIED = 12  # of a coordinate's list
_VALUES_TRIED = 6  # from its range, beside the two ends
_STALLED = 0.97  # a sweep that leaves more than this share of the badness is the last

# Too many runs for SLSQP are first gathered at this many settings, and so many more a factor.
_FEW_SETTINGS = 12
_SETTINGS_PER_FACTOR = 4

# The values that `descend` tries for a coordinate.
Trials = Callable[[Space, int, np.random.Generator], Array]


def continuous(space: Space) -> Array:
    """The coordinates that can move by any amount."""
    free = space.free
    return free[~space.is_discrete[free]]


class _UnitCube:
    """The continuous coordinates of `x`, scaled to [0, 1], and the conditions on them for SciPy."""

    def __init__(self, space: Space, x: Array) -> None:
        self.space = space
        self.x = x
        self.free = continuous(space)
        self.lower = space.lower[self.free]
        self.upper = space.upper[self.free]
        self.width = space.width[self.free]

    def point(self, u: Array) -> Array:
        moved = self.x.copy()
        # `lower + width` may round to just short of the upper bound.
        moved[self.free] = np.where(u >= 1, self.upper, self.lower + np.maximum(u, 0) * self.width)
        return moved

    def equalities(self) -> list[dict[str, Any]]:
        """That each mixture keeps its total, in units of its largest part."""
        space = self.space
        mixtures = [row for rows in space.mixtures for row in rows if np.isin(row, self.free).any()]
        if not mixtures:
            return []
        units = np.array([space.upper[row].max() for row in mixtures])
        totals = space.total[[row[0] for row in mixtures]]
        slopes = np.array([np.isin(self.free, row) * self.width for row in mixtures])
        jacobian = slopes / units[:, None]

        def surplus(u: Array) -> Array:
            x = self.point(u)
            return (np.array([x[row].sum() for row in mixtures]) - totals) / units

        return [{"type": "eq", "fun": surplus, "jac": lambda u: jacobian}]

    def inequalities(self) -> list[dict[str, Any]] | None:
        """The constraints' entries. None if their number varies, which SLSQP cannot follow."""
        space = self.space
        if not space.constraints:
            return []
        here = space.slack(self.x)
        elsewhere = np.random.default_rng(0).uniform(0.2, 0.8, (2, len(self.free)))
        first, second = (space.slack(self.point(u)) for u in elsewhere)
        if not here.shape == first.shape == second.shape:
            return None
        # An entry that these coordinates do not move is left out, as it might never gain a margin.
        is_used = (first != second) | ((first != here) & (here < 0))
        if space.row_of_run is not None:  # replicates repeat their constraints
            distinct, _ = label_rows(np.column_stack([here, first, second]))
            is_used &= np.isin(np.arange(len(is_used)), distinct)
        if not is_used.any():
            return []

        def slack_less_margin(u: Array) -> Array:
            slack = space.slack(self.point(u))
            if slack.shape != is_used.shape:
                return np.full(is_used.sum(), -1.0)
            return slack[is_used] - _MARGIN

        return [{"type": "ineq", "fun": slack_less_margin}]


def minimise_within(
    space: Space,
    x: Array,
    function: Callable[[Array], tuple[float, Array]],
    iterations: int,
    precision: float,
    stop: Callable[[], bool] = lambda: False,
) -> Array:
    """Descend from `x` by SLSQP, or by L-BFGS-B where there are only bounds.

    `function` gives a value, and its gradient in the continuous coordinates. `stop` is asked after
    each step. The point that comes back is inside the box, but its constraints still need checking.
    """
    cube = _UnitCube(space, x)
    inequalities = cube.inequalities()
    if inequalities is None:
        return x
    conditions = cube.equalities() + inequalities
    if conditions and len(cube.free) > MOST_FOR_SLSQP:
        return x

    options: dict[str, Any] = {"maxiter": iterations, "ftol": precision}
    if conditions:
        method = "SLSQP"
    else:
        method = "L-BFGS-B"
        options |= {"gtol": 1e-7, "maxfun": 2 * iterations, "maxls": 6}
    latest = (x[cube.free] - cube.lower) / cube.width

    def value_and_gradient(u: Array) -> tuple[float, Array]:
        value, gradient = function(cube.point(u))
        return value, gradient * cube.width

    def after_step(u: Array) -> None:
        nonlocal latest
        latest = u.copy()
        if stop():
            raise StopIteration

    with suppress(StopIteration):  # older SciPy lets it out of SLSQP
        latest = optimize.minimize(
            value_and_gradient,
            latest,
            jac=True,
            method=method,
            bounds=[(0, 1)] * len(cube.free),
            constraints=conditions,
            options=options,
            callback=after_step,
        ).x
    return space.nearest(cube.point(np.nan_to_num(latest)))


def project(space: Space, x: Array, scale: Array | None = None) -> Array:
    """The nearest point to `x` in the space, as far as SLSQP finds it.

    Distance is in units of `scale`, one for each continuous coordinate: by default, its range.
    """
    free = continuous(space)
    near = space.nearest(x)
    if not len(free):
        return near
    # `nearest` knows nothing of `scale`, which matters where a mixture's parts trade off.
    if space.is_feasible(near) and (scale is None or not space.mixtures):
        return near
    width = space.width[free]
    weights = (width if scale is None else scale) ** -2.0
    weights = weights / (weights * width**2).mean()

    def distance(point: Array) -> tuple[float, Array]:
        offset = point[free] - x[free]
        return 0.5 * float(weights @ offset**2), weights * offset

    return minimise_within(space, near, distance, iterations=40, precision=1e-14)


def _random_values(space: Space, coordinate: int, rng: np.random.Generator) -> Array:
    if space.levels[coordinate] is not None:
        return rng.permutation(space.levels[coordinate])[:_LEVELS_TRIED]
    shares = np.r_[rng.random(_VALUES_TRIED), 0, 1]
    values = space.lower[coordinate] + space.width[coordinate] * shares
    return values.round() if space.is_whole[coordinate] else values


def _zero(space: Space, coordinate: int, rng: np.random.Generator) -> Array:
    """To switch a continuous coordinate off, as an either/or constraint may need."""
    return np.array([] if space.is_discrete[coordinate] else [0.0])


def descend(
    space: Space,
    x: Array,
    badness: Callable[[Array], float],
    rng: np.random.Generator,
    trials: Trials = _random_values,
) -> Array:
    """Lower `badness` towards zero, one coordinate at a time. It needs no derivatives."""
    least = badness(x)
    for _ in range(_MOST_SWEEPS):
        before = least
        for i in rng.permutation(space.free):
            if least == 0:
                return x
            values = np.clip(trials(space, i, rng), space.lower[i], space.upper[i])
            for candidate in space.moved(x, i, values):
                found = badness(candidate)
                if found < least:
                    x = candidate
                    least = found
                if least == 0:
                    break
        if least > _STALLED * before:
            break
    return x


def make_feasible(space: Space, x: Array, rng: np.random.Generator) -> Array:
    """A feasible point reached from `x`, or the least infeasible one that was seen."""
    if space.is_feasible(x):
        return x
    if space.ties is None:
        return _repaired(space, x, rng)
    return _first_feasible_of(space, _repairs_under_ties(space, space.ties, x, rng))


def feasible_replicates(space: Space, x: Array, rng: np.random.Generator) -> Array:
    """As `make_feasible`, with equal runs staying equal."""
    smaller, kept, position = tied(space, setting_labels(space, x))
    return make_feasible(smaller, x[kept], rng)[position]


def _first_feasible_of(space: Space, points: Iterator[Array]) -> Array:
    """Or else the least infeasible. No point is worked out after a feasible one."""
    tried = []
    for point in points:
        if space.is_feasible(point):
            return point
        tried.append(point)
    return min(tried, key=space.violation)


def _repaired(space: Space, x: Array, rng: np.random.Generator) -> Array:
    """As `make_feasible`, without the use of ties."""
    if space.is_feasible(x):
        return x
    if space.max_distinct:
        return feasible_replicates(space, gathered(space, x, space.max_distinct, rng), rng)
    if space.has_many_runs and space.row_of_run is None and space.size > MOST_FOR_SLSQP:
        count = _FEW_SETTINGS + _SETTINGS_PER_FACTOR * space.rows.shape[1]
        replicated = feasible_replicates(space, gathered(space, x, count, rng), rng)
        is_too_large_to_descend = space.size > 10 * MOST_FOR_SLSQP
        if space.is_feasible(replicated) or is_too_large_to_descend:
            return replicated

    def unmet_constraints(point: Array) -> float:
        """Turning off one part of a mixture raises the others, so their count comes first."""
        violation = space.violation(point)
        return (space.slack(point) < -ROUNDING).sum() + violation / (1 + violation)

    def repairs(start: Array) -> Iterator[Array]:
        yield start
        yield project(space, start)
        yield descend(space, start, unmet_constraints, rng, trials=_zero)
        closer = descend(space, start, space.violation, rng)
        yield closer
        yield project(space, closer)

    return _first_feasible_of(space, repairs(_without_repeats(space, x, rng)))


def _without_repeats(space: Space, x: Array, rng: np.random.Generator) -> Array:
    """`x` with an unused level in place of each forbidden repeat."""
    x = x.copy()
    for group in space.without_repeats:
        fixed_first = group[np.argsort(space.width[group] > 0, kind="stable")]  # so those stay
        used, first_uses = np.unique(x[fixed_first], return_index=True)
        repeats = np.delete(fixed_first, first_uses)
        unused = np.setdiff1d(space.levels[fixed_first[0]], used)
        x[repeats] = rng.choice(unused, len(repeats), replace=False)
    return x


def _repairs_under_ties(
    space: Space, ties: Ties, x: Array, rng: np.random.Generator
) -> Iterator[Array]:
    """Points that may be feasible, from those most like `x` to those least like it."""

    def repaired_where_ties_hold(point: Array) -> Array:
        smaller, kept, expand = ties.reduced(space)
        return expand(_repaired(smaller, smaller.nearest(point[kept]), rng))

    if not ties.strict:
        yield _repaired(space, x, rng)
    yield repaired_where_ties_hold(x)
    blocked = x
    for blocked in _in_blocks(space, x):
        yield blocked
    yield repaired_where_ties_hold(blocked)


def _in_blocks(space: Space, x: Array) -> Iterator[Array]:
    """`x` with ever longer blocks of runs at one setting, and at last with all at the first."""
    n_runs = len(space.rows)
    n_blocks = n_runs
    while n_blocks > 1:
        n_blocks = 2 * n_blocks // 3
        block_of_run = np.arange(n_runs) * n_blocks // n_runs
        first_in_block = np.searchsorted(block_of_run, block_of_run)
        blocked = x.copy()
        blocked[space.rows] = x[space.rows[first_in_block]]
        yield space.nearest(blocked)


def first_feasible(space: Space, rng: np.random.Generator, hints: Sequence[Array] = ()) -> Array:
    """From a random design, or failing that from one of the `hints`."""
    n_random = int(np.clip(400 // space.size, 2, 12))  # fewer where each repair takes longer

    def attempts() -> Iterator[Array]:
        for _ in range(n_random):
            yield make_feasible(space, space.random(rng), rng)
        for hint in hints:
            yield make_feasible(space, hint, rng)

    x = _first_feasible_of(space, attempts())
    if not space.is_feasible(x):
        raise ValueError(
            "No design was found that satisfies the constraints: at best, "
            f"{describe_violation(space, x)}. Relax them, check their sign (feasible is at "
            "least 0) and any `fixed` runs, or pass a feasible `start`."
        )
    return x


def describe_violation(space: Space, x: Array) -> str:
    faults = []
    for k, constraint in enumerate(space.constraints):
        values = constraint_values(constraint, space.unpack(x))
        lowest = values.min(initial=0)
        if lowest >= -ROUNDING:
            continue
        shown = f"{lowest:.4g}" if lowest > UNDEFINED else "nan"
        fault = f"constraint {k} ({constraint_name(constraint)}) gives {shown}"
        if values.size > 1:
            fault += f" in its entry {values.argmin()}"
        faults.append(fault)
    if space.max_distinct and space.excess(x):
        faults.append(f"`max_distinct` less the number of different runs is {-space.excess(x)}")
    return " and ".join(faults)


def checked_start(space: Space, design: Design, role: str = "`start`") -> Array:
    """The user's `start` as a point, or an error that says how it misses the space."""
    x = checked_point(space, space.pack(design), role)
    if not space.is_feasible(x):
        raise ValueError(
            f"{role} is outside the space: {describe_violation(space, x)}, which is below 0. "
            "Correct it, or leave it out and the search finds a feasible start."
        )
    return x
