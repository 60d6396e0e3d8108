"""The truth that data are simulated from, where it is not the prior that will analyse them.

As with `pm.do`, a named variable is set, and the variables below it are drawn afresh given that.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array
from pymc_ace.graph.base_normals import BaseNormals
from pymc_ace.graph.draws import Values
from pymc_ace.graph.program import Program
from pymc_ace.model.experiment import Experiment


@dataclass(frozen=True)
class Truth:
    """For each named parameter, a program without inputs that gives or draws its value."""

    programs: Mapping[str, Program]

    def draw(self, experiment: Experiment, z: Array, rng: np.random.Generator) -> Values:
        """As `Experiment.draw`. The named variables leave their own base normals unused."""
        count = z.shape[1]
        prior = experiment.prior
        layout = BaseNormals()
        for program in self.programs.values():
            program({}, layout)
        own_normals = BaseNormals(sobol.normals(layout.used, count, rng))
        named: Values = {}
        for name, program in self.programs.items():
            [value] = program({}, own_normals)
            named[name] = np.broadcast_to(value, (*value.shape[:-1], count))

        values = dict(prior.data)
        normals = BaseNormals(z[: len(prior.kinds)])
        for sampler in prior.samplers:
            sampler(values, normals)
            values |= named
        return experiment.draw(z) | {name: values[name] for name in prior.coordinates}
