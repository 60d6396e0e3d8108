"""Array types, and linear algebra on stacks of matrices whose last axis counts the draws.

With the draws last, each NumPy call runs one long inner loop. For the small matrices of a design
problem that is several times as fast as LAPACK matrix by matrix, and one bad matrix raises nothing.
A few large matrices do go to LAPACK.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

Array = NDArray[Any]
Design = dict[str, Array]


# From this many rows, a matrix goes to LAPACK, provided that there are no more draws than rows.
_LAPACK_ROWS = 32
# From this many elements in each root, R Rᵀ goes to BLAS, which needs two transposed copies.
_BLAS_ELEMENTS = 100


def matmul(a: Array, b: Array) -> Array:
    """Product of (..., i, k, draws) and (..., k, j, draws)."""
    if a.ndim == b.ndim == 3:  # a matrix that all draws share takes one call of BLAS
        if a.shape[-1] == 1:
            return (a[..., 0] @ b.reshape(len(b), -1)).reshape(len(a), *b.shape[1:])
        if b.shape[-1] == 1:
            return b[..., 0].T @ a
    if a.shape[-2] != b.shape[-3]:
        raise ValueError(f"shapes {a.shape[:-1]} and {b.shape[:-1]} cannot be multiplied")
    return np.einsum("...ikn,...kjn->...ijn", a, b)


def transpose(a: Array) -> Array:
    """(..., i, j, draws) to (..., j, i, draws)."""
    return a.swapaxes(-2, -3)


def gram(roots: Array) -> Array:
    """R Rᵀ for roots of shape (size, terms, draws)."""
    if roots.shape[0] * roots.shape[1] < _BLAS_ELEMENTS:
        return np.einsum("ikn,jkn->ijn", roots, roots)
    stack = np.ascontiguousarray(roots.transpose(2, 0, 1))
    return np.ascontiguousarray((stack @ stack.transpose(0, 2, 1)).transpose(1, 2, 0))


def _suits_lapack(a: Array) -> bool:
    return a.ndim == 3 and len(a) >= max(_LAPACK_ROWS, a.shape[-1])


def cholesky(a: Array, floor: Array | None = None) -> Array:
    """The lower factor L of `a` (..., size, size, draws), column by column.

        Lᵢⱼ = cᵢ / √cⱼ,   where cᵢ = aᵢⱼ − Σₖ Lᵢₖ Lⱼₖ over k < j

    It is NaN where `a` is indefinite, unless the pivots cⱼ have a `floor` (..., size, draws).
    """
    if _suits_lapack(a):
        with suppress(np.linalg.LinAlgError):
            factor = np.linalg.cholesky(a.transpose(2, 0, 1)).transpose(1, 2, 0)
            if floor is None or (diagonal(factor) ** 2 >= floor).all():
                return factor
    factor = np.zeros(a.shape)
    for j in range(a.shape[-2]):
        known = np.einsum("...ikn,...kn->...in", factor[..., j:, :j, :], factor[..., j, :j, :])
        column = a[..., j:, j, :] - known
        if floor is not None:
            column[..., 0, :] = np.maximum(column[..., 0, :], floor[..., j, :])
        factor[..., j:, j, :] = column / np.sqrt(column[..., :1, :])
    return factor


def solve_lower(factor: Array, b: Array) -> Array:
    """Solve (..., i, i, draws) lower triangular systems for (..., i, j, draws)."""
    x: Array = np.empty(np.broadcast_shapes((*factor.shape[:-2], 1, factor.shape[-1]), b.shape))
    if x.ndim == 3 and x.size and factor.shape[-1] == x.shape[-1] and _suits_lapack(factor):
        columns = np.broadcast_to(b, x.shape)
        for n in range(x.shape[-1]):
            x[..., n] = linalg.blas.dtrsm(1.0, factor[..., n], columns[..., n], lower=True)
        return x
    for i in range(b.shape[-3]):
        known = np.einsum("...kn,...kjn->...jn", factor[..., i, :i, :], x[..., :i, :, :])
        x[..., i, :, :] = (b[..., i, :, :] - known) / factor[..., i, i, None, :]
    return x


def solve_upper(factor: Array, b: Array) -> Array:
    """As `solve_lower`. An upper triangle, read backwards, is a lower one."""
    return solve_lower(factor[..., ::-1, ::-1, :], b[..., ::-1, :, :])[..., ::-1, :, :]


def inverse_factor(a: Array) -> Array:
    """L⁻¹, where L Lᵀ is `a` (..., size, size, draws)."""
    factor = cholesky(a)
    if _suits_lapack(a):
        return solve_lower(factor, identity(len(a)))
    inverse = np.zeros(a.shape)
    for i in range(a.shape[-2]):
        row = np.einsum("...kn,...kjn->...jn", factor[..., i, :i, :], inverse[..., :i, :i, :])
        inverse[..., i, i, :] = 1 / factor[..., i, i, :]
        inverse[..., i, :i, :] = -row * inverse[..., i, i, None, :]
    return inverse


def expm(a: Array) -> Array:
    """The matrix exponential of `a` (..., size, size, draws), by scaling and squaring.

        exp(A) = exp(A / 2ˢ)^(2ˢ)

    Each draw has its own s, which brings its norm to 1/4 or less. Twelve terms of the Taylor series
    are then exact to double precision.
    """
    n_terms = 12
    norms = np.abs(a).sum(-2).max(-2)[..., None, None, :]
    halvings = np.ceil(np.log2(np.clip(np.nan_to_num(norms), 0.25, 1e18))) + 2
    scaled = a / 2**halvings
    unit = identity(a.shape[-2])
    # This is exp − I, since the identity would swamp the small rates of a stiff system.
    expm1 = scaled / n_terms
    for k in range(n_terms - 1, 0, -1):
        expm1 = matmul(scaled, unit + expm1) / k
    for k in range(int(halvings.max())):
        squared = 2 * expm1 + matmul(expm1, expm1)  # (I + E)² − I
        expm1 = np.where(k < halvings, squared, expm1)
    return unit + expm1


def diagonal(a: Array) -> Array:
    """(..., size, size, draws) to a view (..., size, draws)."""
    return np.einsum("...iin->...in", a)


def identity(size: int) -> Array:
    """(size, size, 1): one matrix for all draws."""
    return np.eye(size)[..., None]


def flatten(a: Array, draws: int | None = None) -> Array:
    """One row for each element, one column for each draw."""
    rows = a.reshape(-1, a.shape[-1])
    return rows if draws is None else np.broadcast_to(rows, (len(rows), draws))


def as_rows(a: Array, axis: int) -> Array:
    """A row for each entry along `axis`, such as each run."""
    return np.moveaxis(a, axis, 0).reshape(a.shape[axis], -1)


def keep_freed_memory() -> None:
    """Have glibc reuse freed arrays, where it would return each to the system and fault it in anew.

    It adapts its threshold to the largest block freed so far, up to 32 MB. This saves up to a third
    of a search's time, and does nothing elsewhere.
    """
    np.empty(31 * 2**20, np.uint8)


def label_rows(rows: Array) -> tuple[Array, Array]:
    """The index of the first row in each set of equal rows, and the number of each row's set.

    It is quicker than `np.unique` along an axis.
    """
    order = np.lexsort(rows.T) if rows.shape[1] else np.arange(len(rows))
    is_new = np.ones(len(rows), bool)
    is_new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(1)
    labels = np.empty(len(rows), int)
    labels[order] = np.cumsum(is_new) - 1
    return order[is_new], labels


def ranks_among_equals(labels: Array) -> Array:
    """For each element, how many earlier ones have the same label."""
    order = np.argsort(labels, kind="stable")
    ranks = np.empty(len(labels), int)
    ranks[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return ranks
