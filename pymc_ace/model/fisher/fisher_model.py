"""The two ingredients of an asymptotic covariance J M⁻¹ Jᵀ, by exact derivatives.

M is the Fisher information about the parameters as the model declares them. J is the Jacobian of
the targets, which are named variables or predictions. Both are taken along the directions in which
the parameters are free to move: one for each element, or fewer for a simplex and its like.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_ace.arrays import Array, flatten
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.graph.derivatives import DIRECTIONS, free_directions
from pymc_ace.graph.draws import Values, repeat_draws, tile_draws
from pymc_ace.graph.nodes import is_random
from pymc_ace.model.binding import Binding
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.model.fisher.information import by_direction, information_roots
from pymc_ace.model.fisher.regularity import check_declared_range, check_range_by_trial
from pymc_ace.model.points import Points, may_be_invalid
from pymc_ace.model.prediction import predicted_graphs, prediction
from pymc_ace.model.quantities import Quantities
from pymc_ace.model.read.dag import finite_array
from pymc_ace.model.responses.response import Response
from pymc_ace.model.structure.groups import MOST_EFFECTS
from pymc_ace.model.structure.random_effects import likely_random_effects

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


def _integrated_out(
    binding: Binding, random_effects: Sequence[str], held: Collection[str]
) -> list[str]:
    """The random effects, all that is drawn from them, and the per-run variables."""
    dag = binding.dag
    for name in random_effects:
        if name not in dag.free or name in held:
            raise ValueError(
                f"{name!r} in `random_effects` must be a free variable that is not in `point`. "
                f"The free variables are: {quoted(dag.free)}. For non-centred effects, name "
                "the standard normal ones."
            )

    def follows_effects(name: str) -> bool:
        return name in random_effects or not dag.sources([name]).isdisjoint(random_effects)

    return [name for name in dag.free if name in binding.model.latents or follows_effects(name)]


def _likelihood_parameters(binding: Binding, integrated: Collection[str]) -> list[str]:
    """Those that enter the marginal likelihood directly, and not only through another's prior."""
    model = binding.model
    used = model.dag.parents(model.dag.graphs[name] for name in [*model.responses, *integrated])
    return [name for name in model.parameters if name in used and name not in integrated]


def _has_proper_prior(binding: Binding, integrated: Collection[str]) -> bool:
    try:
        binding.model.prior(binding.data, without=integrated)
    except UnsupportedModelError:
        return False
    return True


def _refuse_intractable_effects(experiment: Experiment, integrated: Sequence[str]) -> None:
    groups = experiment.groups
    if groups and (groups.is_linear or len(groups.by_group) <= MOST_EFFECTS):
        return
    raise UnsupportedModelError(
        f"{quoted(integrated)} cannot be integrated out of the Fisher information: it is "
        f"neither linear in a normal response, nor in independent groups of up to "
        f"{MOST_EFFECTS} effects. Use the SIL or SEL loss."
    )


