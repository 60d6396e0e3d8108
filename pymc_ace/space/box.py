"""The values that each coordinate may take, and the totals that some of them must make up."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.space.totals import onto_simplex, rescaled, rounded_to_total


@dataclass(frozen=True, eq=False, kw_only=True)
class Box:
    """Bounds, levels and mixtures: the part of a space onto which any point can be projected.

    Attributes
    ----------
    lower, upper : (size,)
        They are equal for a coordinate that is fixed.
    levels : (size,) of objects
        A coordinate's allowed values, as a sorted array, or None if it has no list.
    is_whole : (size,)
        Whether it takes whole numbers only.
    is_discrete : (size,)
        Whether it moves in steps, by whole numbers or by its levels.
    mixtures : list of (rows, parts)
        Coordinates, of which each row must sum to its total.
    total : (size,)
        The total of a coordinate's mixture, or NaN if it is in none.
    """

    lower: Array
    upper: Array
    levels: Array
    is_whole: Array
    is_discrete: Array
    mixtures: list[Array]
    total: Array

    @property
    def size(self) -> int:
        return len(self.lower)

    @cached_property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def listed(self) -> Array:
        """The coordinates that move among `levels`."""
        return np.flatnonzero(self.is_discrete & ~self.is_whole)

    @cached_property
    def mixture_of(self) -> dict[int, Array]:
        """From each coordinate that is in a mixture to all the coordinates of that mixture."""
        return {int(i): row for rows in self.mixtures for row in rows for i in row}

    def select(self, coordinates: Array, mixtures: list[Array]) -> "Box":
        """A box of these coordinates alone. `mixtures` refers to them by their new numbers."""
        return Box(
            lower=self.lower[coordinates],
            upper=self.upper[coordinates],
            levels=self.levels[coordinates],
            is_whole=self.is_whole[coordinates],
            is_discrete=self.is_discrete[coordinates],
            mixtures=mixtures,
            total=self.total[coordinates],
        )

    def nearest(self, x: Array) -> Array:
        """The closest points within the bounds, levels and mixtures, for `x` (..., size)."""
        near = np.clip(x, self.lower, self.upper)
        near[..., self.is_whole] = near[..., self.is_whole].round()
        for i in self.listed:
            levels = self.levels[i]
            midpoints = (levels[1:] + levels[:-1]) / 2
            near[..., i] = levels[np.searchsorted(midpoints, near[..., i])]
        for rows in self.mixtures:
            total = self.total[rows[:, :1]]
            parts = onto_simplex(x[..., rows], self.lower[rows], self.upper[rows], total)
            if self.is_whole[rows].any():
                parts = rounded_to_total(parts)
            near[..., rows] = parts
        return near

    def from_unit(self, u: Array) -> Array:
        """Map points `u` (..., size) of the unit cube evenly into the box."""
        # Whole numbers reach half a step beyond each bound, so that the ends get an equal share.
        margin = np.where(self.is_whole, 0.5, 0.0)
        x = self.lower + u * (self.width + 2 * margin) - margin
        for i in self.listed:
            count = len(self.levels[i])
            place = np.minimum((u[..., i] * count).astype(int), count - 1)
            x[..., i] = self.levels[i][place]
        for rows in self.mixtures:
            # Exponential variables over their sum are uniform on the simplex.
            parts = -np.log(np.clip(u[..., rows], 1e-9, 1)) + 0.0  # adding 0 turns -0 into 0
            parts = np.where(parts.any(-1, keepdims=True), parts, 1.0)
            lower = self.lower[rows]
            spare = self.total[rows[:, :1]] - lower.sum(-1, keepdims=True)
            x[..., rows] = lower + spare * parts / parts.sum(-1, keepdims=True)
        return self.nearest(x)

    def extremes(self, rng: np.random.Generator, count: int) -> Array:
        """Random points (count, size) with half their coordinates on a bound, as optima have."""
        u = rng.random((count, self.size))
        u = np.where(self.is_discrete, u, np.clip(2 * u - 0.5, 0, 1))
        for rows in self.mixtures:
            u[:, rows] = _sparse_mixtures(rng, count, *rows.shape)
        return self.from_unit(u)

    def moved(self, x: Array, coordinate: int, values: Array) -> Array:
        """Copies of `x` with one coordinate at each of `values`: (values, size).

        The other parts of its mixture, if it has one, make up the total in their old ratios.
        """
        candidates = np.tile(x, (len(values), 1))
        candidates[:, coordinate] = values
        if coordinate in self.mixture_of:
            mixture = self.mixture_of[coordinate]
            others = mixture[mixture != coordinate]
            left = self.total[coordinate] - values[:, None]
            parts = rescaled(x[others], self.lower[others], self.upper[others], left)
            if self.is_whole[coordinate]:
                parts = rounded_to_total(parts)
            candidates[:, others] = parts
        return candidates


def _sparse_mixtures(rng: np.random.Generator, count: int, n_rows: int, n_parts: int) -> Array:
    """Unit points (count, n_rows, n_parts) that `from_unit` maps to the faces of a simplex.

    It gives nothing to a part at 1, and equal amounts to parts with equal values.
    """
    u = rng.random((count, n_rows, n_parts))
    per_row = (count, n_rows, 1)
    # The lesser of two counts favours the small faces.
    n_used = np.minimum(
        rng.integers(1, n_parts + 1, per_row), rng.integers(2, n_parts + 2, per_row)
    )
    is_used = rng.random(u.shape).argsort(-1) < n_used
    is_centroid = rng.random(per_row) < 0.3
    return np.where(is_used, np.where(is_centroid, 0.5, u), 1)
