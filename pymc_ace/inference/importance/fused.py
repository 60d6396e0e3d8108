"""The fused form of importance sampling, with its gradient. The formula is in `__init__.py`.

The parameters that generated an experiment start Newton's method, and count among its draws. Arrays
of draws are (experiments, 1 + inner), with them first.
"""

from dataclasses import dataclass

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.expected_loss import Candidates, Linearisation
from pymc_ace.graph.draws import Values, repeat_draws
from pymc_ace.inference.importance.proposal import (
    FittedProposal,
    Proposal,
    blocks_of,
)
from pymc_ace.model.experiment import Conditions
from pymc_ace.scoring.posteriors import IMPOSSIBLE
from pymc_ace.scoring.scores import ScoredSample, Scores
from pymc_ace.scoring.term import Term
from pymc_ace.simulation.data import DataSets
from pymc_ace.simulation.simulate import Simulation
from pymc_ace.simulation.smoothness import follows_the_design

_FITS_PER_SWEEP = 12  # about so many sets of runs are left out in turn
# Past this inverse effective sample size, draws fitted to the other runs cannot rank a new one.
_MOST_INVERSE_ESS = 0.3


@dataclass(frozen=True)
class _Draws:
    parameters: Values
    log_ratio: Array  # log p(ψ) − log q(ψ)
    features: Array | None  # (features, experiments, 1 + inner), if the loss takes their means


@dataclass(frozen=True)
class _Weighted:
    losses: Array  # (experiments,)
    weights: Array  # normalised
    influence: Array  # times its weight, the loss's derivative in a draw's log-likelihood


@dataclass(frozen=True)
class _LeftOut:
    """Draws that were fitted without a set of runs, among them `run`, and two log-likelihoods."""

    conditions: Conditions
    run: int
    draws: _Draws
    without_set: Array
    without_run: Array


