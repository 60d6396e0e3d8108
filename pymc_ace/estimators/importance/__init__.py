"""Importance sampling around each simulated posterior."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_ace.estimators.base import Estimator, Pilot, Term, power_of_two
from pymc_ace.estimators.importance.funnel import SURVEYS, grid_size, scale_rows
from pymc_ace.estimators.importance.laplace import evaluations_per_step
from pymc_ace.estimators.importance.mixture import missed_mass, restarts_needed
from pymc_ace.estimators.importance.sample import ImportanceSample, Proposal
from pymc_ace.estimators.nested import Nested
from pymc_ace.estimators.simulated import Report
from pymc_ace.model.design_model import MOST_UNKNOWNS

# Nanoseconds for one draw: the call, each row of noise, a family's value, a step of any other's.
_CALL, _PER_ROW, _PER_FAST_VALUE, _PER_STEP = 60, 30, 20, 5
_PER_FEATURE, _AVERAGING_NODES = 15, 40
_STEPS_FROM_TRUTH, _STEPS_FROM_PRIOR = 4, 6  # of Newton's method, typically
_MANY_MODES, _RUGGED_INNER, _SATURATED = 16, 2048, 0.9
_OWN_DRAWS_SHARE = 0.004  # of the weight, which leaves a bias of about half as many nats


@dataclass(frozen=True)
class Importance(Estimator):
    """Each experiment has M draws of its own, from a proposal q: wₘ ∝ p(y | θₘ) p(θₘ) / q(θₘ).

    The gain is Σ wₘ log p(y | θₘ) less the log of the mean unnormalised weight. q is Student t
    around the posterior's mode, after Beck et al. (2018), Comput. Methods Appl. Mech. Eng. 334,
    523-553. `missed` is the nats that modes not yet found may add to the error.
    """

    proposal: Proposal = field(default_factory=Proposal)
    missed: float = 0.0

    name, scores_jumps = "importance", True

    @classmethod
    def applies(cls, term: Term) -> bool:
        return not term.hides_groups and len(term.free) <= MOST_UNKNOWNS

    @property
    def cost(self) -> float:
        experiment, size, scorer = self.term.experiment, len(self.term.free), self.term.scorer
        per_value = max(
            _PER_FAST_VALUE if r.family else _PER_STEP * r.density.n_steps
            for r in experiment.responses
        )
        likelihood = _CALL + _PER_ROW * experiment.size + per_value * experiment.n_terms
        components, scales = self.proposal.components, len(self.proposal.scales)
        steps = _STEPS_FROM_TRUTH + _STEPS_FROM_PRIOR * (components - 1) if components else 0
        steps += 2 * (SURVEYS * grid_size(scales) + self.inner) if scales else 0
        fitting = steps * (evaluations_per_step(experiment, size) * likelihood + size**3)
        features = scorer.size * _AVERAGING_NODES**scorer.averages if scorer else 0
        density = 30 + 6 * size + 0.3 * size**2  # a triangular solve for each component
        return (
            fitting + self.inner * (likelihood + _PER_FEATURE * features + components * density)
        ) * 1e-9

    def sample(self, outer: int, seed: int, final: bool = False) -> ImportanceSample:
        return ImportanceSample(self.term, self.proposal, (outer, self.inner), seed, final)

    def bias(self, report: Report) -> float:
        if self.term.is_whole and self.term.experiment.own_draws:
            return 0.0
        return report.mean(report.gap) / 2 + self.missed  # the correction takes up half the gap

    def crowding(self, report: Report) -> float:
        return super().crowding(report) + self.missed

    @classmethod
    def tuned(cls, term: Term, pilot: Pilot) -> tuple[Estimator, float] | None:
        if not pilot.for_search:
            if term.is_whole and (draws := term.experiment.own_draws):
                trial = cls(term, min(draws.even_count, 2048), Proposal(0))
                wanted = trial.crowding(pilot.report(trial)) * trial.inner / _OWN_DRAWS_SHARE
                return replace(
                    trial, inner=power_of_two(wanted, 2048 if term.reading else 256, 4096)
                ), 0.0
            sizes = (
                ((512, 2048, 4096), (256, 512)) if term.reading else ((128, 512, 2048), (48, 128))
            )
            return pilot.first_adequate(_ladder(term, pilot, *sizes))
        if not term.can_be_fitted:
            unfit = pilot.forced or Nested.applies(term)
            return None if unfit else (cls(term, pilot.inner or 256, Proposal(0)), 0.0)
        first = pilot.inner or (64 if term.custom else 24)
        found = pilot.first_adequate(_ladder(term, pilot, (first, 64, 128), (12,)))
        assert found is not None and isinstance(found[0], Importance)
        return found[0].with_steps(_STEPS_FROM_TRUTH), found[1]

    def for_rugged_search(self, pilot: Pilot) -> Estimator | None:
        """The experiments that are not yet beyond a shared sample's reach still rank designs."""
        term = self.term
        if self.proposal.components < _MANY_MODES or not (
            term.is_information and Nested.applies(term)
        ):
            return None
        nested = Nested(term, _RUGGED_INNER)
        return nested if nested.crowding(pilot.report(nested)) < _SATURATED else None

    def with_steps(self, steps: int) -> "Importance":
        return replace(self, proposal=replace(self.proposal, steps=steps))

    @property
    def favours_guide(self) -> bool:
        return self.proposal.components > 0

    def enlarged(self) -> Estimator:
        return replace(self.with_steps(10), inner=4 * self.inner)


def _single_fit(term: Term, pilot: Pilot) -> Proposal:
    """One component, on whichever scale suits the uniform variables better."""
    if not any(term.experiment.prior.uniform):
        return Proposal()
    options = (Importance(term, 64, proposal) for proposal in (Proposal(), Proposal(flat=True)))
    return min(options, key=lambda option: option.bias(pilot.report(option))).proposal


def _ladder(
    term: Term, pilot: Pilot, inner: Sequence[int], in_funnel: Sequence[int]
) -> Iterator[Importance]:
    """Proposals in order of cost, for `inner` = three rising numbers of draws."""
    may_share = Nested.applies(term)
    if term.can_be_fitted:
        single = _single_fit(term, pilot)
        trial = Importance(replace(term, scorer=None), 1, single).sample(32, pilot.seed)
        posteriors, truth = trial.posteriors(term.experiment.conditions(pilot.design)), trial.truth
        components, missed = (
            (8, 0.0) if term.has_steps else restarts_needed(posteriors, truth, term.free)
        )
        if term.has_steps and not may_share:
            yield Importance(term, inner[1], Proposal(0))
        for count in inner[:2] if components == 1 else inner[1:]:
            yield Importance(term, count, replace(single, components=components), missed)
        if len(posteriors.rows) > 1 and not term.has_steps:
            scales = scale_rows(posteriors, truth)
            rest = np.setdiff1d(posteriors.rows, scales)
            missed = float(missed_mass(replace(posteriors, rows=rest), truth, rest, 7)[-1])
            for count in in_funnel:
                yield Importance(term, count, replace(single, scales=scales, steps=6), missed)
    if not may_share:
        yield from (Importance(term, 2 * n, Proposal(0)) for n in inner[1 + term.can_be_fitted :])
