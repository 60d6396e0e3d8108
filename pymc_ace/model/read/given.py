"""Read the values that users give for a model's inputs: line their runs up, and check them.

`role` names the argument in error messages, such as "`data`" or "the design".
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.arguments import warn_of
from pymc_ace.arrays import Array, Design
from pymc_ace.model.read.alignment import (
    LABELLED,
    aligned,
    is_in_default_order,
    order_of_runs,
    run_index,
)
from pymc_ace.model.read.inputs import Inputs


def by_label(
    inputs: Inputs, name: str, value: Any, role: str, run_labels: Sequence[Any] | None = None
) -> Any:
    """`value` in the order of the model's labels. Without `run_labels`, its runs stay as given."""
    return aligned(inputs.dag, name, value, inputs.runs.axes.get(name), run_labels, role)


def own_labels(inputs: Inputs, design: Mapping[str, Any]) -> pd.Index | None:
    """The labels that a user's design gives its runs, if it has any."""
    axes = inputs.runs.axes
    found = (run_index(inputs.dag, n, v, axes[n]) for n, v in design.items() if n in axes)
    return next((index for index in found if index is not None), None)


def paired(
    inputs: Inputs, values: Mapping[str, Any], own: pd.Index | None, role: str
) -> dict[str, Any]:
    """Those `values` whose runs have a design's `own` labels, as arrays in its order."""
    found = dict(values)
    for name in (name for name in values if name in inputs.runs.axes):
        index = run_index(inputs.dag, name, values[name], inputs.runs.axes[name])
        if own is None or index is None or len(index) != len(own) or not index.isin(own).all():
            continue
        if is_in_default_order(index) and not is_in_default_order(own):
            warn_of(
                [
                    f"The design's rows are shuffled, but {name!r} in {role} is numbered from 0, "
                    "so it was paired with them by position. Give it the design's index."
                ]
            )
        found[name] = by_label(inputs, name, values[name], role, list(own))
    return found


def model_order(inputs: Inputs, own: pd.Index | None, subject: str) -> list[int] | None:
    """The order that takes rows with their `own` labels to the model's. None if they stay."""
    if own is None or is_in_default_order(own):
        return None
    labels = inputs.run_labels(len(own))
    return None if labels is None else order_of_runs(own, labels, subject)


def in_model_order(
    inputs: Inputs, values: Mapping[str, Any], own: pd.Index | None, role: str
) -> dict[str, Any]:
    """Values that go with a design's rows, moved as its `own` labels move those rows."""
    moved = paired(inputs, values, own, role)
    order = model_order(inputs, own, f"The index of {role}")
    if not order:
        return moved
    for name in (name for name in values if name in inputs.runs.axes):
        is_plain = not isinstance(moved[name], LABELLED)
        if is_plain and np.shape(moved[name]) == inputs.shape(name, len(order)):
            moved[name] = np.take(moved[name], order, inputs.runs.axes[name])
    return moved


def count_runs(inputs: Inputs, design: Mapping[str, Any], role: str) -> int | None:
    """The number of runs that `design` has, if any of its arrays shows it."""
    lengths = {}
    for name in (name for name in design if name in inputs.runs.axes):
        shape = np.shape(by_label(inputs, name, design[name], role))
        if len(shape) == len(inputs.dag.shapes[name]):
            lengths[name] = shape[inputs.runs.axes[name]]
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The inputs in {role} differ in their number of runs: {lengths}. Give each one "
            "value for every run."
        )
    if 0 in lengths.values():
        raise ValueError(f"{next(iter(lengths))!r} in {role} has no runs. Give at least one.")
    return next(iter(lengths.values()), None)


def checked_design(inputs: Inputs, design: Mapping[str, Any], n_runs: int, role: str) -> Design:
    """As finite arrays of the model's shapes. Only a single number broadcasts."""
    return _checked(inputs, design, n_runs, role, by_run_label=True, broadcast=False)


def checked_data(inputs: Inputs, data: Mapping[str, Any], n_runs: int) -> Design:
    """The same for `data`, whose arrays broadcast too."""
    return _checked(inputs, data, n_runs, "`data`", by_run_label=True, broadcast=True)


def checked_points(inputs: Inputs, at: Mapping[str, Any], n_points: int) -> Design:
    """The same for the points to predict at, to which the runs' labels do not apply."""
    return _checked(inputs, at, n_points, "`at`", by_run_label=False, broadcast=False)


def _checked(
    inputs: Inputs,
    given: Mapping[str, Any],
    n_runs: int,
    role: str,
    *,
    by_run_label: bool,
    broadcast: bool,
) -> Design:
    inputs.dag.check_data_names(given, role)
    arrays = {}
    for name, value in given.items():
        run_labels = inputs.run_labels(n_runs) if by_run_label else None
        array = inputs.dag.numbers(name, by_label(inputs, name, value, role, run_labels), role)
        shape = inputs.shape(name, n_runs)
        if array.shape != shape:
            may_broadcast = broadcast or array.ndim == 0
            if not (may_broadcast and _broadcasts_to(array, shape)):
                raise ValueError(
                    f"{name!r} in {role} has shape {array.shape}, but the model needs {shape} "
                    f"for {n_runs} runs."
                )
            array = np.broadcast_to(array, shape).copy()
        if name in inputs.counts | inputs.indices and inputs.is_integer(name) and (array % 1).any():
            raise ValueError(
                f"{name!r} in {role} serves as a count or an index, so it must hold whole "
                "numbers. Round them. In a space, give it ace.Levels([...]) or ace.Integers(...)."
            )
        arrays[name] = array
    return arrays


def _broadcasts_to(array: Array, shape: tuple[int, ...]) -> bool:
    lengths = zip(array.shape[::-1], shape[::-1], strict=False)
    return array.ndim <= len(shape) and all(own in (1, wanted) for own, wanted in lengths)
