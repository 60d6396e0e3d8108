"""Check the values that users give for a model's data, and size the data to a number of runs."""

import warnings
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.arrays import Array, Design
from pymc_ace.errors import DesignWarning, UnsupportedModelError, quoted
from pymc_ace.graph.draws import Values
from pymc_ace.model.experiment import Conditions
from pymc_ace.model.followup.joint import NewRunsModel
from pymc_ace.model.read.alignment import (
    LABELLED,
    aligned,
    is_in_default_order,
    order_of_runs,
    run_index,
)

_SHOWN_RUNS = 3  # in a note on how an input goes on: enough to show its step


class Inputs:
    """The data of a model, some of which have one entry for each run.

    Attributes
    ----------
    needed
        The data that the runs depend on.
    dated
        Those that follow from the new runs' dates, unless they are given.
    counts, indices
        Those that serve as numbers of trials, and as indices.
    whole
        The counts that can take whole numbers only.
    """

    def __init__(self, model: NewRunsModel, used: Collection[str], design: Collection[str]) -> None:
        self._dag = dag = model.dag
        self._runs = model.runs
        self._is_follow_up = model.is_follow_up
        self._spanning = model.spanning
        self.needed = [name for name in dag.data if name in used]
        rules = model.dates.rules if model.dates else {}
        self._continued = [key for key in rules if key in used or key in model.runs.constants]
        self._continued = [key for key in self._continued if key not in design]
        self.dated = set(self._continued).intersection(dag.data)
        self.dates = model.dates if model.carries_over or self._continued else None
        self.counts, self.indices = dag.counts_and_indices()
        self.whole = dag.plain_counts() | set(filter(self.is_integer, self.counts - self.indices))
        if spanning := self._spanning.intersection(design):
            raise _spanning_error(spanning.pop())

    def shape(self, name: str, n_runs: int) -> tuple[int, ...]:
        shape = list(self._dag.shapes[name])
        if name in self._runs.axes:
            shape[self._runs.axes[name]] = n_runs
        return tuple(shape)

    def is_integer(self, name: str) -> bool:
        """Whether the model holds it as whole numbers."""
        return self._dag.old_value(name).dtype.kind in "iub"

    def whole_in(self, designs: Sequence[Design]) -> set[str]:
        """The inputs that the model holds as whole numbers, and that stay so in all `designs`."""
        declared = (name for name in designs[0] if name in self.whole or self.is_integer(name))
        return {name for name in declared if not any((d[name] % 1).any() for d in designs)}

    def new_dates(self, n_runs: int) -> pd.DatetimeIndex | None:
        return self.dates.following(n_runs) if self.dates else None

    def run_labels(self, n_runs: int) -> Sequence[Any] | None:
        """The new runs' dates, or the model's own labels unless those belong to other runs."""
        if self._is_follow_up and not self._runs.kept:
            return self.new_dates(n_runs)
        labels = self._dag.model.coords.get(self._runs.dim)
        return labels if labels and len(labels) == n_runs else None

    def by_label(self, name: str, value: Any, role: str, n_runs: int | None = None) -> Any:
        """`value` in the order of the model's labels; of the runs too, if their number is known."""
        labels = None if n_runs is None or role == "`at`" else self.run_labels(n_runs)
        return aligned(self._dag, name, value, self._runs.axes.get(name), labels, role)

    def own_labels(self, design: Mapping[str, Any]) -> pd.Index | None:
        """The labels that a user's design gives its runs, if it has any."""
        axes = self._runs.axes
        found = (run_index(self._dag, n, v, axes[n]) for n, v in design.items() if n in axes)
        return next((index for index in found if index is not None), None)

    def paired(self, values: Mapping[str, Any], own: pd.Index | None, role: str) -> dict[str, Any]:
        """Those `values` whose runs have a design's `own` labels, as arrays in its order."""
        paired = dict(values)
        for name in (name for name in values if name in self._runs.axes):
            axis = self._runs.axes[name]
            index = run_index(self._dag, name, values[name], axis)
            if own is None or index is None or len(index) != len(own) or not index.isin(own).all():
                continue
            if is_in_default_order(index) and not is_in_default_order(own):
                warnings.warn(
                    f"The design's rows are shuffled, but {name!r} in {role} is numbered from 0, "
                    "so it was paired with them by position. Give it the design's index.",
                    DesignWarning,
                    stacklevel=2,
                )
            paired[name] = aligned(self._dag, name, values[name], axis, list(own), role)
        return paired

    def in_model_order(
        self, values: Mapping[str, Any], own: pd.Index | None, role: str
    ) -> dict[str, Any]:
        """Values that go with a design's rows, moved as its `own` labels move those rows."""
        values = self.paired(values, own, role)
        if own is None or is_in_default_order(own) or (labels := self.run_labels(len(own))) is None:
            return values
        order = order_of_runs(own, labels, role.capitalize())
        for name in (name for name in values if name in self._runs.axes):
            is_plain = not isinstance(values[name], LABELLED)
            if order and is_plain and np.shape(values[name]) == self.shape(name, len(order)):
                values[name] = np.take(values[name], order, self._runs.axes[name])
        return values

    def count_runs(self, design: Mapping[str, Any], role: str) -> int | None:
        """The number of runs that `design` has, if any of its arrays shows it."""
        axes = self._runs.axes
        shapes = {n: np.shape(self.by_label(n, v, role)) for n, v in design.items() if n in axes}
        lengths = {
            name: shape[axes[name]]
            for name, shape in shapes.items()
            if len(shape) == len(self._dag.shapes[name])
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
            array = self._dag.numbers(name, self.by_label(name, value, role, n_runs), role)
            shape = self.shape(name, n_runs)
            if array.shape != shape and (role == "`data`" or array.ndim == 0):
                lengths = zip(array.shape[::-1], shape[::-1], strict=False)
                if array.ndim <= len(shape) and all(a in (1, b) for a, b in lengths):
                    array = np.broadcast_to(array, shape).copy()
            if array.shape != shape:
                raise ValueError(
                    f"{name!r} in {role} has shape {array.shape}, but the model needs {shape} "
                    f"for {n_runs} runs."
                )
            if name in self.counts | self.indices and self.is_integer(name) and (array % 1).any():
                raise ValueError(
                    f"{name!r} in {role} serves as a count or an index, so it must hold whole "
                    "numbers. In a space, give it ace.Levels([...]) or ace.Integers(...)."
                )
            arrays[name] = array
        return arrays

    def follows_dates(self, given: Collection[str]) -> bool:
        return any(key not in given for key in self._continued)

    def from_dates(
        self, given: Collection[str], n_runs: int, role: str = "data"
    ) -> dict[Hashable, Array]:
        """The inputs that follow from the new runs' dates, other than those that are `given`."""
        found = {}
        for key in (key for key in self._continued if key not in given):
            assert self.dates
            cure = f'Pass its new values as {role}={{"{key}": ...}}.'
            if key in self._runs.constants:
                cure = "Make it a pm.Data, and pass its new values in `data=`."
            values = self.dates.continued(key, n_runs, self._subject(key), cure)
            old = (self._dag.old_values | self._runs.constants)[key]
            shape = [1 if length == 1 else n_runs for length in old.shape[:-1]]
            found[key] = values.reshape(shape).astype(float if (values % 1).any() else old.dtype)
        return found

    def _subject(self, key: Hashable) -> str:
        return (
            f"A NumPy array in {self._runs.users[key]!r}" if key in self._runs.users else repr(key)
        )

    def reused(self, given: Collection[str]) -> list[str]:
        """The inputs that differ between runs, and for which the model's own values stand in."""
        axes = self._runs.axes
        unset = (n for n in self.needed if n in axes and n not in given and n not in self.dated)
        return [name for name in unset if _varies(self._dag.old_value(name), axes[name])]

    def notes(self, given: Collection[str], n_runs: int) -> list[str]:
        """What was carried on from the old runs, and how."""
        if self.dates is None:
            return [
                f"{name!r} keeps the old runs' values. For others, pass them in `data=`."
                for name in self.reused(given)
                if self._is_follow_up
            ]
        dates = self.new_dates(n_runs)
        note = "The new runs follow straight on from the old ones, whose dates are irregular."
        if dates is not None:
            first, last = (str(date).removesuffix(" 00:00:00") for date in dates[[0, -1]])
            note = f"The new runs follow straight on from the old ones, from {first} to {last}."
        notes = [note]
        for key, values in self.from_dates(given, n_runs).items():
            shown = ", ".join(f"{value:g}" for value in values.flat[:_SHOWN_RUNS])
            if n_runs > _SHOWN_RUNS:
                shown += ", ..."
            meaning = self.dates.rules[key][0].meaning
            notes.append(f"{self._subject(key)} goes on as {meaning}: {shown}")
        return notes

    def conditions(self, given: Design, n_runs: int, role: str = "data") -> Conditions:
        """The model's data, with `given` in their place, at `n_runs` runs."""
        for name in self._spanning.intersection(given):
            if not np.array_equal(given[str(name)], self._dag.old_value(str(name))):
                raise _spanning_error(name)
        new: Values = dict([*self.from_dates(given, n_runs, role).items(), *given.items()])
        values = self._dag.old_values | self._runs.constants
        if n_runs != self._runs.count or self.dates:
            self._check_size(n_runs)
            for item in self._runs.inputs:
                old = values[item.key]
                if item.key not in new and not item.is_shape:
                    self._check_reusable(item.key, _varies(old, item.axis), new, n_runs, role)
                values[item.key] = item.select(old, np.arange(n_runs) % self._runs.count)
        return Conditions(values | {key: array[..., None] for key, array in new.items()}, n_runs)

    def _check_size(self, n_runs: int) -> None:
        runs = self._runs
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

    def _check_reusable(
        self, key: Hashable, varies: bool, new: Values, n_runs: int, role: str
    ) -> None:
        """Refuse to let an input's values in the old runs stand in for those in the new."""
        runs = self._runs
        if key in runs.constants and varies:
            raise UnsupportedModelError(
                f"{runs.users[key]!r} uses a NumPy array with one value for each of the "
                f"{runs.count} old runs, which cannot serve {n_runs} new ones. Make it a pm.Data, "
                "and pass its new values in `data=`."
            )
        if key in self.needed and (varies or n_runs != runs.count):
            lacking = [name for name in self.needed if name in runs.axes and name not in new]
            examples = ", ".join(f'"{name}": {self._example(name, n_runs)}' for name in lacking)
            raise ValueError(
                f"{quoted(lacking)} has values for {runs.count} runs, but needs them for "
                f"{n_runs}{' new ones' if self.dates else ''}. Pass {role}={{{examples}}}: one "
                "value for all runs, or one for each."
            )

    def _example(self, name: str, n_runs: int) -> str:
        old = self._dag.old_value(name)
        if name in self.indices or old.ndim > 1:
            return f"<array of shape {self.shape(name, n_runs)}>"
        return f"{np.sort(old)[len(old) // 2]:g}"


def _spanning_error(name: Hashable) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"{name!r} sets how the old runs act on the new ones, so it cannot have another value in "
        "the new runs alone. Leave it as it is, or give it an entry for each run."
    )


def _varies(array: Array, axis: int) -> bool:
    return bool((array != array.take([0], axis)).any())
