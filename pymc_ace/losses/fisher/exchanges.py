"""What an exchange of runs does to a criterion of the information (Fedorov 1972).

A run at the candidate i adds fᵢ fᵢᵀ to the information M. With dᵢⱼ = fᵢᵀ M⁻¹ fⱼ, moving it to j

    multiplies det M by  δ = (1 + dⱼⱼ)(1 − dᵢᵢ) + dᵢⱼ²,
    and adds to tr(J M⁻¹ Jᵀ)  [(1 + dⱼⱼ) φᵢᵢ − 2 dᵢⱼ φᵢⱼ − (1 − dᵢᵢ) φⱼⱼ] / δ,

where φᵢⱼ = fᵢᵀ M⁻¹ JᵀJ M⁻¹ fⱼ. So one product scores all j, and M⁻¹ follows by rank-one updates.
Where a run has several terms, such as a mean and a spread, f has a column for each, and d and φ
are small matrices. Both changes equal differences of `Criterion.value`.
"""

import numpy as np

from pymc_ace import arrays
from pymc_ace.arrays import Array, matmul, transpose
from pymc_ace.doubts import MOST_INVALID
from pymc_ace.expected_loss import Exchanges, SignedExchanges

MOST_TERMS = 4  # with more, the small matrices cost as much as the information's own


def _log_determinant(factor: Array) -> Array:
    return 2 * np.log(arrays.diagonal(factor)).sum(0)


def _trace(inverse_factor: Array, a: Array) -> Array:
    """tr(S⁻¹ A), from the inverse of the Cholesky factor of S."""
    return np.einsum("ijn,ijn->n", matmul(inverse_factor, a), inverse_factor)


