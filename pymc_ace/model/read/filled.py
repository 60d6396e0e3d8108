"""Fill in the data that the user leaves out, from the new runs' dates or from the old runs."""

from collections.abc import Collection, Hashable

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.graph.draws import Values
from pymc_ace.model.experiment import Conditions
from pymc_ace.model.read.inputs import Inputs, spanning_error

_SHOWN_RUNS = 3  # in a note on how an input goes on: enough to show its step


def filled_in(inputs: Inputs, given: Design, n_runs: int, keyword: str = "data") -> Conditions:
    """The model's data, with `given` in their place, at `n_runs` runs.

    An error asks for what is lacking under the argument `keyword`.
    """
    for name in inputs.spanning.intersection(given):
        if not np.array_equal(given[str(name)], inputs.dag.old_value(str(name))):
            raise spanning_error(name)
    new: Values = dict([*from_dates(inputs, given, n_runs, keyword).items(), *given.items()])
    values = inputs.dag.old_values | inputs.runs.constants
    if n_runs != inputs.runs.count or inputs.dates:
        _check_size(inputs, n_runs)
        for item in inputs.runs.inputs:
            old = values[item.key]
            if item.key not in new and not item.is_shape:
                _check_reusable(inputs, item.key, _varies(old, item.axis), new, n_runs, keyword)
            values[item.key] = item.select(old, np.arange(n_runs) % inputs.runs.count)
    return Conditions(values | {key: array[..., None] for key, array in new.items()}, n_runs)


def from_dates(
    inputs: Inputs, given: Collection[str], n_runs: int, keyword: str = "data"
) -> dict[Hashable, Array]:
    """The inputs that follow from the new runs' dates, other than those that are `given`."""
    found = {}
    for key in (key for key in inputs.continued if key not in given):
        assert inputs.dates
        cure = f'Pass its new values as {keyword}={{"{key}": ...}}.'
        if key in inputs.runs.constants:
            cure = "Make it a pm.Data, and pass its new values in `data=`."
        values = inputs.dates.continued(key, n_runs, _subject(inputs, key), cure)
        old = (inputs.dag.old_values | inputs.runs.constants)[key]
        shape = [1 if length == 1 else n_runs for length in old.shape[:-1]]
        found[key] = values.reshape(shape).astype(float if (values % 1).any() else old.dtype)
    return found


def _subject(inputs: Inputs, key: Hashable) -> str:
    return f"A NumPy array in {inputs.runs.users[key]!r}" if key in inputs.runs.users else repr(key)


def reused(inputs: Inputs, given: Collection[str]) -> list[str]:
    """The inputs that differ between runs, and for which the model's own values stand in."""
    axes = inputs.runs.axes
    unset = (n for n in inputs.needed if n in axes and n not in given and n not in inputs.dated)
    return [name for name in unset if _varies(inputs.dag.old_value(name), axes[name])]


def filling_notes(inputs: Inputs, given: Collection[str], n_runs: int) -> list[str]:
    """What was carried on from the old runs, and how."""
    if inputs.dates is None:
        return [
            f"{name!r} keeps the old runs' values. For others, pass them in `data=`."
            for name in reused(inputs, given)
            if inputs.is_follow_up
        ]
    dates = inputs.new_dates(n_runs)
    note = "The new runs follow straight on from the old ones, whose dates are irregular."
    if dates is not None:
        first, last = (str(date).removesuffix(" 00:00:00") for date in dates[[0, -1]])
        note = f"The new runs follow straight on from the old ones, from {first} to {last}."
    notes = [note]
    for key, values in from_dates(inputs, given, n_runs).items():
        shown = ", ".join(f"{value:g}" for value in values.flat[:_SHOWN_RUNS])
        if n_runs > _SHOWN_RUNS:
            shown += ", ..."
        meaning = inputs.dates.rules[key][0].meaning
        notes.append(f"{_subject(inputs, key)} goes on as {meaning}: {shown}")
    return notes


def _check_size(inputs: Inputs, n_runs: int) -> None:
    runs = inputs.runs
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
    inputs: Inputs, key: Hashable, varies: bool, new: Values, n_runs: int, keyword: str
) -> None:
    """Refuse to let an input's values in the old runs stand in for those in the new."""
    runs = inputs.runs
    if key in runs.constants and varies:
        raise UnsupportedModelError(
            f"{runs.users[key]!r} uses a NumPy array with one value for each of the "
            f"{runs.count} old runs, which cannot serve {n_runs} new ones. Make it a pm.Data, "
            "and pass its new values in `data=`."
        )
    if key in inputs.needed and (varies or n_runs != runs.count):
        lacking = [name for name in inputs.needed if name in runs.axes and name not in new]
        examples = ", ".join(f'"{name}": {_example(inputs, name, n_runs)}' for name in lacking)
        raise ValueError(
            f"{quoted(lacking)} has values for {runs.count} runs, but needs them for "
            f"{n_runs}{' new ones' if inputs.dates else ''}. Pass {keyword}={{{examples}}}: one "
            "value for all runs, or one for each."
        )


def _example(inputs: Inputs, name: str, n_runs: int) -> str:
    old = inputs.dag.old_value(name)
    if name in inputs.indices or old.ndim > 1:
        return f"<array of shape {inputs.shape(name, n_runs)}>"
    return f"{np.sort(old)[len(old) // 2]:g}"


def _varies(array: Array, axis: int) -> bool:
    return bool((array != array.take([0], axis)).any())
