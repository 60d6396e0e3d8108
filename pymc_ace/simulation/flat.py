"""Proper priors that stand in for `Flat` and `HalfFlat` ones, where a truth gives the data.

Every method of inference works on the base normals of a proper prior. A normal prior that is
thousands of times as wide as the likelihood gives the same posterior as a flat one.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm

from pymc_ace.arrays import Array, flatten
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.base_normals import BaseNormals
from pymc_ace.graph.nodes import Variable
from pymc_ace.graph.program import Program
from pymc_ace.graph.random_rules import IMPROPER, standard_name
from pymc_ace.model.binding import Binding
from pymc_ace.model.experiment import Experiment
from pymc_ace.model.priors.posterior import holds, read_posterior
from pymc_ace.model.scenario import Scenario

_TIMES_LIKELIHOOD = 1000  # with the other parameters held, which makes it narrower than a posterior
_TIMES_TRUTH = 100  # its range for a `Flat` variable, and its size for a `HalfFlat` one
_STEPS = 3.0 ** np.arange(-20, 21)  # that are tried, to find the likelihood's width
_NOTICEABLE = 2.0  # nats
_DRAWS = 256


def _true_values(binding: Binding, scenario: Scenario, name: str) -> Array:
    """(elements, draws)"""
    dag = binding.dag
    for setting in scenario.settings:
        if setting.variable == name and setting.element is None and setting.through is None:
            program = Program({}, [setting.value])
            layout = BaseNormals()
            program({}, layout)
            z = np.random.default_rng(0).standard_normal((layout.used, _DRAWS))
            return flatten(program({}, BaseNormals(z))[0])
    if scenario.pilot is not None and holds(scenario.pilot, name):
        return flatten(read_posterior(scenario.pilot, [name], dag)[name])
    shown = dag.shown(name)
    raise UnsupportedModelError(
        f"The prior of {shown!r} is improper, so no data can be simulated from it. Say what to "
        f'simulate from, as in truth={{"{shown}": ...}}, or give it a proper prior.'
    )


def _likelihood_widths(binding: Binding, experiment: Experiment, name: str) -> Array:
    """For each element, the least step that the log-likelihood notices, at the priors' medians."""
    coordinates = experiment.coordinates[name].ravel()
    count = len(coordinates)
    conditions = experiment.conditions(binding.examples[0])
    z = np.zeros((experiment.size, 1 + count))
    noise = np.random.default_rng(0).standard_normal((experiment.noise_size, 1))
    observed = experiment.simulate(experiment.draw(z[:, :1]), conditions, noise)

    widths = np.full(count, np.inf)
    for step in _STEPS:
        for signed in (step, -step):
            z[coordinates, 1 + np.arange(count)] = signed
            state = experiment.state(experiment.draw(z), conditions, observed)
            here, *moved = experiment.log_likelihood(state, conditions, 1 + count).sum(0)
            is_noticed = ~(np.abs(np.array(moved) - here) < _NOTICEABLE)
            widths[is_noticed] = np.minimum(widths[is_noticed], step)
        if np.isfinite(widths).all():
            return widths
    raise UnsupportedModelError(
        f"The prior of {binding.dag.shown(name)!r} is improper, and the data of this design say "
        "nothing of it, so it has no posterior. Give it a proper prior."
    )


def with_proper_priors(binding: Binding, scenarios: Sequence[Scenario]) -> Binding:
    dag = binding.dag
    kinds = {name: standard_name(dag.graphs[name].owner.op) for name in binding.model.parameters}
    improper = [name for name, kind in kinds.items() if kind in IMPROPER]
    if not improper or binding.model.posterior is not None:
        return binding
    values = {
        name: np.hstack([_true_values(binding, scenario, name) for scenario in scenarios])
        for name in improper
    }

    def stand_in(name: str, width: Array) -> Variable:
        shape = dag.shapes[name]
        if kinds[name] == "half_flat":
            return pm.HalfNormal.dist(width.reshape(shape), shape=shape)
        return pm.Normal.dist(
            values[name].mean(1).reshape(shape), width.reshape(shape), shape=shape
        )

    widths = {}
    for name in improper:
        largest = values[name].max(1)
        is_scale = (kinds[name] == "half_flat") & (largest > 0)
        widths[name] = np.where(is_scale, largest, 1.0)
    trial = binding.with_priors({name: stand_in(name, widths[name]) for name in improper})
    with np.errstate(all="ignore"):
        experiment = trial.experiment()
        for name in improper:
            if kinds[name] == "half_flat":
                widths[name] *= _TIMES_TRUTH
            else:
                widths[name] = _TIMES_LIKELIHOOD * _likelihood_widths(trial, experiment, name)
                widths[name] += _TIMES_TRUTH * np.ptp(values[name], axis=1)

    proper = binding.with_priors({name: stand_in(name, widths[name]) for name in improper})
    for name in improper:
        proper.notes.append(
            f"A normal prior with a scale of {widths[name].min():.2g} or more stands in for the "
            f"flat prior of {dag.shown(name)!r}."
        )
    return proper
