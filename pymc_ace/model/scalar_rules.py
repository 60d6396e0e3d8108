"""NumPy functions for PyTensor's elementwise operations."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import special

from pymc_ace.arrays import Array
from pymc_ace.model.graphs import Node, is_discrete


def _sigmoid(x: Array) -> Array:
    return 1 / (1 + np.exp(-x))


def softplus(x: Array) -> Array:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _second(like: Array, value: Array) -> Array:
    if like.shape[:-1] == value.shape[:-1]:
        return value
    shape = np.broadcast_shapes(like.shape[:-1], value.shape[:-1])
    return np.broadcast_to(value, (*shape, value.shape[-1]))


def _power(base: Array, exponent: Array) -> Array:
    # NumPy has quick routes for scalar exponents such as 2.
    return base ** (exponent.item() if exponent.size == 1 else exponent)


def _bitwise(function: Callable[..., Array]) -> Callable[..., Array]:
    # Counts are carried as floats.
    return lambda *xs: function(*(x.astype(np.int64) if x.dtype.kind == "f" else x for x in xs))


_BY_NAME: dict[str, Callable[..., Array]] = {
    "Add": lambda *terms: reduce(np.add, terms),
    "Mul": lambda *terms: reduce(np.multiply, terms),
    "AND": _bitwise(np.bitwise_and),
    "OR": _bitwise(np.bitwise_or),
    "XOR": _bitwise(np.bitwise_xor),
    "Invert": _bitwise(np.invert),
    "Clip": np.clip,
    "Identity": lambda x: x,
    "Log1mexp": _log1mexp,
    "Pow": _power,
    "RoundHalfAwayFromZero": lambda x: np.trunc(x + np.copysign(0.5, x)),
    "Second": _second,
    "Sigmoid": _sigmoid,
    "Softplus": softplus,
    "Switch": np.where,
    "TriGamma": partial(special.polygamma, 1),
    "XlogX": lambda x: special.xlogy(x, x),
    "XlogY0": special.xlogy,
}


def _as_float(x: Array) -> Array:
    return x.astype(np.float64, copy=False)


def _cast(node: Node) -> Callable[[Array], Array]:
    if node.outputs[0].type.dtype == "bool":
        return lambda x: x != 0
    if not is_discrete(node.outputs[0]):
        return _as_float
    # An integer placeholder may hold a continuous design, which widening must not truncate.
    return (lambda x: x + 0) if is_discrete(node.inputs[0]) else np.trunc


def elementwise(node: Node) -> Callable[..., Any]:
    op = getattr(node.op, "scalar_op", node.op)
    name = type(op).__name__
    if name == "Cast":
        return _cast(node)
    function = _BY_NAME.get(name)
    if function is None and getattr(op, "nfunc_spec", None):
        path = op.nfunc_spec[0]
        function = getattr(special if path.startswith("scipy") else np, path.split(".")[-1], None)
    if function is None:
        slow = np.vectorize(op.impl, otypes=[float] * len(node.outputs))
        return slow if len(node.outputs) == 1 else lambda *xs: list(slow(*xs))
    if not is_discrete(node.outputs[0]) and all(map(is_discrete, node.inputs)):
        return lambda *xs: function(*map(_as_float, xs))
    return function
