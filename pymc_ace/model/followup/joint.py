"""The model of the new runs, given the old runs and a posterior.

    p(y_new | ψ, old runs) = p(y_old, y_new | ψ, x_old, x_new) / p(y_old | ψ, x_old)

For independent runs that is the model as it stands. Otherwise the graphs are rewritten to have each
input's old values beside its new ones. Where they need the old values of a per-run variable, those
become parameters, which the posterior holds.
"""

import copy
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.graph.draws import Values
from pymc_ace.graph.nodes import Variable, substituted, value_sources
from pymc_ace.graph.program import Program
from pymc_ace.model.followup import summaries, time_series
from pymc_ace.model.followup.carry_over import carry_over
from pymc_ace.model.followup.dates import Dates, as_dates, date_step, fitting_rules
from pymc_ace.model.followup.inputs import GraphInputs
from pymc_ace.model.followup.processes import (
    Process,
    find_processes,
    in_place_of,
    over_sites,
    products,
)
from pymc_ace.model.followup.trial import SHAPE_ERRORS, Trial, trial_values
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.read.runs import Runs

_ADDED_RUNS = 32  # in a trial: enough that a lag cannot hide among equal runs by chance


@dataclass
class NewRunsModel:
    """The model of the runs that are to be designed.

    Attributes
    ----------
    dag, keys, runs
        That model, given any old runs.
    alone
        The model of runs that have none before them, such as the points that a loss predicts at.
    old_variables
        For each placeholder whose old values became a parameter, that parameter's placeholder.
    processes
        The Gaussian processes over the runs' sites.
    conditioned
        The variables whose runs are correlated, and which have been given their old values.
    dates
        Of the old runs, if the new ones go on from them.
    carries_over
        Whether the old runs act on the new ones because they came just before them.
    spanning
        The pm.Data that act on old and new runs at once, and so cannot be changed.
    """

    dag: DAG
    keys: Mapping[Variable, Hashable]
    runs: Runs
    alone: DAG
    is_follow_up: bool = False
    old_variables: dict[Variable, Variable] = field(default_factory=dict)
    processes: list[Process] = field(default_factory=list)
    conditioned: set[str] = field(default_factory=set)
    dates: Dates | None = None
    carries_over: bool = False
    spanning: set[Hashable] = field(default_factory=set)
    doubts: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def first_study(dag: DAG, keys: Mapping[Variable, Hashable], runs: Runs) -> NewRunsModel:
    processes = find_processes(dag, GraphInputs.of(dag, keys, runs)) if runs.resizable else []
    return NewRunsModel(dag, keys, runs, dag, processes=over_sites(processes))


def _old_values(dag: DAG, runs: Runs) -> Values:
    """A response with missing values has none."""
    old = dag.old_values | runs.constants
    for name in (name for name in dag.order if name in runs.axes):
        if name in dag.free:
            old[name] = dag.placeholders[name].type(name=name)
        elif dag.model[name] in dag.model.rvs_to_values:
            [observed] = Program({}, [dag.model.rvs_to_values[dag.model[name]]])({})
            old[name] = pt.constant(observed[..., 0].astype(dag.placeholders[name].type.dtype))
    return old


def _dates(dag: DAG, runs: Runs, old: pd.DatetimeIndex) -> Dates:
    step = date_step(old)
    rules = {}
    values = dag.old_values | runs.constants
    for item in runs.inputs:
        own = values[item.key][..., 0]
        if step is None or item.is_shape or item.key in dag.observed_data or own.size != len(old):
            continue
        declared = dag.date_rules.get(str(item.key))
        if fitting := declared or fitting_rules(own.ravel(), old):
            rules[item.key] = fitting
    return Dates(old, step, rules)


