"""Logs of exponentials, which PyTensor writes naively and only stabilises when it compiles."""

from collections.abc import Callable, Collection
from functools import partial, reduce

import numpy as np
from pytensor.graph.basic import Constant
from scipy import special

from pymc_ace.arrays import Array
from pymc_ace.graph.array_rules import reduced_axes, rule
from pymc_ace.graph.nodes import Node, Variable, is_a
from pymc_ace.graph.scalar_rules import softplus

Form = tuple[Callable[..., Array], list[Variable]]


def _log_sum_exp(x: Array, axis: tuple[int, ...]) -> Array:
    top = x.max(axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0)
    return np.log(np.exp(x - top).sum(axis)) + top.squeeze(axis)


def _log_add(logs: list[Callable[..., Array]], *values: Array) -> Array:
    return reduce(np.logaddexp, (log(value) for log, value in zip(logs, values, strict=True)))


def _is_one(variable: Variable) -> bool:
    while variable.owner and is_a(variable.owner.op, "DimShuffle"):
        variable = variable.owner.inputs[0]
    return isinstance(variable, Constant) and np.ndim(variable.data) == 0 and variable.data == 1


def stable_form(node: Node, cut: Collection[Variable]) -> Form | None:
    """A safer function for the node and what it reads, looking no further back than `cut`."""

    def made_by(variable: Variable, name: str) -> list[Variable]:
        maker = None if variable in cut else variable.owner
        if maker is None:
            return []
        op = maker.op.scalar_op if is_a(maker.op, "Elemwise") else maker.op
        return maker.inputs if is_a(op, name) else []

    def log_one_plus(x: Variable, negated: bool = False) -> Form | None:
        if inner := made_by(x, "Neg"):
            return log_one_plus(inner[0], not negated)
        if inner := made_by(x, "Sigmoid" if negated else "Exp"):
            return ((lambda v: -softplus(v)) if negated else softplus), inner
        return None

    def log(x: Variable) -> Form | None:
        if inner := made_by(x, "Exp"):
            return (lambda v: v * 1.0), inner
        if inner := made_by(x, "Sigmoid"):
            return (lambda v: -softplus(-v)), inner
        if inner := made_by(x, "Softmax"):
            return partial(special.log_softmax, axis=reduced_axes(x.owner)), inner
        if (inner := made_by(x, "DimShuffle")) and (form := log(inner[0])):
            function, shuffle = form[0], rule(x.owner)
            assert shuffle is not None
            return (lambda *vs: shuffle(function(*vs))), form[1]
        if (terms := made_by(x, "Sum")) and (inner := made_by(terms[0], "Exp")):
            return partial(_log_sum_exp, axis=reduced_axes(x.owner)), inner
        if (terms := made_by(x, "Sub")) and _is_one(terms[0]):
            return log_one_plus(terms[1], negated=True)
        terms = made_by(x, "Add")
        if len(terms) == 2 and any(map(_is_one, terms)):
            return log_one_plus(terms[1] if _is_one(terms[0]) else terms[0])
        forms = [form for term in terms if (form := log(term)) and len(form[1]) == 1]
        if terms and len(forms) == len(terms):
            return partial(_log_add, [form[0] for form in forms]), [form[1][0] for form in forms]
        return None

    output = node.outputs[0]
    if is_a(node.op, "Elemwise") and output not in cut:
        if inner := made_by(output, "Log"):
            return log(inner[0])
        if inner := made_by(output, "Log1p"):
            return log_one_plus(inner[0])
    return None
