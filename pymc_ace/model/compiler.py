"""Check a model against its design inputs, and build its functions."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_ace.arrays import Array, Design
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.model import priors
from pymc_ace.model.array_rules import reduced_axes
from pymc_ace.model.graphs import Variable, is_a
from pymc_ace.model.inputs import Inputs
from pymc_ace.model.posterior import holds, opened
from pymc_ace.model.priors import Prior, Sampler
from pymc_ace.model.program import Program
from pymc_ace.model.responses import Response, compile_response
from pymc_ace.model.runs import find_runs
from pymc_ace.model.structure import Structure
from pymc_ace.model.transforms import refuse_restricted

MOST_RUNS = 10_000
MOST_UNKNOWNS = 500


class CompiledModel:
    """A model whose design inputs are known, ready to be set up for any number of runs.

    `about` names what the loss is about. `kept` holds the variables on the run dimension that are
    parameters all the same. `notes` cast doubt on any estimate, and `remarks` do not.
    """

    def __init__(
        self,
        structure: Structure,
        design_names: Sequence[str],
        posterior: Any = None,
        n_runs: int | None = None,
        about: Collection[str] = (),
    ) -> None:
        self.structure, self.design_names, self.posterior = (
            structure,
            design_names,
            opened(posterior),
        )
        self.notes: list[str] = []
        check_run_count(n_runs or 1)
        driven = [r for r in structure.responses if structure.sources([r]) & set(design_names)]
        reached = structure.sources(driven)
        for name in design_names:
            if name in structure.observed_data:
                raise ValueError(
                    f"{name!r} is part of what the model observes, so it cannot be chosen. Leave "
                    "it out, or move it from `observed=` into the distribution's parameters."
                )
            if name not in reached:
                usable = structure.sources(structure.responses) & set(structure.data)
                raise ValueError(
                    f"No response depends on {name!r}, so its values make no difference. Leave it "
                    f"out. The inputs that responses depend on are: {quoted(sorted(usable))}."
                )
        self.runs, self.keys = find_runs(structure, design_names, driven, n_runs)
        # Under a posterior, an observed variable outside the new runs is old data, already counted.
        self.responses = [
            name
            for name in structure.responses
            if posterior is None or name in driven or name in reached or name in self.runs.axes
        ]
        self.kept = self._wanted_per_run(about)
        if self.kept:
            axes = {name: axis for name, axis in self.runs.axes.items() if name not in self.kept}
            self.runs = replace(self.runs, axes=axes, resizable=False, kept=tuple(self.kept))
        self.latents = [name for name in structure.free if name in self.runs.axes]
        self.parameters = [name for name in structure.free if name not in self.latents]
        per_run = structure.parents(structure.graphs[n] for n in self.responses + self.latents)
        self.inputs = Inputs(structure, self.runs, [n for n in structure.data if n in per_run])
        self._refuse_unsupported(per_run)
        self._compiled: dict[str, Response] = {}
        self._general: dict[str, Response] = {}
        self._samplers: dict[str, Sampler] = {}
        self._priors: dict[Any, Prior] = {}
        self.remarks: list[str] = []
        if posterior is not None:
            self._note_standardisation()
            if afresh := [name for name in self.latents if holds(self.posterior, name)]:
                self.remarks.append(
                    f"{quoted(afresh)} has one element for each run, so the new runs draw it "
                    "afresh, and its fitted values are not used. If they are the same units as "
                    "before, name it in the loss's `var_names`, or index it by a pm.Data."
                )

    def _wanted_per_run(self, about: Collection[str]) -> list[str]:
        structure, design = self.structure, set(self.design_names)
        per_run = [name for name in structure.free if name in self.runs.axes]
        wanted = set(per_run) if per_run == structure.free else set(about)
        for name in set(about).intersection(structure.deterministics):
            if not (parents := structure.parents([structure.graphs[name]])) & design:
                wanted |= parents
        barred = design | set(structure.responses)
        wanted = {n for n in per_run if n in wanted and not structure.sources([n]) & barred}
        return [name for name in per_run if name in wanted | structure.sources(wanted)]

    def lasts(self, name: str) -> bool:
        """Whether the priors see new values of this pm.Data, or keep the old runs' values."""
        return name not in self.runs.axes or name in self.structure.sources(self.kept)

    def _refuse_unsupported(self, per_run: set[str]) -> None:
        structure = self.structure
        if not self.parameters:
            raise UnsupportedModelError(
                "The model has no parameter to learn about. Give it one with a prior. (Drawn "
                f"afresh in each run, as they have one element for each: {quoted(self.latents)}. "
                "To keep such a variable, index it by a pm.Data of group numbers.)"
            )
        unknowns = sum(int(np.prod(structure.shapes[name])) for name in self.parameters)
        if unknowns > MOST_UNKNOWNS:
            raise ValueError(
                f"The model has {unknowns:,} parameters; the limit is {MOST_UNKNOWNS:,}. Drop the "
                "ones that the new runs do not involve."
            )
        for name, used in structure.potential_sources().items():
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
        for name in per_run & structure.observed_data:
            raise UnsupportedModelError(
                f"The observed values {name!r} also enter the likelihood as an input, but a new "
                "experiment has none yet. Use the observed variable itself in their place."
            )
        barred = {*self.design_names, *self.latents, *self.responses}
        if self.posterior is not None:
            # A prior may summarise the old runs, but no choice may act through what was fitted.
            barred = set(self.design_names) - (per_run & set(self.runs.axes))
        for name in self.parameters:
            inputs = structure.sources([name]) & barred
            if inputs:
                raise UnsupportedModelError(
                    f"The prior of {name!r} depends on {quoted(sorted(inputs))}, so it would "
                    "change with the design. Give it a fixed prior, and move that term to the "
                    "likelihood."
                )

    def _note_standardisation(self) -> None:
        structure, runs = self.structure, self.runs
        values = structure.old_values | runs.constants
        longer = values | {
            item.key: item.select(values[item.key], np.zeros(runs.count + 1, int))
            for item in runs.inputs
        }
        found = set()
        for variable in ancestors([structure.graphs[n] for n in self.responses + self.latents]):
            node = variable.owner
            if not (node and is_a(node.op, "Sum", "Max", "Min", "SortOp")):
                continue
            summarised = node.inputs[0]
            used = structure.parents([summarised])
            if not (used <= set(structure.data) and used & set(runs.axes)):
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
            self.notes.append(
                f"The model standardises {quoted(sorted(found))} by its own mean, sd or range, so "
                "the parameters would mean something else in the new runs than in the posterior. "
                "Use the old data's mean and sd as fixed numbers."
            )

    def prior(
        self, data: Design, first: Mapping[str, Array], without: Collection[str], point: Design
    ) -> Prior:
        # A prior that summarises the old runs stays as it was, however many new ones there are.
        values = self.structure.old_values | self.runs.constants
        changed = {n: v for n, v in data.items() if self.lasts(n)}
        names = [name for name in self.parameters if name not in without]
        used = self.structure.sources(names)
        variants = (*first.values(), *point.values(), *(changed[n] for n in changed if n in used))
        key = (tuple(names), tuple(first), tuple(point), *(array.tobytes() for array in variants))
        if key not in self._priors:
            values |= {name: array[..., None] for name, array in changed.items()}
            arguments = (self.structure, self.keys, names, values)
            if self.posterior is None:
                self._priors[key] = priors.declared_prior(*arguments, point)
            else:
                self._priors[key] = priors.posterior_as_prior(*arguments, self.posterior, first)
                for name, value in point.items():
                    self._priors[key].add(priors.Held(name, value))
        return self._priors[key]

    def response(self, name: str) -> Response:
        if name not in self._compiled:
            arguments = (self.structure, self.keys, name, self.design_names)
            self._compiled[name] = compile_response(*arguments)
        return self._compiled[name]

    def general_response(self, name: str) -> Response:
        """The response with PyMC's own log-density, in place of a fast family's."""
        if name not in self._general:
            arguments = (self.structure, self.keys, name, self.design_names)
            self._general[name] = compile_response(*arguments, general=True)
        return self._general[name]

    def use(self, step: Response | Sampler) -> None:
        """From now on, take `step` for its variable."""
        if isinstance(step, Response):
            self._compiled[step.name] = step
        else:
            self._samplers[step.name] = step

    def program(self, graphs: Sequence[Variable]) -> Program:
        return Program(self.keys, graphs, self.design_names)

    def sampler(self, name: str) -> Sampler:
        priors.refuse_improper(self.structure, name)
        if name in self.latents:
            refuse_restricted(self.structure, name)
        if name not in self._samplers:
            self.use(Sampler(name, self.program([self.structure.graphs[name]])))
        return self._samplers[name]

    def value_graphs(self, names: Sequence[str]) -> list[Variable]:
        self.structure.check_variable_names(names)
        return [self.structure.placeholders.get(n, self.structure.graphs[n]) for n in names]


def check_run_count(n_runs: Any) -> None:
    if isinstance(n_runs, bool) or not isinstance(n_runs, int | np.integer) or n_runs < 1:
        raise ValueError(f"`n_runs` must be a whole number, at least 1; got {n_runs!r}.")
    if n_runs > MOST_RUNS:
        raise ValueError(
            f"{n_runs:,} runs are more than the limit of {MOST_RUNS:,}. Design fewer runs and "
            "repeat them."
        )
