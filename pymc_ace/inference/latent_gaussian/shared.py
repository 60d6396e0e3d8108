"""Latent Gaussian models with normal responses: one sample of the scales serves many data sets.

Given θ, the effects' precision H = L Lᵀ is the same for all data, so it is factorised once. Another
data set differs from the first by d, and with g, W and A as in `conditional.py`,

    b = L⁻¹ Aᵀ (g + W d),    û = L⁻ᵀ b
    log p(y | θ) = ℓ − gᵀ d − ½ dᵀ W d + ½ |b|² − log det L

where ℓ is the first one's log-likelihood without effects. That pays where the posteriors of θ are
alike, as they are under a fixed truth. Each data set then resamples θ by its own weights.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_ace import arrays, sobol
from pymc_ace.arrays import Array, flatten
from pymc_ace.inference import student
from pymc_ace.inference.base import Assessment, Method
from pymc_ace.inference.latent_gaussian import LatentGaussian
from pymc_ace.inference.latent_gaussian.arrow import Factor
from pymc_ace.inference.latent_gaussian.conditional import Conditionals
from pymc_ace.inference.latent_gaussian.scales import Scales
from pymc_ace.inference.pilot import Pilot
from pymc_ace.scoring.posteriors import IMPOSSIBLE, Posteriors
from pymc_ace.scoring.resampling import draws_at_levels
from pymc_ace.scoring.term import Term
from pymc_ace.simulation.data import DataSets

_FITTED = 4  # data sets, whose posteriors of θ shape the proposal
# The proposal must also cover the other data sets' posteriors. Its squared scale is these multiples
# of the covariance within a posterior, and of that between the few modes, which is noisy.
_TIMES_WITHIN = 1.4
_TIMES_BETWEEN = 0.5
_SPREAD_DRAWS = 32  # of the effects around their mean, for each θ; all data sets pick among them
_ESS_PER_POINT = 12  # effective draws for each effective θ, since the effects vary far more
_ELEMENTS = 2**18  # in the b of some data sets at all θ, to stay in the cache
_FEWEST_IN_BLOCK = 16  # data sets, below which the calls cost more than the cache saves
_VERSIONS = ((256, 256), (512, 1024), (1024, 4096))  # draws of θ, and for each data set

_TYPICAL_BATCH = 128  # data sets
_FITTING_POINTS = 200  # fitting the proposal costs about as much as so many draws of θ
_PER_PAIR = 2e-8  # seconds for one effect, at one θ, for one data set
_PER_DRAW = 2e-8  # seconds for one effect in one draw


class _Proposal(NamedTuple):
    z: Array  # (all coordinates, points)
    log_ratio: Array  # (points,): of the prior to the proposal


def _proposal(scales: Scales, count: int, rng: np.random.Generator) -> _Proposal:
    """A Student t around the posteriors of the first few data sets."""
    coordinates = scales.coordinates
    size = len(coordinates)
    _, fit = scales.columns(slice(_FITTED)).fitted()
    modes = fit.mode[coordinates]
    within = np.linalg.inv(arrays.gram(fit.factor).transpose(2, 0, 1)).mean(0)
    between = np.atleast_2d(np.cov(modes, bias=True))
    root = np.linalg.cholesky(_TIMES_WITHIN * within + _TIMES_BETWEEN * between)

    uniforms = sobol.uniforms(size + 1, count, rng)
    standard = special.ndtri(uniforms[:size]) * student.stretch_quantile(size, uniforms[size])
    z = np.zeros((len(fit.mode), count))
    z[coordinates] = modes.mean(1, keepdims=True) + root @ standard
    log_proposal = (
        student.log_density(np.square(standard).sum(0), size) - np.log(np.diag(root)).sum()
    )
    return _Proposal(z, scales.log_prior(z) - log_proposal)


class _Inverse:
    """L⁻¹, for many vectors at each θ. They are (θ, positions, vectors), which suits BLAS."""

    def __init__(self, factor: Factor) -> None:
        self.blocks = np.linalg.inv(np.moveaxis(factor.blocks, -1, 0))
        self.cross = np.ascontiguousarray(np.moveaxis(factor.cross, -1, 0))
        self.shared = np.linalg.inv(np.moveaxis(factor.shared, -1, 0))

    def _by_group(self, blocks: Array, local: Array) -> Array:
        return (blocks @ local.reshape(*blocks.shape[:3], local.shape[-1])).reshape(local.shape)

    def times(self, x: Array) -> Array:
        local, shared = np.split(x, [self.cross.shape[1]], axis=1)
        local = self._by_group(self.blocks, local)
        return np.hstack([local, self.shared @ (shared - self.cross.mT @ local)])

    def transposed_times(self, x: Array) -> Array:
        local, shared = np.split(x, [self.cross.shape[1]], axis=1)
        shared = self.shared.mT @ shared
        return np.hstack([self._by_group(self.blocks.mT, local - self.cross @ shared), shared])


class _Factorised:
    """All that the draws of θ share between data sets. Its arrays have a column for each θ."""

    def __init__(self, scales: Scales, z: Array) -> None:
        first = scales.data.subset(np.zeros(z.shape[1], int))
        conditionals = Conditionals.at(first, scales.arrow, z)
        by_cell, self.slope, self.curvature = conditionals.derivatives(conditionals.offset)
        arrow = scales.arrow
        self.factor = arrow.factor(conditionals.slopes, self.curvature)
        self.inverse = _Inverse(self.factor)
        at_first = arrow.transposed_times(conditionals.slopes, self.slope)  # Aᵀ g
        self.at_first = at_first.transpose(2, 0, 1)
        self.constant = by_cell.sum(0) - self.factor.log_determinant  # ℓ − log det L

        # For each effect, the cells that it reaches and its column of W A there.
        weighted = flatten(conditionals.slopes * self.curvature)
        n_cells = len(self.curvature)
        self.columns = [(terms % n_cells, weighted[terms].T) for terms in arrow.terms_by_position]

    def given(self, d: Array) -> tuple[Array, Array]:
        """b (θ, positions, data sets) and log p(y | θ) (data sets, θ), for d (cells, data sets)."""
        from_d = np.empty((*self.at_first.shape[:2], d.shape[1]))  # Aᵀ W d
        for position, (cells, column) in enumerate(self.columns):
            np.matmul(column, d[cells], out=from_d[:, position])
        whitened = self.inverse.times(from_d + self.at_first)
        without_effects = self.constant - d.T @ self.slope - np.square(d).T @ self.curvature / 2
        squared_length = np.einsum("nij,nij->jn", whitened, whitened)
        return whitened, without_effects + self.factor.explained(squared_length)


def _on_normal_scale(data: DataSets) -> Array:
    """(cells, data sets)"""
    rows = []
    for predictor in data.experiment.linear.predictors:
        response = predictor.response
        values = data.responses[response.name]
        if response.family == "lognormal":
            values = np.log(values)
        rows.append(flatten(values))
    return np.vstack(rows)


def _systematic_levels(n_data_sets: int, count: int, rng: np.random.Generator) -> Array:
    """(data sets, count). The even and the odd ones are two grids, each with its own offset."""
    offsets = np.tile(rng.random((n_data_sets, 2)), count // 2)
    return (np.arange(count) // 2 + offsets) / (count // 2)


@dataclass(frozen=True)
class SharedScales(Method):
    """Sampling and resampling, as in Smith and Gelfand (1992), Am. Stat. 46, 84-88.

    Each data set picks among `points` draws of θ for its `inner` draws.
    """

    points: int = 256

    name = LatentGaussian.name
    patience = LatentGaussian.patience
    precision = LatentGaussian.precision

    @classmethod
    def applies(cls, term: Term) -> bool:
        linear = term.experiment.linear
        if not (LatentGaussian.applies(term) and linear.is_normal and term.is_whole):
            return False
        return len(linear.effects) < len(term.free) and not term.is_information

    @classmethod
    def suits(cls, term: Term) -> bool:
        return cls.applies(term) and term.truth is not None and LatentGaussian.suits(term)

    @property
    def cost(self) -> float:
        # What a batch shares is priced as one data set of the general method.
        alike = LatentGaussian(self.term, 2 * (self.points + _FITTING_POINTS), each=2)
        shared = alike.cost / _TYPICAL_BATCH
        own = self.term.experiment.size * (_PER_PAIR * self.points + _PER_DRAW * self.inner)
        return self.term.simulation_cost + shared + own

    @property
    def smallest_batch(self) -> int:
        return _TYPICAL_BATCH

    @property
    def is_fused(self) -> bool:
        return False

    @classmethod
    def assess(cls, term: Term, pilot: Pilot) -> Assessment | None:
        if pilot.for_search:
            return None
        return pilot.first_adequate(cls(term, inner, points) for points, inner in _VERSIONS)

    def infer(self, data: DataSets, seed: int) -> Posteriors:
        rng = np.random.default_rng(seed)
        scales = Scales.of(self.term, data)
        proposal = _proposal(scales, self.points, rng)
        factorised = _Factorised(scales, proposal.z)
        coordinates = scales.arrow.coordinates
        half = rng.standard_normal((self.points, len(coordinates), _SPREAD_DRAWS // 2))
        spread = factorised.inverse.transposed_times(half).swapaxes(1, 2)
        spread = np.hstack([spread, -spread])  # (θ, draws, positions)

        y = _on_normal_scale(scales.data)
        block = max(_ELEMENTS // (len(coordinates) * self.points), _FEWEST_IN_BLOCK)
        z = np.empty((len(proposal.z) + 1, len(data), self.inner))  # the last row is for padding
        log_weights = np.empty((len(data), self.points))
        for first in range(0, len(data), block):
            own = slice(first, first + block)
            whitened, log_evidence = factorised.given(y[:, own] - y[:, :1])
            log_weights[own] = np.fmax(log_evidence + proposal.log_ratio, IMPOSSIBLE)
            cumulative = special.softmax(log_weights[own], axis=1).cumsum(1)
            levels = _systematic_levels(len(cumulative), self.inner, rng)
            picks = draws_at_levels(cumulative, levels)
            means = factorised.inverse.transposed_times(whitened)
            effects = means[picks, :, np.arange(len(picks))[:, None]]
            effects += spread[picks, rng.integers(_SPREAD_DRAWS, size=picks.shape)]
            z[scales.coordinates, own] = proposal.z[scales.coordinates].take(picks, 1)
            z[coordinates, own] = effects.transpose(2, 0, 1)

        ess_of_scales = 1 / np.square(special.softmax(log_weights, axis=1)).sum(1)
        parameters = data.experiment.draw(z[:-1].reshape(len(proposal.z), -1))
        equal = np.full((len(data), self.inner), 1 / self.inner)
        return Posteriors(
            data=data,
            parameters=parameters,
            inner=self.inner,
            is_shared=False,
            weights=lambda: iter([equal]),
            evidence=lambda: special.logsumexp(log_weights, axis=1) - np.log(self.points),
            most_ess=_ESS_PER_POINT * ess_of_scales,
        )
