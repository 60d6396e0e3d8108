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
from pymc_ace.graph.draws import count_draws, take_draws
from pymc_ace.graph.nodes import Node, RaggedError, Variable, is_a, is_array, is_discrete

# Operations keep scratch storage on themselves, so only one thread at a time may be inside one.
_turn = threading.RLock()


def _renew_turn() -> None:
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_turn)


def exclusively(function: Callable[..., Any], *arguments: Any) -> Any:
    with _turn:
        return function(*arguments)


def held_dtype(variable: Variable, value: Array) -> str:
    """The declared type, unless that cannot hold `value`: a continuous design in a whole input."""
    declared = str(variable.type.dtype)
    if is_discrete(variable) and not np.array_equal(value.astype(declared), value):
        return "float64" if np.any(value % 1) else "int64"
    return declared


def _widened(dtype: str) -> str:
    return {"f": "float64", "i": "int64", "u": "int64"}.get(np.dtype(dtype).kind, dtype)


def _retyped(node: Node, values: list[Any]) -> Node:
    """A node of our own whose input types fit `values`, whatever run count it was declared for."""
    op, inputs = node.op, list(node.inputs)
    elementwise = is_a(op, "Elemwise", "ScalarOp")
    for k, (variable, value) in enumerate(zip(node.inputs, values, strict=True)):
        if not is_array(variable) or is_a(variable.type, "SparseTensorType"):
            continue
        dtype = held_dtype(variable, value)
        if elementwise:
            # As in C. In Python, 1 / 3 may stay whole and True + True may stay True.
            dtype = _widened(np.result_type(dtype, node.outputs[0].type.dtype).name)
        if not is_a(variable.type, "TensorType"):
            inputs[k] = variable.type.clone(dtype=dtype)()
            continue
        declared = zip(variable.type.shape, value.shape, strict=True)
        shape = tuple(n if n == old or (elementwise and n == 1) else None for old, n in declared)
        if (dtype, shape) != (variable.type.dtype, variable.type.shape):
            inputs[k] = pt.tensor(dtype=dtype, shape=shape)
    if is_a(op, "Scan"):
        if any(new is not old for new, old in zip(inputs, node.inputs, strict=True)):
            raise NotImplementedError
        op = copy.copy(op.clone())
        op.mode, op._fn = "FAST_COMPILE", None
    elif inputs != node.inputs:
        # Cut off from their graphs, which `make_node` may try to rewrite though they are frozen.
        return op.make_node(*(x.type() if x.owner else x for x in inputs))
    return Apply(op, inputs, [output.type() for output in node.outputs])


def _as_declared(value: Any, variable: Variable) -> Any:
    if type(value) is tuple:
        return [np.array(item, variable.type.ttype.dtype) for item in value]
    if not is_array(variable):
        return value
    array = np.array(value, variable.type.dtype)
    if is_a(variable.type, "SparseTensorType"):
        return sparse.csr_matrix(array).asformat(variable.type.format)
    return array if is_a(variable.type, "TensorType") else array[()]


def _stacked(results: Sequence[Any]) -> Any:
    first = results[0]
    if type(first) is list:
        return tuple(_stacked(items) for items in zip(*results, strict=True))
    if not isinstance(first, np.ndarray):
        return first
    shapes = np.array([result.shape for result in results]).T
    if (shapes != shapes[:, :1]).any():
        raise RaggedError(shapes)
    return np.stack(results, axis=-1).astype(_widened(first.dtype.name), copy=False)


def draw_by_draw(node: Node) -> Callable[..., list[Any]]:
    """The node's array function, by way of its operation's `perform`."""
    nodes: dict[tuple[Any, ...], Node] = {}

    def perform(values: list[Any]) -> list[Any]:
        pairs = zip(node.inputs, values, strict=True)
        key = tuple((held_dtype(v, x), x.shape) for v, x in pairs if is_array(v))
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        fresh = key not in nodes
        if fresh:
            nodes[key] = _retyped(node, values)
        typed = nodes[key]
        arguments = list(map(_as_declared, values, typed.inputs))
        if fresh:  # an operation may build its inner function now, which needs no C compiler
            with pytensor.config.change_flags(cxx=""):
                typed.op.perform(typed, arguments, storage)
        else:
            typed.op.perform(typed, arguments, storage)
        return [
            np.array(x.toarray() if sparse.issparse(x) else x) if is_array(variable) else x
            for [x], variable in zip(storage, node.outputs, strict=True)
        ]

    def apply(*inputs: Any) -> list[Any]:
        try:
            with _turn:
                draws = range(count_draws(inputs))
                results = [perform([take_draws(x, i) for x in inputs]) for i in draws]
        except NotImplementedError:
            raise UnsupportedModelError(
                f"The model uses the operation {node.op}, which has no Python implementation. "
                "Give it a `perform` method, or write it with pytensor.tensor functions."
            ) from None
        return [_stacked(column) for column in zip(*results, strict=True)]

    return apply
