"""Criteria of a Fisher information matrix, averaged over fixed prior draws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pymc_ace import arrays
from pymc_ace.arrays import Array, Design
from pymc_ace.doubts import MOST_INVALID
from pymc_ace.estimators.exchanges import MOST_TERMS, determinant_exchanges, trace_exchanges
from pymc_ace.expected_loss import Candidates, Exchanges, Linearisation, Sample, Sensitivity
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

    def precision(self, information: Array) -> Array:
        return information + (arrays.identity(len(self.ridge)) * self.ridge[:, None] + self.prior)

    def factorise(self, information: Array) -> tuple[Array, Array]:
        factor = arrays.cholesky(self.precision(information), floor=self.ridge)
        return factor, arrays.identity(len(self.ridge)) if self.targets is None else self.targets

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


def total_information(roots: Array, counts: Array | None = None) -> Array:
    roots = roots if counts is None else roots * np.sqrt(counts)[:, None, None, None]
    return arrays.gram(roots.swapaxes(0, 1).reshape(roots.shape[1], -1, roots.shape[-1]))


def _each_unit(roots: Array) -> Array:
    return np.einsum("uirn,ujrn->uijn", roots, roots)


def _stacked(roots: Array) -> Array:
    """(draws, parameters, units × terms)"""
    return roots.transpose(3, 1, 0, 2).reshape(roots.shape[3], roots.shape[1], -1)


def _squares(directions: Array, stack: Array, units: int) -> Array:
    """(draws, units): the squared length of each unit's roots along `directions`."""
    part = (directions @ stack).reshape(len(stack), directions.shape[1], units, -1)
    return np.einsum("nfur,nfur->nu", part, part)


def _valid_mean(values: Array) -> Array:
    """Over the first axis. It is NaN where more than a rare draw is invalid."""
    if np.isfinite(mean := values.mean(0)).all():
        return mean
    invalid = ~np.isfinite(values)
    rare = invalid.mean(0) <= MOST_INVALID
    return np.where(rare, np.where(invalid, 0, values).mean(0), np.nan)


class FisherSample(Sample):
    """`roots` gives the information's roots (units, parameters, terms, draws) at a setting."""

    def __init__(
        self, experiment: Experiment, roots: Callable[[Conditions], Array], criterion: Criterion
    ) -> None:
        self.experiment, self.roots, self.criterion = experiment, roots, criterion
        self._known: tuple[Conditions, Array] | None = None
        self._others: tuple[int, Array] | None = None
        self._update: Array | None = None
        self._counted: tuple[Candidates, Array] | None = None
        self._listed: tuple[Candidates, Array] | None = None
        self._screened: dict[bytes, Array] = {}

    def _distinct(self, design: Design) -> tuple[Array, Array | None]:
        """The roots of the different runs, and if there are replicates, which each run has."""
        conditions = self.experiment.conditions(design)
        if (found := self.experiment.replicates(conditions)) is None:
            return self.roots(conditions), None
        return self.roots(self.experiment.select(conditions, found[0])), found[1]

    def information(self, design: Design) -> Array:
        roots, labels = self._distinct(design)
        return total_information(roots, None if labels is None else np.bincount(labels))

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

    def screen(self, design: Design, run: int, versions: Candidates) -> Array | None:
        """By a rank-one update, which is exact for runs with one response and no spread."""
        experiment, criterion = self.experiment, self.criterion
        if not experiment.by_run:
            return None
        moved = experiment.select(experiment.conditions(design), *versions)
        key = experiment.run_table(moved, experiment.unused).tobytes()
        key += b"".join(v.tobytes() for n, v in design.items() if n not in versions.design)
        if key not in self._screened:  # every run is offered the same list
            if sum(stack.size for stack in self._screened.values()) > _MOST_KEPT:
                self._screened.clear()
            self._screened[key] = np.ascontiguousarray(_stacked(self.roots(moved)))
        stack, (roots, labels) = self._screened[key], self._distinct(design)
        labels = np.arange(len(roots)) if labels is None else labels
        others = total_information(roots, np.bincount(np.delete(labels, run), minlength=len(roots)))
        whitening = arrays.solve_lower(criterion.factorise(others)[0], arrays.identity(len(others)))
        leverage = _squares(whitening.transpose(2, 0, 1), stack, moved.n_runs)
        if criterion.kind == "determinant" and criterion.targets is None:
            return _valid_mean(-np.log1p(leverage))
        gain = _squares(criterion.descent(others).T, stack, moved.n_runs) / (1 + leverage)
        if criterion.kind == "determinant":
            return _valid_mean(np.log1p(-np.minimum(gain, 1 - 1e-15)))
        return _valid_mean(-gain)

    def exchanges(self, design: Design, listed: Candidates, room: int) -> Exchanges | None:
        experiment, criterion = self.experiment, self.criterion
        if criterion.kind == "largest" or not experiment.by_run:
            return None
        own, labels = self._distinct(design)
        if own.shape[2] > MOST_TERMS or len(listed.runs) * own[0].size > room:
            return None
        information = total_information(own, None if labels is None else np.bincount(labels))
        usable = np.isfinite(criterion.value(information))  # rare draws may be invalid
        if not usable.any():
            return None
        if self._listed is None or self._listed[0] is not listed:
            conditions = experiment.select(experiment.conditions(design), *listed)
            self._listed = listed, self.roots(conditions)
        draws = slice(None) if usable.all() else usable
        roots = self._listed[1][..., draws]
        precision = criterion.precision(information)[..., draws]
        targets = criterion.targets
        if targets is not None and targets.shape[-1] > 1:
            targets = targets[..., draws]
        if criterion.kind == "trace":
            return trace_exchanges(roots, precision, targets)
        return determinant_exchanges(roots, precision, targets)

    def _slopes(self, information: Array) -> Callable[[Array], Array]:
        """From units' roots to each draw's derivative (draws, units) in their counts."""
        descent = np.ascontiguousarray(np.nan_to_num(self.criterion.descent(information)).T)
        return lambda roots: -_squares(descent, _stacked(roots), len(roots))

    def by_counts(
        self, design: Design, runs: Candidates, counts: Array
    ) -> tuple[Array, Sensitivity]:
        experiment, conditions = self.experiment, self.experiment.conditions(design)
        if self._counted is None or self._counted[0] is not runs:
            self._counted = runs, self.roots(experiment.select(conditions, *runs))
        roots = self._counted[1]
        information = total_information(roots, counts)
        slopes = self._slopes(information)

        def sensitivity(candidates: Candidates) -> Array:
            same = candidates is runs
            return _valid_mean(
                slopes(roots if same else self.roots(experiment.select(conditions, *candidates)))
            )

        return self.criterion.value(information), sensitivity

    def linearise(self, design: Design) -> tuple[Array, Linearisation]:
        here = roots, labels = self._distinct(design)
        information = total_information(roots, None if labels is None else np.bincount(labels))
        slopes = self._slopes(information)

        def linear(moved: Design) -> Array:
            same = all(np.array_equal(moved[name], design[name]) for name in design)
            roots, labels = here if same else self._distinct(moved)
            units = np.nansum(slopes(roots), axis=0) / roots.shape[3]
            return units if labels is None else units[labels]

        return self.criterion.value(information), linear
