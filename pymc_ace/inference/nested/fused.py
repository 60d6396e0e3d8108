"""The fused form of nested Monte Carlo, with its gradient. The formula is in `__init__.py`."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.expected_loss import Candidates, Linearisation
from pymc_ace.inference.nested.experiments import SharedExperiments, Weighed, extrapolated
from pymc_ace.inference.nested.kernel import LARGEST, NEGLIGIBLE
from pymc_ace.inference.nested.other_runs import OtherRuns
from pymc_ace.inference.nested.product import ProductForm, product_form, stacked
from pymc_ace.scoring.scores import ScoredSample, Scores
from pymc_ace.scoring.term import Term
from pymc_ace.simulation.smoothness import follows_the_design

_WEIGHTLESS = -11.0  # a log weight, against the generating draw's, that a gradient can leave out


class NestedSample(SharedExperiments, ScoredSample):
    _others: OtherRuns | None = None

    def scores(self, design: Design) -> Scores:
        conditions = self.experiment.conditions(design)
        responses = self.simulation.responses(conditions)
        factors = product_form(*self.draws.pooled_terms(conditions, responses))
        losses = np.empty(self.outer)
        total = np.empty(self.outer)
        for rows, log_weights in factors.tiles():
            weighed = self.weighed(log_weights)
            losses[rows] = weighed.losses
            total[rows] = weighed.total
        losses[factors.invalid_outer.any(0)] = np.nan
        # Weights are multiples of the generating draw's, so its own share is 1 / total.
        return Scores.from_truth_weight(losses, np.minimum(1 / total, 1), self.inner)

    def run_losses(self, design: Design, run: int, versions: Candidates) -> Array | None:
        if not self.experiment.by_run:
            return None
        conditions = self.experiment.conditions(design)
        if self._others is None or not self._others.follow(conditions, run):
            self._others = OtherRuns(self, conditions, run)
        return self._others.losses(self.experiment.select(conditions, *versions))

    def linearise(self, design: Design) -> tuple[Array, Linearisation]:
        """By the chain rule, through the log weights, to the natural parameters and statistics."""
        conditions = self.experiment.conditions(design)
        is_pathwise = follows_the_design(self.experiment)
        losses, on_natural, on_statistics = self._slopes(self.factors(conditions), is_pathwise)
        held = None if is_pathwise else self.simulation.responses(conditions)

        def linear(moved: Design) -> Array:
            there = self.experiment.conditions(moved)
            statistics, natural = self.draws.terms(there, held or self.simulation.responses(there))
            through_natural = np.nansum(on_natural * natural, axis=(1, 2))
            through_statistics = np.nansum(on_statistics * statistics[:, :-1], axis=(1, 2))
            return (through_natural + through_statistics) / self.outer

        return losses, linear

    def _slopes(self, factors: ProductForm, is_pathwise: bool) -> tuple[Array, Array, Array]:
        """The losses, and their sum's derivatives in (η, A) and in T: (units, terms, draws)."""
        is_valid = factors.invalid_outer.sum(0) == 0
        statistics = np.vstack([stacked(factors.outer[:, :-2]), np.ones(self.outer)])
        left = (statistics * is_valid).astype(np.float32)
        right = np.ascontiguousarray(stacked(factors.inner[:, :-2]).T, np.float32)

        losses = np.empty(self.outer)
        on_inner = np.zeros((self.inner, len(left)), np.float32)
        on_outer = np.zeros((self.outer, right.shape[1]))
        baseline = None
        for rows, columns, log_weights in self._narrow_tiles(factors):
            weighed = self.weighed(log_weights)
            losses[rows] = weighed.losses
            if baseline is None:
                baseline = np.nanmean(losses[rows])
            influence, centre = self._influence(log_weights, weighed)
            if not is_pathwise:
                # The responses are held, and their own probability moves the mean loss.
                centre = centre - (losses[rows] - baseline)
            influence -= centre.astype(np.float32)[:, None]
            influence *= weighed.weights
            on_inner[columns] += influence.T @ (left[:, rows] / weighed.total.astype(np.float32)).T
            if is_pathwise:
                normaliser = is_valid[rows] / weighed.total
                on_outer[rows] = (influence @ right[columns]) * normaliser[:, None]
        losses[~is_valid] = np.nan

        units = len(factors.outer)
        on_natural = factors.statistic_centre * on_inner.T[-1]
        on_natural[:, :-1] += on_inner.T[:-1].reshape(units, -1, self.inner)
        return losses, on_natural, on_outer.T.reshape(units, -1, self.outer)

    def _influence(self, log_weights: Array, weighed: Weighed) -> tuple[Array, Array]:
        """h and its posterior mean h̄, where the loss's derivative in log wⱼ is wⱼ (hⱼ − h̄)."""
        if self.scorer is None:
            clipped = log_weights.clip(NEGLIGIBLE, LARGEST).astype(np.float32, copy=False)
            return -clipped, -weighed.means
        slope = self.scorer.slope(weighed.means)
        scaled = (slope * self._feature_scale).astype(np.float32)
        return scaled @ self._features.T, np.vecdot(slope, weighed.means)

    def _narrow_tiles(self, factors: ProductForm) -> Iterator[tuple[slice, Array | slice, Array]]:
        """Each tile's experiments, the inner draws that any of them weighs, and the log weights."""
        is_sparse = self.scorer is None
        for rows, log_weights in factors.tiles():
            if is_sparse:  # after one dense tile, the rest are taken to be dense too
                columns = np.flatnonzero(log_weights.max(0) > _WEIGHTLESS)
                is_sparse = 0 < 3 * len(columns) < self.inner
            if is_sparse:
                yield rows, columns, log_weights[:, columns]
            else:
                yield rows, slice(None), log_weights


class Extrapolated(NestedSample):
    """Without the bias's leading term, which about a quarter of the inner draws shows."""

    def __init__(self, term: Term, outer: int, inner: int, seed: int) -> None:
        super().__init__(term, outer, inner, seed)
        own_draws = term.experiment.own_draws
        distinct = min(inner, max(own_draws.distinct, 8)) if own_draws else inner
        self._coarse = NestedSample(term, outer, 2 ** round(np.log2(distinct / 4)), seed)
        self._ratio = distinct / self._coarse.inner

    def scores(self, design: Design) -> Scores:
        fine = super().scores(design)
        coarse = self._coarse.losses(design)
        return replace(fine, losses=extrapolated(fine.losses, coarse, self._ratio))
