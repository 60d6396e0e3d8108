"""Runs that are dates in a row, and act on later ones: a follow-up carries on from the old runs."""

import copy
from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_ace.arrays import Array, Design
from pymc_ace.graph.draws import Values
from pymc_ace.graph.nodes import Variable, holds_noise, is_a, is_array
from pymc_ace.graph.program import Program
from pymc_ace.model.dag import DAG
from pymc_ace.model.priors.posterior import read_posterior
from pymc_ace.model.runs import Runs, over_runs

_CALENDAR = ("day_of_year", "day_of_week", "day", "month", "quarter", "year")
_TRIED = 3  # new runs


@dataclass(frozen=True)
class Dates:
    """The old runs' dates. `calendar` maps data to a field of the date, or to a count's values."""

    old: pd.DatetimeIndex
    calendar: dict[str, str | Array]

    def following(self, count: int) -> pd.DatetimeIndex:
        dates = pd.date_range(self.old[-1], periods=count + 1, freq=self.old.inferred_freq)
        return pd.DatetimeIndex(dates[1:], freq=None)

    def data(self, count: int) -> Design:
        """What follows from the dates of `count` new runs."""
        return {
            name: getattr(self.following(count), rule).to_numpy(int)
            if isinstance(rule, str)
            else rule[-1] + (rule[-1] - rule[-2]) * np.arange(1, count + 1)
            for name, rule in self.calendar.items()
        }


def _dates(dag: DAG, runs: Runs) -> Dates | None:
    labels = dag.model.coords.get(runs.dim) or ()
    if pd.api.types.infer_dtype(labels) not in ("datetime", "datetime64", "date"):
        return None
    old = pd.DatetimeIndex(list(labels))
    if not (runs.resizable and old.is_monotonic_increasing and old.inferred_freq):
        return None
    calendar: dict[str, str | Array] = {}
    for name in dag.data:
        values = dag.old_value(name)
        if name in runs.axes and values.ndim == 1 and name not in dag.observed_data:
            steps = np.diff(values.astype(float))
            fields = [field for field in _CALENDAR if np.array_equal(getattr(old, field), values)]
            if steps.any() and (fields or (steps[0] > 0 and np.allclose(steps, steps[0]))):
                calendar[name] = fields[0] if fields else values
    return Dates(old, calendar)


class _Trial:
    """Tries the parts of a graph with and without earlier runs."""

    def __init__(
        self, dag: DAG, keys: Mapping[Variable, Hashable], runs: Runs, posterior: Any
    ) -> None:
        self.dag, self.keys, self.runs = dag, keys, runs
        variables = {key: variable for variable, key in keys.items()}
        self.inputs = {variables[item.key]: item for item in runs.inputs}
        draws = read_posterior(posterior, [n for n in dag.free if n not in runs.axes], dag)
        self.old = dag.old_values | runs.constants
        self.values = self.old | {n: v[..., :: v.shape[-1] // 8] for n, v in draws.items()}
        # A spell of zeros at the end of the old runs would hide how far they reach.
        rng = np.random.default_rng(0)
        for item in (item for item in runs.inputs if self.old[item.key].dtype.kind == "f"):
            own = self.old[item.key]
            self.values[item.key] = own + 0.1 * np.ptp(own, item.axis, keepdims=True) * rng.random(
                own.shape
            )

    def selected(self, values: Values, earlier: int, new: int) -> Values:
        runs = np.arange(-earlier, new) % self.runs.count
        return values | {i.key: i.select(values[i.key], runs) for i in self.runs.inputs}

    def reach(self, part: Variable) -> tuple[int, int] | None:
        """Its run axis, and how many earlier runs act on it. None if it has no such axis."""
        if holds_noise([part]) or self.dag.parents([part]) & set(self.runs.axes) - {*self.dag.data}:
            return None
        program = Program(self.keys, [part])

        def value(earlier: int) -> Array:
            return program(self.selected(self.values, earlier, _TRIED))[0]

        alone, whole = value(0), value(self.runs.count)
        axes = np.flatnonzero(np.not_equal(alone.shape, whole.shape))
        if len(axes) != 1 or alone.shape[axes[0]] != _TRIED:
            return None
        last, earlier = np.arange(-_TRIED, 0), 0
        while earlier < self.runs.count and not np.allclose(
            value(earlier).take(last, axes[0]), whole.take(last, axes[0]), 1e-9, 0, True
        ):
            earlier += 1 + earlier // 16
        return int(axes[0]), min(earlier, self.runs.count)

    def swaps(self, graph: Variable) -> Iterator[tuple[Variable, Variable]]:
        """The parts that mix runs, each with its form that has the old runs before the new."""
        waiting, seen = [graph], set()
        while waiting:
            part, found = waiting.pop(), None
            if part in seen or not part.owner or self.inputs.keys().isdisjoint(ancestors([part])):
                continue
            seen.add(part)
            if is_a(part.owner.op, "Shape", "Shape_i"):
                continue
            if is_array(part) and not is_a(part.owner.op, "Elemwise", "DimShuffle", "Sum"):
                with suppress(KeyError):  # it takes its shape from a response
                    found = self.reach(part)
            if found is None:
                waiting += part.owner.inputs
            elif earlier := found[1]:
                joined = over_runs(part, self.inputs, self.selected(self.old, earlier, 0), None)
                yield part, joined[(*[slice(None)] * found[0], slice(earlier, None))]


def carried_on(
    dag: DAG, keys: Mapping[Variable, Hashable], runs: Runs, posterior: Any
) -> tuple[DAG, Dates | None]:
    """The model of the runs that follow the old ones; unchanged unless those carry over."""
    dates = _dates(dag, runs)
    if dates is None:
        return dag, None
    trial, graphs = _Trial(dag, keys, runs, posterior), dict(dag.graphs)
    for name in (*(n for n in dag.order if n in runs.axes), *dag.deterministics):
        if swaps := dict(trial.swaps(graphs[name])):
            graphs[name] = clone_replace(graphs[name], swaps, rebuild_strict=False)
    if all(graphs[name] is dag.graphs[name] for name in dag.order):
        return dag, None
    dag = copy.copy(dag)
    dag.graphs = graphs
    return dag, dates
