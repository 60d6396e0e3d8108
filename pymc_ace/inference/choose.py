"""Which estimator works out a loss. It goes by what each one declares, and names none of them.

Three things are decided, in this order:

1. The form of the terms: on a `posterior=`'s own draws or on a distribution fitted to them, and
   with or without the random effects integrated out.
2. For each term, the first estimator in the registry that suits it and passes its pilot run.
3. For an estimate, whether the full run bears the pilot out, or the next estimator must be tried.
   The last resort is taken if none is adequate, or if it is the quickest. For a search, whether
   something quicker should stand in.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_ace.arrays import Design
from pymc_ace.batches import BatchMeans, Effort, valid_mean
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.expected_loss import Scheme
from pymc_ace.inference.base import Assessment, Estimator
from pymc_ace.inference.own_draws import (
    doubts_about_fit,
    doubts_about_range,
    notes_on_fit,
    on_own_draws,
    too_few_draws,
)
from pymc_ace.inference.pilot import Pilot
from pymc_ace.inference.registry import ESTIMATORS, on_prior_draws
from pymc_ace.model.design_model import MOST_UNKNOWNS
from pymc_ace.model.experiment import Experiment
from pymc_ace.model.structure.groups import MOST_POPULATION
from pymc_ace.scoring.term import Term, without_gain_about_effects

_FEWEST_INNER = 32  # in any method's cheapest version
_LONGEST_UNASKED = 300.0  # seconds of the last resort, for a `draws` that was meant for another
_MOST_ATTEMPTS = 3  # full runs, before the best of them is reported
_PROMISING_SHORTFALL = 3.0  # a pilot aims at a third of the tolerance, so this may still pass

_MINOR_TERM = 0.1  # of the gain; a smaller term hardly changes the ranking of designs
_STAND_IN_DRAWS = 2048  # inner and outer, in place of a search for many modes
_STAND_IN_MOST_INVERSE_ESS = 0.9  # nearer to 1, nearly every experiment is beyond its reach
_FORCED_INNER = 256  # prior draws for each experiment, where they cannot be shared


def _methods_for(term: Term, for_search: bool) -> list[type[Estimator]]:
    fast = [method for method in ESTIMATORS if not method.is_last_resort]
    methods = [method for method in fast if method.suits(term)]
    if not for_search or not methods:
        methods += [other for other in fast if other not in methods and other.applies(term)]
    return methods


def choose(term: Term, pilot: Pilot) -> Assessment | None:
    """The first adequate estimator for a term, or else the one that falls least short.

    None if none applies, or the pilot can afford none.
    """
    inadequate = []
    for method in _methods_for(term, pilot.for_search):
        if not pilot.can_afford(method(term, _FEWEST_INNER)):
            continue
        assessment = method.assess(term, pilot)
        if assessment is None:
            continue
        if assessment.adequate:
            return assessment
        inadequate.append(assessment)
    return min(inadequate, key=lambda assessment: assessment.shortfall, default=None)


def _too_large(term: Term) -> ValueError:
    experiment = term.experiment
    latents = [latent.name for latent in experiment.latents]
    counted = f", with its per-run variables {quoted(latents)}" if latents else ""
    return ValueError(
        f"The experiment has {experiment.size:,} unknowns{counted}. For a search, or for SIL, the "
        f"limit is {MOST_UNKNOWNS:,}, unless all but {MOST_POPULATION} are normal effects in a "
        "linear predictor, or fall into independent groups. ace.summary and SEL can score a design "
        "by refitting. Otherwise use fewer runs, or drop the parameters that they do not involve."
    )


def with_groups_hidden(terms: Sequence[Term]) -> list[Term] | None:
    """The terms without the gain about the random effects, if some method suits each."""
    hidden = without_gain_about_effects(terms) or []
    is_served = all(any(method.suits(term) for method in ESTIMATORS) for term in hidden)
    return hidden if hidden and is_served else None


def reported_name(estimators: Sequence[Estimator]) -> str:
    """A loss of several terms goes by the name of its costliest estimator."""
    main = max(estimators, key=lambda each: each.cost)
    return main.reported_name


@dataclass(frozen=True)
class Attempt:
    """A full run, a bound on the bias of each of its terms, and what their sum may be."""

    replicates: BatchMeans
    biases: Sequence[float]
    tolerance: float

    @property
    def is_adequate(self) -> bool:
        return self.bias <= self.tolerance

    @property
    def bias(self) -> float:
        return sum(self.biases)


@dataclass(frozen=True)
class EstimateChoice:
    """The way to an estimate at one design. `run` makes a full run, given each term's estimator."""

    experiment: Experiment
    design: Design
    effort: Effort
    run: Callable[[list[Estimator]], Attempt]

    def estimate(self, terms: list[Term], searched: Sequence[Estimator]) -> BatchMeans:
        """`searched` are the estimators of the search that found the design, if there was one."""
        design = self.design
        seed = self.effort.seed
        if self.effort.estimator:
            return self.run([self._named(terms)]).replicates
        if own := on_own_draws(terms, design, seed):
            return self._best(own)

        misfit = doubts_about_fit(self.experiment, design, seed) or doubts_about_range(terms[0])
        if misfit and (last_resort := self._last_resort(terms)):
            with suppress(UnsupportedModelError):  # the doubt below then tells the user
                return self.run([last_resort]).replicates
        if misfit and (own := on_own_draws(terms, design, seed, stretched=True)):
            found = self._best(own)
            return replace(found, doubts=(too_few_draws(own[0].experiment), *found.doubts))

        # Under a time limit, the search's estimators save a pilot run.
        first_try = [each.enlarged() for each in searched] if self.effort.is_timed else []
        marginal = None if self.effort.inner is not None else with_groups_hidden(terms)
        found = self._best(marginal or terms, first_try)
        return replace(found, doubts=found.doubts + misfit, notes=notes_on_fit(self.experiment))

    def _pilot(self, terms: list[Term], **more: Any) -> Pilot:
        effort = self.effort
        alone = len(terms) == 1
        return Pilot(self.design, effort.seed, alone=alone, report=effort.report, **more)

    def _named(self, terms: list[Term]) -> Estimator:
        [method] = (each for each in ESTIMATORS if each.name == self.effort.estimator)
        is_served = len(terms) == 1 and method.applies(terms[0])
        assessment = method.assess(terms[0], self._pilot(terms)) if is_served else None
        if assessment is None:
            raise ValueError(f"{method.requirement}. Leave `estimator` unset.")
        return assessment.estimator

    def _last_resort(self, terms: list[Term]) -> Estimator | None:
        """None if it does not apply, or there is no time for it."""
        effort = self.effort
        methods = [each for each in ESTIMATORS if each.is_last_resort and each.applies(terms[0])]
        if len(terms) > 1 or not methods or effort.inner is not None:
            return None
        assessment = methods[0].assess(terms[0], self._pilot(terms))
        assert assessment is not None
        estimator = assessment.estimator
        tolerated = max(_LONGEST_UNASKED, estimator.least_seconds())
        available = effort.cores * (effort.deadline - time.time())
        allowed = min(tolerated, available)
        return estimator if estimator.least_seconds(effort.outer) <= allowed else None

    def _best(self, terms: list[Term], first_try: Sequence[Estimator] = ()) -> BatchMeans:
        effort = self.effort
        if effort.inner is not None:
            return self.run([on_prior_draws(term, effort.inner) for term in terms]).replicates

        attempt = None
        remarks = []
        if last_resort := self._last_resort(terms):
            attempt = self._best_attempt(terms, first_try, last_resort.least_seconds(effort.outer))
            if attempt and attempt.is_adequate:
                return attempt.replicates
            try:
                return self.run([last_resort]).replicates
            except UnsupportedModelError as refusal:
                if not _methods_for(terms[0], for_search=False):
                    raise
                remarks.append(f"Refitting was tried too. {refusal}")

        attempt = attempt or self._best_attempt(terms, first_try, np.inf)
        if attempt is None:
            raise _too_large(terms[0])
        return replace(attempt.replicates, remarks=(*attempt.replicates.remarks, *remarks))

    def _best_attempt(
        self, terms: list[Term], first_try: Sequence[Estimator], most_seconds: float
    ) -> Attempt | None:
        """Where the full run belies the pilot, go on to the next estimator.

        With a limit on their seconds there is a last resort, so only promising ones are run.
        """
        attempts: list[Attempt] = []
        failed: list[Estimator] = []
        while len(attempts) < _MOST_ATTEMPTS:
            if first_try and not attempts:
                assessments = [Assessment.trusted(estimator) for estimator in first_try]
            else:
                pilot = self._pilot(
                    terms, failed=failed, outer=self.effort.outer, most_seconds=most_seconds
                )
                assessments = [found for term in terms if (found := choose(term, pilot))]
                if len(assessments) < len(terms):
                    break
            is_promising = max(each.shortfall for each in assessments) <= _PROMISING_SHORTFALL
            has_last_resort = np.isfinite(most_seconds)
            has_usable_run = bool(attempts) and np.isfinite(attempts[-1].bias)
            if (has_last_resort or has_usable_run) and not is_promising:
                break

            estimators = [each.estimator for each in assessments]
            attempt = self.run(estimators)
            attempts.append(attempt)
            is_late = time.time() > self.effort.deadline and np.isfinite(attempt.bias)
            if attempt.is_adequate or is_late or not is_promising:
                break
            failed.append(estimators[int(np.argmax(attempt.biases))])
        return min(attempts, key=lambda attempt: attempt.bias, default=None)


