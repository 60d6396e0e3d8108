"""What a loss predicts: the mean response, or named variables, at m chosen settings xᵢ.

    g(ψ) = ( μ(ψ, x₁), …, μ(ψ, xₘ) ) / √m

So a sum of squared errors in g is the mean over the settings of the squared error in μ.
"""

from collections.abc import Collection, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace

from pymc_ace.arrays import Design
from pymc_ace.errors import quoted
from pymc_ace.graph.nodes import Variable, holds_noise
from pymc_ace.model.binding import Binding
from pymc_ace.model.design_model import DesignModel
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.model.points import Points, describe_points
from pymc_ace.model.quantities import AVERAGING_DRAWS, Quantities
from pymc_ace.model.read.filled import filled_in
from pymc_ace.model.read.given import checked_points, count_runs
from pymc_ace.model.responses.means import mean_graph


def is_prediction(binding: Binding, names: Sequence[str], at: Points | None) -> bool:
    """Whether the named variables are worked out at settings, rather than as they stand."""
    model = binding.model
    used = model.dag.parents(model.value_graphs(names))
    used |= model.dag.sources(used.intersection(model.latents))
    changed = at.designs[0] if at else ()
    if not used.isdisjoint([*model.design_names, *changed]):
        return True
    if at:
        binding.remarks.append(
            f"{quoted(names)} does not depend on {quoted(changed)}, so `at` plays no part."
        )
    return False


def _mean_responses(model: DesignModel) -> list[Variable]:
    """A response whose mean has no formula stands for itself, and is averaged by simulation."""
    graphs = []
    for name in model.responses:
        if not model.dag.sources([name]).isdisjoint(model.design_names):
            mean = mean_graph(model.dag, name)
            graphs.append(model.dag.graphs[name] if mean is None else mean)
    return graphs


def predicted_graphs(
    model: DesignModel, names: Sequence[str] | None, typical: Collection[str] = ()
) -> list[Variable]:
    """By default the mean responses. The variables in `typical` are held at their means."""
    dag = model.dag
    graphs = _mean_responses(model) if names is None else model.value_graphs(names)
    for name in reversed(dag.order):
        if name in typical and (mean := mean_graph(dag, name)) is not None:
            held = mean * pt.ones_like(dag.graphs[name], "float64")
            graphs = clone_replace(graphs, {dag.placeholders[name]: held}, rebuild_strict=False)
    return graphs


def _drawn_afresh(model: DesignModel, graphs: Sequence[Variable]) -> list[str]:
    """The per-run variables that `graphs` need, if only for their shapes."""
    dag = model.dag
    per_run = [name for name in dag.order if name in model.latents + model.responses]
    needed = dag.sources(dag.parents(graphs).intersection(per_run))
    needed |= dag.parents(graphs, by_shape=True)
    return [name for name in per_run if name in needed]


def prediction(
    binding: Binding, names: Sequence[str] | None, at: Points | None, typical: Collection[str] = ()
) -> Quantities:
    """g, for the `predicted_graphs`. Without `at`, the settings fill the design's own space."""
    model = binding.model
    dag = model.dag
    graphs = predicted_graphs(model, names, typical)
    program = model.program(graphs)
    fresh = _drawn_afresh(model, graphs)
    settings = _settings(binding, at, used=dag.parents(graphs) | dag.sources(fresh))
    n_settings = sum(conditions.n_runs for conditions in settings)
    is_random = holds_noise(graphs) or not dag.parents(graphs).isdisjoint(fresh)
    quantities = Quantities(
        program,
        settings,
        weight=n_settings**-0.5,
        fresh=[model.sampler(name) for name in fresh],
        averages=is_random,
    )
    if is_random:
        prior = binding.built[0].prior if binding.built else model.prior(binding.data)
        draws = 16
        quantities = quantities.with_averaging_settled(prior.sample(draws), draws)
    if quantities.is_noisy:
        binding.doubts.append(
            f"The prediction of {quoted(names or model.responses)} is an average of "
            f"{AVERAGING_DRAWS} draws from a `random=` function, whose noise inflates the "
            "loss. Declare the mean as a Deterministic and name it in `var_names=`."
        )
    return quantities


def as_one_design(binding: Binding, at: Points | None) -> Conditions:
    """All the settings to predict at."""
    parts = _settings(binding, at, used=binding.model.design_names)
    if len(parts) == 1:
        return parts[0]
    return _joined(parts, binding.built[0])


def _settings(binding: Binding, at: Points | None, used: Collection[str]) -> list[Conditions]:
    """The conditions to predict under. `at` must give each design input that is `used`."""
    model = binding.model
    is_default = at is None
    if is_default and not binding.default_points:
        raise ValueError(
            "The loss needs the settings to predict at: pass `at=` to it, as in "
            'ace.SEL(at={"x": grid}), or name what to estimate with `var_names=`.'
        )
    binding.used_default_points = is_default
    points = at or Points(binding.default_points, fill_a_space=True)
    given = points.designs[0]
    optional = set() if binding.searching else model.inputs.counts | model.inputs.indices
    for name in model.design_names:
        if name in used and name not in given and name not in optional:
            raise ValueError(f"`at` lacks the design input {name!r}. Give its values too.")

    settings = [_conditions_at(binding, design) for design in points.designs]
    binding.notes.append(describe_points(model.dag, model.runs, given, settings, is_default))
    has_independent_runs = binding.built and binding.built[0].by_run
    varies_by_run = set(given) <= set(model.runs.axes)
    if is_default and has_independent_runs and varies_by_run:  # one evaluation then serves all
        return [_joined(settings, binding.built[0])]
    return settings


def _conditions_at(binding: Binding, at: Design) -> Conditions:
    """What `at` leaves out comes from the experiment's `data`, wherever that fits."""
    inputs = binding.model.inputs
    axes = binding.model.runs.axes
    count = count_runs(inputs, at, "`at`") or binding.n_runs
    given = checked_points(inputs, at, count)
    for name, values in binding.data.items():
        if name in given:
            continue
        if name not in axes or count == binding.n_runs:
            given[name] = values
        elif (values == values.take([0], axes[name])).all():  # the same in every run
            given[name] = values.take([0] * count, axes[name])
    # The prediction does not use these, but their lengths must fit.
    for name in set(binding.model.design_names).difference(given):
        if name in axes and name not in inputs.counts | inputs.indices:
            given[name] = binding.examples[0][name].take([0] * count, axes[name])
    return filled_in(inputs, given, count, "at")


def _joined(parts: Sequence[Conditions], experiment: Experiment) -> Conditions:
    """Independent runs from several conditions, as one."""
    count = sum(part.n_runs for part in parts)
    joined = experiment.select(parts[0], np.arange(count) % experiment.n_runs)
    values = {
        item.key: np.concatenate([part.values[item.key] for part in parts], item.axis)
        for item in experiment.runs.inputs
        if not item.is_shape
    }
    return Conditions(joined.values | values, count)
