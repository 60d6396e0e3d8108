"""A loss that averages over simulated experiments: its estimate, and its scheme for a search."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.doubts import doubts_about_error, has_heavy_tail, invalid_note
from pymc_ace.estimators.base import Estimator, Pilot, Term, power_of_two
from pymc_ace.estimators.choice import choose, forced, plain
from pymc_ace.estimators.grouped import Grouped, with_groups_hidden
from pymc_ace.estimators.grouped.guide import marginal_guide
from pymc_ace.estimators.grouped.shared import SharedGroups
from pymc_ace.estimators.importance import Importance
from pymc_ace.estimators.nested import Nested
from pymc_ace.estimators.normal import guide_scheme
from pymc_ace.estimators.own_draws import (
    doubts_about_fit,
    on_own_draws,
    too_few_draws,
    wears_draws_out,
)
from pymc_ace.estimators.scorers import Variance
from pymc_ace.estimators.simulated import Report, SimulatedSample, follows_the_design
from pymc_ace.expected_loss import RESERVE, SMALL_STEP, Sample, Scheme, SignedSum
from pymc_ace.losses.base import ModelLoss
from pymc_ace.model.design_model import MOST_UNKNOWNS
from pymc_ace.replicates import (
    REPLICATES,
    Effort,
    Replicates,
    run_replicates,
    standard_error,
    valid_mean,
)

_MOST_ATTEMPTS = 3  # estimators that are run in full before the best of them is reported
_PROMISING = 3.0  # a pilot aims at a third of the tolerance, so up to this may still pass
_SAMPLE_SECONDS = 0.02  # for a search's smallest sample, which a sweep scores thousands of times
_SHARED_OUTER = 512
_SMALL = 40  # rows of noise, up to which a hierarchy may also be sampled whole
_MINOR = 0.1  # of the gain; a smaller term hardly changes the ranking of designs
# Whole samples' worth of work on a coordinate: its candidates and test, or their one run each.
_WHOLE_SCORES, _ONE_RUN_SCORES, _OVERHEAD = 25, 10, 4e-3


def _sample(estimator: Estimator, outer: int, seed: int, final: bool = False) -> SimulatedSample:
    sample, custom = estimator.sample(outer, seed, final), estimator.term.custom
    return custom(sample) if custom else sample


def _search_sample(
    estimators: Sequence[Estimator], outer: int, may_grow: bool, seed: int, level: int
) -> Sample:
    terms = [
        (e.term.sign, _sample(e.at_level(level * may_grow), outer * 4**level, seed))
        for e in estimators
    ]
    return SignedSum(terms) if len(terms) > 1 else terms[0][1]


def _label(estimators: Sequence[Estimator]) -> str:
    """Importance sampling from the prior itself is plain nesting."""
    main = max(estimators, key=lambda e: (e.favours_guide, e.cost))
    return Nested.name if isinstance(main, Importance) and not main.favours_guide else main.name


def _width(estimators: Sequence[Estimator]) -> int:
    """The array elements that one simulated experiment's own inner draws take."""
    experiment = estimators[0].term.experiment
    inner = max(1 if e.shares_draws else e.inner for e in estimators)
    return inner * (experiment.n_values + experiment.size)


