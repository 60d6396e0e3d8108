"""Integrate each group's random effects u out, for many values of the population parameters ψ.

    p(y_g | ψ) = ∫ exp f(u) du ≈ meanₖ exp f(uₖ) / q(uₖ),    f(u) = log p(y_g | ψ, u) − ½ |u|²

The nodes uₖ are spread as q around the mode of f, by its curvature there. No response depends on
two groups, so one evaluation of the model serves all the groups at once.

A `context` has a column for each value of ψ. It holds the responses, and all the `BASE_NORMALS`.
Any parameter that it holds as well takes the place of the one that those give.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pymc_ace import arrays, sobol
from pymc_ace.arrays import Array
from pymc_ace.graph.draws import Values, select_draws, tile_draws
from pymc_ace.inference import newton, student
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.model.fisher.information import STEP, by_direction
from pymc_ace.model.responses.families import FAMILIES
from pymc_ace.model.responses.response import Response
from pymc_ace.model.structure.groups import Groups
from pymc_ace.scoring.posteriors import IMPOSSIBLE

BASE_NORMALS = ("base normals",)  # a tuple, so that no variable can have this name

_BATCH = 2**17  # cells times columns in one evaluation, so that its arrays stay in the cache

_FAR = 1.0  # nats: a mode whose last step should gain more than this is not trusted
_EXTRA_STEPS = 6  # at most, for such modes
_METROPOLIS_STEPS = 4


class DifferenceSteps(NamedTuple):
    """In prior standard deviations. Second differences stand in for a Fisher information."""

    first: float
    second: float


SHORT_STEPS = DifferenceSteps(first=STEP, second=1e-3)


@dataclass(frozen=True)
class Nodes:
    """Points for standardised effects, and log q at them."""

    points: Array  # (effects, groups, nodes)
    log_density: Array  # (groups, nodes)

    @classmethod
    def of(cls, groups: Groups, count: int, seed: int) -> "Nodes":
        """Mirrored pairs of Sobol points: Student t, or the prior for discrete effects."""
        rng = np.random.default_rng([seed, 2])
        size, n_groups = groups.by_group.shape
        common = sobol.uniforms(size + 1, count // 2, rng)[:, None]
        shifts = rng.random((size + 1, n_groups, 1))
        uniforms = np.clip((common + shifts) % 1, 1e-9, 1 - 1e-9)

        half = special.ndtri(uniforms[:size])
        if groups.is_smooth:
            half *= student.stretch_quantile(size, uniforms[size])
        points = np.concatenate([half, -half], axis=2)
        squared_length = np.square(points).sum(0)
        if groups.is_smooth:
            return cls(points, student.log_density(squared_length, size))
        return cls(points, -0.5 * squared_length)


@dataclass(frozen=True)
class Modes:
    """Laplace's approximation, for each group and column."""

    effects: Array  # (effects, groups, columns)
    factor: Array  # (groups, effects, effects, columns): the Cholesky factor of the precision
    log_density: Array  # (groups, columns): f at the mode

    @property
    def log_determinant(self) -> Array:
        """Of the factor, which is half of the precision's."""
        return np.log(arrays.diagonal(self.factor)).sum(1)

    @property
    def log_evidence(self) -> Array:
        return self.log_density - self.log_determinant


@dataclass(frozen=True)
class Integral:
    log_likelihood: Array  # (groups, columns): log p(y_g | ψ)
    mean_log_density: Array  # (groups, columns): the posterior mean of f
    effects: Array  # (effects, groups, columns): a posterior draw if one was picked, or the mode


def _side_by_side(parts: Sequence[Sequence[Array]]) -> list[Array]:
    """From several batches' tuples of arrays, each array with all its columns."""
    return [np.concatenate(same, axis=-1) for same in zip(*parts, strict=True)]


