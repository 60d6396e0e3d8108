"""Turn a model that uses `pymc.dims` into an ordinary one, with the same names."""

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
    if not (is_a(outer.op, "DimShuffle") and (inner := outer.inputs[0].owner)):
        return
    order = outer.op.shuffle
    if not is_a(inner.op, "RandomVariable") or inner.op.ndim_supp or any(inner.op.ndims_params):
        return
    rng, size, *parameters = inner.inputs
    size = size if size_input(inner) is None else [size[axis] for axis in order]
    rv = inner.op.make_node(rng, size, *(p.transpose(order) for p in parameters)).default_output()
    graph.replace(outer.outputs[0], rv, import_missing=True)
    if inner in graph.apply_nodes:
        graph.replace(outer.inputs[0], rv.transpose(np.argsort(order).tolist()))


def _register(model: Any, old: Any, rv: Variable, new: dict[Variable, Variable]) -> None:
    name = rv.name
    dims = old.named_vars_to_dims.get(rv.name)
    value = new[rv]
    if _has_dims(rv) and is_a(value.owner.op, "DimShuffle"):  # a vector's own axis stays last
        dims = [dims[axis] for axis in np.argsort(value.owner.op.shuffle)]
        order = np.argsort(value.owner.op.shuffle).tolist()
        value = value.owner.inputs[0]
    else:
        order = list(range(value.type.ndim))
    if rv in old.observed_RVs:
        observed = new[old.rvs_to_values[rv]]
        observed = observed if order == sorted(order) else observed.transpose(order)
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


def lowered(old: Any) -> Any:
    """`old` itself if it has no named dimensions in its graph."""
    named = list(old.named_vars.values())
    if not any(map(_has_dims, ancestors(named))):
        return old
    from pytensor.xtensor import as_xtensor

    observed = [old.rvs_to_values[rv] for rv in old.observed_RVs]
    roots = list(dict.fromkeys([*named, *observed, *old.dim_lengths.values()]))
    swaps = {
        v: as_xtensor(pytensor.shared(np.asarray(v.get_value()), v.name), dims=v.type.dims)
        for v in ancestors(roots)
        if _has_dims(v) and hasattr(v, "get_value")
    }
    outputs = clone_replace([v.values if _has_dims(v) else v for v in roots], swaps)
    graph = FunctionGraph(outputs=outputs, clone=False)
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
    new = dict(zip(roots, graph.outputs, strict=True))
    model = pm.Model(model=None)
    for dim, length in old.dim_lengths.items():
        model.add_coord(dim, old.coords.get(dim), length=new[length])
    for name, variable in old.named_vars.items():
        value = new[variable]
        if left := [v for v in ancestors([value]) if _has_dims(v) and v.owner]:
            raise UnsupportedModelError(
                f"{name!r} uses {left[0].owner.op} from pymc.dims, which has no ordinary form. "
                "Write that step with ordinary tensors."
            )
        if variable in old.basic_RVs:
            _register(model, old, variable, new)
            continue
        if variable.owner:
            value = value.copy() if value.name not in (None, name) or not value.owner else value
            value.name = name
            (model.potentials if variable in old.potentials else model.deterministics).append(value)
        model.add_named_variable(value, old.named_vars_to_dims.get(name))
    return model
