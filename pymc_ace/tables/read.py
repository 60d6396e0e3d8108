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
from pymc_ace.model.read.filled import from_dates
from pymc_ace.model.read.given import checked_data, model_order
from pymc_ace.model.structure.independence import reached_runs
from pymc_ace.tables.blocks import entry_of_each_run, in_built_in_order, in_run_order
from pymc_ace.tables.cells import read_block_input, read_runs
from pymc_ace.tables.headers import cleaned, column_spellings, flat, inputs_in


def planned_data(model: DesignModel, data: dict[str, Any], n_runs: int) -> Design:
    """The per-run data outside the design: those given, or else the model's own if they fit."""
    names = [
        name
        for name in model.inputs.needed
        if name in model.runs.axes and name not in model.design_names
    ]
    planned = {}
    if n_runs == model.runs.count:
        planned = {name: model.dag.old_value(name) for name in names}
    dated = from_dates(model.inputs, data, n_runs)
    planned |= {name: dated[name] for name in names if name in dated}
    given = {name: data[name] for name in names if name in data}
    return planned | checked_data(model.inputs, given, n_runs)


def _find_entries(
    model: DesignModel, data: dict[str, Any], read: Design, name: str, values: Array
) -> Array | None:
    """The entry of the block-level input `name` that each row belongs to.

    Each entry is moved between the extremes of the table's `values` (rows, columns), to see which
    runs change with it. `read` holds the inputs that have been read so far.
    """
    shapes = model.dag.shapes
    n_runs = len(values)
    lowest = values.min(0)
    highest = values.max(0)
    if np.array_equal(lowest, highest):  # all rows agree, so any entry will do
        return np.zeros(n_runs, int)

    placeholders = {
        other: np.ones(shapes[other])
        for other in model.design_names
        if other not in model.runs.axes
    }
    examples = []
    for extreme in (lowest, highest):
        entries = np.broadcast_to(extreme.reshape(shapes[name][1:]), shapes[name])
        examples.append(placeholders | read | {name: np.array(entries)})
    other_data = {other: value for other, value in data.items() if other not in read}
    binding = Binding(model, n_runs, checked_data(model.inputs, other_data, n_runs), examples)
    return entry_of_each_run(reached_runs(binding.experiment(), examples, name))


def read_inputs(
    frame: pd.DataFrame, model: DesignModel, names: Sequence[str], data: dict[str, Any], role: str
) -> Design:
    """A cleaned table's rows, as the inputs `names`."""
    axes = model.runs.axes
    frame = in_built_in_order(frame, model, role)
    read = read_runs(frame, model.dag, {name: axes[name] for name in names if name in axes}, role)
    for name in names:
        if name not in axes:
            find_entries = partial(_find_entries, model, data, read, name)
            read[name], _ = read_block_input(frame, model.dag, name, find_entries, role)
    return read


def row_labels(frame: pd.DataFrame, model: DesignModel) -> pd.Index:
    """A sheet that was read from a file has its labels in a column."""
    table = flat(frame)
    if model.runs.dim in table:
        return pd.Index(table[model.runs.dim])
    return frame.index


def in_order_of_labels(frame: pd.DataFrame, model: DesignModel, role: str) -> pd.DataFrame:
    """A sheet that was sorted, with its rows back in the order of their dates or labels."""
    order = model_order(model.inputs, row_labels(frame, model), f"The table in {role}")
    return frame if order is None else frame.iloc[order]


def read_start(frame: pd.DataFrame, model: DesignModel, data: dict[str, Any], role: str) -> Design:
    """The design that a search starts from."""
    frame = in_order_of_labels(frame, model, role)
    if len(frame):
        planned = planned_data(model, data, len(frame))
        frame = in_run_order(frame, model, planned, role, strict=False)
    return read_inputs(frame, model, model.design_names, data, role)


