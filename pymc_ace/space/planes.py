"""Find the linear equalities A x = b among the constraints: equal spacing, mirrored runs, a sum.

Written as −|a·x − b|, as minus a square or as minus a range, an equality has a kink or a flat top
where it holds, which defeats a gradient method. But wherever it fails, its gradient is a
combination of the rows of A. For g(x) = −c |a·x − b|ᵖ, with the unit normal n = ∇g / |∇g|, the
plane is

    n·y = n·x − p g(x) / |∇g(x)|.

So gradients at random designs give A, and the values there give b. Both p = 1 and p = 2 are tried,
and a plane is accepted only once the constraint has been seen to hold on it and to fail beside it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_ace.arrays import Array, Design
from pymc_ace.space.constraints import ROUNDING, Constraint, constraint_values, probed_values
from pymc_ace.space.indexing import no_runs
from pymc_ace.space.space import Reduction, Space, fields_of

_MOST_COORDINATES = 128  # a plane can take twice the square of this in calls of its constraint
_RANDOM_DESIGNS = 12  # at none of which an entry may have slack, if it is to be an equality
_IDLE_DESIGNS = 4  # in a row that add no equation, before those that are known are tried
_STEP = 1e-5  # of a coordinate's range, for finite differences
_NEARLY_ZERO = 1e-5  # relative: what is taken for the error of those differences
_LARGEST_DENOMINATOR = 200  # of the fractions that coefficients are rounded to

# From a point to the entries of one constraint that may be equalities.
Entries = Callable[[Array], Array]


@dataclass(frozen=True)
class Plane:
    """The designs `offset + basis @ y`, where y holds the values of the `kept` coordinates.

    `offset` is (size,) and `basis` (size, kept). The other free coordinates are the dependent ones.
    `settled` maps a constraint's number to a mask of its entries that hold all over the plane.
    `strict` is as in `Ties`.
    """

    kept: Array
    offset: Array
    basis: Array
    settled: dict[int, Array]
    strict: bool

    def reduced(self, space: Space) -> Reduction:
        within = PlaneSpace(
            **fields_of(space.select(self.kept, mixtures=[])),
            layouts=space.layouts,
            indices=space.indices,
            rows=no_runs(),
            row_of_run=space.row_of_run,
            constraints=space.constraints,
            without_repeats=[],
            notes=space.notes,
            whole=space,
            plane=self,
        )
        return Reduction(within, self.kept, within.exactly)

    def design(self, y: Array) -> Array:
        return self.offset + self.basis @ y


class _Tangents(NamedTuple):
    """A row for each failing entry g, at each design x that has been tried."""

    normals: Array  # (rows, size): n = ∇g / |∇g|
    projections: Array  # (rows,): n·x
    distances: Array  # (rows,): g / |∇g|, which is negative


class _Equations(NamedTuple):
    """A x = b, and a mask of the constraint's entries that it stands for."""

    a: Array
    b: Array
    is_equality: Array


def _tangents(space: Space, entries: Entries, rng: np.random.Generator) -> _Tangents:
    """At one random design, by central differences."""
    x = space.lower + space.width * rng.uniform(0.01, 0.99, space.size)  # between levels too
    here = entries(x)

    def one_sided_slopes(ends: Array) -> Array:
        slopes = np.zeros((len(here), space.size))
        for i in space.free:
            moved = x.copy()
            moved[i] = ends[i]
            slopes[:, i] = (entries(moved) - here) / (ends[i] - x[i])
        return slopes

    backward = one_sided_slopes(x - _STEP * space.width)
    forward = one_sided_slopes(x + _STEP * space.width)
    gradients = (backward + forward) / 2
    lengths = np.linalg.norm(gradients, axis=1)
    is_smooth = np.linalg.norm(backward - forward, axis=1) < 0.01 * lengths
    used = is_smooth & (here < -ROUNDING)
    normals = gradients[used] / lengths[used, None]
    return _Tangents(normals, projections=normals @ x, distances=here[used] / lengths[used])


def _rank(normals: Array) -> int:
    return int(np.linalg.matrix_rank(normals, rtol=_NEARLY_ZERO)) if len(normals) else 0


def _gathered_tangents(
    space: Space, entries: Entries, rng: np.random.Generator
) -> Iterator[_Tangents]:
    """All tangents so far, each time that a few more designs have added no equation."""
    by_design = []
    rank = 0
    idle_designs = 0
    # The worst of many equations shows one of them at each design, so the last takes long to meet.
    while idle_designs < _IDLE_DESIGNS + 5 * rank and rank < len(space.free):
        by_design.append(_tangents(space, entries, rng))
        tangents = _Tangents(*map(np.concatenate, zip(*by_design, strict=True)))
        new_rank = _rank(tangents.normals)
        idle_designs = idle_designs + 1 if new_rank == rank else 0
        rank = new_rank
        if rank and idle_designs == _IDLE_DESIGNS:
            yield tangents


def _fraction(value: float) -> Fraction:
    return Fraction(value).limit_denominator(_LARGEST_DENOMINATOR)


def _simplest(values: Array, scale: Array | float) -> Array:
    """The simple fractions that `values` stand for, if any. Differences leave them inexact."""
    distinct, places = np.unique(values.round(9), return_inverse=True)
    fractions = np.array([float(_fraction(value)) for value in distinct])
    simple = fractions[places].reshape(values.shape)
    return np.where(np.abs(simple - values) < _NEARLY_ZERO * scale, simple, values)