class FisherModel:
    """A model as the D, A, E and V losses see it, with any parameters in `point` held there.

    Attributes
    ----------
    names
        The parameters: the continuous free variables that enter the likelihood directly.
    size
        The number of directions, which is the order of M.
    integrated
        The variables that are integrated out of the likelihood.
    is_local
        Whether all that enters the likelihood is held.
    may_drop_targets
        Whether a prediction may be left out where the model is invalid.
    """

    def __init__(
        self, binding: Binding, point: Mapping[str, Any], random_effects: Sequence[str] = ()
    ) -> None:
        for name in binding.model.responses:
            if binding.model.response(name).summary:
                binding.experiment().require_likelihood("the Fisher information")
        self.integrated = _integrated_out(binding, random_effects, held=point)
        in_likelihood = _likelihood_parameters(binding, self.integrated)
        self.in_likelihood = in_likelihood
        self.is_local = set(in_likelihood) <= set(point)
        self.names = [name for name in in_likelihood if not binding.dag.is_discrete(name)]
        if not self.names:
            raise UnsupportedModelError(
                "The likelihood has no continuous parameter, so there is no Fisher information. "
                "Use the SIL or SEL loss."
            )
        check_declared_range(binding, self.names)
        self.held = _checked_point(binding, point)

        # A held parameter would hide a faulty sampler, so the model is first built with none held.
        self._unheld: Experiment | None = None
        if _has_proper_prior(binding, self.integrated):
            self._unheld = binding.experiment(integrated=random_effects)
        if self._unheld and not self.held:
            self.experiment = self._unheld
        else:
            self.experiment = binding.experiment(point=self.held, integrated=random_effects)

        self.experiment.require_likelihood("the Fisher information")
        if self.integrated:
            _refuse_intractable_effects(self.experiment, self.integrated)
        elif not self.experiment.is_fast:
            check_range_by_trial(binding, self.names, self.experiment, self._unheld)

        self._find_directions(binding)
        self._density_slopes = {}
        if not self.integrated:
            for response in self.experiment.responses:
                derivative = binding.density_derivative(response, self.names)
                self._density_slopes[response.name] = derivative
        self._target_slopes: Quantities | None = None
        self.may_drop_targets = False

    def _find_directions(self, binding: Binding) -> None:
        """More prior draws than a variable has elements span all the ways that it can move."""
        most_elements = max(int(np.prod(binding.dag.shapes[name])) for name in self.names)
        draws = 64 + 2 * most_elements
        prior = (self._unheld or self.experiment).prior.sample(draws)
        parameters: Values = {name: prior[name] for name in self.names}
        # Under ("d", name), each is (the variable's shape..., directions).
        self._directions, owners = free_directions(parameters, draws)
        self.size = len(owners)
        self._prior_sd = self._coordinates(prior, draws).std(1, keepdims=True)

    def _coordinates(self, parameters: Values, draws: int) -> Array:
        """The parameters' projections on the directions, (directions, draws)."""
        total = np.zeros(1)
        for name in self.names:
            directions = flatten(self._directions["d", name])
            total = total + directions.T @ flatten(parameters[name], draws)
        return total

    def _with_directions(self, parameters: Values, draws: int) -> Values:
        """The inputs of a derivative, which gives one block of draws for each direction."""
        directions: Values = repeat_draws(self._directions, draws)
        return parameters | directions | {DIRECTIONS: self.size}

    # The information M

    @property
    def simulates_groups(self) -> bool:
        """Whether random effects enter nonlinearly, so that whole groups must be simulated."""
        groups = self.experiment.groups
        return groups is not None and not groups.is_linear

    @property
    def has_formula(self) -> bool:
        """Whether M needs neither quadrature nor simulation."""
        experiment = self.experiment
        is_simulated = self.simulates_groups or experiment.responses_feed_others
        return experiment.is_fast and not is_simulated

    def roots(
        self, parameters: Values, draws: int, nodes: int, seed: int = 0
    ) -> Callable[[Conditions], Array]:
        """From a design's conditions to the roots of M, where nothing is integrated out."""
        one_block = self._with_directions(parameters, draws)

        def slopes(
            conditions: Conditions, response: Response, outcomes: Values, blocks: int
        ) -> list[Array]:
            inputs = one_block
            if blocks > 1:
                inputs = self._with_directions(tile_draws(parameters, blocks), blocks * draws)
            outputs = self._density_slopes[response.name](conditions.values | inputs | outcomes)
            return [by_direction(output, self.size) for output in outputs]

        return lambda conditions: information_roots(
            self.experiment,
            parameters,
            conditions,
            partial(slopes, conditions),
            size=(draws, self.size),
            nodes=nodes,
            seed=seed,
        )

    def scales(self, parameters: Values, draws: int) -> Array:
        """(directions, draws): the parameters' magnitudes, kept off zero by their prior sd."""
        magnitude = np.abs(self._coordinates(parameters, draws)) + 0.1 * self._prior_sd
        return np.where(magnitude > 0, magnitude, 1)

    def stepped(self, values: Values, step: float, scales: Array) -> Values:
        """For finite differences: a block of `values` as they are, then one for each direction.

        There the parameters have moved along that direction, by `step` times their `scales`.
        """
        columns = max(value.shape[-1] for value in values.values())
        moved: Values = {}
        for key, value in values.items():
            block = np.broadcast_to(value, (*value.shape[:-1], columns))
            moved[key] = np.tile(block, 1 + self.size)
        distances = step * np.tile(scales, columns // scales.shape[1])  # (directions, columns)
        for name in self.names:
            change = self._directions["d", name][..., None] * distances
            moved[name][..., columns:] += change.reshape(*change.shape[:-2], -1)
        return moved

    def prior_precision(self) -> Array:
        """(directions, directions, 1): the inverse covariance of the prior, or of a posterior."""
        if self._unheld is None:
            raise UnsupportedModelError(
                "`prior_information` needs a proper prior. Give one, or pass `posterior=`."
            )
        prior = self._unheld.prior.on_draws or self._unheld.prior
        coordinates = self._coordinates(prior.sample(_PRECISION_DRAWS), _PRECISION_DRAWS)
        covariance = np.atleast_2d(np.cov(coordinates))
        return np.linalg.inv(covariance)[..., None]

    def likely_random_effects(self, binding: Binding, wanted: Sequence[str]) -> list[str]:
        """The parameters that look like random effects, given that those `wanted` are targets."""
        if binding.model.posterior is not None or self._unheld is None:
            return []
        return likely_random_effects(binding, self._unheld, self.names, wanted)

    # The Jacobian J

    def target_variables(self, binding: Binding, names: Sequence[str]) -> None:
        dag = binding.dag
        graphs = binding.parameter_graphs(names)
        for name, graph in zip(names, graphs, strict=True):
            other_inputs = dag.parents([graph]) - {*self.names, *dag.data}
            if other_inputs or dag.is_discrete(name):
                raise UnsupportedModelError(
                    f"There is no Fisher information on {name!r}: it is discrete, or does not "
                    "enter the likelihood directly. Use the SIL or SEL loss."
                )
        derivative = binding.derivative(graphs, self.names, quoted(names))
        self._target_slopes = replace(binding.named(names), program=derivative)

    def target_predictions(
        self, binding: Binding, names: Sequence[str] | None, at: Points | None
    ) -> None:
        """Make the targets the predictions `at` some points, for a group with average effects."""
        graphs = predicted_graphs(binding.model, names, typical=self.integrated)
        quantities = prediction(binding, names, at, typical=self.integrated)
        is_drawn = any(graph.owner and is_random(graph.owner.op) for graph in graphs)
        if quantities.averages or is_drawn:
            raise UnsupportedModelError(
                f"The mean of {quoted(binding.model.responses)} has no formula to differentiate. "
                "Name a Deterministic to predict with `var_names=`, or use the SEL loss."
            )
        derivative = binding.derivative(graphs, self.names, "The prediction")
        self._target_slopes = replace(quantities, program=derivative)
        self.may_drop_targets = may_be_invalid(at)

    def targets(self, parameters: Values, draws: int) -> Array | None:
        """Jᵀ (directions, targets, draws). None if the targets are the parameters themselves."""
        if self._target_slopes is None:
            return None
        slopes = self._target_slopes(self._with_directions(parameters, draws), draws * self.size)
        return slopes.reshape(-1, self.size, draws).swapaxes(0, 1)
