"""The design space: a box of coordinates, their arrangement in runs, and the constraints.

    space = { x in the box : g(x) ≥ 0 for each constraint g, and no value or run is in excess }

A space never changes. Fixing runs, capping them or tying them together makes a new one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array, Design, label_rows
from pymc_ace.space.box import Box
from pymc_ace.space.constraints import ROUNDING, UNDEFINED, Constraint, constraint_values
from pymc_ace.space.indexing import Indexing

_MOST_FILLING_DESIGNS = 32  # each costs its user one evaluation of the model


class Reduction(NamedTuple):
    """A smaller space. A point `x` is `x[kept]` there, and a point `y` there is `expand(y)`."""

    space: "Space"
    kept: Array
    expand: Callable[[Array], Array]


class Ties(Protocol):
    """How constraints make coordinates move together. If `strict`, they allow no other move."""

    @property
    def strict(self) -> bool: ...

    def reduced(self, space: "Space") -> Reduction: ...


def fields_of(part: Box | Indexing) -> dict[str, Any]:
    """Keyword arguments that give a `Space` this part."""
    return {field.name: getattr(part, field.name) for field in fields(part)}


@dataclass(frozen=True, eq=False, kw_only=True)
class Space(Box, Indexing):
    """A `Box` and an `Indexing` of the same coordinates, with what else restricts a design.

    Attributes
    ----------
    constraints
        Functions of the design dict, which are at least 0 where it is feasible.
    without_repeats
        Sets of coordinates, within each of which all values must differ.
    max_distinct
        The most different runs that a design may have.
    ties
        The equalities that `ties.py` has found among the constraints.
    strata : (runs,) or None
        Only where the runs are independent. Those with the same number are exchangeable.
    has_many_runs
        Whether so many runs are exchangeable that a search should count them.
    notes
        Warnings about the domains that the user gave.
    """

    constraints: tuple[Constraint, ...]
    without_repeats: list[Array]
    max_distinct: int | None = None
    ties: Ties | None = None
    strata: Array | None = None
    has_many_runs: bool = False
    notes: list[str]

    @cached_property
    def run_of(self) -> Array:
        """(size,): each coordinate's row in `rows`, or -1 if it is in none or in several."""
        run_of = np.full(self.size, -1)
        run_of[self.rows] = np.arange(len(self.rows))[:, None]
        appearances = np.bincount(self.rows.ravel(), minlength=self.size)
        run_of[appearances > 1] = -1
        return run_of

    @property
    def free(self) -> Array:
        """The coordinates that can move: those outside the runs, then run by run."""
        outside = np.flatnonzero(self.run_of < 0)
        inside = self.rows[self.run_of[self.rows] >= 0]
        ordered = np.concatenate([outside, inside])
        return ordered[self.width[ordered] > 0]

    @property
    def is_movable(self) -> Array:
        """(runs,): whether any of a run's coordinates can move."""
        return np.any(self.width[self.rows] > 0, axis=1)

    @property
    def is_restricted(self) -> bool:
        """Whether a point within the box may still be infeasible."""
        return bool(self.constraints or self.without_repeats or self.max_distinct)

    def random(self, rng: np.random.Generator) -> Array:
        """A Latin hypercube over the runs, constraints aside."""
        u = rng.random(self.size)
        cells = rng.random(self.rows.shape).argsort(0)
        u[self.rows] = (cells + u[self.rows]) / max(len(self.rows), 1)
        return self.from_unit(u)

    def space_filling(self, points: int) -> list[Design]:
        """Whole designs whose runs, taken together, fill the box with about `points` points."""
        n_runs, n_factors = self.rows.shape
        n_designs = min(math.ceil(points / max(n_runs, 1)), _MOST_FILLING_DESIGNS)
        rng = np.random.default_rng(0)
        u = sobol.uniforms(self.size, n_designs, rng).T.copy()
        if n_runs:
            settings = sobol.uniforms(n_factors, n_designs * n_runs, rng).T
            u[:, self.rows] = settings.reshape(n_runs, n_designs, n_factors).swapaxes(0, 1)
        return [self.unpack(x) for x in self.from_unit(u)]

    def slack(self, x: Array) -> Array:
        """Every constraint's values, end to end. They are at least 0 where it is met."""
        if not self.constraints:
            return np.zeros(0)
        design = self.unpack(x)
        return np.concatenate([constraint_values(each, design) for each in self.constraints])

    def excess(self, x: Array) -> int:
        """The number of forbidden repeats, and of distinct runs beyond the cap."""
        excess = sum(len(group) - len(np.unique(x[group])) for group in self.without_repeats)
        if self.max_distinct:
            distinct_runs, _ = label_rows(x[self.rows])
            excess += max(len(distinct_runs) - self.max_distinct, 0)
        return excess

    def violation(self, x: Array) -> float:
        """The constraints' total shortfall, plus the excess. It is 0 where `x` is feasible."""
        slack = self.slack(x)
        shortfalls = -np.maximum(slack[slack < -ROUNDING], UNDEFINED)
        return float(shortfalls.sum()) + self.excess(x)

    def is_feasible(self, x: Array) -> bool:
        """For a point within the box."""
        if self.excess(x):
            return False
        return not self.constraints or bool((self.slack(x) >= -ROUNDING).all())

    def allows(self, candidates: Array, changed: Array) -> Array:
        """Which `candidates` (count, size) are feasible, and in range where they `changed`."""
        values = candidates[:, changed]
        is_outside = (values < self.lower[changed]) | (values > self.upper[changed])
        allowed = is_outside.sum(1) == 0
        if self.is_restricted:
            for k in np.flatnonzero(allowed):
                allowed[k] = self.is_feasible(candidates[k])
        return allowed