class RankUpdates(Exchanges):
    """`roots` are the f (candidates, parameters, terms, draws), and `information` is M.

    With `targets`, which are Jᵀ (parameters, targets, draws), the criterion is the trace.
    Without them it is −log det M. Small matrices come as (terms, terms, draws × candidates).
    """

    def __init__(self, roots: Array, information: Array, targets: Array | None) -> None:
        self._count, _, self._terms, self._draws = roots.shape
        is_finite = np.asarray(np.isfinite(roots).all((1, 2)))
        self.is_valid = (~is_finite).mean(1) <= MOST_INVALID
        if not is_finite.all():
            roots = np.where(is_finite[:, None, None], roots, 0)
        # (terms, draws, candidates, parameters)
        self._roots = np.ascontiguousarray(roots.transpose(2, 3, 0, 1))
        self._information = information.transpose(2, 0, 1).copy()
        self._weights = None if targets is None else arrays.gram(targets).transpose(2, 0, 1)
        self._invert()

    def _invert(self) -> None:
        factor = arrays.inverse_factor(self._information.transpose(1, 2, 0)).transpose(2, 0, 1)
        self._inverse = factor.mT @ factor
        solved = self._roots @ self._inverse
        self._d = self._products(solved, self._roots)
        if self._weights is not None:
            self._phi = self._products(solved @ self._weights, solved)

    def _products(self, left: Array, right: Array) -> Array:
        return np.einsum("sncp,tncp->stnc", left, right).reshape(self._terms, self._terms, -1)

    def _with_all(self, columns: Array) -> Array:
        """fⱼᵀ `columns` (draws, parameters, terms), for every j."""
        return np.moveaxis(self._roots @ columns, -1, 1).reshape(self._terms, self._terms, -1)

    def _own(self, blocks: Array, candidate: int) -> Array:
        """One candidate's blocks, repeated for all."""
        return np.repeat(blocks[..., candidate :: self._count], self._count, axis=-1)

    def _root(self, candidate: int) -> Array:
        """(draws, parameters, terms)"""
        return self._roots[:, :, candidate].transpose(1, 2, 0)

    def _cross_phi(self, solved: Array) -> Array:
        return self._with_all(self._inverse @ (self._weights @ solved))

    def changes(self, source: int, amount: int) -> Array:
        changes = self._rank_one if self._terms == 1 else self._by_blocks
        mean = changes(source, amount).reshape(self._draws, self._count).mean(0)
        return np.where(self.is_valid & np.isfinite(mean), mean, np.inf)

    def _rank_one(self, source: int, amount: int) -> Array:
        """The formulas above, with each f scaled by the root of `amount`."""
        shape = self._draws, self._count
        solved = self._inverse @ self._root(source)
        d_ij = self._with_all(amount * solved).reshape(shape)
        added = 1 + amount * self._d.reshape(shape)
        left = 2 - added[:, [source]]
        delta = added * left + d_ij**2
        if self._weights is None:
            return -np.log(delta)
        phi = self._phi.reshape(shape)
        phi_ij = self._cross_phi(solved).reshape(shape)
        change = amount * (added * phi[:, [source]] - 2 * d_ij * phi_ij - left * phi) / delta
        return np.where(delta > 0, change, np.inf)

    def _by_blocks(self, source: int, amount: int) -> Array:
        # The runs are added before they are taken away, as M may be singular without them.
        unit = arrays.identity(self._terms) / amount
        solved = self._inverse @ self._root(source)
        added = arrays.inverse_factor(unit + self._d)
        whitened = matmul(added, self._with_all(solved))
        left = unit - self._own(self._d, source) + matmul(transpose(whitened), whitened)
        if self._weights is None:
            change = _log_determinant(added) - _log_determinant(arrays.cholesky(left))
            return change - 2 * self._terms * np.log(amount)
        slope = matmul(transpose(added), whitened)
        cross = matmul(transpose(slope), self._cross_phi(solved))
        phi = self._own(self._phi, source) - cross - transpose(cross)
        phi += matmul(transpose(slope), matmul(self._phi, slope))
        return _trace(arrays.inverse_factor(left), phi) - _trace(added, self._phi)

    def move(self, source: int, destination: int, amount: int) -> None:
        # An update that mends a nearly singular M would cancel most of the digits of M⁻¹.
        is_drastic = amount * self._d[..., destination :: self._count].max() > 1e4
        for candidate, count in ((destination, amount), (source, -amount)):
            root = self._root(candidate)
            self._information += count * root @ root.mT
            if not is_drastic:
                self._update(root, count)
        if is_drastic:
            self._invert()

    def _update(self, root: Array, count: int) -> None:
        """By Woodbury's identity, after `count` more runs with this root."""
        solved = self._inverse @ root
        scaled = solved @ np.linalg.inv(np.eye(self._terms) / count + root.mT @ solved)
        slope = self._with_all(scaled)
        if self._weights is not None:
            own = np.repeat((solved.mT @ self._weights @ solved).T, self._count, axis=-1)
            cross = matmul(slope, transpose(self._cross_phi(solved)))
            self._phi += matmul(slope, matmul(own, transpose(slope))) - cross - transpose(cross)
        self._d -= matmul(slope, transpose(self._with_all(solved)))
        self._inverse -= scaled @ solved.mT


def trace_exchanges(roots: Array, information: Array, targets: Array | None) -> Exchanges:
    """For A and V. Without `targets`, J is the identity."""
    unit = arrays.identity(len(information))
    return RankUpdates(roots, information, unit if targets is None else targets)


def determinant_exchanges(roots: Array, information: Array, targets: Array | None) -> Exchanges:
    """For D. Up to a constant, det(J M⁻¹ Jᵀ) = det(Nᵀ M N) / det M, where J N = 0."""
    whole = RankUpdates(roots, information, None)
    if targets is None or targets.shape[1] == len(targets):
        return whole
    basis = np.linalg.qr(targets.transpose(2, 0, 1), mode="complete").Q.transpose(1, 2, 0)
    null = basis[:, targets.shape[1] :]
    nuisance_information = matmul(transpose(null), matmul(information, null))
    nuisance = RankUpdates(matmul(transpose(null), roots), nuisance_information, None)
    return SignedExchanges([(1, whole), (-1, nuisance)])
