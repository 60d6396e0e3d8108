"""The runs that a search must leave as they are."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from pymc_ace.api.designs import as_mapping, require_inputs
from pymc_ace.arrays import Design
from pymc_ace.model.design_model import DesignModel
from pymc_ace.model.read.given import checked_design, count_runs
from pymc_ace.tables.read import read_fixed

_ROLE = "`fixed`"


def _check_count(model: DesignModel, count: int, n_runs: int) -> None:
    if count > n_runs or (count == n_runs and set(model.design_names) <= set(model.runs.axes)):
        raise ValueError(
            f"`fixed` has {count} runs, which leaves none of the {n_runs} to choose. They count "
            "in `n_runs`, so raise that."
        )


def leading_entries(
    fixed: Any, model: DesignModel, data: Design, n_runs: int, examples: Sequence[Design]
) -> tuple[Design, int]:
    """The fixed entries of each input, and the number of fixed runs."""
    if isinstance(fixed, pd.DataFrame):
        _check_count(model, len(fixed), n_runs)
        design = read_fixed(fixed, model, data, n_runs, examples)
        count = len(fixed)
    else:
        design = as_mapping(fixed, _ROLE)
        require_inputs(design, model, _ROLE)
        count = count_runs(model.inputs, design, _ROLE) or 0
        _check_count(model, count, n_runs)
    by_run = {name: values for name, values in design.items() if name in model.runs.axes}
    leading = checked_design(model.inputs, by_run, count, _ROLE)
    for name in (name for name in design if name not in by_run):
        values = model.dag.numbers(name, design[name], _ROLE)
        shape = model.dag.shapes[name]
        fits = values.ndim == len(shape) and values.shape[1:] == shape[1:]
        if not fits or values.shape[:1] > shape[:1]:
            raise ValueError(
                f"{name!r} in `fixed` has shape {values.shape}; it must be the first entries of "
                f"{shape}."
            )
        leading[name] = values
    return leading, count