class _Rewriter:
    """Takes a model's graphs to the new runs, and notes what that rests on."""

    def __init__(self, model: NewRunsModel, posterior: Any, is_dated: bool) -> None:
        dag = model.alone
        self.model = model
        self.is_dated = is_dated
        self.per_run = [name for name in dag.order if name in model.runs.axes]
        self.old = _old_values(dag, model.runs)
        self.values = trial_values(dag, model.keys, model.runs, posterior)
        keys = dict(model.keys)
        for name in set(self.per_run).intersection(dag.free):
            keys[self.old[name]] = ("old", name)
            self.values["old", name] = self.values[name]
        self.inputs = GraphInputs.of(dag, keys, model.runs)
        self.carries_over = False

    def _trial(self, graph: Variable, added: int) -> Trial | None:
        """None for a graph that fits the old number of runs only."""
        count = self.model.runs.count
        for extra in dict.fromkeys([min(added, count), count]):  # blocks may need a whole multiple
            try:
                return Trial(graph, self.inputs, self.values, count, extra)
            except SHAPE_ERRORS:
                continue
        return None

    def doubt(self, message: str) -> None:
        # Where a package predicts the new runs, its answer settles what the model means.
        if self.model.alone.check_new_runs is None and message not in self.model.doubts:
            self.model.doubts.append(message)

    def keep_summaries(self, name: str) -> None:
        dag = self.model.alone
        graph = dag.graphs[name]
        count = self.model.runs.count
        reductions = summaries.find_reductions(graph, self.inputs, self.values, count)
        anew = {r for r in reductions if self.inputs.per_run_sources(r) <= dag.summarised_anew}
        reductions -= anew
        trial = self._trial(graph, count) if reductions else None
        if trial and not trial.has_fixed_shape(graph):
            dag.graphs[name] = summaries.with_old_summaries(
                graph, reductions, trial, self.inputs, self.old
            )
        if name not in self.per_run:
            return
        if names := summaries.summarised_inputs(anew, self.inputs):
            self.model.remarks.append(
                f"The model's package rescales {quoted(names)} over the old and new runs together, "
                "and so does this estimate. The fit had the old runs' scale, so it holds only "
                "while few runs are added."
            )
        if names := summaries.summarised_inputs(reductions, self.inputs):
            taken = "old runs' value"
            if dag.graphs[name] is graph:
                taken = "value over all runs" if self.is_dated else "new runs' own value"
            self.doubt(
                f"The model standardises {quoted(names)} by a mean, sd, range or total over the "
                f"runs, and the {taken} was used. The model does not show which is meant. For the "
                "old one, write it as a fixed number."
            )

    def carried_on(
        self, name: str, graph: Variable, settled: Mapping[Variable, Variable]
    ) -> Variable:
        """`graph`, which belongs to `name`, after the old runs and with the `settled` swaps."""
        trial = self._trial(graph, _ADDED_RUNS) if self.is_dated else None
        if trial is None:
            if self.is_dated and name in self.per_run:
                self.doubt(
                    f"The runs are dated, but {name!r} fits the old number of them only, so "
                    "nothing was carried over. Take its lengths from the pm.Data."
                )
            return substituted(graph, settled)
        found = carry_over(graph, trial, self.inputs, self.old, settled)
        if name in self.per_run:
            self.carries_over |= bool(found.swaps)
            self.model.spanning |= found.spanning & set(self.model.alone.data)
            self._note_carried_variables(name, found.swaps)
            if found.rewrites_past:
                self.doubt(
                    f"Adding runs changes {name!r} in the old ones too, as it looks ahead or uses "
                    "their number, so the posterior may not hold for it. Let each run depend on "
                    "earlier ones only."
                )
        return substituted(graph, {**found.swaps, **settled})

    def _note_carried_variables(self, name: str, parts: Collection[Variable]) -> None:
        for source in self.model.alone.parents(parts).intersection(self.per_run):
            if source not in self.old:
                raise UnsupportedModelError(
                    f"{source!r} carries over into {name!r}, but some of its old values are "
                    "missing. Fill them in, or leave out `posterior=`."
                )
            self.model.conditioned.add(source)

    def condition_process(self, process: Process) -> tuple[Variable, Variable]:
        """Its mean and covariance in the new runs."""
        dag = self.model.alone
        shared = dag.parents([process.covariance]) & set(dag.data) - set(self.model.runs.axes)
        self.model.spanning |= process.spanning(shared, self.values)
        self.model.conditioned.add(process.name)
        mean = self.carried_on(process.name, process.mean, {})
        covariance = self.carried_on(process.name, process.covariance, {})
        return process.in_new_runs(mean, covariance)

    def continued_series(self, name: str) -> Variable | None:
        """None unless `name` is a time series that can go on."""
        dag = self.model.alone
        rv = dag.graphs[name]
        axis = self.model.runs.axes[name]
        if not (self.is_dated and name in self.old and time_series.is_time_series(rv, axis)):
            return None
        count = self.inputs.count(None)
        if name in dag.free:
            series = time_series.continued_path(rv, self.old[name], axis, count)
        else:
            series = time_series.continued_response(rv, self.old[name], count)
        if series is not None:
            self.model.conditioned.add(name)
            self.carries_over = True
        return series

    def new_graphs(self, names: Collection[str], processes: Collection[Process]) -> dict[str, Any]:
        dag = self.model.alone
        graphs = {}
        whitened = {}
        for process in processes:
            mean, covariance = self.condition_process(process)
            if process.whitened:
                v = dag.placeholders[process.name]
                whitened[v] = mean + pt.dot(pt.linalg.cholesky(covariance), v)
            else:
                node = dag.graphs[process.name].owner
                rv = node.op.make_node(*node.inputs[:2], mean, covariance)
                graphs[process.name] = rv.default_output()
        for name in (name for name in names if name not in graphs):
            series = self.continued_series(name) if name in self.per_run else None
            settled = {
                product: in_place_of(product, value)
                for v, value in whitened.items()
                for product, _ in products(dag.graphs[name], v)
            }
            if series is None:
                series = self.carried_on(name, dag.graphs[name], settled)
            graphs[name] = series
        return graphs


