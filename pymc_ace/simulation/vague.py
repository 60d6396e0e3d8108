"""Which priors are so vague that the data simulated from them make no sense."""

from collections.abc import Sequence

import numpy as np

from pymc_ace.arrays import Design
from pymc_ace.model.experiment import Experiment

_VALUES = 2**17  # responses, in all the studies of one trial
_DRAWS = (64, 1024)  # the fewest and the most


def vague_priors(experiment: Experiment, design: Design, suspects: Sequence[str]) -> list[str]:
    """Variables that, held at their medians, would end most of the invalid studies."""
    count = int(np.clip(_VALUES // experiment.n_values, *_DRAWS))
    rng = np.random.default_rng(0)
    z = rng.standard_normal((experiment.size, count))
    noise = rng.standard_normal((experiment.noise_size, count))
    conditions = experiment.conditions(design)

    def share_invalid(held: Sequence[str]) -> float:
        own = z.copy()
        for name in held:
            own[experiment.prior.coordinates[name]] = 0
        parameters = experiment.draw(own)
        observed = experiment.simulate(parameters, conditions, noise)
        state = experiment.state(parameters, conditions, observed)
        return np.mean(~np.isfinite(experiment.log_likelihood(state, conditions, count).sum(0)))

    tolerated = share_invalid([]) / 5
    if share_invalid(suspects) > tolerated:
        return []
    culprits: list[str] = []
    while share_invalid(culprits) > tolerated:
        others = (name for name in suspects if name not in culprits)
        culprits.append(min(others, key=lambda name: share_invalid([*culprits, name])))
    return culprits
