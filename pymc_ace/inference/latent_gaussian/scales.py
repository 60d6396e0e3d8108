"""The marginal posteriors of the scales θ, and weighted draws of θ and the effects u.

log p(θ | y) = log p(y | θ) − ½ |θ|² + a constant
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymc_ace import arrays
from pymc_ace.arrays import Array
from pymc_ace.inference.importance.laplace import Fit, LogPosteriors, climb, secants
from pymc_ace.inference.latent_gaussian.arrow import Arrow
from pymc_ace.inference.latent_gaussian.conditional import Conditionals, Step, find_arrow
from pymc_ace.scoring.posteriors import IMPOSSIBLE
from pymc_ace.scoring.term import Term
from pymc_ace.simulation.data import DataSets

_ELEMENTS = 2**19  # in the slopes or the factors of one batch of columns, to stay in the cache
_FEWEST_COLUMNS = 32  # below which the calls cost more than the cache saves
_MOST_ELEMENTS = 2**23  # caps the memory, even if that leaves fewer columns

_STEPS = 3  # of Newton's method in θ, before the effects' modes are found anew
_MOST_ROUNDS = 10
_FIRST_PRECISION_ROOT = 10  # a guess at 1 / sd of each scale's base normal, to begin the secants
_BULK = 4  # squared posterior standard deviations, for each coordinate


@dataclass(frozen=True, kw_only=True)
class Scales(LogPosteriors):
    """`near` (cells, data sets) is η at the effects' mode, for some θ in each posterior's bulk."""

    arrow: Arrow
    near: Array

    @classmethod
    def of(cls, term: Term, data: DataSets) -> "Scales":
        data = data.pooled()
        scales = np.setdiff1d(data.unknown, data.experiment.linear.effects)
        near = np.zeros((data.experiment.n_values, len(data)))
        return cls(data=data, coordinates=scales, arrow=find_arrow(term, data), near=near)

    def columns(self, which: Array | slice) -> "Scales":
        return replace(self, data=self.data.subset(which), near=self.near[:, which])

    def _batches(self, z: Array, times: int) -> Iterator[tuple[slice, Array, Conditionals]]:
        """For `times` points for each data set: some of the columns, and their data sets."""
        arrow = self.arrow
        per_column = arrow.reach.size + len(arrow.coordinates) * len(arrow.shared)
        fewest = min(_FEWEST_COLUMNS, _MOST_ELEMENTS // per_column)
        count = max(_ELEMENTS // per_column, fewest, 1)
        for first in range(0, z.shape[1], count):
            part = slice(first, min(first + count, z.shape[1]))
            owners = np.arange(part.start, part.stop) // times
            yield part, owners, Conditionals.at(self.data.subset(owners), arrow, z[:, part])

    def laplace(self, z: Array, times: int) -> Iterator[tuple[slice, Conditionals, Step, Array]]:
        """For some columns of `z` at a time, the effects' approximation and log p(y | θ)."""
        for part, owners, conditionals in self._batches(z, times):
            yield part, conditionals, *conditionals.laplace(self.near.take(owners, 1))

    def log_density(self, z: Array, times: int = 1) -> Array:
        log_likelihood = np.concatenate([found for *_, found in self.laplace(z, times)])
        return np.where(log_likelihood > IMPOSSIBLE, log_likelihood + self.log_prior(z), -np.inf)

    def _anchored(self, z: Array) -> "Scales":
        return replace(self, near=np.hstack([each.mode() for *_, each in self._batches(z, 1)]))

    def fitted(self) -> tuple["Scales", Fit]:
        """The same posteriors anchored at their modes, and normal approximations there."""
        size = len(self.coordinates)
        count = len(self.data)
        mode = self.data.known.copy()
        factor = np.tile(_FIRST_PRECISION_ROOT * arrays.identity(size), count)
        far = np.arange(count if size else 0)  # the data sets whose mode is still to be found
        for _ in range(_MOST_ROUNDS):
            if not len(far):
                break
            start = mode[:, far]
            anchored = self.columns(far)._anchored(start)
            fit = climb(anchored, start, _STEPS, secants, factor[..., far])
            mode[:, far] = fit.mode
            factor[..., far] = fit.factor
            move = np.einsum("jin,jn->in", fit.factor, (fit.mode - start)[self.coordinates])
            far = far[self._goes_on(fit, move)]
        return self._anchored(mode), Fit(mode, factor, np.zeros(count), np.ones(count, bool))

    def _goes_on(self, fit: Fit, move: Array) -> Array:
        """Far from the θ at which they were found, the modes of the effects may mislead."""
        squared_move = np.square(move).sum(0)
        has_left = squared_move > _BULK * len(self.coordinates)
        if self.experiment.linear.is_normal:
            return has_left & ~fit.converged
        return has_left

    def draw_effects(
        self, z: Array, times: int, each: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """`each` draws of u at every θ in `z`, and the logs of their estimates of p(y | θ).

        They are (all coordinates, each, columns) and (each, columns).
        """
        coordinates = self.arrow.coordinates
        drawn = np.repeat(z[:, None], each, axis=1)
        log_weights = np.empty(drawn.shape[1:])
        for part, conditionals, step, log_evidence in self.laplace(z, times):
            standard = rng.standard_normal((len(coordinates), each, len(log_evidence)))
            effects = step.mean + step.factor.solve_transposed(standard)
            drawn[coordinates[coordinates >= 0], :, part] = effects[coordinates >= 0]
            if self.experiment.linear.is_normal:
                log_weights[:, part] = log_evidence
            else:
                log_weights[:, part] = conditionals.log_weights(step, effects, standard)
        return drawn, log_weights

    def log_weight_at(self, z: Array) -> Array:
        """The same estimate, from the θ and u in one point for each data set."""
        if self.experiment.linear.is_normal:
            return np.concatenate([found for *_, found in self.laplace(z, 1)])
        coordinates = self.arrow.coordinates
        effects = np.where(coordinates[:, None] >= 0, z[coordinates], 0)[:, None]
        log_weights = []
        for part, conditionals, step, _ in self.laplace(z, 1):
            standard = step.factor.whiten(effects[..., part] - step.mean)
            log_weights.append(conditionals.log_weights(step, effects[..., part], standard)[0])
        return np.concatenate(log_weights)
