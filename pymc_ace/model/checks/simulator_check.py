"""Whether a user's simulator takes its random numbers from the generator that it is given.

One that seeds a generator of its own gives the same data whenever the parameters are the same. They
would then seem to be known far better than any real experiment could know them.
"""

import numpy as np

from pymc_ace.arrays import Array, flatten
from pymc_ace.graph.draws import Values
from pymc_ace.graph.simulators import SimulatorError, is_simulator
from pymc_ace.model.experiment import Experiment
from pymc_ace.model.read.dag import DAG

_DRAWS = 12
_FEWEST_DISTINCT = 4  # outputs, among those draws; with fewer, they might repeat by chance


def _simulated(experiment: Experiment, z: Array, noise: Array) -> Values:
    parameters = experiment.draw(z)
    observed = experiment.simulate(parameters, experiment.base, noise)
    return experiment.state(parameters, experiment.base, observed)


def doubts_about_simulators(dag: DAG, experiment: Experiment) -> list[str]:
    names = [step.name for step in experiment.steps if is_simulator(dag.graphs[step.name].owner)]
    if not names:
        return []
    rng = np.random.default_rng(0)
    z, other_z = rng.standard_normal((2, experiment.size, _DRAWS))
    noise, other_noise = rng.standard_normal((2, experiment.noise_size, _DRAWS))
    n_parameters = len(experiment.prior.kinds)
    other_z[:n_parameters] = z[:n_parameters]
    try:
        first = _simulated(experiment, z, noise)
        second = _simulated(experiment, other_z, other_noise)
    except SimulatorError:  # it is reported at the design that is scored
        return []

    doubts = []
    for name in names:
        outputs = flatten(first[name])
        varies = np.unique(outputs, axis=1).shape[1] >= _FEWEST_DISTINCT
        is_repeated = np.array_equal(outputs, flatten(second[name]))
        if varies and is_repeated:
            doubts.append(
                f"The estimate may overstate what is learnt: the simulator of {name!r} gives the "
                "same values whatever its `rng`. Take all its random numbers from that argument, "
                "and seed no generator inside it. If it has none, use it as a PyTensor operation."
            )
    return doubts
