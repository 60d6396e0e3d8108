"""Samplers that give a variable its true value: outright, in one element, or by solving for it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_ace.arrays import Array, flatten
from pymc_ace.graph.base_normals import BaseNormals
from pymc_ace.graph.draws import Values
from pymc_ace.graph.program import Program
from pymc_ace.model.design_model import DesignModel
from pymc_ace.model.priors.prior import Sampler
from pymc_ace.model.priors.transforms import own_transform, transform_programs
from pymc_ace.model.scenario import Setting

_GRID = np.sinh(np.linspace(-21, 21, 48))  # unconstrained values, from ±0.46 to ±7e8
_BISECTIONS = 44


@dataclass(frozen=True)
class _OneElement(Sampler):
    position: int

    def __call__(self, values: Values, normals: BaseNormals) -> None:
        [value] = self.program(values, normals)
        whole = values[self.name]
        rows = flatten(whole, max(whole.shape[-1], value.shape[-1])).astype(float)
        rows[self.position] = value
        values[self.name] = rows.reshape(*whole.shape[:-1], -1)


@dataclass(frozen=True)
class _Solved(Sampler):
    """Finds the variable at which a `deterministic` has the value of `program`, by bisection."""

    deterministic: Program
    constrain: Program | None
    shape: tuple[int, ...]
    label: str

    def __call__(self, values: Values, normals: BaseNormals) -> None:
        [wanted] = self.program(values, normals)

        def excess(unconstrained: Array) -> Array:
            values[self.name] = unconstrained
            if self.constrain:
                [values[self.name]] = self.constrain(values)
            return self.deterministic(values)[0] - wanted

        with np.errstate(all="ignore"):
            low, high, rises = self._bracket(excess)
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                is_beyond = (excess(middle) >= 0) == rises
                low = np.where(is_beyond, low, middle)
                high = np.where(is_beyond, middle, high)
            if not (np.abs(excess(high)) <= 1e-7 * (1 + np.abs(wanted))).all():
                raise self._error("no")

    def _bracket(self, excess: Callable[[Array], Array]) -> tuple[Array, Array, Array]:
        """The grid points on either side of each root, and whether the excess rises there."""
        on_grid = np.array([excess(np.full((*self.shape, 1), point)) for point in _GRID])
        rises = (on_grid[:-1] < 0) & (on_grid[1:] >= 0)
        crosses = rises | ((on_grid[:-1] >= 0) & (on_grid[1:] < 0))
        if (crosses.sum(0) != 1).any():
            raise self._error("more than one" if crosses.sum(0).min() else "no")
        cell = crosses.argmax(0)
        return _GRID[cell], _GRID[cell + 1], np.asarray(rises.any(0))

    def _error(self, how_many: str) -> ValueError:
        return ValueError(
            f"{self.label!r} in `truth` is a Deterministic, and {how_many} value of {self.name!r} "
            f"gives it. Check it, or name {self.name!r} itself."
        )


def sampler_for(model: DesignModel, setting: Setting) -> Sampler:
    dag = model.dag
    name = setting.variable
    value = Program({}, [setting.value])
    if setting.element is not None:
        return _OneElement(name, value, setting.element)
    if setting.through is None:
        return Sampler(name, value)
    constrain = None
    if transform := own_transform(dag, name):
        _, constrain = transform_programs(dag, model.keys, name, transform)
    deterministic = model.program([dag.graphs[setting.through]])
    return _Solved(name, value, deterministic, constrain, dag.shapes[name], setting.label)
