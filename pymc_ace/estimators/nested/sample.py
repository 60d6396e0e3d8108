"""Simulated experiments that share one inner sample."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array, Design
from pymc_ace.estimators.nested.kernel import NEGLIGIBLE, weigh
from pymc_ace.estimators.nested.other_runs import OtherRuns
from pymc_ace.estimators.nested.product import SharedDraws, stacked
from pymc_ace.estimators.posteriors import InnerDraws, sides
from pymc_ace.estimators.simulated import (
    Report,
    SimulatedSample,
    Term,
    follows_the_design,
)
from pymc_ace.expected_loss import Candidates, Linearisation
from pymc_ace.model.priors.prior import PICKED


class NestedSample(SharedDraws, SimulatedSample):
    """An exact experiment on a prior of `inner` points, whose gain falls short of the true one."""

    _others: OtherRuns | None = None

    def report(self, design: Design) -> Report:
        factors = self.factors(self.experiment.conditions(design), pooled=True)
        losses, total = np.empty(self.outer), np.empty(self.outer)
        for rows, log_weights in self._tiles(factors):
            losses[rows], _, total[rows], _ = self.score(log_weights)
        losses[factors.bad_outer.any(0)] = np.nan
        share = np.minimum(1 / total, 1)
        return Report.from_truth_weight(losses, share, self.inner)

    def posterior(self, design: Design) -> InnerDraws:
        """On inner draws of its own: leaving one out of an even spread would lean away from it."""
        conditions, apart = self.experiment.conditions(design), self._apart
        factors = apart.factors(conditions, pooled=True)
        ours, theirs = (sample.inner_parameters.get(PICKED) for sample in (self, apart))

        def weights() -> Iterator[Array]:
            for rows, log_weights in self._tiles(factors):
                if ours is not None:  # both samples pick from the same draws of a posterior
                    log_weights[ours[self.owner[rows], None] == theirs] = -np.inf
                found, totals, _ = weigh(log_weights - log_weights.max(1, keepdims=True))
                yield found / totals[:, None]

        parameters = apart.inner_parameters
        state, side = self.experiment.state(parameters, conditions), sides(parameters, self.inner)
        return InnerDraws(
            parameters, state, self.inner, weights, side, lambda: self.report(design), True
        )

    @cached_property
    def _apart(self) -> "NestedSample":
        """The same experiments, with other inner draws."""
        apart, rng = copy.copy(self), np.random.default_rng([self._seed, 1])
        apart.inner_parameters = self.experiment.draw(
            sobol.normals(self.experiment.size, self.inner, rng)
        )
        return apart

    def run_losses(self, design: Design, run: int, versions: Candidates) -> Array | None:
        if not self.experiment.by_run:
            return None
        conditions = self.experiment.conditions(design)
        if self._others is None or not self._others.follow(conditions, run):
            self._others = OtherRuns(self, conditions, run)
        return self._others.losses(self.experiment.select(conditions, *versions))

    def linearise(self, design: Design) -> tuple[Array, Linearisation]:
        experiment, conditions = self.experiment, self.experiment.conditions(design)
        factors, moves = self.factors(conditions), follows_the_design(experiment)
        valid = factors.bad_outer.sum(0) == 0
        statistics = np.vstack([stacked(factors.outer[:, :-2]), np.ones(self.outer)])
        left = (statistics * valid).astype(np.float32)
        right = np.ascontiguousarray(stacked(factors.inner[:, :-2]).T, np.float32)
        on_inner = np.zeros((self.inner, len(left)), np.float32)
        on_outer = np.zeros((self.outer, right.shape[1]))
        losses, baseline = np.empty(self.outer), None
        for rows, log_weights, columns in self._narrow_tiles(factors):
            losses[rows], weights, total, means = self.score(log_weights)
            baseline = np.nanmean(losses[rows]) if baseline is None else baseline
            # How much each inner draw's log-likelihood moves the loss.
            if self.scorer is None:
                influence, centre = (
                    -log_weights.clip(NEGLIGIBLE, 70).astype(np.float32, copy=False),
                    -means,
                )
            else:
                slope = self.scorer.slope(means)
                scaled = (slope * self._feature_scale).astype(np.float32)
                influence, centre = scaled @ self._features.T, np.vecdot(slope, means)
            offset = centre if moves else centre - (losses[rows] - baseline)
            influence -= offset.astype(np.float32)[:, None]
            influence *= weights
            on_inner[columns] += influence.T @ (left[:, rows] / total.astype(np.float32)).T
            if moves:
                on_outer[rows] = (influence @ right[columns]) * (valid[rows] / total)[:, None]
        losses[~valid] = np.nan
        units, on_inner = len(factors.outer), on_inner.T
        for_natural = factors.statistic_centre * on_inner[-1]
        for_natural[:, :-1] += on_inner[:-1].reshape(units, -1, self.inner)
        for_statistics = on_outer.T.reshape(units, -1, self.outer)
        held = None if moves else experiment.simulate(self.parameters, conditions, self.noise)

        def linear(moved: Design) -> Array:
            statistics, natural = self._terms(experiment.conditions(moved), held)
            change = np.nansum(for_natural * natural, axis=(1, 2))
            return (change + np.nansum(for_statistics * statistics[:, :-1], (1, 2))) / self.outer

        return losses, linear


class Extrapolated(NestedSample):
    """Removes the shortfall's leading term, by comparison with a quarter as many inner draws."""

    def __init__(self, term: Term, outer: int, inner: int, seed: int) -> None:
        super().__init__(term, outer, inner, seed)
        draws = term.experiment.own_draws
        fine = min(inner, max(draws.distinct, 8)) if draws else inner
        self._coarse = NestedSample(term, outer, 2 ** round(np.log2(fine / 4)), seed)
        self._ratio = fine / self._coarse.inner

    def report(self, design: Design) -> Report:
        fine, coarse = super().report(design), self._coarse.report(design)
        return replace(fine, losses=fine.losses + (fine.losses - coarse.losses) / (self._ratio - 1))