def fresh_name(name: str) -> str:
    """That of a per-run variable in the new runs, where `name` stands for its old values."""
    return f"{name} (new runs)"


def _with_old_parameter(model: NewRunsModel, name: str, old: Variable) -> None:
    """Split a per-run variable into a parameter for the old runs and a latent one for the new."""
    dag = model.dag
    fresh = fresh_name(name)
    new = dag.placeholders[name]
    model.old_variables[new] = old
    position = dag.order.index(name) + 1
    dag.order = [*dag.order[:position], fresh, *dag.order[position:]]
    dag.free = [other for other in dag.order if other not in dag.responses]
    dag.placeholders = dag.placeholders | {name: old, fresh: new}
    dag.keys = dag.keys | {old: name, new: fresh}
    dag.shapes = dag.shapes | {fresh: dag.shapes[name]}
    dag.graphs[fresh] = dag.graphs[name]
    dag.graphs[name] = substituted(model.alone.graphs[name], model.old_variables)
    model.keys = {**model.keys, old: name, new: fresh}
    axes = {fresh if other == name else other: axis for other, axis in model.runs.axes.items()}
    model.runs = replace(model.runs, axes=axes)
    if name in model.conditioned:
        model.conditioned.add(fresh)


def _split_old_from_new(model: NewRunsModel, old: Values) -> None:
    dag = model.dag
    latents = [name for name in dag.free if name in model.runs.axes]
    needed = set(value_sources(dag.graphs[name] for name in dag.order))
    # The others' old values serve a Deterministic at most, which then cannot be worked out.
    unknown = {
        old[name]: pt.constant(np.full(dag.shapes[name], np.nan))
        for name in latents
        if old[name] not in needed
    }
    dag.graphs = {name: substituted(graph, unknown) for name, graph in dag.graphs.items()}
    for name in latents:
        if old[name] in needed:
            _with_old_parameter(model, name, old[name])


def follow_up(
    dag: DAG, keys: Mapping[Variable, Hashable], runs: Runs, posterior: Any
) -> NewRunsModel:
    alone = copy.copy(dag)
    alone.graphs = dict(dag.graphs)
    model = NewRunsModel(copy.copy(dag), keys, runs, alone, is_follow_up=True)
    dates = as_dates(dag.model.coords.get(runs.dim) or ())
    rewriter = _Rewriter(model, posterior, is_dated=dates is not None and not runs.kept)
    names = [*rewriter.per_run, *dag.deterministics]
    for name in names:
        rewriter.keep_summaries(name)

    processes = find_processes(alone, rewriter.inputs, rewriter.old) if runs.resizable else []
    model.processes = over_sites(processes)
    conditioned = processes if rewriter.is_dated else model.processes
    model.dag.graphs = alone.graphs | rewriter.new_graphs(names, conditioned)
    _split_old_from_new(model, rewriter.old)

    model.carries_over = rewriter.carries_over or len(conditioned) > len(model.processes)
    if dates is None or not runs.resizable:
        return model
    if dates.is_monotonic_increasing and dates.is_unique:
        calendar = _dates(dag, runs, dates)
        model.dates = calendar if model.carries_over or calendar.rules else None
        # An index of the runs counts on beyond the old dates, so those are not its labels.
        model.dag.categories = {
            name: own
            for name, own in dag.categories.items()
            if not (name in calendar.rules and own.labels == dag.model.coords[runs.dim])
        }
    elif model.carries_over:
        raise UnsupportedModelError(
            f"Each run acts on the next ones, but the dates in {runs.dim!r} repeat or do not rise, "
            "so it is not clear where new runs would follow. Sort the old data by date."
        )
    return model
