"""Check a model against its design inputs, and build its functions."""

import copy
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.categories import Categories
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.graph.nodes import Variable, is_a, substituted
from pymc_ace.graph.program import Program
from pymc_ace.graph.simulators import is_simulator
from pymc_ace.model.followup.joint import NewRunsModel, first_study, follow_up, fresh_name
from pymc_ace.model.priors.declared import declared_prior, refuse_improper
from pymc_ace.model.priors.fitted import Grouping, draws_as_prior, posterior_as_prior
from pymc_ace.model.priors.posterior import holds, read_posterior
from pymc_ace.model.priors.prior import Held, Prior, Sampler
from pymc_ace.model.priors.transforms import refuse_restricted
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.read.idle import without_idle_variables
from pymc_ace.model.read.inputs import Inputs
from pymc_ace.model.read.runs import Runs, find_runs
from pymc_ace.model.responses.response import (
    Response,
    compile_response,
)

MOST_RUNS = 100_000
MOST_UNKNOWNS = 500  # that are sampled jointly
MOST_EFFECTS_IN_ALL = 20_000


class DesignModel:
    """A model whose design inputs are known, ready to be set up for any number of runs.

    `about` names what the loss is about, and `reads` every variable that it may ask for (None for
    any). `kept` holds the variables on the run dimension that are parameters all the same.
    `doubts` cast doubt on any estimate, and `remarks` do not.
    """

    def __init__(
        self,
        dag: DAG,
        design_names: Sequence[str],
        posterior: Any = None,
        n_runs: int | None = None,
        about: Collection[str] = (),
        reads: Collection[str] | None = None,
    ) -> None:
        check_run_count(n_runs or 1)
        _check_design_inputs(dag, design_names)
        self.design_names = design_names
        self.posterior = posterior
        dag = without_idle_variables(dag, design_names, posterior, reads, MOST_UNKNOWNS)
        driven = dag.driven_by(design_names)
        runs, keys = find_runs(dag, design_names, driven, n_runs, posterior is not None)
        # Under a posterior, an observed variable outside the new runs is old data, already counted.
        measured = {*driven, *dag.sources(driven), *runs.axes}
        self.responses = [name for name in dag.responses if posterior is None or name in measured]

        self.new_runs = self._new_runs(dag, keys, runs, about)
        self.dag = dag = self.new_runs.dag
        self.keys = self.new_runs.keys
        self.runs = self.new_runs.runs
        self.kept = list(self.runs.kept)
        paths = _hidden_paths(dag, design_names, about)
        self.latents = [name for name in dag.free if name in self.runs.axes or name in paths]
        self.parameters = [name for name in dag.free if name not in self.latents]
        per_run = dag.parents(dag.graphs[n] for n in self.responses + self.latents)
        self.inputs = Inputs(self.new_runs, per_run, design_names)
        self._refuse_unsupported(per_run)

        self._steps: dict[tuple[str, bool | None], Any] = {}
        self._priors: dict[Any, Prior] = {}
        self._draws: dict[str, Array] = {}
        self._smooths = True
        self.flat: list[str] = []  # see `with_priors`
        self.doubts = self.new_runs.doubts
        self.remarks = [*dag.remarks, *self.new_runs.remarks]
        once = [name for name in driven if name not in self.runs.axes]
        if posterior is not None and once and once != driven:
            self.remarks.append(
                f"{quoted(once)} has no value for each run, but depends on the design, so it is "
                "taken to be measured again. If it is old data, such as a calibration, give it "
                "a copy of the old settings in a pm.Data of its own."
            )
        if posterior is not None and (afresh := [n for n in self.latents if holds(posterior, n)]):
            self.remarks.append(
                f"{quoted(afresh)} has one element for each run, so the new runs draw it "
                "afresh, and its fitted values are not used. If they are the same units as "
                "before, name it in the loss's `var_names`, or index it by a pm.Data."
            )

    def _new_runs(
        self, dag: DAG, keys: Mapping[Variable, Hashable], runs: Runs, about: Collection[str]
    ) -> NewRunsModel:
        def model_of(runs: Runs) -> NewRunsModel:
            if self.posterior is None:
                return first_study(dag, keys, runs)
            return follow_up(dag, keys, runs, self.posterior)

        model = model_of(runs)
        kept = _wanted_per_run(dag, runs, self.design_names, about)
        # The new runs of a series are later ones, never the same units again.
        if not kept or (model.dates and model.conditioned):
            return model
        axes = {name: axis for name, axis in runs.axes.items() if name not in kept}
        return model_of(replace(runs, axes=axes, resizable=False, kept=tuple(kept)))

    def given_draws(self, draws: dict[str, Array], smoothed: bool) -> "DesignModel":
        """With `draws` of the parameters for its posterior.

        Unless they are to be `smoothed`, no distribution is fitted that a loss can do without.
        """
        later = copy.copy(self)
        later.posterior = later._draws = draws
        later._smooths = smoothed
        later._priors = {}
        return later

    def with_priors(self, graphs: Mapping[str, Variable]) -> "DesignModel":
        """With proper priors that stand in for some improper ones."""
        other = copy.copy(self)
        other.dag = copy.copy(self.dag)
        other.dag.graphs = {**self.dag.graphs, **graphs}
        other.flat = list(graphs)
        other._priors = {}
        return other

    @property
    def categories(self) -> dict[str, Categories]:
        """Those of the design inputs."""
        return {name: own for name, own in self.dag.categories.items() if name in self.design_names}

    def lasts(self, name: str) -> bool:
        """Whether the priors see new values of this pm.Data, or keep the old runs' values."""
        return name not in self.runs.axes or name in self.dag.sources(self.kept)

    def _refuse_unsupported(self, per_run: set[str]) -> None:
        dag = self.dag
        if not self.parameters:
            raise UnsupportedModelError(
                "The model has no parameter to learn about. Give it one with a prior. (Drawn "
                f"afresh in each run, as they have one element for each: {quoted(self.latents)}. "
                "To keep such a variable, index it by a pm.Data of group numbers.)"
            )
        unknowns = sum(int(np.prod(dag.shapes[name])) for name in self.parameters)
        if unknowns > MOST_EFFECTS_IN_ALL:
            raise ValueError(
                f"The model has {unknowns:,} parameters; the limit is {MOST_EFFECTS_IN_ALL:,}. "
                "Drop the ones that the new runs do not involve."
            )
        for name, potential in dag.potentials.items():
            self._check_potential(name, dag.parents([potential]))
        if lagged := sorted(per_run & dag.observed_data):
            raise UnsupportedModelError(
                f"The observed values {quoted(lagged)} also enter the likelihood as an input, but "
                "a new experiment has none yet. Use the observed variable itself in their place."
            )
        barred = {*self.design_names, *self.latents, *self.responses}
        if self.posterior is not None:
            # A prior may summarise the old runs, but no choice may act through what was fitted.
            barred = set(self.design_names) - (per_run & set(self.runs.axes))
        for name in self.parameters:
            inputs = dag.sources([name]) & barred
            if inputs:
                raise UnsupportedModelError(
                    f"The prior of {name!r} depends on {quoted(sorted(inputs))}, so it would "
                    "change with the design. Give it a fixed prior, and move that term to the "
                    "likelihood."
                )

    def _check_potential(self, name: str, parents: set[str]) -> None:
        """One on the parameters alone is part of the prior, so a posterior has taken it in."""
        on_runs = parents & {*self.design_names, *self.latents, *self.responses}
        if self.posterior is not None and not on_runs:
            return
        ending = f": it involves {quoted(on_runs)}." if on_runs else ", or pass `posterior=`."
        raise UnsupportedModelError(
            f"The Potential {name!r} cannot be simulated, and ignoring it would give the wrong "
            f"design. Express it as a distribution (pm.Truncated, pm.CustomDist){ending}"
        )

    def prior(
        self,
        data: Design,
        *,
        first: Mapping[str, Array] | None = None,
        without: Collection[str] = (),
        point: Design | None = None,
        grouping: Grouping | None = None,
    ) -> Prior:
        """That of all parameters but those `without`, or the posterior that takes its place."""
        first = first or {}
        point = point or {}
        # A prior that summarises the old runs stays as it was, however many new ones there are.
        values = self.dag.old_values | self.runs.constants
        changed = {n: v for n, v in data.items() if self.lasts(n)}
        names = [name for name in self.parameters if name not in without]
        used = self.dag.sources(names)
        variants = (*first.values(), *point.values(), *(changed[n] for n in changed if n in used))
        key = (tuple(names), tuple(first), tuple(point), *(array.tobytes() for array in variants))
        if key not in self._priors:
            values |= {name: array[..., None] for name, array in changed.items()}
            if self.posterior is None:
                self._priors[key] = declared_prior(self.dag, self.keys, names, values, point, first)
            else:
                draws = {name: self._draws[name] for name in names if self._draws}
                draws = draws or read_posterior(self.posterior, names, self.dag)
                self._priors[key] = (
                    posterior_as_prior(self.dag, self.keys, values, draws, first, grouping)
                    if self._smooths or first
                    else draws_as_prior(values, draws)
                )
                for name, value in point.items():
                    self._priors[key].add(Held(name, value))
        return self._priors[key]

    def response(self, name: str, general: bool = False) -> Response:
        """If `general`, with PyMC's own log-density in place of a fast family's."""
        if (name, general) not in self._steps:
            compiled = compile_response(self.dag, self.keys, name, self.design_names, general)
            self._steps[name, general] = compiled
        return self._steps[name, general]

    def sampler(self, name: str) -> Sampler:
        refuse_improper(self.dag, name)
        if name in self.latents:
            refuse_restricted(self.dag, name)
        if (name, None) not in self._steps:
            self.use(Sampler(name, self.program([self.dag.graphs[name]])))
        return self._steps[name, None]

    def use(self, step: Response | Sampler) -> None:
        """From now on, take `step` for its variable."""
        self._steps[step.name, False if isinstance(step, Response) else None] = step

    def program(self, graphs: Sequence[Variable]) -> Program:
        return Program(self.keys, graphs, self.design_names)

    def in_new_runs(self, name: str) -> str:
        """A per-run variable goes by another name there, if its old values are a parameter."""
        return fresh_name(name) if fresh_name(name) in self.dag.free else name

    def value_graphs(self, names: Sequence[str]) -> list[Variable]:
        """Those of the named variables in the new runs."""
        dag = self.dag
        dag.check_variable_names(names)
        latest = map(self.in_new_runs, names)
        return [dag.placeholders.get(name, dag.graphs[name]) for name in latest]

    def old_graphs(self, names: Sequence[str]) -> list[Variable]:
        """As `value_graphs`, but a variable that has an entry for each run is the old runs'."""
        self.dag.check_variable_names(names)
        alone = self.new_runs.alone
        graphs = (alone.placeholders.get(name, alone.graphs[name]) for name in names)
        return [substituted(graph, self.new_runs.old_variables) for graph in graphs]


