"""Lay a design out as a run sheet."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.api.frames import column_spellings
from pymc_ace.api.reading import single_owner
from pymc_ace.arrays import Array, Design
from pymc_ace.model.experiment import Experiment
from pymc_ace.model.independence import reached_runs
from pymc_ace.model.study import Study
from pymc_ace.results.result import Sheet


def _run_labels(study: Study) -> pd.Index:
    """The model's own labels, unless they belong to other runs."""
    runs = study.model.runs
    labels: Any = study.structure.model.coords.get(runs.dim)
    if not labels or len(labels) != study.n_runs or study.model.posterior is not None:
        labels = range(study.n_runs)
    plain = [x.item() if isinstance(x, np.number) else x for x in labels]
    return pd.Index(
        [x if isinstance(x, int | float) else str(x) for x in plain], name=runs.dim or "run"
    )


def sheet_maker(study: Study, experiment: Experiment, fixed: int) -> Callable[[Design], Sheet]:
    """Besides the design, a sheet shows each run's block and any other input that varies by run."""
    model, n, axes = study.model, study.n_runs, study.model.runs.axes
    others: Design = {}
    for name in model.inputs.needed:
        if name in axes and name not in model.design_names:
            values = study.base.values[name][..., 0]
            uniform = (values == values.take([0], axes[name])).all()
            if not (uniform and (name in study.data or name in model.inputs.counts)):
                others[name] = (
                    values.astype(int)
                    if name in model.inputs.indices | model.inputs.counts and not (values % 1).any()
                    else values
                )

    owners, order_matters = {}, False
    for name in model.design_names:
        if study.structure.shapes[name] and not (experiment.by_run and name in axes):
            reached = reached_runs(experiment, study.examples[:3], name)
            if name not in axes:
                owners[name] = single_owner(reached)
            elif reached is None or (reached & ~np.eye(n, dtype=bool)).any():
                order_matters = True
    groupings = [
        others[name] for name in others if name in model.inputs.indices and others[name].ndim == 1
    ]
    groupings += [owner for owner in owners.values() if owner is not None]
    blocks = np.unique(groupings or [np.zeros(n)], axis=1, return_inverse=True)[1].ravel()

    def make(design: Design) -> Sheet:
        columns: list[tuple[list[str], Array]] = []
        for name, values in (design | others).items():
            axis, owner = axes.get(name), owners.get(name)
            if axis is not None:
                rows = np.moveaxis(values, axis, 0)
            elif owner is not None:
                rows, axis = values[owner], 0
            else:
                rows = np.broadcast_to(values, (n, *values.shape))
            spellings = column_spellings(study.structure, name, axis)
            columns += zip(spellings, rows.reshape(n, -1).T, strict=True)
        uses = Counter(options[0] for options, _ in columns)
        table = {options[uses[options[0]] > 1]: values.copy() for options, values in columns}
        frame = pd.DataFrame(table, index=_run_labels(study))
        return Sheet(frame, tuple(blocks.tolist()), fixed, order_matters)

    return make
