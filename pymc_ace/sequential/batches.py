"""The batches that users report, and the table of them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.arrays import Array, Design
from pymc_ace.categories import Categories, as_cells, as_number
from pymc_ace.errors import quoted
from pymc_ace.model.design_model import DesignModel, check_run_count
from pymc_ace.model.read.dag import finite_array
from pymc_ace.sequential.record import Batch
from pymc_ace.sequential.suitability import has_runs
from pymc_ace.tables.sheet import Sheet
from pymc_ace.tables.write import add_columns


def batch_size(model: DesignModel, n_runs: int) -> int:
    """A model that comes in one size only, such as a split among arms, is run whole."""
    runs = model.runs
    if not has_runs(model):
        if n_runs > 1:
            raise ValueError(
                f"{quoted(model.responses)} has no axis of runs, so the model makes one run at a "
                "time. For batches, give it and its pm.Data a first axis of runs."
            )
        return runs.count
    is_whole = runs.kept or runs.axes.keys().isdisjoint(model.design_names)
    return runs.count if n_runs == 1 and is_whole and not runs.resizable else n_runs


def with_own_data(model: DesignModel, data: Mapping[str, Any]) -> dict[str, Any]:
    """A model of one run holds the other data of any run."""
    per_run = model.runs.axes.keys() - set(model.design_names) if model.runs.count == 1 else ()
    return {n: model.dag.old_value(n) for n in model.inputs.needed if n in per_run} | dict(data)


def _coded(values: Any, own: Categories, name: str) -> Any:
    """Where labels are numbers, such as ratings from 1 to 5, a number is a label and not a code."""
    subject, numeric = (
        f"{name!r} in `outcomes`",
        dict(zip(map(as_number, own.labels), own.numbers, strict=True)),
    )
    if np.isnan(list(numeric)).any():
        return own.encoded(values, subject)
    cells = as_cells(values)
    for cell in (cell for cell in cells.flat if as_number(cell) not in numeric):
        raise ValueError(f"{subject} holds {own.unknown(cell)}. Use one of those.")
    return np.reshape([numeric[as_number(cell)] for cell in cells.flat], cells.shape)


def _in_order_given(
    model: DesignModel, values: Mapping[str, Any], own: pd.Index | None, role: str
) -> dict[str, Any]:
    """Plain arrays, whose runs are in the order of the design's `own` labels."""
    inputs = model.inputs
    paired = inputs.paired(values, own, role)
    return {name: inputs.by_label(name, value, role) for name, value in paired.items()}


def _outcomes(
    model: DesignModel, outcomes: Mapping[str, Any], n_runs: int, own: pd.Index | None
) -> Design:
    dag, found = model.dag, {}
    names = {dag.shown(name): name for name in model.responses}
    if set(outcomes) != set(names):
        raise ValueError(
            f"`outcomes` must give the values of {quoted(names)}, and no others; it has "
            f"{quoted(outcomes)}."
        )
    for shown, name in names.items():
        shape = model.inputs.shape(name, n_runs)
        given = _in_order_given(model, {name: outcomes[shown]}, own, "`outcomes`")[name]
        given = _coded(given, dag.outcomes[name], shown) if name in dag.outcomes else given
        values = finite_array(given, shown, "`outcomes`")
        if n_runs == 1 and values.squeeze().shape == np.zeros(shape).squeeze().shape:
            values = values.reshape(shape)
        if values.shape != shape:
            raise ValueError(
                f"{shown!r} in `outcomes` has shape {values.shape}, but the design has {n_runs} "
                f"run{'s' * (n_runs > 1)}, so it needs {shape}. Give an outcome for each run."
            )
        if dag.is_discrete(name) and (values % 1).any():
            raise ValueError(
                f"{shown!r} in `outcomes` is {values[values % 1 > 0][0]:g}, which is impossible: "
                "it takes whole numbers only."
            )
        found[name] = values
    return found


def read_batch(
    model: DesignModel,
    design: dict[str, Any],
    outcomes: dict[str, Any],
    data: dict[str, Any],
    own: pd.Index | None,
) -> Batch:
    """What `design` leaves out is taken from the session's `data`. `own` labels its runs."""
    inputs, role = model.inputs, "`design`"
    model.dag.check_data_names(design, role)
    if lacking := [name for name in model.design_names if name not in design]:
        raise ValueError(f"{role} lacks {quoted(lacking)}. Give the settings that were run.")
    if unused := [name for name in design if name not in inputs.needed]:
        raise ValueError(f"The runs do not depend on {quoted(unused)} in {role}. Leave it out.")
    design = _in_order_given(model, design, own, role)
    measured = {name: outcomes[name] for name in model.responses if name in outcomes}
    n_runs = inputs.count_runs(design, role) or inputs.count_runs(measured, "`outcomes`")
    check_run_count(n_runs := n_runs or batch_size(model, 1))
    others = {name: values for name, values in data.items() if name not in design}
    given = inputs.checked(design, n_runs, role) | inputs.checked(others, n_runs, "`data`")
    held = inputs.conditions(given, n_runs).values
    settings = {name: held[name][..., 0] for name in (*model.design_names, *inputs.needed)}
    return Batch(n_runs, settings | _outcomes(model, outcomes, n_runs, own))


def as_table(
    model: DesignModel, batches: Sequence[Batch], empty: Batch, in_labels: bool
) -> pd.DataFrame:
    """A row for each run. `empty` lends the columns to a table without any."""
    dag, axes = model.dag, model.runs.axes if has_runs(model) else {}
    whole = {*filter(dag.is_discrete, model.responses), *model.inputs.counts, *model.inputs.indices}
    table: dict[str, Array] = {}
    categories: dict[str, Categories] = {}

    def rows_of(batch: Batch, name: str) -> Array:
        values = batch.values[name]
        if name in axes:
            return np.moveaxis(values, axes[name], 0)
        return np.broadcast_to(values, (batch.n_runs if axes else 1, *values.shape))

    for name in empty.values:
        rows = np.concatenate([rows_of(batch, name) for batch in (empty, *batches)])
        is_held = (rows == rows[0]).all() and name not in {*model.design_names, *model.responses}
        if name in axes or not is_held:
            rows = rows.astype(int) if name in whole and not (rows % 1).any() else rows
            headers = add_columns(table, dag, name, axes.get(name), rows)
            if own := (dag.categories | dag.outcomes).get(name) if in_labels else None:
                categories |= dict.fromkeys(headers, own)
    frame = (
        pd.DataFrame(table)
        .iloc[empty.n_runs if axes else 1 :]
        .reset_index(drop=True)
        .rename_axis("run")
    )
    return Sheet(frame, {}, (), categories=categories).labelled()
