"""PyTensor's own evaluation of an operation, one draw at a time: slow, but the reference."""

import copy
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from scipy import sparse

from pymc_ace.arrays import Array
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.draws import count_draws, take_draws, widened
from pymc_ace.graph.nodes import Node, RaggedError, Variable, is_a, is_array, is_discrete

# Operations keep scratch storage on themselves, so only one thread at a time may be inside one.
_lock = threading.RLock()


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def exclusively(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` while no other thread is inside an operation."""
    with _lock:
        return function(*arguments)


def held_dtype(variable: Variable, value: Array) -> str:
    """The declared type, unless that cannot hold `value`: a continuous design in a whole input."""
    declared = str(variable.type.dtype)
    if is_discrete(variable) and not np.array_equal(value.astype(declared), value):
        return "float64" if np.any(value % 1) else "int64"
    return declared


def _fitting_input(node: Node, variable: Variable, value: Any) -> Variable:
    """The node's input `variable`, or a stand-in whose type can hold `value`."""
    if not is_array(variable) or is_a(variable.type, "SparseTensorType"):
        return variable
    is_elementwise = is_a(node.op, "Elemwise", "ScalarOp")
    dtype = held_dtype(variable, value)
    if is_elementwise:
        # As in C. In Python, 1 / 3 may stay whole and True + True may stay True.
        dtype = widened(np.result_type(dtype, node.outputs[0].type.dtype))
    if not is_a(variable.type, "TensorType"):
        return variable.type.clone(dtype=dtype)()

    shape = []
    for declared, length in zip(variable.type.shape, value.shape, strict=True):
        broadcasts = is_elementwise and length == 1
        shape.append(length if length == declared or broadcasts else None)
    if dtype == variable.type.dtype and tuple(shape) == variable.type.shape:
        return variable
    return pt.tensor(dtype=dtype, shape=tuple(shape))


def _retyped(node: Node, values: list[Any]) -> Node:
    """A node of our own whose input types fit `values`, whatever run count it was declared for."""
    op = node.op
    inputs = [_fitting_input(node, *pair) for pair in zip(node.inputs, values, strict=True)]
    is_changed = any(new is not old for new, old in zip(inputs, node.inputs, strict=True))
    if is_a(op, "Scan"):
        if is_changed:
            raise NotImplementedError
        op = copy.copy(op.clone())
        op.mode = "FAST_COMPILE"
        op._fn = None  # the inner function, which is built again in that mode
    elif is_changed:
        # Cut off from their graphs, which `make_node` may try to rewrite though they are frozen.
        return op.make_node(*(x.type() if x.owner else x for x in inputs))
    return Apply(op, inputs, [output.type() for output in node.outputs])


def _as_declared(value: Any, variable: Variable) -> Any:
    """One draw, in the form that `perform` expects for `variable`."""
    if type(value) is tuple:
        return [np.array(item, variable.type.ttype.dtype) for item in value]
    if not is_array(variable):
        return value
    array = np.array(value, variable.type.dtype)
    if is_a(variable.type, "SparseTensorType"):
        return sparse.csr_matrix(array).asformat(variable.type.format)
    return array if is_a(variable.type, "TensorType") else array[()]


def _dense_copy(value: Any) -> Array:
    return np.array(value.toarray() if sparse.issparse(value) else value)


def _stacked(results: Sequence[Any]) -> Any:
    """The draws' results for one output, along a new last axis."""
    first = results[0]
    if type(first) is list:
        return tuple(_stacked(items) for items in zip(*results, strict=True))
    if not isinstance(first, np.ndarray):
        return first
    shapes = np.array([result.shape for result in results]).T
    if (shapes != shapes[:, :1]).any():
        raise RaggedError(shapes)
    return np.stack(results, axis=-1).astype(widened(first.dtype), copy=False)


def draw_by_draw(node: Node) -> Callable[..., list[Any]]:
    """The node's array function, by way of its operation's `perform`."""
    retyped_nodes: dict[tuple[Any, ...], Node] = {}

    def perform(values: list[Any]) -> list[Any]:
        pairs = zip(node.inputs, values, strict=True)
        signature = tuple((held_dtype(v, x), x.shape) for v, x in pairs if is_array(v))
        is_first_call = signature not in retyped_nodes
        if is_first_call:
            retyped_nodes[signature] = _retyped(node, values)
        retyped = retyped_nodes[signature]
        arguments = list(map(_as_declared, values, retyped.inputs))
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        if is_first_call:  # it may build an inner function now, which needs no C compiler
            with pytensor.config.change_flags(cxx=""):
                retyped.op.perform(retyped, arguments, storage)
        else:
            retyped.op.perform(retyped, arguments, storage)
        return [
            _dense_copy(x) if is_array(variable) else x
            for [x], variable in zip(storage, node.outputs, strict=True)
        ]

    def apply(*inputs: Any) -> list[Any]:
        try:
            with _lock:
                draws = range(count_draws(inputs))
                results = [perform([take_draws(x, i) for x in inputs]) for i in draws]
        except NotImplementedError:
            raise UnsupportedModelError(
                f"The model uses the operation {node.op}, which has no Python implementation. "
                "Give it a `perform` method, or write it with pytensor.tensor functions."
            ) from None
        return [_stacked(column) for column in zip(*results, strict=True)]

    return apply
