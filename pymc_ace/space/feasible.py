"""Reach the part of a space that its constraints allow."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import optimize

from pymc_ace.arrays import Array, Design, label_rows
from pymc_ace.space.constraints import ROUNDING, constraint_name, constraint_values
from pymc_ace.space.given import checked_point
from pymc_ace.space.replicates import gathered, setting_labels, tied
from pymc_ace.space.space import Space, Ties

MOST_FOR_SLSQP = 300  # its cost grows with the cube of the number of coordinates
_MARGIN = 1e-9
_FEW_SETTINGS = 12


def continuous(space: Space) -> Array:
    return space.free[~space.is_discrete[space.free]]


def minimise_within(
    space: Space,
    x: Array,
    function: Callable[[Array], tuple[float, Array]],
    iterations: int,
    precision: float,
    stop: Callable[[], bool] = lambda: False,
) -> Array:
    """Descend over the continuous coordinates. `function` gives a value and its gradient there.

    The point that comes back is inside the bounds, but its constraints still need checking.
    """
    free = continuous(space)
    lower, width = space.lower[free], space.width[free]

    def point(u: Array) -> Array:
        moved = x.copy()
        moved[free] = np.where(u >= 1, space.upper[free], lower + np.maximum(u, 0) * width)
        return moved

    def scaled(u: Array) -> tuple[float, Array]:
        value, gradient = function(point(u))
        return value, gradient * width

    conditions: list[dict[str, Any]] = []
    rows = [row for group in space.mixtures for row in group if np.isin(row, free).any()]
    if rows:
        sizes = np.array([space.upper[row].max() for row in rows])
        totals = space.total[[row[0] for row in rows]]
        members = np.array([np.isin(free, row) * width for row in rows]) / sizes[:, None]
        conditions.append(
            {
                "type": "eq",
                "fun": lambda u: ([point(u)[row].sum() for row in rows] - totals) / sizes,
                "jac": lambda u: members,
            }
        )
    if space.constraints:
        # The margin keeps rounding on the safe side. It is dropped where nothing can move.
        nudges = np.random.default_rng(0).uniform(0.2, 0.8, (2, len(free)))
        slack, one, other = (space.slack(at) for at in (x, *map(point, nudges)))
        if not slack.shape == one.shape == other.shape:
            return x
        live = (one != other) | ((one != slack) & (slack < 0))
        if space.row_of_run is not None:  # replicates repeat their constraints
            live &= np.isin(
                np.arange(len(live)), label_rows(np.column_stack([slack, one, other]))[0]
            )
        if live.any():
            conditions.append({"type": "ineq", "fun": lambda u: _slack(space, point(u), live)})
    if conditions and len(free) > MOST_FOR_SLSQP:
        return x
    options: dict[str, Any] = {"maxiter": iterations, "ftol": precision}
    options |= {} if conditions else {"gtol": 1e-7, "maxfun": 2 * iterations, "maxls": 6}
    best = [(x[free] - lower) / width]

    def remember(u: Array) -> None:
        best[0] = u.copy()
        if stop():
            raise StopIteration

    with suppress(StopIteration):  # older SciPy lets it out of SLSQP
        best[0] = optimize.minimize(
            scaled,
            best[0],
            jac=True,
            method="SLSQP" if conditions else "L-BFGS-B",
            bounds=[(0, 1)] * len(free),
            constraints=conditions,
            options=options,
            callback=remember,
        ).x
    return space.nearest(point(np.nan_to_num(best[0])))


def _slack(space: Space, x: Array, live: Array) -> Array:
    slack = space.slack(x)
    return slack[live] - _MARGIN if slack.shape == live.shape else np.full(live.sum(), -1.0)


def project(space: Space, x: Array, scale: Array | None = None) -> Array:
    """The nearest point to `x` in the space, in units of `scale`, as far as SLSQP finds it."""
    free = continuous(space)
    near = space.nearest(x)
    if not len(free) or (space.is_feasible(near) and (scale is None or not space.mixtures)):
        return near
    weights = space.width[free] ** -2.0 if scale is None else scale**-2.0
    weights = weights / (weights * space.width[free] ** 2).mean()

    def distance(point: Array) -> tuple[float, Array]:
        offset = point[free] - x[free]
        return 0.5 * float(weights @ offset**2), weights * offset

    return minimise_within(space, near, distance, 40, 1e-14)


def _tries(space: Space, coordinate: int, rng: np.random.Generator) -> Array:
    if space.levels[coordinate] is not None:
        return rng.permutation(space.levels[coordinate])[:12]
    values = space.lower[coordinate] + space.width[coordinate] * np.r_[rng.random(6), 0, 1]
    return values.round() if space.is_whole[coordinate] else values


def _switched_off(space: Space, coordinate: int, rng: np.random.Generator) -> Array:
    return np.zeros(0 if space.is_discrete[coordinate] else 1)


def descend(
    space: Space,
    x: Array,
    badness: Callable[[Array], float],
    rng: np.random.Generator,
    tries: Callable[[Space, int, np.random.Generator], Array] = _tries,
) -> Array:
    """Lower `badness` towards zero, one coordinate at a time. It needs no derivatives."""
    level = badness(x)
    for _ in range(12):
        before = level
        for i in rng.permutation(space.free):
            if level == 0:
                return x
            values = np.clip(tries(space, i, rng), space.lower[i], space.upper[i])
            for candidate in space.moved(x, i, values):
                if level and (trial := badness(candidate)) < level:
                    x, level = candidate, trial
        if level > 0.97 * before:
            break
    return x


def _without_repeats(space: Space, x: Array, rng: np.random.Generator) -> Array:
    x = x.copy()
    for group in space.without_repeats:
        group = group[np.argsort(space.width[group] > 0, kind="stable")]  # fixed values stay
        used, first = np.unique(x[group], return_index=True)
        again, unused = np.delete(group, first), np.setdiff1d(space.levels[group[0]], used)
        x[again] = rng.choice(unused, len(again), replace=False)
    return x


def feasible_replicates(space: Space, x: Array, rng: np.random.Generator) -> Array:
    """As `make_feasible`, with equal runs staying equal."""
    shared, kept, position = tied(space, setting_labels(space, x))
    return make_feasible(shared, x[kept], rng)[position]


def _in_blocks(space: Space, x: Array) -> Iterator[Array]:
    """`x` with ever longer blocks of runs at one setting, and at last with all at the first."""
    runs = np.arange(len(space.rows))
    count = len(runs)
    while count > 1:
        count = 2 * count // 3
        blocks = runs * count // len(runs)
        merged = x.copy()
        merged[space.rows] = x[space.rows[np.searchsorted(blocks, blocks)]]
        yield space.nearest(merged)


def _with_ties(space: Space, x: Array, rng: np.random.Generator) -> Array:
    assert space.ties is not None
    shared, kept, expand = space.ties.reduced(space)
    return expand(_repaired(shared, shared.nearest(x[kept]), rng))


def make_feasible(space: Space, x: Array, rng: np.random.Generator) -> Array:
    """A feasible point reached from `x`, or the least infeasible one that was seen."""
    if space.is_feasible(x):
        return x
    if space.ties is None:
        return _repaired(space, x, rng)

    def repairs(ties: Ties) -> Iterator[Array]:
        if not ties.strict:
            yield _repaired(space, x, rng)
        yield _with_ties(space, x, rng)
        blocked = x
        for blocked in _in_blocks(space, x):
            yield blocked
        yield _with_ties(space, blocked, rng)

    tried = []
    for repaired in repairs(space.ties):
        if space.is_feasible(repaired):
            return repaired
        tried.append(repaired)
    return min(tried, key=space.violation)


def _repaired(space: Space, x: Array, rng: np.random.Generator) -> Array:
    if space.is_feasible(x):
        return x
    if space.max_distinct:
        return feasible_replicates(space, gathered(space, x, space.max_distinct, rng), rng)
    if space.has_many_runs and space.row_of_run is None and space.size > MOST_FOR_SLSQP:
        few = feasible_replicates(
            space, gathered(space, x, _FEW_SETTINGS + 4 * space.rows.shape[1], rng), rng
        )
        if space.is_feasible(few) or space.size > 10 * MOST_FOR_SLSQP:
            return few
    options = [x := _without_repeats(space, x, rng)]

    def faults(point: Array) -> float:
        """Turning off one part of a mixture raises the others, so met constraints count first."""
        violation = space.violation(point)
        return (space.slack(point) < -ROUNDING).sum() + violation / (1 + violation)

    for repair in (
        lambda: project(space, x),
        lambda: descend(space, x, faults, rng, _switched_off),
        lambda: descend(space, x, space.violation, rng),
        lambda: project(space, options[-1]),
    ):
        options.append(repair())
        if space.is_feasible(options[-1]):
            break
    return min(options, key=space.violation)


def first_feasible(space: Space, rng: np.random.Generator, hints: Sequence[Array] = ()) -> Array:
    """From a random design, or failing that from one of the `hints`."""
    tries = []
    for _ in range(int(np.clip(400 // space.size, 2, 12))):
        tries.append(make_feasible(space, space.random(rng), rng))
        if space.is_feasible(tries[-1]):
            return tries[-1]
    for hint in hints:
        tries.append(make_feasible(space, hint, rng))
        if space.is_feasible(tries[-1]):
            return tries[-1]
    raise ValueError(
        "No design was found that satisfies the constraints: at best, "
        f"{describe_violation(space, min(tries, key=space.violation))}. Relax them, check their "
        "sign (feasible is at least 0) and any `fixed` runs, or pass a feasible `start`."
    )


def describe_violation(space: Space, x: Array) -> str:
    faults = []
    for k, constraint in enumerate(space.constraints):
        values = constraint_values(constraint, space.unpack(x))
        if (lowest := values.min(initial=0)) < -ROUNDING:
            entry = f" in its entry {values.argmin()}" * (values.size > 1)
            shown = f"{lowest:.4g}" if lowest > -1e30 else "nan"
            faults.append(f"constraint {k} ({constraint_name(constraint)}) gives {shown}{entry}")
    if space.max_distinct and (spare := space.excess(x)):
        faults.append(f"`max_distinct` less the number of different runs is {-spare}")
    return " and ".join(faults)


def checked_start(space: Space, design: Design) -> Array:
    x = checked_point(space, space.pack(design), "`start`")
    if not space.is_feasible(x):
        raise ValueError(
            f"`start` is outside the space: {describe_violation(space, x)}, which is below 0. "
            "Correct it, or leave it out and the search finds a feasible start."
        )
    return x
