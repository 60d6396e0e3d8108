"""Turn `optimize`'s description of a problem into a space and a loss that is bound to the model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.api.arguments import by_name
from pymc_ace.api.blocks import in_run_order
from pymc_ace.api.fixed import leading_entries, require_inputs
from pymc_ace.api.frames import cleaned
from pymc_ace.api.given import refuse_overlap
from pymc_ace.api.reading import as_design, planned_data, prepared_loss
from pymc_ace.arrays import Array, Design
from pymc_ace.errors import quoted
from pymc_ace.losses.base import ExpectedLoss, bind
from pymc_ace.losses.penalized import as_loss
from pymc_ace.model.compiler import CompiledModel, check_run_count
from pymc_ace.model.structure import Structure
from pymc_ace.model.study import Study
from pymc_ace.space.feasible import checked_start, first_feasible
from pymc_ace.space.parse import Layout
from pymc_ace.space.space import Space

_PREDICTION_POINTS = 128


@dataclass(frozen=True)
class Setup:
    study: Study
    space: Space
    loss: ExpectedLoss
    start: Design | None
    fixed_runs: int
    feasible: Array

    def design(self, x: Array) -> Design:
        """Whole-number levels keep an integer placeholder's type, which `pm.set_data` needs."""
        design = self.space.unpack(x)
        for name, index in self.space.indices.items():
            stepped = self.space.is_discrete[index] | (self.space.width[index] == 0)
            declared = self.study.structure.old_value(name).dtype.kind in "iub"
            if declared and stepped.all() and not (design[name] % 1).any():
                design[name] = design[name].astype(self.study.structure.data[name].dtype)
        return design


def _layout(model: CompiledModel, name: str, n_runs: int) -> Layout:
    layout = Layout(model.inputs.shape(name, n_runs), model.runs.axes.get(name))
    columns = model.structure.labels(name, layout.column_axis) if len(layout.shape) == 2 else None
    return Layout(layout.shape, layout.run_axis, columns)


def _first(start: Any, model: CompiledModel, data: dict[str, Any]) -> dict[str, Any]:
    if isinstance(start, pd.DataFrame) and len(start):
        planned = planned_data(model, data, len(start))
        start = in_run_order(start, model, planned, "`start`", strict=False)
    design = as_design(start, model, model.design_names, data, "`start`")
    require_inputs(design, model, "`start`")
    return design


def set_up(
    space: Any,
    loss: Any,
    *,
    n_runs: int | None = None,
    data: Any = None,
    posterior: Any = None,
    start: Any = None,
    fixed: Any = None,
    constraints: Any = (),
    model: Any,
) -> Setup:
    structure, domains, others = (
        Structure(model),
        by_name(space, "`space`"),
        by_name(data, "`data`"),
    )
    if not domains:
        raise ValueError(f"`space` is empty. Map some of {quoted(structure.data)} to their bounds.")
    structure.check_data_names(domains, "`space`")
    structure.check_data_names(others, "`data`")
    refuse_overlap(domains, others, "`space`")
    start, fixed = (cleaned(table, structure) for table in (start, fixed))
    if n_runs is not None:
        check_run_count(n_runs)
    compiled = CompiledModel(structure, list(domains), posterior, n_runs, as_loss(loss)._about)
    first = None if start is None else _first(start, compiled, others)
    if isinstance(start, pd.DataFrame):
        n_runs = n_runs or len(start)
    n_runs = int(
        n_runs or compiled.inputs.count_runs(first or {}, "`start`") or compiled.runs.count
    )
    check_run_count(n_runs)
    if first is not None:
        first = compiled.inputs.checked(first, n_runs, "`start`")

    region = Space(
        domains, {name: _layout(compiled, name, n_runs) for name in domains}, constraints
    )
    rng = np.random.default_rng(0)
    examples = [region.unpack(region.random(rng)) for _ in range(6)]
    compiled.inputs.checked(examples[0], n_runs, "`space`")
    points = region.space_filling(_PREDICTION_POINTS)
    checked, fixed_runs = compiled.inputs.checked(others, n_runs, "`data`"), 0
    if fixed is not None:
        leading, fixed_runs = leading_entries(fixed, compiled, checked, n_runs, examples)
        region.fix(leading)
    if not len(region.free):
        raise ValueError("The space leaves nothing to choose. Widen it, or use ace.evaluate.")
    study = Study(compiled, n_runs, checked, examples, points, searching=True)
    with np.errstate(all="ignore"):
        bound = bind(prepared_loss(loss, compiled, others), study)
    feasible = first_feasible(region, rng) if first is None else checked_start(region, first)
    return Setup(study, region, bound, first, fixed_runs, feasible)
