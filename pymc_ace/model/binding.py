"""A model bound to a number of runs and its other data. Losses take their functions from it."""

import copy
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_ace.arrays import Array, Design, flatten
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.graph.agreement import CHECKED_CALLS, checking, is_checking
from pymc_ace.graph.derivatives import Derivative
from pymc_ace.graph.draws import Values
from pymc_ace.graph.nodes import Variable, holds_noise
from pymc_ace.model.checks import package_check
from pymc_ace.model.checks.response_check import checked_experiment
from pymc_ace.model.design_model import (
    MOST_EFFECTS_IN_ALL,
    MOST_UNKNOWNS,
    DesignModel,
    check_run_count,
)
from pymc_ace.model.experiment import WORTH_COUNTING, Conditions, Experiment
from pymc_ace.model.points import Points, describe_points
from pymc_ace.model.priors.prior import Prior
from pymc_ace.model.priors.transforms import may_restrict, refuse_restricted, restriction_error
from pymc_ace.model.quantities import AVERAGING_DRAWS, Quantities
from pymc_ace.model.responses.means import mean_graph
from pymc_ace.model.responses.response import Response, density_graphs
from pymc_ace.model.structure.groups import MOST_SHARED, find_groups
from pymc_ace.model.structure.independence import refuse_correlated_runs, with_independent_runs


