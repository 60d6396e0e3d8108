"""Simulated experiments, on random numbers that are common to all designs.

    ψₖ = draw(zₖ),    yₖ = simulate(ψₖ, ξ, eₖ),    k = 1 … B

Each (zₖ, eₖ) is one Sobol point of standard normal numbers. They stay fixed as the design ξ moves,
so the difference between two designs' losses is far more precise than either loss.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array, Design
from pymc_ace.graph.draws import Values
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.simulation.data import DataSets


def base_normals(experiment: Experiment, count: int, seed: int) -> tuple[Array, Array]:
    """z (coordinates, count) for the parameters, and e (noise size, count) for the responses."""
    rng = np.random.default_rng(seed)
    normals = sobol.normals(experiment.size + experiment.noise_size, count, rng)
    return normals[: experiment.size], normals[experiment.size :]


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """Experiments that lack only a design. `truth` is z, `parameters` are ψ, and `noise` is e."""

    experiment: Experiment
    truth: Array
    parameters: Values
    noise: Array

    @classmethod
    def from_prior(
        cls, experiment: Experiment, count: int, seed: int, population_first: bool = False
    ) -> "Simulation":
        """The first Sobol dimensions are the most even, so population parameters may take them."""
        truth, noise = base_normals(experiment, count, seed)
        if population_first and (groups := experiment.groups):
            truth = truth[np.argsort(np.r_[groups.population, groups.effects])]
        parameters = experiment.draw(truth)
        return cls(experiment=experiment, truth=truth, parameters=parameters, noise=noise)

    def responses(self, conditions: Conditions) -> Values:
        return self.experiment.simulate(self.parameters, conditions, self.noise)

    def data(self, conditions: Conditions, unknown: Array) -> DataSets:
        """The responses, with the true values of the `unknown` coordinates hidden."""
        known = self.truth.copy()
        known[unknown] = 0
        return DataSets(
            experiment=self.experiment,
            conditions=conditions,
            responses=self.responses(conditions),
            unknown=unknown,
            known=known,
        )

    def run(self, design: Design, unknown: Array) -> "Simulated":
        data = self.data(self.experiment.conditions(design), unknown)
        return Simulated(design=design, truth=self.truth, parameters=self.parameters, data=data)


@dataclass(frozen=True, kw_only=True)
class Simulated:
    """Experiments that have been run under a design: their `data`, and what generated them.

    `truth` are the base normals of the `parameters`, if those came from the prior.
    """

    design: Design
    truth: Array | None
    parameters: Values
    data: DataSets

    @cached_property
    def log_likelihood(self) -> Array:
        """(experiments,): log p(yₖ | ψₖ, ξ). It is NaN where the model is invalid."""
        return self.data.log_likelihood(self.parameters)
