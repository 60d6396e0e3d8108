"""A model bound to a number of runs and its other data. Losses take their functions from it."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from pymc_ace.arrays import Array, Design, flatten
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.graph.derivatives import Derivative
from pymc_ace.graph.draws import Values
from pymc_ace.graph.nodes import Variable, holds_noise
from pymc_ace.model.checks.simulator_check import doubts_about_simulators
from pymc_ace.model.compile import Compiler, Request
from pymc_ace.model.design_model import (
    DesignModel,
    check_run_count,
)
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.model.quantities import Quantities
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.read.filled import filled_in, filling_notes
from pymc_ace.model.responses.response import Response, density_graphs
from pymc_ace.model.scenario import Scenario


def element_labels(dag: DAG, name: str, shape: Sequence[int]) -> list[str]:
    """As ArviZ writes them."""
    axes = [dag.labels(name, axis) or range(length) for axis, length in enumerate(shape)]
    shown = dag.shown(name)
    return [f"{shown}[{', '.join(map(str, at))}]" if at else shown for at in product(*axes)]


class Binding:
    """A design model at `n_runs` runs, with `data` for the inputs outside the design.

    Attributes
    ----------
    examples
        Designs to try the model on.
    default_points
        Designs that fill the space evenly, for a loss that is given no settings to predict at.
    whole
        The design inputs that users' functions are given as integers.
    built
        The experiments that have been asked for so far.
    scenario
        What the data are simulated from, if not from the prior.
    doubts, remarks, notes
        What the user should hear: warnings that make an estimate unreliable, warnings that do not,
        and what was filled in.
    """

    def __init__(
        self,
        model: DesignModel,
        n_runs: int,
        data: Design,
        examples: Sequence[Design],
        default_points: Sequence[Design] = (),
        searching: bool = False,
    ) -> None:
        check_run_count(n_runs)
        self.model = model
        self.dag = model.dag
        self.n_runs = n_runs
        self.data = data
        self.examples = examples
        self.default_points = default_points
        self.used_default_points = False
        self.searching = searching
        self.base = filled_in(model.inputs, data | examples[0], n_runs)
        self.whole = model.inputs.whole_in(examples)
        self.built: list[Experiment] = []
        self.scenario: Scenario | None = None
        self._compiler = Compiler(model, data, self.base, examples, searching)

        self.doubts = list(model.doubts)
        self.remarks = list(model.remarks)
        self.notes = filling_notes(model.inputs, [*data, *examples[0]], n_runs)
        if model.runs.assumed and (n_runs != model.runs.count or model.posterior is not None):
            self.doubts.append(
                f"{quoted(model.runs.assumed)} is taken to be measured in every run, only because "
                f"it has {model.runs.count} values too. Give it and the other responses `dims=`."
            )

    def held_data(self) -> Design:
        """The values of the pm.Data outside the design."""
        held = (name for name in self.dag.data if name not in self.model.design_names)
        return {name: self.base.values[name][..., 0] for name in held}

    def given_draws(self, draws: dict[str, Array], smoothed: bool) -> "Binding":
        """See `DesignModel.given_draws`. What has been found out about the runs still holds."""
        later = copy.copy(self)
        later.model = self.model.given_draws(draws, smoothed)
        later._compiler = replace(self._compiler, model=later.model)
        later.built = []
        later.doubts = []
        later.remarks = []
        later.notes = []
        return later

    def with_priors(self, graphs: Mapping[str, Variable]) -> "Binding":
        """See `DesignModel.with_priors`."""
        other = copy.copy(self)
        other.model = self.model.with_priors(graphs)
        other.dag = other.model.dag
        other._compiler = replace(self._compiler, model=other.model)
        other.built = []
        other.notes = list(self.notes)
        return other

    def experiment(self, **request: Any) -> Experiment:
        """The array functions. The keywords are those of `Request`."""
        experiment = self._compiler(Request(**request, has_truth=self.scenario is not None))
        prior = experiment.prior
        if prior.misfit and prior.on_draws and not (experiment.has_likelihood or self.built):
            self.doubts.append(
                f"The estimate is not reliable: the smooth distribution fitted to `posterior=` "
                f"misses how {quoted(prior.misfit)} depends on the other parameters."
            )
        if prior.misfit and not prior.on_draws and not self.built:
            self.doubts.append(
                f"The restricted prior of {quoted(prior.misfit)} has a shape that the smooth "
                "distribution fitted to it misses. Build the restriction into the prior."
            )
        if not self.built:
            self.doubts += doubts_about_simulators(self.dag, experiment)
        self.built.append(experiment)
        return experiment

    def parameter_graphs(self, names: Sequence[str]) -> list[Variable]:
        """The graphs of variables that are functions of the parameters alone."""
        model = self.model
        graphs = model.old_graphs(names)
        for name, graph in zip(names, graphs, strict=True):
            if holds_noise([graph]):
                raise UnsupportedModelError(
                    f"{name!r} holds a random variable that is not part of the model (made by "
                    "`.dist()`). Declare that variable with a name."
                )
            per_run = self.dag.parents([graph]) & {
                *model.design_names,
                *model.latents,
                *self.dag.responses,
            }
            if per_run:
                raise ValueError(
                    f"{name!r} belongs to the runs (through {quoted(sorted(per_run))}), so it is "
                    "not the same quantity from design to design. Name parameters, or predict it "
                    "at fixed settings with ace.SEL(var_names=..., at=...)."
                )
        return graphs

    def parameter_names(self) -> list[str]:
        """The parameters, and the Deterministics of them alone."""
        dag = self.dag
        names = list(self.model.parameters)
        for name in dag.deterministics:
            with suppress(ValueError):
                if dag.parents(self.parameter_graphs([name])) & set(self.model.parameters):
                    self.named([name])  # which fails if it cannot be worked out
                    names.append(name)
        return names

    def old_conditions(self) -> Conditions:
        """Old data of the old length let a Deterministic summarise the old runs."""
        values = self.dag.old_values | self.model.runs.constants
        fixed = {n: v[..., None] for n, v in self.data.items() if self.model.lasts(n)}
        return Conditions(values | fixed, self.model.runs.count)

    def named(self, names: Sequence[str]) -> Quantities:
        return Quantities(self.model.program(self.parameter_graphs(names)), [self.old_conditions()])

    def element_labels(self, names: Sequence[str]) -> list[str]:
        """Those of the rows of `named`."""
        values = self.old_conditions().values | self.built[0].prior(None)
        labels = []
        for name, value in zip(names, self.named(names).program(values), strict=True):
            labels += element_labels(self.dag, name, value.shape[:-1])
        return labels

    def repeated(self, copies: int) -> "Binding":
        """With the runs of its design, and their other data, several times over."""
        model = self.model
        axes = model.runs.axes
        [design] = self.examples
        count = copies * self.n_runs

        def tiled(arrays: Design) -> Design:
            return arrays | {
                name: arrays[name].take(range(count), axes[name], mode="wrap")
                for name in arrays
                if name in axes
            }

        held = self.held_data()
        per_run = {name for name in model.inputs.needed if name in axes and name in held}
        data = self.data | {name: held[name] for name in per_run - model.inputs.dated}
        repeated = Binding(model, count, tiled(data), [tiled(design)], self.default_points)
        repeated.whole = self.whole
        repeated.scenario = self.scenario
        return repeated

    def elements_used(self, names: Sequence[str]) -> dict[str, Array]:
        """For each parameter, which of its elements the named variables depend on."""
        rng = np.random.default_rng(0)
        quantities = self.named(names)
        shapes = {n: self.dag.shapes[n] for n in self.model.parameters}
        base: Values = {n: rng.uniform(0.1, 0.9, (*shape, 1)) for n, shape in shapes.items()}
        used = {}
        for name in sorted(self.dag.parents(self.parameter_graphs(names)) & set(shapes)):
            size = base[name].size
            used[name] = np.ones(size, bool)
            if not any(map(self.dag.is_discrete, shapes)):
                moved = (flatten(base[name]) + 0.05 * np.eye(size)).reshape(*shapes[name], size)
                used[name] = (quantities(base | {name: moved}, size) != quantities(base, 1)).any(0)
        return used

    def derivative(self, graphs: Sequence[Variable], names: Sequence[str], subject: str) -> Any:
        parameters = {name: self.dag.placeholders[name] for name in names}
        return Derivative(self.model.keys, graphs, parameters, self.model.design_names, subject)

    def density_derivative(self, response: Response, names: Sequence[str]) -> Derivative:
        graphs, value = density_graphs(self.dag, self.model.keys, response.name, response.family)
        parameters = {name: self.dag.placeholders[name] for name in names}
        keys = {**self.model.keys, value: response.name}
        subject = f"The likelihood of {response.name!r}"
        return Derivative(keys, graphs, parameters, self.model.design_names, subject)