def _solved(space: Space, a: Array, b: Array, settled: dict[int, Array]) -> Plane:
    """The plane A x = b, solved for some dependent coordinates in terms of the others."""
    # Pivoting makes the columns of most weight dependent. So continuous coordinates are taken
    # first, and of discrete ones the later, which tends to keep them whole.
    weights = np.where(space.is_discrete, 1e-2 * 1e-3 ** np.linspace(1, 0, space.size), 1)
    _, pivots = linalg.qr(a * weights, mode="r", pivoting=True)
    dependent = pivots[: _rank(a)]
    kept = np.setdiff1d(space.free, dependent)

    inverse = np.linalg.pinv(a[:, dependent])
    offset = np.where(space.width > 0, 0, space.lower)
    offset[dependent] = _simplest(inverse @ b, scale=space.width[dependent])
    basis = np.eye(space.size)[:, kept]
    basis[dependent] = _simplest(-inverse @ a[:, kept], scale=1)
    # Among levels, few moves within the plane land on one, so other moves are still needed.
    return Plane(kept, offset, basis, settled, strict=not space.is_discrete[dependent].any())


def _is_exactly(plane: Plane, space: Space, entries: Entries, rng: np.random.Generator) -> bool:
    """Whether the entries hold all over the plane, and fail on both sides of it."""
    for _ in range(3):
        x = plane.design(space.random(rng)[plane.kept])
        rounding = 1e3 * ROUNDING * max(np.abs(x).max(), 1)
        if entries(x).min() < -rounding:
            return False
    step = np.where(space.is_whole, 1, 1e-3 * space.width)
    for i in np.setdiff1d(space.free, plane.kept):
        for sign in (-1, 1):
            beside = x.copy()
            beside[i] += sign * step[i]
            if entries(beside).min() >= -ROUNDING:
                return False
    return True


def _equations(space: Space, constraint: Constraint) -> _Equations | None:
    """None if the constraint has no linear equalities."""
    rng = np.random.default_rng(0)
    designs = [space.lower, space.upper, *(space.random(rng) for _ in range(_RANDOM_DESIGNS))]
    seen = [probed_values(constraint, space.unpack(x)) for x in designs]
    if len({len(values) for values in seen}) > 1:
        return None
    # An equality fails at some designs, and has slack at none.
    lowest = np.min(seen, axis=0)
    highest = np.max(seen, axis=0)
    is_equality = (lowest < -ROUNDING) & (highest <= -_NEARLY_ZERO * lowest)
    if not is_equality.any():
        return None

    def entries(x: Array) -> Array:
        values = probed_values(constraint, space.unpack(x))
        if values.shape != is_equality.shape:
            return lowest[is_equality]
        return values[is_equality]

    for tangents in _gathered_tangents(space, entries, rng):
        for power in (1, 2):  # an absolute value, or a square
            b = tangents.projections - power * tangents.distances
            plane = _solved(space, tangents.normals, b, settled={})
            if _is_exactly(plane, space, entries, rng):
                return _Equations(tangents.normals, b, is_equality)
    return None


def find_plane(space: Space) -> Plane | None:
    """That of all the constraints' linear equalities, if they have any and leave a choice."""
    if space.size > _MOST_COORDINATES or space.mixtures or space.without_repeats:
        return None
    found = {}
    for k, constraint in enumerate(space.constraints):
        equations = _equations(space, constraint)
        if equations is not None:
            found[k] = equations
    if not found:
        return None
    plane = _solved(
        space,
        a=np.vstack([equations.a for equations in found.values()]),
        b=np.concatenate([equations.b for equations in found.values()]),
        settled={k: equations.is_equality for k, equations in found.items()},
    )
    return plane if len(plane.kept) else None


@dataclass(frozen=True, eq=False, kw_only=True)
class PlaneSpace(Space):
    """A plane within the space `whole`, over its kept coordinates. It has no runs."""

    whole: Space
    plane: Plane

    @cached_property
    def _dependent(self) -> Array:
        return np.setdiff1d(self.whole.free, self.plane.kept)

    def expand(self, y: Array) -> Array:
        """The point of the whole space that `y` stands for."""
        return self.whole.nearest(self.plane.design(y))

    def exactly(self, y: Array) -> Array:
        """As `expand`. Large numbers that miss the plane by rounding are cut to fewer bits."""
        x = self.expand(y)
        if self.whole.is_feasible(x):
            return x
        # Sums of multiples of `unit` are exact: they use 40 of a float's 53 bits.
        unit = 2 ** (np.ceil(np.log2(np.abs(x).max() + 1)) - 40)
        # At multiples of `step`, the dependent coordinates are multiples of `unit` too.
        denominators = (_fraction(slope).denominator for slope in np.unique(self.plane.basis))
        step = unit * min(math.lcm(*denominators), 2**20)
        is_low = y < self.lower + self.width / 2
        inwards = step * np.where(is_low, np.ceil(y / step), np.floor(y / step))
        cut = self.whole.nearest(unit * np.round(self.plane.design(inwards) / unit))
        return cut if self.whole.is_feasible(cut) else x

    def unpack(self, x: Array) -> Design:
        return self.whole.unpack(self.expand(x))

    def slack(self, x: Array) -> Array:
        """That of the dependent coordinates' bounds and levels, then of the unsettled entries."""
        whole = self.whole
        dependent = self._dependent
        point = self.plane.design(x)
        near = whole.nearest(point)
        discrete = dependent[whole.is_discrete[dependent]]
        parts = [
            (point - whole.lower)[dependent],
            (whole.upper - point)[dependent],
            -np.abs(near - point)[discrete],
        ]
        for k, constraint in enumerate(whole.constraints):
            values = constraint_values(constraint, whole.unpack(near))
            settled = self.plane.settled.get(k)
            if settled is not None and settled.shape == values.shape:
                values = values[~settled]
            parts.append(values)
        return np.concatenate(parts)
