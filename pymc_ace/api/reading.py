"""Designs in any of their forms, as dicts of arrays."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.api.arguments import by_name
from pymc_ace.api.blocks import in_built_in_order, single_owner
from pymc_ace.api.frames import cleaned, inputs_in, read_runs, read_shared
from pymc_ace.arrays import Array, Design
from pymc_ace.losses.base import Loss
from pymc_ace.losses.penalized import Penalized, as_loss
from pymc_ace.model.compiler import CompiledModel
from pymc_ace.model.independence import reached_runs
from pymc_ace.model.study import Study
from pymc_ace.results.result import Result


def as_mapping(design: Any, role: str) -> dict[str, Any]:
    mapping = by_name(design.design if isinstance(design, Result) else design, role)
    if not mapping:
        raise ValueError(f"There are no inputs in {role}. Map pm.Data names to their values.")
    return mapping


def planned_data(model: CompiledModel, data: dict[str, Any], n_runs: int) -> Design:
    """The per-run data outside the design: those given, or else the model's own if they fit."""
    names = [n for n in model.inputs.needed if n in model.runs.axes and n not in model.design_names]
    held = {name: model.structure.old_value(name) for name in names if n_runs == model.runs.count}
    given = {name: data[name] for name in names if name in data}
    return held | model.inputs.checked(given, n_runs, "`data`")


def _owners(
    model: CompiledModel, count: int, data: dict[str, Any], read: Design, name: str, values: Array
) -> Array | None:
    """Find the rows' blocks by moving each entry of `name` between the table's own extremes."""
    structure = model.structure
    shape = structure.shapes[name]
    ends = [np.broadcast_to(v.reshape(shape[1:]), shape) for v in (values.min(0), values.max(0))]
    if np.array_equal(ends[0], ends[1]):
        return np.zeros(count, int)
    unread = {
        n: np.ones(structure.shapes[n]) for n in model.design_names if n not in model.runs.axes
    }
    others = model.inputs.checked({n: v for n, v in data.items() if n not in read}, count, "`data`")
    examples = [unread | read | {name: np.array(end)} for end in ends]
    study = Study(model, count, others, examples)
    return single_owner(reached_runs(study.experiment(), examples, name))


def as_design(
    design: Any, model: CompiledModel, names: Sequence[str], data: dict[str, Any], role: str
) -> dict[str, Any]:
    """A table's rows as the inputs `names`, or another design's own arrays."""
    if not isinstance(design, pd.DataFrame):
        return as_mapping(design, role)
    structure, axes = model.structure, model.runs.axes
    frame = in_built_in_order(design, model, role)
    read = read_runs(frame, structure, {n: axes[n] for n in names if n in axes}, role)
    for name in (name for name in names if name not in axes):
        owners = partial(_owners, model, len(frame), data, read, name)
        read[name] = read_shared(frame, structure, name, owners, role)[0]
    return read


def prepared_loss(loss: Any, model: CompiledModel, data: dict[str, Any]) -> Loss:
    """The loss object, with its `at` as a dict."""
    prepared: Any = as_loss(loss)
    if isinstance(prepared, Penalized):
        return replace(prepared, loss=prepared_loss(prepared.loss, model, data))
    at = getattr(prepared, "at", None)
    if at is None:
        return prepared
    at = cleaned(at, model.structure)
    names = inputs_in(at, model.structure, data) if isinstance(at, pd.DataFrame) else []
    optional = model.inputs.counts | model.inputs.indices
    names += [name for name in model.design_names if name not in {*names, *optional}]
    return replace(prepared, at=as_design(at, model, names, data, "`at`"))
