"""The Fisher information on a model's parameters as declared, and its predictions' slopes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.graph.derivatives import DIRECTIONS, free_directions
from pymc_ace.graph.draws import Values, repeat_draws, tile_draws
from pymc_ace.graph.nodes import Variable, is_a, is_random, value_sources
from pymc_ace.model.binding import Binding
from pymc_ace.model.checks.response_check import moving_range
from pymc_ace.model.dag import finite_array
from pymc_ace.model.experiment import Conditions
from pymc_ace.model.information import by_direction, information_roots
from pymc_ace.model.quantities import Quantities
from pymc_ace.model.responses.response import Response

_RANGE_DRAWS = 2048


def _checked_point(binding: Binding, point: Mapping[str, Any]) -> dict[str, Array]:
    checked = {}
    for name, value in point.items():
        if name not in binding.model.parameters:
            raise ValueError(
                f"{name!r} in `point` is not a parameter. The parameters are: "
                f"{quoted(binding.model.parameters)}."
            )
        array, shape = finite_array(value, name, "`point`"), binding.dag.shapes[name]
        if array.shape not in (shape, ()):
            raise ValueError(f"{name!r} in `point` has shape {array.shape}, but needs {shape}.")
        checked[name] = np.broadcast_to(array, shape).copy()
    return checked


def _support_bounds(rv: Variable) -> list[Variable]:
    """The arguments of a distribution, and of those it is made from, that bound its values."""
    bounds = []
    for variable in value_sources([rv]):
        node = variable.owner
        if node and is_a(node.op, "TruncatedRV", "TruncatedNormalRV", "CensoredRV", "UniformRV"):
            bounds += node.inputs[-2:]
        elif node and is_a(node.op, "ParetoRV", "WaldRV"):
            bounds.append(node.inputs[-1])
        elif node and is_a(node.op, "TriangularRV"):
            bounds += [node.inputs[-3], node.inputs[-1]]
    return bounds


def _range_error(response: str, names: Sequence[str]) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"The range of {response!r} moves with {quoted(names)}, so the Fisher information does not "
        "describe what the data tell. Use the SIL or SEL loss."
    )


class FisherModel:
    """Its parameters are the continuous free variables that enter the likelihood directly."""

    def __init__(self, binding: Binding, point: Mapping[str, Any]) -> None:
        model, dag = binding.model, binding.dag
        if model.latents:
            raise UnsupportedModelError(
                f"The Fisher information would need {quoted(model.latents)}, drawn afresh in each "
                "run, to be integrated out. Use the SIL or SEL loss."
            )
        used = dag.parents(dag.graphs[name] for name in model.responses)
        direct = [name for name in model.parameters if name in used]
        self.names = [name for name in direct if not dag.is_discrete(name)]
        if not self.names:
            raise UnsupportedModelError(
                "The likelihood has no continuous parameter, so there is no Fisher information. "
                "Use the SIL or SEL loss."
            )
        for name in model.responses:
            if moving := dag.parents(_support_bounds(dag.graphs[name])) & {*self.names}:
                raise _range_error(name, sorted(moving))
        held = _checked_point(binding, point)
        try:
            model.prior(binding.data, {}, (), {})
        except UnsupportedModelError:  # an improper prior, which `point` may replace
            whole = None
        else:  # checked first, as a held parameter would hide a faulty sampler
            whole = binding.experiment()
        self.experiment = whole if whole and not held else binding.experiment(point=held)
        self.is_local = set(direct) <= set(point)
        count = 64 + 2 * max(int(np.prod(dag.shapes[name])) for name in self.names)
        prior = (whole or self.experiment).prior.sample(count)
        if not self.experiment.is_fast:
            spread = (whole or self.experiment).prior.sample(_RANGE_DRAWS)
            if whole is None:
                jitter = np.exp(0.1 * np.random.default_rng(0).standard_normal(_RANGE_DRAWS))
                spread |= {name: spread[name] * jitter + jitter - 1 for name in self.names}
            for design in binding.examples[:2]:
                conditions = self.experiment.conditions(design)
                if found := moving_range(self.experiment, conditions, spread, self.names):
                    raise _range_error(found[0], found[1:])
        self._directions, self.owners = free_directions({n: prior[n] for n in self.names}, count)
        self._slopes = {
            response.name: binding.density_derivative(response, self.names)
            for response in self.experiment.responses
        }
        self._targets: Quantities | None = None
        self.may_drop_targets = False

    def estimate(self, binding: Binding, names: Sequence[str]) -> None:
        graphs = binding.parameter_graphs(names)
        for name, graph in zip(names, graphs, strict=True):
            beyond = binding.dag.parents([graph]) - {*self.names, *binding.dag.data}
            if beyond or binding.dag.is_discrete(name):
                raise UnsupportedModelError(
                    f"There is no Fisher information on {name!r}: it is discrete, or does not "
                    "enter the likelihood directly. Use the SIL or SEL loss."
                )
        derivative = binding.derivative(graphs, self.names, quoted(names))
        self._targets = replace(binding.named(names), program=derivative)

    def predict(self, binding: Binding, names: Sequence[str] | None, at: Any) -> None:
        graphs, _ = binding.prediction_graphs(names)
        quantities = binding.prediction(names, at)
        if quantities.averages or any(g.owner and is_random(g.owner.op) for g in graphs):
            raise UnsupportedModelError(
                f"The mean of {quoted(binding.model.responses)} has no formula to differentiate. "
                "Name a Deterministic to predict with `var_names=`, or use the SEL loss."
            )
        derivative = binding.derivative(graphs, self.names, "The prediction")
        self._targets, self.may_drop_targets = replace(quantities, program=derivative), at is None

    def _along_directions(self, parameters: Values, draws: int) -> Values:
        directions: Values = repeat_draws(self._directions, draws)
        return parameters | directions | {DIRECTIONS: len(self.owners)}

    def roots(self, parameters: Values, draws: int, nodes: int) -> Any:
        """The function from a setting to the information's roots at these draws."""
        size, tangent = len(self.owners), self._along_directions(parameters, draws)

        def at(conditions: Conditions) -> Array:
            def slopes(response: Response, observed: Values, times: int) -> list[Array]:
                along = tangent
                if times > 1:
                    along = self._along_directions(tile_draws(parameters, times), times * draws)
                outputs = self._slopes[response.name](conditions.values | along | observed)
                return [by_direction(output, size) for output in outputs]

            return information_roots(
                self.experiment, parameters, conditions, slopes, (draws, size), nodes
            )

        return at

    def targets(self, parameters: Values, draws: int) -> Array | None:
        """The slopes (parameters, targets, draws) of what is estimated, unless that is all."""
        if self._targets is None:
            return None
        size = len(self.owners)
        slopes = self._targets(self._along_directions(parameters, draws), draws * size)
        return slopes.reshape(-1, size, draws).swapaxes(0, 1)
