"""Turn `optimize`'s description of a problem into a space and a loss that is bound to the model."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.api.designs import as_mapping, mentions, prepared_loss, refuse_overlap, require_inputs
from pymc_ace.api.driver import INVALID_REGION, Describe
from pymc_ace.api.fingerprint import ModelFingerprint
from pymc_ace.api.fixed import leading_entries
from pymc_ace.api.points import space_of
from pymc_ace.arguments import as_count, by_name
from pymc_ace.arrays import Array, Design, label_rows
from pymc_ace.categories import as_shown, holds_labels, in_users_terms, with_integers
from pymc_ace.errors import quoted
from pymc_ace.losses.base import ModelLoss, bind
from pymc_ace.losses.penalized import as_loss
from pymc_ace.model.binding import Binding
from pymc_ace.model.design_model import MOST_RUNS, DesignModel, check_run_count
from pymc_ace.model.read import front
from pymc_ace.model.read.given import checked_data, checked_design, count_runs
from pymc_ace.search.method import ACE
from pymc_ace.search.problem import Problem, scheme_for
from pymc_ace.search.valid import usable
from pymc_ace.space.constraints import checked_constraints
from pymc_ace.space.domains import Levels
from pymc_ace.space.feasible import checked_start, first_feasible
from pymc_ace.space.given import with_fixed
from pymc_ace.space.replicates import can_replicate, capped, gathered, stratified
from pymc_ace.space.space import Space
from pymc_ace.space.ties import with_ties
from pymc_ace.tables.headers import cleaned
from pymc_ace.tables.read import read_start
from pymc_ace.tables.write import sheet_maker

_PREDICTION_POINTS = 128  # that fill the space, for a loss without `at`
_EXAMPLES = 6  # random designs, on which the model is checked and its structure is found
_CAPPED_TRIES = 12  # designs that must all be singular before `max_distinct` is blamed


@dataclass(frozen=True)
class Specification:
    """The arguments that say what is to be designed, read and checked.

    If they were given `in_labels`, so is the answer. `own` is the nearest design in the space to
    the values that the model holds, constraints aside.
    """

    binding: Binding
    space: Space
    loss: ModelLoss
    has_start: bool
    fixed_runs: int
    feasible: Array
    in_labels: bool
    fingerprint: ModelFingerprint
    own: Array

    def design(self, x: Array) -> Design:
        """Whole numbers keep an integer placeholder's type, which `pm.set_data` needs."""
        design = with_integers(self.space.unpack(x), self.binding.whole)
        for name in filter(self.binding.model.inputs.is_integer, self.binding.whole):
            design[name] = design[name].astype(self.binding.dag.data[name].dtype)
        return design

    def _invalidity(self, x: Array) -> float:
        return self.loss.invalidity(self.space.unpack(x))

    def usable_own(self) -> Array | None:
        is_usable = self.space.is_feasible(self.own) and not self._invalidity(self.own)
        return self.own if is_usable else None

    def valid_design(self) -> Array:
        space = self.space
        rng = np.random.default_rng(0)
        own = self.usable_own()
        for x in (self.feasible, space.random(rng), self.own):
            if (valid := usable(self._invalidity, space, x, rng, own)) is not None:
                return valid
        detail = (
            "For over 0.25% of the prior draws, a rate overflows or a parameter is out of range."
        )
        try:
            self.loss.check_valid(space.unpack(self.feasible))
        except ValueError as error:
            detail = f"For example: {error}"
        raise ValueError(
            f"No design was found at which the model is valid. {detail} Check the bounds and the "
            "priors."
        )

    def problem(self, method: ACE) -> Problem:
        """On any normal approximation, until a scouted design shows which scheme suits."""
        loss = self.loss
        fallback = self.valid_design()
        initial = fallback if self.has_start else None
        design = self.space.unpack(fallback)
        loss.cost(design)  # a faulty cost function fails here, before the search
        scheme = (method.guide and loss.approximation()) or scheme_for(loss, method, design, 0)
        return Problem(loss, self.space, scheme, method, fallback, initial, own=self.usable_own())

    def forgotten_inputs(self) -> list[str]:
        binding = self.binding
        inputs = binding.model.inputs
        given = {*self.space.layouts, *binding.data, *inputs.indices}
        return [
            f"{name!r} is in neither `space` nor `data`, so it was held at its placeholder, 0 in "
            "every run. Add it to `space` to design it, or to `data` to confirm its values."
            for name in inputs.needed
            if name in binding.model.runs.axes
            and name not in given
            and not binding.base.values[name].any()
        ]

    def describer(self, problem: Problem) -> Describe:
        """From a search's vector to the fields of a `Result` that say what it stands for."""
        binding = self.binding
        sheet = sheet_maker(binding, self.loss.experiment, self.fixed_runs, self.in_labels)
        shown = partial(as_shown, categories=binding.dag.categories)
        points = binding.default_points if binding.used_default_points else ()
        warnings = [*self.space.notes, *self.forgotten_inputs()]
        if problem.fallback is not self.feasible:
            warnings.append(INVALID_REGION)
        common = {
            "data": shown(binding.data),
            "_prediction_points": tuple(map(shown, points)),
            "follow_up": binding.model.posterior is not None,
            "warnings": warnings,
        }

        def describe(x: Array) -> dict[str, Any]:
            design = self.design(x)
            return common | {"design": shown(design), "_sheet": sheet(design)}

        return describe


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


