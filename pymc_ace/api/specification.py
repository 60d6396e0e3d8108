"""Turn `optimize`'s description of a problem into a space and a loss that is bound to the model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.api.designs import as_mapping, prepared_loss, refuse_overlap, require_inputs
from pymc_ace.api.fixed import leading_entries
from pymc_ace.api.points import space_of
from pymc_ace.api.study import Study
from pymc_ace.arguments import as_count, by_name
from pymc_ace.arrays import Design, label_rows
from pymc_ace.categories import holds_labels, in_users_terms
from pymc_ace.errors import quoted
from pymc_ace.losses.base import Loss, ModelLoss, bind
from pymc_ace.losses.penalized import as_loss
from pymc_ace.model.binding import Binding
from pymc_ace.model.design_model import MOST_RUNS, DesignModel, check_run_count
from pymc_ace.model.read.given import checked_data, checked_design, count_runs
from pymc_ace.model.sizes.request import Resized
from pymc_ace.space.constraints import checked_constraints
from pymc_ace.space.domains import Levels
from pymc_ace.space.feasible import checked_start, first_feasible
from pymc_ace.space.given import with_fixed
from pymc_ace.space.replicates import can_replicate, capped, gathered, stratified
from pymc_ace.space.space import Space
from pymc_ace.space.ties import with_ties
from pymc_ace.studies.fingerprint import ModelFingerprint
from pymc_ace.studies.specification import Specification, own_design, valid_examples
from pymc_ace.tables.headers import cleaned
from pymc_ace.tables.read import read_start

_PREDICTION_POINTS = 128  # that fill the space, for a loss without `at`
_EXAMPLES = 6  # random designs, on which the model is checked and its structure is found
_CAPPED_TRIES = 12  # designs that must all be singular before `max_distinct` is blamed


def _whole_inputs(model: DesignModel, space: Space) -> set[str]:
    """Those that are `Integers`, or have whole `Levels` and an integer placeholder."""
    whole = set()
    for name, index in space.indices.items():
        coordinates = index.ravel()
        is_stepped = space.is_discrete[coordinates] | (space.width[coordinates] == 0)
        lists = {id(space.levels[i]): space.levels[i] for i in np.intersect1d(index, space.listed)}
        values = np.concatenate([space.lower[coordinates], *lists.values()])
        is_declared = model.inputs.is_integer(name) or space.is_whole[coordinates].any()
        if is_declared and is_stepped.all() and not (values % 1).any():
            whole.add(name)
    return whole


def _has_labels(model: DesignModel, given: dict[str, Any]) -> bool:
    own = [given[name] for name in model.dag.categories if name in given]
    parts = [part for each in own for part in (each.values() if isinstance(each, dict) else [each])]
    return any(holds_labels(part.values if isinstance(part, Levels) else part) for part in parts)


def _with_cap(space: Space, most: int, loss: ModelLoss) -> Space:
    if most >= len(space.rows) > 0:
        return space
    if not can_replicate(space):
        raise ValueError(
            "`max_distinct` needs runs that can repeat, but these have no setting of their own, "
            "share a `total`, or have Levels with `replace=False`. Leave it out."
        )
    is_fixed = ~space.is_movable
    if (fixed := len(label_rows(space.lower[space.rows[is_fixed]])[0])) > most:
        raise ValueError(
            f"`max_distinct` is {most}, but there are {fixed} different fixed runs. Raise it."
        )
    space = capped(space, most)
    rng = np.random.default_rng(0)
    tries = (gathered(space, space.random(rng), most, rng) for _ in range(_CAPPED_TRIES))
    loss.check_identified([space.unpack(x) for x in tries], most)
    return space


def read_model(
    study: Resized,
    space: Any,
    loss: Any,
    data: Any,
    n_runs: int | None = None,
    is_session: bool = False,
) -> DesignModel:
    dag = study.dag
    posterior = study.posterior
    domains = by_name(space, "`space`")
    others = by_name(data, "`data`")
    if not domains:
        raise ValueError(
            f"`space` is empty. Map some of {quoted(dag.data)} to their bounds, or score the study "
            "as it stands with ace.evaluate({}) or ace.power."
        )
    dag.check_data_names(domains, "`space`")
    dag.check_data_names(others, "`data`")
    refuse_overlap(domains, others, "`space`")
    if n_runs is not None:
        check_run_count(n_runs)
    loss = as_loss(loss)
    if not is_session:
        return DesignModel(dag, list(domains), posterior, n_runs, loss._about, loss._reads)
    # A session's posterior has every parameter, but nothing that is drawn afresh in each run.
    whole = DesignModel(dag, list(domains), posterior, n_runs, loss._about)
    idle = set(whole.latents) - dag.sources(dag.responses, by_shape=True)
    if not idle:
        return whole
    return DesignModel(dag.without(idle), list(domains), posterior, n_runs, loss._about)


def specify(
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
    max_distinct: int | None = None,
    start_role: str = "`start`",
    sizes: Any = None,
    truth: Any = None,
    pilot: Any = None,
) -> Specification:
    """`start_role` is what error messages call `start`."""
    study = Study(
        model=model,
        data=data,
        posterior=posterior,
        truth=truth,
        pilot=pilot,
        others=[space, loss, start, fixed],
    )
    chosen = dict.fromkeys(by_name(space, "`space`"))
    resized = study.resized(sizes, chosen)
    filled = {name: values for name, values in resized.data.items() if name not in chosen}
    n_runs = resized.n_runs if n_runs is None else n_runs

    def prepare(binding: Binding) -> Binding:
        if resized.note:
            binding.notes.append(resized.note)
        return study.simulating(binding)

    spec = specify_on(
        read_model(resized, space, loss, data, n_runs),
        space,
        loss,
        n_runs=n_runs,
        data=filled | by_name(data, "`data`"),
        constraints=constraints,
        start=start,
        fixed=fixed,
        max_distinct=max_distinct,
        start_role=start_role,
        prepare=prepare,
    )
    return replace(spec, sizes=by_name(sizes, "`sizes`"))


def _start_and_size(
    model: DesignModel, start: Any, data: dict[str, Any], n_runs: int | None, role: str
) -> tuple[Design | None, int]:
    """The number of runs is the one asked for, or else the start's, or else the model's."""
    inputs = model.inputs
    first = None
    if isinstance(start, pd.DataFrame):
        first = read_start(start, model, data, role)
        n_runs = n_runs or len(start)
    elif start is not None:
        first = as_mapping(start, role)
        require_inputs(first, model, role)
    n_runs = int(n_runs or count_runs(inputs, first or {}, role) or model.runs.count)
    check_run_count(n_runs)
    if first is None:
        return None, n_runs
    return checked_design(inputs, first, n_runs, role), n_runs


def _constrained_space(
    model: DesignModel, domains: dict[str, Any], n_runs: int, constraints: Any
) -> tuple[Space, set[str]]:
    """The space, and the inputs that it holds to whole numbers, as its constraints see them."""
    space = space_of(model, domains, n_runs)
    whole = _whole_inputs(model, space)
    rules = checked_constraints(constraints)
    wrapped = [in_users_terms(rule, model.categories, whole) for rule in rules]
    return replace(space, constraints=(*wrapped, *space.constraints)), whole


def specify_on(
    design_model: DesignModel,
    space: Any,
    loss: Any,
    *,
    n_runs: int | None,
    data: Any,
    constraints: Any,
    start: Any = None,
    fixed: Any = None,
    max_distinct: int | None = None,
    start_role: str = "`start`",
    prepare: Callable[[Binding], Binding] = lambda binding: binding,
) -> Specification:
    """The same, on a model that has been read. `prepare` gives a binding its truth."""
    domains = by_name(space, "`space`")
    others = by_name(data, "`data`")
    start = cleaned(start, design_model.dag)
    fixed = cleaned(fixed, design_model.dag)
    first, n_runs = _start_and_size(design_model, start, others, n_runs, start_role)
    region, whole = _constrained_space(design_model, domains, n_runs, constraints)

    rng = np.random.default_rng(0)
    examples = [region.unpack(region.random(rng)) for _ in range(_EXAMPLES)]
    checked_design(design_model.inputs, examples[0], n_runs, "`space`")
    points = region.space_filling(_PREDICTION_POINTS)
    checked = checked_data(design_model.inputs, others, n_runs)
    fixed_runs = 0
    if fixed is not None:
        leading, fixed_runs = leading_entries(fixed, design_model, checked, n_runs, examples)
        region = with_fixed(region, leading)
    if not len(region.free):
        raise ValueError("The space leaves nothing to choose. Widen it, or use ace.evaluate.")
    region = with_ties(region)
    own = own_design(design_model, region)
    # These may lie in a small part of the space where the runs are informative.
    if first is not None:
        examples.append(first)
    if np.ptp(own):  # or else it is a mere placeholder
        examples.append(region.unpack(own))

    def bound_at(examples: list[Design]) -> tuple[Binding, Loss, ModelLoss]:
        binding = Binding(design_model, n_runs, checked, examples, points, searching=True)
        binding.whole = whole
        binding = prepare(binding)
        prepared = prepared_loss(loss, binding)
        return binding, prepared, bind(prepared, binding)

    with np.errstate(all="ignore"):
        binding, prepared, bound = bound_at(examples)
        # The checks of the model and of its structure learn nothing where it is invalid.
        if valid := valid_examples(bound, region, examples, own):
            binding, prepared, bound = bound_at(valid)
    if (experiment := bound.experiment).by_run and len(region.rows):
        table = experiment.run_table(binding.base, [*domains, *experiment.unused])
        region = stratified(region, table)
    if max_distinct is not None:
        region = _with_cap(region, as_count(max_distinct, "max_distinct", MOST_RUNS), bound)
    if first is None:
        feasible = first_feasible(region, rng, [own])
    else:
        feasible = checked_start(region, first, start_role)
    return Specification(
        binding,
        region,
        bound,
        has_start=first is not None,
        fixed_runs=fixed_runs,
        feasible=feasible,
        in_labels=design_model.dag.is_frame or _has_labels(design_model, domains | others),
        fingerprint=ModelFingerprint(binding, as_loss(loss), prepared),
        own=own,
    )
