"""What a loss is about: named variables, or the mean response at chosen settings.

    g(ψ) = weight × E[ f(ψ, x, ε) | ψ ],    at each setting x

ε is whatever is drawn afresh in each run. Often there is none, and g is f itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array, flatten
from pymc_ace.graph.base_normals import BaseNormals
from pymc_ace.graph.draws import Values
from pymc_ace.graph.program import Program
from pymc_ace.model.experiment import Conditions
from pymc_ace.model.priors.prior import Sampler

AVERAGING_DRAWS = 128  # of ε. Each costs one evaluation of f at all the draws of ψ.


@dataclass
class Quantities:
    """g, where f is `program`."""

    program: Program
    settings: Sequence[Conditions]
    weight: float = 1.0
    fresh: Sequence[Sampler] = ()  # of the per-run variables that f needs
    averages: bool = False  # whether there is any ε
    is_elementwise: bool = False  # each quantity follows one base normal of ε, and smoothly
    is_noisy: bool = False  # ε comes from a generator of its own, so it differs between draws of ψ

    def __call__(self, parameters: Values, draws: int) -> Array:
        """(quantities, draws), one setting after another."""
        means = [self._mean(conditions.values | parameters, draws) for conditions in self.settings]
        return self.weight * np.vstack(means)

    def _evaluate(self, values: Values, normals: BaseNormals, draws: int) -> Array:
        """f (quantities, draws), at the ε that `normals` give."""
        for sampler in self.fresh:
            sampler(values, normals)
        return np.vstack([flatten(output, draws) for output in self.program(values, normals)])

    def _mean(self, values: Values, draws: int) -> Array:
        layout = BaseNormals()
        at_zero = self._evaluate(values, layout, draws)
        if not self.averages:
            return at_zero
        z, weights = self._averaging_rule(layout.used)
        mean = np.zeros(1)
        for k, weight in enumerate(weights / weights.sum()):
            mean = mean + weight * self._evaluate(values, BaseNormals(z[:, [k]]), draws)
        return mean

    def _averaging_rule(self, coordinates: int) -> tuple[Array, Array]:
        """Base normals (coordinates, points) for ε, and the points' relative weights."""
        if self.is_elementwise:  # every integral is in one dimension, so one grid serves all
            grid = np.linspace(-5, 5, 41)
            return np.tile(grid, (coordinates, 1)), np.exp(-0.5 * grid**2)
        z = sobol.normals(coordinates, AVERAGING_DRAWS // 2, np.random.default_rng(0))
        return np.hstack([z, -z]), np.ones(AVERAGING_DRAWS)

    def with_averaging_settled(self, parameters: Values, draws: int) -> "Quantities":
        """With `is_elementwise` and `is_noisy` found by trial, at a few draws of ψ."""
        # The first setting stands for all: they differ in their values only.
        values = self.settings[0].values | parameters
        layout = BaseNormals()
        self._evaluate(values, layout, draws)
        kinds = {request.kind for request in layout.requests}
        is_elementwise = kinds == {"smooth"} and self._follow_one_each(values, layout.used, draws)
        return replace(self, is_elementwise=is_elementwise, is_noisy="opaque" in kinds)

    def _follow_one_each(self, values: Values, coordinates: int, draws: int) -> bool:
        """Whether no quantity depends on two coordinates of ε.

        Two coordinates' indices differ in some bit. A quantity that depends on both moves with the
        coordinates in which that bit is set, and also with those in which it is not.
        """
        z = np.random.default_rng(0).standard_normal((coordinates, draws))
        before = self._evaluate(values, BaseNormals(z), draws)

        def moves_with(chosen: Array) -> Array:
            after = self._evaluate(values, BaseNormals(z + chosen[:, None]), draws)
            return np.asarray((np.abs(after - before) > 0).any(1))

        for bit in range((coordinates - 1).bit_length()):
            is_set = (np.arange(coordinates) & 2**bit) != 0
            if (moves_with(is_set) & moves_with(~is_set)).any():
                return False
        return True
