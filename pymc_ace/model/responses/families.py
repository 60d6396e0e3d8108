"""Exponential families, whose likelihood matrices are matrix products.

log p(y | parameters) = Σ statistic(y) · natural(parameters) − log_partition(parameters) + h(y).
The term h(y) cancels from every loss and is left out. Keys and parameter orders are those of
PyTensor's random variables, to which PyMC reduces each of its parametrisations.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_ace import arrays
from pymc_ace.arrays import Array
from pymc_ace.graph.quantiles import LARGEST_RATE

Terms = Callable[..., list[Array]]

_UNDERFLOW = 1e-250


@dataclass(frozen=True)
class Family:
    """One entry. Each function takes the distribution's parameters last.

    Attributes
    ----------
    valid
        Where the parameters are allowed.
    statistics
        Of y, and a function that gives the parameters of one draw.
    natural
        One natural parameter for each statistic, then the log partition function.
    scores
        Of the parameters' changes `d`: terms whose squares sum to the Fisher information.
    known
        Positions of parameters that must not be random for this form to hold.
    logp
        A form of the log-density that is quicker, or keeps its precision for large y.
    tails
        Of y, its noise z and a function that gives the parameters: the statistics again, exact
        where y has rounded onto a bound, or None if it has nowhere.
    """

    valid: Callable[..., Array]
    statistics: Terms
    natural: Terms
    scores: Terms
    known: tuple[int, ...] = ()
    logp: Callable[..., Array] | None = None
    tails: Callable[..., list[Array] | None] | None = None


def _log(p: Array) -> Array:
    return np.log(_floor(p))


def _floor(p: Array) -> Array:
    return np.maximum(p, 1e-100)


def _complement(p: Array) -> Array:
    return np.maximum(1 - p, 1e-17)


def _is_probability(p: Array) -> Array:
    return (p >= 0) & (p <= 1)


def _sums_to_one(p: Array) -> Array:
    return (p >= 0).all(-2) & (np.abs(p.sum(-2) - 1) < 1e-5)


def _positive(x: Array) -> Array:
    return (x > 0) & (x < np.inf)


def _normal(transform: Callable[[Array], Array]) -> Family:
    return Family(
        valid=lambda mu, sd: np.isfinite(mu) & _positive(sd),
        statistics=lambda y, _: [transform(y), transform(y) ** 2],
        natural=lambda mu, sd: [mu / sd**2, -0.5 / sd**2, 0.5 * (mu / sd) ** 2 + np.log(sd)],
        scores=lambda d, mu, sd: [d[0] / sd, np.sqrt(2) * d[1] / sd],
        logp=lambda y, mu, sd: -0.5 * ((transform(y) - mu) / sd) ** 2 - np.log(sd),
    )


def _beta_scores(d: list[Array], a: Array, b: Array) -> list[Array]:
    both = special.zeta(2, a + b)
    first, second = special.zeta(2, a) - both, special.zeta(2, b) - both
    rest = np.maximum(second - both**2 / first, 0)
    return [(first * d[0] - both * d[1]) / np.sqrt(first), np.sqrt(rest) * d[1]]


def _log_small_quantile(z: Array, power: Array, log_constant: Array) -> Array:
    """For a density that starts as x^(power - 1) / constant."""
    return (special.log_ndtr(z) + np.log(power) + log_constant) / power


def _gamma_tails(y: Array, z: Array, parameters: Terms) -> list[Array] | None:
    if not (tiny := y < _UNDERFLOW).any():
        return None
    k, scale = parameters()
    exact = _log_small_quantile(z, k, special.gammaln(k)) + np.log(scale)
    return [y, np.where(tiny, exact, np.log(y))]


def _beta_tails(y: Array, z: Array, parameters: Terms) -> list[Array] | None:
    low, high = y < _UNDERFLOW, y > 1 - 1e-10
    if not (low.any() or high.any()):
        return None
    a, b = parameters()
    return [
        np.where(low, _log_small_quantile(z, a, special.betaln(a, b)), np.log(y)),
        np.where(high, _log_small_quantile(-z, b, special.betaln(a, b)), np.log1p(-y)),
    ]


def _whitened(covariance: Array, vector: Array) -> tuple[Array, Array]:
    """L⁻¹ times the vector, and log det L, for the Cholesky factor L."""
    factor = arrays.cholesky(covariance)
    log_determinant = np.log(arrays.diagonal(factor)).sum(-2)
    return arrays.solve_lower(factor, vector[..., None, :])[..., 0, :], log_determinant


def _joint_logp(y: Array, mean: Array, covariance: Array) -> Array:
    residual, log_determinant = _whitened(covariance, y - mean)
    return -0.5 * np.square(residual).sum(-2) - log_determinant


def _joint_statistics(y: Array, _: object) -> list[Array]:
    i, j = np.triu_indices(y.shape[-2])
    return [y, y[..., i, :] * y[..., j, :]]


def _joint_natural(mean: Array, covariance: Array) -> list[Array]:
    inverse, (i, j) = arrays.inverse_factor(covariance), np.triu_indices(covariance.shape[-2])
    precision = arrays.matmul(arrays.transpose(inverse), inverse)
    weighted = arrays.matmul(precision, mean[..., None, :])[..., 0, :]
    partition = 0.5 * (weighted * mean).sum(-2) - np.log(arrays.diagonal(inverse)).sum(-2)
    return [weighted, precision[..., i, j, :] * np.where(i == j, -0.5, -1)[:, None], partition]


def _joint_scores(d: list[Array], mean: Array, covariance: Array) -> list[Array]:
    inverse = arrays.inverse_factor(covariance)
    scores = [arrays.matmul(inverse, d[0][..., None, :])[..., 0, :]]
    if d[1].any():
        i, j = np.triu_indices(covariance.shape[-2])
        change = arrays.matmul(arrays.matmul(inverse, d[1]), arrays.transpose(inverse))
        scores.append(change[..., i, j, :] * np.where(i == j, 0.5**0.5, 1)[:, None])
    return scores


FAMILIES: dict[str | None, Family] = {
    "bernoulli": Family(
        valid=_is_probability,
        statistics=lambda y, _: [y],
        natural=lambda p: [_log(p / _complement(p)), -np.log(_complement(p))],
        scores=lambda d, p: [d[0] / np.sqrt(_floor(p) * _complement(p))],
        logp=lambda y, p: _log(np.abs(1 - y - p)),
    ),
    "binomial": Family(
        valid=lambda n, p: _is_probability(p) & (n >= 0) & (n % 1 == 0),
        statistics=lambda y, _: [y],
        natural=lambda n, p: [_log(p / _complement(p)), -n * np.log(_complement(p))],
        scores=lambda d, n, p: [d[1] * np.sqrt(n / (_floor(p) * _complement(p)))],
        known=(0,),
    ),
    "poisson": Family(
        valid=lambda mu: (mu >= 0) & (mu <= LARGEST_RATE),
        statistics=lambda y, _: [y],
        natural=lambda mu: [_log(mu), mu],
        scores=lambda d, mu: [d[0] / np.sqrt(_floor(mu))],
        logp=lambda y, mu: y * _log(mu / np.maximum(y, 1)) + (y - mu),
    ),
    "negative_binomial": Family(
        valid=lambda n, p: (p > 0) & (p <= 1) & _positive(n) & (n * (1 - p) <= LARGEST_RATE * p),
        statistics=lambda y, _: [y],
        natural=lambda n, p: [np.log(_complement(p)), -n * np.log(p)],
        scores=lambda d, n, p: [d[1] / p * np.sqrt(n / _complement(p))],
        known=(0,),
    ),
    "gamma": Family(
        valid=lambda k, scale: _positive(k) & _positive(scale),
        statistics=lambda y, _: [y, np.log(y)],
        natural=lambda k, scale: [-1 / scale, k, special.gammaln(k) + k * np.log(scale)],
        scores=lambda d, k, scale: [
            np.sqrt(k) * (d[1] / scale + d[0] / k),
            np.sqrt(special.zeta(2, k) - 1 / k) * d[0],
        ],
        tails=_gamma_tails,
    ),
    "exponential": Family(
        valid=_positive,
        statistics=lambda y, _: [y],
        natural=lambda scale: [-1 / scale, np.log(scale)],
        scores=lambda d, scale: [d[0] / scale],
    ),
    "normal": _normal(lambda y: y),
    "lognormal": _normal(np.log),
    "beta": Family(
        valid=lambda a, b: _positive(a) & _positive(b),
        statistics=lambda y, _: [np.log(y), np.log1p(-y)],
        natural=lambda a, b: [a, b, special.betaln(a, b)],
        scores=_beta_scores,
        tails=_beta_tails,
    ),
    "multivariate_normal": Family(
        valid=lambda mean, covariance: np.ones(1, bool),  # an indefinite matrix gives NaN by itself
        statistics=_joint_statistics,
        natural=_joint_natural,
        scores=_joint_scores,
        logp=_joint_logp,
    ),
    "categorical": Family(
        valid=_sums_to_one,
        statistics=lambda y, given: [y[..., None, :] == np.arange(given()[0].shape[-2])[:, None]],
        natural=lambda p: [_log(p), 0 * p[..., 0, :]],
        scores=lambda d, p: [d[0] / np.sqrt(_floor(p))],
    ),
    "multinomial": Family(
        valid=lambda n, p: _sums_to_one(p) & (n >= 0) & (n % 1 == 0),
        statistics=lambda y, _: [y],
        natural=lambda n, p: [_log(p), 0 * p[..., 0, :]],
        scores=lambda d, n, p: [d[1] * np.sqrt(n[..., None, :] / _floor(p))],
        known=(0,),
    ),
}
