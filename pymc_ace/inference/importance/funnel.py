"""A proposal for funnels, where a few scale parameters s set the spread of all the others, u.

    q(s, u) = q(s) q(u | s)

No one normal distribution fits a regression with unknown noise and few spare runs, or a hierarchy
with an unknown spread. Given its scales, though, such a posterior is nearly normal. So q(u | s) is
a Laplace fit at each draw of s, and q(s) is matched to the marginal posterior on a grid.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_ace import arrays, sobol
from pymc_ace.arrays import Array
from pymc_ace.inference import student
from pymc_ace.inference.importance.laplace import Fit, LogPosteriors, find_modes

SURVEYS = 3  # grids of scales in one fit

_GRID_POINTS = (10, 20, 32)  # for one, two and three scales
_GRID_REACH = 2.5  # widths, on either side of the centre
_PRIOR_REACH = 3  # prior standard deviations
_FIRST_REACH = 15  # standard deviations at the joint mode, which sits deep in the funnel
_MOST_MISSED = 0.02  # of the mass, outside the grid around the joint mode

_STEPS = 4  # of Newton's method, for u at each s
_WIDENING = 1.25  # of q(s), as a proposal that is too narrow does more harm than one too wide


def grid_size(n_scales: int) -> int:
    return _GRID_POINTS[n_scales - 1]


def _standard_deviations(fit: Fit) -> Array:
    inverse = arrays.solve_lower(fit.factor, arrays.identity(len(fit.factor)))
    return np.sqrt(np.square(inverse).sum(0))


@dataclass(frozen=True)
class Funnel:
    """One proposal for each of several posteriors."""

    posteriors: LogPosteriors
    scales: Array  # their positions among the posteriors' coordinates
    start: Array  # (all coordinates, posteriors), for Newton's method
    centre: Array  # (scales, posteriors)
    width: Array  # (scales, posteriors)

    @property
    def _others(self) -> Array:
        return np.delete(np.arange(len(self.posteriors.coordinates)), self.scales)

    def fit_others(self, values: Array, block: slice = slice(None)) -> Fit:
        """The fits of u at some `values` (scales, posteriors, points) of s."""
        coordinates = self.posteriors.coordinates
        columns = np.repeat(np.arange(self.start.shape[1])[block], values.shape[2])
        start = self.start[:, columns]
        start[coordinates[self.scales]] = values.reshape(len(values), -1)
        others = replace(self.posteriors.columns(columns), coordinates=coordinates[self._others])
        return find_modes(others, start, _STEPS)

    def draw(
        self, block: slice, given: Array, standard: Array, choices: Array
    ) -> tuple[Array, Array]:
        """As `Mixture.draw`. Draws are mapped from `standard`, and `given` points back to it."""
        scales = self.scales
        others = self._others
        # Both are (size, posteriors, points).
        whitened = np.concatenate([given, standard], axis=2).swapaxes(0, 1).copy()
        drawn = whitened.copy()
        is_given = np.arange(drawn.shape[2]) < given.shape[2]

        centre = self.centre[:, block, None]
        width = _WIDENING * self.width[:, block, None]
        drawn[scales] = np.where(is_given, drawn[scales], centre + width * whitened[scales])
        whitened[scales] = (drawn[scales] - centre) / width

        fit = self.fit_others(drawn[scales], block)
        shape = drawn[others].shape
        mode = fit.mode[self.posteriors.coordinates[others]].reshape(shape)
        upper = arrays.transpose(fit.factor)
        offsets = arrays.solve_upper(upper, whitened[others].reshape(len(others), 1, -1))
        drawn[others] = np.where(is_given, drawn[others], mode + offsets.reshape(shape))
        deviations = (drawn[others] - mode).reshape(len(others), 1, -1)
        whitened[others] = arrays.matmul(upper, deviations).reshape(shape)

        log_jacobian = fit.log_determinant.reshape(shape[1:]) - np.log(width).sum(0)
        log_standard = student.log_density(np.square(whitened).sum(0), len(whitened))
        return drawn.swapaxes(0, 1), log_jacobian + log_standard


@dataclass(frozen=True)
class _Survey:
    """The marginal posterior of s, by Laplace's approximation, on a grid over a funnel's q(s)."""

    funnel: Funnel
    points: Array  # (scales, posteriors, grid points)
    fit: Fit  # of u, at each point
    log_marginal: Array  # (posteriors, grid points)

    @classmethod
    def of(cls, funnel: Funnel) -> "_Survey":
        grid = _unit_grid(len(funnel.scales))
        points = funnel.centre[..., None] + _GRID_REACH * funnel.width[..., None] * grid[:, None]
        fit = funnel.fit_others(points)
        log_marginal = fit.log_evidence.reshape(points.shape[1:]) - 0.5 * (points**2).sum(0)
        return cls(funnel, points, fit, np.nan_to_num(log_marginal, nan=-1e300, neginf=-1e300))

    def matched(self) -> Funnel:
        """The funnel with this marginal's mean and spread, widened for the grid's coarseness."""
        n_scales, n_posteriors, n_points = self.points.shape
        weights = special.softmax(self.log_marginal, axis=1)
        centre = (weights * self.points).sum(-1)
        variance = (weights * (self.points - centre[..., None]) ** 2).sum(-1)
        spacing = 2 * _GRID_REACH * self.funnel.width / n_points ** (1 / n_scales)
        best = np.arange(n_posteriors) * n_points + self.log_marginal.argmax(1)
        width = np.sqrt(variance + 0.1 * spacing**2)
        return replace(self.funnel, start=self.fit.mode[:, best], centre=centre, width=width)


def _unit_grid(n_scales: int) -> Array:
    """(scales, points), between −1 and 1."""
    count = grid_size(n_scales)
    if n_scales == 1:
        return np.linspace(-1, 1, count)[None]
    return 2 * sobol.uniforms(n_scales, count, np.random.default_rng(0)) - 1


def fit_funnel(posteriors: LogPosteriors, main: Fit, scales: tuple[int, ...]) -> Funnel:
    """Locate the scales' marginal posterior on a wide grid, then on one where the mass is."""
    positions = np.searchsorted(posteriors.coordinates, scales)
    mode = main.mode[list(scales)]
    sd = _standard_deviations(main)[positions]
    low = np.minimum(np.maximum(mode - _FIRST_REACH * sd, -_PRIOR_REACH), mode - sd)
    high = np.maximum(np.minimum(mode + _FIRST_REACH * sd, _PRIOR_REACH), mode + sd)
    width = (high - low) / (2 * _GRID_REACH)
    local = Funnel(posteriors, positions, start=main.mode, centre=(low + high) / 2, width=width)
    near = _Survey.of(local)

    # That grid stays near the joint mode, so the whole prior is surveyed beside it.
    zeros = np.zeros_like(low)
    whole = replace(local, centre=zeros, width=zeros + _PRIOR_REACH / _GRID_REACH)
    far = _Survey.of(whole)
    offsets = np.abs(far.points - local.centre[..., None])
    is_outside = (offsets > _GRID_REACH * local.width[..., None]).any(0)
    log_mass_outside = special.logsumexp(np.where(is_outside, far.log_marginal, -1e300), axis=1)
    log_mass_outside += np.log(whole.width / local.width).sum(0)  # for the larger cells
    log_mass_inside = special.logsumexp(near.log_marginal, axis=1)
    takes_far = log_mass_outside > log_mass_inside + np.log(_MOST_MISSED)

    from_near = near.matched()
    from_far = far.matched()
    rough = replace(
        local,
        start=np.where(takes_far, from_far.start, from_near.start),
        centre=np.where(takes_far, from_far.centre, from_near.centre),
        width=np.where(takes_far, from_far.width, from_near.width),
    )
    return _Survey.of(rough).matched()


def find_scales(posteriors: LogPosteriors, truth: Array) -> tuple[int, ...]:
    """The coordinates, at most three, that most change the shape of the others' posterior."""
    coordinates = posteriors.coordinates
    size = len(coordinates)
    count = truth.shape[1]
    each = np.arange(size)

    here = find_modes(posteriors, truth, steps=1)
    moved = np.repeat(truth[:, :, None], size, axis=2)
    moved[coordinates, :, each] += np.minimum(_standard_deviations(here), 1) / 2
    columns = np.repeat(np.arange(count), size)
    there = find_modes(posteriors.columns(columns), moved.reshape(len(truth), -1), steps=1)

    # A scale changes each other coordinate's log precision the same way in every posterior.
    before = np.log(np.square(here.factor).sum(1))
    after = np.log(np.square(there.factor).sum(1))
    change = (after - before[:, columns]).reshape(size, count, size)  # (changed, posteriors, moved)
    change[each, :, each] = 0
    effect = np.abs(np.median(change, axis=1)).sum(0)
    strongest = np.argsort(-effect)[: min(len(_GRID_POINTS), size - 1)]
    return tuple(sorted(int(coordinates[j]) for j in strongest if effect[j] >= effect.max() / 4))
