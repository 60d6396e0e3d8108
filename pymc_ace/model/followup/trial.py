"""Try every part of a graph on the old runs, and again with more runs after them."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_ace.arrays import Array
from pymc_ace.graph.base_normals import BaseNormals
from pymc_ace.graph.draws import Values
from pymc_ace.graph.nodes import Variable, is_array, noisy_variables
from pymc_ace.graph.program import Program
from pymc_ace.model.followup.inputs import GraphInputs
from pymc_ace.model.priors.posterior import holds, read_posterior
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.read.runs import Runs

DRAWS = 4
SHAPE_ERRORS = (ValueError, IndexError, AssertionError)  # of a graph at another number of runs


def is_same(first: Array, second: Array) -> bool:
    """Up to rounding, which a sum taken in another order may change."""
    first, second = np.broadcast_arrays(first * 1.0, second * 1.0)
    size = np.abs(second[np.isfinite(second)]).max(initial=0)
    return bool(np.allclose(first, second, rtol=1e-9, atol=1e-12 * size, equal_nan=True))


def _varied(values: Array, axis: int, is_label: bool, rng: np.random.Generator) -> Array:
    """Data like `values`, without the spells of equal runs that would hide a lag."""
    count = values.shape[axis]
    if is_label:
        distinct = np.unique(values, axis=axis)
        return distinct.take(rng.integers(distinct.shape[axis], size=count), axis)
    shape = [1] * values.ndim
    shape[axis] = count
    step = 0.1 * rng.random(shape)
    towards = values.mean(axis, keepdims=True)
    if not np.ptp(values, axis).any():
        towards = towards + 1
    return values + step * (towards - values)


def trial_values(dag: DAG, keys: Mapping[Variable, Hashable], runs: Runs, posterior: Any) -> Values:
    """Data like the old runs', and a few draws of every random variable."""
    rng = np.random.default_rng(0)
    values = dag.old_values | runs.constants
    fitted = [name for name in dag.free if name not in runs.axes and holds(posterior, name)]
    for name, draws in (read_posterior(posterior, fitted, dag) if fitted else {}).items():
        values[name] = draws[..., rng.integers(draws.shape[-1], size=DRAWS)]
    for name, program in dag.programs(keys).items():
        if name not in values:
            layout = BaseNormals(shapes_only=True)
            program(values, layout)
            z = rng.standard_normal((layout.used, DRAWS))
            [values[name]] = program(values, BaseNormals(z, shapes_only=True))
    counts, indices = dag.counts_and_indices()
    for item in runs.inputs:
        if not item.is_shape:
            own = values[item.key]
            is_constant_index = item.key in runs.constants and own.dtype.kind != "f"
            is_label = item.key in counts | indices or own.dtype == bool or is_constant_index
            values[item.key] = _varied(own, item.axis, is_label, rng)
    return values


class Trial:
    """The noise-free parts of `graph`: on the `old` runs, and on `both` those and `added` more.

    The added runs are old ones again, in a random order. `rows` says which each run of `both` is.
    The old runs are also tried `shuffled`, which shows a part that looks up a run by its place.
    """

    def __init__(
        self, graph: Variable, inputs: GraphInputs, values: Values, count: int, added: int
    ) -> None:
        self.count = count
        order = np.random.default_rng(0).permutation(count)
        self.rows = np.r_[np.arange(count), order[:added]]
        self._shuffle = np.roll(order, 1)[np.argsort(order)]  # one cycle, so that every run moves
        self.values = inputs.selected(values, self.rows)
        noisy = noisy_variables(graph)
        parts = [v for v in ancestors([graph]) if is_array(v) and v not in noisy]
        program = Program(inputs.keys, parts)

        def tried(own: Values) -> dict[Variable, Array]:
            return dict(zip(parts, program(own, BaseNormals(shapes_only=True)), strict=True))

        self.old = tried(values)
        self.both = tried(self.values)
        self.shuffled = tried(inputs.selected(values, self._shuffle))

    def growing_axes(self, part: Variable) -> list[int]:
        shapes = (self.old[part].shape[:-1], self.both[part].shape[:-1])
        return np.flatnonzero(np.not_equal(*shapes)).tolist()

    def has_fixed_shape(self, part: Variable) -> bool:
        return part in self.old and not self.growing_axes(part)

    def run_axis(self, part: Variable) -> int | None:
        """The axis along which `part` has an entry for each run, if it has just one such."""
        if part not in self.old or len(self.growing_axes(part)) != 1:
            return None
        [axis] = self.growing_axes(part)
        lengths = (self.old[part].shape[axis], self.both[part].shape[axis])
        return axis if lengths == (self.count, len(self.rows)) else None

    def agrees_in(self, part: Variable, runs: Collection[int]) -> bool:
        """Whether these runs of `both` have the values that they have among the old runs alone."""
        axis = self.run_axis(part)
        places = list(runs)
        alone = self.old[part].take(self.rows[places], axis)
        return is_same(self.both[part].take(places, axis), alone)

    def stands_alone(self, part: Variable) -> bool:
        """Whether each run's entry is the same wherever the run stands, and whatever is near."""
        moved = self.old[part].take(self._shuffle, self.run_axis(part))
        return is_same(self.shuffled[part], moved) and self.agrees_in(part, range(len(self.rows)))
