"""Simulated experiments with importance draws of their own. The formula is in `__init__.py`.

Arrays of draws are (experiments, 1 + inner), with each experiment's generating parameters first.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_ace import sobol
from pymc_ace.arrays import Array, Design
from pymc_ace.expected_loss import Candidates, Linearisation
from pymc_ace.graph.base_normals import UNIFORM_WIDTH
from pymc_ace.graph.draws import Values, repeat_draws
from pymc_ace.inference import student
from pymc_ace.inference.importance.funnel import Funnel, fit_funnel
from pymc_ace.inference.importance.laplace import Posteriors, find_modes
from pymc_ace.inference.importance.mixture import Mixture, fit_mixture
from pymc_ace.model.experiment import Conditions
from pymc_ace.scoring.posteriors import InnerDraws
from pymc_ace.scoring.term import Scores, SimulatedSample, Term, follows_the_design

_BLOCK = 2**18  # array elements at a time, in a full estimate
_FITS_PER_SWEEP = 12  # about so many sets of runs are left out in turn
# Past this inverse effective sample size, draws fitted to the other runs cannot rank a new one.
_MOST_INVERSE_ESS = 0.3


@dataclass(frozen=True)
class Proposal:
    """How to fit an importance distribution, starting from the generating parameters.

    Attributes
    ----------
    components
        The number of Student t distributions that are fitted. With none, the prior itself is used.
    scales
        Coordinates that set the spread of the others. If there are any, the posterior is a funnel.
    steps
        The most Newton steps.
    flat
        Work with uniform variables on their own scale.
    """

    components: int = 1
    scales: tuple[int, ...] = ()
    steps: int = 25
    flat: bool = False

    @property
    def is_prior(self) -> bool:
        return self.components == 0


class _RandomNumbers(NamedTuple):
    standard: Array  # (experiments, fitted coordinates, inner): Student t
    choices: Array  # (experiments, inner): uniform, to pick a component
    unfitted: Array  # (other free coordinates, experiments, inner): from the prior


@dataclass(frozen=True)
class _Draws:
    parameters: Values
    log_ratio: Array  # log p(ψ) − log q(ψ)
    features: Array | None  # (features, experiments, 1 + inner), if the term has a scorer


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


class ImportanceSample(SimulatedSample):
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

        rng = np.random.default_rng(seed)
        normals = sobol.normals(experiment.size + experiment.noise_size, outer, rng)
        self.truth = normals[: experiment.size]
        self.noise = normals[experiment.size :]
        self.parameters = experiment.draw(self.truth)
        self._flat = np.flatnonzero(np.logical_and(experiment.prior.uniform, proposal.flat))
        self.truth[self._flat] = (special.ndtr(self.truth[self._flat]) - 0.5) * UNIFORM_WIDTH

        self._fitted = (
            term.free[:0] if proposal.is_prior else experiment.smooth_coordinates(term.free)
        )
        self._unfitted = np.setdiff1d(term.free, self._fitted)
        self._kept_numbers: dict[int, _RandomNumbers] = {}
        self._left_out: _LeftOut | None = None
        self._can_update_one_run = experiment.by_run and experiment.n_runs > 1

    def posteriors(self, conditions: Conditions) -> Posteriors:
        observed = self.experiment.simulate(self.parameters, conditions, self.noise)
        return Posteriors(self.experiment, conditions, observed, self._fitted, self.proposal.flat)

    # The inner draws.

    def _fit(self, posteriors: Posteriors) -> Mixture | Funnel | None:
        """None if every free coordinate is drawn from the prior."""
        if not len(self._fitted):
            return None
        main = find_modes(posteriors, self.truth, self.proposal.steps)
        if self.proposal.scales:
            return fit_funnel(posteriors, main, self.proposal.scales)
        return fit_mixture(posteriors, main, self.term.free, self.proposal.components)

    def _random_numbers(self, block: slice) -> _RandomNumbers:
        first = block.start or 0
        count = len(self.truth[0, block])
        kept = self._kept_numbers.get(first)
        if kept is not None and len(kept.standard) == count:
            return kept

        rng = np.random.default_rng([self._seed, first])
        size = len(self._fitted)
        stretch = student.random_stretch(size, (count, 1, self.inner), rng)
        numbers = _RandomNumbers(
            standard=rng.standard_normal((count, size, self.inner)) * stretch,
            choices=rng.random((count, self.inner)),
            unfitted=rng.standard_normal((len(self._unfitted), count, self.inner)),
        )
        if not self._corrected:  # a search's sample is scored again and again
            self._kept_numbers[first] = numbers
        return numbers

    def _draw(self, fitted: Mixture | Funnel | None, block: slice) -> _Draws:
        """Coordinates that are not free keep their true values."""
        numbers = self._random_numbers(block)
        z = np.repeat(self.truth[:, block, None], self.inner + 1, axis=2)
        z[self._unfitted, :, 1:] = numbers.unfitted
        log_ratio = np.zeros(z.shape[1:])
        if fitted is not None:
            truth = self.truth[self._fitted, block].T[:, :, None]
            drawn, log_proposal = fitted.draw(block, truth, numbers.standard, numbers.choices)
            log_ratio = -0.5 * np.einsum("bik,bik->bk", drawn, drawn) - log_proposal
            z[self._fitted] = drawn.swapaxes(0, 1)
            for j in np.intersect1d(self._flat, self._fitted):
                inside = np.clip(z[j], -UNIFORM_WIDTH / 2, UNIFORM_WIDTH / 2)
                uniform_over_normal = 0.5 * (z[j] ** 2 + np.log(2 * np.pi / UNIFORM_WIDTH**2))
                log_ratio += np.where(inside == z[j], uniform_over_normal, -np.inf)
                z[j] = inside

        parameters = self.experiment.draw(z.reshape(len(z), -1), self.proposal.flat)
        if self.term.scorer is None:
            return _Draws(parameters, log_ratio, features=None)
        features = self.term.scorer.features(parameters, log_ratio.size)
        return _Draws(parameters, log_ratio, features.reshape(-1, *log_ratio.shape))

    def _log_likelihood(self, posteriors: Posteriors, draws: _Draws) -> Array:
        values = posteriors.log_likelihood(draws.parameters, self.inner + 1)
        return values.reshape(draws.log_ratio.shape)

    def _draw_all(self, posteriors: Posteriors) -> tuple[_Draws, Array]:
        """All experiments' draws at once, and their log-likelihoods."""
        draws = self._draw(self._fit(posteriors), slice(None))
        return draws, self._log_likelihood(posteriors, draws)

    # The loss.

    def _weigh(self, log_likelihood: Array, draws: _Draws) -> _Weighted:
        # The loss is unchanged if the log-likelihoods are measured from the truth's.
        relative = log_likelihood - log_likelihood[:, :1]
        relative = np.where(relative > -1e30, np.minimum(relative, 1e30), -1e30)
        log_weights = relative + draws.log_ratio
        largest = log_weights.max(1, keepdims=True)
        weights = np.exp(log_weights - largest)
        total = weights.sum(1, keepdims=True)
        weights /= total

        scorer = self.term.scorer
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
        if self.term.scorer is None or draws.features is None:
            return -0.5 * (np.vecdot(weights, weights) - 1 / (self.inner + 1))
        _, correction = self.term.scorer.corrected(draws.features, weights)
        return correction

    def report(self, design: Design) -> Scores:
        posteriors = self.posteriors(self.experiment.conditions(design))
        fitted = self._fit(posteriors)
        elements = (self.inner + 1) * (self.experiment.n_values + self.experiment.size)
        per_block = max(_BLOCK // elements, 1)

        losses = np.empty(self.outer)
        truth_weight = np.empty(self.outer)
        for first in range(0, self.outer, per_block):
            block = slice(first, first + per_block)
            draws = self._draw(fitted, block)
            weighted = self._weigh(self._log_likelihood(posteriors.columns(block), draws), draws)
            losses[block] = weighted.losses
            if self._corrected:
                losses[block] += self._correction(weighted.weights, draws)
            truth_weight[block] = weighted.weights[:, 0]
        return Scores.from_truth_weight(losses, truth_weight, self.inner)

    def posterior(self, design: Design) -> InnerDraws:
        conditions = self.experiment.conditions(design)
        posteriors = self.posteriors(conditions)
        draws, log_likelihood = self._draw_all(posteriors)
        observed = repeat_draws(posteriors.observed, self.inner + 1)
        state = self.experiment.state(draws.parameters, conditions, observed)
        return InnerDraws.own(draws.parameters, state, log_likelihood + draws.log_ratio)

    # Shortcuts for a search.

    def _by_unit(self, conditions: Conditions, draws: _Draws, held: Values | None = None) -> Array:
        """(units, draws): log-likelihoods, of responses that are simulated anew unless `held`."""
        experiment = self.experiment
        observed = held or experiment.simulate(self.parameters, conditions, self.noise)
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
            posteriors = self.posteriors(experiment.select(conditions, runs[~in_set]))
            draws, without_set = self._draw_all(posteriors)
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

        losses = np.empty((candidates.n_runs, self.outer))
        for k, added in enumerate(self._by_unit(candidates, others.draws)):
            log_likelihood = others.without_run + added.reshape(others.without_run.shape)
            weighted = self._weigh(log_likelihood, others.draws)
            losses[k] = weighted.losses
            is_degenerate = weighted.weights[:, 0].mean() > _MOST_INVERSE_ESS
            # Draws from the prior would be no better for being fitted to all the runs.
            if is_degenerate and np.isfinite(losses[k]).all() and len(self._fitted):
                self._can_update_one_run = False
                return None
        return losses

    def linearise(self, design: Design) -> tuple[Array, Linearisation]:
        """The draws stay where they are, and the design moves only their log-likelihoods."""
        experiment = self.experiment
        posteriors = self.posteriors(experiment.conditions(design))
        draws, log_likelihood = self._draw_all(posteriors)
        weighted = self._weigh(log_likelihood, draws)

        influence = weighted.influence
        held = None
        if not follows_the_design(experiment):
            # The responses are held, and their own probability moves the mean loss.
            held = posteriors.observed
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
