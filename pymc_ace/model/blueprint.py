"""The planned experiment as a PyMC model again, so that simulated data sets can be fitted by MCMC.

    log p(ψ) + log p(y_old | ψ) + log p(y_new | ψ, y_old, ξ)

The middle term is there only in a follow-up. The new responses are `pm.Data`, so that one
compilation serves every data set.
"""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_ace.arrays import Array
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.draws import Values
from pymc_ace.graph.nodes import Variable, is_discrete, substituted
from pymc_ace.graph.program import Program
from pymc_ace.model.design_model import DesignModel
from pymc_ace.model.experiment import Conditions
from pymc_ace.model.followup.joint import fresh_name
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.responses.response import density_graphs

HAS_NEW_DATA = "has new data"  # the name of a switch, without which a fit sees the old data alone


def seen(response: str) -> str:
    """The name of the `pm.Data` that holds a response's simulated values."""
    return f"{response} (simulated)"


@dataclass(frozen=True)
class Refittable:
    """A `model`, and the names there of the experiment's free variables."""

    model: Any
    names: Mapping[str, str]


@dataclass(frozen=True)
class Blueprint:
    """It is left behind when an experiment goes to a search's workers, which never refit."""

    source: DesignModel

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    @property
    def is_follow_up(self) -> bool:
        return self.source.posterior is not None

    def build(self, conditions: Conditions, responses: Mapping[str, Array]) -> Refittable:
        """`responses` are one data set, which shows their shapes."""
        source = self.source
        dag = source.dag
        swaps = _constants(source.keys, conditions.values)
        with pm.Model(model=None) as model:
            if self.is_follow_up:
                _declare_old_study(DAG(dag.model))
            for name in source.responses:
                values = responses[name].astype(dag.placeholders[name].type.dtype)
                data = pm.Data(seen(name), values)
                swaps[dag.placeholders[name]] = pt.specify_shape(data, values.shape)

            names = {}
            for name in dag.free:
                is_old = self.is_follow_up and name in source.parameters
                names[name] = name if is_old or name not in model.named_vars else fresh_name(name)
                if not is_old:
                    _declare(dag, name, swaps, names[name])
                swaps[dag.placeholders[name]] = model[names[name]]

            has_new_data = pm.Data(HAS_NEW_DATA, np.array(1.0))
            for name in source.responses:
                logp = _log_likelihood(dag, source.keys, name, swaps)
                pm.Potential(f"{name} (new)", pt.switch(has_new_data, logp, 0))
        return Refittable(model, names)


def _constants(keys: Mapping[Variable, Hashable], values: Values) -> dict[Variable, Variable]:
    """A whole-number placeholder may hold a continuous design, which must not be rounded."""
    constants = {}
    for variable, key in keys.items():
        if key in values:
            value = values[key][..., 0]
            stays_float = is_discrete(variable) and (value % 1).any()
            constants[variable] = pt.constant(
                value if stays_float else value.astype(variable.dtype)
            )
    return constants


def _declare(dag: DAG, name: str, swaps: Mapping[Variable, Variable], new_name: str) -> None:
    """A free variable of the model in context, with the transform and the start that it had."""
    node = substituted(dag.graphs[name], swaps).owner
    rv = node.clone().outputs[dag.graphs[name].index]
    original = dag.model.named_vars.get(name)
    as_declared = {}
    if original in dag.model.rvs_to_transforms:
        as_declared["default_transform"] = dag.model.rvs_to_transforms[original]
        start = dag.model.rvs_to_initial_values[original]
        if not isinstance(start, pt.TensorVariable) and rv.type.shape == original.type.shape:
            as_declared["initval"] = start
    pm.modelcontext(None).register_rv(rv, new_name, **as_declared)


def _log_likelihood(
    dag: DAG, keys: Collection[Variable], name: str, swaps: Mapping[Variable, Variable]
) -> Variable:
    [logp], value = density_graphs(dag, keys, name, family=None)
    return substituted(logp, {**swaps, value: swaps[dag.placeholders[name]]}).sum()


def _declare_old_study(dag: DAG) -> None:
    """The user's model, with the data that it holds."""
    model = pm.modelcontext(None)
    swaps = _constants(dag.keys, dag.old_values)
    for name in dag.responses:
        observed = dag.model.rvs_to_values.get(dag.model[name])
        if observed is None:
            raise UnsupportedModelError(
                f"Some old values of {name!r} are missing, so the old and new data cannot be "
                "refitted together. Leave those runs out of the model."
            )
        [values] = Program(dag.keys, [observed])(dag.old_values)
        placeholder = dag.placeholders[name]
        swaps[placeholder] = pt.constant(values[..., 0].astype(placeholder.type.dtype))
    for name in dag.free:
        _declare(dag, name, swaps, name)
        swaps[dag.placeholders[name]] = model[name]
    for name in dag.responses:
        pm.Potential(f"{name} (old)", _log_likelihood(dag, dag.keys, name, swaps))
    for name, potential in dag.potentials.items():
        pm.Potential(name, substituted(potential, swaps).copy())
