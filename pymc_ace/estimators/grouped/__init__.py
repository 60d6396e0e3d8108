"""Hierarchies: sample the shared parameters, and integrate the effects out group by group."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pymc_ace.estimators.base import Estimator, Pilot
from pymc_ace.estimators.grouped.sample import (
    SHARED_STEPS,
    STEPS_FROM_TRUTH,
    GroupedSample,
    has_many_groups,
)
from pymc_ace.estimators.simulated import Report, Term
from pymc_ace.model.structure.groups import MOST_SHARED
from pymc_ace.replicates import standard_error, valid_mean

# Nodes in a group, and Newton steps towards its mode, in order of cost.
_RULES = ((8, 2), (32, 2), (128, 3), (512, 4))
_PER_VALUE, _PER_EFFECT = 40e-9, 30e-9  # seconds, in one evaluation of the model
_TRIAL_SECONDS = 0.25


@dataclass(frozen=True)
class Grouped(Estimator):
    """Importance sampling of the shared parameters s, on p(y | s) = Π ∫ p(y_g | s, u) p(u) du.

    Each integral is taken at `nodes` points around the group's own mode, as in Pinheiro and Bates
    (1995), J. Comput. Graph. Stat. 4, 12-35. Two points are exact for linear, normal groups.
    `missed` bounds the error of those integrals, in nats.
    """

    nodes: int = 2
    steps: int = 1
    missed: float = 0.0

    name, patience, precision = "grouped", 9.5, 0.012

    @classmethod
    def applies(cls, term: Term) -> bool:
        experiment, groups = term.experiment, term.experiment.groups
        if groups is None or not np.isin(groups.own, term.free).all():
            return False
        shared = np.intersect1d(term.free, groups.shared)
        smooth = groups.is_smooth and len(experiment.smooth_rows(shared)) == len(shared)
        return smooth and 0 < len(shared) <= MOST_SHARED

    @classmethod
    def suits(cls, term: Term) -> bool:
        return cls.applies(term) and term.experiment.groups.are_many(term.experiment.size)

    @property
    def cost(self) -> float:
        experiment, groups = self.term.experiment, self.term.experiment.groups
        assert groups is not None
        effects, shared = len(groups.rows), len(self.term.free) - len(groups.own)
        newton = 2 * (effects + 1) if experiment.is_fast else 3 * (effects + 1) * (effects + 2)
        stencil, many = (shared + 1) * (shared + 2) / 2, has_many_groups(groups, shared)
        fitting = stencil + SHARED_STEPS * (shared + 2 if many else stencil)
        fitting += 0 if groups.is_linear else STEPS_FROM_TRUTH + 2 * shared
        evaluations = (fitting + self.inner * self.steps) * newton + self.inner * self.nodes
        return evaluations * (_PER_VALUE * experiment.n_values + _PER_EFFECT * experiment.size)

    def sample(self, outer: int, seed: int, final: bool = False) -> GroupedSample:
        return GroupedSample(self.term, (outer, self.inner, self.nodes), self.steps, seed, final)

    def bias(self, report: Report) -> float:
        return report.mean(report.gap) / 2 + self.missed

    @classmethod
    def untried(cls, term: Term) -> "Grouped":
        """The usual sizes, for when there is no time to try them."""
        assert term.experiment.groups is not None
        return cls(term, 32) if term.experiment.groups.is_linear else cls(term, 32, *_RULES[0])

    @classmethod
    def tuned(cls, term: Term, pilot: Pilot) -> tuple[Estimator, float] | None:
        chosen = cls.untried(term)
        if pilot.for_search:
            return replace(chosen, inner=pilot.inner or 32), 0.0
        if chosen.nodes > 2:
            chosen = chosen._with_enough_nodes(pilot)
        sizes = (32, 128, 512) if not term.reading else (128, 512) if chosen.nodes > 2 else (512,)
        return pilot.first_adequate(replace(chosen, inner=inner) for inner in sizes)

    def _with_enough_nodes(self, pilot: Pilot) -> "Grouped":
        """The first rule that the next one does not improve on, for the same draws."""
        term = replace(self.term, scorer=None, custom=None)
        trial = replace(self, term=term, inner=16)
        sample = trial.sample(int(np.clip(_TRIAL_SECONDS / trial.cost, 8, 64)), pilot.seed)
        pairs = pairwise(sample.under_rules(pilot.design, _RULES))
        for k, (coarse, fine) in enumerate(pairs):
            change = np.nan_to_num(fine - coarse)
            # Noise in a log-likelihood biases a gain by half its variance, and the next rule shows
            # only part of that noise.
            error = max(abs(change.mean()) - 2 * standard_error(change), 2 * change.var())
            if not error > term.tolerance(valid_mean(fine)) / 3 or k == len(_RULES) - 2:
                break
        missed = float(error) + sample.missed_mass(pilot.design)
        return replace(self, nodes=_RULES[k][0], steps=_RULES[k][1], missed=missed)

    @property
    def step(self) -> float:
        return 0.0

    @property
    def favours_guide(self) -> bool:
        return True

    def enlarged(self) -> Estimator:
        return replace(self, inner=max(self.inner, 32))


def with_groups_hidden(terms: Sequence[Term]) -> list[Term] | None:
    """The same difference of two gains without the gain about the groups, which is in both."""
    groups = terms[0].experiment.groups
    if len(terms) != 2 or groups is None or terms[1].experiment is not terms[0].experiment:
        return None
    if not np.isin(groups.own, terms[1].free).all():
        return None
    hidden = [
        replace(term, hides_groups=True) for term in terms if len(term.free) > len(groups.own)
    ]
    return hidden if hidden and all(map(Grouped.suits, hidden)) else None
