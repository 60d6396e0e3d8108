"""Integrate each group's effects out by themselves, for many values of the shared parameters.

No cell depends on two groups, so one evaluation of the model serves all the groups at once. A
`context` holds, for each column, the responses and under `NOISE` all the rows of the noise. Any
parameter that it holds as well takes the place of the one that the noise gives.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pymc_ace import arrays, sobol
from pymc_ace.arrays import Array
from pymc_ace.estimators.importance.mixture import degrees_of_freedom, log_student
from pymc_ace.graph.draws import Values, select_draws, tile_draws
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.model.fisher.information import STEP, by_direction
from pymc_ace.model.responses.families import FAMILIES
from pymc_ace.model.structure.groups import Groups

NOISE = ("rows of noise",)

_BATCH = 2**17  # cells times columns in one evaluation, so that its arrays stay in the cache
_LONGEST_MOVE = 2.0  # prior standard deviations in one Newton step
_FAR, _EXTRA_ROUNDS = 1.0, 2  # a last step that should gain more nats than this is not trusted
_REFRESHMENTS = 4
_IMPOSSIBLE = -1e30


class DifferenceSteps(NamedTuple):
    """In prior standard deviations. Second differences stand in for a Fisher information."""

    first: float
    second: float


SHORT_STEPS = DifferenceSteps(first=STEP, second=1e-3)


@dataclass(frozen=True)
class Nodes:
    """Points (effects, groups, nodes) for standardised effects, and their log-density."""

    points: Array
    log_density: Array

    @classmethod
    def of(cls, groups: Groups, count: int, seed: int) -> "Nodes":
        """Mirrored pairs of Sobol points: Student t, or normal where that is exact or is the prior.

        Linear groups' points have the normal's variance exactly, which makes an entropy exact.
        """
        rng, (size, n_groups) = np.random.default_rng([seed, 2]), groups.rows.shape
        shifted = sobol.uniforms(size + 1, count // 2, rng)[:, None] + rng.random(
            (size + 1, n_groups, 1)
        )
        u = np.clip(shifted % 1, 1e-9, 1 - 1e-9)
        half, is_normal = special.ndtri(u[:size]), groups.is_linear or not groups.is_smooth
        if not is_normal:
            half *= np.sqrt(
                degrees_of_freedom(size) / special.chdtri(degrees_of_freedom(size), u[size])
            )
        elif groups.is_linear:
            half *= np.sqrt(size / np.square(half).sum(0))
        points = np.concatenate([half, -half], axis=2)
        distance = np.square(points).sum(0)
        return cls(points, -0.5 * distance if is_normal else log_student(distance, size))


@dataclass(frozen=True)
class Modes:
    """For each group and column: the mode, its precision's factor, and the log-density there."""

    effects: Array  # (effects, groups, columns)
    factor: Array  # (groups, effects, effects, columns)
    height: Array

    @property
    def log_determinant(self) -> Array:
        return np.log(arrays.diagonal(self.factor)).sum(1)


@dataclass(frozen=True)
class Integral:
    """Each group's marginal log-likelihood, and the mean log-density and a draw of its effects."""

    log_likelihood: Array
    mean_height: Array
    effects: Array


