"""Hierarchical models: sample the population parameters, and integrate the random effects out.

    p(y | ψ, ξ) = Π_g ∫ p(y_g | ψ, u_g, ξ) p(u_g) du_g

ψ are the population parameters, and u_g the effects of group g. Each integral is taken at points
around the group's own mode (Pinheiro and Bates 1995), and ψ is then importance sampled as in
`inference.population`. `shared` has a quicker form for groups of a few discrete responses.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.batches import standard_error, valid_mean
from pymc_ace.inference.base import Assessment, Estimator, Method
from pymc_ace.inference.grouped.fused import GroupedSample
from pymc_ace.inference.grouped.integrals import Nodes
from pymc_ace.inference.grouped.marginals import (
    EFFECT_STEPS,
    POPULATION_STEPS,
    Marginals,
    has_many_groups,
)
from pymc_ace.inference.grouped.proposal import GroupedProposal, Rule, blocks_of
from pymc_ace.inference.pilot import Pilot
from pymc_ace.model.structure.groups import MOST_POPULATION
from pymc_ace.scoring.posteriors import Posteriors
from pymc_ace.scoring.scores import Scores
from pymc_ace.scoring.term import Term
from pymc_ace.simulation.data import DataSets

# In order of cost. The last only checks the one before it.
_RULES = (
    Rule(nodes=8, steps=2),
    Rule(nodes=32, steps=2),
    Rule(nodes=128, steps=3),
    Rule(nodes=512, steps=4),
)
_USUAL_INNER = 32
_FITS_FROM_AFAR = 3  # typically, where Newton's method cannot start from the truth
_TRIAL_SECONDS = 0.25  # for the sample on which rules are compared

_PER_VALUE = 40e-9  # seconds, in one evaluation of the model


def falls_into_groups(term: Term) -> bool:
    """Whether its unknowns are all the random effects, and a few smooth population parameters."""
    experiment = term.experiment
    groups = experiment.groups
    if groups is None or not np.isin(groups.effects, term.free).all():
        return False
    population = np.intersect1d(term.free, groups.population)
    is_smooth = np.array_equal(experiment.smooth_coordinates(population), population)
    return groups.is_smooth and is_smooth and 0 < len(population) <= MOST_POPULATION


@dataclass(frozen=True)
class Grouped(Method):
    """After Pinheiro and Bates (1995), J. Comput. Graph. Stat. 4, 12-35.

    Each group's integral takes `steps` of Newton's method towards its mode, and `nodes` points
    around that. `missed` bounds the error of those integrals, in nats.
    """

    nodes: int = _RULES[0].nodes
    steps: int = _RULES[0].steps
    missed: float = 0.0

    name = "grouped"
    patience = 9.5
    precision = 0.012
    is_too_slow_to_search = True

    @classmethod
    def applies(cls, term: Term) -> bool:
        """Linear groups of normal responses need no nodes: they are latent Gaussian."""
        experiment = term.experiment
        return falls_into_groups(term) and not (experiment.groups.is_linear and experiment.linear)

    @classmethod
    def suits(cls, term: Term) -> bool:
        return cls.applies(term) and term.experiment.groups.are_many(term.experiment.size)

    @property
    def cost(self) -> float:
        experiment = self.term.experiment
        groups = experiment.groups
        assert groups is not None
        n_effects = len(groups.by_group)
        n_population = len(self.term.free) - len(groups.effects)

        # Evaluations of the model in one Newton step for the effects.
        if experiment.is_fast:
            per_step = 2 * (n_effects + 1)
        else:
            per_step = 3 * (n_effects + 1) * (n_effects + 2)
        # Such steps in fitting the proposal for the population parameters.
        stencil = (n_population + 1) * (n_population + 2) / 2
        per_population_step = n_population + 2 if has_many_groups(groups, n_population) else stencil
        fitting = stencil + POPULATION_STEPS * per_population_step
        fitting += EFFECT_STEPS + 2 * n_population
        if not self.term.scorer.can_be_fused:
            fitting *= _FITS_FROM_AFAR

        evaluations = (fitting + self.inner * self.steps) * per_step + self.inner * self.nodes
        n_values = experiment.n_values * self.term.pooled_share
        inferring = evaluations * (_PER_VALUE * n_values + experiment.draw_cost)
        return self.term.simulation_cost + inferring

    def infer(self, data: DataSets, seed: int) -> Posteriors:
        rng = np.random.default_rng(seed)
        marginals = Marginals.of(data, start=data.known)
        nodes = Nodes.of(marginals.integrals.groups, self.nodes, seed)
        proposals = []
        z = []
        log_weights = []
        for block in blocks_of(data, self.inner):
            near_modes = marginals.columns(block).approached()
            proposal = GroupedProposal.fitted_to(near_modes)
            weighed = proposal.weigh(
                proposal.population.draw(self.inner, rng), nodes, self.steps, rng
            )
            proposals.append((block, proposal))
            z.append(weighed.z)
            log_weights.append(weighed.log_weights)

        def log_weight_at(point: Array) -> Array:
            parts = []
            for block, proposal in proposals:
                whitened = proposal.population.whitened(point[:, block])
                parts.append(proposal.weigh(whitened, nodes, self.steps).log_weights[:, 0])
            return np.concatenate(parts)

        parameters = data.experiment.draw(np.hstack(z))
        return Posteriors.from_log_weights(data, parameters, np.vstack(log_weights), log_weight_at)

    def fused(self, outer: int, seed: int, final: bool) -> GroupedSample:
        rule = Rule(nodes=self.nodes, steps=self.steps)
        return GroupedSample(self.term, rule, outer=outer, inner=self.inner, seed=seed, final=final)

    def bias(self, scores: Scores) -> float:
        return scores.mean_gap / 2 + self.missed  # the correction takes up half the gap

    @classmethod
    def assess(cls, term: Term, pilot: Pilot) -> Assessment | None:
        if pilot.for_search:
            return Assessment.trusted(cls(term, pilot.inner or _USUAL_INNER))
        chosen = cls(term, _USUAL_INNER)._with_enough_nodes(pilot)
        sizes = [128, 512] if term.reads_shapes else [_USUAL_INNER, 128, 512]
        return pilot.first_adequate(replace(chosen, inner=inner) for inner in sizes)

    def _with_enough_nodes(self, pilot: Pilot) -> "Grouped":
        """The first rule that the next one does not improve on, for the same draws."""
        # Only a gain about the effects adds up the errors in all the groups' own posteriors.
        hides_groups = self.term.hides_groups or not self.term.is_information
        term = replace(self.term.as_information(), hides_groups=hides_groups)
        trial = replace(self, term=term, inner=16)
        outer = int(np.clip(_TRIAL_SECONDS / trial.cost, 6, 64))
        sample = trial.fused(outer, pilot.seed, final=False)
        losses = sample.under_rules(pilot.design, _RULES)
        for rule, (coarse, fine) in zip(_RULES[:-1], pairwise(losses), strict=True):
            change = np.nan_to_num(fine - coarse)
            # Noise in a log-likelihood biases a gain by half its variance, and the next rule shows
            # only part of that noise.
            error = max(abs(change.mean()) - 2 * standard_error(change), 2 * change.var())
            chosen = rule
            if not error > trial.term.tolerance(valid_mean(fine)) / 3:
                break
        missed = float(error) + sample.missed_mass(pilot.design)
        return replace(self, nodes=chosen.nodes, steps=chosen.steps, missed=missed)

    def enlarged(self) -> Estimator:
        return replace(self, inner=max(self.inner, _USUAL_INNER))
