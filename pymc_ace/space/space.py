"""The design space, over a flat vector of coordinates."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array, Design, as_rows, label_rows
from pymc_ace.space.constraints import (
    ROUNDING,
    Constraint,
    checked_constraints,
    constraint_values,
    sparsity,
)
from pymc_ace.space.parse import Bounds, Layout
from pymc_ace.space.totals import narrowed, onto_simplex, rescaled, rounded_to_total

MOST_COORDINATES = 100_000


class Ties(Protocol):
    """How constraints make coordinates move together. If `strict`, they allow no other move."""

    @property
    def strict(self) -> bool: ...

    def reduced(self, space: "Space") -> "Reduction": ...


class Reduction(NamedTuple):
    """A smaller space. A point `x` is `x[kept]` there, and a point `y` there is `expand(y)`."""

    space: "Space"
    kept: Array
    expand: Callable[[Array], Array]


class Space:
    """Bounds, levels, mixtures, fixed runs and constraints.

    `rows` (runs, factors) lists each run's coordinates. Coordinates outside it, such as those of a
    factor set once per block, belong to no run, nor do those that several rows share. Where the
    runs are independent, those with the same number in `strata` are exchangeable. Where replicates
    share a row, `row_of_run` says which.
    """

    def __init__(
        self,
        domains: Mapping[str, Any],
        layouts: Mapping[str, Layout],
        constraints: Sequence[Constraint] | Constraint | None = (),
    ) -> None:
        self.layouts = {name: layouts[name] for name in domains}
        self.constraints = checked_constraints(constraints)
        sizes = [int(np.prod(layout.shape)) for layout in self.layouts.values()]
        self.size = sum(sizes)
        if self.size > MOST_COORDINATES:
            raise ValueError(
                f"The design has {self.size:,} coordinates; the limit is {MOST_COORDINATES:,}. "
                "Use fewer runs or factors."
            )
        pieces = np.split(np.arange(self.size), np.cumsum(sizes)[:-1])
        self.indices = {
            name: piece.reshape(layout.shape)
            for (name, layout), piece in zip(self.layouts.items(), pieces, strict=True)
        }
        bounds = Bounds(self.size)
        for name, index in self.indices.items():
            bounds.add(name, domains[name], index, layouts[name])
        self.lower, self.upper, self.total = bounds.lower, bounds.upper, bounds.total
        self.levels, self.is_whole, self.notes = bounds.levels, bounds.is_whole, bounds.notes
        self.is_discrete = self.is_whole | [levels is not None for levels in self.levels]
        self.without_repeats = bounds.without_repeats
        self.constraints += tuple(sparsity(name, *rule) for name, rule in bounds.sparse.items())
        by_run = [
            as_rows(self.indices[name], layout.run_axis)
            for name, layout in self.layouts.items()
            if layout.run_axis is not None
        ]
        self.arrange(np.hstack(by_run) if by_run else np.zeros((0, 0), int), bounds.mixtures)
        self.max_distinct: int | None = None
        self.strata: Array | None = None
        self.has_many_runs = False  # so many exchangeable ones that a search should count them
        self.row_of_run: Array | None = None
        self.ties: Ties | None = None

    def arrange(self, rows: Array, mixtures: list[Array]) -> None:
        self.rows, self.mixtures = rows, mixtures
        self.mixture_of = {int(i): row for group in mixtures for row in group for i in row}
        self.run_of = np.full(self.size, -1)
        self.run_of[rows] = np.arange(len(rows))[:, None]
        self.run_of[np.bincount(rows.ravel(), minlength=self.size) > 1] = -1

    @property
    def is_restricted(self) -> bool:
        """Whether a point within the bounds, levels and totals may still be infeasible."""
        return bool(self.constraints or self.without_repeats or self.max_distinct)

    @property
    def listed(self) -> Array:
        """The coordinates that have `levels`."""
        return np.flatnonzero(self.is_discrete & ~self.is_whole)

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def free(self) -> Array:
        """The coordinates that can move: those outside the runs, then run by run."""
        ordered = np.r_[np.flatnonzero(self.run_of < 0), self.rows[self.run_of[self.rows] >= 0]]
        return ordered[self.width[ordered] > 0]

    def unpack(self, x: Array) -> Design:
        return {name: np.asarray(x[index]) for name, index in self.indices.items()}

    def as_runs(self, settings: Array) -> Design:
        """The inputs that belong to the runs, with a run for each row of `settings`."""
        design, first = {}, 0
        for name, layout in self.layouts.items():
            if layout.run_axis is not None:
                shape = layout.shape[: layout.run_axis] + layout.shape[layout.run_axis + 1 :]
                part = settings[:, first : (first := first + int(np.prod(shape)))]
                design[name] = np.moveaxis(part.reshape(-1, *shape), 0, layout.run_axis)
        return design

    def pack(self, design: Design) -> Array:
        return np.concatenate([np.ravel(design[name]) for name in self.indices]).astype(float)

    def describe(self, coordinate: int) -> str:
        name = next(name for name, index in self.indices.items() if coordinate in index)
        position = np.argwhere(self.indices[name] == coordinate)[0].tolist()
        return f"{name}{position or ''}"

    def checked(self, x: Array, role: str, among: Array | None = None) -> Array:
        """`x` with rounding errors removed, or an error that names a coordinate outside."""
        tidy = self.nearest(x)
        outside = np.abs(tidy - x) > 1e-6 * np.maximum(self.width, np.abs(x))
        outside &= np.abs(tidy - x) > 1e-12
        beyond = np.abs(np.clip(x, self.lower, self.upper) - x) > 1e-9
        for i in sorted(np.flatnonzero(outside).tolist(), key=lambda i: not beyond[i]):
            if among is not None and i not in among:
                continue
            if self.levels[i] is not None and self.is_discrete[i]:
                levels = np.array2string(self.levels[i], separator=", ", threshold=20)
                fault = f"is not one of its levels {levels}"
            elif beyond[i]:
                fault = f"is outside its bounds ({self.lower[i]:g}, {self.upper[i]:g})"
            elif i in self.mixture_of and not (self.is_whole[i] and x[i] % 1):
                found = x[self.mixture_of[i]].sum()
                fault = f"is in a mixture that sums to {found:.9g}, not {self.total[i]:g}"
            else:
                fault = "is not a whole number"
            raise ValueError(
                f"In {role}, {self.describe(i)} = {x[i]:g} {fault}. Change it, or widen the space."
            )
        for group in self.without_repeats:
            group = group if among is None else np.intersect1d(group, among)
            for i in np.delete(group, np.unique(tidy[group], return_index=True)[1]):
                raise ValueError(
                    f"In {role}, {self.describe(i)} = {x[i]:g} is used twice. Change it, or drop "
                    "`replace=False`."
                )
        return tidy

    def fix(self, leading: Design) -> None:
        """Hold the first entries of each input at `leading`."""
        x, held = self.nearest(self.lower), []
        for name, values in leading.items():
            index = self.indices[name]
            if index.ndim:
                axis = self.layouts[name].run_axis or 0
                index = index.take(range(values.shape[axis]), axis)
            x[index] = values
            held.append(index.ravel())
        coordinates = np.concatenate(held)
        before = self.lower[coordinates], self.upper[coordinates]
        for rows in self.mixtures:  # the free parts make up what the fixed ones leave
            free = ~np.isin(rows, coordinates)
            low, high = (np.where(free, end[rows], x[rows]) for end in (self.lower, self.upper))
            x[rows] = onto_simplex(x[rows], low, high, self.total[rows[:, :1]])
            if self.is_whole[rows].all():
                x[rows] = np.where(free, rounded_to_total(x[rows]), x[rows])
        self.checked(x, "`fixed`", coordinates)
        self.lower[coordinates] = self.upper[coordinates] = np.clip(x[coordinates], *before)
        self.is_discrete[coordinates] = False
        for rows in self.mixtures:
            part = rows[np.isin(rows, coordinates).any(1) & ~np.isin(rows, coordinates).all(1)]
            self.lower[part], self.upper[part] = narrowed(
                self.lower[part], self.upper[part], self.total[part[:, :1]]
            )

    def nearest(self, x: Array) -> Array:
        """The closest points (last axis) within the bounds, levels and mixtures."""
        near = np.clip(x, self.lower, self.upper)
        near[..., self.is_whole] = near[..., self.is_whole].round()
        for i in self.listed:
            levels = self.levels[i]
            near[..., i] = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, near[..., i])]
        for rows in self.mixtures:
            total = self.total[rows[:, :1]]
            parts = onto_simplex(x[..., rows], self.lower[rows], self.upper[rows], total)
            near[..., rows] = rounded_to_total(parts) if self.is_whole[rows].any() else parts
        return near

    def from_unit(self, u: Array) -> Array:
        """Map points of the unit cube (last axis) evenly into the space, constraints aside."""
        x = self.lower + u * (self.width + self.is_whole) - self.is_whole / 2
        for i in self.listed:
            count = len(self.levels[i])
            x[..., i] = self.levels[i][np.minimum((u[..., i] * count).astype(int), count - 1)]
        for rows in self.mixtures:
            parts, lower = -np.log(np.clip(u[..., rows], 1e-9, 1)) + 0.0, self.lower[rows]
            parts += ~parts.any(-1, keepdims=True)
            spare = self.total[rows[:, :1]] - lower.sum(-1, keepdims=True)
            x[..., rows] = lower + spare * parts / parts.sum(-1, keepdims=True)
        return self.nearest(x)

    def random(self, rng: np.random.Generator) -> Array:
        """A Latin hypercube over the runs."""
        u = rng.random(self.size)
        strata = rng.random(self.rows.shape).argsort(0)
        u[self.rows] = (strata + u[self.rows]) / max(len(self.rows), 1)
        return self.from_unit(u)

    def extremes(self, rng: np.random.Generator, count: int) -> Array:
        """Random points with half of their coordinates on a bound, where optima tend to lie."""
        u = rng.random((count, self.size))
        u = np.where(self.is_discrete, u, np.clip(2 * u - 0.5, 0, 1))
        for rows in self.mixtures:  # a part at 1 is left out, so that small faces are met too
            parts = rng.random((count, *rows.shape))
            used = rng.integers(1, rows.shape[1] + 1, (count, len(rows), 1))
            used = np.minimum(used, rng.integers(2, rows.shape[1] + 2, used.shape))
            ranks = rng.random(parts.shape).argsort(-1)
            u[:, rows] = np.where(
                ranks < used, np.where(rng.random(used.shape) < 0.3, 0.5, parts), 1
            )
        return self.from_unit(u)

    def space_filling(self, points: int) -> list[Design]:
        """Whole designs whose runs, taken together, fill the space with about `points` points."""
        runs, factors = self.rows.shape
        count = min(-(-points // max(runs, 1)), 32)
        rng = np.random.default_rng(0)
        u = sobol.uniforms(self.size, count, rng).T.copy()
        if runs:
            spread = sobol.uniforms(factors, count * runs, rng).T
            u[:, self.rows] = spread.reshape(runs, count, factors).swapaxes(0, 1)
        return [self.unpack(x) for x in self.from_unit(u)]

    def moved(self, x: Array, coordinate: int, values: Array) -> Array:
        """Copies of `x` with one coordinate at each of `values`. A mixture keeps its ratios."""
        candidates = np.tile(x, (len(values), 1))
        candidates[:, coordinate] = values
        if coordinate in self.mixture_of:
            row = self.mixture_of[coordinate]
            others, left = row[row != coordinate], self.total[coordinate] - values[:, None]
            parts = rescaled(x[others], self.lower[others], self.upper[others], left)
            candidates[:, others] = rounded_to_total(parts) if self.is_whole[coordinate] else parts
        return candidates

    def slack(self, x: Array) -> Array:
        """Every constraint's values, which are at least 0 where it is met."""
        design = self.unpack(x)
        values = [constraint_values(constraint, design) for constraint in self.constraints]
        return np.concatenate(values) if values else np.zeros(0)

    def excess(self, x: Array) -> int:
        """The number of forbidden repeats, and of distinct runs beyond the cap."""
        repeats = sum(len(group) - len(np.unique(x[group])) for group in self.without_repeats)
        spare = len(label_rows(x[self.rows])[0]) - self.max_distinct if self.max_distinct else 0
        return repeats + max(spare, 0)

    def violation(self, x: Array) -> float:
        slack = self.slack(x)
        return float(np.minimum(-slack[slack < -ROUNDING], 1e30).sum()) + self.excess(x)

    def is_feasible(self, x: Array) -> bool:
        if self.excess(x):
            return False
        return not self.constraints or bool((self.slack(x) >= -ROUNDING).all())

    def allows(self, candidates: Array, changed: Array) -> Array:
        """Which candidates have their `changed` coordinates in range, and meet the constraints."""
        values = candidates[:, changed]
        allowed = ((values < self.lower[changed]) | (values > self.upper[changed])).sum(1) == 0
        for k in np.flatnonzero(allowed) if self.is_restricted else ():
            allowed[k] = self.is_feasible(candidates[k])
        return allowed
