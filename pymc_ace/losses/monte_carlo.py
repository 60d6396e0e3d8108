"""An expected loss as an average over simulated experiments.

    L(ξ) = E l(ξ, y, ψ) ≈ 1/B Σₖ l(ξ, yₖ, ψₖ),    (ψₖ, yₖ) drawn from p(ψ) p(y | ψ, ξ)

Each l needs the posterior given yₖ, which is an estimator's job; `inference/choose.py` picks it.
This file takes the outer average and its standard error, and sizes the samples of a search.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.batches import (
    BATCHES,
    BatchMeans,
    Effort,
    run_batches,
    standard_error,
    valid_mean,
)
from pymc_ace.doubts import (
    allowed_error,
    doubts_beyond,
    failure_note,
    failures_could_move,
    has_heavy_tail,
    invalid_note,
)
from pymc_ace.expected_loss import RESERVE, SMALL_STEP, Sample, Scheme, SignedSum
from pymc_ace.inference.base import Estimator
from pymc_ace.inference.choose import (
    Attempt,
    EstimateChoice,
    SearchChoice,
    choose_for_search,
    reported_name,
)
from pymc_ace.inference.own_draws import wears_draws_out
from pymc_ace.inference.pilot import Pilot, power_of_two
from pymc_ace.losses.base import ModelLoss
from pymc_ace.losses.fisher.normal import choose_approximation
from pymc_ace.scoring.means import Variance
from pymc_ace.scoring.scores import Scores
from pymc_ace.scoring.term import Term
from pymc_ace.simulation.smoothness import follows_the_design
from pymc_ace.simulation.truth import Truth

# An estimate.
_LARGEST_BATCH = 8192  # simulated experiments
_UNFUSED_ELEMENTS = 2**22  # a scorer sees all of a batch's inner draws at once
_COPIES_OF_DATA = 4  # arrays of a data set's size, where no inner draw keeps its responses

# A search's smallest sample, which a sweep scores thousands of times.
_SAMPLE_SECONDS = 0.02
_SAMPLE_ELEMENTS = 2**21
_OUTER_IF_SHARED = 512  # simulated experiments, where they share their inner draws

# The work on one coordinate: its candidates and its test, counted in scores of the whole sample.
_SCORES_PER_COORDINATE = 25
_SCORES_WITH_ONE_RUN_UPDATES = 10
_OVERHEAD_SECONDS = 4e-3


@dataclass(frozen=True, kw_only=True)
class Batches:
    """An estimate takes `fewest` batches of `outer` experiments, and doubles that up to `most`.

    It may go on to `most_if_noisy` while its error is so large that it would be flagged.
    """

    outer: int
    fewest: int
    most: int
    most_if_noisy: int

    @classmethod
    def as_asked(cls, experiments: int, largest: int) -> Self:
        """Just so many `experiments`, rounded up to equal batches of at most `largest`."""
        count = max(BATCHES, -(-experiments // largest))
        outer = max(-(-experiments // count), 1)
        return cls(outer=outer, fewest=count, most=count, most_if_noisy=count)


@dataclass(kw_only=True)
class MonteCarloLoss(ModelLoss):
    """The signed sum of `terms`. `searched` holds the estimators that a search has settled on."""

    terms: list[Term]
    needs_pilot: bool = True
    searched: list[Estimator] = field(default_factory=list)

    def under(self, truth: Truth) -> Self:
        return replace(self, truth=truth, terms=[term.under(truth) for term in self.terms])

    def _terms_at(self, design: Design) -> list[Term]:
        """The terms, told what fraction of this design's runs are distinct."""
        distinct = 1.0
        if replicates := self.experiment.replicates(self.experiment.conditions(design)):
            distinct_runs, setting_of_run = replicates
            distinct = len(distinct_runs) / len(setting_of_run)
        return [
            replace(term, distinct=distinct) if term.experiment.by_run else term
            for term in self.terms
        ]

    # An estimate.

    def _batch_means(self, design: Design, effort: Effort) -> BatchMeans:
        run = partial(self._attempt, design=design, effort=effort)
        choice = EstimateChoice(self.experiment, design, effort, run)
        return choice.estimate(self._terms_at(design), self.searched)

    def _attempt(self, estimators: list[Estimator], design: Design, effort: Effort) -> Attempt:
        if pooled := estimators[0].pooled(design, effort):
            return Attempt(pooled, biases=[np.inf if pooled.doubts else 0.0], tolerance=0.0)

        with estimators[0].at_work(design, effort) as (first, effort):
            by_batch = self._run_batches([first, *estimators[1:]], design, effort)
        losses = _signed_losses(estimators, by_batch)
        by_term = [Scores.joined(column) for column in zip(*by_batch, strict=True)]
        inverse_ess = max(scores.inverse_ess for scores in by_term)
        remarks = invalid_note(float(np.mean(~np.isfinite(losses))))
        found = BatchMeans(
            values=_means_by_batch(losses),
            estimator=reported_name(estimators),
            draws=losses.size,
            ess=1 / inverse_ess if inverse_ess else None,
            remarks=(*remarks, *failure_note(by_term[0].failed), *first.remarks),
            details=[batch[0].details for batch in by_batch],
            failed=by_term[0].failed,
        )
        biases = [each.bias(scores) for each, scores in zip(estimators, by_term, strict=True)]
        tolerance = self.terms[0].tolerance(found.values.mean())
        judged = self._judged(Attempt(found, biases, tolerance), losses.ravel(), effort)
        doubts = (*first.doubts, *judged.replicates.doubts)
        return replace(judged, replicates=replace(judged.replicates, doubts=doubts))

    def _run_batches(
        self, estimators: list[Estimator], design: Design, effort: Effort
    ) -> list[list[Scores]]:
        """The scores of each batch and term, until the mean is precise enough or time is up."""
        batches = self._batches(estimators, effort)
        seconds_each = batches.outer * sum(each.cost for each in estimators)

        def run_batch(seed: int) -> list[Scores]:
            by_term = []
            for estimator in estimators:
                # A user who sets the inner draws gets just those, with no extrapolation.
                as_asked = effort.inner is not None and estimator.shares_draws
                sample = estimator.sample(batches.outer, seed, final=not as_asked)
                by_term.append(sample.scores(design))
            return by_term

        by_batch: list[list[Scores]] = []
        count = batches.fewest
        while True:
            by_batch += run_batches(run_batch, effort, range(len(by_batch), count), seconds_each)
            if len(by_batch) < count:  # out of time
                return by_batch
            losses = _signed_losses(estimators, by_batch)
            means = _means_by_batch(losses)
            is_too_noisy = self._is_too_noisy(losses, by_batch)
            most = batches.most_if_noisy if is_too_noisy else batches.most
            excess = standard_error(means) / self._wanted_error(estimators, means.mean(), effort)
            is_precise = not excess > 1  # written so that a NaN also stops it
            if count >= most or (is_precise and not is_too_noisy):
                return by_batch
            count = min(self._more_batches(count, excess), most)

    def _more_batches(self, count: int, excess: float) -> int:
        """How many to go on to, where the error of `count` is `excess` times too large."""
        return 2 * count

    def _batches(self, estimators: list[Estimator], effort: Effort) -> Batches:
        smallest = min(each.smallest_batch for each in estimators)
        largest = _LARGEST_BATCH
        if not all(each.is_fused for each in estimators):
            reads_state = self.terms[0].scorer.reads_state
            fitting = _UNFUSED_ELEMENTS / _elements_per_experiment(estimators, reads_state)
            largest = power_of_two(fitting, least=smallest, most=_LARGEST_BATCH)

        if effort.outer is not None:
            return Batches.as_asked(effort.outer, largest)

        cost = sum(each.cost + each.inner * each.term.scorer.shape_seconds for each in estimators)
        patience = effort.thoroughness * max(each.patience for each in estimators)
        seconds = min(patience, effort.cores * (effort.deadline - effort.started))
        # The first batches take at most half of the time.
        outer = power_of_two(seconds / 2 / BATCHES / cost, least=smallest, most=min(largest, 2048))
        affordable = int(seconds / (outer * cost))
        ample = int(8 * BATCHES * max(effort.thoroughness, 1))
        most = min(affordable, ample)
        most_if_noisy = max(most, 2 * BATCHES)
        return Batches(outer=outer, fewest=BATCHES, most=most, most_if_noisy=most_if_noisy)

    def _wanted_error(self, estimators: list[Estimator], loss: float, effort: Effort) -> float:
        precision = max(estimator.precision for estimator in estimators)
        usual = max(precision, abs(loss) / 1000) if self.is_logarithmic else precision * abs(loss)
        return usual / (effort.thoroughness**0.5 * max(effort.thoroughness, 1))

    def _allowed_error(self, losses: Array) -> float:
        term = self.terms[0]
        valid = losses[np.isfinite(losses)]
        size = abs(valid.mean())
        if not (term.is_information or isinstance(term.scorer, Variance)):
            # A user's own loss may well be near 0, so its error is set against its spread too.
            size = max(size, valid.std())
        return allowed_error(size, self.is_logarithmic)

    def _is_too_noisy(self, losses: Array, by_batch: list[list[Scores]]) -> bool:
        return standard_error(_means_by_batch(losses)) > self._allowed_error(losses)

    def _judged(self, attempt: Attempt, losses: Array, effort: Effort) -> Attempt:
        """With the reasons to doubt it. `losses` are those of all its experiments."""
        found = attempt.replicates
        is_valid = np.isfinite(losses)
        doubts = []
        if not attempt.is_adequate:
            doubts.append(self._doubt_about_bias(attempt, effort))
        is_variance = isinstance(self.terms[0].scorer, Variance)
        if is_variance and has_heavy_tail(losses[is_valid], found.values):
            doubts.append(
                "The estimate is not reliable: a few simulated experiments make up much of it, so "
                "the variance may be infinite (a ratio whose denominator can be near 0, say). Use "
                "narrower priors, or a bounded quantity."
            )
        failed = None if found.failed is None else found.failed[is_valid]
        if failures_could_move(losses[is_valid], failed) > standard_error(found.values):
            doubts.append(
                "The estimate is not reliable: the refits that failed could move it by more than "
                "its `mcse`."
            )
        if not doubts and effort.draws is None:  # a standard error that was ours to choose
            doubts += doubts_beyond(self._allowed_error(losses), found.values, effort)
        return replace(attempt, replicates=replace(found, doubts=tuple(doubts)))

    def _cure_for_bias(self, effort: Effort) -> str:
        if effort.inner is not None:
            return "Give `draws` as one number, which leaves the inner draws to a pilot run"
        if effort.is_timed:
            return "Score the design with ace.evaluate, which has no time limit"
        if effort.draws is not None and not self.terms[0].is_information:
            return 'Leave `draws` unset, or give estimator="refit"'
        return "Narrower priors or fewer runs would bring it within reach"

    def _doubt_about_bias(self, attempt: Attempt, effort: Effort) -> str:
        error = f"by {attempt.bias:.2g} nats or more" if self.is_logarithmic else "noticeably"
        return (
            f"The estimate is not reliable, and may be off {error}: the simulated posteriors "
            f"are too narrow or irregular for the inner draws, whose effective sample size (`ess`) "
            f"is {attempt.replicates.ess or np.nan:.1f}. {self._cure_for_bias(effort)}."
        )

    # A search.

    def outruns_draws(self, design: Design) -> bool:
        return wears_draws_out(self.terms[0], design)

    @property
    def reserve(self) -> float:
        return max([RESERVE, *(estimator.patience / 3 for estimator in self.searched)])

    def approximation(self) -> Scheme | None:
        return None if self.truth else choose_approximation(self.experiment, self.terms)

    def scheme(self, design: Design, seed: int, **choices: Any) -> Scheme:
        # A fused sample's gradient and one-run updates take each run alone, and pool no replicates.
        terms = self.terms if self.terms[0].scorer.can_be_fused else self._terms_at(design)
        pilot = Pilot(design, seed, outer=choices.get("outer"), inner=choices.get("inner"))
        choice = choose_for_search(
            self.experiment,
            terms,
            pilot,
            name=choices.get("estimator"),
            approximate=self.approximation if choices.get("guided", True) else lambda: None,
        )
        self.searched = choice.for_estimate
        return choice.approximation or self._scheme_of(choice, inner_may_grow=pilot.inner is None)

    def _scheme_of(self, choice: SearchChoice, inner_may_grow: bool) -> Scheme:
        estimators = choice.estimators
        is_exact = all(each.is_exact for each in estimators)
        shares_draws = all(each.shares_draws for each in estimators)
        outer = choice.outer or self._search_outer(estimators)

        sample_seconds = outer * sum(each.cost for each in estimators)
        if is_exact:
            cost = _OVERHEAD_SECONDS / 4 + sample_seconds
        elif choice.by_run and not shares_draws:
            cost = _OVERHEAD_SECONDS + sample_seconds * _SCORES_WITH_ONE_RUN_UPDATES
        else:
            cost = _OVERHEAD_SECONDS + sample_seconds * _SCORES_PER_COORDINATE

        has_gradient = self.terms[0].scorer.can_be_fused and all(each.step for each in estimators)
        step = max(each.step for each in estimators) if has_gradient else 0.0
        is_continuous = follows_the_design(self.experiment) and step == SMALL_STEP
        return Scheme(
            name=reported_name(estimators),
            sample=partial(_search_sample, estimators, outer, inner_may_grow),
            cost=cost,
            by_run=choice.by_run,
            exact=is_exact,
            smooth=is_exact or (shares_draws and is_continuous),
            step=step,
            # Posteriors that need draws of their own are narrow, and so nearly normal.
            favours_approximation=choice.is_multimodal or not shares_draws,
            sums_outcomes=choice.by_run and all(each.sums_outcomes for each in estimators),
            multimodal=choice.is_multimodal,
            starts_slowly=any(each.density.starts_slowly for each in self.experiment.responses),
        )

    def _search_outer(self, estimators: list[Estimator]) -> int:
        """The simulated experiments in a search's smallest sample."""
        if all(each.shares_draws for each in estimators):
            # With a joint response, each experiment has a covariance of its own to factorise.
            is_joint = self.experiment.n_terms > self.experiment.n_values
            return _OUTER_IF_SHARED // 2 if is_joint else _OUTER_IF_SHARED
        by_memory = _SAMPLE_ELEMENTS / _elements_per_experiment(estimators)
        by_time = _SAMPLE_SECONDS / sum(each.cost for each in estimators)
        return power_of_two(min(by_memory, by_time), least=32, most=256)


