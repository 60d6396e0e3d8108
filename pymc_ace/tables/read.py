"""Read a design from a table: find its inputs, order its rows, then parse its cells."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.arrays import Array, Design
from pymc_ace.errors import quoted
from pymc_ace.model.binding import Binding
from pymc_ace.model.design_model import DesignModel
from pymc_ace.model.read.alignment import is_in_default_order, order_of_runs
from pymc_ace.model.structure.independence import reached_runs
from pymc_ace.tables.blocks import in_built_in_order, in_run_order, single_owner
from pymc_ace.tables.cells import read_runs, read_shared
from pymc_ace.tables.headers import cleaned, column_spellings, flat, inputs_in


def planned_data(model: DesignModel, data: dict[str, Any], n_runs: int) -> Design:
    """The per-run data outside the design: those given, or else the model's own if they fit."""
    names = [n for n in model.inputs.needed if n in model.runs.axes and n not in model.design_names]
    held = {name: model.dag.old_value(name) for name in names if n_runs == model.runs.count}
    dated = model.inputs.from_dates(data, n_runs)
    held |= {name: dated[name] for name in names if name in dated}
    given = {name: data[name] for name in names if name in data}
    return held | model.inputs.checked(given, n_runs, "`data`")


def _owners(
    model: DesignModel, count: int, data: dict[str, Any], read: Design, name: str, values: Array
) -> Array | None:
    """Find the rows' blocks by moving each entry of `name` between the table's own extremes."""
    dag = model.dag
    shape = dag.shapes[name]
    ends = [np.broadcast_to(v.reshape(shape[1:]), shape) for v in (values.min(0), values.max(0))]
    if np.array_equal(ends[0], ends[1]):
        return np.zeros(count, int)
    unread = {n: np.ones(dag.shapes[n]) for n in model.design_names if n not in model.runs.axes}
    others = model.inputs.checked({n: v for n, v in data.items() if n not in read}, count, "`data`")
    examples = [unread | read | {name: np.array(end)} for end in ends]
    binding = Binding(model, count, others, examples)
    return single_owner(reached_runs(binding.experiment(), examples, name))


def read_inputs(
    frame: pd.DataFrame, model: DesignModel, names: Sequence[str], data: dict[str, Any], role: str
) -> Design:
    """A cleaned table's rows, as the inputs `names`."""
    dag, axes = model.dag, model.runs.axes
    frame = in_built_in_order(frame, model, role)
    read = read_runs(frame, dag, {n: axes[n] for n in names if n in axes}, role)
    for name in (name for name in names if name not in axes):
        owners = partial(_owners, model, len(frame), data, read, name)
        read[name] = read_shared(frame, dag, name, owners, role)[0]
    return read


def row_labels(frame: pd.DataFrame, model: DesignModel) -> pd.Index:
    """A sheet that was read from a file has its labels in a column."""
    table = flat(frame)
    return pd.Index(table[model.runs.dim]) if model.runs.dim in table else frame.index


def in_order_of_labels(frame: pd.DataFrame, model: DesignModel, role: str) -> pd.DataFrame:
    """A sheet that was sorted, with its rows back in the order of their dates or labels."""
    own = row_labels(frame, model)
    if is_in_default_order(own) or (labels := model.inputs.run_labels(len(frame))) is None:
        return frame
    order = order_of_runs(own, labels, f"The table in {role}")
    return frame if order is None else frame.iloc[order]


def read_start(frame: pd.DataFrame, model: DesignModel, data: dict[str, Any]) -> Design:
    frame = in_order_of_labels(frame, model, "`start`")
    if len(frame):
        frame = in_run_order(frame, model, planned_data(model, data, len(frame)), "`start`", False)
    return read_inputs(frame, model, model.design_names, data, "`start`")


def read_points(frame: pd.DataFrame, model: DesignModel, data: dict[str, Any]) -> Design:
    """The settings that a loss predicts at."""
    frame = cleaned(frame, model.dag)
    names = inputs_in(frame, model.dag, data)
    optional = model.inputs.counts | model.inputs.indices
    names += [name for name in model.design_names if name not in {*names, *optional}]
    return read_inputs(frame, model, names, data, "`at`")


def _lacks(model: DesignModel, name: str, row_axis: int, role: str) -> ValueError:
    headers = quoted(h[0] for h in column_spellings(model.dag, name, row_axis))
    return ValueError(
        f"The table in {role} lacks the column {headers}, which the model needs in every row. Add "
        f"it, or pass {name!r} in `data=`."
    )


def require_columns(model: DesignModel, names: list[str], data: Any, role: str) -> None:
    """A forgotten column must not fall back on the model's placeholder."""
    inputs = model.inputs
    for name in inputs.needed:
        optional = set() if model.dag.is_frame else inputs.counts | inputs.indices
        supplied = name in {*names, *data, *optional, *inputs.dated}
        if name in model.runs.axes and not supplied:
            raise _lacks(model, name, model.runs.axes[name], role)


def require_block_columns(binding: Binding, role: str) -> None:
    """Nor must a factor that is set once per block, if all that the model holds is a constant."""
    model, dag = binding.model, binding.dag
    [design] = binding.examples
    direct = dag.parents(dag.graphs[name] for name in model.responses)
    for name in (name for name in dag.data if name in direct):
        held = dag.old_value(name)
        if name in {*design, *binding.data, *model.runs.axes} or held.dtype.kind != "f":
            continue
        if not held.ndim or len(held) < 2 or (held != held[0]).any():
            continue
        trials = [design | {name: held + shift} for shift in (0, 0.01)]
        with np.errstate(all="ignore"):
            owner = single_owner(
                reached_runs(
                    Binding(model, binding.n_runs, binding.data, [design]).experiment(),
                    trials,
                    name,
                )
            )
        if owner is not None and (owner >= 0).all() and 1 < len(set(owner)) < len(owner):
            raise _lacks(model, name, 0, role)


def read_fixed(
    frame: pd.DataFrame, model: DesignModel, data: Design, n_runs: int, examples: Sequence[Design]
) -> Design:
    """A fixed run also fixes the settings of its block."""
    dag, axes, names = model.dag, model.runs.axes, model.design_names
    frame = in_order_of_labels(frame, model, "`fixed`")
    frame = in_built_in_order(frame, model, "`fixed`", first_of=n_runs)
    frame = in_run_order(frame, model, planned_data(model, data, n_runs), "`fixed`", strict=True)
    design = read_runs(frame, dag, {n: axes[n] for n in names if n in axes}, "`fixed`")

    def owners(name: str, values: Array) -> Array | None:
        experiment = Binding(model, n_runs, data, examples).experiment()
        owner = single_owner(reached_runs(experiment, examples, name))
        return None if owner is None else owner[: len(values)]

    for name in (name for name in names if name not in axes):
        entries, given = read_shared(frame, dag, name, partial(owners, name), "`fixed`")
        if not np.array_equal(given, np.arange(len(given))):
            raise ValueError(
                f"The runs in `fixed` use the entries {given.tolist()} of {name!r}, but only its "
                "first entries can be fixed. Number the blocks so that those come first."
            )
        design[name] = entries[: len(given)] if entries.ndim else entries
    return design
