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
    """log(1 + exp(x)), without overflow."""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _log1mexp(x: Array) -> Array:
    """log(1 − exp(x)), each half in the form that is precise there."""
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _second(like: Array, value: Array) -> Array:
    """`value`, in the shape of `like`."""
    if like.shape[:-1] == value.shape[:-1]:
        return value
    shape = np.broadcast_shapes(like.shape[:-1], value.shape[:-1])
    return np.broadcast_to(value, (*shape, value.shape[-1]))


def _clip(x: Array, low: Array, high: Array) -> Array:
    # Unlike NumPy's, the lower bound wins. PyMC writes a one-sided bound as clip(x, low, x).
    return np.where(x < low, low, np.minimum(x, high))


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
        lost = (converted != x) & np.isfinite(x)
        if lost.any():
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
    "Pow": np.power,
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


def _declared_function(op: Any) -> Callable[..., Array] | None:
    """The function of NumPy or SciPy that the operation names as its equal."""
    if not getattr(op, "nfunc_spec", None):
        return None
    path = op.nfunc_spec[0]
    module = special if path.startswith("scipy") else np
    return getattr(module, path.split(".")[-1], None)


def _element_by_element(node: Node, op: Any) -> Callable[..., Any]:
    """The last resort: the operation's own Python code."""
    dtypes = [complex if "complex" in output.type.dtype else float for output in node.outputs]
    function = partial(exclusively, np.vectorize(op.impl, otypes=dtypes))
    if len(node.outputs) == 1:
        return function
    return lambda *xs: list(function(*xs))


def _as_number(x: Array) -> Array:
    return x + 0 if x.dtype == bool else x


def elementwise(node: Node) -> Callable[..., Any]:
    op = getattr(node.op, "scalar_op", node.op)
    name = type(op).__name__
    if name == "Cast":
        return _cast(node)
    if name in _BITWISE:
        return _bitwise(node, _BITWISE[name])
    function = _BY_NAME.get(name) or _declared_function(op)
    if function is None:
        return _element_by_element(node, op)

    output = node.outputs[0]
    if not is_discrete(output) and all(map(is_discrete, node.inputs)):
        return lambda *xs: function(*map(_as_float, xs))
    takes_booleans = any(variable.type.dtype == "bool" for variable in node.inputs)
    if takes_booleans and name != "Switch" and output.type.dtype != "bool":
        # NumPy would add two of them as a logical or, and keep their powers in one byte.
        return lambda *xs: function(*map(_as_number, xs))
    return function
