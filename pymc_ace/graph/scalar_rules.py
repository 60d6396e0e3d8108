"""NumPy functions for PyTensor's elementwise operations."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import special

from pymc_ace.arrays import Array
from pymc_ace.graph.by_draw import exclusively
from pymc_ace.graph.nodes import Node, is_discrete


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


def _clip(x: Array, low: Array, high: Array) -> Array:
    # Unlike NumPy's, the lower bound wins. PyMC writes a one-sided bound as clip(x, low, x).
    return np.where(x < low, low, np.where(x > high, high, x))


def _not_logical(x: Array) -> ValueError:
    return ValueError(
        f"A logical operation (~, &, |) in the model got the value {x.flat[0]:g}, which its "
        "pm.Data cannot hold. Give a Boolean input 0 or 1, and in a space ace.Levels([0, 1])."
    )


def _bitwise(node: Node, function: Callable[..., Array]) -> Callable[..., Array]:
    """Counts and settings are carried as floats."""
    dtype = bool if node.outputs[0].type.dtype == "bool" else np.int64

    def held(x: Array) -> Array:
        if x.dtype == dtype:
            return x
        converted = np.nan_to_num(x).astype(dtype)
        if (lost := (converted != x) & np.isfinite(x)).any():
            raise _not_logical(x[lost])
        return converted

    return lambda *xs: function(*map(held, xs))


_BITWISE = {"AND": np.bitwise_and, "OR": np.bitwise_or, "XOR": np.bitwise_xor, "Invert": np.invert}
_BY_NAME: dict[str, Callable[..., Array]] = {
    "Add": lambda *terms: reduce(np.add, terms),
    "Mul": lambda *terms: reduce(np.multiply, terms),
    "Clip": _clip,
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
    if node.outputs[0].type.dtype.startswith("complex"):
        return lambda x: x + 0j
    if not is_discrete(node.outputs[0]):
        return _as_float
    # An integer placeholder may hold a continuous design, which widening must not truncate.
    return (lambda x: x + 0) if is_discrete(node.inputs[0]) else np.trunc


def elementwise(node: Node) -> Callable[..., Any]:
    op = getattr(node.op, "scalar_op", node.op)
    name = type(op).__name__
    if name == "Cast":
        return _cast(node)
    if name in _BITWISE:
        return _bitwise(node, _BITWISE[name])
    function = _BY_NAME.get(name)
    if function is None and getattr(op, "nfunc_spec", None):
        path = op.nfunc_spec[0]
        function = getattr(special if path.startswith("scipy") else np, path.split(".")[-1], None)
    if function is None:
        kinds = [complex if "complex" in v.type.dtype else float for v in node.outputs]
        slow = partial(exclusively, np.vectorize(op.impl, otypes=kinds))
        return slow if len(node.outputs) == 1 else lambda *xs: list(slow(*xs))
    if not is_discrete(node.outputs[0]) and all(map(is_discrete, node.inputs)):
        return lambda *xs: function(*map(_as_float, xs))
    declared = [variable.type.dtype for variable in node.inputs]
    if "bool" in declared and name != "Switch" and node.outputs[0].type.dtype != "bool":
        # NumPy would add two of them as a logical or, and keep their powers in one byte.
        return lambda *xs: function(*(x + 0 if x.dtype == bool else x for x in xs))
    return function
