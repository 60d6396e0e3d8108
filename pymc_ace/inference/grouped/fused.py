"""The fused form of the grouped method, whose formula is in `inference.population`.

If the random effects are part of the question, their own entropies are added. Arrays of draws are
(experiments, 1 + inner), with the true ψ first. It starts Newton's method and serves the
diagnostic, but is left out of the sums: in a rare poor fit it would swamp the estimate.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from pymc_ace import arrays
from pymc_ace.arrays import Array, Design
from pymc_ace.inference.grouped.integrals import Modes, Nodes
from pymc_ace.inference.grouped.marginals import Marginals
from pymc_ace.inference.grouped.proposal import (
    GroupedProposal,
    Rule,
    Weighed,
    blocks_of,
)
from pymc_ace.inference.importance.mixture import RESTART_SPREAD
from pymc_ace.inference.population import self_information
from pymc_ace.scoring.scores import MOST_TRUTH_WEIGHT, ScoredSample, Scores
from pymc_ace.scoring.term import Term
from pymc_ace.simulation.simulate import Simulation


class GroupedSample(ScoredSample):
    """`inner` draws of ψ for each experiment, and the `rule`'s nodes for each group in each."""

    def __init__(
        self, term: Term, rule: Rule, *, outer: int, inner: int, seed: int, final: bool
    ) -> None:
        experiment = term.experiment
        groups = experiment.groups
        assert groups is not None
        self.experiment = experiment
        self.term = term
        self.groups = groups
        self.outer = outer
        self.inner = inner
        self._seed = seed
        self._final = final
        self._steps = rule.steps
        self._nodes = Nodes.of(groups, rule.nodes, seed)
        self._population = np.intersect1d(term.free, groups.population)
        self.simulation = Simulation.from_prior(experiment, outer, seed, population_first=True)

    def _marginals(self, design: Design) -> Marginals:
        data = self.simulation.data(self.experiment.conditions(design), self.term.free)
        return Marginals.of(data, start=self.simulation.truth)

    def _propose(self, marginals: Marginals, block: slice) -> tuple[GroupedProposal, Array]:
        """For a `block` of experiments: q, and its whitened points, with the truth first."""
        proposal = GroupedProposal.fitted_to(marginals.columns(block))
        truth = proposal.population.whitened(self.simulation.truth[:, block])
        drawn = proposal.population.draw(
            self.inner, np.random.default_rng([self._seed, block.start])
        )
        return proposal, np.concatenate([truth, drawn], axis=1)

    def _information(self, weighed: Weighed, points: Array) -> Array:
        if self.term.hides_groups:
            given_population = weighed.integral.log_likelihood.sum(0)
        else:
            # Each standard normal coordinate has an expected log prior of −½.
            of_effects = weighed.integral.mean_log_density.sum(0)
            given_population = of_effects + self.groups.by_group.size / 2
        log_joint = given_population.reshape(weighed.log_prior.shape) + weighed.log_prior
        return self_information(weighed.log_weights[:, 1:], log_joint[:, 1:], points[:, 1:])

    def _score(
        self, proposal: GroupedProposal, points: Array, nodes: Nodes, steps: int, first: int = 0
    ) -> Scores:
        """`first` is the number of the first of these experiments."""
        scorer = self.term.mean_scorer
        rng = None if scorer is None else np.random.default_rng([self._seed, first, 1])
        weighed = proposal.weigh(points, nodes, steps, rng)
        log_weights = weighed.log_weights
        truth_weight = np.minimum(special.softmax(log_weights, axis=1)[:, 0], MOST_TRUTH_WEIGHT)
        weights = special.softmax(log_weights[:, 1:], axis=1)

        if scorer is None:
            losses = self._information(weighed, points)
            scores = Scores.from_truth_weight(losses, truth_weight, self.inner)
            correction = scores.gap / 2  # midway between the bounds with and without the truth
        else:
            features = scorer.features(self.experiment.draw(weighed.z), log_weights.size)
            features = features.reshape(-1, *log_weights.shape)[..., 1:]
            losses, correction = scorer.corrected(features, weights)
            scores = Scores.from_truth_weight(losses, truth_weight, self.inner)

        if self._final:
            losses = losses + correction
        is_valid = np.minimum(log_weights[:, 0], log_weights[:, 1:].max(1)) > -1e29
        return replace(scores, losses=np.where(is_valid, losses, np.nan))

    def scores(self, design: Design) -> Scores:
        marginals = self._marginals(design)
        parts = []
        for block in blocks_of(marginals.data, self.inner + 1):
            proposal, points = self._propose(marginals, block)
            parts.append(self._score(proposal, points, self._nodes, self._steps, block.start))
        return Scores.joined(parts)

    # Checks of the groups' integrals.

    def under_rules(self, design: Design, rules: Iterable[Rule]) -> Iterator[Array]:
        """The losses under each rule in turn, on the same draws of ψ."""
        proposal, points = self._propose(self._marginals(design), slice(0, None))
        for rule in rules:
            nodes = Nodes.of(self.groups, rule.nodes, self._seed)
            yield self._score(proposal, points, nodes, rule.steps).losses

    def missed_mass(self, design: Design) -> float:
        """The nats, in one experiment, that lie in further modes which a restart finds."""
        marginals = self._marginals(design)
        context, main = marginals.given(self.simulation.truth, times=1, steps=8)
        start = RESTART_SPREAD * np.random.default_rng(0).standard_normal(main.effects.shape)
        restart = marginals.integrals.modes(context, start, steps=20)

        size, n_groups, _ = main.effects.shape
        offset = (restart.effects - main.effects).swapaxes(0, 1)[:, :, None]

        def squared_distance(metric: Modes) -> Array:
            return np.square(arrays.matmul(arrays.transpose(metric.factor), offset)).sum((1, 2))

        is_new = np.minimum(squared_distance(main), squared_distance(restart)) > 9 + size
        log_ratio = np.minimum(restart.log_evidence - main.log_evidence, 3)
        per_group = np.where(is_new, np.logaddexp(0, log_ratio), 0).mean()
        # What every value of ψ misses alike cancels, unless the effects are part of the question.
        count = len(self._population) if self.term.hides_groups else n_groups
        return float(np.nan_to_num(per_group * count))
