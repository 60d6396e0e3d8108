"""The transforms that take a variable to its unconstrained scale, or restrict it."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform

from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.nodes import Variable, is_a
from pymc_ace.graph.program import Program
from pymc_ace.model.read.dag import DAG


def default_transform(dag: DAG, name: str) -> Any:
    rv = dag.model.named_vars.get(name, dag.graphs[name])
    with warnings.catch_warnings(action="ignore"):  # of mixtures, for which PyMC finds none
        return _default_transform(rv.owner.op, rv)


def own_transform(dag: DAG, name: str) -> Any:
    """Switching a transform off does not remove the bounds of a distribution."""
    own = dag.model.rvs_to_transforms.get(dag.model.named_vars.get(name))
    return default_transform(dag, name) if own is None else own


def transform_programs(
    dag: DAG,
    keys: Mapping[Variable, Hashable],
    name: str,
    transform: Any,
    with_jacobian: bool = False,
) -> tuple[Program, Program]:
    """The variable's maps to the unconstrained space and back; each reads `values[name]`.

    `with_jacobian` gives the map back a second output, the log of its Jacobian determinant.
    """
    inputs = dag.graphs[name].owner.inputs
    forward = transform.forward(dag.placeholders[name], *inputs)
    free = pt.tensor(dtype=forward.type.dtype, shape=(None,) * forward.type.ndim)
    backward = [transform.backward(free, *inputs)]
    if with_jacobian:
        backward.append(transform.log_jac_det(free, *inputs).sum())
    return Program(keys, [forward]), Program({**keys, free: name}, backward)


def may_restrict(dag: DAG, name: str) -> bool:
    """Whether the variable has a transform of the user's, which forward sampling would ignore."""
    transform = own_transform(dag, name)
    default = default_transform(dag, name)
    if is_a(transform, "IntervalTransform") and is_a(default, "IntervalTransform"):
        # PyMC reads default bounds by one function for each distribution.
        return transform.args_fn.__code__ is not default.args_fn.__code__
    return type(transform) is not type(default)


def restriction_error(name: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"The transform of {name!r} restricts its prior, which then cannot be sampled. Build the "
        "restriction in (ordered values as a cumulative sum of positive steps, bounds with "
        "pm.Truncated)."
    )


def refuse_restricted(dag: DAG, name: str) -> None:
    if may_restrict(dag, name):
        raise restriction_error(name)
