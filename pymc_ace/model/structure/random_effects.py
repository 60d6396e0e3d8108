"""Tell which parameters look like random effects, which D, A, E and V would take as fixed."""

from collections.abc import Collection

import numpy as np

from pymc_ace.model.binding import Binding
from pymc_ace.model.experiment import Experiment
from pymc_ace.model.structure.groups import grouped_rows, noise_cells


def _is_scaled(
    binding: Binding, experiment: Experiment, name: str, others: Collection[str]
) -> bool:
    """Whether some other parameter matters only through this one, as a non-centred spread does."""
    conditions = experiment.conditions(binding.examples[0])
    parameters, observed = experiment.probe(conditions, 4)

    def cells(changes: dict) -> np.ndarray:
        return experiment.cell_densities(
            experiment.state(parameters | changes, conditions, observed), conditions, 4
        )

    zero = {name: 0 * parameters[name]}
    swaps = [{other: parameters[other][..., ::-1]} for other in others if other != name]
    return any(
        np.allclose(cells(zero | s), cells(zero)) and not np.allclose(cells(s), cells({}))
        for s in swaps
    )


def likely_random_effects(
    binding: Binding, experiment: Experiment, fixed: Collection[str], wanted: Collection[str]
) -> list[str]:
    """Those of `fixed` that belong to groups of runs, and have a spread or are not `wanted`."""
    dag, found = binding.dag, []
    if experiment.responses_feed_others or "opaque" in experiment.kinds:
        return []
    probes = [
        noise_cells(experiment, experiment.conditions(design)) for design in binding.examples[:2]
    ]
    used = dag.parents(binding.model.value_graphs(list(wanted)))
    for name in (name for name in fixed if name not in used and name in experiment.rows):
        if grouped_rows(probes, experiment.size, {name: experiment.rows[name]}) and (
            wanted
            or dag.sources([name]) & set(dag.free)
            or _is_scaled(binding, experiment, name, fixed)
        ):
            found.append(name)
    return found
