"""Univariate distributions as increasing functions of a standard normal number.

Keys and parameter orders are those of PyTensor's random variables. Invalid parameters give NaN.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import special

from pymc_ace.arrays import Array

LARGEST_RATE = 1e13  # beyond it, double precision cannot resolve the likelihood of a count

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


def _scipy(name: str, parameters: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
    from scipy import stats

    family, arguments = _SCIPY[name]
    return getattr(stats, family), arguments(*parameters)


def _uniform(z: Array) -> Array:
    return np.clip(special.ndtr(z), 1e-300, 1 - 1e-15)


def _from_scipy(name: str, z: Array, *parameters: Any) -> Array:
    family, arguments = _scipy(name, parameters)
    return family.ppf(_uniform(z), *arguments)


_GRID = np.linspace(-7, 7, 7 * 2048 + 1)
_LONG_TAILS = {"gamma", "halfnormal", "invgamma"}  # that SciPy inverts exactly and quickly
_TAIL = np.linspace(7, 37, 30 * 32 + 1)  # as far as a chance can be held


@lru_cache(maxsize=256)
def _table(name: str, parameters: tuple[float, ...]) -> tuple[Array, Array]:
    values = _from_scipy(name, _GRID, *parameters)
    return values, np.diff(values, append=values[-1])


@lru_cache(maxsize=256)
def _tails(name: str, parameters: tuple[float, ...]) -> tuple[Array, Array]:
    """Where surprising data can take a parameter. Each stays level from where SciPy fails."""
    family, arguments = _scipy(name, parameters)
    sides, ends = [], _table(name, parameters)[0][[0, -1]]
    for sign, inverse, end in zip((-1, 1), (family.ppf, family.isf), ends, strict=True):
        outwards = sign * inverse(special.ndtr(-_TAIL[1:]), *arguments)
        usable = np.where(np.isfinite(outwards), outwards, -np.inf)
        sides.append(sign * np.maximum.accumulate(np.r_[sign * end, usable]))
    return np.r_[-_TAIL[::-1], _TAIL], np.r_[sides[0][::-1], sides[1]]


def _tabulated(name: str, z: Array, *parameters: Any) -> Array:
    """Inverting a distribution function is slow, so fixed parameters get a fine table."""
    if any(np.size(p) > 1 for p in parameters):
        if name in ("gamma", "beta"):
            inverse: Any = special.gammaincinv if name == "gamma" else special.betaincinv
            return inverse(*parameters[: 1 if name == "gamma" else 2], _uniform(z))
        return _from_scipy(name, z, *parameters)
    fixed = tuple(float(np.ravel(p)[0]) for p in parameters)
    values, slopes = _table(name, fixed)
    position = (np.clip(np.nan_to_num(z), -7, 7) + 7) * 1024
    cell = position.astype(np.intp)
    found = values[cell] + slopes[cell] * (position - cell)
    if name in _LONG_TAILS and (far := np.abs(z) > 7).any():
        found[far] = np.interp(z[far], *_tails(name, fixed))
    return found


def _scale(scale: Array) -> Array:
    return np.where(scale >= 0, scale, np.nan)


def _count(
    z: Array,
    cdf: Callable[..., Array],
    parameters: tuple[Array, ...],
    moments: tuple[Array, Array, Array],
    largest: Array | float = np.inf,
) -> Array:
    """The least count whose `cdf` reaches Φ(z), bracketed outwards from a Cornish-Fisher guess."""
    mean, variance, skew_times_sd = moments
    guess = np.rint(mean + np.sqrt(variance) * z + skew_times_sd * (z * z - 1) / 6)
    guess = np.clip(guess, 0, largest)
    result = guess.ravel().copy()
    # For wide, symmetric counts the guess is within a thousandth of a standard deviation.
    exact = np.isfinite(guess) & ~((variance > 1e6) & (skew_times_sd**2 < 1e-4 * variance))
    where = np.flatnonzero(exact)
    u, *arguments = (
        np.broadcast_to(a, guess.shape).ravel()[where] for a in (_uniform(z), *parameters)
    )

    def reaches(k: Array, subset: Any) -> Array:
        return (k >= 0) & ~(cdf(np.maximum(k, 0), *(a[subset] for a in arguments)) < u[subset])

    high = result[where]
    low, step = high - 1, 1.0
    short = np.flatnonzero(~reaches(high, slice(None)))
    past = np.flatnonzero(reaches(low, slice(None)))
    while short.size or past.size:
        low[short], high[short] = high[short], high[short] + step
        high[past], low[past] = low[past], np.maximum(low[past] - step, -1)
        short, past = short[~reaches(high[short], short)], past[reaches(low[past], past)]
        step *= 2
    while (wide := np.flatnonzero(high - low > np.maximum(1, 1e-15 * high))).size:
        middle = np.floor((low[wide] + high[wide]) / 2)
        enough = reaches(middle, wide)
        high[wide[enough]], low[wide[~enough]] = middle[enough], middle[~enough]
    result[where] = high
    return result.reshape(guess.shape)


def _probability(p: Array) -> Array:
    return np.where((p >= 0) & (p <= 1), p, np.nan)


def _poisson(z: Array, rate: Array) -> Array:
    rate = np.where((rate >= 0) & (rate <= LARGEST_RATE), rate, np.nan)
    z, rate = np.broadcast_arrays(z, rate)
    # An expansion with an error bound (Giles 2016, ACM TOMS 42) settles most larger rates.
    root, square = np.sqrt(rate), z * z
    expansion = rate + root * z + (2 + square) / 6 - z * (2 + square) / (72 * root)
    error = (4 + square * (2 + square)) / (160 * rate)
    counts = np.floor(expansion + error)
    open_ = ~((counts == np.floor(expansion - error)) & (counts > 10) & (rate > 4) & (square < 9))
    rest = rate[open_]
    counts[open_] = _count(z[open_], special.pdtr, (rest,), (rest, rest, np.ones(1)))
    return counts


def binomial(z: Array, n: Array, p: Array) -> Array:
    def cdf(k: Array, n: Array, p: Array) -> Array:
        return np.where(k >= n, 1, special.betainc(np.maximum(n - k, 1), k + 1, 1 - p))

    n, p = np.where(n % 1 == 0, _scale(n), np.nan), _probability(p)
    return _count(z, cdf, (n, p), (n * p, n * p * (1 - p), 1 - 2 * p), n)


def _negative_binomial(z: Array, n: Array, p: Array) -> Array:
    mean = _scale(n) * (1 - p) / _probability(p)
    mean = np.where(mean <= LARGEST_RATE, mean, np.nan)
    moments = (mean, mean / p, (2 - p) / p)
    return _count(z, lambda k, n, p: special.betainc(n, k + 1, p), (n, p), moments)


def gamma(z: Array, shape: Array, scale: Any = 1.0) -> Array:
    return np.maximum(_tabulated("gamma", z, shape, 1.0) * _scale(scale), 1e-300)


def _bernoulli(z: Array, p: Array) -> Array:
    return (special.ndtr(-z) < p) + 0 * _probability(p)


def _truncated_normal(z: Array, mu: Array, sigma: Array, lower: Array, upper: Array) -> Array:
    """Mirrored into the lower tail, where logs of probabilities keep their precision."""
    a, b = (lower - mu) / _scale(sigma), (upper - mu) / sigma
    sign = np.where(a > 0, -1.0, 1.0)
    ends = special.log_ndtr(sign * a), special.log_ndtr(sign * b)
    level = np.logaddexp(ends[0] + special.log_ndtr(-z), ends[1] + special.log_ndtr(z))
    value = mu + sigma * sign * special.ndtri_exp(np.minimum(level, -1e-300))
    return np.where(a < b, np.clip(value, lower, upper), np.nan)


QUANTILES: dict[str, Callable[..., Array]] = {
    **{name: partial(_tabulated, name) for name in _SCIPY},
    **{name: partial(_from_scipy, name) for name in ("discrete_uniform", "geometric")},
    "bernoulli": _bernoulli,
    "beta": lambda z, a, b: np.clip(_tabulated("beta", z, a, b), 1e-300, 1 - 1e-16),
    "binomial": binomial,
    "exponential": lambda z, scale: -special.log_ndtr(-z) * _scale(scale),
    "gamma": gamma,
    "halfnormal": lambda z, loc, scale: loc + _scale(scale) * _tabulated("halfnormal", z, 0.0, 1.0),
    "lognormal": lambda z, mu, sigma: np.exp(mu + _scale(sigma) * z),
    "negative_binomial": _negative_binomial,
    "normal": lambda z, loc, scale: loc + _scale(scale) * z,
    "poisson": _poisson,
    "truncated_normal": _truncated_normal,
    "weibull": lambda z, shape: (-special.log_ndtr(-z)) ** (1 / _scale(shape)),
    "t": lambda z, df, loc, scale: loc + _scale(scale) * _tabulated("t", z, df, 0.0, 1.0),
}


def truncated(name: str, discrete: bool, z: Array, *inputs: Array) -> Array:
    """A quantile of `name` within the bounds that end `inputs`, worked from the nearer tail."""
    *parameters, lower, upper = inputs
    family, arguments = _scipy(name, tuple(parameters))
    edges, u = (lower - discrete, upper), _uniform(z)
    below = [family.cdf(edge, *arguments) for edge in edges]
    level = np.clip(below[0] + u * (below[1] - below[0]), 1e-300, 1 - 1e-16)
    if discrete:  # SciPy inverts these one by one
        values = QUANTILES[name](special.ndtri(level), *parameters)
    else:
        values = family.ppf(level, *arguments)
    if np.any(below[0] > 0.999):
        above = [family.sf(edge, *arguments) for edge in edges]
        far = family.isf(above[0] + u * (above[1] - above[0]), *arguments)
        values = np.where(below[0] > 0.999, far, values)
    return np.clip(values, lower, upper)
