"""Weighted outcomes of a response, over which to average a function of it in each cell.

A univariate response is summed or integrated over. Any other is simulated, and so is a cell whose
density the quadrature cannot follow. Both depend on a seed, so that repetitions show their error.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_ace import sobol
from pymc_ace.arrays import Array
from pymc_ace.graph.base_normals import BaseNormals
from pymc_ace.graph.draws import Values, tile_draws
from pymc_ace.graph.program import Program
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.model.fisher.quadrature import (
    POINTS_IN_PANEL,
    Landmarks,
    Rule,
    distinct,
    expectation_rule,
    joined,
    largest,
    smallest,
)
from pymc_ace.model.responses.response import Response

SIMULATED_PER_NODE = 4  # outcomes, in place of each node of a quadrature rule
_BATCH = 2**15  # elements: enough to hide the cost of each NumPy call
_FARTHEST = 6.5  # standard normal deviates, beyond which lies a probability of 4e-11


class Batch(NamedTuple):
    """Some outcomes, each in a block of draws, and their weights in each cell."""

    observed: Values
    weights: Array
    blocks: int


@dataclass(frozen=True)
class Outcomes:
    """Of `response` under `draws` values of the parameters, with about `nodes` for an integral."""

    experiment: Experiment
    response: Response
    parameters: Values
    conditions: Conditions
    draws: int
    nodes: int
    seed: int

    def batches(self, directions: int) -> Iterator[Batch]:
        """Sized for a function that is worked out along so many directions."""
        rule, failed = self._quadrature()
        if rule is not None:
            for part in self._parts(rule.points.shape[-2], directions):
                points, weights = (_as_blocks(array[..., part, :]) for array in rule)
                yield Batch({self.response.name: points}, weights, len(part))
        if failed.any():
            yield from self._simulated(failed, directions)

    def are_simulated(self) -> bool:
        return bool(self._quadrature()[1].any())

    @property
    def _cells(self) -> tuple[int, ...]:
        return self.experiment.cell_shape(self.response, self.conditions)

    @property
    def _panels(self) -> int:
        return max(self.nodes // POINTS_IN_PANEL, 4)

    def _parts(self, count: int, directions: int) -> list[Array]:
        values = np.prod(self._cells) if self.experiment.by_run else self.experiment.n_values
        most = max(_BATCH // (self.draws * directions * int(values)), 1)
        return np.array_split(np.arange(count), -(-count // most))

    def _state(self, times: int, observed: Values | None = None) -> Values:
        return self.experiment.state(tile_draws(self.parameters, times), self.conditions, observed)

    def _simulated(self, wanted: Array, directions: int) -> Iterator[Batch]:
        """On Sobol points. Each draw shifts them in its own way, so that errors average out."""
        experiment = self.experiment
        rng = np.random.default_rng([self.seed, 4])
        count = 2 ** int(np.ceil(np.log2(SIMULATED_PER_NODE * self.nodes)))
        points = sobol.uniforms(experiment.noise_size, count, rng)
        shifts = rng.random((experiment.noise_size, 1, self.draws))
        for part in self._parts(count, directions):
            z = special.ndtri(np.clip((points[:, part, None] + shifts) % 1, 1e-9, 1 - 1e-9))
            parameters = tile_draws(self.parameters, len(part))
            observed = experiment.simulate(parameters, self.conditions, _as_blocks(z))
            weights = np.broadcast_to(wanted / count, (*wanted.shape[:-2], len(part), self.draws))
            yield Batch(observed, _as_blocks(weights), len(part))

    def _quadrature(self) -> tuple[Rule | None, Array]:
        """The rule, if it serves any cell, and the cells that it does not serve."""
        everywhere = np.ones((1, 1), bool)
        if self.experiment.responses_feed_others or not self.response.components:
            return None, everywhere
        with np.errstate(all="ignore"):
            marks = self._landmarks()
            try:
                rule, failed = expectation_rule(marks, self._logp, self._panels)
            except IndexError:  # the density is a table, which holds only the possible values
                return None, everywhere
        return (None if failed.all() else rule), failed

    def _logp(self, points: Array) -> Array:
        parts = []
        for part in self._parts(points.shape[-2], 1):
            y = _as_blocks(points[..., part, :])
            logp = self.response.logp(self._state(len(part), {self.response.name: y}))
            parts.append(logp.reshape(*self._cells, len(part), self.draws))
        return joined(*parts)

    def _as_points(self, array: Array, times: int = 1) -> Array:
        """From (cells..., components, blocks of draws) to (cells..., points, draws)."""
        shape = (*self._cells, array.shape[-2], times * self.draws)
        return np.broadcast_to(array, shape).reshape(*self._cells, -1, self.draws)

    def _landmarks(self) -> Landmarks:
        values = []
        atoms = []
        lowers = []
        uppers = []
        reach_tails = True
        for component in self.response.components:
            layout = BaseNormals()
            value, lower, upper = map(self._as_points, component.program(self._state(1), layout))
            atoms += [lower, upper]
            if not layout.requests:
                atoms.append(value)
                continue
            if "opaque" not in layout.kinds:
                values.append(self._quantiles(component.program, layout.used))
            if not component.is_quantile_function(layout):
                reach_tails = False
                sample, repeated = self._sample(component.program, layout.used)
                values.append(sample)
                atoms.append(repeated)
            lowers.append(lower)
            uppers.append(upper)
        points = distinct(joined(*atoms))
        lower = smallest(joined(*lowers or atoms))
        upper = largest(joined(*uppers or atoms))
        return Landmarks(joined(*values or [points]), points, lower, upper, reach_tails)

    def _values(self, program: Program, z: Array) -> Array:
        """At the columns of noise `z`, which all draws share."""
        noise = BaseNormals(np.repeat(z, self.draws, axis=1))
        return self._as_points(program(self._state(z.shape[1]), noise)[0], z.shape[1])

    def _quantiles(self, program: Program, rows: int) -> Array:
        """At evenly spaced normal deviates, of which the inner ones are shifted at random."""
        reach = min(2 * np.sqrt(self._panels), _FARTHEST)
        z, spacing = np.linspace(-reach, reach, self._panels + 1, retstep=True)
        z[1:-1] += spacing * np.random.default_rng([self.seed, 5]).uniform(-0.5, 0.5)
        return self._values(program, np.tile(z, (rows, 1)))

    def _sample(self, program: Program, rows: int) -> tuple[Array, Array]:
        """Some order statistics of a sample, and the values that it repeats."""
        thinning = 4
        rng = np.random.default_rng([self.seed, 6])
        z = sobol.normals(rows, thinning * self._panels + 1, rng)
        sample = np.sort(self._values(program, z), axis=-2)
        repeated = np.where(np.diff(sample, axis=-2) == 0, sample[..., 1:, :], np.nan)
        return sample[..., ::thinning, :], repeated


def _as_blocks(array: Array) -> Array:
    """From (..., points, draws) to one block of draws for each point."""
    return array.reshape(*array.shape[:-2], -1)


def must_simulate(experiment: Experiment, conditions: Conditions, nodes: int) -> bool:
    """Whether any of the Fisher information is simulated, at a few draws of the parameters."""
    if experiment.responses_feed_others:
        return True
    draws = 8
    parameters = experiment.draw(sobol.normals(experiment.size, draws, np.random.default_rng(0)))
    return any(
        Outcomes(experiment, response, parameters, conditions, draws, nodes, 0).are_simulated()
        for response in experiment.responses
        if not response.family
    )


def simulates_smoothly(experiment: Experiment) -> bool:
    """Whether the responses that may be simulated move smoothly with the design."""
    return not any(r.is_discrete for r in experiment.responses if not r.family)
