"""Normal approximations to the population parameters' posteriors, with the effects integrated out.

    log p(ψ | y) = Σ_g log p(y_g | ψ) − ½ |ψ|² + a constant

Each p(y_g | ψ) is itself a Laplace approximation, one Newton step from where the group's mode is
predicted to be. ψ is on the scale of its base normals.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_ace import arrays
from pymc_ace.arrays import Array
from pymc_ace.graph.draws import Values, repeat_draws
from pymc_ace.inference import newton
from pymc_ace.inference.grouped.integrals import BASE_NORMALS, Integrals, Modes
from pymc_ace.inference.importance.laplace import Fit, LogPosteriors, climb, secants
from pymc_ace.model.structure.groups import Groups
from pymc_ace.simulation.data import DataSets

# Of Newton's method, from within the bulk of a posterior.
EFFECT_STEPS = 4
POPULATION_STEPS = 3

_BULK = 9  # squared posterior standard deviations, for each coordinate
_MOST_APPROACHES = 8

_DIFFERENCE_STEP = 1e-3  # prior standard deviations
_LONGEST_PREDICTION = 4  # prior standard deviations, that a mode is predicted to move
_TRUST = (0.3, 3.0)  # one group with a hard integral must not decide the curvature


def has_many_groups(groups: Groups, n_population: int) -> bool:
    """Whether the scatter of the groups' scores is near the curvature, which costs far more."""
    return groups.by_group.shape[1] >= 4 * n_population


@dataclass(frozen=True, kw_only=True)
class Marginals(LogPosteriors):
    """Posteriors of the population `coordinates`."""

    integrals: Integrals
    anchor: Array  # (all coordinates, posteriors)
    modes: Array  # (effects, groups, posteriors), at the anchor
    slopes: Array  # (effects, groups, coordinates, posteriors), of those modes

    @classmethod
    def of(cls, data: DataSets, start: Array) -> "Marginals":
        """Anchored at `start` (all coordinates, data sets), whose effects stand for their modes."""
        data = data.pooled()
        groups = data.experiment.groups
        assert groups is not None
        population = np.intersect1d(data.unknown, groups.population)
        integrals = Integrals(data.experiment, groups, data.conditions)
        return cls(
            data=data,
            coordinates=population,
            integrals=integrals,
            anchor=start,
            modes=integrals.effects_of(start),
            slopes=np.zeros((*groups.by_group.shape, len(population), len(data))),
        )

    def columns(self, which: Array | slice) -> "Marginals":
        return replace(
            self,
            data=self.data.subset(which),
            anchor=self.anchor[..., which],
            modes=self.modes[..., which],
            slopes=self.slopes[..., which],
        )

    def _predicted(self, z: Array, times: int) -> tuple[Values, Array]:
        """For `times` values of ψ for each posterior: a context, and where the modes should be."""
        values = z[self.coordinates].reshape(len(self.coordinates), -1, times)
        offsets = values - self.anchor[self.coordinates, :, None]
        shift = np.einsum("igsb,sbt->igbt", self.slopes, offsets, optimize=True)
        shift = np.clip(shift, -_LONGEST_PREDICTION, _LONGEST_PREDICTION)
        start = (self.modes[..., None] + shift).reshape(*shift.shape[:2], -1)
        return repeat_draws(self.data.responses, times) | {BASE_NORMALS: z}, start

    def given(self, z: Array, *, times: int, steps: int) -> tuple[Values, Modes]:
        """The same context, and the effects' modes after some Newton `steps`."""
        context, start = self._predicted(z, times)
        return context, self.integrals.modes(context, start, steps)

    def _by_group(self, z: Array, times: int) -> Array:
        """log p(y_g | ψ), as (groups, columns)."""
        return self.integrals.laplace(*self._predicted(z, times))

    def log_density(self, z: Array, times: int = 1) -> Array:
        value = self._by_group(z, times).sum(0) + self.log_prior(z)
        return np.where(value > -1e29, value, -np.inf)

    def _with_steps(self, z: Array) -> Array:
        """Each column as it is, and then a small step along each coordinate."""
        size = len(self.coordinates)
        moved = np.repeat(z[:, :, None], size + 1, axis=2)
        moved[self.coordinates, :, 1 + np.arange(size)] += _DIFFERENCE_STEP
        return moved.reshape(len(z), -1)

    def _outer_product_of_scores(self, z: Array, _guess: Array | None) -> newton.Local:
        """`Derivatives` whose precision is the scatter of the groups' scores, plus the prior's."""
        size = len(self.coordinates)
        values = self._by_group(self._with_steps(z), size + 1).reshape(-1, z.shape[1], size + 1)
        scores = (values[..., 1:] - values[..., :1]) / _DIFFERENCE_STEP
        scores = np.clip(scores, -1e6, 1e6).transpose(2, 0, 1)  # (coordinates, groups, posteriors)
        precision = arrays.gram(scores - scores.mean(1, keepdims=True)) + arrays.identity(size)
        gradient = scores.sum(1) - z[self.coordinates]
        log_density = values[..., 0].sum(0) + self.log_prior(z)
        return newton.Local(log_density, gradient, newton.precision_factor(precision))

    def _anchored(self, z: Array, steps: int) -> "Marginals":
        """With the modes found at `z`, and their slopes there."""
        _, modes = self.given(z, times=1, steps=steps)
        here = replace(self, anchor=z, modes=modes.effects, slopes=0 * self.slopes)
        _, moved = here.given(self._with_steps(z), times=len(self.coordinates) + 1, steps=1)
        effects = moved.effects.reshape(*self.modes.shape, -1)
        slopes = (effects[..., 1:] - effects[..., :1]).swapaxes(2, 3) / _DIFFERENCE_STEP
        return replace(self, anchor=z, modes=effects[..., 0], slopes=slopes)

    def approached(self) -> "Marginals":
        """Anchored within the bulk of each posterior, by fitting again from where a fit ended."""
        anchor = self.anchor.copy()
        modes = self.modes.copy()
        moved = replace(self, anchor=anchor, modes=modes)
        far = np.arange(len(self.data))
        for _ in range(_MOST_APPROACHES):
            there, fit = moved.columns(far).fitted()
            step = (fit.mode - anchor[:, far])[self.coordinates, None]
            distance = np.square(arrays.matmul(arrays.transpose(fit.factor), step)).sum((0, 1))
            anchor[:, far] = fit.mode
            modes[..., far] = there.modes
            far = far[distance > _BULK * len(self.coordinates)]
            if not len(far):
                break
        return moved

    def fitted(self) -> tuple["Marginals", Fit]:
        """From an anchor near the modes: the same posteriors anchored there, and normal fits."""
        start = self.anchor
        marginals = self._anchored(start, EFFECT_STEPS)
        if not has_many_groups(self.integrals.groups, len(self.coordinates)):
            fit = climb(marginals, start, POPULATION_STEPS, secants)
            return marginals._anchored(fit.mode, steps=2), fit
        rough = climb(marginals, start, POPULATION_STEPS, Marginals._outer_product_of_scores)
        marginals = marginals._anchored(rough.mode, steps=2)
        cautious_secants = partial(secants, trust=_TRUST)
        return marginals, climb(marginals, rough.mode, 1, cautious_secants, guess=rough.factor)
