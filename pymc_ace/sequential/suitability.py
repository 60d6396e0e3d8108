"""Which models can be observed batch by batch.

The particles take in one batch after another, which needs

    p(y₁, …, yₙ | ψ) = Πᵢ p(yᵢ | ψ)

over the batches, with a density for each factor and a prior whose draws can be moved.
"""

from collections.abc import Collection, Sequence

import numpy as np

from pymc_ace.arrays import Design
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.model.binding import Binding
from pymc_ace.model.design_model import DesignModel
from pymc_ace.model.priors.prior import Prior
from pymc_ace.model.structure.independence import correlated_response
from pymc_ace.tables.write import structure_of_runs

_REFIT = (
    "Refit in each round instead: add the outcomes to the data, call pm.sample, and pass its "
    "result to ace.optimize as `posterior=`."
)


def _dependent(names: Sequence[str], cause: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"Sequential needs runs that are independent given the parameters, but those of "
        f"{quoted(names)} are not: {cause}. A Gaussian process works as pm.gp.HSGP, whose basis "
        f"coefficients are ordinary parameters. Or else: {_REFIT}"
    )


def refuse_unsuited(model: DesignModel, data: Collection[str]) -> None:
    """As far as the graph shows. `runs_stand_alone` goes on to try the model."""
    if model.new_runs.processes:
        raise _dependent(model.responses, "they share a Gaussian process")
    if model.latents:
        raise UnsupportedModelError(
            f"Sequential needs each run's likelihood given the parameters, but "
            f"{quoted(model.latents)} has an element for each run. If the runs are independent, "
            "build it into the response's distribution (pm.NegativeBinomial, pm.BetaBinomial, "
            f"pm.StudentT). Or else: {_REFIT}"
        )
    if model.new_runs.carries_over:
        raise _dependent(model.responses, "a run depends on the other runs before it")
    if model.inputs.follows_dates(data):
        raise _dependent(model.responses, "they follow the calendar")
    without_runs = [name for name in model.responses if name not in model.runs.axes]
    if has_runs(model) and without_runs:
        raise UnsupportedModelError(
            f"{quoted(without_runs)} is not measured in each run, so it looks like data from "
            "before. Fit the model with pm.sample, and pass the result as `posterior=`."
        )


def has_runs(model: DesignModel) -> bool:
    """Whether the responses have a value for each run, rather than for the whole design."""
    return not model.runs.axes.keys().isdisjoint(model.responses)


def _with_mixed_runs(binding: Binding, count: int) -> Binding:
    """Each example has `count` runs, which are the first runs of different examples."""
    axes = binding.model.runs.axes
    examples = list(binding.examples)

    def first_runs_of(designs: Sequence[Design]) -> Design:
        return designs[0] | {
            name: np.concatenate([own[name].take([0], axes[name]) for own in designs], axes[name])
            for name in designs[0]
            if name in axes
        }

    twice_round = examples + examples
    data = first_runs_of([needed_data(binding)] * count)
    mixed = [first_runs_of(twice_round[k : k + count]) for k in range(len(examples))]
    return Binding(binding.model, count, data, mixed, searching=True)


def _refuse_opaque(prior: Prior) -> None:
    """Such a parameter has no base normals for the moves to work on."""
    names = [
        name
        for name, coordinates in prior.coordinates.items()
        if any(prior.kinds[k] == "opaque" for k in coordinates)
    ]
    if "opaque" in prior.kinds:
        raise UnsupportedModelError(
            f"Sequential cannot move the particles of {quoted(names)}, as its prior has a random "
            "generator of its own. Declare it with `dist=`, or start from the draws of pm.sample "
            "with `posterior=`."
        )


def runs_stand_alone(binding: Binding) -> bool:
    """Whether any runs can be worked out together. If not, each batch is the whole experiment."""
    model = binding.model
    is_resizable = model.runs.resizable and has_runs(model)
    if is_resizable:
        # Dependence shows only among several runs. Their number differs from the model's own.
        binding = _with_mixed_runs(binding, count=4 if model.runs.count == 3 else 3)
    experiment = binding.experiment()
    experiment.require_likelihood("ace.Sequential")
    _refuse_opaque(experiment.prior)
    if experiment.by_run:
        return True
    if not has_runs(model) or binding.n_runs == 1:
        return False
    if joint := correlated_response(experiment, binding.base, ()):
        raise _dependent([joint], "they are correlated, as in a time series")
    if is_resizable or structure_of_runs(binding, experiment).carries_over:
        raise _dependent(
            model.responses, "a run depends on the other runs, or on its place among them"
        )
    return False


def needed_data(binding: Binding) -> Design:
    """All that the responses depend on, outside the design."""
    model = binding.model
    names = [name for name in model.inputs.needed if name not in model.design_names]
    held = binding.held_data()
    return binding.data | {name: held[name] for name in names}
