"""Tell which parameters look like random effects, and so belong to groups of runs."""

from collections.abc import Collection

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.graph.draws import Values
from pymc_ace.model.binding import Binding
from pymc_ace.model.experiment import Experiment
from pymc_ace.model.structure.groups import best_grouping, density_probe

_DRAWS = 4


def _is_scaled(
    binding: Binding, experiment: Experiment, name: str, others: Collection[str]
) -> bool:
    """Whether another parameter matters only through this one, as σ does in the product σ u."""
    conditions = experiment.conditions(binding.examples[0])
    # Near the priors' medians, as vague priors give many draws at which the model overflows.
    z = 0.1 * np.random.default_rng(0).standard_normal((experiment.size, _DRAWS))
    parameters = experiment.draw(z)
    observed = experiment.simulate(
        parameters, conditions, np.zeros((experiment.noise_size, _DRAWS))
    )

    def logp(changes: Values) -> Array:
        state = experiment.state(parameters | changes, conditions, observed)
        return experiment.cell_densities(state, conditions, _DRAWS)

    at_zero: Values = {name: np.zeros_like(parameters[name])}
    for other in others:
        if other == name:
            continue
        moved: Values = {other: parameters[other][..., ::-1]}  # each draw gets another's value
        is_idle_at_zero = np.allclose(logp(at_zero | moved), logp(at_zero))
        if is_idle_at_zero and not np.allclose(logp(moved), logp({})):
            return True
    return False


def likely_random_effects(
    binding: Binding, experiment: Experiment, fixed: Collection[str], wanted: Collection[str]
) -> list[str]:
    """Those of `fixed` that belong to groups of runs, and are no part of what is `wanted`.

    If nothing in particular is wanted, they must also have an unknown spread or mean.
    """
    if experiment.responses_feed_others or "opaque" in experiment.kinds:
        return []
    dag = binding.dag
    probes = [
        density_probe(experiment, experiment.conditions(design)) for design in binding.examples[:2]
    ]
    of_interest = dag.parents(binding.model.value_graphs(list(wanted)))

    found = []
    for name in fixed:
        if name in of_interest or name not in experiment.coordinates:
            continue
        if best_grouping(probes, experiment.size, {name: experiment.coordinates[name]}) is None:
            continue
        has_hyperparameters = not dag.sources([name]).isdisjoint(dag.free)
        if wanted or has_hyperparameters or _is_scaled(binding, experiment, name, fixed):
            found.append(name)
    return found