class Integrals:
    """The groups' integrals under one design."""

    def __init__(
        self,
        experiment: Experiment,
        groups: Groups,
        conditions: Conditions,
        steps: DifferenceSteps = SHORT_STEPS,
    ) -> None:
        self.experiment = experiment
        self.groups = groups
        self.conditions = conditions
        self._steps = steps
        self.group_of_cell = groups.of_cells(experiment, conditions)
        n_cells = len(self.group_of_cell)
        self._members = sparse.csr_array(
            (np.ones(n_cells), (self.group_of_cell, np.arange(n_cells))),
            shape=(groups.by_group.shape[1], n_cells),
        )

    # The integrand. Groups with fewer effects than the rest are padded with a spare coordinate.

    def state(self, context: Values, effects: Array) -> Values:
        """For `effects` (effects, groups, points, columns), with a block of columns a point."""
        size = self.groups.size
        tiled = tile_draws(context, effects.shape[2])
        z = np.empty((size + 1, effects[0, 0].size))
        z[:size] = tiled.pop(BASE_NORMALS)
        z[self.groups.by_group] = effects.reshape(*self.groups.by_group.shape, -1)
        return self.experiment.state(self.experiment.draw(z[:size]), self.conditions, tiled)

    def effects_of(self, z: Array) -> Array:
        """(effects, groups, columns), from all the base normals."""
        return np.vstack([z, np.zeros_like(z[:1])])[self.groups.by_group]

    def log_densities(self, context: Values, effects: Array) -> Array:
        """f (groups, points, columns)."""
        state = self.state(context, effects)
        by_cell = self.experiment.cell_densities(state, self.conditions, effects[0, 0].size)
        return self._summed_by_group(by_cell, effects)

    def _summed_by_group(self, by_cell: Array, effects: Array) -> Array:
        total = (self._members @ by_cell).reshape(effects.shape[1:])
        total -= 0.5 * np.einsum("i...,i...->...", effects, effects)
        return np.where(total > IMPOSSIBLE, total, IMPOSSIBLE)

    def _batches(self, context: Values, points: int) -> list[tuple[Values, slice]]:
        count = context[BASE_NORMALS].shape[1]
        most = max(_BATCH // (points * len(self.group_of_cell)), 2)
        parts = (slice(first, first + most) for first in range(0, count, most))
        return [(select_draws(context, part), part) for part in parts]

    # Its derivatives.

    def _fisher_scoring(self, context: Values, effects: Array) -> tuple[Array, Array, Array]:
        """f, its gradient, and the Fisher information plus the prior's precision."""
        size, n_groups, count = effects.shape
        step = self._steps.first
        # The effects as they are, and then moved along each axis.
        points = effects[:, :, None] + step * np.eye(size, size + 1, 1)[:, None, :, None]
        state = self.state(context, points)
        by_response = [self._cells(each, state, size, count) for each in self.experiment.responses]
        log_likelihood, information = map(np.vstack, zip(*by_response, strict=True))

        values = self._summed_by_group(log_likelihood, points)
        information = (self._members @ information).reshape(n_groups, size, size, count)
        precision = np.nan_to_num(information, posinf=0, neginf=0) + arrays.identity(size)
        # A forward difference lags by half a step's curvature.
        gradient = (values[:, 1:] - values[:, :1]) / step + step / 2 * arrays.diagonal(precision)
        return values[:, 0], gradient, precision

    def _cells(
        self, response: Response, state: Values, size: int, count: int
    ) -> tuple[Array, Array]:
        """A row for each cell: its log-likelihood at every point, and its Fisher information."""
        parameters = response.parameters(state)
        shape = self.experiment.cell_shape(response, self.conditions)
        logp = response.logp_given(state, parameters)
        logp = np.broadcast_to(logp, (*shape, logp.shape[-1])).reshape(-1, logp.shape[-1])
        n_cells = len(logp)

        blocks = [by_direction(parameter, size + 1) for parameter in parameters]
        per_step = 1 / self._steps.first
        slopes = [(b[1:] - b[0]) * per_step if len(b) > 1 else 0 * b for b in blocks]
        information = np.zeros((n_cells, size, size, count))
        for score in FAMILIES[response.family].scores(slopes, *(block[0] for block in blocks)):
            if score.any():
                full_shape = (size, *shape, *score.shape[len(shape) + 1 : -1], count)
                root = np.broadcast_to(score, full_shape).reshape(size, n_cells, -1, count)
                information += np.einsum("ickn,jckn->cijn", root, root)
        if response.counts_key in state:
            information *= state[response.counts_key][:, None, None, :count]
        return arrays.flatten(logp, (size + 1) * count), information.reshape(n_cells, -1)

    def _finite_differences(self, context: Values, effects: Array) -> tuple[Array, Array, Array]:
        """The same for any likelihood, with its curvature in place of the Fisher information."""
        size = len(effects)
        step = self._steps.second
        points = effects[:, :, None] + step * newton.stencil(size)[:, None, :, None]
        values = self.log_densities(context, points)
        gradient, curvature = newton.differences(values[:, 1:] - values[:, :1], size, step)

        prior_precision = np.eye(size)
        of_likelihood = np.moveaxis(curvature, -1, 1) - prior_precision
        root = newton.positive_root(of_likelihood, least=0, most=1e10)
        precision = root @ root.mT + prior_precision
        return values[:, 0], gradient, np.moveaxis(precision, 1, -1)

    # Its mode.

    def modes(self, context: Values, start: Array, steps: int) -> Modes:
        """Newton's method. After several steps, columns that are still far off take more."""
        size, n_groups, count = start.shape
        if not self.groups.is_smooth:  # discrete effects have no mode, and keep their prior
            unit = np.broadcast_to(arrays.identity(size), (n_groups, size, size, count))
            return Modes(0 * start, unit, np.zeros((n_groups, count)))
        found = newton.maximise(
            partial(self._derivatives, context),
            start.swapaxes(0, 1),
            least=steps,
            most=steps + _EXTRA_STEPS if steps > 1 else 1,
            close_enough=2 * _FAR,
        )
        effects = (found.point + found.move).swapaxes(0, 1)
        return Modes(effects, found.factor, found.log_density)

    def _derivatives(
        self, context: Values, columns: Array, points: Array, _guess: Array | None
    ) -> newton.Local:
        """At `points` (groups, effects, columns). All the groups of a column step together."""
        method = self._fisher_scoring if self.experiment.is_fast else self._finite_differences
        if len(columns) < context[BASE_NORMALS].shape[1]:
            context = select_draws(context, columns)
        effects = points.swapaxes(0, 1)
        parts = []
        for batch, part in self._batches(context, len(effects) + 1):
            log_density, gradient, precision = method(batch, effects[..., part])
            parts.append((log_density, gradient, newton.precision_factor(precision)))
        return newton.Local(*_side_by_side(parts))

    # Its integral.

    def laplace(self, context: Values, start: Array) -> Array:
        """(groups, columns): rough marginal log-likelihoods, after one step. They are smooth."""
        modes = self.modes(context, start, steps=1)
        after_step = [
            self.log_densities(batch, modes.effects[:, :, None, part])[:, 0]
            for batch, part in self._batches(context, 1)
        ]
        return np.maximum(np.hstack(after_step), modes.log_density) - modes.log_determinant

    def integrate(
        self, context: Values, modes: Modes, nodes: Nodes, pick: Array | None = None
    ) -> Integral:
        """Importance sampling around `modes`. Uniform numbers (groups, columns) `pick` the draw."""
        size, _, count = nodes.points.shape
        results = []
        for batch, part in self._batches(context, count):
            inverse = arrays.solve_lower(modes.factor[..., part], arrays.identity(size))
            offsets = np.einsum("gjin,jgk->igkn", inverse, nodes.points)
            effects = modes.effects[:, :, None, part] + offsets
            log_densities = self.log_densities(batch, effects)

            log_weights = log_densities - nodes.log_density[..., None]
            largest = log_weights.max(1)
            weights = np.exp(log_weights - largest[:, None])
            total = weights.sum(1)
            weights /= total[:, None]

            drawn = modes.effects[..., part]
            if pick is not None:
                chosen = (weights[:, :-1].cumsum(1) < pick[:, None, part]).sum(1)
                drawn = np.take_along_axis(effects, chosen[None, :, None], 2)[:, :, 0]
            log_mean_weight = largest + np.log(total / count)
            results.append((log_mean_weight, (weights * log_densities).sum(1), drawn))
        log_mean_weight, mean_log_density, drawn = _side_by_side(results)
        return Integral(log_mean_weight - modes.log_determinant, mean_log_density, drawn)

    def refreshed(
        self, context: Values, modes: Modes, effects: Array, rng: np.random.Generator
    ) -> Array:
        """Draws that are no longer confined to the nodes, which all columns share.

        Each takes a few Metropolis steps, to fresh points around its mode.
        """
        size, n_groups, _ = effects.shape
        count = _METROPOLIS_STEPS
        results = []
        for batch, part in self._batches(context, count + 1):
            centre = modes.effects[:, :, None, part]
            upper = arrays.transpose(modes.factor[..., part])
            standard = rng.standard_normal((n_groups, size, count, centre.shape[-1]))
            standard *= student.random_stretch(size, standard[:, :1].shape, rng)
            proposals = centre + arrays.solve_upper(upper, standard).swapaxes(0, 1)

            points = np.concatenate([effects[:, :, None, part], proposals], axis=2)
            whitened = arrays.matmul(upper, (points - centre).swapaxes(0, 1))
            log_proposal = student.log_density(np.square(whitened).sum(1), size)
            results.append(
                _metropolis(points, self.log_densities(batch, points) - log_proposal, rng)
            )
        return np.concatenate(results, -1)


def _metropolis(points: Array, log_weights: Array, rng: np.random.Generator) -> Array:
    """An independence sampler that starts at the first point, and is offered each other in turn."""
    current = points[:, :, 0]
    log_weight = log_weights[:, 0]
    for k in range(1, points.shape[2]):
        accepts = log_weights[:, k] - log_weight > -rng.exponential(size=log_weight.shape)
        current = np.where(accepts, points[:, :, k], current)
        log_weight = np.where(accepts, log_weights[:, k], log_weight)
    return current
