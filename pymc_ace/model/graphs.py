"""Small questions about PyTensor graphs, asked the same way in PyTensor 2 and 3."""

from collections.abc import Collection, Iterable, Iterator
from typing import Any

from pytensor.graph.traversal import walk

Variable = Any
Node = Any


def class_names(op: object) -> list[str]:
    """Classes move between modules from release to release; their names stay."""
    return [kind.__name__ for kind in type(op).__mro__]


def is_a(op: object, *names: str) -> bool:
    return not set(names).isdisjoint(class_names(op))


def is_random(op: object) -> bool:
    return is_a(op, "RandomVariable", "SymbolicRandomVariable")


def is_array(variable: Variable) -> bool:
    return hasattr(variable.type, "dtype")


def is_discrete(variable: Variable) -> bool:
    return not variable.type.dtype.startswith("float")


def size_input(node: Node) -> Variable | None:
    """The `size` argument of a random variable's node, if it was given one."""
    if is_a(node.op, "RandomVariable") or is_a(node.op, "TruncatedRV"):
        size = node.inputs[1]
    elif getattr(node.op, "extended_signature", None):
        size = node.op.size_param(node)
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
    """The ancestors whose values, not just shapes, reach `outputs`, going no further than `stop`."""
    return walk(outputs, lambda v: _value_inputs(v.owner) if v.owner and v not in stop else None)
