"""An importance distribution for funnels, where a few rows set the spread of all the others.

No one normal distribution fits a regression with unknown noise and few spare runs, or a hierarchy
with an unknown spread. Given its scales, though, such a posterior is nearly normal. So each draw
takes its scales first, and then the other rows from a normal approximation at those scales.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_ace import arrays, sobol
from pymc_ace.arrays import Array
from pymc_ace.estimators.importance.laplace import Fit, Posteriors, find_modes
from pymc_ace.estimators.importance.mixture import log_student

SURVEYS = 3  # grids of scales in one fit

_STEPS = 4
_WIDENING = 1.25
_PRIOR_REACH = 3.0  # standard deviations
_MOST_MISSED = 0.02  # of the mass, outside the grid near the generating draw


def grid_size(scales: int) -> int:
    return (10, 20, 32)[scales - 1]


def _spread(fit: Fit) -> Array:
    inverse = arrays.solve_lower(fit.factor, arrays.identity(len(fit.factor)))
    return np.sqrt(np.square(inverse).sum(0))


@dataclass(frozen=True)
class Funnel:
    """`held` are positions among the posteriors' rows. `centre` and `width` have a column each."""

    posteriors: Posteriors
    held: Array
    start: Array
    centre: Array
    width: Array

    @property
    def _rest(self) -> Array:
        return np.delete(np.arange(len(self.posteriors.rows)), self.held)

    def given(self, scales: Array, block: slice = slice(None)) -> Fit:
        """The other rows' fits at `scales` (held, posteriors, points)."""
        columns = np.repeat(np.arange(self.start.shape[1])[block], scales.shape[2])
        start, rows = self.start[:, columns], self.posteriors.rows
        start[rows[self.held]] = scales.reshape(len(scales), -1)
        others = replace(self.posteriors.columns(columns), rows=rows[self._rest])
        return find_modes(others, start, _STEPS)

    def draw(
        self, block: slice, own: Array, standard: Array, choices: Array
    ) -> tuple[Array, Array]:
        held, rest = self.held, self._rest
        centre, width = self.centre[:, block, None], _WIDENING * self.width[:, block, None]
        base = np.concatenate([own, standard], axis=2).swapaxes(0, 1).copy()
        drawn = base.copy()
        drawn[held, :, 1:] = centre + width * base[held, :, 1:]
        base[held, :, :1] = (drawn[held, :, :1] - centre) / width
        fit = self.given(drawn[held], block)
        shape = drawn[rest].shape
        mode, upper = fit.mode[self.posteriors.rows[rest]], arrays.transpose(fit.factor)
        offsets = arrays.solve_upper(upper, base[rest].reshape(len(rest), 1, -1))[:, 0]
        drawn[rest, :, 1:] = (mode + offsets).reshape(shape)[..., 1:]
        own_offset = drawn[rest, :, 0] - mode.reshape(shape)[..., 0]
        base[rest, :, 0] = np.einsum("ijb,jb->ib", upper[..., :: shape[2]], own_offset)
        scale = fit.log_determinant.reshape(shape[1:]) - np.log(width).sum(0)
        return drawn.swapaxes(0, 1), scale + log_student(np.square(base).sum(0), len(base))


def fit_funnel(posteriors: Posteriors, main: Fit, scales: tuple[int, ...]) -> Funnel:
    """Locate the scales' marginal posterior on a wide grid, then on one where the mass is."""
    held, count = np.searchsorted(posteriors.rows, scales), grid_size(len(scales))
    if len(scales) == 1:
        grid = np.linspace(-1, 1, count)[None]
    else:
        grid = 2 * sobol.uniforms(len(scales), count, np.random.default_rng(0)) - 1
    # The joint mode sits deep in the funnel, so the first grid reaches far beyond its spread.
    mode, spread = main.mode[list(scales)], _spread(main)[held]
    low = np.minimum(np.maximum(mode - 15 * spread, -3), mode - spread)
    high = np.maximum(np.minimum(mode + 15 * spread, 3), mode + spread)
    funnel = Funnel(posteriors, held, main.mode, (low + high) / 2, (high - low) / 5)
    points, fit, evidence = _survey(funnel, grid)
    # That grid stays near the generating draw, so the whole prior is surveyed beside it.
    whole = replace(funnel, centre=0 * low, width=0 * low + _PRIOR_REACH / 2.5)
    far_points, far_fit, far_evidence = _survey(whole, grid)
    beyond = (np.abs(far_points - funnel.centre[..., None]) > 2.5 * funnel.width[..., None]).any(0)
    far_mass = special.logsumexp(np.where(beyond, far_evidence, -1e300), axis=1)
    volumes = np.log(whole.width / funnel.width).sum(0)
    wider = far_mass + volumes > special.logsumexp(evidence, axis=1) + np.log(_MOST_MISSED)
    near = _narrowed(funnel, points, fit, evidence)
    far = _narrowed(whole, far_points, far_fit, far_evidence)
    funnel = replace(
        near,
        **{
            f: np.where(wider, getattr(far, f), getattr(near, f))
            for f in ("start", "centre", "width")
        },
    )
    return _narrowed(funnel, *_survey(funnel, grid))


def _survey(funnel: Funnel, grid: Array) -> tuple[Array, Fit, Array]:
    """A grid of scales, the other rows' fits there, and the log marginal posterior."""
    points = funnel.centre[..., None] + 2.5 * funnel.width[..., None] * grid[:, None]
    fit = funnel.given(points)
    evidence = (fit.height - fit.log_determinant).reshape(points.shape[1:]) - 0.5 * (points**2).sum(
        0
    )
    return points, fit, np.nan_to_num(evidence, nan=-1e300, neginf=-1e300)


def _narrowed(funnel: Funnel, points: Array, fit: Fit, evidence: Array) -> Funnel:
    count, weights = evidence.shape[1], special.softmax(evidence, axis=1)
    centre = (weights * points).sum(-1)
    variance = (weights * (points - centre[..., None]) ** 2).sum(-1)
    spacing = 5 * funnel.width / count ** (1 / len(points))
    best = fit.mode[:, np.arange(len(evidence)) * count + evidence.argmax(1)]
    return replace(funnel, start=best, centre=centre, width=np.sqrt(variance + 0.1 * spacing**2))


def scale_rows(posteriors: Posteriors, truth: Array) -> tuple[int, ...]:
    """The rows, at most three, that most change the shape of the posterior of the others."""
    rows, count = posteriors.rows, truth.shape[1]
    here = find_modes(posteriors, truth, 1)
    moved = np.repeat(truth[:, :, None], len(rows), axis=2)
    moved[rows, :, np.arange(len(rows))] += np.minimum(_spread(here), 1) / 2
    columns = np.repeat(np.arange(count), len(rows))
    there = find_modes(posteriors.columns(columns), moved.reshape(len(truth), -1), 1)
    # A scale changes the precision of every other row in the same direction.
    before, after = (np.log(np.square(fit.factor).sum(1)) for fit in (here, there))
    change = (after - before[:, columns]).reshape(len(rows), count, len(rows))
    change[np.arange(len(rows)), :, np.arange(len(rows))] = 0
    effect = np.abs(np.median(change, axis=1)).sum(0)
    strongest = np.argsort(-effect)[: min(3, len(rows) - 1)]
    return tuple(sorted(int(rows[j]) for j in strongest if effect[j] >= 0.25 * effect.max()))
