"""Importance sampling of a few population parameters ψ, once the effects are integrated out.

    vⱼ = p(y | ψⱼ) p(ψⱼ) / q(ψⱼ)
    SIL ≈ log meanⱼ vⱼ − Σⱼ wⱼ log[ p(y | ψⱼ) p(ψⱼ) ] + E log p(ψ)

q is a Student t around the mode of ψ's marginal posterior. The posterior of a scale is skewed, so
each half of each axis has a stretch of its own (Geweke 1989). The second line is the posterior's
entropy less the prior's, which is known.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_ace import arrays, sobol
from pymc_ace.arrays import Array
from pymc_ace.inference import newton, student
from pymc_ace.inference.importance.laplace import Fit, LogPosteriors

_WIDENING = 1.1  # a few groups' noise in the curvature should leave the proposal too wide
_REACH = 3.0  # standard deviations from the mode, at which the skew is measured
_STRETCH_LIMITS = (0.7, 3.0)


class Placed(NamedTuple):
    """Values of ψ, several for each data set."""

    z: Array  # (all coordinates, data sets × points)
    log_prior: Array  # (data sets, points)
    log_proposal: Array  # (data sets, points)


@dataclass(frozen=True)
class PopulationProposal:
    """q for each data set. Points are whitened: (population coordinates, points, data sets)."""

    coordinates: Array
    fit: Fit
    stretch: Array  # (2, coordinates, 1, data sets): above the mode, and below it

    @classmethod
    def around(cls, fit: Fit, posteriors: LogPosteriors) -> "PopulationProposal":
        size = len(posteriors.coordinates)
        count = fit.mode.shape[1]
        symmetric = PopulationProposal(posteriors.coordinates, fit, np.ones((2, size, 1, count)))
        points = np.repeat(_REACH / _WIDENING * newton.axis_points(size)[..., None], count, axis=2)
        log_density = posteriors.log_density(symmetric.placed(points).z, 1 + 2 * size)
        log_density = log_density.reshape(count, -1).T
        fall = np.nan_to_num(log_density[0] - log_density[1:], nan=_REACH**2 / 2)
        # A normal with sd s would fall by (_REACH / s)² / 2.
        stretch = np.clip(_REACH / np.sqrt(2 * np.maximum(fall, 1e-9)), *_STRETCH_LIMITS)
        return replace(symmetric, stretch=stretch.reshape(2, size, 1, count))

    @property
    def _upper(self) -> Array:
        return arrays.transpose(self.fit.factor) / _WIDENING

    def _stretch_at(self, points: Array) -> Array:
        return np.where(points > 0, self.stretch[0], self.stretch[1])

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Sobol points. The even and the odd ones of each data set have a shift of their own."""
        size = len(self.coordinates)
        common = sobol.uniforms(size + 1, -(-count // 2), rng)
        shifts = rng.random((size + 1, 1, 2, self.fit.mode.shape[1]))
        uniforms = np.clip((common[..., None, None] + shifts) % 1, 1e-9, 1 - 1e-9)
        uniforms = uniforms.reshape(size + 1, -1, shifts.shape[-1])[:, :count]
        return special.ndtri(uniforms[:size]) * student.stretch_quantile(size, uniforms[size])

    def whitened(self, z: Array) -> Array:
        """One point for each data set, from its base normals (all coordinates, data sets)."""
        offset = (z - self.fit.mode)[self.coordinates]
        stretched = np.einsum("ijn,jn->in", self._upper, offset)[:, None]
        return stretched / self._stretch_at(stretched)

    def placed(self, points: Array) -> Placed:
        size, n_points, _ = points.shape
        stretch = self._stretch_at(points)
        z = np.repeat(self.fit.mode[:, :, None], n_points, axis=2)
        z[self.coordinates] += arrays.solve_upper(self._upper, stretch * points).swapaxes(1, 2)
        log_jacobian = self.fit.log_determinant - np.log(_WIDENING * stretch).sum(0)
        log_proposal = log_jacobian + student.log_density(np.square(points).sum(0), size)
        log_prior = -0.5 * np.square(z[self.coordinates]).sum(0)
        return Placed(z.reshape(len(z), -1), log_prior, log_proposal.T)


def self_information(log_weights: Array, log_joint: Array, points: Array) -> Array:
    """The formula at the top, from log v and log p(y | ψ) p(ψ), each (data sets, points)."""
    size = len(points)

    def entropy(log_weights: Array, log_joint: Array) -> Array:
        weights = special.softmax(log_weights, axis=1)
        log_evidence = special.logsumexp(log_weights, axis=1) - np.log(log_weights.shape[1])
        return log_evidence - np.vecdot(weights, np.where(weights > 0, log_joint, 0))

    # The same points would give a normal posterior this entropy, which is known: a control variate.
    squared_length = np.square(points).sum(0).T
    log_normal = -0.5 * _WIDENING**2 * squared_length
    log_proposal = student.log_density(squared_length, size) - size * np.log(_WIDENING)
    # Its true value, size / 2 on this scale, is the prior's entropy too.
    return entropy(log_weights, log_joint) - entropy(log_normal - log_proposal, log_normal)
