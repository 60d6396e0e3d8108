"""Normal approximations to many simulated posteriors at once, in the space of the prior's noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_ace import arrays
from pymc_ace.arrays import Array
from pymc_ace.graph.draws import Values, repeat_draws
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.model.fisher.information import STEP, difference_slopes, information_roots, nudged

_CLOSE_ENOUGH = 0.01  # the squared distance to the mode, in standard deviations
_LARGEST_BATCH = 2**20  # array elements


@dataclass(frozen=True)
class Posteriors:
    """Unnormalised posteriors of the `rows` of the noise, one for each column of `observed`."""

    experiment: Experiment
    conditions: Conditions
    observed: Values
    rows: Array
    flat: bool = False

    def columns(self, which: Array | slice) -> "Posteriors":
        return replace(self, observed={name: y[..., which] for name, y in self.observed.items()})

    def log_likelihood(self, parameters: Values, times: int = 1) -> Array:
        """With `times` sets of parameters for each posterior, one after another."""
        observed = repeat_draws(self.observed, times)
        state = self.experiment.state(parameters, self.conditions, observed)
        count = next(iter(observed.values())).shape[-1]
        return self.experiment.log_likelihood(state, self.conditions, count).sum(0)

    def log_density(self, z: Array, times: int = 1) -> Array:
        value = self.log_likelihood(self.experiment.draw(z, self.flat), times)
        return np.where(np.isfinite(value), value - 0.5 * np.square(z[self.rows]).sum(0), -np.inf)


@dataclass(frozen=True)
class Fit:
    """Modes (all rows, columns), Cholesky factors of the precision, and the log-density there.

    `arrived` is false where the search stalled or ran out of steps.
    """

    mode: Array
    factor: Array
    height: Array
    arrived: Array

    @property
    def log_determinant(self) -> Array:
        return np.log(arrays.diagonal(self.factor)).sum(0)


Local = Callable[[Any, Array, Array | None], tuple[Array, Array]]


def _scoring(posteriors: Posteriors, z: Array, _factor: Array | None) -> tuple[Array, Array]:
    """The gradient, and a factor of the Fisher information plus the prior precision."""
    experiment, rows, count = posteriors.experiment, posteriors.rows, z.shape[1]
    here, moved = (experiment.draw(at, posteriors.flat) for at in (z, nudged(z, rows)))
    conditions, observed = posteriors.conditions, posteriors.observed
    tiled = {name: np.tile(y, len(rows)) for name, y in observed.items()}
    after = experiment.log_likelihood(
        experiment.state(moved, conditions, tiled), conditions, count * len(rows)
    )
    gradient = (after.sum(0).reshape(-1, count) - posteriors.log_likelihood(here)) / STEP
    gradient -= z[rows]
    slopes = difference_slopes(experiment, here, moved, posteriors.conditions, len(rows))
    roots = information_roots(
        experiment, here, posteriors.conditions, slopes, (count, len(rows)), 0, posteriors.observed
    )
    roots = np.nan_to_num(roots.swapaxes(0, 1).reshape(len(rows), -1, count), posinf=0, neginf=0)
    precision = arrays.gram(roots) + arrays.identity(len(rows))
    # A forward difference lags by half a step's curvature, which a narrow ridge would magnify.
    gradient += STEP / 2 * arrays.diagonal(precision)
    floor = np.maximum(1, 1e-13 * arrays.diagonal(precision))
    return gradient, arrays.cholesky(precision, floor)


def secants(
    posteriors: Posteriors, z: Array, factor: Array | None, trust: tuple[float, float] = (1e-3, 1e8)
) -> tuple[Array, Array]:
    """The same from differences of the density alone, over most of a standard deviation.

    The curvature stays within `trust` times that of `factor`.
    """
    rows, size, count = posteriors.rows, len(posteriors.rows), z.shape[1]
    if factor is None:
        factor = np.broadcast_to(10 * arrays.identity(size), (size, size, count))
    step, (first, second) = 0.6, np.tril_indices(size, -1)
    unit = np.eye(size)
    stencil = step * np.hstack([0 * unit[:, :1], unit, -unit, unit[:, first] + unit[:, second]])
    points = np.repeat(z[:, :, None], stencil.shape[1], axis=2)
    points[rows] += arrays.solve_upper(arrays.transpose(factor), stencil[..., None]).swapaxes(1, 2)
    values = posteriors.log_density(points.reshape(len(z), -1), stencil.shape[1])
    values = values.reshape(count, -1)
    # A point where the model is invalid counts as a steep wall.
    values = np.nan_to_num(values - values[:, :1], nan=0, posinf=0, neginf=-5)
    ahead, behind, across = np.split(values[:, 1:], [size, 2 * size], axis=1)
    curvature = np.zeros((count, size, size))
    curvature[:, range(size), range(size)] = -(ahead + behind)
    curvature[:, first, second] = ahead[:, first] + ahead[:, second] - across
    strengths, axes = np.linalg.eigh(curvature / step**2)
    roots = axes * np.sqrt(np.clip(np.abs(strengths), *trust))[:, None, :]
    precision = arrays.gram(arrays.matmul(factor, roots.transpose(1, 2, 0)))
    precision += 0.05 * arrays.identity(size)
    gradient = arrays.matmul(factor, ((ahead - behind).T / (2 * step))[:, None])[:, 0]
    floor = np.maximum(0.5, 1e-13 * arrays.diagonal(precision))
    return gradient, arrays.cholesky(precision, floor)


def evaluations_per_step(experiment: Experiment, size: int) -> int:
    return 2 * size + 3 if experiment.is_fast else (size + 1) * (size + 2) // 2 + 1


def find_modes(
    posteriors: Posteriors,
    start: Array,
    steps: int,
    local: Local | None = None,
    known: Array | None = None,
) -> Fit:
    """Newton's method with step halving, from `start`, for at most `steps` steps.

    `local` gives the gradient and the precision's factor, of which `known` is a first guess.
    """
    experiment, rows, count = posteriors.experiment, posteriors.rows, start.shape[1]
    work = evaluations_per_step(experiment, len(rows)) * (experiment.n_values + experiment.size)
    batch = max(_LARGEST_BATCH // work, 1)
    if count > batch and local is None:
        parts = [slice(first, first + batch) for first in range(0, count, batch)]
        fits = [find_modes(posteriors.columns(part), start[:, part], steps) for part in parts]
        return Fit(
            *(
                np.concatenate(a, -1)
                for a in zip(*(vars(fit).values() for fit in fits), strict=True)
            )
        )

    z, height = start.copy(), posteriors.log_density(start)
    factor, active = np.empty((len(rows), len(rows), count)), np.arange(count)
    arrived = np.zeros(count, bool)
    local = local or (_scoring if experiment.is_fast else secants)
    if local is secants and known is None:
        known = secants(posteriors, z, None)[1]
    for _ in range(steps):
        part = posteriors.columns(active)
        gradient, fresh = local(part, z[:, active], known)
        factor[..., active] = fresh
        whitened = arrays.solve_lower(fresh, np.nan_to_num(gradient, posinf=0, neginf=0)[:, None])
        move = arrays.solve_upper(arrays.transpose(fresh), whitened)[:, 0]
        move /= np.maximum(np.abs(move).max(0) / 2, 1)
        trying = np.flatnonzero(np.square(whitened).sum((0, 1)) > _CLOSE_ENOUGH)
        arrived[active] = np.square(whitened).sum((0, 1)) < 0.5
        improved = np.zeros(len(active), bool)
        for length in (1, 0.4, 0.1, 0.02):
            if not len(trying):
                break
            trial = z[:, active[trying]]
            trial[rows] += length * move[:, trying]
            value = part.columns(trying).log_density(trial)
            better = value > height[active[trying]]
            winners = active[trying[better]]
            z[:, winners], height[winners] = trial[:, better], value[better]
            improved[trying[better]] = True
            trying = trying[~better]
        active, known = active[improved], fresh[..., improved]
        if not len(active):
            break
    usable = np.isfinite(factor).all((0, 1))
    return Fit(z, np.where(usable, factor, arrays.identity(len(rows))), height, arrived)
