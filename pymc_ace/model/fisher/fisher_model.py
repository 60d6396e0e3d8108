"""The Fisher information on a model's parameters as declared, and its predictions' slopes."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_ace.arrays import Array, Design, flatten
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.graph.derivatives import DIRECTIONS, free_directions
from pymc_ace.graph.draws import Values, repeat_draws, tile_draws
from pymc_ace.graph.nodes import Variable, is_a, is_random, value_sources
from pymc_ace.model.binding import Binding
from pymc_ace.model.checks.support_check import moving_support
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.model.fisher.information import by_direction, information_roots
from pymc_ace.model.points import may_be_invalid
from pymc_ace.model.prediction import predicted_graphs, prediction
from pymc_ace.model.quantities import Quantities
from pymc_ace.model.read.dag import finite_array
from pymc_ace.model.responses.response import Response
from pymc_ace.model.structure.groups import MOST_EFFECTS
from pymc_ace.model.structure.random_effects import likely_random_effects

_RANGE_DRAWS = 2048  # among which to look for a response that another draw rules out
_PRECISION_DRAWS = 2**15  # for the prior's covariance, whose error no `mcse` shows


def _checked_point(binding: Binding, point: Mapping[str, Any]) -> dict[str, Array]:
    checked = {}
    for name, value in point.items():
        if name not in binding.model.parameters:
            raise ValueError(
                f"{name!r} in `point` is not a parameter. The parameters are: "
                f"{quoted(binding.model.parameters)}."
            )
        array = finite_array(value, name, "`point`")
        shape = binding.dag.shapes[name]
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


def _integrated_out(binding: Binding, random: Sequence[str], held: Collection[str]) -> list[str]:
    """The `random` effects, all that is drawn from them, and the per-run variables."""
    dag = binding.dag
    for name in random:
        if name not in dag.free or name in held:
            raise ValueError(
                f"{name!r} in `random_effects` must be a free variable that is not in `point`. "
                f"The free variables are: {quoted(dag.free)}. For non-centred effects, name "
                "the standard normal ones."
            )
    return [
        name
        for name in dag.free
        if name in binding.model.latents or {name, *dag.sources([name])}.intersection(random)
    ]


def _experiment_on_whole_prior(
    binding: Binding, random: Sequence[str], integrated: Collection[str]
) -> Experiment | None:
    """None for an improper prior, which a `point` may replace."""
    try:
        binding.model.prior(binding.data, without=integrated)
    except UnsupportedModelError:
        return None
    return binding.experiment(integrated=random)


class FisherModel:
    """Its parameters are the continuous free variables that enter the likelihood directly.

    The `random` effects and the per-run variables are integrated out of it first.
    """

    def __init__(
        self, binding: Binding, point: Mapping[str, Any], random: Sequence[str] = ()
    ) -> None:
        model = binding.model
        dag = binding.dag
        self.random = _integrated_out(binding, random, point)
        used = dag.parents(dag.graphs[name] for name in [*model.responses, *self.random])
        direct = [name for name in model.parameters if name in used and name not in self.random]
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
        self.is_local = set(direct) <= set(point)

        # The whole prior is checked first, as a held parameter would hide a faulty sampler.
        self._whole = _experiment_on_whole_prior(binding, random, self.random)
        if self._whole and not held:
            self.experiment = self._whole
        else:
            self.experiment = binding.experiment(point=held, integrated=random)
        self._refuse_intractable_effects()
        if not self.experiment.is_fast and not self.random:
            self._refuse_moving_range(binding.examples[:2])

        # More draws than elements show the directions in which a constrained variable can move.
        count = 64 + 2 * max(int(np.prod(dag.shapes[name])) for name in self.names)
        prior = (self._whole or self.experiment).prior.sample(count)
        self._directions, self.owners = free_directions({n: prior[n] for n in self.names}, count)
        self._slopes = {
            response.name: binding.density_derivative(response, self.names)
            for response in self.experiment.responses
            if not self.random
        }
        self._spread = self._coordinates(prior, count).std(1, keepdims=True)
        self._targets: Quantities | None = None
        self.may_drop_targets = False

    @property
    def is_simulated(self) -> bool:
        """Whether random effects enter nonlinearly, so that whole groups must be simulated."""
        groups = self.experiment.groups
        return bool(groups and not groups.is_linear)

    @property
    def has_formula(self) -> bool:
        experiment = self.experiment
        return experiment.is_fast and not (self.is_simulated or experiment.responses_feed_others)

    def _refuse_intractable_effects(self) -> None:
        groups = self.experiment.groups
        if self.random and not (
            groups and (groups.is_linear or len(groups.by_group) <= MOST_EFFECTS)
        ):
            raise UnsupportedModelError(
                f"{quoted(self.random)} cannot be integrated out of the Fisher information: it is "
                f"neither linear in a normal response, nor in independent groups of up to "
                f"{MOST_EFFECTS} effects. Use the SIL or SEL loss."
            )

    def _refuse_moving_range(self, designs: Sequence[Design]) -> None:
        """A custom density does not declare its range, so it is tried at many draws."""
        draws = (self._whole or self.experiment).prior.sample(_RANGE_DRAWS)
        if self._whole is None:  # they are all at the point
            jitter = np.exp(0.1 * np.random.default_rng(0).standard_normal(_RANGE_DRAWS))
            draws |= {name: draws[name] * jitter + jitter - 1 for name in self.names}
        for design in designs:
            conditions = self.experiment.conditions(design)
            if found := moving_support(self.experiment, conditions, draws, self.names):
                raise _range_error(found[0], found[1:])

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
        graphs = predicted_graphs(binding.model, names, self.random)
        quantities = prediction(binding, names, at, self.random)
        if quantities.averages or any(g.owner and is_random(g.owner.op) for g in graphs):
            raise UnsupportedModelError(
                f"The mean of {quoted(binding.model.responses)} has no formula to differentiate. "
                "Name a Deterministic to predict with `var_names=`, or use the SEL loss."
            )
        derivative = binding.derivative(graphs, self.names, "The prediction")
        self._targets = replace(quantities, program=derivative)
        self.may_drop_targets = may_be_invalid(at)

    def likely_random(self, binding: Binding, wanted: Sequence[str]) -> list[str]:
        if binding.model.posterior is not None or self._whole is None:
            return []
        return likely_random_effects(binding, self._whole, self.names, wanted)

    def _coordinates(self, parameters: Values, draws: int) -> Array:
        """(directions, draws)"""
        parts = (
            flatten(self._directions["d", n]).T @ flatten(parameters[n], draws) for n in self.names
        )
        return sum(parts, np.zeros(1))

    def prior_precision(self) -> Array:
        """The inverse of the prior's covariance, or of a posterior's."""
        if self._whole is None:
            raise UnsupportedModelError(
                "`prior_information` needs a proper prior. Give one, or pass `posterior=`."
            )
        prior = self._whole.prior.on_draws or self._whole.prior
        coordinates = self._coordinates(prior.sample(_PRECISION_DRAWS), _PRECISION_DRAWS)
        return np.linalg.inv(np.atleast_2d(np.cov(coordinates)))[..., None]

    def stepped(self, context: Values, step: float, lengths: Array) -> Values:
        """The columns as they are, then a block for each direction, `lengths` steps along it."""
        count = max(value.shape[-1] for value in context.values())
        full = {key: np.broadcast_to(x, (*x.shape[:-1], count)) for key, x in context.items()}
        moved: Values = {key: np.tile(x, len(self.owners) + 1) for key, x in full.items()}
        amounts = step * np.tile(lengths, count // lengths.shape[1])
        for name in self.names:
            change = self._directions["d", name][..., None] * amounts
            moved[name][..., count:] += change.reshape(*change.shape[:-2], -1)
        return moved

    def lengths(self, parameters: Values, draws: int) -> Array:
        """(directions, draws): the scale of each, for a difference along it."""
        size = np.abs(self._coordinates(parameters, draws)) + 0.1 * self._spread
        return np.where(size > 0, size, 1)

    def _along_directions(self, parameters: Values, draws: int) -> Values:
        directions: Values = repeat_draws(self._directions, draws)
        return parameters | directions | {DIRECTIONS: len(self.owners)}

    def roots(self, parameters: Values, draws: int, nodes: int, seed: int = 0) -> Any:
        """The function from a setting to the information's roots at these draws."""
        size = len(self.owners)
        tangent = self._along_directions(parameters, draws)

        def at(conditions: Conditions) -> Array:
            def slopes(response: Response, observed: Values, times: int) -> list[Array]:
                along = tangent
                if times > 1:
                    along = self._along_directions(tile_draws(parameters, times), times * draws)
                outputs = self._slopes[response.name](conditions.values | along | observed)
                return [by_direction(output, size) for output in outputs]

            return information_roots(
                self.experiment, parameters, conditions, slopes, (draws, size), nodes, seed=seed
            )

        return at

    def targets(self, parameters: Values, draws: int) -> Array | None:
        """The slopes (parameters, targets, draws) of what is estimated, unless that is all."""
        if self._targets is None:
            return None
        size = len(self.owners)
        slopes = self._targets(self._along_directions(parameters, draws), draws * size)
        return slopes.reshape(-1, size, draws).swapaxes(0, 1)