def _search_sample(
    estimators: Sequence[Estimator], outer: int, inner_may_grow: bool, seed: int, level: int
) -> Sample:
    """Each level has four times the simulated experiments of the one before."""
    if inner_may_grow:
        estimators = [estimator.at_level(level) for estimator in estimators]
    samples = [estimator.sample(outer * 4**level, seed) for estimator in estimators]
    if len(samples) == 1:
        return samples[0]
    signs = [estimator.term.sign for estimator in estimators]
    return SignedSum(list(zip(signs, samples, strict=True)))


def _signed_losses(estimators: Sequence[Estimator], by_batch: list[list[Scores]]) -> Array:
    """(batches, experiments): the signed sum of the terms' losses."""
    signs = np.array([estimator.term.sign for estimator in estimators])
    return signs @ np.array([[scores.losses for scores in batch] for batch in by_batch])


def _means_by_batch(losses: Array) -> Array:
    return np.array([valid_mean(batch) for batch in losses])


def _elements_per_experiment(estimators: Sequence[Estimator], with_responses: bool = True) -> int:
    """The array elements that one simulated experiment's own inner draws take."""
    experiment = estimators[0].term.experiment
    own_draws = max(1 if each.shares_draws else max(each.inner, 1) for each in estimators)
    if with_responses:
        return own_draws * (experiment.n_values + experiment.size)
    return own_draws * experiment.size + _COPIES_OF_DATA * experiment.n_values
