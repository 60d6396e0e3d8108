"""Read `truth=`: the values that data are simulated from, in one scenario or several."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.traversal import ancestors

from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.graph.nodes import Variable, is_random
from pymc_ace.graph.program import Program
from pymc_ace.model.binding import Binding
from pymc_ace.model.priors.transforms import own_transform, transform_programs
from pymc_ace.model.read.alignment import aligned
from pymc_ace.model.read.dag import finite_array
from pymc_ace.simulation.truth import Truth


def as_scenarios(truth: Any) -> dict[Any, Mapping[str, Any]]:
    """From each scenario's label to its values."""
    if truth is None:
        return {0: {}}
    if isinstance(truth, pd.DataFrame):
        if not truth.index.is_unique:
            raise ValueError("The rows of `truth` need different labels. Call reset_index on it.")
        scenarios = truth.to_dict("index")
    elif isinstance(truth, Mapping):
        is_labelled = truth and all(isinstance(each, Mapping) for each in truth.values())
        scenarios = dict(truth) if is_labelled else {0: truth}
    else:
        scenarios = dict(enumerate(truth)) if isinstance(truth, list | tuple) else {}
    if not scenarios or not all(isinstance(each, Mapping) for each in scenarios.values()):
        raise TypeError(
            "`truth` must be a dict from a variable's name to its value or a .dist(). For several "
            f"scenarios, give a list of those, a dict of them, or a DataFrame; got {truth!r}."
        )
    return scenarios


def _parameter(binding: Binding, given: str) -> str:
    dag = binding.dag
    parameters = binding.model.parameters
    name = dag.aliases.get(given, given)
    if name in dag.deterministics:
        sources = quoted(dag.shown(n) for n in parameters if n in dag.sources([name]))
        raise ValueError(
            f"{given!r} in `truth` is a Deterministic. Give the values of what it is computed "
            f"from: {sources}."
        )
    if name not in parameters:
        raise ValueError(
            f"{given!r} in `truth` is not a parameter of the model. Those are: "
            f"{quoted(map(dag.shown, parameters))}."
        )
    if dag.is_frame and name.endswith("Intercept"):
        raise UnsupportedModelError(
            f"{given!r} cannot be named in `truth`, as Bambi centres it. Give it a narrow prior."
        )
    return name


def _fixed(binding: Binding, name: str, value: Any) -> Variable:
    dag = binding.dag
    shape = dag.shapes[name]
    array = finite_array(aligned(dag, name, value, None, None, "`truth`"), name, "`truth`")
    if array.shape not in (shape, ()):
        raise ValueError(f"{name!r} in `truth` has shape {array.shape}, but needs {shape}.")
    array = np.broadcast_to(array, shape)

    is_outside = dag.is_discrete(name) and bool((array % 1).any())
    transform = own_transform(dag, name)
    if transform and dag.parents([dag.graphs[name]]).isdisjoint(dag.free):
        # A bound itself has an infinite transform, and is a fair truth: a spread of 0, say.
        forward, _ = transform_programs(dag, binding.model.keys, name, transform)
        with np.errstate(all="ignore"):
            [free] = forward(binding.old_conditions().values | {name: array[..., None]})
        is_outside |= bool(np.isnan(free).any())
    if is_outside:
        raise ValueError(
            f"{name!r} in `truth` is {value!r}, which its prior rules out. Give a value within its "
            "range."
        )
    return pt.constant(array.astype(int) if dag.is_discrete(name) else array.copy())


def _drawn(binding: Binding, name: str, distribution: Variable) -> Variable:
    dag = binding.dag
    is_dist = distribution.owner is not None and is_random(distribution.owner.op)
    if not is_dist or not set(dag.model.basic_RVs).isdisjoint(ancestors([distribution])):
        raise ValueError(
            f"{name!r} in `truth` must be a value, or a .dist() that uses no variable of the "
            "model, such as pm.Normal.dist(0.5, 0.1)."
        )
    shape = dag.shapes[name]
    if distribution.type.ndim == 0 and shape:
        return change_dist_size(distribution, shape)
    if distribution.type.shape != shape:
        raise ValueError(
            f"{name!r} in `truth` has shape {distribution.type.shape}, but needs {shape}."
        )
    return distribution


def _refuse_stale_effects(binding: Binding, named: Mapping[str, Any]) -> None:
    """Variables that are drawn jointly with their parents cannot follow a parent that is set."""
    model = binding.model
    dag = binding.dag
    joint = model.parameters if model.posterior is not None else binding.built[0].prior.restricted
    for name in joint:
        parents = dag.parents([dag.graphs[name]]).intersection(named)
        if parents and name not in named:
            raise UnsupportedModelError(
                f"{name!r} cannot be drawn afresh given {quoted(sorted(parents))} in `truth`, as "
                "it comes from `posterior=` or from a restricted prior. Name it in `truth` too."
            )


def read_truth(binding: Binding, scenario: Mapping[str, Any]) -> Truth:
    graphs = {}
    for given, value in scenario.items():
        name = _parameter(binding, given)
        read = _drawn if isinstance(value, pt.TensorVariable) else _fixed
        graphs[name] = read(binding, name, value)
    _refuse_stale_effects(binding, graphs)
    return Truth({name: Program({}, [graph]) for name, graph in graphs.items()})
