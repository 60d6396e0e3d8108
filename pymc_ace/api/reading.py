"""Designs in any of their forms, as dicts of arrays."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.api.arguments import by_name
from pymc_ace.api.frames import inputs_in, read_frame
from pymc_ace.arrays import Array, Design
from pymc_ace.losses.base import Loss
from pymc_ace.losses.penalized import Penalized, as_loss
from pymc_ace.model.compiler import CompiledModel
from pymc_ace.model.independence import reached_runs
from pymc_ace.model.structure import Structure
from pymc_ace.model.study import Study
from pymc_ace.results.result import Result


def as_mapping(design: Any, role: str) -> dict[str, Any]:
    mapping = by_name(design.design if isinstance(design, Result) else design, role)
    if not mapping:
        raise ValueError(f"There are no inputs in {role}. Map pm.Data names to their values.")
    return mapping


def input_names(design: Any, structure: Structure, role: str) -> list[str]:
    if isinstance(design, pd.DataFrame):
        return inputs_in(design, structure)
    names = list(as_mapping(design, role))
    structure.check_data_names(names, role)
    return [name for name in structure.data if name in names]


def single_owner(reached: Array | None) -> Array | None:
    """The entry that each run depends on, if that is exactly one."""
    return reached.argmax(0) if reached is not None and (reached.sum(0) == 1).all() else None


def as_design(
    design: Any, model: CompiledModel, names: Sequence[str], data: dict[str, Any], role: str
) -> dict[str, Any]:
    """A table's rows as the inputs `names`, or another design's own arrays."""
    if not isinstance(design, pd.DataFrame):
        return as_mapping(design, role)
    structure, count = model.structure, len(design)

    def owners(read: Design, name: str, values: Array) -> Array | None:
        shape = structure.shapes[name]
        low, high = (
            np.broadcast_to(v.reshape(shape[1:]), shape) for v in (values.min(0), values.max(0))
        )
        if np.array_equal(low, high):
            return np.zeros(count, int)
        unread = {
            n: np.ones(structure.shapes[n]) for n in model.design_names if n not in model.runs.axes
        }
        leading = {
            n: np.take(v, range(count), model.runs.axes[n])
            if np.ndim(v) and n in model.runs.axes
            else v
            for n, v in {**_held_data(model, count), **data}.items()
            if n not in read
        }
        examples = [unread | read | {name: np.array(end)} for end in (low, high)]
        study = Study(model, count, model.inputs.checked(leading, count, "`data`"), examples)
        return single_owner(reached_runs(study.experiment(), examples, name))

    return read_frame(design, structure, names, model.runs.axes, owners, role)


def _held_data(model: CompiledModel, count: int) -> Design:
    """The model's own per-run data, where they cover `count` runs."""
    held = [name for name in model.inputs.needed if name in model.runs.axes]
    return {name: model.structure.old_value(name) for name in held if count <= model.runs.count}


def prepared_loss(loss: Any, model: CompiledModel, data: dict[str, Any]) -> Loss:
    """The loss object, with its `at` as a dict."""
    prepared: Any = as_loss(loss)
    if isinstance(prepared, Penalized):
        return replace(prepared, loss=prepared_loss(prepared.loss, model, data))
    at = getattr(prepared, "at", None)
    if at is None:
        return prepared
    names = inputs_in(at, model.structure) if isinstance(at, pd.DataFrame) else []
    names = list(dict.fromkeys([*model.design_names, *names]))
    return replace(prepared, at=as_design(at, model, names, data, "`at`"))
