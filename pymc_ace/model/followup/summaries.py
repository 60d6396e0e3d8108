"""Summaries over the runs, such as the mean and sd by which a model standardises an input.

The parameters were fitted on the old runs' scale, so the new runs keep to it. A total is left
alone: it grows with the runs, and so cannot be a scale.
"""

import numpy as np

from pymc_ace.graph.draws import Values
from pymc_ace.graph.nodes import (
    Variable,
    descendants,
    frontier,
    holds_noise,
    is_a,
    substituted,
    value_sources,
)
from pymc_ace.model.followup.inputs import GraphInputs
from pymc_ace.model.followup.trial import SHAPE_ERRORS, Trial

_REDUCTIONS = ("Sum", "Prod", "Max", "Min", "SortOp")


def _mixes_runs(reduced: Variable, inputs: GraphInputs, values: Values, count: int) -> bool:
    node = reduced.owner
    try:
        trial = Trial(reduced, inputs, values, count, added=count)
    except SHAPE_ERRORS:  # its axes cannot be told apart, so only a sum over all is sure
        return reduced.type.ndim == 0
    if is_a(node.op, "SortOp"):
        return trial.run_axis(reduced) is not None and not trial.agrees_in(reduced, range(count))
    return len(trial.growing_axes(node.inputs[0])) == 1 and trial.has_fixed_shape(reduced)


def find_reductions(
    graph: Variable, inputs: GraphInputs, values: Values, count: int
) -> set[Variable]:
    """The sums, extremes and sorts in `graph` that are taken over the runs."""
    return {
        part
        for part in value_sources([graph])
        if part.owner and is_a(part.owner.op, *_REDUCTIONS)
        if inputs.per_run_sources(part) and not holds_noise([part])
        if _mixes_runs(part, inputs, values, count)
    }


def summarised_inputs(reductions: set[Variable], inputs: GraphInputs) -> list[str]:
    keys = {key for part in reductions for key in inputs.per_run_sources(part)}
    return sorted(key for key in keys if isinstance(key, str))


def with_old_summaries(
    graph: Variable, reductions: set[Variable], trial: Trial, inputs: GraphInputs, old: Values
) -> Variable:
    """`graph` with its summaries held at their `old` values. `trial` doubles the runs."""
    summarised = descendants(graph, reductions.__contains__)

    def is_summary(part: Variable) -> bool:
        return part in summarised and trial.has_fixed_shape(part)

    def is_scale(part: Variable) -> bool:
        # Doubling the runs moves an sd with n − 1 degrees of freedom by less than 1 / n.
        once = trial.old[part]
        return bool(np.allclose(trial.both[part], once, 1 / max(trial.count, 3), equal_nan=True))

    scales = [part for part in frontier(graph, is_summary) if is_scale(part)]
    return substituted(graph, {part: inputs.at(part, old) for part in scales})
