"""Which estimator works out a loss. It goes by what each one declares, and names none of them.

Three things are decided, in this order:

1. The form of the terms: on a `posterior=`'s own draws or on a distribution fitted to them, and
   with or without the random effects integrated out.
2. For each term, the first estimator in the registry that suits it and passes its pilot run.
3. For an estimate, whether the full run bears the pilot out, or the next estimator must be tried.
   For a search, whether something quicker should stand in.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_ace.arrays import Design
from pymc_ace.batches import BatchMeans, Effort, valid_mean
from pymc_ace.expected_loss import Scheme
from pymc_ace.inference.base import Assessment, Estimator
from pymc_ace.inference.own_draws import doubts_about_fit, on_own_draws, too_few_draws
from pymc_ace.inference.pilot import Pilot
from pymc_ace.inference.registry import ESTIMATORS, on_prior_draws
from pymc_ace.model.experiment import Experiment
from pymc_ace.scoring.term import Term

_MOST_ATTEMPTS = 3  # full runs, before the best of them is reported
_PROMISING_SHORTFALL = 3.0  # a pilot aims at a third of the tolerance, so this may still pass

_MINOR_TERM = 0.1  # of the gain; a smaller term hardly changes the ranking of designs
_STAND_IN_DRAWS = 2048  # inner and outer, in place of a search for many modes
_STAND_IN_MOST_INVERSE_ESS = 0.9  # nearer to 1, nearly every experiment is beyond its reach
_FORCED_INNER = 256  # prior draws for each experiment, where they cannot be shared


def choose(term: Term, pilot: Pilot) -> Assessment:
    """The first adequate estimator for a term, or else the one that falls least short."""
    methods = [method for method in ESTIMATORS if method.suits(term)]
    if not pilot.for_search:
        methods += [other for other in ESTIMATORS if other not in methods and other.applies(term)]
    inadequate = []
    for method in methods:
        assessment = method.assess(term, pilot)
        if assessment is None:
            continue
        if assessment.adequate:
            return assessment
        inadequate.append(assessment)
    return min(inadequate, key=lambda assessment: assessment.shortfall)


def with_groups_hidden(terms: Sequence[Term]) -> list[Term] | None:
    """The same difference of two gains without the gain about the random effects, which cancels.

    None unless the loss is such a difference, and the effects can be integrated out of it.
    """
    experiment = terms[0].experiment
    groups = experiment.groups
    if len(terms) != 2 or groups is None or terms[1].experiment is not experiment:
        return None
    if not np.isin(groups.effects, terms[1].free).all():
        return None
    # A term about the effects alone has nothing left.
    hidden = [
        replace(term, hides_groups=True) for term in terms if len(term.free) > len(groups.effects)
    ]
    is_served = all(any(method.suits(term) for method in ESTIMATORS) for term in hidden)
    return hidden if hidden and is_served else None


def reported_name(estimators: Sequence[Estimator]) -> str:
    """A loss of several terms goes by the name of its costliest estimator."""
    main = max(estimators, key=lambda each: each.cost)
    return main.reported_name


@dataclass(frozen=True)
class Attempt:
    """A full run, and a bound on the bias of each of its terms."""

    replicates: BatchMeans
    biases: Sequence[float]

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
        design, seed = self.design, self.effort.seed
        if own := on_own_draws(terms, design, seed):
            return self._best_attempt(own)

        misfit = doubts_about_fit(self.experiment, design, seed)
        if misfit and (own := on_own_draws(terms, design, seed, stretched=True)):
            found = self._best_attempt(own)
            return replace(found, doubts=(too_few_draws(own[0].experiment), *found.doubts))

        found = self._on_the_model(terms, searched)
        return replace(found, doubts=found.doubts + misfit)

    def _on_the_model(self, terms: list[Term], searched: Sequence[Estimator]) -> BatchMeans:
        """Integrate random effects out if they are no part of the question."""
        effort = self.effort
        # Under a time limit, the search's estimators save a pilot run.
        first_try = [each.enlarged() for each in searched] if effort.is_timed else []
        marginal_terms = None if effort.inner is not None else with_groups_hidden(terms)
        return self._best_attempt(marginal_terms or terms, first_try)

    def _best_attempt(self, terms: list[Term], first_try: Sequence[Estimator] = ()) -> BatchMeans:
        """Where the full run belies the pilot, go on to the next estimator."""
        effort = self.effort
        if effort.inner is not None:
            return self.run([on_prior_draws(term, effort.inner) for term in terms]).replicates

        attempts: list[Attempt] = []
        failed: list[Estimator] = []
        while len(attempts) < _MOST_ATTEMPTS:
            if first_try and not attempts:
                assessments = [Assessment.trusted(estimator) for estimator in first_try]
            else:
                pilot = Pilot(self.design, effort.seed, alone=len(terms) == 1, failed=failed)
                assessments = [choose(term, pilot) for term in terms]
            is_promising = max(each.shortfall for each in assessments) <= _PROMISING_SHORTFALL
            if attempts and not is_promising and np.isfinite(attempts[-1].bias):
                break

            estimators = [each.estimator for each in assessments]
            attempt = self.run(estimators)
            attempts.append(attempt)
            is_adequate = attempt.bias <= terms[0].tolerance(attempt.replicates.values.mean())
            is_late = time.time() > effort.deadline and np.isfinite(attempt.bias)
            if is_adequate or is_late or not is_promising:
                break
            failed.append(estimators[int(np.argmax(attempt.biases))])
        return min(attempts, key=lambda attempt: attempt.bias).replicates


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
        estimators = [choose(term, pilot).estimator for term in terms]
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
