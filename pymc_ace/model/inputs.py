"""Check the values that users give for a model's data, and size the data to a number of runs."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.model.dag import DAG
from pymc_ace.model.experiment import Conditions
from pymc_ace.model.runs import Runs
from pymc_ace.model.series import Dates


class Inputs:
    """The data of a model, some of which have one entry for each run."""

    def __init__(self, dag: DAG, runs: Runs, needed: Collection[str], dates: Dates | None) -> None:
        self._dag, self._runs, self.needed, self._dates = dag, runs, needed, dates
        self.dated = set(dates.calendar if dates else ())
        self.counts, self.indices = dag.counts_and_indices()
        self.whole = dag.plain_counts() | set(filter(self._is_integer, self.counts - self.indices))

    def shape(self, name: str, n_runs: int) -> tuple[int, ...]:
        shape = list(self._dag.shapes[name])
        if name in self._runs.axes:
            shape[self._runs.axes[name]] = n_runs
        return tuple(shape)

    def count_runs(self, design: Mapping[str, Any], role: str) -> int | None:
        """The number of runs that `design` has, if any of its arrays shows it."""
        lengths = {
            name: np.shape(values)[self._runs.axes[name]]
            for name, values in design.items()
            if np.ndim(values) == len(self._dag.shapes[name]) and name in self._runs.axes
        }
        if len(set(lengths.values())) > 1:
            raise ValueError(
                f"The inputs in {role} differ in their number of runs: {lengths}. Give each one "
                "value for every run."
            )
        if 0 in lengths.values():
            raise ValueError(f"{next(iter(lengths))!r} in {role} has no runs. Give at least one.")
        return next(iter(lengths.values()), None)

    def checked(self, given: Mapping[str, Any], n_runs: int, role: str) -> Design:
        """`given` as finite arrays of the model's shapes. In `data`, values broadcast."""
        self._dag.check_data_names(given, role)
        arrays = {}
        for name, value in given.items():
            array, shape = self._dag.numbers(name, value, role), self.shape(name, n_runs)
            if array.shape != shape and (role == "`data`" or array.ndim == 0):
                lengths = zip(array.shape[::-1], shape[::-1], strict=False)
                if array.ndim <= len(shape) and all(a in (1, b) for a, b in lengths):
                    array = np.broadcast_to(array, shape).copy()
            if array.shape != shape:
                raise ValueError(
                    f"{name!r} in {role} has shape {array.shape}, but the model needs {shape} "
                    f"for {n_runs} runs."
                )
            if name in self.counts | self.indices and self._is_integer(name) and (array % 1).any():
                raise ValueError(
                    f"{name!r} in {role} serves as a count or an index, so it must hold whole "
                    "numbers. In a space, give it ace.Levels([...]) or ace.Integers(...)."
                )
            arrays[name] = array
        return arrays

    def _is_integer(self, name: str) -> bool:
        return self._dag.old_value(name).dtype.kind in "iub"

    def conditions(self, given: Design, n_runs: int, role: str = "data") -> Conditions:
        """The model's data, with `given` in their place, at `n_runs` runs."""
        runs = self._runs
        values = self._dag.old_values | runs.constants
        given = self._dates.data(n_runs) | given if self._dates else given
        if n_runs != runs.count:
            if runs.kept:
                raise UnsupportedModelError(
                    f"{quoted(runs.kept)} is a parameter with one element for each of the "
                    f"{runs.count} runs, so there cannot be {n_runs}. Build the model with "
                    f"{n_runs}, or index the parameter by a pm.Data of group numbers."
                )
            if not runs.resizable:
                raise UnsupportedModelError(
                    f"The model's shapes only fit {runs.count} runs, not {n_runs}. Take its "
                    "lengths from the pm.Data (`shape=x.shape[0]`), or build it with "
                    f"{n_runs} runs."
                )
            self._require_values(given, n_runs, role)
            for item in runs.inputs:
                old = values[item.key]
                if item.key in runs.constants and not item.is_shape and _varies(old, item.axis):
                    raise UnsupportedModelError(
                        f"{runs.users[item.key]!r} uses a NumPy array with one value for each of "
                        f"the {runs.count} old runs, which cannot serve {n_runs}. Make it a "
                        "pm.Data, and pass its new values in `data=`."
                    )
                values[item.key] = item.select(old, np.arange(n_runs) % runs.count)
        return Conditions(
            values | {name: array[..., None] for name, array in given.items()}, n_runs
        )

    def _require_values(self, given: Design, n_runs: int, role: str) -> None:
        lacking = [name for name in self.needed if name in self._runs.axes and name not in given]
        if lacking:
            examples = ", ".join(f'"{name}": {self._example(name, n_runs)}' for name in lacking)
            raise ValueError(
                f"{', '.join(map(repr, lacking))} has values for {self._runs.count} runs, but "
                f"needs them for {n_runs}. Pass {role}={{{examples}}}: one value for all runs, "
                "or one for each."
            )

    def _example(self, name: str, n_runs: int) -> str:
        old = self._dag.old_value(name)
        if name in self.indices or old.ndim > 1:
            return f"<array of shape {self.shape(name, n_runs)}>"
        return f"{np.sort(old)[len(old) // 2]:g}"


def _varies(array: Array, axis: int) -> bool:
    return bool((array != array.take([0], axis)).any())
