"""The precision of the effects, H = I + Aᵀ W A, and its Cholesky factor.

No cell depends on the effects of two groups. With those effects first, H is an arrow:

    H = [ D   B ]      L = [ L_D      0  ]      C = L_D⁻¹ B
        [ Bᵀ  E ]          [ Cᵀ      L_E ]      L_E L_Eᵀ = E − Cᵀ C

D has a small block for each group. E is for the shared effects: the fixed ones, and those of any
factor that is crossed with the groups. So the work grows in proportion to the number of groups.

Vectors of effects are (positions, vectors, columns). Each column has a matrix of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_ace import arrays
from pymc_ace.arrays import Array
from pymc_ace.inference.newton import precision_factor

_LEAST_PIVOT = 1e-9  # of its entry in H, from which it is found by subtraction
_MOST_CANCELLED = 1e11  # nats, of which a nearly singular factor leaves an error of about 0.1


@dataclass(frozen=True)
class Factor:
    """L. Its parts are (groups, effects, effects, columns), (local, shared, columns) and L_E."""

    blocks: Array
    cross: Array
    shared: Array
    is_nearly_singular: Array

    @property
    def log_determinant(self) -> Array:
        """Of L, which is half of H's."""
        of_blocks = np.log(arrays.diagonal(self.blocks)).sum((0, 1))
        return of_blocks + np.log(arrays.diagonal(self.shared)).sum(0)

    def explained(self, squared_length: Array) -> Array:
        """½ |L⁻¹ x|², from that length (..., columns), for a log-evidence that it nearly cancels.

        Where the noise is a millionth of the effects, rounding is all that would be left of that.
        It is −∞ there, so that such scales get no weight.
        """
        is_swamped = self.is_nearly_singular & (squared_length > _MOST_CANCELLED)
        return np.where(is_swamped, -np.inf, squared_length / 2)

    def _split(self, x: Array) -> tuple[Array, Array]:
        local, shared = np.split(x, [len(self.cross)])
        return local.reshape(*self.blocks.shape[:2], *x.shape[1:]), shared

    def _flat(self, local: Array) -> Array:
        return local.reshape(len(self.cross), *local.shape[2:])

    def solve(self, x: Array) -> Array:
        """L⁻¹ x"""
        local, shared = self._split(x)
        local = self._flat(arrays.solve_lower(self.blocks, local))
        shared = shared - _product(arrays.transpose(self.cross), local)
        return np.vstack([local, arrays.solve_lower(self.shared, shared)])

    def solve_transposed(self, x: Array) -> Array:
        """L⁻ᵀ x, whose covariance is H⁻¹ if x is standard normal."""
        local, shared = self._split(x)
        shared = arrays.solve_upper(arrays.transpose(self.shared), shared)
        local = local - _product(self.cross, shared).reshape(local.shape)
        local = arrays.solve_upper(arrays.transpose(self.blocks), local)
        return np.vstack([self._flat(local), shared])

    def whiten(self, x: Array) -> Array:
        """Lᵀ x"""
        local, shared = self._split(x)
        local = self._flat(arrays.matmul(arrays.transpose(self.blocks), local))
        local = local + _product(self.cross, shared)
        return np.vstack([local, _product(arrays.transpose(self.shared), shared)])


def _product(a: Array, b: Array) -> Array:
    """Of (i, k, columns) and (k, j, columns). For several vectors, BLAS repays the copies."""
    if b.shape[1] == 1:
        return np.einsum("ikn,kjn->ijn", a, b)
    left, right = (np.ascontiguousarray(x.transpose(2, 0, 1)) for x in (a, b))
    return (left @ right).transpose(1, 2, 0)


