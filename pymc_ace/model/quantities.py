"""What a loss is about: named variables, or the mean response at chosen settings."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.moments.means import mean as symbolic_mean
from pymc.exceptions import UndefinedMomentException

from pymc_ace import sobol
from pymc_ace.arrays import Array, flatten
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.model.experiment import Setting
from pymc_ace.model.graphs import Variable, is_random, value_sources
from pymc_ace.model.noise import Noise
from pymc_ace.model.priors import Sampler
from pymc_ace.model.program import Program, Values
from pymc_ace.model.random_rules import standard_name
from pymc_ace.model.structure import Structure

_AVERAGING_DRAWS = 128


def mean_graph(structure: Structure, name: str) -> Variable | None:
    """The mean of a response given its parents, if PyMC has a formula for it."""
    rv = structure.graphs[name]
    if standard_name(rv.owner.op) == "categorical":
        return rv.owner.inputs[2]  # an average of labels means nothing; their probabilities do
    if standard_name(rv.owner.op) == "exponential":
        return pt.zeros_like(structure.placeholders[name], dtype="float64") + rv.owner.inputs[2]
    try:
        mean = symbolic_mean(rv)
    except UndefinedMomentException:
        raise UnsupportedModelError(
            f"The distribution of {name!r} has no mean to predict. Name what to estimate with "
            "`var_names=`."
        ) from None
    except NotImplementedError:
        return None
    return None if any(v.owner and is_random(v.owner.op) for v in value_sources([mean])) else mean


@dataclass
class Quantities:
    """The outputs of `program` at each of `settings`, as rows that are scaled by `weight`.

    Whatever is drawn afresh in each run (`fresh`, and any noise in `program`) is averaged out.
    """

    program: Program
    settings: Sequence[Setting]
    weight: float = 1.0
    fresh: Sequence[Sampler] = ()
    averages: bool = False

    def __call__(self, parameters: Values, draws: int) -> Array:
        rows = [self._at(setting.values | parameters, draws) for setting in self.settings]
        return self.weight * np.vstack(rows)

    def _once(self, values: Values, noise: Noise, draws: int) -> Array:
        for sampler in self.fresh:
            sampler(values, noise)
        return np.vstack([flatten(output, draws) for output in self.program(values, noise)])

    def _at(self, values: Values, draws: int) -> Array:
        noise = Noise()
        first = self._once(values, noise, draws)
        if not self.averages:
            return first
        if len(noise.requests) == 1 and noise.requests[0].kind == "smooth":
            grid = np.linspace(-5, 5, 41)
            z, weights = np.tile(grid, (noise.used, 1)), np.exp(-0.5 * grid**2)
        else:
            z = sobol.normals(noise.used, _AVERAGING_DRAWS // 2, np.random.default_rng(0))
            z, weights = np.hstack([z, -z]), np.ones(_AVERAGING_DRAWS)
        return sum(
            (
                weight * self._once(values, Noise(z[:, [k]]), draws)
                for k, weight in enumerate(weights / weights.sum())
            ),
            np.zeros(1),
        )
