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
from pymc_ace.model.read.filled import filled_in
from pymc_ace.model.read.given import by_label, checked_data, checked_design, count_runs, paired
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
    is_designed_whole = runs.kept or runs.axes.keys().isdisjoint(model.design_names)
    if n_runs == 1 and is_designed_whole and not runs.resizable:
        return runs.count
    return n_runs


def with_own_data(model: DesignModel, data: Mapping[str, Any]) -> dict[str, Any]:
    """A model of one run holds the other data of any run."""
    own = {}
    if model.runs.count == 1:
        for name in model.inputs.needed:
            if name in model.runs.axes and name not in model.design_names:
                own[name] = model.dag.old_value(name)
    return own | dict(data)


def _coded(values: Any, categories: Categories, name: str) -> Any:
    """Where labels are numbers, such as ratings from 1 to 5, a number is a label and not a code."""
    subject = f"{name!r} in `outcomes`"
    numeric_labels = [as_number(label) for label in categories.labels]
    if np.isnan(numeric_labels).any():
        return categories.encoded(values, subject)
    code_of = dict(zip(numeric_labels, categories.numbers, strict=True))
    cells = as_cells(values)
    codes = []
    for cell in cells.flat:
        if as_number(cell) not in code_of:
            raise ValueError(f"{subject} holds {categories.unknown(cell)}. Use one of those.")
        codes.append(code_of[as_number(cell)])
    return np.reshape(codes, cells.shape)


def _in_order_given(
    model: DesignModel, values: Mapping[str, Any], run_labels: pd.Index | None, role: str
) -> dict[str, Any]:
    """Plain arrays, whose runs are in the order of the design's `run_labels`."""
    inputs = model.inputs
    values = paired(inputs, values, run_labels, role)
    return {name: by_label(inputs, name, value, role) for name, value in values.items()}


def _outcomes(
    model: DesignModel, outcomes: Mapping[str, Any], n_runs: int, run_labels: pd.Index | None
) -> Design:
    names = {model.dag.shown(name): name for name in model.responses}
    if set(outcomes) != set(names):
        raise ValueError(
            f"`outcomes` must give the values of {quoted(names)}, and no others; it has "
            f"{quoted(outcomes)}."
        )
    found = {}
    for shown, name in names.items():
        ordered = _in_order_given(model, {name: outcomes[shown]}, run_labels, "`outcomes`")
        found[name] = _checked_outcome(model, name, ordered[name], n_runs)
    return found


def _checked_outcome(model: DesignModel, name: str, given: Any, n_runs: int) -> Array:
    """One response's values, as numbers in the model's shape."""
    dag = model.dag
    shown = dag.shown(name)
    if name in dag.outcomes:
        given = _coded(given, dag.outcomes[name], shown)
    values = finite_array(given, shown, "`outcomes`")
    shape = model.inputs.shape(name, n_runs)
    if n_runs == 1 and values.squeeze().shape == np.zeros(shape).squeeze().shape:
        values = values.reshape(shape)  # one run needs no axis of runs
    if values.shape != shape:
        runs = "1 run" if n_runs == 1 else f"{n_runs} runs"
        raise ValueError(
            f"{shown!r} in `outcomes` has shape {values.shape}, but the design has {runs}, so it "
            f"needs {shape}. Give an outcome for each run."
        )
    if dag.is_discrete(name) and (values % 1).any():
        raise ValueError(
            f"{shown!r} in `outcomes` is {values[values % 1 > 0][0]:g}, which is impossible: "
            "it takes whole numbers only."
        )
    return values


def read_batch(
    model: DesignModel,
    design: dict[str, Any],
    outcomes: dict[str, Any],
    data: dict[str, Any],
    run_labels: pd.Index | None,
) -> Batch:
    """The arguments of `observe`. What `design` leaves out is taken from the session's `data`."""
    inputs = model.inputs
    role = "`design`"
    model.dag.check_data_names(design, role)
    if lacking := [name for name in model.design_names if name not in design]:
        raise ValueError(f"{role} lacks {quoted(lacking)}. Give the settings that were run.")
    if unused := [name for name in design if name not in inputs.needed]:
        raise ValueError(f"The runs do not depend on {quoted(unused)} in {role}. Leave it out.")
    design = _in_order_given(model, design, run_labels, role)
    measured = {name: outcomes[name] for name in model.responses if name in outcomes}
    n_runs = count_runs(inputs, design, role) or count_runs(inputs, measured, "`outcomes`")
    n_runs = n_runs or batch_size(model, 1)
    check_run_count(n_runs)
    others = {name: values for name, values in data.items() if name not in design}
    given = checked_design(inputs, design, n_runs, role) | checked_data(inputs, others, n_runs)
    held = filled_in(inputs, given, n_runs).values
    settings = {name: held[name][..., 0] for name in (*model.design_names, *inputs.needed)}
    return Batch(n_runs, settings | _outcomes(model, outcomes, n_runs, run_labels))


def as_table(
    model: DesignModel, batches: Sequence[Batch], example: Batch, in_labels: bool
) -> pd.DataFrame:
    """A row for each run. The `example` gives the columns where there are no batches yet."""
    dag = model.dag
    axes = model.runs.axes if has_runs(model) else {}
    whole = {*filter(dag.is_discrete, model.responses), *model.inputs.counts, *model.inputs.indices}
    table: dict[str, Array] = {}
    categories: dict[str, Categories] = {}

    def n_rows(batch: Batch) -> int:
        return batch.n_runs if axes else 1

    def rows_of(batch: Batch, name: str) -> Array:
        values = batch.values[name]
        if name in axes:
            return np.moveaxis(values, axes[name], 0)
        return np.broadcast_to(values, (n_rows(batch), *values.shape))

    always_shown = {*axes, *model.design_names, *model.responses}
    labelled = dag.categories | dag.outcomes if in_labels else {}
    for name in example.values:
        rows = np.concatenate([rows_of(batch, name) for batch in (example, *batches)])
        if name not in always_shown and (rows == rows[0]).all():
            continue
        if name in whole and not (rows % 1).any():
            rows = rows.astype(int)
        headers = add_columns(table, dag, name, axes.get(name), rows)
        if labelled.get(name):
            categories |= dict.fromkeys(headers, labelled[name])
    without_example = pd.DataFrame(table).iloc[n_rows(example) :]
    frame = without_example.reset_index(drop=True).rename_axis("run")
    return Sheet(frame, {}, (), categories=categories).labelled()
