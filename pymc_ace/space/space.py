"""The design space, over a flat vector of coordinates."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array, Design
from pymc_ace.space.domains import Simplex
from pymc_ace.space.parse import Layout, parse_domain

Constraint = Callable[[Design], Any]

MOST_COORDINATES = 100_000
ROUNDING = 1e-12  # a constraint that is short by no more than this is met


class Space:
    """Bounds, levels, mixtures, fixed runs and constraints.

    `rows` (runs, factors) lists each run's coordinates. Coordinates outside it, such as those of a
    factor set once per block, belong to no run.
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
        bounds = {name: parse_domain(name, domains[name], layouts[name]) for name in domains}
        self.notes = [
            f"The Simplex of {name!r} has an upper bound of {most:g}, but its rows "
            "are proportions that sum to 1. For percentages or amounts, give the bounds as "
            "proportions, and multiply by the total in the model."
            for name, domain in domains.items()
            if isinstance(domain, Simplex) and (most := np.asarray(domain.upper, float).max()) > 1
        ]
        self.lower = np.concatenate([b.lower.ravel() for b in bounds.values()])
        self.upper = np.concatenate([b.upper.ravel() for b in bounds.values()])
        self.levels = np.concatenate([b.levels.ravel() for b in bounds.values()])
        self.is_discrete = np.array([levels is not None for levels in self.levels])
        self.mixtures = [
            _rows(self.indices[name], layouts[name].column_axis, last=True)
            for name in domains
            if bounds[name].is_mixture
        ]
        self.mixture_of = {int(i): row for rows in self.mixtures for row in rows for i in row}
        by_run = [
            _rows(self.indices[name], layout.run_axis)
            for name, layout in self.layouts.items()
            if layout.run_axis is not None
        ]
        self.rows = np.hstack(by_run) if by_run else np.zeros((0, 0), int)
        self.run_of = np.full(self.size, -1)
        self.run_of[self.rows] = np.arange(len(self.rows))[:, None]

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def free(self) -> Array:
        """The coordinates that can move: those outside the runs, then run by run."""
        ordered = np.r_[np.flatnonzero(self.run_of < 0), self.rows.ravel()]
        return ordered[self.width[ordered] > 0]

    def unpack(self, x: Array) -> Design:
        return {name: np.asarray(x[index]) for name, index in self.indices.items()}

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
            if self.is_discrete[i]:
                fault = f"is not one of its levels {self.levels[i].tolist()}"
            elif i in self.mixture_of and not beyond[i]:
                fault = f"is in a mixture that sums to {x[self.mixture_of[i]].sum():.9g}, not 1"
            else:
                fault = f"is outside its bounds ({self.lower[i]:g}, {self.upper[i]:g})"
            raise ValueError(
                f"In {role}, {self.describe(i)} = {x[i]:g} {fault}. Change it, or widen the space."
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
        self.checked(x, "`fixed`", coordinates)
        self.lower[coordinates] = self.upper[coordinates] = x[coordinates]
        self.is_discrete[coordinates] = False

    def nearest(self, x: Array) -> Array:
        """The closest points (last axis) within the bounds, levels and mixtures."""
        near = np.clip(x, self.lower, self.upper)
        for i in np.flatnonzero(self.is_discrete):
            levels = self.levels[i]
            near[..., i] = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, near[..., i])]
        for rows in self.mixtures:
            near[..., rows] = onto_simplex(x[..., rows], self.lower[rows], self.upper[rows])
        return near

    def from_unit(self, u: Array) -> Array:
        """Map points of the unit cube (last axis) evenly into the space, constraints aside."""
        x = self.lower + u * self.width
        for i in np.flatnonzero(self.is_discrete):
            count = len(self.levels[i])
            x[..., i] = self.levels[i][np.minimum((u[..., i] * count).astype(int), count - 1)]
        for rows in self.mixtures:
            parts, lower = -np.log(np.clip(u[..., rows], 1e-9, 1 - 1e-9)), self.lower[rows]
            spare = 1 - lower.sum(-1, keepdims=True)
            x[..., rows] = lower + spare * parts / parts.sum(-1, keepdims=True)
        return self.nearest(x)

    def random(self, rng: np.random.Generator) -> Array:
        """A Latin hypercube over the runs."""
        u = rng.random(self.size)
        strata = rng.random(self.rows.shape).argsort(0)
        u[self.rows] = (strata + u[self.rows]) / max(len(self.rows), 1)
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
            others = row[row != coordinate]
            lower, total = self.lower[others], 1 - values[:, None]
            excess = x[others] - lower + 1e-300
            scaled = lower + (total - lower.sum()) * (excess / excess.sum())
            candidates[:, others] = onto_simplex(scaled, lower, self.upper[others], total)
        return candidates

    def slack(self, x: Array) -> Array:
        """Every constraint's values, which are at least 0 where it is met."""
        design = self.unpack(x)
        values = [_constraint_values(constraint, design) for constraint in self.constraints]
        return np.concatenate(values) if values else np.zeros(0)

    def violation(self, x: Array) -> float:
        slack = self.slack(x)
        return float(np.minimum(-slack[slack < -ROUNDING], 1e30).sum())

    def is_feasible(self, x: Array) -> bool:
        return not self.constraints or bool((self.slack(x) >= -ROUNDING).all())

    def allows(self, candidates: Array, changed: Array) -> Array:
        """Which candidates have their `changed` coordinates in range, and meet the constraints."""
        values = candidates[:, changed]
        allowed = ((values < self.lower[changed]) | (values > self.upper[changed])).sum(1) == 0
        for k in np.flatnonzero(allowed) if self.constraints else ():
            allowed[k] = self.is_feasible(candidates[k])
        return allowed