@dataclass(frozen=True, kw_only=True)
class SearchChoice:
    """What a search runs on.

    Attributes
    ----------
    estimators
        For the terms that it scores.
    for_estimate
        Those from which its final estimate may start. Empty if that should choose afresh.
    by_run
        Each run has a factor of its own in the likelihood, and the loss can be fused.
    outer
        The experiments in its smallest sample, if that is settled.
    is_multimodal
        The posteriors have many modes, and `estimators` stand in for those that look for them.
    approximation
        The normal approximation, if the search runs on that in place of `estimators`.
    """

    estimators: list[Estimator]
    for_estimate: list[Estimator]
    by_run: bool
    outer: int | None
    is_multimodal: bool = False
    approximation: Scheme | None = None


def choose_for_search(
    experiment: Experiment,
    terms: list[Term],
    pilot: Pilot,
    name: str | None,
    approximate: Callable[[], Scheme | None],
) -> SearchChoice:
    """`name` is the user's estimator. `approximate` gives a normal approximation, if allowed."""
    method = next(each for each in ESTIMATORS if each.name == name) if name else None
    own = _own_draws_for_search(experiment, terms, pilot, method)
    if own:
        terms = own
    elif method is None:
        terms = with_groups_hidden(terms) or terms
    pilot = replace(pilot, for_search=True, alone=len(terms) == 1, forced=method is not None)

    if method is None:
        estimators = [_for_search(term, pilot) for term in terms]
    else:
        estimators = [_forced(method, term, pilot) for term in terms]
    chooses_afresh = own or all(estimator.is_exact for estimator in estimators)
    choice = SearchChoice(
        estimators=estimators,
        for_estimate=[] if chooses_afresh else estimators,
        by_run=all(term.experiment.by_run for term in terms) and terms[0].scorer.can_be_fused,
        outer=pilot.outer,
    )
    if method is not None:
        return choice

    if terms[0].hides_groups or any(each.is_too_slow_to_search for each in estimators):
        if _first_term_dominates(estimators, pilot):
            return replace(choice, estimators=estimators[:1])
        if approximation := approximate():
            return replace(choice, approximation=approximation, for_estimate=estimators)

    may_stand_in = choice.by_run and len(estimators) == 1 and not pilot.inner
    if may_stand_in and (stand_in := _multimodal_stand_in(estimators[0], pilot)):
        outer = pilot.outer or _STAND_IN_DRAWS
        return replace(choice, estimators=[stand_in], outer=outer, is_multimodal=True)
    return choice


