"""The data that a planned experiment may give: ψ ~ p(ψ), and then y ~ p(y | ψ, ξ)."""

from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.categories import as_shown
from pymc_ace.doubts import invalid_note
from pymc_ace.graph.agreement import checking
from pymc_ace.losses.variables import Reader, Variables
from pymc_ace.model.binding import Binding
from pymc_ace.model.priors.posterior import as_container
from pymc_ace.simulation.truth import Truth
from pymc_ace.tables.containers import as_group


def prior_predictive(
    binding: Binding, count: int, rng: np.random.Generator
) -> tuple[Any, list[str]]:
    """`count` experiments at the binding's design, as ArviZ holds them; and any warnings."""
    with np.errstate(all="ignore"):
        with checking():
            experiment = binding.experiment()
            programs = Reader.of(binding, experiment)
            if binding.scenario is not None:
                truth = Truth.of(binding, binding.scenario)
                binding.notes.append(truth.note)
                experiment = truth.experiment
        experiment = experiment.on_draws or experiment
        conditions = experiment.conditions(binding.examples[0])
        parameters = experiment.draw(rng.standard_normal((experiment.size, count)))
        base_normals = rng.standard_normal((experiment.noise_size, count))
        observed = experiment.simulate(parameters, conditions, base_normals)
        state = experiment.state(parameters, conditions, observed)
        is_valid = np.isfinite(experiment.log_likelihood(state, conditions, count).sum(0))
        drawn = _drawn(binding, Variables(programs, state, count))
    invalid = invalid_note((~is_valid).mean(), consequence="Their responses mean nothing")
    container = _as_inference_data(binding, drawn, _settings(binding, experiment.unused))
    return container, [*binding.doubts, *binding.remarks, *invalid]


def _drawn(binding: Binding, variables: Variables) -> dict[str, Array]:
    """Every variable but the data, as one chain."""
    dag = binding.dag
    drawn = {}
    for name in variables:
        if name in dag.aliases or name not in dag.data:
            with suppress(KeyError, ValueError, IndexError):  # it belongs to the old data alone
                drawn[dag.aliases.get(name, name)] = variables[name][None]
    return drawn


def _settings(binding: Binding, unused: Collection[str]) -> Design:
    """The data during the experiment, in the model's own integer types where they are whole."""
    dag = binding.dag
    settings = {name: binding.base.values[name][..., 0] for name in dag.data if name not in unused}
    for name in filter(binding.model.inputs.is_integer, settings):
        if not (settings[name] % 1).any():
            settings[name] = settings[name].astype(dag.data[name].dtype)
    return as_shown(settings, dag.categories)


def _as_inference_data(binding: Binding, drawn: dict[str, Array], settings: Design) -> Any:
    responses = binding.model.responses
    measured = {
        name: values
        for name, values in drawn.items()
        if not {name, *binding.dag.sources([name])}.isdisjoint(responses)
    }
    truth = {name: values for name, values in drawn.items() if name not in measured}
    unseen = {name: np.full(drawn[name].shape[2:], np.nan) for name in responses}
    container = as_container(
        {
            "prior": as_group(binding, truth, ("chain", "draw")),
            "prior_predictive": as_group(binding, measured, ("chain", "draw")),
            "observed_data": as_group(binding, unseen, ()),
            "constant_data": as_group(binding, settings, ()),
        }
    )
    container.attrs["notes"] = "\n".join(binding.notes)
    return container
