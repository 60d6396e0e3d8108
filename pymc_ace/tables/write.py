"""Lay a design out as a run sheet."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pymc_ace.arrays import Array, Design
from pymc_ace.categories import Categories
from pymc_ace.model.binding import Binding
from pymc_ace.model.experiment import Experiment
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.structure.independence import reached_runs
from pymc_ace.tables.blocks import block_header, built_in_blocks, grouped, single_owner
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
    plain = [x.item() if isinstance(x, np.number) else x for x in labels]
    return pd.Index(
        [x if isinstance(x, int | float) else str(x) for x in plain], name=runs.dim or "run"
    )


def _other_inputs(binding: Binding, is_whole: bool) -> Design:
    """The per-run data outside the design: all, or those that a reader of the sheet needs."""
    model, axes, others = binding.model, binding.model.runs.axes, {}
    for name in binding.dag.data:
        if name in model.inputs.needed and name in axes and name not in model.design_names:
            values = binding.base.values[name][..., 0]
            uniform = (values == values.take([0], axes[name])).all()
            whole = name in model.inputs.indices | model.inputs.counts and not (values % 1).any()
            if is_whole or not (uniform and (name in binding.data or name in model.inputs.counts)):
                others[name] = values.astype(int) if whole else values
    return others


def structure_of_runs(binding: Binding, experiment: Experiment) -> tuple[Design, bool]:
    """The entry of each block-level input that each run uses, and whether settings carry over."""
    axes, owners, carries_over = binding.model.runs.axes, {}, False
    for name in binding.model.design_names:
        if binding.dag.shapes[name] and not (experiment.by_run and name in axes):
            reached = reached_runs(experiment, binding.examples, name)
            if name in axes:
                elsewhere = ~np.eye(binding.n_runs, dtype=bool)
                carries_over |= reached is None or bool((reached & elsewhere).any())
            elif (owner := single_owner(reached)) is not None and (owner >= 0).all():
                owners[name] = owner
    return owners, carries_over


def add_columns(
    table: dict[str, Array], dag: DAG, name: str, axis: int | None, rows: Array
) -> tuple[str, ...]:
    """Put a variable's `rows`, which came from its `axis`, in the table. Returns the headers."""
    headers = tuple(
        next((header for header in options if header not in table), options[-1])
        for options in column_spellings(dag, name, axis)
    )
    table |= zip(headers, rows.reshape(len(rows), -1).T.copy(), strict=True)
    return headers


def sheet_maker(
    binding: Binding, experiment: Experiment, fixed: int, in_labels: bool
) -> Callable[[Design], Sheet]:
    """Besides the design, a sheet shows each run's block and its other inputs."""
    model, n, axes = binding.model, binding.n_runs, binding.model.runs.axes
    others = _other_inputs(binding, in_labels or model.inputs.dates is not None)
    owners, order_matters = structure_of_runs(binding, experiment)
    shown = [v for name, v in others.items() if name in model.inputs.indices and v.ndim == 1]
    built_in = built_in_blocks(model, n)
    blocks = grouped([*shown, built_in, *owners.values()], n)
    extra = {}
    if (
        1 < n == built_in.max() + 1 or model.kept
    ):  # each run has its own place in the model, such as its time
        order_matters = True
    elif grouped(shown, n).max() < blocks.max() < n - 1:
        extra[block_header(model)] = built_in if built_in.any() else blocks

    def make(design: Design) -> Sheet:
        table: dict[str, Array] = {}
        inputs = {}
        categories: dict[str, Categories] = {}
        for name, values in (design | others).items():
            axis = axes.get(name)
            if axis is not None:
                rows = np.moveaxis(values, axis, 0)
            elif name in owners:
                rows, axis = values[owners[name]], 0
            else:
                rows = np.broadcast_to(values, (n, *values.shape))
            headers = add_columns(table, binding.dag, name, axis, rows)
            if name in design:
                inputs[name] = headers
            if in_labels and name in binding.dag.categories:
                categories |= dict.fromkeys(headers, binding.dag.categories[name])
        frame = pd.DataFrame(table | extra, index=run_labels(binding))
        return Sheet(frame, inputs, tuple(blocks.tolist()), fixed, order_matters, categories)

    return make
