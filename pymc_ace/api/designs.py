"""Fit a design that a user brings to the model: its inputs, its other data, its number of runs."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.api.points import as_points
from pymc_ace.api.study import Study
from pymc_ace.arguments import by_name
from pymc_ace.arrays import Design
from pymc_ace.categories import in_users_terms
from pymc_ace.errors import quoted
from pymc_ace.losses.base import Loss
from pymc_ace.losses.custom import Custom
from pymc_ace.losses.penalized import Penalized, as_loss
from pymc_ace.model.binding import Binding
from pymc_ace.model.design_model import DesignModel, check_run_count
from pymc_ace.model.read.alignment import aligned
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.read.filled import reused
from pymc_ace.model.read.given import (
    checked_data,
    checked_design,
    count_runs,
    in_model_order,
    own_labels,
)
from pymc_ace.model.sizes.request import Resized
from pymc_ace.results.result import Result
from pymc_ace.tables.headers import cleaned, inputs_in
from pymc_ace.tables.read import (
    in_order_of_labels,
    read_inputs,
    require_block_columns,
    require_columns,
    row_labels,
)


def _inputs_of(design: Any, role: str) -> dict[str, Any]:
    """An empty design stands for the model's own inputs."""
    if isinstance(design, Result):
        return dict(design.design)
    if isinstance(design, str | os.PathLike):
        raise TypeError(
            f"A file's name was given for {role}. Read a run sheet with pd.read_csv, or a saved "
            "result with ace.load."
        )
    inputs = by_name(design, role)
    if any(isinstance(each, Result) for each in inputs.values()):
        raise TypeError(
            f"Several designs were given for {role}. Only ace.compare takes several, so make one "
            "call for each."
        )
    return inputs


def as_mapping(design: Any, role: str) -> dict[str, Any]:
    mapping = _inputs_of(design, role)
    if not mapping:
        raise ValueError(f"There are no inputs in {role}. Map pm.Data names to their values.")
    return mapping


def refuse_overlap(names: Any, data: Mapping[str, Any], role: str) -> None:
    if both := [name for name in names if name in data]:
        raise ValueError(f"{quoted(both)} is both in {role} and in `data`. Keep it in one of them.")


def _made_under(given: Any, setting: str) -> Any:
    """What the call that found a design was told."""
    return given.settings.get(setting) if isinstance(given, Result) else None


