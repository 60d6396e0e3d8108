"""Univariate distributions by inversion, as increasing functions of a base normal z.

    x = F⁻¹(Φ(z))

A quantile function takes z and then the parameters, which broadcast against it. It is a closed form
where there is one, a search for counts, and otherwise SciPy's, tabulated for fixed parameters.

Keys and parameter orders are those of PyTensor's random variables. Invalid parameters give NaN.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import special

from pymc_ace.arrays import Array

LARGEST_RATE = 1e13  # beyond it, double precision cannot resolve the likelihood of a count


def _level(z: Array) -> Array:
    """Φ(z), kept from 0 and 1, where quantiles are infinite."""
    return np.clip(special.ndtr(z), 1e-300, 1 - 1e-15)


def _nonnegative(x: Array) -> Array:
    return np.where(x >= 0, x, np.nan)


def _probability(p: Array) -> Array:
    return np.where((p >= 0) & (p <= 1), p, np.nan)


# By SciPy

# The SciPy distribution, and its arguments from PyTensor's.
_SCIPY: dict[str, tuple[str, Callable[..., tuple[Any, ...]]]] = {
    "bernoulli": ("bernoulli", lambda p: (p,)),
    "beta": ("beta", lambda a, b: (a, b)),
    "binomial": ("binom", lambda n, p: (n, p)),
    "cauchy": ("cauchy", lambda loc, scale: (loc, scale)),
    "discrete_uniform": ("randint", lambda low, high: (low, high + 1)),
    "exponential": ("expon", lambda scale: (0, scale)),
    "gamma": ("gamma", lambda shape, scale: (shape, 0, scale)),
    "geometric": ("geom", lambda p: (p,)),
    "gumbel": ("gumbel_r", lambda loc, scale: (loc, scale)),
    "halfnormal": ("halfnorm", lambda loc, scale: (loc, scale)),
    "invgamma": ("invgamma", lambda shape, scale: (shape, 0, scale)),
    "laplace": ("laplace", lambda loc, scale: (loc, scale)),
    "logistic": ("logistic", lambda loc, scale: (loc, scale)),
    "lognormal": ("lognorm", lambda mu, sigma: (sigma, 0, np.exp(mu))),
    "moyal": ("moyal", lambda loc, scale: (loc, scale)),
    "negative_binomial": ("nbinom", lambda n, p: (n, p)),
    "normal": ("norm", lambda loc, scale: (loc, scale)),
    "pareto": ("pareto", lambda shape, scale: (shape, 0, scale)),
    "poisson": ("poisson", lambda rate: (rate,)),
    "rice": ("rice", lambda b, scale: (b, 0, scale)),
    "skewnormal": ("skewnorm", lambda loc, scale, a: (a, loc, scale)),
    "skewstudentt": ("jf_skew_t", lambda a, b, loc, scale: (a, b, loc, scale)),
    "t": ("t", lambda df, loc, scale: (df, loc, scale)),
    "triangular": ("triang", lambda a, mode, b: ((mode - a) / (b - a), a, b - a)),
    "truncated_normal": ("truncnorm", lambda m, s, a, b: ((a - m) / s, (b - m) / s, m, s)),
    "uniform": ("uniform", lambda low, high: (low, high - low)),
    "wald": ("invgauss", lambda mu, lam, shift: (mu / lam, shift, lam)),
    "weibull": ("weibull_min", lambda shape: (shape,)),
}


def _scipy_distribution(name: str, parameters: Sequence[Any]) -> tuple[Any, tuple[Any, ...]]:
    """The distribution, and the arguments that its methods take."""
    from scipy import stats

    scipy_name, convert = _SCIPY[name]
    return getattr(stats, scipy_name), convert(*parameters)


def _from_scipy(name: str, z: Array, *parameters: Any) -> Array:
    distribution, arguments = _scipy_distribution(name, parameters)
    return distribution.ppf(_level(z), *arguments)


# By a table in z, with linear interpolation

_TABLE_END = 7  # only a few base normals in 10¹² lie further out
_POINTS_PER_UNIT = 1024
_TABLE_Z = np.linspace(-_TABLE_END, _TABLE_END, 2 * _TABLE_END * _POINTS_PER_UNIT + 1)

# Surprising data can take a parameter further. A coarser table goes on to where Φ(−z) underflows,
# for the distributions whose tails SciPy inverts exactly and quickly.
_LONG_TAILS = {"gamma", "halfnormal", "invgamma"}
_TAIL_END = 37
_TAIL_Z = np.linspace(_TABLE_END, _TAIL_END, (_TAIL_END - _TABLE_END) * 32 + 1)


@lru_cache(maxsize=256)
def _table(name: str, parameters: tuple[float, ...]) -> tuple[Array, Array]:
    """The quantile at each of `_TABLE_Z`, and its rise to the next."""
    values = _from_scipy(name, _TABLE_Z, *parameters)
    return values, np.diff(values, append=values[-1])


def _never_falling(first: float, rest: Array) -> Array:
    """It stays level from where SciPy fails."""
    return np.maximum.accumulate(np.r_[first, np.where(np.isfinite(rest), rest, -np.inf)])


@lru_cache(maxsize=256)
def _tail_table(name: str, parameters: tuple[float, ...]) -> tuple[Array, Array]:
    """z and the quantile, in both tails."""
    distribution, arguments = _scipy_distribution(name, parameters)
    central, _ = _table(name, parameters)
    tail_mass = special.ndtr(-_TAIL_Z[1:])
    lower = -_never_falling(-central[0], -distribution.ppf(tail_mass, *arguments))
    upper = _never_falling(central[-1], distribution.isf(tail_mass, *arguments))
    return np.r_[-_TAIL_Z[::-1], _TAIL_Z], np.r_[lower[::-1], upper]


def _look_up(name: str, z: Array, parameters: tuple[float, ...]) -> Array:
    values, rises = _table(name, parameters)
    inside = np.clip(np.nan_to_num(z), -_TABLE_END, _TABLE_END)
    position = (inside + _TABLE_END) * _POINTS_PER_UNIT
    index = position.astype(np.intp)
    x = values[index] + rises[index] * (position - index)
    if name in _LONG_TAILS:
        in_tail = np.abs(z) > _TABLE_END
        if in_tail.any():
            x[in_tail] = np.interp(z[in_tail], *_tail_table(name, parameters))
    return x


# How many leading parameters must be fixed, for the common distributions to have a table.
SHAPE_PARAMETERS: dict[str | None, int] = {"beta": 2, "gamma": 1, "invgamma": 2, "t": 1}


def _tabulated(name: str, z: Array, *parameters: Any) -> Array:
    """Inverting a distribution function is slow, so fixed parameters get a fine table."""
    if all(np.size(p) <= 1 for p in parameters):
        return _look_up(name, z, tuple(float(np.ravel(p)[0]) for p in parameters))
    return _from_scipy(name, z, *parameters)


# Counts


def _search_count(
    cdf: Callable[..., Array], level: Array, parameters: Sequence[Array], guess: Array
) -> Array:
    """The least k with `cdf(k, *parameters)` ≥ `level`. All arrays are flat, and of one length."""

    def reaches(k: Array, which: Array | slice) -> Array:
        probability = cdf(np.maximum(k, 0), *(p[which] for p in parameters))
        return (k >= 0) & ~(probability < level[which])  # NaN counts, so that the search ends

    # Move the bracket (low, high] by doubling steps, until it holds the answer.
    high = guess
    low = guess - 1
    too_low = np.flatnonzero(~reaches(high, slice(None)))
    too_high = np.flatnonzero(reaches(low, slice(None)))
    step = 1.0
    while too_low.size or too_high.size:
        low[too_low] = high[too_low]
        high[too_low] += step
        high[too_high] = low[too_high]
        low[too_high] = np.maximum(low[too_high] - step, -1)
        too_low = too_low[~reaches(high[too_low], too_low)]
        too_high = too_high[reaches(low[too_high], too_high)]
        step *= 2

    # Bisect it, down to one count or to the rounding error.
    while True:
        wide = np.flatnonzero(high - low > np.maximum(1, 1e-15 * high))
        if not wide.size:
            return high
        middle = np.floor((low[wide] + high[wide]) / 2)
        is_enough = reaches(middle, wide)
        high[wide[is_enough]] = middle[is_enough]
        low[wide[~is_enough]] = middle[~is_enough]


def _count_quantile(
    z: Array,
    cdf: Callable[..., Array],
    parameters: Sequence[Array],
    *,
    mean: Array,
    variance: Array,
    skew_times_sd: Array,
    largest: Array | float = np.inf,
) -> Array:
    """The least count whose `cdf` reaches Φ(z), searched for from a Cornish-Fisher guess."""
    guess = np.rint(mean + np.sqrt(variance) * z + skew_times_sd * (z * z - 1) / 6)
    guess = np.clip(guess, 0, largest)
    searched = np.flatnonzero(np.isfinite(guess))

    def pick(values: Array) -> Array:
        return np.broadcast_to(values, guess.shape).ravel()[searched]

    counts = guess.ravel().copy()
    counts[searched] = _search_count(
        cdf, pick(_level(z)), [pick(p) for p in parameters], guess=counts[searched]
    )
    return counts.reshape(guess.shape)


def _poisson(z: Array, rate: Array) -> Array:
    """An expansion with an error bound (Giles 2016, ACM TOMS 42) settles most larger rates."""
    rate = np.where((rate >= 0) & (rate <= LARGEST_RATE), rate, np.nan)
    z, rate = np.broadcast_arrays(z, rate)
    sd = np.sqrt(rate)
    z_squared = z * z
    expansion = rate + sd * z + (2 + z_squared) / 6 - z * (2 + z_squared) / (72 * sd)
    error = (4 + z_squared * (2 + z_squared)) / (160 * rate)
    counts = np.floor(expansion + error)
    bound_holds = (counts > 10) & (rate > 4) & (z_squared < 9)
    unsettled = ~(bound_holds & (counts == np.floor(expansion - error)))

    rate = rate[unsettled]
    counts[unsettled] = _count_quantile(
        z[unsettled], special.pdtr, (rate,), mean=rate, variance=rate, skew_times_sd=np.ones(1)
    )
    return counts


def binomial(z: Array, n: Array, p: Array) -> Array:
    def cdf(k: Array, n: Array, p: Array) -> Array:
        return np.where(k >= n, 1, special.betainc(np.maximum(n - k, 1), k + 1, 1 - p))

    n = np.where(n % 1 == 0, _nonnegative(n), np.nan)
    p = _probability(p)
    return _count_quantile(
        z, cdf, (n, p), mean=n * p, variance=n * p * (1 - p), skew_times_sd=1 - 2 * p, largest=n
    )


def _negative_binomial(z: Array, n: Array, p: Array) -> Array:
    def cdf(k: Array, n: Array, p: Array) -> Array:
        return special.betainc(n, k + 1, p)

    mean = _nonnegative(n) * (1 - p) / _probability(p)
    mean = np.where(mean <= LARGEST_RATE, mean, np.nan)
    return _count_quantile(z, cdf, (n, p), mean=mean, variance=mean / p, skew_times_sd=(2 - p) / p)


def _bernoulli(z: Array, p: Array) -> Array:
    zero_or_nan = 0 * _probability(p)
    return (special.ndtr(-z) < p) + zero_or_nan


# Continuous distributions


def gamma(z: Array, shape: Array, scale: Any = 1.0) -> Array:
    return np.maximum(_tabulated("gamma", z, shape, 1.0) * _nonnegative(scale), 1e-300)


def _beta(z: Array, a: Array, b: Array) -> Array:
    return np.clip(_tabulated("beta", z, a, b), 1e-300, 1 - 1e-16)


def _halfnormal(z: Array, loc: Array, scale: Array) -> Array:
    return loc + _nonnegative(scale) * _tabulated("halfnormal", z, 0.0, 1.0)


def _student_t(z: Array, df: Array, loc: Array, scale: Array) -> Array:
    return loc + _nonnegative(scale) * _tabulated("t", z, df, 0.0, 1.0)


def _standard_exponential(z: Array) -> Array:
    return -special.log_ndtr(-z)


def _truncated_normal(z: Array, mu: Array, sigma: Array, lower: Array, upper: Array) -> Array:
    """Φ⁻¹((1 − u) Φ(a) + u Φ(b)), for u = Φ(z) and the standardised bounds a and b."""
    a = (lower - mu) / _nonnegative(sigma)
    b = (upper - mu) / sigma
    # Mirror it into the lower tail, where logs of probabilities keep their precision.
    sign = np.where(a > 0, -1.0, 1.0)
    log_level = np.logaddexp(
        special.log_ndtr(sign * a) + special.log_ndtr(-z),
        special.log_ndtr(sign * b) + special.log_ndtr(z),
    )
    x = mu + sigma * sign * special.ndtri_exp(np.minimum(log_level, -1e-300))
    return np.where(a < b, np.clip(x, lower, upper), np.nan)


# Later entries take the place of the default in the first line.
QUANTILES: dict[str, Callable[..., Array]] = {
    **{name: partial(_tabulated, name) for name in _SCIPY},
    "bernoulli": _bernoulli,
    "beta": _beta,
    "binomial": binomial,
    "discrete_uniform": partial(_from_scipy, "discrete_uniform"),
    "exponential": lambda z, scale: _standard_exponential(z) * _nonnegative(scale),
    "gamma": gamma,
    "geometric": partial(_from_scipy, "geometric"),
    "halfnormal": _halfnormal,
    "lognormal": lambda z, mu, sigma: np.exp(mu + _nonnegative(sigma) * z),
    "negative_binomial": _negative_binomial,
    "normal": lambda z, loc, scale: loc + _nonnegative(scale) * z,
    "poisson": _poisson,
    "t": _student_t,
    "truncated_normal": _truncated_normal,
    "weibull": lambda z, shape: _standard_exponential(z) ** (1 / _nonnegative(shape)),
}


def truncated(name: str, discrete: bool, z: Array, *inputs: Array) -> Array:
    """F⁻¹(F(a) + Φ(z) (F(b) − F(a))). `inputs` are the parameters of `name`, then a and b."""
    *parameters, lower, upper = inputs
    distribution, arguments = _scipy_distribution(name, parameters)
    excluded = lower - 1 if discrete else lower  # a count may equal its lower bound
    u = _level(z)

    cdf_lower = distribution.cdf(excluded, *arguments)
    cdf_upper = distribution.cdf(upper, *arguments)
    level = np.clip(cdf_lower + u * (cdf_upper - cdf_lower), 1e-300, 1 - 1e-16)
    if discrete:  # SciPy inverts these one by one
        x = QUANTILES[name](special.ndtri(level), *parameters)
    else:
        x = distribution.ppf(level, *arguments)

    # Far in the upper tail F rounds to 1, while the survival function keeps its precision.
    in_upper_tail = cdf_lower > 0.999
    if np.any(in_upper_tail):
        sf_lower = distribution.sf(excluded, *arguments)
        sf_upper = distribution.sf(upper, *arguments)
        from_above = distribution.isf(sf_lower + u * (sf_upper - sf_lower), *arguments)
        x = np.where(in_upper_tail, from_above, x)
    return np.clip(x, lower, upper)