def _rows(index: Array, axis: int, last: bool = False) -> Array:
    if last:
        return np.moveaxis(index, axis, -1).reshape(-1, index.shape[axis])
    return np.moveaxis(index, axis, 0).reshape(index.shape[axis], -1)


def onto_simplex(x: Array, lower: Array, upper: Array, total: Array | float = 1.0) -> Array:
    """Shift each row by the amount that makes it sum to `total` once clipped to the bounds."""
    near = np.clip(x, lower, upper)
    if (np.abs(near.sum(-1, keepdims=True) - total) < 1e-14).all():
        return near
    low, high = (lower - x).min(-1, keepdims=True), (upper - x).max(-1, keepdims=True)
    for _ in range(55):
        shift = (low + high) / 2
        short = np.clip(x + shift, lower, upper).sum(-1, keepdims=True) < total
        low, high = np.where(short, shift, low), np.where(short, high, shift)
    fits = np.abs(near.sum(-1, keepdims=True) - total) < 1e-14
    return np.where(fits, near, np.clip(x + low, lower, upper))


def checked_constraints(constraints: Any) -> tuple[Constraint, ...]:
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    for constraint in listed if constraints is not None else ():
        if not callable(constraint):
            raise TypeError(
                f"Each constraint must be a function of the design dict, got {constraint!r}. "
                'Example: lambda design: 10 - design["x"].sum().'
            )
    return () if constraints is None else tuple(listed)


def constraint_name(constraint: Constraint) -> str:
    return getattr(constraint, "__name__", type(constraint).__name__)


def _constraint_values(constraint: Constraint, design: Design) -> Array:
    with np.errstate(all="ignore"):
        values = np.asarray(constraint(design))
    if values.dtype.kind not in "iuf":
        raise TypeError(
            f"The constraint {constraint_name(constraint)} must return numbers that are at least 0 "
            f"where the design is feasible, not {values.dtype} values. For a <= b, return b - a."
        )
    return np.where(np.isnan(values), -1e30, values).ravel()
