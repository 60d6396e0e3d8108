"""Fit a design that a user brings to the model: its inputs, its other data, its number of runs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.api.points import as_points
from pymc_ace.arguments import by_name
from pymc_ace.arrays import Design
from pymc_ace.categories import in_users_terms
from pymc_ace.errors import quoted
from pymc_ace.losses.base import Loss
from pymc_ace.losses.custom import Custom
from pymc_ace.losses.penalized import Penalized, as_loss
from pymc_ace.model.binding import Binding
from pymc_ace.model.design_model import DesignModel, check_run_count
from pymc_ace.model.read import front
from pymc_ace.model.read.alignment import aligned
from pymc_ace.results.result import Result
from pymc_ace.space.domains import Levels
from pymc_ace.tables.headers import cleaned, flat, inputs_in
from pymc_ace.tables.read import (
    in_order_of_labels,
    read_inputs,
    require_block_columns,
    require_columns,
    row_labels,
)


def as_mapping(design: Any, role: str) -> dict[str, Any]:
    mapping = by_name(design.design if isinstance(design, Result) else design, role)
    if not mapping:
        raise ValueError(f"There are no inputs in {role}. Map pm.Data names to their values.")
    return mapping


def refuse_overlap(names: Any, data: Mapping[str, Any], role: str) -> None:
    if both := [name for name in names if name in data]:
        raise ValueError(f"{quoted(both)} is both in {role} and in `data`. Keep it in one of them.")


def mentions(*arguments: Any) -> Iterator[Mapping[str, Any]]:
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
            yield from mentions(getattr(given, "loss", None), getattr(given, "at", None))


class DesignReader:
    """Reads designs for one model, compiling it once for each set of inputs.

    `designs` are all that will be read. `notes` holds warnings about the design that was read last.
    """

    def __init__(
        self, model: Any, data: Any, posterior: Any, loss: Any, designs: Sequence[Any]
    ) -> None:
        self._dag, self._posterior = front.read(model, posterior, mentions(data, loss, *designs))
        self._about = () if loss is None else as_loss(loss)._about
        self._reads = None if loss is None else as_loss(loss)._reads
        self._data = by_name(data, "`data`")
        self._dag.check_data_names(self._data, "`data`")
        self._models: dict[tuple[str, ...], DesignModel] = {}
        self.notes: list[str] = []

    def _names(self, given: Any, role: str) -> list[str]:
        if isinstance(given, pd.DataFrame):
            return inputs_in(given, self._dag, self._data)
        names = list(as_mapping(given, role))
        self._dag.check_data_names(names, role)
        return [name for name in self._dag.data if name in names]

    def read(self, given: Any, role: str, points: Sequence[Design] = ()) -> Binding:
        """The model bound to the design's runs and data, with the design as its one example."""
        is_follow_up = isinstance(given, Result) and given.settings.get("follow_up", False)
        self.notes = [
            f"There is no `posterior=`, but {role} was made for one, so it is scored against "
            "the prior. Pass the same posterior, and the same loss."
        ] * (is_follow_up and self._posterior is None)
        given = cleaned(given, self._dag)
        names, is_table = self._names(given, role), isinstance(given, pd.DataFrame)
        if tuple(names) not in self._models:
            self._models[tuple(names)] = DesignModel(
                self._dag, names, self._posterior, about=self._about, reads=self._reads
            )
        model = self._models[tuple(names)]
        inputs = model.inputs
        own = row_labels(given, model) if is_table else inputs.own_labels(as_mapping(given, role))
        data = given.data if isinstance(given, Result) else {}
        data = data | inputs.in_model_order(self._data, own, "`data`")
        if is_table:
            # A table's own columns, such as its blocks, follow its rows in whatever order they are.
            data = {name: values for name, values in data.items() if name not in names}
            require_columns(model, names, data, role)
        refuse_overlap(names, data, role)
        if is_table:
            arrays = read_inputs(in_order_of_labels(given, model, role), model, names, data, role)
        else:
            arrays = inputs.in_model_order(as_mapping(given, role), own, role)
        n_runs = len(given) if is_table else model.inputs.count_runs(arrays, role)
        scalars = [] if n_runs else [name for name in names if name in model.runs.axes]
        n_runs = n_runs or model.inputs.count_runs(data, "`data`") or model.runs.count
        remarks = [
            f"{name!r} in {role} is one number, so it was taken for each of {n_runs} runs. For a "
            f"single run, pass a list: [{arrays[name]}]."
            for name in scalars[:1]
            if n_runs > 1
        ]
        check_run_count(n_runs)
        design = model.inputs.checked(arrays, n_runs, role)
        for name in (name for name in names if name in self._data):
            if np.ndim(self._data[name]) == 0 and (design[name] != self._data[name]).any():
                raise ValueError(
                    f"`data` sets {name!r} to {self._data[name]}, but its column in {role} holds "
                    "other values. Keep it in one of them."
                )
        read = Binding(
            model, n_runs, model.inputs.checked(data, n_runs, "`data`"), [design], points
        )
        read.remarks += remarks
        if isinstance(given, Result):
            read.whole |= {name for name in names if given.design[name].dtype.kind == "i"}
        if is_table:
            require_block_columns(read, role)
            for name in inputs.reused([*names, *data]):
                read.notes.append(f"The table has no column for {name!r}, so the model's was used.")
        return read


def require_inputs(design: dict[str, Any], model: DesignModel, role: str) -> None:
    if set(design) != set(model.design_names):
        raise ValueError(
            f"{role} must give exactly the inputs in `space`, {quoted(model.design_names)}; it "
            f"has {quoted(design)}."
        )


def prepared_loss(loss: Any, binding: Binding) -> Loss:
    """The loss under the model's own names, with its `at` read and its functions given labels."""
    model = binding.model
    prepared: Any = as_loss(loss)
    if isinstance(prepared, Penalized):
        cost = in_users_terms(prepared.cost, model.categories, binding.whole)
        return replace(prepared, loss=prepared_loss(prepared.loss, binding), cost=cost)
    if isinstance(prepared, Custom):
        return replace(prepared, fn=in_users_terms(prepared.fn, model.categories, binding.whole))
    aliases = model.dag.aliases
    for field in ("var_names", "random_effects", "point") if aliases else ():
        if given := getattr(prepared, field, None):
            names = [aliases.get(name, name) for name in given]
            renamed = dict(zip(names, given.values(), strict=True)) if field == "point" else names
            prepared = replace(prepared, **{field: renamed})
    if point := getattr(prepared, "point", None):
        known = {name: own for name, own in point.items() if name in model.dag.shapes}
        lined_up = {
            n: aligned(model.dag, n, own, None, None, "`point`") for n, own in known.items()
        }
        prepared = replace(prepared, point={**point, **lined_up})
    at = getattr(prepared, "at", None)
    return prepared if at is None else replace(prepared, at=as_points(at, model, binding.data))
