"""Weighted outcomes of a response, over which to average a function of it in each cell.

    E f(y) ≈ Σₖ wₖ f(yₖ)

For a univariate response, the (yₖ, wₖ) are a rule from `quadrature.py`. Any other is simulated,
with equal weights, and so is a cell whose density no rule can follow. Both depend on a seed, so
that batches show their error.
"""

import math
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
_CHUNK_SIZE = 2**15  # elements: enough to hide the cost of each NumPy call
_FARTHEST = 6.5  # standard normal deviates, beyond which lies a probability of 4e-11


class Chunk(NamedTuple):
    """Some of the outcomes, each in a block of draws."""

    values: Values
    weights: Array  # (cells..., blocks × draws)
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

    def chunks(self, directions: int) -> Iterator[Chunk]:
        """Sized for a function that is worked out along so many directions."""
        rule, failed = self._quadrature()
        if rule is not None:
            for part in self._split(rule.points.shape[-2], directions):
                points = _as_blocks(rule.points[..., part, :])
                weights = _as_blocks(rule.weights[..., part, :])
                yield Chunk({self.response.name: points}, weights, blocks=len(part))
        if failed.any():
            yield from self._simulated(failed, directions)

    def are_simulated(self) -> bool:
        _, failed = self._quadrature()
        return bool(failed.any())

    @property
    def _cells(self) -> tuple[int, ...]:
        return self.experiment.cell_shape(self.response, self.conditions)

    @property
    def _panels(self) -> int:
        return max(self.nodes // POINTS_IN_PANEL, 4)

    def _split(self, count: int, directions: int) -> list[Array]:
        """The indices of `count` outcomes, in chunks."""
        values = np.prod(self._cells) if self.experiment.by_run else self.experiment.n_values
        per_chunk = max(_CHUNK_SIZE // (self.draws * directions * int(values)), 1)
        return np.array_split(np.arange(count), math.ceil(count / per_chunk))

    def _state(self, blocks: int, observed: Values | None = None) -> Values:
        return self.experiment.state(tile_draws(self.parameters, blocks), self.conditions, observed)

    def _simulated(self, cells: Array, directions: int) -> Iterator[Chunk]:
        """Simulated outcomes, which have a weight in the marked `cells` (cells..., 1, draws) only.

        They come from Sobol points. Each draw shifts those in its own way, so errors average out.
        """
        experiment = self.experiment
        rng = np.random.default_rng([self.seed, 4])
        count = 2 ** math.ceil(math.log2(SIMULATED_PER_NODE * self.nodes))
        points = sobol.uniforms(experiment.noise_size, count, rng)  # (coordinates, count)
        shifts = rng.random((experiment.noise_size, 1, self.draws))
        for part in self._split(count, directions):
            blocks = len(part)
            uniforms = (points[:, part, None] + shifts) % 1
            z = special.ndtri(np.clip(uniforms, 1e-9, 1 - 1e-9))
            parameters = tile_draws(self.parameters, blocks)
            values = experiment.simulate(parameters, self.conditions, _as_blocks(z))
            weights = np.broadcast_to(cells / count, (*cells.shape[:-2], blocks, self.draws))
            yield Chunk(values, _as_blocks(weights), blocks)

    def _quadrature(self) -> tuple[Rule | None, Array]:
        """The rule, if it serves any cell, and the cells that it does not serve."""
        everywhere = np.ones((1, 1), bool)
        if self.experiment.responses_feed_others or not self.response.components:
            return None, everywhere
        with np.errstate(all="ignore"):
            landmarks = self._landmarks()
            try:
                rule, failed = expectation_rule(landmarks, self._logp, self._panels)
            except IndexError:  # the density is a table, which holds only the possible values
                return None, everywhere
        if failed.all():
            return None, failed
        return rule, failed

    def _logp(self, points: Array) -> Array:
        """At `points` (cells..., points, draws)."""
        parts = []
        for part in self._split(points.shape[-2], directions=1):
            y = _as_blocks(points[..., part, :])
            logp = self.response.logp(self._state(len(part), {self.response.name: y}))
            parts.append(logp.reshape(*self._cells, len(part), self.draws))
        return joined(*parts)

    def _as_points(self, array: Array, blocks: int = 1) -> Array:
        """From (cells..., components, blocks × draws) to (cells..., points, draws)."""
        shape = (*self._cells, array.shape[-2], blocks * self.draws)
        return np.broadcast_to(array, shape).reshape(*self._cells, -1, self.draws)

    def _landmarks(self) -> Landmarks:
        """Those of all the components of a mixture together."""
        values = []
        atoms = []
        lowers = []
        uppers = []
        reach_tails = True
        for component in self.response.components:
            layout = BaseNormals()
            outputs = component.program(self._state(blocks=1), layout)
            value, lower, upper = map(self._as_points, outputs)
            atoms += [lower, upper]  # censoring puts a mass on each bound
            if not layout.requests:  # a constant, such as an inflated zero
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

        distinct_atoms = distinct(joined(*atoms))
        if not values:  # every component is a constant
            values = [distinct_atoms]
            lowers = uppers = atoms
        return Landmarks(
            values=joined(*values),
            atoms=distinct_atoms,
            lower=smallest(joined(*lowers)),
            upper=largest(joined(*uppers)),
            reach_tails=reach_tails,
        )

    def _values(self, program: Program, z: Array) -> Array:
        """A component's values at the base normals `z` (coordinates, points), for every draw."""
        blocks = z.shape[1]
        normals = BaseNormals(np.repeat(z, self.draws, axis=1))
        value, _, _ = program(self._state(blocks), normals)
        return self._as_points(value, blocks)

    def _quantiles(self, program: Program, coordinates: int) -> Array:
        """At evenly spaced normal deviates, of which the inner ones are shifted at random."""
        reach = min(2 * np.sqrt(self._panels), _FARTHEST)
        z, spacing = np.linspace(-reach, reach, self._panels + 1, retstep=True)
        z[1:-1] += spacing * np.random.default_rng([self.seed, 5]).uniform(-0.5, 0.5)
        return self._values(program, np.tile(z, (coordinates, 1)))

    def _sample(self, program: Program, coordinates: int) -> tuple[Array, Array]:
        """Some order statistics of a sample, and the values that it repeats."""
        thinning = 4
        rng = np.random.default_rng([self.seed, 6])
        z = sobol.normals(coordinates, thinning * self._panels + 1, rng)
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
    for response in experiment.responses:
        outcomes = Outcomes(
            experiment, response, parameters, conditions, draws=draws, nodes=nodes, seed=0
        )
        if not response.family and outcomes.are_simulated():
            return True
    return False


def simulates_smoothly(experiment: Experiment) -> bool:
    """Whether the responses that may be simulated move smoothly with the design."""
    return not any(r.is_discrete for r in experiment.responses if not r.family)
