"""Weigh draws of the population parameters ψ, by each group's integral over its random effects."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.inference.grouped.integrals import Integral, Nodes
from pymc_ace.inference.grouped.marginals import Marginals
from pymc_ace.inference.population import PopulationProposal
from pymc_ace.simulation.data import DataSets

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
class GroupedProposal:
    population: PopulationProposal
    marginals: Marginals

    @classmethod
    def fitted_to(cls, marginals: Marginals) -> "GroupedProposal":
        anchored, fit = marginals.fitted()
        return cls(PopulationProposal.around(fit, anchored), anchored)

    def weigh(
        self, points: Array, nodes: Nodes, steps: int, rng: np.random.Generator | None = None
    ) -> Weighed:
        """With an `rng`, each point's random effects are drawn too, from their own posterior."""
        integrals = self.marginals.integrals
        z, log_prior, log_proposal = self.population.placed(points)
        context, modes = self.marginals.given(z, times=points.shape[1], steps=steps)
        if rng is None:
            integral = integrals.integrate(context, modes, nodes)
        else:
            pick = rng.random(modes.log_density.shape)
            integral = integrals.integrate(context, modes, nodes, pick)
            effects = integrals.refreshed(context, modes, integral.effects, rng)
            is_real = integrals.groups.by_group < integrals.groups.size  # the rest are padding
            z[integrals.groups.by_group[is_real]] = effects[is_real]

        log_likelihood = integral.log_likelihood.sum(0).reshape(log_prior.shape)
        return Weighed(z, log_prior, log_likelihood + log_prior - log_proposal, integral)


def blocks_of(data: DataSets, points: int) -> list[slice]:
    count = max(_ELEMENTS // (points * data.experiment.size), 1)
    return [slice(first, first + count) for first in range(0, len(data), count)]
