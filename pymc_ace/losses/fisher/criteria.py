"""Criteria of a Fisher information matrix M, averaged over fixed prior draws.

    determinant: log det C,    trace: tr C,    largest: λ_max(C),    where C = J M⁻¹ Jᵀ

J is the Jacobian of the quantities of interest. M = Σ r rᵀ is kept as its roots r, in an array
(units, parameters, terms, draws). A unit is a run if the runs are independent, and otherwise the
whole experiment.

`FisherSample.losses` is the plain form. Its other methods are a search's fast forms of it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_ace import arrays
from pymc_ace.arrays import Array, Design
from pymc_ace.doubts import MOST_INVALID
from pymc_ace.expected_loss import Candidates, Exchanges, Linearisation, Sample, Sensitivity
from pymc_ace.losses.fisher.exchanges import (
    MOST_TERMS,
    determinant_exchanges,
    log_determinant,
    trace_exchanges,
)
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.scoring.means import Kind

_MOST_KEPT = 2**25  # array elements (256 MB)
_LARGE = 2**25  # elements in all the runs' information, beyond which only their total is kept
_MOST_CHANGED = 0.25  # of the runs; beyond it, their total is summed afresh


@dataclass(frozen=True)
class Criterion:
    """A summary of the covariance J M⁻¹ Jᵀ, where `targets` is Jᵀ (parameters, targets, draws).

    `ridge` (parameters, draws) is added to the diagonal of M, and a `prior` precision to M.
    """

    kind: Kind
    targets: Array | None
    ridge: Array
    prior: Array | None = None

    @property
    def is_whole_determinant(self) -> bool:
        """Whether it is simply −log det M."""
        return self.kind == "determinant" and self.targets is None

    def precision(self, information: Array) -> Array:
        added = arrays.identity(len(self.ridge)) * self.ridge[:, None]
        if self.prior is not None:
            added = added + self.prior
        return information + added

    def factorise(self, information: Array) -> tuple[Array, Array]:
        """L, the Cholesky factor of the precision, and Jᵀ."""
        factor = arrays.cholesky(self.precision(information), floor=self.ridge)
        targets = arrays.identity(len(self.ridge)) if self.targets is None else self.targets
        return factor, targets

    def value(self, information: Array) -> Array:
        """(..., draws), from M (..., parameters, parameters, draws)."""
        factor, targets = self.factorise(information)
        if self.is_whole_determinant:
            return -log_determinant(factor)
        root = arrays.solve_lower(factor, targets)  # W = L⁻¹ Jᵀ, so that C = Wᵀ W
        if self.kind == "trace":
            return np.square(root).sum((-3, -2))
        return self._summary(arrays.matmul(arrays.transpose(root), root))

    def _summary(self, covariance: Array) -> Array:
        if self.kind == "determinant":
            floor = 1e-15 * arrays.diagonal(covariance)
            return log_determinant(arrays.cholesky(covariance, floor))
        by_draw = np.moveaxis(covariance, -1, -3)
        is_valid = np.isfinite(by_draw).all((-2, -1))
        largest = np.linalg.eigvalsh(np.nan_to_num(by_draw))[..., -1]
        return np.where(is_valid, largest, np.nan)

    def value_with(self, information: Array, roots: Array) -> Array:
        """(candidates, draws): `value` of M + r rᵀ, for r (candidates, parameters, terms, draws).

        By Woodbury's identity, with w = L⁻¹ r and S = I + wᵀ w, det M is multiplied by det S, and C
        falls by Wᵀ w S⁻¹ wᵀ W. So one factorisation serves all the candidates.
        """
        count, size, terms, draws = roots.shape
        factor, targets = self.factorise(information)
        w = arrays.solve_lower(factor, roots.swapaxes(0, 1).reshape(size, -1, draws))
        w = w.reshape(size, count, terms, draws).swapaxes(0, 1)
        s_factor = arrays.cholesky(arrays.identity(terms) + arrays.matmul(arrays.transpose(w), w))
        if self.is_whole_determinant:
            return -log_determinant(factor) - log_determinant(s_factor)
        root = arrays.solve_lower(factor, targets)
        fall = arrays.solve_lower(s_factor, arrays.matmul(arrays.transpose(w), root))
        if self.kind == "trace":
            return np.square(root).sum((0, 1)) - np.square(fall).sum((1, 2))
        covariance = arrays.gram(arrays.transpose(root))
        return self._summary(covariance - arrays.matmul(arrays.transpose(fall), fall))

    def descent(self, information: Array) -> Array:
        """U (parameters, columns, draws), such that the derivative of `value` in M is −U Uᵀ.

        U = M⁻¹ Jᵀ A. For the trace A is I, for the determinant a root of C⁻¹, and for the largest
        eigenvalue its eigenvector.
        """
        factor, targets = self.factorise(information)
        upper = arrays.transpose(factor)
        if self.is_whole_determinant:
            return arrays.solve_upper(upper, arrays.identity(len(factor)))
        root = arrays.solve_lower(factor, targets)
        if self.kind == "trace":
            return arrays.solve_upper(upper, root)
        covariance = arrays.gram(arrays.transpose(root))
        if self.kind == "determinant":
            whitened = arrays.solve_lower(arrays.cholesky(covariance), arrays.transpose(root))
            return arrays.solve_upper(upper, arrays.transpose(whitened))
        eigenvectors = np.linalg.eigh(np.nan_to_num(covariance.transpose(2, 0, 1))).eigenvectors
        leading = eigenvectors[:, :, -1].T[:, None]  # (targets, 1, draws)
        return arrays.solve_upper(upper, arrays.matmul(root, leading))


def fewer_targets(targets: Array) -> Array:
    """A root of JᵀJ with no more columns than parameters. It gives the same trace and λ_max."""
    if targets.shape[1] <= len(targets):
        return targets
    return np.asarray(np.linalg.qr(np.nan_to_num(targets).T, mode="r")).T


def total_information(roots: Array, counts: Array | None = None) -> Array:
    """M (parameters, parameters, draws), with each unit made `counts` times."""
    if counts is not None:
        roots = roots * np.sqrt(counts)[:, None, None, None]
    return arrays.gram(roots.swapaxes(0, 1).reshape(roots.shape[1], -1, roots.shape[-1]))


def _information_by_unit(roots: Array) -> Array:
    """(units, parameters, parameters, draws)"""
    return np.einsum("uirn,ujrn->uijn", roots, roots)


def _stacked(roots: Array) -> Array:
    """(draws, parameters, units × terms)"""
    return roots.transpose(3, 1, 0, 2).reshape(roots.shape[3], roots.shape[1], -1)


def _squared_lengths(matrix: Array, stack: Array, units: int) -> Array:
    """|A r|² (draws, units), from A (draws, rows, parameters) and `_stacked` roots."""
    part = (matrix @ stack).reshape(len(stack), matrix.shape[1], units, -1)
    return np.einsum("nfur,nfur->nu", part, part)


def _valid_mean(values: Array) -> Array:
    """Over the first axis. It is NaN where more than a rare draw is invalid."""
    mean = values.mean(0)
    if np.isfinite(mean).all():
        return mean
    invalid = ~np.isfinite(values)
    is_rare = invalid.mean(0) <= MOST_INVALID
    mean = np.where(invalid, 0, values).mean(0)
    return np.where(is_rare, mean, np.nan)


class _DistinctRuns(NamedTuple):
    """The roots of a design's distinct runs."""

    roots: Array
    labels: Array | None  # each run's index among them, or None if there are no replicates

    def information(self) -> Array:
        counts = None if self.labels is None else np.bincount(self.labels)
        return total_information(self.roots, counts)

    def information_without(self, run: int) -> Array:
        labels = np.arange(len(self.roots)) if self.labels is None else self.labels
        counts = np.bincount(np.delete(labels, run), minlength=len(self.roots))
        return total_information(self.roots, counts)


