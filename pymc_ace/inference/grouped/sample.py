"""Simulated experiments whose population parameters ψ are importance sampled.

    vⱼ = p(y | ψⱼ) p(ψⱼ) / q(ψⱼ),    wⱼ = vⱼ / Σᵢ vᵢ
    SIL ≈ log meanⱼ vⱼ − Σⱼ wⱼ log[ p(y | ψⱼ) p(ψⱼ) ] + E log p(ψ)

That is the posterior's entropy less the prior's, which is known. p(y | ψ) has the random effects
integrated out. If they are part of the question, their own entropies are added. Arrays of draws are
(experiments, 1 + inner), with the true ψ first. It serves only the diagnostic: in a rare poor fit
it would swamp the estimate.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple
from zlib import crc32

import numpy as np
from scipy import special

from pymc_ace import arrays, sobol
from pymc_ace.arrays import Array, Design
from pymc_ace.graph.draws import repeat_draws
from pymc_ace.inference import student
from pymc_ace.inference.grouped.integrals import Integrals, Modes, Nodes
from pymc_ace.inference.grouped.marginals import Marginals
from pymc_ace.inference.importance.mixture import RESTART_SPREAD
from pymc_ace.scoring.posteriors import MOST_TRUTH_WEIGHT, InnerDraws
from pymc_ace.scoring.term import Scores, SimulatedSample, Term

_WIDENING = 1.1  # a few groups' noise in the curvature should leave the proposal too wide
_ELEMENTS = 2**20  # effects in the inner draws of one batch of experiments
_DRAWS_WORTH_CORRECTING = 8  # for each population parameter; correcting a fit costs about 2


class Rule(NamedTuple):
    """For one group's integral: the points around its mode, and the Newton steps towards that."""

    nodes: int
    steps: int


@dataclass(frozen=True)
class _Proposed:
    marginals: Marginals
    z: Array  # (all coordinates, experiments, 1 + inner)
    log_proposal: Array
    control_variate: Array  # (experiments,)


@dataclass(frozen=True)
class _Draws:
    z: Array  # (all coordinates, draws), with drawn effects too if the loss needs them
    log_weights: Array
    # log[likelihood × prior] of all that the term is about, less the log prior's expectation.
    log_joint: Array


def _error_in_normal_entropy(squared_length: Array, size: int) -> Array:
    """The error that these draws (experiments, inner) would make if the posterior were normal."""
    log_normal = size * np.log(_WIDENING) - 0.5 * _WIDENING**2 * squared_length
    log_weights = log_normal - student.log_density(squared_length, size)
    weights = special.softmax(log_weights, axis=1)
    log_evidence = special.logsumexp(log_weights, axis=1) - np.log(squared_length.shape[1])
    return log_evidence + 0.5 * (_WIDENING**2 * np.vecdot(weights, squared_length) - size)


