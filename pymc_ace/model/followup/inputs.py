"""What a model's graphs are computed from, and those graphs on other runs than the new ones."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_ace.arrays import Array
from pymc_ace.graph.draws import Values
from pymc_ace.graph.nodes import Variable, is_discrete, substituted, value_sources
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.read.runs import RunInput, Runs


@dataclass(frozen=True)
class GraphInputs:
    """As a graph stands, its inputs hold the new runs' values.

    Attributes
    ----------
    keys
        The key of each input, under which a dict of values holds it. A value is an array with an
        axis of draws, or a graph.
    per_run
        The inputs that follow the runs: data, lengths and random variables.
    """

    keys: Mapping[Variable, Hashable]
    per_run: Mapping[Variable, RunInput]

    @classmethod
    def of(cls, dag: DAG, keys: Mapping[Variable, Hashable], runs: Runs) -> "GraphInputs":
        variables = {key: variable for variable, key in keys.items()}
        random = [RunInput(name, runs.axes[name]) for name in dag.order if name in runs.axes]
        return cls(keys, {variables[item.key]: item for item in (*runs.inputs, *random)})

    def per_run_sources(self, graph: Variable) -> set[Hashable]:
        """The keys of the inputs with an entry for each run whose values reach `graph`."""
        items = (self.per_run.get(variable) for variable in value_sources([graph]))
        return {item.key for item in items if item and not item.is_shape}

    def selected(self, values: Values, runs: Array) -> Values:
        """The values in the given runs alone."""
        chosen = dict(values)
        for item in self.per_run.values():
            value = values.get(item.key)
            if isinstance(value, np.ndarray):
                chosen[item.key] = item.select(value, runs)
            elif value is not None:
                chosen[item.key] = pt.take(value, runs, item.axis)
        return chosen

    def at(self, graph: Variable, values: Values) -> Variable:
        """`graph` with every input that `values` holds fixed there."""
        swaps = {
            variable: _as_graph(values[key], variable)
            for variable, key in self.keys.items()
            if key in values
        }
        return substituted(graph, swaps)

    def count(self, runs: Values | None) -> Any:
        """The number of runs in a set. None is the new runs."""
        variable, item = next(iter(self.per_run.items()))  # data come before random variables
        own = variable if runs is None else _as_graph(runs[item.key], variable)
        return own.ravel()[item.axis] if item.is_shape else own.shape[item.axis]

    def joined(self, variable: Variable, first: Values | None, second: Values | None) -> Variable:
        """A per-run input over two sets of runs, one after the other. None is the new runs."""
        item = self.per_run[variable]
        head, tail = (
            variable if runs is None else _as_graph(runs[item.key], variable)
            for runs in (first, second)
        )
        if not item.is_shape:
            return pt.concatenate([head, tail], item.axis)
        if variable.type.ndim == 0:
            return head + tail + item.short
        return pt.inc_subtensor(head[item.axis], tail[item.axis] + item.short)


def _as_graph(value: Any, variable: Variable) -> Variable:
    """In the variable's own type, as an index must be, unless that would cut off fractions."""
    if not isinstance(value, np.ndarray):
        return value
    array = value[..., 0]
    if is_discrete(variable) and not np.array_equal(array, array.astype(variable.type.dtype)):
        return pt.constant(array)
    return pt.constant(array.astype(variable.type.dtype))
