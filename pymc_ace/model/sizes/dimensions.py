"""Find a model's dimensions, and the indices that lead from one to another.

A dimension is all that has to change length together. As for the runs, that is found by trying the
model at another length, so two axes that merely have the same length stay apart.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.base_normals import BaseNormals
from pymc_ace.graph.nodes import Variable, is_a, is_stored, stored, value_sources
from pymc_ace.graph.program import Program
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.read.labels import indices, relayed
from pymc_ace.model.read.runs import RunInput, followers

_PROBE = "the variable that is being followed"


@dataclass(eq=False)
class Dimension:
    """`inputs` have the stored variables for keys. `axes` are those of the named variables."""

    length: int
    dim: str | None = None
    inputs: set[RunInput] = field(default_factory=set)
    axes: dict[str, int] = field(default_factory=dict)


class Index(NamedTuple):
    """`values` index `parent`. They lie along `child`, unless that could not be followed."""

    values: Variable
    parent: Dimension
    child: Dimension | None


class Dimensions:
    """They are found as they are asked for. `dag` counts the Deterministics among its variables."""

    def __init__(self, dag: DAG) -> None:
        self.found: list[Dimension] = []
        self.dag = copy.copy(dag)
        self.dag.order = list(dag.order)
        self.dag.shapes = dict(dag.shapes)
        self._values = dict(dag.old_values)
        for name, program in dag.programs(dag.keys).items():
            [self._values[name]] = program(self._values, BaseNormals(shapes_only=True))
        for name in dag.deterministics:
            try:
                self.dag.shapes[name] = self._shape(dag.graphs[name])
            except (ValueError, IndexError):  # it may never be asked for
                continue
            if dag.graphs[name].owner:
                self.dag.order.append(name)

    def _shape(self, graph: Variable) -> tuple[int, ...]:
        [value] = Program(self.dag.keys, [graph])(self._values, BaseNormals(shapes_only=True))
        return value.shape[:-1]

    def _follow(self, length: int, dim: str | None, probe: Variable | None, axis: int) -> Dimension:
        """Without any `inputs`, if the model works at no other length."""
        dag = copy.copy(self.dag)
        measured = [name for name in dag.order if dim and dim in dag.dims.get(name, ())]
        if probe is not None:
            dag.order = [*dag.order, _PROBE]
            dag.graphs = dag.graphs | {_PROBE: probe.copy()}
            dag.shapes = dag.shapes | {_PROBE: self._shape(probe)}
            measured.append(_PROBE)
        inputs, axes = followers(dag, measured, length, dim)
        if axes.pop(_PROBE, axis) != axis:
            return Dimension(length)
        names = (dag.dims[n][k] for n, k in axes.items() if k < len(dag.dims.get(n, ())))
        if dim is None and (named := next(filter(None, names), None)):
            return self._follow(length, named, probe, axis)
        return Dimension(length, dim, {*inputs, *self._observed_values(axes)}, axes)

    def _observed_values(self, axes: dict[str, int]) -> Iterator[RunInput]:
        dag = self.dag
        for name in set(axes).intersection(dag.responses):
            observed = dag.model.rvs_to_values.get(dag.model[name])
            for source in filter(is_stored, value_sources([] if observed is None else [observed])):
                if stored(source).shape == dag.shapes[name]:
                    yield RunInput(source, axes[name])

    def _registered(self, new: Dimension) -> Dimension:
        for old in self.found:
            if not old.inputs.isdisjoint(new.inputs):
                old.inputs |= new.inputs
                old.axes |= new.axes
                return old
        self.found.append(new)
        return new

    def named(self, dim: str) -> Dimension:
        length = int(Program({}, [self.dag.model.dim_lengths[dim]])({})[0].item())
        return self._registered(self._follow(length, dim, probe=None, axis=0))

    def of(self, variable: Variable, axis: int) -> Dimension:
        for known in self.found:
            if RunInput(variable, axis) in known.inputs:
                return known
        return self._registered(self._follow(self._shape(variable)[axis], None, variable, axis))

    def indices(self) -> Iterator[Index]:
        graphs = [self.dag.graphs[name] for name in self.dag.order]
        nodes = dict.fromkeys(v.owner for v in ancestors(graphs) if v.owner)
        for node in nodes:
            if not is_a(node.op, "AdvancedSubtensor", "AdvancedSubtensor1"):
                continue
            for axis, index in indices(node):
                if index.type.dtype != "bool" and index.type.ndim:
                    yield self._index(relayed(index), self.of(node.inputs[0], axis))

    def _index(self, values: Variable, parent: Dimension) -> Index:
        if not is_stored(values) or stored(values).size != max(stored(values).shape, default=0):
            return Index(values, parent, child=None)
        return Index(values, parent, self.of(values, int(np.argmax(stored(values).shape))))


def cannot_resize(name: str, cause: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"{name} cannot be resized: {cause}. Give the variables `dims=`, and index groups by a "
        "vector with one number for each run; or build the model at the size that you want."
    )