def _for_search(term: Term, pilot: Pilot) -> Estimator:
    assessment = choose(term, pilot)
    if assessment is None:
        raise _too_large(term)
    return assessment.estimator


def _own_draws_for_search(
    experiment: Experiment, terms: list[Term], pilot: Pilot, method: type[Estimator] | None
) -> list[Term] | None:
    """The terms on a posterior's own draws, if those suffice, or beat a poor fit to them."""
    if method is not None and method.needs_density:
        return None
    own = on_own_draws(terms, pilot.design, pilot.seed)
    if not own and method is None and doubts_about_fit(experiment, pilot.design, pilot.seed):
        return on_own_draws(terms, pilot.design, pilot.seed, stretched=True)
    return own


def _forced(method: type[Estimator], term: Term, pilot: Pilot) -> Estimator:
    """The best version of the method that a user has named, adequate or not."""
    if method.applies(term) and (assessment := method.assess(term, pilot)):
        return assessment.estimator
    fallback = on_prior_draws(term, pilot.inner or _FORCED_INNER)
    if fallback.reported_name == method.name:
        return fallback
    raise ValueError(f"{method.requirement}. Leave `estimator` unset.")


def _first_term_dominates(estimators: Sequence[Estimator], pilot: Pilot) -> bool:
    if not estimators[0].may_be_searched_alone:
        return False
    samples = (estimator.sample(32, pilot.seed) for estimator in estimators)
    first, *others = (valid_mean(sample.losses(pilot.design)) for sample in samples)
    return abs(sum(others)) < _MINOR_TERM * abs(first)


def _multimodal_stand_in(estimator: Estimator, pilot: Pilot) -> Estimator | None:
    """Shared prior draws. The experiments that are still within their reach rank the designs."""
    if not (estimator.is_multimodal and estimator.term.is_information):
        return None
    stand_in = on_prior_draws(estimator.term, _STAND_IN_DRAWS)
    if stand_in.shares_draws and pilot.inverse_ess(stand_in) < _STAND_IN_MOST_INVERSE_ESS:
        return stand_in
    return None