def _check_design_inputs(dag: DAG, design_names: Sequence[str]) -> None:
    usable = dag.sources(dag.responses) & set(dag.data)
    for name in design_names:
        if name in dag.observed_data:
            raise ValueError(
                f"{name!r} is part of what the model observes, so it cannot be chosen. Leave "
                "it out, or move it from `observed=` into the distribution's parameters."
            )
        if name not in usable:
            raise ValueError(
                f"No response depends on {name!r}, so its values make no difference. Leave it "
                f"out. The inputs that responses depend on are: {quoted(sorted(usable))}."
            )


def _hidden_paths(dag: DAG, design_names: Collection[str], about: Collection[str]) -> set[str]:
    """Unobserved variables that can only be simulated from the parameters, and all below them.

    Like per-run variables, they are drawn afresh in each experiment, and are no parameters. A
    `CustomDist` with only a sampler is rather a prior, where the model can be analysed so.
    """
    has_likelihood = not any(is_simulator(dag.graphs[name].owner) for name in dag.responses)
    paths: set[str] = set()
    for name in dag.free:
        node = dag.graphs[name].owner
        parents = dag.parents([dag.graphs[name]])
        if parents & paths:
            paths.add(name)
        elif parents.intersection(dag.free) and name not in about and is_simulator(node):
            is_prior = is_a(node.op, "CustomDistRV") and parents.isdisjoint(design_names)
            if not (is_prior and has_likelihood):
                paths.add(name)
    return paths


def _wanted_per_run(
    dag: DAG, runs: Runs, design_names: Collection[str], about: Collection[str]
) -> list[str]:
    """The per-run variables that the loss is about, or all if there is nothing else to learn."""
    design = set(design_names)
    per_run = [name for name in dag.free if name in runs.axes]
    wanted = set(per_run) if per_run == dag.free else set(about)
    for name in set(about).intersection(dag.deterministics):
        if not (parents := dag.parents([dag.graphs[name]])) & design:
            wanted |= parents
    barred = design | set(dag.responses)
    wanted = {n for n in per_run if n in wanted and not dag.sources([n]) & barred}
    return [name for name in per_run if name in wanted | dag.sources(wanted)]


def check_run_count(n_runs: Any) -> None:
    if isinstance(n_runs, bool) or not isinstance(n_runs, int | np.integer) or n_runs < 1:
        raise ValueError(f"`n_runs` must be a whole number, at least 1; got {n_runs!r}.")
    if n_runs > MOST_RUNS:
        raise ValueError(
            f"{n_runs:,} runs are more than the limit of {MOST_RUNS:,}. Design fewer runs and "
            "repeat them."
        )