def read_points(frame: pd.DataFrame, model: DesignModel, data: dict[str, Any]) -> Design:
    """The settings that a loss predicts at."""
    frame = cleaned(frame, model.dag)
    names = inputs_in(frame, model.dag, data)
    optional = model.inputs.counts | model.inputs.indices
    names += [name for name in model.design_names if name not in {*names, *optional}]
    return read_inputs(frame, model, names, data, "`at`")


def _missing_column(model: DesignModel, name: str, row_axis: int, role: str) -> ValueError:
    headers = quoted(spellings[0] for spellings in column_spellings(model.dag, name, row_axis))
    return ValueError(
        f"The table in {role} lacks the column {headers}, which the model needs in every row. Add "
        f"it, or pass {name!r} in `data=`."
    )


def require_columns(model: DesignModel, names: list[str], data: Any, role: str) -> None:
    """A forgotten column must not fall back on the model's placeholder."""
    inputs = model.inputs
    supplied = {*names, *data, *inputs.dated}
    if not model.dag.is_frame:
        supplied |= inputs.counts | inputs.indices  # these have defaults
    for name in inputs.needed:
        if name in model.runs.axes and name not in supplied:
            raise _missing_column(model, name, model.runs.axes[name], role)


def require_block_columns(binding: Binding, role: str) -> None:
    """The same for a factor that is set once per block, if the model holds only a constant."""
    model = binding.model
    dag = binding.dag
    [design] = binding.examples
    direct = dag.parents(dag.graphs[name] for name in model.responses)
    settled = {*design, *binding.data, *model.runs.axes}
    for name in dag.data:
        if name not in direct or name in settled:
            continue
        if _is_placeholder(dag.old_value(name)) and _is_set_per_block(binding, name):
            raise _missing_column(model, name, 0, role)


def _is_placeholder(held: Array) -> bool:
    """Whether it has several entries of floats, which are all the same."""
    if held.dtype.kind != "f" or not held.ndim or len(held) < 2:
        return False
    return not (held != held[0]).any()


def _is_set_per_block(binding: Binding, name: str) -> bool:
    """Whether each run depends on one entry of the input, and some but not all runs share one."""
    [design] = binding.examples
    held = binding.dag.old_value(name)
    trials = [design | {name: held + shift} for shift in (0, 0.01)]
    with np.errstate(all="ignore"):
        experiment = Binding(binding.model, binding.n_runs, binding.data, [design]).experiment()
        entries = entry_of_each_run(reached_runs(experiment, trials, name))
    if entries is None or (entries < 0).any():
        return False
    return 1 < len(set(entries)) < len(entries)


def read_fixed(
    frame: pd.DataFrame, model: DesignModel, data: Design, n_runs: int, examples: Sequence[Design]
) -> Design:
    """The first runs of an experiment of `n_runs`. A fixed run also fixes its block's settings."""
    role = "`fixed`"
    axes = model.runs.axes
    frame = in_order_of_labels(frame, model, role)
    frame = in_built_in_order(frame, model, role, first_of=n_runs)
    frame = in_run_order(frame, model, planned_data(model, data, n_runs), role, strict=True)
    run_axes = {name: axes[name] for name in model.design_names if name in axes}
    design = read_runs(frame, model.dag, run_axes, role)

    def find_entries(name: str, values: Array) -> Array | None:
        experiment = Binding(model, n_runs, data, examples).experiment()
        entries = entry_of_each_run(reached_runs(experiment, examples, name))
        return None if entries is None else entries[: len(values)]

    for name in model.design_names:
        if name in axes:
            continue
        entries, given = read_block_input(frame, model.dag, name, partial(find_entries, name), role)
        if not np.array_equal(given, np.arange(len(given))):
            raise ValueError(
                f"The runs in `fixed` use the entries {given.tolist()} of {name!r}, but only its "
                "first entries can be fixed. Number the blocks so that those come first."
            )
        design[name] = entries[: len(given)] if entries.ndim else entries
    return design
