"""Laplace's approximation to many simulated posteriors at once.

    p(z | y) ≈ Normal(ẑ, H⁻¹),    ẑ = argmax [ log p(y | z) − ½ |z|² ]

z are the base normals, in which every prior is standard normal, and H is the curvature at ẑ.
Each posterior is a column: the last axis of every array.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_ace import arrays
from pymc_ace.arrays import Array
from pymc_ace.inference import newton
from pymc_ace.inference.newton import Local
from pymc_ace.model.experiment import Experiment
from pymc_ace.model.fisher.information import STEP, difference_slopes, information_roots, stepped
from pymc_ace.simulation.data import DataSets

# Squared distances to the mode, in posterior standard deviations.
_CLOSE_ENOUGH = 0.01  # no further step is taken
_CONVERGED = 0.5  # the fit counts as that of a mode

_SECANT_STEP = 0.6  # posterior standard deviations
_WALL = -5  # nats: a point where the model is invalid counts as so far below the centre
_LARGEST_BATCH = 2**20  # array elements


@dataclass(frozen=True)
class LogPosteriors:
    """Unnormalised log posteriors of some `coordinates`, one for each of the `data` sets.

    If they are `flat`, uniform variables are on their own scale, not on that of a base normal.
    """

    data: DataSets
    coordinates: Array
    flat: bool = False

    @property
    def experiment(self) -> Experiment:
        return self.data.experiment

    def columns(self, which: Array | slice) -> "LogPosteriors":
        return replace(self, data=self.data.subset(which))

    def log_prior(self, z: Array) -> Array:
        return -0.5 * np.square(z[self.coordinates]).sum(0)

    def log_density(self, z: Array, times: int = 1) -> Array:
        """At `times` points for each posterior, one posterior after another."""
        log_likelihood = self.data.log_likelihood(self.experiment.draw(z, self.flat), times)
        return np.where(np.isfinite(log_likelihood), log_likelihood + self.log_prior(z), -np.inf)


@dataclass(frozen=True)
class Fit:
    """Normal approximations, one in each column."""

    mode: Array  # (all coordinates, columns), of which the posteriors' own have moved
    factor: Array  # (size, size, columns): the Cholesky factor of the precision
    log_density: Array  # at the mode
    converged: Array  # false where the search stalled, or ran out of steps

    @classmethod
    def joined(cls, fits: Sequence["Fit"]) -> "Fit":
        return cls(
            mode=np.concatenate([fit.mode for fit in fits], axis=-1),
            factor=np.concatenate([fit.factor for fit in fits], axis=-1),
            log_density=np.concatenate([fit.log_density for fit in fits]),
            converged=np.concatenate([fit.converged for fit in fits]),
        )

    @property
    def log_determinant(self) -> Array:
        """Of the factor, which is half of the precision's."""
        return np.log(arrays.diagonal(self.factor)).sum(0)

    @property
    def log_evidence(self) -> Array:
        return self.log_density - self.log_determinant


# From posteriors, all their coordinates, and a guess at the precision's factor.
Derivatives = Callable[[Any, Array, Array | None], Local]


def _fisher_scoring(posteriors: LogPosteriors, z: Array, _guess: Array | None) -> Local:
    """`Derivatives` whose precision is the Fisher information plus the prior's."""
    experiment = posteriors.experiment
    conditions = posteriors.data.conditions
    coordinates = posteriors.coordinates
    size = len(coordinates)
    count = z.shape[1]
    here = experiment.draw(z, posteriors.flat)
    moved = experiment.draw(stepped(z, coordinates), posteriors.flat)

    tiled = {name: np.tile(y, size) for name, y in posteriors.data.responses.items()}
    state = experiment.state(moved, conditions, tiled)
    after = experiment.log_likelihood(state, conditions, count * size).sum(0).reshape(size, count)
    before = posteriors.data.log_likelihood(here)
    gradient = (after - before) / STEP - z[coordinates]

    slopes = difference_slopes(experiment, here, moved, conditions, size)
    roots = information_roots(
        experiment, here, conditions, slopes, (count, size), 0, posteriors.data.responses
    )
    roots = np.nan_to_num(roots.swapaxes(0, 1).reshape(size, -1, count), posinf=0, neginf=0)
    precision = arrays.gram(roots) + arrays.identity(size)
    # A forward difference lags by half a step's curvature, which a narrow ridge would magnify.
    gradient += STEP / 2 * arrays.diagonal(precision)
    log_density = np.where(np.isfinite(before), before + posteriors.log_prior(z), -np.inf)
    return Local(log_density, gradient, newton.precision_factor(precision))


