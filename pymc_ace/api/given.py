"""Fit a design that a user brings to the model: its inputs, its other data, its number of runs."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.api.arguments import by_name
from pymc_ace.api.blocks import single_owner
from pymc_ace.api.columns import column_spellings
from pymc_ace.api.frames import cleaned, inputs_in
from pymc_ace.api.reading import as_design, as_mapping
from pymc_ace.arrays import Design
from pymc_ace.errors import quoted
from pymc_ace.model.compiler import CompiledModel, check_run_count
from pymc_ace.model.independence import reached_runs
from pymc_ace.model.posterior import opened
from pymc_ace.model.structure import Structure
from pymc_ace.model.study import Study
from pymc_ace.results.result import Result


@dataclass(frozen=True)
class Given:
    model: CompiledModel
    design: Design
    data: Design
    n_runs: int
    remarks: list[str]


def refuse_overlap(names: Any, data: Mapping[str, Any], role: str) -> None:
    if both := [name for name in names if name in data]:
        raise ValueError(f"{quoted(both)} is both in {role} and in `data`. Keep it in one of them.")


def _lacks(model: CompiledModel, name: str, row_axis: int, role: str) -> ValueError:
    headers = quoted(h[0] for h in column_spellings(model.structure, name, row_axis))
    return ValueError(
        f"The table in {role} lacks the column {headers}, which the model needs in every row. Add "
        f"it, or pass {name!r} in `data=`."
    )


def _require_columns(model: CompiledModel, names: list[str], data: Any, role: str) -> None:
    """A forgotten column must not fall back on the model's placeholder."""
    inputs = model.inputs
    for name in inputs.needed:
        supplied = name in names or name in data or name in inputs.counts | inputs.indices
        if name in model.runs.axes and not supplied:
            raise _lacks(model, name, model.runs.axes[name], role)


def _require_block_columns(given: Given, role: str) -> None:
    """Nor must a factor that is set once per block, if all that the model holds is a constant."""
    model, structure = given.model, given.model.structure
    direct = structure.parents(structure.graphs[name] for name in model.responses)
    for name in (name for name in structure.data if name in direct):
        held = structure.old_value(name)
        if name in {*given.design, *given.data, *model.runs.axes} or held.dtype.kind != "f":
            continue
        if not held.ndim or len(held) < 2 or (held != held[0]).any():
            continue
        trials = [given.design | {name: held + shift} for shift in (0, 0.01)]
        study = Study(model, given.n_runs, given.data, [given.design])
        with np.errstate(all="ignore"):
            owner = single_owner(reached_runs(study.experiment(), trials, name))
        if owner is not None and (owner >= 0).all() and 1 < len(set(owner)) < len(owner):
            raise _lacks(model, name, 0, role)


class DesignReader:
    """Reads designs for one model, compiling it once for each set of inputs."""

    def __init__(self, model: Any, data: Any, posterior: Any, about: Collection[str]) -> None:
        self._structure, self._posterior, self._about = Structure(model), opened(posterior), about
        self._data = by_name(data, "`data`")
        self._structure.check_data_names(self._data, "`data`")
        self._models: dict[tuple[str, ...], CompiledModel] = {}

    def _names(self, given: Any, role: str) -> list[str]:
        if isinstance(given, pd.DataFrame):
            return inputs_in(given, self._structure, self._data)
        names = list(as_mapping(given, role))
        self._structure.check_data_names(names, role)
        return [name for name in self._structure.data if name in names]

    def read(self, given: Any, role: str) -> Given:
        given = cleaned(given, self._structure)
        names, is_table = self._names(given, role), isinstance(given, pd.DataFrame)
        if tuple(names) not in self._models:
            self._models[tuple(names)] = CompiledModel(
                self._structure, names, self._posterior, about=self._about
            )
        model = self._models[tuple(names)]
        data = (given.data if isinstance(given, Result) else {}) | self._data
        if is_table:
            # A table's own columns, such as its blocks, follow its rows in whatever order they are.
            data = {name: values for name, values in data.items() if name not in names}
            _require_columns(model, names, data, role)
        refuse_overlap(names, data, role)
        arrays = as_design(given, model, names, data, role)
        n_runs = len(given) if is_table else model.inputs.count_runs(arrays, role)
        scalars = [] if n_runs else [name for name in names if name in model.runs.axes]
        n_runs = n_runs or model.inputs.count_runs(data, "`data`") or model.runs.count
        remarks = [
            f"{name!r} in {role} is one number, so it was taken for each of {n_runs} runs. For a "
            f"single run, pass a list: [{arrays[name]}]."
            for name in scalars[:1]
            if n_runs > 1
        ]
        check_run_count(n_runs)
        design = model.inputs.checked(arrays, n_runs, role)
        for name in (name for name in names if name in self._data):
            if np.ndim(self._data[name]) == 0 and (design[name] != self._data[name]).any():
                raise ValueError(
                    f"`data` sets {name!r} to {self._data[name]}, but its column in {role} holds "
                    "other values. Keep it in one of them."
                )
        read = Given(model, design, model.inputs.checked(data, n_runs, "`data`"), n_runs, remarks)
        if is_table:
            _require_block_columns(read, role)
        return read
