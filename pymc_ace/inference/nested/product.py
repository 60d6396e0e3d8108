"""The likelihoods of a shared inner sample, as a matrix product that is taken in tiles.

In an exponential family with statistics T, natural parameters η and log partition A,

    log p(yₖ | ψⱼ) = Σ_units [ T(yₖ) · η(ψⱼ) − A(ψⱼ) ] + a constant for each k.

So all the log weights are one product of an (experiments, terms) and a (terms, inner draws) matrix.
A unit is a run if the runs are independent, and otherwise the whole experiment.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.scoring.posteriors import IMPOSSIBLE

_TILE = 2**17  # elements, so that a tile's arrays stay in the processor's cache
_SINGLE_PRECISION_LIMIT = 3e4  # log-likelihood terms up to this size keep an error near 0.002


@dataclass(frozen=True)
class ProductForm:
    """log p(yₖ | ψⱼ) − log p(yₖ | ψₖ) = Σ_units Σ_terms outer[u, t, k] inner[u, t, j].

    The kth data set's likelihoods are measured from that of the kth draw, or of k modulo their
    number. Both factors are centred, as large counts would otherwise cancel. Their terms are:

        outer    T(yₖ) − T̄    1                      minus the kth draw's sum
        inner    η(ψⱼ)        T̄ · η(ψⱼ) − A(ψⱼ)      1
    """

    outer: Array  # (units, terms, experiments)
    inner: Array  # (units, terms, inner draws)
    statistic_centre: Array  # T̄, and the −1 that multiplies A
    invalid_outer: Array  # (units, experiments)
    invalid_inner: Array  # (units, inner draws)

    def matrices(self, units: slice | Array = slice(None)) -> tuple[Array, Array]:
        """(experiments, terms) and (terms, inner draws), in the least precision that is safe."""
        outer = self.outer[units]
        inner = self.inner[units]
        if len(outer) == 1:
            left = outer[0]
            right = inner[0]
        else:
            # The last two terms of each unit have a factor of 1, so the units can share them.
            left = np.array([*stacked(outer[:, :-2]), outer[0, -2], outer[:, -1].sum(0)])
            right = np.array([*stacked(inner[:, :-2]), inner[:, -2].sum(0), inner[0, -1]])
        magnitude = np.abs(left).max(1) @ np.abs(right).max(1)
        dtype = np.float32 if magnitude < _SINGLE_PRECISION_LIMIT else np.float64
        return np.ascontiguousarray(left.T, dtype), right.astype(dtype)

    def tiles(self) -> Iterator[tuple[slice, Array]]:
        """A few data sets at a time, and their log weights (data sets, inner draws)."""
        left, right = self.matrices()
        invalid = np.flatnonzero(self.invalid_inner.any(0))
        for rows in row_tiles(len(left), right.shape[1]):
            log_weights = left[rows] @ right
            log_weights[:, invalid] = IMPOSSIBLE
            yield rows, log_weights

    def update(self, units: Array, fresh: "ProductForm") -> None:
        """Overwrite the factors of some units."""
        self.outer[units] = fresh.outer
        self.inner[units] = fresh.inner
        self.invalid_outer[units] = fresh.invalid_outer
        self.invalid_inner[units] = fresh.invalid_inner


def row_tiles(outer: int, inner: int) -> list[slice]:
    rows = max(_TILE // inner, 32)
    return [slice(first, first + rows) for first in range(0, outer, rows)]


def stacked(array: Array) -> Array:
    """From (units, terms, draws) to (units × terms, draws)."""
    return array.reshape(-1, array.shape[-1])


def _without_invalid(array: Array) -> tuple[Array, Array]:
    """`array` with each unit's invalid draws replaced by a valid one, and where they were."""
    invalid = ~np.isfinite(array.sum(1))
    if invalid.any():
        stand_in = np.take_along_axis(array, invalid.argmin(1)[:, None, None], axis=2)
        array = np.nan_to_num(np.where(invalid[:, None], stand_in, array), posinf=0, neginf=0)
    return array, invalid


def product_form(statistics: Array, natural: Array) -> ProductForm:
    """From (T, −1) and (η, A), each (units, terms, draws)."""
    statistics, invalid_outer = _without_invalid(statistics)
    natural, invalid_inner = _without_invalid(natural)
    reference = np.arange(statistics.shape[2]) % natural.shape[2]

    centre = statistics.mean(2, keepdims=True)
    at_centre = (centre * natural).sum(1, keepdims=True)
    outer = statistics - centre
    outer[:, -1] = 1
    inner = np.concatenate([natural[:, :-1], at_centre], axis=1)
    inner -= inner.mean(2, keepdims=True)
    at_reference = np.einsum("ukb,ukb->ub", outer, inner[:, :, reference])[:, None]
    return ProductForm(
        outer=np.concatenate([outer, -at_reference], axis=1),
        inner=np.concatenate([inner, np.ones_like(at_centre)], axis=1),
        statistic_centre=centre,
        invalid_outer=invalid_outer | invalid_inner[:, reference],
        invalid_inner=invalid_inner,
    )
