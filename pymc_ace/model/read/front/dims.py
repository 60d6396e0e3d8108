"""Turn a model that uses `pymc.dims` into an ordinary one, with the same names.

PyTensor's own rewrite, `lower_xtensor`, does most of it. The rest is to keep each random variable
a random variable, with its axes in the order that the model declared.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.nodes import Variable, is_a, size_input


def _has_dims(variable: Variable) -> bool:
    return is_a(variable.type, "XTensorType")


def _in_declared_order(graph: FunctionGraph, position: int) -> None:
    """A transposed random variable is none itself, so its parameters are transposed instead."""
    outer = graph.outputs[position].owner
    if not is_a(outer.op, "DimShuffle"):
        return
    inner = outer.inputs[0].owner
    if inner is None or not is_a(inner.op, "RandomVariable"):
        return
    if inner.op.ndim_supp or any(inner.op.ndims_params):  # not elementwise
        return
    order = outer.op.shuffle
    rng, size, *parameters = inner.inputs
    if size_input(inner) is not None:
        size = [size[axis] for axis in order]
    transposed = [parameter.transpose(order) for parameter in parameters]
    rv = inner.op.make_node(rng, size, *transposed).default_output()
    graph.replace(outer.outputs[0], rv, import_missing=True)
    if inner in graph.apply_nodes:  # others still use it as it was
        graph.replace(outer.inputs[0], rv.transpose(np.argsort(order).tolist()))


def _register(model: Any, old: Any, rv: Variable, plain: dict[Variable, Variable]) -> None:
    """Add to `model` the `plain` form of a random variable of `old`."""
    name = rv.name
    dims = old.named_vars_to_dims.get(name)
    value = plain[rv]
    order = list(range(value.type.ndim))
    if _has_dims(rv) and is_a(value.owner.op, "DimShuffle"):  # a vector's own axis stays last
        order = np.argsort(value.owner.op.shuffle).tolist()
        dims = [dims[axis] for axis in order]
        value = value.owner.inputs[0]
    if rv in old.observed_RVs:
        observed = plain[old.rvs_to_values[rv]]
        if order != sorted(order):
            observed = observed.transpose(order)
        model.register_rv(value, name, observed=observed, dims=dims)
        return
    transform = old.rvs_to_transforms[rv]
    if not _has_dims(rv):
        model.register_rv(value, name, dims=dims, default_transform=None, transform=transform)
        return
    model.register_rv(value, name, dims=dims)
    default = model.rvs_to_transforms[value]
    if transform is not None and transform.name != getattr(default, "name", None):
        raise UnsupportedModelError(
            f"{name!r} comes from pymc.dims with a transform of its own, which may restrict its "
            "prior. Build the restriction into the distribution, or use the ordinary one."
        )


def _inline_derived(graph: FunctionGraph) -> None:
    """Open the distributions that have no log-density but the one PyMC derives from their graph."""
    while wrapped := [
        node
        for node in graph.toposort()
        if is_a(node.op, "DimSymbolicRandomVariable") and node.op.inline_logprob
    ]:
        from pytensor.tensor.rewriting.ofg import inline_ofg_node  # as new as such distributions

        graph.replace_all(zip(wrapped[0].outputs, inline_ofg_node(wrapped[0]), strict=True))


def _plain_graphs(old: Any) -> dict[Variable, Variable]:
    """An ordinary tensor for each named variable, each observed value and each dim's length."""
    from pytensor.xtensor import as_xtensor

    observed = [old.rvs_to_values[rv] for rv in old.observed_RVs]
    roots = list(dict.fromkeys([*old.named_vars.values(), *observed, *old.dim_lengths.values()]))
    plain_data = {}
    for variable in ancestors(roots):
        if _has_dims(variable) and hasattr(variable, "get_value"):
            data = pytensor.shared(np.asarray(variable.get_value()), variable.name)
            plain_data[variable] = as_xtensor(data, dims=variable.type.dims)
    outputs = [root.values if _has_dims(root) else root for root in roots]
    graph = FunctionGraph(outputs=clone_replace(outputs, plain_data), clone=False)

    _inline_derived(graph)
    for node in graph.toposort():
        if is_a(node.op, "ViewOp") and _has_dims(node.outputs[0]):  # around a Deterministic
            graph.replace(node.outputs[0], node.inputs[0])
    rewrite_graph(graph, include=("lower_xtensor",))
    for node in graph.toposort():  # PyTensor leaves these, though they need no names
        source = node.inputs[0].owner if is_a(node.op, "Shape_i") else None
        if source and is_a(source.op, "XTensorFromTensor"):
            graph.replace(node.outputs[0], node.op(source.inputs[0]))
    for rv in filter(_has_dims, old.basic_RVs):
        _in_declared_order(graph, roots.index(rv))
    return dict(zip(roots, graph.outputs, strict=True))


def lowered(old: Any) -> Any:
    """`old` itself if it has no named dimensions in its graph."""
    if not any(map(_has_dims, ancestors(list(old.named_vars.values())))):
        return old
    plain = _plain_graphs(old)
    model = pm.Model(model=None)
    for dim, length in old.dim_lengths.items():
        model.add_coord(dim, old.coords.get(dim), length=plain[length])
    for name, variable in old.named_vars.items():
        value = plain[variable]
        if unlowered := [v for v in ancestors([value]) if _has_dims(v) and v.owner]:
            raise UnsupportedModelError(
                f"{name!r} uses {unlowered[0].owner.op} from pymc.dims, which has no ordinary "
                "form. Write that step with ordinary tensors."
            )
        if variable in old.basic_RVs:
            _register(model, old, variable, plain)
            continue
        if variable.owner:  # a Deterministic or a Potential, and not data
            if value.name not in (None, name) or not value.owner:  # it is another variable too
                value = value.copy()
            value.name = name
            same_kind = model.potentials if variable in old.potentials else model.deterministics
            same_kind.append(value)
        model.add_named_variable(value, old.named_vars_to_dims.get(name))
    return model
