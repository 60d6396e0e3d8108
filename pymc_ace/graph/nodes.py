"""Small questions about PyTensor graphs, asked the same way in PyTensor 2 and 3."""

from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors, walk

from pymc_ace.errors import UnsupportedModelError

Variable = Any
Node = Any


class RaggedError(UnsupportedModelError):
    """An array's shape differs between draws. It is the same where the columns of `keys` are."""

    def __init__(self, keys: Any) -> None:
        self.groups = np.unique(keys, axis=1, return_inverse=True)[1].ravel()
        super().__init__(
            "The shape of a variable depends on a random one (a slice that ends at a random "
            "index, perhaps). Keep its shape fixed, and blank out the rest with pt.switch."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return UnsupportedModelError, self.args


def class_names(op: object) -> list[str]:
    """Classes move between modules from release to release; their names stay."""
    return [kind.__name__ for kind in type(op).__mro__]


def is_a(op: object, *names: str) -> bool:
    return not set(names).isdisjoint(class_names(op))


def is_random(op: object) -> bool:
    return is_a(op, "RandomVariable", "SymbolicRandomVariable")


def is_array(variable: Variable) -> bool:
    return isinstance(getattr(variable.type, "dtype", None), str)


def is_discrete(variable: Variable) -> bool:
    return not variable.type.dtype.startswith(("float", "complex"))


def uses(outputs: Iterable[Variable], *names: str) -> bool:
    """Whether any of these operations is in the graph, or in a graph inside it."""
    ops = (getattr(v.owner.op, "core_op", v.owner.op) for v in ancestors(outputs) if v.owner)
    return any(is_a(op, *names) or uses(getattr(op, "inner_outputs", ()), *names) for op in ops)


def holds_noise(outputs: Iterable[Variable]) -> bool:
    """Whether the value of a random variable, not just its shape, reaches `outputs`."""
    return any(v.owner and is_random(v.owner.op) for v in value_sources(outputs))


def size_input(node: Node) -> Variable | None:
    """The `size` argument of a random variable's node, if it was given one."""
    op = getattr(node.op, "base_rv_op", node.op)  # a truncation's inputs start with its base's
    if is_a(op, "RandomVariable"):
        size = node.inputs[1]
    elif getattr(op, "extended_signature", None):
        size = op.size_param(node)
    else:
        return None
    return size if size is not None and is_array(size) else None


def _value_inputs(node: Node) -> list[Variable]:
    if is_a(node.op, "Shape", "Shape_i"):
        return []
    if is_a(getattr(node.op, "scalar_op", None), "Second"):
        return node.inputs[1:]
    return node.inputs


def value_sources(outputs: Iterable[Variable], stop: Collection[Variable] = ()) -> Iterator[Any]:
    """The ancestors whose values, not just shapes, reach `outputs`, as far back as `stop`."""
    return walk(outputs, lambda v: _value_inputs(v.owner) if v.owner and v not in stop else None)