class Binding:
    """`examples` are designs to try the model on. `default_points` fill the space evenly.

    `whole` names the design inputs that users' functions are given as integers.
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
        self.model, self.dag, self.n_runs, self.data = (model, model.dag, n_runs, data)
        self.examples, self.default_points, self.searching = examples, default_points, searching
        self.base = model.inputs.conditions(data | examples[0], n_runs)
        self.doubts, self.remarks = list(model.doubts), list(model.remarks)
        self.notes = model.inputs.notes([*data, *examples[0]], n_runs)
        self.whole = model.inputs.whole_in(examples)
        if model.runs.assumed and (n_runs != model.runs.count or model.posterior is not None):
            self.doubts.append(
                f"{quoted(model.runs.assumed)} is taken to be measured in every run, only because "
                f"it has {model.runs.count} values too. Give it and the other responses `dims=`."
            )
        self.used_default_points = self._is_checked = False
        self._keeps_precision = True
        self.built: list[Experiment] = []
        self._by_run: dict[tuple[str, ...], bool] = {}

    def held_data(self) -> Design:
        """The values of the pm.Data outside the design."""
        held = (name for name in self.dag.data if name not in self.model.design_names)
        return {name: self.base.values[name][..., 0] for name in held}

    def given_draws(self, draws: dict[str, Array], smoothed: bool) -> "Binding":
        """See `DesignModel.given_draws`. What has been found out about the runs still holds."""
        later = copy.copy(self)
        later.model = self.model.given_draws(draws, smoothed)
        later.built, later.doubts, later.remarks, later.notes = [], [], [], []
        return later

    def experiment(
        self,
        first: Mapping[str, Array] | None = None,
        also_observed: Collection[str] = (),
        with_responses: bool = True,
        point: Design | None = None,
        integrated: Collection[str] | None = None,
    ) -> Experiment:
        """The array functions.

        Free variables in `also_observed` count as responses, and those in `point` are held there.
        Those in `integrated` are drawn afresh, and with the per-run variables make up the groups.
        """
        model, dag = self.model, self.dag
        responses = {*also_observed, *(model.responses if with_responses else ())}
        late_ones = {*also_observed, *(integrated or ())}
        following = [
            name
            for name in model.parameters
            if name not in also_observed and {name, *dag.sources([name])} & late_ones
        ]
        for name in also_observed:
            refuse_restricted(dag, name)
        for name in (name for name in following if may_restrict(dag, name)):
            if model.posterior is not None or name in model.prior(self.data, {}, (), {}).restricted:
                raise restriction_error(name)
        late = {*following, *model.latents}
        if not with_responses:
            late &= dag.sources(also_observed)
        names = [name for name in dag.order if name in responses | late]
        feeds = bool(dag.sources(responses | late) & responses)

        unused = sorted(set(dag.data) - dag.sources(names))

        def on(prior: Prior) -> Experiment:
            steps = [model.response(n) if n in responses else model.sampler(n) for n in names]
            return Experiment(
                prior, steps, model.runs, self.base, model.design_names, feeds, unused=unused
            )

        def grouping(prior: Prior) -> Array | None:
            with checking(False):
                groups = find_groups(on(prior), self.examples[:3])
            return groups.labels(len(prior.kinds)) if groups else None

        try:
            without, plain = {*also_observed, *following}, not (point or late_ones)
            prior = model.prior(
                self.data, first or {}, without, point or {}, grouping if plain else None
            )
            experiment = on(prior)
        except NotImplementedError as error:
            raise UnsupportedModelError(
                f"One of {quoted(names)} has no sampler. Give its pm.CustomDist `random=` or "
                "`dist=`."
            ) from error
        except IndexError as error:
            raise ValueError(
                f"An index in {quoted(sorted(model.inputs.indices))} does not fit what it indexes "
                f"({error}). Use only the groups or categories that the model has."
            ) from error
        if experiment.size > MOST_EFFECTS_IN_ALL:
            raise self._size_error(experiment, MOST_EFFECTS_IN_ALL)
        if is_checking() and not also_observed and not self._is_checked:
            self._is_checked = True
            experiment = checked_experiment(model, lambda: on(prior), self.examples[:CHECKED_CALLS])
            self._keeps_precision = experiment.keeps_precision
            if dag.check_new_runs and with_responses:
                dag.check_new_runs(self._new_runs(experiment))
            if model.posterior is not None:
                refuse_correlated_runs(experiment, self.examples[0], model.new_runs.conditioned)
        elif not self._keeps_precision:
            experiment = replace(experiment, keeps_precision=False)
        if prior.misfit and not prior.on_draws and not self.built:
            self.doubts.append(
                f"The restricted prior of {quoted(prior.misfit)} has a shape that the smooth "
                "distribution fitted to it misses. Build the restriction into the prior."
            )
        # Replicates are worth pooling only if the runs are independent.
        trial = (
            replace(experiment, by_run=True)
            if self.n_runs >= WORTH_COUNTING and model.runs.resizable and not self.searching
            else None
        )
        if self.searching or (trial and trial.replicates(self.base)):
            key = (*names, *also_observed)
            if key not in self._by_run:
                self._by_run[key] = with_independent_runs(experiment, self.examples).by_run
            experiment = replace(experiment, by_run=True) if self._by_run[key] else experiment
        among = [step.name for step in experiment.latents] if integrated is not None else None
        groups = None
        if among != [] and not experiment.own_draws:
            with checking(False):
                groups = find_groups(experiment, self.examples[:3], among)
        experiment = replace(experiment, groups=groups) if groups else experiment
        if experiment.size > MOST_UNKNOWNS and not (
            groups and groups.is_smooth and 0 < len(groups.shared) <= MOST_SHARED
        ):
            raise self._size_error(experiment, MOST_UNKNOWNS)
        self.built.append(experiment)
        return experiment

    def _new_runs(self, experiment: Experiment) -> package_check.NewRuns:
        model, dag = self.model, self.dag
        conditions = experiment.conditions(self.examples[0])
        parameters, observed = experiment.probe(conditions, package_check.DRAWS)
        state = experiment.state(parameters, conditions, observed)

        def for_each_draw(values: Array) -> Array:
            return np.broadcast_to(values, (*values.shape[:-1], package_check.DRAWS))

        def deterministic(name: str) -> Array:
            return for_each_draw(model.program([dag.graphs[name]])(state)[0])

        def log_likelihood(name: str) -> Array:
            return for_each_draw(model.response(name, general=True).logp(state))

        return package_check.NewRuns(
            n_runs=self.n_runs,
            data={name: state[name][..., 0] for name in dag.data},
            given=[*self.examples[0], *self.data],
            dates=model.inputs.new_dates(self.n_runs),
            parameters={name: for_each_draw(state[name]) for name in dag.free if name in state},
            responses={name: state[name] for name in model.responses},
            deterministic=deterministic,
            log_likelihood=log_likelihood,
        )

    def _size_error(self, experiment: Experiment, limit: int) -> ValueError:
        latents = self.model.latents
        counted = f", with its per-run variables {quoted(latents)}" if latents else ""
        return ValueError(
            f"The experiment has {experiment.size:,} unknowns{counted}; the limit is {limit:,}"
            + f", unless all but {MOST_SHARED} fall into independent groups"
            * (limit == MOST_UNKNOWNS)
            + ". Use fewer runs, or drop the parameters that the new runs do not involve."
        )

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
        names, dag = list(self.model.parameters), self.dag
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
        """As ArviZ writes them, for the rows of `named`."""
        values, labels = self.old_conditions().values | self.built[0].prior(None), []
        for name, value in zip(names, self.named(names).program(values), strict=True):
            axes = [self.dag.labels(name, k) or range(n) for k, n in enumerate(value.shape[:-1])]
            own = self.dag.shown(name)
            labels += [f"{own}[{', '.join(map(str, at))}]" if at else own for at in product(*axes)]
        return labels

    def repeated(self, copies: int) -> "Binding":
        """With the runs of its design, and their other data, several times over."""
        model, [design], count = self.model, self.examples, copies * self.n_runs
        others = {
            n: self.base.values[n][..., 0]
            for n in model.inputs.needed
            if n in model.runs.axes and n not in design and n not in model.inputs.dated
        }
        design, data = (
            {
                n: v.take(range(count), model.runs.axes[n], mode="wrap")
                if n in model.runs.axes
                else v
                for n, v in arrays.items()
            }
            for arrays in (design, self.data | others)
        )
        repeated = Binding(model, count, data, [design], self.default_points)
        repeated.whole = self.whole
        return repeated

    def predicts(self, names: Sequence[str], at: Points | None) -> bool:
        """Whether the named variables are worked out at settings, rather than as they stand."""
        model = self.model
        used = self.dag.parents(model.value_graphs(names))
        used |= self.dag.sources(used.intersection(model.latents))
        changed = at.designs[0] if at else ()
        if not used.isdisjoint([*model.design_names, *changed]):
            return True
        if at:
            self.remarks.append(
                f"{quoted(names)} does not depend on {quoted(changed)}, so `at` plays no part."
            )
        return False

    def elements_used(self, names: Sequence[str]) -> dict[str, Array]:
        """For each parameter, which of its elements the named variables depend on."""
        rng, quantities = np.random.default_rng(0), self.named(names)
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

    def prediction_graphs(
        self, names: Sequence[str] | None, typical: Collection[str] = ()
    ) -> tuple[list[Variable], list[str]]:
        """What to predict (by default each mean response), and what it needs drawn afresh.

        The variables in `typical` are held at their means.
        """
        model, dag = self.model, self.dag
        if names is None:
            driven = [r for r in model.responses if dag.sources([r]) & {*model.design_names}]
            means = [mean_graph(dag, name) for name in driven]
            graphs = [dag.graphs[r] if m is None else m for r, m in zip(driven, means, strict=True)]
        else:
            graphs = model.value_graphs(names)
        for name in reversed([name for name in dag.order if name in typical]):
            if (mean := mean_graph(dag, name)) is not None:
                swap = {dag.placeholders[name]: mean * pt.ones_like(dag.graphs[name], "float64")}
                graphs = clone_replace(graphs, swap, rebuild_strict=False)
        per_run = [name for name in dag.order if name in model.latents + model.responses]
        needed = dag.parents(graphs) & set(per_run)
        needed |= dag.sources(needed)
        shaped = {dag.keys.get(v) for v in ancestors(graphs)}
        return graphs, [name for name in per_run if name in needed | shaped]

    def prediction(
        self, names: Sequence[str] | None, at: Points | None, typical: Collection[str] = ()
    ) -> Quantities:
        graphs, fresh = self.prediction_graphs(names, typical)
        program = self.model.program(graphs)
        settings = self._points(at, self.dag.parents(graphs) | self.dag.sources(fresh))
        noisy = self.dag.parents(graphs) & set(fresh)
        weight = sum(conditions.n_runs for conditions in settings) ** -0.5
        samplers = [self.model.sampler(name) for name in fresh]
        simulated = any(
            graph is self.dag.graphs[r] for graph in graphs for r in self.model.responses
        )
        averages = bool(noisy) or simulated or holds_noise(graphs)
        quantities = Quantities(program, settings, weight, samplers, averages)
        if averages:
            prior = self.built[0].prior if self.built else self.model.prior(self.data, {}, (), {})
            quantities = quantities.for_sample(prior.sample(16), 16)
        if quantities.is_noisy:
            self.doubts.append(
                f"The prediction of {quoted(names or self.model.responses)} is an average of "
                f"{AVERAGING_DRAWS} draws from a `random=` function, whose noise inflates the "
                "loss. Declare the mean as a Deterministic and name it in `var_names=`."
            )
        return quantities

    def joined_points(self, at: Points | None) -> Conditions:
        """The settings to predict at, as the runs of one design."""
        parts = self._points(at, self.model.design_names)
        return parts[0] if len(parts) == 1 else _joined(parts, self.built[0])

    def _points(self, at: Points | None, used: Collection[str]) -> list[Conditions]:
        model = self.model
        if at is None and not self.default_points:
            raise ValueError(
                "The loss needs the settings to predict at: pass `at=` to it, as in "
                'ace.SEL(at={"x": grid}), or name what to estimate with `var_names=`.'
            )
        self.used_default_points = at is None
        points = at or Points(self.default_points, fill_a_space=True)
        given = points.designs[0]
        optional = set() if self.searching else model.inputs.counts | model.inputs.indices
        for name in model.design_names:
            if name in used and name not in given and name not in optional:
                raise ValueError(f"`at` lacks the design input {name!r}. Give its values too.")
        settings = [self._conditions_at(design) for design in points.designs]
        self.notes.append(describe_points(self.dag, model.runs, given, settings, at is None))
        together = all(name in model.runs.axes for name in given)
        if at is None and together and self.built and self.built[0].by_run:
            return [_joined(settings, self.built[0])]
        return settings

    def _conditions_at(self, at: Design) -> Conditions:
        inputs, runs = self.model.inputs, self.model.runs
        count = inputs.count_runs(at, "`at`") or self.n_runs
        given = inputs.checked(at, count, "`at`")
        for name, values in self.data.items():
            if name in given:
                continue
            if name not in runs.axes or count == self.n_runs:
                given[name] = values
            elif (values == values.take([0], runs.axes[name])).all():
                given[name] = values.take([0] * count, runs.axes[name])
        for name in set(self.model.design_names).difference(given):
            if name in runs.axes and name not in inputs.counts | inputs.indices:
                given[name] = self.examples[0][name].take([0] * count, runs.axes[name])  # unused
        return inputs.conditions(given, count, "at")

    def derivative(self, graphs: Sequence[Variable], names: Sequence[str], subject: str) -> Any:
        parameters = {name: self.dag.placeholders[name] for name in names}
        return Derivative(self.model.keys, graphs, parameters, self.model.design_names, subject)

    def density_derivative(self, response: Response, names: Sequence[str]) -> Derivative:
        graphs, value = density_graphs(self.dag, self.model.keys, response.name, response.family)
        parameters = {name: self.dag.placeholders[name] for name in names}
        keys = {**self.model.keys, value: response.name}
        subject = f"The likelihood of {response.name!r}"
        return Derivative(keys, graphs, parameters, self.model.design_names, subject)


def _joined(parts: Sequence[Conditions], experiment: Experiment) -> Conditions:
    """Independent runs from several conditions, as one."""
    count = sum(part.n_runs for part in parts)
    joined = experiment.select(parts[0], np.arange(count) % experiment.n_runs)
    values = {
        item.key: np.concatenate([part.values[item.key] for part in parts], item.axis)
        for item in experiment.runs.inputs
        if not item.is_shape
    }
    return Conditions(joined.values | values, count)
