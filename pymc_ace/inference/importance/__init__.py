"""Importance sampling around each simulated posterior (Beck et al. 2018).

    vₖⱼ = p(yₖ | ψₖⱼ, ξ) p(ψₖⱼ) / qₖ(ψₖⱼ),    wₖⱼ = vₖⱼ / Σᵢ vₖᵢ
    SIL(ξ) ≈ 1/B Σₖ [ log meanⱼ vₖⱼ − Σⱼ wₖⱼ log p(yₖ | ψₖⱼ, ξ) ]

Each data set yₖ has M draws ψₖⱼ from a proposal qₖ of its own. The proposal is a Student t around
the posterior's mode, a mixture of those around several modes, one that takes a few scale parameters
first (`funnel`), or the prior itself. The second line is the fused form, in which the ψ that
generated yₖ is one more draw.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.graph.draws import select_draws
from pymc_ace.inference.base import Assessment, Estimator, Method
from pymc_ace.inference.importance.funnel import SURVEYS, find_scales, grid_size
from pymc_ace.inference.importance.fused import ImportanceSample
from pymc_ace.inference.importance.laplace import evaluations_per_step, find_modes
from pymc_ace.inference.importance.mixture import FEW_RESTARTS, missed_mass, restarts_needed
from pymc_ace.inference.importance.proposal import Proposal, blocks_of
from pymc_ace.inference.nested import Nested
from pymc_ace.inference.pilot import Pilot, power_of_two
from pymc_ace.model.design_model import MOST_UNKNOWNS
from pymc_ace.scoring.posteriors import Posteriors
from pymc_ace.scoring.scores import Scores
from pymc_ace.scoring.term import Term
from pymc_ace.simulation.data import DataSets

# Nanoseconds for one draw.
_PER_CALL = 60
_PER_FAMILY_VALUE = 20  # a response of a fast family
_PER_OPERATION = 5  # one step in the density of any other response
_PER_FEATURE = 15
_AVERAGING_NODES = 40  # in a feature that is itself an average

# The steps that Newton's method typically takes.
_STEPS_FROM_TRUTH = 4
_STEPS_FROM_PRIOR = 6
_DRAWS_PER_START = 4  # inner draws, for each prior draw that may be chosen to start it

_RESTART_SECONDS = 1.0  # that a pilot spends on finding out whether there are further modes
_MANY_MODES = 16  # components
_COMPONENTS_IF_DISCRETE = 8  # where some parameters are discrete
_OWN_DRAWS_INVERSE_ESS = 0.004  # which leaves a bias of about half as many nats


@dataclass(frozen=True, kw_only=True)
class _InnerSizes:
    """The numbers of inner draws that a pilot tries."""

    small: int
    medium: int
    large: int
    in_funnel: tuple[int, ...]  # fewer, as each draw has a fit of its own


_FOR_MEANS = _InnerSizes(small=128, medium=512, large=2048, in_funnel=(48, 128))
_FOR_SHAPES = _InnerSizes(small=512, medium=2048, large=4096, in_funnel=(256, 512))
_FOR_RULES = _InnerSizes(small=256, medium=1024, large=4096, in_funnel=(256, 1024))
_FOR_SEARCH = _InnerSizes(small=24, medium=64, large=128, in_funnel=(12,))


@dataclass(frozen=True)
class Importance(Method):
    """After Beck et al. (2018), Comput. Methods Appl. Mech. Eng. 334, 523-553.

    `missed` is the nats that modes not yet found may add to the error.
    """

    proposal: Proposal = field(default_factory=Proposal)
    missed: float = 0.0

    name = "importance"
    requirement = "Importance sampling needs continuous parameters with standard priors"
    has_gradient = True
    needs_density = True

    @classmethod
    def from_prior(cls, term: Term, inner: int) -> "Importance":
        return cls(term, inner, Proposal(components=0))

    @classmethod
    def applies(cls, term: Term) -> bool:
        is_small = len(term.free) <= MOST_UNKNOWNS
        return is_small and not term.hides_groups and term.experiment.has_likelihood

    @property
    def cost(self) -> float:
        experiment = self.term.experiment
        scorer = self.term.mean_scorer
        size = len(self.term.free)
        per_value = max(
            _PER_FAMILY_VALUE if response.family else _PER_OPERATION * response.density.n_steps
            for response in experiment.responses
        )
        n_terms = experiment.n_terms * self.term.pooled_share
        likelihood = _PER_CALL + 1e9 * experiment.draw_cost + per_value * n_terms
        newton_step = evaluations_per_step(experiment, size) * likelihood + size**3
        features = scorer.size * _AVERAGING_NODES**scorer.averages if scorer else 0
        density = 30 + 6 * size + 0.3 * size**2  # a triangular solve for each component
        per_draw = likelihood + _PER_FEATURE * features + self.proposal.components * density
        inferring = (self._newton_steps * newton_step + self.inner * per_draw) * 1e-9
        return self.term.simulation_cost + inferring

    @property
    def _newton_steps(self) -> int:
        """For one simulated experiment, typically."""
        proposal = self.proposal
        steps = 0
        if not proposal.is_prior:
            steps += _first_steps(self.term) + _STEPS_FROM_PRIOR * (proposal.components - 1)
        if proposal.scales:
            steps += 2 * (SURVEYS * grid_size(len(proposal.scales)) + self.inner)
        return steps

    def infer(self, data: DataSets, seed: int) -> Posteriors:
        rng = np.random.default_rng(seed)
        proposal = self.proposal
        pooled = data.pooled()
        start = proposal.best_of_prior(pooled, max(self.inner // _DRAWS_PER_START, 1), rng)
        fitted = proposal.fit(pooled, start)
        parameters, log_ratio = fitted.draw(fitted.random_numbers(len(data), self.inner, rng))

        log_likelihood = np.empty(log_ratio.shape)
        for block in blocks_of(pooled, self.inner):
            own = select_draws(parameters, slice(block.start * self.inner, block.stop * self.inner))
            found = pooled.subset(block).log_likelihood(own, self.inner)
            log_likelihood[block] = found.reshape(-1, self.inner)

        def log_weight_at(z: Array) -> Array:
            no_draws = fitted.random_numbers(len(data), 0, rng)
            at_z, log_ratio = fitted.draw(no_draws, proposal.on_its_scale(data.experiment, z))
            return pooled.log_likelihood(at_z) + log_ratio[:, 0]

        log_weights = log_likelihood + log_ratio
        return Posteriors.from_log_weights(data, parameters, log_weights, log_weight_at)

    def fused(self, outer: int, seed: int, final: bool) -> ImportanceSample:
        return ImportanceSample(
            self.term, self.proposal, outer=outer, inner=self.inner, seed=seed, corrected=final
        )

    def bias(self, scores: Scores) -> float:
        if self.term.is_whole and self.term.experiment.own_draws:
            return 0.0
        return scores.mean_gap / 2 + self.missed  # the correction takes up half the gap

    def inverse_ess(self, scores: Scores) -> float:
        return scores.inverse_ess + self.missed

    @property
    def reported_name(self) -> str:
        """With the prior as its proposal, it is nested Monte Carlo on unshared draws."""
        return Nested.name if self.proposal.is_prior else self.name

    @classmethod
    def assess(cls, term: Term, pilot: Pilot) -> Assessment | None:
        if pilot.for_search:
            return cls._assess_for_search(term, pilot)
        if term.is_whole and (draws := term.experiment.own_draws):
            trial = cls.from_prior(term, min(draws.even_count, 2048))
            wanted = pilot.inverse_ess(trial) * trial.inner / _OWN_DRAWS_INVERSE_ESS
            inner = power_of_two(wanted, least=2048 if term.reads_shapes else 256, most=4096)
            return Assessment.trusted(replace(trial, inner=inner))
        sizes = _FOR_SHAPES if term.reads_shapes else _FOR_MEANS
        if term.scorer.wanted_ess:  # it says itself how many it needs
            sizes = _FOR_RULES
        return pilot.first_adequate(_versions(term, pilot, sizes))

    @classmethod
    def _assess_for_search(cls, term: Term, pilot: Pilot) -> Assessment | None:
        if not term.can_be_fitted:
            if pilot.forced or Nested.applies(term):
                return None
            return Assessment.trusted(cls.from_prior(term, pilot.inner or 256))
        small = _FOR_SEARCH.small if term.scorer.can_be_fused else _FOR_SEARCH.medium
        sizes = replace(_FOR_SEARCH, small=pilot.inner or small)
        best = pilot.first_adequate(_versions(term, pilot, sizes))
        assert best is not None and isinstance(best.estimator, Importance)
        return replace(best, estimator=best.estimator._with_steps(_first_steps(term)))

    def _with_steps(self, steps: int) -> "Importance":
        return replace(self, proposal=replace(self.proposal, steps=steps))

    @property
    def is_multimodal(self) -> bool:
        return self.proposal.components >= _MANY_MODES

    def enlarged(self) -> Estimator:
        return replace(self._with_steps(10), inner=4 * self.inner)


def _first_steps(term: Term) -> int:
    """To the first mode. Only the fused form can start from the truth."""
    return _STEPS_FROM_TRUTH if term.scorer.can_be_fused else _STEPS_FROM_PRIOR


def _versions(term: Term, pilot: Pilot, sizes: _InnerSizes) -> Iterator[Importance]:
    """The estimators to try, in order of cost. Each is worked out only when it is reached."""
    # Where prior draws can be shared, unshared ones have nothing to add.
    tries_prior = not Nested.applies(term)
    if term.can_be_fitted:
        if term.has_steps and tries_prior:
            yield Importance.from_prior(term, sizes.medium)
        yield from _fitted_versions(term, pilot, sizes)
    elif tries_prior:
        yield Importance.from_prior(term, 2 * sizes.medium)
    if tries_prior:
        yield Importance.from_prior(term, 2 * sizes.large)


def _fitted_versions(term: Term, pilot: Pilot, sizes: _InnerSizes) -> Iterator[Importance]:
    """Student t around as many modes as restarts find, and then the proposal for a funnel."""
    single = _single_component(term, pilot)
    one_restart = Importance(term, 0, replace(single, components=2)).cost / 2
    count = power_of_two(_RESTART_SECONDS / (FEW_RESTARTS * one_restart), least=4, most=32)
    simulated = term.simulation(count, pilot.seed).run(pilot.design, term.free)
    data = simulated.data.pooled()
    posteriors = single.log_posteriors(data)
    if term.scorer.can_be_fused and simulated.truth is not None:
        start = single.on_its_scale(term.experiment, simulated.truth)
    else:
        rng = np.random.default_rng([pilot.seed, 1])
        start = single.best_of_prior(data, sizes.small // _DRAWS_PER_START, rng)
    # A point within each posterior: the truth if that is a draw from it, and otherwise the mode.
    if simulated.truth is None:
        in_posterior = find_modes(posteriors, start, single.steps).mode
    else:
        in_posterior = single.on_its_scale(term.experiment, simulated.truth)

    if term.has_steps:
        components = _COMPONENTS_IF_DISCRETE
        missed = 0.0
    else:
        components, missed = restarts_needed(posteriors, start, term.free)
    for inner in (sizes.small, sizes.medium) if components == 1 else (sizes.medium, sizes.large):
        yield Importance(term, inner, replace(single, components=components), missed)

    cheapest_funnel = Importance(term, sizes.in_funnel[0], replace(single, scales=(0,)))
    if len(posteriors.coordinates) > 1 and not term.has_steps and pilot.can_afford(cheapest_funnel):
        scales = find_scales(posteriors, in_posterior)
        others = np.setdiff1d(posteriors.coordinates, scales)
        given_scales = replace(posteriors, coordinates=others)
        missed = float(missed_mass(given_scales, in_posterior, others, FEW_RESTARTS)[-1])
        for inner in sizes.in_funnel:
            yield Importance(term, inner, replace(single, scales=scales, steps=6), missed)


def _single_component(term: Term, pilot: Pilot) -> Proposal:
    """One Student t, on whichever scale suits the uniform variables better."""
    if not any(term.experiment.prior.uniform):
        return Proposal()
    options = [Importance(term, 64, Proposal(flat=flat)) for flat in (False, True)]
    return min(options, key=lambda option: option.bias(pilot.scores(option))).proposal