@dataclass(frozen=True)
class Arrow:
    """Where each effect has its position, and which of them each cell depends on.

    Attributes
    ----------
    by_group
        The coordinates (groups, effects) that come first. A small group is padded with -1.
    shared
        The coordinates that come after them.
    reach
        (colours, cells). The coordinate of each colour that a cell depends on, or -1.
    """

    by_group: Array
    shared: Array
    reach: Array

    @cached_property
    def coordinates(self) -> Array:
        """At each position."""
        return np.r_[self.by_group.ravel(), self.shared]

    @cached_property
    def positions(self) -> Array:
        """As `reach`. Where a colour misses a cell, A is 0, and any position will do."""
        order = np.argsort(self.coordinates)
        return order[np.searchsorted(self.coordinates[order], np.maximum(self.reach, 0))]

    @cached_property
    def _sum_by_position(self) -> sparse.csr_array:
        terms = np.flatnonzero(self.reach >= 0)
        rows = self.positions.ravel()[terms]
        shape = (len(self.coordinates), self.reach.size)
        return sparse.csr_array((np.ones(len(terms)), (rows, terms)), shape=shape)

    @cached_property
    def terms_by_position(self) -> list[Array]:
        """Each effect's places among the colours' cells, laid end to end."""
        sums = self._sum_by_position
        return np.split(sums.indices, sums.indptr[1:-1])

    @cached_property
    def _sizes(self) -> Sequence[int]:
        """The numbers of entries in D, B and E."""
        n_local = self.by_group.size
        n_shared = len(self.shared)
        return n_local * self.by_group.shape[1], n_local * n_shared, n_shared**2

    def _entries(self, row: Array, column: Array) -> Array:
        """Their places among those of D, B and E in turn. -1 in Bᵀ, which is not kept."""
        n_local = self.by_group.size
        width = max(self.by_group.shape[1], 1)
        is_in_d = (row < n_local) & (column < n_local)
        if (is_in_d & (row // width != column // width)).any():
            raise ValueError("At this design a response depends on the effects of several groups.")
        in_d = row * width + column % width
        in_b_or_e = self._sizes[0] + row * len(self.shared) + column - n_local
        return np.where(is_in_d, in_d, np.where(column >= n_local, in_b_or_e, -1))

    @cached_property
    def _sum_by_entry(self) -> list[sparse.csr_array]:
        """For each colour, from its products with itself and the earlier colours, to H."""
        sums = []
        for last in range(len(self.reach)):
            is_reached = (self.reach[: last + 1] >= 0) & (self.reach[last] >= 0)
            colour, cell = np.nonzero(is_reached)
            term = colour * self.reach.shape[1] + cell
            one = self.positions[colour, cell]
            other = self.positions[last, cell]
            mirrored = np.where(colour < last, self._entries(other, one), -1)
            entries = np.r_[self._entries(one, other), mirrored]
            terms = np.r_[term, term][entries >= 0]
            values = (np.ones(len(terms)), (entries[entries >= 0], terms))
            sums.append(sparse.csr_array(values, shape=(sum(self._sizes), is_reached.size)))
        return sums

    # A is given by its nonzero entries, the `slopes` (colours, cells, columns).

    def times(self, slopes: Array, effects: Array) -> Array:
        """A u, as (cells, vectors, columns)."""
        total = np.zeros((slopes.shape[1], *effects.shape[1:]))
        for slope, positions in zip(slopes, self.positions, strict=True):
            total += slope[:, None] * effects[positions]
        return total

    def transposed_times(self, slopes: Array, x: Array) -> Array:
        """Aᵀ x, as (positions, 1, columns), for x (cells, columns)."""
        return (self._sum_by_position @ arrays.flatten(slopes * x))[:, None]

    def factor(self, slopes: Array, curvature: Array) -> Factor:
        """`curvature` (cells, columns) is the diagonal of W."""
        count = slopes.shape[-1]
        entries = np.zeros((sum(self._sizes), count))
        for last, add in enumerate(self._sum_by_entry):
            entries += add @ arrays.flatten(slopes[: last + 1] * (slopes[last] * curvature))
        d, b, e = np.split(entries, np.cumsum(self._sizes)[:-1])

        n_groups, width = self.by_group.shape
        n_shared = len(self.shared)
        d = d.reshape(n_groups, width, width, count) + arrays.identity(width)
        e = e.reshape(n_shared, n_shared, count) + arrays.identity(n_shared)
        blocks = precision_factor(d)
        cross = arrays.solve_lower(blocks, b.reshape(n_groups, width, n_shared, count))
        cross = cross.reshape(n_groups * width, n_shared, count)
        shared = precision_factor(e - arrays.gram(arrays.transpose(cross)))
        is_nearly_singular = _is_tiny(blocks, d).any((0, 1)) | _is_tiny(shared, e).any(0)
        return Factor(blocks, cross, shared, np.asarray(is_nearly_singular))


def _is_tiny(factor: Array, matrix: Array) -> Array:
    """For each pivot."""
    return np.square(arrays.diagonal(factor)) < _LEAST_PIVOT * arrays.diagonal(matrix)
