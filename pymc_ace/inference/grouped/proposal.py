"""Importance sampling of the population parameters ψ, with the random effects integrated out.

    vⱼ = p(y | ψⱼ) p(ψⱼ) / q(ψⱼ)

q is a Student t around the mode of ψ's marginal posterior.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_ace import arrays
from pymc_ace.arrays import Array
from pymc_ace.inference import student
from pymc_ace.inference.grouped.integrals import Integral, Nodes
from pymc_ace.inference.grouped.marginals import Marginals
from pymc_ace.inference.importance.laplace import Fit
from pymc_ace.simulation.data import DataSets

WIDENING = 1.1  # a few groups' noise in the curvature should leave the proposal too wide

_ELEMENTS = 2**20  # effects in the inner draws of one block of data sets


class Rule(NamedTuple):
    """For one group's integral: the points around its mode, and the Newton steps towards that."""

    nodes: int
    steps: int


@dataclass(frozen=True)
class Weighed:
    """Values of ψ, several for each data set."""

    z: Array  # (all coordinates, data sets × points)
    log_prior: Array  # (data sets, points)
    log_weights: Array  # (data sets, points)
    integral: Integral


@dataclass(frozen=True)
class PopulationProposal:
    """q for each data set. Points are whitened: (population coordinates, points, data sets)."""

    marginals: Marginals
    fit: Fit

    @property
    def _upper(self) -> Array:
        return arrays.transpose(self.fit.factor) / WIDENING

    def draw(self, inner: int, rng: np.random.Generator) -> Array:
        size = len(self.marginals.coordinates)
        shape = (inner, len(self.marginals.data))
        return rng.standard_normal((size, *shape)) * student.random_stretch(size, shape, rng)

    def whitened(self, z: Array) -> Array:
        """One point for each data set, from its base normals (all coordinates, data sets)."""
        return arrays.matmul(self._upper, (z - self.fit.mode)[self.marginals.coordinates, None])

    def weigh(
        self, points: Array, nodes: Nodes, steps: int, rng: np.random.Generator | None = None
    ) -> Weighed:
        """With an `rng`, each point's random effects are drawn too, from their own posterior."""
        marginals = self.marginals
        integrals = marginals.integrals
        population = marginals.coordinates
        size, n_points, _ = points.shape

        z = np.repeat(self.fit.mode[:, :, None], n_points, axis=2)
        z[population] += arrays.solve_upper(self._upper, points).swapaxes(1, 2)
        log_prior = marginals.log_prior(z)
        log_jacobian = self.fit.log_determinant - size * np.log(WIDENING)
        log_proposal = log_jacobian + student.log_density(np.square(points).sum(0), size)

        z = z.reshape(len(z), -1)
        context, modes = marginals.given(z, times=n_points, steps=steps)
        if rng is None:
            integral = integrals.integrate(context, modes, nodes)
        else:
            pick = rng.random(modes.log_density.shape)
            integral = integrals.integrate(context, modes, nodes, pick)
            effects = integrals.refreshed(context, modes, integral.effects, rng)
            is_real = integrals.groups.by_group < integrals.groups.size  # the rest are padding
            z[integrals.groups.by_group[is_real]] = effects[is_real]

        log_likelihood = integral.log_likelihood.sum(0).reshape(log_prior.shape)
        return Weighed(z, log_prior, log_likelihood + log_prior - log_proposal.T, integral)


def blocks_of(data: DataSets, points: int) -> list[slice]:
    count = max(_ELEMENTS // (points * data.experiment.size), 1)
    return [slice(first, first + count) for first in range(0, len(data), count)]
