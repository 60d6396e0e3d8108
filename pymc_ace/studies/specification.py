"""What is to be designed: a space, a loss that is bound to the model, and designs to start from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.categories import as_shown, with_integers
from pymc_ace.losses.base import ModelLoss
from pymc_ace.model.binding import Binding
from pymc_ace.model.design_model import DesignModel
from pymc_ace.search.method import SearchMethod
from pymc_ace.search.problem import Problem, scheme_for
from pymc_ace.search.valid import usable
from pymc_ace.space.space import Space
from pymc_ace.studies.driver import INVALID_REGION, Describe
from pymc_ace.studies.fingerprint import ModelFingerprint
from pymc_ace.tables.write import sheet_maker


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
    sizes: Mapping[str, int] = field(default_factory=dict)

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

    def problem(self, method: SearchMethod) -> Problem:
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
            "settings": study_settings(binding, self.loss, self.sizes),
            "warnings": warnings,
        }

        def describe(x: Array) -> dict[str, Any]:
            design = self.design(x)
            return common | {"design": shown(design), "_sheet": sheet(design)}

        return describe


def study_settings(binding: Binding, loss: ModelLoss, sizes: Mapping[str, int]) -> dict[str, Any]:
    """Those of a `Result`, which say what study it was made for."""
    settings: dict[str, Any] = {"follow_up": binding.model.posterior is not None}
    if sizes:
        settings["sizes"] = {name: int(size) for name, size in sizes.items()}
    if loss.truth:
        settings["truth"] = str(binding.scenario)
        settings["sources"] = loss.truth.shown_sources
    return settings


def own_design(model: DesignModel, space: Space) -> Array:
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


def valid_examples(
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
