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


def log_determinant(factor: Array) -> Array:
    """log det(L Lᵀ), from a triangular L (..., size, size, draws)."""
    return 2 * np.log(arrays.diagonal(factor)).sum(-2)


def _trace(inverse_factor: Array, a: Array) -> Array:
    """tr(S⁻¹ A), from the inverse of the Cholesky factor of S."""
    return np.einsum("ijn,ijn->n", matmul(inverse_factor, a), inverse_factor)


class RankUpdates(Exchanges):
    """`roots` are the f (candidates, parameters, terms, draws), and `information` is M.

    With `targets`, which are Jᵀ (parameters, targets, draws), the criterion is the trace.
    Without them it is −log det M. Small matrices come as (terms, terms, draws × candidates).
    """

    def __init__(self, roots: Array, information: Array, targets: Array | None) -> None:
        self._n_candidates, _, self._terms, self._draws = roots.shape
        is_finite = np.asarray(np.isfinite(roots).all((1, 2)))
        self.is_valid = (~is_finite).mean(1) <= MOST_INVALID
        if not is_finite.all():
            roots = np.where(is_finite[:, None, None], roots, 0)
        # (terms, draws, candidates, parameters)
        self._roots = np.ascontiguousarray(roots.transpose(2, 3, 0, 1))
        # M, M⁻¹ and JᵀJ are (draws, parameters, parameters).
        self._information = information.transpose(2, 0, 1).copy()
        self._target_gram = None if targets is None else arrays.gram(targets).transpose(2, 0, 1)
        self._invert()

    def _invert(self) -> None:
        """Work out M⁻¹ afresh, and dⱼⱼ and φⱼⱼ for every j."""
        factor = arrays.inverse_factor(self._information.transpose(1, 2, 0)).transpose(2, 0, 1)
        self._inverse = factor.mT @ factor
        solved = self._roots @ self._inverse
        self._d = self._products(solved, self._roots)
        if self._target_gram is not None:
            self._phi = self._products(solved @ self._target_gram, solved)

    def _products(self, left: Array, right: Array) -> Array:
        return np.einsum("sncp,tncp->stnc", left, right).reshape(self._terms, self._terms, -1)

    def _with_all(self, columns: Array) -> Array:
        """fⱼᵀ `columns` (draws, parameters, terms), for every j."""
        return np.moveaxis(self._roots @ columns, -1, 1).reshape(self._terms, self._terms, -1)

    def _repeated(self, blocks: Array, candidate: int) -> Array:
        """One candidate's blocks, repeated for all."""
        return np.repeat(blocks[..., candidate :: self._n_candidates], self._n_candidates, axis=-1)

    def _root(self, candidate: int) -> Array:
        """Its f (draws, parameters, terms)."""
        return self._roots[:, :, candidate].transpose(1, 2, 0)

    def _cross_phi(self, solved: Array) -> Array:
        """φⱼᵢ for every j, from `solved`, which is M⁻¹ fᵢ."""
        return self._with_all(self._inverse @ (self._target_gram @ solved))

    def changes(self, source: int, amount: int) -> Array:
        if self._terms == 1:
            changes = self._rank_one(source, amount)
        else:
            changes = self._by_blocks(source, amount)
        mean = changes.reshape(self._draws, self._n_candidates).mean(0)
        return np.where(self.is_valid & np.isfinite(mean), mean, np.inf)

    def _rank_one(self, source: int, amount: int) -> Array:
        """The formulas above, with each f scaled by the root of `amount`."""
        shape = self._draws, self._n_candidates
        solved = self._inverse @ self._root(source)
        d_ij = self._with_all(amount * solved).reshape(shape)
        added = 1 + amount * self._d.reshape(shape)  # 1 + dⱼⱼ
        removed = 2 - added[:, [source]]  # 1 − dᵢᵢ
        delta = added * removed + d_ij**2
        if self._target_gram is None:
            return -np.log(delta)
        phi_jj = self._phi.reshape(shape)
        phi_ii = phi_jj[:, [source]]
        phi_ij = self._cross_phi(solved).reshape(shape)
        change = amount * (added * phi_ii - 2 * d_ij * phi_ij - removed * phi_jj) / delta
        return np.where(delta > 0, change, np.inf)

    def _by_blocks(self, source: int, amount: int) -> Array:
        """Runs are added at j before they leave i, as M may be singular without them.

        For a runs, with A = I / a + dⱼⱼ and R = I / a − dᵢᵢ + dᵢⱼ A⁻¹ dⱼᵢ, det M is multiplied by
        det(a A) det(a R), and the trace gains tr(R⁻¹ φ'ᵢᵢ) − tr(A⁻¹ φⱼⱼ). φ' is φ after the adding.
        """
        unit = arrays.identity(self._terms) / amount
        solved = self._inverse @ self._root(source)
        added = arrays.inverse_factor(unit + self._d)  # of A
        whitened = matmul(added, self._with_all(solved))
        removed = unit - self._repeated(self._d, source) + matmul(transpose(whitened), whitened)
        if self._target_gram is None:
            change = log_determinant(added) - log_determinant(arrays.cholesky(removed))
            return change - 2 * self._terms * np.log(amount)
        slope = matmul(transpose(added), whitened)  # A⁻¹ dⱼᵢ
        cross = matmul(transpose(slope), self._cross_phi(solved))
        phi_after = self._repeated(self._phi, source) - cross - transpose(cross)
        phi_after += matmul(transpose(slope), matmul(self._phi, slope))
        return _trace(arrays.inverse_factor(removed), phi_after) - _trace(added, self._phi)

    def move(self, source: int, destination: int, amount: int) -> None:
        # An update that mends a nearly singular M would cancel most of the digits of M⁻¹.
        leverage = amount * self._d[..., destination :: self._n_candidates].max()
        is_drastic = leverage > 1e4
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
        if self._target_gram is not None:
            phi_ii = (solved.mT @ self._target_gram @ solved).T
            phi_ii = np.repeat(phi_ii, self._n_candidates, axis=-1)
            cross = matmul(slope, transpose(self._cross_phi(solved)))
            self._phi += matmul(slope, matmul(phi_ii, transpose(slope))) - cross - transpose(cross)
        self._d -= matmul(slope, transpose(self._with_all(solved)))
        self._inverse -= scaled @ solved.mT


def trace_exchanges(roots: Array, information: Array, targets: Array | None) -> Exchanges:
    """For A and V. Without `targets`, J is the identity."""
    if targets is None:
        targets = arrays.identity(len(information))
    return RankUpdates(roots, information, targets)


def determinant_exchanges(roots: Array, information: Array, targets: Array | None) -> Exchanges:
    """For D. Up to a constant, det(J M⁻¹ Jᵀ) = det(Nᵀ M N) / det M, where J N = 0."""
    whole = RankUpdates(roots, information, targets=None)
    if targets is None or targets.shape[1] == len(targets):
        return whole
    basis = np.linalg.qr(targets.transpose(2, 0, 1), mode="complete").Q.transpose(1, 2, 0)
    null = basis[:, targets.shape[1] :]
    nuisance_information = matmul(transpose(null), matmul(information, null))
    nuisance = RankUpdates(matmul(transpose(null), roots), nuisance_information, targets=None)
    return SignedExchanges([(1, whole), (-1, nuisance)])
