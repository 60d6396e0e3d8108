"""The runs that a search must leave as they are."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.api.blocks import in_built_in_order, in_run_order, single_owner
from pymc_ace.api.frames import read_runs, read_shared
from pymc_ace.api.reading import as_mapping, planned_data
from pymc_ace.arrays import Array, Design
from pymc_ace.errors import quoted
from pymc_ace.model.compiler import CompiledModel
from pymc_ace.model.independence import reached_runs
from pymc_ace.model.structure import finite_array
from pymc_ace.model.study import Study

_ROLE = "`fixed`"


def require_inputs(design: dict[str, Any], model: CompiledModel, role: str) -> None:
    if set(design) != set(model.design_names):
        raise ValueError(
            f"{role} must give exactly the inputs in `space`, {quoted(model.design_names)}; it "
            f"has {quoted(design)}."
        )


def _check_count(model: CompiledModel, count: int, n_runs: int) -> None:
    if count > n_runs or (count == n_runs and set(model.design_names) <= set(model.runs.axes)):
        raise ValueError(
            f"`fixed` has {count} runs, which leaves none of the {n_runs} to choose. They count "
            "in `n_runs`, so raise that."
        )


def _from_table(
    frame: pd.DataFrame, model: CompiledModel, data: Design, n_runs: int, examples: Sequence[Design]
) -> Design:
    """A fixed run also fixes the settings of its block."""
    structure, axes, names = model.structure, model.runs.axes, model.design_names
    _check_count(model, len(frame), n_runs)
    frame = in_built_in_order(frame, model, _ROLE, first_of=n_runs)
    frame = in_run_order(frame, model, planned_data(model, data, n_runs), _ROLE, strict=True)
    design = read_runs(frame, structure, {n: axes[n] for n in names if n in axes}, _ROLE)

    def owners(name: str, values: Array) -> Array | None:
        experiment = Study(model, n_runs, data, examples).experiment()
        owner = single_owner(reached_runs(experiment, examples, name))
        return None if owner is None else owner[: len(values)]

    for name in (name for name in names if name not in axes):
        entries, given = read_shared(frame, structure, name, partial(owners, name), _ROLE)
        if not np.array_equal(given, np.arange(len(given))):
            raise ValueError(
                f"The runs in `fixed` use the entries {given.tolist()} of {name!r}, but only its "
                "first entries can be fixed. Number the blocks so that those come first."
            )
        design[name] = entries[: len(given)] if entries.ndim else entries
    return design


def leading_entries(
    fixed: Any, model: CompiledModel, data: Design, n_runs: int, examples: Sequence[Design]
) -> tuple[Design, int]:
    """The fixed entries of each input, and the number of fixed runs."""
    if isinstance(fixed, pd.DataFrame):
        design, count = _from_table(fixed, model, data, n_runs, examples), len(fixed)
    else:
        design = as_mapping(fixed, _ROLE)
        require_inputs(design, model, _ROLE)
        count = model.inputs.count_runs(design, _ROLE) or 0
        _check_count(model, count, n_runs)
    by_run = {name: values for name, values in design.items() if name in model.runs.axes}
    leading = model.inputs.checked(by_run, count, _ROLE)
    for name in (name for name in design if name not in by_run):
        values, shape = finite_array(design[name], name, _ROLE), model.structure.shapes[name]
        fits = values.ndim == len(shape) and values.shape[1:] == shape[1:]
        if not fits or values.shape[:1] > shape[:1]:
            raise ValueError(
                f"{name!r} in `fixed` has shape {values.shape}; it must be the first entries of "
                f"{shape}."
            )
        leading[name] = values
    return leading, count
