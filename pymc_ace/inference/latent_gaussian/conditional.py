"""The effects u given the scales θ and the data, by Laplace's approximation.

    f(u) = Σᵢ log p(yᵢ | ηᵢ, θ) − ½ |u|²,    η = a + A u
    u | θ, y ≈ Normal(û, H⁻¹),    H = I + Aᵀ W A
    log p(y | θ) ≈ f(û) − ½ log det H

g and W are the slope and the curvature of each cell's log-likelihood in its η. Taken at some η̂,
they give û = H⁻¹ Aᵀ (g + W (η̂ − a)), which is a step of iteratively reweighted least squares. For
normal responses all of this is exact. Each column has its own θ and its own data set.

A colour is a set of effects of which no cell depends on two; see `Linear.colours`.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.graph.draws import Values
from pymc_ace.inference.latent_gaussian.arrow import Arrow, Factor
from pymc_ace.model.structure.groups import label_cells
from pymc_ace.model.structure.linear import Linear
from pymc_ace.scoring.posteriors import IMPOSSIBLE
from pymc_ace.scoring.term import Term
from pymc_ace.simulation.data import DataSets

_MOST_STEPS = 40  # to a mode from afar
_CLOSE_ENOUGH = 0.05  # nats that a further step would gain
_BACKTRACK = 0.3  # what is left of a step that went downhill
_MOST_RISE = 2.0  # nats above f at a step's start, up to which its quadratic is trusted
_LEAST_CURVATURE = 0.0  # a heavy-tailed likelihood curves upwards at an outlier


def free_colours(linear: Linear, unknown: Array) -> list[Array]:
    colours = (colour[np.isin(colour, unknown)] for colour in linear.colours)
    return [colour for colour in colours if len(colour)]


def arrange(term: Term) -> tuple[Array, Array]:
    """The unknown effects, as `Arrow.by_group` and `Arrow.shared`."""
    experiment = term.experiment
    effects = np.intersect1d(experiment.linear.effects, term.free)
    if experiment.groups is None:
        return np.zeros((0, 0), int), effects
    by_group = experiment.groups.by_group.T
    is_effect = np.isin(by_group, effects)
    by_group = np.where(is_effect, by_group, -1)[:, is_effect.any(0)]
    return by_group, np.setdiff1d(effects, by_group)


def find_arrow(term: Term, data: DataSets) -> Arrow:
    """Which effects reach a cell may change with the design, if that holds an index."""
    experiment = data.experiment
    eta = partial(experiment.linear.eta, experiment, data.conditions)
    reach = []
    for colour in free_colours(experiment.linear, term.free):
        level: Array | None = np.zeros(experiment.n_values, int)
        if len(colour) > 1:
            level = label_cells(eta, experiment.size, colour, np.arange(len(colour)))
        if level is None:
            raise ValueError("At this design a response depends on the effects of several groups.")
        reach.append(np.where(level >= 0, colour[level], -1))
    return Arrow(*arrange(term), reach=np.array(reach))


class Step(NamedTuple):
    """The normal distribution that the slopes and curvatures at some η̂ give."""

    mean: Array  # (positions, 1, columns)
    factor: Factor
    log_likelihood: Array  # at η̂
    peak: Array  # f at the mean, by its quadratic approximation


@dataclass(frozen=True)
class Conditionals:
    """For each column, a (cells, columns), the `slopes` of A, and all else that a density needs."""

    linear: Linear
    arrow: Arrow
    state: Values
    offset: Array
    slopes: Array

    @classmethod
    def at(cls, data: DataSets, arrow: Arrow, z: Array) -> "Conditionals":
        """θ is taken from `z` (all coordinates, data sets)."""
        experiment = data.experiment
        linear = experiment.linear
        colours = free_colours(linear, data.unknown)
        # A block of columns with no effects, and one for each colour with its effects at 1.
        blocks = np.repeat(z[:, None], 1 + len(colours), axis=1)
        for block, colour in enumerate(colours, start=1):
            blocks[colour] = 0
            blocks[colour, block] = 1
        eta = linear.eta(experiment, data.conditions, blocks.reshape(len(z), -1))
        eta = eta.reshape(len(eta), 1 + len(colours), -1).swapaxes(0, 1)
        state = data.state(experiment.draw(blocks[:, 0]))
        return cls(linear, arrow, state, eta[0], np.subtract(eta[1:], eta[0], order="C"))

    def eta(self, effects: Array) -> Array:
        """(cells, vectors, columns)"""
        return self.offset[:, None] + self.arrow.times(self.slopes, effects)

    def _by_response(self, eta: Array) -> list[Array]:
        sizes = [self.state[p.response.name][..., 0].size for p in self.linear.predictors]
        return np.split(eta, np.cumsum(sizes)[:-1])

    def log_likelihood(self, eta: Array) -> Array:
        """(vectors, columns), for η (cells, vectors, columns)."""
        total = np.zeros(eta.shape[1:])
        for predictor, own in zip(self.linear.predictors, self._by_response(eta), strict=True):
            for k in range(eta.shape[1]):
                total[k] += predictor.logp(self.state, own[:, k]).sum(0)
        return np.where(total > IMPOSSIBLE, total, IMPOSSIBLE)

    def derivatives(self, eta: Array) -> tuple[Array, Array, Array]:
        """Each cell's log-likelihood, g and W, by central differences."""
        parts = []
        for predictor, own in zip(self.linear.predictors, self._by_response(eta), strict=True):
            step = predictor.step
            behind, here, ahead = (predictor.logp(self.state, own + h) for h in (-step, 0, step))
            slope = (ahead - behind) / (2 * step)
            curvature = np.maximum((2 * here - ahead - behind) / step**2, _LEAST_CURVATURE)
            parts.append((here, slope, curvature))
        if len(parts) > 1:
            here, slope, curvature = map(np.vstack, zip(*parts, strict=True))
        if not np.isfinite(curvature.sum()):
            is_valid = np.isfinite(curvature + slope)
            slope = np.where(is_valid, slope, 0)
            curvature = np.where(is_valid, curvature, 0)
        return here, slope, curvature

    def step(self, eta: Array) -> Step:
        """From η̂ (cells, columns)."""
        by_cell, slope, curvature = self.derivatives(eta)
        factor = self.arrow.factor(self.slopes, curvature)
        gap = eta - self.offset  # η̂ − a
        weighted_gap = curvature * gap
        whitened = factor.solve(self.arrow.transposed_times(self.slopes, slope + weighted_gap))
        log_likelihood = by_cell.sum(0)
        at_no_effects = log_likelihood - np.einsum("cn,cn->n", gap, slope + weighted_gap / 2)
        peak = at_no_effects + factor.explained(_squared_length(whitened)[0])
        return Step(factor.solve_transposed(whitened), factor, log_likelihood, peak)

    def mode(self) -> Array:
        """η at the mode (cells, columns), by Newton's method from no effects."""
        count = self.offset.shape[1]
        best = tried = np.zeros((len(self.arrow.coordinates), 1, count))
        highest = np.full(count, -np.inf)
        for _ in range(_MOST_STEPS):
            step = self.step(self.eta(tried)[:, 0])
            log_density = step.log_likelihood - _squared_length(tried)[0] / 2
            is_better = log_density >= highest - _CLOSE_ENOUGH
            best = np.where(is_better, tried, best)
            highest = np.where(is_better, log_density, highest)
            tried = np.where(is_better, step.mean, best + _BACKTRACK * (tried - best))
            has_arrived = is_better & ~(step.peak - log_density > _CLOSE_ENOUGH)
            if (has_arrived | np.isinf(highest)).all() or self.linear.is_normal:
                return self.eta(tried)[:, 0]
        return self.eta(best)[:, 0]

    def laplace(self, near: Array) -> tuple[Step, Array]:
        """The approximation, and log p(y | θ). `near` is η at the mode for a θ close by."""
        step = self.step(near)
        peak = step.peak
        if not self.linear.is_normal:
            first = step.mean
            step = self.step(self.eta(first)[:, 0])
            log_density = step.log_likelihood - _squared_length(first)[0] / 2
            peak = np.minimum(step.peak, log_density + _MOST_RISE)
        log_evidence = peak - step.factor.log_determinant
        return step, np.where(log_evidence > IMPOSSIBLE, log_evidence, IMPOSSIBLE)

    def log_weights(self, step: Step, effects: Array, standard: Array) -> Array:
        """(vectors, columns): f(u) − log q(u), for the `effects` that `standard` normals gave."""
        log_prior = -_squared_length(effects) / 2
        log_proposal = step.factor.log_determinant - _squared_length(standard) / 2
        return self.log_likelihood(self.eta(effects)) + log_prior - log_proposal


def _squared_length(vectors: Array) -> Array:
    return np.einsum("ijn,ijn->jn", vectors, vectors)
