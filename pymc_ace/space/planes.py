"""Find the linear equalities A x = b among the constraints: equal spacing, mirrored runs, a sum.

Written as −|a·x − b|, as minus a square or as minus a range, an equality has a kink or a flat top
where it holds, which defeats a gradient method. But wherever it fails, its gradient is a
combination of the rows of A. So gradients at random designs give A, and the values there give b.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
from scipy import linalg

from pymc_ace.arrays import Array, Design
from pymc_ace.space.constraints import ROUNDING, Constraint, constraint_values, probed_values
from pymc_ace.space.indexing import no_runs
from pymc_ace.space.space import Reduction, Space, fields_of

_MOST_COORDINATES = 128  # a plane can take twice the square of this in calls of its constraint
_IDLE_GRADIENTS = 4  # that add no equation, before those that are known are tried
_NEARLY_ZERO = 1e-5  # relative
_STEP = 1e-5  # of a coordinate's range
_LARGEST_DENOMINATOR = 200


@dataclass(frozen=True)
class Plane:
    """The designs `offset + basis @ y`, where y holds the values of the `kept` coordinates.

    They meet the entries of each constraint that `settled` marks.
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


def _tangents(
    space: Space, values: Callable[[Array], Array], rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """For the entries that fail at a random design: unit gradients g, g·x, and value / |g|."""
    x = space.lower + space.width * rng.uniform(0.01, 0.99, space.size)  # between levels too
    below, above = x - _STEP * space.width, x + _STEP * space.width
    here = values(x)
    slopes = np.zeros((2, len(here), space.size))
    for side, ends in enumerate((below, above)):
        for i in space.free:
            moved = x.copy()
            moved[i] = ends[i]
            slopes[side, :, i] = (values(moved) - here) / (ends[i] - x[i])
    gradients = slopes.mean(0)
    lengths = np.linalg.norm(gradients, axis=1)
    is_smooth = np.linalg.norm(slopes[0] - slopes[1], axis=1) < 0.01 * lengths
    used = is_smooth & (here < -ROUNDING)
    normals = gradients[used] / lengths[used, None]
    return normals, normals @ x, here[used] / lengths[used]


def _rank(normals: Array) -> int:
    return int(np.linalg.matrix_rank(normals, rtol=_NEARLY_ZERO)) if len(normals) else 0


def _gathered_tangents(
    space: Space, values: Callable[[Array], Array], rng: np.random.Generator
) -> Iterator[list[Array]]:
    """All tangents so far, each time that a few more designs have added no equation."""
    parts = []
    rank = idle = 0
    # The worst of many equations shows one of them at each design, so the last takes long to meet.
    while idle < _IDLE_GRADIENTS + 5 * rank and rank < len(space.free):
        parts.append(_tangents(space, values, rng))
        tangents = [np.concatenate(each) for each in zip(*parts, strict=True)]
        before, rank = rank, _rank(tangents[0])
        idle = idle + 1 if rank == before else 0
        if rank and idle == _IDLE_GRADIENTS:
            yield tangents


def _fraction(value: float) -> Fraction:
    return Fraction(value).limit_denominator(_LARGEST_DENOMINATOR)


def _simplest(values: Array, scale: Array | float) -> Array:
    """The simple fractions that `values` stand for, if any. Differences leave them inexact."""
    distinct, places = np.unique(values.round(9), return_inverse=True)
    fractions = np.array([float(_fraction(value)) for value in distinct])
    simple = fractions[places].reshape(values.shape)
    return np.where(np.abs(simple - values) < _NEARLY_ZERO * scale, simple, values)


def _solved(space: Space, normals: Array, heights: Array, settled: dict[int, Array]) -> Plane:
    """The plane `normals @ x = heights`. Continuous coordinates follow where they can."""
    # Of discrete coordinates the later follow the earlier, which tends to keep them whole.
    preference = np.where(space.is_discrete, 1e-2 * 1e-3 ** np.linspace(1, 0, space.size), 1)
    order = linalg.qr(normals * preference, mode="r", pivoting=True)[1]
    following = order[: _rank(normals)]
    kept = np.setdiff1d(space.free, following)
    inverse = np.linalg.pinv(normals[:, following])
    offset = np.where(space.width > 0, 0, space.lower)
    offset[following] = _simplest(inverse @ heights, space.width[following])
    basis = np.eye(space.size)[:, kept]
    basis[following] = _simplest(-inverse @ normals[:, kept], 1)
    # Among levels, few moves within the plane land on one, so other moves are still needed.
    return Plane(kept, offset, basis, settled, strict=not space.is_discrete[following].any())


def _is_exactly(
    plane: Plane, space: Space, values: Callable[[Array], Array], rng: np.random.Generator
) -> bool:
    """Whether the entries hold all over the plane, and fail on both sides of it."""
    following = np.setdiff1d(space.free, plane.kept)
    for _ in range(3):
        x = plane.design(space.random(rng)[plane.kept])
        if values(x).min() < -1e3 * ROUNDING * max(np.abs(x).max(), 1):
            return False
    step = np.where(space.is_whole, 1, 1e-3 * space.width)
    for i in following:
        for sign in (-1, 1):
            moved = x.copy()
            moved[i] += sign * step[i]
            if values(moved).min() >= -ROUNDING:
                return False
    return True


def _equations(space: Space, constraint: Constraint) -> tuple[Array, Array, Array] | None:
    """The rows of A, b, and which of the constraint's entries they stand for."""
    rng = np.random.default_rng(0)
    designs = [space.lower, space.upper, *(space.random(rng) for _ in range(12))]
    seen = [probed_values(constraint, space.unpack(x)) for x in designs]
    if len({len(own) for own in seen}) > 1:
        return None
    highest, lowest = np.max(seen, axis=0), np.min(seen, axis=0)
    entries = (lowest < -ROUNDING) & (highest <= -_NEARLY_ZERO * lowest)
    if not entries.any():
        return None

    def values(x: Array) -> Array:
        found = probed_values(constraint, space.unpack(x))
        return found[entries] if found.shape == entries.shape else lowest[entries]

    for normals, heights, distances in _gathered_tangents(space, values, rng):
        for power in (1, 2):  # an absolute value, or a square
            on_plane = heights - power * distances
            if _is_exactly(_solved(space, normals, on_plane, {}), space, values, rng):
                return normals, on_plane, entries
    return None


def find_plane(space: Space) -> Plane | None:
    if space.size > _MOST_COORDINATES or space.mixtures or space.without_repeats:
        return None
    found = {}
    for k, constraint in enumerate(space.constraints):
        if (equations := _equations(space, constraint)) is not None:
            found[k] = equations
    if not found:
        return None
    normals, heights, entries = zip(*found.values(), strict=True)
    settled = dict(zip(found, entries, strict=True))
    plane = _solved(space, np.vstack(normals), np.concatenate(heights), settled)
    return plane if len(plane.kept) else None


@dataclass(frozen=True, eq=False, kw_only=True)
class PlaneSpace(Space):
    """A plane within the space `whole`. It has no runs, and the others' bounds constrain it."""

    whole: Space
    plane: Plane

    @cached_property
    def _following(self) -> Array:
        return np.setdiff1d(self.whole.free, self.plane.kept)

    def expand(self, y: Array) -> Array:
        return self.whole.nearest(self.plane.design(y))

    def exactly(self, y: Array) -> Array:
        """As `expand`. Large numbers that miss the plane by rounding are cut to fewer bits."""
        whole, x = self.whole, self.expand(y)
        if whole.is_feasible(x):
            return x
        denominators = (_fraction(slope).denominator for slope in np.unique(self.plane.basis))
        unit = 2 ** (np.ceil(np.log2(np.abs(x).max() + 1)) - 40)
        step = unit * min(math.lcm(*denominators), 2**20)
        is_low = y < self.lower + self.width / 2
        inwards = step * np.where(is_low, np.ceil(y / step), np.floor(y / step))
        cut = whole.nearest(unit * np.round(self.plane.design(inwards) / unit))
        return cut if whole.is_feasible(cut) else x

    def unpack(self, x: Array) -> Design:
        return self.whole.unpack(self.expand(x))

    def slack(self, x: Array) -> Array:
        whole, following = self.whole, self._following
        point = self.plane.design(x)
        near = whole.nearest(point)
        off_level = np.abs(near - point)[following[whole.is_discrete[following]]]
        parts = [(point - whole.lower)[following], (whole.upper - point)[following], -off_level]
        for k, constraint in enumerate(whole.constraints):
            values = constraint_values(constraint, whole.unpack(near))
            settled = self.plane.settled.get(k, np.zeros(0, bool))
            parts.append(values[~settled] if settled.shape == values.shape else values)
        return np.concatenate(parts)
