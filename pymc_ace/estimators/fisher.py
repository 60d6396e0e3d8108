"""Criteria of a Fisher information matrix, averaged over fixed prior draws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pymc_ace import arrays
from pymc_ace.arrays import Array, Design
from pymc_ace.expected_loss import Candidates, Linearisation, Sample
from pymc_ace.model.experiment import Conditions, Experiment

Kind = Literal["determinant", "trace", "largest"]

_MOST_KEPT = 2**25  # array elements, for the information in each run


@dataclass(frozen=True)
class Criterion:
    """A summary of the covariance J M⁻¹ Jᵀ, where `targets` is Jᵀ (parameters, targets, draws).

    `ridge` (parameters, draws) is added to the diagonal of M, and a `prior` precision to M.
    """

    kind: Kind
    targets: Array | None
    ridge: Array
    prior: Array | float = 0.0

    def factorise(self, information: Array) -> tuple[Array, Array]:
        unit = arrays.identity(len(self.ridge))
        factor = arrays.cholesky(
            information + (unit * self.ridge[:, None] + self.prior), floor=self.ridge
        )
        return factor, unit if self.targets is None else self.targets

    def value(self, information: Array) -> Array:
        factor, targets = self.factorise(information)
        if self.kind == "determinant" and self.targets is None:
            return -2 * np.log(arrays.diagonal(factor)).sum(-2)
        root = arrays.solve_lower(factor, targets)
        if self.kind == "trace":
            return np.square(root).sum((-3, -2))
        covariance = arrays.matmul(arrays.transpose(root), root)
        if self.kind == "determinant":
            floor = 1e-15 * arrays.diagonal(covariance)
            return 2 * np.log(arrays.diagonal(arrays.cholesky(covariance, floor))).sum(-2)
        stack = np.moveaxis(covariance, -1, -3)
        valid = np.isfinite(stack).all((-2, -1))
        return np.where(valid, np.linalg.eigvalsh(np.nan_to_num(stack))[..., -1], np.nan)

    def descent(self, information: Array) -> Array:
        """U, such that the derivative of `value` in M is -U Uᵀ."""
        factor, targets = self.factorise(information)
        root = arrays.solve_lower(factor, targets)
        if self.kind == "largest":
            covariance = np.nan_to_num(arrays.gram(arrays.transpose(root)).transpose(2, 0, 1))
            root = arrays.matmul(root, np.linalg.eigh(covariance)[1][:, :, -1].T[:, None])
        elif self.kind == "determinant" and self.targets is None:
            root = arrays.identity(len(factor))
        elif self.kind == "determinant":
            inner = arrays.cholesky(arrays.gram(arrays.transpose(root)))
            root = arrays.transpose(arrays.solve_lower(inner, arrays.transpose(root)))
        return arrays.solve_upper(arrays.transpose(factor), root)


def fewer_targets(targets: Array) -> Array:
    """For a trace, any square root of JᵀJ serves, and needs no more columns than parameters."""
    if targets.shape[1] <= len(targets):
        return targets
    return np.asarray(np.linalg.qr(np.nan_to_num(targets).T, mode="r")).T


def total_information(roots: Array) -> Array:
    return arrays.gram(roots.swapaxes(0, 1).reshape(roots.shape[1], -1, roots.shape[-1]))


def _each_unit(roots: Array) -> Array:
    return np.einsum("uirn,ujrn->uijn", roots, roots)


class FisherSample(Sample):
    """`roots` gives the information's roots (units, parameters, terms, draws) at a setting."""

    def __init__(
        self, experiment: Experiment, roots: Callable[[Conditions], Array], criterion: Criterion
    ) -> None:
        self.experiment, self.roots, self.criterion = experiment, roots, criterion
        self._known: tuple[Conditions, Array] | None = None
        self._others: tuple[int, Array] | None = None
        self._update: Array | None = None

    def information(self, design: Design) -> Array:
        return total_information(self.roots(self.experiment.conditions(design)))

    def losses(self, design: Design) -> Array:
        return self.criterion.value(self.information(design))

    def _without(self, conditions: Conditions, run: int) -> Array:
        """The information in all runs but one. Only the runs that changed are worked out anew."""
        experiment = self.experiment
        changed = self._known and experiment.changed_runs(self._known[0], conditions)
        if self._known is None or changed is None:
            self._known, self._others = (conditions, _each_unit(self.roots(conditions))), None
        elif self._others is None or self._others[0] != run or (changed != run).any():
            if len(changed):
                self._known[1][changed] = _each_unit(
                    self.roots(experiment.select(conditions, changed))
                )
            self._known, self._others = (conditions, self._known[1]), None
        if self._others is None:
            each = self._known[1]
            self._others, self._update = (run, each[:run].sum(0) + each[run + 1 :].sum(0)), None
        return self._others[1]

    def run_losses(self, design: Design, run: int, versions: Candidates) -> Array | None:
        experiment, conditions = self.experiment, self.experiment.conditions(design)
        size, draws = self.criterion.ridge.shape
        if not experiment.by_run or experiment.n_runs * size**2 * draws > _MOST_KEPT:
            return None
        roots = self.roots(experiment.select(conditions, *versions))
        others = self._without(conditions, run)
        if (
            roots.shape[2] > 1
            or self.criterion.kind != "determinant"
            or self.criterion.targets is not None
        ):
            return self.criterion.value(others + _each_unit(roots))
        # det(M + r rᵀ) = det(M) (1 + rᵀ M⁻¹ r)
        if self._update is None:
            inverse = arrays.solve_lower(*self.criterion.factorise(others))
            self._update = np.ascontiguousarray(inverse.transpose(2, 0, 1))
        whitened = self._update @ np.ascontiguousarray(roots[:, :, 0].T)
        return -np.log1p(np.einsum("npq,npq->qn", whitened, whitened))

    def linearise(self, design: Design) -> tuple[Array, Linearisation]:
        roots = self.roots(self.experiment.conditions(design))
        information = total_information(roots)
        descent = np.nan_to_num(self.criterion.descent(information).transpose(2, 0, 1))

        def projected(roots: Array) -> Array:
            """(draws, targets, units, terms)"""
            units, size, _, draws = roots.shape
            stack = roots.transpose(3, 1, 0, 2).reshape(draws, size, -1)
            return (descent.swapaxes(1, 2) @ stack).reshape(draws, descent.shape[2], units, -1)

        def linear(moved: Design) -> Array:
            same = all(np.array_equal(moved[name], design[name]) for name in design)
            part = projected(roots if same else self.roots(self.experiment.conditions(moved)))
            return -np.nansum(np.einsum("nfur,nfur->nu", part, part), axis=0) / len(part)

        return self.criterion.value(information), linear
