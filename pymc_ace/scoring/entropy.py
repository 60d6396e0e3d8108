"""The entropy of a few continuous quantities, from draws.

    H(x) − H(standard normal) = ∫ log[ Q′(p) / Φ⁻¹′(p) ] dp,    Q the quantile function of x

For one quantity it is the mean log slope of its quantiles against the normal's, after Vasicek
(1976), J. R. Stat. Soc. B 38, 54-59. Several are first straightened by cubic regressions. Then
they are made normal one by one and rotated, a few times over, as in
Laparra, Camps-Valls and Malo (2011), IEEE Trans. Neural Netw. 22, 537-549.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

import numpy as np
from scipy import interpolate, special

from pymc_ace.arrays import Array
from pymc_ace.scoring.resampling import draws_at_levels

_ROUNDS = 2  # of making several quantities normal one by one
_POINTS = 1024  # that stand for one posterior
_KNOTS = np.linspace(-2.7, 2.7, 10)
_STRAIGHT = 3.0  # about so far beyond the end knots, the scores start to grow as a log
_KERNEL_WIDTHS = (0.45, 0.7)  # in standard deviations of the draws
FEWEST_DRAWS = 25  # effective ones, below which only a variance can be told


@dataclass(frozen=True)
class NormalScores:
    """Increasing maps that make each quantity's prior about normal, which tames long tails."""

    knots: Array

    @classmethod
    def of(cls, draws: Array) -> "NormalScores":
        return cls(np.nanquantile(draws, special.ndtr(_KNOTS), axis=1).T)

    def __call__(self, values: Array) -> Array:
        step = (_KNOTS[1] - _KNOTS[0]) / _STRAIGHT
        scores = []
        for x, knots in zip(values, self.knots, strict=True):
            inside = interpolate.PchipInterpolator(knots, _KNOTS)(np.clip(x, knots[0], knots[-1]))
            below = np.maximum(knots[0] - x, 0) / (knots[1] - knots[0])
            above = np.maximum(x - knots[-1], 0) / (knots[-1] - knots[-2])
            scores.append(inside + _STRAIGHT * np.arcsinh(step * (above - below)))
        return np.array(scores)


def _evenly_weighted(weights: Array, x: Array, count: int) -> Array:
    """(quantities, experiments, count): points that stand for `x`, which is sorted on its first."""
    totals = weights.cumsum(1, dtype=float)
    totals /= totals[:, -1:] + 1e-300
    picks = draws_at_levels(totals, levels=(np.arange(count) + 0.5) / count)
    return np.take_along_axis(x, picks[None], 2)


def _log_slope(ordered: Array, bins: int) -> Array:
    """The entropy of sorted points on the last axis, less that of a standard normal."""
    count = ordered.shape[-1]
    places = (np.r_[0.25, np.arange(1, bins), bins - 0.25] / bins * count).astype(int)
    slopes = np.diff(ordered[..., places]) / np.diff(special.ndtri((places + 0.5) / count))
    # Repeats of one heavy draw must not pass for a spike.
    floor = 0.03 * np.quantile(slopes, 0.75, axis=-1, keepdims=True) + 1e-300
    return np.log(np.maximum(slopes, floor)).mean(-1)


@cache
def _rotation(size: int) -> Array:
    """It takes every axis far from all the others."""
    if size == 3:
        return np.array([[2, 2, -1], [-1, 2, 2], [2, -1, 2]]) / 3
    return np.array([[0.8, 0.6], [-0.6, 0.8]])


def _whitened(points: Array) -> tuple[Array, Array]:
    """Points (quantities, experiments, count) with unit covariance, and the entropy removed."""
    centred = (points - points.mean(-1, keepdims=True)).swapaxes(0, 1)
    covariance = centred @ centred.swapaxes(1, 2) / points.shape[-1]
    ridge = 1e-12 * covariance * np.eye(len(points)) + 1e-200 * np.eye(len(points))
    factor = np.linalg.cholesky(covariance + ridge)
    return (np.linalg.inv(factor) @ centred).swapaxes(0, 1), np.linalg.slogdet(factor).logabsdet


def _straightened(points: Array) -> tuple[Array, Array]:
    """Each less its cubic regression on those before, which keeps the entropy.

    Also the log of the factor by which a quadratic regression would leave them more spread.
    """
    residuals = points.copy()
    gain = np.zeros(points.shape[1])
    for k in range(1, len(points)):
        monomials = [each for n in range(4) for each in combinations_with_replacement(range(k), n)]
        terms = np.stack([points[list(factors)].prod(0) for factors in monomials], axis=1)
        gram = terms @ terms.swapaxes(1, 2) + 1e-6 * np.eye(len(monomials))
        n_quadratic = sum(len(factors) < 3 for factors in monomials)
        quadratic = _residuals(
            points[k], terms[:, :n_quadratic], gram[:, :n_quadratic, :n_quadratic]
        )
        residuals[k] = _residuals(points[k], terms, gram)
        gain += np.log((quadratic.std(1) + 1e-300) / (residuals[k].std(1) + 1e-300))
    return residuals, gain


