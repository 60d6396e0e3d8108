"""Lay a design out as a run sheet."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_ace.arrays import Array, Design
from pymc_ace.categories import Categories
from pymc_ace.model.binding import Binding
from pymc_ace.model.experiment import Experiment
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.structure.independence import reached_runs
from pymc_ace.tables.blocks import block_header, built_in_blocks, entry_of_each_run, number_blocks
from pymc_ace.tables.headers import column_spellings
from pymc_ace.tables.sheet import Sheet


def run_labels(binding: Binding) -> pd.Index:
    """The new runs' dates or labels, or else their numbers."""
    runs = binding.model.runs
    labels = binding.model.inputs.run_labels(binding.n_runs)
    if isinstance(labels, pd.DatetimeIndex):
        return labels.rename(runs.dim)
    if labels is None:
        labels = range(binding.n_runs)
    return pd.Index([_number_or_text(label) for label in labels], name=runs.dim or "run")


def _number_or_text(label: Any) -> int | float | str:
    if isinstance(label, np.number):
        label = label.item()
    return label if isinstance(label, int | float) else str(label)


def _other_inputs(binding: Binding, *, show_all: bool) -> Design:
    """The per-run data outside the design: all, or those that a reader of the sheet needs."""
    model = binding.model
    inputs = model.inputs
    axes = model.runs.axes
    others = {}
    for name in binding.dag.data:
        if name not in inputs.needed or name not in axes or name in model.design_names:
            continue
        values = binding.base.values[name][..., 0]
        is_constant = (values == values.take([0], axes[name])).all()
        goes_without_saying = is_constant and (name in binding.data or name in inputs.counts)
        if goes_without_saying and not show_all:
            continue
        if name in inputs.indices | inputs.counts and not (values % 1).any():
            values = values.astype(int)
        others[name] = values
    return others


class RunStructure(NamedTuple):
    """How the design's inputs reach the runs."""

    entries: Design  # for each input that is set once per block, the entry that each run uses
    carries_over: bool  # whether one run's settings affect another run


def structure_of_runs(binding: Binding, experiment: Experiment) -> RunStructure:
    """Found by moving each entry of each design input, and seeing which runs change."""
    entries = {}
    carries_over = False
    for name in binding.model.design_names:
        is_per_run = name in binding.model.runs.axes
        if not binding.dag.shapes[name] or (experiment.by_run and is_per_run):
            continue
        reached = reached_runs(experiment, binding.examples, name)  # (entries, runs)
        if is_per_run:
            other_runs = ~np.eye(binding.n_runs, dtype=bool)
            carries_over |= reached is None or bool((reached & other_runs).any())
        else:
            entry_of_run = entry_of_each_run(reached)
            if entry_of_run is not None and (entry_of_run >= 0).all():
                entries[name] = entry_of_run
    return RunStructure(entries, carries_over)


def add_columns(
    table: dict[str, Array], dag: DAG, name: str, axis: int | None, rows: Array
) -> tuple[str, ...]:
    """Put a variable's `rows`, which came from its `axis`, in the table. Returns the headers."""
    headers = []
    for spellings in column_spellings(dag, name, axis):
        free = [header for header in spellings if header not in table]
        headers.append(free[0] if free else spellings[-1])
    columns = rows.reshape(len(rows), -1).T.copy()
    table.update(zip(headers, columns, strict=True))
    return tuple(headers)


class _Blocking(NamedTuple):
    blocks: Array  # a number for each run
    column: dict[str, Array]  # empty, unless the sheet would not show the blocks without it
    order_matters: bool


def _blocking(binding: Binding, others: Design, structure: RunStructure) -> _Blocking:
    """Runs share a block if they share every group index and every block-level setting."""
    model = binding.model
    n_runs = binding.n_runs
    shown_indices = [
        values
        for name, values in others.items()
        if name in model.inputs.indices and values.ndim == 1
    ]
    built_in = built_in_blocks(model, n_runs)
    blocks = number_blocks([*shown_indices, built_in, *structure.entries.values()], n_runs)

    each_has_own_place = n_runs > 1 and built_in.max() + 1 == n_runs  # such as its time
    if each_has_own_place or model.kept:
        return _Blocking(blocks, column={}, order_matters=True)
    column = {}
    n_blocks = blocks.max() + 1
    n_shown = number_blocks(shown_indices, n_runs).max() + 1
    if n_shown < n_blocks < n_runs:
        column[block_header(model)] = built_in if built_in.any() else blocks
    return _Blocking(blocks, column, order_matters=structure.carries_over)


def sheet_maker(
    binding: Binding, experiment: Experiment, fixed: int, in_labels: bool
) -> Callable[[Design], Sheet]:
    """A function from a design to its sheet, which also shows the blocks and the other inputs.

    The first `fixed` runs were given by the user. With `in_labels`, the sheet shows categories by
    their labels and not by their indices.
    """
    model = binding.model
    dag = binding.dag
    others = _other_inputs(binding, show_all=in_labels or model.inputs.dates is not None)
    structure = structure_of_runs(binding, experiment)
    blocking = _blocking(binding, others, structure)

    def by_run(name: str, values: Array) -> tuple[int | None, Array]:
        """The input's axis that runs down the table, and its values with a row for each run."""
        if name in model.runs.axes:
            axis = model.runs.axes[name]
            return axis, np.moveaxis(values, axis, 0)
        if name in structure.entries:
            return 0, values[structure.entries[name]]
        return None, np.broadcast_to(values, (binding.n_runs, *values.shape))

    def make(design: Design) -> Sheet:
        table: dict[str, Array] = {}
        inputs = {}
        categories: dict[str, Categories] = {}
        for name, values in (design | others).items():
            axis, rows = by_run(name, values)
            headers = add_columns(table, dag, name, axis, rows)
            if name in design:
                inputs[name] = headers
            if in_labels and name in dag.categories:
                categories |= dict.fromkeys(headers, dag.categories[name])
        return Sheet(
            table=pd.DataFrame(table | blocking.column, index=run_labels(binding)),
            inputs=inputs,
            blocks=tuple(blocking.blocks.tolist()),
            fixed=fixed,
            order_matters=blocking.order_matters,
            categories=categories,
        )

    return make