def secants(
    posteriors: LogPosteriors,
    z: Array,
    guess: Array | None,
    trust: tuple[float, float] = (1e-3, 1e8),
) -> Local:
    """`Derivatives` from differences of the density alone, along the axes that `guess` whitens.

    Along each principal axis, the curvature stays within `trust` times that of the guess.
    """
    size = len(posteriors.coordinates)
    count = z.shape[1]
    if guess is None:
        guess = np.broadcast_to(10 * arrays.identity(size), (size, size, count))

    stencil = _SECANT_STEP * newton.stencil(size)
    n_points = stencil.shape[1]
    offsets = arrays.solve_upper(arrays.transpose(guess), stencil[..., None])
    points = np.repeat(z[:, :, None], n_points, axis=2)
    points[posteriors.coordinates] += offsets.swapaxes(1, 2)
    values = posteriors.log_density(points.reshape(len(z), -1), n_points).reshape(count, n_points)
    rises = np.nan_to_num(values[:, 1:] - values[:, :1], nan=0, posinf=0, neginf=_WALL)
    slope, curvature = newton.differences(rises, size, _SECANT_STEP)

    roots = newton.positive_root(curvature, *trust)
    precision = arrays.gram(arrays.matmul(guess, roots.transpose(1, 2, 0)))
    precision += 0.05 * arrays.identity(size)
    gradient = arrays.matmul(guess, slope.T[:, None])[:, 0]
    return Local(values[:, 0], gradient, newton.precision_factor(precision, least=0.5))


def evaluations_per_step(experiment: Experiment, size: int) -> int:
    """Of the likelihood, in one Newton step on `size` coordinates."""
    if experiment.is_fast:
        return 2 * size + 3
    return (size + 1) * (size + 2) // 2 + 1


def find_modes(posteriors: LogPosteriors, start: Array, steps: int) -> Fit:
    """At most `steps` Newton steps from `start`: by Fisher scoring if the families allow it."""
    experiment = posteriors.experiment
    derivatives = _fisher_scoring if experiment.is_fast else secants
    evaluations = evaluations_per_step(experiment, len(posteriors.coordinates))
    batch = max(_LARGEST_BATCH // (evaluations * (experiment.n_values + experiment.size)), 1)
    if start.shape[1] <= batch:
        return climb(posteriors, start, steps, derivatives)
    parts = [slice(first, first + batch) for first in range(0, start.shape[1], batch)]
    return Fit.joined(
        [climb(posteriors.columns(part), start[:, part], steps, derivatives) for part in parts]
    )


def climb(
    posteriors: LogPosteriors,
    start: Array,
    steps: int,
    derivatives: Derivatives,
    guess: Array | None = None,
) -> Fit:
    """At most `steps` Newton steps from `start`, which holds all the coordinates."""
    coordinates = posteriors.coordinates

    def placed(columns: Array, points: Array) -> Array:
        z = start.take(columns, -1)
        z[coordinates] = points
        return z

    def local(columns: Array, points: Array, factor: Array | None) -> Local:
        return derivatives(posteriors.columns(columns), placed(columns, points), factor)

    if derivatives is secants and guess is None:
        guess = secants(posteriors, start, None).factor
    found = newton.maximise(
        local, start[coordinates], most=steps, close_enough=_CLOSE_ENOUGH, guess=guess
    )

    # The last step has not been tried yet.
    point = found.point
    log_density = found.log_density
    far = np.flatnonzero(found.distance > _CLOSE_ENOUGH)
    if len(far):
        ahead = (point + found.move)[:, far]
        there = posteriors.columns(far).log_density(placed(far, ahead))
        is_better = there > log_density[far]
        point[:, far[is_better]] = ahead[:, is_better]
        log_density[far[is_better]] = there[is_better]

    is_usable = np.isfinite(found.factor).all((0, 1))
    return Fit(
        mode=placed(np.arange(start.shape[1]), point),
        factor=np.where(is_usable, found.factor, arrays.identity(len(coordinates))),
        log_density=log_density,
        converged=found.distance < _CONVERGED,
    )