@dataclass(kw_only=True)
class MonteCarloLoss(ModelLoss):
    """The signed sum of `terms`. `searched` holds the estimators that a search has settled on."""

    terms: list[Term]
    needs_pilot: bool = True
    searched: list[Estimator] = field(default_factory=list)

    def _pooling(self, design: Design) -> list[Term]:
        """The terms, told how many of this design's runs are replicates."""
        found = self.experiment.replicates(self.experiment.conditions(design))
        share = len(found[0]) / len(found[1]) if found else 1.0
        return [replace(t, distinct=share) if t.experiment.by_run else t for t in self.terms]

    def _replicates(self, design: Design, effort: Effort) -> Replicates:
        terms = self._pooling(design)
        if own := on_own_draws(terms, design, effort.seed):
            return self._best_attempt(own, design, effort, [])
        misfit = doubts_about_fit(self.experiment, design, effort.seed)
        if misfit and (own := on_own_draws(terms, design, effort.seed, stretched=True)):
            found = self._best_attempt(own, design, effort, [])
            return replace(found, doubts=(too_few_draws(own[0].experiment), *found.doubts))
        hurried = self.searched if np.isfinite(effort.deadline) else []
        hidden = None if isinstance(effort.draws, tuple) else with_groups_hidden(terms)
        found = self._best_attempt(hidden or terms, design, effort, hurried)
        if (
            hidden
            and found.doubts
            and self.experiment.size <= _SMALL
            and time.time() < effort.deadline
        ):
            found = min(
                found,
                self._best_attempt(terms, design, effort, []),
                key=lambda r: bool(r.doubts),
            )
        return replace(found, doubts=found.doubts + misfit)

    def _best_attempt(
        self, terms: list[Term], design: Design, effort: Effort, searched: list[Estimator]
    ) -> Replicates:
        """Where the full run belies the pilot, go on to the next estimator."""
        if isinstance(effort.draws, tuple):
            estimators = [plain(term, effort.draws[1]) for term in terms]
            return self._attempt(estimators, design, effort)[0]
        attempts: list[tuple[Replicates, list[float]]] = []
        failed: list[Estimator] = []
        while len(attempts) < _MOST_ATTEMPTS:
            pilot = Pilot(design, effort.seed, alone=len(terms) == 1, failed=failed)
            if searched and not attempts:
                choices = [(estimator.enlarged(), 1.0) for estimator in searched]
            else:
                choices = [choose(term, pilot) for term in terms]
            promising = max(shortfall for _, shortfall in choices) <= _PROMISING
            if attempts and not promising and np.isfinite(sum(attempts[-1][1])):
                break
            attempts.append(self._attempt([e for e, _ in choices], design, effort))
            found, biases = attempts[-1]
            adequate = sum(biases) <= terms[0].tolerance(found.values.mean())
            late = time.time() > effort.deadline and np.isfinite(sum(biases))
            if adequate or late or not promising:
                break
            failed.append(choices[int(np.argmax(biases))][0])
        return min(attempts, key=lambda attempt: sum(attempt[1]))[0]

    def _sizes(self, estimators: list[Estimator], effort: Effort) -> tuple[int, int, int]:
        """The experiments in a replicate, and the fewest and the most replicates."""
        # A custom loss sees all of a replicate's inner draws at once.
        largest = (
            power_of_two(2**22 / _width(estimators), 4, 8192) if self.terms[0].custom else 8192
        )
        if effort.draws is not None:
            draws = effort.draws[0] if isinstance(effort.draws, tuple) else effort.draws
            count = max(REPLICATES, -(-draws // largest))
            return max(-(-draws // count), 1), count, count
        cost = sum(e.cost + e.inner * e.term.reading for e in estimators)
        seconds = min(
            effort.thoroughness * max(e.patience for e in estimators),
            effort.threads * (effort.deadline - effort.started),
        )
        outer = power_of_two(seconds / 2 / REPLICATES / cost, 4, min(largest, 2048))
        return (
            outer,
            REPLICATES,
            min(int(seconds / (outer * cost)), int(8 * REPLICATES * max(effort.thoroughness, 1))),
        )

    def _attempt(
        self, estimators: list[Estimator], design: Design, effort: Effort
    ) -> tuple[Replicates, list[float]]:
        """The estimate, and a bound on the bias of each term."""
        if pooled := estimators[0].pooled(design, effort):
            return pooled, [np.inf if pooled.doubts else 0.0]
        outer, count, most = self._sizes(estimators, effort)
        is_plain = isinstance(effort.draws, tuple)
        signs = np.array([estimator.term.sign for estimator in estimators])

        def work(seed: int) -> list[Report]:
            samples = (
                _sample(e, outer, seed, not (is_plain and e.shares_draws)) for e in estimators
            )
            return [sample.report(design) for sample in samples]

        results: list[list[Report]] = []
        while True:
            results += run_replicates(work, effort, range(len(results), count), most)
            losses = signs @ np.array([[report.losses for report in row] for row in results])
            values = np.array([valid_mean(row) for row in losses])
            size = abs(values.mean())
            precision = max(estimator.precision for estimator in estimators)
            wanted = max(precision, size / 1000) if self.is_logarithmic else precision * size
            wanted /= effort.thoroughness**0.5 * max(effort.thoroughness, 1)
            if len(results) < count or count >= most or not standard_error(values) > wanted:
                break
            count = min(2 * count, most)

        remarks = invalid_note(float(np.mean(~np.isfinite(losses))))
        reports = [Report.joined(column) for column in zip(*results, strict=True)]
        biases = [e.bias(report) for e, report in zip(estimators, reports, strict=True)]
        share = max(report.mean(report.share) for report in reports)
        doubts = self._doubts(losses[np.isfinite(losses)], values, sum(biases), share, effort)
        ess = 1 / share if share else None
        label, details = _label(estimators), [row[0].details for row in results]
        return Replicates(values, label, losses.size, ess, doubts, remarks, details), biases

    def _doubts(
        self, losses: Array, values: Array, bias: float, share: float, effort: Effort
    ) -> tuple[str, ...]:
        doubts, term = [], self.terms[0]
        if bias > term.tolerance(losses.mean()):
            error = f"by {bias:.2g} nats or more" if self.is_logarithmic else "noticeably"
            cure = "Narrower priors or fewer runs would bring it within reach"
            if isinstance(effort.draws, tuple):
                cure = "Give `draws` as one number, which leaves the inner draws to a pilot run"
            elif np.isfinite(effort.deadline):
                cure = "Score the design with ace.evaluate, which has no time limit"
            doubts.append(
                f"The estimate is not reliable, and may be off {error}: the simulated posteriors "
                f"are too narrow or irregular for the inner draws (effective sample size "
                f"{1 / max(share, 1e-9):.1f}). {cure}."
            )
        if isinstance(term.scorer, Variance) and has_heavy_tail(losses, values):
            doubts.append(
                "The estimate is not reliable: a few simulated experiments make up much of it, so "
                "the variance may be infinite (a ratio whose denominator can be near 0, say). Use "
                "narrower priors, or a bounded quantity."
            )
        # A user's own loss may well be near 0, so its error is set against its spread too.
        size = max(
            abs(values.mean()),
            0 if term.is_information or isinstance(term.scorer, Variance) else losses.std(),
        )
        return tuple(doubts) or doubts_about_error(values, size, self.is_logarithmic, effort)

    def outruns_draws(self, design: Design) -> bool:
        return wears_draws_out(self.terms[0], design)

    @property
    def reserve(self) -> float:
        return max([RESERVE, *(estimator.patience / 3 for estimator in self.searched)])

    def guide(self) -> Scheme | None:
        experiment = self.experiment
        # The score of a few binary responses jumps with the design, and is a poor guide to it.
        is_rough = experiment.size <= 2 * _SMALL and not follows_the_design(experiment)
        marginal = None if is_rough and experiment.is_fast else marginal_guide(self.terms)
        whole = guide_scheme(self.terms) if experiment.size <= MOST_UNKNOWNS else None
        if marginal and whole and experiment.prior.fits_groups:
            # Old data have narrowed the spreads, whose funnels mislead a normal approximation.
            return min(whole, marginal, key=lambda scheme: scheme.cost)
        return marginal or whole

    def _for_groups(
        self, terms: list[Term], pilot: Pilot, guided: bool
    ) -> list[Estimator] | Scheme:
        """Integrals around each group's mode are too slow for a search's thousands of scores."""
        chosen = [choose(term, pilot)[0] for term in terms]
        if not any(isinstance(e, Grouped) for e in chosen) and not terms[0].hides_groups:
            return chosen
        self.searched = chosen
        if isinstance(chosen[0], SharedGroups):
            whole, *rest = (
                valid_mean(e.sample(32, pilot.seed).losses(pilot.design)) for e in chosen
            )
            if abs(sum(rest)) < _MINOR * abs(whole):
                return chosen[:1]
        return (guided and self.guide()) or chosen

    def scheme(self, design: Design, seed: int, **choices: Any) -> Scheme:
        estimator, outer, inner = map(choices.get, ("estimator", "outer", "inner"))
        # A gradient, and the shortcut for one run, take every run by itself.
        terms = self._pooling(design) if self.terms[0].custom else self.terms
        own = None if estimator == Importance.name else on_own_draws(terms, design, seed)
        if not (own or estimator) and doubts_about_fit(self.experiment, design, seed):
            own = on_own_draws(terms, design, seed, stretched=True)
        terms = own or (not estimator and with_groups_hidden(terms)) or terms
        pilot, self.searched = (
            Pilot(design, seed, True, len(terms) == 1, bool(estimator), outer, inner),
            [],
        )
        chosen = (
            forced(estimator, terms, pilot)
            if estimator
            else self._for_groups(terms, pilot, choices.get("guided", True))
        )
        if isinstance(chosen, Scheme):
            return chosen
        by_run = all(term.experiment.by_run for term in terms) and terms[0].custom is None
        may_descend = by_run and len(chosen) == 1 and not (estimator or inner)
        if stand_in := may_descend and chosen[0].for_rugged_search(pilot):
            self.searched, chosen, outer = chosen, [stand_in], outer or stand_in.inner
        exact, shares = all(e.is_exact for e in chosen), all(e.shares_draws for e in chosen)
        self.searched = [] if own or exact else self.searched or chosen
        cost, custom = sum(e.cost for e in chosen), terms[0].custom is not None
        affordable = min(2**21 / _width(chosen), _SAMPLE_SECONDS / cost)
        # With a joint response, each experiment has a covariance of its own to factorise.
        shared = _SHARED_OUTER // (1 + (self.experiment.n_terms > self.experiment.n_values))
        outer = outer or (shared if shares else power_of_two(affordable, 32, 256))
        step = 0.0 if custom else max(e.step for e in chosen) * all(e.step for e in chosen)
        continuous = follows_the_design(self.experiment) and step == SMALL_STEP
        scores = _ONE_RUN_SCORES if by_run and not shares else _WHOLE_SCORES
        return Scheme(
            _label(chosen),
            partial(_search_sample, chosen, outer, inner is None),
            _OVERHEAD / 4 + outer * cost if exact else _OVERHEAD + outer * cost * scores,
            by_run,
            exact=exact,
            smooth=exact or (shares and continuous),
            step=step,
            favours_guide=bool(stand_in) or any(e.favours_guide for e in chosen),
            sums_outcomes=by_run and all(e.sums_outcomes for e in chosen),
            rugged=bool(stand_in),
            starts_slowly=any(r.density.starts_slowly for r in self.experiment.responses),
        )
