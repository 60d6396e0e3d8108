"""Find the labels of the index inputs: the coords of the dimension that each one indexes."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from pytensor.graph.traversal import ancestors

from pymc_ace.categories import Categories, is_label
from pymc_ace.graph.nodes import Node, Variable, is_a, is_array

Dims = Mapping[str, Sequence[str | None]]


def relayed(index: Variable) -> Variable:
    """The variable whose elements these are, unchanged."""
    while index.owner and is_a(
        getattr(index.owner.op, "scalar_op", index.owner.op),
        *("Cast", "DimShuffle", "Subtensor", "Identity", "SpecifyShape", "ScalarFromTensor"),
        *("AdvancedSubtensor", "AdvancedSubtensor1"),
    ):
        index = index.owner.inputs[0]
    return index


def indices(node: Node) -> Iterator[tuple[int, Variable]]:
    """Each indexed axis, and what indexes it."""
    entries = getattr(node.op, "idx_list", None)
    given = node.inputs[1:]
    if entries is None or is_a(node.op, "AdvancedSubtensor1"):
        yield from ((axis, x) for axis, x in enumerate(given) if is_array(x))
        return
    for axis, entry in enumerate(entries):
        if isinstance(entry, int):
            yield axis, given[entry]


def _dims_of(variable: Variable, axis: int, dims: Dims) -> set[str | None]:
    """An axis has the dimension of the named variables that it comes from, element by element."""
    if len(dims.get(variable.name, ())) == variable.type.ndim and dims[variable.name][axis]:
        return {dims[variable.name][axis]}
    node = variable.owner
    if node and is_a(node.op, "DimShuffle") and node.op.new_order[axis] != "x":
        return _dims_of(node.inputs[0], node.op.new_order[axis], dims)
    if node and is_a(getattr(node.op, "core_op", node.op), "Dot"):
        outer = node.inputs[0 if axis == 0 and node.inputs[0].type.ndim > 1 else 1]
        is_plain = all(x.type.ndim <= 2 for x in node.inputs)
        return _dims_of(outer, 0 if outer is node.inputs[0] else -1, dims) if is_plain else set()
    if node and is_a(node.op, "Subtensor") and axis == 0 and node.op.idx_list[0] == slice(None):
        return _dims_of(node.inputs[0], 0, dims)
    if node and is_a(node.op, "Elemwise", "SpecifyShape"):
        same = (x for x in node.inputs if is_array(x) and x.type.ndim == variable.type.ndim)
        return set().union(*(_dims_of(x, axis, dims) for x in same))
    return set()


def index_categories(
    graphs: Iterable[Variable], data: Mapping[str, Variable], dims: Dims, coords: Mapping[Any, Any]
) -> dict[str, Categories]:
    """For the inputs that index one list of labels other than numbers, and no other."""
    names = {v: name for name, v in data.items()}
    indexed = {name: set[Any]() for name in data}
    for node in {v.owner for v in ancestors(list(graphs)) if v.owner}:
        if is_a(node.op, "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"):
            for axis, index in indices(node):
                if name := names.get(relayed(index)):
                    indexed[name] |= {coords.get(d) for d in _dims_of(node.inputs[0], axis, dims)}
    found = {}
    for name, options in indexed.items():
        labels, *others = options - {None} or [()]
        are_labels = labels and all(map(is_label, labels))
        if are_labels and not others and len(set(labels)) == len(labels):
            found[name] = Categories.of_indices(labels)
    return found