class ImportanceSample(ScoredSample):
    """`outer` experiments with `inner` draws each. If `corrected`, the leading bias is removed."""

    def __init__(
        self, term: Term, proposal: Proposal, *, outer: int, inner: int, seed: int, corrected: bool
    ) -> None:
        experiment = term.experiment
        self.experiment = experiment
        self.term = term
        self.proposal = proposal
        self.outer = outer
        self.inner = inner
        self._seed = seed
        self._corrected = corrected

        self.simulation = Simulation.from_prior(experiment, outer, seed)
        self.truth = proposal.on_its_scale(experiment, self.simulation.truth)
        self._left_out: _LeftOut | None = None
        self._can_update_one_run = experiment.by_run and experiment.n_runs > 1

    def data(self, conditions: Conditions) -> DataSets:
        return self.simulation.data(conditions, self.term.free).pooled()

    # The inner draws.

    def _draw(self, fitted: FittedProposal, block: slice = slice(None)) -> tuple[_Draws, Array]:
        """The draws for a `block` of experiments, and their log-likelihoods."""
        rng = np.random.default_rng([self._seed, block.start or 0])
        numbers = fitted.random_numbers(len(self.truth[0, block]), self.inner, rng)
        parameters, log_ratio = fitted.draw(numbers, self.truth[:, block], block)
        data = fitted.posteriors.data.subset(block)
        log_likelihood = data.log_likelihood(parameters, self.inner + 1).reshape(log_ratio.shape)
        features = None
        if scorer := self.term.mean_scorer:
            features = scorer.features(parameters, log_ratio.size).reshape(-1, *log_ratio.shape)
        return _Draws(parameters, log_ratio, features), log_likelihood

    # The loss.

    def _weigh(self, log_likelihood: Array, draws: _Draws) -> _Weighted:
        # The loss is unchanged if the log-likelihoods are measured from the truth's.
        relative = log_likelihood - log_likelihood[:, :1]
        relative = np.where(relative > IMPOSSIBLE, np.minimum(relative, -IMPOSSIBLE), IMPOSSIBLE)
        log_weights = relative + draws.log_ratio
        largest = log_weights.max(1, keepdims=True)
        weights = np.exp(log_weights - largest)
        total = weights.sum(1, keepdims=True)
        weights /= total

        scorer = self.term.mean_scorer
        if scorer is None or draws.features is None:
            log_evidence = (largest + np.log(total / (self.inner + 1)))[:, 0]
            mean_log_likelihood = np.vecdot(weights, relative)
            losses = log_evidence - mean_log_likelihood
            influence = mean_log_likelihood[:, None] - relative
        else:
            means = np.vecdot(draws.features, weights).T
            losses = scorer.loss(means)
            deviations = draws.features - means.T[..., None]
            influence = np.einsum("bf,fbk->bk", scorer.slope(means), deviations)
        losses[~np.isfinite(log_likelihood[:, 0])] = np.nan
        return _Weighted(losses, weights, influence)

    def _correction(self, weights: Array, draws: _Draws) -> Array:
        """Minus the leading term of the bias that a finite number of inner draws leaves."""
        if self.term.mean_scorer is None or draws.features is None:
            return -0.5 * (np.vecdot(weights, weights) - 1 / (self.inner + 1))
        _, correction = self.term.mean_scorer.corrected(draws.features, weights)
        return correction

    def scores(self, design: Design) -> Scores:
        data = self.data(self.experiment.conditions(design))
        fitted = self.proposal.fit(data, start=self.truth)
        losses = np.empty(self.outer)
        truth_weight = np.empty(self.outer)
        for block in blocks_of(data, self.inner + 1):
            draws, log_likelihood = self._draw(fitted, block)
            weighted = self._weigh(log_likelihood, draws)
            losses[block] = weighted.losses
            if self._corrected:
                losses[block] += self._correction(weighted.weights, draws)
            truth_weight[block] = weighted.weights[:, 0]
        return Scores.from_truth_weight(losses, truth_weight, self.inner)

    # Shortcuts for a search.

    def _by_unit(self, conditions: Conditions, draws: _Draws, held: Values | None = None) -> Array:
        """(units, draws): log-likelihoods, of responses that are simulated anew unless `held`."""
        experiment = self.experiment
        observed = held or self.simulation.responses(conditions)
        repeated = repeat_draws(observed, self.inner + 1)
        state = experiment.state(draws.parameters, conditions, repeated)
        return experiment.log_likelihood(state, conditions, draws.log_ratio.size)

    def _leave_out(self, conditions: Conditions, run: int) -> _LeftOut:
        """Draws that do not depend on `run`.

        One fit leaves out a whole set of runs and serves each of them. A sweep then needs a fixed
        number of fits, and its cost grows in proportion to the number of runs.
        """
        experiment = self.experiment
        runs = np.arange(experiment.n_runs)
        set_size = max(len(runs) // _FITS_PER_SWEEP, 1)
        in_set = runs // set_size == run // set_size

        last = self._left_out
        changed = experiment.changed_runs(last.conditions, conditions) if last else None
        if last is None or changed is None or not in_set[[last.run, *changed]].all():
            data = self.data(experiment.select(conditions, runs[~in_set]))
            draws, without_set = self._draw(self.proposal.fit(data, start=self.truth))
        elif last.run == run and (changed == run).all():
            return last
        else:
            draws = last.draws
            without_set = last.without_set

        without_run = without_set
        companions = runs[in_set & (runs != run)]
        if len(companions):
            added = self._by_unit(experiment.select(conditions, companions), draws)
            without_run = without_set + added.sum(0).reshape(without_set.shape)
        self._left_out = _LeftOut(conditions, run, draws, without_set, without_run)
        return self._left_out

    def run_losses(self, design: Design, run: int, versions: Candidates) -> Array | None:
        if not self._can_update_one_run:
            return None
        conditions = self.experiment.conditions(design)
        others = self._leave_out(conditions, run)
        candidates = self.experiment.select(conditions, *versions)

        fitted = self.proposal.fitted_coordinates(self.experiment, self.term.free)
        losses = np.empty((candidates.n_runs, self.outer))
        for k, added in enumerate(self._by_unit(candidates, others.draws)):
            log_likelihood = others.without_run + added.reshape(others.without_run.shape)
            weighted = self._weigh(log_likelihood, others.draws)
            losses[k] = weighted.losses
            is_degenerate = weighted.weights[:, 0].mean() > _MOST_INVERSE_ESS
            # Draws from the prior would be no better for being fitted to all the runs.
            if is_degenerate and np.isfinite(losses[k]).all() and len(fitted):
                self._can_update_one_run = False
                return None
        return losses

    def linearise(self, design: Design) -> tuple[Array, Linearisation]:
        """The draws stay where they are, and the design moves only their log-likelihoods."""
        experiment = self.experiment
        data = self.data(experiment.conditions(design))
        draws, log_likelihood = self._draw(self.proposal.fit(data, start=self.truth))
        weighted = self._weigh(log_likelihood, draws)

        influence = weighted.influence
        held = None
        if not follows_the_design(experiment):
            # The responses are held, and their own probability moves the mean loss.
            held = self.simulation.responses(experiment.conditions(design))
            influence = influence + (weighted.losses - np.nanmean(weighted.losses))[:, None]
        slopes = np.nan_to_num(weighted.weights * influence).ravel() / self.outer
        slopes[np.repeat(np.isnan(weighted.losses), self.inner + 1)] = 0

        def linear(moved: Design) -> Array:
            by_unit = self._by_unit(experiment.conditions(moved), draws, held)
            change = by_unit @ slopes
            if np.isfinite(change).all():
                return change
            return np.where(np.isfinite(by_unit), by_unit, 0) @ slopes

        return weighted.losses, linear