class GroupedSample(SimulatedSample):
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

        size = experiment.size
        normals = sobol.normals(size + experiment.noise_size, outer, np.random.default_rng(seed))
        # The first Sobol dimensions are the most even, and the population parameters matter most.
        self.truth = np.empty_like(normals[:size])
        self.truth[np.r_[groups.population, groups.effects]] = normals[:size]
        self.noise = normals[size:]
        self.parameters = experiment.draw(self.truth)

    def _marginals(self, design: Design) -> Marginals:
        experiment = self.experiment
        conditions = experiment.conditions(design)
        integrals = Integrals(experiment, self.groups, conditions)
        return Marginals(
            experiment=experiment,
            conditions=conditions,
            observed=experiment.simulate(self.parameters, conditions, self.noise),
            coordinates=self._population,
            integrals=integrals,
            anchor=self.truth,
            modes=integrals.effects_of(self.truth),
            slopes=np.zeros((*self.groups.by_group.shape, len(self._population), self.outer)),
        )

    def _propose(self, marginals: Marginals, block: slice) -> _Proposed:
        """Student t draws of ψ, for the experiments in `block`."""
        population = self._population
        size = len(population)
        truth = self.truth[:, block]
        marginals, fit = marginals.columns(block).fitted(truth)
        if not self.groups.is_linear and self.inner > _DRAWS_WORTH_CORRECTING * size:
            fit = marginals.corrected(fit, self._nodes, self._steps)

        rng = np.random.default_rng([self._seed, block.start])
        shape = (self.inner, truth.shape[1])
        drawn = rng.standard_normal((size, *shape)) * student.random_stretch(size, shape, rng)
        upper = arrays.transpose(fit.factor) / _WIDENING
        whitened_truth = arrays.matmul(upper, (truth - fit.mode)[population, None])
        whitened = np.concatenate([whitened_truth, drawn], axis=1)

        z = np.repeat(truth[:, :, None], self.inner + 1, axis=2)
        values = fit.mode[population, None] + arrays.solve_upper(upper, whitened)
        z[population] = values.swapaxes(1, 2)
        log_jacobian = fit.log_determinant - size * np.log(_WIDENING)
        log_proposal = log_jacobian + student.log_density(np.square(whitened).sum(0), size)
        control_variate = _error_in_normal_entropy(np.square(whitened[:, 1:]).sum(0).T, size)
        return _Proposed(marginals, z, log_proposal.T, control_variate)

    def _weigh(self, proposed: _Proposed, nodes: Nodes, steps: int) -> _Draws:
        marginals = proposed.marginals
        log_prior = marginals.log_prior(proposed.z)
        z = proposed.z.reshape(len(proposed.z), -1).copy()
        context, modes = marginals.given(z, times=self.inner + 1, steps=steps)

        if self.term.is_information:
            integral = marginals.integrals.integrate(context, modes, nodes)
        else:
            checksum = crc32(proposed.z[self._population[0]].tobytes())
            rng = np.random.default_rng([self._seed, checksum])
            pick = rng.random(modes.log_density.shape)
            integral = marginals.integrals.integrate(context, modes, nodes, pick)
            effects = marginals.integrals.refreshed(context, modes, integral.effects, rng)
            is_real = self.groups.by_group < self.groups.size  # the rest are padding
            z[self.groups.by_group[is_real]] = effects[is_real]

        log_posterior = integral.log_likelihood.sum(0).reshape(log_prior.shape) + log_prior
        # Each standard normal coordinate has an expected log prior of −½.
        size = len(self._population)
        if self.term.hides_groups:
            log_joint = log_posterior + size / 2
        else:
            of_effects = integral.mean_log_density.sum(0).reshape(log_prior.shape)
            log_joint = of_effects + log_prior + (size + self.groups.by_group.size) / 2
        return _Draws(
            z=z,
            log_weights=log_posterior - proposed.log_proposal,
            log_joint=log_joint + proposed.control_variate[:, None],
        )

    def _batches(self, marginals: Marginals) -> Iterator[_Draws]:
        count = max(_ELEMENTS // ((self.inner + 1) * self.experiment.size), 1)
        for first in range(0, self.outer, count):
            proposed = self._propose(marginals, slice(first, first + count))
            yield self._weigh(proposed, self._nodes, self._steps)

    def _score(self, draws: _Draws) -> Scores:
        truth_weight = special.softmax(draws.log_weights, axis=1)[:, 0]
        truth_weight = np.minimum(truth_weight, MOST_TRUTH_WEIGHT)
        log_weights = draws.log_weights[:, 1:]
        weights = special.softmax(log_weights, axis=1)

        scorer = self.term.scorer
        if scorer is None:
            log_evidence = special.logsumexp(log_weights, axis=1) - np.log(self.inner)
            mean_log_joint = np.vecdot(weights, np.where(weights > 0, draws.log_joint[:, 1:], 0))
            report = Scores.from_truth_weight(
                log_evidence - mean_log_joint, truth_weight, self.inner
            )
            correction = report.gap / 2  # midway between the bounds with and without the truth
        else:
            features = scorer.features(self.experiment.draw(draws.z), draws.log_weights.size)
            features = features.reshape(-1, *draws.log_weights.shape)[..., 1:]
            losses, correction = scorer.corrected(features, weights)
            report = Scores.from_truth_weight(losses, truth_weight, self.inner)

        losses = report.losses + correction if self._final else report.losses
        is_valid = np.minimum(draws.log_weights[:, 0], log_weights.max(1)) > -1e29
        return replace(report, losses=np.where(is_valid, losses, np.nan))

    def report(self, design: Design) -> Scores:
        batches = self._batches(self._marginals(design))
        return Scores.joined([self._score(draws) for draws in batches])

    def posterior(self, design: Design) -> InnerDraws:
        marginals = self._marginals(design)
        batches = list(self._batches(marginals))
        parameters = self.experiment.draw(np.hstack([draws.z for draws in batches]))
        observed = repeat_draws(marginals.observed, self.inner + 1)
        state = self.experiment.state(parameters, marginals.conditions, observed)
        log_weights = np.vstack([draws.log_weights for draws in batches])
        return InnerDraws.own(parameters, state, log_weights)

    # Checks of the groups' integrals.

    def under_rules(self, design: Design, rules: Iterable[Rule]) -> Iterator[Array]:
        """The losses under each rule in turn, on the same draws of ψ."""
        proposed = self._propose(self._marginals(design), slice(0, None))
        for rule in rules:
            nodes = Nodes.of(self.groups, rule.nodes, self._seed)
            yield self._score(self._weigh(proposed, nodes, rule.steps)).losses

    def missed_mass(self, design: Design) -> float:
        """The nats, in one experiment, that lie in further modes which a restart finds."""
        marginals = self._marginals(design)
        context, main = marginals.given(self.truth, times=1, steps=8)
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