class DesignReader:
    """Reads designs for one study, compiling its model once for each size and set of inputs."""

    def __init__(self, study: Study, loss: Any) -> None:
        self._study = study
        self._dag = study.as_it_stands.dag
        self._about = () if loss is None else as_loss(loss)._about
        self._reads = None if loss is None else as_loss(loss)._reads
        self._data = by_name(study.data, "`data`")
        self._dag.check_data_names(self._data, "`data`")
        self._models: dict[tuple[DAG, tuple[str, ...]], DesignModel] = {}

    def _names(self, given: Any, role: str) -> list[str]:
        if isinstance(given, pd.DataFrame):
            return inputs_in(given, self._dag, self._data)
        names = list(_inputs_of(given, role))
        self._dag.check_data_names(names, role)
        return [name for name in self._dag.data if name in names]

    def warnings_about(self, given: Any, role: str) -> list[str]:
        study = self._study
        warnings = []
        if _made_under(given, "follow_up") and study.posterior is None:
            warnings.append(
                f"There is no `posterior=`, but {role} was made for one, so it is scored against "
                "the prior. Pass the same posterior, and the same loss."
            )
        if _made_under(given, "sources") and study.truth is None and study.pilot is None:
            warnings.append(
                f"There is no `truth=` or `pilot=`, but {role} was made for one. Pass the same, "
                "unless you mean the average over the prior."
            )
        return warnings

    def _model_for(self, resized: Resized, names: list[str]) -> DesignModel:
        key = (resized.dag, tuple(names))
        if key not in self._models:
            self._models[key] = DesignModel(
                resized.dag, names, resized.posterior, about=self._about, reads=self._reads
            )
        return self._models[key]

    def read(
        self, given: Any, role: str, points: Sequence[Design] = (), sizes: Any = None
    ) -> Binding:
        """The model bound to the design's runs and data, with the design as its one example.

        Without `sizes` the study's own hold, or else those of a `Result`.
        """
        given = cleaned(given, self._dag)
        names = self._names(given, role)
        if isinstance(given, pd.DataFrame):
            values = {name: given.get(name) for name in names}
        else:
            values = (given.data if isinstance(given, Result) else {}) | _inputs_of(given, role)
        sizes = sizes or self._study.sizes or _made_under(given, "sizes")
        resized = self._study.resized(sizes, values)
        model = self._model_for(resized, names)
        filled = {name: own for name, own in resized.data.items() if name not in values}
        if isinstance(given, pd.DataFrame):
            binding = self._read_table(given, model, filled, role, points)
        else:
            binding = self._read_arrays(given, model, replace(resized, data=filled), role, points)
        if resized.note:
            binding.notes.append(resized.note)
        return binding

    def _read_table(
        self,
        table: pd.DataFrame,
        model: DesignModel,
        filled: Mapping[str, Any],
        role: str,
        points: Sequence[Design],
    ) -> Binding:
        inputs = model.inputs
        names = list(model.design_names)
        data = {**filled, **in_model_order(inputs, self._data, row_labels(table, model), "`data`")}
        # A table's own columns, such as its blocks, follow its rows in whatever order they are.
        data = {name: values for name, values in data.items() if name not in names}
        require_columns(model, names, data, role)
        arrays = read_inputs(in_order_of_labels(table, model, role), model, names, data, role)
        binding = self._bound(model, arrays, data, len(table), role, points)
        require_block_columns(binding, role)
        for name in reused(inputs, [*names, *data]):
            binding.notes.append(f"The table has no column for {name!r}, so the model's was used.")
        return binding

    def _read_arrays(
        self, given: Any, model: DesignModel, resized: Resized, role: str, points: Sequence[Design]
    ) -> Binding:
        inputs = model.inputs
        arrays = _inputs_of(given, role)
        labels = own_labels(inputs, arrays)
        data = in_model_order(inputs, self._data, labels, "`data`")
        if isinstance(given, Result):
            data = given.data | data
        refuse_overlap(model.design_names, data, role)
        arrays = in_model_order(inputs, arrays, labels, role)
        stated_runs = count_runs(inputs, arrays, role)
        n_runs = stated_runs or count_runs(inputs, data, "`data`")
        n_runs = n_runs or resized.n_runs or model.runs.count
        binding = self._bound(model, arrays, {**resized.data, **data}, n_runs, role, points)

        per_run = [name for name in model.design_names if name in model.runs.axes]
        if per_run and not stated_runs and n_runs > 1:
            binding.remarks.append(
                f"{per_run[0]!r} in {role} is one number, so it was taken for each of {n_runs} "
                f"runs. For a single run, pass a list: [{arrays[per_run[0]]}]."
            )
        if isinstance(given, Result):
            binding.whole |= {name for name, own in given.design.items() if own.dtype.kind == "i"}
        return binding

    def _bound(
        self,
        model: DesignModel,
        arrays: Mapping[str, Any],
        data: Mapping[str, Any],
        n_runs: int,
        role: str,
        points: Sequence[Design],
    ) -> Binding:
        check_run_count(n_runs)
        design = checked_design(model.inputs, arrays, n_runs, role)
        for name, value in self._data.items():
            if name in design and np.ndim(value) == 0 and (design[name] != value).any():
                raise ValueError(
                    f"`data` sets {name!r} to {value}, but its column in {role} holds other "
                    "values. Keep it in one of them."
                )
        others = checked_data(model.inputs, data, n_runs)
        return Binding(model, n_runs, others, [design], points)


def require_inputs(design: dict[str, Any], model: DesignModel, role: str) -> None:
    if set(design) != set(model.design_names):
        raise ValueError(
            f"{role} must give exactly the inputs in `space`, {quoted(model.design_names)}; it "
            f"has {quoted(design)}."
        )


def _read_point(point: Mapping[str, Any], dag: DAG) -> dict[str, Any]:
    """An unknown name is left for the loss to refuse."""
    read = {}
    for given, value in point.items():
        name = dag.aliases.get(given, given)
        if name in dag.shapes:
            value = aligned(dag, name, value, run_axis=None, runs=None, role="`point`")
        read[name] = value
    return read


def prepared_loss(loss: Any, binding: Binding) -> Loss:
    """The loss under the model's own names, with its `at` read and its functions given labels."""
    model = binding.model
    prepared: Any = as_loss(loss)
    if isinstance(prepared, Penalized):
        cost = in_users_terms(prepared.cost, model.categories, binding.whole)
        return replace(prepared, loss=prepared_loss(prepared.loss, binding), cost=cost)
    if isinstance(prepared, Custom):
        return replace(prepared, fn=in_users_terms(prepared.fn, model.categories, binding.whole))
    for field in ("var_names", "random_effects"):
        if names := getattr(prepared, field, None):
            renamed = [model.dag.aliases.get(name, name) for name in names]
            prepared = replace(prepared, **{field: renamed})
    if point := getattr(prepared, "point", None):
        prepared = replace(prepared, point=_read_point(point, model.dag))
    at = getattr(prepared, "at", None)
    return prepared if at is None else replace(prepared, at=as_points(at, model, binding.data))
