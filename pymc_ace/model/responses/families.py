"""Exponential families, whose likelihood matrices are matrix products.

    log p(y | θ) = Σₖ Tₖ(y) ηₖ(θ) − A(θ) + h(y)

T are the sufficient statistics, η the natural parameters, and A the log partition function. The
term h(y) cancels from every loss and is left out.

The information about a change dθ is dθᵀ I(θ) dθ, for the Fisher information I. Each family writes
that as a sum of squares of terms that are linear in dθ: a square root of I, times dθ.

Arrays are (cells…, draws). Vectors and matrices have their own axes just before the draws. Keys
and parameter orders are those of PyTensor's random variables, to which PyMC reduces each of its
parametrisations.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_ace import arrays
from pymc_ace.arrays import Array
from pymc_ace.graph.quantiles import LARGEST_RATE

Terms = Callable[..., list[Array]]

# Beyond these, a simulated value is too close to a bound for the log of its distance from it.
_NEAR_ZERO = 1e-250
_NEAR_ONE = 1 - 1e-10


@dataclass(frozen=True)
class Family:
    """The functions that describe one family. θ stands for its parameters, as separate arguments.

    Attributes
    ----------
    valid
        `valid(*θ)` marks where the parameters are allowed.
    statistics
        `statistics(y, get_θ)` gives T. `get_θ()` gives one draw of θ, for its shapes.
    natural
        `natural(*θ)` gives η, one for each statistic, and then A.
    scores
        `scores(dθ, *θ)` gives the terms whose squares sum to the information about the change dθ,
        which is a list like θ.
    known
        Positions of the parameters that must not be random for this form to hold.
    logp
        `logp(y, *θ)` is a form of the log-density that is quicker, or more precise for large y.
    tails
        `tails(y, z, get_θ)` gives T from the base normals z that y was made from. It is exact
        where y has rounded onto a bound, and None if that has happened nowhere.
    """

    valid: Callable[..., Array]
    statistics: Terms
    natural: Terms
    scores: Terms
    known: tuple[int, ...] = ()
    logp: Callable[..., Array] | None = None
    tails: Callable[..., list[Array] | None] | None = None


def _above_zero(p: Array) -> Array:
    return np.maximum(p, 1e-100)


def _log(p: Array) -> Array:
    """Finite at 0, so that a statistic of 0 times it is 0."""
    return np.log(_above_zero(p))


def _complement(p: Array) -> Array:
    """1 − p. Where p has rounded to 1, it is a little under the rounding error."""
    return np.maximum(1 - p, 1e-17)


def _logit(p: Array) -> Array:
    return _log(p / _complement(p))


def _trigamma(x: Array) -> Array:
    return special.zeta(2, x)


def _is_probability(p: Array) -> Array:
    return (p >= 0) & (p <= 1)


def _is_simplex(p: Array) -> Array:
    return (p >= 0).all(-2) & (np.abs(p.sum(-2) - 1) < 1e-5)


def _is_positive(x: Array) -> Array:
    return (x > 0) & (x < np.inf)


def _is_count(n: Array) -> Array:
    return (n >= 0) & (n % 1 == 0)


def _just_y(y: Array, _get_parameters: Terms) -> list[Array]:
    return [y]


# Counts

_BERNOULLI = Family(
    valid=_is_probability,
    statistics=_just_y,
    natural=lambda p: [_logit(p), -np.log(_complement(p))],
    scores=lambda d, p: [d[0] / np.sqrt(_above_zero(p) * _complement(p))],
    logp=lambda y, p: _log(np.abs(1 - y - p)),  # p where y is 1, and 1 − p where it is 0
)

_BINOMIAL = Family(
    valid=lambda n, p: _is_probability(p) & _is_count(n),
    statistics=_just_y,
    natural=lambda n, p: [_logit(p), -n * np.log(_complement(p))],
    scores=lambda d, n, p: [d[1] * np.sqrt(n / (_above_zero(p) * _complement(p)))],
    known=(0,),
)

_POISSON = Family(
    valid=lambda mu: (mu >= 0) & (mu <= LARGEST_RATE),
    statistics=_just_y,
    natural=lambda mu: [_log(mu), mu],
    scores=lambda d, mu: [d[0] / np.sqrt(_above_zero(mu))],
    # Relative to its maximum at mu = y, so that no large terms cancel.
    logp=lambda y, mu: y * _log(mu / np.maximum(y, 1)) + (y - mu),
)


def _negative_binomial_is_valid(n: Array, p: Array) -> Array:
    mean_is_in_range = n * (1 - p) <= LARGEST_RATE * p
    return (p > 0) & (p <= 1) & _is_positive(n) & mean_is_in_range


_NEGATIVE_BINOMIAL = Family(
    valid=_negative_binomial_is_valid,
    statistics=_just_y,
    natural=lambda n, p: [np.log(_complement(p)), -n * np.log(p)],
    scores=lambda d, n, p: [d[1] / p * np.sqrt(n / _complement(p))],
    known=(0,),
)


def _one_hot(y: Array, get_parameters: Terms) -> list[Array]:
    [p] = get_parameters()
    categories = np.arange(p.shape[-2])
    return [y[..., None, :] == categories[:, None]]


def _log_probabilities(p: Array) -> list[Array]:
    """η = log p, and A = 0. A is NaN where p is."""
    return [_log(p), 0 * p[..., 0, :]]


_CATEGORICAL = Family(
    valid=_is_simplex,
    statistics=_one_hot,
    natural=_log_probabilities,
    scores=lambda d, p: [d[0] / np.sqrt(_above_zero(p))],
)

_MULTINOMIAL = Family(
    valid=lambda n, p: _is_simplex(p) & _is_count(n),
    statistics=_just_y,
    natural=lambda n, p: _log_probabilities(p),
    scores=lambda d, n, p: [d[1] * np.sqrt(n[..., None, :] / _above_zero(p))],
    known=(0,),
)


# Positive values and proportions

_EXPONENTIAL = Family(
    valid=_is_positive,
    statistics=_just_y,
    natural=lambda scale: [-1 / scale, np.log(scale)],
    scores=lambda d, scale: [d[0] / scale],
)


def _log_small_quantile(z: Array, power: Array, log_constant: Array) -> Array:
    """log x at the level Φ(z), for a density that starts as x^(power − 1) / constant."""
    return (special.log_ndtr(z) + np.log(power) + log_constant) / power


def _gamma_scores(d: list[Array], shape: Array, scale: Array) -> list[Array]:
    """For the mean and the shape, which are orthogonal."""
    d_shape, d_scale = d
    d_log_mean = d_scale / scale + d_shape / shape
    return [np.sqrt(shape) * d_log_mean, np.sqrt(_trigamma(shape) - 1 / shape) * d_shape]


def _gamma_tails(y: Array, z: Array, get_parameters: Terms) -> list[Array] | None:
    is_tiny = y < _NEAR_ZERO
    if not is_tiny.any():
        return None
    shape, scale = get_parameters()
    exact_log = _log_small_quantile(z, shape, special.gammaln(shape)) + np.log(scale)
    return [y, np.where(is_tiny, exact_log, np.log(y))]


_GAMMA = Family(
    valid=lambda k, scale: _is_positive(k) & _is_positive(scale),
    statistics=lambda y, _: [y, np.log(y)],
    natural=lambda k, scale: [-1 / scale, k, special.gammaln(k) + k * np.log(scale)],
    scores=_gamma_scores,
    tails=_gamma_tails,
)


def _beta_scores(d: list[Array], a: Array, b: Array) -> list[Array]:
    """By the Cholesky factor of the 2 × 2 information."""
    d_a, d_b = d
    info_ab = -_trigamma(a + b)
    info_aa = _trigamma(a) + info_ab
    info_bb = _trigamma(b) + info_ab
    schur_complement = np.maximum(info_bb - info_ab**2 / info_aa, 0)
    return [(info_aa * d_a + info_ab * d_b) / np.sqrt(info_aa), np.sqrt(schur_complement) * d_b]


def _beta_tails(y: Array, z: Array, get_parameters: Terms) -> list[Array] | None:
    near_zero = y < _NEAR_ZERO
    near_one = y > _NEAR_ONE
    if not (near_zero.any() or near_one.any()):
        return None
    a, b = get_parameters()
    log_beta = special.betaln(a, b)
    return [
        np.where(near_zero, _log_small_quantile(z, a, log_beta), np.log(y)),
        np.where(near_one, _log_small_quantile(-z, b, log_beta), np.log1p(-y)),
    ]


_BETA = Family(
    valid=lambda a, b: _is_positive(a) & _is_positive(b),
    statistics=lambda y, _: [np.log(y), np.log1p(-y)],
    natural=lambda a, b: [a, b, special.betaln(a, b)],
    scores=_beta_scores,
    tails=_beta_tails,
)


# Normal distributions


def _normal_after(transform: Callable[[Array], Array]) -> Family:
    """The family in which `transform(y)` is normal."""
    return Family(
        valid=lambda mu, sd: np.isfinite(mu) & _is_positive(sd),
        statistics=lambda y, _: [transform(y), transform(y) ** 2],
        natural=lambda mu, sd: [mu / sd**2, -0.5 / sd**2, 0.5 * (mu / sd) ** 2 + np.log(sd)],
        scores=lambda d, mu, sd: [d[0] / sd, np.sqrt(2) * d[1] / sd],
        logp=lambda y, mu, sd: -0.5 * ((transform(y) - mu) / sd) ** 2 - np.log(sd),
    )


def _times_vector(matrix: Array, vector: Array) -> Array:
    return arrays.matmul(matrix, vector[..., None, :])[..., 0, :]


def _log_determinant(triangular: Array) -> Array:
    return np.log(arrays.diagonal(triangular)).sum(-2)


def _mvnormal_logp(y: Array, mean: Array, covariance: Array) -> Array:
    """−½ |L⁻¹(y − μ)|² − log det L, for Σ = L Lᵀ."""
    factor = arrays.cholesky(covariance)
    whitened = arrays.solve_lower(factor, (y - mean)[..., None, :])[..., 0, :]
    return -0.5 * np.square(whitened).sum(-2) - _log_determinant(factor)


def _mvnormal_statistics(y: Array, _get_parameters: Terms) -> list[Array]:
    """y, and the upper triangle of y yᵀ."""
    i, j = np.triu_indices(y.shape[-2])
    return [y, y[..., i, :] * y[..., j, :]]


def _mvnormal_natural(mean: Array, covariance: Array) -> list[Array]:
    """Σ⁻¹μ and −½ Σ⁻¹, in which an entry above the diagonal stands for the one below it too."""
    inverse_factor = arrays.inverse_factor(covariance)
    upper = arrays.transpose(inverse_factor)
    precision = arrays.gram(upper) if upper.ndim == 3 else arrays.matmul(upper, inverse_factor)
    linear = _times_vector(precision, mean)
    i, j = np.triu_indices(covariance.shape[-2])
    quadratic = precision[..., i, j, :] * np.where(i == j, -0.5, -1)[:, None]
    log_partition = 0.5 * (linear * mean).sum(-2) - _log_determinant(inverse_factor)
    return [linear, quadratic, log_partition]


def _mvnormal_scores(d: list[Array], mean: Array, covariance: Array) -> list[Array]:
    """The information is |L⁻¹ dμ|² + ½ |L⁻¹ dΣ L⁻ᵀ|², in the Frobenius norm."""
    d_mean, d_covariance = d
    inverse_factor = arrays.inverse_factor(covariance)
    scores = [_times_vector(inverse_factor, d_mean)]
    if d_covariance.any():
        whitened = arrays.matmul(inverse_factor, d_covariance)
        whitened = arrays.matmul(whitened, arrays.transpose(inverse_factor))
        i, j = np.triu_indices(covariance.shape[-2])
        scores.append(whitened[..., i, j, :] * np.where(i == j, 0.5**0.5, 1)[:, None])
    return scores


_MULTIVARIATE_NORMAL = Family(
    valid=lambda mean, covariance: np.ones(1, bool),  # an indefinite matrix gives NaN by itself
    statistics=_mvnormal_statistics,
    natural=_mvnormal_natural,
    scores=_mvnormal_scores,
    logp=_mvnormal_logp,
)


FAMILIES: dict[str | None, Family] = {
    "bernoulli": _BERNOULLI,
    "binomial": _BINOMIAL,
    "poisson": _POISSON,
    "negative_binomial": _NEGATIVE_BINOMIAL,
    "categorical": _CATEGORICAL,
    "multinomial": _MULTINOMIAL,
    "exponential": _EXPONENTIAL,
    "gamma": _GAMMA,
    "beta": _BETA,
    "normal": _normal_after(lambda y: y),
    "lognormal": _normal_after(np.log),
    "multivariate_normal": _MULTIVARIATE_NORMAL,
}