class Integrals:
    def __init__(
        self,
        experiment: Experiment,
        groups: Groups,
        conditions: Conditions,
        steps: DifferenceSteps = SHORT_STEPS,
    ) -> None:
        self._steps = steps
        self.experiment, self.groups, self.conditions = experiment, groups, conditions
        self.of_cells = groups.of_cells(experiment, conditions)
        cells, shape = np.arange(len(self.of_cells)), (groups.rows.shape[1], len(self.of_cells))
        self._members = sparse.csr_array((np.ones(len(cells)), (self.of_cells, cells)), shape)

    def state(self, context: Values, effects: Array) -> Values:
        """For `effects` (effects, groups, points, columns), with a block of columns a point."""
        tiled, size = tile_draws(context, effects.shape[2]), self.groups.size
        z = np.empty((size + 1, effects[0, 0].size))
        z[:size] = tiled.pop(NOISE)
        z[self.groups.rows] = effects.reshape(*self.groups.rows.shape, -1)
        return self.experiment.state(self.experiment.draw(z[:size]), self.conditions, tiled)

    def effects_of(self, z: Array) -> Array:
        return np.vstack([z, np.zeros_like(z[:1])])[self.groups.rows]

    def _heights(self, cells: Array, effects: Array) -> Array:
        """(groups, points, columns): the log of the likelihood times the prior."""
        total = (self._members @ cells).reshape(effects.shape[1:])
        total -= 0.5 * np.einsum("i...,i...->...", effects, effects)
        return np.where(total > _IMPOSSIBLE, total, _IMPOSSIBLE)

    def heights(self, context: Values, effects: Array) -> Array:
        state, count = self.state(context, effects), effects[0, 0].size
        return self._heights(self.experiment.cell_densities(state, self.conditions, count), effects)

    def _by_scoring(self, context: Values, effects: Array) -> tuple[Array, Array, Array]:
        """The height, its gradient, and the Fisher information plus the prior's precision."""
        experiment, (size, n_groups, count) = self.experiment, effects.shape
        h = self._steps.first
        points = effects[:, :, None] + h * np.eye(size, size + 1, 1)[:, None, :, None]
        state, cells, products = self.state(context, points), [], []
        for response in experiment.responses:
            parameters, shape = (
                response.parameters(state),
                experiment.cell_shape(response, self.conditions),
            )
            logp = response.logp_given(state, parameters)
            cells.append(
                np.broadcast_to(logp, (*shape, logp.shape[-1])).reshape(-1, logp.shape[-1])
            )
            blocks = [by_direction(p, size + 1) for p in parameters]
            slopes = [(b[1:] - b[0]) * (1 / h) if len(b) > 1 else 0 * b for b in blocks]
            product = np.zeros((len(cells[-1]), size, size, count))
            for score in FAMILIES[response.family].scores(slopes, *(b[0] for b in blocks)):
                if score.any():
                    full = (size, *shape, *score.shape[len(shape) + 1 : -1], count)
                    root = np.broadcast_to(score, full).reshape(size, len(product), -1, count)
                    product += np.einsum("ickn,jckn->cijn", root, root)
            products.append(product.reshape(len(product), -1))
        heights = self._heights(
            np.vstack([arrays.flatten(c, (size + 1) * count) for c in cells]), points
        )
        information = (self._members @ np.vstack(products)).reshape(n_groups, size, size, count)
        precision = np.nan_to_num(information, posinf=0, neginf=0) + arrays.identity(size)
        gradient = (heights[:, 1:] - heights[:, :1]) / h + h / 2 * arrays.diagonal(precision)
        return heights[:, 0], gradient, precision

    def _by_differences(self, context: Values, effects: Array) -> tuple[Array, Array, Array]:
        size, h = len(effects), self._steps.second
        unit = np.eye(size)
        pairs = list(combinations(range(size), 2))
        stencil = np.column_stack(
            [0 * unit[0], *unit, *-unit, *(unit[i] + unit[j] for i, j in pairs)]
        )
        heights = self.heights(context, effects[:, :, None] + h * stencil[:, None, :, None])
        ahead, behind, across = np.split(heights[:, 1:] - heights[:, :1], [size, 2 * size], axis=1)
        curvature = -(ahead + behind)[:, None] * arrays.identity(size)
        for k, (i, j) in enumerate(pairs):
            curvature[:, i, j] = curvature[:, j, i] = ahead[:, i] + ahead[:, j] - across[:, k]
        # Where the likelihood is not concave, its curvature's size still gives the scale.
        strengths, axes = np.linalg.eigh(np.moveaxis(curvature / h**2, -1, 1) - unit)
        precision = (axes * np.minimum(np.abs(strengths), 1e10)[..., None, :]) @ axes.swapaxes(
            -1, -2
        )
        return heights[:, 0], (ahead - behind) / (2 * h), np.moveaxis(precision + unit, 1, -1)

    def _batches(self, context: Values, points: int) -> list[tuple[Values, slice]]:
        count, most = context[NOISE].shape[1], max(_BATCH // (points * len(self.of_cells)), 2)
        parts = (slice(first, first + most) for first in range(0, count, most))
        return [(select_draws(context, part), part) for part in parts]

    def modes(self, context: Values, start: Array, steps: int) -> Modes:
        """Newton's method. After several steps, columns that are still far off take more.

        Effects that move in steps have no mode, and keep their prior.
        """
        size, n_groups, count = start.shape
        if not self.groups.is_smooth:
            unit = np.broadcast_to(arrays.identity(size), (n_groups, size, size, count))
            return Modes(0 * start, unit, np.zeros((n_groups, count)))
        steps = 1 if self.groups.is_linear else steps
        effects, factor, height, rise = self._descend(context, start, steps)
        if self.groups.is_linear:
            return Modes(effects, factor, height + rise)
        for _ in range(_EXTRA_ROUNDS if steps > 1 else 0):
            if not len(far := np.flatnonzero((rise > _FAR).any(0))):
                break
            found = self._descend(select_draws(context, far), effects[..., far], 3)
            effects[..., far], factor[..., far], height[..., far], rise[..., far] = found
        return Modes(effects, factor, height)

    def laplace(self, context: Values, start: Array) -> Array:
        """(groups, columns): rough marginal log-likelihoods, after one step. They are smooth."""
        modes = self.modes(context, start, 1)
        if self.groups.is_linear:
            return modes.height - modes.log_determinant
        batches = self._batches(context, 1)
        there = np.hstack(
            [self.heights(few, modes.effects[:, :, None, at])[:, 0] for few, at in batches]
        )
        return np.maximum(there, modes.height) - modes.log_determinant

    def _descend(self, context: Values, start: Array, steps: int) -> list[Array]:
        batches = self._batches(context, len(start) + 1)
        found = [self._newton(few, start[..., part], steps) for few, part in batches]
        return [np.concatenate(parts, -1) for parts in zip(*found, strict=True)]

    def _newton(self, context: Values, effects: Array, steps: int) -> tuple[Array, ...]:
        """The effects; at the best point tried, the factor, the height and the rise expected."""
        local = self._by_scoring if self.experiment.is_fast else self._by_differences
        best: list[Array] = []
        length = np.ones(effects.shape[1:])
        for _ in range(steps):
            height, gradient, precision = local(context, effects)
            factor = arrays.cholesky(precision, np.maximum(1, 1e-13 * arrays.diagonal(precision)))
            whitened = arrays.solve_lower(factor, np.clip(gradient, -1e12, 1e12)[:, :, None])
            move = arrays.solve_upper(arrays.transpose(factor), whitened)[:, :, 0]
            rise = 0.5 * np.square(whitened).sum((1, 2))
            if not self.groups.is_linear:
                move /= np.maximum(np.abs(move).max(1, keepdims=True) / _LONGEST_MOVE, 1)
            found = [effects.swapaxes(0, 1).copy(), move, factor, height, rise]
            worse = height < best[3] if best else np.zeros(height.shape, bool)
            for new, old in zip(found, best, strict=False):
                np.moveaxis(new, -1, 1)[worse] = np.moveaxis(old, -1, 1)[worse]
            best, length = found, np.where(worse, 0.3 * length, 1)
            effects = (best[0] + length[:, None] * best[1]).swapaxes(0, 1)
        return effects, *best[2:]

    def integrate(
        self, context: Values, modes: Modes, nodes: Nodes, pick: Array | None = None
    ) -> Integral:
        """Importance sampling around `modes`. Uniform numbers (groups, columns) `pick` the draw."""
        count, results = nodes.points.shape[2], []
        for few, part in self._batches(context, count):
            inverse = arrays.solve_lower(
                modes.factor[..., part], arrays.identity(len(nodes.points))
            )
            effects = modes.effects[:, :, None, part] + np.einsum(
                "gjin,jgk->igkn", inverse, nodes.points
            )
            heights = self.heights(few, effects)
            log_weights = heights - nodes.log_density[..., None]
            top = log_weights.max(1)
            weights = np.exp(log_weights - top[:, None])
            total = weights.sum(1)
            weights /= total[:, None]
            drawn = modes.effects[..., part]
            if pick is not None:
                chosen = (weights[:, :-1].cumsum(1) < pick[:, None, part]).sum(1)
                drawn = np.take_along_axis(effects, chosen[None, :, None], 2)[:, :, 0]
            results.append((top + np.log(total / count), (weights * heights).sum(1), drawn))
        evidence, mean_height, drawn = (np.concatenate(p, -1) for p in zip(*results, strict=True))
        return Integral(evidence - modes.log_determinant, mean_height, drawn)

    def refreshed(
        self, context: Values, modes: Modes, effects: Array, rng: np.random.Generator
    ) -> Array:
        """Draws that are no longer confined to the nodes, which all columns share.

        Each takes a few Metropolis steps, to fresh points around its mode.
        """
        size, results = len(effects), []
        count = 1 if self.groups.is_linear else _REFRESHMENTS
        for few, part in self._batches(context, count + 1):
            centre, upper = (
                modes.effects[:, :, None, part],
                arrays.transpose(modes.factor[..., part]),
            )
            here = effects[:, :, None, part]
            fresh = rng.standard_normal((centre.shape[1], size, count, centre.shape[-1]))
            if not self.groups.is_linear:
                spread = rng.chisquare(degrees_of_freedom(size), fresh[:, :1].shape)
                fresh *= np.sqrt(degrees_of_freedom(size) / spread)
            points = centre + arrays.solve_upper(upper, fresh).swapaxes(0, 1)
            if self.groups.is_linear:  # these are exact
                results.append(points[:, :, 0])
                continue
            points = np.concatenate([here, points], axis=2)
            distance = np.square(arrays.matmul(upper, (points - centre).swapaxes(0, 1))).sum(1)
            log_weights = self.heights(few, points) - log_student(distance, size)
            here, level = here[:, :, 0], log_weights[:, 0]
            for k in range(1, count + 1):
                moves = log_weights[:, k] - level > -rng.exponential(size=level.shape)
                here, level = (
                    np.where(moves, points[:, :, k], here),
                    np.where(moves, log_weights[:, k], level),
                )
            results.append(here)
        return np.concatenate(results, -1)