class _KeptRoots(NamedTuple):
    candidates: Candidates
    roots: Array


@dataclass
class _LeftOut:
    """Each run's information under some conditions, and the sum for all runs but one."""

    conditions: Conditions
    by_run: Array  # (runs, parameters, parameters, draws)
    run: int
    whitening: Array | None = None  # L⁻¹ (draws, parameters, parameters), once it has been needed

    @cached_property
    def information(self) -> Array:
        return self.by_run[: self.run].sum(0) + self.by_run[self.run + 1 :].sum(0)


@dataclass
class _Total:
    """Each run's roots under some conditions, and the information in them all."""

    conditions: Conditions
    roots: Array
    information: Array


class FisherSample(Sample):
    """The criterion at fixed prior draws. `roots` gives the information's roots under a design."""

    def __init__(
        self, experiment: Experiment, roots: Callable[[Conditions], Array], criterion: Criterion
    ) -> None:
        self.experiment = experiment
        self.roots = roots
        self.criterion = criterion
        # A search asks about the same runs again and again, so their roots are kept.
        self._left_out: _LeftOut | None = None
        self._total: _Total | None = None
        self._counted: _KeptRoots | None = None
        self._listed: _KeptRoots | None = None
        self._screened: dict[bytes, Array] = {}

    def _distinct(self, design: Design) -> _DistinctRuns:
        conditions = self.experiment.conditions(design)
        replicates = self.experiment.replicates(conditions)
        if replicates is None:
            return _DistinctRuns(self.roots(conditions), labels=None)
        distinct_runs, labels = replicates
        return _DistinctRuns(self.roots(self.experiment.select(conditions, distinct_runs)), labels)

    def _roots_of(self, conditions: Conditions, candidates: Candidates) -> Array:
        return self.roots(self.experiment.select(conditions, *candidates))

    def information(self, design: Design) -> Array:
        if self._total is None:
            return self._distinct(design).information()
        return self._kept_total(self.experiment.conditions(design)).information

    def _new_total(self, conditions: Conditions) -> _Total:
        roots = np.array(self.roots(conditions))
        self._total = _Total(conditions, roots, total_information(roots))
        return self._total

    def _kept_total(self, conditions: Conditions) -> _Total:
        """A few runs that have changed are taken out of the last total, and put in anew."""
        total = self._total
        if total is None or not np.isfinite(total.information).all():
            return self._new_total(conditions)
        changed = self.experiment.changed_runs(total.conditions, conditions)
        if changed is None or len(changed) > _MOST_CHANGED * len(total.roots):
            return self._new_total(conditions)
        if len(changed):
            moved = self.roots(self.experiment.select(conditions, changed))
            change = total_information(moved) - total_information(total.roots[changed])
            total.information = total.information + change
            total.roots[changed] = moved
            total.conditions = conditions
        return total

    def losses(self, design: Design) -> Array:
        return self.criterion.value(self.information(design))

    def _leave_out(self, conditions: Conditions, run: int) -> _LeftOut:
        """Only the runs that have changed are worked out anew."""
        last = self._left_out
        changed = self.experiment.changed_runs(last.conditions, conditions) if last else None
        if last is None or changed is None:
            by_run = _information_by_unit(self.roots(conditions))
        elif last.run == run and (changed == run).all():
            return last
        else:
            by_run = last.by_run
            if len(changed):
                moved = self.experiment.select(conditions, changed)
                by_run[changed] = _information_by_unit(self.roots(moved))
        self._left_out = _LeftOut(conditions, by_run, run)
        return self._left_out

    def run_losses(self, design: Design, run: int, versions: Candidates) -> Array | None:
        experiment = self.experiment
        size, draws = self.criterion.ridge.shape
        if not experiment.by_run:
            return None
        conditions = experiment.conditions(design)
        roots = self._roots_of(conditions, versions)
        if experiment.n_runs * size**2 * draws > _LARGE:
            total = self._kept_total(conditions)
            without_run = total.information - total_information(total.roots[[run]])
            return self.criterion.value_with(without_run, roots)

        others = self._leave_out(conditions, run)
        is_rank_one = roots.shape[2] <= 1
        if not (is_rank_one and self.criterion.is_whole_determinant):
            return self.criterion.value(others.information + _information_by_unit(roots))

        # det(M + r rᵀ) = det(M) (1 + rᵀ M⁻¹ r)
        if others.whitening is None:
            inverse = arrays.solve_lower(*self.criterion.factorise(others.information))
            others.whitening = np.ascontiguousarray(inverse.transpose(2, 0, 1))
        whitened = others.whitening @ np.ascontiguousarray(roots[:, :, 0].T)
        return -np.log1p(np.einsum("npq,npq->qn", whitened, whitened))

    def screen(self, design: Design, run: int, versions: Candidates) -> Array | None:
        """The mean change in the criterion when each version joins the other runs.

        By Sherman and Morrison, with h = rᵀ M⁻¹ r and g = |Uᵀ r|² / (1 + h), −log det M changes by
        −log(1 + h), log det C by log(1 − g), and a trace by −g. That is exact if r has one column.
        """
        if not self.experiment.by_run:
            return None
        criterion = self.criterion
        stack = self._screened_roots(design, versions)
        others = self._distinct(design).information_without(run)
        count = len(versions.runs)

        factor, _ = criterion.factorise(others)
        whitening = arrays.solve_lower(factor, arrays.identity(len(others)))
        leverage = _squared_lengths(whitening.transpose(2, 0, 1), stack, count)
        if criterion.is_whole_determinant:
            return _valid_mean(-np.log1p(leverage))
        gain = _squared_lengths(criterion.descent(others).T, stack, count) / (1 + leverage)
        if criterion.kind == "determinant":
            return _valid_mean(np.log1p(-np.minimum(gain, 1 - 1e-15)))
        return _valid_mean(-gain)

    def _screened_roots(self, design: Design, versions: Candidates) -> Array:
        """As `_stacked` gives them. Every run is offered the same list, so they are kept."""
        experiment = self.experiment
        moved = experiment.select(experiment.conditions(design), *versions)
        other_inputs = [value for name, value in design.items() if name not in versions.design]
        table = experiment.run_table(moved, experiment.unused)
        key = b"".join(array.tobytes() for array in (table, *other_inputs))
        if key not in self._screened:
            if sum(stack.size for stack in self._screened.values()) > _MOST_KEPT:
                self._screened.clear()
            self._screened[key] = np.ascontiguousarray(_stacked(self.roots(moved)))
        return self._screened[key]

    def exchanges(self, design: Design, listed: Candidates, room: int) -> Exchanges | None:
        criterion = self.criterion
        if criterion.kind == "largest" or not self.experiment.by_run:
            return None
        distinct = self._distinct(design)
        elements = len(listed.runs) * distinct.roots[0].size
        if distinct.roots.shape[2] > MOST_TERMS or elements > room:
            return None
        information = distinct.information()
        is_valid = np.isfinite(criterion.value(information))  # rare draws may not be
        if not is_valid.any():
            return None

        if self._listed is None or self._listed.candidates is not listed:
            conditions = self.experiment.conditions(design)
            self._listed = _KeptRoots(listed, self._roots_of(conditions, listed))
        draws = slice(None) if is_valid.all() else is_valid  # a slice spares the copies
        roots = self._listed.roots[..., draws]
        precision = criterion.precision(information)[..., draws]
        targets = criterion.targets
        if targets is not None and targets.shape[-1] > 1:
            targets = targets[..., draws]
        if criterion.kind == "trace":
            return trace_exchanges(roots, precision, targets)
        return determinant_exchanges(roots, precision, targets)

    def _slopes(self, information: Array) -> Callable[[Array], Array]:
        """From units' roots to −|Uᵀ r|² (draws, units), the derivative in their counts."""
        descent = np.ascontiguousarray(np.nan_to_num(self.criterion.descent(information)).T)
        return lambda roots: -_squared_lengths(descent, _stacked(roots), len(roots))

    def by_counts(
        self, design: Design, runs: Candidates, counts: Array
    ) -> tuple[Array, Sensitivity]:
        conditions = self.experiment.conditions(design)
        if self._counted is None or self._counted.candidates is not runs:
            self._counted = _KeptRoots(runs, self._roots_of(conditions, runs))
        run_roots = self._counted.roots
        information = total_information(run_roots, counts)
        slopes = self._slopes(information)

        def sensitivity(candidates: Candidates) -> Array:
            roots = run_roots if candidates is runs else self._roots_of(conditions, candidates)
            return _valid_mean(slopes(roots))

        return self.criterion.value(information), sensitivity

    def linearise(self, design: Design) -> tuple[Array, Linearisation]:
        here = self._distinct(design)
        information = here.information()
        slopes = self._slopes(information)

        def linear(moved: Design) -> Array:
            is_unmoved = all(np.array_equal(moved[name], design[name]) for name in design)
            roots, labels = here if is_unmoved else self._distinct(moved)
            draws = roots.shape[3]
            by_unit = np.nansum(slopes(roots), axis=0) / draws
            return by_unit if labels is None else by_unit[labels]

        return self.criterion.value(information), linear
