"""Undo PyMC's split of a response with missing values: a new run has none."""

from typing import Any

import numpy as np
from pytensor.graph.basic import Constant

from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.nodes import Variable, is_a, value_sources
from pymc_ace.graph.program import Program


def _is_constant(variable: Variable) -> bool:
    return all(v.owner or isinstance(v, Constant) for v in value_sources([variable]))


def _mask_of(variable: Variable) -> Any:
    """The constant Boolean index that made `variable`, if one did."""
    node = variable.owner
    if node is not None and is_a(node.op, "ViewOp"):  # as a Deterministic has
        return _mask_of(node.inputs[0])
    if node is None or not is_a(node.op, "AdvancedSubtensor", "AdvancedIncSubtensor"):
        return None
    for index in node.inputs[1:]:
        if index.owner and is_a(index.owner.op, "Nonzero"):  # where one axis broadcasts
            index = index.owner.inputs[0]
        if getattr(index.type, "dtype", None) == "bool" and _is_constant(index):
            [mask] = Program({}, [index])({})
            return mask[..., 0]
    return None


def _unmasked(parameter: Variable, name: str) -> Variable:
    """A parameter of the observed part, as it was before PyMC picked that part out."""
    if _mask_of(parameter) is not None:
        return parameter.owner.inputs[0]
    if parameter.type.broadcastable[0]:
        return parameter[0]
    raise UnsupportedModelError(
        f"The missing values of {name!r} could not be separated from its distribution. "
        "Drop the incomplete rows, or fill them with any placeholder value."
    )


def restore_imputed(model: Any) -> dict[str, Variable]:
    """The whole distribution of each partly observed variable, by its name."""
    restored = {}
    for part in model.observed_RVs:
        name = part.name.removesuffix("_observed")
        if name == part.name or not {name, f"{name}_unobserved"} <= set(model.named_vars):
            continue
        op = part.owner.op
        if is_a(op, "PartialObservedRV"):
            restored[name] = part.owner.inputs[0]
            continue
        batch_ndim = model[name].type.ndim - op.ndim_supp
        size = np.shape(_mask_of(model[name]))[:batch_ndim]
        parameters = [_unmasked(p, name) for p in op.dist_params(part.owner)]
        restored[name] = op.make_node(part.owner.inputs[0], size, *parameters).default_output()
    return restored
