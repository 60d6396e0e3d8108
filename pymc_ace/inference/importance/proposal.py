"""The proposal q: how it is fitted to each posterior, and how draws are made from it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_ace import sobol
from pymc_ace.arrays import Array
from pymc_ace.graph.base_normals import UNIFORM_WIDTH
from pymc_ace.graph.draws import Values
from pymc_ace.inference import student
from pymc_ace.inference.importance.funnel import Funnel, fit_funnel
from pymc_ace.inference.importance.laplace import LogPosteriors, find_modes
from pymc_ace.inference.importance.mixture import Mixture, fit_mixture
from pymc_ace.model.experiment import Experiment
from pymc_ace.simulation.data import DataSets

_BLOCK = 2**18  # array elements at a time


class RandomNumbers(NamedTuple):
    """What some data sets' inner draws are made from."""

    standard: Array  # (data sets, fitted coordinates, inner): Student t
    choices: Array  # (data sets, inner): uniform, to pick a component
    unfitted: Array  # (other unknown coordinates, data sets, inner): from the prior


@dataclass(frozen=True)
class Proposal:
    """How to fit an importance distribution.

    Attributes
    ----------
    components
        The number of Student t distributions that are fitted. With none, the prior itself is used.
    scales
        Coordinates that set the spread of the others. If there are any, the posterior is a funnel.
    steps
        The most Newton steps.
    flat
        Work with uniform variables on their own scale.
    """

    components: int = 1
    scales: tuple[int, ...] = ()
    steps: int = 25
    flat: bool = False

    @property
    def is_prior(self) -> bool:
        return self.components == 0

    def fitted_coordinates(self, experiment: Experiment, unknown: Array) -> Array:
        """The other unknowns, such as discrete ones, are drawn from the prior."""
        return unknown[:0] if self.is_prior else experiment.smooth_coordinates(unknown)

    def log_posteriors(self, data: DataSets) -> LogPosteriors:
        coordinates = self.fitted_coordinates(data.experiment, data.unknown)
        return LogPosteriors(data, coordinates, self.flat)

    def on_its_scale(self, experiment: Experiment, z: Array) -> Array:
        """Base normals, with those of uniform variables made uniform if it is `flat`."""
        is_flat = np.flatnonzero(np.logical_and(experiment.prior.uniform, self.flat))
        z = z.copy()
        z[is_flat] = (special.ndtr(z[is_flat]) - 0.5) * UNIFORM_WIDTH
        return z

    def fit(self, data: DataSets, start: Array) -> "FittedProposal":
        """Newton's method begins at `start` (coordinates, data sets)."""
        posteriors = self.log_posteriors(data)
        if not len(posteriors.coordinates):
            return FittedProposal(posteriors, start, shape=None)
        main = find_modes(posteriors, start, self.steps)
        if self.scales:
            return FittedProposal(posteriors, start, fit_funnel(posteriors, main, self.scales))
        mixture = fit_mixture(posteriors, main, data.unknown, self.components)
        return FittedProposal(posteriors, start, mixture)

    def best_of_prior(self, data: DataSets, count: int, rng: np.random.Generator) -> Array:
        """A start for each data set: of `count` prior draws, that of greatest posterior density."""
        experiment = data.experiment
        posteriors = self.log_posteriors(data)
        if not len(posteriors.coordinates):
            return self.on_its_scale(experiment, data.known)
        normals = sobol.normals(len(data.unknown), count, rng)
        starts = []
        for block in blocks_of(data, count):
            z = np.repeat(data.known[:, block, None], count, axis=2)
            z[data.unknown] = normals[:, None]
            z = self.on_its_scale(experiment, z)
            densities = posteriors.columns(block).log_density(z.reshape(len(z), -1), count)
            best = densities.reshape(-1, count).argmax(1)
            starts.append(z[:, np.arange(len(best)), best])
        return np.hstack(starts)


@dataclass(frozen=True)
class FittedProposal:
    """q for each data set. `start` holds the known coordinates. With no `shape` q is the prior."""

    posteriors: LogPosteriors
    start: Array
    shape: Mixture | Funnel | None

    @property
    def _unfitted(self) -> Array:
        return np.setdiff1d(self.posteriors.data.unknown, self.posteriors.coordinates)

    def random_numbers(self, count: int, inner: int, rng: np.random.Generator) -> RandomNumbers:
        size = len(self.posteriors.coordinates)
        stretch = student.random_stretch(size, (count, 1, inner), rng)
        return RandomNumbers(
            standard=rng.standard_normal((count, size, inner)) * stretch,
            choices=rng.random((count, inner)),
            unfitted=rng.standard_normal((len(self._unfitted), count, inner)),
        )

    def draw(
        self, numbers: RandomNumbers, given: Array | None = None, block: slice = slice(None)
    ) -> tuple[Values, Array]:
        """The parameters, and log p(ψ) − log q(ψ) (data sets, points), for a `block` of data sets.

        A `given` point for each (coordinates, data sets) comes before its draws.
        """
        posteriors = self.posteriors
        fitted = posteriors.coordinates
        n_given = 0 if given is None else 1
        base = self.start[:, block] if given is None else given
        z = np.repeat(base[..., None], n_given + numbers.choices.shape[1], axis=2)
        z[self._unfitted, :, n_given:] = numbers.unfitted

        log_ratio = np.zeros(z.shape[1:])
        if self.shape is not None:
            points = z[fitted, :, :n_given].swapaxes(0, 1)
            drawn, log_proposal = self.shape.draw(block, points, numbers.standard, numbers.choices)
            log_ratio = -0.5 * np.einsum("bik,bik->bk", drawn, drawn) - log_proposal
            z[fitted] = drawn.swapaxes(0, 1)
            is_flat = np.logical_and(posteriors.experiment.prior.uniform, posteriors.flat)
            for j in np.intersect1d(np.flatnonzero(is_flat), fitted):
                inside = np.clip(z[j], -UNIFORM_WIDTH / 2, UNIFORM_WIDTH / 2)
                uniform_over_normal = 0.5 * (z[j] ** 2 + np.log(2 * np.pi / UNIFORM_WIDTH**2))
                log_ratio += np.where(inside == z[j], uniform_over_normal, -np.inf)
                z[j] = inside
        return posteriors.experiment.draw(z.reshape(len(z), -1), posteriors.flat), log_ratio


def blocks_of(data: DataSets, points: int) -> list[slice]:
    """As many data sets at a time as the memory allows, with so many `points` for each."""
    elements = points * (data.experiment.n_values + data.experiment.size)
    count = max(_BLOCK // elements, 1)
    return [slice(first, first + count) for first in range(0, len(data), count)]