def _residuals(y: Array, terms: Array, gram: Array) -> Array:
    """Of least squares, for `y` (experiments, count) on `terms` (experiments, terms, count)."""
    slopes = np.linalg.solve(gram, terms @ y[..., None])
    return y - (slopes.swapaxes(1, 2) @ terms)[:, 0]


def _marginal_entropies(ordered: Array, bins: int) -> tuple[Array, Array]:
    """Their sum over the quantities, with `bins` bins and with half as many."""
    return _log_slope(ordered, bins).sum(0), _log_slope(ordered, bins // 2).sum(0)


def _entropy(points: Array, bins: int) -> Array:
    """(2, experiments): by fine bins, and what a plainer fit would add to that."""
    size, _, count = points.shape
    if size == 1:
        fine, coarse = _marginal_entropies(np.sort(points), bins)
        return np.stack([fine, coarse - fine])

    normal_scores = special.ndtri((np.arange(count) + 0.5) / count)
    normal_scores /= normal_scores.std()
    points, total = _whitened(points)
    points, excess = _straightened(points)
    for turn in range(_ROUNDS):
        if turn:
            points = np.tensordot(_rotation(size), points, 1)
        points, log_scale = _whitened(points)
        order = points.argsort(-1)
        fine, coarse = _marginal_entropies(np.take_along_axis(points, order, -1), bins)
        total = total + log_scale + fine
        excess = excess + coarse - fine
        points = np.empty_like(points)
        np.put_along_axis(points, order, normal_scores, -1)
    # A plainer fit would also have left out the last round.
    return np.stack([total, excess - fine])


def entropies(weights: Array, x: Array, side: Array, count: int = _POINTS) -> tuple[Array, Array]:
    """Each experiment's entropy, up to a constant, and how far too smooth a fit may leave it off.

    `x` is (quantities, experiments or 1, draws). Noise lowers an entropy in proportion to one over
    the number of draws, which the two halves on each `side` make up for.
    """
    bins = 32 if weights.shape[1] >= 500 else 12
    order = x[0].argsort(1)
    x = np.take_along_axis(x, order[None], 2)
    weights = np.take_along_axis(weights, order, 1)
    side = side[order]

    whole = _entropy(_evenly_weighted(weights, x, count), bins)
    first = _entropy(_evenly_weighted(weights * side, x, count // 2), bins)
    second = _entropy(_evenly_weighted(weights * ~side, x, count // 2), bins)
    correction = np.clip(whole - (first + second) / 2, -len(x) / 2, len(x) / 2)
    value, excess = whole + correction
    return value - excess / 2, excess


def normal_entropies(weights: Array, x: Array) -> Array:
    """On the same scale, for normal posteriors with the draws' covariance."""
    centred = (x - np.vecdot(x, weights)[..., None]).swapaxes(0, 1)
    covariance = (centred * weights[:, None]) @ centred.swapaxes(1, 2)
    covariance /= 1 - np.minimum(np.vecdot(weights, weights), 0.999)[:, None, None]
    return 0.5 * np.linalg.slogdet(covariance)[1]


def log_densities(
    weights: Array, x: Array, at: Array, widths: Sequence[float] = _KERNEL_WIDTHS
) -> Array:
    """(widths, experiments): at a point `at` (quantities, experiments), by normal kernels.

        q(x) = Σⱼ wⱼ Normal(x | m + √(1 − h²) (xⱼ − m), h² S)

    m and S are the draws' mean and covariance, and h is a width. The draws are shrunk so that the
    kernels add no variance, which leaves a normal density as it is (West 1993, J. R. Stat. Soc. B
    55, 409-422). The constant of the normal density is left out.
    """
    mean = np.vecdot(x, weights)
    centred = (x - mean[..., None]).swapaxes(0, 1)
    covariance = (centred * weights[:, None]) @ centred.swapaxes(1, 2)
    factor = np.linalg.cholesky(covariance + 1e-12 * np.eye(len(x)))
    inverse = np.linalg.inv(factor)
    draws = inverse @ centred
    point = inverse @ (at - mean).T[..., None]

    found = []
    for width in widths:
        squared_distance = np.square(point - np.sqrt(1 - width**2) * draws).sum(1)
        log_sum = special.logsumexp(-squared_distance / (2 * width**2), b=weights, axis=1)
        found.append(log_sum - len(x) * np.log(width) - np.linalg.slogdet(factor).logabsdet)
    return np.array(found)
