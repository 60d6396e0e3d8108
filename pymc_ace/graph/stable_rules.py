"""Logs of exponentials, which PyTensor writes naively and only stabilises when it compiles.

log exp(x)           = x
log sigmoid(x)       = −softplus(−x)
log(1 − sigmoid(x))  = −softplus(x)
log(1 + exp(x))      = softplus(x)
log softmax(x)       = log_softmax(x)
log Σ exp(x)         = logsumexp(x)
log(a + b)           = logaddexp(log a, log b), where both logs are on this list
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Constant
from scipy import special

from pymc_ace.arrays import Array
from pymc_ace.graph.array_rules import reduced_axes, rule
from pymc_ace.graph.nodes import Node, Variable, is_a
from pymc_ace.graph.scalar_rules import softplus


class Form(NamedTuple):
    """A right-hand side above, and the variables that it takes."""

    function: Callable[..., Array]
    arguments: list[Variable]


def _log_sum_exp(x: Array, axis: tuple[int, ...]) -> Array:
    top = x.max(axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0)
    return np.log(np.exp(x - top).sum(axis)) + top.squeeze(axis)


def _log_add(logs: list[Callable[..., Array]], *values: Array) -> Array:
    return reduce(np.logaddexp, (log(value) for log, value in zip(logs, values, strict=True)))


def _then_shuffled(form: Form, dimshuffle: Node) -> Form:
    function = form.function
    shuffle = rule(dimshuffle)
    assert shuffle is not None
    return Form(lambda *values: shuffle(function(*values)), form.arguments)


def _is_one(variable: Variable) -> bool:
    while variable.owner and is_a(variable.owner.op, "DimShuffle"):
        variable = variable.owner.inputs[0]
    return isinstance(variable, Constant) and np.ndim(variable.data) == 0 and variable.data == 1


@dataclass(frozen=True)
class _Matcher:
    """Finds the left-hand sides in a graph, looking no further back than `cut`."""

    cut: Collection[Variable]

    def operands(self, x: Variable, name: str) -> list[Variable]:
        """The inputs of the operation that made `x`, if it has that name."""
        if x in self.cut or x.owner is None:
            return []
        op = x.owner.op.scalar_op if is_a(x.owner.op, "Elemwise") else x.owner.op
        return x.owner.inputs if is_a(op, name) else []

    def log_one_plus(self, x: Variable) -> Form | None:
        if inner := self.operands(x, "Neg"):
            return self.log_one_minus(inner[0])
        if inner := self.operands(x, "Exp"):
            return Form(softplus, inner)
        return None

    def log_one_minus(self, x: Variable) -> Form | None:
        if inner := self.operands(x, "Neg"):
            return self.log_one_plus(inner[0])
        if inner := self.operands(x, "Sigmoid"):
            return Form(lambda v: -softplus(v), inner)
        return None

    def log_of_sum(self, terms: list[Variable]) -> Form | None:
        if len(terms) == 2 and _is_one(terms[0]):
            return self.log_one_plus(terms[1])
        if len(terms) == 2 and _is_one(terms[1]):
            return self.log_one_plus(terms[0])
        forms = [form for form in map(self.log, terms) if form and len(form.arguments) == 1]
        if len(forms) < len(terms):
            return None
        logs = [form.function for form in forms]
        return Form(partial(_log_add, logs), [form.arguments[0] for form in forms])

    def log(self, x: Variable) -> Form | None:
        if inner := self.operands(x, "Exp"):
            return Form(lambda v: v * 1.0, inner)
        if inner := self.operands(x, "Sigmoid"):
            return Form(lambda v: -softplus(-v), inner)
        if inner := self.operands(x, "Softmax"):
            return Form(partial(special.log_softmax, axis=reduced_axes(x.owner)), inner)
        if inner := self.operands(x, "DimShuffle"):
            form = self.log(inner[0])
            return _then_shuffled(form, x.owner) if form else None
        if terms := self.operands(x, "Sum"):
            inner = self.operands(terms[0], "Exp")
            return Form(partial(_log_sum_exp, axis=reduced_axes(x.owner)), inner) if inner else None
        if terms := self.operands(x, "Sub"):
            return self.log_one_minus(terms[1]) if _is_one(terms[0]) else None
        if terms := self.operands(x, "Add"):
            return self.log_of_sum(terms)
        return None


def stable_form(node: Node, cut: Collection[Variable]) -> Form | None:
    """A safer way to the node's value, which looks no further back than `cut`."""
    if not is_a(node.op, "Elemwise"):
        return None
    matcher = _Matcher(cut)
    if inner := matcher.operands(node.outputs[0], "Log"):
        return matcher.log(inner[0])
    if inner := matcher.operands(node.outputs[0], "Log1p"):
        return matcher.log_one_plus(inner[0])
    return None