def _own_design(model: DesignModel, space: Space) -> Array:
    """For another number of runs the model's values are interpolated, which keeps their order."""
    design = {}
    for name, layout in space.layouts.items():
        values = np.nan_to_num(model.dag.old_value(name).astype(float))
        if (axis := layout.run_axis) is not None and values.shape[axis]:
            old = np.arange(values.shape[axis])
            new = np.linspace(0, old[-1], layout.shape[axis])
            values = np.apply_along_axis(partial(np.interp, new, old), axis, values)
        design[name] = values if values.shape == layout.shape else np.zeros(layout.shape)
    return space.nearest(space.pack(design))


def _valid_examples(
    loss: ModelLoss, space: Space, examples: list[Design], own: Array
) -> list[Design]:
    """Valid designs in place of `examples`, if the first of those are invalid. Otherwise none."""

    def invalidity(x: Array) -> float:
        return loss.invalidity(space.unpack(x))

    if not all(map(loss.invalidity, examples[:2])):
        return []
    known = own if space.is_feasible(own) and not invalidity(own) else None
    rng = np.random.default_rng(0)
    valid = []
    for example in examples:
        if (x := usable(invalidity, space, space.pack(example), rng, known)) is None:
            return []
        valid.append(space.unpack(x))
        known = x if known is None else known
    return valid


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
    space: Any,
    loss: Any,
    data: Any,
    posterior: Any,
    model: Any,
    n_runs: int | None = None,
    designs: tuple[Any, ...] = (),
    is_session: bool = False,
) -> DesignModel:
    dag, posterior = front.read(model, posterior, mentions(space, data, loss, *designs))
    domains = by_name(space, "`space`")
    others = by_name(data, "`data`")
    if not domains:
        raise ValueError(f"`space` is empty. Map some of {quoted(dag.data)} to their bounds.")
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
) -> Specification:
    design_model = read_model(space, loss, data, posterior, model, n_runs, (start, fixed))
    return specify_on(
        design_model, space, loss, n_runs, data, constraints, start, fixed, max_distinct
    )


def _start_and_size(
    model: DesignModel, start: Any, data: dict[str, Any], n_runs: int | None
) -> tuple[Design | None, int]:
    """The number of runs is the one asked for, or else the start's, or else the model's."""
    inputs = model.inputs
    first = None
    if isinstance(start, pd.DataFrame):
        first = read_start(start, model, data)
        n_runs = n_runs or len(start)
    elif start is not None:
        first = as_mapping(start, "`start`")
        require_inputs(first, model, "`start`")
    n_runs = int(n_runs or count_runs(inputs, first or {}, "`start`") or model.runs.count)
    check_run_count(n_runs)
    if first is None:
        return None, n_runs
    return checked_design(inputs, first, n_runs, "`start`"), n_runs


def _constrained_space(
    model: DesignModel, domains: dict[str, Any], n_runs: int, constraints: Any
) -> tuple[Space, set[str]]:
    """The space, and the inputs that it holds to whole numbers, as its constraints see them."""
    whole = _whole_inputs(model, space_of(model, domains, n_runs))
    rules = checked_constraints(constraints)
    wrapped = [in_users_terms(rule, model.categories, whole) for rule in rules]
    return space_of(model, domains, n_runs, wrapped), whole


def specify_on(
    design_model: DesignModel,
    space: Any,
    loss: Any,
    n_runs: int | None,
    data: Any,
    constraints: Any,
    start: Any = None,
    fixed: Any = None,
    max_distinct: int | None = None,
) -> Specification:
    domains = by_name(space, "`space`")
    others = by_name(data, "`data`")
    start = cleaned(start, design_model.dag)
    fixed = cleaned(fixed, design_model.dag)
    first, n_runs = _start_and_size(design_model, start, others, n_runs)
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
    own = _own_design(design_model, region)
    # These may lie in a small part of the space where the runs are informative.
    if first is not None:
        examples.append(first)
    if np.ptp(own):  # or else it is a mere placeholder
        examples.append(region.unpack(own))

    def bound_at(examples: list[Design]) -> tuple[Binding, ModelLoss]:
        binding = Binding(design_model, n_runs, checked, examples, points, searching=True)
        binding.whole = whole
        return binding, bind(prepared_loss(loss, binding), binding)

    with np.errstate(all="ignore"):
        binding, bound = bound_at(examples)
        # The checks of the model and of its structure learn nothing where it is invalid.
        if valid := _valid_examples(bound, region, examples, own):
            binding, bound = bound_at(valid)
    if (experiment := bound.experiment).by_run and len(region.rows):
        table = experiment.run_table(binding.base, [*domains, *experiment.unused])
        region = stratified(region, table)
    if max_distinct is not None:
        region = _with_cap(region, as_count(max_distinct, "max_distinct", MOST_RUNS), bound)
    feasible = first_feasible(region, rng, [own]) if first is None else checked_start(region, first)
    return Specification(
        binding,
        region,
        bound,
        has_start=first is not None,
        fixed_runs=fixed_runs,
        feasible=feasible,
        in_labels=design_model.dag.is_frame or _has_labels(design_model, domains | others),
        fingerprint=ModelFingerprint(binding, as_loss(loss)),
        own=own,
    )
