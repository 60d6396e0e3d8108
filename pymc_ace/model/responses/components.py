"""Take a response apart into the distributions that it mixes, each with its censoring bounds."""

from collections.abc import Collection, Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

from pymc_ace.graph.base_normals import BaseNormals
from pymc_ace.graph.nodes import Variable, is_a, is_random, uses
from pymc_ace.graph.program import Program


class Component(NamedTuple):
    """Its `program` gives a value before any censoring, then the lower and the upper bound."""

    program: Program
    n_variables: int  # random ones: some are drawn only for their shapes
    is_custom: bool

    def is_quantile_function(self, layout: BaseNormals) -> bool:
        """Whether one normal number gives its value, with no point mass hidden on the way."""
        one_each = len(layout.requests) == self.n_variables
        return one_each and "opaque" not in layout.kinds and not self.is_custom


class _Graphs(NamedTuple):
    """Each has the response's axes and one more, along which a mixture may hold its components."""

    value: Variable
    lower: Variable
    upper: Variable


def _parts(rv: Variable) -> Iterator[_Graphs]:
    op = rv.owner.op
    if is_a(op, "CensoredRV"):
        base, lower, upper = rv.owner.inputs
        for part in _parts(base):
            yield _Graphs(
                part.value,
                pt.maximum(part.lower, lower[..., None]),
                pt.minimum(part.upper, upper[..., None]),
            )
    elif is_a(op, "_BaseMixtureRV"):
        _rng, _weights, *mixed = rv.owner.inputs
        for member in mixed:
            for part in _parts(member):
                if len(mixed) > 1:
                    yield part
                else:  # one variable holds the components, along its last axis
                    yield _Graphs(*map(_last_axes_joined, part))
    else:
        unbounded = pt.full(rv.shape, np.inf)[..., None]
        yield _Graphs(rv[..., None], -unbounded, unbounded)


def _last_axes_joined(x: Variable) -> Variable:
    return x.flatten(x.type.ndim - 1)


def compile_components(
    rv: Variable, keys: Mapping[Variable, Hashable], design: Collection[str]
) -> tuple[Component, ...]:
    """Of a univariate distribution. Zero-inflated and hurdle distributions are mixtures too."""
    return tuple(
        Component(
            program=Program(keys, graphs, design),
            n_variables=sum(is_random(node.op) for node in toposort(graphs, blockers=list(keys))),
            is_custom=uses(graphs, "CustomDistRV", "CustomSymbolicDistRV"),
        )
        for graphs in _parts(rv)
    )
