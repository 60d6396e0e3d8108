"""Which models can be observed batch by batch, and the batches that users report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.arrays import Array, Design
from pymc_ace.categories import Categories, as_number
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.model.binding import Binding
from pymc_ace.model.dag import finite_array
from pymc_ace.model.design_model import DesignModel
from pymc_ace.model.independence import shared_noise
from pymc_ace.sequential.record import Batch
from pymc_ace.tables.sheet import Sheet
from pymc_ace.tables.write import add_columns, structure_of_runs

_REFIT = (
    "Refit in each round instead: add the outcomes to the data, call pm.sample, and pass its "
    "result to ace.optimize as `posterior=`."
)


def _dependent(names: Sequence[str], cause: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"Sequential needs runs that are independent given the parameters, but those of "
        f"{quoted(names)} are not: {cause}. {_REFIT}"
    )


def refuse_unsuited(model: DesignModel) -> None:
    """As far as the graph shows."""
    if model.processes:
        raise _dependent(model.responses, "they share a Gaussian process")
    if model.latents:
        raise UnsupportedModelError(
            f"Sequential needs each run's likelihood given the parameters, but "
            f"{quoted(model.latents)} has an element for each run. If the runs are independent, "
            "build it into the response's distribution (pm.NegativeBinomial, pm.BetaBinomial, "
            f"pm.StudentT). Or else: {_REFIT}"
        )
    if model.dates is not None and model.dates.calendar:
        raise _dependent(model.responses, "they follow the calendar")
    if has_runs(model) and (old := [n for n in model.responses if n not in model.runs.axes]):
        raise UnsupportedModelError(
            f"{quoted(old)} is not measured in each run, so it looks like data from before. Fit "
            "the model with pm.sample, and pass the result as `posterior=`."
        )


def has_runs(model: DesignModel) -> bool:
    """Whether the responses have a value for each run, rather than for the whole design."""
    return not model.runs.axes.keys().isdisjoint(model.responses)


def runs_stand_alone(binding: Binding) -> bool:
    """Whether any runs can be worked out together. If not, each batch is the whole experiment."""
    model, runs = binding.model, binding.model.runs
    if is_resizable := runs.resizable and has_runs(model):
        count = 4 if runs.count == 3 else 3
        data, *examples = (
            {n: v.take([0] * count, runs.axes[n]) if n in runs.axes else v for n, v in own.items()}
            for own in (held_data(binding), *binding.examples)
        )
        for name in (name for name in examples[0] if name in runs.axes):
            firsts = [design[name].take([0], runs.axes[name]) for design in binding.examples] * 2
            for k, design in enumerate(examples):
                design[name] = np.concatenate(firsts[k : k + count], runs.axes[name])
        binding = Binding(model, count, data, examples, searching=True)
    experiment = binding.experiment()
    if "opaque" in experiment.prior.kinds:
        rows = experiment.prior.rows
        names = [n for n in rows if any(experiment.prior.kinds[k] == "opaque" for k in rows[n])]
        raise UnsupportedModelError(
            f"Sequential cannot move the particles of {quoted(names)}, as its prior has a random "
            "generator of its own. Declare it with `dist=`, or start from the draws of pm.sample "
            "with `posterior=`."
        )
    if experiment.by_run:
        return True
    if not has_runs(model) or binding.n_runs == 1:
        return False
    if joint := shared_noise(experiment, binding.base, ()):
        raise _dependent([joint], "they are correlated, as in a time series")
    if is_resizable or structure_of_runs(binding, experiment)[1]:
        raise _dependent(
            model.responses, "a run depends on the other runs, or on its place among them"
        )
    return False


def held_data(binding: Binding) -> Design:
    """All that the responses depend on, outside the design."""
    model = binding.model
    names = [name for name in model.inputs.needed if name not in model.design_names]
    return binding.data | {name: binding.base.values[name][..., 0] for name in names}


def _coded(values: Any, own: Categories, name: str) -> Any:
    """Where labels are numbers, such as ratings from 1 to 5, a number is a label and not a code."""
    subject, numeric = (
        f"{name!r} in `outcomes`",
        dict(zip(map(as_number, own.labels), own.numbers, strict=True)),
    )
    if np.isnan(list(numeric)).any():
        return own.encoded(values, subject)
    cells = np.asarray(values, dtype=object)
    for cell in (cell for cell in cells.flat if as_number(cell) not in numeric):
        raise ValueError(f"{subject} holds {own.unknown(cell)}. Use one of those.")
    return np.reshape([numeric[as_number(cell)] for cell in cells.flat], cells.shape)


def read_outcomes(model: DesignModel, outcomes: Mapping[str, Any], n_runs: int) -> Design:
    dag, found = model.dag, {}
    names = {dag.shown(name): name for name in model.responses}
    if set(outcomes) != set(names):
        raise ValueError(
            f"`outcomes` must give the values of {quoted(names)}, and no others; it has "
            f"{quoted(outcomes)}."
        )
    for shown, name in names.items():
        given, shape = outcomes[shown], model.inputs.shape(name, n_runs)
        given = _coded(given, dag.outcomes[name], shown) if name in dag.outcomes else given
        values = finite_array(given, shown, "`outcomes`")
        if n_runs == 1 and values.squeeze().shape == np.zeros(shape).squeeze().shape:
            values = values.reshape(shape)
        if values.shape != shape:
            raise ValueError(
                f"{shown!r} in `outcomes` has shape {values.shape}, but the design has {n_runs} "
                f"run{'s' * (n_runs > 1)}, so it needs {shape}. Give an outcome for each run."
            )
        if dag.is_discrete(name) and (values % 1).any():
            raise ValueError(
                f"{shown!r} in `outcomes` is {values[values % 1 > 0][0]:g}, which is impossible: "
                "it takes whole numbers only."
            )
        found[name] = values
    return found


def as_table(
    model: DesignModel, batches: Sequence[Batch], empty: Batch, in_labels: bool
) -> pd.DataFrame:
    """A row for each run. `empty` lends the columns to a table without any."""
    dag, axes = model.dag, model.runs.axes if has_runs(model) else {}
    whole = {*filter(dag.is_discrete, model.responses), *model.inputs.counts, *model.inputs.indices}
    table: dict[str, Array] = {}
    categories: dict[str, Categories] = {}

    def rows_of(batch: Batch, name: str) -> Array:
        values = batch.values[name]
        if name in axes:
            return np.moveaxis(values, axes[name], 0)
        return np.broadcast_to(values, (batch.n_runs if axes else 1, *values.shape))

    for name in empty.values:
        rows = np.concatenate([rows_of(batch, name) for batch in (empty, *batches)])
        is_held = (rows == rows[0]).all() and name not in {*model.design_names, *model.responses}
        if name in axes or not is_held:
            rows = rows.astype(int) if name in whole and not (rows % 1).any() else rows
            headers = add_columns(table, dag, name, axes.get(name), rows)
            if own := (dag.categories | dag.outcomes).get(name) if in_labels else None:
                categories |= dict.fromkeys(headers, own)
    frame = (
        pd.DataFrame(table)
        .iloc[empty.n_runs if axes else 1 :]
        .reset_index(drop=True)
        .rename_axis("run")
    )
    return Sheet(frame, {}, (), categories=categories).labelled()
