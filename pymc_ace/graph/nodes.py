"""Small questions about PyTensor graphs, asked the same way in PyTensor 2 and 3."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, toposort, walk

from pymc_ace.errors import UnsupportedModelError

Variable = Any
Node = Any


class RaggedError(UnsupportedModelError):
    """An array's shape differs between draws.

    It is the same where the columns of `keys` (numbers, draws) are. `groups` labels those sets.
    """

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
    """`isinstance`, by the names of classes."""
    return not set(names).isdisjoint(class_names(op))


def is_random(op: object) -> bool:
    return is_a(op, "RandomVariable", "SymbolicRandomVariable")


def is_array(variable: Variable) -> bool:
    """As opposed to a random generator, a slice or a list."""
    return isinstance(getattr(variable.type, "dtype", None), str)


def is_stored(variable: Variable) -> bool:
    """Whether it is an array that holds its own value, as a constant or a `pm.Data` does."""
    return is_array(variable) and (isinstance(variable, Constant) or hasattr(variable, "get_value"))


def stored(variable: Variable) -> np.ndarray:
    value = variable.data if isinstance(variable, Constant) else variable.get_value()
    return value.toarray() if hasattr(value, "toarray") else np.asarray(value)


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
    if is_a(getattr(node.op, "scalar_op", None), "Second"):  # `fill`, which takes a shape
        return node.inputs[1:]
    return node.inputs


def value_sources(outputs: Iterable[Variable], stop: Collection[Variable] = ()) -> Iterator[Any]:
    """The ancestors whose values, not just shapes, reach `outputs`, as far back as `stop`."""

    def parents(variable: Variable) -> list[Variable] | None:
        if variable.owner is None or variable in stop:
            return None
        return _value_inputs(variable.owner)

    return walk(outputs, parents)


def substituted(graph: Variable, swaps: Mapping[Variable, Variable]) -> Variable:
    """`graph` with `swaps` made. Unlike `clone_replace`, it copies only the nodes that change."""
    copies = dict(swaps)
    for node in toposort([graph], blockers=list(swaps)):
        inputs = [copies.get(variable, variable) for variable in node.inputs]
        if inputs != node.inputs:
            outputs = node.clone_with_new_inputs(inputs, strict=False).outputs
            for output, copy in zip(node.outputs, outputs, strict=True):
                copies.setdefault(output, copy)
    return copies.get(graph, graph)


def descendants(graph: Variable, is_source: Callable[[Variable], bool]) -> set[Variable]:
    """The sources in `graph`, and the variables that their values reach."""
    found = {variable for variable in ancestors([graph]) if is_source(variable)}
    for node in toposort([graph]):
        if not found.isdisjoint(_value_inputs(node)):
            found.update(node.outputs)
    return found


def noisy_variables(graph: Variable) -> set[Variable]:
    """The random variables in `graph`, and all that their values reach."""
    return descendants(graph, lambda variable: variable.owner and is_random(variable.owner.op))


def frontier(graph: Variable, stops: Callable[[Variable], bool]) -> list[Variable]:
    """The variables at which a walk from `graph` towards its inputs first `stops`."""

    def parents(variable: Variable) -> list[Variable] | None:
        return variable.owner.inputs if variable.owner and not stops(variable) else None

    return [variable for variable in walk([graph], parents) if stops(variable)]
