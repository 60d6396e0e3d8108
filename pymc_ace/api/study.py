"""Read the arguments that say which study is meant: its model, its size and its truth."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.api.truth import one_scenario, read_pilot, read_scenario
from pymc_ace.arguments import as_count, by_name
from pymc_ace.losses.base import Loss
from pymc_ace.model.binding import Binding
from pymc_ace.model.design_model import MOST_RUNS
from pymc_ace.model.priors.posterior import opened
from pymc_ace.model.read import front
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.scenario import Scenario
from pymc_ace.model.sizes.graph import resized_graph
from pymc_ace.model.sizes.request import Resized
from pymc_ace.results.result import Result
from pymc_ace.simulation.flat import with_proper_priors
from pymc_ace.space.domains import Levels
from pymc_ace.tables.headers import flat

MOST_TRIALS = 10**9


def _mentions(*arguments: Any) -> Iterator[Mapping[str, Any]]:
    """The values that spaces, designs and losses give the inputs, in which new groups may show."""
    for given in arguments:
        if isinstance(given, Result):
            yield from (given.design, given.data, *given._prediction_points)
        elif isinstance(given, pd.DataFrame):
            yield dict(flat(given).items())
        elif isinstance(given, Mapping):
            yield {
                name: values.values if isinstance(values, Levels) else values
                for name, values in given.items()
                if isinstance(values, Levels | list | str | int | np.ndarray | pd.Series)
            }
        elif isinstance(given, Loss):
            yield from _mentions(getattr(given, "loss", None), getattr(given, "at", None))


def is_count(dag: DAG, name: str) -> bool:
    """Whether an input's value is itself a size, as a binomial's number of trials is."""
    if name not in dag.data or name in dag.categories:
        return False
    counts, indices = dag.counts_and_indices()
    is_one_whole_number = dag.shapes[name] == () and not dag.old_value(name) % 1
    return name in counts | dag.plain_counts() or (is_one_whole_number and name not in indices)


def _read_sizes(dag: DAG, sizes: Any) -> tuple[dict[str, int], dict[str, int]]:
    """The new lengths, and the new numbers of trials."""
    lengths = {}
    trials = {}
    for name, size in by_name(sizes, "`sizes`", keys="dimensions or variables").items():
        if not is_count(dag, name):
            lengths[name] = as_count(size, f"sizes[{name!r}]", MOST_RUNS)
        elif dag.shapes[name] == ():
            trials[name] = as_count(size, f"sizes[{name!r}]", MOST_TRIALS)
        else:
            raise ValueError(
                f"{name!r} holds each run's number of trials, so its size could mean two things. "
                f'For other trials, give data={{"{name}": {size}}}. For another number of runs, '
                f"name {dag.responses[0]!r} in `sizes`."
            )
    return lengths, trials


def _with_trials(study: Resized, trials: Mapping[str, int], given: Mapping[str, Any]) -> Resized:
    notes = [study.note]
    overruled = dict(study.overruled)
    for name, size in trials.items():
        if name not in given:
            notes.append(f"{name!r} is {size:,}.")
        elif given[name] is not None and np.any(given[name] != size):
            overruled[name] = given[name]
    note = " ".join(notes).strip()
    return replace(study, data={**study.data, **trials}, note=note, overruled=overruled)


def _with_remarks(study: Resized, asked: Mapping[str, int]) -> Resized:
    """Neither a guess, nor a size that was asked for and does not hold, may pass in silence."""
    if not (study.overruled or study.remarks):
        return study
    dag = copy.copy(study.dag)
    dag.remarks = [*dag.remarks, *study.remarks]
    for name, size in study.overruled.items():
        dag.remarks.append(
            f"The size of {name!r} is {size}, as the design or `data` has it, and not the "
            f"{asked[name]} in `sizes`. To resize the study, leave those inputs out."
        )
    return replace(study, dag=dag)


@dataclass(frozen=True, kw_only=True)
class Study:
    """The arguments as the user gave them. `others` are the call's spaces, designs and loss."""

    model: Any
    data: Any = None
    posterior: Any = None
    sizes: Any = None
    truth: Any = None
    pilot: Any = None
    others: Sequence[Any] = field(default=(), repr=False)

    @cached_property
    def as_it_stands(self) -> Resized:
        return Resized(*front.read(self.model, self.posterior, _mentions(self.data, *self.others)))

    def resized(self, sizes: Any, given: Mapping[str, Any]) -> Resized:
        """`given` are the inputs that have values from elsewhere, or None where they will."""
        own = self.as_it_stands
        lengths, trials = _read_sizes(own.dag, sizes)
        given = {**by_name(self.data, "`data`"), **given}
        if lengths and own.dag.is_frame:
            own = self._resized_frame(lengths, given)
        elif lengths:
            own = resized_graph(own.dag, own.posterior, lengths, given)
        return _with_remarks(_with_trials(own, trials, given), asked=lengths | trials)

    def _resized_frame(self, sizes: Mapping[str, int], given: Mapping[str, Any]) -> Resized:
        from pymc_ace.model.sizes import frame

        rows = frame.resized_frame(self.as_it_stands.dag, sizes, given)
        mentions = _mentions(self.data, *self.others, rows.data)
        dag, posterior = front.read(self.model, self.posterior, mentions)
        frame.require_new_groups(dag, rows.data)
        # A new label may be a slip, but not if resizing made it, here or for an earlier result.
        dag.remarks = [] if frame.has_only_copies(rows.dag, rows.data) else rows.dag.remarks
        return replace(rows, dag=dag, posterior=posterior)

    @cached_property
    def _pilot(self) -> Any:
        return read_pilot(self.as_it_stands.dag, opened(self.pilot))

    def scenario(self, binding: Binding, truth: Mapping[str, Any]) -> Scenario:
        return read_scenario(binding, truth, self._pilot)

    def simulating(self, binding: Binding, truths: Sequence[Any] | None = None) -> Binding:
        """With the first of the `truths` for its scenario, and priors that serve them all."""
        truths = truths or [one_scenario(self.truth)]
        if self.pilot is None and not any(truths):
            return binding
        scenarios = [self.scenario(binding, truth) for truth in truths]
        binding = with_proper_priors(binding, scenarios)
        binding.scenario = scenarios[0]
        return binding
