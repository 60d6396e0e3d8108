"""Latent Gaussian models: sample a few scales θ, and take all the effects u as jointly normal.

    θⱼ ~ q(θ | y),    uⱼₖ ~ Normal(û(θⱼ), H(θⱼ)⁻¹)
    vⱼₖ = p(y | θⱼ, uⱼₖ) p(θⱼ) p(uⱼₖ) / q(θⱼ, uⱼₖ)

The effects may be nested, crossed or both; `model/structure/linear.py` finds them. With normal
responses they are drawn from their exact conditional, and v is free of them. With others, that is
Laplace's approximation (`conditional.py`), which the weights correct. lme4 and INLA work so.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_ace.arrays import Array, Design
from pymc_ace.inference.base import Assessment, Method
from pymc_ace.inference.latent_gaussian.conditional import arrange, free_colours
from pymc_ace.inference.latent_gaussian.scales import Scales
from pymc_ace.inference.pilot import Pilot
from pymc_ace.inference.population import PopulationProposal, self_information
from pymc_ace.model.structure.groups import MOST_POPULATION
from pymc_ace.scoring.posteriors import IMPOSSIBLE, Posteriors
from pymc_ace.scoring.scores import MOST_TRUTH_WEIGHT, ScoredSample, Scores
from pymc_ace.scoring.term import Term
from pymc_ace.simulation.data import DataSets
from pymc_ace.simulation.simulate import Simulation

# Draws of the scales that a pilot tries, and draws of the effects for each, which cost far less.
_SCALE_DRAWS_FOR_MEANS = (32, 64, 256)
_SCALE_DRAWS_FOR_SHAPES = (64, 256)
_FEWEST_SCALE_DRAWS = 16
_EACH_FOR_MEANS = 8
_EACH_FOR_SHAPES = 16

_NEWTON_STEPS = 5  # in θ, typically

# Seconds, for one column.
_PER_COLUMN = 2e-5
_PER_SLOPE = 1.2e-8  # of one cell in one colour
_PER_PRODUCT = 2e-9  # of two slopes
_PER_DENSITY = 6e-9  # of one cell, in each step of its graph
_PER_FLOP = 1.5e-10
_FLOPS_PER_ENTRY = 40  # of the factor, besides its products
_PER_EFFECT = 6e-8  # in one draw


def _scales(term: Term) -> Array:
    return np.setdiff1d(term.free, term.experiment.linear.effects)


@dataclass(frozen=True)
class LatentGaussian(Method):
    """After Rue, Martino and Chopin (2009), J. R. Stat. Soc. B 71, 319-392.

    Of the `inner` draws, `each` share one draw of the scales.
    """

    each: int = _EACH_FOR_MEANS

    name = "latent gaussian"
    patience = 5.0
    precision = 0.012
    is_too_slow_to_search = True

    @classmethod
    def applies(cls, term: Term) -> bool:
        experiment = term.experiment
        if experiment.linear is None or term.hides_groups or term.has_steps:
            return False
        n_scales = len(_scales(term))
        return n_scales < len(term.free) and n_scales <= MOST_POPULATION

    @classmethod
    def suits(cls, term: Term) -> bool:
        experiment = term.experiment
        groups = experiment.groups
        return cls.applies(term) and groups is not None and groups.are_many(experiment.size)

    @property
    def _n_points(self) -> int:
        """Of θ. They come in pairs."""
        return 2 * max(self.inner // (2 * self.each), 1)

    @property
    def cost(self) -> float:
        term = self.term
        experiment = term.experiment
        linear = experiment.linear
        cells = experiment.n_values * term.pooled_share
        colours = len(free_colours(linear, term.free))
        by_group, shared = arrange(term)
        n_effects = by_group.size + len(shared)
        graph_steps = max(each.response.density.n_steps for each in linear.predictors)
        density = _PER_DENSITY * (3 + graph_steps)

        factorising = _PER_FLOP * n_effects * len(shared) * (len(shared) + _FLOPS_PER_ENTRY)
        step = cells * (3 * density + _PER_PRODUCT * colours * (colours + 3)) + factorising
        n_steps = 1 if linear.is_normal else 2  # as in `Conditionals.laplace`
        point = _PER_COLUMN + _PER_SLOPE * cells * colours + n_steps * step
        draw = _PER_EFFECT * n_effects + _PER_FLOP * n_effects * len(shared)
        if not linear.is_normal:
            draw += cells * (density + _PER_PRODUCT * colours)

        size = len(_scales(term))
        fitting = _NEWTON_STEPS * (size + 1) * (size + 2) / 2
        return term.simulation_cost + (fitting + self._n_points) * point + self.inner * draw

    def infer(self, data: DataSets, seed: int) -> Posteriors:
        rng = np.random.default_rng(seed)
        scales, fit = Scales.of(self.term, data).fitted()
        proposal = PopulationProposal.around(fit, scales)
        points = self._n_points
        z, log_prior, log_proposal = proposal.placed(proposal.draw(points, rng))
        z, log_evidence = scales.draw_effects(z, points, self.each, rng)

        # By data set, with θ changing fastest: so the even draws are independent of the odd ones.
        z = z.reshape(len(z), self.each, len(data), points).swapaxes(1, 2).reshape(len(z), -1)
        log_weights = log_evidence.reshape(self.each, -1, points) + log_prior - log_proposal
        log_weights = log_weights.swapaxes(0, 1).reshape(len(data), -1)

        def log_weight_at(point: Array) -> Array:
            placed = proposal.placed(proposal.whitened(point))
            return scales.log_weight_at(point) + (placed.log_prior - placed.log_proposal)[:, 0]

        parameters = data.experiment.draw(z)
        return Posteriors.from_log_weights(data, parameters, log_weights, log_weight_at)

    @property
    def is_fused(self) -> bool:
        term = self.term
        return term.is_information and term.scorer.can_be_fused and term.experiment.linear.is_normal

    def fused(self, outer: int, seed: int, final: bool) -> "_ExactEffects":
        experiment = self.term.experiment
        simulation = Simulation.from_prior(experiment, outer, seed, population_first=True)
        return _ExactEffects(self.term, simulation, self._n_points, self.each, seed)

    def bias(self, scores: Scores) -> float:
        # Draws that share their scales may have an effective sample size of only one.
        return self.each * scores.mean_gap / 2

    @classmethod
    def assess(cls, term: Term, pilot: Pilot) -> Assessment | None:
        if term.reads_shapes:
            each = _EACH_FOR_SHAPES
            sizes = list(_SCALE_DRAWS_FOR_SHAPES)
        else:
            each = _EACH_FOR_MEANS
            sizes = list(_SCALE_DRAWS_FOR_MEANS)
        if term.scorer.wanted_ess:  # it says itself how many it needs
            sizes.insert(0, _FEWEST_SCALE_DRAWS)
        if pilot.for_search:
            return Assessment.trusted(cls(term, pilot.inner or each * sizes[0], each))
        return pilot.first_adequate(cls(term, each * points, each) for points in sizes)

    def enlarged(self) -> "LatentGaussian":
        return self


@dataclass(frozen=True)
class _ExactEffects(ScoredSample):
    """The SIL of normal responses, in which the gain about the effects has a formula:

    I(θ, u; y) = I(θ; y) + E ½ log det H(θ)
    """

    term: Term
    simulation: Simulation
    n_points: int
    each: int
    seed: int

    def scores(self, design: Design) -> Scores:
        simulated = self.simulation.run(design, self.term.free)
        scales, fit = Scales.of(self.term, simulated.data).fitted()
        proposal = PopulationProposal.around(fit, scales)
        drawn = proposal.draw(self.n_points, np.random.default_rng([self.seed, 1]))
        points = np.concatenate([proposal.whitened(self.simulation.truth), drawn], axis=1)
        z, log_prior, log_proposal = proposal.placed(points)

        batches = [
            (log_evidence, step.factor.log_determinant)
            for *_, step, log_evidence in scales.laplace(z, 1 + self.n_points)
        ]
        log_evidence, about_effects = np.hstack(batches).reshape(2, *log_prior.shape)
        log_joint = log_evidence + log_prior
        log_weights = log_joint - log_proposal

        # The true θ comes first. It serves the diagnostic, and is left out of the sums.
        truth_weight = np.minimum(special.softmax(log_weights, axis=1)[:, 0], MOST_TRUTH_WEIGHT)
        losses = self_information(log_weights[:, 1:], log_joint[:, 1:], drawn) - about_effects[:, 0]
        gap = Scores.from_truth_weight(losses, truth_weight, self.n_points).gap
        # Midway between the bounds with and without the truth.
        losses = np.where(log_evidence[:, 0] > IMPOSSIBLE, losses + gap / 2, np.nan)
        return Scores(losses, truth_weight / self.each, gap / self.each)
