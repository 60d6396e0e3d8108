"""Check a model against its design inputs, and build its functions."""

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_ace.arrays import Array, Design
from pymc_ace.categories import Categories
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.graph.array_rules import reduced_axes
from pymc_ace.graph.nodes import Variable, is_a
from pymc_ace.graph.program import Program
from pymc_ace.model.dag import DAG
from pymc_ace.model.inputs import Inputs
from pymc_ace.model.priors.declared import declared_prior, refuse_improper
from pymc_ace.model.priors.fitted import Grouping, draws_as_prior, posterior_as_prior
from pymc_ace.model.priors.posterior import holds, read_posterior
from pymc_ace.model.priors.prior import Held, Prior, Sampler
from pymc_ace.model.priors.transforms import refuse_restricted
from pymc_ace.model.processes import conditioned, find_processes
from pymc_ace.model.responses.response import Response, compile_response
from pymc_ace.model.runs import find_runs
from pymc_ace.model.series import carried_on

MOST_RUNS = 10_000
MOST_UNKNOWNS = 500  # that are sampled jointly
MOST_EFFECTS_IN_ALL = 20_000


class DesignModel:
    """A model whose design inputs are known, ready to be set up for any number of runs.

    `about` names what the loss is about. `kept` holds the variables on the run dimension that are
    parameters all the same. `doubts` cast doubt on any estimate, and `remarks` do not.
    """

    def __init__(
        self,
        dag: DAG,
        design_names: Sequence[str],
        posterior: Any = None,
        n_runs: int | None = None,
        about: Collection[str] = (),
    ) -> None:
        self.dag, self.design_names, self.posterior = dag, design_names, posterior
        self.doubts: list[str] = []
        check_run_count(n_runs or 1)
        driven = [r for r in dag.responses if dag.sources([r]) & set(design_names)]
        reached = dag.sources(driven)
        for name in design_names:
            if name in dag.observed_data:
                raise ValueError(
                    f"{name!r} is part of what the model observes, so it cannot be chosen. Leave "
                    "it out, or move it from `observed=` into the distribution's parameters."
                )
            if name not in reached:
                usable = dag.sources(dag.responses) & set(dag.data)
                raise ValueError(
                    f"No response depends on {name!r}, so its values make no difference. Leave it "
                    f"out. The inputs that responses depend on are: {quoted(sorted(usable))}."
                )
        self.runs, self.keys = find_runs(dag, design_names, driven, n_runs)
        # Under a posterior, an observed variable outside the new runs is old data, already counted.
        self.responses = [
            name
            for name in dag.responses
            if posterior is None or name in driven or name in reached or name in self.runs.axes
        ]
        self.kept = self._wanted_per_run(about)
        if self.kept:
            axes = {name: axis for name, axis in self.runs.axes.items() if name not in self.kept}
            self.runs = replace(self.runs, axes=axes, resizable=False, kept=tuple(self.kept))
        per_run_names = [name for name in dag.order if name in self.runs.axes]
        self.unconditioned, self.dates = dag, None
        if posterior is not None:
            dag, self.dates = carried_on(dag, self.keys, self.runs, posterior)
        self.processes = find_processes(
            dag, self.keys, self.runs, per_run_names, posterior is not None
        )
        for process in self.processes if posterior is not None else ():
            dag, self.keys, self.runs = conditioned(dag, self.keys, self.runs, process)
        self.dag = dag
        self.latents = [name for name in dag.free if name in self.runs.axes]
        self.parameters = [name for name in dag.free if name not in self.latents]
        per_run = dag.parents(dag.graphs[n] for n in self.responses + self.latents)
        self.inputs = Inputs(dag, self.runs, [n for n in dag.data if n in per_run], self.dates)
        self._refuse_unsupported(per_run)
        self._steps: dict[tuple[str, bool | None], Any] = {}
        self._priors: dict[Any, Prior] = {}
        self._draws: dict[str, Array] = {}
        self.remarks, self._smooths = list(dag.remarks), True
        if posterior is not None:
            self._note_standardisation()
            if afresh := [name for name in self.latents if holds(self.posterior, name)]:
                self.remarks.append(
                    f"{quoted(afresh)} has one element for each run, so the new runs draw it "
                    "afresh, and its fitted values are not used. If they are the same units as "
                    "before, name it in the loss's `var_names`, or index it by a pm.Data."
                )

    def given_draws(self, draws: dict[str, Array], smoothed: bool) -> "DesignModel":
        """With `draws` of the parameters for its posterior.

        Unless they are to be `smoothed`, no distribution is fitted that a loss can do without.
        """
        later = copy.copy(self)
        later.posterior = later._draws = draws
        later._smooths, later._priors = smoothed, {}
        return later

    @property
    def categories(self) -> dict[str, Categories]:
        """Those of the design inputs."""
        return {name: own for name, own in self.dag.categories.items() if name in self.design_names}

    def _wanted_per_run(self, about: Collection[str]) -> list[str]:
        dag, design = self.dag, set(self.design_names)
        per_run = [name for name in dag.free if name in self.runs.axes]
        wanted = set(per_run) if per_run == dag.free else set(about)
        for name in set(about).intersection(dag.deterministics):
            if not (parents := dag.parents([dag.graphs[name]])) & design:
                wanted |= parents
        barred = design | set(dag.responses)
        wanted = {n for n in per_run if n in wanted and not dag.sources([n]) & barred}
        return [name for name in per_run if name in wanted | dag.sources(wanted)]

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
        for name, used in dag.potential_sources().items():
            on_runs = used & {*self.design_names, *self.latents, *self.responses}
            if self.posterior is None or on_runs:
                raise UnsupportedModelError(
                    f"The Potential {name!r} cannot be simulated, and ignoring it would give the "
                    "wrong design. Express it as a distribution (pm.Truncated, pm.CustomDist)"
                    + (
                        f": it involves {quoted(on_runs)}."
                        if on_runs
                        else ", or pass `posterior=`."
                    )
                )
        for name in per_run & dag.observed_data:
            raise UnsupportedModelError(
                f"The observed values {name!r} also enter the likelihood as an input, but a new "
                "experiment has none yet. Use the observed variable itself in their place."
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

    def _note_standardisation(self) -> None:
        dag, runs = self.dag, self.runs
        values = dag.old_values | runs.constants
        longer = values | {
            item.key: item.select(values[item.key], np.zeros(runs.count + 1, int))
            for item in runs.inputs
        }
        found = set()
        for variable in ancestors([dag.graphs[n] for n in self.responses + self.latents]):
            node = variable.owner
            if not (node and is_a(node.op, "Sum", "Max", "Min", "SortOp")):
                continue
            summarised = node.inputs[0]
            used = dag.parents([summarised])
            if not (used <= set(dag.data) and used & set(runs.axes)):
                continue
            program = self.program([summarised])
            try:
                [old], [new] = program(values), program(longer)
            except (ValueError, IndexError, KeyError):  # it fits one number of runs only
                found |= used & set(runs.axes)
                continue
            axes = range(old.ndim - 1) if is_a(node.op, "SortOp") else reduced_axes(node)
            if any(old.shape[axis] != new.shape[axis] for axis in axes):
                found |= used & set(runs.axes)
        if found:
            self.doubts.append(
                f"The model standardises {quoted(sorted(found))} by its own mean, sd or range, so "
                "the parameters would mean something else in the new runs than in the posterior. "
                "Use the old data's mean and sd as fixed numbers."
            )

    def prior(
        self,
        data: Design,
        first: Mapping[str, Array],
        without: Collection[str],
        point: Design,
        grouping: Grouping | None = None,
    ) -> Prior:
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
                self._priors[key] = declared_prior(self.dag, self.keys, names, values, point)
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

    def value_graphs(self, names: Sequence[str]) -> list[Variable]:
        self.dag.check_variable_names(names)
        return [self.dag.placeholders.get(n, self.dag.graphs[n]) for n in names]


def check_run_count(n_runs: Any) -> None:
    if isinstance(n_runs, bool) or not isinstance(n_runs, int | np.integer) or n_runs < 1:
        raise ValueError(f"`n_runs` must be a whole number, at least 1; got {n_runs!r}.")
    if n_runs > MOST_RUNS:
        raise ValueError(
            f"{n_runs:,} runs are more than the limit of {MOST_RUNS:,}. Design fewer runs and "
            "repeat them."
        )
