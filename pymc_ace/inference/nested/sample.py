"""Simulated experiments that share one inner sample. The formula is in `__init__.py`."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array, Design
from pymc_ace.expected_loss import Candidates, Linearisation
from pymc_ace.inference.nested.kernel import LARGEST, NEGLIGIBLE, weigh
from pymc_ace.inference.nested.other_runs import OtherRuns
from pymc_ace.inference.nested.product import ProductForm, Scored, SharedDraws, stacked
from pymc_ace.model.priors.prior import PICKED
from pymc_ace.scoring.posteriors import InnerDraws, sides
from pymc_ace.scoring.term import Scores, SimulatedSample, Term, follows_the_design

_WEIGHTLESS = -11.0  # a log weight, against the generating draw's, that a gradient can leave out


class NestedSample(SharedDraws, SimulatedSample):
    """An exact experiment on a prior of `inner` points, whose gain falls short of the true one."""

    _others: OtherRuns | None = None

    def report(self, design: Design) -> Scores:
        factors = self.factors(self.experiment.conditions(design), pooled=True)
        losses = np.empty(self.outer)
        total = np.empty(self.outer)
        for rows, log_weights in self._tiles(factors):
            scored = self.score(log_weights)
            losses[rows] = scored.losses
            total[rows] = scored.total
        losses[factors.invalid_outer.any(0)] = np.nan
        return Scores.from_truth_weight(losses, np.minimum(1 / total, 1), self.inner)

    def posterior(self, design: Design) -> InnerDraws:
        """On inner draws of its own: leaving one out of an even spread would lean away from it."""
        conditions = self.experiment.conditions(design)
        parameters = self._with_fresh_draws.inner_parameters
        factors = self._with_fresh_draws.factors(conditions, pooled=True)

        def weights() -> Iterator[Array]:
            for rows, log_weights in self._tiles(factors):
                if PICKED in parameters:  # both samples pick from the same draws of a posterior
                    generating = self.inner_parameters[PICKED][self.generating[rows], None]
                    log_weights[generating == parameters[PICKED]] = -np.inf
                unnormalised, total, _ = weigh(log_weights - log_weights.max(1, keepdims=True))
                yield unnormalised / total[:, None]

        return InnerDraws(
            parameters=parameters,
            values=self.experiment.state(parameters, conditions),
            count=self.inner,
            weights=weights,
            side=sides(parameters, self.inner),
            report=lambda: self.report(design),
            shared=True,
        )

    @cached_property
    def _with_fresh_draws(self) -> "NestedSample":
        """The same experiments, with other inner draws."""
        rng = np.random.default_rng([self._seed, 1])
        normals = sobol.normals(self.experiment.size, self.inner, rng)
        twin = copy.copy(self)
        twin.inner_parameters = self.experiment.draw(normals)
        return twin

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
        held = None if is_pathwise else self._observed(conditions)

        def linear(moved: Design) -> Array:
            statistics, natural = self._terms(self.experiment.conditions(moved), held)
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
            scored = self.score(log_weights)
            losses[rows] = scored.losses
            if baseline is None:
                baseline = np.nanmean(losses[rows])
            influence, centre = self._influence(log_weights, scored)
            if not is_pathwise:
                # The responses are held, and their own probability moves the mean loss.
                centre = centre - (losses[rows] - baseline)
            influence -= centre.astype(np.float32)[:, None]
            influence *= scored.weights
            on_inner[columns] += influence.T @ (left[:, rows] / scored.total.astype(np.float32)).T
            if is_pathwise:
                normaliser = is_valid[rows] / scored.total
                on_outer[rows] = (influence @ right[columns]) * normaliser[:, None]
        losses[~is_valid] = np.nan

        units = len(factors.outer)
        on_natural = factors.statistic_centre * on_inner.T[-1]
        on_natural[:, :-1] += on_inner.T[:-1].reshape(units, -1, self.inner)
        return losses, on_natural, on_outer.T.reshape(units, -1, self.outer)

    def _influence(self, log_weights: Array, scored: Scored) -> tuple[Array, Array]:
        """h and its posterior mean h̄, where the loss's derivative in log wⱼ is wⱼ (hⱼ − h̄)."""
        if self.scorer is None:
            clipped = log_weights.clip(NEGLIGIBLE, LARGEST).astype(np.float32, copy=False)
            return -clipped, -scored.means
        slope = self.scorer.slope(scored.means)
        scaled = (slope * self._feature_scale).astype(np.float32)
        return scaled @ self._features.T, np.vecdot(slope, scored.means)

    def _narrow_tiles(self, factors: ProductForm) -> Iterator[tuple[slice, Array | slice, Array]]:
        """Each tile's experiments, the inner draws that any of them weighs, and the log weights."""
        is_sparse = self.scorer is None
        for rows, log_weights in self._tiles(factors):
            if is_sparse:  # after one dense tile, the rest are taken to be dense too
                columns = np.flatnonzero(log_weights.max(0) > _WEIGHTLESS)
                is_sparse = 0 < 3 * len(columns) < self.inner
            if is_sparse:
                yield rows, columns, log_weights[:, columns]
            else:
                yield rows, slice(None), log_weights


class Extrapolated(NestedSample):
    """Richardson's extrapolation from about a quarter of the inner draws, for a bias of c / M."""

    def __init__(self, term: Term, outer: int, inner: int, seed: int) -> None:
        super().__init__(term, outer, inner, seed)
        own_draws = term.experiment.own_draws
        distinct = min(inner, max(own_draws.distinct, 8)) if own_draws else inner
        self._coarse = NestedSample(term, outer, 2 ** round(np.log2(distinct / 4)), seed)
        self._ratio = distinct / self._coarse.inner

    def report(self, design: Design) -> Scores:
        fine = super().report(design)
        coarse = self._coarse.report(design)
        correction = (fine.losses - coarse.losses) / (self._ratio - 1)
        return replace(fine, losses=fine.losses + correction)
