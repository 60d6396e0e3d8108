"""What a loss is about: named variables, or the mean response at chosen settings."""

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

AVERAGING_DRAWS = 128


@dataclass
class Quantities:
    """The outputs of `program` at each of `settings`, as rows that are scaled by `weight`.

    Whatever is drawn afresh in each run (`fresh`, and any noise in `program`) is averaged out.
    """

    program: Program
    settings: Sequence[Conditions]
    weight: float = 1.0
    fresh: Sequence[Sampler] = ()
    averages: bool = False
    is_elementwise: bool = False  # each row follows one smooth number, so one grid serves all
    is_noisy: bool = False  # the noise differs between draws, and does not average out exactly

    def for_sample(self, parameters: Values, draws: int) -> "Quantities":
        """With the way of averaging settled, by trying the noise on a few draws."""
        if not self.averages:
            return self
        # The first setting stands for all: they differ in their values only.
        values = self.settings[0].values | parameters
        noise = BaseNormals()
        self._once(values, noise, draws)
        kinds = {request.kind for request in noise.requests}
        elementwise = kinds == {"smooth"}
        if elementwise:
            z = np.random.default_rng(0).standard_normal((noise.used, draws))
            before = self._once(values, BaseNormals(z), draws)
            rows = np.arange(noise.used)[:, None]
            # Two different rows of the noise differ in some bit, and then both halves matter.
            for bit in range((noise.used - 1).bit_length()):
                halves = (rows >> bit & 1, ~rows >> bit & 1)
                moved = [self._once(values, BaseNormals(z + half), draws) for half in halves]
                follows = [(np.abs(after - before) > 0).any(1) for after in moved]
                elementwise &= not (follows[0] & follows[1]).any()
        return replace(self, is_elementwise=elementwise, is_noisy="opaque" in kinds)

    def __call__(self, parameters: Values, draws: int) -> Array:
        rows = [self._at(conditions.values | parameters, draws) for conditions in self.settings]
        return self.weight * np.vstack(rows)

    def _once(self, values: Values, noise: BaseNormals, draws: int) -> Array:
        for sampler in self.fresh:
            sampler(values, noise)
        return np.vstack([flatten(output, draws) for output in self.program(values, noise)])

    def _at(self, values: Values, draws: int) -> Array:
        noise = BaseNormals()
        first = self._once(values, noise, draws)
        if not self.averages:
            return first
        if self.is_elementwise:
            grid = np.linspace(-5, 5, 41)
            z = np.tile(grid, (noise.used, 1))
            weights = np.exp(-0.5 * grid**2)
        else:
            z = sobol.normals(noise.used, AVERAGING_DRAWS // 2, np.random.default_rng(0))
            z = np.hstack([z, -z])
            weights = np.ones(AVERAGING_DRAWS)
        return sum(
            (
                weight * self._once(values, BaseNormals(z[:, [k]]), draws)
                for k, weight in enumerate(weights / weights.sum())
            ),
            np.zeros(1),
        )
