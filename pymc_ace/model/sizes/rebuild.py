"""Declare a model again, with other values for its data and constants, and so other shapes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

from pymc_ace.arrays import Array
from pymc_ace.graph.nodes import Node, Variable, is_a, stored
from pymc_ace.model.read.dag import DAG


def _remade(node: Node, inputs: list[Variable]) -> Sequence[Variable]:
    """The node's outputs for other inputs. Some operations hold the old lengths themselves."""
    op = node.op
    if is_a(op, "SpecifyShape"):
        broadcastable = [1 if length == 1 else None for length in node.outputs[0].type.shape]
        return [pt.specify_shape(inputs[0], broadcastable)]
    if is_a(op, "SymbolicRandomVariable") and op.extended_signature:
        (_, size, parameters), _ = op.get_input_output_type_idxs(op.extended_signature)
        has_other_types = any(inputs[k].type != node.inputs[k].type for k in parameters)
        if has_other_types and hasattr(op, "rv_op"):
            sized = {} if size is None else {"size": inputs[size]}
            return op.rebuild_rv(*(inputs[k] for k in parameters), **sized).owner.outputs
    return op.make_node(*inputs).outputs


def _rebuilt(graph: Variable, swaps: Mapping[Variable, Variable]) -> Variable:
    copies = dict(swaps)
    for node in toposort([graph], blockers=list(swaps)):
        outputs = _remade(node, [copies.get(variable, variable) for variable in node.inputs])
        for old, new in zip(node.outputs, outputs, strict=True):
            copies.setdefault(old, new)
    return copies.get(graph, graph)


def _as_data(name: str, value: Array, old: Variable) -> Variable:
    shape = [
        1 if was == now == 1 else None for was, now in zip(old.type.shape, value.shape, strict=True)
    ]
    return pytensor.shared(value.astype(old.type.dtype), name, shape=shape)


def rebuilt_model(
    dag: DAG,
    values: Mapping[Variable, Array],
    coords: Mapping[str, Sequence[Any] | int],
    as_data: Mapping[Variable, str],
) -> Any:
    """`coords` are new labels or lengths. The constants in `as_data` become data of those names."""
    old = dag.model
    model = pm.Model(model=None)
    swaps = {
        variable: pt.constant(value.astype(variable.dtype)) for variable, value in values.items()
    }
    for dim, length in old.dim_lengths.items():
        labels = coords.get(dim, old.coords.get(dim))
        if labels is None or isinstance(labels, int):
            model.add_coord(dim, length=labels or int(length.eval(mode="FAST_COMPILE")))
        else:
            model.add_coord(dim, labels)
        swaps[length] = model.dim_lengths[dim]
    for variable, name in {**{v: name for name, v in dag.data.items()}, **as_data}.items():
        swaps[variable] = _as_data(name, values.get(variable, stored(variable)), variable)
        model.register_data_var(swaps[variable], dims=dag.dims.get(name))

    for name in dag.order:
        rv = _rebuilt(dag.graphs[name], swaps)
        options: dict[str, Any] = {"dims": dag.dims.get(name)}
        if name in dag.free:
            options |= {"default_transform": None, "transform": old.rvs_to_transforms[old[name]]}
            start = old.rvs_to_initial_values[old[name]]
            if np.shape(start) == () or rv.type.shape == old[name].type.shape:
                options["initval"] = None if isinstance(start, pt.TensorVariable) else start
        elif old[name] in old.rvs_to_values:
            options["observed"] = _rebuilt(old.rvs_to_values[old[name]], swaps)
        else:  # some of its values were missing, and all of them are only placeholders
            options["observed"] = np.ones(rv.shape.eval(mode="FAST_COMPILE"), rv.dtype)
        swaps[dag.placeholders[name]] = model.register_rv(rv, name, **options)
    for name in dag.deterministics:
        pm.Deterministic(name, _rebuilt(dag.graphs[name], swaps), model, dag.dims.get(name))
    for name, potential in dag.potentials.items():
        pm.Potential(name, _rebuilt(potential, swaps).copy(), model)
    return model
