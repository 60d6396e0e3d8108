"""The settings at which a loss predicts, and over which it averages."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_ace.arrays import Array, Design, as_rows
from pymc_ace.model.experiment import Conditions
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.read.runs import Runs

_MOST_LISTED = 8  # values of one input, and columns of one matrix, in a sentence


@dataclass(frozen=True)
class Points:
    """The runs of all the `designs`. They were listed by the user, or else `fill_a_space`."""

    designs: Sequence[Design]
    fill_a_space: bool = False


def may_be_invalid(at: Points | None) -> bool:
    """Points that fill a space, as the default ones do, may fall where the model is invalid."""
    return at is None or at.fill_a_space


def _spread(dag: DAG, name: str, values: Array) -> str:
    distinct = np.unique(values)
    if len(distinct) > _MOST_LISTED:
        return f"from {distinct[0]:.3g} to {distinct[-1]:.3g}"
    if name in dag.categories:
        return "at " + ", ".join(map(repr, dag.categories[name].decoded(distinct).tolist()))
    return "at " + ", ".join(f"{value:g}" for value in distinct)


def describe_points(
    dag: DAG, runs: Runs, names: Collection[str], settings: Sequence[Conditions], is_default: bool
) -> str:
    parts = []
    for name in names:
        axis = runs.axes.get(name, -1)
        rows = np.vstack([as_rows(conditions.values[name], axis) for conditions in settings])
        if 1 < rows.shape[1] <= _MOST_LISTED:
            labels = (
                dag.labels(name, 1 - axis) if axis >= 0 and len(dag.shapes[name]) == 2 else None
            )
            for label, own in zip(labels or range(rows.shape[1]), rows.T, strict=False):
                parts.append(f"{name}[{label}] {_spread(dag, name, own)}")
        else:
            parts.append(f"{name} {_spread(dag, name, rows)}")
    note = f"The loss is an average over {'; '.join(parts)}."
    if is_default:
        note += " For other settings, or a whole range, give it `at={name: (lower, upper)}`."
    return note
